"""Sampling the default model straight from the kernels, on this machine's cores or on a Dask cluster."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import expit, logit, ndtri

from pymc_quantile.aliases import Client
from pymc_quantile.core.chains import HierarchyDraws, LatentLevel
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.latent.posterior import prepare
from pymc_quantile.core.runs import Run, until_chains_agree
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.threads import interruptibly, map_in_threads
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.tabulation import CensoredRows
from pymc_quantile.data.worth import Worth, at_level
from pymc_quantile.grouped.model import ModelSpec, QuantilePrior
from pymc_quantile.priors.effects import DRAWS_FOR_A_MEAN
from pymc_quantile.progress import progress
from pymc_quantile.results.blocks import BLOCK_SIZE
from pymc_quantile.results.convergence import FEWEST_TO_CHECK, largest_r_hat

CELLS_AT_ONCE = 30_000_000  # levels share one pass over the data, as many as fit in these 240 MB
# The effect of an error common to all groups is measured at the ends of its 90% interval, and is linear on each side.
_REACH = ndtri(0.95)
_Block = tuple[ThetaPrior, GroupCounts, Floats]  # the arguments of `ThetaPrior.log_table` for some groups
_Rows = tuple[GroupCounts, CensoredRows]  # what `group_counts` returns
_Store = Callable[[int, HierarchyDraws], None]  # takes a level's position and its draws, from any thread


class _Task(NamedTuple):
    """One level, with its position among those that share a table."""

    level: int
    position: int
    prior: QuantilePrior
    seed: np.random.SeedSequence
    latent: LatentLevel | None


def _sample_level(
    blocks: list[Floats], task: _Task, run: Run, report: Callable[[int], None] | None = None
) -> HierarchyDraws:
    parts = [block[task.position] for block in blocks]
    table = parts[0] if len(parts) == 1 else np.concatenate(parts)
    # The generator is made here, so that a task that is run again draws the same.
    rng = np.random.default_rng(task.seed.generate_state(4))

    def sample(attempt: Run) -> HierarchyDraws:
        sizes = {name: size for name, size in attempt._asdict().items() if name != "persists"}
        shown = report if attempt.thin == 1 else None
        return task.prior.sample(table, rng=rng, latent=task.latent, report=shown, **sizes)

    def r_hat(draws: HierarchyDraws) -> float:
        if run.draws < FEWEST_TO_CHECK:
            return 1.0
        watched = draws.k if run.keep_k else draws.pi.cumsum(axis=1)
        return max(draws.r_hat, largest_r_hat(watched.reshape(run.chains, run.draws, -1)))

    draws, reached = until_chains_agree(sample, r_hat, run)
    return draws._replace(r_hat=reached)


def _locally(blocks: list[_Block], tasks: list[_Task], run: Run, store: _Store) -> None:
    sizes = [len(counts.exact) for _, counts, _ in blocks]
    table = np.empty((len(tasks), sum(sizes), blocks[0][1].exact.shape[1]))
    parts = np.split(table, np.cumsum(sizes), axis=1)
    with progress("Computing likelihoods", len(blocks)) as advance:

        def fill(index: int) -> None:
            parts[index][:] = ThetaPrior.log_table(*blocks[index])
            advance(1)

        interruptibly(lambda: map_in_threads(fill, range(len(blocks)), run.cores))
    # The threads go to the levels if there are enough of those, and otherwise to the chains.
    outer = run.cores if len(tasks) >= run.cores else 1
    inner = run._replace(cores=run.cores // outer)
    with progress("Sampling", len(tasks) * run.chains * (run.tune + run.draws)) as advance:
        map_in_threads(
            lambda task: store(task.level, _sample_level([table], task, inner, advance)), tasks, outer
        )


def _compact(counts: GroupCounts) -> GroupCounts:
    """Counts as they travel to a worker: in the smallest integers that hold them, unless they are fractional."""
    types = [kind.dtype if kind.dtype.kind == "f" else np.min_scalar_type(-1 - kind.max()) for kind in counts]
    return GroupCounts(*(kind.astype(dtype) for kind, dtype in zip(counts, types, strict=True)))


def _table(prior: ThetaPrior, small: GroupCounts, levels: Floats) -> Floats:
    return prior.log_table(GroupCounts.of(*small), levels)


def _on_cluster(client: Client, blocks: list[_Block], tasks: list[_Task], run: Run, store: _Store) -> None:
    from distributed import as_completed

    # Inputs travel inside the tasks: what is scattered cannot be rebuilt when its worker is lost.
    tables = [client.submit(_table, prior, _compact(part), tau, pure=False) for prior, part, tau in blocks]
    levels = {client.submit(_sample_level, tables, task, run, pure=False): task.level for task in tasks}
    try:
        with progress("Sampling on the cluster", len(tables) + len(levels)) as advance:
            for future in as_completed([*tables, *levels], loop=client.loop):
                if future in levels:
                    store(levels[future], future.result())
                advance(1)
    except KeyboardInterrupt:
        client.cancel([*tables, *levels])
        raise


def sample_in_kernels(
    spec: ModelSpec, rows: _Rows, run: Run, rng: Generator, client: Client, store: _Store
) -> None:
    """Sample each level. The draws depend on ``rng`` alone, not on the cores or the cluster."""
    levels, prior, (counts, latent_rows) = spec.tau.ravel(), spec.theta_prior, rows
    n_groups, n_cells = counts.exact.shape
    seeds = np.random.SeedSequence(rng.integers(2**63, size=2).tolist()).spawn(len(levels))
    latent: list[LatentLevel | None] = [None] * len(levels)
    if len(latent_rows):
        sampled, groups = interruptibly(lambda: prepare(prior, spec.data.counts, latent_rows, run.cores))
        own = prior.take(sampled)
        latent = [LatentLevel(groups, sampled, tau, own.log_cells(tau)) for tau in levels.tolist()]
    at_once = max(1, CELLS_AT_ONCE // counts.exact.size)
    for start in range(0, len(levels), at_once):
        chosen = range(start, min(start + at_once, len(levels)))
        most = BLOCK_SIZE // math.ceil(len(chosen) / 4) // n_cells
        size = max(1, min(most, math.ceil(n_groups / (2 * run.cores))))
        spans = [slice(first, first + size) for first in range(0, n_groups, size)]
        blocks = [(prior.take(span), counts.take(span), levels[chosen]) for span in spans]
        tasks = [_Task(at, at - start, spec.quantile_priors[at], seeds[at], latent[at]) for at in chosen]
        if client is None:
            _locally(blocks, tasks, run, store)
        else:
            _on_cluster(client, blocks, tasks, run, store)


def _moved(probability: Floats, by: Floats) -> Floats:
    """Each row's probabilities, moved up by its own number of cells. The two end cells keep what passes them."""
    rows, n_cells = np.arange(len(probability))[:, None], probability.shape[1]
    cumulative = np.pad(probability.cumsum(axis=1), [(0, 0), (1, 0)])
    edges = np.clip(np.arange(1, n_cells) - by[:, None], 0, n_cells)
    cell = np.minimum(edges.astype(np.int64), n_cells - 1)
    inner = cumulative[rows, cell] + (edges - cell) * probability[rows, cell]
    return np.diff(inner, prepend=0, append=cumulative[:, -1:]).clip(0)


def _with_common_error(draws: HierarchyDraws, low: Floats, high: Floats, rng: Generator) -> HierarchyDraws:
    """``low`` and ``high`` are the groups' posteriors at the levels that the error's two ends amount to."""
    cells, own, k = np.arange(low.shape[1]), draws.cell_probability, draws.k
    down, up = (own @ cells - low @ cells).clip(0) / _REACH, (high @ cells - own @ cells).clip(0) / _REACH
    errors = rng.standard_normal((len(draws.pi), 1))
    if len(k):
        # Rounding at random keeps the mean. One variate serves all groups, so it adds little to their differences.
        moves = np.floor(np.where(errors > 0, up, down) * errors + rng.random(errors.shape))
        k = (k + moves.astype(np.int64)).clip(0, cells[-1])
    pi = _moved(draws.pi, (np.where(errors > 0, np.median(up), np.median(down)) * errors).ravel())
    grid = ndtri((np.arange(200) + 0.5) / 200)  # equally likely errors
    total = sum((_moved(own, (up if error > 0 else down) * error) for error in grid), np.zeros_like(own))
    return HierarchyDraws(k, pi, total / len(grid), None, draws.r_hat)


def sample_with_design(
    spec: ModelSpec, worth: Worth, run: Run, rng: Generator, client: Client, store: _Store
) -> None:
    """`sample_in_kernels` for a table with clusters or strata, whose rows are worth more at some levels than others.

    Clusters that cut across groups, as days do across routes, give all groups an error in common, which pooling cannot
    average out. So the groups are pooled with their own errors alone, and the common one is added afterwards. It
    changes the share of the sample that lies below the true quantile, so its effect is that of a change in the level.
    """
    found: dict[int, HierarchyDraws] = {}
    brief = run._replace(draws=DRAWS_FOR_A_MEAN, keep_k=False, persists=False)
    for index, (tau, prior) in enumerate(zip(spec.tau.ravel().tolist(), spec.quantile_priors, strict=True)):
        data = spec.data.scaled(at_level(worth.within, tau))
        rows, own = group_counts(data), replace(spec, data=data, tau=np.array(tau), quantile_priors=[prior])
        sample_in_kernels(own, rows, run, rng, client, found.__setitem__)
        draws = found[0]
        if shared := at_level(worth.shared, tau):
            steps = _REACH * np.sqrt(shared / (tau * (1 - tau))) * np.array([-1, 1])
            beside = replace(own, tau=expit(logit(tau) + steps), quantile_priors=[prior] * 2)
            sample_in_kernels(beside, rows, brief, rng, client, found.__setitem__)
            draws = _with_common_error(draws, found[0].cell_probability, found[1].cell_probability, rng)
        store(index, draws)
