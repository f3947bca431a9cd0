"""Cell probabilities given right-censored values, which are integrated out along their chain."""

import math

import numpy as np

from pymc_quantile.core.compiled import Floats, Ints, kernel
from pymc_quantile.core.likelihood.cells import (
    is_lower_tail,
    log_between_tails,
    log_cell,
    log_tail,
    masses_above,
)
from pymc_quantile.core.likelihood.censored_chain import advance
from pymc_quantile.core.special import log_add, log_rising, log_series_head

_SMALLEST = 1e-320
_CHAIN_ERROR = 2e-14


@kernel
def fill_unit_cells(p: float, q: float, x: float, y: float, low: int, end: int, out: Floats) -> float:
    """Fill ``out[low:end]`` with G(p + m) − G(p + m + 1) over the largest of them, and return its log.

    Here G(p + m) = I_x(p + m, q + N − m), and N + 1 is the length of ``out``.
    """
    if end <= low:
        return -math.inf
    n = len(out) - 1
    peak = int(min(max(x * (p + q + n) - p, low), end - 1))
    out[peak] = 1.0
    for m in range(peak, end - 1):
        out[m + 1] = out[m] * (x * (q + (n - m - 1)) / (y * (p + m + 1.0)))
    for m in range(peak, low, -1):
        out[m - 1] = out[m] * (y * (p + m) / (x * (q + (n - m))))
    return log_series_head(p + peak, q + (n - peak), x, y) - math.log(y)


@kernel
def _log_mixed_tail(
    p: float, q: float, x: float, y: float, lower: bool, chances: Floats, low: int, high: int, units: Floats
) -> float:
    """The tail at a boundary, averaged over m, as one incomplete beta plus positive terms."""
    end = high if lower else low
    base = log_tail(p + end, q + (len(chances) - 1 - end), x, y, lower)
    scale = fill_unit_cells(p, q, x, y, low, high, units)
    reached = total = 0.0
    for step in range(high - low):
        reached += chances[low + step] if lower else chances[high - step]
        total += reached * (units[low + step] if lower else units[high - step - 1])
    return log_add(base, scale + math.log(total))


@kernel
def _fill_crossings(net: Floats, low: int, top: int, out: Floats) -> None:
    """Pr(m before ≤ s < m after), summed from whichever end has met the smaller terms."""
    everything = 0.0
    for m in range(low, top + 1):
        everything += abs(net[m])
    split, met, running = low, 0.0, 0.0
    while split < top and met + abs(net[split]) <= 0.5 * everything:
        met, running = met + abs(net[split]), running + net[split]
        out[split] = max(running, 0.0)
        split += 1
    running = 0.0
    for m in range(top, split, -1):
        running -= net[m]
        out[m - 1] = max(running, 0.0)


@kernel
def _log_cell_by_parts(
    below: float,
    own: float,
    above: float,
    x: float,
    y: float,
    chances: Floats,
    net: Floats,
    band: Ints,
    work: Floats,
) -> float:
    """A cell's probability with no difference of tails: τ falls in its own mass, or on a value placed in it."""
    low, high, top = band[0], band[1], band[2]
    n = len(chances) - 1
    before, after, crossings = work[0], work[1], work[2]
    first = log_cell(below + low, own, above + (n - low), x, y)
    last = log_cell(below + high, own, above + (n - high), x, y)
    log_before = fill_unit_cells(below, own + above, x, y, low, high, before)
    log_after = fill_unit_cells(below + own, above, x, y, low, top, after)
    scale = max(first, last, log_before, log_after)
    before_scale, after_scale = math.exp(log_before - scale), math.exp(log_after - scale)

    # `before` becomes the change in the own part from m to m + 1.
    growth = 0.0
    if own < 1.0 and high > low:
        log_growth = log_rising(above + (n - low), own) - log_rising(below + low + 1.0, own)
        growth = math.expm1(own * math.log(x / y) + log_growth)
    for m in range(low, high):
        if own < 1.0:
            before[m] *= before_scale * growth
            growth -= (1.0 + growth) * own / (below + m + 1.0 + own)
            growth -= (1.0 + growth) * own / (above + (n - m - 1) + own)
        else:
            before[m] = after[m] * after_scale - before[m] * before_scale

    # The own part rises and then falls in m, so climbing from both ends only ever adds.
    m = low
    part = math.exp(first - scale)
    total = chances[low] * part
    while m < high and before[m] >= 0.0:
        part += before[m]
        m += 1
        total += chances[m] * part
    part = math.exp(last - scale)
    for back in range(high, m, -1):
        total += chances[back] * part
        part -= before[back - 1]

    _fill_crossings(net, low, top, crossings)
    for m in range(low, top):
        total += crossings[m] * after[m] * after_scale
    return scale + math.log(max(total, _SMALLEST))


@kernel
def fill_censored_log_cells(
    mass: Floats, censored: Ints, xs: Floats, ys: Floats, only: int, out: Floats
) -> None:
    """log Pr(quantile in cell | data) under the plain Dirichlet, levels by cells; just cell ``only`` if ≥ 0.

    ``mass`` is α plus the exact counts, and ``censored[j]`` counts values known to lie in cell j or above.
    """
    n = 0
    for count in censored:
        n += count
    above = masses_above(mass)
    total = mass[0] + above[0] + n
    chances, updated, net, work = np.zeros(n + 1), np.zeros(n + 1), np.zeros(n + 1), np.zeros((3, n + 1))
    chances[0] = 1.0
    starts, starts_lower = np.full(len(xs), -math.inf), np.zeros(len(xs), np.bool_)
    band = np.zeros(3, np.int64)
    below, entered = 0.0, 0
    for cell in range(len(mass) if only < 0 else only + 1):
        own, rest = mass[cell], above[cell]
        entered += censored[cell]
        low, high, band[2] = advance(
            chances, band[0], band[1], entered, own, rest + (n - entered), updated, net
        )
        mean = 0.0
        for m in range(low, high + 1):
            mean += m * updated[m]
        mean = min(max(mean, low), high)
        for level in range(len(xs)):
            x, y, result = xs[level], ys[level], math.nan
            if only < 0:
                lower = is_lower_tail(below + own + mean, rest + (n - mean), x)
                end = _log_mixed_tail(below + own, rest, x, y, lower, updated, low, high, work[0])
                result = log_between_tails(
                    starts[level], starts_lower[level], end, lower, own, total, _CHAIN_ERROR
                )
                starts[level], starts_lower[level] = end, lower
            if math.isnan(result) and (only < 0 or cell == only):
                result = _log_cell_by_parts(below, own, rest, x, y, chances, net, band, work)
            out[level, cell] = result
        chances, updated, below = updated, chances, below + own
        band[0], band[1] = low, high
