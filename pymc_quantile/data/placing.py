"""Putting values and bounds on the support."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_quantile.core.edges import midpoints
from pymc_quantile.data.reading.faults import Faults, show
from pymc_quantile.data.reading.rows import Rows
from pymc_quantile.data.support import Support

# A number within this share of the spacing from a point is on it: 0.1 * 3 is not the float 0.3.
_ROUNDING = 1e-6
COLLAPSED = "the bounds hold just one point of the `support` given, which is too coarse,"
BETWEEN_POINTS = "a bound lies between the points of the `support` given"


class Placed(NamedTuple):
    """Each row's first and last cell, and whether any value had to move to reach a point."""

    first: NDArray[np.intp]
    last: NDArray[np.intp]
    entry: NDArray[np.intp] | None  # the first cell above each row's entry
    moved: bool
    faults: Faults


def _slack(points: NDArray[np.float64], is_single: bool) -> NDArray[np.float64]:
    """How far rounding error may put a number from each point."""
    gaps = np.diff(points) if len(points) > 1 else np.abs(points)
    spacing = np.minimum(np.append(gaps[:1], gaps), np.append(gaps, gaps[-1:]))[: len(points)]
    precision = np.finfo(np.float32).eps if is_single else 4 * np.finfo(np.float64).eps
    return np.minimum(_ROUNDING * spacing + precision * np.abs(points), spacing / 8)


def _as_bounds_see(
    points: NDArray[np.float64], slack: NDArray[np.float64], support: Support
) -> NDArray[np.float64]:
    """On a continuous scale, a point that falls on a bound belongs to one side only: the lower, if it has one."""
    if support.heaps is None:
        return points
    nudge = np.append(2 * slack[:1], -2 * slack[1:])
    return np.where(np.isin(points, support.heaps), points, points + nudge)


def place(rows: Rows, support: Support) -> Placed:
    """An exact value goes to the nearest point, and a censored one may be at any point within its bounds."""
    points = support.points.astype(np.float64)
    slack = _slack(points, rows.is_single)
    floor, ceiling = points - slack, points + slack
    halfway = midpoints(points) + np.minimum(slack[:-1], slack[1:])
    # Between neighbouring floats the middle may round up to the next point.
    halfway = np.minimum(halfway, np.nextafter(points[1:], -np.inf))
    counted = rows.weight > 0
    exact = rows.lower == rows.upper
    faults = Faults(len(exact))
    extent = f"the support ({show(points[0])} to {show(points[-1])})"

    first = last = np.searchsorted(halfway, rows.lower)
    moved = bool((counted & exact & ((rows.lower < floor[first]) | (rows.lower > ceiling[first]))).any())
    faults.add(
        counted & exact & ((rows.lower < floor[0]) | (rows.lower > ceiling[-1])),
        f"the value lies outside {extent}",
        "Widen `support`, or leave it out to have it chosen.",
        rows.describe,
    )
    seen = _as_bounds_see(points, slack, support)
    floor, ceiling = seen - slack, seen + slack
    censored = counted & ~exact
    if censored.any():
        last = first.copy()
        first[censored], last[censored] = _cells_within(rows, censored, floor, ceiling)
        empty = first > last
        if support.is_given:
            faults.add(
                empty,
                f"the censoring interval holds no point of {extent}",
                "Widen or refine `support` so that it has a point within the bounds, or leave it out to have "
                "it chosen.",
                rows.describe,
            )
            is_closed = censored & ~empty & np.isfinite(rows.lower) & np.isfinite(rows.upper)
            faults.add_doubt(
                is_closed & (first == last),
                COLLAPSED,
                "Leave `support` out, or give it more points within those bounds. If values can only lie on "
                "those points, give them as `value`.",
                rows.describe,
            )
            bounds = np.clip([rows.lower, rows.upper], points[0], points[-1])
            nearest = np.searchsorted(halfway, bounds)
            is_between = ((bounds < floor[nearest]) | (bounds > ceiling[nearest])).any(axis=0)
            faults.add_doubt(is_closed & is_between, BETWEEN_POINTS, "")
        first[empty] = last[empty] = np.searchsorted(halfway, rows.lower[empty] / 2 + rows.upper[empty] / 2)
        moved = moved or bool(empty.any())
    if rows.entry is None:
        return Placed(first, last, None, moved, faults)

    entry = np.searchsorted(floor, rows.entry, "right").clip(max=len(points) - 1)
    if support.starts_empty:
        entry[rows.entry <= points[0]] = 0
    # A value that rounds to its entry or below moves up. Letting its row enter early instead could make those that
    # end in a cell the only ones at risk there.
    return Placed(np.maximum(first, entry), np.maximum(last, entry), entry, moved, faults)


def _cells_within(
    rows: Rows, censored: NDArray[np.bool_], floor: NDArray[np.float64], ceiling: NDArray[np.float64]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    lower, upper = rows.lower[censored], rows.upper[censored]
    start = np.where(
        rows.strict_lower[censored], np.searchsorted(floor, lower, "right"), np.searchsorted(ceiling, lower)
    )
    stop = np.where(
        rows.strict_upper[censored], np.searchsorted(ceiling, upper), np.searchsorted(floor, upper, "right")
    )
    return start, stop - 1
