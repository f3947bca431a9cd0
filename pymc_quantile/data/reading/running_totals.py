"""A histogram's running totals, as buckets with their own counts."""

from dataclasses import replace

import numpy as np

from pymc_quantile.core.compiled import Ints
from pymc_quantile.data.reading.faults import show
from pymc_quantile.data.reading.rows import Rows


def _check_last_rows(totals: Rows, last: Ints) -> None:
    """Only a total with no bound says how many values a group has. ``last`` has each group's highest row."""
    is_named = totals.levels is not None and totals.levels.names is not None
    top = totals.levels.points[-1] if totals.levels and is_named else np.inf
    is_cut = np.zeros(len(totals.group), bool)
    is_cut[last] = (totals.upper[last] < top) | (is_named & totals.strict_upper[last])
    totals.faults.add(
        is_cut,
        f"a histogram ends without its {'highest category' if is_named else '+Inf row'}",
        "That row counts all the group's values, and every quantile would be too low without it. If no value "
        "lies above the last bound, add the row with the same total.",
        lambda row: f"group {show(totals.keys[totals.group[row]])}, up to {show(totals.upper[row])}",
    )


def as_buckets(totals: Rows) -> Rows:
    """Each row's bucket starts at the next lower bound of its group and cluster. The rows are a whole table."""
    kept = np.flatnonzero(totals.group >= 0)
    series = totals.group if totals.unit is None else totals.group * len(totals.unit_keys) + totals.unit
    order = kept[np.lexsort((totals.upper[kept], series[kept]))]
    follows = series[order[1:]] == series[order[:-1]]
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
        _check_last_rows(totals, order[np.append(~follows, True)[: len(order)]])
    if not (totals.upper[kept] < 0).any():
        # Histograms count amounts that cannot be negative, unless some bound says that they can.
        lower[(totals.upper == 0) & ~totals.strict_upper] = 0
    weight = np.maximum(totals.weight - earlier, 0)
    return replace(totals, lower=lower, strict_lower=~totals.strict_upper, weight=weight)
