"""How much the groups differ, by an analysis of variance of the rows' normal scores."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.priors.pooled import Pooled, blocks, bounds, normal_mass
from pymc_quantile.priors.tuning import tuning

_LARGEST_SCORE = 6.0
_ROUNDS = 12
_FIRST_GUESS = (0.4, 1.0, 0.0)
# The shares that are weighed, closer together near 0 and 1, and their weights under a uniform prior.
_SHARES = np.sin(np.pi / 2 * (np.arange(200) + 0.5) / 200) ** 2
_LOG_PRIOR = np.log(_SHARES * (1 - _SHARES)) / 2


class VarianceShares(NamedTuple):
    """The shares of variance that lie between groups, for location and for spread; the groups with rows."""

    location: float
    spread: float
    n_groups: int


class _Variances(NamedTuple):
    """The share of variance that lies between groups, the variance in all, and the overall mean."""

    share: float
    total: float
    middle: float


def measure_variance_shares(data: Tabulation, pooled: Pooled) -> VarianceShares:
    """Compare the groups' mean scores, and their mean squared scores, with what chance would give."""
    n_rows = data.n_rows
    n_groups = int(np.count_nonzero(n_rows))
    if n_groups < 2:
        return VarianceShares(0.0, 0.0, n_groups)
    edges = np.clip(pooled.scores, -_LARGEST_SCORE, _LARGEST_SCORE)
    # Capped, so that one wild value does not make the groups look different.
    cap = min(-ndtri(1 / (n_rows.sum() + 1)), tuning().largest_score)
    powers = np.clip(_moments(edges[:-1], edges[1:])[0], -cap, cap)[:, None] ** np.array([1, 2, 4])
    exact = np.concatenate([data.counts[block] @ powers for block in blocks(data)]).T

    sums, doubts = _with_censored_rows(data, edges, exact)
    location = _variances(n_rows, sums[0], sums[1], doubts[0]).share
    # Groups that differ in location alone also differ in their squared scores, by about location².
    spread = _variances(n_rows, sums[1], sums[2], doubts[1]).share - location**2
    return VarianceShares(location, max(spread, 0.0), n_groups)


def _with_censored_rows(data: Tabulation, edges: Floats, exact: Floats) -> tuple[Floats, Floats]:
    """Each group's expected sums of the scores' powers 1, 2 and 4, and the variances of the first two sums.

    A censored row takes the score to be expected in its own group, which is found by turns.
    """
    rows, (first, last), n_rows = data.censored, bounds(data), data.n_rows
    sums = exact
    doubts = np.zeros((2, len(n_rows)))
    centres = np.zeros(len(n_rows))

    def by_group(*parts: Floats) -> Floats:
        return np.array([np.bincount(rows.group, rows.weight * part, len(n_rows)) for part in parts])

    share, total, middle = _FIRST_GUESS
    for _ in range(_ROUNDS if len(rows) else 0):
        between, within = share * total, (1 - share) * total
        centre = centres[rows.group]
        sd = np.sqrt(within)
        # A row follows its group's centre to the extent that its bounds leave it unknown.
        mean, unknown = _moments((edges[first] - centre) / sd, (edges[last + 1] - centre) / sd)
        score_sum, following = by_group(centre + sd * mean, unknown)
        centre_variance = 1 / (1 / between + np.maximum(n_rows - following, 0.0) / within)
        move = centre_variance * (
            (exact[0] + score_sum - n_rows * centres) / within + (middle - centres) / between
        )
        centres = centres + move

        score = centre + sd * mean + unknown * move[rows.group]
        variance = within * unknown + unknown**2 * centre_variance[rows.group]
        square, square_variance = score**2 + variance, 4 * score**2 * variance + 2 * variance**2
        sums = exact + by_group(score, square, square**2 + square_variance)
        doubts = np.array([within * following + following**2 * centre_variance, *by_group(square_variance)])
        share, total, middle = _variances(n_rows, sums[0], sums[1], doubts[0])
    return sums, doubts


def _moments(start: Floats, end: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of a standard normal value between two scores."""
    mass = normal_mass(start, end)
    usable = (mass > 1e-200) & (end - start > 1e-6)
    low, high = (
        np.exp(-0.5 * at**2) / np.sqrt(2 * np.pi) / np.where(usable, mass, 1.0) for at in (start, end)
    )
    mean = np.where(usable, low - high, np.clip(0.0, start, end))
    return mean, np.where(usable, np.clip(1 + start * low - end * high - mean**2, 0.0, 1.0), 0.0)


def _variances(n_rows: Ints, sums: Floats, squares: Floats, doubts: Floats) -> _Variances:
    """Posterior means under normal group effects. ``doubts`` is the variance that censoring leaves in ``sums``.

    A best estimate of the share would often be 0 in a small table, and pool the groups as if that were known.
    """
    n = n_rows[n_rows > 0].astype(np.float64)  # its square can overflow an integer
    sums, squares, doubts = (values[n_rows > 0] for values in (sums, squares, doubts))
    means, squared_means = sums / n, (sums**2 + doubts) / n**2
    weight = 1 / (1 + n / tuning().pooled_rows)
    inside, freedom = weight @ np.maximum(squares - n * squared_means, 0.0), weight @ (n - 1)

    sizes, which = np.unique(n, return_inverse=True)
    by_size = np.array([np.bincount(which, part) for part in (None, means, squared_means)])
    precision = 1 / (_SHARES + (1 - _SHARES) / sizes[:, None])
    all_precision, first, second = by_size @ precision
    # One imagined row keeps this positive, even if all scores are equal.
    scatter, count = 1 + second - first**2 / all_precision + inside / (1 - _SHARES), len(n) + freedom
    determinant = np.log(all_precision) - by_size[0] @ np.log(precision) + freedom * np.log1p(-_SHARES)
    belief = softmax(_LOG_PRIOR - (determinant + count * np.log(scatter)) / 2)
    return _Variances(*(float(belief @ each) for each in (_SHARES, scatter / count, first / all_precision)))
