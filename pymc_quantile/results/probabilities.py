"""Posterior probabilities about the groups' quantiles."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Labels, Table
from pymc_quantile.compat import Result
from pymc_quantile.results.contrast_sides import chance_of_greater
from pymc_quantile.results.flags import (
    BOUNDS,
    FLAGS,
    flag,
    flagged_estimates,
    hidden_and_closed,
    warn_of_hidden,
)
from pymc_quantile.results.grouped.sides import sides_of
from pymc_quantile.results.open_ends import USUAL_PROB
from pymc_quantile.results.opening import read_quantiles
from pymc_quantile.results.posterior import ATTACH, Posterior
from pymc_quantile.results.reading import probability_array, read_posterior
from pymc_quantile.results.thresholds import read_thresholds
from pymc_quantile.warning import warn_user


def _flagged_labels(table: pd.DataFrame) -> dict[str, list[Any]]:
    """For each flag that is set, its rows' labels, in a form that can be written to a file."""
    labels = {
        name: table.index[table[name]].tolist() for name in FLAGS if name in table and table[name].any()
    }
    return json.loads(json.dumps(labels, default=str))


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

    Parameters
    ----------
    idata : InferenceData, DataTree or DataArray
        What `fit`, `regress`, ``pm.sample`` or `quantile_posterior` returned.
    threshold : float, timedelta, str, list or mapping
        In the units of the data, or one of the ordered categories. On binned data, the cell that holds it is
        shared out, and values that are tied on its point stay there. A list gives a row for each threshold, and a
        mapping or Series gives each group its own.
    flags : bool
        Whether to return a table, with the flags of `summary` beside the column ``prob_above``.
    groups, tau, new_data, var_name
        As for `summary`.

    Returns
    -------
    Series or DataFrame
        Indexed like `summary`. The Series lists the groups that have each flag in ``attrs["flags"]``.

    Warns
    -----
    UserWarning
        Without ``flags``, if the threshold lies past all that the rows can show of a quantile. An open
        quantile counts as infinite, so this is then the probability that it lies beyond the last row.

    See Also
    --------
    exceedance : For the share of values above a threshold.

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
    table = quantiles.frame(
        found | {name: columns[name] for name in (*BOUNDS, *FLAGS) if name in columns}, inner=inner
    )
    if flags:
        return table
    table.attrs["flags"] = _flagged_labels(table)
    return table["prob_above"]


def _one_group(posterior: Posterior, named: Any, argument: str) -> int:
    members = posterior.members(named, argument)
    if len(members) > 1:
        raise ValueError(
            f"`{argument}` fits {len(members)} groups. Give a value for each of {list(posterior.group_columns)}."
        )
    return int(members[0])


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
        Two groups, each as its label or as a dict of its values in the grouping columns.
    tau, var_name
        As for `summary`.

    Returns
    -------
    float or Series
        With several levels, one probability for each. It is NaN if open ends leave the order unknown.

    Warns
    -----
    UserWarning
        If `summary` flags either group as ``prior_driven``.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 19 + ["b"] * 19, "score": [*range(19), *range(20, 39)]}
    >>> idata = pmq.fit(table, value="score", group="team", tau=0.5, random_seed=1)
    >>> round(pmq.prob_greater(idata, "b", "a"), 1)
    1.0
    """
    posterior = read_posterior(idata, var_name).select(tau=tau)
    first = _one_group(posterior, a, "a")
    second = _one_group(posterior, b, "b")
    posterior.check_joint()
    pair = posterior.take(np.unique([first, second]))
    columns = flagged_estimates(pair, USUAL_PROB)
    if np.isinf([columns["lower"], columns["upper"]]).any():
        sides = sides_of(pair, USUAL_PROB, np.random.default_rng(0))
        one, other = (
            sides.take(slice(None), int(own > rest)) for own, rest in ((first, second), (second, first))
        )
        chance = chance_of_greater(one, other)
    elif posterior.draws is not None:
        chance = (posterior.draws[..., first] > posterior.draws[..., second]).mean(axis=(0, 1))
    else:
        assert posterior.table is not None
        pairs = posterior.table[:, first, 1:] * posterior.table[:, second, :-1].cumsum(axis=1)
        chance = np.minimum(pairs.sum(axis=1), 1.0) * (first != second)
    hidden = hidden_and_closed(pair, columns)
    warn_of_hidden(pair, columns, hidden, "This probability may rest on it too.")
    if (
        not hidden.any()
        and not np.isinf([columns["lower"], columns["upper"]]).any()
        and (borrowed := flag(columns, "prior_driven").any(axis=0)).any()
    ):
        warn_user(
            f"This probability rests on the prior or on other groups more than on the rows of "
            f"{' and '.join(map(repr, pair.groups[borrowed].tolist()))}. See the flags in `summary`."
        )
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
    groups, tau, var_name
        As for `summary`.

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
            "These draws lie on no `support` coordinate of this result. If they are a likelihood's quantiles, "
            f"first call {ATTACH}. For any other variable, use `summary`."
        )
    if posterior.table is None:
        table = np.concatenate([block.probability for block in posterior.blocks()], axis=1)
    else:
        table = posterior.table.view()
        table.flags.writeable = False
    return probability_array(posterior, table, "probability")
