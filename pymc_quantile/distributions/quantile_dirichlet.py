"""The Dirichlet distribution, reweighted so that its quantile has a chosen prior."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.transforms import _default_transform
from pytensor.tensor import TensorVariable

from pymc_quantile.aliases import TensorLike
from pymc_quantile.core.checks import check_prior
from pymc_quantile.core.variates import draw_cells
from pymc_quantile.distributions import parameters
from pymc_quantile.distributions.ancestry import behind_prior
from pymc_quantile.distributions.array_op import ArrayOp
from pymc_quantile.distributions.densities import at_cell, log_of, log_truncated_dirichlet, quantile_cell
from pymc_quantile.distributions.random_variable import KernelRV, generator_from
from pymc_quantile.distributions.transforms import StickBreaking
from pymc_quantile.distributions.truncated_dirichlet import draw_theta, inner_point


def draw_quantile_cells(
    prior: TensorLike, name: str, shape: tuple[int, ...], rng: np.random.Generator
) -> Any:
    """Checked draws of k, one for each row of an array of this shape."""
    with np.errstate(divide="ignore"):
        return draw_cells(np.broadcast_to(np.log(check_prior(prior, shape[-1], name)), shape), rng)


def _quantile_dirichlet_draws(
    alpha: np.ndarray, uniforms: np.ndarray, _: np.ndarray, prior: np.ndarray, tau: np.ndarray
) -> Any:
    rng = generator_from(uniforms)
    return draw_theta(alpha, draw_quantile_cells(prior, "prior", alpha.shape, rng), tau, rng)


class QuantileDirichletRV(KernelRV):
    name = "quantile_dirichlet"
    extended_signature = "[rng],[size],(j),(j),()->[rng],(j)"
    parameter_names = ("alpha", "prior", "tau")
    draw = ArrayOp(_quantile_dirichlet_draws)
    _print_name = ("QuantileDirichlet", "\\operatorname{QuantileDirichlet}")

    def wanted(self, parameters: dict[str, TensorVariable]) -> list[TensorVariable]:
        return behind_prior(parameters["prior"])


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
    name : str
        The variable's name. ``.dist`` takes none.
    alpha : tensor_like of float
        Positive concentrations, with the support on the last axis.
    prior : tensor_like of float
        The probability that the quantile is each support point, on the last axis.
    tau : tensor_like of float
        The level, in (0, 1).
    **kwargs
        ``dims``, ``shape`` and the like, as for any PyMC distribution.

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
        alpha = parameters.as_alpha(alpha)
        tau = parameters.as_tau(tau)
        shape = parameters.current_shape(alpha)
        prior = parameters.as_prior(prior, "prior", shape[-1])
        parameters.check_batches(
            alpha=shape[:-1], prior=parameters.current_shape(prior)[:-1], tau=parameters.current_shape(tau)
        )
        return super().dist([alpha, prior, tau], **kwargs)

    def support_point(rv: TensorVariable, size: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        alpha, prior, tau = inputs
        return inner_point(size, alpha, pt.argmax(prior, axis=-1), tau)

    def logp(
        value: TensorVariable, alpha: TensorVariable, prior: TensorVariable, tau: TensorVariable
    ) -> TensorVariable:
        k = quantile_cell(value, tau)
        log_prior = at_cell(log_of(prior), k)
        return check_parameters(
            pt.switch(
                pt.isneginf(log_prior), -np.inf, log_prior + log_truncated_dirichlet(value, alpha, k, tau)
            ),
            *parameters.validity(alpha, tau),
            *parameters.prior_validity(prior),
            msg="alpha > 0, 0 < tau < 1, prior >= 0, sum(prior) = 1",
        )


@_default_transform.register(QuantileDirichletRV)
def _stick_transform(op: QuantileDirichletRV, rv: TensorVariable) -> StickBreaking:
    return StickBreaking()
