"""The paper's Algorithm 1 in vectorised NumPy, with its table computed once: the baseline for our steps."""

import numpy as np
from scipy.special import betainc

from pymc_quantile.core.compiled import Floats, Ints


def betainc_pass(mass: Floats, tau: float) -> Floats:
    """The CDF of the quantile at every cell's edge: the least that a table from SciPy needs."""
    below = mass.cumsum(axis=-1)
    return betainc(below[..., :-1], below[..., -1:] - below[..., :-1], tau)


def _cells(mass: Floats, tau: float) -> Floats:
    return np.maximum(-np.diff(betainc_pass(mass, tau), prepend=1, append=0), 1e-300)


def algorithm1(counts: Ints, alpha: Floats, concentration: Floats, tau: float, draws: int, seed: int) -> Ints:
    """Draws of k, after 1,000 that are thrown away."""
    rng, table = np.random.default_rng(seed), _cells(alpha + counts, tau) / _cells(alpha, tau)
    weights, running = concentration, np.empty_like(table)
    out = np.empty((1000 + draws, len(counts)), np.int64)
    for k in out:
        np.cumsum(np.multiply(table, weights, out=running), axis=1, out=running)
        k[:] = (running > rng.random((len(counts), 1)) * running[:, -1:]).argmax(axis=1)
        weights = rng.standard_gamma(concentration + np.bincount(k, minlength=len(concentration)))
    return out[1000:]
