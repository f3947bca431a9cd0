"""Summing in advance the rows of a large table that lie far from their quantile.

The log likelihood has a kink where the quantile passes a row, and is smooth elsewhere. If the posterior holds a
pattern's quantile and shift closely, then the terms of the rows that the quantile
never reaches add up to a quadratic. Portnoy and Koenker (1997) set rows aside in a like way.
"""

import numpy as np

from pymc_quantile.core.compiled import Floats, Mask
from pymc_quantile.core.regression.density import Density, Sparse, curvature_of
from pymc_quantile.core.regression.likelihood import evaluate, new_points
from pymc_quantile.core.tilted import height
from pymc_quantile.regression.model import LevelModel, likelihood_of

# How many posterior standard deviations a quantile may go.
_REACH = 5.0
# Both predictors must be known as well as this many rows would show a median. The error of the quadratic falls with
# the root of that number, and is then below the Monte Carlo error of a usual run.
_WORTH = 200


def _with_rows(model: LevelModel, kept: Mask) -> Density:
    """The density of some rows, with only the patterns that they have."""
    density, pilot, rows = model.density, model.pilot, model.rows.take(kept)
    patterns, position = np.unique(rows.pattern, return_inverse=True)
    curves, tau, has_shifts = pilot.curves.take(patterns), pilot.residuals.tau, density.likelihood.has_shifts
    return density._replace(
        likelihood=likelihood_of(
            curves, tau, pilot.leverages[patterns], rows._replace(pattern=position), has_shifts
        ),
        design=Sparse.of(model.design[patterns].T),
        offset=density.offset[patterns],
        members=Sparse.of(density.members.for_scipy(len(density.offset))[:, patterns]),
    )


def with_far_rows_summed(model: LevelModel, points: Floats) -> Density:
    """The density near these draws from the posterior. It is left as it is unless most of its rows can be summed."""
    density, rows, curves = model.density, model.rows, model.pilot.curves
    centre = points.mean(axis=0)
    middles = model.predictors(centre)
    errors = np.sqrt(sum((model.predictors(point) - middles) ** 2 for point in points) / (len(points) - 1))
    quantile, reach = curves.centre + curves.scale * middles[0], _REACH * curves.scale * errors[0]
    pace = curves.scale * height(curves, density.likelihood.tau, quantile - curves.scale * middles[1])[1]
    of_shift = model.by_pattern(middles)[3].sum() / rows.weight.sum()
    is_far = (_WORTH * np.maximum((pace * errors[0] / 2) ** 2, of_shift * errors[1] ** 2) < 1)[rows.pattern]
    for bound in (rows.lower, rows.upper, rows.entry):
        is_far &= np.abs(bound - quantile[rows.pattern]) > reach[rows.pattern]
    if is_far.mean() < 0.5:
        return density

    # Scores one standard deviation to either side give the quadratic that fits over the posterior's whole width.
    leverages = np.where(np.bincount(rows.pattern, ~is_far) > 0, 0.0, model.pilot.leverages)
    far = likelihood_of(
        curves, density.likelihood.tau, leverages, rows.take(is_far), density.likelihood.has_shifts
    )
    pull, precision = 0 * centre, 0 * model.information(errors[0], 0, 0)
    moving = range(1 + far.has_shifts)
    for one in moving:
        step = np.where(np.arange(2)[:, None] == one, errors.clip(1e-12), 0.0)
        above, below = middles + step, middles - step
        for predictors in (above, below):
            evaluate(far, predictors, new_points(far), False)
        pull += model.gradient(above + below) / (2 * len(moving))
        for other in moving:
            half = model.information((below - above)[other] / (4 * step[one]), one, other)
            precision += half + half.T
    curvature = density.curvature.for_scipy(len(centre)) + curvature_of(precision)
    pull += density.pull + precision @ (centre - density.anchor)
    return _with_rows(model, ~is_far)._replace(pull=pull, curvature=Sparse.of(curvature))
