"""Reading a column's entries as numbers, ordered categories or flags."""

import datetime as dt
import math
from collections.abc import Mapping
from decimal import Decimal
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Floats, Mask
from pymc_quantile.data.reading.durations import to_nanoseconds
from pymc_quantile.data.reading.faults import Faults, listing, show
from pymc_quantile.data.reading.series import LARGEST_EXACT_INTEGER, Column
from pymc_quantile.data.reading.text import MISSING_TEXT, NOTATION_REMEDY, Mark, Notation, as_float

_REFUSALS = {
    Mark.OTHER_NOTATION: ("text that, with the marks given, is not a number", NOTATION_REMEDY),
    Mark.DATE: (
        "a date or a time of day, not an amount,",
        "Subtract a start from it: durations are welcome.",
    ),
    Mark.TOO_LARGE: (
        "an integer too large for a float to hold exactly",
        "Subtract an origin or use a coarser unit. If rounding does no harm, convert the column to floats.",
    ),
}
_VALUE_REMEDY = (
    "Give bare numbers in one unit, or durations throughout. A range goes to `lower=` and `upper=`, a non-detect "
    "is 'ND' with `limit=`, and 'NA' means that nothing was measured. Words such as 'low' and 'high' go in a "
    "`pandas.Categorical(..., categories=[...], ordered=True)`, or if they name the groups, to `group=`."
)
_BOUND_REMEDY = "Give bare numbers. An open bound is empty, so '<5' or a non-detect has an empty `lower`."
_FLAGS = dict.fromkeys(MISSING_TEXT, math.nan)
_FLAGS |= dict.fromkeys(("1", "1.0", "true", "t", "yes", "y"), 1)
_FLAGS |= dict.fromkeys(("0", "0.0", "false", "f", "no", "n"), 0)
_MEANINGS = {
    "event": "the value was observed",
    "right_censored": "the true value is at least the one given",
    "left_censored": "the true value is at most the one given",
}


class Categories(NamedTuple):
    """Ordered categories as points. Those that are not numbers have ``names``, and count from 0."""

    points: tuple[float, ...]
    names: tuple[str, ...] | None


def common_categories(one: Categories | None, other: Categories | None) -> Categories | None:
    """The categories that two columns, or two batches of one, share."""
    names = [own and own.names for own in (one, other)]
    if one != other and any(names):
        found = " and also ".join(listing(own) if own else "plain numbers" for own in names)
        raise ValueError(
            f"Ordered categories must be the same throughout, but there are {found}. Give every column of values "
            "or bounds, in every partition, one `pandas.CategoricalDtype`."
        )
    return one if one == other else None


class Numbers(NamedTuple):
    """A column as floats, NaN where it is empty. Durations are in nanoseconds."""

    values: Floats
    marks: NDArray[np.int8]
    is_duration: bool = False
    is_single: bool = False  # whether it was held in single precision
    categories: Categories | None = None

    @property
    def empty(self) -> Mask:
        """Where there is no number, and no entry that was refused."""
        return np.isnan(self.values) & (self.marks < Mark.UNREADABLE)


def _read_entry(entry: Any, notation: Notation) -> tuple[float, Mark]:
    if isinstance(entry, str):
        return notation.read(entry)
    if isinstance(entry, dt.timedelta | np.timedelta64):
        return pd.Timedelta(entry) / np.timedelta64(1, "ns"), Mark.DURATION
    if isinstance(entry, dt.date | dt.time | np.datetime64 | pd.Period):
        return math.nan, Mark.DATE
    if isinstance(entry, Integral | Decimal):
        return as_float(entry if isinstance(entry, Decimal) else Decimal(int(entry)))
    return (float(entry), Mark.NONE) if isinstance(entry, Real | np.bool_) else (math.nan, Mark.UNREADABLE)


def _widen(narrow: NDArray[Any]) -> Floats:
    """Single-precision numbers as they print: 0.3, and not 0.30000001192."""
    wide = narrow.astype(np.float64)
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.maximum(6 - np.floor(np.log10(np.abs(wide))), 0)
        printed = np.round(wide * scale) / scale
        return np.where(printed.astype(narrow.dtype) == narrow, printed, wide)


def read_entries(column: Column, notation: Notation) -> Numbers:
    """Numbers, durations and numerals. What is none of these is marked, and not yet refused."""
    entries = column.entries
    if entries.dtype == object and pd.api.types.infer_dtype(entries) == "floating":
        entries = pd.to_numeric(entries)
    kind = entries.dtype.kind
    marks = np.zeros(len(entries), np.int8)
    if kind == "m":
        return Numbers(to_nanoseconds(entries), marks, is_duration=True)
    if kind == "M":
        return Numbers(np.full(len(entries), np.nan), np.where(entries.notna(), np.int8(Mark.DATE), marks))
    if kind == "f" and getattr(entries.dtype, "itemsize", 8) < 8:
        return Numbers(_widen(entries.to_numpy(np.float32, na_value=np.nan)), marks, is_single=True)
    if kind in "fiub":
        values = entries.to_numpy(np.float64, na_value=np.nan)
        if kind in "iu":
            large = np.flatnonzero(np.abs(values) >= LARGEST_EXACT_INTEGER)
            marks[large] = [_read_entry(entry, notation)[1] for entry in entries.iloc[large].tolist()]
        return Numbers(values, marks)
    codes, distinct = column.distinct()
    read = np.array([_read_entry(entry, notation) for entry in [*distinct, math.nan]], np.float64)
    values, marks = read[:, 0][codes], read[:, 1].astype(np.int8)[codes]
    if (is_duration := marks == Mark.DURATION).any():
        marks[~is_duration & np.isfinite(values)] = Mark.UNREADABLE
        marks[is_duration] = Mark.NONE
    return Numbers(values, marks, bool(is_duration.any()))


def read_numbers(column: Column, faults: Faults, notation: Notation, parse_text: bool = False) -> Numbers:
    """Only values may be words for non-detects, or with ``parse_text`` such as ``<0.5``."""
    numbers = read_entries(column, notation)
    marks = numbers.marks
    if not marks.any():
        return numbers
    remedy = _BOUND_REMEDY if column.argument in ("lower", "upper") else "Give bare numbers."
    if column.argument != "value":
        marks[(marks != Mark.NONE) & (marks <= Mark.NOT_DETECTED)] = Mark.UNREADABLE
    else:
        remedy = _VALUE_REMEDY
    for mark, (problem, advice) in (
        _REFUSALS | {Mark.UNREADABLE: ("something that is not a number", remedy)}
    ).items():
        faults.add(marks == mark, f"{column.title} holds {problem}", advice, column.entry)
    if not parse_text:
        signed = (marks != Mark.NONE) & (marks <= Mark.AT_MOST)
        remedy = "Pass `parse_text=True` to read '<0.5', '>100' and '59*' as censored values."
        faults.add(signed, f"{column.title} holds text with a censoring mark", remedy, column.entry)
        marks[signed] = Mark.UNREADABLE
    return numbers


def read_amounts(column: Column, faults: Faults, notation: Notation, parse_text: bool) -> Numbers:
    """Read values or bounds, which may also be ordered categories."""
    own = column.own_type
    if not isinstance(own, pd.CategoricalDtype) or not own.ordered or own.categories.empty:
        return read_numbers(column, faults, notation, parse_text)
    points, marks = zip(*(_read_entry(category, notation) for category in own.categories), strict=True)
    # Categories that can be read as amounts, with non-detects among them or not, are no names.
    signs = {Mark.ABOVE, Mark.AT_LEAST, Mark.STARRED, Mark.BELOW, Mark.AT_MOST}
    if {Mark.UNREADABLE, Mark.OTHER_NOTATION, *([] if parse_text else signs)}.isdisjoint(marks):
        is_rising = not any(marks) and np.isfinite(points).all() and (np.diff(points) > 0).all()
        numbers = read_numbers(column, faults, notation, parse_text)
        return numbers._replace(categories=Categories(points, None) if is_rising else None)
    position = {str(category): place for place, category in enumerate(own.categories)}
    codes, distinct = column.distinct()
    values = np.array([*(position[str(entry)] for entry in distinct), math.nan])[codes]
    categories = Categories(tuple(position.values()), tuple(position))
    return Numbers(values, np.zeros(len(values), np.int8), categories=categories)


def _flag_remedy(argument: str, seen: Mapping[str, frozenset[str]]) -> str:
    """Status codes mean different things in different tables, so the advice waits for all that a column holds."""
    codes = sorted(seen[argument] - {""})
    bare = {code.strip("'") for code in codes}
    advice = f"It holds {listing(codes, limit=8)}, and must be true just where {_MEANINGS[argument]}."
    if bare <= {"1", "2"}:
        test = f"`{argument}=status == {codes[-1] if argument == 'event' else codes[-1].replace('2', '1')}`"
        advice += f" If this is R's status, where 1 is censored and 2 is an event, pass {test}."
    else:
        advice += f" Look up what each code means, and pass `{argument}=status.isin([...])` with those."
    if "" in seen[argument]:
        advice += " That makes empty entries false, so if they mean unknown, remove their rows first."
    if len(codes) > 2:
        advice += " Codes for the two sides go to `left_censored=` and `right_censored=` separately."
    if argument != "left_censored" and (len(codes) > 2 or bare == {"1", "2"}):
        advice += (
            f" A code such as {codes[-1]} may instead be a competing event. Censoring it asks another question: "
            "how long would rows last if that event could not happen? For the time to the first event of any "
            "kind, count both as observed."
        )
    return advice


def _read_flag(entry: Any) -> float:
    """1, 0, NaN if it is missing, or -1 if it is no flag."""
    is_flag = isinstance(entry, Real | Decimal) and entry in (0, 1)
    return float(entry) if is_flag else _FLAGS.get(str(entry).strip().lower(), -1)


def read_flags(column: Column, faults: Faults) -> tuple[Mask, Mask, Mask]:
    """Where a flag is set, where it is not, and where it is empty."""
    if column.entries.dtype == np.dtype(bool):
        is_set = column.entries.to_numpy(copy=True)
        return is_set, ~is_set, np.zeros_like(is_set)
    codes, distinct = column.distinct()
    flags = np.array([*map(_read_flag, distinct), math.nan])
    empty = np.isnan(flags)[codes]
    shown = [show(entry) for entry, flag in zip(distinct[:100], flags, strict=False) if not math.isnan(flag)]
    faults.seen[column.argument] = frozenset([*shown, ""] if empty.any() else shown)
    problem = f"{column.title} is not a flag (true/false, 1/0 or yes/no)"
    faults.add((flags == -1)[codes], problem, partial(_flag_remedy, column.argument), column.entry)
    return (flags == 1)[codes], (flags == 0)[codes], empty
