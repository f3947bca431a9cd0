"""Values that agree but for rounding error, such as 0.3 and 0.1 * 3, are one value."""

import math

import numpy as np

from pymc_quantile.core.compiled import Floats

# Subtraction leaves an error of about 1e-16 of its operands, which may be far larger than the result.
_RELATIVE_ERROR, _ABSOLUTE_ERROR = 1e-12, 1e-9
# Real values are never this much closer to one another than to their neighbours, unless those are a few wild ones.
_ISOLATION = 1e-7
_FEW = 10


def without_rounding_error(values: Floats) -> Floats:
    """Each of some distinct, increasing values, or the short decimal that stands for it and those it agrees with."""
    # An error about zero may have only one sign.
    known = np.union1d(values, 0.0)
    gaps, sizes = np.diff(known), np.abs(known[1:])
    is_whole = known == known.round()
    is_error = (gaps <= np.maximum(_RELATIVE_ERROR * sizes, _ABSOLUTE_ERROR)) & ~(
        is_whole[1:] & is_whole[:-1]
    )
    firsts = np.flatnonzero(np.append(True, ~is_error))
    lasts = np.append(firsts[1:], len(known)) - 1
    around = np.concatenate([[np.inf], gaps, [np.inf]])
    apart = np.minimum(around[firsts], around[lasts + 1])
    lengths = lasts + 1 - firsts
    is_one = (lengths > 1) & (known[lasts] - known[firsts] < _ISOLATION * apart) & (apart < np.inf)
    is_one &= lengths < _FEW * (len(firsts) - 1)
    tidy = known.copy()
    for first, last, gap in zip(firsts[is_one], lasts[is_one], apart[is_one], strict=True):
        low, high = known[[first, last]].tolist()
        short = round(low, -math.ceil(math.log10(gap * _ISOLATION))) + 0.0
        tidy[first : last + 1] = short if abs(short - low) <= _FEW * (high - low) else low
    return np.asarray(tidy[np.searchsorted(known, values)])
