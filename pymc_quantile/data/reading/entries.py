"""Reading a column's entries as numbers or weights."""

import datetime as dt
import math
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.data.reading.columns import Column
from pymc_quantile.data.reading.durations import to_nanoseconds
from pymc_quantile.data.reading.faults import Faults, listing
from pymc_quantile.data.reading.series import LARGEST_EXACT_INTEGER
from pymc_quantile.data.reading.text import Mark, Notation

_USUAL_NOTATION = Notation()


class Levels(NamedTuple):
    """Ordered categories as points. Those that are not numbers have ``names``, and count from 0."""

    points: tuple[float, ...]
    names: tuple[str, ...] | None


def common_levels(one: Levels | None, other: Levels | None) -> Levels | None:
    """The levels that two columns, or two batches of one, share."""
    if one == other:
        return one
    if any(levels and levels.names for levels in (one, other)):
        found = (
            listing(levels.names) if levels and levels.names else "plain numbers" for levels in (one, other)
        )
        raise ValueError(
            f"Ordered categories must be the same throughout, but there are {' and also '.join(found)}. "
            "Give every column of values or bounds, in every partition, one `pandas.CategoricalDtype`."
        )
    return None


class Numbers(NamedTuple):
    """A column as floats, NaN where it is empty. Durations are in nanoseconds.

    ``is_single`` says that it was held in single precision.
    """

    values: NDArray[np.float64]
    marks: NDArray[np.int8]
    is_duration: bool = False
    is_single: bool = False
    levels: Levels | None = None

    @property
    def refused(self) -> NDArray[np.bool_]:
        return self.marks >= Mark.UNREADABLE


def _read_text(text: str, notation: Notation) -> tuple[float, Mark]:
    numeral, sign = notation.read(text)
    if not numeral.lstrip("+-").isdigit():
        return float(numeral), sign
    number, mark = _read_entry(Decimal(numeral), notation)
    return number, mark or sign


def _read_entry(entry: Any, notation: Notation) -> tuple[float, Mark]:
    if isinstance(entry, str):
        return _read_text(entry, notation)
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


def _read_entries(column: Column, notation: Notation) -> Numbers:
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
            marks[large] = [
                Mark.TOO_LARGE * (float(entry) != entry) for entry in entries.iloc[large].tolist()
            ]
        return Numbers(values, marks)

    codes, distinct = column.distinct()
    read = np.array(
        [*(_read_entry(entry, notation) for entry in distinct), (math.nan, Mark.NONE)], np.float64
    )
    values, marks = read[:, 0][codes], read[:, 1].astype(np.int8)[codes]
    is_duration = marks == Mark.DURATION
    if is_duration.any():
        marks[~is_duration & np.isfinite(values)] = Mark.UNREADABLE
        marks[is_duration] = Mark.NONE
    return Numbers(values, marks, bool(is_duration.any()))


def _levels(column: Column, notation: Notation, parse_text: bool) -> Levels | None:
    """The levels of a column of ordered categories."""
    own_type = column.own_type
    if not isinstance(own_type, pd.CategoricalDtype) or not own_type.ordered or own_type.categories.empty:
        return None
    read = [_read_entry(category, notation) for category in own_type.categories]
    marks = {mark for _, mark in read}
    if marks == {Mark.NONE}:
        points = tuple(number for number, _ in read)
        return Levels(points, None) if np.isfinite(points).all() and (np.diff(points) > 0).all() else None
    # Readings with non-detects among them, durations and dates are not names.
    readings = {Mark.NONE, Mark.NOT_DETECTED, Mark.DURATION, Mark.DATE, Mark.TOO_LARGE}
    if marks <= readings or (parse_text and Mark.UNREADABLE not in marks):
        return None
    return Levels(tuple(range(len(read))), tuple(map(str, own_type.categories)))


def _refuse_unreadable(
    column: Column, unreadable: NDArray[np.bool_], notation: Notation, faults: Faults
) -> None:
    """One fault for each piece of advice, so that it fits the entries that it names."""
    if not unreadable.any():
        return
    codes, distinct = column.distinct()
    by_advice: dict[str, list[int]] = {}
    for code in np.unique(codes[unreadable]).tolist():
        entry = distinct[code]
        advice = "Give real numbers throughout, or durations throughout."
        if isinstance(entry, str):
            advice = notation.advice(entry, column.argument == "value")
        if column.argument in ("lower", "upper"):
            advice += " An open bound is empty or infinite."
        by_advice.setdefault(advice, []).append(code)
    for advice, found in by_advice.items():
        problem = f"{column.title} holds something that is not a number"
        faults.add(np.isin(codes, found), problem, advice, column.entry)


def read_numbers(
    column: Column, faults: Faults, notation: Notation = _USUAL_NOTATION, parse_text: bool = False
) -> Numbers:
    """Read numbers, durations and numerals. Values may be non-detects, or with ``parse_text`` such as ``<0.5``."""
    numbers = _read_entries(column, notation)
    marks = numbers.marks
    if not marks.any():
        return numbers

    def refuse(bad: NDArray[np.bool_], problem: str, remedy: str) -> None:
        faults.add(bad, f"{column.title} holds {problem}", remedy, column.entry)

    is_value = column.argument == "value"
    if not is_value:
        refuse(
            marks == Mark.NOT_DETECTED,
            "a word for a non-detect, not a number,",
            "As bounds, a non-detect has an empty `lower` and its detection limit as `upper`. Words are read "
            "only in `value`, with the limit as a number in `limit=`.",
        )
    _refuse_unreadable(column, marks == Mark.UNREADABLE, notation, faults)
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
    if not (parse_text and is_value):
        signed = (marks != Mark.NONE) & (marks <= Mark.AT_MOST)
        if is_value:
            remedy = "Pass `parse_text=True` to read '<0.5', '>100' and '59*' as censored values."
        elif column.argument in ("lower", "upper"):
            remedy = (
                "Give plain numbers: '<5' is an empty `lower` with `upper` 5, and '>5' the other way round."
            )
        else:
            remedy = "Give plain numbers."
        refuse(signed, "text with a censoring mark", remedy)
        marks[signed] = Mark.UNREADABLE
    if not is_value:
        marks[marks == Mark.NOT_DETECTED] = Mark.UNREADABLE
    return numbers


def read_amounts(column: Column, faults: Faults, notation: Notation, parse_text: bool) -> Numbers:
    """Read values or bounds, which may also be ordered categories."""
    levels = _levels(column, notation, parse_text)
    if levels is None or levels.names is None:
        return read_numbers(column, faults, notation, parse_text)._replace(levels=levels)
    codes, distinct = column.distinct()
    position = {name: place for place, name in enumerate(levels.names)}
    values = np.array([*(position[str(entry)] for entry in distinct), math.nan])[codes]
    return Numbers(values, np.zeros(len(values), np.int8), levels=levels)


def read_weights(
    column: Column, faults: Faults, notation: Notation, remedy: str
) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Counts, or for `survey_weight` floats, and where none is given."""
    numbers = read_numbers(column, faults, notation)
    weights = numbers.values
    is_count = column.argument == "count"
    empty = np.isnan(weights) & ~numbers.refused
    valid = (weights >= 0) & (weights < np.inf) & (not numbers.is_duration)
    if is_count:
        valid &= (weights <= LARGEST_EXACT_INTEGER) & (weights == np.floor(weights))
    problem = "is not a count" if is_count else "is not a finite number of zero or more"
    faults.add(~valid & ~empty & ~numbers.refused, f"{column.title} {problem}", remedy, column.entry)
    return np.where(valid, weights, 0).astype(np.int64 if is_count else np.float64), empty
