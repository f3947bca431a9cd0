"""A few thousand points that stand for all of a table's values when the support is chosen.

The points are order statistics at fixed ranks. So they follow any change of units or origin, and depend
neither on the order of the rows nor on how they are cut into batches. A lazy table yields them exactly, in a
few passes: each counts values in narrower ranges, and only inside the ranges that hold a wanted rank.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_quantile.core.compiled import Floats, Ints, Positions
from pymc_quantile.data.reading.rows import Rows

KINDS = ("exact", "bounds", "entries")
# The most points in a sketch: several for each cell of the finest grid.
MAX_POINTS = 4096
# The most ranges that a pass over a lazy table keeps, which take 3 MB.
MAX_RANGES = 2**17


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
    """Two sets of distinct points: all of them twice, if they are few.

    Otherwise the first has the middle value of each block of ranks, with the block's weight. The second has those
    and all heavy values, with their own. ``count_within`` passes over the table again, for a finer histogram of the
    given ranges.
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
            return [
                Histogram(points, points, np.add.reduceat(np.diff(edges), starts)),
                histogram.take(is_wanted),
            ]
        histogram = histogram.take(~too_wide).merge(count_within(histogram.take(too_wide)))
