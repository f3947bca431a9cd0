"""From a table to a posterior in one call, sampled straight from the kernels on this machine or on a Dask cluster."""

import inspect
import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.special import expit, logit, ndtri

from pymc_quantile.aliases import Client, ColumnLike, Distribution, Seed, Table
from pymc_quantile.compat import Result, set_group
from pymc_quantile.core.chains import HierarchyDraws, LatentLevel
from pymc_quantile.core.checks import check_levels, refuse_unknown
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.latent.posterior import prepare
from pymc_quantile.core.runs import Run, default_draws, until_chains_agree
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.threads import available_cores, interruptibly, map_in_threads, single_threaded_blas
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.memory import (
    DEFAULT_MEMORY_LIMIT,
    MemoryLimit,
    check_memory,
    limit_in_bytes,
    refusing_failed_allocations,
)
from pymc_quantile.data.tabulate import TABLE_KEYWORDS
from pymc_quantile.data.tabulation import CensoredRows, Tabulation
from pymc_quantile.data.worth import Worth, at_level
from pymc_quantile.grouped.keywords import SAMPLER_KEYWORDS, Keywords
from pymc_quantile.grouped.model import SMALLER_TABLES, ModelSpec, QuantilePrior, as_tabulation, specify
from pymc_quantile.idata.imputation import add_imputed, check_imputation
from pymc_quantile.idata.leave_one_out import SAMPLED_ROWS, SEVERAL_LEVELS, add_log_likelihood
from pymc_quantile.idata.record import build_result, write_record
from pymc_quantile.priors.defaults import DRAWS_FOR_A_MEAN
from pymc_quantile.progress import progress, silenced
from pymc_quantile.results.blocks import BLOCK_SIZE
from pymc_quantile.results.convergence import FEWEST_TO_CHECK, largest_r_hat, warn_of_r_hat
from pymc_quantile.results.coupling import join_levels

_CELLS_AT_ONCE = 30_000_000  # levels share one pass over the data, as many as fit in these 240 MB
# The effect of an error common to all groups is measured at the ends of its 90% interval, and is linear on each side.
_REACH = ndtri(0.95)
_Block = tuple[ThetaPrior, GroupCounts, Floats]  # the arguments of `ThetaPrior.log_table` for some groups
_Rows = tuple[GroupCounts, CensoredRows]  # what `group_counts` returns
_Store = Callable[[int, HierarchyDraws], None]  # takes a level's position and its draws, from any thread
_ROWS_PER_CHAIN = 10_000_000  # by default a chain makes as many draws as visit this many latent rows,
_FEWEST_LATENT_DRAWS = 500  # but no fewer than this, since such draws are more correlated
_LARGE_DRAWS_BYTES = 1e9  # the limit that the docstring of `fit` gives for `keep_draws`
_REMEDIES = {
    **dict.fromkeys(("by", "groupby"), "The column of groups is `group`."),
    **dict.fromkeys(("formula", "link", "covariates"), "Use `regress` for that."),
    **dict.fromkeys(("target_accept", "nuts"), "It tunes NUTS, which `fit` does not use. Leave it out."),
}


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
    at_once = max(1, _CELLS_AT_ONCE // counts.exact.size)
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


def _table_bytes(data: Tabulation, n_levels: int) -> int:
    return 8 * (data.counts.size * (6 + n_levels) + min(data.counts.size * n_levels, _CELLS_AT_ONCE))


def _keeps_draws(
    data: Tabulation, latent: CensoredRows, n_levels: int, run: Run, wanted: bool | None, limit: MemoryLimit
) -> bool:
    """Unless asked for, the groups' draws are kept if they are small. A run that passes the limit is refused."""
    (n_groups, n_cells), room = data.counts.shape, limit_in_bytes(limit)
    per_series = 8.0 * run.chains * run.draws * n_levels
    of_groups, without = 2 * per_series * n_groups, _table_bytes(data, n_levels) + 1.5 * per_series * n_cells
    if n_sampled := len(np.unique(latent.group)):
        # Each running chain has tables of its own, and a state for each group with latent rows.
        per_cell = min(run.cores, run.chains) * (3 * n_groups + 5 * n_sampled) + 10 * n_sampled
        without += 8 * n_cells * per_cell + 100 * len(latent)
        without += 0 if latent.likelihood is None else 3 * latent.likelihood.nbytes
    if wanted is None:
        wanted = of_groups <= min(_LARGE_DRAWS_BYTES, room / 2, (room - without) / 1.5)
    remedy = "use fewer draws, chains, levels or support points"
    remedy += ", or `keep_draws=False`" if without <= room else ""
    check_memory(without + 1.5 * of_groups * wanted, limit, "the tables and draws", remedy)
    return wanted


class Assembly:
    """Collects the levels' draws, and turns them into what ``pm.sample`` would have returned."""

    def __init__(self, spec: ModelSpec, run: Run) -> None:
        self.spec, self.run, self.start = spec, run, time.monotonic()
        data, by_draw = spec.data, (spec.tau.size, run.chains * run.draws)
        k = np.empty((*by_draw, len(data.groups) * run.keep_k), np.int64)
        self.draws: dict[str, np.ndarray] = {"k": k, "pi": np.empty((*by_draw, len(data.support)))}
        self.probability, self.r_hats = np.empty((spec.tau.size, *data.counts.shape)), np.ones(spec.tau.size)

    def store(self, level: int, draws: HierarchyDraws) -> None:
        self.draws["pi"][level] = draws.pi
        self.probability[level], self.r_hats[level] = draws.cell_probability, draws.r_hat
        if self.run.keep_k:
            self.draws["k"][level] = draws.k
        if draws.weights is not None and not self.spec.tau.ndim:
            self.draws["weights"] = draws.weights[None]

    def result(self) -> Result:
        spec, data, run, posterior = self.spec, self.spec.data, self.run, {}
        for name, draws in {"beta": data.support[self.draws["k"]], **self.draws}.items():
            if draws.size:
                by_chain = draws.reshape(len(draws), run.chains, run.draws, -1)
                posterior[name] = np.moveaxis(by_chain, 0, 2) if spec.tau.ndim else by_chain[0]
        levels, elapsed = ["tau"] * spec.tau.ndim, time.monotonic() - self.start
        dims = {"beta": [*levels, data.group_dim], "k": [*levels, data.group_dim], "pi": [*levels, "support"]}
        attrs = {"inference_library": "pymc_quantile", "sampling_time": elapsed, "tuning_steps": run.tune}
        idata = build_result(posterior, coords={**data.coords, "tau": spec.tau}, dims=dims, attrs=attrs)
        probability = self.probability if levels else self.probability[0]
        write_record(idata, data, cell_probability=probability, **spec.for_record)
        if run.keep_k and not levels:
            observed = xr.Dataset({"y": (tuple(data.coords), data.counts)}, data.coords)
            set_group(idata, "observed_data", observed)
        return idata


def fit(
    frame: Table = None,
    value: ColumnLike = None,
    group: ColumnLike = None,
    tau: ArrayLike = 0.5,
    *,
    alpha: ThetaPrior | ArrayLike | None = None,
    prior: Distribution = None,
    mixing: Literal["smooth", "dirichlet"] = "smooth",
    concentration: float | None = None,
    impute: bool = False,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    keep_draws: bool | None = None,
    client: Client = None,
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
    **options: Any,
) -> Result:
    """Estimate a quantile of each group, with small groups borrowing strength from the rest.

    No shape is imposed on the data. The default support and priors look at them, and with eight groups or more
    the prior learns what shapes the groups have. Your own ``alpha`` or ``prior``, or ``mixing="dirichlet"``,
    turns that off, unless ``alpha`` comes from `learn_shapes`.

    Parameters
    ----------
    frame : table, array or Tabulation
        Anything that `tabulate` takes, or its result.
    value, group : str, optional
        The columns of the values and of the groups. Without ``group`` there is one group.
    tau : float or list of float, default 0.5
        The level: 0.5 for the median, 0.9 for the 90th percentile. Several levels give the result a ``tau``
        dimension. Each has a posterior of its own, and their draws are joined so that they never cross.
    alpha : array_like or result of `learn_shapes`, optional
        The Dirichlet prior on a group's distribution: one positive number for each support point, for all
        groups or for each.
    prior : distribution or array_like, optional
        The prior on a group's quantile: a SciPy or PyMC distribution in the data's units, cut off at the ends
        of the support, or probabilities over the support. A dict gives one for each level.
    mixing : {"smooth", "dirichlet"}, default "smooth"
        The prior on π, the distribution of the groups' quantiles: a mixture of bumps, or the paper's Dirichlet.
    concentration : float, optional
        How many groups' worth of weight the prior on π has.
    impute : bool, default False
        Draw every censored value, as ``y_imputed``. The posterior of the quantiles is the same.
    draws, tune, chains, cores, random_seed, progressbar
        As for ``pm.sample``. By default 4 chains make 1,000 draws each, or as few as 250 when groups times
        levels passes 3,000, and 500 with 20,000 crossing intervals or noisy readings. If ``draws`` is not
        given and the chains disagree, they run 4 and then 16 times as long, and are thinned. ``cores`` are threads.
        Bars show on a terminal or in a notebook, and never with ``progressbar=False``.
    keep_draws : bool, optional
        Whether to keep every draw of every group, and not just π and each group's posterior over the support.
        By default they are kept, unless they would pass 1 GB or half of ``memory_limit``.
    client : distributed.Client, optional
        A Dask cluster for the likelihood table and the levels. The answer is the same.
    memory_limit : int or str, default "4 GB"
        A larger request is refused at once.
    **options
        The keywords of `tabulate`, such as ``event``, ``cluster`` or ``support``. Of those of ``pm.sample``,
        ``quiet``, ``compute_convergence_checks`` and ``idata_kwargs={"log_likelihood": True}`` apply.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``. ``beta`` is each group's quantile in the data's units, ``k`` its position on the
        support, and ``pi`` the distribution of the quantiles.

    See Also
    --------
    summary, build_model, quantile_posterior

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.fit(pmq.load_flights(), value="arr_delay", group="dest", tau=0.9, random_seed=1)
    >>> idata.posterior["beta"].shape
    (4, 1000, 94)
    """
    known = {*SAMPLER_KEYWORDS, *TABLE_KEYWORDS, *inspect.signature(fit).parameters}
    refuse_unknown("fit", options, known, _REMEDIES)
    keywords, levels = Keywords.of(options), check_levels(tau)
    for name in keywords.for_pymc:
        raise TypeError(
            f"`fit` has a sampler of its own, which does not take this `{name}`. Write "
            f"`pm.sample(model=pmq.build_model(...), {name}=...)`, which samples the same model."
        )
    if impute and keep_draws is False:
        raise ValueError(
            "`impute=True` needs the draws that `keep_draws=False` drops. Leave one of them out."
        )
    if keywords.log_likelihood and levels.ndim:
        raise ValueError(SEVERAL_LEVELS)

    with refusing_failed_allocations("`fit`", SMALLER_TABLES), silenced(keywords.quiet or not progressbar):
        data = as_tabulation(frame, value, group, memory_limit, keywords.table)
        data = data.for_levels(np.append(levels, 0.5))
        check_memory(_table_bytes(data, levels.size), memory_limit, "the tables", SMALLER_TABLES)
        counts, latent = group_counts(data)
        if keywords.log_likelihood and len(latent):
            raise NotImplementedError(SAMPLED_ROWS)
        most = max(_ROWS_PER_CHAIN // max(len(latent) * levels.size, 1), _FEWEST_LATENT_DRAWS)
        usual = min(default_draws(len(data.groups) * levels.size), most)
        # A smooth π forgets its start within a few draws; under the paper's, groups must first gather on a few cells.
        run = Run(usual, tune=50 if mixing == "smooth" else 200, chains=4, cores=available_cores())
        run = run.given({"draws": draws, "tune": tune, "chains": chains, "cores": cores})
        keep_k = _keeps_draws(data, latent, levels.size, run, impute or keep_draws, memory_limit)
        run = run._replace(keep_k=keep_k)
        if impute:
            check_imputation(data, run.chains * run.draws * levels.size, memory_limit)
        if not keep_k and keep_draws is None and not keywords.quiet:
            note = "Keeping each group's posterior and not its draws, to save memory. See `keep_draws`."
            logging.getLogger("pymc").info(note)

        rng = np.random.default_rng(random_seed)
        with single_threaded_blas():
            spec = specify(data, levels, alpha, prior, mixing, concentration)
            assembly = Assembly(spec, run)
            if data.worth is None:
                sample_in_kernels(spec, (counts, latent), run, rng, client, assembly.store)
            else:
                sample_with_design(spec, data.worth, run, rng, client, assembly.store)
        idata = assembly.result()
        if keywords.check_convergence:
            worst = assembly.r_hats.argmax()
            warn_of_r_hat(assembly.r_hats[worst], levels[worst] if levels.ndim else None)
        join_levels(idata, np.random.default_rng(random_seed), run.cores)
        if impute:
            add_imputed(idata, data, spec.theta_prior, levels, rng)
        if keywords.log_likelihood:
            add_log_likelihood(idata, memory_limit=memory_limit)
    return idata
