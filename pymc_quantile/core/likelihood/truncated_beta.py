"""Exact draws from a truncated beta distribution, at a cost that does not depend on the interval's probability.

The logit of a beta variate has a concave log density for all parameters, so one rejection sampler covers every
case: a flat envelope around the mode, and exponential tails from where the density has fallen off.
"""

import math

from numpy.random import Generator

from pymc_quantile.core.compiled import kernel
from pymc_quantile.core.special import softplus


@kernel
def _softplus_change(origin: float, step: float) -> float:
    if abs(step) < 1.0:
        return math.log1p(math.expm1(step) / (1.0 + math.exp(-origin)))
    return softplus(origin + step) - softplus(origin)


@kernel
def _fall(a: float, b: float, mode: float, step: float) -> float:
    """How far the log density at ``mode + step`` lies below that at the mode."""
    return a * _softplus_change(-mode, -step) + b * _softplus_change(mode, step)


@kernel
def _shoulder(a: float, b: float, mode: float, room: float) -> tuple[float, float, float]:
    """Right of the mode: the flat part's width, and the rate and area of the tail after it."""
    slope = abs(a / (1.0 + math.exp(mode)) - b / (1.0 + math.exp(-mode)))
    width = 1.0 / (1.0 + slope + math.sqrt((a + b) / (2.0 + 2.0 * math.cosh(mode))))
    while width < room and _fall(a, b, mode, width) < 0.7:
        width *= 1.5
    if width >= room:
        return room, 1.0, 0.0
    # By concavity the chord from the mode, continued, lies above the log density.
    rate = _fall(a, b, mode, width) / width
    return width, rate, math.exp(-rate * width) / rate


@kernel
def draw_truncated_logit(a: float, b: float, low: float, high: float, rng: Generator) -> float:
    """The logit of a Beta(a, b) variate, given that this logit lies in (low, high)."""
    mode = min(max(math.log(a) - math.log(b), low), high)
    left, left_rate, left_area = _shoulder(b, a, -mode, mode - low)
    right, right_rate, right_area = _shoulder(a, b, mode, high - mode)
    while True:
        position = rng.random() * (left + right + left_area + right_area)
        if position < left + right:
            step, envelope_fall = position - left, 0.0
        elif position < left + right + left_area:
            step = -left - rng.standard_exponential() / left_rate
            envelope_fall = -step * left_rate
        else:
            step = right + rng.standard_exponential() / right_rate
            envelope_fall = step * right_rate
        if (
            low <= mode + step <= high
            and rng.standard_exponential() > _fall(a, b, mode, step) - envelope_fall
        ):
            return mode + step
