"""Stick-breaking coordinates of θ, worked out from log θ so that nothing underflows."""

import math

import numpy as np

from pymc_quantile.core.compiled import Floats, Ints, kernel


@kernel
def _fill_logits(logs: Floats, start: int, end: int, out: Floats) -> float:
    """The log odds of each cell in the range against the later ones in it. Returns the range's log mass."""
    later = logs[end - 1]
    for cell in range(end - 2, start - 1, -1):
        out[cell] = logs[cell] - later
        later = np.logaddexp(later, logs[cell])
    return later


@kernel
def _logit_of_share(log_mass: float, limit: float) -> float:
    # The margin keeps a point that is rounded onto the region's boundary inside it.
    log_share = min(log_mass - math.log(limit), -1e-14)
    return log_share - math.log(-math.expm1(log_share))


@kernel
def stick_coordinates(log_theta: Floats) -> Floats:
    """For each row, the coordinates of the ``StickBreaking`` transform."""
    out = np.empty((len(log_theta), log_theta.shape[1] - 1))
    for row in range(len(out)):
        _fill_logits(log_theta[row], 0, log_theta.shape[1], out[row])
    return out


@kernel
def region_coordinates(log_theta: Floats, k: Ints, tau: Floats) -> Floats:
    """For each row, the coordinates of the ``QuantileRegion`` transform."""
    n_cells = log_theta.shape[1]
    out = np.empty((len(log_theta), n_cells - 1))
    for row in range(len(out)):
        logs, cell = log_theta[row], k[row]
        if cell > 0:
            out[row, cell - 1] = _logit_of_share(_fill_logits(logs, 0, cell, out[row]), tau[row])
        if cell < n_cells - 1:
            out[row, cell] = _logit_of_share(_fill_logits(logs, cell + 1, n_cells, out[row]), 1.0 - tau[row])
    return out
