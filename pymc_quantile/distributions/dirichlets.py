"""The Dirichlet distribution given the cell of its quantile, or reweighted so that this has a chosen prior.

Both have transforms that break sticks: a coordinate is the logit of a cell's share of what is left. Under any Dirichlet
these are independent, which suits NUTS, and they hold probabilities far below the smallest double.
"""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from pytensor.tensor.special import Softmax

from pymc_quantile.aliases import TensorLike
from pymc_quantile.core.checks import PRIOR_SUM_TOLERANCE, check_alpha, check_index, check_prior, check_tau
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.likelihood.cells import log_cell_probabilities
from pymc_quantile.core.likelihood.truncated_dirichlet import draw_log_truncated_dirichlet
from pymc_quantile.core.variates import draw_cells
from pymc_quantile.distributions import parameters
from pymc_quantile.distributions.ancestry import made_by, without_copies
from pymc_quantile.distributions.parameters import current_shape
from pymc_quantile.distributions.random_variable import (
    ArrayOp,
    KernelRV,
    at_cell,
    at_size,
    log_of,
    quantile_cell,
)

# The least log of a probability that is kept, as the smallest normal double is exp(−708). At 0 a Dirichlet's density is
# infinite, and PyMC 5 gives it a logp of −inf, which would stop NUTS on any other variable.
LOG_FLOOR = -700.0


def draw_theta(shape: tuple[int, ...], rng: Generator, alpha: Floats, k: Ints, tau: Floats) -> Floats:
    """Draws of θ given its quantile's cell, in an array of this shape."""
    alpha = np.broadcast_to(check_alpha(alpha), shape)
    logs = draw_log_truncated_dirichlet(alpha, check_index(k, shape[-1]), check_tau(tau), rng)
    return np.exp(np.maximum(logs, LOG_FLOOR))


def draw_k(shape: tuple[int, ...], rng: Generator, prior: Floats, name: str) -> Ints:
    """Draws of the quantile's cell, one for each row of an array of this shape."""
    with np.errstate(divide="ignore"):
        return draw_cells(np.broadcast_to(np.log(check_prior(prior, shape[-1], name)), shape), rng)


def validity(alpha: TensorLike, tau: TensorLike) -> list[TensorLike]:
    """The conditions on α and τ, as tensors or as arrays."""
    return [alpha > 0, alpha < np.inf, tau > 0, tau < 1]


def prior_validity(prior: TensorVariable) -> list[TensorVariable]:
    """The conditions on probabilities, which a softmax always meets."""
    if made_by(without_copies(prior), Softmax):
        return []
    return [prior >= 0, pt.abs(prior.sum(axis=-1) - 1) <= PRIOR_SUM_TOLERANCE]


def _log_cells(alpha: Floats, tau: Floats) -> Floats:
    """NaN for bad parameters, as JAX samplers leave out ``check_parameters``."""
    is_valid = all(condition.all() for condition in validity(alpha, tau))
    return log_cell_probabilities(alpha, tau) if is_valid else np.full(alpha.shape, np.nan)


def _log_density(theta: TensorVariable, alpha: TensorLike, k: TensorLike, tau: TensorLike) -> TensorVariable:
    """The Dirichlet's log density less log c_k, on the simplex; the caller checks the region."""
    powers = pt.switch(pt.eq(alpha, 1), 0.0, (alpha - 1) * log_of(theta))
    log_density = (powers - pt.gammaln(alpha)).sum(axis=-1) + pt.gammaln(alpha.sum(axis=-1))
    log_cells = ArrayOp(_log_cells)(pt.broadcast_arrays(alpha, tau[..., None])[0], tau)
    on_simplex = (theta >= 0).all(axis=-1) & (pt.abs(theta.sum(axis=-1) - 1) <= PRIOR_SUM_TOLERANCE)
    return pt.switch(on_simplex, log_density - at_cell(log_cells, k), -np.inf)


def _inner_point(alpha: TensorVariable, k: TensorVariable, tau: TensorVariable) -> TensorVariable:
    """A point in the region of cell k, with the mass on each side spread as α is.

    Nearly all of its mass is on k, and far more below than above. So a weighted mean of such points, where
    ``pm.Mixture`` starts, lies in one of their regions too.
    """
    cells = pt.arange(alpha.shape[-1])
    k, tau = k[..., None], tau[..., None]
    own = pt.switch(pt.eq(cells, k), alpha, 0.0).sum(axis=-1, keepdims=True)
    sides = [
        (pt.switch(cells < k, alpha, 0.0), 1e-2 * tau),
        (pt.switch(cells > k, alpha, 0.0), 1e-5 * (1 - tau)),
    ]
    others = sum(limit * side / (side.sum(axis=-1, keepdims=True) + own) for side, limit in sides)
    return pt.switch(pt.eq(cells, k), 1 - pt.sum(others, axis=-1, keepdims=True), others)


class TruncatedDirichletRV(KernelRV):
    cores: ClassVar = {"alpha": "j", "k": "", "tau": ""}
    draw = staticmethod(draw_theta)


class TruncatedDirichlet(Continuous):
    r"""The Dirichlet distribution, given that its τ-quantile is support point ``k``.

    .. math::

        f(\theta \mid \alpha, k, \tau) = \frac{\mathrm{Dirichlet}(\theta \mid \alpha)}{c_k(\alpha)}
        \quad \text{where} \quad \sum_{j < k} \theta_j < \tau \le \sum_{j \le k} \theta_j

    Here :math:`c_k(\alpha)` is the Dirichlet's probability of that region, which is the distribution's support.

    .. plot:: truncated_dirichlet.py

    With a fixed ``k``, NUTS samples it through a smooth transform. With a random ``k``, ``pm.sample``
    updates the two together.

    Parameters
    ----------
    alpha : tensor_like of float
        Positive concentrations, with the support on the last axis.
    k : tensor_like of int
        The position of the quantile on the support, from 0.
    tau : tensor_like of float
        The level, in (0, 1).
    name, **kwargs
        As for any PyMC distribution: ``dims``, ``shape`` and the like. ``.dist`` takes no name.

    Examples
    --------
    >>> import pymc as pm, pymc_quantile as pmq
    >>> theta = pm.draw(pmq.TruncatedDirichlet.dist(alpha=[1, 1, 1], k=1, tau=0.4), random_seed=1)
    >>> bool(theta[0] < 0.4 < theta[0] + theta[1])
    True
    """

    rv_type = TruncatedDirichletRV
    rv_op = TruncatedDirichletRV.rv_op

    @classmethod
    def dist(cls, alpha: TensorLike, k: TensorLike, tau: TensorLike, **kwargs: Any) -> TensorVariable:
        """The distribution outside a model. It also takes ``shape`` or ``size``."""
        alpha, tau = parameters.as_alpha(alpha), parameters.as_tau(tau)
        shape = current_shape(alpha)
        k = parameters.as_index(k, shape[-1])
        parameters.check_batches(alpha=shape[:-1], k=current_shape(k), tau=current_shape(tau))
        return super().dist([alpha, k, tau], **kwargs)

    def support_point(rv: TensorVariable, size: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return at_size(_inner_point(*inputs), size)

    def logp(value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        alpha, k, tau = inputs
        logp = pt.switch(pt.eq(quantile_cell(value, tau), k), _log_density(value, alpha, k, tau), -np.inf)
        conditions = [*validity(alpha, tau), k >= 0, k < alpha.shape[-1]]
        return check_parameters(logp, *conditions, msg="alpha > 0, 0 < tau < 1, 0 <= k < J")


class QuantileDirichletRV(KernelRV):
    cores: ClassVar = {"alpha": "j", "prior": "j", "tau": ""}

    @staticmethod
    def draw(shape: tuple[int, ...], rng: Generator, alpha: Floats, prior: Floats, tau: Floats) -> Floats:
        return draw_theta(shape, rng, alpha, draw_k(shape, rng, prior, "prior"), tau)


class QuantileDirichlet(Continuous):
    r"""The Dirichlet distribution, reweighted so that its τ-quantile has the distribution ``prior``.

    .. math::

        f(\theta \mid \alpha, b, \tau) = \frac{b_k}{c_k(\alpha)} \mathrm{Dirichlet}(\theta \mid \alpha)
        \quad \text{where } k \text{ is the position of the quantile of } \theta

    Here :math:`b` is ``prior``, and :math:`c_k(\alpha)` the Dirichlet's own chance of k. The support is the simplex.

    .. plot:: quantile_dirichlet.py

    The density jumps between the regions, so ``pm.sample`` gives it a Gibbs step and not NUTS.

    Parameters
    ----------
    prior : tensor_like of float
        The probability that the quantile is each support point, on the last axis.
    name, alpha, tau, **kwargs
        As for `TruncatedDirichlet`.

    Examples
    --------
    >>> import pymc as pm, pymc_quantile as pmq
    >>> theta = pmq.QuantileDirichlet.dist(alpha=[1, 1, 1], prior=[0.18, 0.24, 0.58], tau=0.4)
    >>> pm.logp(theta, [0.5, 0.3, 0.2]).exp().eval().round(6).item()
    1.0
    """

    rv_type = QuantileDirichletRV
    rv_op = QuantileDirichletRV.rv_op

    @classmethod
    def dist(cls, alpha: TensorLike, prior: TensorLike, tau: TensorLike, **kwargs: Any) -> TensorVariable:
        """The distribution outside a model. It also takes ``shape`` or ``size``."""
        alpha, tau = parameters.as_alpha(alpha), parameters.as_tau(tau)
        shape = current_shape(alpha)
        prior = parameters.as_vector(prior, "prior", check_prior, shape[-1])
        parameters.check_batches(alpha=shape[:-1], prior=current_shape(prior)[:-1], tau=current_shape(tau))
        return super().dist([alpha, prior, tau], **kwargs)

    def support_point(rv: TensorVariable, size: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        alpha, prior, tau = inputs
        return at_size(_inner_point(alpha, pt.argmax(prior, axis=-1), tau), size)

    def logp(value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        alpha, prior, tau = inputs
        k = quantile_cell(value, tau)
        log_prior = at_cell(log_of(prior), k)
        logp = pt.switch(pt.isneginf(log_prior), -np.inf, log_prior + _log_density(value, alpha, k, tau))
        conditions = [*validity(alpha, tau), *prior_validity(prior)]
        return check_parameters(logp, *conditions, msg="alpha > 0, 0 < tau < 1, prior >= 0, sum(prior) = 1")


def _padded(values: TensorVariable) -> TensorVariable:
    return pt.concatenate([values, pt.zeros((*tuple(values.shape)[:-1], 1), values.dtype)], axis=-1)


def _log_shares(logits: TensorVariable, breaks: TensorVariable) -> TensorVariable:
    """Each cell's log share of a stick that is broken at the cells ``breaks``; the next cell takes the rest."""
    passed = pt.switch(breaks, -pt.softplus(logits), 0.0).cumsum(axis=-1)
    before = pt.concatenate([pt.zeros_like(passed[..., :1]), passed[..., :-1]], axis=-1)
    return before + pt.switch(breaks, -pt.softplus(-logits), 0.0)


def _logits(theta: TensorVariable) -> TensorVariable:
    """For every cell but the last, the log odds of it against all later ones."""
    later = theta[..., ::-1].cumsum(axis=-1)[..., ::-1][..., 1:]
    return pt.log(theta[..., :-1]) - pt.log(later)


class StickBreaking(Transform):
    """From unconstrained coordinates onto the whole simplex."""

    name = "sticks"
    ndim_supp = 1

    def log_theta(self, value: TensorVariable) -> TensorVariable:
        return _log_shares(_padded(value), pt.arange(value.shape[-1] + 1) < value.shape[-1])

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return _logits(pt.as_tensor(value))

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.exp(self.log_theta(pt.as_tensor(value)))

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self.log_theta(pt.as_tensor(value)).sum(axis=-1)


class QuantileRegion(Transform):
    """Onto the region in which the masses below and above cell k are less than τ and 1 − τ.

    Coordinates k − 1 and k are the logits of those masses as shares of their limits. The others break them up.
    """

    name = "region"
    ndim_supp = 1

    def _parts(self, value: TensorVariable, *inputs: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """log θ, and the log Jacobian determinant."""
        k, tau = (pt.shape_padright(parameter) for parameter in inputs[-2:])
        logits = _padded(pt.as_tensor(value))
        last = value.shape[-1]
        cells = pt.arange(last + 1)
        low = pt.switch(pt.eq(cells, k - 1), logits, 0.0).sum(axis=-1, keepdims=True)
        high = pt.switch(pt.eq(cells, k), logits, 0.0).sum(axis=-1, keepdims=True)
        low_room = pt.switch(k > 0, -pt.softplus(low), 0.0)
        high_room = pt.switch(k < last, -pt.softplus(high), 0.0)
        below = pt.log(tau) - pt.softplus(-low) + _log_shares(logits, cells < k - 1)
        above = pt.log1p(-tau) - pt.softplus(-high) + _log_shares(logits, (cells > k) & (cells < last))
        low_gap, high_gap = pt.log(tau) + low_room, pt.log1p(-tau) + high_room
        others = pt.switch(cells < k, below, pt.switch(cells > k, above, 0.0))
        log_theta = pt.switch(pt.eq(cells, k), low_gap + pt.softplus(high_gap - low_gap), others)
        return log_theta, others.sum(axis=-1) + (low_room + high_room)[..., 0]

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        k, tau = (pt.shape_padright(parameter) for parameter in inputs[-2:])
        theta = pt.as_tensor(value)
        cells = pt.arange(theta.shape[-1])
        lower, upper = pt.switch(cells < k, theta, 0.0), pt.switch(cells > k, theta, 0.0)
        low, high = lower.sum(axis=-1, keepdims=True), upper.sum(axis=-1, keepdims=True)
        below = pt.switch(pt.eq(cells[:-1], k - 1), pt.log(low) - pt.log(tau - low), _logits(lower))
        above = pt.switch(pt.eq(cells[:-1], k), pt.log(high) - pt.log(1 - tau - high), _logits(theta))
        return pt.switch(cells[:-1] < k, below, above)

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.exp(self._parts(value, *inputs)[0])

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self._parts(value, *inputs)[1]


_default_transform.register(TruncatedDirichletRV, lambda op, rv: QuantileRegion())
_default_transform.register(QuantileDirichletRV, lambda op, rv: StickBreaking())
