"""Draws of future values, of quantiles and of whole distributions, for fitted groups, new groups and new rows."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Labels, Seed, Table
from pymc_quantile.compat import Result
from pymc_quantile.core.checks import check_whole
from pymc_quantile.data.memory import DEFAULT_MEMORY_LIMIT, MemoryLimit, check_memory
from pymc_quantile.progress import silenced, with_progress
from pymc_quantile.results.blocks import WORKING_COPIES
from pymc_quantile.results.opening import read_quantiles
from pymc_quantile.results.reading import read_posterior
from pymc_quantile.results.theta import theta_by_group


def predict(
    idata: Result,
    *,
    groups: Labels = None,
    new_groups: Labels = None,
    new_data: Table = None,
    tau: ArrayLike | None = None,
    draws: int = 1000,
    size: int | None = None,
    random_seed: Seed = None,
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
    progressbar: bool = True,
) -> xr.DataArray:
    """Future values, uncensored, of fitted groups and of new ones.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `fit` or `regress` returned, or the result of your own model after `attach`.
    groups, new_groups : optional
        One label or a list, of groups that were fitted and of groups that were not. By default, all fitted groups if
        no new one is named. A new group draws its quantile from π.
    new_data : table, optional
        For a result of `regress`, in place of both: the rows to predict.
    tau : optional
        One level or a list. All by default. Each level is a fit of its own, with its own predictions.
    draws : int
        How many draws to make. With ``size``, each has its own θ.
    size : int, optional
        Draw this many values from each θ, along a last dimension ``"row"``.
    random_seed : int or Generator, optional
        The same seed and arguments give the same draws.
    memory_limit : float, str or None
        A request that would need more is refused. Bytes, text such as ``"8 GB"``, or None for no limit.
    progressbar : bool
        Whether to show progress once the work has taken a few seconds.

    Returns
    -------
    DataArray
        Values over (draw, [tau], group, [row]): support points, or on binned data anywhere in their cells. The
        coordinate ``new`` marks new groups.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 9 + ["b"] * 9, "score": [*range(9), *range(20, 29)]}
    >>> idata = pmq.fit(table, value="score", group="team", tau=0.5, random_seed=1)
    >>> future = pmq.predict(idata, groups="a", new_groups="c", random_seed=1)
    >>> future.shape, future.new.to_series().to_dict()
    ((1000, 2), {'a': False, 'c': True})
    """
    quantiles = read_quantiles(idata, groups=groups, tau=tau, new_data=new_data, new_groups=new_groups)
    draws, size = check_whole(draws, "draws"), None if size is None else check_whole(size, "size")
    with silenced(not progressbar):
        return quantiles.draw_values(draws, size, np.random.default_rng(random_seed), memory_limit)


def predict_quantile(
    idata: Result,
    *,
    new_data: Table = None,
    population: bool = False,
    tau: ArrayLike | None = None,
    draws: int = 1000,
    random_seed: Seed = None,
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
) -> xr.DataArray:
    """The quantile of a new group, of which no value has been seen, or that of a regression at new rows.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result with draws of ``pi``, or one of `regress`.
    new_data : table, optional
        For a result of `regress`: the rows at which to give the quantile, along a last dimension ``"row"``.
    population : bool
        Whether to give the quantile of all groups' values together. A regression integrates over its group effects,
        so ``new_data`` needs no groups. For `fit`, each fitted group counts by its rows.
    tau : optional
        One level or a list. All by default. A new group of `fit` has its levels drawn apart, so they may cross.
    draws, random_seed, memory_limit
        As for `predict`.

    Returns
    -------
    DataArray
        Support points, over (draw, [tau]), with the coordinate ``new`` set to True. If over 5% of the draws lie
        past all that the rows can show, those are infinite, or the scale's limit. A model with a π for each arm has
        that dimension too.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 9 + ["b"] * 9, "score": [*range(9), *range(20, 29)]}
    >>> idata = pmq.fit(table, value="score", group="team", tau=0.5, random_seed=1)
    >>> pmq.predict_quantile(idata, draws=500, random_seed=1).shape
    (500,)
    """
    quantiles = read_quantiles(idata, tau=tau, new_data=new_data, population=population)
    draws = check_whole(draws, "draws")
    return quantiles.draw_quantiles(draws, np.random.default_rng(random_seed), memory_limit)


def draw_theta(
    idata: Result,
    *,
    groups: Labels = None,
    tau: ArrayLike | None = None,
    draws: int = 1000,
    random_seed: Seed = None,
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
    progressbar: bool = True,
) -> xr.DataArray:
    """Draws of θ, each group's probabilities over the support, given the data.

    Any feature of a group's distribution follows from them, such as a tail probability or the mean. The draws
    are exact given those of the quantile. Only for a group with intervals that cross, or noisy readings, do they
    come from a short Markov chain.

    Parameters
    ----------
    idata, groups, tau, draws, random_seed, memory_limit, progressbar
        As for `predict`, but not a regression. Each level is a fit of its own, with its own θ.

    Returns
    -------
    DataArray
        Over (draw, [tau], group, support).

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.fit({"days": [3, 5, 8, 8, 8, 13, 21]}, value="days", tau=0.5, random_seed=1)
    >>> theta = pmq.draw_theta(idata, random_seed=1)
    >>> bool(0.2 < theta.where(theta.support > 10).sum("support").mean() < 0.4)  # Pr(next value > 10)
    True
    """
    posterior = read_posterior(idata).select(groups, tau)
    n_groups, n_cells = posterior.require_data("`draw_theta`").counts.shape
    draws, n_levels = check_whole(draws, "draws"), len(posterior.levels)
    n_bytes = 8 * draws * n_cells * (n_levels * n_groups + WORKING_COPIES)
    what = f"{draws:,} draws of θ for {n_groups:,} groups"
    check_memory(n_bytes, memory_limit, what, "Ask for fewer `groups`, `draws` or levels of `tau`.")
    rng = np.random.default_rng(random_seed)
    out = np.empty((draws, n_levels, n_groups, n_cells))
    thetas = theta_by_group(posterior, posterior.pick_samples(draws, rng), rng)
    with silenced(not progressbar):
        for level, group, theta in with_progress(thetas, n_levels * n_groups, "Drawing θ"):
            out[:, level, group] = theta
    return posterior.labelled(out, ("draw", "tau", posterior.groups.name, "support"), "theta")
