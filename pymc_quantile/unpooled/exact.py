"""Each group's posterior on its own, under a fixed prior."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pymc_quantile.aliases import Distribution, Seed
from pymc_quantile.core.checks import check_levels, check_rows, check_whole
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.latent.posterior import prepare, sample_quantile
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.threads import available_cores, interruptibly, map_in_threads
from pymc_quantile.data import memory
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.tabulation import Tabulation, check_tabulation
from pymc_quantile.distributions.discretize import prior_on_support
from pymc_quantile.priors.defaults import default_prior
from pymc_quantile.priors.shapes.learning import suited_to
from pymc_quantile.priors.statistics import TableStatistics
from pymc_quantile.progress import progress, silenced
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.reading import probability_array

_SMALLER = "use fewer levels, groups or support points"


def labelled(data: Tabulation, levels: Floats, values: Floats, name: str, **fields: Any) -> xr.DataArray:
    """Label an array of levels by groups by cells. ``fields`` are those of `Posterior`."""
    posterior = Posterior.of_data(data, levels.ravel(), levels.ndim > 0, **fields)
    return probability_array(posterior, values, name)


def log_prior_of(prior: Distribution, support: NDArray[Any], n_groups: int) -> Floats:
    """The log of a user's prior on the quantile: one row, or one for each group."""
    chances = prior_on_support(prior, support)
    check_rows(chances, n_groups, "prior")
    with np.errstate(divide="ignore"):
        return np.log(chances)


def quantile_posterior(
    data: Tabulation,
    tau: ArrayLike = 0.5,
    alpha: ThetaPrior | ArrayLike | None = None,
    prior: Distribution = None,
    *,
    draws: int = 10_000,
    random_seed: Seed = None,
    progressbar: bool = True,
    memory_limit: memory.MemoryLimit = memory.DEFAULT_MEMORY_LIMIT,
) -> xr.DataArray:
    """The posterior of each group's quantile, without pooling.

    It is exact for exact values, censoring, delayed entry, and intervals that do not cross. A group with crossing
    intervals or noisy readings is sampled, and the result then has a coordinate ``mcse``: the Monte Carlo standard
    error of each probability.

    Parameters
    ----------
    data : Tabulation
        The result of `tabulate`.
    alpha : array_like or result of `learn_shapes`, optional
        Positive concentrations over the support, for all groups or for each. By default, `default_alpha`.
    prior : array_like or distribution, optional
        The prior on the quantile: probabilities over the support, for all groups or for each, or a SciPy or
        PyMC distribution in the data's units. By default, a wide one, or that which learned shapes suggest.
    draws : int, default 10000
        Sweeps for each group that has to be sampled.
    tau, random_seed, progressbar, memory_limit
        As for `fit`.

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
    levels, draws, cores = check_levels(tau), check_whole(draws, "draws"), available_cores()
    data, listed = data.for_levels(levels), levels.ravel()
    memory.check_memory(8 * data.counts.size * (2 * len(listed) + 3), memory_limit, "the posterior", _SMALLER)
    with memory.refusing_failed_allocations("`quantile_posterior`", _SMALLER), silenced(not progressbar):
        statistics = TableStatistics(data)
        alpha = statistics.common_alpha if alpha is None else alpha
        theta_prior = suited_to(statistics, ThetaPrior.of(alpha, len(data.support)))
        if prior is None:
            log_prior = np.log([default_prior(statistics, theta_prior, level) for level in listed])[:, None]
        else:
            log_prior = log_prior_of(prior, data.support, len(data.groups))

        counts, latent = group_counts(data)
        posterior = interruptibly(lambda: theta_prior.log_table(counts, listed, cores))
        # This is a softmax, done in place because the table may fill much of the memory.
        posterior += log_prior
        posterior -= posterior.max(axis=-1, keepdims=True)
        np.exp(posterior, out=posterior)
        posterior /= posterior.sum(axis=-1, keepdims=True)
        # The default priors are learned from all groups.
        array = labelled(data, levels, posterior, "posterior", has_default_prior=prior is None, borrows=True)
        if not len(latent):
            return array

        sampled, groups = interruptibly(lambda: prepare(theta_prior, data.counts, latent, cores))
        log_rest = np.broadcast_to(log_prior, posterior.shape)[:, sampled]
        log_rest -= theta_prior.take(sampled).log_cells(listed)
        error, tasks = np.zeros_like(posterior), list(np.ndindex(len(listed), len(sampled)))
        streams = dict(zip(tasks, np.random.default_rng(random_seed).spawn(len(tasks)), strict=True))
        with progress("Sampling", len(tasks)) as advance:

            def fill(task: tuple[int, ...]) -> None:
                level, index = task
                found = sample_quantile(groups, index, log_rest[task], listed[level], draws, streams[task])
                posterior[level, sampled[index]], error[level, sampled[index]] = found
                advance(1)

            interruptibly(lambda: map_in_threads(fill, tasks, cores))
        array = array.copy(data=posterior.reshape(array.shape))
        return array.assign_coords(mcse=(array.dims, error.reshape(array.shape)))
