"""Posterior probabilities about the groups' quantiles."""

from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Labels
from pymc_quantile.compat import Result
from pymc_quantile.data.reading.durations import NANOSECONDS
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.reading import read_posterior
from pymc_quantile.results.selection import find_groups


def _in_units(threshold: Any, posterior: Posterior) -> float:
    if isinstance(threshold, timedelta | np.timedelta64):
        if posterior.unit is None or posterior.unit not in NANOSECONDS:
            raise TypeError("`threshold` is a duration, but the fitted values were not. Give a number.")
        threshold = pd.Timedelta(threshold) / pd.Timedelta(NANOSECONDS[posterior.unit])
    if not isinstance(threshold, Real) or np.isnan(float(threshold)):
        raise TypeError(f"`threshold` must be one number in the units of the data, got {threshold!r:.60}.")
    return float(threshold)


def prob_above(
    idata: Result,
    threshold: Any,
    *,
    groups: Labels = None,
    tau: ArrayLike | None = None,
    var_name: str | None = None,
) -> pd.Series:
    """For each group, the probability that its quantile is strictly above a threshold.

    Parameters
    ----------
    idata : InferenceData, DataTree or DataArray
        What `fit`, ``pm.sample`` or `quantile_posterior` returned.
    threshold : float or timedelta
        In the units of the data. It is compared with the support points, also on binned data.
    groups, tau : optional
        One group or level, or a list. All by default.
    var_name : str, optional
        The variable that holds the quantiles, if it is not ``beta`` or ``k``.

    Returns
    -------
    Series
        Indexed like `summary`.

    See Also
    --------
    draw_theta : For the probability that a single value is above a threshold.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 19 + ["b"] * 19, "score": [*range(19), *range(20, 39)]}
    >>> idata = pmq.fit(table, value="score", group="team", tau=0.5, random_seed=1)
    >>> pmq.prob_above(idata, 19).round(1).to_dict()
    {'a': 0.0, 'b': 1.0}
    """
    posterior = read_posterior(idata, var_name).select(groups, tau)
    limit = _in_units(threshold, posterior)
    parts = [block.probability[..., block.points > limit].sum(axis=-1) for block in posterior.blocks()]
    return posterior.frame({"prob_above": np.minimum(np.hstack(parts), 1.0)})["prob_above"]


def prob_greater(
    idata: Result, a: Any, b: Any, *, tau: ArrayLike | None = None, var_name: str | None = None
) -> float | pd.Series:
    """The probability that the quantile of group ``a`` is strictly greater than that of group ``b``.

    Two quantiles can sit on the same support point, so this and its reverse may sum to less than 1. The rest
    is the probability of a tie. A result without draws of each group treats the two as independent.

    Parameters
    ----------
    idata : InferenceData, DataTree or DataArray
        What `fit`, ``pm.sample`` or `quantile_posterior` returned.
    a, b
        The labels of two groups.
    tau : optional
        One level or a list. All by default.
    var_name : str, optional
        The variable that holds the quantiles, if it is not ``beta`` or ``k``.

    Returns
    -------
    float or Series
        With several levels, one probability for each.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 19 + ["b"] * 19, "score": [*range(19), *range(20, 39)]}
    >>> idata = pmq.fit(table, value="score", group="team", tau=0.5, random_seed=1)
    >>> round(pmq.prob_greater(idata, "b", "a"), 1)
    1.0
    """
    posterior = read_posterior(idata, var_name).select(tau=tau)
    first, second = (find_groups(posterior.groups, [label])[0] for label in (a, b))
    if posterior.draws is not None:
        chance = (posterior.draws[..., first] > posterior.draws[..., second]).mean(axis=(0, 1))
    else:
        assert posterior.table is not None
        pairs = posterior.table[:, first, 1:] * posterior.table[:, second, :-1].cumsum(axis=1)
        chance = np.minimum(pairs.sum(axis=1), 1.0) * (first != second)
    if posterior.by_level:
        return pd.Series(chance, pd.Index(posterior.levels, name="tau"), name="prob_greater")
    return float(chance[0])


def group_posterior(
    idata: Result, *, groups: Labels = None, tau: ArrayLike | None = None, var_name: str | None = None
) -> xr.DataArray:
    """The probability that each group's quantile sits on each support point.

    Parameters
    ----------
    idata : InferenceData, DataTree or DataArray
        What `fit`, ``pm.sample`` or `quantile_posterior` returned.
    groups, tau : optional
        One group or level, or a list. All by default.
    var_name : str, optional
        The variable that holds the quantiles, if it is not ``beta`` or ``k``.

    Returns
    -------
    DataArray
        Over ([tau], group, support), in the form that `quantile_posterior` returns. It may be a read-only
        view of the result.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.fit({"days": [3, 5, 8, 8, 8, 13, 21]}, value="days", tau=0.5, random_seed=1)
    >>> float(pmq.group_posterior(idata).idxmax("support").item())
    8.0
    """
    posterior = read_posterior(idata, var_name).select(groups, tau)
    if posterior.support is None:
        raise ValueError(
            "The draws lie on no `support` coordinate of this result. Call `pmq.attach(idata, model, data)` first."
        )
    if posterior.table is None:
        table = np.concatenate([block.probability for block in posterior.blocks()], axis=1)
    else:
        table = posterior.table.view()
        table.flags.writeable = False
    return posterior.labelled(table, ("tau", posterior.groups.name, "support"), "probability")
