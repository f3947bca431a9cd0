"""One pass over a lazy Dask, Polars or DuckDB table: summarise each batch, and merge the summaries in order."""

import operator
import sys
from collections.abc import Callable, Iterator
from functools import reduce
from importlib.util import find_spec
from typing import Any

import narwhals.stable.v2 as nw

from pymc_quantile.aliases import Table

# The rows that are handled at once: enough to hide Python's overhead, in arrays of a few megabytes.
BATCH_ROWS = 500_000
_DASK, _POLARS = ("dask.dataframe", "DataFrame"), ("polars", "LazyFrame")
_DUCKDB = ("duckdb", "DuckDBPyRelation")


def _is(frame: Table, module: str, name: str) -> bool:
    # A library that has not been imported cannot have made the frame.
    return isinstance(frame, getattr(sys.modules.get(module), name, ()))


def as_lazy(frame: Table) -> Any:
    """The frame if it is a lazy table, and otherwise None."""
    frame = nw.to_native(frame, pass_through=True)
    if _is(frame, "dask.dataframe", "Series"):
        return frame.to_frame(frame.name if isinstance(frame.name, str) else "value")
    return frame if any(_is(frame, *kind) for kind in (_DASK, _POLARS, _DUCKDB)) else None


def column_names(table: Table) -> list[Any]:
    return list(table.collect_schema() if _is(table, *_POLARS) else table.columns)


def _in_sql(names: list[str]) -> str:
    return ", ".join('"' + name.replace('"', '""') + '"' for name in names)


def collect(table: Table, distinct: list[str] | None = None) -> Table:
    """A lazy table in memory, or only the distinct rows of some columns. Rows are named by position."""
    if _is(table, *_DASK):
        return (table[distinct].drop_duplicates() if distinct else table).compute().reset_index(drop=True)
    if _is(table, *_POLARS):
        return (table.select(distinct).unique() if distinct else table).collect(engine="streaming")
    return (table.select(_in_sql(distinct)).distinct() if distinct else table).df()


def _batches(table: Table, names: list[str]) -> Iterator[Table]:
    # An empty batch comes first, so that a table with no rows has a summary too.
    yield {name: [] for name in names}
    if _is(table, *_POLARS):
        if not hasattr(table, "collect_batches"):
            version = sys.modules["polars"].__version__
            raise ImportError(f"A LazyFrame needs Polars 1.34 or later, and this is {version}. Upgrade it.")
        yield from table.select(names).collect_batches(chunk_size=BATCH_ROWS)
        return
    if find_spec("pyarrow") is None:
        raise ImportError("Reading a DuckDB relation in batches needs pyarrow. Run `pip install pyarrow`.")
    import pyarrow as pa

    selected = table.select(_in_sql(names))
    # DuckDB renamed this method in 1.5.
    is_renamed = hasattr(type(selected), "to_arrow_reader")
    for batch in (selected.to_arrow_reader if is_renamed else selected.fetch_arrow_reader)(BATCH_ROWS):
        columns = dict(zip(names, batch.columns, strict=True))
        for name, own in columns.items():
            if pa.types.is_dictionary(own.type):  # DuckDB's enums are ordered, but do not say so in Arrow.
                columns[name] = pa.DictionaryArray.from_arrays(own.indices, own.dictionary, ordered=True)
        yield columns


def _merge(earlier: Any, later: Any) -> Any:
    return earlier.merge(later).compact()


def summarise_batches(table: Table, names: list[str], summarise: Callable[[Table], Any]) -> Any:
    """Read only the named columns, on Dask's workers or else here."""
    if not _is(table, *_DASK):
        return reduce(_merge, map(summarise, _batches(table, names)))
    from dask import delayed

    # As one node of the graph, the labels and the support that it carries are sent once.
    shared = delayed(summarise, traverse=False)
    parts = [delayed(operator.call)(shared, part) for part in table[names].to_delayed()]
    while len(parts) > 1:
        parts = [delayed(reduce)(_merge, parts[start : start + 2]) for start in range(0, len(parts), 2)]
    return parts[0].compute()
