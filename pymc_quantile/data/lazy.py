"""Lazy Dask, Polars and DuckDB tables, summarised batch by batch and never held whole.

Every batch goes through the code that reads a table in memory, so the answers and the errors are the same.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_quantile.aliases import ColumnLike, Table
from pymc_quantile.data.in_memory import Counted
from pymc_quantile.data.placing import place
from pymc_quantile.data.reading.batches import Summary, column_names, summarise_batches
from pymc_quantile.data.reading.columns import check_name, gather, group_parts, with_default_value
from pymc_quantile.data.reading.faults import Faults
from pymc_quantile.data.reading.labels import Groups
from pymc_quantile.data.reading.rows import Rows, read_rows
from pymc_quantile.data.sketch import Histogram, distinct_points
from pymc_quantile.data.support import Support
from pymc_quantile.data.survey import Survey, survey_rows
from pymc_quantile.data.tabulation import CensoredRows

_CHANGED = (
    "The lazy table gave other rows when it was read again. It is read several times, so it must not "
    "sample at random, change meanwhile or be a stream. Write it to Parquet files first, and pass a scan "
    "of those."
)


@dataclass(frozen=True)
class _Tally:
    """Counts of exact values, and of censored rows that share a group and cells."""

    exact: sparse.csr_array
    censored: pd.DataFrame
    moved: bool
    faults: Faults

    def merge(self, later: "_Tally") -> "_Tally":
        shifted = later.censored.assign(row=later.censored["row"] + self.faults.n_rows)
        censored = _join_alike(pd.concat([self.censored, shifted]))
        return _Tally(
            self.exact + later.exact, censored, self.moved or later.moved, self.faults.merge(later.faults)
        )


def _join_alike(censored: pd.DataFrame) -> pd.DataFrame:
    alike = censored.groupby(["group", "first", "last"], sort=False, as_index=False)
    return alike.agg({"weight": "sum", "row": "min"})


def _tally(rows: Rows, groups: Groups, support: Support) -> _Tally:
    if any(key not in groups.position for key in rows.keys):
        raise ValueError(_CHANGED)
    first, last, moved, faults = place(rows.in_units_of(support.unit_size), support)
    group = groups.positions(rows.keys)[rows.group]
    exact, rest = (np.flatnonzero((rows.weight > 0) & kind) for kind in (first == last, first < last))
    shape = (len(groups.labels), len(support.points))
    counts = sparse.csr_array((rows.weight[exact], (group[exact], first[exact])), shape=shape)
    censored = {"group": group[rest], "first": first[rest], "last": last[rest], "weight": rows.weight[rest]}
    return _Tally(counts, _join_alike(pd.DataFrame({**censored, "row": rest})), moved, faults)


def _survey(rows: Rows, with_histogram: bool) -> Survey:
    survey = survey_rows(rows, with_histogram)
    return replace(survey, histogram=survey.histogram and survey.histogram.bounded())


def _count_within(rows: Rows, ranges: Histogram) -> Histogram:
    return distinct_points(rows).within(ranges).bounded()


@dataclass(frozen=True)
class _Reading:
    """Which columns to read, and how. Small, as it travels to Dask's workers."""

    arguments: dict[str, str]
    group: list[str]
    bounds: str
    parse_text: bool

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.arguments.values(), *self.group]))

    def summarise(self, batch: Table, summarise_rows: Callable[[Rows], Summary]) -> Summary:
        columns = gather({name: batch[name] for name in self.names}, self.arguments, self.group or None)
        return summarise_rows(read_rows(columns, self.bounds, self.parse_text))


class LazyTable:
    """The steps of `tabulate` on a lazy table. Each is one pass over the columns that it needs."""

    index = None

    def __init__(
        self, table: Table, arguments: dict[str, Any], group: ColumnLike, bounds: str, parse_text: bool
    ) -> None:
        names = column_names(table)
        arguments, parts = with_default_value(arguments, names), group_parts(group, names, None)
        for argument, name in [*arguments.items(), *(("group", part) for part in parts)]:
            if not isinstance(name, str):
                raise TypeError(
                    f"With a lazy table, `{argument}` must name a column. Add it to the table first."
                )
            check_name(name, names, argument)
        self.group_names = list(dict.fromkeys(parts))
        self.value_name = arguments.get("value")
        self._table = table
        self._reading = _Reading(arguments, self.group_names, bounds, parse_text)
        self._n_rows = 0

    def _pass(self, summarise_rows: Callable[[Rows], Summary]) -> Summary:
        summarise = partial(self._reading.summarise, summarise_rows=summarise_rows)
        return summarise_batches(self._table, self._reading.names, summarise)

    def survey(self, with_histogram: bool) -> Survey:
        survey = self._pass(partial(_survey, with_histogram=with_histogram))
        self._n_rows = survey.faults.n_rows
        return survey

    def count_within(self, ranges: Histogram) -> Histogram:
        finer = self._pass(partial(_count_within, ranges=ranges))
        if finer.weight.sum() != ranges.weight.sum():
            raise ValueError(_CHANGED)
        return finer

    def count(self, groups: Groups, support: Support) -> Counted:
        """The exact values' counts, the censored rows, and whether any value moved to reach a point."""
        tally = self._pass(partial(_tally, groups=groups, support=support))
        if tally.faults.n_rows != self._n_rows:
            raise ValueError(_CHANGED)
        tally.faults.check(None)
        group, first, last, weight, row = tally.censored.to_numpy(np.int64).T.copy()
        return tally.exact.toarray(), CensoredRows(group, first, last, weight, row), tally.moved
