"""From a user's table to the cells of a formula, and what is known of their rows."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from pymc_quantile.aliases import Table
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.memory import MemoryLimit, check_memory
from pymc_quantile.data.reading.batches import as_lazy, column_names
from pymc_quantile.data.reading.columns import Column, _as_table, _names, check_name, gather
from pymc_quantile.data.reading.faults import Faults, show
from pymc_quantile.data.reading.labels import in_order, read_keys
from pymc_quantile.data.row_table import read_table
from pymc_quantile.data.tabulate import tabulate
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.regression.formula import Design, Formula
from pymc_quantile.regression.rows import CellRows

Link = Literal["identity", "log"]

_MOST_LEVELS = 500
_RESERVED = ("chain", "draw", "tau", "sample")
# Survey weights are scaled within each combination of labels, as if it also had this many rows of the whole table.
_KISH_ROWS = 10
# A heap is one value with this many rows and this share of them, unless the lattice is coarse enough to explain it.
_HEAP_ROWS = 10
_HEAP_SHARE = 0.05
# The width of its interval, over its share times the spread of the distinct values.
_HEAP_WIDTH = 0.5


def on_link(values: Floats, link: Link) -> Floats:
    if link == "identity":
        return values
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0.0))


def off_link(values: Floats, link: Link) -> Floats:
    return values if link == "identity" else np.exp(values)


@dataclass(frozen=True, eq=False)
class RegressionTable:
    """The design, and the rows on the link's scale. Values on a lattice lie at ``origin`` plus whole steps."""

    design: Design
    rows: CellRows
    link: Link
    value_name: str
    unit: str | None
    n_dropped: int
    origin: float
    step: float
    floor: float | None  # the least value, if a heap of rows has it; they count as censored there
    ceiling: float | None

    def in_units(self, values: Floats) -> Floats:
        """From the link's scale. A quantile beyond a heap at an end of the values is that heap's value."""
        floor = -np.inf if self.floor is None else self.floor
        return off_link(values, self.link).clip(floor, np.inf if self.ceiling is None else self.ceiling)

    def widened(self, rows: CellRows, least: float = 0.0) -> CellRows:
        """Each point of the lattice as the interval that rounds to it, where that is wider than ``least``."""
        if not self.step:
            return rows

        def edge(bound: Floats, rounding: Any, shift: float) -> Floats:
            with np.errstate(invalid="ignore"):
                place = np.round((off_link(bound, self.link) - self.origin) / self.step, 4)
            moved = on_link(self.origin + self.step * (rounding(place) + shift), self.link)
            return np.where(np.isinf(bound), bound, moved)

        lower, upper = edge(rows.lower, np.ceil, -0.5), edge(rows.upper, np.floor, 0.5)
        wide = upper - lower > least
        entry = np.minimum(edge(rows.entry, np.floor, 0.5), lower)
        changed = {"lower": lower, "upper": upper, "entry": entry}
        return rows._replace(
            **{name: np.where(wide, new, getattr(rows, name)) for name, new in changed.items()}
        )


def _typed(column: Column, is_covariate: bool) -> pd.Series:
    """Numbers and booleans as they are, and labels as an ordered categorical. Missing entries are NaN."""
    entries, own = column.entries.reset_index(drop=True), column.own_type
    is_labels = isinstance(own, pd.CategoricalDtype)
    if entries.dtype.kind in "iufb" and not is_labels:
        plain = {"b": bool, "f": np.float64}.get(entries.dtype.kind, np.int64)
        return pd.Series(
            entries.to_numpy(np.float64, na_value=np.nan) if entries.hasnans else entries.to_numpy(plain)
        )
    codes, keys = read_keys(column)
    if not is_labels and keys and all(isinstance(key, int | float) for key in keys):
        return pd.Series(np.array([*keys, np.nan] if (codes < 0).any() else keys)[codes])
    if is_covariate and not is_labels and keys and isinstance(keys[0], pd.Timestamp | pd.Timedelta):
        raise TypeError(
            f"Column {column.name!r} holds times, which a formula cannot use. Turn it into a number, such as days "
            "since a start, or into a categorical."
        )
    distinct = in_order({key for key in keys if key is not None})
    if isinstance(own, pd.CategoricalDtype):
        places = {key: place for place, key in enumerate(own.categories)}
        distinct.sort(key=lambda key: places.get(key, len(places)))
    position = {key: place for place, key in enumerate(distinct)}
    codes = np.array([*(position.get(key, -1) for key in keys), -1])[codes]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(distinct, tupleize_cols=False), ordered=True))


def read_columns(
    frame: Table, formula: Formula, argument: str
) -> tuple[pd.DataFrame, Faults, pd.Index | None]:
    """The formula's columns, the rows that lack one of them, and the rows' labels."""
    table = _as_table(frame)
    if table is None:
        raise TypeError(
            f"`{argument}` must be a table with the formula's columns, got a {type(frame).__name__}."
        )
    names = _names(table)
    for name in formula.columns:
        check_name(name, names, "formula" if argument == "frame" else argument)
    found = gather(frame, {"value": names[0] if names else None}, formula.columns or None)
    columns = pd.DataFrame(
        {
            name: _typed(column, name in formula.covariates)
            for name, column in zip(formula.columns, found.groups, strict=True)
        },
        index=range(found.n_rows),
    )
    faults = Faults(found.n_rows)
    for name, column in columns.items():
        faults.add_missing(column.isna().to_numpy(), f"column {name!r} of the formula is missing")
        if column.dtype.kind == "f":
            faults.add(np.isinf(column.to_numpy()), f"column {name!r} is infinite", "Correct those rows.")
    return columns, faults, found.index


def cell_codes(columns: pd.DataFrame) -> Ints:
    """Each row's position among the distinct rows, in order; −1 if it lacks an entry."""
    if not columns.shape[1]:
        return np.zeros(len(columns), np.int64)
    return columns.groupby(list(columns), observed=True).ngroup().fillna(-1).to_numpy(np.int64)


def _lattice(rows: CellRows) -> tuple[float, float]:
    """The origin and step of tied exact values that lie whole steps apart. The step is 0 for any others."""
    exact = rows.lower == rows.upper
    values = np.unique(rows.lower[exact])
    if len(values) < 2 or len(values) > 0.8 * rows.weight[exact].sum():
        return 0.0, 0.0
    gaps = np.diff(values)
    step = (values[-1] - values[0]) / np.round(gaps / gaps.min()).sum()
    places = (values - values[0]) / step
    return (float(values[0]), float(step)) if np.abs(places - places.round()).max() < 1e-5 else (0.0, 0.0)


def _opened_heaps(rows: CellRows, step: float) -> tuple[CellRows, float | None, float | None]:
    """No smooth shape has a spike, so a heap at an end counts as censored there, and any other as a short interval.

    Returns the values of the heaps at the ends too.
    """
    exact = rows.lower == rows.upper
    values, position = np.unique(rows.lower[exact], return_inverse=True)
    sizes = np.bincount(position, rows.weight[exact])
    spread = np.ptp(np.quantile(values, [0.16, 0.84])) / 2 if len(values) else 0.0
    shares = sizes / rows.weight.sum()
    lower, upper = rows.lower.copy(), rows.upper.copy()
    floor = ceiling = None
    for heap in np.flatnonzero(
        (shares >= _HEAP_SHARE) & (sizes >= _HEAP_ROWS) & (step < _HEAP_WIDTH * shares * spread / 2)
    ):
        value = float(values[heap])
        own = exact & (rows.lower == value)
        lower[own] -= _HEAP_WIDTH * shares[heap] * spread / 2
        upper[own] += _HEAP_WIDTH * shares[heap] * spread / 2
        if value <= rows.upper.min():
            floor, lower[own], upper[own] = value, -np.inf, value
        elif value >= rows.lower.max():
            ceiling, lower[own], upper[own] = value, value, np.inf
    return rows._replace(lower=np.maximum(lower, rows.entry), upper=upper), floor, ceiling


def _effective(weight: Floats, repeats: Ints, strata: Ints) -> Floats:
    """Survey weights, times their rows' repeats, scaled to add up to about Kish's effective size in each stratum."""
    weight = weight / weight.mean()
    totals, squares = (
        np.bincount(strata, part) + _KISH_ROWS * part.sum() / repeats.sum()
        for part in (weight, weight**2 / repeats)
    )
    return weight * (totals / squares)[strata]


def _refuse_categories(names: tuple[str, ...] | None) -> None:
    if names is not None:
        raise TypeError(
            "The values are ordered categories, which have no distances for terms to add to. Give each category a "
            "number, or use `fit`."
        )


def _value_column(formula: Formula, names: list[Any], options: dict[str, Any]) -> str | None:
    """With bounds, the formula's left side may be one of them, or a mere name."""
    bounds = [options[name] for name in ("lower", "upper") if name in options]
    if bounds and (
        formula.response not in names or formula.response in [own for own in bounds if isinstance(own, str)]
    ):
        return None
    if formula.response is None:
        raise ValueError(
            "`formula` needs the column of values before its `~`, unless `lower` and `upper` give them."
        )
    check_name(formula.response, names, "formula")
    return formula.response


def _rows_of_counts(data: Tabulation) -> CellRows:
    support, censored = data.support.astype(np.float64), data.censored
    group, point = np.nonzero(data.counts)
    ends = (data.edges[:-1], data.edges[1:]) if data.binned else (support, support)
    lower = np.append(support[point], np.append(-np.inf, ends[0][1:])[censored.first])
    upper = np.append(support[point], np.append(ends[1][:-1], np.inf)[censored.last])
    weight = np.append(data.counts[group, point], censored.weight).astype(np.float64)
    return CellRows(np.append(group, censored.group), lower, upper, np.full(len(lower), -np.inf), weight)


def _read_lazily(
    lazy: Table, formula: Formula, link: Link, limit: MemoryLimit, options: dict[str, Any]
) -> tuple[pd.DataFrame, CellRows, str | None, int]:
    """The columns of each cell, the rows by cell, their unit, and how many were dropped."""
    names = column_names(lazy)
    for name in formula.columns:
        check_name(name, names, "formula")
    if "entry" in options:
        raise TypeError("`regress` keeps each row's `entry`, so collect the lazy table first.")
    value = _value_column(formula, names, options)
    data = tabulate(lazy, value, formula.columns or None, memory_limit=limit, **options)
    _refuse_categories(data.support_names)
    rows = _rows_of_counts(data)
    if link == "log" and (rows.upper <= 0).any():
        raise ValueError(
            f'`link="log"` needs positive values, but {rows.weight[rows.upper <= 0].sum():,.0f} rows are at or '
            f"below zero, or too near it for the support. {_LOG_REMEDY}"
        )
    return read_columns(data.group_columns, formula, "frame")[0], rows, data.unit, data.n_dropped


_LOG_REMEDY = 'Use `link="identity"`, or if they are below a limit, give that limit with `left_censored=`.'


def _read_in_memory(
    frame: Table, formula: Formula, link: Link, options: dict[str, Any]
) -> tuple[pd.DataFrame, CellRows, str | None, int]:
    """As `_read_lazily`, but each row is a cell of its own so far."""
    if "support" in options:
        raise TypeError("`regress` takes the values of a table in memory as they are. Leave out `support`.")
    columns, faults, index = read_columns(frame, formula, "frame")
    lacking = faults.check(index, bool(options.get("drop_missing")))
    codes = cell_codes(columns)
    value = _value_column(formula, _names(_as_table(frame)), options)
    read = read_table(frame, value, codes if options.get("cumulative") else None, **options)
    _refuse_categories(read.support_names)
    kept = (read.weight > 0) & (codes >= 0)
    if lacking:
        warnings.warn(f"Dropped {(codes < 0).sum():,} of {len(codes):,} rows. {lacking}", stacklevel=5)
    if link == "log":
        faults = Faults(len(codes))
        problem = '`link="log"` needs positive values, but the value is at or below zero'
        faults.add(kept & (read.upper <= 0), problem, _LOG_REMEDY, lambda row: show(read.upper[row]))
        faults.check(index)
    if not kept.any():
        raise ValueError(f"The table is empty once incomplete rows are dropped. {lacking}")
    rows = CellRows(np.arange(len(codes)), read.lower, read.upper, read.entry, read.weight.astype(np.float64))
    # A strict bound moves just off its value, so that it stays apart from the rows tied with it.
    nudge = 1e-3 * _lattice(rows.take(kept))[1]
    is_open = rows.lower < rows.upper
    rows = rows._replace(
        lower=rows.lower + nudge * (read.strict_lower & is_open),
        upper=rows.upper - nudge * (read.strict_upper & is_open),
    ).take(kept)
    if read.is_survey:
        few = [name for name, column in columns.items() if column.nunique() <= len(columns) / _KISH_ROWS]
        rows = rows._replace(
            weight=_effective(rows.weight, read.repeats[kept], cell_codes(columns.loc[kept, few]))
        )
    return columns, rows, read.unit, read.n_dropped + int(((read.weight > 0) & (codes < 0)).sum())


def _check_size(formula: Formula, cells: pd.DataFrame, limit: MemoryLimit) -> None:
    """Before formulae makes a column of each level."""
    n_columns = len(formula.terms)
    for name in formula.covariates:
        if isinstance(cells[name].dtype, pd.CategoricalDtype):
            n_columns += (n_levels := len(cells[name].cat.categories))
            if n_levels > _MOST_LEVELS:
                raise ValueError(
                    f"Column {name!r} has {n_levels:,} different labels, such as {show(cells[name].iloc[0])}, which is "
                    f"too many for a common term. Write `(1|{name})`, or if they are numbers, convert the column."
                )
    what = f"the design of {len(cells):,} different rows"
    check_memory(80 * len(cells) * n_columns, limit, what, "Round the numeric columns, or use fewer terms.")


def read_regression_table(
    text: str, frame: Table, link: Link, limit: MemoryLimit, options: dict[str, Any]
) -> RegressionTable:
    """``options`` are keywords of `tabulate`."""
    formula = Formula(text)
    options = {name: given for name, given in options.items() if given is not None}
    if link not in ("identity", "log"):
        raise ValueError(f'`link` must be "identity" or "log", got {link!r:.60}.')
    if taken := [name for name in formula.columns if name in _RESERVED]:
        raise ValueError(f"Results use the name {taken[0]!r} themselves. Rename that column.")
    if isinstance(frame, Tabulation):
        raise TypeError(
            "`frame` must be the table itself, with the formula's columns, and not its `Tabulation`."
        )
    lazy = as_lazy(frame)
    if lazy is None:
        columns, rows, unit, n_dropped = _read_in_memory(frame, formula, link, options)
    else:
        columns, rows, unit, n_dropped = _read_lazily(lazy, formula, link, limit, options)
    origin, step = _lattice(rows)
    rows, floor, ceiling = _opened_heaps(rows, step)
    rows = rows.mapped(lambda bound: on_link(bound, link))
    # A row that could have any value at all adds nothing to the likelihood.
    rows = rows.take(np.isfinite(rows.lower) | np.isfinite(rows.upper))
    if not len(rows.cell) or np.ptp(rows.rough) == 0:
        raise ValueError("All the values are the same, so there is nothing to regress.")

    columns = columns.iloc[rows.cell]
    codes = cell_codes(columns)
    cells = columns.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)
    for name in cells.select_dtypes("category"):
        cells[name] = cells[name].cat.remove_unused_categories()
    _check_size(formula, cells, limit)
    sizes = np.bincount(codes, rows.weight if lazy is not None else None)
    # A transform such as `scale` sees each row, or of very many rows a like share from each cell.
    design = Design(text, cells, np.ceil(sizes / max(1.0, sizes.sum() / 2e6)).astype(np.int64))
    design.check_identified()
    for factor, groups in design.groups.items():
        if len(groups) >= sizes.sum() and (rows.weight <= 1).all():
            raise ValueError(
                f"Each group of `{factor}` has one row, so their effects cannot be told from the rows' own scatter. "
                f"Leave `(1|{factor})` out of the formula."
            )
    name = formula.response or "value"
    return RegressionTable(
        design, rows._replace(cell=codes).joined(), link, name, unit, n_dropped, origin, step, floor, ceiling
    )
