"""Rows in one form, whichever arguments described them: a group, two bounds and a weight."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Mask
from pymc_quantile.data.reading.columns import Column, Columns
from pymc_quantile.data.reading.entries import Mark, Numbers, read_flags, read_numbers, read_weights
from pymc_quantile.data.reading.faults import Faults, show
from pymc_quantile.data.reading.labels import combine_keys, read_keys
from pymc_quantile.data.reading.series import OwnType

# Whether the lower and the upper bound are themselves excluded.
STRICT_ENDS = {"inclusive": (False, False), "strict": (True, True), "(]": (True, False), "[)": (False, True)}


@dataclass(frozen=True)
class Rows:
    """A batch of rows. An exact value has equal bounds; an open side is infinite.

    ``group`` points into ``keys``. Rows to be dropped stay in place, with group -1 and weight 0.
    """

    group: NDArray[np.intp]
    keys: list[Hashable]
    group_types: list[OwnType]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]
    strict_lower: Mask
    strict_upper: Mask
    weight: NDArray[np.int64]
    is_duration: bool
    is_single: bool
    faults: Faults

    def slice(self, start: int, stop: int) -> "Rows":
        arrays = ("group", "lower", "upper", "strict_lower", "strict_upper", "weight")
        return replace(self, **{name: getattr(self, name)[start:stop] for name in arrays})

    def in_units_of(self, size: float) -> "Rows":
        return self if size == 1 else replace(self, lower=self.lower / size, upper=self.upper / size)

    def entry(self, row: int) -> str:
        """A row's value or interval, for messages."""
        lower, upper = self.lower[row], self.upper[row]
        if lower == upper:
            return show(lower)
        above = f"{'above' if self.strict_lower[row] else 'at least'} {show(lower)}"
        below = f"{'below' if self.strict_upper[row] else 'at most'} {show(upper)}"
        return above if upper == np.inf else below if lower == -np.inf else f"{above} and {below}"


class _Reader:
    """Reads one batch, noting its faults and the rows that lack something."""

    def __init__(self, columns: Columns, parse_text: bool) -> None:
        self.given = columns.by_argument
        self.n_rows = columns.n_rows
        self.faults = Faults(columns.n_rows)
        self.dropped = np.zeros(columns.n_rows, bool)
        self.numbers = {
            argument: read_numbers(self.given[argument], self.faults, parse_text and argument == "value")
            for argument in ("value", "lower", "upper")
            if argument in self.given
        }
        nothing = Numbers(np.broadcast_to(np.nan, self.n_rows), np.zeros(self.n_rows, np.int8))
        self.value, self.lower, self.upper = (
            self.numbers.get(name, nothing) for name in ("value", "lower", "upper")
        )

    def lacks(self, rows: Mask, problem: str) -> None:
        self.faults.add_missing(rows, problem)
        self.dropped |= rows

    def titles(self, *arguments: str) -> str:
        return " and ".join(self.given[argument].title for argument in arguments if argument in self.given)

    def is_duration(self) -> bool:
        durations = [argument for argument, numbers in self.numbers.items() if numbers.is_duration]
        for argument, numbers in self.numbers.items():
            if durations and not numbers.is_duration and np.isfinite(numbers.values).any():
                raise TypeError(
                    f"There are durations in {self.titles(*durations)} but plain numbers in "
                    f"{self.titles(argument)}. Give both as durations, or both as numbers."
                )
        return bool(durations)

    def flags(self, argument: str, needed: Mask) -> tuple[Mask, Mask]:
        """Where a flag is set and where it is not; neither, if it is not given."""
        if argument not in self.given:
            return np.zeros(self.n_rows, bool), np.zeros(self.n_rows, bool)
        is_set, is_unset, empty = read_flags(self.given[argument], self.faults)
        self.lacks(empty & needed, f"the flag in {self.titles(argument)} is missing")
        return is_set, is_unset

    def sides(self, needed: Mask) -> tuple[Mask, Mask]:
        """Which rows the flags and the text mark as open above, and as open below."""
        right, not_right = self.flags("right_censored", needed)
        event, no_event = self.flags("event", needed)
        left, _ = self.flags("left_censored", needed)
        self.faults.add(
            (right & event) | (not_right & no_event),
            f"{self.titles('right_censored', 'event')} contradict each other",
            "`event` is true for an observed value and `right_censored` for a censored one. Give one of "
            "the two.",
        )
        marks = self.value.marks
        right |= no_event | ((marks >= Mark.ABOVE) & (marks <= Mark.STARRED))
        left |= (marks == Mark.BELOW) | (marks == Mark.AT_MOST)
        self.faults.add(
            right & left,
            f"{self.titles('right_censored', 'event', 'left_censored')}: both right- and left-censoring are "
            "marked",
            "Mark one side only (a false `event` means right-censored). Give an interval with `lower=` and "
            "`upper=`.",
        )
        return right, left

    def check_bounds(self) -> None:
        value, lower, upper = self.value.values, self.lower.values, self.upper.values

        def entries(row: int) -> str:
            return ", ".join(f"{argument} {self.given[argument].entry(row)}" for argument in self.numbers)

        self.lacks(
            (lower == np.inf) | (upper == -np.inf), f"{self.titles('lower', 'upper')} give an infinite value"
        )
        self.faults.add(
            (lower > upper) & np.isfinite(lower) & np.isfinite(upper),
            f"{self.titles('lower')} is above {self.titles('upper')}",
            "Swap or correct the bounds. Leave a bound empty, or infinite, for an open side.",
            entries,
        )
        self.faults.add(
            (value < lower) | (value > upper),
            f"{self.titles('value')} lies outside the row's own bounds",
            "Give each row a value or bounds, and leave the other empty.",
            entries,
        )

    def interval(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Each row's bounds: from its value and flags if it has a value, or else as given."""
        value, lower, upper = self.value.values, self.lower.values, self.upper.values
        has_bounds = "lower" in self.given or "upper" in self.given
        empty = np.isnan(value) & ~self.value.refused
        if has_bounds:
            self.check_bounds()
            empty &= np.isnan(lower) & np.isnan(upper) & ~self.lower.refused & ~self.upper.refused
            value = np.where(np.isnan(value) & (lower == upper), lower, value)
        if self.numbers:
            self.lacks(empty, f"the value in {self.titles(*self.numbers)} is missing")
        if "value" in self.given:
            self.lacks(np.isinf(self.value.values), f"the value in {self.titles('value')} is infinite")

        has_value = ~np.isnan(value)
        right, left = self.sides(~np.isnan(self.value.values) if "value" in self.given else has_value)
        if has_bounds:
            self.faults.add(
                ~has_value & ((right & np.isfinite(upper)) | (left & np.isfinite(lower))),
                f"a censoring flag opens a side that {self.titles('lower', 'upper')} close",
                "Leave that bound empty, or unset the flag.",
            )
        if has_value.all() and not right.any() and not left.any():
            return value, value
        lower, upper = np.where(has_value, value, lower), np.where(has_value, value, upper)
        lower[left | np.isnan(lower)] = -np.inf
        upper[right | np.isnan(upper)] = np.inf
        return lower, upper

    def weights(self, column: Column | None) -> NDArray[np.int64]:
        if column is None:
            return np.broadcast_to(np.int64(1), self.n_rows)
        weight, empty = read_weights(column, self.faults)
        self.lacks(empty, f"the weight in {column.title} is missing")
        return weight


def read_rows(columns: Columns, bounds: str, parse_text: bool) -> Rows:
    """Read a batch. Its faults are noted and not raised, as other batches may add to them."""
    reader = _Reader(columns, parse_text)
    lower, upper = reader.interval()
    weight = reader.weights(columns.by_argument.get("weight"))
    parts = [read_keys(column) for column in columns.groups]
    for column, (codes, _) in zip(columns.groups, parts, strict=True):
        reader.lacks(codes < 0, f"the label in {column.title} is missing")
    if reader.dropped.any():
        weight = np.where(reader.dropped, 0, weight)
    group, keys = combine_keys(parts, ~reader.dropped)

    # A sign in the text speaks for itself, whatever `bounds` says.
    marks, (strict_lower, strict_upper) = reader.value.marks, STRICT_ENDS[bounds]
    return Rows(
        group,
        keys,
        [column.own_type for column in columns.groups],
        lower,
        upper,
        marks != Mark.AT_LEAST if strict_lower else marks == Mark.ABOVE,
        marks != Mark.AT_MOST if strict_upper else marks == Mark.BELOW,
        weight,
        reader.is_duration(),
        any(numbers.is_single for numbers in reader.numbers.values()),
        reader.faults,
    )
