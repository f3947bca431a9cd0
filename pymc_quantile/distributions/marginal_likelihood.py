"""The data given the prior on each group's quantile, which is summed out."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc import modelcontext
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable
from pytensor.tensor.special import softmax

from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.distributions.ancestry import is_fixed
from pymc_quantile.distributions.array_op import ArrayOp
from pymc_quantile.distributions.densities import are_counts, has_known_log, log_likelihood_table, log_of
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
    as_prior,
    as_tau,
    check_batches,
    current_shape,
    prior_validity,
    validity,
)
from pymc_quantile.distributions.quantile_dirichlet import draw_quantile_cells
from pymc_quantile.distributions.random_variable import KernelRV, generator_from


def _marginal_counts(alpha: NDArray[Any], uniforms: Any, p: Any, _: Any, tau: Any, n: Any, *rest: Any) -> Any:
    rng = generator_from(uniforms)
    return draw_counts(alpha, draw_quantile_cells(p, "p", alpha.shape, rng), tau, n, rng)


def _probabilities(p: Any, logit_p: Any, alpha: TensorVariable) -> TensorVariable:
    if (p is None) == (logit_p is None):
        raise TypeError("Pass either `p` or `logit_p`.")
    if p is None:
        return as_prior(softmax(pt.as_tensor(logit_p), axis=-1), "logit_p", current_shape(alpha)[-1])
    return as_prior(p, "p", current_shape(alpha)[-1])


def _log_mixture(p: TensorVariable, table: TensorVariable) -> TensorVariable:
    """log Σ_k p_k exp(table_k)."""
    if p.ndim == 1 and not is_fixed(p) and not has_known_log(p):
        # One product with a fixed matrix, in place of an exponential for each group and cell.
        top = table.max(axis=-1, keepdims=True)
        return pt.log(pt.dot(pt.exp(table - top), p)) + top[..., 0]
    terms = log_of(p) + table
    top = disconnected_grad(terms.max(axis=-1, keepdims=True))
    return pt.log(pt.exp(terms - top).sum(axis=-1)) + top[..., 0]


class MarginalQuantileLikelihoodRV(KernelRV):
    name = "marginal_quantile_likelihood"
    extended_signature = "[rng],[size],(j),(j),(),(),(j),(j)->[rng],(j)"
    parameter_names = ("p", "alpha", "tau", "n", "right_censored", "left_censored")
    draw = ArrayOp(_marginal_counts, "int64")
    _print_name = ("MarginalQuantileLikelihood", "\\operatorname{MarginalQuantileLikelihood}")


class MarginalQuantileLikelihood(Discrete):
    """`QuantileLikelihood` with ``k ~ Categorical(p)`` summed out, so that NUTS can fit any model for ``p``.

    It takes exact values and values censored on one side. `recover_quantiles` draws the quantiles afterwards.

    Parameters
    ----------
    name : str
        The variable's name.
    p : tensor_like of float
        The probability that a group's quantile is each support point, on the last axis.
    alpha : tensor_like of float
        Positive concentrations, with the support on the last axis.
    tau : tensor_like of float
        The level, in (0, 1).
    observed : Tabulation or tensor_like of int, optional
        The result of `tabulate`, or counts of exact values, groups by support, which may be ``pm.Data``.
    logit_p : tensor_like of float, optional
        Log probabilities, up to a constant, in place of ``p``: the result of `discretize`, say.
    **kwargs
        ``right_censored``, ``left_censored``, ``n`` and ``dims``, as for `QuantileLikelihood`.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_quantile as pmq
    >>> data = pmq.tabulate({"x": [1, 2, 2, 4]}, value="x", support=range(5))
    >>> with pm.Model(coords=data.coords) as model:
    ...     pi = pm.Dirichlet("pi", a=np.ones(5), dims="support")
    ...     y = pmq.MarginalQuantileLikelihood("y", p=pi, alpha=np.full(5, 0.2), tau=0.5, observed=data)
    >>> model.free_RVs
    [pi]
    """

    rv_type = MarginalQuantileLikelihoodRV
    rv_op = MarginalQuantileLikelihoodRV.rv_op

    def __new__(
        cls,
        name: str,
        p: Any = None,
        alpha: Any = None,
        tau: Any = None,
        *,
        observed: Any = None,
        logit_p: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        arguments = {"alpha": alpha, "observed": observed, **kwargs}
        if observed is None and "n" not in kwargs:
            raise TypeError("Pass `observed`, or `n`, the number of values to draw for each group.")
        if isinstance(observed, Tabulation):
            censoring = observed.censoring()
            if len(censoring.latent):
                raise ValueError(
                    f"Group {observed.groups[censoring.latent.group[0]]!s} of `observed` has intervals, noisy readings "
                    "or values censored on both sides, which cannot be summed out. Write `k = pm.Categorical(...)` "
                    "and use `QuantileLikelihood`, which samples them."
                )
            arguments = tabulated_arguments(modelcontext(None), observed, censoring, (), arguments)
        arguments = observed_arguments(arguments)
        alpha, tau = as_alpha(arguments["alpha"]), as_tau(tau)
        p = _probabilities(p, logit_p, alpha)
        check_fits_observed(
            arguments, p=current_shape(p)[:-1], alpha=current_shape(alpha)[:-1], tau=current_shape(tau)
        )
        return super().__new__(cls, name, p=p, tau=tau, **arguments)

    @classmethod
    def dist(
        cls,
        p: Any = None,
        alpha: Any = None,
        tau: Any = None,
        *,
        logit_p: Any = None,
        n: Any = 1,
        right_censored: Any = None,
        left_censored: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model. ``n`` affects draws, and not the logp."""
        alpha, tau = as_alpha(alpha), as_tau(tau)
        p = _probabilities(p, logit_p, alpha)
        counts = count_parameters(alpha, n, right_censored=right_censored, left_censored=left_censored)
        check_batches(
            p=current_shape(p)[:-1],
            alpha=current_shape(alpha)[:-1],
            tau=current_shape(tau),
            n=current_shape(counts[0]),
        )
        return super().dist([p, alpha, tau, *counts], **kwargs)

    def support_point(rv: TensorVariable, size: Any, p: Any, alpha: Any, tau: Any, n: Any, *_: Any) -> Any:
        return counts_at(size, pt.argmax(p, axis=-1), alpha, tau, n)

    def logp(value: TensorVariable, p: Any, alpha: Any, tau: Any, n: Any, right: Any, left: Any) -> Any:
        table = log_likelihood_table(value, alpha, tau, right, left)
        return check_parameters(
            pt.switch(are_counts(value), _log_mixture(p, table), -np.inf),
            *validity(alpha, tau),
            *prior_validity(p),
            right >= 0,
            left >= 0,
            msg="alpha > 0, 0 < tau < 1, p >= 0, sum(p) = 1, censored counts >= 0",
        )
