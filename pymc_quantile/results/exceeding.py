"""Each group's share of values above a threshold."""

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
    ci_prob : float
        The probability of the equal-tailed interval.
    groups : optional
        One group, a list, or a dict of values of the grouping columns. All by default.
    new_groups : optional
        One label or a list, for groups that were not fitted, as in `predict`.
    new_data : table, optional
        For a result of `regress`: the rows at which to give the share. By default, the fitted patterns.
    tau : optional
        The fitted level to rely on, or a list. Of several, each group uses the one nearest to the threshold, and
        a regression gives a row for each.
    by_columns : bool
        Whether the index has a level for each grouping column, as in `summary`.
    random_seed : int or Generator, optional
        The table comes from 400 to 4,000 draws a group, by default with a fixed seed.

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
