"""Lazy Dask, Polars and DuckDB tables, summarised batch by batch and never held whole.

Every batch goes through the code that reads a table in memory, so the answers and the errors are the same.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Protocol, Self, TypeVar

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from pymc_quantile.data.columns import check_name, gather, group_parts, with_default_value
from pymc_quantile.data.faults import Faults
from pymc_quantile.data.in_memory import Counted
from pymc_quantile.data.labels import Groups
from pymc_quantile.data.placing import place
from pymc_quantile.data.rows import Rows, read_rows
from pymc_quantile.data.sketch import Histogram, distinct_points
from pymc_quantile.data.support import Support
from pymc_quantile.data.survey import Survey, survey_rows
from pymc_quantile.data.tabulation import CensoredRows

BATCH_ROWS = 500_000
_MERGED_AT_ONCE = 8
_CHANGED = (
    "The lazy table gave other rows when it was read again. It is read several times, so it must not sample at "
    "random, change meanwhile or be a stream. Write it to Parquet files first, and pass a scan of those."
)


class _Summary(Protocol):
    def merge(self, later: Self, /) -> Self: ...


Summary = TypeVar("Summary", bound=_Summary)


def as_lazy(frame: Any) -> nw.LazyFrame[Any] | None:
    """The frame, if it is a lazy one."""
    if isinstance(frame, pd.DataFrame):
        return None
    table = nw.from_native(frame, pass_through=True)
    return table if isinstance(table, nw.LazyFrame) else None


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
    group = groups.of_rows(rows.group, rows.keys)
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


def _read(batch: Any, arguments: dict[str, Any], group: list[Any], bounds: str, parse_text: bool) -> Rows:
    # A mapping, so that a list of names cannot be taken for the labels of a batch with as many rows.
    columns = {name: batch[name] for name in [*arguments.values(), *group]}
    return read_rows(gather(columns, arguments, group or None), bounds, parse_text)


def _summarise(batch: Any, steps: tuple[Callable[[Any], Rows], Callable[[Rows], Summary]]) -> Summary:
    read, summarise = steps
    return summarise(read(batch))


def _merge(earlier: Summary, later: Summary) -> Summary:
    return earlier.merge(later)


def _merge_all(*summaries: Summary) -> Summary:
    return reduce(_merge, summaries)


class LazyTable:
    """The steps of `tabulate` on a lazy table. Each is one pass over the columns that it needs."""

    index = None

    def __init__(
        self, table: nw.LazyFrame[Any], arguments: dict[str, Any], group: Any, bounds: str, parse_text: bool
    ) -> None:
        backend = table.implementation
        if not (backend.is_dask() or backend.is_polars() or backend.is_duckdb()):
            raise TypeError(
                f"Lazy tables may come from Dask, Polars or DuckDB, not {backend}. Write this one to Parquet files "
                "and scan those, or collect it."
            )
        names = table.collect_schema().names()
        arguments = with_default_value(arguments, names)
        self.group_names = group_parts(group, names, None)
        self.value_name = arguments.get("value")
        wanted = [*arguments.items(), *(("group", name) for name in self.group_names)]
        for argument, name in wanted:
            if not isinstance(name, str):
                raise TypeError(
                    f"With a lazy table, `{argument}` must name a column. Add it to the table first."
                )
            check_name(name, names, argument)
        self._table = table.select(list(dict.fromkeys(name for _, name in wanted)))
        self._read = partial(
            _read, arguments=arguments, group=self.group_names, bounds=bounds, parse_text=parse_text
        )
        self._n_rows = 0

    def _batches(self) -> Iterator[Any]:
        native = self._table.to_native()
        # An empty batch first, so that a table with no rows has a summary too.
        yield {name: [] for name in self._table.collect_schema().names()}
        if self._table.implementation.is_polars():
            yield from native.collect_batches(chunk_size=BATCH_ROWS)
        else:
            yield from native.to_arrow_reader(BATCH_ROWS)

    def _pass(self, summarise: Callable[[Rows], Summary]) -> Summary:
        """Summarise every batch and merge the summaries in order: on Dask's workers, or here as they stream by."""
        steps = (self._read, summarise)
        if not self._table.implementation.is_dask():
            return reduce(_merge, (_summarise(batch, steps) for batch in self._batches()))

        from dask import delayed

        shared = delayed(steps, traverse=False)
        parts = [delayed(_summarise)(part, shared) for part in self._table.to_native().to_delayed()]
        while len(parts) > 1:
            starts = range(0, len(parts), _MERGED_AT_ONCE)
            parts = [delayed(_merge_all)(*parts[start : start + _MERGED_AT_ONCE]) for start in starts]
        return parts[0].compute()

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
