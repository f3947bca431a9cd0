"""The groups in order of their quantiles, and how sure that order is."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_quantile.aliases import Labels, Table
from pymc_quantile.compat import Result
from pymc_quantile.core.compiled import Ints
from pymc_quantile.results.blocks import Columns, blocks_of, join_blocks
from pymc_quantile.results.estimates import PointEstimate, leading, tail_probability
from pymc_quantile.results.flags import BOUNDS, FLAGS
from pymc_quantile.results.opening import read_quantiles
from pymc_quantile.results.posterior import count_cells
from pymc_quantile.results.printing import answer_table

_COLUMNS = (
    *("rank", "mean", "lower", "upper", "rank_mean", "rank_lower", "rank_upper", "prob_first"),
    *("estimate", "median", *BOUNDS, *FLAGS),
)
_PRINTED = ("rank", "estimate", "lower", "upper", "rank_lower", "rank_upper")


def _rank_distribution(arrays: list[NDArray[Any]], tail: float, ascending: bool) -> Columns:
    n_groups, n_draws = arrays[0].shape
    n_cells = max(int(cells.max()) for cells in arrays) + 1
    if ascending:
        arrays = [n_cells - 1 - cells for cells in (arrays[0], *arrays[:0:-1])]

    def at_or_above(cells: NDArray[Any]) -> Ints:
        counts = np.vstack(
            [count_cells(cells[:, some].T, n_cells + 1) for some in blocks_of(n_draws, n_groups)]
        )
        return counts[:, ::-1].cumsum(axis=1)[:, ::-1].ravel()

    through = list(map(at_or_above, arrays))
    (counted, least, most), (by_counted, by_least, by_most) = (3 * arrays)[:3], (3 * through)[:3]
    starts = (n_cells + 1) * np.arange(n_draws)
    left_out = int(tail * n_draws + 1e-9)

    def describe(rows: slice) -> Columns:
        n_ahead = by_counted[counted[rows] + starts + 1]
        n_tied = by_counted[counted[rows] + starts] - n_ahead
        best, worst = by_least[most[rows] + starts + 1] + 1, by_most[least[rows] + starts]
        return {
            "rank_mean": (n_ahead + (n_tied + 1) / 2).mean(axis=1),
            "rank_lower": np.partition(best, left_out, axis=1)[:, left_out].copy(),
            "rank_upper": np.partition(worst, -1 - left_out, axis=1)[:, -1 - left_out].copy(),
            "prob_first": ((n_ahead == 0) / n_tied).mean(axis=1),
        }

    return join_blocks(describe(rows) for rows in blocks_of(n_groups, n_draws))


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
    idata : InferenceData, DataTree or DataArray
        What `fit`, `regress`, ``pm.sample`` or `quantile_posterior` returned.
    ascending : bool
        Whether rank 1 is the smallest quantile. By default it is the largest.
    point_estimate : {"mean", "median"}, optional
        What to rank by. By default the mean, but the median for ordered categories, and for a group whose mean
        is infinite or lies outside its interval.
    groups, tau : optional
        The groups to rank among themselves, and one level or a list. All by default.
    ci_prob, new_data, var_name
        As for `summary`.

    Returns
    -------
    DataFrame
        Indexed like `summary`, and sorted by level and then by rank.

        - ``rank``: the place of ``estimate``, which is the posterior mean or median.
        - ``mean``, ``median``, ``lower``, ``upper``, ``at_least``, ``at_most`` and the flags: as in `summary`.
        - ``rank_mean``: the posterior mean of the rank. Groups on the same support point share their places.
        - ``rank_lower``, ``rank_upper``: an interval for the rank, however ties are broken and wherever an
          open quantile lies. The other columns count an open quantile as infinite.
        - ``prob_first``: the probability of coming first, with ties shared equally.

    Warns
    -----
    UserWarning
        As `summary` does.

    See Also
    --------
    prob_greater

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
    by_level = [
        _rank_distribution(quantiles.places(level, rng), tail, ascending)
        for level in range(len(quantiles.levels))
    ]
    columns |= {part: np.stack([level[part] for level in by_level]) for part in by_level[0]}
    places = pd.DataFrame(columns["estimate"]).rank(
        axis=1, method="min", ascending=ascending, na_option="bottom"
    )
    columns["rank"] = places.to_numpy(np.int64)
    table = quantiles.frame({part: columns[part] for part in _COLUMNS if part in columns})
    levels = np.tile(quantiles.levels, len(quantiles.groups))
    table = table.iloc[np.lexsort([table["rank_mean"], table["rank"], levels])]
    title = f"{quantiles.title()}, ranked by {name}"
    return answer_table(table, title=title, ci_prob=ci_prob, printed=_PRINTED, **quantiles.scale)
