"""Opening a table, in memory or lazy: its rows, and the overview that is needed before they can be counted.

Each batch of a lazy table is read as a table in memory is, so the answers and the errors are the same. What is kept
of a batch is a summary, with a method `merge` for the summary of the rows after it, and `compact` to bound its size.
"""

import datetime as dt
from collections.abc import Callable, Hashable
from decimal import Decimal
from functools import partial
from numbers import Real
from operator import add, or_
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.aliases import ColumnLike, Table
from pymc_quantile.core.compiled import Floats, Ints, Mask, Positions
from pymc_quantile.data.reading.batches import as_lazy, collect, column_names, summarise_batches
from pymc_quantile.data.reading.columns import LABELS, OwnType, check_name, gather, with_default_value
from pymc_quantile.data.reading.entries import Categories, choose_unit, count_by_unit
from pymc_quantile.data.reading.faults import Faults
from pymc_quantile.data.reading.rows import AMOUNTS, Conventions, Rows, read_rows
from pymc_quantile.data.reading.text import LARGEST_EXACT_INTEGER
from pymc_quantile.data.worth import Units
from pymc_quantile.warning import warn_user

KINDS = ("exact", "bounds", "entries")
# The most points in a sketch: several for each cell of the finest grid.
MAX_POINTS = 4096
# The most ranges that a pass over a lazy table keeps, which take 3 MB.
MAX_RANGES = 2**17
COLUMN_ARGUMENTS = (*AMOUNTS, "right_censored", "left_censored", "event", "count", "survey_weight", *LABELS)
_ONE_AMOUNT = Real | Decimal | dt.timedelta | np.timedelta64
CHANGED = (
    "The lazy table gave other rows when it was read again. It is read several times, so it must not sample at "
    "random, change meanwhile or be a stream. Write it to Parquet files first, and pass a scan of those."
)
_UNUSED = {
    "lower": "For intervals, leave out `value`. If it says when each row came under observation, it is `entry=`.",
    "upper": "For intervals, leave out `value`. If values were cut off at it, flag them with `right_censored=`.",
    "limit": "If zeros or small values stand for non-detects, set them to 0 and flag them with `left_censored=`.",
}


class Histogram(NamedTuple):
    """Weights of disjoint, increasing ranges ``low..high``, whose ends are values that occur.

    Values share a range when they agree in all but the last ``shift`` bits.
    """

    low: Floats
    high: Floats
    weight: Ints
    shift: int = 0

    def joined(self, shift: int) -> "Histogram":
        """Join the ranges that agree in all but the last ``shift`` bits."""
        leading = self.low.view(np.int64) >> shift if shift else self.low
        is_start = np.concatenate([[True], leading[1:] != leading[:-1]])
        if is_start.all():
            return self._replace(shift=shift)
        starts = np.flatnonzero(is_start)
        high, weight = np.maximum.reduceat(self.high, starts), np.add.reduceat(self.weight, starts)
        return Histogram(self.low[starts], high, weight, shift)

    def compact(self) -> "Histogram":
        """The finest form with at most `MAX_RANGES` ranges."""
        if len(self.low) <= MAX_RANGES:
            return self.joined(self.shift)
        bits = self.low.view(np.uint64)
        widest_step_to_lose = np.partition(bits[1:] ^ bits[:-1], -MAX_RANGES)[-MAX_RANGES]
        return self.joined(max(self.shift, int(widest_step_to_lose).bit_length()))

    def take(self, ranges: Positions) -> "Histogram":
        return Histogram(self.low[ranges], self.high[ranges], self.weight[ranges], self.shift)

    def merge(self, other: "Histogram") -> "Histogram":
        """The ranges of both, in order. They are disjoint again once they are made compact."""
        both = Histogram._make([*map(np.append, self[:3], other[:3]), max(self.shift, other.shift)])
        return both.take(np.argsort(both.low, kind="stable"))

    def within(self, ranges: "Histogram") -> "Histogram":
        """The part that lies inside another histogram's ranges."""
        holder = np.searchsorted(ranges.low, self.low, side="right") - 1
        return self.take((holder >= 0) & (self.low <= ranges.high[holder]))


def distinct_points(rows: Rows, kind: str) -> Histogram:
    """Every distinct exact value, finite bound or entry, with its total weight."""
    counted = rows.weight > 0
    if kind == "exact":
        places = [(rows.lower, counted & (rows.lower == rows.upper))]
    elif kind == "bounds":
        counted &= rows.lower != rows.upper
        places = [(side, counted & np.isfinite(side)) for side in (rows.lower, rows.upper)]
    else:
        entry = np.broadcast_to(np.nan, len(counted)) if rows.entry is None else rows.entry
        places = [(entry, counted & np.isfinite(entry))]
    points = np.concatenate([column[wanted] for column, wanted in places])
    points += 0.0  # -0.0 has other bits than 0.0.
    if rows.weight.max(initial=0) <= 1:
        points.sort()
        weight = np.broadcast_to(np.int64(1), len(points))
    else:
        order = np.argsort(points)
        points = points[order]
        weight = np.concatenate([rows.weight[wanted] for _, wanted in places])[order]
    return Histogram(points, points, weight).joined(0)


def sketch(histogram: Histogram, count_within: Callable[[Histogram], Histogram]) -> list[Histogram]:
    """Two sets of distinct points that stand for all values when the support is chosen: all twice, if they are few.

    Otherwise the first has the middle value of each block of ranks, with the block's weight. The second has those
    and all heavy values, with their own. ``count_within`` passes over the table again, for a finer histogram of the
    given ranges. Fixed ranks follow any change of units or origin, and depend on neither row order nor batches.
    """
    if len(histogram.low) <= MAX_POINTS:
        return [histogram, histogram]
    # Half of the points go to even blocks, and an eighth to each tail, where the blocks shrink to single values.
    total = int(histogram.weight.sum())
    tail = np.geomspace(1, max(total / 64, 1), MAX_POINTS // 8).round()
    edges = np.concatenate([np.linspace(0, total, MAX_POINTS // 2 + 1).round(), tail, total - tail])
    edges = np.unique(edges).astype(np.int64)
    while True:
        middles = np.searchsorted(np.cumsum(histogram.weight), (edges[:-1] + edges[1:]) // 2, side="right")
        is_wanted = histogram.weight > total / (2 * MAX_POINTS)  # half of a point's share
        is_wanted[middles] = True
        too_wide = is_wanted & (histogram.low < histogram.high)
        if not too_wide.any():
            points, starts = np.unique(histogram.low[middles], return_index=True)
            blocks = Histogram(points, points, np.add.reduceat(np.diff(edges), starts))
            return [blocks, histogram.take(is_wanted)]
        histogram = histogram.take(~too_wide).merge(count_within(histogram.take(too_wide)))


class Overview(NamedTuple):
    """A summary of consecutive rows. Each field merges by its entry in `_MERGED_BY`, or else by addition."""

    faults: Faults
    keys: frozenset[Hashable]
    unit_keys: frozenset[Hashable]
    group_types: list[OwnType]
    categories: Categories | None
    n_dropped: int
    n_counted: int  # rows with a positive weight
    n_exact: int
    n_intervals: int  # with two finite bounds
    n_negative: int
    total_weight: float
    largest_survey_weight: float
    censored_above: float  # the largest bound of a row open above, or -inf
    censored_below: float  # the smallest bound of a row open below, or inf
    strictly_below: float  # the same, of those that exclude their bound
    is_duration: bool
    durations: Any  # as from `count_by_unit`
    histograms: list[Histogram]  # by kind, if a support is to be chosen

    def merge(self, later: "Overview") -> "Overview":
        if not (self.faults.n_rows and later.faults.n_rows):
            return self if self.faults.n_rows else later
        pairs = zip(self._fields, self, later, strict=True)
        return Overview._make(_MERGED_BY.get(name, add)(one, other) for name, one, other in pairs)

    def unit(self, asked: str | None) -> tuple[str | None, float]:
        """The unit's name, and its size in the terms that the values were read in."""
        return choose_unit(asked, self.durations) if self.is_duration else (asked, 1.0)

    def compact(self) -> "Overview":
        return self._replace(histograms=[histogram.compact() for histogram in self.histograms])


def _common_type(one: OwnType, other: OwnType) -> OwnType:
    if isinstance(one, pd.CategoricalDtype) and isinstance(other, pd.CategoricalDtype):
        return one if one.categories.equals(other.categories) else None
    return one if one is other else None


_MERGED_BY: dict[str, Callable[[Any, Any], Any]] = {
    "faults": Faults.merge,
    "categories": Categories.common,
    "group_types": lambda one, other: list(map(_common_type, one, other)),
    "histograms": lambda one, other: list(map(Histogram.merge, one, other)),
    **dict.fromkeys(("keys", "unit_keys", "is_duration"), or_),
    **dict.fromkeys(("largest_survey_weight", "censored_above"), max),
    **dict.fromkeys(("censored_below", "strictly_below"), min),
}


def _overview(rows: Rows, with_histograms: bool) -> Overview:
    counted = rows.weight > 0
    exact = counted & (rows.lower == rows.upper)
    open_above, open_below = counted & (rows.upper == np.inf), counted & (rows.lower == -np.inf)
    return Overview(
        rows.faults,
        frozenset(rows.keys),
        frozenset(rows.unit_keys),
        rows.group_types,
        rows.categories,
        n_dropped=int(np.count_nonzero(rows.group < 0)),
        n_counted=int(np.count_nonzero(counted)),
        n_exact=int(np.count_nonzero(exact)),
        n_intervals=int(np.count_nonzero(counted & ~exact & ~open_above & ~open_below)),
        n_negative=int(np.count_nonzero(counted & ((rows.upper < 0) | ((rows.lower < 0) & ~open_below)))),
        total_weight=rows.weight.sum(dtype=np.float64),
        largest_survey_weight=0 if rows.survey_weight is None else rows.survey_weight[counted].max(initial=0),
        censored_above=rows.lower[open_above].max(initial=-np.inf),
        censored_below=rows.upper[open_below].min(initial=np.inf),
        strictly_below=rows.upper[open_below & rows.strict_upper].min(initial=np.inf),
        is_duration=rows.is_duration,
        durations=count_by_unit(rows.lower, rows.upper, rows.weight) if rows.is_duration else 0,
        histograms=[distinct_points(rows, kind) for kind in KINDS if with_histograms],
    )


def _check_together(given: set[str], cumulative: bool) -> None:
    if cumulative and (wrong := sorted((given - set(LABELS)) ^ {"upper", "count"})):
        raise TypeError(
            "`cumulative=True` needs each bucket's bound as `upper=` and the number of values up to it as `count=`. "
            f"It does not go {'with' if wrong[0] in given else 'without'} `{wrong[0]}`."
        )
    if not cumulative and len(given & {"lower", "upper"}) == 1 and "value" not in given:
        raise TypeError(
            "`lower` and `upper` go together. For values censored on one side, give `value=` with "
            "`right_censored=` or `left_censored=`, and for a histogram's running totals, `cumulative=True`."
        )


def _summarise(arguments: dict[str, Any], conventions: Conventions, summarise: Any, batch: Table) -> Any:
    return summarise(read_rows(gather(batch, arguments), conventions)).compact()


class OpenTable:
    """A table whose arguments were checked, and its `overview`. ``named`` has None for any that is left out.

    Of a lazy table, ``columns`` and ``rows`` have no rows.
    """

    def __init__(
        self, frame: Table, named: dict[str, Any], conventions: Conventions, with_histograms: bool = False
    ) -> None:
        self.arguments = {argument: given for argument, given in named.items() if given is not None}
        self.conventions = conventions
        _check_together(set(self.arguments), conventions.cumulative)
        for argument in ("limit", "entry"):
            given = self.arguments.get(argument)
            if isinstance(given, _ONE_AMOUNT) and not isinstance(given, bool):
                conventions.shared[argument] = self.arguments.pop(argument)
        self.lazy = as_lazy(frame)
        if self.lazy is not None and conventions.cumulative:
            # A total needs the one before it, which may lie in any batch. There is only one for each bucket.
            frame, self.lazy = collect(self.lazy), None
        elif self.lazy is not None:
            self._names = self._lazy_names()
            frame = {name: [] for name in self._names}
        self.columns = gather(frame, self.arguments)
        self.rows = read_rows(self.columns, conventions)
        self.overview: Overview = self.summarise(partial(_overview, with_histograms=with_histograms))
        self._check_overview()
        unit_keys = self.overview.unit_keys
        self.units = Units.of(unit_keys, bool(self.columns.clusters)) if unit_keys else None

    def _lazy_names(self) -> list[str]:
        """The columns to read."""
        names, wanted = column_names(self.lazy), []
        self.arguments = with_default_value(self.arguments, names)
        for argument, given in self.arguments.items():
            are_several = argument in LABELS and isinstance(given, list | tuple)
            for name in given if are_several else [given]:
                if not isinstance(name, str):
                    raise TypeError(f"With a lazy table, `{argument}` must name a column. Add one for it.")
                check_name(name, names, argument)
                wanted.append(name)
            if are_several:
                self.arguments[argument] = list(dict.fromkeys(given)) or None
        return list(dict.fromkeys(wanted))

    def summarise(self, summarise: Callable[[Rows], Any]) -> Any:
        """One summary of all rows. For a lazy table it takes a pass over the columns."""
        if self.lazy is None:
            return summarise(self.rows)
        of_batch = partial(_summarise, self.arguments, self.conventions, summarise)
        return summarise_batches(self.lazy, self._names, of_batch)

    def _check_overview(self) -> None:
        """Raise the rows' faults, refuse what is ambiguous, and warn of what is dropped."""
        overview, faults, index = self.overview, self.overview.faults, self.columns.index
        dropped = faults.check(index, self.conventions.drop_missing)
        if faults.n_rows == 0:
            raise ValueError("The table is empty: it has no rows. Check how it was read or filtered.")
        if overview.n_dropped == faults.n_rows:
            raise ValueError(f"The table is empty once incomplete rows are dropped. {dropped}")
        if overview.total_weight > LARGEST_EXACT_INTEGER:
            raise ValueError(
                f"`count` adds up to {overview.total_weight:.3g}, more than can be counted exactly (2**53). It "
                "must count observed values; sampling weights go to `survey_weight=`."
            )
        if name := min(faults.seen["ignored"] - faults.seen["used"], default=None):
            raise ValueError(f"`{name}` has no effect, as every row has its own value. {_UNUSED[name]}")
        if not overview.n_negative:
            faults.refuse(index, "at zero")
        if dropped:
            warn_user(f"Dropped {overview.n_dropped:,} of {faults.n_rows:,} rows. {dropped}")


class TableRows(NamedTuple):
    """One entry for each row of the table, in its order."""

    lower: Floats  # equal to `upper` for an exact value, and infinite for an open side
    upper: Floats
    strict_lower: Mask
    strict_upper: Mask
    entry: Floats  # -inf without delayed entry
    weight: NDArray[Any]  # `repeats` times any survey weight
    repeats: Ints  # how many values the row stands for; 0 if it was dropped
    is_survey: bool
    unit: str | None
    support_names: tuple[str, ...] | None  # of ordered categories, whose values are their positions
    n_dropped: int
    cluster: Ints | None  # numbered from 0, and -1 for a row that was dropped
    stratum: Ints | None  # likewise


def read_table(frame: Table, value: ColumnLike = None, group: ColumnLike = None, **options: Any) -> TableRows:
    """Read a table in memory. ``options`` are the keywords of `tabulate` that say what the rows hold."""
    named = {name: options.pop(name, None) for name in COLUMN_ARGUMENTS} | {"value": value, "group": group}
    table = OpenTable(frame, named, Conventions(**options))
    if table.lazy is not None:
        raise TypeError("This model needs the rows one by one, so a lazy table must be collected first.")
    unit, unit_size = table.overview.unit(table.conventions.unit)
    rows = table.rows.in_units_of(unit_size)
    cluster = stratum = None
    if (units := table.units) is not None:
        place = units.positions(rows.unit_keys)[rows.unit]
        cluster = place if units.are_clusters else None
        stratum = None if named["strata"] is None else np.append(units.stratum, -1)[place]
        if not units.are_clusters:
            units.check_sizes(np.bincount(units.stratum[place], rows.weight), "row")
    bounds = rows.lower, rows.upper, rows.strict_lower, rows.strict_upper
    entry = np.full(len(rows.lower), -np.inf) if rows.entry is None else rows.entry
    weights = rows.mass, rows.weight, rows.survey_weight is not None
    names = rows.categories.names if rows.categories else None
    return TableRows(*bounds, entry, *weights, unit, names, table.overview.n_dropped, cluster, stratum)
