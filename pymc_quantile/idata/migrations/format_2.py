"""How results saved in formats 2 and 3 weighed their shapes. Their predictions and likelihoods must do the same."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.special import digamma

from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.shapes.evidence import tempered_tilts
from pymc_quantile.core.theta_prior import ThetaPrior


class Format2Prior(ThetaPrior):
    """Only censored groups are tempered, to the mean power that the evidence gives an exact row's chance."""

    def _tilting(self, counts: GroupCounts, evidences: Floats) -> tuple[Floats, Floats]:
        likeliest = (evidences + np.log(self.share)).argmax(axis=1)
        cells = csr_array(counts.exact).tocoo()
        mass = self.shapes[likeliest[cells.row], cells.col]
        worth = np.where(cells.data > 1, mass * (digamma(mass + cells.data) - digamma(mass)), 1.0)
        n_rows = counts.exact.sum(axis=1)
        powers = np.where(n_rows > 0, np.bincount(cells.row, worth, len(n_rows)) / np.maximum(n_rows, 1), 1.0)
        tilts = tempered_tilts(self.shapes, self.share, counts, evidences, powers)
        return tilts * counts.right[:, 1:].any(axis=1, keepdims=True), np.zeros(len(tilts))


def prior_before_format_4(version: int, arrays: list[Any]) -> ThetaPrior:
    """These formats did not save the tempering, which was twice the shapes' mass."""
    prior = Format2Prior(*arrays) if version == 2 else ThetaPrior(*arrays)
    return replace(prior, tempering=2 * round(prior.shapes[:1].sum()))
