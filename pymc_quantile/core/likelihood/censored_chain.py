"""The Markov chain of m, the number of right-censored values placed in the cells so far.

One step adds a BetaBinomial(entered − m, own, beyond) count. It is split into the probability that leaves
each m and the probability that arrives at each m, both proportional to ``own`` when that is tiny.
"""

import math

from pymc_quantile.core.compiled import Floats, kernel

# Only what a double cannot hold is dropped.
_UNDERFLOW = 1e-250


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
            if lower < _UNDERFLOW:
                break
    while jump < pending:
        ratio = (pending - jump) * (own + jump) / ((jump + 1.0) * (beyond + (pending - jump - 1)))
        term *= ratio
        if term < _UNDERFLOW and ratio < 1.0 <= beyond:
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

    most = entered - low
    stay, leave, top = 1.0, 0.0, high
    for pending in range(most + 1):
        m = entered - pending
        if m <= high:
            updated[m] = chances[m] * stay
            if pending > 0 and chances[m] > 0.0:
                top = max(top, _spread_by_terms(chances[m], stay, m, pending, own, beyond, net))
        step = stay / (own + beyond + pending)
        stay = step * (beyond + pending) if step > _UNDERFLOW else 0.0

    stay = 1.0
    for pending in range(most + 1):
        m = entered - pending
        updated[m] += net[m]
        net[m] = (chances[m] * leave if m <= high else 0.0) - net[m]
        step = stay / (own + beyond + pending)
        leave += step * own
        stay = step * (beyond + pending) if step > _UNDERFLOW else 0.0

    new_low, new_high = low, top
    while updated[new_low] < _UNDERFLOW:
        new_low += 1
    while updated[new_high] < _UNDERFLOW:
        new_high -= 1
    return new_low, new_high, top
