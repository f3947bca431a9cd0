"""Hamiltonian Monte Carlo (Neal 2011) in coordinates in which the regression's posterior is nearly standard normal.

The steps that a move needs grow with its dimension. So each group of the largest factor is moved by
itself, all in the same pass over the rows, and then the other coordinates are moved together.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints, borrowing_kernel, kernel
from pymc_quantile.core.regression.density import Density, Sparse, Work, log_posterior

# A quarter turn, π / 2, gives independent draws of a standard normal. Random lengths about it suit other widths.
_SHORTEST, _LONGEST = 0.9, 2.8
_MOST_STEPS = 128
# With its jitter, the largest step is about that quarter turn. The hardest kick is in standard deviations of momentum.
_LARGEST_STEP = 1.4
_HARDEST_KICK = 3.0
_TARGET_ACCEPTANCE = 0.75
# Stan's and PyMC's limit on the error in the energy.
_DIVERGENCE = 1000.0
STATISTICS = ("acceptance_rate", "n_steps", "energy", "diverging")


class Coordinates(NamedTuple):
    """A map from standard coordinates to the parameters, last to first, as a normal posterior would have it.

    Given the later parameters, each has the standard deviation ``widths`` and a mean that ``triangle`` moves from
    ``centre``. For a group's effect both then follow its term's scale, as ``information`` from its rows allows.
    So an effect is centred if its rows say much, and not centred if they say little.

    A scale is its term's entry of ``least`` times sinh x, where x is straight in its coordinate. That acts as a
    logarithm for a scale that the rows show clearly, and lets one that they cannot tell from 0 pass through 0.
    """

    centre: Floats
    widths: Floats
    triangle: Sparse
    term_starts: Ints
    information: Floats
    least: Floats


@borrowing_kernel
def _to_parameters(coordinates: Coordinates, standard: Floats, point: Floats, factors: Floats) -> float:
    """Fill ``point``, and return the log Jacobian of the scales.

    ``factors`` gets each effect's width over its width at the centre's scales, 1 for a coefficient, and a scale's x.
    """
    centre, widths, (starts, columns, values), term_starts, information, least = coordinates
    term = len(least)
    first_scale, log_jacobian = len(point) - term, 0.0
    for row in range(first_scale, len(point)):
        unit = least[row - first_scale]
        factors[row] = np.arcsinh(np.exp(centre[row]) / unit) + widths[row] * standard[row]
        point[row] = np.log(unit * abs(np.sinh(factors[row]))) - centre[row]
        log_jacobian -= np.log(abs(np.tanh(factors[row])))
    usual, now, sign = 0.0, 0.0, 1.0
    for row in range(first_scale - 1, -1, -1):
        mean, factor = centre[row], 1.0
        for at in range(starts[row], starts[row + 1]):
            mean -= values[at] * point[columns[at]]
        if row < term_starts[term]:
            term -= 1
            usual = np.exp(-2.0 * centre[first_scale + term])
            now, sign = usual * np.exp(-2.0 * point[first_scale + term]), np.sign(factors[first_scale + term])
        if row < len(information):
            factor = sign * np.sqrt((information[row] + usual) / (information[row] + now))
        factors[row] = factor
        point[row] = factor * (mean * factor + widths[row] * standard[row]) - centre[row]
    for row in range(len(point)):
        point[row] += centre[row]
    return log_jacobian


@borrowing_kernel
def _to_standard_gradient(coordinates: Coordinates, state: Floats, factors: Floats) -> None:
    """Change the state's gradient in place, and add that of the map's log Jacobian."""
    _, widths, (starts, columns, values), term_starts, information, least = coordinates
    standard, point, gradient = state[0], state[1], state[2]
    first_scale, term, now = len(point) - len(least), -1, 0.0
    for row in range(first_scale):
        own, width = gradient[row], widths[row] * factors[row]
        if row < len(information):
            if row == term_starts[term + 1]:
                term += 1
                now = np.exp(-2.0 * point[first_scale + term])
            pooled = now / (information[row] + now)
            gradient[first_scale + term] += pooled * (1.0 + own * (2.0 * point[row] - width * standard[row]))
        for at in range(starts[row], starts[row + 1]):
            gradient[columns[at]] -= values[at] * own * factors[row] ** 2
        gradient[row] = own * width
    for row in range(first_scale, len(point)):
        slope = np.tanh(factors[row])
        gradient[row] = widths[row] * ((gradient[row] - 1.0) / slope + slope)


@borrowing_kernel
def _evaluate(
    density: Density, coordinates: Coordinates, state: Floats, values: Floats, work: Work, with_value: bool
) -> None:
    """From the standard coordinates in the first row of ``state``, fill in the parameters, gradient and factors."""
    factors = state[3]
    log_jacobian = _to_parameters(coordinates, state[0], state[1], factors)
    log_posterior(density, state[1], state[2], values, work, with_value)
    _to_standard_gradient(coordinates, state, factors)
    if with_value:
        for row in range(len(coordinates.information)):
            log_jacobian += np.log(abs(factors[row]))
        values[-1] += log_jacobian


@borrowing_kernel
def _kick(length: float, gradient: float) -> float:
    """Any force that depends on the position alone leaves a move exact. A bounded one cannot throw it far away."""
    return min(max(length * gradient, -_HARDEST_KICK), _HARDEST_KICK)


@borrowing_kernel
def _follow(
    density: Density,
    coordinates: Coordinates,
    trial: Floats,
    values: Floats,
    work: Work,
    paths: Floats,
    n_steps: int,
) -> None:
    """Move ``trial``, whose last row is the momentum, and fill in each owner's kinetic energy before and after.

    The rows of ``paths`` are the owners' kicks, their drifts, and those two energies.
    """
    momentum = trial[4]
    for leap in range(n_steps):
        for index, owner in enumerate(density.owners):
            if not leap:
                paths[2, owner] += 0.5 * momentum[index] ** 2
            momentum[index] += (2.0 if leap else 1.0) * _kick(paths[0, owner], trial[2, index])
            trial[0, index] += paths[1, owner] * momentum[index]
        _evaluate(density, coordinates, trial, values, work, leap == n_steps - 1)
    for index, owner in enumerate(density.owners):
        paths[3, owner] += 0.5 * (momentum[index] + _kick(paths[0, owner], trial[2, index])) ** 2


@kernel
def _set_out(
    owners: Ints, state: Floats, steps: Floats, of_groups: bool, rng: Generator
) -> tuple[Floats, Floats]:
    """The trial and the paths for a move of the groups' coordinates, or of the rest.

    With these lengths of its kicks and drifts, a leapfrog step turns a standard normal through its angle with no error.
    """
    trial, paths = state.copy(), np.zeros((4, len(steps)))
    for owner in range(0 if of_groups else len(steps) - 1, len(steps) - of_groups):
        # Now and then a far shorter step frees a chain from a place of high curvature.
        angle = steps[owner] * (0.7 + 0.6 * rng.random()) * (0.3 if rng.random() < 0.05 else 1.0)
        paths[0, owner], paths[1, owner] = np.tan(0.5 * angle), np.sin(angle)
    for index, owner in enumerate(owners):
        trial[4, index] = rng.standard_normal() if paths[0, owner] else 0.0
    return trial, paths


@kernel
def _decide(error: float, steps: Floats, owner: int, gain: float) -> float:
    """The chance of accepting a move with this error in its energy. The owner's step adapts to it."""
    chance = np.exp(min(-error, 0.0)) if np.isfinite(error) else 0.0
    if gain:
        steps[owner] = min(steps[owner] * np.exp(gain * (chance - _TARGET_ACCEPTANCE)), _LARGEST_STEP)
    return chance


@kernel
def advance(
    density: Density,
    coordinates: Coordinates,
    standard: Floats,
    steps: Floats,
    work: Work,
    gains: Floats,
    rng: Generator,
    states: Floats,
    statistics: Floats,
) -> None:
    """Move ``standard`` once for each of ``gains``, which say how far the owners' ``steps`` adapt.

    Each move fills in one of ``states`` with the coordinates, parameters and gradient, and a row of ``statistics``.
    """
    n_groups = len(steps) - 1
    state, values, trial_values = np.zeros((5, len(standard))), np.empty(len(steps)), np.empty(len(steps))
    for index in range(len(standard)):
        state[0, index] = standard[index]
    _evaluate(density, coordinates, state, values, work, True)
    for move, gain in enumerate(gains):
        if n_groups:
            trial, paths = _set_out(density.owners, state, steps, True, rng)
            _follow(density, coordinates, trial, trial_values, work, paths, 1)
            accepted = np.zeros(len(steps), np.bool_)
            for group in range(n_groups):
                error = paths[3, group] - paths[2, group] + values[group] - trial_values[group]
                accepted[group] = rng.random() < _decide(error, steps, group, gain)
            for index, owner in enumerate(density.owners):
                if accepted[owner]:
                    state[0, index] = trial[0, index]
            _evaluate(density, coordinates, state, values, work, True)

        trial, paths = _set_out(density.owners, state, steps, False, rng)
        length = _SHORTEST + (_LONGEST - _SHORTEST) * rng.random()
        n_steps = min(max(int(length / (2 * np.arctan(paths[0, -1])) + 0.5), 1), _MOST_STEPS)
        _follow(density, coordinates, trial, trial_values, work, paths, n_steps)
        energy = paths[2, -1] - values.sum()
        error = paths[3, -1] - trial_values.sum() - energy
        chance = _decide(error, steps, n_groups, gain)
        if rng.random() < chance:
            state, values, trial_values, energy = trial, trial_values, values, energy + error
        statistics[move, 0], statistics[move, 1] = chance, n_steps
        statistics[move, 2], statistics[move, 3] = energy, not error < _DIVERGENCE
        for index in range(len(standard)):
            standard[index] = state[0, index]
            for row in range(3):
                states[move, row, index] = state[row, index]
