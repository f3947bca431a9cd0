"""Default priors. All of them look at the pooled data; docs/calibration.md measures the outcome."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_quantile.core.checks import check_prior
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.tabulation import Tabulation, check_tabulation
from pymc_quantile.priors.bumps import bumps
from pymc_quantile.priors.mixing import MixingPrior
from pymc_quantile.priors.pooled import normal_cells
from pymc_quantile.priors.shapes.strays import PriorWithStrays, stray_quantiles
from pymc_quantile.priors.statistics import TableStatistics
from pymc_quantile.priors.tuning import tuning

_NEGLIGIBLE = 1e-200


def default_alpha(data: Tabulation) -> Floats:
    """One α for all groups, for models of your own.

    It is the smoothed distribution of all groups together, with heavier tails. It is worth more rows the more
    alike the groups are, so it looks at the data. With enough groups `learn_shapes`, which `fit` uses, is more
    accurate. Pass this as ``alpha`` to do without shapes.

    Parameters
    ----------
    data : Tabulation
        The result of `tabulate`.

    Returns
    -------
    ndarray
        One positive concentration for each support point.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> pmq.default_alpha(pmq.tabulate([1, 2, 2, 4], support=range(6))).argmax().item()
    2
    """
    check_tabulation(data)
    return common_alpha(TableStatistics(data))


def common_alpha(statistics: TableStatistics) -> Floats:
    """`default_alpha` from statistics that the other defaults can share."""
    scores = statistics.pooled.scores
    heavy, flat = tuning().heavy_share, tuning().flat_share
    shape = (
        (1 - heavy - flat) * normal_cells(scores)
        + heavy * normal_cells(scores / 2)
        + flat / (len(scores) - 1)
    )
    return _common_mass(statistics) * shape


def _common_mass(statistics: TableStatistics) -> float:
    """Under a Dirichlet of mass M, groups account for 1 / (1 + M) of the variance; this inverts that rule."""
    tuned = tuning()
    location, spread, n_groups = statistics.variance_shares
    share = min(location + spread, 1.0) if n_groups > 1 else tuned.lone_share
    return min(tuned.least_mass + tuned.mass_per_odds * (1 - share) / share, tuned.most_mass)


def _suggested_quantiles(statistics: TableStatistics, theta_prior: ThetaPrior, tau: float) -> Floats | None:
    """The chance of each cell for a new group's quantile, if the prior on θ suggests any."""
    cells = theta_prior.suggested_quantiles(tau)
    if cells is None:
        return None
    # The shapes' tails reach a lone outlier, and the bumps do not.
    cells = np.minimum(cells, tuning().most_over_bumps * np.matmul(*bumps(statistics, tau)))
    return cells / cells.sum()


def default_prior(statistics: TableStatistics, theta_prior: ThetaPrior, tau: float) -> Floats:
    """The prior on an unpooled quantile: what shapes suggest, or else the mean of π for a lone group."""
    if isinstance(theta_prior, PriorWithStrays):
        usual, strays, share = theta_prior.parts()
        return (1 - share) * default_prior(statistics, usual, tau) + share * stray_quantiles(
            statistics, strays, tau
        )
    suggested = _suggested_quantiles(statistics, theta_prior, tau)
    return np.matmul(*bumps(statistics, tau, alone=True)) if suggested is None else suggested


def default_mixing(
    statistics: TableStatistics, theta_prior: ThetaPrior, tau: float, prior: ArrayLike | None, smooth: bool
) -> MixingPrior:
    """The prior on π, with the mean ``prior`` if that is given: bumps if ``smooth``, or else the paper's form."""
    if not isinstance(theta_prior, PriorWithStrays) or prior is not None:
        return _usual_mixing(statistics, theta_prior, tau, prior, smooth)
    usual, strays, share = theta_prior.parts()
    concentration, basis = _usual_mixing(statistics, usual, tau, None, smooth)
    cells = stray_quantiles(statistics, strays, tau)
    # Scaled to keep its share however many groups are usual, or they would outvote an odd group's own rows.
    weight = share * (np.count_nonzero(statistics.data.n_rows) + concentration.sum())
    if basis is None:
        return MixingPrior(concentration + weight * cells, None)
    return MixingPrior(np.append(concentration, weight), np.vstack([basis, cells]))


def _usual_mixing(
    statistics: TableStatistics, theta_prior: ThetaPrior, tau: float, prior: ArrayLike | None, smooth: bool
) -> MixingPrior:
    data = statistics.data
    tuned = tuning()
    mean = (
        _suggested_quantiles(statistics, theta_prior, tau)
        if prior is None
        else check_prior(prior, len(data.support))
    )
    if mean is not None and mean.ndim > 1:
        raise ValueError(
            f"`prior` has shape {mean.shape}, but pooled groups share one prior. Give one probability for "
            "each support point."
        )
    shares, basis = bumps(statistics, tau)
    if not smooth:
        return MixingPrior(tuned.dirichlet_mass * (shares @ basis if mean is None else mean), None)
    if mean is None:
        return MixingPrior(tuned.smooth_mass * shares, basis)
    # Deal each cell's prior probability to the bumps, in the proportions in which they cover it.
    joint = shares[:, None] * basis / (shares @ basis) * mean
    joint = joint[joint.sum(axis=1) > _NEGLIGIBLE]
    shares = joint.sum(axis=1)
    return MixingPrior(tuned.smooth_mass * shares, joint / shares[:, None])
