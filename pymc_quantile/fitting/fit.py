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
from pymc_quantile.compat import Result
from pymc_quantile.core.checks import check_levels
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.threads import single_threaded_blas
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.memory import DEFAULT_MEMORY_LIMIT, MemoryLimit, refusing_failed_allocations
from pymc_quantile.fitting.build import write_model
from pymc_quantile.fitting.kernel_sampling import sample_in_kernels
from pymc_quantile.fitting.planning import SMALLER_TABLES, check_tables, plan_kernel_run, plan_pymc_run
from pymc_quantile.fitting.spec import TABLE_KEYWORDS, as_tabulation, specify
from pymc_quantile.idata.leave_one_out import add_log_likelihood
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
        The level: 0.5 for the median, 0.9 for the 90th percentile. Several levels are fitted separately, and
        give the result a ``tau`` dimension.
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
        Also sample the values that are censored on one side. It is slower, and the posterior is the same.
    draws, tune, chains, cores, random_seed, progressbar
        As for ``pm.sample``. By default 4 chains make 1,000 draws each, or as few as 250 when groups times
        levels passes 3,000.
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

    with refusing_failed_allocations("`fit`", SMALLER_TABLES):
        data = as_tabulation(frame, value, group, memory_limit, table_options)
        check_tables(data, n_levels, memory_limit)
        counts, latent = group_counts(data, impute)
        sizes = {"draws": draws, "tune": tune, "chains": chains, "cores": cores}
        if len(latent) or any(_needs_pm_sample(*option) for option in options.items()):
            if client is not None or keep_draws is False:
                raise ValueError(
                    "Intervals, noisy readings, imputing and further keywords of `pm.sample` are sampled by PyMC, "
                    "which can use neither `client` nor `keep_draws=False`. Leave that out."
                )
            run = plan_pymc_run(data, n_levels, sizes, len(latent), memory_limit)
            model = write_model(specify(data, tau, alpha, prior, mixing, concentration), impute)
            options |= {name: getattr(run, name) for name in sizes}
            options |= {"random_seed": random_seed, "progressbar": progressbar, "quiet": quiet}
            with warnings.catch_warnings():
                # The model's one small product has no use for BLAS.
                warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
                idata = pm.sample(model=model, compute_convergence_checks=False, **options)
        else:
            run = plan_kernel_run(data, n_levels, mixing == "smooth", sizes, keep_draws, memory_limit)
            if not run.keep_k and keep_draws is None and not quiet:
                _log.info(
                    "Keeping each group's posterior and not its draws, to save memory. See `keep_draws`."
                )
            rng = np.random.default_rng(random_seed)
            show = bool(progressbar) and not quiet
            with single_threaded_blas():
                spec = specify(data, tau, alpha, prior, mixing, concentration)
                idata = sample_in_kernels(spec, counts, run, rng, client, show)
    if check and options.get("return_inferencedata", True):
        warn_if_chains_disagree(idata)
    if options.get("return_inferencedata", True):
        join_levels(idata, np.random.default_rng(random_seed), run.cores)
    if wants_log_likelihood:
        add_log_likelihood(idata, memory_limit=memory_limit)
    return idata
