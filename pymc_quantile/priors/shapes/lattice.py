"""Points that fill a cube evenly."""

import numpy as np

from pymc_quantile.core.compiled import Floats


def lattice(size: int) -> Floats:
    """Three rows between 0 and 1.

    They pair up about the middle of the first axis, so that mirrored data get mirrored shapes.
    """
    half = size // 2
    index = np.arange(-half, half) + 0.5
    return np.vstack([0.5 + index / (2 * half), np.outer([0.6180339887, 0.4142135624], np.abs(index)) % 1])
