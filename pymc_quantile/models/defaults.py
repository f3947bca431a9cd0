"""Default priors. All of them look at the pooled data; docs/calibration.md measures the outcome."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_quantile.core.checks import check_prior
from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.models.bumps import Overview, bumps
from pymc_quantile.models.differences import Differences
from pymc_quantile.models.pooled import normal_cells
from pymc_quantile.models.unpooled import check_tabulation

# The numbers in this file were chosen on the tuning families of benchmarks/calibration.
_LEAST_MASS, _MOST_MASS, _MASS_PER_ODDS = 0.8, 60.0, 2.1
_HEAVY_SHARE, _FLAT_SHARE = 0.12, 0.04
_SMOOTH_MASS, _MASS_PER_GROUP, _DIRICHLET_MASS = 2.0, 0.05, 20.0
_SHAPED_MASS, _MOST_OVER_BUMPS = 3.0, 5.0
_NEGLIGIBLE = 1e-200


class Mixing(NamedTuple):
    """π = weights @ basis with weights ~ Dirichlet(concentration); without a basis, π is the weights."""

    concentration: Floats
    basis: Floats | None


def default_alpha(data: Tabulation) -> Floats:
    """One α for all groups, for models of your own.

    It is the smoothed distribution of all groups together, with heavier tails. It is worth more rows the more
    alike the groups are, so it looks at the data. `fit` starts from it, and with enough groups also learns
    shapes that differ by group. Pass it as ``alpha`` to do without those.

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
    return alpha_from(Overview(data))


def alpha_from(overview: Overview) -> Floats:
    """`default_alpha` from an overview that the priors on the quantile can share."""
    data, pooled = overview.data, overview.pooled
    shape = (
        (1 - _HEAVY_SHARE - _FLAT_SHARE) * normal_cells(pooled.scores)
        + _HEAVY_SHARE * normal_cells(pooled.scores / 2)
        + _FLAT_SHARE / len(data.support)
    )
    return _alpha_mass(overview.differences, int(data.n_rows.sum())) * shape


def _alpha_mass(differences: Differences, n_rows: int) -> float:
    """Under a Dirichlet of mass M, groups account for 1 / (1 + M) of the variance; this inverts that rule."""
    n_groups = max(differences.n_groups, 1)
    measured = min(differences.location + 0.7 * differences.spread, 1.0)
    # A few groups say little about the share, so two imagined ones pull it towards 0.3.
    share = ((n_groups - 1) * measured + 2 * 0.3) / (n_groups + 1)
    # A few long groups need more, or next to nothing would lie beyond their extreme values.
    extra = 6 * np.log1p(n_rows / (20 * n_groups)) / n_groups
    return min(_LEAST_MASS + _MASS_PER_ODDS * (1 - share) / share, _MOST_MASS) + extra


def default_prior(data: Tabulation, tau: float, overview: Overview | None = None) -> Floats:
    """A wide prior on an unpooled quantile. With one group it is the mean of π under `default_mixing`."""
    shares, basis = bumps(overview or Overview(data), tau, alone=True)
    return shares @ basis


def default_mixing(
    data: Tabulation,
    tau: float,
    prior: ArrayLike | None = None,
    kind: str = "smooth",
    overview: Overview | None = None,
) -> Mixing:
    """The prior on π, the distribution of the groups' quantiles; its mean is ``prior`` if that is given.

    ``kind="smooth"`` mixes bumps of several widths, and ``kind="dirichlet"`` is the paper's form. Levels
    can share one ``overview``.
    """
    if kind not in ("smooth", "dirichlet"):
        raise ValueError(f"The kind of mixing must be 'smooth' or 'dirichlet', got {kind!r}.")
    mean = None if prior is None else check_prior(prior, len(data.support))
    if mean is not None and mean.ndim > 1:
        raise ValueError(
            f"`prior` has shape {mean.shape}, but pooled groups share one prior. Give one probability for "
            "each support point."
        )
    shares, basis = bumps(overview or Overview(data), tau)
    if kind == "dirichlet":
        return Mixing(_DIRICHLET_MASS * (shares @ basis if mean is None else mean), None)
    if mean is not None:
        return _with_mean(shares, basis, mean, _SMOOTH_MASS)
    # Left wholly free, π grows too narrow when there are many small groups.
    return Mixing((_SMOOTH_MASS + _MASS_PER_GROUP * np.count_nonzero(data.n_rows)) * shares, basis)


def shaped_mixing(overview: Overview, tau: float, implied: Floats) -> Mixing:
    """The prior on π that goes with learned shapes, whose own quantiles have the distribution ``implied``."""
    shares, basis = bumps(overview, tau)
    # The shapes' tails reach a lone outlier, and the bumps do not.
    mean = np.minimum(implied, _MOST_OVER_BUMPS * (shares @ basis))
    return _with_mean(shares, basis, mean / mean.sum(), _SHAPED_MASS)


def _with_mean(shares: Floats, basis: Floats, mean: Floats, mass: float) -> Mixing:
    """Deal each cell's prior probability to the bumps, in the proportions in which they cover it."""
    joint = shares[:, None] * basis / (shares @ basis) * mean
    joint = joint[joint.sum(axis=1) > _NEGLIGIBLE]
    shares = joint.sum(axis=1)
    return Mixing(mass * shares, joint / shares[:, None])
