"""Rows in one form, whichever arguments described them, with every check that concerns a single row."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.data.reading.columns import Column, Columns, OwnType
from pymc_quantile.data.reading.entries import Categories, Numbers, read_amounts, read_flags, read_numbers
from pymc_quantile.data.reading.faults import Faults, show
from pymc_quantile.data.reading.labels import combine_keys, read_keys
from pymc_quantile.data.reading.text import LARGEST_EXACT_INTEGER, Mark, Notation

AMOUNTS = ("value", "lower", "upper", "limit", "entry")
# Whether the lower and the upper bound are themselves excluded.
_STRICT_ENDS = {"inclusive": (False, False), "strict": (True, True), "(]": (True, False), "[)": (False, True)}
_NOT_A_COUNT = (
    "`count` says how many values were observed, so it is a whole number and never negative. Sampling weights go "
    "to `survey_weight=`. Round an `increase` in a histogram, and turn a rate or a share into a count first."
)
_CENSORING_IS_NOT_MISSING = (
    "A non-detect is not missing: flag it with `left_censored=` and give `limit=`. Nor is a value that was never "
    "reached: give the last one known, with `right_censored=`."
)


@dataclass
class Conventions:
    """The keywords that say how to read the columns. ``shared`` has those given as one number for all rows."""

    bounds: str | None = None
    parse_text: bool = False
    cumulative: bool = False
    drop_missing: bool = False
    decimal: str = "."
    thousands: str | None = None
    unit: str | None = None
    shared: dict[str, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.unit, str | None):
            raise TypeError(f"`unit` must be text such as 'days', got {self.unit!r:.60}.")
        for name in ("parse_text", "cumulative", "drop_missing"):
            if not pd.api.types.is_scalar(switch := getattr(self, name)) or switch not in (True, False):
                hint = " Give the running totals as `count=`." if name == "cumulative" else ""
                raise TypeError(f"`{name}` must be True or False, got {switch!r:.60}.{hint}")
        if not isinstance(self.bounds, str | None) or self.bounds not in (None, *_STRICT_ENDS):
            choices = ", ".join(map(repr, _STRICT_ENDS))
            raise ValueError(f"`bounds` must be one of {choices}; got {self.bounds!r:.60}.")
        self.notation = Notation(self.decimal, self.thousands)
        self.notation.check()


class Rows(NamedTuple):
    """A batch of rows. An exact value has equal bounds, and an open side is infinite.

    Rows to be dropped stay in place, with group -1 and weight 0.
    """

    lower: Floats
    upper: Floats
    strict_lower: Mask
    strict_upper: Mask
    entry: Floats | None
    weight: Ints
    survey_weight: Floats | None
    group: Ints  # points into `keys`
    keys: list[Hashable]
    unit: Ints | None  # points into `unit_keys`, if there are clusters or strata
    unit_keys: list[Hashable]  # pairs of a stratum's label and a cluster's
    group_types: list[OwnType]
    is_duration: bool
    is_single: bool
    categories: Categories | None
    faults: Faults

    @property
    def mass(self) -> NDArray[Any]:
        """What each row adds to the counts."""
        return self.weight if self.survey_weight is None else self.weight * self.survey_weight

    def slice(self, start: int, stop: int) -> "Rows":
        return Rows._make(part[start:stop] if isinstance(part, np.ndarray) else part for part in self)

    def in_units_of(self, size: float) -> "Rows":
        if size == 1:
            return self
        entry = None if self.entry is None else self.entry / size
        return self._replace(lower=self.lower / size, upper=self.upper / size, entry=entry)

    def describe(self, row: int) -> str:
        """A row's value or interval, for messages."""
        lower, upper = self.lower[row], self.upper[row]
        if lower == upper:
            return show(lower)
        above = f"{'above' if self.strict_lower[row] else 'at least'} {show(lower)}"
        below = f"{'below' if self.strict_upper[row] else 'at most'} {show(upper)}"
        return above if upper == np.inf else below if lower == -np.inf else f"{above} and {below}"


class _Reader:
    """Reads one batch, noting its faults and the rows that lack something."""

    def __init__(self, columns: Columns, conventions: Conventions) -> None:
        self.conventions, self.n_rows = conventions, columns.n_rows
        self.given = columns.by_argument | {
            argument: Column.of(pd.Series([number]).repeat(self.n_rows), argument)
            for argument, number in conventions.shared.items()
        }
        self.faults = Faults(self.n_rows, seen={"ignored": frozenset(), "used": frozenset()})
        # `survived` marks the rows with a false `event`, and `under_limit` those that `limit` bounds.
        self.dropped, self.survived, self.under_limit = np.zeros((3, self.n_rows), bool)
        self.numbers = {
            name: read_amounts(self.given[name], self.faults, conventions.notation, conventions.parse_text)
            for name in AMOUNTS
            if name in self.given
        }
        nothing = Numbers(np.broadcast_to(np.nan, self.n_rows), np.zeros(self.n_rows, np.int8))
        self.value, self.lower, self.upper, self.limit, self.entry = (
            self.numbers.get(name, nothing) for name in AMOUNTS
        )

    def lacks(self, rows: Mask, problem: str, unless: str = "") -> None:
        self.faults.add_missing(rows, problem, unless)
        self.dropped |= rows

    def note_use(self, argument: str, **outcomes: Any) -> None:
        """Whether some row ``used`` a bound or limit, and whether some row ``ignored`` one."""
        for outcome, rows in outcomes.items():
            self.faults.seen[outcome] |= {argument} if np.any(rows) else set()

    def entries(self, row: int) -> str:
        return ", ".join(f"{argument} {self.given[argument].entry(row)}" for argument in self.numbers)

    def titles(self, *arguments: str) -> str:
        return " and ".join(self.given[argument].title for argument in arguments if argument in self.given)

    def kind_of_amounts(self) -> tuple[bool, bool, Categories | None]:
        """Whether they are durations, whether they are in single precision, and their ordered categories."""
        durations = [name for name, own in self.numbers.items() if own.is_duration]
        filled = [
            name for name, own in self.numbers.items() if own.categories or np.isfinite(own.values).any()
        ]
        if durations and (plain := [name for name in filled if name not in durations]):
            raise TypeError(
                f"There are durations in {self.titles(*durations)} but plain numbers in {self.titles(*plain)}. "
                "Give both as durations, or both as numbers."
            )
        categories = reduce(Categories.common, [self.numbers[name].categories for name in filled] or [None])
        return bool(durations), any(own.is_single for own in self.numbers.values()), categories

    def flags(self, argument: str, needed: Mask) -> tuple[Mask, Mask]:
        """Where a flag is set and where it is not; neither, if it is not given."""
        if argument not in self.given:
            return np.zeros(self.n_rows, bool), np.zeros(self.n_rows, bool)
        is_set, is_unset, empty = read_flags(self.given[argument], self.faults)
        unless = "If only the marked rows have an entry, the others are false."
        self.lacks(empty & needed, f"the flag in {self.titles(argument)} is missing", unless)
        return is_set, is_unset

    def sides(self, needed: Mask) -> tuple[Mask, Mask]:
        """Which rows the flags and the text mark as open above, and as open below."""
        right, not_right = self.flags("right_censored", needed)
        event, self.survived = self.flags("event", needed)
        left, _ = self.flags("left_censored", needed)
        self.faults.add(
            (right & event) | (not_right & self.survived),
            f"{self.titles('right_censored', 'event')} contradict each other",
            "`event` is true for an observed value and `right_censored` for a censored one. Give only one.",
        )
        marks = self.value.marks
        right |= self.survived | ((marks >= Mark.ABOVE) & (marks <= Mark.STARRED))
        left |= (marks >= Mark.BELOW) & (marks <= Mark.NOT_DETECTED)
        self.faults.add(
            right & left,
            f"{self.titles('right_censored', 'event', 'left_censored')}: both sides are marked as censored",
            "Mark one side only. A false `event` means right-censored, so make it true for a non-detect. Give "
            "an interval with `lower=` and `upper=`.",
        )
        return right, left

    def check_bounds(self, has_value: Mask, right: Mask, left: Mask) -> None:
        value, lower, upper = self.value.values, self.lower.values, self.upper.values
        bounds = self.titles("lower", "upper")
        unless = "For a value that was never reached, `lower` is the last one known and `upper` is empty."
        self.lacks((lower == np.inf) | (upper == -np.inf), f"{bounds} give an infinite value", unless)
        self.faults.add(
            (lower > upper) & np.isfinite(lower) & np.isfinite(upper),
            f"{self.titles('lower')} is above {self.titles('upper')}",
            "If a code such as 0 or -1 stands for an open side, leave that bound empty. Otherwise correct them.",
            self.entries,
        )
        self.faults.add(
            (value < lower) | (value > upper),
            f"{self.titles('value')} lies outside the row's own bounds",
            "Give each row a value or bounds, and leave the other empty. If the bounds are an instrument's "
            "limits, put the limit in `value` and flag the row with `left_censored=` or `right_censored=`.",
            self.entries,
        )
        self.faults.add(
            ~has_value & ((right & np.isfinite(upper)) | (left & np.isfinite(lower))),
            f"a censoring flag opens a side that {bounds} close",
            "If the value is known to lie between the bounds, unset the flag. Otherwise leave that bound empty.",
        )
        up_to_zero = ~has_value & np.isnan(lower) & (upper == 0) & ~self.strict_ends()[1]
        self.faults.add(
            up_to_zero & (not self.conventions.cumulative),
            "no value is negative, yet the bounds put one at or below zero",
            "If these values are zero, make `lower` 0 too. If they can be negative, make it `-inf`.",
            kind="at zero",
        )

    def with_limits(self, value: Floats, empty: Mask, left: Mask) -> Floats:
        """Give each non-detect that has no bound of its own its limit."""
        limit = self.limit.values
        at_zero = left & (value == 0) & ("value" in self.given)
        unbounded = left & empty
        if "limit" in self.given:
            unbounded |= at_zero
            self.under_limit = unbounded | (left & (value == limit))
            # A table that could mark non-detects may happen to have none, and its `limit` then does no harm.
            if "left_censored" in self.given:
                ignored = left & ~self.under_limit & (self.value.marks == Mark.NONE)
            else:
                is_text = "value" in self.given and self.given["value"].entries.dtype.kind not in "fiubm"
                ignored = (~left & (value < limit)) | (not is_text and not self.conventions.parse_text)
            self.note_use("limit", used=self.under_limit, ignored=ignored)
        else:
            self.faults.add(
                at_zero,
                "no value is negative, yet one is flagged as lying at or below zero",
                "If these are non-detects, give their detection limit with `limit=`. If the true values can be "
                "negative, as in a Tobit model, pass `limit=0`.",
                kind="at zero",
            )
        if not unbounded.any():
            return value
        self.faults.add(
            unbounded & (self.limit.empty | np.isinf(limit)),
            f"a non-detect in {self.titles('value') or self.titles('upper')} has no detection limit",
            "Give it with `limit=`, as a number or a column; if it is unknown, give the highest that it may be. "
            "These rows are the lowest, so every quantile would be too high without them.",
            self.given["value"].entry if "value" in self.given else None,
        )
        return np.where(unbounded, limit, value)

    def interval(self) -> tuple[Floats, Floats]:
        """Each row's bounds: from its value and flags if it has a value, or else as given."""
        value, lower, upper = self.value.values, self.lower.values, self.upper.values
        has_bounds = "lower" in self.given or "upper" in self.given
        empty = self.value.empty
        if has_bounds:
            empty &= self.lower.empty & self.upper.empty
            value = np.where(np.isnan(value) & (lower == upper), lower, value)
        right, left = self.sides(~np.isnan(self.value.values if "value" in self.given else value))
        value = self.with_limits(value, empty, left)
        if self.numbers:
            problem = f"the value in {self.titles('value', 'lower', 'upper')} is"
            self.lacks(empty & ~left, f"{problem} missing", _CENSORING_IS_NOT_MISSING)
            self.lacks(np.isinf(self.value.values), f"{problem} infinite", _CENSORING_IS_NOT_MISSING)
        has_value = ~np.isnan(value)
        if has_bounds:
            self.check_bounds(has_value, right, left)
        if has_value.all() and not right.any() and not left.any():
            lower = upper = value
        else:
            lower, upper = np.where(has_value, value, lower), np.where(has_value, value, upper)
            lower[left | np.isnan(lower)] = -np.inf
            upper[right | np.isnan(upper)] = np.inf
        for name, taken in {"lower": lower, "upper": upper}.items():
            if name in self.given and "value" in self.given:
                is_filled = ~np.isnan(bound := self.numbers[name].values)
                self.note_use(name, used=is_filled & self.value.empty, ignored=is_filled & (bound != taken))
        return lower, upper

    def strict_ends(self) -> tuple[Mask, Mask]:
        """Which rows exclude their lower bound, and which their upper. A sign in the text speaks for itself."""
        bounds, marks = self.conventions.bounds, self.value.marks
        lower, upper = (self.survived, self.under_limit) if bounds is None else _STRICT_ENDS[bounds]
        strict_lower = (marks == Mark.ABOVE) | (lower & (marks != Mark.AT_LEAST))
        return strict_lower, (marks == Mark.BELOW) | (upper & (marks != Mark.AT_MOST))

    def checked_entry(self, lower: Floats, upper: Floats) -> Floats:
        """What each row's value had to exceed to be in the table."""
        entry = self.entry.values
        unless = "A row that was observed from the start has an entry below every value, such as 0 or -inf."
        self.lacks(self.entry.empty, f"the entry in {self.titles('entry')} is missing", unless)
        # An interval may start at its row's entry or before it; a value, censored or not, comes after.
        is_late = (entry >= upper) | (entry >= self.value.values)
        is_late |= (entry > lower) & np.isinf(upper) & np.isfinite(lower)
        self.faults.add(
            is_late & ~self.dropped,
            f"{self.titles('entry')} is at or after the value",
            "A row is in the table because its value exceeds its entry, on the same scale: both ages, say, and "
            "not an age and a time since entry. If a value equal to the entry would be seen, lower every entry "
            "by half a unit. A row censored at its entry was never at risk, and can be removed.",
            self.entries,
        )
        return entry

    def labels(self, columns: list[Column]) -> list[tuple[Ints, list[Any]]]:
        parts = [read_keys(column) for column in columns]
        for column, (codes, _) in zip(columns, parts, strict=True):
            self.lacks(codes < 0, f"the label in {column.title} is missing")
        return parts

    def weights(self, argument: str) -> Floats:
        """Counts or survey weights, with 0 in place of any that is refused."""
        column = self.given[argument]
        numbers = read_numbers(column, self.faults, self.conventions.notation)
        weights = numbers.values
        valid = (weights >= 0) & (weights < np.inf) & (not numbers.is_duration)
        problem = "a finite number of zero or more"
        remedy = "Correct them; a row outside the sample has weight 0."
        if argument == "count":
            valid &= (weights <= LARGEST_EXACT_INTEGER) & (weights == np.floor(weights))
            problem, remedy = "a count", _NOT_A_COUNT
        is_bad = ~valid & ~np.isnan(weights) & (numbers.marks == Mark.NONE)
        self.faults.add(is_bad, f"{column.title} is not {problem}", remedy, column.entry)
        self.lacks(numbers.empty, f"the number in {column.title} is missing")
        return np.where(valid, weights, 0)


def read_rows(columns: Columns, conventions: Conventions) -> Rows:
    """Read a batch. Its faults are noted and not raised, as other batches may add to them."""
    reader = _Reader(columns, conventions)
    lower, upper = reader.interval()
    strict_lower, strict_upper = reader.strict_ends()
    entry = survey_weight = unit = None
    if "entry" in reader.given:
        entry = reader.checked_entry(lower, upper)
        lower, strict_lower = np.fmax(lower, entry), strict_lower | (entry >= lower)
    weight = np.broadcast_to(np.int64(1), columns.n_rows)
    if "count" in reader.given:
        weight = reader.weights("count").astype(np.int64)
    if "survey_weight" in reader.given:
        survey_weight = reader.weights("survey_weight")
        weight = np.where(survey_weight > 0, weight, 0)
    groups, strata, clusters = map(reader.labels, (columns.groups, columns.strata, columns.clusters))
    kept = ~reader.dropped
    weight = weight if kept.all() else np.where(kept, weight, 0)
    unit_keys: list[Hashable] = []
    if strata or clusters:
        unit, unit_keys = combine_keys([combine_keys(strata, kept), combine_keys(clusters, kept)], kept)
    amounts = lower, upper, strict_lower, strict_upper, entry, weight, survey_weight
    labels = *combine_keys(groups, kept), unit, unit_keys, [column.own_type for column in columns.groups]
    rows = Rows(*amounts, *labels, *reader.kind_of_amounts(), reader.faults)
    return _as_buckets(rows) if conventions.cumulative else rows


def _as_buckets(totals: Rows) -> Rows:
    """A whole table of running totals as buckets. Each starts at the next lower bound of its group and cluster."""
    kept, faults = np.flatnonzero(totals.group >= 0), totals.faults
    series = totals.group if totals.unit is None else totals.group * len(totals.unit_keys) + totals.unit
    order = kept[np.lexsort((totals.upper[kept], series[kept]))]
    follows = series[order[1:]] == series[order[:-1]]
    previous = np.full(len(totals.group), -1)
    previous[order[1:][follows]] = order[:-1][follows]
    lower = np.where(previous >= 0, totals.upper[previous], -np.inf)
    earlier = np.where(previous >= 0, totals.weight[previous], 0)
    # Entries that could not be read would only show as further faults.
    if not faults.count("error"):
        faults.add(
            repeated := lower == totals.upper,
            "a group has the same `upper` again",
            "Running totals need one row for each group and bound. Keep one moment's totals, and add to `group` "
            "the column that tells the series apart, or sum the series at each bound.",
        )
        faults.add(
            (totals.weight < earlier) & ~repeated.any(),
            "the running total in `count` falls",
            "A total counts all values up to its bound, so it cannot fall. If each count is for one bucket "
            "alone, give `lower=` too and leave out `cumulative=True`.",
            lambda row: f"{show(totals.weight[row])} after {show(earlier[row])}",
        )
        names = totals.categories and totals.categories.names
        is_cut = (totals.upper < len(names) - 1) | totals.strict_upper if names else totals.upper < np.inf
        faults.add(
            is_cut & (totals.group >= 0) & ~np.isin(np.arange(len(previous)), previous),
            f"a histogram ends without its {'highest category' if names else '+Inf row'}",
            "That row counts all the group's values, and every quantile would be too low without it. If no value "
            "lies above the last bound, add the row with the same total.",
            lambda row: f"group {show(totals.keys[totals.group[row]])}, up to {show(totals.upper[row])}",
        )
    if not (totals.upper[kept] < 0).any():
        # Histograms count amounts that cannot be negative, unless some bound says that they can.
        lower[(totals.upper == 0) & ~totals.strict_upper] = 0
    weight = np.maximum(totals.weight - earlier, 0)
    return totals._replace(lower=lower, strict_lower=~totals.strict_upper, weight=weight)
