"""One row for each group: its estimate, its interval and how far to trust them."""

import warnings

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Labels
from pymc_quantile.compat import Result
from pymc_quantile.results.convergence import ess_and_r_hat
from pymc_quantile.results.estimates import Columns, estimate_block, join_blocks, tail_probability
from pymc_quantile.results.flags import flag_columns
from pymc_quantile.results.posterior import Block, Posterior
from pymc_quantile.results.reading import read_posterior

_COLUMNS = (
    *("mean", "median", "sd", "lower", "upper"),
    *("rows", "censored", "sample_quantile", "at_least", "at_most"),
    *("ess", "r_hat"),
    *("prior_driven", "unbounded_below", "unbounded_above", "at_edge"),
)


def _describe(posterior: Posterior, block: Block, tail: float, monotone: bool) -> Columns:
    columns = estimate_block(posterior, block, tail, monotone)
    if block.cells is not None:
        columns["ess"], columns["r_hat"] = ess_and_r_hat(block.cells, block.points)
    return columns


def _convergence_of_mixing(posterior: Posterior) -> Columns:
    """Without the groups' own draws, the chain is judged by the mean position of π, which they all share."""
    support, mixing = posterior.require_mixing("summary")
    found = []
    for draws in np.moveaxis(mixing @ np.arange(len(support)), -1, 0):
        points, cells = np.unique(draws, return_inverse=True)
        found.append(ess_and_r_hat(cells.reshape(1, *draws.shape), points))
    ess, r_hat = np.stack(found, axis=1)
    return {"ess": ess, "r_hat": r_hat}


def _warn_if_mostly_hidden(posterior: Posterior, columns: Columns) -> None:
    above, below = np.isinf(columns["at_most"]), np.isinf(columns["at_least"])
    hidden = above != below
    counts = hidden.sum(axis=1)
    level = int(counts.argmax())
    if counts[level] == 0 or 2 * counts[level] < (columns["rows"] > 0).sum():
        return
    group = hidden[level].argmax()
    side, column = ("at or beyond", "at_least") if above[level, group] else ("at or below", "at_most")
    whose = f" of {posterior.groups[[group]].tolist()[0]!r}" if len(posterior.groups) > 1 else ""
    others = f" Censoring hides it in {counts[level]} groups in all." if counts[level] > 1 else ""
    bound = f"{columns[column][level, group]:g} {posterior.unit or ''}".rstrip()
    warnings.warn(
        f"The data only place the {posterior.levels[level]:g} quantile{whose} {side} {bound}; how far comes "
        f"from the prior.{others} See the columns `at_least` and `at_most`.",
        stacklevel=3,
    )


def summary(
    idata: Result,
    ci_prob: float = 0.9,
    *,
    groups: Labels = None,
    tau: ArrayLike | None = None,
    monotone: bool = False,
    var_name: str | None = None,
) -> pd.DataFrame:
    """Each group's quantile, with an interval, diagnostics and flags.

    Parameters
    ----------
    idata : InferenceData, DataTree or DataArray
        What `fit`, ``pm.sample`` or `quantile_posterior` returned.
    ci_prob : float
        The interval is equal-tailed and holds at least this probability. On binned data it runs to the outer
        edges of its end cells.
    groups, tau : optional
        One group or level, or a list. All by default.
    monotone : bool
        Levels are fitted separately, so their estimates can cross. True rearranges each group's posteriors so
        that no mean, median or bound falls as the level rises.
    var_name : str, optional
        The variable that holds the quantiles, if it is not ``beta`` or ``k``.

    Returns
    -------
    DataFrame
        Numbers and booleans, indexed by group, or by group and ``tau``. A unit heads the columns and is in
        ``attrs["unit"]``. Columns that need what the result lacks are left out.

        - ``mean``, ``median``, ``sd``, ``lower``, ``upper``: the posterior of the quantile.
        - ``rows``, ``censored``: how many values the group has, and how many of them are not exact.
        - ``sample_quantile``: the Kaplan-Meier quantile of the group's rows; NaN if censoring hides it.
        - ``at_least``, ``at_most``: where the rows place the sample quantile. Only with censored data.
        - ``ess``, ``r_hat``: bulk ESS and rank R-hat. A posterior on one point has an R-hat of 1.
        - ``prior_driven``: the answer rests on the prior or other groups more than on its own rows.
        - ``unbounded_below``, ``unbounded_above``: the rows alone cannot give that end of the interval.
        - ``at_edge``: the interval reaches an end of the support.

    Warns
    -----
    UserWarning
        If censoring hides the sample quantile in half of the groups or more.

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
    tail = tail_probability(ci_prob)
    whole = read_posterior(idata, var_name)
    posterior = whole.select(groups, tau)
    columns = join_blocks(
        _describe(posterior, block, tail, monotone) for block in posterior.blocks(with_draws=True)
    )
    if posterior.draws is None and posterior.mixing is not None:
        columns |= _convergence_of_mixing(posterior)
    if posterior.support is not None:
        columns["at_edge"] = (columns["first"] == 0) | (columns["last"] == len(posterior.support) - 1)
    if posterior.data is not None:
        columns |= flag_columns(posterior.data, posterior.levels, columns, tail)
        _warn_if_mostly_hidden(posterior, columns)
        if not len(whole.require_data("summary").censored):
            del columns["at_least"], columns["at_most"]
    table = posterior.frame({name: columns[name] for name in _COLUMNS if name in columns})
    table.columns.name = posterior.unit
    table.attrs = {"ci_prob": ci_prob, "unit": posterior.unit}
    if posterior.data is not None:
        table.attrs["n_dropped"] = posterior.data.n_dropped
    return table
