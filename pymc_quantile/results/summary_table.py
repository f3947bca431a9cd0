"""One row for each group: its estimate, its interval and how far to trust them."""

import pandas as pd
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Labels, Table
from pymc_quantile.compat import Result
from pymc_quantile.results.flags import BOUNDS, FLAGS
from pymc_quantile.results.opening import read_quantiles
from pymc_quantile.results.printing import answer_table

_COLUMNS = (
    *("mean", "median", "sd", "lower", "upper"),
    *("rows", "censored", "sample_quantile", *BOUNDS),
    *("ess", "r_hat"),
    *FLAGS,
    *("effective_rows", "share_below", "off"),
)


def summary(
    idata: Result,
    ci_prob: float = 0.9,
    *,
    groups: Labels = None,
    new_data: Table = None,
    tau: ArrayLike | None = None,
    by_columns: bool = False,
    monotone: bool = False,
    var_name: str | None = None,
) -> pd.DataFrame:
    """Each group's quantile, with an interval, diagnostics and flags.

    Parameters
    ----------
    idata : InferenceData, DataTree or DataArray
        What `fit`, ``pm.sample`` or `quantile_posterior` returned. A result of `regress` gets a row for each
        pattern, a distinct combination of the formula's columns.
    ci_prob : float
        The interval is equal-tailed and holds at least this probability. On binned data it runs to the outer
        edges of its end cells.
    groups, tau : optional
        One group or level, or a list. All by default. ``groups={"carrier": "UA"}`` chooses by a grouping column.
    new_data : table, optional
        For a result of `regress`: the rows at which to give the quantile, in place of the fitted patterns.
    by_columns : bool
        Whether the index has a level for each grouping column, in its own type and order, and not one label.
    monotone : bool
        Each level has a posterior of its own, so estimates can cross. True rearranges each group's posteriors so
        that no mean, median or bound falls as the level rises.
    var_name : str, optional
        The variable that holds the quantiles, if it is not ``beta`` or ``k``.

    Returns
    -------
    DataFrame
        Numbers and booleans, indexed by group, or by group and ``tau``. A unit heads the columns and is in
        ``attrs["unit"]``. Columns that need what the result lacks are left out. It prints only the estimate,
        its interval and any reason for care; ``.to_string()`` shows all.

        - ``mean``, ``median``, ``sd``, ``lower``, ``upper``: the posterior of the quantile. An end or an estimate
          that lies past all that the rows can show is infinite, or the scale's limit, unless you gave a prior.
        - ``rows``, ``censored``: how many values the group has, and how many of them are not exact.
        - ``effective_rows``: with survey weights, clusters or strata, how many independent rows they are worth.
          ``censored`` is on a like scale.
        - ``sample_quantile``: the Kaplan-Meier quantile of the group's rows; NaN if censoring hides it.
        - ``at_least``, ``at_most``: where the rows place the sample quantile, such as its bucket. Only with
          censored data.
        - ``ess``, ``r_hat``: bulk ESS and rank R-hat. A posterior on one point has an R-hat of 1.
        - ``prior_driven``: the answer rests on the prior or other groups more than on its own rows.
        - ``unbounded_below``, ``unbounded_above``: the group's own rows cannot give that end of the interval.
          If it is finite, it is borrowed from other groups or comes from the prior.
        - ``at_edge``: the interval reaches an end of the support.
        - ``mean_outside``: a far tail has pulled the mean outside the interval. Report the median.
        - ``stands_apart``: the interval lies far from the other groups.
        - ``in_bucket``: the rows place it only between ``at_least`` and ``at_most``.
        - ``few_at_risk``: with delayed entry, too few rows are at risk early on to tell the quantile.
        - ``share_below``, ``off``: for a regression's patterns, as in `check_regression`.

    Warns
    -----
    UserWarning
        If late entry hides the quantile in half of the groups or more, or if censoring does and a prior that you
        gave closes those intervals.

    See Also
    --------
    ranks, prob_above, plot_intervals

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"days": [3, 5, 8, 8, 8, 13, 21]}
    >>> idata = pmq.fit(table, value="days", tau=0.5, random_seed=1)
    >>> pmq.summary(idata)[["median", "rows", "sample_quantile"]].to_numpy()
    array([[8., 7., 8.]])
    """
    quantiles = read_quantiles(idata, var_name, groups=groups, tau=tau, new_data=new_data)
    columns = quantiles.estimates(ci_prob, monotone, "all")
    quantiles.warn_of_priors(columns)
    table = quantiles.frame({name: columns[name] for name in _COLUMNS if name in columns}, by_columns)
    return answer_table(table, title=quantiles.title(), ci_prob=ci_prob, **quantiles.scale)
