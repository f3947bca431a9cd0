"""Sampling the default model straight from the kernels, on this machine's cores or on a Dask cluster."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_quantile.aliases import Client
from pymc_quantile.core.chains import HierarchyDraws
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.latent.hierarchy import LatentLevel
from pymc_quantile.core.latent.posterior import prepare
from pymc_quantile.core.runs import Run, until_chains_agree
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.threads import interruptibly, map_in_threads
from pymc_quantile.data.tabulation import CensoredRows
from pymc_quantile.grouped.assembly import Assembly
from pymc_quantile.grouped.planning import CELLS_AT_ONCE
from pymc_quantile.grouped.spec import ModelSpec, QuantilePrior
from pymc_quantile.progress import progress
from pymc_quantile.results.convergence import FEWEST_TO_CHECK, largest_r_hat

_CELLS_PER_BLOCK = 400_000
# The arguments of `ThetaPrior.log_table` for some of the groups.
_Block = tuple[ThetaPrior, GroupCounts, Floats]


class _Task(NamedTuple):
    """One level, with its position among those that share a table."""

    level: int
    position: int
    prior: QuantilePrior
    seed: np.random.SeedSequence
    latent: LatentLevel | None


def _blocks(prior: ThetaPrior, counts: GroupCounts, levels: Floats, cores: int) -> list[_Block]:
    n_groups, n_cells = counts.exact.shape
    cells = _CELLS_PER_BLOCK // -(-len(levels) // 4)
    size = max(1, min(cells // n_cells, -(-n_groups // (2 * cores))))
    spans = [slice(start, start + size) for start in range(0, n_groups, size)]
    return [(prior.take(rows), counts.take(rows), levels) for rows in spans]


def _r_hat(draws: HierarchyDraws, run: Run) -> float:
    """The largest among the groups' quantiles or, if their draws are not kept, along π's distribution function."""
    if run.draws < FEWEST_TO_CHECK:
        return 1.0
    watched = draws.k if run.keep_k else draws.pi.cumsum(axis=1)
    return max(draws.r_hat, largest_r_hat(watched.reshape(run.chains, run.draws, -1)))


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

    draws, r_hat = until_chains_agree(sample, lambda draws: _r_hat(draws, run), run)
    return draws._replace(r_hat=r_hat)


def _locally(blocks: list[_Block], tasks: list[_Task], assembly: Assembly) -> None:
    run = assembly.run
    size = len(blocks[0][1].exact)
    table = np.empty((len(tasks), *assembly.spec.data.counts.shape))
    with progress("Computing likelihoods", len(blocks)) as advance:

        def fill(index: int) -> None:
            table[:, index * size : (index + 1) * size] = ThetaPrior.log_table(*blocks[index])
            advance(1)

        interruptibly(lambda: map_in_threads(fill, range(len(blocks)), run.cores))
    outer = run.cores if len(tasks) >= run.cores else 1
    inner = run._replace(cores=run.cores // outer)
    with progress("Sampling", len(tasks) * run.chains * (run.tune + run.draws)) as advance:
        map_in_threads(
            lambda task: assembly.store(task.level, _sample_level([table], task, inner, advance)),
            tasks,
            outer,
        )


def _compact(counts: GroupCounts) -> GroupCounts:
    """Counts as they travel to a worker: in the smallest integers that hold them, unless they are fractional."""
    types = [kind.dtype if kind.dtype.kind == "f" else np.min_scalar_type(-1 - kind.max()) for kind in counts]
    return GroupCounts(*(kind.astype(dtype) for kind, dtype in zip(counts, types, strict=True)))


def _table(prior: ThetaPrior, small: GroupCounts, levels: Floats) -> Floats:
    return prior.log_table(GroupCounts.of(*small), levels)


def _on_cluster(client: Client, blocks: list[_Block], tasks: list[_Task], assembly: Assembly) -> None:
    from distributed import as_completed

    # Inputs travel inside the tasks: what is scattered cannot be rebuilt when its worker is lost.
    tables = [
        client.submit(_table, prior, _compact(counts), levels, pure=False) for prior, counts, levels in blocks
    ]
    levels = {
        client.submit(_sample_level, tables, task, assembly.run, pure=False): task.level for task in tasks
    }
    try:
        with progress("Sampling on the cluster", len(tables) + len(levels)) as advance:
            for future in as_completed([*tables, *levels], loop=client.loop):
                if future in levels:
                    assembly.store(levels[future], future.result())
                advance(1)
    except KeyboardInterrupt:
        client.cancel([*tables, *levels])
        raise


def _latent_levels(spec: ModelSpec, rows: CensoredRows, cores: int) -> list[LatentLevel | None]:
    if not len(rows):
        return [None] * spec.tau.size
    positions, groups = interruptibly(lambda: prepare(spec.theta_prior, spec.data.counts, rows, cores))
    prior = spec.theta_prior.take(positions)
    return [LatentLevel(groups, positions, tau, prior.log_cells(tau)) for tau in spec.tau.ravel().tolist()]


def sample_in_kernels(
    spec: ModelSpec,
    counts: GroupCounts,
    rows: CensoredRows,
    run: Run,
    rng: Generator,
    client: Client,
) -> Assembly:
    """The draws, given the latent ``rows`` too. They depend on ``rng`` alone, not on the cores or the cluster."""
    levels, assembly = np.atleast_1d(spec.tau), Assembly(spec, run)
    seeds = np.random.SeedSequence(rng.integers(2**63, size=2).tolist()).spawn(len(levels))
    latent = _latent_levels(spec, rows, run.cores)
    at_once = max(1, CELLS_AT_ONCE // spec.data.counts.size)
    for start in range(0, len(levels), at_once):
        chosen = range(start, min(start + at_once, len(levels)))
        blocks = _blocks(spec.theta_prior, counts, levels[chosen], run.cores)
        tasks = [_Task(at, at - start, spec.quantile_priors[at], seeds[at], latent[at]) for at in chosen]
        if client is None:
            _locally(blocks, tasks, assembly)
        else:
            _on_cluster(client, blocks, tasks, assembly)
    return assembly
