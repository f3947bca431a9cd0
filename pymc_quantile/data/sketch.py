"""A few thousand points that stand for all of a table's values when the support is chosen.

The points are order statistics at fixed ranks. So they follow any change of units or origin, and depend
neither on the order of the rows nor on how they are cut into batches. A lazy table yields them exactly, in a
few passes: each counts values in narrower ranges, and only inside the ranges that hold a wanted rank.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from pymc_quantile.data.reading.rows import Rows

Kind = Literal["exact", "bounds", "entries"]
KINDS: tuple[Kind, ...] = get_args(Kind)

MAX_POINTS = 4096
MAX_RANGES = 2**17
_EVEN_RANKS = 2048
_RANKS_PER_TAIL = 512
_MOST_HEAVY_VALUES = 8192


@dataclass(frozen=True)
class Histogram:
    """Weights of disjoint, increasing ranges ``low..high``, whose ends are values that occur.

    Values share a range when they agree in all but the last ``shift`` bits.
    """

    low: NDArray[np.float64]
    high: NDArray[np.float64]
    weight: NDArray[np.int64]
    shift: int = 0

    def joined(self, shift: int) -> "Histogram":
        """Join the ranges that agree in all but the last ``shift`` bits."""
        leading = self.low.view(np.int64) >> shift if shift else self.low
        is_start = np.concatenate([[True], leading[1:] != leading[:-1]])
        if is_start.all():
            return replace(self, shift=shift)
        starts = np.flatnonzero(is_start)
        high, weight = np.maximum.reduceat(self.high, starts), np.add.reduceat(self.weight, starts)
        return Histogram(self.low[starts], high, weight, shift)

    def bounded(self) -> "Histogram":
        """The finest form with at most `MAX_RANGES` ranges."""
        if len(self.low) <= MAX_RANGES:
            return self.joined(self.shift)
        bits = self.low.view(np.uint64)
        widest_step_to_lose = np.partition(bits[1:] ^ bits[:-1], -MAX_RANGES)[-MAX_RANGES]
        return self.joined(max(self.shift, int(widest_step_to_lose).bit_length()))

    def take(self, ranges: NDArray[np.intp] | NDArray[np.bool_]) -> "Histogram":
        return Histogram(self.low[ranges], self.high[ranges], self.weight[ranges], self.shift)

    def beside(self, other: "Histogram") -> "Histogram":
        """The ranges of both, in order."""
        low = np.concatenate([self.low, other.low])
        high, weight = np.concatenate([self.high, other.high]), np.concatenate([self.weight, other.weight])
        return Histogram(low, high, weight, max(self.shift, other.shift)).take(np.argsort(low, kind="stable"))

    def merge(self, other: "Histogram") -> "Histogram":
        return self.beside(other).bounded()

    def within(self, ranges: "Histogram") -> "Histogram":
        """The part that lies inside another histogram's ranges."""
        holder = np.searchsorted(ranges.low, self.low, side="right") - 1
        return self.take((holder >= 0) & (self.low <= ranges.high[holder]))


def _places(rows: Rows, kind: Kind) -> list[tuple[NDArray[np.float64], NDArray[np.bool_]]]:
    """The columns that hold numbers of this kind, and in which rows."""
    counted = rows.weight > 0
    if kind == "exact":
        return [(rows.lower, counted & (rows.lower == rows.upper))]
    if kind == "bounds":
        counted &= rows.lower != rows.upper
        return [(side, counted & np.isfinite(side)) for side in (rows.lower, rows.upper)]
    entry = np.broadcast_to(np.nan, len(counted)) if rows.entry is None else rows.entry
    return [(entry, counted & np.isfinite(entry))]


def distinct_points(rows: Rows, kind: Kind) -> Histogram:
    """Every distinct exact value, finite bound or entry, with its total weight."""
    places = _places(rows, kind)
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


def _block_edges(total: int) -> NDArray[np.int64]:
    """Cut the ranks into blocks: even in the bulk, and shrinking to single values at both ends."""
    tail = np.geomspace(1, max(total / 64, 1), _RANKS_PER_TAIL).round()
    edges = np.concatenate([np.linspace(0, total, _EVEN_RANKS + 1).round(), tail, total - tail])
    return np.unique(edges).astype(np.int64)


def _telling_ranges(histogram: Histogram) -> tuple[NDArray[np.intp], NDArray[np.int64], NDArray[np.bool_]]:
    """The range at the middle of each block of ranks, the blocks' sizes, and which ranges are such or heavy."""
    total = int(histogram.weight.sum())
    edges = _block_edges(total)
    holders = np.searchsorted(np.cumsum(histogram.weight), (edges[:-1] + edges[1:]) // 2, side="right")
    is_telling = histogram.weight > total / _MOST_HEAVY_VALUES
    is_telling[holders] = True
    return holders, np.diff(edges), is_telling


def sketch(
    histogram: Histogram, count_within: Callable[[Histogram], Histogram]
) -> tuple[Histogram, Histogram]:
    """Two sets of distinct points: all of them twice, if they are few.

    Otherwise the first has the middle value of each block of ranks, with the block's weight. The second has those
    and all heavy values, with their own. ``count_within`` passes over the table again, for a finer histogram of the
    given ranges.
    """
    if len(histogram.low) <= MAX_POINTS:
        return histogram, histogram
    while True:
        holders, sizes, is_telling = _telling_ranges(histogram)
        too_wide = is_telling & (histogram.low < histogram.high)
        if not too_wide.any():
            points, starts = np.unique(histogram.low[holders], return_index=True)
            return Histogram(points, points, np.add.reduceat(sizes, starts)), histogram.take(is_telling)
        histogram = histogram.take(~too_wide).beside(count_within(histogram.take(too_wide)))
