"""Exact draws from the Dirichlet truncated to a quantile's region, however improbable the region is.

The masses below and above cell k lie in the rectangle {S₁ < τ, S₂ < 1 − τ}, with density
S₁^(below − 1) · S₂^(above − 1) · gap^(own − 1), where gap = 1 − S₁ − S₂ is the cell's own mass.
"""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints, kernel
from pymc_quantile.core.likelihood.cells import Triple, log_cell
from pymc_quantile.core.special import softplus
from pymc_quantile.core.variates import draw_log_gamma, fill_log_dirichlet, pick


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
    """The logit of a Beta(a, b) variate, given that this logit lies in (low, high).

    Its log density is concave for all parameters, so one rejection sampler covers every case, however improbable: a
    flat envelope around the mode, and exponential tails from where the density has fallen off.
    """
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
        is_inside = low <= mode + step <= high
        if is_inside and rng.standard_exponential() > _fall(a, b, mode, step) - envelope_fall:
            return mode + step


@kernel
def _draw_log_shares(first: float, second: float, rng: Generator) -> tuple[float, float]:
    """The logs of a Beta(first, second) variate and of its complement; ``second`` may be 0."""
    if second == 0.0:
        return 0.0, -math.inf
    log_odds = draw_log_gamma(first, rng) - draw_log_gamma(second, rng)
    return -softplus(-log_odds), -softplus(log_odds)


@kernel
def _chance_within(power: float, limit: float, distance: float) -> float:
    """Pr(limit − S < distance) where S has a density proportional to S^(power − 1) on (0, limit)."""
    return 1.0 if distance >= limit else -math.expm1(power * math.log1p(-distance / limit))


@kernel
def _draw_thin_cell(below: float, own: float, above: float, x: float, y: float, rng: Generator) -> Triple:
    """(log S₁, log gap, log S₂) for own ≤ 1, where gap^(own − 1) peaks at the rectangle's corner.

    The envelope is a stack of squares at that corner, each half as wide as the one before.
    """
    n_layers = 60 + int(math.log2(1.0 + max(below / x, above / y)))
    growth = 2.0 ** (1.0 - own)
    weights, heights = np.empty(n_layers), np.empty(n_layers)
    total, height = 0.0, 0.0
    for layer in range(n_layers):
        side = 0.5**layer
        heights[layer] = growth if layer == 0 else height * growth
        within_low, within_high = _chance_within(below, x, side), _chance_within(above, y, side)
        weights[layer] = (heights[layer] - height) * within_low * within_high
        total, height = total + weights[layer], heights[layer]
    while True:
        side = 0.5 ** pick(weights, total, rng)
        log_low = math.log1p(-rng.random() * _chance_within(below, x, side)) / below
        log_high = math.log1p(-rng.random() * _chance_within(above, y, side)) / above
        low_gap, high_gap = -x * math.expm1(log_low), -y * math.expm1(log_high)
        deepest = int(min(-math.log2(max(low_gap, high_gap)), n_layers - 1.0))
        if rng.random() * heights[deepest] < (low_gap + high_gap) ** (own - 1.0):
            return math.log(x) + log_low, math.log(low_gap + high_gap), math.log(y) + log_high


@kernel
def draw_three(below: float, own: float, above: float, x: float, y: float, rng: Generator) -> Triple:
    """The logs of the masses below, in and above the quantile's cell."""
    if below == 0.0 and above == 0.0:
        return -math.inf, 0.0, -math.inf
    if below == 0.0 or above == 0.0:
        limit = math.log(x / y) if above == 0.0 else math.log(y / x)
        log_odds = draw_truncated_logit(below + above, own, -math.inf, limit, rng)
        side, log_own = -softplus(-log_odds), -softplus(log_odds)
        return (side, log_own, -math.inf) if above == 0.0 else (-math.inf, log_own, side)

    # A few plain tries settle the likely cells, for which the exact route below is at its slowest.
    for _ in range(4):
        low, middle, high = draw_log_gamma(below, rng), draw_log_gamma(own, rng), draw_log_gamma(above, rng)
        total = np.logaddexp(np.logaddexp(low, middle), high)
        if low - total < math.log(x) and high - total < math.log(y):
            return low - total, middle - total, high - total

    # A cell is a sum of thinner cells, so halve it until it is thin, choosing the half that holds the quantile.
    moved_below = moved_above = 0.0
    while own > 1.0:
        own *= 0.5
        lower_half = log_cell(below + moved_below, own, above + moved_above + own, x, y)
        upper_half = log_cell(below + moved_below + own, own, above + moved_above, x, y)
        if rng.standard_exponential() > softplus(upper_half - lower_half):
            moved_above += own
        else:
            moved_below += own
    low, middle, high = _draw_thin_cell(below + moved_below, own, above + moved_above, x, y, rng)
    low_kept, low_returned = _draw_log_shares(below, moved_below, rng)
    high_kept, high_returned = _draw_log_shares(above, moved_above, rng)
    returned = np.logaddexp(low + low_returned, high + high_returned)
    return low + low_kept, np.logaddexp(middle, returned), high + high_kept


@kernel
def fill_log_truncated_dirichlet(mass: Floats, k: int, tau: float, rng: Generator, logs: Floats) -> None:
    """The log of one draw from D_J(mass, k)."""
    low, logs[k], high = draw_three(sum(mass[:k]), mass[k], sum(mass[k + 1 :]), tau, 1.0 - tau, rng)
    fill_log_dirichlet(mass[:k], low, rng, logs[:k])
    fill_log_dirichlet(mass[k + 1 :], high, rng, logs[k + 1 :])


@kernel
def _fill_rows(alpha: Floats, k: Ints, tau: Floats, rng: Generator, out: Floats) -> None:
    for row in range(len(out)):
        fill_log_truncated_dirichlet(alpha[row], k[row], tau[row], rng, out[row])


def draw_log_truncated_dirichlet(alpha: ArrayLike, k: ArrayLike, tau: ArrayLike, rng: Generator) -> Floats:
    """The logs of draws from D_J(α, k), one for each broadcast row. Arguments must be valid."""
    shape = np.shape(alpha)
    batch = np.broadcast_shapes(shape[:-1], np.shape(k), np.shape(tau))
    out = np.empty((*batch, shape[-1]))
    rows = out.reshape(-1, shape[-1])
    mass = as_floats(alpha, out.shape).reshape(rows.shape)
    _fill_rows(mass, as_ints(k, batch).reshape(-1), as_floats(tau, batch).reshape(-1), rng, rows)
    return out


def quantile_cell(theta: Floats, tau: ArrayLike) -> Ints:
    """The cell that holds the τ-quantile of each row of probabilities."""
    return (theta[..., :-1].cumsum(axis=-1) < np.expand_dims(tau, -1)).sum(axis=-1)
