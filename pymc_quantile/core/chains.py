"""Whole chains for the hierarchy with fixed α, τ and concentration."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints, as_floats
from pymc_quantile.core.hierarchy import Hierarchy, Tables, Visits, fill_components, fill_draws, scale_tables
from pymc_quantile.core.latent.chains import LatentChains
from pymc_quantile.core.latent.groups import LatentGroups
from pymc_quantile.core.threads import UPDATES_PER_CALL, batches, map_in_threads, stop_if_abandoned

# A chain, as a function that fills the next rows of k and of the weights, and adds to the visits.
Fill = Callable[[Ints, Floats, Visits], None]

# Releasing a latent group costs about as much as ten sweeps. Up to so many groups are released at every draw, and of
# many groups at least this share.
_FREE_RELEASES = 5
_LEAST_RELEASED = 0.01


class HierarchyDraws(NamedTuple):
    """Draws of k (none unless kept) and of π, chain after chain, each group's posterior, and any weights behind π.

    ``r_hat`` is the largest among the groups with latent rows, whose draws may not be there to check.
    """

    k: Ints
    pi: Floats
    cell_probability: Floats
    weights: Floats | None
    r_hat: float = 1.0


class LatentLevel(NamedTuple):
    """The groups with latent rows, their positions among all, a level, and log c_k: one row or one for each."""

    groups: LatentGroups
    positions: Ints
    tau: float
    log_cells: Floats


class _CoupledChain:
    """One chain of a hierarchy with latent groups. ``tally`` counts their kept draws by cell.

    They have no likelihood table. Each is moved given π, and then given the row that holds for its present state: its
    own k alone, or, when it is released, the chances of every k given its latent values.
    """

    chosen: Ints  # each group's component, from the first draw on

    def __init__(self, level: LatentLevel, hierarchy: Hierarchy, rng: Generator) -> None:
        self.level, self.positions, self.rng = level, level.positions, rng
        self.basis = hierarchy.basis if len(hierarchy.basis) else None
        cells, components, log_components = hierarchy.tables
        cells = cells.copy()
        self.tables = Tables(cells, cells if self.basis is None else components.copy(), log_components.copy())
        self.hierarchy = hierarchy._replace(tables=self.tables, fresh=hierarchy.fresh.copy())
        self.latent = LatentChains(level.groups, np.arange(len(level.positions)), level.tau, rng)
        self.log_cells = np.broadcast_to(level.log_cells, (len(level.positions), cells.shape[1]))
        self.tally = np.zeros(self.log_cells.shape, np.uint32)
        self.weights: Floats | None = None
        # The share of each group's sweeps that π has refused while tuning.
        self.refused, self.n_tuned = np.ones(len(level.positions)), 1
        self.by_cell = as_floats(hierarchy.basis.T)
        with np.errstate(divide="ignore"):
            self.log_by_cell = np.log(self.by_cell)

    def _hold(self, weights: Floats) -> None:
        """Give each latent group the components' chances of its own k, and a component that goes with it."""
        k, components = self.latent.k, self.latent.k.copy()
        if self.basis is not None:
            self.tables.components[self.positions] = self.by_cell[k]
            self.tables.log_components[self.positions] = self.log_by_cell[k]
            fill_components(self.basis, weights[None], np.zeros_like(k), k, self.rng, components)
        self.chosen[self.positions] = components

    def _move_given_pi(self, weights: Floats, is_tuning: bool) -> Ints:
        """Returns the chains to release: often those that π holds back, and all under the paper's spiky π."""
        with np.errstate(divide="ignore"):
            log_pi = np.log(weights if self.basis is None else weights @ self.basis)
        refused = self.latent.advance(log_pi - self.level.log_cells, self.latent.cheap_sweeps)
        if is_tuning:
            self.n_tuned += 1
            self.refused += (refused - self.refused) / self.n_tuned
        self._hold(weights)
        least = 1.0 if self.basis is None else max((_FREE_RELEASES / len(refused)) ** 2, _LEAST_RELEASED)
        return np.flatnonzero(self.rng.random(len(refused)) < np.maximum(self.refused**4, least))

    def _draw(self, log_weights: Floats, visits: Visits) -> Ints:
        positions, hierarchy = self.positions, self.hierarchy
        if self.weights is None:
            self.latent.start()
            released = self.latent.all
        else:
            released = self._move_given_pi(self.weights, is_tuning=not len(visits))
        counts, logs = self.latent.release(released)
        scaled = scale_tables(logs - self.log_cells[released], self.basis)
        for table, rows in zip(self.tables, scaled, strict=True):
            table[positions[released]] = rows
        hierarchy.fresh[positions] = self.tables.components[positions] @ hierarchy.concentration
        if self.weights is None:
            self.chosen = hierarchy.first_components(self.rng)
        k = np.empty((1, len(self.chosen)), np.int64)
        fill_draws(hierarchy, self.chosen, self.rng, k, log_weights[None], visits)
        self.weights = np.exp(log_weights)
        self.latent.resume(released, counts, k[0, positions[released]])
        k[0, positions] = self.latent.k  # the cells drawn for groups that are held mean nothing
        return k[0]

    def fill(self, k: Ints, weights: Floats, visits: Visits) -> None:
        """As `fill_draws`. Draws that count no ``visits`` are for tuning."""
        for draw in range(len(weights)):
            cells = self._draw(weights[draw], visits)
            if len(k):
                k[draw] = cells
            if len(visits):
                self.tally[self.latent.all, self.latent.k] += 1


def _average_cells(tables: Tables, basis: Floats | None, visits: Visits | Floats) -> Floats:
    """Average each group's distribution given its component: less noisy than counting its draws."""
    out = np.empty_like(tables.cells)
    for rows in batches(*out.shape):
        share = visits[rows].astype(np.float64)
        if basis is not None:
            np.divide(share, tables.components[rows], out=share, where=share > 0)
            share = (share @ basis) * tables.cells[rows]
        out[rows] = share / share.sum(axis=1, keepdims=True)
    return out


def _r_hat(tallies: list[Visits]) -> float:
    """The largest over groups, from each chain's counts of k. Differences under 0.1 cells count for little."""
    cells = np.arange(tallies[0].shape[1])
    means, squares = (np.array([tally @ x / tally[0].sum() for tally in tallies]) for x in (cells, cells**2))
    between = means.var(axis=0, ddof=1) if len(tallies) > 1 else 0.0
    return float(np.sqrt(1 + np.max(between / ((squares - means**2).mean(axis=0) + 0.01))))


def run_chains(
    start_chain: Callable[[Generator], Fill],
    tables: Tables,
    n_weights: int,
    batch: int,
    *,
    draws: int,
    tune: int,
    rng: Generator,
    chains: int = 1,
    cores: int = 1,
    keep_k: bool = True,
    thin: int = 1,
    report: Callable[[int], None] | None = None,
) -> tuple[Ints, Floats, Visits]:
    """Draws of k and of the weights, chain after chain, and how often each group visited each component.

    One step in every ``thin`` is kept, and ``report`` is told of each ``batch`` of draws. The result does not depend
    on ``cores``.
    """
    n_groups, batch = len(tables.cells), batch if thin == 1 else 1
    k = np.empty((chains, draws if keep_k else 0, n_groups), np.int64)
    weights, streams = np.empty((chains, draws, n_weights)), rng.spawn(chains)

    def run(numbers: Ints) -> Visits:
        visits = np.zeros(tables.components.shape, np.uint32)
        for chain in numbers:
            fill = start_chain(streams[chain])
            for start in [*range(-tune, 0, batch), *range(0, draws, batch)]:
                stop_if_abandoned()
                size = min(batch, -start if start < 0 else draws - start)
                if n_skipped := size * thin if start < 0 else thin - 1:
                    fill(k[chain, :0], np.empty((n_skipped, n_weights)), visits[:0])
                if start >= 0:
                    fill(k[chain, start : start + size], weights[chain, start : start + size], visits)
                if report:
                    report(size)
        return visits

    visits, *others = map_in_threads(run, np.array_split(np.arange(chains), min(cores, chains)), cores)
    while others:
        visits += others.pop()
    return k.reshape(-1, n_groups), weights.reshape(-1, n_weights), visits


def sample_hierarchy(
    log_table: Floats,
    concentration: Floats,
    basis: Floats | None,
    latent: LatentLevel | None = None,
    **run: Any,
) -> HierarchyDraws:
    """Sample weights ~ Dirichlet(concentration), k ~ Categorical(weights @ basis) given the likelihood table.

    The rows of the ``latent`` groups are not used. ``run`` has the keywords of `run_chains`.
    """
    tables, tallies = scale_tables(as_floats(log_table), basis), []
    # Overlapping components mix at once, whereas groups that share a single cell drift slowly.
    hierarchy = Hierarchy.of(tables, concentration, basis, sweeps=6 if basis is None else 1)

    def start_chain(rng: Generator) -> Fill:
        if latent is None:
            return partial(fill_draws, hierarchy, hierarchy.first_components(rng), rng)
        coupled = _CoupledChain(latent, hierarchy, rng)
        tallies.append(coupled.tally)
        return coupled.fill

    batch = max(1, UPDATES_PER_CALL // (hierarchy.sweeps * len(log_table))) if latent is None else 5
    k, logs, visits = run_chains(start_chain, tables, len(concentration), batch, **run)
    # Weights below exp(−300) would only slow later products down.
    weights = np.exp(logs, out=np.zeros_like(logs), where=logs > -300)
    del logs
    # A lone group's posterior is known exactly.
    shares = visits if len(log_table) > 1 else tables.components * concentration
    pi, behind = (weights, None) if basis is None else (weights @ basis, weights)
    if latent is None:
        return HierarchyDraws(k, pi, _average_cells(tables, basis, shares), behind)
    with np.errstate(all="ignore"):  # in the latent groups' rows, which are replaced
        probability = _average_cells(tables, basis, shares)
    probability[latent.positions] = sum(tallies) / len(weights)
    return HierarchyDraws(k, pi, probability, behind, _r_hat(tallies))
