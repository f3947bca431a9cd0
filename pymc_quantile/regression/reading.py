"""From a user's table to the cells of a formula, and what is known of their rows."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.aliases import Table
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.memory import MemoryLimit, check_memory
from pymc_quantile.data.reading.batches import as_lazy, column_names
from pymc_quantile.data.reading.columns import check_name, table_columns
from pymc_quantile.data.reading.faults import Faults, show
from pymc_quantile.data.row_table import read_table
from pymc_quantile.data.tabulate import tabulate
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.regression.columns import cell_codes, read_columns
from pymc_quantile.regression.design import Design
from pymc_quantile.regression.formula import Formula
from pymc_quantile.regression.rows import CellRows
from pymc_quantile.regression.table import Link, RegressionTable, on_link
from pymc_quantile.regression.ties import find_lattice, open_heaps
from pymc_quantile.warning import warn_user

_MOST_LEVELS = 500
_RESERVED = re.compile(r"chain|draw|tau|sample|Intercept|(likelihood|shape_gap|shape_spread)(_\d+)?")
# Survey weights are scaled within each combination of labels, as if it also had this many rows of the whole table.
_KISH_ROWS = 10
_LOG_REMEDY = 'Use `link="identity"`, or if they are below a limit, give that limit with `left_censored=`.'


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
    support = data.support.astype(np.float64)
    censored = data.censored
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


def _read_in_memory(
    frame: Table, formula: Formula, link: Link, options: dict[str, Any]
) -> tuple[pd.DataFrame, CellRows, str | None, int]:
    """As `_read_lazily`, but each row is a cell of its own so far."""
    if "support" in options:
        raise TypeError("`regress` takes the values of a table in memory as they are. Leave out `support`.")
    columns, faults, index = read_columns(frame, formula, "frame")
    lacking = faults.check(index, bool(options.get("drop_missing")))
    codes = cell_codes(columns)
    value = _value_column(formula, table_columns(frame) or [], options)
    read = read_table(frame, value, codes if options.get("cumulative") else None, **options)
    _refuse_categories(read.support_names)
    kept = (read.weight > 0) & (codes >= 0)
    if lacking:
        warn_user(f"Dropped {(codes < 0).sum():,} of {len(codes):,} rows. {lacking}")
    if link == "log":
        faults = Faults(len(codes))
        problem = '`link="log"` needs positive values, but the value is at or below zero'
        faults.add(kept & (read.upper <= 0), problem, _LOG_REMEDY, lambda row: show(read.upper[row]))
        faults.check(index)
    if not kept.any():
        raise ValueError(f"The table is empty once incomplete rows are dropped. {lacking}")
    rows = CellRows(np.arange(len(codes)), read.lower, read.upper, read.entry, read.weight.astype(np.float64))
    # A strict bound moves just off its value, so that it stays apart from the rows tied with it.
    nudge = 1e-3 * find_lattice(rows.take(kept))[1]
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
    if unmodelled := sorted(options.keys() & {"cluster", "strata"}):
        raise NotImplementedError(f"`regress` does not take `{unmodelled[0]}`. Use `fit`, or a group term.")
    if link not in ("identity", "log"):
        raise ValueError(f'`link` must be "identity" or "log", got {link!r:.60}.')
    if taken := [name for name in formula.columns if _RESERVED.fullmatch(str(name))]:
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
    origin, step = find_lattice(rows)
    rows, floor, ceiling = open_heaps(rows, step)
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
