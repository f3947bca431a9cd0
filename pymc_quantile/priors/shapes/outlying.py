"""The heavy tail of the groups' distribution: shapes for a group that lies far from the rest.

An outlying group has a copy of the usual shape, moved by a Cauchy distance and stretched. Copies are laid all along
the data, and those that no group's rows support are then left out, as they would cost time and change nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp, ndtri

from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.priors.pooled import blocks, normal_cells, rough_cells
from pymc_quantile.priors.shapes.binned_rows import tempered_likelihoods
from pymc_quantile.priors.shapes.lattice import lattice
from pymc_quantile.priors.statistics import TableStatistics
from pymc_quantile.priors.tuning import tuning

_COPIES = 1200
# Of very many groups, so many are examined from each end of the positions and of the spreads.
_EXAMINED = 100
# A copy is kept for a group if its log posterior is within this of the best one's.
_KEPT_WITHIN = 5.0
# Of more than this many, an even selection serves: each is paid for by every group.
_KEPT_FOR_A_GROUP = 50
# A copy reaches the cells in which it has this much mass.
_LEAST_MASS = 1e-4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PriorWithOutliers(ThetaPrior):
    """The prior ``usual``, with further shapes for outlying groups."""

    usual: ThetaPrior
    outlying: ThetaPrior  # the prior of an outlying group
    outlying_share: float
    reach: Mask  # the cells in which its quantile may lie
    n_outlying: float  # the expected number of such groups in the table

    def outlying_quantiles(self, tau: float) -> Floats:
        """The chance of each cell for an outlying group's quantile."""
        cells = np.exp(self.outlying.log_cells(tau)[0]) * self.reach + 1e-200
        return np.asarray(cells / cells.sum())


def _usual_quantiles(statistics: TableStatistics, usual: ThetaPrior, scores: Floats) -> Floats:
    """The places at which a typical group's distribution has these normal scores."""
    if not len(usual.shapes):
        return np.asarray(scores * np.sqrt(1 - min(statistics.variance_shares.location, 0.9)))
    through = usual.shapes.cumsum(axis=1)
    own_scores = ndtri(through[:, :-1] / through[:, -1:])
    common = np.argsort(usual.share)[-_EXAMINED:]
    each = [np.interp(scores, own_scores[shape], statistics.places) for shape in common]
    return np.asarray(np.average(each, axis=0, weights=usual.share[common]))


def _copies(statistics: TableStatistics, usual: ThetaPrior) -> tuple[Floats, Floats]:
    """Distributions over the cells, which reach past all the groups' medians, and their shares."""
    tuned = tuning()
    scores = np.linspace(-2, 2, 17)
    quantiles = _usual_quantiles(statistics, usual, scores)
    middle, spread = quantiles[8], max((quantiles[12] - quantiles[4]) / 2, 1e-9)
    standard = np.maximum.accumulate((quantiles - middle) / spread) + 1e-6 * scores
    # Past the outer knots the tails are normal.
    far = 1e3 * np.array([standard[0] - standard[2], standard[-1] - standard[-3]]) * 2
    standard = np.concatenate([standard[:1] + far[0], standard, standard[-1:] + far[1]])
    scores = np.concatenate([[-1e3], scores, [1e3]])

    # Positions and widths are even in arcsinh, which lays them closest where a Cauchy density is highest.
    along, across, skew = lattice(_COPIES)
    scale = tuned.outlying_distance * np.hypot(spread, np.sqrt(statistics.variance_shares.location))
    ends = np.quantile(statistics.medians, [0, 1]) - middle + 3 * spread * np.array([-1, 1])
    position = np.interp(along, [0, 1], np.arcsinh(ends / scale))
    width = (2 * across - 1) * np.arcsinh(tuned.outlying_widths / tuned.outlying_width)
    share = np.log(np.cosh(position) * np.cosh(width))
    centre, stretch = (
        middle + scale * np.sinh(position),
        spread * np.exp(tuned.outlying_width * np.sinh(width)),
    )
    own = np.interp((statistics.places - centre[:, None]) / stretch[:, None], standard, scores)
    own = np.sinh(np.arcsinh(own) + (tuned.outlying_skew * np.sign(along - 0.5) * (2 * skew - 1))[:, None])
    cells = normal_cells(np.pad(own, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf)))
    return cells, np.exp(-share) / np.exp(-share).sum()


def _examined_groups(statistics: TableStatistics) -> Ints:
    """Those with rows; of very many, those whose rows stand out most in position or in spread."""
    data = statistics.data
    groups = np.flatnonzero(data.n_rows)
    if len(groups) <= 4 * _EXAMINED:
        return groups
    powers = np.append(statistics.places, statistics.places[-1])[:, None] ** [1, 2]
    sums = np.concatenate([rough_cells(data, block) @ powers for block in blocks(data)])[groups]
    n_rows = data.n_rows[groups]
    mean, square = sums.T / n_rows
    chosen = []
    for measure in (mean, np.log(np.maximum(square - mean**2, 1e-12))):
        order = np.argsort((measure - np.median(measure)) * np.sqrt(np.minimum(n_rows, tuning().shape_rows)))
        chosen += [order[:_EXAMINED], order[-_EXAMINED:]]
    return groups[np.unique(chosen)]


def with_outliers(statistics: TableStatistics, prior: ThetaPrior) -> ThetaPrior:
    """``prior`` with further shapes for any groups of this table that it describes poorly."""
    data, tuned = statistics.data, tuning()
    usual = prior.usual if isinstance(prior, PriorWithOutliers) else prior
    n_groups, n_cells = np.count_nonzero(data.n_rows), len(data.support)
    if n_cells < tuned.fewest_cells or n_groups < 2 - bool(len(usual.shapes)):
        return usual
    shapes = usual.shapes.reshape(-1, n_cells)
    mass = max(round(shapes[0].sum() if len(shapes) else usual.alpha.sum()), 1)
    tempering = tuned.rows_per_mass * mass
    groups = _examined_groups(statistics)
    cells, share = _copies(statistics, usual)

    # Any row may be wild, under a copy as under a usual shape, so one wild row does not make its group outlying.
    common = statistics.common_shape
    alpha = usual.alpha if len(usual.shapes) else usual.alpha * statistics.taper
    copies = (1 - tuned.common_share) * cells + tuned.common_share * common
    means = np.vstack([copies, shapes / mass if len(shapes) else alpha / alpha.sum()])
    logs = tempered_likelihoods(data.take(groups), statistics.all_pooled, means, tempering)
    logs, fits = logs[:, :_COPIES] + np.log(share), logs[:, _COPIES:]
    as_usual = logsumexp(fits, b=usual.share if len(shapes) else 1, axis=1)
    chance = expit(np.log(tuned.outlying_share) + logsumexp(logs, axis=1) - as_usual)
    # One α does not say how usual groups differ, so against it a group must be clearly outlying.
    is_lenient = statistics.is_far[groups] | bool(len(shapes))
    is_outlying = chance > np.where(is_lenient, tuned.outlying_chance, tuned.outlying_chance_alone)
    if not is_outlying.any():
        return usual

    is_near = logs[is_outlying] > logs[is_outlying].max(axis=1, keepdims=True) - _KEPT_WITHIN
    # Among thousands of groups some lie a little apart by chance, and each copy is paid for by all. Those get fewer.
    thinning = np.sqrt(len(groups) / n_groups) if n_groups > 4 * _EXAMINED else 1.0
    wanted = _KEPT_FOR_A_GROUP * np.where(statistics.is_far[groups[is_outlying]], 1.0, max(thinning, 0.1))
    rate = (is_near * np.minimum(wanted / is_near.sum(axis=1), 1)[:, None]).max(axis=0)
    kept = np.abs(np.arange(_COPIES) - (_COPIES - 1) / 2) * 0.7548776662 % 1 < rate
    expected = float(chance[is_outlying].sum())
    share = np.clip(expected / n_groups, tuned.outlying_share, 0.5) * share[kept] / rate[kept]
    return PriorWithOutliers(
        alpha,
        np.vstack([shapes, mass * copies[kept]]),
        np.append((1 - share.sum()) * usual.share, share),
        tempering,
        usual.tests_shapes,
        usual.support,
        usual=usual,
        outlying=ThetaPrior(alpha, mass * copies[kept], share / share.sum() * (1 - 1e-9)),
        outlying_share=share.sum(),
        reach=statistics.is_within_reach | (cells[kept].max(axis=0) > _LEAST_MASS),
        n_outlying=expected,
    )
