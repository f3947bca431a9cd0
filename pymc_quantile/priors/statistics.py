"""What the defaults need to know of a table, at every level."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.core.tails import LEAST_GROWTH, tail_growth
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.priors.pooled import Pooled, attested_cells, normal_cells, pool, rough_medians
from pymc_quantile.priors.tuning import tuning
from pymc_quantile.priors.variance_shares import VarianceShares, measure_variance_shares


@dataclass
class TableStatistics:
    """Each is worked out when it is first needed."""

    data: Tabulation

    @cached_property
    def all_pooled(self) -> Pooled:
        return pool(self.data)

    @cached_property
    def places(self) -> Floats:
        """Each inner edge, in the data's spread near their median, and on a logarithmic scale far from it."""
        edges, scores = self.all_pooled.edges[1:-1], self.all_pooled.scores[1:-1]
        low, middle, high = np.interp([-0.7, 0.0, 0.7], scores, edges)
        span, n_rows = np.ptp(self.all_pooled.edges), self.data.n_rows.sum()
        growth = min(tail_growth(edges, scores, n_rows), tail_growth(-edges[::-1], -scores[::-1], n_rows))
        bend = tuning().linear_spreads * LEAST_GROWTH / growth
        spread = max(high - low or span, 1e-300 * span) / 1.4
        steps = bend * np.diff(np.arcsinh((edges - middle) / (bend * spread)))
        if self.data.support[0] >= 0:
            # Values that cannot be negative may be many times smaller, as well as larger.
            per_log = 1.4 / np.log(high / low) if high > low else middle / spread
            by_ratio = min(per_log, bend) * np.diff(np.log(edges))
            steps = by_ratio if per_log < bend else np.maximum(steps, by_ratio)
        # A cell that is narrow by accident, as between two far rows, must not be ruled out.
        least = np.median(steps) / 4 if len(steps) else 0.0
        places = np.concatenate([[0.0], np.cumsum(np.maximum(steps, least))])
        return np.asarray(places - np.interp(middle, edges, places))

    @cached_property
    def cell_places(self) -> Floats:
        """The place of each cell's edge that faces the median."""
        return np.asarray(np.clip(0.0, np.append(-np.inf, self.places), np.append(self.places, np.inf)))

    @cached_property
    def medians(self) -> Floats:
        """The place of each group's rough median, or 0 if it has no rows."""
        return np.where(self.data.n_rows > 0, self.cell_places[rough_medians(self.data)], 0.0)

    @cached_property
    def is_far(self) -> Mask:
        """The few groups that lie far from the rest. The defaults learn nothing from them.

        Otherwise an outlying group's own rows would make such values look usual.
        """
        n_groups = int(np.count_nonzero(self.data.n_rows))
        most = min(max(3, int(tuning().outlying_share * n_groups / 2)), (n_groups - 1) // 2)
        if most < 1 or len(self.data.support) < tuning().fewest_cells:
            return np.zeros(len(self.data.groups), bool)
        distances = np.abs(self.medians)
        return np.asarray(distances > max(tuning().far_spreads, np.sort(distances)[-most - 1]))

    @cached_property
    def usual_groups(self) -> Tabulation:
        return self.data.take(~self.is_far) if self.is_far.any() else self.data

    @cached_property
    def pooled(self) -> Pooled:
        return pool(self.usual_groups) if self.is_far.any() else self.all_pooled

    @cached_property
    def variance_shares(self) -> VarianceShares:
        return measure_variance_shares(self.usual_groups, self.pooled)

    @cached_property
    def attested_cells(self) -> Callable[[float], Ints]:
        return cache(partial(attested_cells, self.data))

    @cached_property
    def common_shape(self) -> Floats:
        """The pooled distribution with heavier tails: the chance of each cell."""
        scores, heavy, flat = self.pooled.scores, tuning().heavy_share, tuning().flat_share
        usual = (1 - heavy - flat) * normal_cells(scores)
        return usual + heavy * normal_cells(scores / 2) + flat / (len(scores) - 1)

    @cached_property
    def remoteness(self) -> Floats:
        """How many places each cell lies past all rows, leaving aside each group's single most extreme one."""
        cells = np.append(self.attested_cells(0.0), self.attested_cells(1.0))
        if not len(cells) or len(self.data.support) == 1:
            return np.zeros(len(self.data.support))
        # The outer edge counts, as the last cell before a wild value may be very wide.
        starts, ends = np.append(self.places[0], self.places), np.append(self.places, self.places[-1])
        return np.asarray(np.maximum(starts[cells.min()] - starts, ends - ends[cells.max()]).clip(0))

    @property
    def is_within_reach(self) -> Mask:
        """The cells where a usual group's quantile may lie."""
        return self.remoteness < tuning().reach

    @property
    def taper(self) -> Floats:
        """The factor on `common_shape` that makes values past the attested rows as rare as under a learned shape."""
        return np.asarray(np.maximum(np.exp(np.minimum(1 - self.remoteness, 0)), tuning().common_share))
