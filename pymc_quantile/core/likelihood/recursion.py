"""Cell probabilities given right-censored values, which a recursion over the cells integrates out.

Its state m is the number of censored values placed in the cells so far. One step adds a BetaBinomial(entered − m,
own, beyond) count. It is split into the probability that leaves each m and the probability that arrives at each m,
both proportional to ``own`` when that is tiny. Only what a double cannot hold is dropped.
"""

import math

import numpy as np

from pymc_quantile.core.compiled import Floats, Ints, kernel
from pymc_quantile.core.likelihood import cells
from pymc_quantile.core.likelihood.cells import Levels, Triple
from pymc_quantile.core.special import SMALLEST, UNDERFLOW, log_rising, log_series_head

# The relative error that rounding in the recursion leaves in a tail.
_ERROR = 2e-14


@kernel
def _spread_by_terms(
    chance: float, stay: float, m: int, pending: int, own: float, beyond: float, arrive: Floats
) -> int:
    """Add one state's jumps to ``arrive``, term by term, and return the highest state reached."""
    jump, term = 0, chance * stay
    if stay < 1e-50 and own > 1.0:
        # Staying put would underflow: start from the mean jump, and fill in below it.
        jump = max(1, int(pending * own / (own + beyond)))
        rest = pending - jump
        log_term = math.lgamma(pending + 1.0) - math.lgamma(jump + 1.0) - math.lgamma(rest + 1.0)
        log_term += math.lgamma(own + jump) + math.lgamma(beyond + rest) - math.lgamma(own + beyond + pending)
        log_term += math.lgamma(own + beyond) - math.lgamma(own) - math.lgamma(beyond)
        term = lower = chance * math.exp(log_term)
        for back in range(jump, 0, -1):
            arrive[m + back] += lower
            lower *= back * (beyond + (pending - back)) / ((pending - back + 1.0) * (own + (back - 1)))
            if lower < UNDERFLOW:
                break
    while jump < pending:
        ratio = (pending - jump) * (own + jump) / ((jump + 1.0) * (beyond + (pending - jump - 1)))
        term *= ratio
        if term < UNDERFLOW and ratio < 1.0 <= beyond:
            break
        jump += 1
        arrive[m + jump] += term
    return m + jump


@kernel
def advance(
    chances: Floats,
    low: int,
    high: int,
    entered: int,
    own: float,
    beyond: float,
    updated: Floats,
    net: Floats,
) -> tuple[int, int, int]:
    """One step from ``chances[low..high]`` into ``updated``; ``net`` gets what leaves less what arrives.

    Returns the new band, and the highest state that was written.
    """
    for m in range(low, entered + 1):
        updated[m] = net[m] = 0.0
    if beyond == 0.0:
        for m in range(low, min(high + 1, entered)):
            net[m] = chances[m]
            net[entered] -= chances[m]
        updated[entered] = 1.0
        return entered, entered, entered

    stay, top = 1.0, high
    for pending in range(entered - low + 1):
        m = entered - pending
        if m <= high:
            updated[m] = chances[m] * stay
            if pending > 0 and chances[m] > 0.0:
                top = max(top, _spread_by_terms(chances[m], stay, m, pending, own, beyond, net))
        step = stay / (own + beyond + pending)
        stay = step * (beyond + pending) if step > UNDERFLOW else 0.0

    stay, leave = 1.0, 0.0
    for pending in range(entered - low + 1):
        m = entered - pending
        updated[m] += net[m]
        net[m] = (chances[m] * leave if m <= high else 0.0) - net[m]
        step = stay / (own + beyond + pending)
        leave += step * own
        stay = step * (beyond + pending) if step > UNDERFLOW else 0.0

    high = top
    while updated[low] < UNDERFLOW:
        low += 1
    while updated[high] < UNDERFLOW:
        high -= 1
    return low, high, top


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
    base = cells.log_tail(p + end, q + (len(chances) - 1 - end), x, y, lower)
    scale = fill_unit_cells(p, q, x, y, low, high, units)
    reached = total = 0.0
    for step in range(high - low):
        reached += chances[low + step] if lower else chances[high - step]
        total += reached * (units[low + step] if lower else units[high - step - 1])
    return np.logaddexp(base, scale + math.log(total))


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
    masses: Triple, x: float, y: float, chances: Floats, net: Floats, band: Ints, work: Floats
) -> float:
    """A cell's probability with no difference of tails: τ falls in its own mass, or on a value placed in it."""
    (below, own, above), (low, high, top) = masses, band
    n = len(chances) - 1
    before, after, crossings = work[0], work[1], work[2]
    first = cells.log_cell(below + low, own, above + (n - low), x, y)
    last = cells.log_cell(below + high, own, above + (n - high), x, y)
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
    return scale + math.log(max(total, SMALLEST))


@kernel
def fill_censored_log_cells(mass: Floats, censored: Ints, levels: Levels, only: int, out: Floats) -> None:
    """log Pr(quantile in cell | data) under the plain Dirichlet, levels by cells; just cell ``only`` if ≥ 0.

    ``mass`` is α plus the exact counts, and ``censored[j]`` counts values known to lie in cell j or above.
    """
    (xs, ys), n, above = levels, sum(censored), cells.masses_above(mass)
    total = mass[0] + above[0] + n
    chances, updated, net, work = np.zeros(n + 1), np.zeros(n + 1), np.zeros(n + 1), np.zeros((3, n + 1))
    chances[0] = 1.0
    starts, starts_lower = np.full(len(xs), -math.inf), np.zeros(len(xs), np.bool_)
    # The lowest and the highest m before a cell, and the highest that its step reaches.
    band = np.zeros(3, np.int64)
    below, entered = 0.0, 0
    for cell in range(len(mass) if only < 0 else only + 1):
        own, rest = mass[cell], above[cell]
        entered += censored[cell]
        beyond = rest + (n - entered)
        low, high, band[2] = advance(chances, band[0], band[1], entered, own, beyond, updated, net)
        mean = 0.0
        for m in range(low, high + 1):
            mean += m * updated[m]
        mean = min(max(mean, low), high)
        for level in range(len(xs)):
            x, y, result = xs[level], ys[level], math.nan
            if only < 0:
                lower = cells.is_lower_tail(below + own + mean, rest + (n - mean), x)
                end = _log_mixed_tail(below + own, rest, x, y, lower, updated, low, high, work[0])
                start, start_lower = starts[level], starts_lower[level]
                result = cells.log_between_tails(start, start_lower, end, lower, own, total, _ERROR)
                starts[level], starts_lower[level] = end, lower
            if math.isnan(result) and (only < 0 or cell == only):
                result = _log_cell_by_parts((below, own, rest), x, y, chances, net, band, work)
            out[level, cell] = result
        chances, updated, below = updated, chances, below + own
        band[0], band[1] = low, high
