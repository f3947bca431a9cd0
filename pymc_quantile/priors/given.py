"""A user's prior on the quantile, as probabilities on the support."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_quantile.aliases import Distribution
from pymc_quantile.core.checks import check_prior
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.edges import midpoints, padded_points
from pymc_quantile.distributions.ancestry import random_parents
from pymc_quantile.distributions.discretize import discretize
from pymc_quantile.distributions.parameters import current_value


def _pymc_cells(distribution: TensorVariable, points: Floats) -> Floats:
    logs = discretize(distribution, points)
    if random_parents(logs):
        raise ValueError(
            "`prior` must have fixed parameters. For random ones, write your own model with `discretize`."
        )
    with np.errstate(all="ignore"):
        return np.exp(current_value(logs))


def _scipy_cells(distribution: Distribution, points: Floats) -> Floats:
    """Each cell from the nearer tail, where the difference keeps its digits."""
    if np.size(chances := distribution.cdf(points[1])) > 1:
        raise ValueError(
            f"`prior` has array parameters, of shape {np.shape(chances)}, but must be one distribution. Give each "
            "parameter as one number. For a prior at each level, pass a dict of them by `tau`."
        )
    # The CDFs of PreliZ's discrete distributions, and of SciPy's new classes, may rise between whole numbers.
    is_discrete = getattr(distribution, "kind", None) == "discrete"
    if hasattr(distribution, "ccdf") and hasattr(distribution, "pmf"):
        is_discrete = bool(np.any(distribution.pmf(distribution.median()) > 0))
    edges = np.floor(midpoints(points)) if is_discrete else midpoints(points)
    above = distribution.ccdf if hasattr(distribution, "ccdf") else distribution.sf
    lower, upper = np.ravel(distribution.cdf(edges)), np.ravel(above(edges))
    from_below, from_above = np.diff(lower, prepend=0, append=1), -np.diff(upper, prepend=1, append=0)
    return np.maximum(np.where(np.append(lower, 1) < 0.5, from_below, from_above), 0)


def prior_on_support(prior: Distribution, support: NDArray[Any]) -> Floats:
    """Probabilities from an array, or from a SciPy, PreliZ or PyMC distribution cut off at the support's ends."""
    if not isinstance(prior, TensorVariable) and not hasattr(prior, "cdf"):
        return check_prior(prior, len(support))
    if len(support) == 1:
        return np.ones(1)
    cells_of = _pymc_cells if isinstance(prior, TensorVariable) else _scipy_cells
    cells = cells_of(prior, padded_points(support))[..., 1:-1]
    if not np.all(cells.sum(axis=-1) > 0):
        raise ValueError(
            f"`prior` has no mass on the support, which runs from {support[0]:g} to {support[-1]:g}. "
            "Give it in the data's units, or widen the `support`."
        )
    return cells / cells.sum(axis=-1, keepdims=True)
