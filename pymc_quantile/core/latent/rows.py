"""What one group's latent rows make of given masses on its atoms: their likelihood, and where they lie."""

import math

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints, kernel
from pymc_quantile.core.variates import dot, pick_product


@kernel
def _running_sum(masses: Floats) -> Floats:
    """The mass before each entry, and then the total."""
    out = np.empty(len(masses) + 1)
    out[0] = total = 0.0
    for index, mass in enumerate(masses):
        total += mass
        out[index + 1] = total
    return out


@kernel
def _row_chances(rows: Ints, likelihood: Floats, masses: Floats) -> Floats:
    """Each row's chance, if the atoms have these masses."""
    out = np.empty(len(rows))
    if len(likelihood):
        for row in range(len(rows)):
            out[row] = dot(likelihood[row], masses, rows[row, 0], rows[row, 1])
        return out
    running = _running_sum(masses)
    for row in range(len(rows)):
        out[row] = running[np.uint64(rows[row, 1])] - running[np.uint64(rows[row, 0])]
    return out


@kernel
def add_multinomial(count: int, masses: Floats, rng: Generator, out: Ints) -> None:
    """Deal ``count`` values to ``out`` in proportion to ``masses``."""
    onward = masses.copy()
    for index in range(len(masses) - 2, -1, -1):
        onward[index] += onward[index + 1]
    for index in range(len(masses)):
        if count == 0:
            return
        share = masses[index] / onward[index]
        taken = rng.binomial(count, share) if share < 1.0 else count
        out[index] += taken
        count -= taken


@kernel
def _is_heavy(start: int, end: int, weight: int) -> bool:
    """Whether splitting a row by binomials is quicker than placing its values singly."""
    return weight > 4 + 2 * (end - start)


@kernel
def place_rows(rows: Ints, likelihood: Floats, theta: Floats, rng: Generator) -> Ints:
    """How many latent values lie in each atom, drawn given the atoms' masses."""
    placed, running = np.zeros(len(theta), np.int64), _running_sum(theta)
    # Each kind of row has a loop of its own: beside the others' slices, the first would take twice as long.
    others, n_others = np.empty(len(rows), np.int64), 0
    for row in range(len(rows)):
        start, end, weight = rows[row, 0], rows[row, 1], rows[row, 2]
        if len(likelihood) or _is_heavy(start, end, weight):
            others[n_others] = row
            n_others += 1
            continue
        for _ in range(weight):
            target = running[start] + rng.random() * (running[end] - running[start])
            at = start
            for atom in range(np.uint64(start + 1), np.uint64(end)):
                at += running[atom] <= target
            placed[at] += 1
    for row in others[:n_others]:
        start, end, weight = rows[row, 0], rows[row, 1], rows[row, 2]
        if _is_heavy(start, end, weight):
            masses = theta[start:end].copy()
            for atom in range(len(masses) if len(likelihood) else 0):
                masses[atom] *= likelihood[row, start + atom]
            add_multinomial(weight, masses, rng, placed[start:end])
            continue
        seen = likelihood[row]
        chance = dot(seen, theta, 0, len(theta))
        for _ in range(weight):
            placed[pick_product(seen, theta, rng.random() * chance)] += 1
    return placed


@kernel
def log_chance_between(lines: Floats, share: float, rest: float) -> float:
    """The log likelihood of rows whose chances are linear in two shares.

    ``lines`` holds for each row a constant, the factors on ``share`` and on ``rest``, and its weight.
    """
    total, product = 0.0, 1.0
    for row in range(len(lines)):
        chance = lines[row, 0] + share * lines[row, 1] + rest * lines[row, 2]
        if lines[row, 3] == 1.0 and chance > 1e-50 and product > 1e-200:
            product *= chance  # a logarithm for each row would be most of the work
        else:
            total += lines[row, 3] * math.log(chance) + math.log(product)
            product = 1.0
    return total + math.log(product)


@kernel
def lines_between(rows: Ints, likelihood: Floats, fixed: Floats, one: Floats, other: Floats) -> Floats:
    """The ``lines`` for the masses ``fixed + share × one + rest × other``, less the rows whose chance is constant."""
    constants = _row_chances(rows, likelihood, fixed)
    firsts, seconds = _row_chances(rows, likelihood, one), _row_chances(rows, likelihood, other)
    lines, kept = np.empty((len(rows) + 1, 4)), 0
    for row in range(len(rows)):
        lines[kept, 0], lines[kept, 1], lines[kept, 2] = constants[row], firsts[row], seconds[row]
        lines[kept, 3] = rows[row, 2]
        kept += abs(firsts[row] - seconds[row]) > 1e-14 * firsts[row]
    return lines[:kept]
