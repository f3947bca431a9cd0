"""The default priors on θ: one α for all groups, or a mixture of shapes like the groups' own distributions."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax

from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.tabulation import Tabulation, check_tabulation
from pymc_quantile.priors.pooled import bounds
from pymc_quantile.priors.shapes.binned_rows import BinnedRows, bin_rows, even_bins, representative_groups
from pymc_quantile.priors.shapes.covariates import following_covariates
from pymc_quantile.priors.shapes.family import Members, ShapeFamily, ShapeObjective
from pymc_quantile.priors.shapes.outlying import with_outliers
from pymc_quantile.priors.statistics import TableStatistics
from pymc_quantile.priors.tuning import tuning
from pymc_quantile.warning import warn_user

# The mass is learned from how a group's rows bunch together, which only wide bins show.
_BINS_FOR_SHAPES, _BINS_FOR_MASS = 32, 8
# How many members are fitted, and how many become shapes, when groups differ about as much as their rows.
_FITTED_MEMBERS, _KEPT_MEMBERS = 120, 240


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
