"""From a table to a posterior in one call."""

import inspect
import logging
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Client, ColumnLike, Distribution, Seed, Table
from pymc_quantile.compat import Result
from pymc_quantile.core.checks import check_levels
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.threads import single_threaded_blas
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.memory import (
    DEFAULT_MEMORY_LIMIT,
    MemoryLimit,
    refusing_failed_allocations,
)
from pymc_quantile.grouped.designed_samples import sample_by_level
from pymc_quantile.grouped.kernel_sampling import sample_in_kernels
from pymc_quantile.grouped.keywords import fit_keywords
from pymc_quantile.grouped.planning import SMALLER_TABLES, check_tables, plan_run
from pymc_quantile.grouped.spec import as_tabulation, specify
from pymc_quantile.idata.imputation import add_imputed, check_imputation
from pymc_quantile.idata.leave_one_out import SAMPLED_ROWS, SEVERAL_LEVELS, add_log_likelihood
from pymc_quantile.progress import silenced
from pymc_quantile.results.convergence import warn_of_r_hat
from pymc_quantile.results.coupling import join_levels

_log = logging.getLogger("pymc")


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
    keywords = fit_keywords(options, inspect.signature(fit).parameters)
    levels = check_levels(tau)
    sizes = {"draws": draws, "tune": tune, "chains": chains, "cores": cores}
    if impute and keep_draws is False:
        raise ValueError(
            "`impute=True` asks for draws, and `keep_draws=False` for none. Leave one of them out."
        )
    if keywords.log_likelihood and levels.ndim:
        raise ValueError(SEVERAL_LEVELS)

    with refusing_failed_allocations("`fit`", SMALLER_TABLES), silenced(keywords.quiet or not progressbar):
        data = as_tabulation(frame, value, group, memory_limit, keywords.table)
        data = data.for_levels(np.append(levels, 0.5))
        check_tables(data, levels.size, memory_limit)
        counts, latent = group_counts(data)
        if keywords.log_likelihood and len(latent):
            raise NotImplementedError(SAMPLED_ROWS)
        run = plan_run(
            data, latent, levels.size, mixing == "smooth", sizes, impute or keep_draws, memory_limit
        )
        if impute:
            check_imputation(data, run.chains * run.draws * levels.size, memory_limit)
        if not run.keep_k and keep_draws is None and not keywords.quiet:
            _log.info("Keeping each group's posterior and not its draws, to save memory. See `keep_draws`.")

        rng = np.random.default_rng(random_seed)
        with single_threaded_blas():
            spec = specify(data, levels, alpha, prior, mixing, concentration)
            if data.worth is None:
                assembly = sample_in_kernels(spec, counts, latent, run, rng, client)
            else:
                assembly = sample_by_level(spec, data.worth, run, rng, client)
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
