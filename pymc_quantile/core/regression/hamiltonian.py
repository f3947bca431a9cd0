"""Hamiltonian Monte Carlo (Neal 2011) in coordinates in which the regression's posterior is nearly standard normal."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints, kernel, vector_kernel
from pymc_quantile.core.regression.density import Density, Sparse, log_posterior

# A quarter turn, π / 2, gives independent draws of a standard normal. Chance lengths suit all else.
_SHORTEST = 0.9
_LONGEST = 2.4
_MOST_STEPS = 128
_TARGET_ACCEPTANCE = 0.75


class Coordinates(NamedTuple):
    """A map from standard coordinates to the parameters, last to first, as a normal posterior would have it.

    Given the later parameters, each has the standard deviation ``widths`` and a mean that ``triangle`` moves from
    ``centre``. For a group's effect both then follow its term's scale, as ``information`` from its rows allows.
    So an effect is centred if its rows say much, and not centred if they say little.
    """

    centre: Floats
    widths: Floats
    triangle: Sparse
    term_starts: Ints
    information: Floats


@vector_kernel
def _to_parameters(coordinates: Coordinates, standard: Floats, point: Floats, ratios: Floats) -> None:
    """Fill ``point``, and ``ratios`` with each effect's variance over its variance at the centre's scales."""
    centre, widths, (starts, columns, values), term_starts, information = coordinates
    term = len(term_starts) - 1
    first_scale, usual, now = len(point) - term, 0.0, 0.0
    for row in range(len(point) - 1, -1, -1):
        mean, ratio = centre[row], 1.0
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            mean -= values[at] * point[np.uint64(columns[at])]
        if row < term_starts[term]:
            term -= 1
            usual = np.exp(-2.0 * centre[first_scale + term])
            now = usual * np.exp(-2.0 * point[first_scale + term])
        if row < len(ratios):
            ratios[row] = ratio = (information[row] + usual) / (information[row] + now)
        point[row] = mean * ratio + np.sqrt(ratio) * widths[row] * standard[row] - centre[row]
    for row in range(len(point)):
        point[row] += centre[row]


@vector_kernel
def _to_standard_gradient(coordinates: Coordinates, state: Floats, ratios: Floats) -> None:
    """Change the state's gradient in place, and add that of the map's log Jacobian."""
    _, widths, (starts, columns, values), term_starts, information = coordinates
    standard, point, gradient = state[0], state[1], state[2]
    first_scale, term, now = len(point) - len(term_starts) + 1, -1, 0.0
    for row in range(len(point)):
        own, width, ratio = gradient[row], widths[row], 1.0
        if row < len(ratios):
            if row == term_starts[term + 1]:
                term += 1
                now = np.exp(-2.0 * point[first_scale + term])
            ratio = ratios[row]
            width *= np.sqrt(ratio)
            pooled = now / (information[row] + now)
            gradient[first_scale + term] += pooled * (1.0 + own * (2.0 * point[row] - width * standard[row]))
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            gradient[np.uint64(columns[at])] -= values[at] * own * ratio
        gradient[row] = own * width


@kernel
def _evaluate(
    density: Density, coordinates: Coordinates, state: Floats, ratios: Floats, work: Floats, with_value: bool
) -> float:
    """``state`` has three rows: the standard coordinates, and the parameters and gradient that this fills in."""
    _to_parameters(coordinates, state[0], state[1], ratios)
    value = log_posterior(density, state[1], state[2], work, with_value)
    _to_standard_gradient(coordinates, state, ratios)
    if with_value:
        for ratio in ratios:
            value += 0.5 * np.log(ratio)
    return value


@kernel
def advance(
    density: Density,
    coordinates: Coordinates,
    standard: Floats,
    step: float,
    gains: Floats,
    rng: Generator,
    points: Floats,
    statistics: Floats,
) -> float:
    """Move ``standard`` once for each of ``gains``, which say how far the step size adapts. Returns that size.

    Each move fills a row of ``points``, and one of ``statistics``: its chance of acceptance and its steps.
    """
    ratios, work = np.empty(len(coordinates.information)), np.empty((2, len(density.offset)))
    state = np.empty((3, len(standard)))
    for index in range(len(standard)):
        state[0, index] = standard[index]
    value = _evaluate(density, coordinates, state, ratios, work, True)
    momentum = np.empty(len(standard))
    for move in range(len(gains)):
        # Now and then a far shorter step frees a chain from a place of high curvature.
        size = step * (0.7 + 0.6 * rng.random()) * (0.3 if rng.random() < 0.05 else 1.0)
        n_steps = min(int((_SHORTEST + (_LONGEST - _SHORTEST) * rng.random()) / size) + 1, _MOST_STEPS)
        trial, log_ratio, trial_value = state.copy(), -value, 0.0
        for index in range(len(momentum)):
            momentum[index] = rng.standard_normal()
            log_ratio += 0.5 * momentum[index] ** 2
        for leap in range(n_steps):
            for index in range(len(momentum)):
                momentum[index] += (size if leap else 0.5 * size) * trial[2, index]
                trial[0, index] += size * momentum[index]
            trial_value = _evaluate(density, coordinates, trial, ratios, work, leap == n_steps - 1)
        log_ratio += trial_value
        for index in range(len(momentum)):
            log_ratio -= 0.5 * (momentum[index] + 0.5 * size * trial[2, index]) ** 2
        chance = np.exp(min(log_ratio, 0.0)) if np.isfinite(log_ratio) else 0.0
        if rng.random() < chance:
            state, value = trial, trial_value
        step = min(step * np.exp(gains[move] * (chance - _TARGET_ACCEPTANCE)), 1.5)
        statistics[move, 0], statistics[move, 1] = chance, n_steps
        for index in range(len(standard)):
            standard[index], points[move, index] = state[0, index], state[1, index]
    return step
