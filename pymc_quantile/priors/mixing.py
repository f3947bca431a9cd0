"""The prior on π, the distribution of the groups' quantiles."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_quantile.core.chains import HierarchyDraws, sample_hierarchy
from pymc_quantile.core.compiled import Floats


class MixingPrior(NamedTuple):
    """π = weights @ basis with weights ~ Dirichlet(concentration); without a basis, π is the weights."""

    concentration: Floats
    basis: Floats | None

    @property
    def mean(self) -> Floats:
        totals = self.concentration if self.basis is None else self.concentration @ self.basis
        return totals / totals.sum()

    def worth(self, n_groups: float | None) -> "MixingPrior":
        """The same prior with the weight of so many groups, or with its own."""
        shares = self.concentration * (1 if n_groups is None else n_groups / self.concentration.sum())
        if self.basis is None and not (possible := shares > 0).all():
            # A Dirichlet cannot have a concentration of 0, so it is spread over the possible cells alone.
            return MixingPrior(shares[possible], np.eye(len(shares))[possible])
        return MixingPrior(shares, self.basis)

    def add_to_model(self, suffix: str) -> TensorVariable:
        """π in the model on the context stack. One of several levels has a suffix, and leaves π unnamed."""
        if self.basis is None:
            return pm.Dirichlet(f"pi{suffix}", a=self.concentration, dims="support")
        pi = pt.dot(pm.Dirichlet(f"weights{suffix}", a=self.concentration), self.basis)
        return pi if suffix else pm.Deterministic("pi", pi, dims="support")

    def sample(self, log_table: Floats, **options: Any) -> HierarchyDraws:
        return sample_hierarchy(log_table, self.concentration, self.basis, **options)
