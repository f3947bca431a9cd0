"""How much the groups differ."""

import pandas as pd
from numpy.typing import ArrayLike

from pymc_quantile.compat import Result
from pymc_quantile.results.opening import read_quantiles
from pymc_quantile.results.printing import answer_table
from pymc_quantile.results.quantiles import Labelled


def group_spread(
    idata: Result, ci_prob: float = 0.9, *, tau: ArrayLike | None = None, var_name: str | None = None
) -> pd.DataFrame:
    """How much the groups' true quantiles differ, as a standard deviation with an interval.

    For a grouped model it is half the range that holds the middle 68% of the groups. That is their standard deviation
    if they are normal, and an outlying group does not inflate it. For a regression it is the scale of each group
    term, on the link's scale.

    Parameters
    ----------
    idata : InferenceData, DataTree or DataArray
        What `fit`, `regress` or ``pm.sample`` returned.
    ci_prob : float
        The probability of the equal-tailed interval.
    tau : optional
        One level or a list. All by default.
    var_name : str, optional
        The variable that holds the quantiles, if it is not ``beta`` or ``k``.

    Returns
    -------
    DataFrame
        One row, or one for each group term and level, with ``mean``, ``median``, ``sd``, ``lower`` and ``upper``.

    See Also
    --------
    plot_mixing, ranks

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.fit(pmq.load_flights(), value="arr_delay", group="dest", random_seed=1)
    >>> bool(2 < pmq.group_spread(idata)["median"].item() < 9)
    True
    """
    quantiles = read_quantiles(idata, var_name, tau=tau)
    index, columns = quantiles.spread(ci_prob)
    table = Labelled(index, quantiles.levels, quantiles.by_level).frame(columns)
    return answer_table(table, title=f"sd between groups of the {quantiles.title()}", ci_prob=ci_prob)
