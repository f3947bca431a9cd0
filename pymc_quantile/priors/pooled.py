"""The distribution of all groups together, as normal scores: the scale on which the defaults are set."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.tails import tail_growth
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.priors.tuning import tuning

_LARGEST_SCORE = 1e3
_EM_ROUNDS = 60
_CELLS_PER_BLOCK = 1_000_000


class Pooled(NamedTuple):
    """The J + 1 cell edges, and Φ⁻¹ of the smoothed pooled distribution function at each (±∞ at the ends)."""

    edges: Floats
    scores: Floats


def pool(data: Tabulation) -> Pooled:
    """Smooth the pooled distribution, allowing for censoring, and give it tails that reach past the data."""
    edges = data.edges
    if len(edges) == 2:
        return Pooled(edges, np.array([-np.inf, np.inf]))
    edges[0] -= edges[1] - edges[0]
    edges[-1] += edges[-1] - edges[-2]
    places, levels = _knots(data, edges)
    # Between knots each cell gets a like share, so that a cell which is narrow by accident is not ruled out.
    index = np.arange(len(edges))
    scores = np.interp(index, np.interp(places, edges, index), levels)
    above, below = edges > places[-1], edges < places[0]
    width, n_rows = (edges[-1] - edges[0]) / 20, data.n_rows.sum()
    scores[above] = _tail_scores(edges[above], places, levels, width, n_rows)
    scores[below] = -_tail_scores(-edges[below][::-1], -places[::-1], -levels[::-1], width, n_rows)[::-1]
    if data.support[0] >= 0 and places[0] > 0:
        scores[below] = np.maximum(scores[below], _scores_near_zero(edges[below], places, levels))
    # Points a rounding error apart can share an edge with the end of the support.
    scores = np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE)
    scores[0], scores[-1] = -np.inf, np.inf
    return Pooled(edges, np.maximum.accumulate(scores))


def normal_cells(scores: Floats) -> Floats:
    """Standard normal mass between successive scores, accurate in both tails."""
    return normal_mass(scores[..., :-1], scores[..., 1:])


def normal_mass(start: Floats, end: Floats) -> Floats:
    """Standard normal mass between two scores, accurate in both tails."""
    first, second = ndtr(-np.abs(start)), ndtr(-np.abs(end))
    return np.where((start < 0) & (end > 0), 1 - first - second, np.abs(second - first))


def blocks(data: Tabulation) -> Iterator[slice]:
    """Slices of the groups, small enough to copy."""
    n_groups, n_cells = data.counts.shape
    length = max(1, _CELLS_PER_BLOCK // n_cells)
    return (slice(start, start + length) for start in range(0, n_groups, length))


def bounds(data: Tabulation) -> tuple[Ints, Ints]:
    """Each censored row's first and last cell; for a noisy reading, the middle half of its likelihood."""
    rows = data.censored
    if rows.likelihood is None:
        return rows.first, rows.last
    running = np.cumsum(rows.likelihood, axis=1)
    first, last = ((running < share * running[:, -1:]).sum(axis=1) for share in (0.25, 0.75))
    flat = ((rows.likelihood == 0) | (rows.likelihood == rows.likelihood.max(axis=1, keepdims=True))).all(
        axis=1
    )
    return np.where(flat, rows.first, first), np.where(flat, rows.last, last)


def rough_cells(data: Tabulation, block: slice) -> Floats:
    """Some groups' counts, with a censored row at its one bound, or else in the middle."""
    n_cells, rows = len(data.support), data.censored
    inside = (rows.group >= block.start) & (rows.group < block.stop)
    first, last = bounds(replace(data, censored=rows.take(inside)))
    nearest = np.where(first == 0, last, np.where(last == n_cells - 1, first, (first + last) // 2))
    counts = data.counts[block].astype(np.float64)
    np.add.at(counts, (rows.group[inside] - block.start, nearest), rows.weight[inside])
    return counts


def rough_medians(data: Tabulation) -> Ints:
    """The cell of each group's median. Of two middle rows, the one nearer the middle of the support counts."""
    found = []
    for block in blocks(data):
        running = np.cumsum(rough_cells(data, block), axis=1)[:, :-1]
        half = data.n_rows[block, None] / 2
        found.append(
            np.clip(len(data.support) // 2, (running < half).sum(axis=1), (running <= half).sum(axis=1))
        )
    return np.concatenate(found)


def attested_cells(data: Tabulation, tau: float) -> Ints:
    """The cells of the groups' rough quantiles, never resting on a group's single most extreme value."""
    found = np.zeros(len(data.support), bool)
    for block in blocks(data):
        running = np.cumsum(rough_cells(data, block), axis=1)
        n = running[:, -1]
        rank = np.minimum(np.maximum(np.ceil(tau * n), 2), n - 1)
        found[(running < rank[:, None]).sum(axis=1)[n >= 3 - 1e-9]] = True
    return np.flatnonzero(found)


def _untruncated(completed: Floats, entered: Floats) -> Floats:
    """Cell probabilities from the hazards. One more row is always at risk, so that a lone early one ends nothing."""
    at_risk = np.cumsum((completed - np.append(entered[1:], 0.0))[::-1])[::-1]
    hazards = np.append(completed[:-1] / (np.maximum(at_risk, completed)[:-1] + 1.0), 1.0)
    return hazards * np.cumprod(np.append(1.0, 1 - hazards[:-1]))


def _turnbull(exact: Floats, first: Ints, last: Ints, weight: Floats, entered: Floats | None) -> Floats:
    """Cell probabilities by self-consistency, which for one-sided censoring tends to Kaplan-Meier."""
    n_cells = len(exact)
    pairs, which = np.unique(first * n_cells + last, return_inverse=True)
    start, stop = pairs // n_cells, pairs % n_cells + 1
    weight = np.bincount(which, weight).astype(np.float64)
    mass = exact + (exact.sum() + weight.sum()) * 1e-3 / n_cells
    running = np.zeros(n_cells + 1)
    for _ in range(_EM_ROUNDS if len(pairs) else 0):
        np.cumsum(mass, out=running[1:])
        share = weight / np.maximum(running[stop] - running[start], 1e-12 * running[-1])
        change = np.bincount(start, share, n_cells + 1) - np.bincount(stop, share, n_cells + 1)
        mass = exact + mass * np.maximum(np.cumsum(change[:-1]), 0.0)
        mass = mass if entered is None else _untruncated(mass, entered)
    if not len(pairs):
        mass = exact if entered is None else _untruncated(exact, entered)
    return mass / mass.sum()


def _knots(data: Tabulation, edges: Floats) -> tuple[Floats, Floats]:
    """A few places, and the normal scores of the pooled distribution there."""
    n_cells, n_rows = len(data.support), data.n_rows
    first, last = bounds(data)
    telling = (first > 0) | (last < n_cells - 1)
    rows, first, last = data.censored.take(telling), first[telling], last[telling]
    seen = data.counts.sum(axis=0)
    if not seen.any() and not len(rows):
        return edges[1:-1], ndtri(np.arange(1, n_cells) / n_cells)

    row_weight = 1 / (1 + n_rows / tuning().pooled_rows)
    exact = sum((row_weight[block] @ data.counts[block] for block in blocks(data)), np.zeros(n_cells))
    entered = None if data.entered is None else row_weight @ data.entered
    mass = _turnbull(exact, first, last, rows.weight * row_weight[rows.group], entered)
    n = (n_rows @ row_weight) ** 2 / (n_rows @ row_weight**2)
    running = np.concatenate([[0.0], np.cumsum(mass)])

    # Past the outermost bound, nothing says how the remaining mass is spread.
    occupied = np.flatnonzero(seen)
    top = int(np.concatenate([occupied, first]).max())
    bottom = int(np.concatenate([occupied, last]).min())
    open_top, open_bottom = not seen[top], not seen[bottom]
    lowest, highest = bottom + open_bottom, top - open_top
    if len(occupied) >= 4:
        # A single value far beyond all others sets no knot: it may be a gross error.
        least, second, last_but_one, greatest = data.support[occupied[[0, 1, -2, -1]]].astype(np.float64)
        far = tuning().gross_distance * (last_but_one - second)
        if seen[top] == 1 and greatest - last_but_one > far:
            highest = int(np.concatenate([occupied[:-1], first]).max())
        if seen[bottom] == 1 and second - least > far:
            lowest = int(np.concatenate([occupied[1:], last]).min())

    limit = -ndtri(min(1.5 / n, 0.2))
    targets = np.linspace(-limit, limit, 2 * int(np.ceil(limit / tuning().knot_spacing)) + 1)
    marks = ndtri(np.clip(running[1:-1], 0.0, 1.0))
    # Looking to both sides of a target keeps symmetric data symmetric.
    cells = np.concatenate([np.searchsorted(marks, targets + nudge) for nudge in (-1e-9, 1e-9)])
    cells = np.unique(np.clip(cells, lowest, highest)) if lowest <= highest else cells[:0]
    cells = _around_gaps(cells[mass[cells] > 0], occupied, data.support)

    # A tied value keeps its own mass; a lone one marks the middle of its share.
    tied, lone = cells[seen[cells] >= 3], cells[seen[cells] < 3]
    margin = mass[tied] / (2 * seen[tied])
    ends = [edge for edge, is_open in ((top, open_top), (bottom + 1, open_bottom)) if is_open]
    places = np.concatenate([data.support[lone], edges[tied], edges[tied + 1], edges[ends]])
    shares = np.concatenate(
        [running[lone] + mass[lone] / 2, running[tied] + margin, running[tied + 1] - margin, running[ends]]
    )
    places, which = np.unique(places, return_inverse=True)
    shares = np.bincount(which, shares) / np.bincount(which)
    return places, ndtri((n * shares + 0.25) / (n + 0.5))


def _around_gaps(knots: Ints, occupied: Ints, support: Floats) -> Ints:
    """Add knots at both ends of any empty stretch that would take most of the mass between two knots."""
    for _ in range(4 if len(knots) > 1 else 0):
        cells = np.union1d(knots, occupied[(occupied > knots[0]) & (occupied < knots[-1])])
        spans = np.diff(support[knots])[np.searchsorted(knots, cells[1:]) - 1]
        wide = np.diff(support[cells]) > 0.6 * spans
        knots = np.unique(np.concatenate([knots, cells[:-1][wide], cells[1:][wide]]))
    return knots


def _scores_near_zero(edges: Floats, places: Floats, levels: Floats) -> Floats:
    """Scores below the first knot under a lognormal, for values that may be many times smaller than any seen."""
    log_slope = np.log(np.interp(levels[0] + 1, levels, places) / places[0])
    with np.errstate(divide="ignore"):
        return np.asarray(levels[0] + np.log(np.maximum(edges, 0) / places[0]) / max(log_slope, 1e-9))


def _tail_scores(edges: Floats, places: Floats, levels: Floats, width: float, n_rows: float) -> Floats:
    """Scores above the last knot: a lognormal tail that starts as steep as the data and ends at the top."""
    if not len(edges):
        return edges
    inner = max(levels[-1] - 1.0, levels[0])
    if levels[-1] - inner > 1e-6:
        width = (places[-1] - np.interp(inner, levels, places)) / (levels[-1] - inner)
    distances = edges - places[-1]
    growth = tail_growth(places, levels, n_rows)
    # The width is that of the last standard deviation, over which the tail has already grown.
    slope = width * growth / -np.expm1(-growth)
    scores = levels[-1] + np.log1p(distances / max(slope / growth, 1e-300 * distances[-1])) / growth
    start, left = log_ndtr(-levels[-1]), log_ndtr(-scores)
    with np.errstate(divide="ignore", invalid="ignore"):
        cut = left + np.log(np.expm1(left[-1] - left) / np.expm1(left[-1] - start))
    return np.fmax(-ndtri_exp(cut), scores)
