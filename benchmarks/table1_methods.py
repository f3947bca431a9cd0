"""The estimators of the paper's Table 1.

Each takes sorted samples, one to a row. It returns estimates, and whether each 95% interval holds the truth.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.theta_prior import ThetaPrior

Outcome = tuple[Floats, NDArray[np.bool_]]

GRID = np.linspace(-10, 40, 1000)
PRIOR_OFFSET = {0.5: 2.333, 0.9: 6.032}
TAIL = 0.025


def true_quantile(tau: float) -> float:
    """The τ-quantile of −log χ²₁."""
    return -np.log(stats.chi2.ppf(1 - tau, 1))


def _mean_and_cover(values: Floats, probability: Floats, tau: float) -> Outcome:
    below = (probability * (values < true_quantile(tau))).sum(axis=1)
    return (probability * values).sum(axis=1), (below >= TAIL) & (below <= 1 - TAIL)


def _normal_interval(samples: Floats, tau: float, rank: int, spread: Floats) -> Outcome:
    n = samples.shape[1]
    estimate, bandwidth = samples[:, rank - 1], spread * (4 / (3 * n)) ** 0.2
    density = stats.norm.pdf(samples, estimate[:, None], bandwidth[:, None]).mean(axis=1)
    half_width = special.ndtri(1 - TAIL) * np.sqrt(tau * (1 - tau) / n) / density
    return estimate, np.abs(estimate - true_quantile(tau)) <= half_width


def clt(samples: Floats, tau: float) -> Outcome:
    """The first value at which a running sum of 1/n reaches τ. Rounding makes that rank τn or τn + 1."""
    n = samples.shape[1]
    rank = 1 + int((np.full(n, 1 / n).cumsum() < tau).sum())
    return _normal_interval(samples, tau, rank, stats.median_abs_deviation(samples, axis=1, scale="normal"))


def clt_literal(samples: Floats, tau: float) -> Outcome:
    """The value of rank τn, with the bandwidth taken from the standard deviation."""
    return _normal_interval(samples, tau, round(tau * samples.shape[1]), samples.std(axis=1, ddof=1))


def _rank_distribution(n: int, rank: int) -> Floats:
    """Which of n values has that rank in a resample."""
    return -np.diff(stats.binom.cdf(rank - 1, n, np.arange(n + 1) / n))


@cache
def neighbour_distribution(n: int, rank: int) -> tuple[Ints, Ints, Floats]:
    """Which two values have that rank and the next in a resample: their positions and the probability."""
    steps = np.arange(n + 1) / n
    largest, smallest = np.diff(steps**rank), np.diff(steps ** (n - rank))[::-1]
    joint = np.triu(np.outer(special.comb(n, rank) * largest, smallest), 1)
    joint += np.diag(_rank_distribution(n, rank) - joint.sum(axis=1))
    first, second = np.nonzero(joint > 1e-10)
    return first, second, joint[first, second]


def boot(samples: Floats, tau: float) -> Outcome:
    """The exact bootstrap distribution of the midpoint of ranks τn and τn + 1."""
    n = samples.shape[1]
    first, second, probability = neighbour_distribution(n, round(tau * n))
    return _mean_and_cover((samples[:, first] + samples[:, second]) / 2, probability, tau)


def boot_literal(samples: Floats, tau: float) -> Outcome:
    """The exact bootstrap distribution of rank τn, by the paper's formula."""
    n = samples.shape[1]
    return _mean_and_cover(samples, _rank_distribution(n, round(tau * n)), tau)


def _posterior(support: Floats, counts: Ints, tau: float) -> Outcome:
    n_cells = counts.shape[1]
    log_likelihood = ThetaPrior.of(np.full(n_cells, 1 / n_cells)).log_table(GroupCounts.of(counts), tau)
    log_prior = -0.1 * np.abs(support - true_quantile(tau) - PRIOR_OFFSET[tau])
    return _mean_and_cover(support, special.softmax(log_likelihood + log_prior, axis=1), tau)


def discrete(samples: Floats, tau: float) -> Outcome:
    """The posterior on a wide grid, with each value at its nearest point."""
    cells = np.searchsorted((GRID[:-1] + GRID[1:]) / 2, samples)
    counts = np.array([np.bincount(row, minlength=len(GRID)) for row in cells])
    return _posterior(GRID, counts, tau)


def data(samples: Floats, tau: float) -> Outcome:
    """The posterior on a support made of the sample."""
    return _posterior(samples, np.ones((1, samples.shape[1]), np.int64), tau)


METHODS: dict[str, Callable[[Floats, float], Outcome]] = {
    "CLT": clt,
    "Boot": boot,
    "Discrete": discrete,
    "Data": data,
    "CLT, literal": clt_literal,
    "Boot, literal": boot_literal,
}
