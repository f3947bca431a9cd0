"""Reading a batch of columns as `Rows`, with every check that concerns a single row."""

from collections.abc import Hashable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Floats, Mask
from pymc_quantile.data.reading.columns import Column, Columns
from pymc_quantile.data.reading.entries import Levels, Numbers, common_levels, read_amounts, read_weights
from pymc_quantile.data.reading.faults import Faults
from pymc_quantile.data.reading.flags import read_flags
from pymc_quantile.data.reading.labels import combine_keys, read_keys
from pymc_quantile.data.reading.rows import AMOUNTS, AT_ZERO, STRICT_ENDS, UNIT_ARGUMENTS, Conventions, Rows
from pymc_quantile.data.reading.text import Mark

_NOT_A_COUNT = (
    "`count` says how many values a row stands for, so it is a whole number and never negative. Sampling "
    "weights go to `survey_weight=`, and shares must be multiplied by the number of values observed."
)
_NOT_A_TOTAL = (
    "A total says how many values were observed, so it is a whole number and never negative. Round an "
    "`increase`; turn a rate or a share into a count first."
)
_BLANK_MAY_BE_FALSE = "If only the marked rows have an entry, the others are false."
_CENSORING_IS_NOT_MISSING = (
    "A non-detect is not missing: flag it with `left_censored=` and give `limit=`. Nor is a value that was never "
    "reached: give the last one known, with `right_censored=`."
)


class _Reader:
    """Reads one batch, noting its faults and the rows that lack something."""

    def __init__(self, columns: Columns, conventions: Conventions) -> None:
        self.n_rows = columns.n_rows
        self.given = columns.by_argument | {
            argument: Column(argument, None, pd.Series([number]).repeat(self.n_rows))
            for argument, number in conventions.shared.items()
        }
        self.notation = conventions.notation
        self.faults = Faults(columns.n_rows)
        self.dropped = np.zeros(columns.n_rows, bool)
        self.parse_text = conventions.parse_text
        self.bounds = conventions.bounds
        self.is_total = conventions.cumulative
        self.survived = np.zeros(columns.n_rows, bool)  # censored by a false `event`
        self.under_limit = np.zeros(columns.n_rows, bool)  # bounded by `limit`
        self.ignored: set[str] = set()
        self.used: set[str] = set()
        self.numbers = {
            argument: read_amounts(self.given[argument], self.faults, self.notation, conventions.parse_text)
            for argument in AMOUNTS
            if argument in self.given
        }
        nothing = Numbers(np.broadcast_to(np.nan, self.n_rows), np.zeros(self.n_rows, np.int8))
        self.value, self.lower, self.upper, self.limit = (
            self.numbers.get(name, nothing) for name in ("value", "lower", "upper", "limit")
        )

    def lacks(self, rows: Mask, problem: str, unless: str = "") -> None:
        self.faults.add_missing(rows, problem, unless)
        self.dropped |= rows

    def entries(self, row: int) -> str:
        return ", ".join(f"{argument} {self.given[argument].entry(row)}" for argument in self.numbers)

    def levels(self) -> Levels | None:
        """The ordered categories that all amounts are among, if there are such."""
        found = [
            part.levels for part in self.numbers.values() if part.levels or np.isfinite(part.values).any()
        ]
        return reduce(common_levels, found) if found else None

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
        self.lacks(empty & needed, f"the flag in {self.titles(argument)} is missing", _BLANK_MAY_BE_FALSE)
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
        self.survived = no_event
        right |= no_event | ((marks >= Mark.ABOVE) & (marks <= Mark.STARRED))
        left |= (marks >= Mark.BELOW) & (marks <= Mark.NOT_DETECTED)
        self.faults.add(
            right & left,
            f"{self.titles('right_censored', 'event', 'left_censored')}: both right- and left-censoring are "
            "marked",
            "Mark one side only. A false `event` means right-censored, so make it true for a non-detect. Give "
            "an interval with `lower=` and `upper=`.",
        )
        return right, left

    def check_bounds(self) -> None:
        value, lower, upper = self.value.values, self.lower.values, self.upper.values
        self.lacks(
            (lower == np.inf) | (upper == -np.inf),
            f"{self.titles('lower', 'upper')} give an infinite value",
            "For a value that was never reached, `lower` is the last one known and `upper` is empty.",
        )
        self.faults.add(
            (lower > upper) & np.isfinite(lower) & np.isfinite(upper),
            f"{self.titles('lower')} is above {self.titles('upper')}",
            "If a code such as 0 or -1 stands for an open side, leave that bound empty, or make it infinite. "
            "Otherwise swap or correct the bounds.",
            self.entries,
        )
        self.faults.add(
            (value < lower) | (value > upper),
            f"{self.titles('value')} lies outside the row's own bounds",
            "Give each row a value or bounds, and leave the other empty. If the bounds are an instrument's "
            "limits, put the limit in `value` and flag the row with `left_censored=` or `right_censored=`.",
            self.entries,
        )

    def with_limits(self, value: Floats, empty: Mask, left: Mask) -> Floats:
        """Give each non-detect that has no bound of its own its limit."""
        at_zero = left & (value == 0) & ("value" in self.given)
        unbounded = left & empty
        if "limit" in self.given:
            unbounded |= at_zero
            self.under_limit = unbounded | (left & (value == self.limit.values))
            self.note_use_of_limit(value, left)
            remedy = f"Fill in {self.titles('limit')} there; if it is unknown, give the highest limit that it may be."
        else:
            self.faults.add_doubt(
                at_zero,
                AT_ZERO,
                "If these are non-detects, give their detection limit with `limit=`. If the true values can be "
                "negative, as in a Tobit model, pass `limit=0`.",
            )
            remedy = "Give it with `limit=`, as a number or a column."
        self.faults.add(
            unbounded & ~np.isfinite(self.limit.values) & ~self.limit.refused,
            f"a non-detect in {self.titles('value') or self.titles('upper')} has no detection limit",
            f"{remedy} These rows are the lowest, so every quantile would be too high without them.",
            self.given["value"].entry if "value" in self.given else None,
        )
        return np.where(unbounded, self.limit.values, value) if unbounded.any() else value

    def note_use_of_limit(self, value: Floats, left: Mask) -> None:
        """A table that could mark non-detects may happen to have none, and its `limit` then does no harm."""
        if "left_censored" in self.given:
            is_ignored = (left & ~self.under_limit & (self.value.marks == Mark.NONE)).any()
        else:
            is_text = "value" in self.given and self.given["value"].entries.dtype.kind not in "fiubm"
            is_ignored = not (is_text or self.parse_text) or (~left & (value < self.limit.values)).any()
        self.ignored |= {"limit"} if is_ignored else set()
        self.used |= {"limit"} if self.under_limit.any() else set()

    def note_use_of_bounds(self, **taken: Floats) -> None:
        """``taken`` has the bounds that the rows ended up with."""
        for argument in taken.keys() & self.numbers.keys():
            given = self.numbers[argument].values
            is_filled = ~np.isnan(given)
            self.ignored |= {argument} if (is_filled & (given != taken[argument])).any() else set()
            self.used |= {argument} if (is_filled & np.isnan(self.value.values)).any() else set()

    def interval(self) -> tuple[Floats, Floats]:
        """Each row's bounds: from its value and flags if it has a value, or else as given."""
        value, lower, upper = self.value.values, self.lower.values, self.upper.values
        has_bounds = "lower" in self.given or "upper" in self.given
        empty = np.isnan(value) & ~self.value.refused
        if has_bounds:
            self.check_bounds()
            empty &= np.isnan(lower) & np.isnan(upper) & ~self.lower.refused & ~self.upper.refused
            value = np.where(np.isnan(value) & (lower == upper), lower, value)

        right, left = self.sides(~np.isnan(self.value.values if "value" in self.given else value))
        value = self.with_limits(value, empty, left)
        if self.numbers:
            titles = self.titles("value", "lower", "upper")
            self.lacks(empty & ~left, f"the value in {titles} is missing", _CENSORING_IS_NOT_MISSING)
        if "value" in self.given:
            problem = f"the value in {self.titles('value')} is infinite"
            self.lacks(np.isinf(value) & np.isinf(self.value.values), problem, _CENSORING_IS_NOT_MISSING)

        has_value = ~np.isnan(value)
        if has_bounds:
            self.faults.add(
                ~has_value & ((right & np.isfinite(upper)) | (left & np.isfinite(lower))),
                f"a censoring flag opens a side that {self.titles('lower', 'upper')} close",
                "If the value is known to lie between the bounds, unset the flag. Otherwise leave that bound empty.",
            )
            self.faults.add_doubt(
                ~has_value & np.isnan(lower) & (upper == 0) & ~self.strict_ends()[1] & (not self.is_total),
                AT_ZERO,
                "If these values are zero, make `lower` 0 too. If they can be negative, make it `-inf`.",
            )
        if has_value.all() and not right.any() and not left.any():
            return value, value
        lower, upper = np.where(has_value, value, lower), np.where(has_value, value, upper)
        lower[left | np.isnan(lower)] = -np.inf
        upper[right | np.isnan(upper)] = np.inf
        return lower, upper

    def strict_ends(self) -> tuple[Mask, Mask]:
        """Which rows exclude their lower bound, and which their upper. A sign in the text speaks for itself."""
        lower, upper = (self.survived, self.under_limit) if self.bounds is None else STRICT_ENDS[self.bounds]
        marks = self.value.marks
        return (
            (marks == Mark.ABOVE) | (lower & (marks != Mark.AT_LEAST)),
            (marks == Mark.BELOW) | (upper & (marks != Mark.AT_MOST)),
        )

    def entry(self, lower: Floats, upper: Floats) -> Floats | None:
        """What each row's value had to exceed to be in the table."""
        if "entry" not in self.numbers:
            return None
        entry = self.numbers["entry"].values
        self.lacks(
            np.isnan(entry) & ~self.numbers["entry"].refused,
            f"the entry in {self.titles('entry')} is missing",
            "A row that was observed from the start has an entry below every value, such as 0 or -inf.",
        )
        # An interval may start at its row's entry or before it; a value, censored or not, comes after.
        is_late = (
            (entry >= upper)
            | (entry >= self.value.values)
            | ((entry > lower) & np.isinf(upper) & np.isfinite(lower))
        )
        self.faults.add(
            is_late & ~self.dropped,
            f"{self.titles('entry')} is at or after the value",
            "A row is in the table because its value exceeds its entry, on the same scale: both ages, say, and "
            "not an age and a time since entry. If a value equal to the entry would be seen, lower every entry "
            "by half a unit. A row censored at its entry was never at risk, and can be removed.",
            self.entries,
        )
        return entry

    def labels(self, columns: list[Column]) -> list[tuple[NDArray[np.intp], list[Any]]]:
        parts = [read_keys(column) for column in columns]
        for column, (codes, _) in zip(columns, parts, strict=True):
            self.lacks(codes < 0, f"the label in {column.title} is missing")
        return parts

    def weights(self, argument: str, remedy: str) -> NDArray[Any] | None:
        if argument not in self.given:
            return None
        weight, empty = read_weights(self.given[argument], self.faults, self.notation, remedy)
        self.lacks(empty, f"the number in {self.titles(argument)} is missing")
        return weight


def read_rows(columns: Columns, conventions: Conventions) -> Rows:
    """Read a batch. Its faults are noted and not raised, as other batches may add to them."""
    reader = _Reader(columns, conventions)
    lower, upper = reader.interval()
    if "value" in reader.given:
        reader.note_use_of_bounds(lower=lower, upper=upper)
    entry = reader.entry(lower, upper)
    weight = reader.weights("count", _NOT_A_TOTAL if conventions.cumulative else _NOT_A_COUNT)
    if weight is None:
        weight = np.broadcast_to(np.int64(1), columns.n_rows)
    survey_weight = reader.weights("survey_weight", "Correct them; a row outside the sample has weight 0.")
    if survey_weight is not None:
        weight = np.where(survey_weight > 0, weight, 0)
    parts = reader.labels(columns.groups)
    strata, clusters = (
        reader.labels([column for name, column in reader.given.items() if name.startswith(argument)])
        for argument in UNIT_ARGUMENTS
    )
    if reader.dropped.any():
        weight = np.where(reader.dropped, 0, weight)
    kept = ~reader.dropped
    group, keys = combine_keys(parts, kept)
    unit, unit_keys = None, list[Hashable]()
    if strata or clusters:
        unit, unit_keys = combine_keys([combine_keys(strata, kept), combine_keys(clusters, kept)], kept)

    strict_lower, strict_upper = reader.strict_ends()
    if entry is not None:
        strict_lower = strict_lower | (entry >= lower)
        lower = np.fmax(lower, entry)
    return Rows(
        group=group,
        keys=keys,
        group_types=[column.own_type for column in columns.groups],
        lower=lower,
        upper=upper,
        strict_lower=strict_lower,
        strict_upper=strict_upper,
        entry=entry,
        weight=weight,
        survey_weight=survey_weight,
        unit=unit,
        unit_keys=unit_keys,
        is_clustered=bool(clusters),
        is_duration=reader.is_duration(),
        is_single=any(numbers.is_single for numbers in reader.numbers.values()),
        levels=reader.levels(),
        ignored=frozenset(reader.ignored),
        used=frozenset(reader.used),
        faults=reader.faults,
    )
