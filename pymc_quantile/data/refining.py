"""Fitting a grid to the places that matter: a point on each heap of tied values, and cell edges on common bounds."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.core.compiled import Floats

# A heap has this many rows, and either this share of all or this many times the rows of a typical value.
_HEAP_ROWS = 5
_HEAP_SHARE = 0.01
_HEAP_EXCESS = 10


class Points(NamedTuple):
    """Distinct numbers, increasing, and how many rows each stands for."""

    values: Floats
    rows: Floats

    @classmethod
    def of(cls, values: Floats, rows: Floats) -> "Points":
        distinct, which = np.unique(values, return_inverse=True)
        return cls(distinct, np.bincount(which, rows, len(distinct)).astype(np.float64))

    def joined(self, other: "Points") -> "Points":
        return Points.of(np.append(self.values, other.values), np.append(self.rows, other.rows))


def heaps_among(ties: Points, n_rows: float, size: int) -> Floats:
    """The heavily tied values, as many as a grid of this size has room for."""
    values, rows = ties
    if not len(values):
        return values
    is_heap = rows >= max(_HEAP_ROWS, min(_HEAP_SHARE * n_rows, _HEAP_EXCESS * float(np.median(rows))))
    heaviest = np.argsort(-rows, kind="stable")[: min(np.count_nonzero(is_heap), max(size // 5, 1))]
    return values[np.sort(heaviest)]


def common_bounds(bounds: Points, size: int) -> Floats:
    """All the bounds if a grid of this size has room for them, or else those that many rows share."""
    most = max(size // 2, 1)
    return (
        bounds.values
        if len(bounds.values) <= most
        else bounds.values[bounds.rows >= bounds.rows.sum() / most]
    )


def _distance_to_others(places: Floats, others: Floats) -> Floats:
    """To the nearest of ``others``, which increase, that is not the place itself."""
    padded = np.concatenate([[-np.inf], others, [np.inf]])
    below = padded[np.searchsorted(padded, places, "left") - 1]
    above = padded[np.searchsorted(padded, places, "right")]
    return np.minimum(places - below, above - places)


def _spacing(grid: Floats, places: Floats) -> Floats:
    """The middle one of three gaps around each place, as a single gap may be narrow by chance."""
    near = np.searchsorted(grid, places)[:, None] + np.arange(-2, 1)
    return np.median(np.diff(grid)[near.clip(0, len(grid) - 2)], axis=1)


def _flanked(grid: Floats, places: Floats, distance: Floats) -> Floats:
    """The grid with a point at that distance on each side of each place, and no others as near or little further."""
    # Rounded like this, the two lie equally far from it to the last bit.
    distance = (np.abs(places) + distance) - np.abs(places)
    starts = np.searchsorted(grid, places - 1.9 * distance)
    stops = np.searchsorted(grid, places + 1.9 * distance)
    depth = np.cumsum(
        np.bincount(starts, minlength=len(grid) + 1) - np.bincount(stops, minlength=len(grid) + 1)
    )
    return np.unique(np.concatenate([grid[depth[:-1] == 0], places - distance, places + distance]))


def with_points_on(grid: Floats, heaps: Floats, values: Floats) -> Floats:
    """Give each heap a narrow cell of its own, so that the ``values`` beside it are not taken for it."""
    distance = np.minimum(_distance_to_others(heaps, values) / 3, _spacing(grid, heaps) / 4)
    return np.unique(np.concatenate([_flanked(grid, heaps, distance), heaps, grid[[0, -1]]]))


def with_edges_on(grid: Floats, bounds: Floats, heaps: Floats) -> Floats:
    """Put each bound midway between two points, with at least three points from one bound to the next."""
    bounds = np.setdiff1d(bounds[(bounds > grid[0]) & (bounds < grid[-1])], heaps)
    fixed = np.unique(np.concatenate([bounds, heaps, grid[[0, -1]]]))
    distance = np.minimum(_distance_to_others(bounds, fixed) / 6, _spacing(grid, bounds) / 2)
    grid = _flanked(grid, bounds, distance)
    is_thin = np.diff(np.searchsorted(grid, bounds)) < 3
    return np.union1d(grid, (bounds[:-1] + np.diff(bounds) / 2)[is_thin])
