"""One table in every form that users hold it in, and a comparison of the results."""

import dask
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc


def _categorical(columns):
    frame = pd.DataFrame(columns)
    for name in frame:
        frame[name] = frame[name].astype("category")
    return frame


def _nullable(columns):
    with np.errstate(invalid="ignore"):  # pandas tries infinities as integers.
        return pd.DataFrame(columns).convert_dtypes()


def _odd_index(columns):
    frame = pd.DataFrame(columns)
    return frame.set_axis([f"r{row // 2}" for row in range(len(frame))][::-1])


def _arrow_dictionary(columns):
    def encoded(entries):
        dictionary = entries.drop_null().unique().sort()
        return pa.DictionaryArray.from_arrays(pc.index_in(entries, dictionary), dictionary)

    return pa.table({name: encoded(pa.array(entries)) for name, entries in columns.items()})


IN_MEMORY = {
    "dict": dict,
    "dict of arrays": lambda columns: {name: np.array(entries) for name, entries in columns.items()},
    "records": lambda columns: pa.table(columns).to_pylist(),
    "pandas": pd.DataFrame,
    "pandas object": lambda columns: pd.DataFrame(columns, dtype=object),
    "pandas nullable": _nullable,
    "pandas arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "pandas categorical": _categorical,
    "pandas odd index": _odd_index,
    "polars": pl.DataFrame,
    "polars categorical": lambda columns: pl.DataFrame(columns).cast({pl.String: pl.Categorical}),
    "pyarrow": pa.table,
    "pyarrow dictionary": _arrow_dictionary,
}


def _dask(columns):
    # By default Dask turns a column of date objects into text.
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(pd.DataFrame(columns), npartitions=3)


def _duckdb(columns):
    return duckdb.connect().from_arrow(pa.table(columns))


LAZY = {"dask": _dask, "polars lazy": pl.LazyFrame, "duckdb": _duckdb}
FORMS = IN_MEMORY | LAZY


def censored_cells(data):
    """The total weight of each (group, first cell, last cell)."""
    rows = data.censored
    frame = pd.DataFrame({"group": rows.group, "first": rows.first, "last": rows.last, "weight": rows.weight})
    return frame.groupby(["group", "first", "last"])["weight"].sum().to_dict()


def assert_same(data, expected):
    for name in ("support", "counts", "groups"):
        np.testing.assert_array_equal(getattr(data, name), getattr(expected, name), strict=True)
    assert censored_cells(data) == censored_cells(expected)
    for name in ("group_dim", "binned", "unit", "value_name", "n_dropped"):
        assert getattr(data, name) == getattr(expected, name)
    np.testing.assert_array_equal(data.entered, expected.entered)
