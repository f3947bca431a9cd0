"""The data given each group's quantile, with the rest of its distribution integrated out."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete
from pytensor.tensor import TensorVariable

from pymc_quantile.aliases import TensorLike
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.distributions import observations, shared_parameters
from pymc_quantile.distributions.ancestry import behind_quantile, prior_of
from pymc_quantile.distributions.array_op import ArrayOp
from pymc_quantile.distributions.densities import are_counts
from pymc_quantile.distributions.latent_cells import add_latent_cells
from pymc_quantile.distributions.parameters import as_index, as_tau, current_shape
from pymc_quantile.distributions.pinned_prior import pinned_tilts
from pymc_quantile.distributions.random_variable import KernelRV, generator_from
from pymc_quantile.distributions.short_groups import checked_against_prior


def _quantile_counts(template: Floats, uniforms: Floats, k: Ints, *parameters: NDArray[Any]) -> NDArray[Any]:
    return shared_parameters.draw_counts(template.shape, k, generator_from(uniforms), *parameters)


class QuantileLikelihoodRV(KernelRV):
    name = "quantile_likelihood"
    extended_signature = f"[rng],[size],(),{shared_parameters.SIGNATURE}"
    parameter_names = ("k", *shared_parameters.NAMES)
    draw = ArrayOp(_quantile_counts, "int64")
    _print_name = ("QuantileLikelihood", "\\operatorname{QuantileLikelihood}")

    def wanted(self, parameters: dict[str, TensorVariable]) -> list[TensorVariable]:
        return behind_quantile(parameters["k"])


class QuantileLikelihood(Discrete):
    r"""The values of each group, given the position ``k`` of its τ-quantile on the support.

    The group's distribution θ has the prior ``TruncatedDirichlet(alpha, k, tau)`` and is integrated out. For
    exact counts n,

    .. math::

        \Pr(\text{values in order} \mid k) = \frac{B(\alpha + n)}{B(\alpha)} \frac{c_k(\alpha + n)}{c_k(\alpha)}

    Here B is the multivariate beta function, and :math:`c_k` a Dirichlet's probability that its quantile is at k.
    The support is the vectors of counts, one entry for each support point.

    .. plot:: quantile_likelihood.py

    There is one logp for each group, with no multinomial coefficient. Censored values and delayed entry are
    integrated out too. Only noisy readings and intervals that cross are sampled: the model then gains
    ``<name>_cell``, with the position of each value that a row's count stands for. A predictive draw is the counts
    of ``n`` uncensored values from a fresh θ.

    Parameters
    ----------
    name : str
        The variable's name.
    k : tensor_like of int
        The position of each group's quantile, usually a ``pm.Categorical``.
    alpha : tensor_like of float, or result of `learn_shapes`
        Positive concentrations, with the support on the last axis.
    tau : tensor_like of float
        The level, in (0, 1).
    observed : Tabulation or tensor_like of int, optional
        The result of `tabulate`, or counts of exact values, groups by support, which may be ``pm.Data``.
    impute : bool, default False
        Sample every censored value, as ``<name>_imputed`` in the data's units, for other terms to use. The
        posterior of ``k`` is the same.
    right_censored, left_censored : tensor_like of int, optional
        With plain counts: how many values lie at or above, or at or below, each support point.
    n : tensor_like of int, optional
        How many values to draw for each group. By default, as many as were observed.
    **kwargs
        ``dims``, ``shape`` and the like, as for any PyMC distribution.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_quantile as pmq
    >>> data = pmq.tabulate({"x": [1, 2, 2, 4]}, value="x", support=range(5))
    >>> with pm.Model(coords=data.coords) as model:
    ...     k = pm.Categorical("k", p=np.full(5, 0.2), dims="group")
    ...     y = pmq.QuantileLikelihood("y", k=k, alpha=np.full(5, 0.2), tau=0.5, observed=data)
    >>> pm.draw(y, random_seed=1).sum().item()
    4
    """

    rv_type = QuantileLikelihoodRV
    rv_op = QuantileLikelihoodRV.rv_op

    def __new__(
        cls,
        name: str,
        k: TensorLike,
        alpha: TensorLike,
        tau: TensorLike,
        *,
        observed: Any = None,
        impute: bool = False,
        _is_default: bool = False,
        **kwargs: Any,
    ) -> TensorVariable:
        arguments = {"alpha": alpha, "observed": observed, **kwargs}
        if isinstance(observed, Tabulation):
            observed = observations.as_observed(observed, tau)
            counts, latent = group_counts(observed, impute)
            copies: Any = current_shape(as_index(k, None))[:-1]
            arguments = observations.tabulated_arguments(name, observed, counts, copies, arguments)
        elif impute:
            raise ValueError("`impute=True` needs the rows, so `observed` must be the result of `tabulate`.")
        arguments = observations.observed_arguments(name, arguments)
        shape = observations.prior_shape(alpha)
        k = as_index(k, shape[-1])
        tau = as_tau(tau)
        observations.check_fits_observed(
            arguments, k=current_shape(k), alpha=shape[:-1], tau=current_shape(tau)
        )
        if isinstance(observed, Tabulation) and len(latent):
            dims = (arguments["dims"] or (None,) * len(copies))[: len(copies)]
            arguments["_counts"]["imputed"] = add_latent_cells(name, observed, latent, copies, dims, impute)
            if isinstance(alpha, ThetaPrior):
                arguments["_counts"]["tilts"] = pinned_tilts(alpha, observed)
        if observed is not None and not _is_default:
            arguments = checked_against_prior(name, prior_of(k), tau, arguments)
        term = super().__new__(cls, name, k=k, tau=tau, **arguments)
        observations.note_origins(term, alpha, observed)
        return term

    @classmethod
    def dist(
        cls,
        k: TensorLike,
        alpha: TensorLike,
        tau: TensorLike,
        *,
        n: TensorLike = 1,
        right_censored: TensorLike = None,
        left_censored: TensorLike = None,
        _counts: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model. ``n`` affects draws, and not the logp."""
        k = as_index(k, observations.prior_shape(alpha)[-1])
        counts = _counts or observations.given_counts(alpha, n, right_censored, left_censored)
        return super().dist(
            [k, *observations.shared_tensors(alpha, tau, counts, k=current_shape(k))], **kwargs
        )

    def support_point(
        rv: TensorVariable, size: TensorVariable, k: TensorVariable, *parameters: TensorVariable
    ) -> TensorVariable:
        return observations.counts_at(size, k, *parameters[:3])

    def logp(
        value: TensorVariable, k: TensorVariable, n: TensorVariable, *parameters: TensorVariable
    ) -> TensorVariable:
        return check_parameters(
            pt.switch(are_counts(value, n), shared_parameters.log_table_at(k, value, *parameters), -np.inf),
            *shared_parameters.conditions(parameters),
            (k >= 0) & (k < value.shape[-1]),
            msg="alpha > 0, 0 < tau < 1, 0 <= k < J, censored counts >= 0",
        )
