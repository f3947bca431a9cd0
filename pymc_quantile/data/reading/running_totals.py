"""A histogram's running totals, as buckets with their own counts."""

from dataclasses import replace

import numpy as np

from pymc_quantile.data.reading.faults import show
from pymc_quantile.data.reading.rows import Rows


def as_buckets(totals: Rows) -> Rows:
    """Each row's bucket starts at the next lower bound of its group. The rows are a whole table, in any order."""
    kept = np.flatnonzero(totals.group >= 0)
    order = kept[np.lexsort((totals.upper[kept], totals.group[kept]))]
    follows = totals.group[order[1:]] == totals.group[order[:-1]]
    previous = np.full(len(totals.group), -1)
    previous[order[1:][follows]] = order[:-1][follows]
    lower = np.where(previous >= 0, totals.upper[previous], -np.inf)
    earlier = np.where(previous >= 0, totals.weight[previous], 0)

    # Entries that could not be read would only show as further faults.
    if not totals.faults.has_errors:
        repeated = lower == totals.upper
        totals.faults.add(
            repeated,
            "a group has the same `upper` again",
            "Running totals need one row for each group and bound. Keep one moment's totals, and add to `group` "
            "the column that tells the series apart, or sum the series at each bound.",
        )
        totals.faults.add(
            (totals.weight < earlier) & ~repeated.any(),
            "the running total in `count` falls",
            "A total counts all values up to its bound, so it cannot fall. If each count is for one bucket "
            "alone, give `lower=` too and leave out `cumulative=True`.",
            lambda row: f"{show(totals.weight[row])} after {show(earlier[row])}",
        )
    weight = np.maximum(totals.weight - earlier, 0)
    return replace(totals, lower=lower, strict_lower=~totals.strict_upper, weight=weight)
