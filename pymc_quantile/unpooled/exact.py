"""Each group's posterior on its own, under a fixed prior."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Distribution, Seed
from pymc_quantile.core.checks import check_levels, check_rows, check_whole
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.latent.posterior import prepare, sample_quantile
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.threads import available_cores, interruptibly, map_in_threads
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.memory import (
    DEFAULT_MEMORY_LIMIT,
    MemoryLimit,
    check_memory,
    refusing_failed_allocations,
)
from pymc_quantile.data.tabulation import CensoredRows, Tabulation, check_tabulation
from pymc_quantile.priors.defaults import common_alpha, default_prior
from pymc_quantile.priors.given import prior_on_support
from pymc_quantile.priors.shapes.learning import suited_to
from pymc_quantile.priors.statistics import TableStatistics
from pymc_quantile.progress import progress, silenced
from pymc_quantile.unpooled.plain import labelled

_SMALLER = "use fewer levels, groups or support points"


def _sample_latent(
    prior: ThetaPrior,
    data: Tabulation,
    rows: CensoredRows,
    levels: Floats,
    log_prior: Floats,
    draws: int,
    seed: Seed,
) -> tuple[Ints, Floats]:
    """The groups with latent rows, and their posteriors and standard errors: those two, by levels, groups and cells."""
    positions, groups = prepare(prior, data.counts, rows, available_cores())
    log_rest = log_prior[:, positions] - prior.take(positions).log_cells(levels)
    tasks = list(np.ndindex(log_rest.shape[:2]))
    streams = dict(zip(tasks, np.random.default_rng(seed).spawn(len(tasks)), strict=True))
    out = np.empty((2, *log_rest.shape))
    with progress("Sampling", len(tasks)) as advance:

        def fill(task: tuple[int, ...]) -> None:
            level, index = task
            out[:, level, index] = sample_quantile(
                groups, index, log_rest[task], levels[level], draws, streams[task]
            )
            advance(1)

        map_in_threads(fill, tasks, available_cores())
    return positions, out


def quantile_posterior(
    data: Tabulation,
    tau: ArrayLike = 0.5,
    alpha: ThetaPrior | ArrayLike | None = None,
    prior: Distribution = None,
    *,
    draws: int = 10_000,
    random_seed: Seed = None,
    progressbar: bool = True,
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
) -> xr.DataArray:
    """The posterior of each group's quantile, without pooling.

    It is exact for exact values, censoring, delayed entry, and intervals that do not cross. A group with crossing
    intervals or noisy readings is sampled, and the result then has a coordinate ``mcse``: the Monte Carlo standard
    error of each probability.

    Parameters
    ----------
    data : Tabulation
        The result of `tabulate`.
    tau : float or list of float, default 0.5
        The level, or several.
    alpha : array_like or result of `learn_shapes`, optional
        Positive concentrations over the support, for all groups or for each. By default, `default_alpha`.
    prior : array_like or distribution, optional
        The prior on the quantile: probabilities over the support, for all groups or for each, or a SciPy or
        PyMC distribution in the data's units. By default, a wide one, or that which learned shapes suggest.
    draws : int, default 10000
        Sweeps for each group that has to be sampled.
    random_seed : int or Generator, optional
        The seed for those.
    progressbar : bool, default True
        Whether long work shows progress.
    memory_limit : int or str, default "4 GB"
        A larger request is refused.

    Returns
    -------
    xarray.DataArray
        Probabilities over ([tau], group, support). `summary` and the plots take it, and give the flags and open ends
        that they give for `fit`. Its coordinates ``rows_exact`` and so on hold the counts for those.

    Examples
    --------
    >>> import numpy as np, pymc_quantile as pmq
    >>> data = pmq.tabulate([10, 20, 30, 40], support=[10, 20, 30, 40])
    >>> pmq.quantile_posterior(data, tau=0.5, alpha=np.ones(4), prior=np.full(4, 0.25)).values.round(3)
    array([[0.15, 0.35, 0.35, 0.15]])
    """
    check_tabulation(data)
    levels = check_levels(tau)
    data = data.for_levels(levels)
    n_groups, n_cells = data.counts.shape
    draws = check_whole(draws, "draws")
    listed = np.atleast_1d(levels)
    needed = 8 * data.counts.size * (2 * len(listed) + 3)
    check_memory(needed, memory_limit, "the posterior", _SMALLER)
    with refusing_failed_allocations("`quantile_posterior`", _SMALLER), silenced(not progressbar):
        statistics = TableStatistics(data)
        theta_prior = ThetaPrior.of(common_alpha(statistics) if alpha is None else alpha, n_cells)
        theta_prior = suited_to(statistics, theta_prior)
        if prior is None:
            priors = np.array([default_prior(statistics, theta_prior, level) for level in listed])[:, None]
        else:
            check_rows(priors := prior_on_support(prior, data.support), n_groups, "prior")
        with np.errstate(divide="ignore"):
            log_prior = np.broadcast_to(np.log(priors), (len(listed), n_groups, n_cells))

        counts, latent = group_counts(data)
        posterior = interruptibly(lambda: theta_prior.log_table(counts, listed, available_cores()))
        posterior += log_prior
        posterior -= posterior.max(axis=-1, keepdims=True)
        np.exp(posterior, out=posterior)
        posterior /= posterior.sum(axis=-1, keepdims=True)
        # The default priors are learned from all groups.
        array = labelled(data, levels, posterior, "posterior", has_default_prior=prior is None, borrows=True)
        if not len(latent):
            return array

        error = np.zeros_like(posterior)
        sampled = theta_prior, data, latent, listed, log_prior, draws, random_seed
        positions, answers = interruptibly(lambda: _sample_latent(*sampled))
        posterior[:, positions], error[:, positions] = answers
        array = array.copy(data=posterior.reshape(array.shape))
        return array.assign_coords(mcse=(array.dims, error.reshape(array.shape)))
