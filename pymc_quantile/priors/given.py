"""A user's prior on the quantile, as probabilities on the support."""

from collections.abc import Callable
from functools import partial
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


def _steps_on_integers(distribution: Distribution) -> bool:
    """The discrete distributions of PreliZ and of SciPy's new classes, whose CDF may rise between whole numbers."""
    if hasattr(distribution, "ccdf") and hasattr(distribution, "pmf"):
        return bool(np.any(distribution.pmf(distribution.median()) > 0))
    return getattr(distribution, "kind", None) == "discrete"


def _check_single(distribution: Distribution, point: float) -> None:
    if np.size(chances := distribution.cdf(point)) > 1:
        raise ValueError(
            f"`prior` has array parameters, of shape {np.shape(chances)}, but must be one distribution. Give each "
            "parameter as one number. For a prior at each level, pass a dict of them by `tau`."
        )


def _scipy_cells(distribution: Distribution, points: Floats) -> Floats:
    """Each cell from the nearer tail, where the difference keeps its digits."""
    edges = np.floor(midpoints(points)) if _steps_on_integers(distribution) else midpoints(points)
    above = distribution.ccdf if hasattr(distribution, "ccdf") else distribution.sf
    lower, upper = np.ravel(distribution.cdf(edges)), np.ravel(above(edges))
    from_below, from_above = np.diff(lower, prepend=0, append=1), -np.diff(upper, prepend=1, append=0)
    return np.maximum(np.where(np.append(lower, 1) < 0.5, from_below, from_above), 0)


def _without_tails(cells_between: Callable[[Floats], Floats], support: NDArray[Any]) -> Floats:
    """The prior given that the quantile lies within the support, as the model assumes."""
    points = support.astype(np.float64)
    if len(points) == 1:
        return np.ones(1)
    cells = cells_between(padded_points(points))[..., 1:-1]
    if not np.all(cells.sum(axis=-1) > 0):
        raise ValueError(
            f"`prior` has no mass on the support, which runs from {points[0]:g} to {points[-1]:g}. "
            "Give it in the data's units, or widen the `support`."
        )
    return cells / cells.sum(axis=-1, keepdims=True)


def prior_on_support(prior: Distribution, support: NDArray[Any]) -> Floats:
    """Probabilities from an array, or from a SciPy, PreliZ or PyMC distribution in the data's units."""
    if isinstance(prior, TensorVariable):
        prior = _without_tails(partial(_pymc_cells, prior), support)
    elif hasattr(prior, "cdf"):
        _check_single(prior, float(support[0]))
        prior = _without_tails(partial(_scipy_cells, prior), support)
    return check_prior(prior, len(support))
