"""The paper's closed-form relatives of the exact posterior."""

from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import gammaln

from pymc_quantile.aliases import Distribution
from pymc_quantile.core.checks import check_levels, check_rows
from pymc_quantile.core.compiled import Floats, Ints, as_ints
from pymc_quantile.core.likelihood.rank_weights import log_normal_weights
from pymc_quantile.core.variates import normalised
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.reading.faults import name_groups
from pymc_quantile.data.tabulation import Tabulation, check_tabulation
from pymc_quantile.priors.given import prior_on_support
from pymc_quantile.unpooled.plain import labelled, plain_posteriors, warn_if_unseen

_METHODS = ("small_alpha", "normal", "jeffreys")


def _log_substitution_likelihood(counts: Ints, tau: float) -> Floats:
    at_most, n = counts.cumsum(), counts.sum()
    ways = gammaln(n + 1) - gammaln(at_most + 1) - gammaln(n - at_most + 1)
    return ways + at_most * np.log(tau) + (n - at_most) * np.log1p(-tau)


def _check_plain_values(data: Tabulation, method: str) -> None:
    is_refused = data.n_censored > 0
    if not is_refused.any():
        counts, _ = group_counts(data)
        is_refused = ~(counts.is_exact & counts.suits_chain)
    if is_refused.any():
        raise ValueError(
            f"`method={method!r}` takes exact values only, with no `entry` or `survey_weight`, but there are "
            f"others in {name_groups(data.groups[is_refused])}. Call `quantile_posterior` or `fit`."
        )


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
    data : Tabulation
        The result of `tabulate`.
    tau : float or list of float
        The level, in (0, 1). A list adds a ``tau`` dimension.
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

    See Also
    --------
    quantile_posterior : The exact answer, which is also quick.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> data = pmq.tabulate({"days": [3, 5, 8, 13, 21]}, value="days", support=[3, 5, 8, 13, 21])
    >>> pmq.approximate_posterior(data, tau=0.5, method="small_alpha").values.round(4)
    array([[0.0625, 0.25  , 0.375 , 0.25  , 0.0625]])
    >>> pmq.approximate_posterior(data, tau=0.5, method="normal").values.round(2)
    array([[0.04, 0.24, 0.45, 0.24, 0.04]])
    """
    check_tabulation(data)
    if method not in _METHODS:
        raise ValueError(f"`method` must be one of {', '.join(map(repr, _METHODS))}, got {method!r}.")
    given_levels = check_levels(tau)
    n_groups, n_cells = data.counts.shape
    chances = np.full(n_cells, 1 / n_cells) if prior is None else prior_on_support(prior, data.support)
    check_rows(chances, n_groups, "prior")
    if method != "small_alpha":
        _check_plain_values(data, method)

    levels = np.atleast_1d(given_levels)
    logs = np.zeros((len(levels), n_groups, n_cells))
    unseen = np.ones((n_groups, n_cells), bool)
    if method == "small_alpha":
        for group, posterior in enumerate(plain_posteriors(data, np.zeros((1, n_cells)))):
            logs[:, group], unseen[group] = posterior.log_cells(levels), posterior.unseen
    else:
        log_likelihood = log_normal_weights if method == "normal" else _log_substitution_likelihood
        for group in np.flatnonzero(data.n_rows).tolist():
            logs[:, group] = [log_likelihood(as_ints(data.counts[group]), level) for level in levels]
            unseen[group] = False
    with np.errstate(divide="ignore"):
        logs += np.log(chances)
    impossible = np.isneginf(logs).all(axis=2).any(axis=0)
    if impossible.any():
        raise ValueError(
            f"`prior` is 0 at every value of {name_groups(data.groups[impossible])}, and `method={method!r}` "
            "allows no other point. Widen the prior, or call `quantile_posterior`."
        )
    probability = np.exp(normalised(logs))
    warn_if_unseen(data, probability.sum(axis=2, where=unseen))
    return labelled(data, given_levels, probability, "posterior", has_default_prior=prior is None)
