"""What the defaults need to know of a table, at every level."""

from dataclasses import dataclass
from functools import cached_property

from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.priors.pooled import Pooled, pool
from pymc_quantile.priors.variance_shares import VarianceShares, measure_variance_shares


@dataclass
class TableStatistics:
    """Each is worked out when it is first needed."""

    data: Tabulation

    @cached_property
    def pooled(self) -> Pooled:
        return pool(self.data)

    @cached_property
    def variance_shares(self) -> VarianceShares:
        return measure_variance_shares(self.data, self.pooled)
