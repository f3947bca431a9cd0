"""The paper's normal approximation to the probability that each ordered value is the quantile."""

import math

import numpy as np

from pymc_quantile.core.compiled import Floats, Ints, kernel


@kernel
def log_normal_weights(counts: Ints, tau: float) -> Floats:
    """log Σ exp(−n (r / (n − 1) − τ)² / (2 τ (1 − τ))) over each cell's ranks r, which run from 0."""
    n = counts.sum()
    centre = tau * (n - 1)
    scale = n / (2.0 * tau * (1.0 - tau) * max(n - 1.0, 1.0) ** 2)
    out = np.full(len(counts), -math.inf)
    first = 0
    for cell, count in enumerate(counts):
        if count == 0:
            continue
        last = first + count - 1
        peak = min(max(round(centre), first), last)
        # Ranks further than this from the cell's heaviest add less than exp(−40) of it each.
        reach = int(math.sqrt(40.0 / scale)) + 1
        top, total = -scale * (peak - centre) ** 2, 0.0
        for rank in range(max(first, peak - reach), min(last, peak + reach) + 1):
            total += math.exp(-scale * (rank - centre) ** 2 - top)
        out[cell], first = top + math.log(total), last + 1
    return out
