"""Lazy Dask, Polars and DuckDB tables, summarised batch by batch and never held whole.

Every batch goes through the code that reads a table in memory, so the answers and the errors are the same.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pymc_quantile.aliases import ColumnLike, Table
from pymc_quantile.data.in_memory import Counted
from pymc_quantile.data.placing import place
from pymc_quantile.data.reading.batches import Summary, column_names, summarise_batches
from pymc_quantile.data.reading.columns import (
    Column,
    Columns,
    check_name,
    gather,
    group_parts,
    with_default_value,
)
from pymc_quantile.data.reading.faults import Faults
from pymc_quantile.data.reading.groups import Groups
from pymc_quantile.data.reading.row_reader import read_rows
from pymc_quantile.data.reading.rows import Conventions, Rows
from pymc_quantile.data.reading.series import common_type
from pymc_quantile.data.sketch import Histogram, Kind, distinct_points
from pymc_quantile.data.support import Support
from pymc_quantile.data.survey import Survey, add_known, survey_rows
from pymc_quantile.data.tabulation import CensoredRows
from pymc_quantile.data.units import Units, joined_tallies, tally_units

_CHANGED = (
    "The lazy table gave other rows when it was read again. It is read several times, so it must not "
    "sample at random, change meanwhile or be a stream. Write it to Parquet files first, and pass a scan "
    "of those."
)


@dataclass(frozen=True)
class _Tally:
    """Counts of exact values, and of censored rows that share a group and cells."""

    exact: sparse.csr_array
    entered: sparse.csr_array
    censored: pd.DataFrame
    weight_sums: NDArray[np.float64] | None
    moved: bool
    faults: Faults
    by_unit: pd.DataFrame | None

    def merge(self, later: "_Tally") -> "_Tally":
        shifted = later.censored.assign(row=later.censored["row"] + self.faults.n_rows)
        censored = _join_alike(pd.concat([self.censored, shifted]))
        return _Tally(
            self.exact + later.exact,
            self.entered + later.entered,
            censored,
            add_known(self.weight_sums, later.weight_sums),
            self.moved or later.moved,
            self.faults.merge(later.faults),
            None if self.by_unit is None else joined_tallies([self.by_unit, later.by_unit]),
        )


def _join_alike(censored: pd.DataFrame) -> pd.DataFrame:
    alike = censored.groupby(["group", "first", "last"], sort=False, as_index=False)
    return alike.agg({"weight": "sum", "row": "min"})


def _tally(
    rows: Rows, groups: Groups, support: Support, largest_survey_weight: float, units: Units | None
) -> _Tally:
    if not groups.position.keys() >= set(rows.keys) or (
        units and not units.position.keys() >= set(rows.unit_keys)
    ):
        raise ValueError(_CHANGED)
    rows = rows.in_units_of(support.unit_size, largest_survey_weight)
    first, last, entry, moved, faults = place(rows, support)
    positions = groups.positions(rows.keys)
    group = positions[rows.group]
    mass = rows.mass
    shape = (len(groups.labels), len(support.points))

    def counts_at(cells: NDArray[np.intp], wanted: NDArray[np.bool_]) -> sparse.csr_array:
        wanted = wanted & (rows.weight > 0)
        return sparse.csr_array((mass[wanted], (group[wanted], cells[wanted])), shape=shape)

    rest = np.flatnonzero((rows.weight > 0) & (first < last))
    censored = {
        "group": group[rest],
        "first": first[rest],
        "last": last[rest],
        "weight": mass[rest],
        "row": rest,
    }
    return _Tally(
        counts_at(first, first == last),
        sparse.csr_array(shape, dtype=mass.dtype) if entry is None else counts_at(entry, entry > 0),
        _join_alike(pd.DataFrame(censored)),
        rows.weight_sums(positions, shape[0]),
        moved,
        faults,
        units and tally_units(rows, group, units.positions(rows.unit_keys)[rows.unit], first, last, entry),
    )


def _survey(rows: Rows, with_histograms: bool) -> Survey:
    survey = survey_rows(rows, with_histograms)
    return replace(survey, histograms={kind: found.bounded() for kind, found in survey.histograms.items()})


def _count_within(rows: Rows, kind: Kind, ranges: Histogram) -> Histogram:
    return distinct_points(rows, kind).within(ranges).bounded()


@dataclass(frozen=True)
class _Batches:
    """The columns of consecutive batches, kept whole."""

    parts: list[Columns]

    def merge(self, later: "_Batches") -> "_Batches":
        return _Batches(self.parts + later.parts)

    def joined(self) -> Columns:
        parts = [part for part in self.parts if part.n_rows] or self.parts[:1]

        def join(pieces: Sequence[Column]) -> Column:
            entries = pd.concat([piece.entries for piece in pieces], ignore_index=True)
            own_type = reduce(common_type, [piece.own_type for piece in pieces])
            return replace(pieces[0], entries=entries, own_type=own_type)

        by_argument = {
            name: join([part.by_argument[name] for part in parts]) for name in parts[0].by_argument
        }
        groups = [join(pieces) for pieces in zip(*(part.groups for part in parts), strict=True)]
        return Columns(by_argument, groups, sum(part.n_rows for part in parts), None)


@dataclass(frozen=True)
class _Reading:
    """Which columns to read, and how. Small, as it travels to Dask's workers."""

    arguments: dict[str, str]
    group: list[str]
    conventions: Conventions

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.arguments.values(), *self.group]))

    def columns(self, batch: Table) -> Columns:
        return gather({name: batch[name] for name in self.names}, self.arguments, self.group or None)

    def keep(self, batch: Table) -> _Batches:
        return _Batches([self.columns(batch)])

    def summarise(self, batch: Table, summarise_rows: Callable[[Rows], Summary]) -> Summary:
        return summarise_rows(read_rows(self.columns(batch), self.conventions))


class LazyTable:
    """The steps of `tabulate` on a lazy table. Each is one pass over the columns that it needs."""

    index = None

    def __init__(
        self, table: Table, arguments: dict[str, Any], group: ColumnLike, conventions: Conventions
    ) -> None:
        names = column_names(table)
        arguments = with_default_value(arguments, names)
        parts = group_parts(group, names, None)
        for argument, name in [*arguments.items(), *(("group", part) for part in parts)]:
            if not isinstance(name, str):
                raise TypeError(
                    f"With a lazy table, `{argument}` must name a column. Add it to the table first."
                )
            check_name(name, names, argument)
        self.group_names = list(dict.fromkeys(parts))
        self.value_name = arguments.get("value")
        self._table = table
        self._reading = _Reading(arguments, self.group_names, conventions)

    def _pass(self, summarise_rows: Callable[[Rows], Summary]) -> Summary:
        summarise = partial(self._reading.summarise, summarise_rows=summarise_rows)
        return summarise_batches(self._table, self._reading.names, summarise)

    def collect(self) -> Columns:
        return summarise_batches(self._table, self._reading.names, self._reading.keep).joined()

    def survey(self, with_histograms: bool) -> Survey:
        return self._pass(partial(_survey, with_histograms=with_histograms))

    def count_within(self, kind: Kind, ranges: Histogram) -> Histogram:
        finer = self._pass(partial(_count_within, kind=kind, ranges=ranges))
        if finer.weight.sum() != ranges.weight.sum():
            raise ValueError(_CHANGED)
        return finer

    def count(self, groups: Groups, support: Support, survey: Survey) -> Counted:
        largest = survey.largest_survey_weight
        tally = self._pass(
            partial(_tally, groups=groups, support=support, largest_survey_weight=largest, units=survey.units)
        )
        if tally.faults.n_rows != survey.faults.n_rows:
            raise ValueError(_CHANGED)
        group, first, last, row = (
            tally.censored[["group", "first", "last", "row"]].to_numpy(np.int64).T.copy()
        )
        weight = tally.censored["weight"].to_numpy(tally.exact.dtype, copy=True)
        entered = tally.entered.toarray() if tally.entered.nnz else None
        censored = CensoredRows(group, first, last, weight, row)
        return Counted(
            tally.exact.toarray(),
            censored,
            entered,
            tally.weight_sums,
            tally.moved,
            tally.faults,
            tally.by_unit,
        )
