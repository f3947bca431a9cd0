"""Which groups lie far from the rest."""

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_quantile.core.compiled import Floats, Mask
from pymc_quantile.results.blocks import ENOUGH_DRAWS, Columns, spread_out
from pymc_quantile.results.estimates import estimate
from pymc_quantile.results.posterior import Posterior

# How many robust standard deviations count as far. Among normal groups, one in 2,000 is.
_FAR = 3.5


def _fences(median: Floats, lower: Floats, upper: Floats, step: float) -> tuple[float, float]:
    """The range of ordinary groups, whatever three of them or a tenth, if that is a minority, may do."""
    n = len(median)
    n_ordinary = n - min(max(3, n // 10), (n - 1) // 2)
    ordinary = median[np.abs(median - np.median(median)).argsort()[:n_ordinary]]
    centre = ordinary.mean()
    between = np.ptp(ordinary) / 2 / ndtri(0.5 + 0.5 * n_ordinary / (n + 1))
    # Shrunken estimates vary less than the true quantiles, by their own uncertainty.
    spread = max(np.hypot(between, np.median(upper - lower) / 2), step / 2)
    reach = _FAR * (1 + 8 / (n - 1) ** 2) * spread  # a few groups tell their spread poorly
    return centre - reach, centre + reach


def stands_apart(posterior: Posterior, columns: Columns) -> Mask:
    """(level, group): the whole interval is far from the bulk of all fitted groups; in ratio, if all are positive."""
    peers = posterior.peers or posterior
    apart = np.zeros(columns["median"].shape, bool)
    if len(peers.groups) < 3:
        return apart
    # An even selection of the groups tells where the bulk lies.
    peers = peers.take(spread_out(np.arange(len(peers.groups)), ENOUGH_DRAWS))
    # The fences need finite estimates, open or not.
    bulk = estimate(peers.without_open_ends, ndtr(1) - ndtr(-1))
    for level in range(len(apart)):
        scale = _log if bulk["lower"][level].min() > 0 else np.asarray
        median, lower, upper = (scale(bulk[name][level]) for name in ("median", "lower", "upper"))
        step = 0.0
        if peers.support is not None and len(points := scale(peers.support.astype(np.float64))) > 1:
            cell = np.searchsorted(points[:-2], np.median(median))
            step = points[cell + 1] - points[cell]
        low, high = _fences(median, lower, upper, step)
        apart[level] = (scale(columns["lower"][level]) > high) | (scale(columns["upper"][level]) < low)
    return apart


def _log(values: Floats) -> Floats:
    return np.log(np.maximum(values, np.finfo(np.float64).tiny))
