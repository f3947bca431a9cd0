"""The distribution of all groups together, as normal scores: the scale on which the defaults are set."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.tails import tail_growth
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.priors.tuning import tuning

NEGLIGIBLE = 1e-200  # a probability that leaves no cell impossible, yet adds nothing to a mean
LARGEST_SCORE = 1e3  # stands for infinity, which cannot be interpolated
_EM_ROUNDS = 60  # the estimate is smoothed afterwards, so it need not converge
_CELLS_PER_BLOCK = 1_000_000


class Pooled(NamedTuple):
    """The J + 1 cell edges, and Φ⁻¹ of the smoothed pooled distribution function at each (±∞ at the ends)."""

    edges: Floats
    scores: Floats


def normal_mass(start: Floats, end: Floats) -> Floats:
    """Standard normal mass between two scores, accurate in both tails."""
    first, second = ndtr(-np.abs(start)), ndtr(-np.abs(end))
    return np.where((start < 0) & (end > 0), 1 - first - second, np.abs(second - first))


def normal_cells(scores: Floats) -> Floats:
    """Standard normal mass between successive scores."""
    return normal_mass(scores[..., :-1], scores[..., 1:])


def blocks(data: Tabulation) -> Iterator[slice]:
    """Slices of the groups, small enough to copy."""
    length = max(1, _CELLS_PER_BLOCK // len(data.support))
    return (slice(start, start + length) for start in range(0, len(data.groups), length))


def bounds(data: Tabulation) -> tuple[Ints, Ints]:
    """Each censored row's first and last cell; for a noisy reading, the middle half of its likelihood."""
    rows, likelihood = data.censored, data.censored.likelihood
    if likelihood is None:
        return rows.first, rows.last
    running = np.cumsum(likelihood, axis=1)
    first, last = ((running < share * running[:, -1:]).sum(axis=1) for share in (0.25, 0.75))
    is_flat = ((likelihood == 0) | (likelihood == likelihood.max(axis=1, keepdims=True))).all(axis=1)
    return np.where(is_flat, rows.first, first), np.where(is_flat, rows.last, last)


def pool(data: Tabulation) -> Pooled:
    """Smooth the pooled distribution, allowing for censoring, and give it tails that reach past the data."""
    edges = data.edges
    if len(edges) == 2:
        return Pooled(edges, np.array([-np.inf, np.inf]))
    edges[0] -= edges[1] - edges[0]
    edges[-1] += edges[-1] - edges[-2]
    knots, z = _knots(data, edges)
    # Between knots each cell gets a like share, so that a cell which is narrow by accident is not ruled out.
    index = np.arange(len(edges))
    scores = np.interp(index, np.interp(knots, edges, index), z)
    above, below = edges > knots[-1], edges < knots[0]
    width, n_rows = (edges[-1] - edges[0]) / 20, data.n_rows.sum()
    scores[above] = _tail_scores(edges[above], knots, z, width, n_rows)
    scores[below] = -_tail_scores(-edges[below][::-1], -knots[::-1], -z[::-1], width, n_rows)[::-1]
    if data.support[0] >= 0 and knots[0] > 0:
        # Positive values may be many times smaller than any seen, so the lower tail is at least lognormal.
        sigma = max(np.log(np.interp(z[0] + 1, z, knots) / knots[0]), 1e-9)
        with np.errstate(divide="ignore"):
            scores[below] = np.maximum(scores[below], z[0] + np.log(edges[below].clip(0) / knots[0]) / sigma)
    # Points a rounding error apart can share an edge with the end of the support.
    scores = np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE)
    scores[0], scores[-1] = -np.inf, np.inf
    return Pooled(edges, np.maximum.accumulate(scores))


def _untruncated(completed: Floats, entered: Floats | None) -> Floats:
    """Cell masses that allow for delayed entry. One more row is always at risk, so a lone early one ends nothing."""
    if entered is None:
        return completed
    at_risk = np.cumsum((completed - np.append(entered[1:], 0.0))[::-1])[::-1]
    hazards = np.append(completed[:-1] / (np.maximum(at_risk, completed)[:-1] + 1.0), 1.0)
    return hazards * np.cumprod(np.append(1.0, 1 - hazards[:-1]))


def _turnbull(exact: Floats, first: Ints, last: Ints, weight: Floats, entered: Floats | None) -> Floats:
    """Cell masses by Turnbull's self-consistency, which for one-sided censoring tends to Kaplan-Meier."""
    if not len(first):
        return _untruncated(exact, entered)
    n_cells = len(exact)
    pairs, which = np.unique(first * n_cells + last, return_inverse=True)
    start, stop, weight = pairs // n_cells, pairs % n_cells + 1, np.bincount(which, weight).astype(np.float64)
    mass = exact + (exact.sum() + weight.sum()) * 1e-3 / n_cells
    for _ in range(_EM_ROUNDS):
        running = np.append(0.0, np.cumsum(mass))
        share = weight / np.maximum(running[stop] - running[start], 1e-12 * running[-1])
        change = np.bincount(start, share, n_cells + 1) - np.bincount(stop, share, n_cells + 1)
        mass = _untruncated(exact + mass * np.maximum(np.cumsum(change[:-1]), 0.0), entered)
    return mass


def _knots(data: Tabulation, edges: Floats) -> tuple[Floats, Floats]:
    """A few values, about evenly spaced in normal scores, and the pooled distribution's scores there."""
    n_cells, n_rows, seen = len(data.support), data.n_rows, data.counts.sum(axis=0)
    first, last = bounds(data)
    is_informative = (first > 0) | (last < n_cells - 1)
    rows, first, last = data.censored.take(is_informative), first[is_informative], last[is_informative]
    if not seen.any() and not len(rows):
        return edges[1:-1], ndtri(np.arange(1, n_cells) / n_cells)

    row_weight = 1 / (1 + n_rows / tuning().pooled_rows)
    exact = sum((row_weight[block] @ data.counts[block] for block in blocks(data)), np.zeros(n_cells))
    entered = None if data.entered is None else row_weight @ data.entered
    mass = _turnbull(exact, first, last, rows.weight * row_weight[rows.group], entered)
    mass /= mass.sum()
    cdf = np.append(0.0, np.cumsum(mass))
    n = (n_rows @ row_weight) ** 2 / (n_rows @ row_weight**2)  # Kish's effective number of rows

    # Past the outermost bound, nothing says how the remaining mass is spread.
    occupied = np.flatnonzero(seen)
    top, bottom = np.append(occupied, first).max(), np.append(occupied, last).min()
    open_top, open_bottom = not seen[top], not seen[bottom]
    lowest, highest = bottom + open_bottom, top - open_top
    if len(occupied) >= 4:
        # A single value far beyond all others sets no knot: it may be a gross error.
        least, second, last_but_one, greatest = data.support[occupied[[0, 1, -2, -1]]].astype(np.float64)
        far = tuning().gross_distance * (last_but_one - second)
        if seen[top] == 1 and greatest - last_but_one > far:
            highest = np.append(occupied[:-1], first).max()
        if seen[bottom] == 1 and second - least > far:
            lowest = np.append(occupied[1:], last).min()

    limit = -ndtri(min(1.5 / n, 0.2))
    targets = np.linspace(-limit, limit, 2 * int(np.ceil(limit / tuning().knot_spacing)) + 1)
    # Looking to both sides of a target keeps symmetric data symmetric.
    cells = np.searchsorted(ndtri(cdf[1:-1].clip(0, 1)), np.append(targets - 1e-9, targets + 1e-9))
    cells = np.unique(np.clip(cells, lowest, highest)) if lowest <= highest else cells[:0]
    cells = _around_gaps(cells[mass[cells] > 0], occupied, data.support)

    # A tied value keeps its own mass; a lone one marks the middle of its share.
    tied, lone = cells[seen[cells] >= 3], cells[seen[cells] < 3]
    margin = mass[tied] / (2 * seen[tied])
    ends = [edge for edge, is_open in ((top, open_top), (bottom + 1, open_bottom)) if is_open]
    knots = np.concatenate([data.support[lone], edges[tied], edges[tied + 1], edges[ends]])
    below = [cdf[lone] + mass[lone] / 2, cdf[tied] + margin, cdf[tied + 1] - margin, cdf[ends]]
    knots, which = np.unique(knots, return_inverse=True)
    shares = np.bincount(which, np.concatenate(below)) / np.bincount(which)
    return knots, ndtri((n * shares + 0.25) / (n + 0.5))


def _around_gaps(knots: Ints, occupied: Ints, support: Floats) -> Ints:
    """Add knots at both ends of any gap in the data that would take most of the mass between two knots."""
    for _ in range(4 if len(knots) > 1 else 0):
        cells = np.union1d(knots, occupied[(occupied > knots[0]) & (occupied < knots[-1])])
        spans = np.diff(support[knots])[np.searchsorted(knots, cells[1:]) - 1]
        wide = np.diff(support[cells]) > 0.6 * spans
        knots = np.unique(np.concatenate([knots, cells[:-1][wide], cells[1:][wide]]))
    return knots


def _tail_scores(edges: Floats, knots: Floats, z: Floats, width: float, n_rows: float) -> Floats:
    """Scores above the last knot: a lognormal tail that starts as steep as the data and ends at the last edge."""
    if not len(edges):
        return edges
    inner = max(z[-1] - 1.0, z[0])
    if z[-1] - inner > 1e-6:
        width = (knots[-1] - np.interp(inner, z, knots)) / (z[-1] - inner)
    distances, growth = edges - knots[-1], tail_growth(knots, z, n_rows)
    # The width is that of the last standard deviation, over which the tail has already grown.
    slope = width * growth / -np.expm1(-growth)
    scores = z[-1] + np.log1p(distances / max(slope / growth, 1e-300 * distances[-1])) / growth
    start, left = log_ndtr(-z[-1]), log_ndtr(-scores)
    with np.errstate(divide="ignore", invalid="ignore"):
        cut = left + np.log(np.expm1(left[-1] - left) / np.expm1(left[-1] - start))
    return np.fmax(-ndtri_exp(cut), scores)
