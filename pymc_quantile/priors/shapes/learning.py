"""The default mixture of shapes: what the distributions of the groups at hand look like, as rows of α."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax

from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.tabulation import Tabulation, check_tabulation
from pymc_quantile.priors.defaults import common_alpha, default_alpha
from pymc_quantile.priors.pooled import bounds, normal_cells
from pymc_quantile.priors.shapes.binned_rows import BinnedRows, bin_rows, even_bins, telling_groups
from pymc_quantile.priors.shapes.covariates import following_covariates
from pymc_quantile.priors.shapes.family import Members, ShapeFamily
from pymc_quantile.priors.shapes.lattice import lattice
from pymc_quantile.priors.shapes.objective import ShapeObjective
from pymc_quantile.priors.shapes.outlying import PriorWithOutliers, with_outliers
from pymc_quantile.priors.statistics import TableStatistics
from pymc_quantile.priors.tuning import tuning
from pymc_quantile.warning import warn_user

_BINS_FOR_SHAPES, _BINS_FOR_MASS = 32, 8
# How many members are fitted, and how many become shapes, when groups differ about as much as their rows.
_FITTED_MEMBERS, _KEPT_MEMBERS = 120, 240
_POSITION_REACH, _WIDTH_REACH, _THINNING = 5.0, 3.5, 0.35


def _members(size: int) -> Members:
    """Positions and widths, closer together where they are common."""
    reaches = np.array([[_POSITION_REACH], [_WIDTH_REACH]])
    even = (2 * lattice(size)[:2] - 1) * np.arcsinh(_THINNING * reaches)
    position, width = np.sinh(even) / _THINNING
    return Members(position, width, np.log(np.cosh(even)).sum(axis=0))


def _shape_cells(family: ShapeFamily, parameters: Floats, members: Members, n_groups: int) -> Floats:
    """Each member's distribution over the support. They vary more than was fitted, to allow for its error."""
    _, variety = family.spreads(parameters)
    wider = members._replace(
        position=members.position * (1 + tuning().position_doubt / n_groups),
        width=members.width * np.hypot(1, tuning().width_doubt / np.sqrt(n_groups) / variety),
    )
    scores, _ = family.scores(parameters, wider, np.arange(len(family.steps) + 1))
    return normal_cells(np.pad(scores, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf)))


def _mass(shapes: Floats, log_shares: Floats, rows: BinnedRows) -> int:
    """How many rows a shape is worth: fewer if the groups depart from the shapes, or these rest on few rows."""
    tuned = tuning()
    masses = 2 ** np.arange(2.0, 11.0)
    binned = rows.merged(shapes)
    counts = rows.as_counts()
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
    data = statistics.usual_groups
    pooled = statistics.pooled
    tuned = tuning()
    if not _can_teach(data):
        return with_outliers(statistics, ThetaPrior(common_alpha(statistics), support=data.support))
    groups = telling_groups(data)
    some = data.take(groups)
    common = statistics.common_shape
    location = float(np.clip(statistics.variance_shares.location, 0.02, 0.98))
    family = ShapeFamily(pooled, location)
    fitted = _members(int(_FITTED_MEMBERS * np.clip(np.sqrt(location / (1 - location)), 1, 5)))
    objective = ShapeObjective(
        family, fitted, bin_rows(some, pooled, even_bins(some, pooled, _BINS_FOR_SHAPES)), common
    )
    parameters = objective.minimise()

    between, _ = family.spreads(parameters)
    members = _members(int(_KEPT_MEMBERS * np.clip(between, 0.5, 4)))
    cells = _shape_cells(family, parameters, members, len(groups))
    shapes = (1 - tuned.common_share) * cells + tuned.common_share * common
    log_shares = members.log_shares()
    mass = _mass(shapes, log_shares, bin_rows(some, pooled, even_bins(some, pooled, _BINS_FOR_MASS)))
    share = (1 - tuned.light_share) * np.exp(log_shares)
    light = tuned.light_mass * common * statistics.taper
    prior = ThetaPrior(light, mass * shapes, share, tuned.rows_per_mass * mass, True, data.support)
    return with_outliers(statistics, prior)


def suited_to(statistics: TableStatistics, given: ThetaPrior) -> ThetaPrior:
    """Shapes that a user passed on, perhaps from another table, with those for this table's outlying groups."""
    given.check_suits(statistics.data.support, len(statistics.data.groups))
    if given.support is None or given.n_groups > 1:
        return given
    prior = with_outliers(statistics, given)
    n_groups = np.count_nonzero(statistics.data.n_rows)
    if not isinstance(prior, PriorWithOutliers) or prior.n_outlying < max(3, n_groups / 3):
        return prior
    own = learned_prior(statistics)
    if not np.array_equal(own.shapes, prior.shapes):
        warn_user(
            "The shapes in `alpha` fit few of this table's groups, so others were learned from this table."
        )
    return own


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
    if covariates is None:
        return learned_prior(TableStatistics(data))
    prior = (
        learned_prior(TableStatistics(data))
        if _can_teach(data)
        else ThetaPrior(default_alpha(data), support=data.support)
    )
    return following_covariates(prior, data, covariates)
