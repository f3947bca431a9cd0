"""One pass over a lazy Dask, Polars or DuckDB table: summarise each batch, and merge the summaries in order."""

import operator
from collections.abc import Callable, Iterator
from functools import reduce
from importlib.util import find_spec
from typing import Any

import narwhals.stable.v2 as nw
from narwhals import dependencies as libraries

from pymc_quantile.aliases import Table

# The rows that are handled at once: enough to hide Python's overhead, in arrays of a few megabytes.
BATCH_ROWS = 500_000


def as_lazy(frame: Table) -> Any:
    """The frame if it is a lazy table, and otherwise None."""
    frame = nw.to_native(frame, pass_through=True)
    if (dask := libraries.get_dask_dataframe()) and isinstance(frame, dask.Series):
        return frame.to_frame(frame.name if isinstance(frame.name, str) else "value")
    tests = libraries.is_dask_dataframe, libraries.is_polars_lazyframe, libraries.is_duckdb_relation
    return frame if any(test(frame) for test in tests) else None


def column_names(table: Table) -> list[Any]:
    return list(table.collect_schema() if libraries.is_polars_lazyframe(table) else table.columns)


def collect(table: Table) -> Table:
    """A lazy table in memory, with its rows named by position."""
    if libraries.is_dask_dataframe(table):
        return table.compute().reset_index(drop=True)
    return table.collect(engine="streaming") if libraries.is_polars_lazyframe(table) else table.df()


def _batches(table: Table, names: list[str]) -> Iterator[Table]:
    # An empty batch comes first, so that a table with no rows has a summary too.
    yield {name: [] for name in names}
    if libraries.is_polars_lazyframe(table):
        if not hasattr(table, "collect_batches"):
            version = libraries.get_polars().__version__
            raise ImportError(f"A LazyFrame needs Polars 1.34 or later, and this is {version}. Upgrade it.")
        yield from table.select(names).collect_batches(chunk_size=BATCH_ROWS)
        return
    if find_spec("pyarrow") is None:
        raise ImportError("Reading a DuckDB relation in batches needs pyarrow. Run `pip install pyarrow`.")
    import pyarrow as pa

    selected = table.select(", ".join('"' + name.replace('"', '""') + '"' for name in names))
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
    if not libraries.is_dask_dataframe(table):
        return reduce(_merge, map(summarise, _batches(table, names)))
    from dask import delayed

    # As one node of the graph, the labels and the support that it carries are sent once.
    shared = delayed(summarise, traverse=False)
    parts = [delayed(operator.call)(shared, part) for part in table[names].to_delayed()]
    while len(parts) > 1:
        parts = [delayed(reduce)(_merge, parts[start : start + 2]) for start in range(0, len(parts), 2)]
    return parts[0].compute()
