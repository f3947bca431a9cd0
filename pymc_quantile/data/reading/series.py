"""A column from any library, or any one-dimensional collection, as a pandas Series with nothing lost."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

LARGEST_EXACT_INTEGER = 2**53

# What a column's entries do not show of its type: its categories, or that whole numbers were floats.
OwnType: TypeAlias = pd.CategoricalDtype | type[float] | None

_FEW_DISTINCT = (nw.String, nw.Categorical, nw.Enum, nw.Boolean, nw.Date)
_ARROW_INTERVAL = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])


def _as_categorical(series: nw.Series[Any]) -> pd.Series:
    """Coding the entries in their own library avoids a Python object for every row."""
    series = series.cast(nw.String) if series.dtype in (nw.Categorical, nw.Enum) else series
    entries = series.drop_nulls().unique().to_list()
    if not entries:
        return pd.Series(np.full(len(series), np.nan))
    codes = series.replace_strict(entries, list(range(len(entries))), default=-1, return_dtype=nw.Int32)
    categories = pd.Index(entries, dtype=object)
    return pd.Series(pd.Categorical.from_codes(codes.fill_null(-1).to_numpy(), categories))


def _from_narwhals(series: nw.Series[Any]) -> pd.Series:
    """Convert with NumPy alone: Polars does not bring PyArrow, which its own conversion needs."""
    dtype = series.dtype
    if dtype in _FEW_DISTINCT:
        return _as_categorical(series)
    if dtype.is_float() or dtype == nw.Duration or (isinstance(dtype, nw.Datetime) and not dtype.time_zone):
        return pd.Series(series.to_numpy(), copy=False)
    if isinstance(dtype, nw.Datetime):
        instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(instants).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128):
        if not series.null_count():
            return pd.Series(series.to_numpy(), copy=False)
        return pd.Series(pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy()))
    if dtype.is_numeric():
        # By way of text, as a direct cast of decimals may miss the nearest float.
        floats = series.cast(nw.String).cast(nw.Float64).to_numpy()
        if not (np.abs(floats) >= LARGEST_EXACT_INTEGER).any():
            return pd.Series(floats, copy=False)
    return pd.Series(series.to_list(), dtype=object)


def _from_intervals(array: Any, argument: str) -> pd.Series:
    """DuckDB's differences of times."""
    parts = np.frombuffer(
        array.buffers()[1], _ARROW_INTERVAL, len(array), _ARROW_INTERVAL.itemsize * array.offset
    )
    known = array.is_valid().to_numpy(zero_copy_only=False)
    if parts["months"][known].any():
        raise ValueError(
            f"`{argument}` holds intervals of months, which have no fixed length. Convert them to days."
        )
    durations = pd.to_timedelta(parts["days"] * known, unit="D") + parts["nanoseconds"].astype("m8[ns]")
    return pd.Series(durations).where(known)


def _from_arrow(column: Any, argument: str) -> pd.Series:
    import pyarrow as pa

    if pa.types.is_interval(column.type):
        return _from_intervals(
            column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column, argument
        )
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_string_view(column.type):
        column = column.cast(pa.large_string())
    chunked = column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
    return _from_narwhals(nw.from_native(chunked, series_only=True))


def _from_sequence(given: Sequence[Any]) -> pd.Series:
    with suppress(OverflowError):
        entries = pd.Series(given, dtype=None if len(given) else np.float64)
        # Integers beside a None or a float have become floats, which may have rounded them.
        if entries.dtype.kind != "f" or not (entries.abs() >= LARGEST_EXACT_INTEGER).any():
            return entries
    return pd.Series(given, dtype=object)


def own_type(given: Any, entries: pd.Series) -> OwnType:
    """The type of ``given``, which `as_series` has turned into ``entries``."""
    given = nw.to_native(given, pass_through=True)
    dtype = getattr(given, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return dtype
    if type(dtype).__name__ == "Enum":
        return pd.CategoricalDtype(dtype.categories.to_list(), ordered=True)  # type: ignore[union-attr]
    if isinstance(dtype, pd.ArrowDtype):
        given = getattr(given, "array", given).__arrow_array__()
    if hasattr(getattr(given, "type", None), "index_type"):
        whole = given.combine_chunks() if hasattr(given, "chunks") else given
        categories = pd.Index(whole.dictionary.drop_null().to_pylist(), tupleize_cols=False).unique()
        return pd.CategoricalDtype(categories, ordered=given.type.ordered)
    return float if entries.dtype.kind == "f" else None


def common_type(one: OwnType, other: OwnType) -> OwnType:
    """The type of a column whose batches have these two."""
    if isinstance(one, pd.CategoricalDtype) and isinstance(other, pd.CategoricalDtype):
        return one if one.categories.equals(other.categories) else None
    return one if one is other else None


def as_series(given: Any, argument: str) -> pd.Series:
    """Convert what was given for ``argument``, keeping its name if it has one."""
    given = nw.to_native(given, pass_through=True)
    if isinstance(given, pd.Series):
        return given
    if isinstance(given, pd.MultiIndex):
        return pd.Series(given.to_flat_index())
    if isinstance(given, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(given)
    if type(given).__module__.startswith("pyarrow") and hasattr(given, "null_count"):
        return _from_arrow(given, argument)
    series = nw.from_native(given, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return _from_narwhals(series).rename(series.name or None)
    if isinstance(given, Sequence) and not isinstance(given, str | bytes):
        return _from_sequence(given)

    array = np.asanyarray(given) if hasattr(given, "__array__") else None
    if array is None or array.ndim != 1:
        got = f"{given!r:.60}" if array is None or array.ndim == 0 else f"an array of shape {array.shape}"
        raise TypeError(f"`{argument}` must be a column's name or a one-dimensional array, got {got}.")
    if np.ma.is_masked(array):
        return pd.Series(np.asarray(array)).astype(object).mask(np.ma.getmaskarray(array))
    array = np.asarray(array, dtype=str if array.dtype.kind == "S" else None)
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    return pd.Series(array, name=getattr(given, "name", None), copy=False)
