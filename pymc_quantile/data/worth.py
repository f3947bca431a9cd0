"""What the rows of a clustered or stratified sample are worth, level by level."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import logit

from pymc_quantile.core.compiled import Floats

# Design effects are estimated at these levels. They are smooth in the level, and flat beyond the ends.
LEVELS = np.array([0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99])


def at_level(values: Floats, tau: float) -> Floats:
    """Interpolate along the last axis, which runs over `LEVELS`."""
    return values @ np.array([np.interp(logit(tau), logit(LEVELS), one) for one in np.eye(len(LEVELS))])


class Worth(NamedTuple):
    """Factors that take a tabulation's counts to their effective size, as groups by `LEVELS`.

    Clusters that cut across groups move them all together. ``within`` leaves that error out, and ``shared`` is
    its variance, as a multiple of τ(1 − τ), in the share of rows below the quantile.
    """

    total: Floats
    within: Floats
    shared: Floats
    cuts_across: bool

    @classmethod
    def of(cls, total: Floats) -> Self:
        """From the one part that a result keeps."""
        return cls(total, total, np.zeros(len(LEVELS)), False)

    def take(self, groups: Any) -> Self:
        return self._replace(total=self.total[groups], within=self.within[groups])

    def after_scaling(self, factor: Floats) -> Self:
        return self._replace(total=self.total / factor[:, None], within=self.within / factor[:, None])
