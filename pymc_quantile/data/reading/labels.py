"""Entries of grouping columns as keys: one order and one spelling, whichever library held the table."""

import datetime as dt
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.core.compiled import Ints, Mask
from pymc_quantile.data.reading.columns import Column
from pymc_quantile.data.reading.faults import listing, show_some
from pymc_quantile.data.reading.text import MISSING_TEXT

ONLY_GROUP = "all"
# What pandas and spreadsheets write for a missing entry or a failed formula.
_NEVER_A_NAME = re.compile(r"nan|NaN|NaT|<NA>|#N/A|#[A-Z/0]+[!?]")
# Variation selectors and fillers, which Unicode files under letters and accents.
_BLANK_MARKS = re.compile(r"[\ufe00-\ufe0f\u034f\u115f\u1160\u3164\u2800]")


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
    entry = entry.item() if isinstance(entry, np.generic) else entry
    if isinstance(entry, float | Decimal):
        # pandas turns integers into floats as soon as one is missing.
        return int(entry) if -(2**63) < entry < 2**63 and entry == int(entry) else float(entry)
    return entry


def read_keys(column: Column) -> tuple[Ints, list[Any]]:
    """Each row's position among the column's keys (-1 for a missing label), and the keys."""
    codes, distinct = column.distinct()
    if column.entries.dtype.kind in "iub":
        return codes, distinct
    keys = [as_key(entry) for entry in distinct]
    blank = np.array([key is None for key in [*keys, None]])
    return np.where(blank[codes], -1, codes) if blank[:-1].any() else codes, keys


def combine_keys(parts: Sequence[tuple[Ints, list[Any]]], kept: Mask) -> tuple[Ints, list[Hashable]]:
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
        parts = (as_text(part).replace('"', '""') for part in key)
        return ", ".join(f'"{part}"' if re.search('[,"]', part) else part for part in parts)
    if isinstance(key, pd.Timestamp) and key.tz is None and key == key.normalize():
        return key.date().isoformat()
    text = key.decode(errors="backslashreplace") if isinstance(key, bytes) else str(key)
    return text.replace("\0", "\\0")  # netCDF cannot hold it.


def in_order(keys: Collection[Any]) -> list[Any]:
    try:
        return sorted(keys)
    except TypeError:
        return sorted(keys, key=as_text)


def _look(text: str) -> str:
    """What is left to see of a text, whatever its case."""
    if not (text.isascii() and text.isprintable()):
        spaced = " ".join(as_text(text).split())
        visible = (sign for sign in spaced if unicodedata.category(sign) not in ("Cc", "Cf"))
        text = unicodedata.normalize("NFC", _BLANK_MARKS.sub("", "".join(visible)))
    return " ".join(text.split()).casefold()


def label_doubts(labels: Iterable[Any]) -> Iterator[str]:
    """Signs that the text among a column's labels was not meant as it stands."""
    looks = {label: _look(label) for label in dict.fromkeys(labels) if isinstance(label, str)}
    n_alike = Counter(looks.values())
    if twins := sorted((look, text) for text, look in looks.items() if n_alike[look] > 1):
        yield (
            "Labels that differ only in spaces, letter case or invisible characters, or in how accents are stored, "
            f"are kept apart: {listing([ascii(text) for _, text in twins])}. Make them equal if they are one group."
        )
    # Among words, "NA" and "None" may well be names.
    words = [text for text in looks if not text.strip().replace(".", "", 1).isdigit()]
    among_numbers = len(words) < len(looks) and all(word.strip().lower() in MISSING_TEXT for word in words)
    if gaps := [word for word in words if among_numbers or _NEVER_A_NAME.fullmatch(word.strip())]:
        yield (
            f"Labels that look like missing entries are kept as groups: {show_some(gaps)}. "
            "If those rows belong to no group, empty their labels and pass `drop_missing=True`."
        )
