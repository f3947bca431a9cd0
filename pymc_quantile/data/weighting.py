"""Survey weights: each group's weighted distribution at its effective size."""

from dataclasses import replace

import numpy as np

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.reading.rows import Rows
from pymc_quantile.data.tabulation import Tabulation


def weight_sums(rows: Rows, positions: Ints, n_groups: int) -> Floats | None:
    """Three rows by groups: the respondents, their weights and their squared weights. They add up over batches."""
    if rows.survey_weight is None and rows.unit is None:
        return None
    weight = 1.0 if rows.survey_weight is None else rows.survey_weight
    group = positions[rows.group]
    return np.array([np.bincount(group, rows.weight * weight**power, n_groups) for power in range(3)])


def at_effective_size(data: Tabulation, sums: Floats) -> Tabulation:
    """Scale each group's summed weights to Kish's effective size, (Σw)² / Σw²."""
    n_rows, total, squares = sums
    scale = np.divide(total, squares, out=np.zeros_like(total), where=squares > 0)
    return replace(data.scaled(scale), n_surveyed=n_rows.round().astype(np.int64))
