"""Survey weights: each group's weighted distribution at its effective size."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.reading.rows import Rows
from pymc_quantile.data.tabulation import Tabulation


def weight_sums(rows: Rows, group: Ints, n_groups: int) -> Floats | None:
    """Three rows by groups: the respondents, their weights and their squared weights. They add up over batches."""
    if rows.survey_weight is None:
        return None
    return np.array(
        [np.bincount(group, rows.weight * rows.survey_weight**power, n_groups) for power in range(3)]
    )


def at_effective_size(data: Tabulation, sums: Floats) -> Tabulation:
    """Scale each group's summed weights to Kish's effective size, (Σw)² / Σw²."""
    n_rows, total, squares = sums
    scale = np.divide(total, squares, out=np.zeros_like(total), where=squares > 0)

    def scaled(weights: NDArray[Any], factor: Floats) -> Floats:
        weights *= factor
        # Equal weights then give whole counts, whatever their size.
        whole = weights.round()
        np.copyto(weights, whole, where=np.abs(weights - whole) < 1e-10 * whole)
        return weights

    rows = data.censored
    return replace(
        data,
        counts=scaled(data.counts, scale[:, None]),
        censored=replace(rows, weight=scaled(rows.weight, scale[rows.group])),
        entered=None if data.entered is None else scaled(data.entered, scale[:, None]),
        n_surveyed=n_rows.round().astype(np.int64),
    )
