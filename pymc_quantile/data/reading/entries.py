"""Reading a column's entries as numbers, durations, ordered categories or flags."""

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

from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.data.reading import text
from pymc_quantile.data.reading.columns import Column
from pymc_quantile.data.reading.faults import Faults, listing, show
from pymc_quantile.data.reading.text import Mark, Notation

_REMEDIES = {
    "value": "Give bare numbers in one unit, or durations throughout. A range goes to `lower=` and `upper=`, a "
    "non-detect is 'ND' with `limit=`, and 'NA' means that nothing was measured. Words such as 'low' and 'high' go "
    "in a `pandas.Categorical` with `ordered=True`. If they name the groups, pass them as `group=`.",
    **dict.fromkeys(("lower", "upper"), "Give bare numbers. An open bound is empty, as is `lower` for '<5'."),
}
_FLAGS = dict.fromkeys(text.MISSING_TEXT, math.nan)
_FLAGS |= dict.fromkeys(("1", "1.0", "true", "t", "yes", "y"), 1)
_FLAGS |= dict.fromkeys(("0", "0.0", "false", "f", "no", "n"), 0)
_MEANINGS = {
    "event": "the value was observed",
    "right_censored": "the true value is at least the one given",
    "left_censored": "the true value is at most the one given",
}
# Durations are read as nanoseconds, and expressed in one unit once all have been seen.
NANOSECONDS = {"nanoseconds": 1.0, "microseconds": 1e3, "milliseconds": 1e6, "seconds": 1e9}
NANOSECONDS |= {"minutes": 60e9, "hours": 3600e9, "days": 86400e9, "weeks": 604800e9}
_SHORT = dict(zip(("ns", "us", "ms", "s", "min", "h", "d", "w"), NANOSECONDS, strict=True))
_AUTOMATIC = [unit for unit in NANOSECONDS if unit != "weeks"]


def count_by_unit(lower: Floats, upper: Floats, weight: Ints) -> Floats:
    """For each unit, how many durations fill it but not the next. Counts add up across batches."""
    sizes = np.abs(np.where(np.isinf(upper), lower, upper))
    units = np.searchsorted([NANOSECONDS[unit] for unit in _AUTOMATIC[1:]], sizes, side="right")
    return np.bincount(units, weight * (np.isfinite(sizes) & (sizes > 0)), len(_AUTOMATIC)).astype(float)


def choose_unit(unit: str | None, counts: Any) -> tuple[str, float]:
    """The name and size of the unit asked for, or else of the largest that the median duration fills."""
    if unit is None:
        median = np.searchsorted(np.cumsum(counts), counts.sum() / 2, side="right")
        unit = _AUTOMATIC[median] if counts.any() else "seconds"
    name = _SHORT.get(unit.lower(), unit.lower().removesuffix("s") + "s")
    if name not in NANOSECONDS:
        raise ValueError(f"`unit` for durations must be one of {', '.join(NANOSECONDS)}; got {unit!r}.")
    return name, NANOSECONDS[name]


class Categories(NamedTuple):
    """Ordered categories as points. Those that are not numbers have ``names``, and count from 0."""

    points: tuple[float, ...]
    names: tuple[str, ...] | None

    @staticmethod
    def common(one: "Categories | None", other: "Categories | None") -> "Categories | None":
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
        return text.as_float(entry if isinstance(entry, Decimal) else Decimal(int(entry)))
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
        ticks: NDArray[Any] = entries.to_numpy(dtype=getattr(entries.dtype, "numpy_dtype", entries.dtype))
        tick = NANOSECONDS[_SHORT[np.datetime_data(ticks.dtype)[0]]]
        return Numbers(np.where(np.isnat(ticks), np.nan, ticks.view("i8") * tick), marks, is_duration=True)
    if kind == "M":
        return Numbers(np.full(len(entries), np.nan), np.where(entries.notna(), np.int8(Mark.DATE), marks))
    if kind == "f" and getattr(entries.dtype, "itemsize", 8) < 8:
        return Numbers(_widen(entries.to_numpy(np.float32, na_value=np.nan)), marks, is_single=True)
    if kind in "fiub":
        values = entries.to_numpy(np.float64, na_value=np.nan)
        if kind in "iu":
            large = np.flatnonzero(np.abs(values) >= text.LARGEST_EXACT_INTEGER)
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

    def refuse(bad: Mask, problem: str, remedy: str) -> None:
        faults.add(bad, f"{column.title} holds {problem}", remedy, column.entry)

    if column.argument != "value":
        marks[(marks != Mark.NONE) & (marks <= Mark.NOT_DETECTED)] = Mark.UNREADABLE
    remedy = _REMEDIES.get(column.argument, "Give bare numbers.")
    refuse(marks == Mark.UNREADABLE, "something that is not a number", remedy)
    refuse(marks == Mark.OTHER_NOTATION, "text that, with these marks, is not a number", text.NOTATION_REMEDY)
    refuse(marks == Mark.DATE, "a date or a time of day", "Subtract a start from it to get a duration.")
    remedy = "Subtract an origin or use a coarser unit. If rounding does no harm, convert them to floats."
    refuse(marks == Mark.TOO_LARGE, "an integer too large for a float to hold exactly", remedy)
    if not parse_text:
        signed = (marks != Mark.NONE) & (marks <= Mark.AT_MOST)
        refuse(signed, "text with a censoring mark", "Pass `parse_text=True` to read it as censored.")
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
