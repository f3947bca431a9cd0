"""The columns that say how far each answer rests on the group's own rows."""

import numpy as np

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.results.empirical import chance_above, mirrored, sample_quantile_bounds, without_noise
from pymc_quantile.results.estimates import ROUNDING, Columns, join_blocks
from pymc_quantile.results.posterior import blocks_of
from pymc_quantile.results.selection import take_groups

# The rows overrule an interval if they reject every value in it at this level.
_CONFLICT = 0.001


def _flag_block(data: Tabulation, levels: Floats, first: Ints, last: Ints, tail: float) -> Columns:
    data, top = without_noise(data), len(data.support) - 1
    at_least, at_most = sample_quantile_bounds(data, levels)
    end = np.full_like(first, top)
    above_all, reaches_first = chance_above(data, levels, [end, np.maximum(first - 1, 0)])
    below_all, reaches_last = chance_above(mirrored(data), 1 - levels, [end, np.maximum(top - last - 1, 0)])
    conflict = ((first > 0) & (reaches_first < _CONFLICT)) | ((last < top) & (reaches_last < _CONFLICT))
    hidden_above, hidden_below = np.isinf(at_most), np.isinf(at_least)
    outside = above_all + below_all >= 0.5 - ROUNDING
    return {
        "rows": data.n_rows,
        "censored": data.n_censored,
        "sample_quantile": np.where(at_least == at_most, at_least, np.nan),
        "at_least": at_least,
        "at_most": at_most,
        "prior_driven": outside | conflict | hidden_above | hidden_below,
        "unbounded_below": (below_all > tail + ROUNDING) | hidden_below,
        "unbounded_above": (above_all > tail + ROUNDING) | hidden_above,
    }


def flag_columns(data: Tabulation, levels: Floats, estimates: Columns, tail: float) -> Columns:
    """Set each group's interval against its rows. docs/diagnostics.md defines the columns."""
    first, last = estimates["first"], estimates["last"]
    return join_blocks(
        _flag_block(take_groups(data, rows), levels, first[:, rows], last[:, rows], tail)
        for rows in blocks_of(*data.counts.shape)
    )
