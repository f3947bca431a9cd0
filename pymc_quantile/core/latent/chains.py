"""Markov chains on groups with latent rows, side by side."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints, kernel
from pymc_quantile.core.latent import moves
from pymc_quantile.core.latent.groups import LatentGroups
from pymc_quantile.core.latent.moves import Chain, add_multinomial, place_rows
from pymc_quantile.core.likelihood.cells import fill_log_cells, log_cell_at
from pymc_quantile.core.likelihood.truncated_dirichlet import fill_log_truncated_dirichlet
from pymc_quantile.core.threads import UPDATES_PER_CALL, stop_if_abandoned
from pymc_quantile.core.variates import draw_cells, draw_gamma, fill_log_dirichlet, pick_by_logs

# Calls of `move_mass` in a sweep, sweeps that start a chain, and Metropolis steps for the choice of α in a release.
_MOST_MOVES = 16
_FIRST_SWEEPS = 10
_CHOICES_IN_A_RELEASE = 4
# Work is counted in rows and atoms visited. So much costs about as much as a draw's calls from Python.
CHEAP_WORK = 2000
_NOT_KEPT = np.empty((0, 0), np.int64)


class States(NamedTuple):
    """For each chain: its group and level, the masses of its atoms, its choice of α, and its quantile's cell."""

    group: Ints
    tau: Floats
    moves: Floats  # the mean number of calls of `move_mass` in a sweep
    theta: Floats
    choice: Ints
    k: Ints


@kernel
def _chain_at(groups: LatentGroups, states: States, index: int) -> Chain:
    """Views of one chain's arrays. Here the rows of ``alpha`` belong to chains, and not to groups."""
    group = states.group[index]
    start, end, n_atoms = groups.starts[group], groups.starts[group + 1], groups.n_atoms[group]
    data = groups.rows[start:end], groups.likelihood[start:end], groups.edges[group, : n_atoms + 1]
    exact = groups.exact[group], groups.exact_by_atom[group]
    alphas = groups.alpha[index % len(groups.alpha)], groups.shapes, groups.running
    choices = groups.log_weights[group], groups.proposals[group]
    return Chain(*data, *exact, *alphas, *choices, states.tau[index], states.theta[index, :n_atoms])


@kernel
def _start(groups: LatentGroups, states: States, rng: Generator) -> None:
    """θ comes from its prior, so that chains which cannot mix disagree. No atom starts out of reach."""
    for index, choice in enumerate(states.choice):
        chain = _chain_at(groups, states, index)
        theta = chain.theta
        moves.fill_atom_masses(chain, choice, 0, theta)
        for atom, mass in enumerate(theta):
            theta[atom] = draw_gamma(mass, rng) + 0.01 * mass + 1e-6
        total = sum(theta)
        for atom in range(len(theta)):
            theta[atom] /= total
        states.k[index] = moves.draw_cell(chain, theta, choice, rng)


@kernel
def _advance(
    groups: LatentGroups, states: States, log_rest: Floats, sweeps: int, rng: Generator, placed: Ints
) -> Floats:
    """Returns the share of each chain's sweeps that ``log_rest`` refused. ``placed`` is for `placements`."""
    refused = np.zeros(len(states.group))
    for index in range(len(states.group)):
        chain, rest = _chain_at(groups, states, index), log_rest[index % len(log_rest)]
        choice, k = states.choice[index], states.k[index]
        for sweep in range(max(sweeps, 1)):
            if sweeps:
                choice, cell = moves.augment(chain, choice, k, rest, rng)
                refused[index] += (cell < 0) / sweeps
                k = k if cell < 0 else cell
            for _ in range(int(states.moves[index] + rng.random())):
                k = moves.move_mass(chain, choice, k, rest, rng)
            if len(placed) and sweep % 2:
                for atom, count in enumerate(place_rows(chain.rows, chain.likelihood, chain.theta, rng)):
                    placed[sweep // 2, atom] = count
        states.choice[index], states.k[index] = choice, k
    return refused


@kernel
def _cell_masses(chain: Chain, choice: int, counts: Ints | None) -> Floats:
    """α plus the exact counts, and any latent ones."""
    masses = moves.alpha_of(chain, choice).copy()
    for cell in range(len(masses)):
        masses[cell] += chain.exact[cell] + (0 if counts is None else counts[cell])
    return masses


@kernel
def _split_atoms(chain: Chain, choice: int, k: int, rng: Generator) -> Floats:
    """The log of each cell's share of its atom, drawn given the state."""
    masses, logs = _cell_masses(chain, choice, None), np.zeros(len(chain.exact))
    level = moves.quantile_atom(chain.theta, chain.tau)[1]
    for atom in range(len(chain.theta)):
        start, end = chain.edges[atom], chain.edges[atom + 1]
        if end - start > 1 and start <= k < end:
            fill_log_truncated_dirichlet(masses[start:end], k - start, level, rng, logs[start:end])
        elif end - start > 1:
            fill_log_dirichlet(masses[start:end], 0.0, rng, logs[start:end])
    return logs


@kernel
def _log_choice(chain: Chain, choice: int, counts: Ints, k: int) -> float:
    """log Pr(choice, the counts by cell, k), up to a constant."""
    height = chain.log_weights[choice] + moves.log_chance_of_counts(_cell_masses(chain, choice, None), counts)
    return height + log_cell_at(_cell_masses(chain, choice, counts), k, chain.tau, 1.0 - chain.tau)


@kernel
def _draw_choice(chain: Chain, choice: int, counts: Ints, k: int, rng: Generator) -> int:
    """The choice given the counts and k: by Metropolis steps from ``choice``, or exactly if that is −1."""
    if not len(chain.shapes):
        return 0
    if choice < 0:
        logs = chain.log_weights.copy()
        for other in range(len(logs)):
            if logs[other] > -math.inf:
                logs[other] = _log_choice(chain, other, counts, k)
        return pick_by_logs(logs, rng)
    height = _log_choice(chain, choice, counts, k)
    for _ in range(_CHOICES_IN_A_RELEASE):
        other, log_ratio = moves.propose_choice(chain.proposals, choice, rng)
        other_height = _log_choice(chain, other, counts, k)
        if rng.standard_exponential() > height - other_height - log_ratio:
            choice, height = other, other_height
    return choice


@kernel
def _release(
    groups: LatentGroups, states: States, which: Ints, rng: Generator, counts: Ints, logs: Floats
) -> None:
    for at, index in enumerate(which):
        chain, choice, k = _chain_at(groups, states, index), states.choice[index], states.k[index]
        placed = place_rows(chain.rows, chain.likelihood, chain.theta, rng)
        shares = np.exp(_split_atoms(chain, choice, k, rng))
        for atom, count in enumerate(placed):
            if count:
                start, end = chain.edges[atom], chain.edges[atom + 1]
                add_multinomial(count, shares[start:end], rng, counts[at, start:end])
        states.choice[index] = choice = _draw_choice(chain, choice, counts[at], k, rng)
        if len(logs):
            fill_log_cells(_cell_masses(chain, choice, counts[at]), chain.tau, 1.0 - chain.tau, logs[at])


@kernel
def _resume(groups: LatentGroups, states: States, which: Ints, counts: Ints, rng: Generator) -> None:
    logs = np.empty(counts.shape[1])
    for at, index in enumerate(which):
        chain, choice, k = _chain_at(groups, states, index), states.choice[index], states.k[index]
        if choice < 0:
            states.choice[index] = choice = _draw_choice(chain, choice, counts[at], k, rng)
        fill_log_truncated_dirichlet(_cell_masses(chain, choice, counts[at]), k, chain.tau, rng, logs)
        for atom in range(len(chain.theta)):
            chain.theta[atom] = 0.0
            for cell in range(chain.edges[atom], chain.edges[atom + 1]):
                chain.theta[atom] += math.exp(logs[cell])


@kernel
def _fill_log_theta(groups: LatentGroups, states: States, rng: Generator, out: Floats) -> None:
    for index in range(len(states.group)):
        chain = _chain_at(groups, states, index)
        logs = _split_atoms(chain, states.choice[index], states.k[index], rng)
        for atom, mass in enumerate(chain.theta):
            for cell in range(chain.edges[atom], chain.edges[atom + 1]):
                out[index, cell] = logs[cell] + math.log(mass)


class LatentChains:
    """One chain for each entry of ``which``, a position among ``groups``. Call `start` or `resume` first."""

    def __init__(self, groups: LatentGroups, which: Ints, tau: float | Floats, rng: Generator) -> None:
        # A lone group may come with an α for each chain.
        if len(groups.alpha) == len(groups.exact) > 1:
            groups = groups._replace(alpha=groups.alpha[which])
        self.groups, self.rng = groups, rng
        self.all, self.n_cells = np.arange(len(which)), groups.exact.shape[1]
        self.k = np.zeros(len(which), np.int64)
        spans = zip(groups.starts[which], groups.starts[which + 1], strict=True)
        n_values = np.array([groups.rows[start:end, 2].sum() for start, end in spans])
        mass = (groups.shapes[:1] if len(groups.shapes) else groups.alpha).sum(axis=1)
        # `augment` slows down as the latent values come to outweigh α, and `move_mass` must make up for it.
        self.moves = np.minimum(0.3 * np.sqrt(n_values / mass), _MOST_MOVES)
        levels, theta = as_floats(tau, self.k.shape), np.zeros((len(which), self.n_cells))
        self.states = States(as_ints(which), levels, self.moves, theta, np.full(len(which), -1), self.k)
        cost_of_row = 1 + groups.likelihood.shape[1] // 50
        sizes = np.diff(groups.starts)[which] * cost_of_row + groups.n_atoms[which] + 20
        self.work = float(sizes @ (1 + self.moves / 3))
        self.cheap_sweeps = int(np.clip(CHEAP_WORK / self.work, 1, 8))

    def start(self, log_rest: Floats | None = None) -> None:
        """Come near the posterior, from the prior. A group with shapes starts on one of them."""
        chances = np.diff(self.groups.proposals[self.states.group], axis=1)
        chances[:, 0] = not len(self.groups.shapes)
        with np.errstate(divide="ignore"):
            self.states.choice[:] = draw_cells(np.log(chances), self.rng)
        _start(self.groups, self.states, self.rng)
        for _ in range(_FIRST_SWEEPS):
            self.advance(np.zeros((1, self.n_cells)) if log_rest is None else log_rest)

    def advance(self, log_rest: Floats, sweeps: int = 1, placed: Ints = _NOT_KEPT) -> Floats:
        """Move under the factor ``log_rest`` on k: one row, or one for each chain.

        Returns the share of each chain's sweeps that this factor refused. With no sweeps there are only the moves
        of `move_mass`, which together are reversible.
        """
        stop_if_abandoned()
        return _advance(self.groups, self.states, as_floats(log_rest), sweeps, self.rng, placed)

    def placements(self, size: int) -> Ints:
        """Draws of a lone chain's counts by atom under the plain posterior, two sweeps apart."""
        placed = np.empty((size, self.groups.n_atoms[self.states.group[0]]), np.int64)
        for part in np.array_split(placed, min(size, 1 + int(size * self.work / UPDATES_PER_CALL))):
            self.advance(np.zeros((1, self.n_cells)), 2 * len(part), part)
        return placed

    def release(self, chains: Ints, with_cells: bool = True) -> tuple[Ints, Floats]:
        """Trade θ for the latent values' counts by cell, so that k can be drawn afresh. `resume` must follow.

        Returns the counts, and the log chance of each k given them under the plain posterior.
        """
        counts = np.zeros((len(chains), self.n_cells), np.int64)
        logs = np.empty((len(chains) * with_cells, self.n_cells))
        _release(self.groups, self.states, chains, self.rng, counts, logs)
        return counts, logs

    def resume(self, chains: Ints, counts: Ints, k: Ints) -> None:
        """Draw θ given counts by cell and k, and also the choice of α if there is none yet."""
        self.k[chains] = k
        _resume(self.groups, self.states, chains, as_ints(counts), self.rng)

    def log_theta(self) -> Floats:
        """Each chain's log θ, by cell."""
        out = np.empty(self.states.theta.shape)
        _fill_log_theta(self.groups, self.states, self.rng, out)
        return out
