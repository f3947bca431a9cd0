"""The groups of a table: their order, the labels and the dimension that results get, and doubts about them."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.data.reading.columns import Column
from pymc_quantile.data.reading.faults import count_of, listing, show
from pymc_quantile.data.reading.labels import ONLY_GROUP, as_text, in_order, in_own_order, read_keys
from pymc_quantile.data.reading.series import OwnType, as_series
from pymc_quantile.data.reading.text import MISSING_TEXT
from pymc_quantile.warning import warn_user

# Dimensions and variables of the models and their results.
_TAKEN = {
    *("support", "chain", "draw", "sample", "tau", "component", "row", "value", "new", "mcse"),
    *("weights", "y_cell", "y_imputed", "y_row"),
    *("beta", "k", "pi", "y", "alpha", "theta", "imputed", "probability", "beyond_data", "log_implied_prior"),
}
# What pandas and spreadsheets write for a missing entry or a failed formula.
_NEVER_A_NAME = re.compile(r"nan|NaN|NaT|<NA>|#N/A|#[A-Z/0]+[!?]")
# Variation selectors and fillers, which Unicode files under letters and accents.
_BLANK_MARKS = re.compile(r"[\ufe00-\ufe0f\u034f\u115f\u1160\u3164\u2800]")


class Groups(NamedTuple):
    """The labels in order, and the position of each key found in the table."""

    labels: NDArray[Any]
    position: dict[Hashable, int]

    def positions(self, keys: Sequence[Hashable]) -> NDArray[np.int64]:
        """Each key's group, and then group 0 for dropped rows, whose code is -1 and which weigh nothing."""
        return np.array([*map(self.position.__getitem__, keys), 0], dtype=np.int64)


def _as_labels(keys: Sequence[Any]) -> NDArray[Any]:
    """An array that netCDF can hold: numbers, booleans or dates if all are such, and otherwise text."""
    types = set(map(type, keys))
    if types == {bool} or (types <= {int, float} and np.array(keys).tolist() == list(keys)):
        labels = np.array(keys)
        if labels.dtype != object:
            return labels
    if types == {pd.Timestamp} and all(key.tz is None and 1678 <= key.year <= 2261 for key in keys):
        return pd.DatetimeIndex(keys).as_unit("ns").to_numpy()
    texts = [as_text(key) for key in keys]
    if len(set(texts)) < len(texts):
        text = Counter(texts).most_common(1)[0][0]
        twins = " and ".join(show(key) for key in keys if as_text(key) == text)
        raise ValueError(
            f"The group labels {twins} differ only in type. Convert all labels to text, or to numbers."
        )
    return np.array(texts, dtype=str)


def _given_keys(groups: Any) -> list[Hashable]:
    if isinstance(groups, set | frozenset):
        groups = in_order(groups)
    elif pd.api.types.is_list_like(groups) and not hasattr(groups, "__getitem__"):
        groups = list(groups)
    elif not pd.api.types.is_list_like(groups):
        raise TypeError(f"`groups` must list the labels, got {groups!r:.60}. To name a column, use `group=`.")
    codes, distinct = read_keys(Column("groups", None, as_series(groups, "groups")))
    if (codes < 0).any():
        raise ValueError(f"`groups` has a missing label at position {np.argmax(codes < 0)}. Remove it.")
    keys = [distinct[code] for code in codes]
    repeated = [show(key) for key, n in Counter(keys).items() if n > 1]
    if repeated:
        raise ValueError(f"`groups` must name each group once, but repeats {listing(repeated)}.")
    return keys


def _look(text: str) -> str:
    """What is left to see of a text, whatever its case."""
    if not (text.isascii() and text.isprintable()):
        text = as_text(text)
        visible = (sign for sign in text if sign.isspace() or unicodedata.category(sign) not in ("Cc", "Cf"))
        text = unicodedata.normalize("NFC", _BLANK_MARKS.sub("", "".join(visible)))
    return " ".join(text.split()).casefold()


def _texts_by_column(keys: Sequence[Hashable]) -> list[list[str]]:
    columns: dict[int, dict[str, None]] = {}
    for key in keys:
        for place, part in enumerate(key if isinstance(key, tuple) else (key,)):
            if isinstance(part, str):
                columns.setdefault(place, {})[part] = None
    return [list(texts) for texts in columns.values()]


def label_doubts(texts: Sequence[str]) -> Iterator[str]:
    """Signs that text labels were not meant as they stand."""
    looks = [_look(text) for text in texts]
    n_alike = Counter(looks)
    if twins := sorted((look, text) for look, text in zip(looks, texts, strict=True) if n_alike[look] > 1):
        yield (
            "Group labels that differ only in spaces, letter case or invisible characters, or in how "
            "accents are stored, are kept apart: "
            f"{listing([ascii(text) for _, text in twins])}. Make them equal if they are one group."
        )
    # Among words, "NA" and "None" may well be names.
    words = [text for text in texts if not text.strip().replace(".", "", 1).isdigit()]
    among_numbers = len(words) < len(texts) and all(word.strip().lower() in MISSING_TEXT for word in words)
    if gaps := [show(word) for word in words if among_numbers or _NEVER_A_NAME.fullmatch(word.strip())]:
        yield (
            f"Group labels that look like missing entries are kept as groups: {listing(gaps)}. "
            "If those rows belong to no group, empty their labels and pass `drop_missing=True`."
        )


def arrange_groups(found: Collection[Hashable], groups: Any, types: Sequence[OwnType]) -> Groups:
    """Order the keys found in the table: as ``groups`` says, or else by the columns, which have these ``types``."""
    present = in_own_order(found, types)
    keys = present if groups is None else _given_keys(groups)
    labels = _as_labels(keys)
    position = {key: place for place, key in enumerate(keys)}
    if groups is None:
        for texts in _texts_by_column(keys):
            for doubt in label_doubts(texts):
                warn_user(doubt)
    elif unlisted := [key for key in present if key not in position]:
        # An earlier result's labels, or dates typed as text, name the same groups.
        _as_labels(present)
        by_text = {as_text(key): place for key, place in position.items()}
        if unknown := [key for key in unlisted if as_text(key) not in by_text]:
            nearest = difflib.get_close_matches(as_text(unknown[0]), by_text, n=1)
            raise ValueError(
                f"The table has {count_of(len(unknown), 'label')} that `groups` lacks: "
                f"{listing([show(key) for key in unknown])}. "
                + (f"The nearest to {show(unknown[0])} in `groups` is {nearest[0]!r}. " if nearest else "")
                + "Add them to `groups`, or filter their rows out first."
            )
        position |= {key: by_text[as_text(key)] for key in unlisted}
    return Groups(labels, position)


def only_group(groups: Any) -> Groups:
    """The one group of a table that has no group column; ``groups`` may give it a label."""
    keys = [ONLY_GROUP] if groups is None else _given_keys(groups)
    if len(keys) != 1:
        raise TypeError("`groups` lists the labels, but `group=` must also say which column holds them.")
    return Groups(_as_labels(keys), {ONLY_GROUP: 0})


def dimension_name(column_names: Sequence[Hashable | None]) -> str:
    """The group column's name, changed only where netCDF, PyMC or the results could not use it."""
    if len(column_names) != 1 or not isinstance(column_names[0], str):
        return "group"
    name = re.sub(r"::|[/\x00-\x1f\x7f]", "_", column_names[0].strip())
    name = re.sub(r"^\W+|:$", "", name) or "group"
    return f"{name}_group" if name in _TAKEN or name.startswith("quantile_") else name
