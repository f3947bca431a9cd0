"""The default priors on θ: one α for all groups, or a mixture of shapes like the groups' own distributions.

An outlying group has a copy of the usual shape, moved by a Cauchy distance and stretched. Copies are laid all along
the data, and those that no group's rows support are then left out, as they would cost time and change nothing.
With covariates, each group favours the shapes whose position and width a pilot regression expects of it.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import expit, log_softmax, logsumexp, ndtri, softmax

from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.counting import group_counts, sampled_groups
from pymc_quantile.data.tabulation import Tabulation, check_tabulation
from pymc_quantile.priors.shapes.family import (
    BinnedRows,
    Members,
    ShapeFamily,
    ShapeObjective,
    bin_rows,
    even_bins,
    lattice,
    representative_groups,
    tempered_likelihoods,
)
from pymc_quantile.priors.statistics import LARGEST_SCORE, NEGLIGIBLE, TableStatistics, bounds, normal_cells
from pymc_quantile.priors.tuning import tuning
from pymc_quantile.warning import warn_user

_COPIES = 1200  # how many each group is compared with
_EXAMINED = 100  # of very many groups, so many from each end of the positions and of the spreads
_MOST_GROUPS = 500  # the regression is fitted to at most this many, which bounds its time
# The mass is learned from how a group's rows bunch together, which only wide bins show.
_BINS_FOR_SHAPES, _BINS_FOR_MASS = 32, 8
# How many members are fitted, and how many become shapes, when groups differ about as much as their rows.
_FITTED_MEMBERS, _KEPT_MEMBERS = 120, 240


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


def _read_covariates(covariates: ArrayLike, data: Tabulation) -> Floats:
    """Groups by columns that span the same as the covariates, with mean 0 and variance 1, after a column of ones."""
    n_groups = len(data.groups)
    try:
        values = np.ma.filled(np.ma.asarray(covariates, np.float64), np.nan)
    except (TypeError, ValueError):
        raise TypeError(
            "`covariates` must be numbers. For a factor, pass a column of 0 and 1 for each category, such as "
            '`pandas.get_dummies(data.align(frame, "column"))`.'
        ) from None
    if values.ndim not in (1, 2) or len(values) != n_groups:
        raise ValueError(
            f"`covariates` needs one row for each of the {n_groups:,} groups, got the shape {values.shape}. "
            "`data.align(frame, column)` gives that. For a covariate that varies within groups, use `regress`."
        )
    # A pandas index that names the groups, as after `groupby`, need not have them in the tabulation's order.
    labels = list(covariates.index if isinstance(covariates, pd.Series | pd.DataFrame) else [])
    if set(labels) == set(data.groups.tolist()) and labels not in (data.groups.tolist(), [*range(n_groups)]):
        raise ValueError(
            "`covariates` has the groups in another order than `data`. Take `.loc[data.groups]` of it, here and "
            "in your model, or use `data.align(frame, column)`."
        )
    values = values.reshape(n_groups, -1)
    if (bad := ~np.isfinite(values).all(axis=1)).any():
        raise ValueError(
            f"`covariates` is missing, masked or infinite for group {str(data.groups[bad.argmax()])!r}. Fill it in."
        )
    values = values[:, np.ptp(values, axis=0) > 0]
    standardised = (values - values.mean(axis=0)) / values.std(axis=0)
    directions, lengths, _ = np.linalg.svd(standardised, full_matrices=False)
    columns = np.sqrt(n_groups) * directions[:, lengths > 1e-8 * np.sqrt(n_groups)]
    return np.column_stack([np.ones(n_groups), columns])


def positions_and_widths(cdfs: Floats, edges: Floats, least_width: float = 0.0) -> Floats:
    """Two rows: each distribution's median, and the log width of its middle 70%, on the scale of ``edges``."""
    low, middle, high = np.transpose([np.interp([0.15, 0.5, 0.85], cdf, edges) for cdf in cdfs])
    return np.array([middle, np.log(high - low + least_width)])


class _Pilot:
    """A regression of the groups' positions and log widths on ``columns``, with bivariate Student's errors.

    Its parameters are the two log scales of the errors, the slope of width on position, and the coefficients.
    """

    def __init__(self, prior: ThetaPrior, edges: Floats, columns: Floats, evidences: Floats) -> None:
        cdfs = np.pad(prior.shapes.cumsum(axis=1) / prior.shapes.sum(axis=1, keepdims=True), [(0, 0), (1, 0)])
        raw = positions_and_widths(cdfs, edges)
        low, middle, high = np.quantile(raw, [0.16, 0.5, 0.84], 1, weights=prior.share, method="inverted_cdf")
        sds = np.maximum((high - low) / 2, 1e-9 * np.ptp(raw, axis=1))
        self.features, self.freedom = (raw - middle[:, None]) / sds[:, None], tuning().freedoms[0]
        # A share is a density times the area that its shape stands for. A kernel estimate gives that density.
        covariance = np.cov(self.features.clip(-4, 4), aweights=prior.share, ddof=0) + 1e-4 * np.eye(2)
        white = np.linalg.solve(np.linalg.cholesky(covariance), self.features)
        kernel = np.exp(-0.5 * sum((own[:, None] - own) ** 2 for own in white) / tuning().bandwidth ** 2)
        self.log_areas = np.log(prior.share / (kernel @ prior.share))

        chances = softmax(evidences + self.log_areas - (self.features**2).sum(axis=0) / 2, axis=1)
        start = np.append([-0.5, -0.5, 0.0], np.linalg.lstsq(columns, chances @ self.features.T)[0].T)
        bounds = [(least, 1.0) for least in np.log(tuning().least_scatter)]
        bounds += [(-np.inf, np.inf)] * (len(start) - 2)
        options = {"maxiter": 30, "ftol": 1e-5}
        self.fit = minimize(self._loss, start, (columns, evidences), jac=True, bounds=bounds, options=options)

    def _errors(self, parameters: Floats, columns: Floats) -> tuple[Floats, Floats, Floats]:
        """Groups by shapes: the standardised errors of position and width, and the log shares."""
        position, width = self.features[:, None] - (parameters[3:].reshape(2, -1) @ columns.T)[..., None]
        scatter = np.exp(parameters[:2])
        position, width = position / scatter[0], (width - parameters[2] * position) / scatter[1]
        logs = -(self.freedom + 2) / 2 * np.log1p((position**2 + width**2) / self.freedom)
        return position, width, log_softmax(logs + self.log_areas, axis=1)

    def _loss(self, parameters: Floats, columns: Floats, evidences: Floats) -> tuple[float, Floats]:
        """Minus the log posterior under standard normal priors, per group, and its gradient."""
        position, width, logs = self._errors(parameters, columns)
        totals = logsumexp(logs + evidences, axis=1)
        pull = np.exp(logs + evidences - totals[:, None]) - np.exp(logs)
        pull *= (self.freedom + 2) / (self.freedom + position**2 + width**2)
        scatter, n = np.exp(parameters[:2]), len(columns)
        of_width = (pull * width).sum(axis=1) / scatter[1]
        of_position = (pull * position).sum(axis=1) / scatter[0] - parameters[2] * of_width
        of_scatters = [(pull * position**2).sum(), (pull * width**2).sum()]
        of_slope = (pull * position * width).sum() * scatter[0] / scatter[1]
        gradient = np.concatenate([of_scatters, [of_slope], of_position @ columns, of_width @ columns])
        return (parameters @ parameters / 2 - totals.sum()) / n, (parameters - gradient) / n

    def shares(self, columns: Floats) -> Floats:
        blocks = np.array_split(columns, 1 + len(columns) // _MOST_GROUPS)
        return np.vstack([np.exp(self._errors(self.fit.x, block)[2]) for block in blocks])


def following_covariates(prior: ThetaPrior, data: Tabulation, covariates: ArrayLike) -> ThetaPrior:
    """``prior``, which was learned without the covariates, with a row of shares for each group."""
    columns = _read_covariates(covariates, data)
    usable = np.flatnonzero((data.n_rows > 0) & ~sampled_groups(data))
    if columns.shape[1] == 1:
        return prior
    if not len(prior.shapes) or not len(usable):
        # The likelihoods refuse one α for all groups if these are too small for it.
        return ThetaPrior(prior.alpha, support=prior.support)
    usable = np.sort(np.random.default_rng(0).permutation(usable)[:_MOST_GROUPS])
    counts, _ = group_counts(data.take(usable))
    evidences = prior.log_evidences(counts)
    evidences += prior.log_tilts(counts, evidences)
    # Covariates may add to the values or multiply them.
    edges, unmoved = data.edges, tuning().unmoved_share
    scales = [edges] + ([np.log(np.maximum(edges, edges[1] / 2))] if edges[0] >= 0 else [])
    pilots = [_Pilot(prior, scale, columns[usable], evidences) for scale in scales]
    shares = min(pilots, key=lambda pilot: pilot.fit.fun).shares(columns)
    shares = unmoved * prior.share + (1 - unmoved) * prior.share.sum() * shares
    return replace(prior, share=shares, covariates=columns)


def _mass(shapes: Floats, log_shares: Floats, rows: BinnedRows) -> int:
    """How many rows a shape is worth: fewer if the groups depart from the shapes, or these rest on few rows."""
    tuned, masses = tuning(), 2 ** np.arange(2.0, 11.0)
    binned, counts = rows.merged(shapes), rows.as_counts()
    evidences = (ThetaPrior(binned[0], mass * binned).log_evidences(counts) for mass in masses)
    misfit = softmax([logsumexp(logs + log_shares, axis=1).sum() for logs in evidences]) @ (1 / masses)
    n_rows = np.sum(rows.n_rows / (1 + rows.n_rows / tuned.shape_rows))
    scatter = 1 / tuned.most_shape_mass + tuned.misfit_weight * misfit + tuned.few_rows_weight / n_rows
    return max(round(1 / scatter), 1)


def _can_teach(data: Tabulation) -> bool:
    first, last = bounds(data)
    closed = first[last < len(data.support) - 1]
    return bool(
        np.count_nonzero(data.n_rows > 1) >= tuning().fewest_groups
        and (np.clip(data.n_rows, 1, tuning().shape_rows) - 1).sum() >= tuning().fewest_further_rows
        and len(np.union1d(np.flatnonzero(data.counts.any(axis=0)), closed)) >= tuning().fewest_cells
    )


def learned_prior(statistics: TableStatistics) -> ThetaPrior:
    """`learn_shapes` from statistics that the other defaults can share."""
    data, pooled, common = statistics.usual_groups, statistics.pooled, statistics.common_shape
    if not _can_teach(data):
        return with_outliers(statistics, ThetaPrior(statistics.common_alpha, support=data.support))[0]
    tuned, some = tuning(), data.take(representative_groups(data))
    location = float(np.clip(statistics.variance_shares.location, 0.02, 0.98))
    family = ShapeFamily(pooled, location)
    fitted = Members.spread_out(_FITTED_MEMBERS * np.clip(np.sqrt(location / (1 - location)), 1, 5))
    rows = bin_rows(some, pooled, even_bins(some, pooled, _BINS_FOR_SHAPES))
    parameters = ShapeObjective(family, fitted, rows, common).minimise()

    between, _ = family.spreads(parameters)
    members = Members.spread_out(_KEPT_MEMBERS * np.clip(between, 0.5, 4))
    cells = family.cells(parameters, members, len(some.groups))
    shapes = (1 - tuned.common_share) * cells + tuned.common_share * common
    log_shares = members.log_shares()
    mass = _mass(shapes, log_shares, bin_rows(some, pooled, even_bins(some, pooled, _BINS_FOR_MASS)))
    share = (1 - tuned.light_share) * np.exp(log_shares)
    light = tuned.light_mass * common * statistics.taper
    prior = ThetaPrior(light, mass * shapes, share, tuned.rows_per_mass * mass, True, data.support)
    return with_outliers(statistics, prior)[0]


def suited_to(statistics: TableStatistics, given: ThetaPrior) -> ThetaPrior:
    """Shapes that a user passed on, perhaps from another table, with those for this table's outlying groups."""
    given.check_suits(statistics.data.support, len(statistics.data.groups))
    if given.support is None or given.n_groups > 1:
        return given
    prior, n_outlying = with_outliers(statistics, given)
    # Shapes that were learned from this very table come back unchanged.
    if n_outlying < max(3, statistics.n_groups / 3) or np.array_equal(prior.shapes, given.shapes):
        return prior
    own = learned_prior(statistics)
    if not np.array_equal(own.shapes, prior.shapes):
        warn_user("The shapes in `alpha` fit few of this table's groups, so others were learned from it.")
    return own


def default_alpha(data: Tabulation) -> Floats:
    """One α for all groups, for models of your own.

    It is the smoothed distribution of all groups together, with heavier tails, and is worth more rows the more
    alike the groups are. With enough groups `learn_shapes`, which `fit` uses, is more accurate.

    Parameters
    ----------
    data : Tabulation
        The result of `tabulate`.

    Returns
    -------
    ndarray
        One positive concentration for each support point. Pass it as ``alpha`` to do without shapes.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> pmq.default_alpha(pmq.tabulate([1, 2, 2, 4], support=range(6))).argmax().item()
    2
    """
    check_tabulation(data)
    return TableStatistics(data).common_alpha


def learn_shapes(data: Tabulation, covariates: ArrayLike | None = None) -> ThetaPrior:
    """The prior on each group's distribution that `fit` uses, for models of your own.

    It is a mixture of what the groups' distributions look like, so a few rows say more about a quantile than
    under one α. A table too small to teach that gets `default_alpha`, and shapes only for any outlying groups.

    Parameters
    ----------
    data : Tabulation
        The result of `tabulate`.
    covariates : array_like, optional
        A number for each group, or groups by columns, as from `Tabulation.align`. Each group's shapes then move
        and stretch with them. Give all that your model's quantiles depend on, or its coefficients will be biased.

    Returns
    -------
    ThetaPrior
        Pass it as ``alpha`` to either likelihood, `fit` or `quantile_posterior`, with data on the same support.
        A group whose rows reject every shape, as may happen on another table, is fitted from its rows alone.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> data = pmq.tabulate(pmq.load_flights(), value="arr_delay", group="dest")
    >>> posterior = pmq.quantile_posterior(data, tau=0.9, alpha=pmq.learn_shapes(data))
    """
    check_tabulation(data)
    if covariates is not None and not _can_teach(data):
        prior = ThetaPrior(default_alpha(data), support=data.support)
    else:
        prior = learned_prior(TableStatistics(data))
    return prior if covariates is None else following_covariates(prior, data, covariates)
