"""From a distribution for a quantile to probabilities on the support: as a tensor of logs, or as numbers."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray
from pymc.distributions.dist_math import check_parameters
from pymc.util import check_dist_not_registered
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import LogNormalRV, NormalRV
from pytensor.tensor.special import log_softmax

from pymc_quantile.aliases import Distribution
from pymc_quantile.core.checks import check_prior
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.edges import midpoints, padded_points
from pymc_quantile.distributions.ancestry import made_by, random_parents
from pymc_quantile.distributions.parameters import current_value
from pymc_quantile.distributions.random_variable import at_size

# Below this difference of two log CDFs, rounding starts to show in it.
_LEAST_DIFFERENCE = 1e-11
# These log CDFs keep their relative accuracy as they near 0. The others are the log of a rounded CDF.
_ACCURATE_NEAR_ZERO = ("exponential", "weibull", "gumbel", "logistic")


def _where_finite(function: Any, dist: TensorVariable, points: Any, middle: TensorVariable) -> TensorVariable:
    """``function(dist, points)``, with a gradient of 0, and not NaN, wherever it is −inf or has underflowed to 0."""
    trial = disconnected_grad(function(dist, points, warn_rvs=False))
    usable = (trial > -np.inf) & (trial < np.inf) & (pt.abs(trial) > 1e-290)
    values = function(dist, pt.switch(usable, points, middle), warn_rvs=False)
    return pt.switch(usable, values, pt.switch(pt.isnan(trial), -np.inf, trial))


def _log_normal_cdf(z: TensorVariable) -> TensorVariable:
    z = pt.minimum(z, 9.0)  # beyond this the CDF rounds to 1, and erfcx would in the end overflow
    return pt.log(pt.erfcx(-z / np.sqrt(2)) / 2) - z**2 / 2


def _normal_cells(dist: TensorVariable, edges: Floats) -> TensorVariable:
    """Each cell from its own tail, by symmetry: exact everywhere, and a far smaller graph than the general one."""
    mu, sigma = (parameter[..., None] for parameter in dist.owner.op.dist_params(dist.owner))
    if made_by(dist, LogNormalRV):
        edges = np.log(edges, out=np.full_like(edges, -np.inf), where=edges > 0)
    starts, ends = np.append(-np.inf, edges), np.append(edges, np.inf)
    open_below = np.isinf(starts)
    open_above = ends == np.inf
    start, end = ((np.where(np.isinf(side), 0.0, side) - mu) / sigma for side in (starts, ends))
    mirrored = open_above | (~open_below & (start + end > 0))
    near = _log_normal_cdf(pt.switch(mirrored, -start, end))
    far = _log_normal_cdf(pt.switch(mirrored, -end, start))
    is_tail = open_below | open_above
    logs = near + pt.switch(is_tail, 0.0, pt.log1mexp(pt.switch(is_tail, -1.0, far - near)))
    logs = pt.switch(ends == -np.inf, -np.inf, pt.switch(open_below & open_above, 0.0, logs))
    return at_size(check_parameters(logs, sigma > 0, msg="sigma > 0"), dist.owner.op.size_param(dist.owner))


def _any_cells(dist: TensorVariable, points: Floats, edges: Floats) -> TensorVariable:
    """Differences of the CDF, or where it has no digits left, the density times the width."""
    widths = np.gradient(points)
    if np.issubdtype(dist.dtype, np.integer):
        edges = np.floor(edges)
        points = np.round(points)
        widths = np.diff(edges, prepend=edges[0] - 1, append=edges[-1] + 1)

    def column(values: Any) -> TensorVariable:
        return pt.as_tensor(values.reshape(-1, *(1,) * dist.ndim))

    try:
        trial = disconnected_grad(pm.logcdf(dist, column(edges), warn_rvs=False))
    except NotImplementedError:
        raise TypeError(
            f"`dist` needs a `logcdf`, and PyMC has none for {dist.owner.op.name}. Choose another "
            "distribution, or write the log probabilities of the support points yourself."
        ) from None
    nearness = pt.switch(pt.isnan(trial), np.inf, pt.abs(pt.log(pt.maximum(-trial, 1e-320))))
    middle = pt.as_tensor(edges)[pt.argmin(nearness, axis=0)]
    log_cdf = _where_finite(pm.logcdf, dist, column(edges), middle)

    upper = pt.concatenate([log_cdf, pt.zeros_like(log_cdf[:1])])
    lower = pt.concatenate([pt.full_like(log_cdf[:1], -np.inf), log_cdf])
    empty, whole = pt.isneginf(upper), pt.isneginf(lower)
    difference = pt.switch(whole, 0.0, upper) - pt.switch(whole, 0.0, lower)
    accurate = getattr(dist.owner.op, "name", None) in _ACCURATE_NEAR_ZERO
    resolved = difference > (_LEAST_DIFFERENCE * pt.abs(lower) + 1e-280 if accurate else _LEAST_DIFFERENCE)
    by_cdf = upper + pt.switch(whole, 0.0, pt.log1mexp(-pt.switch(resolved, difference, 1.0)))
    with np.errstate(divide="ignore"):
        by_density = _where_finite(pm.logp, dist, column(points), middle) + column(np.log(widths))
    logs = pt.switch(~empty & (whole | resolved), by_cdf, by_density)
    return log_softmax(pt.moveaxis(logs, 0, -1), axis=-1)


def discretize(dist: TensorVariable, support: ArrayLike) -> TensorVariable:
    """Log probabilities that a draw from a distribution is nearest to each support point.

    The first and last points take the tails. The normal and the lognormal are exact in both tails, and the
    quickest to compile. For the others, a cell so far in the upper tail that the CDF has no digits left gets its
    density times its width, so that the result and its gradient stay finite.

    Parameters
    ----------
    dist : TensorVariable
        A univariate distribution with a ``logcdf``, made by ``.dist()``. Its parameters may be model variables.
    support : array_like
        The increasing support points.

    Returns
    -------
    TensorVariable
        The shape of ``dist`` followed by the support. Pass it as ``logit_p`` to `MarginalQuantileLikelihood`
        or to ``pm.Categorical``.

    Examples
    --------
    >>> import pymc as pm, pymc_quantile as pmq
    >>> pmq.discretize(pm.Normal.dist(mu=[0, 1], sigma=1), [-1, 0, 1]).exp().eval().round(3)
    array([[0.309, 0.383, 0.309],
           [0.067, 0.242, 0.691]])
    """
    if not isinstance(dist, TensorVariable) or dist.owner is None:
        raise TypeError(f"`dist` must be a distribution such as `pm.Normal.dist(0, 1)`, got {dist!r:.60}.")
    check_dist_not_registered(dist)
    points = np.asarray(support, dtype=np.float64)
    if points.ndim != 1 or len(points) < 2 or not np.isfinite(points).all() or (np.diff(points) <= 0).any():
        raise ValueError("`support` must be two or more finite points in increasing order, with no repeats.")
    edges = midpoints(points)
    if made_by(dist, (NormalRV, LogNormalRV)):
        return _normal_cells(dist, edges)
    return _any_cells(dist, points, edges)


def _pymc_cells(distribution: TensorVariable, points: Floats) -> Floats:
    logs = discretize(distribution, points)
    if random_parents(logs):
        raise ValueError(
            "`prior` must have fixed parameters. For random ones, write your own model with `discretize`."
        )
    with np.errstate(all="ignore"):
        return np.exp(current_value(logs))


def _scipy_cells(distribution: Distribution, points: Floats) -> Floats:
    """Each cell from the nearer tail, where the difference keeps its digits."""
    if np.size(chances := distribution.cdf(points[1])) > 1:
        raise ValueError(
            f"`prior` has array parameters, of shape {np.shape(chances)}, but must be one distribution. Give each "
            "parameter as one number. For a prior at each level, pass a dict of them by `tau`."
        )
    # The CDFs of PreliZ's discrete distributions, and of SciPy's new classes, may rise between whole numbers.
    is_discrete = getattr(distribution, "kind", None) == "discrete"
    if hasattr(distribution, "ccdf") and hasattr(distribution, "pmf"):
        is_discrete = bool(np.any(distribution.pmf(distribution.median()) > 0))
    edges = np.floor(midpoints(points)) if is_discrete else midpoints(points)
    above = distribution.ccdf if hasattr(distribution, "ccdf") else distribution.sf
    lower, upper = np.ravel(distribution.cdf(edges)), np.ravel(above(edges))
    from_below, from_above = np.diff(lower, prepend=0, append=1), -np.diff(upper, prepend=1, append=0)
    return np.maximum(np.where(np.append(lower, 1) < 0.5, from_below, from_above), 0)


def prior_on_support(prior: Distribution, support: NDArray[Any]) -> Floats:
    """Probabilities from an array, or from a SciPy, PreliZ or PyMC distribution cut off at the support's ends."""
    if not isinstance(prior, TensorVariable) and not hasattr(prior, "cdf"):
        return check_prior(prior, len(support))
    if len(support) == 1:
        return np.ones(1)
    cells_of = _pymc_cells if isinstance(prior, TensorVariable) else _scipy_cells
    cells = cells_of(prior, padded_points(support))[..., 1:-1]
    if not np.all(cells.sum(axis=-1) > 0):
        raise ValueError(
            f"`prior` has no mass on the support, which runs from {support[0]:g} to {support[-1]:g}. "
            "Give it in the data's units, or widen the `support`."
        )
    return cells / cells.sum(axis=-1, keepdims=True)
