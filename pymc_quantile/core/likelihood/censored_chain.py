"""The Markov chain of m, the number of right-censored values placed in the cells so far.

One step adds a BetaBinomial(entered − m, own, beyond) count. It is split into the probability that leaves
each m and the probability that arrives at each m, both proportional to ``own`` when that is tiny.
"""

import math

import numpy as np

from pymc_quantile.core.compiled import Floats, kernel, vector_kernel

# Up to this many censored values in a group, only what a double cannot hold is dropped.
UNBANDED_UP_TO = 128
_UNDERFLOW = 1e-250
_BAND_FLOOR = 1e-60
# The trapezoid rule in log time has a relative error of exp(−π² / spacing).
_NODE_SPACING = 0.3


@kernel
def _spread_by_terms(
    chance: float, stay: float, m: int, pending: int, own: float, beyond: float, floor: float, arrive: Floats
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
            if lower < floor:
                break
    while jump < pending:
        ratio = (pending - jump) * (own + jump) / ((jump + 1.0) * (beyond + (pending - jump - 1)))
        term *= ratio
        if term < floor and ratio < 1.0 <= beyond:
            break
        jump += 1
        arrive[m + jump] += term
    return m + jump


@vector_kernel
def _decay(state: Floats, rates: Floats, weights: Floats, inflow: float, factor: float) -> float:
    total = 0.0
    for node in range(len(state)):
        value = (state[node] + inflow) * rates[node] * factor
        state[node] = value if value > _UNDERFLOW else 0.0
        total += weights[node] * value
    return total


@kernel
def _spread_fraction(
    staying: Floats, low: int, entered: int, own: float, beyond: float, arrive: Floats
) -> None:
    """All jumps for ``own`` < 1 in one pass: their kernel Γ(own + d) / (Γ(own) d!) is a sum of exponentials."""
    n_nodes = int(math.log(40.0 * entered / 1e-13) / _NODE_SPACING) + 2
    rates, weights, state = np.ones(n_nodes), np.empty(n_nodes), np.zeros(n_nodes)
    scale = _NODE_SPACING * math.sin(math.pi * min(own, 1.0 - own)) / math.pi
    for node in range(n_nodes):
        time = 40.0 * math.exp(-node * _NODE_SPACING)
        rates[node], weights[node] = math.exp(-time), scale * time / math.expm1(time) ** own
    # The nodes beyond the last do not decay within the range, so they add up to a geometric series.
    weights[-1] /= -math.expm1(-_NODE_SPACING * (1.0 - own))
    for m in range(low, entered):
        pending = entered - m
        arrive[m + 1] = _decay(state, rates, weights, staying[m], pending / (beyond + (pending - 1)))


@kernel
def _spread_unit(chances: Floats, low: int, entered: int, beyond: float) -> None:
    """One step with ``own`` = 1, in place: the pending values are placed one by one until a first refusal."""
    carried = 0.0
    for m in range(low, entered + 1):
        share = (carried + chances[m]) / (beyond + (entered - m))
        chances[m] = share * beyond
        carried = share * (entered - m) if share > _UNDERFLOW else 0.0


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
    floor = _UNDERFLOW if len(chances) <= UNBANDED_UP_TO + 1 else _BAND_FLOOR
    for m in range(low, entered + 1):
        updated[m] = net[m] = 0.0
    if beyond == 0.0:
        for m in range(low, min(high + 1, entered)):
            net[m] = chances[m]
            net[entered] -= chances[m]
        updated[entered] = 1.0
        return entered, entered, entered

    most = entered - low
    share = own / (own + beyond)
    spread = math.sqrt(most * share * (1.0 + most / (own + beyond + 1.0)))
    reach = min(most, most * share + 17.0 * spread + 140.0 * most / (own + beyond))
    by_passes = (own + 60.0) * most < (high - low + 1) * reach
    units = math.floor(own) if by_passes else 0
    after_units = beyond
    own, beyond = own - units, beyond + units

    stay, leave, top = 1.0, 0.0, high
    for pending in range(most + 1):
        m = entered - pending
        if m <= high:
            updated[m] = chances[m] * stay
            if not by_passes and pending > 0 and chances[m] > 0.0:
                top = max(top, _spread_by_terms(chances[m], stay, m, pending, own, beyond, floor, net))
        step = stay / (own + beyond + pending)
        stay = step * (beyond + pending) if step > _UNDERFLOW else 0.0
    if by_passes:
        top = entered
        if own > 0.0:
            _spread_fraction(updated, low, entered, own, beyond, net)

    stay = 1.0
    for pending in range(most + 1):
        m = entered - pending
        updated[m] += net[m]
        net[m] = (chances[m] * leave if m <= high else 0.0) - net[m]
        step = stay / (own + beyond + pending)
        leave += step * own
        stay = step * (beyond + pending) if step > _UNDERFLOW else 0.0
    if units > 0:
        for unit in range(1, units + 1):
            _spread_unit(updated, low, entered, after_units + (units - unit))
        for m in range(low, entered + 1):
            net[m] = (chances[m] if m <= high else 0.0) - updated[m]

    new_low, new_high = low, top
    while updated[new_low] < floor:
        new_low += 1
    while updated[new_high] < floor:
        new_high -= 1
    return new_low, new_high, top
