"""Passing between one group's state, which is by atoms, and θ and counts by cells."""

import math

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints, kernel
from pymc_quantile.core.latent.groups import Group
from pymc_quantile.core.latent.moves import alpha_of, log_chance_of_counts, propose_choice, quantile_atom
from pymc_quantile.core.latent.rows import add_multinomial, place_rows
from pymc_quantile.core.likelihood.cells import log_cell, masses_around
from pymc_quantile.core.likelihood.truncated_dirichlet import fill_log_truncated_dirichlet
from pymc_quantile.core.variates import fill_log_dirichlet, pick_by_logs

_CHOICES_TRIED = 4


@kernel
def cell_masses(group: Group, choice: int, counts: Ints) -> Floats:
    """α plus the exact counts and these latent ones."""
    masses = alpha_of(group, choice).copy()
    for cell in range(len(masses)):
        masses[cell] += group.exact[cell] + counts[cell]
    return masses


@kernel
def split_atoms(group: Group, theta: Floats, choice: int, k: int, tau: float, rng: Generator) -> Floats:
    """The log of each cell's share of its atom, drawn given the state."""
    masses = cell_masses(group, choice, np.zeros(len(group.exact), np.int64))
    logs = np.zeros(len(masses))
    level = quantile_atom(theta, tau)[1]
    for atom in range(len(theta)):
        start, end = group.edges[atom], group.edges[atom + 1]
        if end - start == 1:
            continue
        if start <= k < end:
            fill_log_truncated_dirichlet(masses[start:end], k - start, level, rng, logs[start:end])
        else:
            fill_log_dirichlet(masses[start:end], rng, logs[start:end])
    return logs


@kernel
def draw_counts(group: Group, theta: Floats, choice: int, k: int, tau: float, rng: Generator) -> Ints:
    """How many latent values lie in each cell, drawn given the state."""
    placed = place_rows(group.rows, group.likelihood, theta, rng)
    shares = np.exp(split_atoms(group, theta, choice, k, tau, rng))
    counts = np.zeros(len(shares), np.int64)
    for atom in range(len(theta)):
        if placed[atom]:
            start, end = group.edges[atom], group.edges[atom + 1]
            add_multinomial(placed[atom], shares[start:end], rng, counts[start:end])
    return counts


@kernel
def _log_choice(group: Group, choice: int, counts: Ints, k: int, tau: float) -> float:
    """log Pr(choice, the counts, k), up to a constant."""
    masses = cell_masses(group, choice, np.zeros(len(counts), np.int64))
    height = group.log_weights[choice] + log_chance_of_counts(masses, counts)
    for cell in range(len(masses)):
        masses[cell] += counts[cell]
    below, above = masses_around(masses, k)
    return height + log_cell(below, masses[k], above, tau, 1.0 - tau)


@kernel
def draw_choice(group: Group, choice: int, counts: Ints, k: int, tau: float, rng: Generator) -> int:
    """The choice given the counts and k: by Metropolis steps from ``choice``, or exactly if that is −1."""
    if not len(group.shapes):
        return 0
    if choice < 0:
        logs = group.log_weights.copy()
        for other in range(len(logs)):
            if logs[other] > -math.inf:
                logs[other] = _log_choice(group, other, counts, k, tau)
        return pick_by_logs(logs, rng)
    height = _log_choice(group, choice, counts, k, tau)
    for _ in range(_CHOICES_TRIED):
        other, log_ratio = propose_choice(group.proposals, choice, rng)
        other_height = _log_choice(group, other, counts, k, tau)
        if rng.standard_exponential() > height - other_height - log_ratio:
            choice, height = other, other_height
    return choice


@kernel
def redraw_atoms(
    group: Group, theta: Floats, choice: int, counts: Ints, k: int, tau: float, rng: Generator
) -> None:
    """Draw the atoms' masses given the counts and k."""
    masses = cell_masses(group, choice, counts)
    logs = np.empty(len(masses))
    fill_log_truncated_dirichlet(masses, k, tau, rng, logs)
    for atom in range(len(theta)):
        theta[atom] = 0.0
        for cell in range(group.edges[atom], group.edges[atom + 1]):
            theta[atom] += math.exp(logs[cell])
