"""Sampling the default model straight from the kernels, on this machine's cores or on a Dask cluster."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_quantile.compat import Result
from pymc_quantile.core.chains import HierarchyDraws, sample_hierarchy
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.likelihood import log_likelihood_table
from pymc_quantile.core.shape_mixture import Shapes, log_mixture_table
from pymc_quantile.core.threads import map_in_threads
from pymc_quantile.data.tabulation import Censoring
from pymc_quantile.models.assembly import Assembly
from pymc_quantile.models.defaults import Mixing
from pymc_quantile.models.planning import CELLS_AT_ONCE, Run
from pymc_quantile.models.problem import Problem
from pymc_quantile.progress import progress

_CELLS_PER_BLOCK = 400_000


class _Task(NamedTuple):
    """One level, with its position among those that share a table."""

    level: int
    position: int
    mixing: Mixing
    seed: np.random.SeedSequence


def _table(
    shapes: Shapes | None, counts: Ints, alpha: Floats, tau: Floats, right: Ints, left: Ints
) -> Floats:
    if shapes is None:
        return log_likelihood_table(counts, alpha, tau, right, left, cores=1)
    return log_mixture_table(shapes, counts, alpha, tau, right, left)


def _blocks(problem: Problem, censoring: Censoring, levels: Floats, cores: int) -> list[tuple[Any, ...]]:
    """The arguments of `_table` for each block of groups."""
    counts, alpha = problem.data.counts, problem.alpha
    cells = _CELLS_PER_BLOCK // -(-len(levels) // 4)
    size = max(1, min(cells // counts.shape[1], -(-len(counts) // (2 * cores))))
    spans = [slice(start, start + size) for start in range(0, len(counts), size)]
    shared = alpha.size == counts.shape[1]
    return [
        (
            problem.shapes,
            counts[rows],
            alpha if shared else alpha[rows],
            levels,
            censoring.right[rows],
            censoring.left[rows],
        )
        for rows in spans
    ]


def _sample_level(
    blocks: list[Floats], task: _Task, run: Run, report: Callable[[int], None] | None = None
) -> HierarchyDraws:
    parts = [block[task.position] for block in blocks]
    table = parts[0] if len(parts) == 1 else np.concatenate(parts)
    # The generator is made here, so that a task that is run again draws the same.
    rng = np.random.default_rng(task.seed.generate_state(4))
    return sample_hierarchy(table, *task.mixing, rng=rng, report=report, **run._asdict())


def _locally(blocks: list[tuple[Any, ...]], tasks: list[_Task], assembly: Assembly, show: bool) -> None:
    run, size = assembly.run, len(blocks[0][1])
    table = np.empty((len(tasks), *assembly.problem.data.counts.shape))
    with progress("Computing likelihoods", len(blocks), show) as advance:

        def fill(index: int) -> None:
            table[:, index * size : (index + 1) * size] = _table(*blocks[index])
            advance(1)

        map_in_threads(fill, range(len(blocks)), run.cores)
    outer = run.cores if len(tasks) >= run.cores else 1
    inner = run._replace(cores=run.cores // outer)
    with progress("Sampling", len(tasks) * run.chains * (run.tune + run.draws), show) as advance:
        map_in_threads(
            lambda task: assembly.store(task.level, _sample_level([table], task, inner, advance)),
            tasks,
            outer,
        )


def _on_cluster(
    client: Any, blocks: list[tuple[Any, ...]], tasks: list[_Task], assembly: Assembly, show: bool
) -> None:
    from distributed import as_completed

    def small(counts: Any) -> Any:
        return counts.astype(np.min_scalar_type(counts.max(initial=0)))

    # Inputs travel inside the tasks: what is scattered cannot be rebuilt when its worker is lost.
    tables = [
        client.submit(_table, shapes, small(counts), alpha, levels, small(right), small(left), pure=False)
        for shapes, counts, alpha, levels, right, left in blocks
    ]
    levels = {
        client.submit(_sample_level, tables, task, assembly.run, pure=False): task.level for task in tasks
    }
    with progress("Sampling on the cluster", len(tables) + len(levels), show) as advance:
        for future in as_completed([*tables, *levels], loop=client.loop):
            if future in levels:
                assembly.store(levels[future], future.result())
            advance(1)


def sample_directly(
    problem: Problem, censoring: Censoring, run: Run, rng: Generator, client: Any, show: bool
) -> Result:
    """The result. Its draws depend on ``rng`` alone, and not on the cores or the cluster."""
    levels, assembly = np.atleast_1d(problem.tau), Assembly(problem, run)
    seeds = np.random.SeedSequence(rng.integers(2**63, size=2).tolist()).spawn(len(levels))
    at_once = max(1, CELLS_AT_ONCE // problem.data.counts.size)
    for start in range(0, len(levels), at_once):
        chosen = range(start, min(start + at_once, len(levels)))
        blocks = _blocks(problem, censoring, levels[chosen], run.cores)
        tasks = [_Task(level, level - start, problem.mixings[level], seeds[level]) for level in chosen]
        if client is None:
            _locally(blocks, tasks, assembly, show)
        else:
            _on_cluster(client, blocks, tasks, assembly, show)
    return assembly.result()
