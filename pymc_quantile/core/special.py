"""Special functions, arranged so that they keep their digits for tiny and for huge arguments."""

import math

from pymc_quantile.core.compiled import kernel

# The least difference from 1 that we trust a double to hold, and a number whose products may underflow.
RESOLUTION = 1e-15
UNDERFLOW = 1e-250
SMALLEST = math.ulp(0.0)
HALF_LOG_TWO_PI = math.log(math.tau) / 2
# The coefficients of Stirling's series (Abramowitz and Stegun 6.1.41), which is right to a double from 10 on.
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
STIRLING_FROM = 10.0


@kernel
def expit(x: float) -> float:
    return 1.0 / (1.0 + math.exp(-x))


@kernel
def softplus(x: float) -> float:
    """log(1 + exp(x))."""
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@kernel
def _stirling_remainder(x: float) -> float:
    if x < STIRLING_FROM:
        return math.lgamma(x) - (x - 0.5) * math.log(x) + x - HALF_LOG_TWO_PI
    inverse, total = 1.0 / x, 0.0
    for coefficient in STIRLING[::-1]:
        total = total * inverse * inverse + coefficient
    return total * inverse


@kernel
def log_rising(x: float, step: float) -> float:
    """log Γ(x + step) − log Γ(x), with a small relative error even where ``step`` is tiny."""
    total = 0.0
    while x < STIRLING_FROM:
        total -= math.log1p(step / x)
        x += 1.0
    total += (x - 0.5) * math.log1p(step / x) + step * (math.log(x + step) - 1.0)
    # `change` is (x / (x + step))**n − 1 for the odd powers n of the remainder.
    change = -step / (x + step)
    squared_change, power = change * (2.0 + change), 1.0 / x
    for coefficient in STIRLING:
        total += coefficient * power * change
        change += squared_change * (1.0 + change)
        power /= x * x
    return total


@kernel
def _deviance(count: float, mean: float) -> float:
    excess = count - mean
    log_ratio = math.log1p(excess / mean) if abs(excess) < 0.1 * mean else math.log(count / mean)
    return count * log_ratio - excess


@kernel
def log_beta_power(p: float, q: float, x: float, y: float) -> float:
    """log(x**p · y**q / B(p, q)) for y = 1 − x, in Stirling form so that large terms cancel on paper."""
    total = p + q
    scale = 0.5 * math.log(p / total * q) - HALF_LOG_TWO_PI
    remainder = _stirling_remainder(total) - _stirling_remainder(p) - _stirling_remainder(q)
    return scale + remainder - _deviance(p, total * x) - _deviance(q, total * y)


@kernel
def log_series_head(p: float, q: float, x: float, y: float) -> float:
    """log(x**p · y**q / (p · B(p, q))), the first term of the power series of I_x(p, q); p may be 0."""
    if p == 0.0:
        return q * math.log(y)
    return log_beta_power(p, q, x, y) - math.log(p)


@kernel
def log_incomplete_beta(p: float, q: float, x: float, y: float) -> float:
    """log I_x(p, q) by a continued fraction (DiDonato and Morris 1992), for x < (p + 1) / (p + q + 2)."""
    if q == 0.0:
        return -math.inf
    offset = p * y - q * x + 1.0
    # Convergents are kept as numerator / 1, so each term costs two divisions.
    previous_top, previous_bottom = 1.0, 0.0
    value = p * offset / (p + 1.0)
    inverse, m = 1.0 / (p + 1.0), 1.0
    while True:
        next_inverse = 1.0 / (p + 2.0 * m + 1.0)
        shared = m * (q - m) * x * inverse
        numerator = (p + (m - 1.0)) * (p + q + (m - 1.0)) * shared * x * inverse
        denominator = m + shared + (p + m) * (offset + m * (1.0 + y)) * next_inverse
        scale = 1.0 / (denominator + numerator * previous_bottom)
        updated = (denominator * value + numerator * previous_top) * scale
        if not abs(updated - value) > RESOLUTION * updated:
            return log_beta_power(p, q, x, y) - math.log(updated)
        previous_top, previous_bottom, value = value * scale, scale, updated
        inverse, m = next_inverse, m + 1.0
