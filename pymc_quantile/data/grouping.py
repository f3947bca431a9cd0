"""The grouping columns in their own types: a table with a row for each group, and further columns lined up with it."""

import csv
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.aliases import ColumnLike, Table
from pymc_quantile.data.reading.batches import as_lazy, column_names, summarise_batches
from pymc_quantile.data.reading.columns import check_name, gather, group_parts
from pymc_quantile.data.reading.faults import count_of, listing, show
from pymc_quantile.data.reading.labels import Groups, as_key, as_text, combine_keys, in_order, read_keys
from pymc_quantile.data.reading.series import OwnType


def _distinct_names(names: Sequence[Hashable | None]) -> list[Hashable]:
    if list(names) == [None]:
        return ["group"]
    return [
        f"group_{place}" if name is None or name in names[:place] else name
        for place, name in enumerate(names)
    ]


def _split(label: str) -> list[str]:
    """The parts of a label that joins several columns."""
    with suppress(csv.Error):
        return next(csv.reader([label], skipinitialspace=True))
    return [label]


def typed_column(keys: Sequence[Any], own_type: OwnType = None) -> pd.Series:
    """Keys as a column. A categorical keeps its order, and those of its categories that occur."""
    column = pd.Series(pd.Index(keys, tupleize_cols=False))
    if isinstance(own_type, pd.CategoricalDtype):
        present = dict.fromkeys(keys)
        known = dict.fromkeys(key for key in map(as_key, own_type.categories) if key in present)
        categories = pd.Index(list(known | present), tupleize_cols=False)
        return column.astype(pd.CategoricalDtype(categories, own_type.ordered))
    return column.astype(own_type) if own_type is not None and column.dtype.kind == "i" else column


def grouping_table(
    groups: Groups, names: Sequence[Hashable | None], types: Sequence[OwnType]
) -> pd.DataFrame:
    """Each group's value in each of the grouping columns."""
    keys: list[Any] = [None] * len(groups.labels)
    # A key found in the table comes after a spelling of it in `groups`, and replaces that.
    for key, place in groups.position.items():
        keys[place] = key
    columns = [keys] if len(names) == 1 else _parts_by_column(keys, len(names))
    return pd.DataFrame(
        {
            name: typed_column(column, own_type)
            for name, column, own_type in zip(_distinct_names(names), columns, types, strict=True)
        }
    )


def _parts_by_column(keys: Sequence[Any], n_columns: int) -> list[list[Any]]:
    """A group with no rows may have been named by its joined label."""
    rows = [key if isinstance(key, tuple) else _split(as_text(key)) for key in keys]
    columns = [[row[place] if place < len(row) else None for row in rows] for place in range(n_columns)]
    if all(isinstance(key, tuple) for key in keys):
        return columns
    for column in columns:
        typed: dict[Any, Any] = {as_text(part): part for part in set(column) if not isinstance(part, str)}
        column[:] = [typed.get(part, part) for part in column]
    return columns


def _typed_text(texts: Sequence[str]) -> pd.Series:
    """Numbers, booleans or dates, if these would have been written just so."""
    readers = (
        int,
        lambda text: as_key(float(text)),
        {"True": True, "False": False}.__getitem__,
        pd.Timestamp,
    )
    for read in readers:
        with suppress(ValueError, KeyError):
            keys = {text: read(text) for text in set(texts)}
            if all(as_text(key) == text for text, key in keys.items()):
                return typed_column([keys[text] for text in texts])
    return typed_column(texts)


def grouping_from_labels(labels: NDArray[Any], group_dim: str) -> pd.DataFrame:
    """As much as labels alone tell. Joined columns have lost their names, and are numbered."""
    if group_dim == "group" and labels.dtype.kind in "UOT":
        rows = [_split(str(label)) for label in labels]
        if len(set(map(len, rows))) == 1 and len(rows[0]) > 1:
            columns = zip(*rows, strict=True)
            return pd.DataFrame({f"group_{place}": _typed_text(texts) for place, texts in enumerate(columns)})
    return pd.DataFrame({group_dim: labels})


def as_categorical(column: pd.Series) -> pd.Categorical:
    """The values that occur, in the column's own order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(column).remove_unused_categories()
    distinct = in_order(column.dropna().unique().tolist())
    return pd.Categorical(column, pd.Index(distinct, tupleize_cols=False))


@dataclass(frozen=True)
class _Pairs:
    """The distinct pairs of a label's text and an entry."""

    table: pd.DataFrame

    def merge(self, later: "_Pairs") -> "_Pairs":
        filled = [pairs.table for pairs in (self, later) if len(pairs.table)]
        return _Pairs(pd.concat(filled).drop_duplicates()) if filled else self


def _pairs(frame: Table, column: ColumnLike, group: ColumnLike) -> _Pairs:
    columns = gather(frame, {"value": column}, group)
    entries = columns.by_argument["value"].entries.reset_index(drop=True)
    parts = [read_keys(part) for part in columns.groups]
    known = np.all([entries.notna().to_numpy(), *(codes >= 0 for codes, _ in parts)], axis=0)
    codes, keys = combine_keys(parts, known)
    pairs = pd.DataFrame({"label": codes, "entry": entries})[known].drop_duplicates()
    return _Pairs(pairs.assign(label=[as_text(keys[code]) for code in pairs["label"]]))


def _pairs_in_batch(batch: Table, column: str, group: list[str]) -> _Pairs:
    return _pairs({name: batch[name] for name in (column, *group)}, column, group)


def aligned(frame: Table, column: ColumnLike, group: ColumnLike, labels: NDArray[Any]) -> NDArray[Any]:
    """The one value of ``column`` that goes with each label."""
    lazy = as_lazy(frame)
    if lazy is None:
        pairs = _pairs(frame, column, group).table
    else:
        parts = group_parts(group, column_names(lazy), None)
        for name in (column, *parts):
            check_name(name, column_names(lazy), "column" if name is column else "group")
        summarise = partial(_pairs_in_batch, column=column, group=parts)
        pairs = summarise_batches(lazy, list(dict.fromkeys([column, *parts])), summarise).table

    wanted = pd.Index([as_text(as_key(label)) for label in labels])
    entries = pairs.set_index("label")["entry"]
    entries = entries[entries.index.isin(wanted)]
    title = f"Column {column!r}" if isinstance(column, str) else "`column`"
    if len(varying := entries.index[entries.index.duplicated()].unique()):
        found = listing([show(entry) for entry in entries[varying[0]]])
        raise ValueError(
            f"{title} is not constant within {count_of(len(varying), 'group')}: {varying[0]!r} has {found}. "
            "Reduce it to one value for each group first, such as its mean, or use `regress`."
        )
    if len(lacking := wanted[~wanted.isin(entries.index)]):
        raise ValueError(
            f"{title} has no value for {count_of(len(lacking), 'group')}: "
            f"{listing([show(label) for label in lacking])}. Pass a table that has one for every group."
        )
    return np.asarray(entries.loc[wanted])
