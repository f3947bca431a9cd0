"""Markov moves on one group's θ, its choice of α and its quantile's cell k, which θ implies.

The target is the plain posterior of the choice and θ, times exp(``log_rest[k]``), which holds all else that depends
on k. Each move is reversible under the plain posterior, and is then accepted by the ratio of those factors.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints, borrowing_kernel, kernel
from pymc_quantile.core.special import RESOLUTION, expit, log_rising, softplus
from pymc_quantile.core.variates import dot, draw_log_gamma, fill_log_dirichlet, pick_product, to_dirichlet

# Smaller masses may have lost entries to underflow, so they are never scaled up.
_DUST = 1e-200
# Metropolis steps for the choice of α in each sweep.
_CHOICES_TRIED = 2
# A slice has shrunk to a point well before this.
_MOST_SHRINKS = 200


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


class Chain(NamedTuple):
    """One group's part of each field of `LatentGroups`, its level, and its atoms' masses, which the moves update."""

    rows: Ints
    likelihood: Floats
    edges: Ints
    exact: Floats
    exact_by_atom: Floats
    alpha: Floats
    shapes: Floats
    running: Floats
    log_weights: Floats
    proposals: Floats
    tau: float
    theta: Floats


@kernel
def alpha_of(chain: Chain, choice: int) -> Floats:
    """The α of a choice."""
    return chain.alpha if choice == 0 else chain.shapes[choice - 1]


@borrowing_kernel
def _total_between(alpha: Floats, exact: Floats, start: int, end: int) -> float:
    """α plus the exact counts over some cells."""
    total = 0.0
    for cell in range(np.uint64(start), np.uint64(end)):
        total += alpha[cell] + exact[cell]
    return total


@borrowing_kernel
def fill_atom_masses(chain: Chain, choice: int, first: int, out: Floats) -> None:
    """α plus the exact counts, for the atoms from ``first`` on. Running sums serve unless they would lose digits."""
    for at in range(len(out)):
        start, end = np.uint64(chain.edges[first + at]), np.uint64(chain.edges[first + at + 1])
        mass = chain.running[choice - 1, end] - chain.running[choice - 1, start] if choice else 0.0
        if mass < 1e-5:
            mass = 0.0
            for cell in range(start, end):
                mass += chain.shapes[choice - 1, cell] if choice else chain.alpha[cell]
        out[at] = mass + chain.exact_by_atom[first + at]


@kernel
def log_chance_of_counts(masses: Floats, placed: Ints) -> float:
    """The part of the log evidence that depends on the latent counts. ``masses`` is α plus the exact ones."""
    total, whole, product = 0.0, 0.0, 1.0
    for atom in range(len(masses)):
        mass, count = masses[atom], placed[atom]
        whole += mass + count
        if count > 12 or not 1e-20 < mass < 1e7:
            total += log_rising(mass, float(count))
            continue
        # Most counts are small, and a loop of uneven length would be mispredicted.
        for step in range(4):
            product *= 1.0 if step >= count else mass + step
        for step in range(4, count):
            product *= mass + step
        if not 1e-200 < product < 1e200:
            total += math.log(product)
            product = 1.0
    return total + math.log(product) - math.lgamma(whole)


@kernel
def propose_choice(proposals: Floats, choice: int, rng: Generator) -> tuple[int, float]:
    """Another choice, and the log of the Hastings factor."""
    target, other = rng.random() * proposals[-1], 0
    for at in range(np.uint64(1), np.uint64(len(proposals) - 1)):
        other += proposals[at] <= target
    back, forth = proposals[choice + 1] - proposals[choice], proposals[other + 1] - proposals[other]
    return other, math.log(back / forth)


@borrowing_kernel
def quantile_atom(theta: Floats, tau: float) -> tuple[int, float]:
    """The atom that holds the quantile, and the level within it."""
    atom = 0
    while atom < len(theta) - 1 and tau > theta[atom]:
        tau -= theta[atom]
        atom += 1
    return atom, min(max(tau / theta[atom], RESOLUTION), 1.0 - RESOLUTION)


@kernel
def draw_cell(chain: Chain, theta: Floats, choice: int, rng: Generator) -> int:
    """k given the atoms' masses: its atom is halved until one cell is left."""
    atom, level = quantile_atom(theta, chain.tau)
    alpha, start, end = alpha_of(chain, choice), chain.edges[atom], chain.edges[atom + 1]
    while end - start > 1:
        middle = (start + end) // 2
        lower = draw_log_gamma(_total_between(alpha, chain.exact, start, middle), rng)
        share = expit(lower - draw_log_gamma(_total_between(alpha, chain.exact, middle, end), rng))
        if level < share or share == 1.0:
            level, end = level / share, middle
        else:
            level, start = (level - share) / (1.0 - share), middle
    return start


@kernel
def _settle(
    chain: Chain, proposed: Floats, choice: int, log_rest: Floats, height: float, rng: Generator
) -> int:
    """Test the proposed masses against the present log ``height``. Returns their k, or −1 if they are refused."""
    k = draw_cell(chain, proposed, choice, rng)
    if rng.standard_exponential() < height - log_rest[k]:
        return -1
    for atom, mass in enumerate(proposed):
        chain.theta[atom] = mass
    return k


@kernel
def augment(chain: Chain, choice: int, k: int, log_rest: Floats, rng: Generator) -> tuple[int, int]:
    """Place the rows given θ, and draw the choice and θ given their counts.

    Returns the choice and k. If the proposal is refused, k is −1 and nothing has changed.
    """
    placed = place_rows(chain.rows, chain.likelihood, chain.theta, rng)
    new, masses = choice, np.empty(len(placed))
    fill_atom_masses(chain, new, 0, masses)
    if len(chain.shapes):
        height = chain.log_weights[new] + log_chance_of_counts(masses, placed)
        other_masses = np.empty(len(placed))
        for _ in range(_CHOICES_TRIED):
            other, log_ratio = propose_choice(chain.proposals, new, rng)
            fill_atom_masses(chain, other, 0, other_masses)
            other_height = chain.log_weights[other] + log_chance_of_counts(other_masses, placed)
            if rng.standard_exponential() > height - other_height - log_ratio:
                new, height = other, other_height
                masses, other_masses = other_masses, masses
    for atom in range(len(masses)):
        masses[atom] += placed[atom]
    to_dirichlet(masses, rng)
    cell = _settle(chain, masses, new, log_rest, log_rest[k], rng)
    return (choice if cell < 0 else new), cell


@kernel
def _log_height(lines: Floats, first: float, second: float, logit: float) -> float:
    log_share = -softplus(-logit)
    log_rest = log_share - logit
    if min(log_share, log_rest) < math.log(_DUST):
        return -math.inf
    log_prior = first * log_share + second * log_rest
    return log_prior + log_chance_between(lines, math.exp(log_share), math.exp(log_rest))


@kernel
def _slice_logit(lines: Floats, first: float, second: float, logit: float, rng: Generator) -> float:
    """Slice sampling (Neal 2003) of a Beta(first, second) share that the rows bear on, by shrinking alone."""
    width = 4.0 * math.sqrt((1.0 + first) / first**2 + (1.0 + second) / second**2)
    floor = _log_height(lines, first, second, logit) - rng.standard_exponential()
    low = logit - width * rng.random()
    high = low + width
    for _ in range(_MOST_SHRINKS if floor > -math.inf else 0):
        other = low + (high - low) * rng.random()
        if _log_height(lines, first, second, other) > floor:
            return other
        low, high = (other, high) if other < logit else (low, other)
    return math.nan


@kernel
def _shifted(chain: Chain, choice: int, start: int, middle: int, end: int, rng: Generator) -> Floats:
    """θ with mass moved between the atoms ``start:middle`` and ``middle:end``. Empty if there is no move."""
    theta, alpha = chain.theta, alpha_of(chain, choice)
    fixed, parts = theta.copy(), np.zeros((2, len(theta)))
    lower, upper = sum(theta[start:middle]), sum(theta[middle:end])
    if min(lower, upper) < 1e-280:
        return fixed[:0]
    for atom in range(start, end):
        side, mass = (1, upper) if atom >= middle else (0, lower)
        parts[side, atom], fixed[atom] = theta[atom] / mass * (lower + upper), 0.0
    lines = lines_between(chain.rows, chain.likelihood, fixed, parts[0], parts[1])
    first = _total_between(alpha, chain.exact, chain.edges[start], chain.edges[middle])
    second = _total_between(alpha, chain.exact, chain.edges[middle], chain.edges[end])
    logit = _slice_logit(lines, first, second, math.log(lower) - math.log(upper), rng)
    share, rest = expit(logit), expit(-logit)
    for atom in range(start, end):
        fixed[atom] = share * parts[0, atom] + rest * parts[1, atom]
    return fixed[:0] if math.isnan(logit) else fixed


@kernel
def _redrawn(chain: Chain, choice: int, start: int, end: int, rng: Generator) -> Floats:
    """θ with the mass of the atoms ``start:end`` drawn afresh from the prior. Empty if the rows refuse that."""
    theta, total = chain.theta, sum(chain.theta[start:end])
    fixed, parts, logs = theta.copy(), np.zeros((2, len(theta))), np.empty(end - start)
    fill_atom_masses(chain, choice, start, logs)
    fill_log_dirichlet(logs, 0.0, rng, logs)
    for atom in range(start, end):
        parts[0, atom], parts[1, atom], fixed[atom] = total * math.exp(logs[atom - start]), theta[atom], 0.0
    lines = lines_between(chain.rows, chain.likelihood, fixed, parts[0], parts[1])
    for atom in range(start, end):
        fixed[atom] = parts[0, atom]
    loss = log_chance_between(lines, 0.0, 1.0) - log_chance_between(lines, 1.0, 0.0)
    return fixed if rng.standard_exponential() > loss else fixed[:0]


@kernel
def move_mass(chain: Chain, choice: int, k: int, log_rest: Floats, rng: Generator) -> int:
    """Move mass between two runs of atoms, with the rows' places summed out, and return k.

    `augment` takes steps that shrink as the counts grow, and with a small α cannot leave an atom on which values
    have gathered. This move suffers from neither. Runs have every scale, and mostly meet near the quantile.
    """
    n_atoms = len(chain.theta)
    scale = 0.5 * n_atoms ** rng.random()
    centre = quantile_atom(chain.theta, chain.tau)[0] + 0.5
    is_near = rng.random() < 0.75
    if is_near:
        offset = 0.5 + int(0.5 * scale * rng.standard_exponential())
        middle = int(centre + offset if rng.random() < 0.5 else centre - offset)
    else:
        middle = 1 + int(rng.random() * (n_atoms - 1))
    if not 0 < middle < n_atoms:
        return k
    start = max(middle - 1 - int(scale * rng.standard_exponential()), 0)
    end = min(middle + 1 + int(scale * rng.standard_exponential()), n_atoms)
    if rng.random() < 0.75:
        proposed = _shifted(chain, choice, start, middle, end, rng)
    else:
        proposed = _redrawn(chain, choice, start, end, rng)
    if not len(proposed):
        return k
    # The Hastings factor: the way back is less likely if the quantile has moved further from where the runs meet.
    further = abs(quantile_atom(proposed, chain.tau)[0] + 0.5 - middle) - abs(centre - middle)
    cell = _settle(chain, proposed, choice, log_rest, log_rest[k] + further / (0.5 * scale) * is_near, rng)
    return k if cell < 0 else cell
