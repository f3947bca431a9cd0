"""Answers about the values themselves: the share above a threshold, and the level at which a new value lies."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Labels, Seed, Table
from pymc_quantile.compat import Result
from pymc_quantile.results.estimates import tail_probability
from pymc_quantile.results.opening import read_quantiles
from pymc_quantile.results.printing import answer_table
from pymc_quantile.results.thresholds import name_thresholds, read_thresholds

_COLUMNS = (
    *("mean", "median", "sd", "lower", "upper", "rows", "sample_share", "at_least", "at_most"),
    *("prior_driven", "unbounded_below", "unbounded_above", "in_bucket", "few_at_risk", "from_level"),
)


def exceedance(
    idata: Result,
    threshold: Any,
    ci_prob: float = 0.9,
    *,
    groups: Labels = None,
    new_groups: Labels = None,
    new_data: Table = None,
    tau: ArrayLike | None = None,
    by_columns: bool = False,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Each group's share of values strictly above a threshold; for survival times, the survival at that time.

    The answer is that of `draw_theta`, in a small part of the time and memory. A group with noisy readings
    or intervals that cross needs whole draws of θ, and takes longer.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `fit` or `regress` returned, or the result of your own model after `attach`.
    threshold : float, timedelta, str, list or mapping
        As for `prob_above`. A list gives a survival curve.
    new_groups : optional
        One label or a list, for groups that were not fitted, as in `predict`.
    tau : optional
        The fitted level to rely on, or a list. Of several, each group uses the one nearest to the threshold, and
        a regression gives a row for each.
    random_seed : int or Generator, optional
        The table comes from 400 to 4,000 draws a group, by default with a fixed seed.
    ci_prob, groups, new_data, by_columns
        As for `summary`.

    Returns
    -------
    DataFrame
        One row for each group, and for each threshold of a list.

        - ``mean``, ``median``, ``sd``, ``lower``, ``upper``: the posterior of the share. Past the last value
          that censoring lets the rows show, the estimates stay level, as a Kaplan-Meier curve does, and the interval
          reaches 0. Below the first, it reaches 1.
        - ``rows``, ``sample_share``: the group's rows, and their Kaplan-Meier share; NaN if censoring hides it.
        - ``at_least``, ``at_most``, ``in_bucket``, ``few_at_risk``: as in `summary`, for the share.
        - ``prior_driven``: censoring or late entry hides the share, or there are two rows or fewer.
        - ``unbounded_below``, ``unbounded_above``: the group's own rows cannot give that end of the
          interval. Either censoring hides it, or they all lie on one side of the threshold and it is borrowed.
        - ``from_level``: the level that was used, if there are several.

    See Also
    --------
    plot_exceedance
    prob_above : For the probability that the quantile is above a threshold.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.fit({"score": list(range(100))}, value="score", random_seed=1)
    >>> pmq.exceedance(idata, 79)[["mean", "sample_share"]].round(1).to_numpy()
    array([[0.2, 0.2]])
    """
    tail = tail_probability(ci_prob)
    quantiles = read_quantiles(idata, groups=groups, tau=tau, new_data=new_data, new_groups=new_groups)
    thresholds, inner = read_thresholds(threshold, quantiles.with_new_groups)
    labels, columns = quantiles.shares(thresholds, tail, np.random.default_rng(random_seed))
    # Monte Carlo error, or a change of the level that is used, must not make a survival curve rise.
    falling = np.argsort(-thresholds[:, 0])
    for name in ("mean", "median", "lower", "upper"):
        columns[name][falling] = np.sort(columns[name], axis=0)
    table = labels.frame({name: columns[name] for name in _COLUMNS if name in columns}, by_columns, inner)
    title = f"share of {labels.title(quantile=False)} above {name_thresholds(thresholds, labels)}"
    return answer_table(table, title=title, ci_prob=ci_prob, binned=labels.binned)


def centiles(
    idata: Result, new_data: Table, ci_prob: float = 0.9, *, population: bool = False, random_seed: Seed = 0
) -> pd.DataFrame:
    """For each new row, the share of values like it that lie below its own: its place on a centile chart.

    A row on a fitted curve gets that curve's level. Between and beyond the curves, the level follows the residual
    distribution, so fit levels that span the rows you will place. A tied value takes the middle of its step.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `regress` or `fit` returned.
    new_data : table
        The rows to place. It needs the column of values, and the formula's columns or the grouping columns.
    population : bool
        Whether to place each value among those of all groups together, and not within its own group. The rows then
        need no group.
    random_seed : int or Generator, optional
        The table comes from 400 draws, by default with a fixed seed.
    ci_prob : float
        The probability of the equal-tailed interval.

    Returns
    -------
    DataFrame
        Indexed like ``new_data``, with the ``mean``, ``median``, ``sd``, ``lower`` and ``upper`` of the level, from 0
        to 1.

    See Also
    --------
    plot_regression, exceedance

    Examples
    --------
    >>> import numpy as np, pymc_quantile as pmq
    >>> age = np.linspace(0, 10, 500)
    >>> table = {"age": age, "height": 75 + 6 * age + np.random.default_rng(1).normal(0, 4, 500)}
    >>> chart = pmq.regress("height ~ age", table, tau=[0.1, 0.5, 0.9], random_seed=1)
    >>> pmq.centiles(chart, {"age": 5, "height": [100, 105]})["median"].round(1).tolist()
    [0.1, 0.5]
    """
    tail = tail_probability(ci_prob)
    quantiles = read_quantiles(idata, population=population)
    index, columns = quantiles.centiles(new_data, tail, np.random.default_rng(random_seed))
    title = f"level of {quantiles.title(quantile=False)}" + (
        " over all groups together" if population else ""
    )
    return answer_table(pd.DataFrame(columns, index), title=title, ci_prob=ci_prob)
