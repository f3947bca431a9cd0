"""How much the groups differ, by an analysis of variance of the rows' normal scores."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.models.pooled import MOST_ROWS, Pooled, blocks, bounds, normal_mass

_LARGEST_SCORE = 6.0
_ROUNDS = 4


class Differences(NamedTuple):
    """The shares of variance that lie between groups, for location and for spread; the groups with rows."""

    location: float
    spread: float
    n_groups: int


def measure_differences(data: Tabulation, pooled: Pooled) -> Differences:
    """Compare the groups' mean scores, and their mean squared scores, with what chance would give."""
    n_rows = data.n_rows
    n_groups = int(np.count_nonzero(n_rows))
    if n_groups < 2:
        return Differences(0.0, 0.0, n_groups)
    edges = np.clip(pooled.scores, -_LARGEST_SCORE, _LARGEST_SCORE)
    # Capped, so that one wild value does not make the groups look different.
    cap = min(-ndtri(1 / (n_rows.sum() + 1)), 2.5)
    powers = np.clip(_moments(edges[:-1], edges[1:])[0], -cap, cap)[:, None] ** np.array([1, 2, 4])
    exact = np.concatenate([data.counts[block] @ powers for block in blocks(data)]).T

    rows, (first, last) = data.censored, bounds(data)
    sums, centres, within = exact, np.zeros(len(n_rows)), 1.0
    # A censored row takes the score to be expected in its own group, which is found by turns.
    for _ in range(_ROUNDS if len(rows) else 0):
        centre, sd = centres[rows.group], np.sqrt(within)
        mean, variance = _moments((edges[first] - centre) / sd, (edges[last + 1] - centre) / sd)
        score, variance = centre + sd * mean, within * variance
        expected = (score, score**2 + variance, score**4 + 6 * score**2 * variance + 3 * variance**2)
        sums = exact + [np.bincount(rows.group, rows.weight * power, len(n_rows)) for power in expected]
        between, within, middle = _variances(n_rows, sums[0], sums[1])
        centres = (between * sums[0] + within * middle) / (between * n_rows + within)
    location = _share(n_rows, sums[0], sums[1])
    # Groups that differ in location alone also differ in their squared scores, by about location².
    spread = _share(n_rows, sums[1], sums[2]) - location**2
    return Differences(location, max(spread, 0.0), n_groups)


def _moments(start: Floats, end: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of a standard normal value between two scores."""
    mass = normal_mass(start, end)
    usable = (mass > 1e-200) & (end - start > 1e-6)
    low, high = (
        np.exp(-0.5 * at**2) / np.sqrt(2 * np.pi) / np.where(usable, mass, 1.0) for at in (start, end)
    )
    mean = np.where(usable, low - high, np.clip(0.0, start, end))
    return mean, np.where(usable, np.clip(1 + start * low - end * high - mean**2, 0.0, 1.0), 0.0)


def _share(n_rows: Ints, sums: Floats, squares: Floats) -> float:
    between, within, _ = _variances(n_rows, sums, squares)
    return between / (between + within)


def _variances(n_rows: Ints, sums: Floats, squares: Floats) -> tuple[float, float, float]:
    """Moment estimates of the variances between and within groups, and of the overall mean."""
    n, squares, means = n_rows[n_rows > 0], squares[n_rows > 0], sums[n_rows > 0] / n_rows[n_rows > 0]
    weight = 1 / (1 + n / MOST_ROWS)
    # One imagined degree of freedom keeps this positive, even if every group has a single row.
    within = (weight @ np.maximum(squares - n * means**2, 0.0) + 0.5) / (weight @ (n - 1) + 1)
    between = 0.3
    for _ in range(6):
        precision = 1 / (between + within / n)
        middle = precision @ means / precision.sum()
        between = max(float(np.average((means - middle) ** 2 - within / n, weights=precision**2)), 0.005)
    return between, float(within), float(middle)
