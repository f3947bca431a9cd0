"""The groups of a table: their order and labels, the grouping columns in their own types, and columns beside them."""

import csv
import difflib
import re
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.aliases import ColumnLike, Table
from pymc_quantile.core.compiled import Ints
from pymc_quantile.data.reading.batches import as_lazy, collect
from pymc_quantile.data.reading.columns import Column, OwnType, check_name, gather, group_parts, table_columns
from pymc_quantile.data.reading.faults import count_of, show, show_some
from pymc_quantile.data.reading.labels import as_key, as_text, combine_keys, in_order, label_doubts, read_keys
from pymc_quantile.warning import warn_user

# Dimensions and variables of the models and their results.
_TAKEN = {
    *("support", "chain", "draw", "sample", "tau", "component", "row", "value", "new", "mcse"),
    *("weights", "y_cell", "y_imputed", "y_row"),
    *("beta", "k", "pi", "y", "alpha", "theta", "imputed", "probability", "beyond_data", "log_implied_prior"),
}


class Groups(NamedTuple):
    """The labels in order, and the position of each group's key."""

    labels: NDArray[Any]
    position: dict[Hashable, int]

    def positions(self, keys: Sequence[Hashable]) -> Ints:
        """Each key's group, and then group 0 for dropped rows, whose code is -1 and which weigh nothing."""
        return np.array([*map(self.position.__getitem__, keys), 0], dtype=np.int64)


def _as_labels(keys: Sequence[Any]) -> NDArray[Any]:
    """An array that netCDF can hold: numbers, booleans or dates if all are such, and otherwise text."""
    types = set(map(type, keys))
    if types == {bool} or types <= {int, float}:
        labels = np.array(keys)
        if labels.dtype != object and labels.tolist() == list(keys):
            return labels
    # These are the years that nanoseconds can count.
    if types == {pd.Timestamp} and all(key.tz is None and 1678 <= key.year <= 2261 for key in keys):
        return pd.DatetimeIndex(keys).as_unit("ns").to_numpy()
    texts = [as_text(key) for key in keys]
    if len(set(texts)) < len(texts):
        text = Counter(texts).most_common(1)[0][0]
        twins = [key for key in keys if as_text(key) == text]
        raise ValueError(f"The labels {show_some(twins)} differ only in type. Convert all to one type.")
    return np.array(texts, dtype=str)


def _given_keys(groups: Any) -> list[Hashable]:
    if not pd.api.types.is_list_like(groups):
        raise TypeError(f"`groups` must list the labels, got {groups!r:.60}. To name a column, use `group=`.")
    if not hasattr(groups, "__getitem__"):
        groups = in_order(groups) if isinstance(groups, set | frozenset) else list(groups)
    codes, distinct = read_keys(Column.of(groups, "groups"))
    if (codes < 0).any():
        raise ValueError(f"`groups` has a missing label at position {np.argmax(codes < 0)}. Remove it.")
    return [distinct[code] for code in codes]


def _split(label: str) -> list[str]:
    """The parts of a label that joins several columns."""
    with suppress(csv.Error):
        return next(csv.reader([label], skipinitialspace=True))
    return [label]


def _as_found(given: list[Any], found: list[Any], n_columns: int) -> list[Any]:
    """Keys as the table has them. An earlier result's labels, or dates typed as text, name the same groups."""
    by_text, known = {as_text(key): key for key in found}, set(found)
    keys = [key if key in known else by_text.get(as_text(key), key) for key in given]
    if n_columns == 1:
        return keys
    # A group with no rows may have been named by its joined label.
    by_column: list[Any] = [
        {as_text(part): part for part in set(column)} for column in zip(*found, strict=True)
    ]
    rows = ([*(key if isinstance(key, tuple) else _split(as_text(key))), *[None] * n_columns] for key in keys)
    return [tuple(own.get(part, part) for own, part in zip(by_column, row, strict=False)) for row in rows]


def in_own_order(keys: Collection[Any], types: Sequence[OwnType]) -> list[Any]:
    """Keys of one or more columns, sorted by each in turn. A categorical has an order of its own."""
    if not any(isinstance(own_type, pd.CategoricalDtype) for own_type in types):
        return in_order(keys)
    parts = {key: key if len(types) > 1 else (key,) for key in keys}
    ranks = []
    for column, own_type in zip(zip(*parts.values(), strict=True), types, strict=False):
        listed = map(as_key, own_type.categories) if isinstance(own_type, pd.CategoricalDtype) else ()
        order = dict.fromkeys([*listed, *in_order(set(column))])
        ranks.append({part: rank for rank, part in enumerate(order)})
    return sorted(parts, key=lambda key: [rank[part] for rank, part in zip(ranks, parts[key], strict=True)])


def arrange_groups(found: Collection[Hashable], groups: Any, types: Sequence[OwnType]) -> Groups:
    """Order the keys found in the table: as ``groups`` says, or else by the columns, which have these ``types``."""
    keys = in_own_order(found, types)
    labels = _as_labels(keys)
    if groups is None:
        for column in zip(*keys, strict=True) if len(types) > 1 else [keys]:
            for doubt in label_doubts(column):
                warn_user(doubt)
        return Groups(labels, {key: place for place, key in enumerate(keys)})
    given = _given_keys(groups)
    if not types and len(given) != 1:
        raise TypeError("`groups` lists the labels, but `group=` must also say which column holds them.")
    meant = _as_found(given, keys, len(types)) if types else keys
    position = {key: place for place, key in enumerate(meant)}
    if repeated := [key for key, n in Counter(meant).items() if n > 1]:
        raise ValueError(f"`groups` must name each group once, but repeats {show_some(repeated)}.")
    if unknown := [key for key in keys if key not in position]:
        nearest = difflib.get_close_matches(as_text(unknown[0]), map(as_text, given), n=1)
        raise ValueError(
            f"The table has {count_of(len(unknown), 'label')} that `groups` lacks: {show_some(unknown)}. "
            + (f"The nearest to {show(unknown[0])} in `groups` is {nearest[0]!r}. " if nearest else "")
            + "Add them to `groups`, or filter their rows out first."
        )
    return Groups(_as_labels(given), position)


def dimension_name(column_names: Sequence[Hashable | None]) -> str:
    """The group column's name, changed only where netCDF, PyMC or the results could not use it."""
    if len(column_names) != 1 or not isinstance(column_names[0], str):
        return "group"
    name = re.sub(r"::|[/\x00-\x1f\x7f]", "_", column_names[0].strip())
    name = re.sub(r"^\W+|:$", "", name) or "group"
    return f"{name}_group" if name in _TAKEN or name.startswith("quantile_") else name


def grouping_table(groups: Groups, names: list[Hashable | None], types: Sequence[OwnType]) -> pd.DataFrame:
    """Each group's value in each grouping column. A categorical keeps its order, and the categories that occur."""
    table = {}
    columns: Any = zip(*groups.position, strict=True) if len(names) > 1 else [groups.position]
    for place, (name, keys, own_type) in enumerate(zip(names, columns, types, strict=True)):
        column = pd.Series(pd.Index(list(keys), tupleize_cols=False))
        if isinstance(own_type, pd.CategoricalDtype):
            order = pd.Index(in_own_order(set(keys) - {None}, [own_type]), tupleize_cols=False)
            column = column.astype(pd.CategoricalDtype(order, own_type.ordered))
        elif own_type is float and column.dtype.kind == "i":
            column = column.astype(float)
        unnamed = f"group_{place}" if len(names) > 1 else "group"
        table[unnamed if name is None or name in table else name] = column
    return pd.DataFrame(table)


def _read_back(texts: pd.Series) -> pd.Series:
    """The numbers, dates or booleans that were written as these labels, if there are such."""
    distinct = texts.drop_duplicates()
    for read in (pd.to_numeric, lambda own: own.map(pd.Timestamp), lambda own: own == "True"):
        with suppress(ValueError):
            if [as_text(as_key(value)) for value in read(distinct)] == distinct.tolist():
                return read(texts)
    return texts


def grouping_from_labels(labels: NDArray[Any], group_dim: str) -> pd.DataFrame:
    """As much as labels alone tell. Joined columns have lost their names, and are numbered."""
    if group_dim == "group" and labels.dtype.kind in "UOT":
        rows = [_split(str(label)) for label in labels]
        if len(set(map(len, rows))) == 1 and len(rows[0]) > 1:
            return pd.DataFrame(rows).apply(_read_back).add_prefix("group_")
    return pd.DataFrame({group_dim: labels})


def as_categorical(column: pd.Series) -> pd.Categorical:
    """The values that occur, in the column's own order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(column).remove_unused_categories()
    return pd.Categorical(column, pd.Index(in_order(column.dropna().unique().tolist()), tupleize_cols=False))


def aligned(frame: Table, column: ColumnLike, group: ColumnLike, labels: NDArray[Any]) -> NDArray[Any]:
    """The one value of ``column`` that goes with each label."""
    lazy, names = as_lazy(frame), table_columns(frame) or []
    if lazy is not None or (names and isinstance(column, str)):
        check_name(column, names, "column")
    if lazy is not None:
        for name in (parts := group_parts(group, names, None)):
            check_name(name, names, "group")
        frame = collect(lazy, distinct=list({column, *parts}))
    columns = gather(frame, {"value": column}, group)
    entries = columns.by_argument["value"].entries.reset_index(drop=True)
    parts = [read_keys(part) for part in columns.groups]
    known = np.all([entries.notna().to_numpy(), *(codes >= 0 for codes, _ in parts)], axis=0)
    codes, keys = combine_keys(parts, known)
    pairs = pd.DataFrame({"code": codes, "entry": entries})[known].drop_duplicates()
    entries = pairs["entry"].set_axis([as_text(keys[code]) for code in pairs["code"]])
    wanted = pd.Index([as_text(as_key(label)) for label in labels])
    entries = entries[entries.index.isin(wanted)]
    title = f"Column {column!r}" if isinstance(column, str) else "`column`"
    if len(varying := entries.index[entries.index.duplicated()].unique()):
        raise ValueError(
            f"{title} is not constant within {count_of(len(varying), 'group')}: {varying[0]!r} has "
            f"{show_some(in_order(entries[varying[0]]))}. Reduce it to one value for each group, or use `regress`."
        )
    if len(lacking := wanted[~wanted.isin(entries.index)]):
        raise ValueError(
            f"{title} has no value for {count_of(len(lacking), 'group')}: {show_some(lacking)}. Pass a table that "
            "has one for every group."
        )
    return np.asarray(entries.loc[wanted])
