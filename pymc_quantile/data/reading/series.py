"""A column from any library, or any one-dimensional collection, as a pandas Series with nothing lost."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from pymc_quantile.core.compiled import Ints
from pymc_quantile.data.reading.faults import show

LARGEST_EXACT_INTEGER = 2**53  # of a float, which has 53 significant bits

# What a column's labels do not show of its type: its categories, or that whole numbers were floats.
OwnType: TypeAlias = pd.CategoricalDtype | type[float] | None


def _from_narwhals(series: nw.Series[Any]) -> pd.Series:
    """Convert with NumPy alone: Polars does not bring PyArrow, which its own conversion needs."""
    dtype = series.dtype
    if series.null_count() == len(series) and dtype != nw.Duration:
        return pd.Series(np.full(len(series), np.nan))
    if dtype in (nw.String, nw.Categorical, nw.Enum, nw.Boolean, nw.Date):
        # Coding the entries in their own library avoids a Python object for every row.
        series = series.cast(nw.String) if dtype in (nw.Categorical, nw.Enum) else series
        entries = series.drop_nulls().unique().to_list()
        codes = series.replace_strict(entries, list(range(len(entries))), default=-1, return_dtype=nw.Int32)
        categories = pd.Index(entries, dtype=object)
        return pd.Series(pd.Categorical.from_codes(codes.fill_null(-1).to_numpy(), categories))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(instants).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype in (nw.Decimal, nw.Int128, nw.UInt128):
        # By way of text, as a direct cast of decimals may miss the nearest float.
        floats = series.cast(nw.String).cast(nw.Float64).to_numpy()
        if not (np.abs(floats) >= LARGEST_EXACT_INTEGER).any():
            return pd.Series(floats, copy=False)
    elif dtype.is_integer() and series.null_count():
        return pd.Series(pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy()))
    elif dtype.is_numeric() or dtype in (nw.Duration, nw.Datetime):
        return pd.Series(series.to_numpy(), copy=False)
    return pd.Series(series.to_list(), dtype=object)


def _from_arrow(column: Any, argument: str) -> pd.Series:
    import pyarrow as pa

    column = column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
    if pa.types.is_interval(column.type):  # DuckDB's differences of times, which Arrow cannot cast.
        array, layout = (
            column.combine_chunks(),
            np.dtype([("months", "i4"), ("days", "i4"), ("rest", "m8[ns]")]),
        )
        parts = np.frombuffer(array.buffers()[1], layout, len(array), layout.itemsize * array.offset)
        known = column.is_valid().to_numpy()
        if parts["months"][known].any():
            raise ValueError(
                f"`{argument}` holds intervals of months, which vary in length. Convert them to days."
            )
        return pd.Series(pd.to_timedelta(parts["days"] * known, unit="D") + parts["rest"]).where(known)
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_string_view(column.type):
        column = column.cast(pa.large_string())
    return _from_narwhals(nw.from_native(column, series_only=True))


def _as_series(given: Any, argument: str) -> pd.Series:
    if isinstance(given, pd.Series):
        return given
    if isinstance(given, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(given.to_flat_index() if isinstance(given, pd.MultiIndex) else given)
    if type(given).__module__.startswith("pyarrow") and hasattr(given, "null_count"):
        return _from_arrow(given, argument)
    if isinstance(series := nw.from_native(given, series_only=True, pass_through=True), nw.Series):
        return _from_narwhals(series).rename(series.name or None)
    if isinstance(given, Sequence) and not isinstance(given, str | bytes):
        with suppress(OverflowError):
            entries = pd.Series(given, dtype=None if len(given) else np.float64)
            # Integers beside a None or a float have become floats, which may have rounded them.
            if entries.dtype.kind != "f" or not (entries.abs() >= LARGEST_EXACT_INTEGER).any():
                return entries
        return pd.Series(given, dtype=object)
    array = np.asanyarray(given if hasattr(given, "__array__") else None)
    if array.ndim != 1:
        got = f"an array of shape {array.shape}" if array.ndim else f"{given!r:.60}"
        raise TypeError(f"`{argument}` must be a column's name or a one-dimensional array, got {got}.")
    if np.ma.is_masked(array):
        return pd.Series(np.asarray(array)).astype(object).mask(np.ma.getmaskarray(array))
    array = np.asarray(array, dtype=None if array.dtype.isnative else array.dtype.newbyteorder("="))
    array = array.astype(str) if array.dtype.kind == "S" else array
    return pd.Series(array, name=getattr(given, "name", None), copy=False)


def _own_categories(given: Any) -> pd.CategoricalDtype | None:
    """Those of a pandas categorical, a Polars enum or an Arrow dictionary."""
    dtype: Any = getattr(given, "dtype", None)
    if type(dtype).__name__ == "Enum":
        return pd.CategoricalDtype(dtype.categories.to_list(), ordered=True)
    if isinstance(dtype, pd.ArrowDtype):
        given = getattr(given, "array", given).__arrow_array__()
    if hasattr(getattr(given, "type", None), "index_type"):
        whole = given.combine_chunks() if hasattr(given, "chunks") else given
        categories = pd.Index(whole.dictionary.drop_null().to_pylist(), tupleize_cols=False).unique()
        return pd.CategoricalDtype(categories, ordered=given.type.ordered)
    return dtype if isinstance(dtype, pd.CategoricalDtype) else None


class Column(NamedTuple):
    """The entries given for one argument. ``labels`` is their index, if they came from pandas."""

    argument: str
    name: Hashable | None
    entries: pd.Series
    own_type: OwnType
    labels: pd.Index | None

    @classmethod
    def of(cls, given: Any, argument: str, name: Hashable | None = None) -> "Column":
        given = nw.to_native(given, pass_through=True)
        entries = _as_series(given, argument)
        own_type = _own_categories(given) or (float if entries.dtype.kind == "f" else None)
        labels = given.index if isinstance(given, pd.Series) else None
        return cls(argument, entries.name if name is None else name, entries, own_type, labels)

    @property
    def title(self) -> str:
        """What messages call it."""
        return f"`{self.argument}`" if self.name is None else f"column {show(self.name)} (`{self.argument}`)"

    def entry(self, row: int) -> str:
        return show(self.entries.iloc[row])

    def distinct(self) -> tuple[Ints, list[Any]]:
        """Each row's position among the distinct entries (-1 if it is empty), and those entries."""
        entries: Any = self.entries
        if entries.dtype == object:
            # Python's own times compare by the clock, which shows one hour twice in autumn.
            is_times = pd.api.types.infer_dtype(entries) == "datetime"
            # Given nothing but text, pandas would compare it only up to the first NUL character.
            entries = np.append(list(map(pd.Timestamp, entries)) if is_times else entries, np.array([None]))
        try:
            codes, distinct = pd.factorize(entries)
        except (TypeError, NotImplementedError):
            example = f"{self.entry(0):.60}"
            raise TypeError(f"Each row of {self.title} must hold a single entry, unlike {example}.") from None
        return codes[: len(self.entries)], distinct.tolist()
