"""Finding the sampler's coordinates in a short warm-up, and then running a level's chains."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.regression.density import Density, Sparse
from pymc_quantile.core.regression.hamiltonian import STATISTICS, Coordinates, advance
from pymc_quantile.core.runs import Run
from pymc_quantile.core.threads import stop_if_abandoned
from pymc_quantile.regression.model import LevelModel
from pymc_quantile.regression.summing import with_far_rows_summed
from pymc_quantile.results.blocks import BLOCK_SIZE

# The moves of each round of the warm-up, and the gain with which its steps adapt.
_ROUNDS = ((15, 0.7), (20, 0.5), (50, 0.3), (120, 0.15))
_DRAWS_FOR_INFORMATION = 15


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
    work = len(tuned.density.likelihood.bounds) + len(tuned.standard)
    at_once = multiple * (1 + BLOCK_SIZE // (work * multiple))
    for start in range(0, len(gains), at_once):
        stop_if_abandoned()
        own = gains[start : start + at_once]
        states = np.empty((len(own), 3, len(tuned.standard)))
        statistics = np.empty((len(own), len(STATISTICS)))
        advance(*tuned, own, rng, states, statistics)
        yield states, statistics


def warm_up(model: LevelModel) -> Tuned:
    """Its seed is fixed, so that the density depends on the data alone."""
    rng = np.random.default_rng(0)
    density, points = model.density, model.density.anchor[None]
    steps = np.full(density.owners.max() + 1, 0.5)
    for n_moves, gain in _ROUNDS:
        if n_moves == _ROUNDS[-1][0]:
            density = with_far_rows_summed(model, points)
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
