"""Finding the columns that the arguments name, in any kind of table, as pandas Series with nothing lost."""

import difflib
import os
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from pymc_quantile.aliases import ColumnLike, Table
from pymc_quantile.core.compiled import Ints
from pymc_quantile.data.reading.batches import as_lazy, column_names
from pymc_quantile.data.reading.faults import show, show_some
from pymc_quantile.data.reading.text import LARGEST_EXACT_INTEGER

# The arguments that hold labels. Each may give several columns.
LABELS = ("group", "strata", "cluster")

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
        array = column.combine_chunks()
        layout = np.dtype([("months", "i4"), ("days", "i4"), ("rest", "m8[ns]")])
        parts = np.frombuffer(array.buffers()[1], layout, len(array), layout.itemsize * array.offset)
        known = column.is_valid().to_numpy()
        if parts["months"][known].any():
            raise ValueError(f"`{argument}` holds intervals of months, which vary in length. Give days.")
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


@dataclass(frozen=True)
class Columns:
    """All that was given for some rows. ``index`` has their labels, if they came from pandas."""

    by_argument: dict[str, Column]
    groups: list[Column]
    strata: list[Column]
    clusters: list[Column]
    n_rows: int
    index: pd.Index | None


class MissingColumnError(KeyError, ValueError):
    """An argument names a column that the table lacks."""

    __str__ = ValueError.__str__  # KeyError would print the message in quotes.


def _is_name(given: Any) -> bool:
    return isinstance(given, str | Integral) and not isinstance(given, bool)


def check_name(
    name: Any, names: Sequence[Any], argument: str, table: str = "the table", hint: str = ""
) -> None:
    """The table has exactly one column of this name."""
    if names.count(name) > 1:
        raise ValueError(f"`{argument}`: the table has several columns called {name!r}. Rename all but one.")
    if name in names:
        return
    plain = {str(other).strip().casefold(): other for other in names}
    if len(names) == 1 and any(separator in str(names[0]) for separator in ",;\t|"):
        hint = " The table seems to have been read with the wrong separator."
    elif nearest := difflib.get_close_matches(str(name).strip().casefold(), plain, n=1, cutoff=0.5):
        hint = f" Did you mean {plain[nearest[0]]!r}?"
    elif any(other == "" or other.startswith("unnamed: 1") for other in plain):
        hint = " Its header may not be on the first line of the file."
    raise MissingColumnError(
        f"`{argument}`: {table} has no column {name!r}.{hint} Its columns are: {show_some(names, 20)}."
    )


def group_parts(group: ColumnLike, names: Sequence[Any], n_rows: int | None) -> list[Any]:
    """Split ``group`` into names or arrays, telling a list of columns from a list of labels."""
    if not isinstance(group, list | tuple):
        return [] if group is None else [group]
    if any(pd.api.types.is_list_like(part) and not isinstance(part, tuple) for part in group[:2]):
        return list(group)
    if not names or len(group) > len(names) or not all(map(_is_name, group)):
        return [group]
    reads_as_names = len(set(group)) == len(group) and any(part in names for part in group)
    return list(group) if reads_as_names or len(group) != n_rows else [group]


def with_default_value(arguments: dict[str, Any], names: Sequence[Any]) -> dict[str, Any]:
    """A table of one column needs no ``value``."""
    if arguments.keys() & {"value", "lower", "upper", "likelihood"}:
        return arguments
    if len(names) == 1 and arguments.keys() <= {"group"}:
        return {"value": names[0], **arguments}
    columns = f" The table's columns are: {show_some(names, 20)}." if names else ""
    raise TypeError(f"Say where the values are, with `value=` or with `lower=` and `upper=`.{columns}")


def _as_table(frame: Table) -> tuple[Any, list[Any]]:
    """Something to index by column name, or None if ``frame`` is not a table, and the names."""
    if isinstance(frame, str | os.PathLike):
        raise TypeError(
            f"`frame` must be a table or an array, got {frame!r:.60}. Read a file first, as with "
            "`pandas.read_csv`. A formula goes to `regress`."
        )
    frame = nw.to_native(frame, pass_through=True)
    if isinstance(frame, np.ndarray) and frame.dtype.names:
        frame = {name: frame[name] for name in frame.dtype.names}
    elif isinstance(frame, list) and frame and isinstance(frame[0], Mapping):
        frame = pd.DataFrame(frame)
    if isinstance(frame, Mapping):
        return frame, list(frame)
    if isinstance(frame, pd.DataFrame):
        in_index = [name for name in frame.index.names if name is not None and name not in frame]
        return frame, [*frame, *in_index]
    table = nw.from_native(frame, eager_only=True, pass_through=True)
    return (table, table.columns) if isinstance(table, nw.DataFrame) else (None, [])


def table_columns(frame: Table) -> list[Any] | None:
    """The names that arguments may give for a table, lazy or not. None if ``frame`` is no table."""
    if (lazy := as_lazy(frame)) is not None:
        return column_names(lazy)
    table, names = _as_table(frame)
    return None if table is None else names


def _select(table: Table, names: list[Any], given: Any, argument: str) -> Column:
    if not _is_name(given):
        return Column.of(given, argument)
    if table is None:
        raise TypeError(f"`{argument}={given!r}` names a column, but there is no table. Pass one first.")
    check_name(given, names, argument)
    if isinstance(table, pd.DataFrame) and given not in table:
        return Column.of(table.index.get_level_values(given), argument, given)
    return Column.of(table[given], argument, given)


def _shared_index(table: Table, columns: list[Column]) -> pd.Index | None:
    """Rows pair by position, which a pandas user would not expect of a reordered Series."""
    index = table.index if isinstance(table, pd.DataFrame) else None
    for column in columns:
        own = column.labels
        index = own if index is None else index
        if own is None or index is None or own.equals(index) or own.nlevels != index.nlevels:
            continue
        if own.isin(index).all() and index.isin(own).all():
            raise ValueError(
                f"The rows of {column.title} are in another order than the rest, going by its index. Reorder it "
                "with `.reindex`, or pass `.to_numpy()` to pair the rows by position."
            )
    return index


def gather(frame: Table, arguments: dict[str, Any], group: ColumnLike = None) -> Columns:
    """Look up or convert each argument of a table in memory, and check that the rows pair up."""
    table, names = _as_table(frame)
    if table is not None and not names:
        raise ValueError("The table is empty: it has no columns and no rows.")
    if table is None and frame is not None:
        if arguments.keys() & {"value", "likelihood"}:
            raise TypeError(
                f"The first argument is a {type(frame).__name__}, not a table, so it is taken as the values, but "
                "those are given again. Pass a data frame or a dict of columns, or leave out one of the two."
            )
        arguments = {"value": frame, **arguments}
    arguments = {"group": group} | with_default_value(arguments, names)
    found = {name: _select(table, names, own, name) for name, own in arguments.items() if name not in LABELS}
    sizes = [] if isinstance(table, Mapping | None) else [("the table", len(table))]
    sizes += [(column.title, len(column.entries)) for column in found.values()]
    first, n_rows = sizes[0]
    groups, strata, clusters = (
        [_select(table, names, part, name) for part in group_parts(arguments.get(name), names, n_rows)]
        for name in LABELS
    )
    labelled = groups + strata + clusters
    for title, size in sizes + [(column.title, len(column.entries)) for column in labelled]:
        if size != n_rows:
            hint = " To compare several columns, stack them first with `melt`." if title == "`value`" else ""
            raise ValueError(f"Lengths differ: {title} has {size:,} rows, but {first} has {n_rows:,}.{hint}")
    index = _shared_index(table, [*found.values(), *labelled])
    return Columns(found, groups, strata, clusters, n_rows, index)
