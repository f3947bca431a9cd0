"""Tables with a row for each group: its quantile, its rank, and how it and its values compare with a threshold."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pymc_quantile.aliases import Labels, Seed, Table
from pymc_quantile.compat import Result
from pymc_quantile.results.blocks import Columns, blocks_of, count_cells, join_blocks
from pymc_quantile.results.estimates import BOUNDS, PointEstimate, leading, order_statistic, tail_probability
from pymc_quantile.results.open_ends import USUAL_PROB
from pymc_quantile.results.opening import read_quantiles
from pymc_quantile.results.posterior import ATTACH
from pymc_quantile.results.printing import answer_table
from pymc_quantile.results.reading import probability_array, read_posterior
from pymc_quantile.results.selection import read_thresholds

_FLAGS = (
    *("prior_driven", "unbounded_below", "unbounded_above", "at_edge"),
    *("mean_outside", "stands_apart", "in_bucket", "few_at_risk"),
)
_COLUMNS = (
    *("mean", "median", "sd", "lower", "upper", "rows", "censored", "sample_quantile", "sample_share"),
    *(*BOUNDS, "ess", "r_hat", *_FLAGS, "effective_rows", "share_below", "off", "from_level"),
)
_RANK_COLUMNS = (
    *("rank", "mean", "lower", "upper", "rank_mean", "rank_lower", "rank_upper", "prob_first"),
    *("estimate", "median", *BOUNDS, *_FLAGS),
)


def _only(columns: Columns, names: Sequence[str]) -> Columns:
    return {name: columns[name] for name in names if name in columns}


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

    It warns if delayed entry hides the quantile in half of the groups or more, or if censoring does and a prior that
    you gave closes those intervals.

    Parameters
    ----------
    idata : InferenceData, DataTree or DataArray
        What `fit`, ``pm.sample`` or `quantile_posterior` returned. A result of `regress` gets a row for each
        pattern, a distinct combination of the formula's columns.
    ci_prob : float
        The equal-tailed interval holds at least this probability. On binned data it ends on the edges of cells.
    groups, tau : optional
        One group or level, or a list. All by default. ``groups={"carrier": "UA"}`` chooses by a grouping column.
    new_data : table, optional
        For a result of `regress`: the rows at which to give the quantile, in place of the fitted patterns.
    by_columns : bool
        Whether the index has a level for each grouping column, in its own type and order, and not one label.
    monotone : bool
        Whether to rearrange each group's posteriors so that no mean, median or bound falls as the level rises.
    var_name : str, optional
        The variable that holds the quantiles, if it is not ``beta`` or ``k``.

    Returns
    -------
    DataFrame
        Indexed by group, or by group and ``tau``. It prints only the estimate, its interval and any reason for care;
        ``.to_string()`` shows all. "Working with a result" explains the columns, and "Checking a fit" the flags.
        ``mean``, ``median``, ``sd``, ``lower`` and ``upper`` describe the posterior. One that lies past all that the
        rows can show is infinite, or the scale's limit, unless you gave a prior.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.fit({"days": [3, 5, 8, 8, 8, 13, 21]}, value="days", tau=0.5, random_seed=1)
    >>> pmq.summary(idata)[["median", "rows", "sample_quantile"]].to_numpy()
    array([[8., 7., 8.]])
    """
    quantiles = read_quantiles(idata, var_name, groups=groups, tau=tau, new_data=new_data)
    columns = quantiles.estimates(ci_prob, monotone, "all")
    quantiles.warn_of_priors(columns)
    table = quantiles.frame(_only(columns, _COLUMNS), by_columns)
    return answer_table(table, title=quantiles.title(), ci_prob=ci_prob, **quantiles.scale)


def _rank_distribution(places: list[NDArray[Any]], tail: float, ascending: bool) -> Columns:
    """The posterior of each row's rank, from `Quantiles.places`."""
    n_rows, n_draws = places[0].shape
    n_places = max(int(own.max()) for own in places) + 1
    if ascending:  # the least that a draw may be becomes the most
        places = [n_places - 1 - own for own in (places[0], *reversed(places[1:]))]
    # For each draw and place, how many rows lie there or above.
    at_or_above = []
    for own in places:
        counts = np.vstack([count_cells(own[:, some].T, n_places + 1) for some in blocks_of(n_draws, n_rows)])
        at_or_above.append(counts[:, ::-1].cumsum(axis=1)[:, ::-1].ravel())
    if len(places) == 1:
        places, at_or_above = 3 * places, 3 * at_or_above
    (counted, least, most), (by_counted, by_least, by_most) = places, at_or_above
    starts = (n_places + 1) * np.arange(n_draws)

    def describe(rows: slice) -> Columns:
        n_ahead = by_counted[counted[rows] + starts + 1]
        n_tied = by_counted[counted[rows] + starts] - n_ahead
        return {
            "rank_mean": (n_ahead + (n_tied + 1) / 2).mean(axis=1),
            "rank_lower": order_statistic(by_least[most[rows] + starts + 1] + 1, tail),
            "rank_upper": order_statistic(by_most[least[rows] + starts], 1 - tail),
            "prob_first": ((n_ahead == 0) / n_tied).mean(axis=1),
        }

    return join_blocks(describe(rows) for rows in blocks_of(n_rows, n_draws))


def ranks(
    idata: Result,
    ci_prob: float = 0.9,
    *,
    ascending: bool = False,
    point_estimate: PointEstimate = None,
    groups: Labels = None,
    new_data: Table = None,
    tau: ArrayLike | None = None,
    var_name: str | None = None,
) -> pd.DataFrame:
    """The groups in order of their quantiles, with the uncertainty of each rank.

    A result without draws of each group is ranked as if its groups were independent, by a simulation with a
    fixed seed. That is the right model for `quantile_posterior`, and close to it with very many groups.

    Parameters
    ----------
    idata, ci_prob, groups, new_data, tau, var_name
        As for `summary`, whose warnings it also gives. The chosen groups are ranked among themselves.
    ascending : bool
        Whether rank 1 is the smallest quantile. By default it is the largest.
    point_estimate : {"mean", "median"}, optional
        What to rank by. By default the mean, but the median for ordered categories, and for a group whose mean
        is infinite or lies outside its interval.

    Returns
    -------
    DataFrame
        Sorted by level and then by rank, with the estimates and flags of `summary`. ``rank`` is the place of
        ``estimate``. ``rank_mean`` and ``prob_first`` are the rank's posterior mean and the probability of coming
        first, with ties shared and an open quantile taken as infinite. ``rank_lower`` and ``rank_upper`` are an
        interval that holds however ties are broken, and wherever an open quantile lies.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 9 + ["b"] * 9, "score": [*range(9), *range(20, 29)]}
    >>> idata = pmq.fit(table, value="score", group="team", tau=0.5, random_seed=1)
    >>> pmq.ranks(idata)["rank"].to_dict()
    {'b': 1, 'a': 2}
    """
    tail = tail_probability(ci_prob)
    quantiles = read_quantiles(idata, var_name, groups=groups, tau=tau, new_data=new_data)
    columns = quantiles.estimates(ci_prob)
    columns["estimate"], name = leading(quantiles, columns, point_estimate)
    quantiles.warn_of_priors(columns)
    rng = np.random.default_rng(0)
    places = (quantiles.places(level, rng) for level in range(len(quantiles.levels)))
    by_level = [_rank_distribution(own, tail, ascending) for own in places]
    columns |= {part: np.stack([level[part] for level in by_level]) for part in by_level[0]}
    rank = pd.DataFrame(columns["estimate"]).rank(
        axis=1, method="min", ascending=ascending, na_option="bottom"
    )
    table = quantiles.frame(_only(columns | {"rank": rank.to_numpy(np.int64)}, _RANK_COLUMNS))
    levels = np.tile(quantiles.levels, len(quantiles.groups))
    table = table.iloc[np.lexsort([table["rank_mean"], table["rank"], levels])]
    printed = ("rank", "estimate", "lower", "upper", "rank_lower", "rank_upper")
    title = f"{quantiles.title()}, ranked by {name}"
    return answer_table(table, printed, title=title, ci_prob=ci_prob, **quantiles.scale)


def prob_above(
    idata: Result,
    threshold: Any,
    *,
    groups: Labels = None,
    new_data: Table = None,
    tau: ArrayLike | None = None,
    flags: bool = False,
    var_name: str | None = None,
) -> pd.Series | pd.DataFrame:
    """For each group, the probability that its quantile is strictly above a threshold.

    An open quantile counts as infinite. Without ``flags``, a threshold past all that the rows can show of a quantile
    therefore gets a warning. For the share of *values* above a threshold, see `exceedance`.

    Parameters
    ----------
    idata, groups, new_data, tau, var_name
        As for `summary`.
    threshold : float, timedelta, str, list or mapping
        In the units of the data, or one of the ordered categories. On binned data, the cell that holds it is
        shared out, and values that are tied on its point stay there. A list gives a row for each threshold, and a
        mapping or Series gives each group its own.
    flags : bool
        Whether to return a table, with the flags of `summary` beside the column ``prob_above``.

    Returns
    -------
    Series or DataFrame
        Indexed like `summary`. The Series lists the groups that have each flag in ``attrs["flags"]``.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 19 + ["b"] * 19, "score": [*range(19), *range(20, 39)]}
    >>> idata = pmq.fit(table, value="score", group="team", tau=0.5, random_seed=1)
    >>> pmq.prob_above(idata, 19).round(1).to_dict()
    {'a': 0.0, 'b': 1.0}
    """
    quantiles = read_quantiles(idata, var_name, groups=groups, tau=tau, new_data=new_data)
    thresholds, inner = read_thresholds(threshold, quantiles)
    columns = quantiles.estimates(USUAL_PROB)
    if not flags:
        quantiles.warn_of_thresholds(columns, thresholds)
    found = {"prob_above": quantiles.chance_above(thresholds)}
    table = quantiles.frame(found | _only(columns, BOUNDS + _FLAGS), inner=inner)
    if flags:
        return table
    flagged = {
        name: table.index[table[name]].tolist() for name in _only(columns, _FLAGS) if table[name].any()
    }
    table.attrs["flags"] = json.loads(json.dumps(flagged, default=str))  # so that it can be written to a file
    return table["prob_above"]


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
    idata, new_groups
        As for `predict`.
    threshold
        As for `prob_above`. A list gives a survival curve.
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
        One row for each group, and for each threshold of a list. The columns are those of `summary`, for the share.

        - Past the last value that censoring lets the rows show, the estimates stay level, as a Kaplan-Meier curve
          does, and the interval reaches 0. Below the first, it reaches 1.
        - ``sample_share`` is the rows' own Kaplan-Meier share, and ``from_level`` the fitted level that was used.
        - ``prior_driven`` means that censoring or delayed entry hides the share, or that there are two rows or fewer.
          An end is ``unbounded`` if censoring hides it, or if all rows lie on one side and it is borrowed.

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
    table = labels.frame(_only(columns, _COLUMNS), by_columns, inner)
    limit, names = thresholds.flat[0], labels.support_names
    named = repr(names[int(limit)]) if names else f"{limit:g}"
    named = named if (thresholds == limit).all() else "each threshold"
    title = f"share of {labels.title(quantile=False)} above {named}"
    return answer_table(table, title=title, ci_prob=ci_prob, binned=bool(labels.binned))


def centiles(
    idata: Result, new_data: Table, ci_prob: float = 0.9, *, population: bool = False, random_seed: Seed = 0
) -> pd.DataFrame:
    """For each new row, the share of values like it that lie below its own: its place on a centile chart.

    A row on a fitted curve gets that curve's level. Between and beyond the curves, the level follows the residual
    distribution, so fit levels that span the rows you will place. A tied value takes the middle of its step.

    Parameters
    ----------
    idata, ci_prob, random_seed
        As for `exceedance`. The table comes from 400 draws.
    new_data : table
        The rows to place. It needs the column of values, and the formula's columns or the grouping columns.
    population : bool
        Whether to place each value among those of all groups together. The rows then need no group.

    Returns
    -------
    DataFrame
        Indexed like ``new_data``: the ``mean``, ``median``, ``sd``, ``lower`` and ``upper`` of the level, from 0 to 1.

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
    among = " over all groups together" if population else ""
    title = f"level of {quantiles.title(quantile=False)}{among}"
    return answer_table(pd.DataFrame(columns, index), title=title, ci_prob=ci_prob)


def group_posterior(
    idata: Result, *, groups: Labels = None, tau: ArrayLike | None = None, var_name: str | None = None
) -> xr.DataArray:
    """The probability that each group's quantile sits on each support point.

    Parameters
    ----------
    idata, groups, tau, var_name
        As for `summary`, but not a regression.

    Returns
    -------
    DataArray
        Over ([tau], group, support), as `quantile_posterior` returns it. It may be a read-only view of the result.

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
            "These draws lie on no `support` coordinate of this result. If they are a likelihood's quantiles, "
            f"first call {ATTACH}. For any other variable, use `summary`."
        )
    if posterior.table is None:
        table = np.concatenate([block.probability for block in posterior.blocks()], axis=1)
    else:
        table = posterior.table.view()
        table.flags.writeable = False
    return probability_array(posterior, table, "probability")
