"""The tensor expressions that our log densities are made of."""

from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable
from pytensor.tensor.special import Softmax, log_softmax

from pymc_quantile.core.checks import PRIOR_SUM_TOLERANCE
from pymc_quantile.core.likelihood.cells import log_cell_probabilities
from pymc_quantile.distributions.ancestry import made_by, without_copies
from pymc_quantile.distributions.array_op import ArrayOp
from pymc_quantile.distributions.parameters import all_hold, validity
from pymc_quantile.distributions.random_variable import batch_shape, over_batch


def _log_cells(alpha: NDArray[Any], tau: NDArray[Any]) -> NDArray[Any]:
    return (
        log_cell_probabilities(alpha, tau) if all_hold(validity(alpha, tau)) else np.full(alpha.shape, np.nan)
    )


def at_cell(vectors: TensorVariable, k: TensorVariable) -> TensorVariable:
    """Entry k of each vector, with broadcasting."""
    ndim = max(vectors.ndim, k.ndim + 1)
    index = pt.atleast_Nd(pt.clip(k, 0, vectors.shape[-1] - 1)[..., None], n=ndim)
    return pt.take_along_axis(pt.atleast_Nd(vectors, n=ndim), index, axis=-1)[..., 0]


def are_counts(value: TensorVariable, n: TensorVariable) -> TensorVariable:
    """Whether each row holds numbers that are not negative, and whole unless ``n`` may be fractional."""
    is_count = value >= 0 if n.dtype.startswith("float") else (value >= 0) & pt.eq(value, pt.floor(value))
    # A check of the covariates marks its failure in `n` too, as JAX samplers leave checks out.
    return is_count.all(axis=-1) & (n >= 0).all()


def has_known_log(probabilities: TensorVariable) -> bool:
    """Whether `log_of` can read the logarithm off the graph."""
    return made_by(without_copies(probabilities), (ps.Exp, Softmax))


def log_of(probabilities: TensorVariable) -> TensorVariable:
    """The logarithm, read off the graph where possible, so that underflow loses nothing."""
    inner = without_copies(probabilities)
    if made_by(inner, ps.Exp):
        return inner.owner.inputs[0]
    if made_by(inner, Softmax):
        return log_softmax(inner.owner.inputs[0], axis=inner.owner.op.axis)
    positive = probabilities > 0  # the inner switch keeps the gradient finite at 0
    return pt.switch(positive, pt.log(pt.switch(positive, probabilities, 1.0)), -np.inf)


def quantile_cell(theta: TensorVariable, tau: TensorVariable) -> TensorVariable:
    """The cell that holds the τ-quantile of each row of probabilities."""
    return (theta.cumsum(axis=-1)[..., :-1] < tau[..., None]).sum(axis=-1)


def log_truncated_dirichlet(
    theta: TensorVariable, alpha: TensorVariable, k: TensorVariable, tau: TensorVariable
) -> TensorVariable:
    """The Dirichlet's log density less log c_k, on the simplex; the caller checks the region."""
    powers = pt.switch(pt.eq(alpha, 1), 0.0, (alpha - 1) * log_of(theta))
    log_density = (powers - pt.gammaln(alpha)).sum(axis=-1) + pt.gammaln(alpha.sum(axis=-1))
    log_cells = ArrayOp(_log_cells)(over_batch(alpha, batch_shape([alpha, tau], [1, 0])), tau)
    on_simplex = (theta >= 0).all(axis=-1) & (pt.abs(theta.sum(axis=-1) - 1) <= PRIOR_SUM_TOLERANCE)
    return pt.switch(on_simplex, log_density - at_cell(log_cells, k), -np.inf)
