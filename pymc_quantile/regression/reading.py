"""From a user's table to the patterns of a formula, and what is known of their rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.aliases import Table
from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.data.memory import MemoryLimit
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.data.reading.batches import as_lazy, column_names
from pymc_quantile.data.reading.columns import check_name, group_parts, table_columns
from pymc_quantile.data.reading.faults import Faults, show
from pymc_quantile.data.reading.labels import ONLY_GROUP
from pymc_quantile.data.reading.text import Notation
from pymc_quantile.data.tables import read_table
from pymc_quantile.data.tabulate import tabulate
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.data.worth import Units
from pymc_quantile.formulas.coding import learn_design
from pymc_quantile.formulas.columns import pattern_codes, read_columns
from pymc_quantile.formulas.formula import Formula
from pymc_quantile.idata.regression_table import Link, RegressionTable, on_link
from pymc_quantile.residuals.learning import as_patterns, refuse_categories
from pymc_quantile.residuals.ties import find_ties
from pymc_quantile.warning import warn_user

_RESERVED = ("chain", "draw", "tau", "sample", "Intercept", "common_shift")
# Survey weights are scaled within each combination of labels, as if it also had this many rows of the whole table.
_KISH_ROWS = 10
_LOG_REMEDY = 'Use `link="identity"`, or if they are below a limit, give that limit with `left_censored=`.'


# Each row's cluster and its stratum, where there are any.
UnitCodes = tuple[Ints | None, Ints | None]


class _Read(NamedTuple):
    """Rows in the values' units. Each names a line of ``columns`` in place of its pattern."""

    columns: pd.DataFrame
    rows: PatternRows
    unit: str | None
    n_dropped: int
    repeats: Floats  # how many rows of the table each stands for
    units: UnitCodes
    survey_weight: Floats | None = None


def _kept(units: UnitCodes, kept: Mask) -> UnitCodes:
    cluster, stratum = (None if own is None else own[kept] for own in units)
    return cluster, stratum


def _effective(weight: Floats, repeats: Floats, parts: Ints) -> Floats:
    """Survey weights, times their rows' repeats, scaled to add up to about Kish's effective size in each part."""
    # A part's usual weight says nothing about its own quantile, so it is divided out as far as it is known.
    logs, sizes = np.log(weight / repeats), np.bincount(parts, repeats)
    means = np.bincount(parts, repeats * logs) / sizes - np.average(logs, weights=repeats)
    within = np.cov(logs - means[parts], aweights=repeats, ddof=0)
    within *= sizes.sum() / max(sizes.sum() - len(sizes), 1)
    between = max(np.average(means**2 - within / sizes, weights=sizes), 0.0)
    weight = weight / weight.mean() / np.exp(means * between / (between + within / sizes + 1e-300))[parts]
    totals, squares = (
        np.bincount(parts, part) + _KISH_ROWS * part.sum() / repeats.sum()
        for part in (weight, weight**2 / repeats)
    )
    return weight * (totals / squares)[parts]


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


def _rows_of_counts(data: Tabulation) -> PatternRows:
    """Of a value that was binned, only its cell is known."""
    support = data.support.astype(np.float64)
    censored = data.censored
    group, point = np.nonzero(data.counts)
    starts, ends = (data.edges[:-1], data.edges[1:]) if data.binned else (support, support)
    lower = np.append(starts[point], np.append(-np.inf, starts[1:])[censored.first])
    upper = np.append(ends[point], np.append(ends[:-1], np.inf)[censored.last])
    weight = np.append(data.counts[group, point], censored.weight).astype(np.float64)
    return PatternRows(np.append(group, censored.group), lower, upper, np.full(len(lower), -np.inf), weight)


def _notation(options: dict[str, Any]) -> Notation:
    notation = Notation(**{name: options[name] for name in ("decimal", "thousands") if name in options})
    notation.check()
    return notation


def _read_lazily(
    lazy: Table, formula: Formula, link: Link, limit: MemoryLimit, options: dict[str, Any]
) -> _Read:
    names = column_names(lazy)
    for name in formula.columns:
        check_name(name, names, "formula")
    if "entry" in options or {"cluster", "survey_weight"} <= options.keys():
        raise TypeError(
            "`regress` needs each row's `entry`, and its weight in a cluster. Collect the lazy table first."
        )
    cluster, strata = (group_parts(options.pop(name, None), names, None) for name in ("cluster", "strata"))
    grouping = list(dict.fromkeys([*formula.columns, *cluster, *(strata if cluster else [])]))
    value = _value_column(formula, names, options)
    data = tabulate(lazy, value, grouping or None, memory_limit=limit, **options)
    refuse_categories(data.support_names)
    rows = _rows_of_counts(data)
    if link == "log" and (rows.upper <= 0).any():
        raise ValueError(
            f'`link="log"` needs positive values, but {rows.weight[rows.upper <= 0].sum():,.0f} rows are at or '
            f"below zero, or too near it for the support. {_LOG_REMEDY}"
        )
    columns, faults, _ = read_columns(data.group_columns, formula, _notation(options))
    faults.check(None)
    units: UnitCodes = None, None
    if cluster:
        labels = (
            data.group_columns[own].itertuples(index=False, name=None) for own in (strata or cluster, cluster)
        )
        keys = [(stratum if strata else ONLY_GROUP, own) for stratum, own in zip(*labels, strict=True)]
        found = Units.of(set(keys))
        place = found.positions(keys)[rows.pattern]
        units = place, found.stratum[place] if strata else None
    return _Read(columns, rows, data.unit, data.n_dropped, rows.weight, units)


def _read_in_memory(frame: Table, formula: Formula, link: Link, options: dict[str, Any]) -> _Read:
    if "support" in options:
        raise TypeError("`regress` takes the values of a table in memory as they are. Leave out `support`.")
    columns, faults, index = read_columns(frame, formula, _notation(options))
    lacking = faults.check(index, bool(options.get("drop_missing")))
    codes = pattern_codes(columns)
    value = _value_column(formula, table_columns(frame) or [], options)
    read = read_table(frame, value, codes if options.get("cumulative") else None, **options)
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
    rows = as_patterns(read, kept)
    n_dropped = read.n_dropped + int(((read.weight > 0) & (codes < 0)).sum())
    repeats = read.repeats[kept].astype(np.float64)
    # Strata alone are left out, which can only widen intervals.
    units = (None, None) if read.cluster is None else _kept((read.cluster, read.stratum), kept)
    if not read.is_survey:
        return _Read(columns, rows, read.unit, n_dropped, repeats, units)
    few = [name for name, column in columns.items() if column.nunique() <= len(columns) / _KISH_ROWS]
    effective = _effective(rows.weight, repeats, pattern_codes(columns.loc[kept, few]))
    return _Read(columns, rows._replace(weight=effective), read.unit, n_dropped, repeats, units, rows.weight)


def read_regression_table(
    text: str, frame: Table, link: Link, limit: MemoryLimit, options: dict[str, Any]
) -> tuple[RegressionTable, PatternRows, UnitCodes]:
    """The table, and its rows and their units in their own order. ``options`` are keywords of `tabulate`."""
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
        read = _read_in_memory(frame, formula, link, options)
    else:
        read = _read_lazily(lazy, formula, link, limit, options)
    rows = read.rows.mapped(lambda bound: on_link(bound, link))
    # A row that could have any value at all adds nothing to the likelihood.
    kept = np.isfinite(rows.lower) | np.isfinite(rows.upper)
    if not kept.any() or np.ptp(rows.take(kept).rough) == 0:
        raise ValueError("All the values are the same, so there is nothing to regress.")

    columns = read.columns.iloc[rows.pattern[kept]]
    rows = rows.take(kept)._replace(pattern=pattern_codes(columns))
    patterns = columns.iloc[np.unique(rows.pattern, return_index=True)[1]].reset_index(drop=True)
    for name in patterns.select_dtypes("category"):
        patterns[name] = patterns[name].cat.remove_unused_categories()
    sizes = np.bincount(rows.pattern, read.repeats[kept]).clip(1)
    design = learn_design(formula, patterns, sizes, limit)
    for factor, groups in design.groups.items():
        if len(groups) >= sizes.sum():
            raise ValueError(
                f"Each group of `{factor}` has one row, so their effects cannot be told from the rows' own scatter. "
                f"Leave `(1|{factor})` out of the formula."
            )
    weights = None if read.survey_weight is None else rows._replace(weight=read.survey_weight[kept]).sizes
    name, ties = formula.response or "value", find_ties(read.rows)
    table = RegressionTable(design, rows.joined(), link, name, read.unit, read.n_dropped, ties, weights)
    return table, rows, _kept(read.units, kept)
