"""The paper's relatives of the exact posterior: closed-form likelihoods, and the Bayesian bootstrap."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import xarray as xr
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.special import gammaln, logsumexp

from pymc_quantile.aliases import Distribution, Seed
from pymc_quantile.core.checks import check_alpha, check_levels, check_rows, check_whole
from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.likelihood.cells import log_cell_probabilities, log_normal_weights
from pymc_quantile.core.likelihood.table import log_joint_table
from pymc_quantile.core.likelihood.truncated_dirichlet import quantile_cell
from pymc_quantile.core.theta_draws import free_sampler
from pymc_quantile.core.variates import normalised
from pymc_quantile.data.counting import group_counts, sampled_groups
from pymc_quantile.data.memory import DEFAULT_MEMORY_LIMIT, MemoryLimit, check_memory
from pymc_quantile.data.reading.faults import name_groups
from pymc_quantile.data.tabulation import Tabulation, check_tabulation
from pymc_quantile.priors.defaults import DRAWS_FOR_A_MEAN
from pymc_quantile.results.blocks import blocks_of
from pymc_quantile.results.empirical import USUAL_TAIL
from pymc_quantile.unpooled.exact import labelled, log_prior_of
from pymc_quantile.warning import warn_user

_ENOUGH_SHARE = 0.1  # weights are poor if the effective draws are under this share, and too few for a mean
_OWN_NAMES = ("chain", "draw", "tau", "beta", "theta", "probability", "beyond_data", "log_implied_prior")


class _PlainPosterior:
    """One group's posterior under the plain Dirichlet, for a positive α or in the limit of equal α → 0.

    In the limit, which takes censoring on one side, only cells with exact values have mass. Values censored above
    every exact one are the exception: all their mass goes to one cell, any that they allow being as likely.

    ``unseen`` marks the cells past the data: those from the last censored value's on, if no other row is there.
    """

    def __init__(self, group: GroupCounts, alpha: Floats) -> None:
        [(_, part, self._facing)] = group.facing_right()
        counts, censored = part.exact[0], part.right[0]
        self._n_cells = len(counts)
        cells, inside = np.arange(self._n_cells), counts + part.opened[0] + part.closed[0]
        bound = int(np.flatnonzero(censored).max(initial=0))
        unseen = (cells >= bound) & ~(inside + part.left[0])[bound:].any()
        if part.left.any() and not inside[: (limit := np.flatnonzero(part.left[0])[0]) + 1].any():
            unseen |= cells <= limit
        self.unseen = self._facing.cells(unseen)

        self._n_shared = 0 if alpha.any() else int(unseen.sum())
        self._cells, self._alpha, self._counts = cells, self._facing.cells(alpha), part
        if alpha.any():
            return
        mass, censored = as_floats(counts).copy(), censored.copy()
        if self._n_shared:
            # One cell stands for all the unseen ones, and the values censored there are exact in it.
            mass[bound], censored[bound] = censored[bound] or 1.0, 0
        # The exact counts take the place of α.
        self._cells = np.flatnonzero(mass)
        self._alpha = mass[self._cells]
        self._counts = GroupCounts.of(0, np.diff(censored.cumsum()[self._cells], prepend=0))

    def log_cells(self, levels: Floats) -> Floats:
        """log Pr(quantile in cell | data), levels by cells."""
        joint = log_joint_table(self._counts, self._alpha, self._facing.levels(as_floats(levels)))
        kept = normalised(joint[:, 0])
        out = np.full((len(levels), self._n_cells), -np.inf)
        out[:, self._cells] = kept
        if self._n_shared:
            out[:, -self._n_shared :] = kept[:, -1:] - np.log(self._n_shared)
        return self._facing.cells(out)

    def draw_theta(self, n_draws: int, rng: Generator) -> Floats:
        """Independent draws of θ, draws by cells."""
        cells = np.tile(self._cells, (n_draws, 1))
        if self._n_shared:
            cells[:, -1] += rng.integers(self._n_shared, size=n_draws)
        out = np.zeros((n_draws, self._n_cells))
        kept = np.exp(free_sampler(self._counts)(self._alpha, n_draws, rng))
        np.put_along_axis(out, cells, kept, axis=1)
        return self._facing.cells(out)


def _plain_posteriors(data: Tabulation, alpha: Floats) -> Iterator[_PlainPosterior]:
    """Each group's posterior under the plain Dirichlet. ``alpha`` has one row, or one for each group."""
    if (is_sampled := sampled_groups(data)).any():
        raise ValueError(
            "There are noisy readings, or intervals that overlap with neither holding the other, in "
            f"{name_groups(data.groups[is_sampled])}. They have no closed form. Call `fit`, which samples such rows."
        )
    counts, _ = group_counts(data)
    is_two_sided = counts.right.any(axis=1) & counts.left.any(axis=1)
    if not alpha.any() and (refused := is_two_sided | (counts.opened + counts.entered).any(axis=1)).any():
        raise ValueError(
            "There are intervals, censoring on both sides or delayed entry in "
            f"{name_groups(data.groups[refused])}, which the limit of α → 0 does not take. "
            "Call `fit` or `quantile_posterior`, or give `bayesian_bootstrap` a positive `alpha`."
        )
    for group, own in enumerate(np.broadcast_to(alpha, data.counts.shape)):
        yield _PlainPosterior(counts.take([group]), np.array(own))


def _warn_if_unseen(data: Tabulation, unseen: Floats) -> None:
    """``unseen`` is the probability that the quantile lies past the data, levels by groups."""
    if (flagged := (unseen > USUAL_TAIL).any(axis=0)).any():
        warn_user(
            f"The data do not bound the quantile of {name_groups(data.groups[flagged])}: with probability "
            f"up to {unseen.max():.2f} it lies among censored values beyond every exact one, or there are no "
            "rows. Those probabilities and draws rest on the prior and on where the support ends. `summary` "
            "reports them as an open end, unless you gave a prior."
        )


def _log_substitution_likelihood(counts: Ints, tau: float) -> Floats:
    at_most, n = counts.cumsum(), counts.sum()
    ways = gammaln(n + 1) - gammaln(at_most + 1) - gammaln(n - at_most + 1)
    return ways + at_most * np.log(tau) + (n - at_most) * np.log1p(-tau)


def approximate_posterior(
    data: Tabulation,
    *,
    tau: ArrayLike,
    method: Literal["small_alpha", "normal", "jeffreys"],
    prior: Distribution = None,
) -> xr.DataArray:
    """The posterior of each group's quantile from a likelihood that needs no α, to set beside the exact one.

    Parameters
    ----------
    data, tau
        As for `quantile_posterior`.
    method : {"small_alpha", "normal", "jeffreys"}
        For a group of n values:

        - ``"small_alpha"``: the limit of the exact posterior as equal α → 0 (the paper's Proposition 4).
          The value of rank r, counted from 0, has likelihood Binomial(r; n − 1, τ), and tied values add up.
          Points with no value get nothing. This method alone takes censoring, on one side in each group.
        - ``"normal"``: the same with a normal curve for the binomial. It is poor when n·τ·(1 − τ) is small.
        - ``"jeffreys"``: Jeffreys' substitution likelihood, Binomial(values at or below the point; n, τ).
          It does not fall to 0 outside the data, so the prior and the ends of the support matter. It is
          meant for data with few ties: with many, it can favour the point below the quantile.
    prior : array_like or distribution, optional
        The prior on the quantile, as in `quantile_posterior`. Here the default makes all support points
        equally likely, and the result is the likelihood scaled to sum to 1.

    Returns
    -------
    xarray.DataArray
        Probabilities by group and support. A group with no rows keeps its prior.

    Warns
    -----
    UserWarning
        If a group has no rows, or its quantile may well lie among censored values beyond every exact one.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> data = pmq.tabulate({"days": [3, 5, 8, 13, 21]}, value="days", support=[3, 5, 8, 13, 21])
    >>> pmq.approximate_posterior(data, tau=0.5, method="small_alpha").values.round(4)
    array([[0.0625, 0.25  , 0.375 , 0.25  , 0.0625]])
    """
    check_tabulation(data)
    if method not in ("small_alpha", "normal", "jeffreys"):
        raise ValueError(f"`method` must be one of 'small_alpha', 'normal', 'jeffreys', got {method!r}.")
    levels, (n_groups, n_cells) = check_levels(tau), data.counts.shape
    log_prior = 0.0 if prior is None else log_prior_of(prior, data.support, n_groups)
    logs, unseen = np.zeros((levels.size, n_groups, n_cells)), np.ones((n_groups, n_cells), bool)
    if method == "small_alpha":
        for group, posterior in enumerate(_plain_posteriors(data, np.zeros(n_cells))):
            logs[:, group], unseen[group] = posterior.log_cells(levels.ravel()), posterior.unseen
    else:
        if not (refused := data.n_censored > 0).any():
            counts, _ = group_counts(data)
            refused = ~(counts.is_exact & counts.suits_recursion)
        if refused.any():
            raise ValueError(
                f"`method={method!r}` takes exact values only, with no `entry` or `survey_weight`, but there are "
                f"others in {name_groups(data.groups[refused])}. Call `quantile_posterior` or `fit`."
            )
        log_likelihood = log_normal_weights if method == "normal" else _log_substitution_likelihood
        for group in np.flatnonzero(data.n_rows).tolist():
            logs[:, group] = [log_likelihood(as_ints(data.counts[group]), level) for level in levels.flat]
            unseen[group] = False
    logs += log_prior
    if (impossible := np.isneginf(logs).all(axis=2).any(axis=0)).any():
        raise ValueError(
            f"`prior` is 0 at every value of {name_groups(data.groups[impossible])}, and `method={method!r}` "
            "allows no other point. Widen the prior, or call `quantile_posterior`."
        )
    probability = np.exp(normalised(logs))
    _warn_if_unseen(data, probability.sum(axis=2, where=unseen))
    return labelled(data, levels, probability, "posterior", has_default_prior=prior is None, borrows=False)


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
    data, tau, random_seed, memory_limit
        As for `quantile_posterior`. Several levels share θ, so their draws never cross.
    alpha : float or array_like, default 0
        One concentration for all support points, or positive ones with the support on the last axis.
        0 is the classical bootstrap, the limit of equal α → 0, in which only values that were seen have mass.
    draws : int, default 1000
        How many draws to make. With 0, only the exact parts are filled.
    keep_theta : bool, default True
        Whether to return ``theta``, which takes 8 bytes for each draw, group and support point.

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
    bootstrap_weights, quantile_posterior

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> data = pmq.tabulate({"days": [3, 5, 8, 13, 21]}, value="days", support=[3, 5, 8, 13, 21])
    >>> bootstrap = pmq.bayesian_bootstrap(data, tau=0.5, random_seed=1)
    >>> bootstrap["probability"].values.round(4)
    array([[0.0625, 0.25  , 0.375 , 0.25  , 0.0625]])
    """
    check_tabulation(data)
    levels, draws = check_levels(tau).ravel(), check_whole(draws, "draws", least=0)
    data, (n_groups, n_cells) = data.for_levels(levels), data.counts.shape
    if is_limit := bool(np.ndim(alpha) == 0 and alpha == 0):
        mass = np.zeros(n_cells)
    else:
        mass = np.atleast_2d(check_alpha(alpha if np.ndim(alpha) else np.full(n_cells, alpha), n_cells))
        check_rows(mass, n_groups, "alpha")
    if data.group_dim in _OWN_NAMES:
        raise ValueError(f"The result has its own {data.group_dim!r}. Rename the `group` column.")
    needed = 8 * n_groups * (draws * (keep_theta * n_cells + len(levels)) + 2 * n_cells * (len(levels) + 1))
    check_memory(needed, memory_limit, "The bootstrap", "Pass `keep_theta=False`, or ask for fewer `draws`.")

    rng = np.random.default_rng(random_seed)
    probability, unseen = np.empty((len(levels), n_groups, n_cells)), np.empty((len(levels), n_groups))
    beta = np.empty((1, draws, len(levels), n_groups), data.support.dtype)
    theta = np.empty((1, draws if keep_theta else 0, n_groups, n_cells))
    for group, posterior in enumerate(_plain_posteriors(data, mass)):
        probability[:, group] = np.exp(normalised(posterior.log_cells(levels)))
        unseen[:, group] = probability[:, group, posterior.unseen].sum(axis=1)
        for rows in blocks_of(draws, n_cells):
            drawn = posterior.draw_theta(rows.stop - rows.start, rng)
            for index, level in enumerate(levels):
                beta[0, rows, index, group] = data.support[quantile_cell(drawn, level)]
            if keep_theta:
                theta[0, rows, group] = drawn
    log_prior = np.full(probability.shape, -np.log(n_cells))
    if is_limit:
        _warn_if_unseen(data, unseen)
    else:
        log_prior[:] = log_cell_probabilities(mass, levels[:, None])

    exact = labelled(data, levels, probability, "probability", has_default_prior=is_limit, borrows=False)
    result = exact.to_dataset().assign(log_implied_prior=(exact.dims, log_prior))
    result["beyond_data"] = ("tau", data.group_dim), unseen
    result["beta"] = ("chain", "draw", "tau", data.group_dim), beta, dict(result["support"].attrs)
    if keep_theta:
        result["theta"] = ("chain", "draw", data.group_dim, "support"), theta
    result = result.assign_coords(chain=[0], draw=np.arange(draws))
    return result if np.ndim(tau) else result.squeeze("tau")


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
    log_prior = log_prior_of(prior, support, len(labels))
    log_ratio = -log_implied + (log_prior if group_dims else log_prior.ravel())
    with np.errstate(divide="ignore"):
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
    poor = n_draws * xr.ufuncs.exp(2 * first - second) < min(DRAWS_FOR_A_MEAN, _ENOUGH_SHARE * n_draws)
    if poor.any():
        warn_user(
            f"`prior` leaves few effective draws in {groups_where(poor)}, so answers may be far off. "
            "Make more draws, or call `quantile_posterior`, which needs none."
        )
    weights = xr.ufuncs.exp(log_weights - largest)
    return (weights / weights.sum(draw_dims)).rename("weight").drop_attrs(deep=False)
