"""The data given each group's quantile or the prior on it, with the rest of its distribution integrated out."""

from typing import Any, ClassVar

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable
from pytensor.tensor.special import Softmax, softmax

from pymc_quantile.aliases import TensorLike
from pymc_quantile.core.checks import check_prior
from pymc_quantile.core.compiled import Floats
from pymc_quantile.distributions import shared_parameters as shared
from pymc_quantile.distributions.ancestry import is_fixed, made_by, prior_of, without_copies
from pymc_quantile.distributions.dirichlets import draw_k, prior_validity
from pymc_quantile.distributions.observations import model_keywords, note_origins, take_counts
from pymc_quantile.distributions.parameters import as_index, as_vector, current_shape
from pymc_quantile.distributions.random_variable import KernelRV, at_size, log_of


def _all_on_cell(k: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    n, alpha, tau, *_ = inputs
    zeros = pt.zeros_like(alpha * tau[..., None], "int64")
    return zeros + pt.eq(pt.arange(alpha.shape[-1]), k[..., None]) * n[..., None]


def _on_counts(logp: TensorVariable, value: TensorVariable, n: TensorVariable) -> TensorVariable:
    """−inf for a row with a count that is negative, or fractional where ``n`` is whole, and for a negative ``n``."""
    is_count = value >= 0 if n.dtype.startswith("float") else (value >= 0) & pt.eq(value, pt.floor(value))
    return pt.switch(is_count.all(axis=-1) & (n >= 0).all(), logp, -np.inf)


class QuantileLikelihoodRV(KernelRV):
    cores: ClassVar = {"k": ""} | shared.CORES
    draw = staticmethod(shared.draw_counts)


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
    **kwargs
        With plain counts, ``right_censored`` and ``left_censored`` are how many values lie at or above, or at or
        below, each support point. ``n`` is how many values to draw for each group: by default as many as were
        observed, or 1 in ``.dist``. ``dims``, ``shape`` and the like are as for any PyMC distribution.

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
        k = as_index(k, None)
        p = None if _is_default else prior_of(k)
        kwargs = model_keywords(name, observed, alpha, tau, kwargs, p, k, impute)
        return note_origins(super().__new__(cls, name, k, alpha, tau, **kwargs), alpha, observed)

    @classmethod
    def dist(cls, k: TensorLike, alpha: TensorLike, tau: TensorLike, **kwargs: Any) -> TensorVariable:
        """The distribution outside a model. It takes the censored counts too, and ``n``, which affects only draws."""
        k = as_index(k, shared.prior_shape(alpha)[-1])
        counts = take_counts(alpha, kwargs)
        return super().dist([k, *shared.pack(alpha, tau, counts, k=current_shape(k))], **kwargs)

    def support_point(rv: TensorVariable, size: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return at_size(_all_on_cell(*inputs), size)

    def logp(value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        k, n, *rest = inputs
        logp = _on_counts(shared.log_table_at(k, value, *rest), value, n)
        conditions = [*shared.conditions(rest), (k >= 0) & (k < value.shape[-1])]
        return check_parameters(logp, *conditions, msg="alpha > 0, 0 < tau < 1, 0 <= k < J, counts >= 0")


def _probabilities(p: TensorLike, logit_p: TensorLike, n_cells: int | None) -> TensorVariable:
    if (p is None) == (logit_p is None):
        raise TypeError("Pass either `p` or `logit_p`.")
    if p is None:
        return as_vector(softmax(pt.as_tensor(logit_p), axis=-1), "logit_p", check_prior, n_cells)
    return as_vector(p, "p", check_prior, n_cells)


def _log_mixture(p: TensorVariable, table: TensorVariable) -> TensorVariable:
    """log Σ_k p_k exp(table_k)."""
    if p.ndim == 1 and not is_fixed(p) and not made_by(without_copies(p), (ps.Exp, Softmax)):
        # With no logs to read off the graph, one product with a fixed matrix saves an exponential for each entry.
        top = table.max(axis=-1, keepdims=True)
        return pt.log(pt.dot(pt.exp(table - top), p)) + top[..., 0]
    terms = log_of(p) + table
    top = disconnected_grad(terms.max(axis=-1, keepdims=True))
    return pt.log(pt.exp(terms - top).sum(axis=-1)) + top[..., 0]


class MarginalQuantileLikelihoodRV(KernelRV):
    cores: ClassVar = {"p": "j"} | shared.CORES

    @staticmethod
    def draw(shape: tuple[int, ...], rng: np.random.Generator, p: Floats, *rest: np.ndarray) -> np.ndarray:
        return shared.draw_counts(shape, rng, draw_k(shape, rng, p, "p"), *rest)


class MarginalQuantileLikelihood(Discrete):
    r"""`QuantileLikelihood` with ``k ~ Categorical(p)`` summed out, so that NUTS can fit any model for ``p``.

    .. math:: \Pr(\text{values in order} \mid p) = \sum_k p_k \Pr(\text{values in order} \mid k)

    The support is the vectors of counts, one entry for each support point.

    .. plot:: marginal_quantile_likelihood.py

    It takes all but crossing intervals and noisy readings. `recover_quantiles` draws the quantiles afterwards.

    Parameters
    ----------
    p : tensor_like of float
        The probability that a group's quantile is each support point, on the last axis.
    logit_p : tensor_like of float, optional
        Log probabilities, up to a constant, in place of ``p``: the result of `discretize`, say.
    name, alpha, tau, observed, **kwargs
        As for `QuantileLikelihood`.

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
        kwargs = model_keywords(name, observed, alpha, tau, kwargs, _probabilities(p, logit_p, None), None)
        term = super().__new__(cls, name, p, alpha, tau, logit_p=logit_p, **kwargs)
        return note_origins(term, alpha, observed)

    @classmethod
    def dist(
        cls,
        p: TensorLike = None,
        alpha: TensorLike = None,
        tau: TensorLike = None,
        *,
        logit_p: TensorLike = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model. It takes the censored counts too, and ``n``, which affects only draws."""
        p = _probabilities(p, logit_p, shared.prior_shape(alpha)[-1])
        counts = take_counts(alpha, kwargs)
        return super().dist([p, *shared.pack(alpha, tau, counts, p=current_shape(p)[:-1])], **kwargs)

    def support_point(rv: TensorVariable, size: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        p, *rest = inputs
        return at_size(_all_on_cell(pt.argmax(p, axis=-1), *rest), size)

    def logp(value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        p, n, *rest = inputs
        logp = _on_counts(_log_mixture(p, shared.log_table(value, *rest)), value, n)
        conditions = [*shared.conditions(rest), *prior_validity(p)]
        return check_parameters(logp, *conditions, msg="alpha > 0, 0 < tau < 1, p on simplex, counts >= 0")
