"""The likelihood of the default model, in which each group's α is one of many learned shapes."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable

from pymc_quantile.core.mixture_theta import draw_mixture_log_theta
from pymc_quantile.core.shape_mixture import Shapes, likelihood_under
from pymc_quantile.distributions.array_op import ArrayOp
from pymc_quantile.distributions.densities import are_counts, at_cell
from pymc_quantile.distributions.parameters import current_value
from pymc_quantile.distributions.quantile_likelihood import QuantileLikelihood, QuantileLikelihoodRV
from pymc_quantile.distributions.random_variable import generator_from, parameters_of


def _as_shapes(alpha: Any, share: Any, tilt: Any) -> Shapes:
    return Shapes(alpha, share, tilt if tilt.any() else None)


def _mixture_counts(
    out: NDArray[Any], uniforms: Any, k: Any, alpha: Any, tau: Any, n: Any, *rest: Any
) -> Any:
    rng, cells = generator_from(uniforms), np.broadcast_to(k, out.shape[:-1]).ravel()
    theta = np.exp(draw_mixture_log_theta(Shapes(*rest[-3:-1]), cells, 0, alpha, float(tau), rng))
    return rng.multinomial(n, (theta / theta.sum(axis=1, keepdims=True)).reshape(out.shape))


def _mixture_table(counts: NDArray[Any], alpha: Any, tau: Any, right: Any, left: Any, *shapes: Any) -> Any:
    return likelihood_under(_as_shapes(*shapes), np.maximum(counts, 0), alpha, tau, right, left)


class MixtureLikelihoodRV(QuantileLikelihoodRV):
    name = "mixture_likelihood"
    extended_signature = "[rng],[size],(),(j),(),(),(j),(j),(j),(c,j),(c),(c)->[rng],(j)"
    parameter_names = (*QuantileLikelihoodRV.parameter_names, "shapes", "shape_share", "shape_tilt")
    draw = ArrayOp(_mixture_counts, "int64")


class MixtureLikelihood(QuantileLikelihood):
    """A `QuantileLikelihood` with the keyword ``shapes``. They, ``alpha`` and ``tau`` are single constants."""

    rv_type = MixtureLikelihoodRV
    rv_op = MixtureLikelihoodRV.rv_op

    @classmethod
    def dist(cls, k: Any, alpha: Any, tau: Any, *, shapes: Shapes, **kwargs: Any) -> TensorVariable:  # type: ignore[override]
        tilt = np.zeros_like(shapes.share) if shapes.tilt is None else shapes.tilt
        return super().dist(k, alpha, tau, _more=(shapes.alpha, shapes.share, tilt), **kwargs)

    def logp(  # type: ignore[override]
        value: TensorVariable,
        k: Any,
        alpha: Any,
        tau: Any,
        n: Any,
        right: Any,
        left: Any,
        imputed: Any,
        *shapes: Any,
    ) -> TensorVariable:
        table = ArrayOp(_mixture_table)(value + imputed, alpha, tau, right, left, *shapes)
        logp = pt.switch(are_counts(value), at_cell(table, k), -np.inf)
        return check_parameters(logp, k >= 0, k < alpha.shape[-1], msg="0 <= k < J")


def shapes_of(term: TensorVariable) -> Shapes | None:
    """The shapes of one of our variables, if it has any."""
    parameters = parameters_of(term)
    if "shapes" not in parameters:
        return None
    return _as_shapes(*(current_value(parameters[name]) for name in ("shapes", "shape_share", "shape_tilt")))
