"""Finding the columns that the arguments name, in any kind of table, as pandas Series."""

import difflib
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.aliases import ColumnLike, Table
from pymc_quantile.data.reading.batches import as_lazy, column_names
from pymc_quantile.data.reading.faults import listing, show
from pymc_quantile.data.reading.series import OwnType, as_series, own_type


@dataclass(frozen=True)
class Column:
    """The entries given for one argument, and their name if they have one."""

    argument: str
    name: Hashable | None
    entries: pd.Series
    own_type: OwnType = None

    @property
    def title(self) -> str:
        """What messages call it."""
        return f"`{self.argument}`" if self.name is None else f"column {show(self.name)} (`{self.argument}`)"

    def entry(self, row: int) -> str:
        return show(self.entries.iloc[row])

    def distinct(self) -> tuple[NDArray[np.intp], list[Any]]:
        """Each row's position among the distinct entries (-1 if it is empty), and those entries."""
        entries: Any = self.entries
        if entries.dtype == object and pd.api.types.infer_dtype(entries) == "datetime":
            # Python's own times compare by the clock, which shows one hour twice in autumn.
            entries = pd.Series(list(map(pd.Timestamp, entries)), dtype=object)
        if entries.dtype == object:
            # Given nothing but text, pandas would compare it only up to the first NUL character.
            entries = np.append(entries.to_numpy(), np.array([None]))
        try:
            codes, distinct = pd.factorize(entries)
        except (TypeError, NotImplementedError):
            raise TypeError(
                f"Each row of {self.title} must hold a single entry, not a list or a record like "
                f"{self.entry(0):.60}."
            ) from None
        return codes[: len(self.entries)], distinct.tolist()


@dataclass(frozen=True)
class Columns:
    """All that was given for some rows. ``index`` has their labels, if they came from pandas."""

    by_argument: dict[str, Column]
    groups: list[Column]
    n_rows: int
    index: pd.Index | None


def _is_name(given: Any) -> bool:
    return isinstance(given, str | Integral) and not isinstance(given, bool)


def check_name(name: Any, names: Sequence[Any], argument: str, table: str = "the table") -> None:
    """The table has exactly one column of this name."""
    if names.count(name) > 1:
        raise ValueError(f"`{argument}`: the table has several columns called {name!r}. Rename all but one.")
    if name in names:
        return
    plain = {str(other).strip().casefold(): other for other in names}
    nearest = difflib.get_close_matches(str(name).strip().casefold(), plain, n=1, cutoff=0.5)
    if len(names) == 1 and any(separator in str(names[0]) for separator in ",;\t|"):
        hint = " The table seems to have been read with the wrong separator."
    elif nearest:
        hint = f" Did you mean {plain[nearest[0]]!r}?"
    else:
        unnamed = any(other == "" or other.startswith("unnamed: 1") for other in plain)
        hint = " Its header may not be on the first line of the file." if unnamed else ""
    raise MissingColumnError(
        f"`{argument}`: {table} has no column {name!r}.{hint} "
        f"Its columns are: {listing([show(other) for other in names], limit=20)}."
    )


class MissingColumnError(KeyError, ValueError):
    """An argument names a column that the table lacks."""

    # KeyError would print the message in quotes.
    __str__ = ValueError.__str__


def group_parts(group: ColumnLike, names: Sequence[Any], n_rows: int | None) -> list[Any]:
    """Split ``group`` into names or arrays, telling a list of columns from a list of labels."""
    if group is None:
        return []
    if not isinstance(group, list | tuple):
        return [group]
    if any(pd.api.types.is_list_like(part) and not isinstance(part, tuple) for part in group[:2]):
        return list(group)
    if not names or len(group) > len(names) or not all(map(_is_name, group)):
        return [group]
    reads_as_names = len(set(group)) == len(group) and any(part in names for part in group)
    return list(group) if reads_as_names or len(group) != n_rows else [group]


def with_default_value(arguments: dict[str, Any], names: Sequence[Any]) -> dict[str, Any]:
    """A table of one column needs no ``value``."""
    if arguments.keys() & {"value", "lower", "upper"}:
        return arguments
    if len(names) == 1 and not arguments:
        return {"value": names[0]}
    columns = (
        f" The table's columns are: {listing([show(name) for name in names], limit=20)}." if names else ""
    )
    raise TypeError(f"Say where the values are, with `value=` or with `lower=` and `upper=`.{columns}")


def _as_table(frame: Table) -> Any:
    """Something to index by column name, or None if ``frame`` is not a table."""
    if isinstance(frame, str | os.PathLike):
        is_formula = isinstance(frame, str) and "~" in frame[1:]
        remedy = (
            "A formula goes to `regress`" if is_formula else "Read a file first, as with `pandas.read_csv`"
        )
        raise TypeError(f"`frame` must be a table or an array, got {frame!r:.60}. {remedy}.")
    frame = nw.to_native(frame, pass_through=True)
    if isinstance(frame, pd.DataFrame | Mapping):
        return frame
    if isinstance(frame, np.ndarray) and frame.dtype.names:
        return {name: frame[name] for name in frame.dtype.names}
    if isinstance(frame, list) and frame and isinstance(frame[0], Mapping):
        return pd.DataFrame(frame)
    table = nw.from_native(frame, eager_only=True, pass_through=True)
    return table if isinstance(table, nw.DataFrame) else None


def _names(table: Table) -> list[Any]:
    if table is None or isinstance(table, Mapping):
        return list(table or ())
    levels = table.index.names if isinstance(table, pd.DataFrame) else []
    return [*table.columns, *(level for level in levels if level is not None and level not in table.columns)]


def table_columns(frame: Table) -> list[Any] | None:
    """The names that arguments may give for a table, lazy or not. None if ``frame`` is no table."""
    if (lazy := as_lazy(frame)) is not None:
        return column_names(lazy)
    table = _as_table(frame)
    return None if table is None else _names(table)


def _select(table: Table, names: list[Any], given: Any, argument: str) -> tuple[Column, pd.Index | None]:
    name = None
    if _is_name(given):
        if table is None:
            raise TypeError(
                f"`{argument}={given!r}` names a column, but there is no table. Pass the table first, or "
                f"give `{argument}` as an array."
            )
        check_name(given, names, argument)
        name = given
        if isinstance(table, pd.DataFrame) and name not in table.columns:
            given = pd.Series(table.index.get_level_values(name), index=table.index)
        else:
            given = table[name]
    entries = as_series(given, argument)
    index = given.index if isinstance(given, pd.Series) else None
    return Column(argument, entries.name if name is None else name, entries, own_type(given, entries)), index


def _check_order(index: pd.Index, other: pd.Index, column: Column) -> None:
    """Rows pair by position, which a pandas user would not expect of a reordered Series."""
    if other.equals(index) or other.nlevels != index.nlevels:
        return
    if other.isin(index).all() and index.isin(other).all():
        raise ValueError(
            f"The rows of {column.title} are in another order than the rest, going by its index. Reorder it "
            "with `.reindex`, or pass `.to_numpy()` to pair the rows by position."
        )


def gather(
    frame: Table, arguments: dict[str, Any], group: ColumnLike, n_matrix_rows: int | None = None
) -> Columns:
    """Look up or convert each argument of an in-memory table, and check that the rows pair up.

    ``n_matrix_rows`` is the length of a matrix of likelihoods, which stands in for the values.
    """
    table = _as_table(frame)
    names = _names(table)
    if table is not None and not names:
        raise ValueError("The table is empty: it has no columns and no rows.")
    if table is None and frame is not None:
        if "value" in arguments or n_matrix_rows is not None:
            raise TypeError(
                f"The first argument is a {type(frame).__name__}, not a table, so it is taken as the "
                "values, but those are given again. Pass a data frame or a dict of columns, or leave out "
                "one of the two."
            )
        arguments = {"value": frame, **arguments}
    if n_matrix_rows is None:
        arguments = with_default_value(arguments, names)

    selected = [_select(table, names, given, argument) for argument, given in arguments.items()]
    sizes = [(column.title, len(column.entries)) for column, _ in selected]
    if table is not None and not isinstance(table, Mapping):
        sizes.insert(0, ("the table", len(table)))
    if n_matrix_rows is not None:
        sizes.append(("`likelihood`", n_matrix_rows))
    first, n_rows = sizes[0]
    grouping = [_select(table, names, part, "group") for part in group_parts(group, names, n_rows)]
    for title, size in sizes + [(column.title, len(column.entries)) for column, _ in grouping]:
        if size != n_rows:
            value = arguments.get("value")
            lists_columns = (
                isinstance(value, list) and value and all(_is_name(x) and x in names for x in value)
            )
            message = f"Lengths differ: {title} has {size:,} rows, but {first} has {n_rows:,}."
            if lists_columns:
                message += " `value` names one column. To compare several, stack them first, as with `melt`."
            raise ValueError(message)

    index = table.index if isinstance(table, pd.DataFrame) else None
    for column, own_index in selected + grouping:
        if index is None:
            index = own_index
        elif own_index is not None:
            _check_order(index, own_index, column)
    by_argument = {column.argument: column for column, _ in selected}
    return Columns(by_argument, [column for column, _ in grouping], n_rows, index)
