"""Reading a column's entries as numbers, flags or weights."""

import datetime as dt
import math
import re
from decimal import Decimal
from enum import IntEnum
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.data.reading.columns import Column
from pymc_quantile.data.reading.durations import to_nanoseconds
from pymc_quantile.data.reading.faults import Faults
from pymc_quantile.data.reading.series import LARGEST_EXACT_INTEGER


class Mark(IntEnum):
    """What an entry says besides its number."""

    NONE = 0
    ABOVE = 1
    AT_LEAST = 2
    STARRED = 3
    BELOW = 4
    AT_MOST = 5
    DURATION = 6
    UNREADABLE = 7
    TOO_LARGE = 8
    DATE = 9


_SIGNS = {
    "": Mark.NONE,
    ">": Mark.ABOVE,
    ">=": Mark.AT_LEAST,
    "≥": Mark.AT_LEAST,
    "*": Mark.STARRED,
    "+": Mark.STARRED,
    "<": Mark.BELOW,
    "<=": Mark.AT_MOST,
    "≤": Mark.AT_MOST,
}
_TEXT = re.compile(r"([<>]=?|[≤≥]|)\s*([+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity))\s*([*+]?)")
MISSING_TEXT = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"}
_TRUE, _FALSE = {"1", "1.0", "true", "t", "yes", "y"}, {"0", "0.0", "false", "f", "no", "n"}


class Numbers(NamedTuple):
    """A column as floats, NaN where it is empty. Durations are in nanoseconds.

    ``is_single`` says that it was held in single precision.
    """

    values: NDArray[np.float64]
    marks: NDArray[np.int8]
    is_duration: bool = False
    is_single: bool = False

    @property
    def refused(self) -> NDArray[np.bool_]:
        return self.marks >= Mark.UNREADABLE


def _read_text(text: str) -> tuple[float, Mark]:
    text = text.strip().lower().replace("−", "-")
    if text in MISSING_TEXT:
        return math.nan, Mark.NONE
    match = _TEXT.fullmatch(text)
    if not match or match[1] + match[3] not in _SIGNS:
        return math.nan, Mark.UNREADABLE
    number, mark = _read_entry(Decimal(match[2]) if match[2].lstrip("+-").isdigit() else float(match[2]))
    return number, mark or _SIGNS[match[1] + match[3]]


def _read_entry(entry: Any) -> tuple[float, Mark]:
    if isinstance(entry, str):
        return _read_text(entry)
    if isinstance(entry, dt.timedelta | np.timedelta64):
        return pd.Timedelta(entry) / pd.Timedelta(1, "ns"), Mark.DURATION
    if isinstance(entry, dt.date | dt.time | np.datetime64 | pd.Period):
        return math.nan, Mark.DATE
    if isinstance(entry, Integral):
        entry = Decimal(int(entry))
    if not isinstance(entry, Real | Decimal | np.bool_):
        return math.nan, Mark.UNREADABLE
    number = float(entry)
    if isinstance(entry, Decimal) and abs(number) >= LARGEST_EXACT_INTEGER and Decimal(number) != entry:
        return math.nan, Mark.TOO_LARGE
    return number, Mark.NONE


def _widen(narrow: NDArray[Any]) -> NDArray[np.float64]:
    """Single-precision numbers as they print: 0.3, and not 0.30000001192."""
    wide = narrow.astype(np.float64)
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.maximum(6 - np.floor(np.log10(np.abs(wide))), 0)
        printed = np.round(wide * scale) / scale
        return np.where(printed.astype(narrow.dtype) == narrow, printed, wide)


def _read_entries(column: Column) -> Numbers:
    entries = column.entries
    if entries.dtype == object and pd.api.types.infer_dtype(entries) == "floating":
        entries = pd.to_numeric(entries)
    kind, marks = entries.dtype.kind, np.zeros(len(entries), np.int8)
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
            marks[large] = [
                Mark.TOO_LARGE * (float(entry) != entry) for entry in entries.iloc[large].tolist()
            ]
        return Numbers(values, marks)

    codes, distinct = column.distinct()
    read = np.array([*map(_read_entry, distinct), (math.nan, Mark.NONE)], dtype=np.float64)
    values, marks = read[:, 0][codes], read[:, 1].astype(np.int8)[codes]
    is_duration = marks == Mark.DURATION
    if is_duration.any():
        marks[~is_duration & np.isfinite(values)] = Mark.UNREADABLE
        marks[is_duration] = Mark.NONE
    return Numbers(values, marks, bool(is_duration.any()))


def read_numbers(column: Column, faults: Faults, parse_text: bool = False) -> Numbers:
    """Read numbers, durations and numerals, and with ``parse_text`` censoring marks such as ``<0.5``."""
    numbers = _read_entries(column)
    marks = numbers.marks
    if not marks.any():
        return numbers

    def refuse(bad: NDArray[np.bool_], problem: str, remedy: str) -> None:
        faults.add(bad, f"{column.title} holds {problem}", remedy, column.entry)

    refuse(
        marks == Mark.UNREADABLE,
        "something that is not a number",
        "Correct or empty those entries. If the file writes 1,5 for 1.5, or 1,500 for 1500, say so when "
        "reading it, as with `pandas.read_csv(..., decimal=',')` or `thousands=','`.",
    )
    refuse(
        marks == Mark.TOO_LARGE,
        "an integer too large for a float to hold exactly",
        "Subtract an origin or use a coarser unit. If rounding does no harm, convert the column to floats.",
    )
    refuse(
        marks == Mark.DATE,
        "a date or a time of day, not an amount,",
        "Subtract a start from it: durations are welcome.",
    )
    if not parse_text:
        signed = (marks != Mark.NONE) & (marks <= Mark.AT_MOST)
        remedy = "Pass `parse_text=True` to read '<0.5', '>100' and '59*' as censored values."
        refuse(
            signed,
            "text with a censoring mark",
            remedy if column.argument == "value" else "Give plain numbers.",
        )
        marks[signed] = Mark.UNREADABLE
    return numbers


def _read_flag(entry: Any) -> float:
    text = str(entry).strip().lower()
    if isinstance(entry, Real | Decimal):
        return float(entry) if entry in (0, 1) or math.isnan(entry) else -1
    return 1 if text in _TRUE else 0 if text in _FALSE else math.nan if text in MISSING_TEXT else -1


def read_flags(
    column: Column, faults: Faults
) -> tuple[NDArray[np.bool_], NDArray[np.bool_], NDArray[np.bool_]]:
    """Where a flag is set, where it is not, and where it is empty."""
    if column.entries.dtype == np.dtype(bool):
        is_set = column.entries.to_numpy(copy=True)
        return is_set, ~is_set, np.zeros_like(is_set)
    codes, distinct = column.distinct()
    flags = np.array([*map(_read_flag, distinct), math.nan])
    censored_code = 2 if column.argument == "event" else 1
    faults.add(
        (flags == -1)[codes],
        f"{column.title} is not a flag (true/false, 1/0 or yes/no)",
        f"Turn it into one by a comparison: for R's status, where 1 is censored and 2 is an event, pass "
        f"`{column.argument}=status == {censored_code}`.",
        column.entry,
    )
    return (flags == 1)[codes], (flags == 0)[codes], np.isnan(flags)[codes]


def read_weights(column: Column, faults: Faults) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """How many values each row stands for, and where that is not given."""
    numbers = read_numbers(column, faults)
    weights = numbers.values
    empty = np.isnan(weights) & ~numbers.refused
    whole = (weights >= 0) & (weights <= LARGEST_EXACT_INTEGER) & (weights == np.floor(weights))
    whole &= not numbers.is_duration
    faults.add(
        ~whole & ~empty & ~numbers.refused,
        f"{column.title} is not a count",
        "A weight says how many values a row stands for, so it is a whole number and never negative. "
        "Survey weights are not supported.",
        column.entry,
    )
    return np.where(whole, weights, 0).astype(np.int64), empty
