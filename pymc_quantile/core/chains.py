"""Whole chains for the hierarchy with fixed α, τ and concentration."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Floats, Ints, as_floats
from pymc_quantile.core.hierarchy import Tables, fill_draws, fill_independent, fresh_totals, scale_tables
from pymc_quantile.core.latent.hierarchy import CoupledChain, LatentLevel
from pymc_quantile.core.threads import map_in_threads, stop_if_abandoned

# Group updates between two returns to Python, which shows progress and hears an interrupt.
_UPDATES_PER_BATCH = 400_000


class HierarchyDraws(NamedTuple):
    """Draws of k (none unless kept) and of π, chain after chain, each group's posterior, and any weights behind π.

    ``r_hat`` is the largest among the groups with latent rows, whose draws may not be there to check.
    """

    k: Ints
    pi: Floats
    cell_probability: Floats
    weights: Floats | None
    r_hat: float = 1.0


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


def _r_hat(tallies: list[NDArray[np.uint32]]) -> float:
    """The largest over groups, from each chain's counts of k. Differences under 0.1 cells count for little."""
    cells = np.arange(tallies[0].shape[1])
    means, squares = (np.array([tally @ x / tally[0].sum() for tally in tallies]) for x in (cells, cells**2))
    between = means.var(axis=0, ddof=1) if len(tallies) > 1 else 0.0
    return float(np.sqrt(1 + np.max(between / ((squares - means**2).mean(axis=0) + 0.01))))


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
    thin: int = 1,
    latent: LatentLevel | None = None,
    report: Callable[[int], None] | None = None,
) -> HierarchyDraws:
    """Sample weights ~ Dirichlet(concentration), k ~ Categorical(weights @ basis) given the likelihood table.

    The rows of the ``latent`` groups are not read. ``report`` is told of each batch of finished draws. The result
    does not depend on ``cores``. One step in every ``thin`` is kept.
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
    batch = max(1, _UPDATES_PER_BATCH // (sweeps * n_groups)) if latent is None else 5
    if thin > 1:
        batch = 1
    tallies = []

    def start_chain(stream: Generator) -> Callable[[Ints, Floats, NDArray[np.uint32]], None]:
        if latent is not None:
            coupled = CoupledChain(
                latent, tables, concentration, None if basis is None else rows, sweeps, stream
            )
            tallies.append(coupled.tally)
            return coupled.fill
        chosen = np.empty(n_groups, np.int64)
        fill_independent(tables.components, tables.log_components, concentration[None], stream, chosen)
        return partial(fill_draws, tables, concentration, rows, fresh, chosen, sweeps, stream)

    def run_chains(numbers: range) -> NDArray[np.uint32]:
        visits = np.zeros((n_groups, n_components), np.uint32)
        for chain in numbers:
            fill = start_chain(streams[chain])
            for start in [*range(-tune, 0, batch), *range(0, draws, batch)]:
                stop_if_abandoned()
                size = min(batch, -start if start < 0 else draws - start)
                if start < 0:
                    fill(k[chain, :0], np.empty((size * thin, n_components)), visits[:0])
                else:
                    if thin > 1:
                        fill(k[chain, :0], np.empty((thin - 1, n_components)), visits[:0])
                    fill(k[chain, start : start + size], weights[chain, start : start + size], visits)
                if report:
                    report(size)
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
    if latent is None:
        return HierarchyDraws(k.reshape(-1, n_groups), pi, _average_cells(tables, basis, shares), behind)
    with np.errstate(all="ignore"):  # in the latent groups' rows, which are replaced
        probability = _average_cells(tables, basis, shares)
    probability[latent.positions] = sum(tallies) / (chains * draws)
    return HierarchyDraws(k.reshape(-1, n_groups), pi, probability, behind, _r_hat(tallies))
