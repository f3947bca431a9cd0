"""The Dirichlet distribution given the cell that holds its quantile."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pytensor.tensor import TensorVariable

from pymc_quantile.aliases import TensorLike
from pymc_quantile.core.checks import check_alpha, check_index, check_tau
from pymc_quantile.core.likelihood.truncated_dirichlet import draw_log_truncated_dirichlet
from pymc_quantile.distributions import parameters
from pymc_quantile.distributions.ancestry import behind_quantile
from pymc_quantile.distributions.array_op import ArrayOp
from pymc_quantile.distributions.densities import log_truncated_dirichlet, quantile_cell
from pymc_quantile.distributions.random_variable import KernelRV, generator_from, over_batch
from pymc_quantile.distributions.transforms import QuantileRegion


def draw_theta(alpha: NDArray[Any], k: TensorLike, tau: TensorLike, rng: np.random.Generator) -> NDArray[Any]:
    """Checked draws, kept off the simplex's faces, where the density is infinite."""
    logs = draw_log_truncated_dirichlet(
        check_alpha(alpha), check_index(k, alpha.shape[-1]), check_tau(tau), rng
    )
    return np.exp(np.maximum(logs, -700.0))


def _truncated_dirichlet_draws(
    alpha: np.ndarray, uniforms: np.ndarray, _: np.ndarray, k: np.ndarray, tau: np.ndarray
) -> NDArray[Any]:
    return draw_theta(alpha, k, tau, generator_from(uniforms))


def inner_point(
    size: TensorLike, alpha: TensorVariable, k: TensorVariable, tau: TensorVariable
) -> TensorVariable:
    """A point in the region of cell k, with the mass on each side spread as α is.

    Nearly all of its mass is on k, and far more below than above. So a weighted mean of such points, where
    ``pm.Mixture`` starts, lies in one of their regions too.
    """
    cells = pt.arange(alpha.shape[-1])
    k = k[..., None]
    tau = tau[..., None]
    own = pt.switch(pt.eq(cells, k), alpha, 0.0).sum(axis=-1, keepdims=True)
    sides = [
        (pt.switch(cells < k, alpha, 0.0), 1e-2 * tau),
        (pt.switch(cells > k, alpha, 0.0), 1e-5 * (1 - tau)),
    ]
    others = sum(limit * side / (side.sum(axis=-1, keepdims=True) + own) for side, limit in sides)
    point = pt.switch(pt.eq(cells, k), 1 - pt.sum(others, axis=-1, keepdims=True), others)
    return point if rv_size_is_none(size) else over_batch(point, tuple(size))


class TruncatedDirichletRV(KernelRV):
    name = "truncated_dirichlet"
    extended_signature = "[rng],[size],(j),(),()->[rng],(j)"
    parameter_names = ("alpha", "k", "tau")
    draw = ArrayOp(_truncated_dirichlet_draws)
    _print_name = ("TruncatedDirichlet", "\\operatorname{TruncatedDirichlet}")

    def wanted(self, parameters: dict[str, TensorVariable]) -> list[TensorVariable]:
        return behind_quantile(parameters["k"])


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
    name : str
        The variable's name. ``.dist`` takes none.
    alpha : tensor_like of float
        Positive concentrations, with the support on the last axis.
    k : tensor_like of int
        The position of the quantile on the support, from 0.
    tau : tensor_like of float
        The level, in (0, 1).
    **kwargs
        ``dims``, ``shape`` and the like, as for any PyMC distribution.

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
        alpha = parameters.as_alpha(alpha)
        tau = parameters.as_tau(tau)
        shape = parameters.current_shape(alpha)
        k = parameters.as_index(k, shape[-1])
        parameters.check_batches(
            alpha=shape[:-1], k=parameters.current_shape(k), tau=parameters.current_shape(tau)
        )
        return super().dist([alpha, k, tau], **kwargs)

    def support_point(rv: TensorVariable, size: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return inner_point(size, *inputs)

    def logp(
        value: TensorVariable, alpha: TensorVariable, k: TensorVariable, tau: TensorVariable
    ) -> TensorVariable:
        inside = pt.eq(quantile_cell(value, tau), k)
        return check_parameters(
            pt.switch(inside, log_truncated_dirichlet(value, alpha, k, tau), -np.inf),
            *parameters.validity(alpha, tau),
            k >= 0,
            k < alpha.shape[-1],
            msg="alpha > 0, 0 < tau < 1, 0 <= k < J",
        )


@_default_transform.register(TruncatedDirichletRV)
def _region_transform(op: TruncatedDirichletRV, rv: TensorVariable) -> QuantileRegion:
    return QuantileRegion()
