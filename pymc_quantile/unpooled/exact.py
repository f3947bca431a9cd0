"""Each group's posterior on its own, under a fixed prior."""

import numpy as np
import xarray as xr
from numpy.random import Generator
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Distribution, Seed
from pymc_quantile.core.checks import check_levels, check_rows, check_whole
from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.likelihood.cells import log_cell_probabilities
from pymc_quantile.core.likelihood.latent import fill_quantile_conditionals
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.threads import available_cores
from pymc_quantile.core.variates import draw_cells
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.memory import DEFAULT_MEMORY_LIMIT, MemoryLimit, check_memory
from pymc_quantile.data.tabulation import Tabulation, check_tabulation
from pymc_quantile.priors.defaults import common_alpha, default_prior
from pymc_quantile.priors.given import prior_on_support
from pymc_quantile.priors.statistics import TableStatistics
from pymc_quantile.progress import progress
from pymc_quantile.unpooled.labelling import labelled

# Independent chains, so that their spread also shows any that is stuck.
_CHAINS = 20


def _sample_group(
    counts: Ints, alpha: Floats, weights: Floats, log_prior: Floats, tau: float, draws: int, rng: Generator
) -> tuple[Floats, Floats]:
    """The posterior of a group with latent values as an average over them, and its standard error."""
    log_rest, kept = log_prior - log_cell_probabilities(alpha, tau), -(-draws // _CHAINS)
    logs = np.empty((kept + max(50, kept // 4), len(alpha)))
    means = []
    for _ in range(_CHAINS):
        with np.errstate(divide="ignore"):
            cells = as_ints(draw_cells(np.log(weights * (alpha + counts)), rng))
        fill_quantile_conditionals(alpha, counts, weights, cells, log_rest, tau, rng, logs)
        means.append(np.exp(logs[-kept:]).mean(axis=0))
    return np.mean(means, axis=0), np.std(means, axis=0, ddof=1) / np.sqrt(_CHAINS)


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

    It is exact for exact values and for censoring on one side. A group with intervals, noisy readings or
    censoring on both sides is sampled, and the result then has a coordinate ``mcse``: the Monte Carlo standard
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
        Probabilities over ([tau], group, support). `summary` and the plots take it.

    Examples
    --------
    >>> import numpy as np, pymc_quantile as pmq
    >>> data = pmq.tabulate([10, 20, 30, 40], support=[10, 20, 30, 40])
    >>> pmq.quantile_posterior(data, tau=0.5, alpha=np.ones(4), prior=np.full(4, 0.25)).values.round(3)
    array([[0.15, 0.35, 0.35, 0.15]])
    """
    check_tabulation(data)
    levels = check_levels(tau)
    n_groups, n_cells = data.counts.shape
    draws = check_whole(draws, "draws")
    listed = np.atleast_1d(levels)
    needed = 8 * data.counts.size * (2 * len(listed) + 3)
    check_memory(needed, memory_limit, "the posterior", "use fewer levels, groups or support points")
    statistics = TableStatistics(data)
    theta_prior = ThetaPrior.of(common_alpha(statistics) if alpha is None else alpha, n_cells)
    theta_prior.check_suits(data.support, n_groups, data.has_latent_rows)
    if prior is None:
        priors = np.array([default_prior(statistics, theta_prior, level) for level in listed])[:, None]
    else:
        check_rows(priors := prior_on_support(prior, data.support), n_groups, "prior")
    with np.errstate(divide="ignore"):
        log_prior = np.broadcast_to(np.log(priors), (len(listed), n_groups, n_cells))

    counts, latent = group_counts(data)
    posterior = theta_prior.log_table(counts, listed, available_cores())
    posterior += log_prior
    posterior -= posterior.max(axis=-1, keepdims=True)
    np.exp(posterior, out=posterior)
    posterior /= posterior.sum(axis=-1, keepdims=True)
    if not len(latent):
        return labelled(data, levels, posterior, "posterior")

    error = np.zeros_like(posterior)
    rng = np.random.default_rng(random_seed)
    groups = np.unique(latent.group)
    mass = as_floats(theta_prior.alpha, data.counts.shape)
    with progress("Sampling", len(groups), progressbar) as advance:
        for group in groups:
            weights = as_floats(latent.take(latent.group == group).cell_weights(n_cells))
            for at, level in enumerate(listed):
                posterior[at, group], error[at, group] = _sample_group(
                    as_ints(data.counts[group]), mass[group], weights, log_prior[at, group], level, draws, rng
                )
            advance(1)
    mcse = labelled(data, levels, error, "mcse").variable
    return labelled(data, levels, posterior, "posterior").assign_coords(mcse=mcse)
