"""From a table to a posterior in one call."""

import difflib
import inspect
import logging
import warnings
from typing import Any, Literal

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Client, ColumnLike, Distribution, Seed, Table
from pymc_quantile.compat import Result, get_group
from pymc_quantile.core.checks import check_levels
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.threads import single_threaded_blas
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.memory import (
    DEFAULT_MEMORY_LIMIT,
    MemoryLimit,
    check_memory,
    refusing_failed_allocations,
)
from pymc_quantile.fitting.build import write_model
from pymc_quantile.fitting.kernel_sampling import sample_in_kernels
from pymc_quantile.fitting.known_differences import warn_if_a_column_matters
from pymc_quantile.fitting.planning import SMALLER_TABLES, check_tables, plan_kernel_run, plan_pymc_run
from pymc_quantile.fitting.spec import TABLE_KEYWORDS, as_tabulation, specify
from pymc_quantile.idata.imputation import add_imputed, imputed_bytes, imputed_rows
from pymc_quantile.idata.leave_one_out import SAMPLED_ROWS, SEVERAL_LEVELS, add_log_likelihood
from pymc_quantile.results.convergence import warn_if_chains_disagree
from pymc_quantile.results.coupling import join_levels

_log = logging.getLogger("pymc")

# Keywords of `pm.sample` that set up processes, compilers, NUTS or its display, none of which the kernels have.
_IDLE = {"blas_cores", "mp_ctx", "progressbar_theme", "compile_kwargs", "backend", "init", "n_init"}
_IDLE |= {"jitter_max_retries", "keep_warning_stat", "nuts_sampler_kwargs"}
_AS_BY_DEFAULT = {"idata_kwargs": {}, "nuts_sampler": "pymc"}


def _needs_pm_sample(name: str, given: object) -> bool:
    defaults = inspect.signature(pm.sample).parameters[name].default, _AS_BY_DEFAULT.get(name)
    return name not in _IDLE and not any(type(given) is type(usual) and given == usual for usual in defaults)


def _check_keywords(options: dict[str, Any]) -> None:
    known = {*inspect.signature(pm.sample).parameters, *inspect.signature(fit).parameters, *TABLE_KEYWORDS}
    known -= {"model", "kwargs", "options"}
    for name in options.keys() - known:
        if name in ("target_accept", "nuts"):
            raise TypeError(
                f"`{name}` tunes NUTS, and `fit` uses Gibbs steps, which need no tuning. Leave it out."
            )
        close = difflib.get_close_matches(name, known, 1)
        hint = f"Did you mean `{close[0]}`?" if close else "It takes those of `tabulate` and `pm.sample`."
        raise TypeError(f"`fit` has no keyword `{name}`. {hint}")


def _check_choices(for_pymc: list[str], client: Client, keep_draws: bool | None, impute: bool) -> None:
    if for_pymc and (client is not None or keep_draws is False):
        raise ValueError(
            f"`{for_pymc[0]}` needs `pm.sample`, which can use neither `client` nor `keep_draws=False`. "
            "Leave out one or the other."
        )
    if impute and keep_draws is False:
        raise ValueError(
            "`impute=True` asks for draws, and `keep_draws=False` for none. Leave one of them out."
        )


def _warn_if_latent_chains_disagree(idata: Result) -> None:
    posterior = get_group(idata, "posterior")
    r_hat = (
        1.0
        if posterior is None or posterior.sizes["draw"] < 100
        else posterior.attrs.get("latent_r_hat", 1.0)
    )
    if r_hat > 1.05:
        warnings.warn(
            f"The chains disagree: R-hat reaches {r_hat:.2f}. Raise `tune` and `draws`.", stacklevel=3
        )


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
        Draw every censored value, as ``y_imputed``. The posterior of the quantiles is the same. Without this, only
        groups with intervals or noisy readings get such draws, when you first read them, and only up to 500 MB.
    draws, tune, chains, cores, random_seed, progressbar
        As for ``pm.sample``. By default 4 chains make 1,000 draws each, or as few as 250 when groups times
        levels passes 3,000, and 500 with 20,000 crossing intervals or noisy readings. ``cores`` are threads.
    keep_draws : bool, optional
        Whether to keep every draw of every group, and not just π and each group's posterior over the support.
        By default they are kept, unless they would pass 1 GB or half of ``memory_limit``.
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
    sizes = {"draws": draws, "tune": tune, "chains": chains, "cores": cores}
    for_pymc = [name for name, given in options.items() if _needs_pm_sample(name, given)]
    _check_choices(for_pymc, client, keep_draws, impute)
    if wants_log_likelihood and check_levels(tau).ndim:
        raise ValueError(SEVERAL_LEVELS)

    with refusing_failed_allocations("`fit`", SMALLER_TABLES):
        data = as_tabulation(frame, value, group, memory_limit, table_options)
        check_tables(data, n_levels, memory_limit)
        counts, latent = group_counts(data)
        imputed = imputed_rows(data, impute)
        if wants_log_likelihood and len(latent):
            raise NotImplementedError(SAMPLED_ROWS)
        if for_pymc:
            run = plan_pymc_run(
                data, n_levels, sizes, group_counts(data, impute)[1].weight.sum(), memory_limit
            )
            spec = specify(data, tau, alpha, prior, mixing, concentration)
            options |= {name: getattr(run, name) for name in sizes}
            options |= {"random_seed": random_seed, "progressbar": progressbar, "quiet": quiet}
            with warnings.catch_warnings():
                # The model's one small product has no use for BLAS.
                warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
                idata = pm.sample(
                    model=write_model(spec, impute), compute_convergence_checks=False, **options
                )
            if not options.get("return_inferencedata", True):
                return idata
            rng = np.random.default_rng(random_seed)
        else:
            keep_draws = True if impute else keep_draws
            run = plan_kernel_run(data, latent, n_levels, mixing == "smooth", sizes, keep_draws, memory_limit)
            if impute:
                needed = imputed_bytes(data, imputed, run.chains * run.draws * n_levels)
                check_memory(1.5 * needed, memory_limit, "the imputed values", "leave out `impute=True`")
            if not run.keep_k and keep_draws is None and not quiet:
                _log.info(
                    "Keeping each group's posterior and not its draws, to save memory. See `keep_draws`."
                )
            rng = np.random.default_rng(random_seed)
            show = bool(progressbar) and not quiet
            with single_threaded_blas():
                spec = specify(data, tau, alpha, prior, mixing, concentration)
                idata = sample_in_kernels(spec, counts, latent, run, rng, client, show)
        if check:
            warn_if_chains_disagree(idata)
            _warn_if_latent_chains_disagree(idata)
        join_levels(idata, np.random.default_rng(random_seed), run.cores)
        names = [f"y_{level}" for level in range(n_levels)] if spec.tau.ndim else ["y"]
        add_imputed(idata, names, "k", data, spec.theta_prior, spec.tau, impute, rng, memory_limit)
    warn_if_a_column_matters(data, check_levels(tau))
    if wants_log_likelihood:
        add_log_likelihood(idata, memory_limit=memory_limit)
    return idata
