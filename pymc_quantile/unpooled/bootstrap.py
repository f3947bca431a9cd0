"""The Bayesian bootstrap, and the weights that give its draws a prior on the quantile."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from pymc_quantile.aliases import Distribution, Seed
from pymc_quantile.core.checks import check_alpha, check_levels, check_rows, check_whole
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.likelihood.cells import log_cell_probabilities
from pymc_quantile.core.likelihood.truncated_dirichlet import quantile_cell
from pymc_quantile.core.variates import normalised
from pymc_quantile.data.memory import DEFAULT_MEMORY_LIMIT, MemoryLimit, check_memory
from pymc_quantile.data.reading.faults import name_groups
from pymc_quantile.data.tabulation import Tabulation, check_tabulation
from pymc_quantile.priors.given import prior_on_support
from pymc_quantile.results.blocks import BLOCK_SIZE
from pymc_quantile.unpooled.plain import labelled, plain_posteriors, warn_if_unseen
from pymc_quantile.warning import warn_user

# Weights are reported as poor when they leave fewer effective draws than both of these.
_ENOUGH_DRAWS = 100
_ENOUGH_SHARE = 0.1
_OWN_NAMES = ("chain", "draw", "tau", "beta", "theta", "probability", "beyond_data", "log_implied_prior")


def _bootstrap_alpha(alpha: Any, data: Tabulation) -> Floats:
    """One row of α, or one for each group; zeros stand for the limit."""
    n_groups, n_cells = data.counts.shape
    if np.ndim(alpha) == 0:
        if alpha == 0:
            return np.zeros((1, n_cells))
        alpha = [alpha] * n_cells
    mass = check_alpha(alpha, n_cells)
    check_rows(mass, n_groups, "alpha")
    return np.atleast_2d(mass)


def bayesian_bootstrap(
    data: Tabulation,
    *,
    tau: ArrayLike,
    alpha: ArrayLike = 0,
    draws: int = 1000,
    keep_theta: bool = True,
    random_seed: Seed = None,
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
) -> xr.Dataset:
    """Each group's Bayesian bootstrap: independent draws, and the exact distribution of the quantile.

    The probabilities θ of the support points have a plain Dirichlet(α) prior. There is no separate prior on
    the quantile and no pooling. Survey weights and censoring on one side are always taken. Intervals that do not
    cross, censoring on both sides and delayed entry need a positive ``alpha``.

    Parameters
    ----------
    data : Tabulation
        The result of `tabulate`.
    tau : float or list of float
        The level, in (0, 1). A list adds a ``tau`` dimension; levels share θ, so their draws never cross.
    alpha : float or array_like, default 0
        One concentration for all support points, or positive ones with the support on the last axis.
        0 is the classical bootstrap, the limit of equal α → 0, in which only values that were seen have mass.
    draws : int, default 1000
        How many draws to make. With 0, only the exact parts are filled.
    keep_theta : bool, default True
        Whether to return ``theta``, which takes 8 bytes for each draw, group and support point.
    random_seed : int or Generator, optional
        Makes the draws repeatable.
    memory_limit : float, str or None, default "4 GB"
        A larger result is refused at once. Give bytes, text such as ``"8 GB"``, or None for no limit.

    Returns
    -------
    xarray.Dataset
        ``beta`` (chain, draw, group) and ``theta`` (chain, draw, group, support) hold one chain of draws.
        ``probability`` (group, support) is the exact distribution of ``beta``, and ``log_implied_prior``
        the log of its distribution before the data. ``beyond_data`` (group) is the probability that ``beta``
        lies among censored values beyond every exact one; it is 1 for a group with no rows.

    Warns
    -----
    UserWarning
        If ``alpha`` is 0 and ``beyond_data`` passes 0.05. The limit puts that mass on one support point,
        drawn evenly from those that the censoring allows, so it depends on where the support ends.

    See Also
    --------
    bootstrap_weights : Give the draws a prior on the quantile.
    quantile_posterior : The exact posterior under such a prior.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> data = pmq.tabulate({"days": [3, 5, 8, 13, 21]}, value="days", support=[3, 5, 8, 13, 21])
    >>> bootstrap = pmq.bayesian_bootstrap(data, tau=0.5, random_seed=1)
    >>> bootstrap["probability"].values.round(4)
    array([[0.0625, 0.25  , 0.375 , 0.25  , 0.0625]])
    >>> bootstrap["theta"].shape
    (1, 1000, 1, 5)
    """
    check_tabulation(data)
    given_levels = check_levels(tau)
    data = data.for_levels(given_levels)
    mass = _bootstrap_alpha(alpha, data)
    draws = check_whole(draws, "draws", least=0)
    if data.group_dim in _OWN_NAMES:
        raise ValueError(f"The result has its own {data.group_dim!r}. Rename the `group` column.")
    levels = np.atleast_1d(given_levels)
    n_groups, n_cells = data.counts.shape
    check_memory(
        8 * n_groups * (draws * (keep_theta * n_cells + len(levels)) + 2 * n_cells * (len(levels) + 1)),
        memory_limit,
        "The bootstrap",
        "Pass `keep_theta=False`, or ask for fewer `draws`.",
    )

    rng = np.random.default_rng(random_seed)
    batch = max(1, BLOCK_SIZE // n_cells)
    probability = np.empty((len(levels), n_groups, n_cells))
    unseen = np.empty((len(levels), n_groups))
    beta = np.empty((1, draws, len(levels), n_groups), data.support.dtype)
    theta = np.empty((1, draws if keep_theta else 0, n_groups, n_cells))
    for group, posterior in enumerate(plain_posteriors(data, mass)):
        probability[:, group] = np.exp(normalised(posterior.log_cells(levels)))
        unseen[:, group] = probability[:, group, posterior.unseen].sum(axis=1)
        for start in range(0, draws, batch):
            rows = slice(start, start + batch)
            drawn = posterior.draw_theta(min(batch, draws - start), rng)
            for index, level in enumerate(levels):
                beta[0, rows, index, group] = data.support[quantile_cell(drawn, level)]
            if keep_theta:
                theta[0, rows, group] = drawn
    if mass.any():
        log_prior = log_cell_probabilities(mass, levels[:, None])
    else:
        log_prior = np.array(-np.log(n_cells))
        warn_if_unseen(data, unseen)

    result = labelled(data, levels, probability, "probability", has_default_prior=not mass.any()).to_dataset()
    result["log_implied_prior"] = (
        result["probability"].dims,
        np.broadcast_to(log_prior, probability.shape).copy(),
    )
    result["beyond_data"] = ("tau", data.group_dim), unseen
    result["beta"] = ("chain", "draw", "tau", data.group_dim), beta, dict(result["support"].attrs)
    if keep_theta:
        result["theta"] = ("chain", "draw", data.group_dim, "support"), theta
    result = result.assign_coords(chain=[0], draw=np.arange(draws))
    return result if given_levels.ndim else result.squeeze("tau")


def bootstrap_weights(bootstrap: xr.Dataset, *, prior: Distribution) -> xr.DataArray:
    """Weights that turn Bayesian bootstrap draws into draws from the posterior under ``prior``.

    A draw whose quantile is support point k gets a weight in proportion to ``prior[k]`` over the bootstrap's
    own prior, c_k(α). The weights serve for ``theta`` as well as ``beta``.

    Parameters
    ----------
    bootstrap : xarray.Dataset
        The result of `bayesian_bootstrap`.
    prior : array_like or distribution
        The prior on the quantile, as in `quantile_posterior`.

    Returns
    -------
    xarray.DataArray
        Shaped like ``bootstrap["beta"]``. Each group's weights sum to 1.

    Warns
    -----
    UserWarning
        If the prior is so far from the draws that under 100 of them, and under a tenth, remain effective.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> data = pmq.tabulate({"days": [3, 5, 8, 13, 21]}, value="days", support=[3, 5, 8, 13, 21])
    >>> bootstrap = pmq.bayesian_bootstrap(data, tau=0.5, draws=4000, random_seed=1)
    >>> weights = pmq.bootstrap_weights(bootstrap, prior=[0.4, 0.3, 0.1, 0.1, 0.1])
    >>> round(bootstrap["beta"].weighted(weights).mean().item())
    7
    """
    if not isinstance(bootstrap, xr.Dataset) or not {"beta", "log_implied_prior"} <= set(bootstrap):
        raise TypeError("`bootstrap` must be the whole Dataset that `bayesian_bootstrap` returns.")
    bootstrap = bootstrap.drop_vars([name for name in bootstrap.coords if str(name).startswith("rows_")])
    beta, log_implied = bootstrap["beta"], bootstrap["log_implied_prior"]
    support = bootstrap["support"].values
    if beta.size == 0:
        raise ValueError("`bootstrap` holds no draws. Call `bayesian_bootstrap` with `draws` above 0.")
    if not np.isin(beta.values, support).all():
        raise ValueError("`bootstrap` has draws outside its support. Pass it with the whole support.")
    # Selecting one group leaves no group dimension.
    group_dims = [dim for dim in log_implied.dims if dim not in ("tau", "support")]
    labels = bootstrap[group_dims[0]].values if group_dims else np.array(["selected"])
    chances = prior_on_support(prior, support)
    check_rows(chances, len(labels), "prior")
    with np.errstate(divide="ignore"):
        log_ratio = -log_implied + np.log(chances if group_dims else chances.ravel())
        log_probability = xr.ufuncs.log(bootstrap["probability"])

    cells = beta.copy(data=np.searchsorted(support, beta.values))
    log_weights = log_ratio.drop_vars("support").isel(support=cells).transpose(*beta.dims)
    draw_dims = [dim for dim in beta.dims if dim not in log_implied.dims]
    largest = log_weights.max(draw_dims)

    def groups_where(flags: xr.DataArray) -> str:
        return name_groups(labels[flags.values.reshape(-1, len(labels)).any(axis=0)])

    if (largest == -np.inf).any():
        raise ValueError(
            f"`prior` is 0 wherever the draws of {groups_where(largest == -np.inf)} fell. "
            "Call `quantile_posterior`, which needs no draws."
        )
    # The exact distribution also counts cells that matter under the prior and were never drawn.
    first, second = ((log_probability + power * log_ratio).reduce(logsumexp, "support") for power in (1, 2))
    n_draws = beta.size // largest.size
    poor = n_draws * xr.ufuncs.exp(2 * first - second) < min(_ENOUGH_DRAWS, _ENOUGH_SHARE * n_draws)
    if poor.any():
        warn_user(
            f"`prior` leaves few effective draws in {groups_where(poor)}, so answers may be far off. "
            "Make more draws, or call `quantile_posterior`, which needs none."
        )
    weights = xr.ufuncs.exp(log_weights - largest)
    return (weights / weights.sum(draw_dims)).rename("weight").drop_attrs(deep=False)
