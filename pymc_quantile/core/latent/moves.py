"""Markov moves on one group's θ, its choice of α and its quantile's cell k, which θ implies.

The target is the plain posterior of the choice and θ, times exp(``log_rest[k]``), which holds all else that depends
on k. Each move is reversible under the plain posterior, and is then accepted by the ratio of those factors.
``theta`` holds the masses of the atoms, and is updated in place.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints, borrowing_kernel, kernel
from pymc_quantile.core.latent.groups import Group
from pymc_quantile.core.latent.rows import lines_between, log_chance_between, place_rows
from pymc_quantile.core.special import log_rising, softplus
from pymc_quantile.core.variates import draw_log_gamma, fill_log_dirichlet, to_dirichlet

# Smaller masses may have lost entries to underflow, so they are never scaled up.
_DUST = 1e-200
_CHOICES_TRIED = 2
_MOST_SHRINKS = 200


@kernel
def alpha_of(group: Group, choice: int) -> Floats:
    """The α of a choice."""
    return group.alpha if choice == 0 else group.shapes[choice - 1]


@borrowing_kernel
def total_between(alpha: Floats, exact: Floats, start: int, end: int) -> float:
    """α plus the exact counts over some cells."""
    total = 0.0
    for cell in range(np.uint64(start), np.uint64(end)):
        total += alpha[cell] + exact[cell]
    return total


@kernel
def atom_masses(alpha: Floats, exact: Floats, edges: Ints) -> Floats:
    """α plus the exact counts, for each atom."""
    out = np.empty(len(edges) - 1)
    for atom in range(len(out)):
        out[atom] = total_between(alpha, exact, edges[atom], edges[atom + 1])
    return out


@kernel
def log_chance_of_counts(masses: Floats, placed: Ints) -> float:
    """The part of the log evidence that depends on the latent counts. ``masses`` is α plus the exact ones."""
    total = whole = 0.0
    product = 1.0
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
    target = rng.random() * proposals[-1]
    other = 0
    for at in range(np.uint64(1), np.uint64(len(proposals) - 1)):
        other += proposals[at] <= target
    return other, math.log(
        (proposals[choice + 1] - proposals[choice]) / (proposals[other + 1] - proposals[other])
    )


@borrowing_kernel
def quantile_atom(theta: Floats, tau: float) -> tuple[int, float]:
    """The atom that holds the quantile, and the level within it."""
    atom = 0
    while atom < len(theta) - 1 and tau > theta[atom]:
        tau -= theta[atom]
        atom += 1
    return atom, min(max(tau / theta[atom], 1e-15), 1.0 - 1e-15)


@kernel
def draw_cell(theta: Floats, alpha: Floats, exact: Floats, edges: Ints, tau: float, rng: Generator) -> int:
    """k given the atoms' masses: its atom is halved until one cell is left."""
    atom, level = quantile_atom(theta, tau)
    start, end = edges[atom], edges[atom + 1]
    while end - start > 1:
        middle = (start + end) // 2
        lower = draw_log_gamma(total_between(alpha, exact, start, middle), rng)
        upper = draw_log_gamma(total_between(alpha, exact, middle, end), rng)
        share = 1.0 / (1.0 + math.exp(upper - lower))
        if level < share or share == 1.0:
            level /= share
            end = middle
        else:
            level = (level - share) / (1.0 - share)
            start = middle
    return start


@kernel
def _settle(
    group: Group,
    theta: Floats,
    proposed: Floats,
    choice: int,
    k: int,
    log_rest: Floats,
    tau: float,
    log_ratio: float,
    rng: Generator,
) -> int:
    """Accept the proposed masses and return their k, or else return −1."""
    other = draw_cell(proposed, alpha_of(group, choice), group.exact, group.edges, tau, rng)
    if rng.standard_exponential() < log_rest[k] - log_rest[other] - log_ratio:
        return -1
    for atom in range(len(theta)):
        theta[atom] = proposed[atom]
    return other


@borrowing_kernel
def _fill_masses(group: Group, choice: int, out: Floats) -> None:
    """`atom_masses` for a choice. Differences of running sums are far quicker, and do unless they lose digits."""
    for atom in range(len(out)):
        start, end = np.uint64(group.edges[atom]), np.uint64(group.edges[atom + 1])
        mass = group.running[choice - 1, end] - group.running[choice - 1, start] if choice else 0.0
        if mass < 1e-5:
            mass = 0.0
            for cell in range(start, end):
                mass += group.shapes[choice - 1, cell] if choice else group.alpha[cell]
        out[atom] = mass + group.exact_by_atom[atom]


@kernel
def augment(
    group: Group, theta: Floats, choice: int, k: int, log_rest: Floats, tau: float, rng: Generator
) -> tuple[int, int]:
    """Place the rows given θ, and draw the choice and θ given their counts.

    Returns the choice and k. If the proposal is refused, k is −1 and nothing has changed.
    """
    placed = place_rows(group.rows, group.likelihood, theta, rng)
    new = choice
    masses = np.empty(len(theta))
    _fill_masses(group, new, masses)
    if len(group.shapes):
        height = group.log_weights[new] + log_chance_of_counts(masses, placed)
        other_masses = np.empty(len(theta))
        for _ in range(_CHOICES_TRIED):
            other, log_ratio = propose_choice(group.proposals, new, rng)
            _fill_masses(group, other, other_masses)
            other_height = group.log_weights[other] + log_chance_of_counts(other_masses, placed)
            if rng.standard_exponential() > height - other_height - log_ratio:
                new, height = other, other_height
                masses, other_masses = other_masses, masses
    for atom in range(len(masses)):
        masses[atom] += placed[atom]
    to_dirichlet(masses, rng)
    cell = _settle(group, theta, masses, new, k, log_rest, tau, 0.0, rng)
    return (choice if cell < 0 else new), cell


@kernel
def _log_height(lines: Floats, first: float, second: float, logit: float) -> float:
    log_share = -softplus(-logit)
    log_rest = log_share - logit
    if min(log_share, log_rest) < math.log(_DUST):
        return -math.inf
    return (
        first * log_share
        + second * log_rest
        + log_chance_between(lines, math.exp(log_share), math.exp(log_rest))
    )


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
        if other < logit:
            low = other
        else:
            high = other
    return math.nan


@kernel
def _shifted(
    group: Group, alpha: Floats, theta: Floats, start: int, middle: int, end: int, rng: Generator
) -> Floats:
    """θ with mass moved between the atoms ``start:middle`` and ``middle:end``. Empty if there is no move."""
    fixed = theta.copy()
    parts = np.zeros((2, len(theta)))
    lower = upper = 0.0
    for atom in range(start, middle):
        lower += theta[atom]
    for atom in range(middle, end):
        upper += theta[atom]
    if min(lower, upper) < 1e-280:
        return fixed[:0]
    for atom in range(start, end):
        parts[int(atom >= middle), atom] = (
            theta[atom] / (upper if atom >= middle else lower) * (lower + upper)
        )
        fixed[atom] = 0.0
    lines = lines_between(group.rows, group.likelihood, fixed, parts[0], parts[1])
    first = total_between(alpha, group.exact, group.edges[start], group.edges[middle])
    second = total_between(alpha, group.exact, group.edges[middle], group.edges[end])
    logit = _slice_logit(lines, first, second, math.log(lower) - math.log(upper), rng)
    if math.isnan(logit):
        return fixed[:0]
    share, rest = 1.0 / (1.0 + math.exp(-logit)), 1.0 / (1.0 + math.exp(logit))
    for atom in range(start, end):
        fixed[atom] = share * parts[0, atom] + rest * parts[1, atom]
    return fixed


@kernel
def _redrawn(group: Group, alpha: Floats, theta: Floats, start: int, end: int, rng: Generator) -> Floats:
    """θ with the mass of the atoms ``start:end`` dealt afresh from the prior. Empty if the rows refuse that."""
    fixed = theta.copy()
    parts = np.zeros((2, len(theta)))
    logs = atom_masses(alpha, group.exact, group.edges[start : end + 1])
    fill_log_dirichlet(logs, rng, logs)
    total = 0.0
    for atom in range(start, end):
        total += theta[atom]
    for atom in range(start, end):
        parts[0, atom] = total * math.exp(logs[atom - start])
        parts[1, atom] = theta[atom]
        fixed[atom] = 0.0
    lines = lines_between(group.rows, group.likelihood, fixed, parts[0], parts[1])
    if not rng.standard_exponential() > log_chance_between(lines, 0.0, 1.0) - log_chance_between(
        lines, 1.0, 0.0
    ):
        return fixed[:0]
    for atom in range(start, end):
        fixed[atom] = parts[0, atom]
    return fixed


@kernel
def move_mass(
    group: Group, theta: Floats, choice: int, k: int, log_rest: Floats, tau: float, rng: Generator
) -> int:
    """Move mass between two runs of atoms, with the rows' places summed out, and return k.

    `augment` takes steps that shrink as the counts grow, and with a small α cannot leave an atom on which values
    have bunched. This move suffers from neither. Runs have every scale, and mostly meet near the quantile.
    """
    n_atoms = len(theta)
    scale = 0.5 * n_atoms ** rng.random()
    centre = quantile_atom(theta, tau)[0] + 0.5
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
        proposed = _shifted(group, alpha_of(group, choice), theta, start, middle, end, rng)
    else:
        proposed = _redrawn(group, alpha_of(group, choice), theta, start, end, rng)
    if not len(proposed):
        return k
    further = abs(quantile_atom(proposed, tau)[0] + 0.5 - middle) - abs(centre - middle)
    cell = _settle(group, theta, proposed, choice, k, log_rest, tau, -further / (0.5 * scale) * is_near, rng)
    return k if cell < 0 else cell
