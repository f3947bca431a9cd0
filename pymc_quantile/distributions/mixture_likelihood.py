"""The likelihood of the default model, in which each group's α is one of many learned shapes."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable

from pymc_quantile.core.compiled import Ints, as_ints
from pymc_quantile.core.mixture_theta import draw_mixture_log_theta
from pymc_quantile.core.shape_mixture import Shapes, likelihood_under, weigh_shapes
from pymc_quantile.distributions.array_op import ArrayOp
from pymc_quantile.distributions.densities import are_counts, at_cell
from pymc_quantile.distributions.parameters import current_value
from pymc_quantile.distributions.quantile_likelihood import QuantileLikelihood, QuantileLikelihoodRV
from pymc_quantile.distributions.random_variable import generator_from, parameters_of

_OWN_PARAMETERS = ("shapes", "shape_share", "imputed_right", "imputed_left")


def _as_shapes(exact: Any, alpha: Any, share: Any, imputed_right: Any, imputed_left: Any) -> Shapes:
    """Rows that are imputed still weigh the shapes as censored rows, beside whatever counts are observed now."""
    shapes = Shapes(alpha, share)
    if not imputed_right.any() and not imputed_left.any():
        return shapes
    rows = (as_ints(part, imputed_right.shape) for part in (exact, imputed_right, imputed_left))
    return shapes._replace(tilt=weigh_shapes(shapes, *rows)[0])


def _mixture_counts(
    out: NDArray[Any], uniforms: Any, k: Any, alpha: Any, tau: Any, n: Any, *rest: Any
) -> Any:
    rng, cells = generator_from(uniforms), np.broadcast_to(k, out.shape[:-1]).ravel()
    theta = np.exp(draw_mixture_log_theta(Shapes(*rest[-4:-2]), cells, 0, alpha, float(tau), rng))
    return rng.multinomial(n, (theta / theta.sum(axis=1, keepdims=True)).reshape(out.shape))


def _mixture_table(
    counts: NDArray[Any], exact: Any, alpha: Any, tau: Any, right: Any, left: Any, *own: Any
) -> Any:
    shapes = _as_shapes(np.maximum(exact, 0), *own)
    return likelihood_under(shapes, np.maximum(counts, 0), alpha, tau, right, left)


class MixtureLikelihoodRV(QuantileLikelihoodRV):
    name = "mixture_likelihood"
    extended_signature = "[rng],[size],(),(j),(),(),(j),(j),(j),(c,j),(c),(j),(j)->[rng],(j)"
    parameter_names = (*QuantileLikelihoodRV.parameter_names, *_OWN_PARAMETERS)
    draw = ArrayOp(_mixture_counts, "int64")


class MixtureLikelihood(QuantileLikelihood):
    """A `QuantileLikelihood` with the keyword ``shapes``. They, ``alpha`` and ``tau`` are single constants.

    With ``impute=True``, ``imputed_sides`` gives the counts of the right- and left-censored rows.
    """

    rv_type = MixtureLikelihoodRV
    rv_op = MixtureLikelihoodRV.rv_op

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        k: Any,
        alpha: Any,
        tau: Any,
        *,
        shapes: Shapes,
        imputed_sides: tuple[Ints, Ints] | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        sides = imputed_sides or np.zeros((2, shapes.alpha.shape[1]), np.int64)
        return super().dist(k, alpha, tau, _more=(shapes.alpha, shapes.share, *sides), **kwargs)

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
        table = ArrayOp(_mixture_table)(value + imputed, value, alpha, tau, right, left, *shapes)
        logp = pt.switch(are_counts(value), at_cell(table, k), -np.inf)
        return check_parameters(logp, k >= 0, k < alpha.shape[-1], msg="0 <= k < J")


def shapes_of(term: TensorVariable, exact: Ints) -> Shapes | None:
    """The shapes of one of our variables, if it has any, given its observed counts."""
    parameters = parameters_of(term)
    if "shapes" not in parameters:
        return None
    return _as_shapes(exact, *(current_value(parameters[name]) for name in _OWN_PARAMETERS))
