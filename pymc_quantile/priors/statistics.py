"""What the defaults need to know of a table, at every level."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

from pymc_quantile.core.compiled import Ints
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.priors.pooled import Pooled, attested_cells, pool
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

    @cached_property
    def attested_cells(self) -> Callable[[float], Ints]:
        return cache(partial(attested_cells, self.data))
