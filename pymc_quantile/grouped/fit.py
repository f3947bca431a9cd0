"""From a table to a posterior in one call."""

import inspect
import logging
import time
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Client, ColumnLike, Distribution, Seed, Table
from pymc_quantile.compat import Result, set_group
from pymc_quantile.core.chains import HierarchyDraws
from pymc_quantile.core.checks import check_levels
from pymc_quantile.core.runs import Run, default_draws
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.threads import available_cores, single_threaded_blas
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.keywords import refuse_unknown
from pymc_quantile.data.memory import (
    DEFAULT_MEMORY_LIMIT,
    MemoryLimit,
    check_memory,
    limit_in_bytes,
    refusing_failed_allocations,
)
from pymc_quantile.data.tabulate import TABLE_KEYWORDS
from pymc_quantile.data.tabulation import CensoredRows, Tabulation
from pymc_quantile.grouped.keywords import SAMPLER_KEYWORDS, Keywords
from pymc_quantile.grouped.model import SMALLER_TABLES, ModelSpec, as_tabulation, specify
from pymc_quantile.grouped.sampling import CELLS_AT_ONCE, sample_in_kernels, sample_with_design
from pymc_quantile.idata.imputation import add_imputed, check_imputation
from pymc_quantile.idata.leave_one_out import SAMPLED_ROWS, SEVERAL_LEVELS, add_log_likelihood
from pymc_quantile.idata.record import build_result, write_record
from pymc_quantile.progress import silenced
from pymc_quantile.results.convergence import warn_of_r_hat
from pymc_quantile.results.coupling import join_levels

_ROWS_PER_CHAIN = 10_000_000  # by default a chain makes as many draws as visit this many latent rows,
_FEWEST_LATENT_DRAWS = 500  # but no fewer than this, since such draws are more correlated
_LARGE_DRAWS_BYTES = 1e9  # the limit that the docstring of `fit` gives for `keep_draws`
_REMEDIES = {
    **dict.fromkeys(("by", "groupby"), "The column of groups is `group`."),
    **dict.fromkeys(("formula", "link", "covariates"), "Use `regress` for that."),
    **dict.fromkeys(("target_accept", "nuts"), "It tunes NUTS, which `fit` does not use. Leave it out."),
}


def _table_bytes(data: Tabulation, n_levels: int) -> int:
    return 8 * (data.counts.size * (6 + n_levels) + min(data.counts.size * n_levels, CELLS_AT_ONCE))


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
