"""Finding the sampler's coordinates in a short warm-up, and then running a level's chains."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_quantile.core.compiled import Floats, Mask
from pymc_quantile.core.regression.density import Density, Sparse, curvature_of, new_work
from pymc_quantile.core.regression.hamiltonian import STATISTICS, Coordinates, advance
from pymc_quantile.core.regression.likelihood import evaluate, new_points
from pymc_quantile.core.runs import Run
from pymc_quantile.core.threads import stop_if_abandoned
from pymc_quantile.core.tilted import height
from pymc_quantile.regression.model import LevelModel, likelihood_of
from pymc_quantile.results.blocks import BLOCK_SIZE

# The moves of each round of the warm-up, and the gain with which its steps adapt.
_ROUNDS = ((15, 0.7), (20, 0.5), (50, 0.3), (120, 0.15))
_DRAWS_FOR_INFORMATION = 15
# How many posterior standard deviations a quantile may go.
_REACH = 5.0
# Both predictors must be known as well as this many rows would show a median. The error of the quadratic falls with
# the root of that number, and is then below the Monte Carlo error of a usual run.
_WORTH = 200


class Tuned(NamedTuple):
    """A density, how to sample it, and the state of a chain."""

    density: Density
    coordinates: Coordinates
    standard: Floats
    steps: Floats


def find_coordinates(model: LevelModel, points: Floats) -> Coordinates:
    """Those of the normal approximation whose scores and information are the averages over some draws."""
    density, centre = model.density, points.mean(axis=0)
    terms = np.zeros((4, len(density.offset)))
    for point in points:
        terms += model.by_pattern(model.predictors(point)) / len(points)
    sizes = model.rows.sizes
    curvature = density.curvature.for_scipy(len(centre))
    prior = curvature + curvature.T
    information = model.information(terms[2], 0, 0) + prior
    if density.likelihood.has_shifts:
        # A few rows' squared scores say little of their information in a shift, so each counts as a typical row.
        information += model.information(sizes * terms[3].sum() / sizes.sum(), 1, 1)

    starts, scales = density.term_starts, model.parts["log_scale"]
    # The least scale that the rows can tell from 0. Below it the effects' means would be measured from too close by.
    squares = np.array([part @ part for part in np.split(information.diagonal(), starts[1:])[:-1]])
    least = np.minimum((2 * squares) ** -0.25, density.term_widths / 2)
    centre[scales] = np.maximum(centre[scales], np.log(least))
    pooling = np.zeros(len(centre))
    pooling[: starts[-1]], pooling[scales] = np.repeat(np.exp(-2 * centre[scales]), np.diff(starts)), 1.0
    # This is L D Lᵀ in the given order, which keeps it sparse.
    options = {"SymmetricMode": True, "Equil": False}
    precision = sparse.csc_array(information + sparse.diags_array(pooling))
    factor = splu(precision, permc_spec="NATURAL", diag_pivot_thresh=0.0, options=options)
    precisions = np.abs(factor.U.diagonal())
    own = np.maximum(precisions - pooling, 0.0)[: starts[-1]]
    trust = own / precisions[: starts[-1]]
    precisions[scales] += [1 + 2 * part @ part for part in np.split(trust, starts[1:])[:-1]]

    # The mean of an effect that its rows say little about is mostly the noise of the draws. Newton's step removes that.
    gradient = model.gradient(terms[:2]) + density.pull - prior @ (centre - density.anchor) - pooling * centre
    gradient[scales] = 0.0
    triangle = Sparse.of(sparse.triu(factor.L.T, 1))
    widths = precisions**-0.5
    widths[scales] *= np.tanh(np.arcsinh(np.exp(centre[scales]) / least))
    return Coordinates(centre + factor.solve(gradient), widths, triangle, starts, own, least)


def _to_standard(coordinates: Coordinates, point: Floats) -> Floats:
    """The inverse of the map that `Coordinates` describes."""
    centre, widths, triangle, starts, own, least = coordinates
    scales = slice(len(point) - len(starts) + 1, None)
    usual, now = (np.repeat(np.exp(-2 * values[scales]), np.diff(starts)) for values in (centre, point))
    ratios = np.append((own + usual) / (own + now), np.ones(len(point) - len(own)))
    means = centre - triangle.for_scipy(len(point)) @ (point - centre)
    away = (point - means * ratios) / np.sqrt(ratios)
    away[scales] = np.arcsinh(np.exp(point[scales]) / least) - np.arcsinh(np.exp(centre[scales]) / least)
    return away / widths


def _moves(tuned: Tuned, gains: Floats, rng: Generator, multiple: int = 1) -> Iterator[tuple[Floats, Floats]]:
    """Move the chain in place, once for each gain. Yields its states and their statistics, some at a time."""
    # The kernel returns after a block of work, so that Ctrl-C and the progress bar get their turn.
    size, work = len(tuned.density.likelihood.bounds) + len(tuned.standard), new_work(tuned.density)
    at_once = multiple * (1 + BLOCK_SIZE // (size * multiple))
    for start in range(0, len(gains), at_once):
        stop_if_abandoned()
        own = gains[start : start + at_once]
        states = np.empty((len(own), 3, len(tuned.standard)))
        statistics = np.empty((len(own), len(STATISTICS)))
        advance(*tuned, work, own, rng, states, statistics)
        yield states, statistics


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


def _with_far_rows_summed(model: LevelModel, points: Floats) -> Density:
    """The density near these draws from the posterior, with most rows summed in advance if that can be done.

    The log likelihood has a kink where the quantile passes a row, and is smooth elsewhere. If the posterior holds a
    pattern's quantile and shift closely, then the terms of the rows that the quantile never reaches add up to a
    quadratic. Portnoy and Koenker (1997) set rows aside in a like way.
    """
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


def warm_up(model: LevelModel) -> Tuned:
    """Its seed is fixed, so that the density depends on the data alone."""
    rng = np.random.default_rng(0)
    density, points = model.density, model.density.anchor[None]
    steps = np.full(density.owners.max() + 1, 0.5)
    for n_moves, gain in _ROUNDS:
        if n_moves == _ROUNDS[-1][0]:
            density = _with_far_rows_summed(model, points)
        coordinates = find_coordinates(model, points[:: -(1 + len(points) // _DRAWS_FOR_INFORMATION)])
        tuned = Tuned(density, coordinates, _to_standard(coordinates, points[-1]), steps)
        states = np.concatenate([own for own, _ in _moves(tuned, np.full(n_moves, gain), rng)])
        states = states[n_moves // 5 :]
        points = states[:, 1]
    # As in nutpie, this is the scale that best matches both the draws and their gradients to a standard normal's.
    of_draws, _, of_gradients = states.std(axis=0)
    has_moved = of_draws * of_gradients > 0
    stretch = np.sqrt(np.divide(of_draws, of_gradients, out=np.ones(len(of_draws)), where=has_moved))
    coordinates = coordinates._replace(widths=coordinates.widths * stretch)
    return Tuned(density, coordinates, tuned.standard / stretch, steps)


def run_chain(tuned: Tuned, run: Run, rng: Generator, points: Floats, statistics: Floats) -> Iterator[int]:
    """Fill in a chain's draws and their statistics. Yields the number of draws made, a few at a time."""
    tuned = tuned._replace(standard=tuned.standard.copy(), steps=tuned.steps.copy())
    for states, _ in _moves(tuned, 2 / (np.arange(run.tune * run.thin) + 6) ** 0.8, rng, run.thin):
        yield len(states) // run.thin
    done = 0
    for states, measured in _moves(tuned, np.zeros(run.draws * run.thin), rng, run.thin):
        span = slice(done, done := done + len(states) // run.thin)
        points[span], statistics[span] = states[:: run.thin, 1], measured[:: run.thin]
        # A divergence counts even in a move that is not kept.
        statistics[span, -1] = measured[:, -1].reshape(-1, run.thin).max(axis=1)
        yield span.stop - span.start
