"""Markov chains on groups with latent rows, side by side."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints, kernel
from pymc_quantile.core.latent.cells import cell_masses, draw_choice, draw_counts, redraw_atoms, split_atoms
from pymc_quantile.core.latent.groups import LatentGroups, group_at
from pymc_quantile.core.latent.moves import alpha_of, atom_masses, augment, draw_cell, move_mass
from pymc_quantile.core.latent.rows import place_rows
from pymc_quantile.core.likelihood.cells import fill_log_cells
from pymc_quantile.core.threads import stop_if_abandoned
from pymc_quantile.core.variates import draw_cells, draw_gamma

_MOST_MOVES = 16
_FIRST_SWEEPS = 10
# Work is counted in rows and atoms visited. So much costs about as much as a draw's calls from Python.
_CHEAP_WORK = 2000
# And so much takes about a tenth of a second, after which a pilot looks up to hear an interrupt.
_WORK_AT_ONCE = 1_000_000


class States(NamedTuple):
    """For each chain: its group, the masses of its atoms, its choice of α, and its quantile's cell."""

    group: Ints
    theta: Floats
    choice: Ints
    k: Ints


@kernel
def _start(groups: LatentGroups, states: States, tau: Floats, rng: Generator) -> None:
    """θ comes from its prior, so that chains which cannot mix disagree. No atom starts out of reach."""
    for chain in range(len(states.group)):
        group = group_at(groups, states.group[chain], chain)
        theta = states.theta[chain, : len(group.edges) - 1]
        alpha = alpha_of(group, states.choice[chain])
        masses = atom_masses(alpha, group.exact, group.edges)
        total = 0.0
        for atom in range(len(theta)):
            theta[atom] = draw_gamma(masses[atom], rng) + 0.01 * masses[atom] + 1e-6
            total += theta[atom]
        for atom in range(len(theta)):
            theta[atom] /= total
        states.k[chain] = draw_cell(theta, alpha, group.exact, group.edges, tau[chain], rng)


@kernel
def _advance(
    groups: LatentGroups,
    states: States,
    log_rest: Floats,
    tau: Floats,
    sweeps: int,
    moves: Floats,
    rng: Generator,
    placed: Ints,
) -> Floats:
    """Returns the share of each chain's sweeps that ``log_rest`` refused. ``placed`` is for `placements`."""
    refused = np.zeros(len(states.group))
    for chain in range(len(states.group)):
        group = group_at(groups, states.group[chain], chain)
        theta = states.theta[chain, : len(group.edges) - 1]
        rest = log_rest[chain % len(log_rest)]
        choice = states.choice[chain]
        k = states.k[chain]
        for sweep in range(max(sweeps, 1)):
            if sweeps:
                choice, cell = augment(group, theta, choice, k, rest, tau[chain], rng)
                refused[chain] += (cell < 0) / sweeps
                k = k if cell < 0 else cell
            for _ in range(int(moves[chain] + rng.random())):
                k = move_mass(group, theta, choice, k, rest, tau[chain], rng)
            if len(placed) and sweep % 2:
                counts = place_rows(group.rows, group.likelihood, theta, rng)
                for atom in range(len(counts)):
                    placed[sweep // 2, atom] = counts[atom]
        states.choice[chain] = choice
        states.k[chain] = k
    return refused


@kernel
def _release(
    groups: LatentGroups,
    states: States,
    chains: Ints,
    tau: Floats,
    rng: Generator,
    counts: Ints,
    logs: Floats,
) -> None:
    for at in range(len(chains)):
        chain = chains[at]
        group = group_at(groups, states.group[chain], chain)
        theta = states.theta[chain, : len(group.edges) - 1]
        k = states.k[chain]
        drawn = draw_counts(group, theta, states.choice[chain], k, tau[chain], rng)
        for cell in range(len(drawn)):
            counts[at, cell] = drawn[cell]
        states.choice[chain] = draw_choice(group, states.choice[chain], drawn, k, tau[chain], rng)
        if len(logs):
            fill_log_cells(
                cell_masses(group, states.choice[chain], drawn), tau[chain], 1.0 - tau[chain], logs[at]
            )


@kernel
def _resume(
    groups: LatentGroups, states: States, chains: Ints, tau: Floats, counts: Ints, rng: Generator
) -> None:
    for at in range(len(chains)):
        chain = chains[at]
        group = group_at(groups, states.group[chain], chain)
        theta = states.theta[chain, : len(group.edges) - 1]
        k = states.k[chain]
        if states.choice[chain] < 0:
            states.choice[chain] = draw_choice(group, states.choice[chain], counts[at], k, tau[chain], rng)
        redraw_atoms(group, theta, states.choice[chain], counts[at], k, tau[chain], rng)


@kernel
def _fill_log_theta(groups: LatentGroups, states: States, tau: Floats, rng: Generator, out: Floats) -> None:
    for chain in range(len(states.group)):
        group = group_at(groups, states.group[chain], chain)
        theta = states.theta[chain, : len(group.edges) - 1]
        logs = split_atoms(group, theta, states.choice[chain], states.k[chain], tau[chain], rng)
        for atom in range(len(theta)):
            for cell in range(group.edges[atom], group.edges[atom + 1]):
                out[chain, cell] = logs[cell] + math.log(theta[atom])


class LatentChains:
    """One chain for each entry of ``which``, a position among ``groups``. Call `start` or `resume` first."""

    def __init__(self, groups: LatentGroups, which: Ints, tau: float | Floats, rng: Generator) -> None:
        # A lone group may come with an α for each chain.
        self.groups = (
            groups._replace(alpha=groups.alpha[which])
            if len(groups.alpha) == len(groups.exact) > 1
            else groups
        )
        self.rng = rng
        self.all = np.arange(len(which))
        self.tau = as_floats(tau, self.all.shape)
        self.n_cells = groups.exact.shape[1]
        theta = np.zeros((len(which), self.n_cells))
        self.states = States(as_ints(which), theta, np.full(len(which), -1), np.zeros(len(which), np.int64))
        spans = zip(groups.starts[which], groups.starts[which + 1], strict=True)
        n_values = np.array([groups.rows[start:end, 2].sum() for start, end in spans])
        mass = (groups.shapes[:1] if len(groups.shapes) else self.groups.alpha).sum(axis=1)
        # `augment` slows down as the latent values come to outweigh α, and `move_mass` must make up for it.
        self.moves = np.minimum(0.3 * np.sqrt(n_values / mass), _MOST_MOVES)
        sizes = (
            np.diff(groups.starts)[which] * (1 + groups.likelihood.shape[1] // 50)
            + groups.n_atoms[which]
            + 20
        )
        self.work = float(sizes @ (1 + self.moves / 3))
        self.cheap_sweeps = int(np.clip(_CHEAP_WORK / self.work, 1, 8))

    @property
    def k(self) -> Ints:
        return self.states.k

    def start(self, log_rest: Floats | None = None) -> None:
        """Come near the posterior, from the prior. A group with shapes starts on one of them."""
        chances = np.diff(self.groups.proposals[self.states.group], axis=1)
        chances[:, 0] = not len(self.groups.shapes)
        with np.errstate(divide="ignore"):
            self.states.choice[:] = draw_cells(np.log(chances), self.rng)
        _start(self.groups, self.states, self.tau, self.rng)
        for _ in range(_FIRST_SWEEPS):
            self.advance(np.zeros((1, self.n_cells)) if log_rest is None else log_rest)

    def _advance(self, log_rest: Floats, sweeps: int, placed: Ints) -> Floats:
        stop_if_abandoned()
        return _advance(
            self.groups, self.states, as_floats(log_rest), self.tau, sweeps, self.moves, self.rng, placed
        )

    def advance(self, log_rest: Floats, sweeps: int = 1) -> Floats:
        """Move under the factor ``log_rest`` on k: one row, or one for each chain.

        Returns the share of each chain's sweeps that this factor refused. With no sweeps there are only the moves
        of `move_mass`, which together are reversible.
        """
        return self._advance(log_rest, sweeps, np.empty((0, 0), np.int64))

    def placements(self, size: int) -> Ints:
        """Draws of a lone chain's counts by atom under the plain posterior, two sweeps apart."""
        placed = np.empty((size, self.groups.n_atoms[self.states.group[0]]), np.int64)
        for part in np.array_split(placed, min(size, 1 + int(size * self.work / _WORK_AT_ONCE))):
            self._advance(np.zeros((1, self.n_cells)), 2 * len(part), part)
        return placed

    def release(self, chains: Ints, with_cells: bool = True) -> tuple[Ints, Floats]:
        """Trade θ for the latent values' counts by cell, so that k can be drawn afresh. `resume` must follow.

        Returns the counts, and the log chance of each k given them under the plain posterior.
        """
        counts = np.empty((len(chains), self.n_cells), np.int64)
        logs = np.empty((len(chains) * with_cells, self.n_cells))
        _release(self.groups, self.states, chains, self.tau, self.rng, counts, logs)
        return counts, logs

    def resume(self, chains: Ints, counts: Ints, k: Ints) -> None:
        """Draw θ given counts by cell and k, and also the choice of α if there is none yet."""
        self.states.k[chains] = k
        _resume(self.groups, self.states, chains, self.tau, as_ints(counts), self.rng)

    def log_theta(self) -> Floats:
        """Each chain's log θ, by cell."""
        out = np.empty(self.states.theta.shape)
        _fill_log_theta(self.groups, self.states, self.tau, self.rng, out)
        return out
