"""Tables and predictions from a regression's result. `summary`, `predict` and their like hand over to `Answers`."""

import warnings
from collections.abc import Collection, Hashable, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri
from scipy.stats import rankdata

from pymc_quantile.aliases import Labels, Seed, Table
from pymc_quantile.compat import Result
from pymc_quantile.core.checks import check_whole
from pymc_quantile.core.compiled import Floats, Ints, Mask, as_floats
from pymc_quantile.data.memory import MemoryLimit, check_memory
from pymc_quantile.data.reading.columns import check_name
from pymc_quantile.data.reading.faults import show
from pymc_quantile.regression.checks import (
    Hidden,
    by_level,
    cell_shares,
    hidden_parts,
    is_off,
    unbounded_coefficients,
    unbounded_rows,
)
from pymc_quantile.regression.fitted import Fitted, Level, cell_index, in_blocks, read_fitted, take_rows
from pymc_quantile.regression.formula import Matrices
from pymc_quantile.regression.large_cells import FEWEST_ROWS
from pymc_quantile.regression.record import read_record
from pymc_quantile.regression.rows import CellRows
from pymc_quantile.regression.table import off_link, on_link
from pymc_quantile.results.convergence import ess_and_r_hat
from pymc_quantile.results.estimates import Columns, join_blocks, tail_probability
from pymc_quantile.results.printing import answer_table
from pymc_quantile.results.thresholds import read_threshold

# A contrast is averaged over at most this many of the table's rows.
_MOST_AVERAGED = 4000
_DRAWS_FOR_FLAGS = 100
_DRAWS_FOR_SHARES = 1000
# In predictions for a large cell, the shared shape is worth this many of the cell's own rows.
_SHAPE_ROWS = 20


def describe(draws: Floats, tail: float) -> Columns:
    """Columns of a table, from draws by its rows."""
    lower, median, upper = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0)
    return {
        "mean": draws.mean(axis=0),
        "median": median,
        "sd": draws.std(axis=0),
        "lower": lower,
        "upper": upper,
    }


def convergence(draws: Floats, n_chains: int) -> Columns:
    """Bulk ESS and rank R-hat, from all draws in order by series."""
    ranks = rankdata(draws, "min", axis=0).astype(np.int64).T.reshape(draws.shape[1], n_chains, -1) - 1
    return dict(
        zip(
            ("ess", "r_hat"),
            ess_and_r_hat(ranks, ndtri((np.arange(len(draws)) + 0.5) / len(draws))),
            strict=True,
        )
    )


def _quantile_name(levels: Collection[float]) -> str:
    return f"{next(iter(levels)):g} quantile" if len(levels) == 1 else "quantiles"


class Answers:
    """What `results` asks of a regression."""

    def __init__(self, regression: Fitted) -> None:
        self.regression = regression
        self.table = regression.table
        self.levels = regression.levels
        self.hidden = cache(self._hidden)

    def _hidden(self, tau: float) -> list[Hidden]:
        [level] = self.regression.select(tau, _DRAWS_FOR_FLAGS, np.random.default_rng(0))
        matrices = self.regression.design.matrices
        blocks = in_blocks(len(matrices.common), _DRAWS_FOR_FLAGS)
        middles = [np.median(level.quantiles(take_rows(matrices, block)), axis=0) for block in blocks]
        return hidden_parts(self.regression, np.concatenate(middles))

    def flags(self, tau: float, columns: pd.DataFrame, quantile: Floats) -> dict[str, Mask]:
        """For rows whose quantile, in the values' units, is about ``quantile``."""
        return unbounded_rows(self.regression, self.hidden(tau), columns, on_link(quantile, self.table.link))

    def quantiles(self, level: Level, at: Matrices) -> Floats:
        return self.table.in_units(level.quantiles(at))

    def described(self, level: Level, columns: pd.DataFrame, at: Matrices, tail: float) -> Columns:
        """Each row's quantile with its flags."""
        blocks = in_blocks(len(columns), len(level.samples))
        found = join_blocks(describe(self.quantiles(level, take_rows(at, block)), tail) for block in blocks)
        return found | self.flags(level.tau, columns, found["median"])

    def finished(
        self, tables: dict[float, pd.DataFrame], tau: Any, ci_prob: float, title: str, unit: str | None
    ) -> pd.DataFrame:
        table = by_level(tables, self.regression.keeps_level_dim(tau))
        table.attrs = {"n_dropped": self.table.n_dropped}
        return answer_table(table, title=title, ci_prob=ci_prob, unit=unit)

    def _cells_named(self, groups: Labels) -> Ints:
        cells = self.regression.design.cells
        if groups is None:
            return np.arange(len(cells))
        if not isinstance(groups, Mapping):
            if cells.shape[1] != 1:
                raise TypeError(
                    f"In this regression `groups` is a dict of values for some of the columns {list(cells)}."
                )
            groups = {cells.columns[0]: groups}
        chosen = np.ones(len(cells), bool)
        for name, wanted in groups.items():
            check_name(name, list(cells), "groups", "the formula")
            values = pd.Series(wanted if pd.api.types.is_list_like(wanted) else [wanted]).tolist()
            for value in values:
                if not cells[name].isin([value]).any():
                    raise ValueError(
                        f"No row has {name} = {show(value)}. For new values use `predict_quantile`."
                    )
            chosen &= cells[name].isin(values).to_numpy()
        return np.flatnonzero(chosen)

    def summary(self, ci_prob: float, groups: Labels, tau: Any, by_columns: bool = True) -> pd.DataFrame:
        """A row for each distinct combination of the formula's columns, which always make the index."""
        tail, design, rows = tail_probability(ci_prob), self.regression.design, self.table.rows
        chosen, tables = self._cells_named(groups), {}
        cells = design.cells.iloc[chosen]
        n_censored = np.bincount(rows.cell, rows.weight * (rows.lower < rows.upper))
        for level in self.regression.select(tau, None, np.random.default_rng(0)):
            shares = cell_shares(self.regression, level.tau)
            found = self.described(level, cells, take_rows(design.matrices, chosen), tail)
            counted = {
                "rows": shares.rows,
                "censored": n_censored,
                "share_below": np.clip(level.tau + shares.excess / shares.rows, 0, 1),
                "off": is_off(shares.excess, shares.rows, level.tau),
            }
            table = pd.DataFrame(
                found | {name: part[chosen] for name, part in counted.items()}, cell_index(cells)
            )
            tables[level.tau] = (
                table if (rows.weight % 1).any() else table.astype({"rows": int, "censored": int})
            )
        return self.finished(
            tables, tau, ci_prob, f"The {_quantile_name(tables)} of {self.table.value_name}", self.table.unit
        )

    def _labelled(
        self, values: Floats, levels: list[Level], tau: Any, columns: pd.DataFrame, index: pd.Index
    ) -> xr.DataArray:
        """``values`` has the axes draw, level, row and perhaps one more."""
        dims = ("draw", "tau", "row", "value")[: values.ndim]
        coords: dict[Hashable, Any] = {
            name: ("row", np.asarray(column)) for name, column in columns.items() if name not in dims
        }
        coords |= {
            "tau": [level.tau for level in levels],
            "row": np.arange(len(index)) if index.nlevels > 1 else np.asarray(index),
        }
        array = xr.DataArray(
            values, coords, dims, self.table.value_name, {"units": self.table.unit} if self.table.unit else {}
        )
        return array if self.regression.keeps_level_dim(tau) else array.squeeze("tau")

    def _prepared(
        self,
        new_data: Table,
        tau: Any,
        draws: int,
        n_values: int,
        rng: np.random.Generator,
        limit: MemoryLimit,
    ) -> tuple[list[Level], pd.DataFrame, Matrices, pd.Index]:
        levels = self.regression.select(tau, check_whole(draws, "draws"), rng)
        columns, at, index = self.regression.read_rows(new_data)
        what = f"{draws * n_values:,} draws for each of {len(columns):,} rows"
        check_memory(
            16 * draws * n_values * len(levels) * len(columns), limit, what, "Ask for fewer `draws` or rows."
        )
        return levels, columns, at, index

    def predict_quantile(
        self, new_data: Table, tau: Any, draws: int, random_seed: Seed, memory_limit: MemoryLimit
    ) -> xr.DataArray:
        levels, columns, at, index = self._prepared(
            new_data, tau, draws, 1, np.random.default_rng(random_seed), memory_limit
        )
        out = np.stack([self.quantiles(level, at) for level in levels], axis=1)
        array = self._labelled(out, levels, tau, columns, index).rename("beta")
        flags = [
            self.flags(level.tau, columns, np.median(out[:, place], axis=0))
            for place, level in enumerate(levels)
        ]
        by_flag = {name: np.reshape([own[name] for own in flags], array.shape[1:]) for name in flags[0]}
        is_new = np.zeros(len(columns), bool)
        for factor, codes in at.codes.items():
            is_new |= codes >= len(self.regression.design.groups[factor])
        marks = {name: (array.dims[1:], flag) for name, flag in by_flag.items()} | {"new": ("row", is_new)}
        return array.assign_coords({name: mark for name, mark in marks.items() if name not in columns})

    def _values(self, level: Level, at: Matrices, ranks: Floats) -> Floats:
        values = self.table.in_units(level.values(at, ranks))
        step = self.table.step
        if step:
            values = self.table.origin + step * np.round((values - self.table.origin) / step)
        # As on the default support, values stop at zero if none in the table is below it.
        return (
            np.maximum(values, 0.0)
            if self.table.link == "identity" and self.table.rows.rough.min() >= 0
            else values
        )

    def _large_cells_among(self, columns: pd.DataFrame) -> Iterator[tuple[int, CellRows]]:
        """The positions that are fitted cells with many rows and no entry, and those rows."""
        cells, rows = self.regression.design.cells, self.table.rows
        is_large = np.bincount(rows.cell, rows.weight) >= FEWEST_ROWS
        is_large[rows.cell[np.isfinite(rows.entry)]] = False
        large = np.flatnonzero(is_large)
        found = np.zeros(len(columns) if len(large) else 0, np.int64)
        if cells.shape[1] and len(large):
            found = pd.MultiIndex.from_frame(cells.iloc[large]).get_indexer(pd.MultiIndex.from_frame(columns))
        starts = np.searchsorted(rows.cell, [large, large + 1])
        for position in np.flatnonzero(found >= 0).tolist():
            yield position, rows.take(slice(*starts[:, found[position]]))

    def predict(
        self,
        new_data: Table,
        tau: Any,
        draws: int,
        size: int | None,
        random_seed: Seed,
        memory_limit: MemoryLimit,
    ) -> xr.DataArray:
        n_values = 1 if size is None else check_whole(size, "size")
        rng = np.random.default_rng(random_seed)
        levels, columns, at, index = self._prepared(new_data, tau, draws, n_values, rng, memory_limit)
        out = np.empty((draws, len(levels), len(columns), n_values))
        for place, level in enumerate(levels):
            for block in in_blocks(len(columns), 4 * draws * n_values):
                part = take_rows(at, block)
                ranks = rng.random((n_values, draws, len(part.common)))
                out[:, place, block] = np.moveaxis(self._values(level, part, ranks), 0, -1)
        for position, own in self._large_cells_among(columns):
            if (own.lower == own.upper).all():
                total, shape = own.weight.sum(), out[:, :, position].shape
                seen = off_link(rng.choice(own.lower, shape, p=own.weight / total), self.table.link)
                out[:, :, position] = np.where(
                    rng.random(shape) < total / (total + _SHAPE_ROWS), seen, out[:, :, position]
                )
        return self._labelled(out[..., 0] if size is None else out, levels, tau, columns, index)

    def exceedance(
        self, threshold: Any, ci_prob: float, new_data: Table, tau: Any, random_seed: Seed
    ) -> pd.DataFrame:
        tail = tail_probability(ci_prob)
        rng = np.random.default_rng(random_seed)
        columns, at, index = self.regression.read_rows(new_data)
        threshold = read_threshold(threshold, self.table.unit)
        bound = on_link(np.array([threshold]), self.table.link)
        # Values on a lattice exceed the threshold from the edge above it on.
        nothing = np.array([-np.inf])
        [edge] = self.table.widened(
            CellRows(np.zeros(1, np.int64), nothing, bound, nothing, np.ones(1))
        ).upper
        if self.table.floor is not None and threshold < self.table.floor:
            edge = -np.inf
        if self.table.ceiling is not None and threshold >= self.table.ceiling:
            edge = np.inf
        seen = np.zeros((2, len(columns)))
        for position, own in self._large_cells_among(columns):
            above = (own.lower > bound) | (own.lower == bound) & (own.upper > bound)
            if np.isfinite(edge) and (above | (own.upper <= bound)).all():
                seen[:, position] = own.weight @ above, own.weight @ ~above

        def shares(level: Level, block: slice) -> Floats:
            shaped = 1 - level.ranks(take_rows(at, block), edge)[0]
            above, below = np.maximum(
                _SHAPE_ROWS * np.array([shaped, 1 - shaped]) + seen[:, None, block], 1e-9
            )
            return np.where(seen[:, block].any(axis=0), rng.beta(above, below), shaped)

        tables = {}
        for level in self.regression.select(tau, _DRAWS_FOR_SHARES, rng):
            found = join_blocks(
                describe(shares(level, block), tail)
                for block in in_blocks(len(columns), 4 * _DRAWS_FOR_SHARES)
            )
            # Beyond the rows' reach, a share comes from the shape alone.
            beyond = unbounded_rows(self.regression, [], columns, np.repeat(bound, len(columns)))
            ends = {
                "unbounded_below": beyond["unbounded_above"],
                "unbounded_above": beyond["unbounded_below"],
            }
            tables[level.tau] = pd.DataFrame(found | ends, index)
        return self.finished(
            tables, tau, ci_prob, f"Share of {self.table.value_name} above {threshold:g}", None
        )

    def averaged_rows(
        self, setting: Mapping[Any, Any], most: int = _MOST_AVERAGED
    ) -> tuple[pd.DataFrame, Floats]:
        """The table's distinct rows with some columns set, and the share of the table that each stands for."""
        cells, rows = self.regression.design.cells, self.table.rows
        weight = as_floats(np.bincount(rows.cell, rows.weight))
        for name, value in setting.items():
            check_name(name, list(cells), "contrast", "the formula")
            if not pd.api.types.is_scalar(value):
                raise TypeError(f"Give one value for {name!r}, got {value!r:.60}.")
        others = [name for name in cells if name not in setting]
        if others:
            totals = pd.Series(weight).groupby([cells[name] for name in others], observed=True).sum()
            cells, weight = totals.index.to_frame(index=False), totals.to_numpy()
        else:
            cells, weight = pd.DataFrame(index=[0]), np.ones(1)
        if len(cells) > most:
            chosen = np.random.default_rng(0).choice(len(cells), most, p=weight / weight.sum())
            cells, weight = cells.iloc[chosen], np.ones(most)
        return cells.assign(**setting).reset_index(drop=True), weight / weight.sum()

    def averaged(
        self, level: Level, setting: Mapping[Any, Any], most: int = _MOST_AVERAGED
    ) -> tuple[Floats, dict[str, bool]]:
        table, weight = self.averaged_rows(setting, most)
        columns, at, _ = self.regression.read_rows(table if table.shape[1] else None)
        total, middles = np.zeros(len(level.samples)), []
        for block in in_blocks(len(weight), len(total)):
            quantiles = self.quantiles(level, take_rows(at, block))
            total += quantiles @ weight[block]
            middles.append(np.median(quantiles[:: 1 + len(total) // _DRAWS_FOR_FLAGS], axis=0))
        flags = self.flags(level.tau, columns, np.concatenate(middles))
        return total, {name: bool(weight @ flag > 0.5) for name, flag in flags.items()}

    def quantile_at(self, setting: Mapping[Any, Any], tau: float) -> tuple[Floats, dict[str, Any]]:
        """All draws of the quantile with some columns set, averaged over the table's rows."""
        for factor, names in self.regression.design.formula.factors.items():
            if (
                len(names) == 1
                and names[0] in setting
                and (setting[names[0]],) not in self.regression.design.groups[factor]
            ):
                raise ValueError(
                    f"No row has {factor} = {show(setting[names[0]])}. For a new group use `predict_quantile`."
                )
        [level] = self.regression.select(tau, None, np.random.default_rng(0))
        draws, flags = self.averaged(level, setting)
        return draws, flags | self._bounds(setting, flags, float(np.median(draws)))

    def _bounds(
        self, setting: Mapping[Any, Any], flags: dict[str, bool], estimate: float
    ) -> dict[str, float]:
        """How far the censored rows with these values reach, on a side where they hide the quantile."""
        cells, rows = self.regression.design.cells, self.table.rows
        rows_alike = Hidden(
            {name: value for name, value in setting.items() if (cells[name] == value).any()}, 0
        ).among(cells)
        own = rows.take(rows_alike[rows.cell]).mapped(lambda bound: off_link(bound, self.table.link))
        bounds = {}
        if flags["unbounded_above"] and len(own.cell):
            bounds["at_least"] = min(estimate, own.lower.max())
        if flags["unbounded_below"] and len(own.cell):
            bounds["at_most"] = max(estimate, own.upper.min())
        return bounds

    def add_values(self, draws: int, random_seed: Seed) -> dict[str, Floats]:
        """The table's values, and draws of new ones at the same rows. Only exact values can be compared so."""
        rows = self.table.rows
        rng = np.random.default_rng(random_seed)
        ends = [end for end in (self.table.floor, self.table.ceiling) if end is not None]
        at_an_end = np.isin(rows.rough, on_link(np.array(ends), self.table.link))
        if (
            len(self.levels) > 1
            or ((rows.lower < rows.upper) & ~at_an_end).any()
            or np.isfinite(rows.entry).any()
            or (rows.weight % 1).any()
        ):
            raise ValueError(
                "Predictive checks of a regression need one level, and exact values with no `entry` or "
                "`survey_weight`. `check_regression` allows for all of those."
            )
        rows = rows.take(np.repeat(np.arange(len(rows.cell)), rows.weight.astype(np.int64)))

        def replicates(level: Level) -> Floats:
            out = np.empty((draws, len(rows.cell)))
            for block in in_blocks(len(rows.cell), 4 * draws):
                at = take_rows(self.regression.design.matrices, rows.cell[block])
                out[:, block] = self._values(level, at, rng.random(out[:, block].shape))
            return out

        [level] = self.regression.select(None, draws, rng)
        observed = off_link(rows.rough, self.table.link)
        found = {"observed_data": observed, "posterior_predictive": replicates(level)}
        if (before := self.regression.before_data(level, rng)) is None:
            warnings.warn(
                "No prior predictive values were added, as this result's priors are not known. Fit it again "
                "with none that is flat, or if you changed the model, add its draws as `idata.prior`.",
                stacklevel=3,
            )
            return found
        # Under the log link, a wide prior now and then gives a value beyond the largest float.
        with np.errstate(over="ignore"):
            return found | {"prior_predictive": replicates(before)}


def read_answers(idata: Result) -> Answers | None:
    record = read_record(idata)
    return None if record is None else Answers(Fitted(idata, record))


def coefficients(idata: Result, ci_prob: float = 0.9, *, tau: Any = None) -> pd.DataFrame:
    """The common terms of a regression, on the link's scale.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `regress` returned, or ``pm.sample`` on the model from `build_regression`.
    ci_prob : float
        The probability in the equal-tailed interval.
    tau : float or list of float, optional
        One level or several. All by default.

    Returns
    -------
    DataFrame
        Indexed by term, such as ``Intercept``, ``age`` and ``arm[old]``, and with several levels by ``tau`` too.
        It has ``mean``, ``median``, ``sd``, ``lower``, ``upper``, ``ess`` and ``r_hat``. The flags
        ``unbounded_below`` and ``unbounded_above`` say that censoring leaves that end to the model and its priors.
        Under the log link, the exponential of a coefficient is a ratio of quantiles.

    See Also
    --------
    regress, contrast, plot_coefficients

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.regress("arr_delay ~ origin", pmq.load_flights(), random_seed=1)
    >>> pmq.coefficients(idata).index.tolist()
    ['Intercept', 'origin[JFK]', 'origin[LGA]']
    """
    tail, regression = tail_probability(ci_prob), read_fitted(idata)
    answers, tables = Answers(regression), {}
    for level in regression.select(tau, None, np.random.default_rng(0)):
        draws = level.coefficients
        columns = describe(draws, tail) | convergence(draws, regression.posterior.sizes["chain"])
        columns |= unbounded_coefficients(regression, answers.hidden(level.tau))
        tables[level.tau] = pd.DataFrame(columns, pd.Index(regression.design.labels, name="term"))
    scale = "log " * (regression.table.link == "log")
    title = f"Effects on the {_quantile_name(tables)} of {scale}{regression.table.value_name}"
    return answers.finished(tables, tau, ci_prob, title, None)
