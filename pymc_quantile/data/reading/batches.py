"""One pass over a lazy Dask, Polars or DuckDB table: summarise each batch, and merge in order."""

import sys
from collections.abc import Callable, Iterable
from functools import reduce
from importlib.util import find_spec
from itertools import chain
from typing import Any, Protocol, Self, TypeVar

import narwhals.stable.v2 as nw

from pymc_quantile.aliases import Table

BATCH_ROWS = 500_000
_MERGED_AT_ONCE = 8


class _Mergeable(Protocol):
    def merge(self, later: Self, /) -> Self: ...


Summary = TypeVar("Summary", bound=_Mergeable)


def _is(frame: Table, module: str, name: str) -> bool:
    # A library that has not been imported cannot have made the frame.
    return isinstance(frame, getattr(sys.modules.get(module), name, ()))


def as_lazy(frame: Table) -> Any:
    """The frame if it is a lazy table, and otherwise None."""
    frame = nw.to_native(frame, pass_through=True)
    if _is(frame, "dask.dataframe", "Series"):
        return frame.to_frame(frame.name if isinstance(frame.name, str) else "value")
    kinds = (("dask.dataframe", "DataFrame"), ("polars", "LazyFrame"), ("duckdb", "DuckDBPyRelation"))
    return frame if any(_is(frame, *kind) for kind in kinds) else None


def column_names(table: Table) -> list[Any]:
    return table.collect_schema().names() if _is(table, "polars", "LazyFrame") else list(table.columns)


def _polars_batches(table: Table, names: list[str]) -> Iterable[Any]:
    if not hasattr(table, "collect_batches"):
        raise ImportError(
            "Reading a LazyFrame in batches needs Polars 1.34 or later, and this is "
            f"{sys.modules['polars'].__version__}. Run `pip install --upgrade polars`, or if the table fits in "
            "memory, pass `frame.collect()`."
        )
    return table.select(names).collect_batches(chunk_size=BATCH_ROWS)


def _duckdb_batches(table: Table, names: list[str]) -> Iterable[Any]:
    if find_spec("pyarrow") is None:
        raise ImportError(
            "Reading a DuckDB relation in batches needs pyarrow, which is not installed. Run "
            "`pip install pyarrow`, or if the table fits in memory, pass `frame.df()`."
        )
    selected = table.select(", ".join('"' + name.replace('"', '""') + '"' for name in names))
    # DuckDB renamed this method in 1.5.
    renamed = hasattr(type(selected), "to_arrow_reader")
    return map(
        _with_ordered_enums,
        (selected.to_arrow_reader if renamed else selected.fetch_arrow_reader)(BATCH_ROWS),
    )


def _with_ordered_enums(batch: Any) -> dict[str, Any]:
    """DuckDB's enums are ordered, but do not say so in Arrow."""
    import pyarrow as pa

    columns = dict(zip(batch.schema.names, batch.columns, strict=True))
    for name, column in columns.items():
        if pa.types.is_dictionary(column.type):
            columns[name] = pa.DictionaryArray.from_arrays(column.indices, column.dictionary, ordered=True)
    return columns


def _merge_all(summaries: Iterable[Summary]) -> Summary:
    return reduce(lambda earlier, later: earlier.merge(later), summaries)


def _apply(batch: Table, summarise: Callable[[Any], Summary]) -> Summary:
    return summarise(batch)


def summarise_batches(table: Table, names: list[str], summarise: Callable[[Any], Summary]) -> Summary:
    """Read only the named columns: on Dask's workers, or else here as the batches stream by."""
    if not _is(table, "dask.dataframe", "DataFrame"):
        read = _polars_batches if _is(table, "polars", "LazyFrame") else _duckdb_batches
        # An empty batch first, so that a table with no rows has a summary too.
        empty: dict[str, list[Any]] = {name: [] for name in names}
        return _merge_all(map(summarise, chain([empty], read(table, names))))

    from dask import delayed

    # As one node of the graph, the labels and the support that it carries are sent once.
    shared = delayed(summarise, traverse=False)
    parts = [delayed(_apply)(part, shared) for part in table[names].to_delayed()]
    while len(parts) > 1:
        starts = range(0, len(parts), _MERGED_AT_ONCE)
        parts = [delayed(_merge_all)(parts[start : start + _MERGED_AT_ONCE]) for start in starts]
    return parts[0].compute()
