"""Entries of grouping columns as keys: one order and one spelling, whichever library held the table."""

import datetime as dt
import re
from collections.abc import Collection, Hashable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.data.reading.columns import Column
from pymc_quantile.data.reading.series import OwnType

ONLY_GROUP = "all"


def as_key(entry: Any) -> Hashable | None:
    """One form for entries that libraries spell differently; None for a missing label."""
    if isinstance(entry, str):
        return str(entry) if entry.strip() else None
    if isinstance(entry, tuple):
        parts = tuple(map(as_key, entry))
        return None if None in parts else parts
    if pd.isna(entry):
        return None
    if isinstance(entry, dt.date | np.datetime64):
        return pd.Timestamp(entry)
    if isinstance(entry, dt.timedelta | np.timedelta64):
        return pd.Timedelta(entry)
    if isinstance(entry, np.generic):
        entry = entry.item()
    if isinstance(entry, float | Decimal):
        # pandas turns integers into floats as soon as one is missing.
        return int(entry) if -(2**63) < entry < 2**63 and entry == int(entry) else float(entry)
    return entry


def read_keys(column: Column) -> tuple[NDArray[np.intp], list[Any]]:
    """Each row's position among the column's keys (-1 for a missing label), and the keys."""
    codes, distinct = column.distinct()
    if column.entries.dtype.kind in "iub":
        return codes, distinct
    keys = [as_key(entry) for entry in distinct]
    blank = np.array([key is None for key in [*keys, None]])
    if blank[:-1].any():
        codes = np.where(blank[codes], -1, codes)
    return codes, keys


def combine_keys(
    parts: Sequence[tuple[NDArray[np.intp], list[Any]]], kept: NDArray[np.bool_]
) -> tuple[NDArray[np.intp], list[Hashable]]:
    """Number the keys, or combinations of keys, of the rows that are kept. Other rows get -1."""
    if not parts:
        return kept.astype(np.intp) - 1, [ONLY_GROUP]
    if len(parts) == 1 and kept.all():
        return parts[0]
    rows = slice(None) if kept.all() else np.flatnonzero(kept)
    codes = np.zeros(np.count_nonzero(kept), np.intp)
    combinations: list[tuple[Any, ...]] = [()]
    for part, keys in parts:
        codes, pairs = pd.factorize(codes * len(keys) + part[rows])
        combinations = [(*combinations[pair // len(keys)], keys[pair % len(keys)]) for pair in pairs.tolist()]
    numbered = np.full(len(kept), -1, np.intp)
    numbered[rows] = codes
    return numbered, [key if len(parts) > 1 else key[0] for key in combinations]


def as_text(key: Hashable) -> str:
    if isinstance(key, tuple):
        # Quoted as in a CSV file, so that different combinations never read the same.
        parts = map(as_text, key)
        return ", ".join(
            '"' + part.replace('"', '""') + '"' if re.search('[,"]', part) else part for part in parts
        )
    if isinstance(key, pd.Timestamp) and key.tz is None and key == key.normalize():
        return key.date().isoformat()
    text = key.decode(errors="backslashreplace") if isinstance(key, bytes) else str(key)
    return text.replace("\0", "\\0")  # netCDF cannot hold it.


def in_order(keys: Collection[Any]) -> list[Any]:
    try:
        return sorted(keys)
    except TypeError:
        return sorted(keys, key=as_text)


def in_own_order(keys: Collection[Any], types: Sequence[OwnType]) -> list[Any]:
    """Keys of one or more columns, sorted by each in turn. A categorical has an order of its own."""
    if not any(isinstance(own_type, pd.CategoricalDtype) for own_type in types):
        return in_order(keys)
    parts = {key: key if len(types) > 1 else (key,) for key in keys}
    ranks = []
    for column, own_type in zip(zip(*parts.values(), strict=True), types, strict=False):
        listed = map(as_key, own_type.categories) if isinstance(own_type, pd.CategoricalDtype) else ()
        ranks.append(
            {part: rank for rank, part in enumerate(dict.fromkeys([*listed, *in_order(set(column))]))}
        )
    return sorted(parts, key=lambda key: [rank[part] for rank, part in zip(ranks, parts[key], strict=True)])
