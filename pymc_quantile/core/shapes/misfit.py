"""How far a group's rows lie from a shape, as a Kolmogorov-Smirnov statistic in standard errors."""

import numpy as np

from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.group_counts import GroupCounts

# Taking off this much leaves the factor a mean under 1 where the shapes are right. Otherwise the likelihood would
# favour remote quantiles, which only the light α reaches.
_USUAL_MISFIT = 4.0


def _surplus(means: Floats, through: Floats, counts: GroupCounts) -> Floats:
    """Rows in each cell less those expected. A censored row is spread over its cells as the shape has it."""
    per_mass = np.broadcast_to(-counts.exact.sum(axis=1, keepdims=True), means.shape)
    if not counts.is_exact.all():
        group, first, last, weight = counts.intervals()
        own = means[group, first]
        density = weight / np.maximum(through[group, last] - through[group, first] + own, own)
        steps = np.zeros((len(means), means.shape[1] + 1))
        np.add.at(steps, (group, first), density)
        np.add.at(steps, (group, last + 1), -density)
        per_mass = per_mass + steps[:, :-1].cumsum(axis=1) - np.bincount(group, weight, len(means))[:, None]
    return np.asarray(counts.exact + per_mass * means)


def squared_misfit(shapes: Floats, counts: GroupCounts) -> Floats:
    """For each group and its own row of ``shapes``: the largest squared z between their distribution functions.

    The variance allows for the Dirichlet's own scatter. It is taken midway between the two functions, so that one
    wild row, however unlikely under the shape, counts as one row.
    """
    mass, n_rows = shapes.sum(axis=1), counts.n_rows
    means = shapes / mass[:, None]
    expected = means.cumsum(axis=1)
    gap = _surplus(means, expected, counts).cumsum(axis=1) / np.where(n_rows > 0, n_rows, 1)[:, None]
    middle = expected + gap / 2
    variance = np.maximum(middle * (1 - middle), np.abs(gap) / 4 + 1e-12)
    return np.asarray((gap**2 / variance).max(axis=1) * n_rows * (mass + 1) / (mass + n_rows))


def log_odds_against(shapes: Floats, counts: GroupCounts) -> Floats:
    """The log of a factor that grows as a normal likelihood ratio does, and is 1 for a group with no rows."""
    return np.asarray(squared_misfit(shapes, counts) - _USUAL_MISFIT * np.minimum(counts.n_rows, 1)) / 2
