"""Whole chains for the hierarchy with fixed α, τ and concentration, run without returning to Python."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Floats, Ints, as_floats, kernel
from pymc_quantile.core.hierarchy import (
    Tables,
    collapsed_update,
    fill_cells,
    fill_independent,
    fill_log_weights,
    fresh_totals,
    scale_tables,
)
from pymc_quantile.core.threads import map_in_threads, stop_if_abandoned

# Group updates between two returns to Python, which shows progress and hears an interrupt.
_UPDATES_PER_BATCH = 400_000


class HierarchyDraws(NamedTuple):
    """Draws of k (none unless kept) and of π, chain after chain, each group's posterior, and any weights behind π."""

    k: Ints
    pi: Floats
    cell_probability: Floats
    weights: Floats | None


@kernel
def fill_draws(
    tables: tuple[Floats, ...],
    concentration: Floats,
    basis: Floats,
    fresh: Floats,
    chosen: Ints,
    sweeps: int,
    rng: Generator,
    k: Ints,
    weights: Floats,
    visits: NDArray[np.uint32],
) -> None:
    """Advance ``chosen`` once for each row of ``weights``, which gets their logs.

    ``basis``, ``k`` and ``visits``, which counts each group's components, are left out by passing empty arrays.
    """
    cells, components, log_components = tables
    log_concentration = np.log(concentration)
    for draw in range(len(weights)):
        collapsed_update(
            components, log_components, concentration, log_concentration, fresh, chosen, 1, sweeps, rng
        )
        if not len(visits) and not len(k):
            continue
        fill_log_weights(concentration, chosen, rng, weights[draw])
        for group in range(len(visits)):
            visits[group, chosen[group]] += 1
        if len(k) and len(basis):
            fill_cells(cells, components, basis, chosen, rng, k[draw])
        elif len(k):
            for group in range(len(chosen)):
                k[draw, group] = chosen[group]


def _average_cells(tables: Tables, basis: Floats | None, visits: NDArray[Any]) -> Floats:
    """Average each group's distribution given its component: less noisy than counting its draws."""
    out = np.empty_like(tables.cells)
    for start in range(0, len(out), 4096):
        rows = slice(start, start + 4096)
        share = visits[rows].astype(np.float64)
        if basis is not None:
            np.divide(share, tables.components[rows], out=share, where=share > 0)
            share = (share @ basis) * tables.cells[rows]
        out[rows] = share / share.sum(axis=1, keepdims=True)
    return out


def sample_hierarchy(
    log_table: Floats,
    concentration: Floats,
    basis: Floats | None,
    *,
    draws: int,
    tune: int,
    rng: Generator,
    chains: int = 1,
    cores: int = 1,
    keep_k: bool = True,
    report: Callable[[int], None] | None = None,
) -> HierarchyDraws:
    """Sample weights ~ Dirichlet(concentration), k ~ Categorical(weights @ basis) given the likelihood table.

    ``report`` is told of each batch of finished draws. The result does not depend on ``cores``.
    """
    concentration = as_floats(concentration)
    tables = scale_tables(as_floats(log_table), basis)
    fresh = fresh_totals(tables, concentration)
    n_groups, n_components = tables.components.shape
    rows = np.empty((0, 0)) if basis is None else as_floats(basis)
    k = np.empty((chains, draws if keep_k else 0, n_groups), np.int64)
    weights = np.empty((chains, draws, n_components))
    streams = rng.spawn(chains)
    # Overlapping components mix at once, whereas bunches on single cells drift slowly.
    sweeps = 6 if basis is None else 1
    batch = max(1, _UPDATES_PER_BATCH // (sweeps * n_groups))

    def run_chains(numbers: range) -> NDArray[np.uint32]:
        visits = np.zeros((n_groups, n_components), np.uint32)
        for chain in numbers:
            stream = streams[chain]
            chosen = np.empty(n_groups, np.int64)
            fill_independent(tables.components, tables.log_components, concentration[None], stream, chosen)
            state = (tuple(tables), concentration, rows, fresh, chosen, sweeps, stream)
            for start in range(0, tune, batch):
                scratch = np.empty((min(batch, tune - start), n_components))
                fill_draws(*state, k[chain, :0], scratch, visits[:0])
                stop_if_abandoned()
                if report:
                    report(len(scratch))
            for start in range(0, draws, batch):
                kept = slice(start, start + batch)
                fill_draws(*state, k[chain, kept], weights[chain, kept], visits)
                stop_if_abandoned()
                if report:
                    report(len(weights[chain, kept]))
        return visits

    n_threads = min(cores, chains)
    visits, *others = map_in_threads(
        run_chains, [range(i, chains, n_threads) for i in range(n_threads)], cores
    )
    while others:
        visits += others.pop()
    # A lone group's posterior is known exactly.
    shares = visits if n_groups > 1 else tables.components * concentration
    # Weights below exp(−300) would only slow later products down.
    weights = np.exp(weights, out=np.zeros_like(weights), where=weights > -300)
    flat = weights.reshape(-1, n_components)
    pi, behind = (flat, None) if basis is None else (flat @ basis, flat)
    return HierarchyDraws(k.reshape(-1, n_groups), pi, _average_cells(tables, basis, shares), behind)
