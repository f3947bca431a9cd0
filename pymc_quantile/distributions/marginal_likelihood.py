"""The data given the prior on each group's quantile, which is summed out."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable
from pytensor.tensor.special import softmax

from pymc_quantile.aliases import TensorLike
from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.distributions import observations, shared_parameters
from pymc_quantile.distributions.ancestry import is_fixed
from pymc_quantile.distributions.array_op import ArrayOp
from pymc_quantile.distributions.densities import are_counts, has_known_log, log_of
from pymc_quantile.distributions.parameters import as_prior, as_tau, current_shape, prior_validity
from pymc_quantile.distributions.quantile_dirichlet import draw_quantile_cells
from pymc_quantile.distributions.random_variable import KernelRV, generator_from
from pymc_quantile.distributions.short_groups import checked_against_prior


def _marginal_counts(
    template: Floats, uniforms: Floats, p: Floats, *parameters: NDArray[Any]
) -> NDArray[Any]:
    rng = generator_from(uniforms)
    k = draw_quantile_cells(p, "p", template.shape, rng)
    return shared_parameters.draw_counts(template.shape, k, rng, *parameters)


def _probabilities(p: TensorLike, logit_p: TensorLike, n_cells: int | None) -> TensorVariable:
    if (p is None) == (logit_p is None):
        raise TypeError("Pass either `p` or `logit_p`.")
    if p is None:
        return as_prior(softmax(pt.as_tensor(logit_p), axis=-1), "logit_p", n_cells)
    return as_prior(p, "p", n_cells)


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
    extended_signature = f"[rng],[size],(j),{shared_parameters.SIGNATURE}"
    parameter_names = ("p", *shared_parameters.NAMES)
    draw = ArrayOp(_marginal_counts, "int64")
    _print_name = ("MarginalQuantileLikelihood", "\\operatorname{MarginalQuantileLikelihood}")


class MarginalQuantileLikelihood(Discrete):
    r"""`QuantileLikelihood` with ``k ~ Categorical(p)`` summed out, so that NUTS can fit any model for ``p``.

    .. math:: \Pr(\text{values in order} \mid p) = \sum_k p_k \Pr(\text{values in order} \mid k)

    The support is the vectors of counts, one entry for each support point.

    .. plot:: marginal_quantile_likelihood.py

    It takes all but crossing intervals and noisy readings. `recover_quantiles` draws the quantiles afterwards.

    Parameters
    ----------
    name : str
        The variable's name.
    p : tensor_like of float
        The probability that a group's quantile is each support point, on the last axis.
    alpha, tau, observed
        As for `QuantileLikelihood`.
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
        p: TensorLike = None,
        alpha: TensorLike = None,
        tau: TensorLike = None,
        *,
        observed: Any = None,
        logit_p: TensorLike = None,
        **kwargs: Any,
    ) -> TensorVariable:
        arguments = {"alpha": alpha, "observed": observed, **kwargs}
        if isinstance(observed, Tabulation):
            observed = observations.as_observed(observed, tau)
            counts, latent = group_counts(observed)
            if len(latent):
                raise ValueError(
                    f"Group {observed.groups[latent.group[0]]!s} of `observed` has noisy readings or intervals "
                    "that cross, which cannot be summed out. Write `k = pm.Categorical(...)` "
                    "and use `QuantileLikelihood`, which samples them."
                )
            arguments = observations.tabulated_arguments(name, observed, counts, (), arguments)
        arguments = observations.observed_arguments(name, arguments)
        shape = observations.prior_shape(alpha)
        tau = as_tau(tau)
        p = _probabilities(p, logit_p, shape[-1])
        observations.check_fits_observed(
            arguments, p=current_shape(p)[:-1], alpha=shape[:-1], tau=current_shape(tau)
        )
        if observed is not None:
            arguments = checked_against_prior(name, p, tau, arguments)
        term = super().__new__(cls, name, p=p, tau=tau, **arguments)
        observations.note_origins(term, alpha, observed)
        return term

    @classmethod
    def dist(
        cls,
        p: TensorLike = None,
        alpha: TensorLike = None,
        tau: TensorLike = None,
        *,
        logit_p: TensorLike = None,
        n: TensorLike = 1,
        right_censored: TensorLike = None,
        left_censored: TensorLike = None,
        _counts: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model. ``n`` affects draws, and not the logp."""
        p = _probabilities(p, logit_p, observations.prior_shape(alpha)[-1])
        counts = _counts or observations.given_counts(alpha, n, right_censored, left_censored)
        return super().dist(
            [p, *observations.shared_tensors(alpha, tau, counts, p=current_shape(p)[:-1])], **kwargs
        )

    def support_point(
        rv: TensorVariable, size: TensorVariable, p: TensorVariable, *parameters: TensorVariable
    ) -> TensorVariable:
        return observations.counts_at(size, pt.argmax(p, axis=-1), *parameters[:3])

    def logp(
        value: TensorVariable, p: TensorVariable, n: TensorVariable, *parameters: TensorVariable
    ) -> TensorVariable:
        return check_parameters(
            pt.switch(
                are_counts(value, n),
                _log_mixture(p, shared_parameters.log_table(value, *parameters)),
                -np.inf,
            ),
            *shared_parameters.conditions(parameters),
            *prior_validity(p),
            msg="alpha > 0, 0 < tau < 1, p >= 0, sum(p) = 1, censored counts >= 0",
        )
