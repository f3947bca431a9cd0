"""The level at which a new value lies."""

import numpy as np
import pandas as pd

from pymc_quantile.aliases import Seed, Table
from pymc_quantile.compat import Result
from pymc_quantile.results.estimates import tail_probability
from pymc_quantile.results.opening import read_quantiles
from pymc_quantile.results.printing import answer_table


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
    ci_prob : float
        The probability of the equal-tailed interval.
    population : bool
        Whether to place each value among those of all groups together, and not within its own group. The rows then
        need no group.
    random_seed : int or Generator, optional
        The table comes from 400 draws, by default with a fixed seed.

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
