"""From a table to a posterior in one call."""

import difflib
import inspect
import logging
import time
import warnings
from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_quantile.compat import Result, set_group
from pymc_quantile.core.chains import HierarchyDraws
from pymc_quantile.core.checks import check_levels, check_whole
from pymc_quantile.core.threads import available_cores
from pymc_quantile.data.memory import DEFAULT_MEMORY_LIMIT, MemoryLimit, check_memory, limit_in_bytes
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.models.build import TABLES_IN_A_MODEL, write_model
from pymc_quantile.models.direct import CELLS_AT_ONCE, Run, sample_levels
from pymc_quantile.models.leave_one_out import add_log_likelihood
from pymc_quantile.models.problem import TABLE_KEYWORDS, Problem, as_tabulation, make_problem
from pymc_quantile.models.record import build_result, write_record

_log = logging.getLogger("pymc")

# By default a chain has as many draws as make this many values of beta, within the two bounds.
_VALUES_PER_CHAIN, _FEWEST_DRAWS, _MOST_DRAWS = 3_000_000, 250, 1000
_DRAWS_ARE_LARGE = 1e9
_R_HAT_LIMIT = 1.05
# Keywords of `pm.sample` that do not call for it.
_NEUTRAL = {"return_inferencedata": True, "discard_tuned_samples": True, "idata_kwargs": {}}


def _check_keywords(options: dict[str, Any]) -> None:
    known = {*inspect.signature(pm.sample).parameters, *inspect.signature(fit).parameters, *TABLE_KEYWORDS}
    known -= {"model", "kwargs", "options"}
    for name in options.keys() - known:
        close = difflib.get_close_matches(name, known, 1)
        hint = f"Did you mean `{close[0]}`?" if close else "It takes those of `tabulate` and `pm.sample`."
        raise TypeError(f"`fit` has no keyword `{name}`. {hint}")


def _plan(
    data: Tabulation,
    n_levels: int,
    sizes: dict[str, Any],
    keep_draws: bool | None,
    n_latent: int,
    limit: MemoryLimit,
) -> Run:
    """Fill in the sizes of the run, and refuse one that would not fit. ``n_latent`` is −1 without ``pm.sample``."""
    n_groups, n_cells = data.counts.shape
    usual = min(max(_VALUES_PER_CHAIN // (n_groups * n_levels), _FEWEST_DRAWS), _MOST_DRAWS)
    defaults = {"draws": usual, "tune": 100 if n_latent < 0 else 300, "chains": 4, "cores": available_cores()}
    draws, tune, chains, cores = (
        default if sizes[name] is None else check_whole(sizes[name], name, int(name != "tune"))
        for name, default in defaults.items()
    )
    each = 8.0 * chains * draws * n_levels
    if n_latent >= 0:
        if keep_draws is False:
            raise ValueError(
                "`keep_draws=False` cannot go with latent values or with keywords for `pm.sample`."
            )
        tables, each, keep_draws = (
            8 * TABLES_IN_A_MODEL * data.counts.size * n_levels,
            each * (2 + tune / draws),
            True,
        )
    else:
        tables = 8 * (data.counts.size * (6 + 2 * n_levels) + min(data.counts.size * n_levels, CELLS_AT_ONCE))
    of_groups = 2 * each * (n_groups + max(n_latent, 0))
    if keep_draws is None:
        keep_draws = (
            of_groups <= min(_DRAWS_ARE_LARGE, limit_in_bytes(limit) / 2) or sizes["draws"] is not None
        )
    remedy = "use fewer draws, chains, levels or support points" + ", or `keep_draws=False`" * (
        keep_draws and n_latent < 0
    )
    check_memory(
        tables + 1.5 * each * n_cells + of_groups * keep_draws, limit, "the tables and draws", remedy
    )
    return Run(draws, tune, chains, cores, keep_draws)


def _split_r_hat(draws: np.ndarray) -> float:
    """The largest over all series; the first axes are chain and draw."""
    half = draws.shape[1] // 2
    halves = [chain[start : start + half] for chain in draws for start in (0, half)]
    means = np.array([part.mean(axis=0) for part in halves])
    within = np.mean(
        [np.square(part - mean).mean(axis=0) for part, mean in zip(halves, means, strict=True)], axis=0
    )
    return float(np.sqrt(1 + means.var(axis=0, ddof=1) / (within + 1e-4)).max())


def _assemble(problem: Problem, run: Run, levels: Any, check: bool) -> Result:
    start, data, shape = time.monotonic(), problem.data, (run.chains, run.draws)
    pi = np.empty((*shape, problem.tau.size, len(data.support)))
    k = np.empty((*shape, problem.tau.size, len(data.groups) * run.keep_k), np.int64)
    probabilities, weights, r_hat = [], {}, 1.0
    draws: HierarchyDraws
    for index, (draws, (_, basis), name) in enumerate(
        zip(levels, problem.mixings, problem.weight_names, strict=True)
    ):
        shares = draws.weights.reshape(*shape, -1)
        pi[:, :, index] = shares if basis is None else (draws.weights @ basis).reshape(*shape, -1)
        k[:, :, index] = draws.k.reshape(*shape, k.shape[-1])
        probabilities.append(draws.cell_probability)
        if not problem.tau.ndim and basis is not None:
            weights[name] = shares
        if check and run.draws >= 100 and run.keep_k:
            r_hat = max(r_hat, _split_r_hat(k[:, :, index]))
        elif check and run.draws >= 100:
            # Only a difference in π that could move a group's posterior counts; the floor on variance sees to that.
            r_hat = max(r_hat, _split_r_hat(pi[:, :, index].cumsum(axis=-1)))
    if r_hat > _R_HAT_LIMIT:
        warnings.warn(
            f"The chains disagree: R-hat reaches {r_hat:.2f}. Raise `tune` and `draws`.", stacklevel=3
        )

    level = slice(None) if problem.tau.ndim else 0
    posterior = {"beta": data.support.take(k[:, :, level]), "k": k[:, :, level]} if run.keep_k else {}
    groups = (*problem.level_dims, data.group_dim)
    idata = build_result(
        posterior | {"pi": pi[:, :, level]} | weights,
        coords={**data.coords, "tau": problem.tau},
        dims={"beta": groups, "k": groups, "pi": (*problem.level_dims, "support")},
        attrs={
            "inference_library": "pymc_quantile",
            "sampling_time": time.monotonic() - start,
            "tuning_steps": run.tune,
        },
    )
    cell_probability = np.stack(probabilities) if problem.tau.ndim else probabilities[0]
    write_record(
        idata,
        data,
        tau=problem.tau,
        alpha=problem.alpha,
        cell_probability=cell_probability,
        prior=problem.prior,
    )
    if run.keep_k and not problem.tau.ndim:
        set_group(idata, "observed_data", xr.Dataset({"y": (tuple(data.coords), data.counts)}, data.coords))
    return idata


def fit(
    frame: Any = None,
    value: Any = None,
    group: Any = None,
    tau: ArrayLike = 0.5,
    *,
    alpha: ArrayLike | None = None,
    prior: Any = None,
    mixing: Literal["smooth", "dirichlet"] = "smooth",
    concentration: float | None = None,
    impute: bool = False,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    keep_draws: bool | None = None,
    client: Any = None,
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
    **options: Any,
) -> Result:
    """Estimate a quantile of each group, with small groups borrowing strength from the rest.

    Nothing is assumed about the shape of the data. The default support and priors look at the pooled data.

    Parameters
    ----------
    frame : table, array or Tabulation
        Anything that `tabulate` takes, or its result.
    value, group : str, optional
        The columns of the values and of the groups. Without ``group`` there is one group.
    tau : float or list of float, default 0.5
        The level: 0.5 for the median, 0.9 for the 90th percentile. Several levels are fitted separately, and
        give the result a ``tau`` dimension.
    alpha : array_like, optional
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
        Also sample the values that are censored on one side. It is slower, and the posterior is the same.
    draws, tune, chains, cores, random_seed, progressbar
        As for ``pm.sample``. By default 4 chains make 1,000 draws each, or as few as 250 when groups times
        levels passes 3,000.
    keep_draws : bool, optional
        Whether to keep every draw of every group, and not just π and each group's posterior over the support.
        By default they are kept, unless ``draws`` is left unset and they would pass 1 GB.
    client : distributed.Client, optional
        A Dask cluster for the likelihood table and the levels. The answer is the same.
    memory_limit : int or str, default "4 GB"
        A larger request is refused at once.
    **options
        The keywords of `tabulate`, such as ``right_censored`` or ``support``, and of ``pm.sample``.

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
    _check_keywords(options)
    n_levels = check_levels(tau).size
    table_options = {name: options.pop(name) for name in TABLE_KEYWORDS & options.keys()}
    conversion = dict(options.get("idata_kwargs") or {})
    wants_log_likelihood, options["idata_kwargs"] = conversion.pop("log_likelihood", False), conversion
    check = options.pop("compute_convergence_checks", True)
    quiet = options.pop("quiet", False)
    options = {
        name: given for name, given in options.items() if name not in _NEUTRAL or given != _NEUTRAL[name]
    }

    data = as_tabulation(frame, value, group, memory_limit, table_options)
    censoring = data.censoring(impute)
    through_pymc = bool(options) or len(censoring.latent) > 0
    if through_pymc and client is not None:
        raise ValueError(
            "`client` cannot go with latent values or with keywords for `pm.sample`. Leave it out."
        )
    sizes = {"draws": draws, "tune": tune, "chains": chains, "cores": cores}
    run = _plan(
        data, n_levels, sizes, keep_draws, len(censoring.latent) if through_pymc else -1, memory_limit
    )
    problem = make_problem(data, tau, alpha, prior, mixing, concentration)
    if through_pymc:
        # Sending a draw between processes costs more than making it, unless values are latent.
        cores = run.cores if cores or len(censoring.latent) else 1
        idata = pm.sample(
            run.draws,
            tune=run.tune,
            chains=run.chains,
            cores=cores,
            random_seed=random_seed,
            progressbar=progressbar,
            quiet=quiet,
            compute_convergence_checks=check,
            model=write_model(problem, impute),
            **options,
        )
    else:
        if not run.keep_k and keep_draws is None and not quiet:
            _log.info("Keeping each group's posterior and not its draws, to save memory. See `keep_draws`.")
        rng, show = np.random.default_rng(random_seed), bool(progressbar) and not quiet
        idata = _assemble(problem, run, sample_levels(problem, censoring, run, rng, client, show), check)
    if wants_log_likelihood:
        add_log_likelihood(idata, memory_limit=memory_limit)
    return idata
