"""Default priors. All of them look at the pooled data; docs/calibration.md measures the outcome."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_quantile.core.checks import check_prior
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.effects import Terms
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.tabulation import Tabulation, check_tabulation
from pymc_quantile.priors.bumps import bumps
from pymc_quantile.priors.effects import EffectsPrior
from pymc_quantile.priors.mixing import MixingPrior
from pymc_quantile.priors.shapes.outlying import PriorWithOutliers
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
    return _common_mass(statistics) * statistics.common_shape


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
    # The shapes' tails reach a lone wild value. Elsewhere π must follow c_k, since the likelihood divides by that.
    cells = cells * statistics.is_within_reach + _NEGLIGIBLE
    return cells / cells.sum()


def default_prior(statistics: TableStatistics, theta_prior: ThetaPrior, tau: float) -> Floats:
    """The prior on an unpooled quantile: what shapes suggest, or else the mean of π for a lone group."""
    if isinstance(theta_prior, PriorWithOutliers):
        usual, share = default_prior(statistics, theta_prior.usual, tau), theta_prior.outlying_share
        return (1 - share) * usual + share * theta_prior.outlying_quantiles(tau)
    suggested = _suggested_quantiles(statistics, theta_prior, tau)
    return np.matmul(*bumps(statistics, tau, alone=True)) if suggested is None else suggested


def default_effects(
    statistics: TableStatistics, theta_prior: ThetaPrior, tau: float, prior: ArrayLike | None, terms: Terms
) -> EffectsPrior:
    """The prior on quantiles that follow ``terms``, about the mean that π would have."""
    if isinstance(theta_prior, PriorWithOutliers) and prior is None:
        usual = default_effects(statistics, theta_prior.usual, tau, None, terms)
        return usual.beside(theta_prior.outlying_share, theta_prior.outlying_quantiles(tau))
    mean = _usual_mixing(statistics, theta_prior, tau, prior, smooth=True).mean
    return EffectsPrior.around(mean, tuning().least_width, terms)


def default_mixing(
    statistics: TableStatistics, theta_prior: ThetaPrior, tau: float, prior: ArrayLike | None, smooth: bool
) -> MixingPrior:
    """The prior on π, with the mean ``prior`` if that is given: bumps if ``smooth``, or else the paper's form."""
    if not isinstance(theta_prior, PriorWithOutliers) or prior is not None:
        return _usual_mixing(statistics, theta_prior, tau, prior, smooth)
    concentration, basis = _usual_mixing(statistics, theta_prior.usual, tau, None, smooth)
    # The outlying groups' share is not learned. Many usual groups would outvote the rows of the one that differs.
    share, cells = theta_prior.outlying_share, theta_prior.outlying_quantiles(tau)
    if basis is None:
        n_groups = np.count_nonzero(statistics.data.n_rows) + concentration.sum()
        return MixingPrior(concentration + share * n_groups * cells, None)
    return MixingPrior(concentration, (1 - share) * basis + share * cells)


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
