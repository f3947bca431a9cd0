"""The data given each group's quantile, with the rest of its distribution integrated out."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc import modelcontext
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete
from pytensor.graph import Apply
from pytensor.tensor import TensorVariable

from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.distributions.ancestry import mark_quantile
from pymc_quantile.distributions.array_op import ArrayOp
from pymc_quantile.distributions.densities import are_counts, log_likelihood_at
from pymc_quantile.distributions.latent_cells import add_latent_cells
from pymc_quantile.distributions.observations import (
    check_fits_observed,
    count_parameters,
    counts_at,
    draw_counts,
    observed_arguments,
    tabulated_arguments,
)
from pymc_quantile.distributions.parameters import (
    as_alpha,
    as_index,
    as_tau,
    check_batches,
    current_shape,
    validity,
)
from pymc_quantile.distributions.random_variable import KernelRV, generator_from


def _quantile_counts(alpha: NDArray[Any], uniforms: Any, k: Any, _: Any, tau: Any, n: Any, *rest: Any) -> Any:
    return draw_counts(alpha, k, tau, n, generator_from(uniforms))


class QuantileLikelihoodRV(KernelRV):
    name = "quantile_likelihood"
    extended_signature = "[rng],[size],(),(j),(),(),(j),(j),(j)->[rng],(j)"
    parameter_names: ClassVar[tuple[str, ...]] = (
        "k",
        "alpha",
        "tau",
        "n",
        "right_censored",
        "left_censored",
        "imputed",
    )
    draw = ArrayOp(_quantile_counts, "int64")
    _print_name = ("QuantileLikelihood", "\\operatorname{QuantileLikelihood}")

    def make_node(self, *inputs: Any) -> Apply:
        node = super().make_node(*inputs)
        mark_quantile(node.inputs[2])
        return node


class QuantileLikelihood(Discrete):
    r"""The values of each group, given the position ``k`` of its τ-quantile on the support.

    The group's distribution θ has the prior ``TruncatedDirichlet(alpha, k, tau)`` and is integrated out. For
    exact counts n,

    .. math::

        \Pr(\text{values in order} \mid k) = \frac{B(\alpha + n)}{B(\alpha)} \frac{c_k(\alpha + n)}{c_k(\alpha)}

    There is one logp for each group, with no multinomial coefficient. Values censored on one side are integrated
    out too. Other censored values are sampled: the model gains ``<name>_cell`` and, in the data's units,
    ``<name>_imputed``. A predictive draw is the counts of ``n`` uncensored values from a fresh θ.

    Parameters
    ----------
    name : str
        The variable's name.
    k : tensor_like of int
        The position of each group's quantile, usually a ``pm.Categorical``.
    alpha : tensor_like of float
        Positive concentrations, with the support on the last axis.
    tau : tensor_like of float
        The level, in (0, 1).
    observed : Tabulation or tensor_like of int, optional
        The result of `tabulate`, or counts of exact values, groups by support, which may be ``pm.Data``.
    impute : bool, default False
        Sample values censored on one side as well. The posterior of ``k`` is the same.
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
        k: Any,
        alpha: Any,
        tau: Any,
        *,
        observed: Any = None,
        impute: bool = False,
        **kwargs: Any,
    ) -> TensorVariable:
        arguments = {"alpha": alpha, "observed": observed, **kwargs}
        if observed is None and "n" not in kwargs:
            raise TypeError("Pass `observed`, or `n`, the number of values to draw for each group.")
        if isinstance(observed, Tabulation):
            censoring = observed.censoring(impute)
            copies: Any = current_shape(as_index(k, None))[:-1]
            arguments = tabulated_arguments(modelcontext(None), observed, censoring, copies, arguments)
        elif impute:
            raise ValueError("`impute=True` needs the rows, so `observed` must be the result of `tabulate`.")
        arguments = observed_arguments(arguments)
        shape = current_shape(as_alpha(arguments["alpha"]))
        k, tau = as_index(k, shape[-1]), as_tau(tau)
        check_fits_observed(arguments, k=current_shape(k), alpha=shape[:-1], tau=current_shape(tau))
        if isinstance(observed, Tabulation) and len(censoring.latent):
            dims = (arguments["dims"] or (None,) * len(copies))[: len(copies)]
            arguments["_imputed"] = add_latent_cells(name, observed, censoring.latent, copies, dims)
        return super().__new__(cls, name, k=k, tau=tau, **arguments)

    @classmethod
    def dist(
        cls,
        k: Any,
        alpha: Any,
        tau: Any,
        *,
        n: Any = 1,
        right_censored: Any = None,
        left_censored: Any = None,
        _imputed: Any = None,
        _more: Sequence[Any] = (),
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model. ``n`` affects draws, and not the logp."""
        alpha, tau = as_alpha(alpha), as_tau(tau)
        shape = current_shape(alpha)
        k = as_index(k, shape[-1])
        counts = count_parameters(
            alpha, n, right_censored=right_censored, left_censored=left_censored, imputed=_imputed
        )
        check_batches(
            k=current_shape(k), alpha=shape[:-1], tau=current_shape(tau), n=current_shape(counts[0])
        )
        return super().dist([k, alpha, tau, *counts, *_more], **kwargs)

    def support_point(rv: TensorVariable, size: Any, k: Any, alpha: Any, tau: Any, n: Any, *_: Any) -> Any:
        return counts_at(size, k, alpha, tau, n)

    def logp(
        value: TensorVariable, k: Any, alpha: Any, tau: Any, n: Any, right: Any, left: Any, imputed: Any
    ) -> TensorVariable:
        return check_parameters(
            pt.switch(
                are_counts(value), log_likelihood_at(k, value + imputed, alpha, tau, right, left), -np.inf
            ),
            *validity(alpha, tau),
            k >= 0,
            k < alpha.shape[-1],
            right >= 0,
            left >= 0,
            msg="alpha > 0, 0 < tau < 1, 0 <= k < J, censored counts >= 0",
        )
