"""The first look at a table: all that must be known before its rows can be counted."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_quantile.data.reading.durations import count_by_unit
from pymc_quantile.data.reading.faults import Faults
from pymc_quantile.data.reading.rows import Rows
from pymc_quantile.data.reading.series import OwnType, common_type
from pymc_quantile.data.sketch import Histogram, distinct_points


@dataclass(frozen=True)
class Survey:
    """A summary of consecutive rows, which merges with that of the rows after them.

    ``censored_above`` is the largest bound of a row open above, or -inf; ``censored_below`` mirrors it.
    ``by_unit`` is None unless the values are durations, and ``histogram`` unless a support is to be chosen.
    """

    faults: Faults
    keys: frozenset[Hashable]
    group_types: list[OwnType]
    n_dropped: int
    total_weight: float
    censored_above: float
    censored_below: float
    by_unit: NDArray[Any] | None
    histogram: Histogram | None

    def merge(self, later: "Survey") -> "Survey":
        if not (self.faults.n_rows and later.faults.n_rows):
            return self if self.faults.n_rows else later
        by_unit = [counts for counts in (self.by_unit, later.by_unit) if counts is not None]
        return Survey(
            self.faults.merge(later.faults),
            self.keys | later.keys,
            list(map(common_type, self.group_types, later.group_types)),
            self.n_dropped + later.n_dropped,
            self.total_weight + later.total_weight,
            max(self.censored_above, later.censored_above),
            min(self.censored_below, later.censored_below),
            np.sum(by_unit, axis=0) if by_unit else None,
            self.histogram.merge(later.histogram) if self.histogram and later.histogram else None,
        )


def survey_rows(rows: Rows, with_histogram: bool) -> Survey:
    counted = rows.weight > 0
    sizes = np.where(np.isfinite(rows.upper), rows.upper, rows.lower) if rows.is_duration else None
    return Survey(
        rows.faults,
        frozenset(rows.keys),
        rows.group_types,
        int(np.count_nonzero(rows.group < 0)),
        float(rows.weight.sum(dtype=np.float64)),
        float(rows.lower[counted & (rows.upper == np.inf)].max(initial=-np.inf)),
        float(rows.upper[counted & (rows.lower == -np.inf)].min(initial=np.inf)),
        None if sizes is None else count_by_unit(sizes, rows.weight),
        distinct_points(rows) if with_histogram else None,
    )
