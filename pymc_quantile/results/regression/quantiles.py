"""A regression as quantiles at rows: its fitted patterns, or new rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from pymc_quantile.aliases import Labels, Table
from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.data.memory import MemoryLimit, check_memory
from pymc_quantile.data.reading.faults import show
from pymc_quantile.formulas.columns import read_new_rows
from pymc_quantile.results.blocks import ENOUGH_DRAWS, FEWER_DRAWS, Columns, blocks_of, draws_for, join_blocks
from pymc_quantile.results.coupling import couple_values
from pymc_quantile.results.empirical import USUAL_TAIL
from pymc_quantile.results.estimates import describe, tail_probability
from pymc_quantile.results.open_ends import Reach, warn_of_open_thresholds, with_open_ends
from pymc_quantile.results.quantiles import Comparison, Detail, Labelled, Quantiles, Question, Side
from pymc_quantile.results.regression.checks import pattern_checks
from pymc_quantile.results.regression.fitted import Fitted
from pymc_quantile.results.regression.rows import Rows, draw_centiles, draw_shares, draw_values, own_shares
from pymc_quantile.results.selection import find_levels, match_columns, read_new_values

# A contrast is averaged over at most this many of the table's rows. A population's costs more, so it has fewer.
_MOST_AVERAGED, _POPULATION_ROWS = 4000, 100
# Some rows, and their (level, row, draw) quantiles in the values' units, with the reach and the flags of those.
_Block = tuple[slice, Floats, Reach, Columns]


def _pattern_index(patterns: pd.DataFrame) -> pd.Index:
    if patterns.shape[1] > 1:
        return pd.MultiIndex.from_frame(patterns)
    return pd.Index(patterns.iloc[:, 0]) if patterns.shape[1] else pd.Index(["all"], name="group")


@dataclass(frozen=True, eq=False)
class RowQuantiles(Quantiles):
    """``patterns`` has the rows' positions among the fitted patterns, unless they are new rows."""

    rows: Rows
    patterns: Ints | None

    @classmethod
    def of(cls, fitted: Fitted, new_data: Table, population: bool) -> "RowQuantiles":
        design, table = fitted.design, fitted.table
        population, patterns = population and bool(design.group_terms), None
        if new_data is not None:
            columns, index = read_new_rows(new_data, design, with_groups=not population)
            rows = Rows.new(fitted, columns, population)
        elif population:
            columns = design.patterns[design.formula.covariates]
            columns = columns.drop_duplicates(ignore_index=True) if columns.shape[1] else columns[:1]
            rows, index = Rows.new(fitted, columns, population), _pattern_index(columns)
        else:
            rows = Rows(fitted, design.patterns, design.matrices, False)
            index, patterns = _pattern_index(design.patterns), np.arange(len(design.patterns))
        scale: dict[str, Any] = {"value_name": table.value_name, "unit": table.unit}
        return cls(index, fitted.levels, fitted.by_level, rows, patterns, **scale)

    @property
    def fitted(self) -> Fitted:
        return self.rows.fitted

    @property
    def group_columns(self) -> pd.DataFrame:
        return self.rows.columns if self.rows.columns.shape[1] else super().group_columns

    @property
    def scale(self) -> dict[str, Any]:
        return super().scale | {"n_dropped": self.fitted.table.n_dropped}

    @property
    def seen_range(self) -> tuple[float, float]:
        values = self.fitted.table.in_units(self.fitted.table.rows.rough)
        return values.min(), values.max()

    def take(self, positions: Ints) -> Self:
        patterns = None if self.patterns is None else self.patterns[positions]
        return replace(self, groups=self.groups[positions], rows=self.rows.take(positions), patterns=patterns)

    def select(self, groups: Labels = None, tau: ArrayLike | None = None) -> Self:
        chosen = self
        if tau is not None:
            by_level = self.by_level and np.ndim(tau) > 0
            chosen = replace(self, levels=self.levels[find_levels(self.levels, tau)], by_level=by_level)
        if groups is None:
            return chosen
        columns = self.group_columns
        if isinstance(groups, Mapping):
            return chosen.take(match_columns(columns, groups))
        if columns.shape[1] > 1:
            raise TypeError(f"Here `groups` is a dict of values for some of the columns {list(columns)}.")
        return chosen.take(match_columns(columns, {columns.columns[0]: groups}))

    def _blocks(self, draws: int | None = None, seed: int = 0) -> Iterator[_Block]:
        levels = self.fitted.select(None, draws, seed)
        for block in blocks_of(len(self.groups), len(levels) * len(levels[0])):
            rows = self.rows.take(block)
            on_link = rows.quantiles(levels, self.levels)
            middle = on_link.mean(axis=-1)
            reach, flags = rows.reach(middle, rows.margins(self.levels, middle))
            reach = reach if self.fitted.is_current else Reach.closed(middle.shape)
            yield block, rows.in_units(on_link), reach, flags

    def estimates(self, ci_prob: float, monotone: bool = False, detail: Detail = "flags") -> Columns:
        tail = tail_probability(ci_prob)
        columns = join_blocks(
            with_open_ends(describe(values, tail), reach, values, 1 / values.shape[-1])
            | flags
            | {f"reach_{name}": part for name, part in reach._asdict().items()}
            for _, values, reach, flags in self._blocks()
        )
        if detail == "all" and self.patterns is not None:
            checks = pattern_checks(self.fitted, self.levels)
            columns |= {name: part[..., self.patterns] for name, part in checks.items()}
        return columns

    def warn_of_thresholds(self, columns: Columns, thresholds: Floats) -> None:
        reach = Reach(*(columns[f"reach_{name}"] for name in Reach._fields))
        warn_of_open_thresholds(columns, reach, thresholds)

    def chance_above(self, thresholds: Floats) -> Floats:
        parts = [
            [(reach.by_draw.counted(values) > limits[block, None]).mean(axis=-1) for limits in thresholds]
            for block, values, reach, _ in self._blocks()
        ]
        return np.concatenate(parts, axis=-1)

    def places(self, level: int, rng: Generator) -> list[NDArray[Any]]:
        draws = min(draws_for(3 * len(self.groups)), self.fitted.n_samples)
        own = self.select(tau=self.levels[level])
        blocks = [(values[0], reach.take(0).by_draw) for _, values, reach, _ in own._blocks(draws)]
        is_closed = all(reach.is_closed for _, reach in blocks)
        moves = [Reach.counted] if is_closed else [Reach.counted, Reach.least, Reach.most]
        stacked = np.vstack([move(reach, values) for move in moves for values, reach in blocks])
        return np.split(pd.DataFrame(stacked).rank(method="dense").to_numpy(np.int64), len(moves))

    def _side(self, setting: Mapping[str, Any], within: Mask | bool, couples: bool) -> Side:
        """The quantile with some columns set, averaged over the table's rows that lie ``within``."""
        fitted, population = self.fitted, self.rows.population
        most = _POPULATION_ROWS if population else _MOST_AVERAGED
        others, weight = fitted.other_columns(setting, population, most, within)
        rows = Rows.set_to(fitted, others, setting, population)
        for factor, (name, *rest) in fitted.design.formula.factors.items():
            if not population and not rest and rows.at.codes[factor][0] >= len(fitted.design.groups[factor]):
                value = show(setting[name])
                raise ValueError(f"No row has {factor} = {value}. For a new group use `predict_quantile`.")
        drawn = fitted.select(None, min(ENOUGH_DRAWS, fitted.n_samples) if population else None)
        draws, reach, flags = rows.averaged(weight, drawn, self.levels)
        draws = couple_values(draws, self.levels) if couples else draws
        side = Side.of(draws, draws, reach, {"prior_driven": np.zeros((len(self.levels), 1), bool)})
        # The average may be bounded although it takes in a hidden part.
        for (name, flag), bound in zip(flags.items(), (side.least, side.most), strict=True):
            side.flags[name] = flag & ((bound != draws).mean(axis=-1) > USUAL_TAIL)
        return side

    def compare(self, question: Question) -> Comparison:
        (a, b, by, first, second, _), fitted, population = question, self.fitted, self.rows.population
        if not isinstance(a, Mapping) or not isinstance(b, Mapping):
            raise TypeError('For a regression, `a` and `b` are dicts of column values, as {"arm": "new"}.')
        for name, value in (*a.items(), *b.items()):
            fitted.check_column(name, "contrast", population)
            if not pd.api.types.is_scalar(value) or pd.isna(value):
                raise TypeError(f"Give one value for {name!r}, got {value!r:.60}.")
        index, parts = None, [True]
        if by is not None:
            fitted.check_column(by, "by", population, without=[*a, *b])
            codes, values = pd.factorize(fitted.design.patterns[by], sort=True)
            if by in fitted.design.numeric and len(values) > _POPULATION_ROWS:
                raise ValueError(f"`by` has {len(values):,} values. Give each side one value of {by!r}.")
            index, parts = pd.Index(values, name=by), [codes == code for code in range(len(values))]

        def sides(within: Mask | bool) -> tuple[Side, Side]:
            # Levels that were fitted apart are coupled for one setting. For two they stay apart, which errs wide.
            one = self._side(a, within, couples=a == b and not fitted.is_joint)
            return one.take(first), (one if a == b else self._side(b, within, couples=False)).take(second)

        return index, map(sides, parts)

    def spread(self, ci_prob: float) -> tuple[pd.Index, Columns]:
        if not (terms := list(self.fitted.design.group_terms)):
            raise ValueError("The formula has no group term, such as `(1|centre)`. See `coefficients`.")
        levels = self.fitted.select(self.levels)
        scales = [[level.draws(f"{term}_sigma")[:, 0] for term in terms] for level in levels]
        return pd.Index(terms, name="between"), describe(np.array(scales), tail_probability(ci_prob))

    def shares(self, thresholds: Floats, tail: float, rng: Generator) -> tuple[Labelled, Columns]:
        levels = self.fitted.select(self.levels, ENOUGH_DRAWS, rng)
        blocks = blocks_of(len(self.groups), len(thresholds) * len(levels) * ENOUGH_DRAWS)
        parts = (draw_shares(self.rows.take(own), levels, thresholds[:, own], tail, rng) for own in blocks)
        columns = join_blocks(parts)
        if self.patterns is not None:
            columns |= own_shares(self.fitted.table, self.patterns, thresholds)
        return self, columns

    def centiles(self, new_data: Table, tail: float, rng: Generator) -> tuple[pd.Index, Columns]:
        values, index = read_new_values(new_data, self)
        rows = self.of(self.fitted, new_data, self.rows.population).rows
        levels = self.fitted.select(np.sort(self.fitted.levels), FEWER_DRAWS, rng)
        blocks = blocks_of(len(values), len(levels) * FEWER_DRAWS)
        parts = (draw_centiles(rows.take(block), levels, values[block], tail, rng) for block in blocks)
        return index, join_blocks(parts)

    def _check_memory(self, draws: int, limit: MemoryLimit) -> None:
        size, rows = 16 * draws * len(self.levels) * len(self.groups), f"{len(self.groups):,} rows"
        check_memory(size, limit, f"{draws:,} draws for each of {rows}", "Ask for fewer `draws` or rows.")

    def _labelled(self, values: Floats, name: str, marks: Columns) -> xr.DataArray:
        """``values`` has the axes draw, level, row and perhaps one more, and ``marks`` the last of those or two."""
        dims = ("draw", "tau", "row", "value")[: values.ndim]
        coords: dict[Any, Any] = {name: (dims[3 - mark.ndim : 3], mark) for name, mark in marks.items()}
        coords |= {key: ("row", np.asarray(own)) for key, own in self.rows.columns.items() if key not in dims}
        coords["row"] = np.arange(len(self.groups)) if self.groups.nlevels > 1 else np.asarray(self.groups)
        attrs = {"units": self.unit} if self.unit else {}
        array = xr.DataArray(values, coords | {"tau": self.levels}, dims, name, attrs)
        return array if self.by_level else array.squeeze("tau")

    def draw_values(self, draws: int, size: int | None, rng: Generator, limit: MemoryLimit) -> xr.DataArray:
        self._check_memory(draws * (size or 1), limit)
        values = draw_values(self.rows, self.fitted.select(self.levels, draws, rng), size or 1, rng)
        return self._labelled(values[..., 0] if size is None else values, self.value_name, {})

    def draw_quantiles(self, draws: int, rng: Generator, limit: MemoryLimit) -> xr.DataArray:
        self._check_memory(draws, limit)
        found = join_blocks(
            flags | {"values": np.moveaxis(reach.by_draw.for_means(values, 1 / draws)[0], -1, 0)}
            for _, values, reach, flags in self._blocks(draws, int(rng.integers(2**63)))
        )
        return self._labelled(found.pop("values"), "beta", found | {"new": self.rows.is_new})
