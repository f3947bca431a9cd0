"""The default mixture of shapes: what the distributions of the groups at hand look like, as rows of α."""

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.shape_evidence import log_evidences
from pymc_quantile.core.shape_mixture import Shapes
from pymc_quantile.models.bumps import Overview
from pymc_quantile.models.coarse_counts import CoarseCounts, coarsen, telling_groups
from pymc_quantile.models.pooled import normal_cells
from pymc_quantile.models.shape_family import Members, ShapeFamily
from pymc_quantile.models.shape_fitting import MOST_ROWS, STRAY_GROUPS, ShapeObjective

# The numbers in this file were chosen on the tuning families of benchmarks/calibration.
FEWEST_GROUPS, _FEWEST_CELLS = 8, 4
# Shapes fitted to fewer rows than this, beyond each group's first, give intervals that are too short.
_FEWEST_FURTHER_ROWS = 150
_BINS_FOR_SHAPES, _BINS_FOR_MASS = 32, 8
# How many members are fitted, and how many become shapes, when groups differ about as much as their rows.
_FITTED_MEMBERS, _KEPT_MEMBERS = 120, 240
_POSITION_REACH, _WIDTH_REACH, _THINNING = 5.0, 3.5, 0.35
_POSITION_DOUBT, _WIDTH_DOUBT = 2.0, 0.4
_TAIL_VARIETY, _TAIL_START = 0.15, 1.0
_COMMON_SHARE = 0.01
_LEAST_MASS, _MOST_MASS, _MISFIT, _DOUBT = 4, 100.0, 4.0, 3.0
_IMAGINED_GROUPS = 10


def _lattice(size: int) -> Floats:
    """Points that fill the unit cube evenly, as three rows.

    They pair up about the middle of the first axis, so that mirrored data get mirrored shapes.
    """
    half = size // 2
    index = np.arange(-half, half) + 0.5
    return np.vstack([0.5 + index / (2 * half), np.outer([0.6180339887, 0.4142135624], np.abs(index)) % 1])


def _members(size: int) -> Members:
    """Positions and widths, closer together where they are common."""
    reaches = np.array([[_POSITION_REACH], [_WIDTH_REACH]])
    even = (2 * _lattice(size)[:2] - 1) * np.arcsinh(_THINNING * reaches)
    position, width = np.sinh(even) / _THINNING
    return Members(position, width, np.log(np.cosh(even)).sum(axis=0))


def _shape_cells(family: ShapeFamily, parameters: Floats, members: Members, n_groups: int) -> Floats:
    """Each member's distribution over the support. They vary more than was fitted, to allow for its error."""
    _, variety = family.spreads(parameters)
    wider = members._replace(
        position=members.position * (1 + _POSITION_DOUBT / n_groups),
        width=members.width * np.hypot(1, _WIDTH_DOUBT / np.sqrt(n_groups) / variety),
    )
    scores, _ = family.scores(parameters, wider, np.arange(len(family.steps) + 1))
    stretch = np.expm1(_TAIL_VARIETY * ndtri(_lattice(len(scores))[2]))[:, None]
    scores += stretch * (scores - np.clip(scores, -_TAIL_START, _TAIL_START))
    return normal_cells(np.pad(scores, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf)))


def _mass(shapes: Floats, log_shares: Floats, coarse: CoarseCounts) -> int:
    """How many rows a shape is worth: fewer if the groups depart from the shapes, or these rest on few rows."""
    masses, binned = 2 ** np.arange(2.0, 11.0), coarse.merged(shapes)
    fits = [
        logsumexp(log_evidences(mass * binned, *coarse[1:]) + log_shares, axis=1).sum() for mass in masses
    ]
    misfit, n_rows = softmax(fits) @ (1 / masses), np.sum(coarse.n_rows / (1 + coarse.n_rows / MOST_ROWS))
    return max(round(1 / (1 / _MOST_MASS + _MISFIT * misfit + _DOUBT / n_rows)), _LEAST_MASS)


def learn_shapes(overview: Overview, alpha: Floats) -> Shapes | None:
    """The shapes that join the common ``alpha``, or None if the data cannot teach any."""
    data = overview.data
    if np.count_nonzero(data.n_rows > 1) < FEWEST_GROUPS or data.has_latent_rows:
        return None
    if (np.clip(data.n_rows, 1, MOST_ROWS) - 1).sum() < _FEWEST_FURTHER_ROWS:
        return None
    if np.count_nonzero(data.counts.any(axis=0)) < _FEWEST_CELLS:
        return None
    groups, common = telling_groups(data), alpha / alpha.sum()
    location = float(np.clip(overview.differences.location, 0.02, 0.98))
    family, apart = ShapeFamily(overview.pooled, location), np.sqrt(location / (1 - location))
    coarse = coarsen(data, overview.pooled, groups, _BINS_FOR_SHAPES)
    objective = ShapeObjective(family, _members(int(_FITTED_MEMBERS * np.clip(apart, 1, 5))), coarse, common)
    parameters = objective.minimise()

    between, _ = family.spreads(parameters)
    members = _members(int(_KEPT_MEMBERS * np.clip(between, 0.5, 4)))
    cells = _shape_cells(family, parameters, members, len(groups))
    shapes, log_shares = (
        (1 - _COMMON_SHARE) * cells + _COMMON_SHARE * common,
        family.log_shares(parameters, members),
    )
    mass = _mass(shapes, log_shares, coarsen(data, overview.pooled, groups, _BINS_FOR_MASS))
    strays = (objective.n_strays + _IMAGINED_GROUPS * STRAY_GROUPS) / (len(groups) + _IMAGINED_GROUPS)
    return Shapes(mass * shapes, (1 - strays) * np.exp(log_shares))
