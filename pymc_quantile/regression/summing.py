"""Summing in advance the rows of a large table that lie far from their quantile.

The log likelihood has a kink where the quantile passes a row, and is smooth elsewhere. If the posterior holds a
pattern's quantile and shift closely, then the terms of the rows that the quantile
never reaches add up to a quadratic. Portnoy and Koenker (1997) set rows aside in a like way.
"""

import numpy as np

from pymc_quantile.core.compiled import Floats, Mask, as_ints
from pymc_quantile.core.regression.density import Density
from pymc_quantile.core.tilted import height
from pymc_quantile.regression.linear import as_curvature, as_scipy, as_sparse
from pymc_quantile.regression.model import LevelModel

# How many posterior standard deviations a quantile may go.
_REACH = 5.0
# Both predictors must be known as well as this many rows would show a median. The error of the quadratic falls with
# the root of that number, and is then below the Monte Carlo error of a usual run.
_WORTH = 200


def _with_rows(model: LevelModel, kept: Mask) -> Density:
    density, likelihood = model.density, model.density.likelihood
    patterns, position = np.unique(model.rows.pattern[kept], return_inverse=True)
    likelihood = likelihood._replace(
        curves=likelihood.curves[patterns],
        leverages=likelihood.leverages[patterns],
        patterns=as_ints(position),
        rows=likelihood.rows[kept],
    )
    design = as_scipy(density.design, len(density.loadings.starts) // 2)[patterns]
    owners = density.pattern_owners[patterns]
    return density._replace(
        likelihood=likelihood,
        design=as_sparse(design),
        offset=density.offset[patterns],
        pattern_owners=owners,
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
    far = density.likelihood._replace(rows=density.likelihood.rows.copy())
    far.rows[~is_far, 3] = 0.0
    pull, precision = 0 * centre, 0 * model.information(errors[0], 0, 0)
    moving = range(1 + far.has_shifts)
    for one in moving:
        step = np.where(np.arange(2)[:, None] == one, errors.clip(1e-12), 0.0)
        above, below = (model.by_pattern(middles + side * step, far)[:2] for side in (1, -1))
        pull += model.gradient(above + below) / (2 * len(moving))
        for other in moving:
            half = model.information((below - above)[other] / (4 * step[one]), one, other)
            precision += half + half.T
    curvature = as_scipy(density.curvature, len(centre)) + as_scipy(as_curvature(precision), len(centre))
    pull += density.pull + precision @ (centre - density.anchor)
    return _with_rows(model, ~is_far)._replace(pull=pull, curvature=as_sparse(curvature))
