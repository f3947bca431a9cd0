"""Finding the columns that the arguments name, in any kind of table."""

import difflib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from pymc_quantile.aliases import ColumnLike, Table
from pymc_quantile.data.reading.batches import as_lazy, column_names
from pymc_quantile.data.reading.faults import show_some
from pymc_quantile.data.reading.series import Column

# The arguments that hold labels. Each may give several columns.
LABELS = ("group", "strata", "cluster")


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


def check_name(name: Any, names: Sequence[Any], argument: str, table: str = "the table") -> None:
    """The table has exactly one column of this name."""
    if names.count(name) > 1:
        raise ValueError(f"`{argument}`: the table has several columns called {name!r}. Rename all but one.")
    if name in names:
        return
    plain = {str(other).strip().casefold(): other for other in names}
    hint = ""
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
    if arguments.keys() & {"value", "lower", "upper"}:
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
        return frame, [
            *frame,
            *(name for name in frame.index.names if name is not None and name not in frame),
        ]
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


def gather(
    frame: Table, arguments: dict[str, Any], group: ColumnLike = None, n_matrix_rows: int | None = None
) -> Columns:
    """Look up or convert each argument of a table in memory, and check that the rows pair up.

    ``n_matrix_rows`` is the length of a matrix of likelihoods, which stands in for the values.
    """
    table, names = _as_table(frame)
    if table is not None and not names:
        raise ValueError("The table is empty: it has no columns and no rows.")
    if table is None and frame is not None:
        if "value" in arguments or n_matrix_rows is not None:
            raise TypeError(
                f"The first argument is a {type(frame).__name__}, not a table, so it is taken as the values, but "
                "those are given again. Pass a data frame or a dict of columns, or leave out one of the two."
            )
        arguments = {"value": frame, **arguments}
    arguments = {"group": group} | (
        with_default_value(arguments, names) if n_matrix_rows is None else arguments
    )
    found = {
        name: _select(table, names, given, name) for name, given in arguments.items() if name not in LABELS
    }
    sizes = [] if isinstance(table, Mapping | None) else [("the table", len(table))]
    sizes += [(column.title, len(column.entries)) for column in found.values()]
    sizes += [] if n_matrix_rows is None else [("`likelihood`", n_matrix_rows)]
    first, n_rows = sizes[0]
    groups, strata, clusters = (
        [_select(table, names, part, name) for part in group_parts(arguments.get(name), names, n_rows)]
        for name in LABELS
    )
    labelled = groups + strata + clusters
    for title, size in sizes + [(column.title, len(column.entries)) for column in labelled]:
        if size != n_rows:
            hint = (
                " To compare several columns, stack them first, as with `melt`." if title == "`value`" else ""
            )
            raise ValueError(f"Lengths differ: {title} has {size:,} rows, but {first} has {n_rows:,}.{hint}")
    return Columns(
        found, groups, strata, clusters, n_rows, _shared_index(table, [*found.values(), *labelled])
    )
