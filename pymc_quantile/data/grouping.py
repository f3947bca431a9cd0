"""The grouping columns in their own types, as a table with a row for each group."""

import csv
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.data.reading.groups import Groups
from pymc_quantile.data.reading.labels import as_key, as_text, in_order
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


def _typed_column(keys: Sequence[Any], own_type: OwnType = None) -> pd.Series:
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
            name: _typed_column(column, own_type)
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
                return _typed_column([keys[text] for text in texts])
    return _typed_column(texts)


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
