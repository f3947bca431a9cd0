"""Where one cell of the support ends and the next begins."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_quantile.core.compiled import Floats


def midpoints(support: ArrayLike) -> Floats:
    """The edges between cells. Adding half the gap cannot overflow, as a mean could."""
    points = np.asarray(support, np.float64)
    return points[:-1] + np.diff(points) / 2


def padded_points(support: ArrayLike) -> Floats:
    """The support with a further point at each end, so that its end cells are whole."""
    points = np.asarray(support, np.float64)
    steps = np.diff(points) if len(points) > 1 else np.ones(1)
    return np.concatenate([points[:1] - steps[0], points, points[-1:] + steps[-1]])


def cell_edges(support: ArrayLike) -> Floats:
    """The midpoints, with the support's two ends."""
    points = np.asarray(support, np.float64)
    return np.concatenate([points[:1], midpoints(points), points[-1:]])
