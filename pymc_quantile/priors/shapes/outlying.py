"""The heavy tail of the groups' distribution: shapes for a group that lies far from the rest.

An outlying group has a copy of the usual shape, moved by a Cauchy distance and stretched. Copies are laid all along
the data, and those that no group's rows support are then left out, as they would cost time and change nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp, ndtri

from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.priors.shapes.binned_rows import tempered_likelihoods
from pymc_quantile.priors.shapes.family import lattice
from pymc_quantile.priors.statistics import LARGEST_SCORE, NEGLIGIBLE, TableStatistics, normal_cells
from pymc_quantile.priors.tuning import tuning

_COPIES = 1200  # how many each group is compared with
_EXAMINED = 100  # of very many groups, so many from each end of the positions and of the spreads


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _PriorWithOutliers(ThetaPrior):
    """The prior ``usual``, with further shapes for outlying groups."""

    usual: ThetaPrior
    outlying: ThetaPrior  # the prior of an outlying group
    total: float  # the share of such groups
    reach: Mask  # the cells in which their quantiles may lie


def usual_part(prior: ThetaPrior) -> ThetaPrior:
    """``prior`` without any shapes for outlying groups."""
    return prior.usual if isinstance(prior, _PriorWithOutliers) else prior


def outlying_quantiles(prior: ThetaPrior, tau: float) -> Floats:
    """For each cell, the chance that a group is outlying and has its quantile there. It is often 0 for all."""
    if not isinstance(prior, _PriorWithOutliers):
        return np.zeros(prior.alpha.shape[-1])
    cells = np.exp(prior.outlying.log_cells(tau)[0]) * prior.reach + NEGLIGIBLE
    return prior.total * (cells / cells.sum())


def _usual_quantiles(statistics: TableStatistics, usual: ThetaPrior, scores: Floats) -> Floats:
    """The places at which a typical group's distribution has these normal scores."""
    if not len(usual.shapes):
        return scores * np.sqrt(1 - min(statistics.variance_shares.location, 0.9))
    commonest = np.argsort(usual.share)[-_EXAMINED:]
    through = usual.shapes[commonest].cumsum(axis=1)
    each = [np.interp(scores, own, statistics.places) for own in ndtri(through[:, :-1] / through[:, -1:])]
    return np.average(each, axis=0, weights=usual.share[commonest])


def _copies(statistics: TableStatistics, usual: ThetaPrior) -> tuple[Floats, Floats]:
    """Distributions over the cells, which reach past all the groups' medians, and their shares."""
    tuned, scores = tuning(), np.linspace(-2, 2, 17)
    quantiles = _usual_quantiles(statistics, usual, scores)
    middle, spread = quantiles[8], max((quantiles[12] - quantiles[4]) / 2, 1e-9)
    standard = np.maximum.accumulate((quantiles - middle) / spread) + 1e-6 * scores
    # Past the outer knots the tails are normal.
    far = standard[[0, -1]] + LARGEST_SCORE * (standard[[0, -1]] - standard[[2, -3]]) * 2
    standard, scores = np.r_[far[0], standard, far[1]], np.r_[-LARGEST_SCORE, scores, LARGEST_SCORE]

    # Positions and widths are even in arcsinh, which lays them closest where a Cauchy density is highest.
    along, across, skew = lattice(_COPIES)
    scale = tuned.outlying_distance * np.hypot(spread, np.sqrt(statistics.variance_shares.location))
    ends = np.quantile(statistics.medians, [0, 1]) - middle + 3 * spread * np.array([-1, 1])
    position = np.interp(along, [0, 1], np.arcsinh(ends / scale))
    width = (2 * across - 1) * np.arcsinh(tuned.outlying_widths / tuned.outlying_width)
    share = 1 / (np.cosh(position) * np.cosh(width))
    centre = middle + scale * np.sinh(position)
    stretch = spread * np.exp(tuned.outlying_width * np.sinh(width))
    own = np.interp((statistics.places - centre[:, None]) / stretch[:, None], standard, scores)
    own = np.sinh(np.arcsinh(own) + (tuned.outlying_skew * np.sign(along - 0.5) * (2 * skew - 1))[:, None])
    cells = normal_cells(np.pad(own, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf)))
    return cells, share / share.sum()


def _examined_groups(statistics: TableStatistics) -> Ints:
    """Those with rows; of very many, those whose rows stand out most in position or in spread."""
    groups = np.flatnonzero(statistics.data.n_rows)
    if len(groups) <= 4 * _EXAMINED:
        return groups
    powers = np.append(statistics.places, statistics.places[-1])[:, None] ** [1, 2]
    sums = np.concatenate([counts @ powers for counts in statistics.rough_counts()])[groups]
    n_rows = statistics.data.n_rows[groups]
    mean, square = sums.T / n_rows
    chosen = []
    for measure in (mean, np.log(np.maximum(square - mean**2, 1e-12))):
        order = np.argsort((measure - np.median(measure)) * np.sqrt(np.minimum(n_rows, tuning().shape_rows)))
        chosen += [order[:_EXAMINED], order[-_EXAMINED:]]
    return groups[np.unique(chosen)]


def with_outliers(statistics: TableStatistics, prior: ThetaPrior) -> tuple[ThetaPrior, float]:
    """``prior`` with further shapes for this table's outlying groups, and the expected number of those."""
    data, tuned, usual = statistics.data, tuning(), usual_part(prior)
    n_groups, n_cells = statistics.n_groups, len(data.support)
    if n_cells < tuned.fewest_cells or n_groups < (1 if len(usual.shapes) else 2):
        return usual, 0.0
    shapes = usual.shapes.reshape(-1, n_cells)
    mass = max(round(shapes[0].sum() if len(shapes) else usual.alpha.sum()), 1)
    tempering = tuned.rows_per_mass * mass
    groups = _examined_groups(statistics)
    cells, share = _copies(statistics, usual)

    # Any row may be wild, under a copy as under a usual shape, so one wild row does not make its group outlying.
    alpha = usual.alpha if len(usual.shapes) else usual.alpha * statistics.taper
    copies = (1 - tuned.common_share) * cells + tuned.common_share * statistics.common_shape
    means = np.vstack([copies, shapes / mass if len(shapes) else alpha / alpha.sum()])
    logs = tempered_likelihoods(data.take(groups), statistics.all_pooled, means, tempering)
    logs, fits = logs[:, :_COPIES] + np.log(share), logs[:, _COPIES:]
    as_usual = logsumexp(fits, b=usual.share if len(shapes) else 1, axis=1)
    chance = expit(np.log(tuned.outlying_share) + logsumexp(logs, axis=1) - as_usual)
    # One α does not say how usual groups differ, so against it a group must be clearly outlying.
    is_lenient = statistics.is_far[groups] | bool(len(shapes))
    is_outlying = chance > np.where(is_lenient, tuned.outlying_chance, tuned.outlying_chance_alone)
    if not is_outlying.any():
        return usual, 0.0

    is_near = logs[is_outlying] > logs[is_outlying].max(axis=1, keepdims=True) - tuned.kept_within
    # Among thousands of groups some lie a little apart by chance. They get fewer copies, since each costs time.
    thinning = np.sqrt(len(groups) / n_groups)
    wanted = tuned.most_kept * np.where(statistics.is_far[groups[is_outlying]], 1.0, max(thinning, 0.1))
    rate = (is_near * np.minimum(wanted / is_near.sum(axis=1), 1)[:, None]).max(axis=0)
    # Multiples of an irrational number stand in for uniform draws, and keep mirrored copies together.
    kept = np.abs(np.arange(_COPIES) - (_COPIES - 1) / 2) * 0.7548776662 % 1 < rate
    expected = float(chance[is_outlying].sum())
    share = np.clip(expected / n_groups, tuned.outlying_share, 0.5) * share[kept] / rate[kept]
    outlying = ThetaPrior(alpha, mass * copies[kept], share / share.sum() * (1 - 1e-9))
    reach = statistics.is_within_reach | (cells[kept].max(axis=0) > tuned.least_reached)
    shapes, shares = np.vstack([shapes, outlying.shapes]), np.append((1 - share.sum()) * usual.share, share)
    mixture = alpha, shapes, shares, tempering, usual.tests_shapes, usual.support
    prior = _PriorWithOutliers(*mixture, usual=usual, outlying=outlying, total=share.sum(), reach=reach)
    return prior, expected
