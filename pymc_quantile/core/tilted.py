"""The tilted density, whose τ-quantile is exactly q whatever residual distribution G it is built on.

With ρ(u) = u (τ − 1[u < 0]), and H the rising curve that carries G onto the standard asymmetric Laplace law,

    p(y | q) = τ (1 − τ) exp(−ρ(H(y) − H(q))) H'(y).

The score in q is H'(q) (τ − 1[y < q]), so a wrong G changes the width of an interval and does not bias it.

G is held as H itself, a monotone rational quadratic spline (Gregory and Delbourgo, 1982), which has a continuous
slope and an inverse in closed form. Each function takes ``xp``, which is NumPy or ``pytensor.tensor``.
"""

from typing import Any, NamedTuple

import numpy as np

Array = Any
# Past the end knots G has a generalised Pareto tail of this shape. It is close to exponential where the data lie,
# yet H grows as a logarithm, so that a value of 1e20 does not swamp the other rows' terms in a sum.
TAIL = 0.1


class Curves(NamedTuple):
    """H for each of P patterns, as a function of z = (y − centre) / scale. Patterns lie along the last axis of y.

    ``heights`` and ``slopes`` (P by K) are H and dH/dz at the K ``knots``. H is 0 at the centre, G's quantile.
    """

    knots: Array
    centre: Array
    scale: Array
    heights: Array
    slopes: Array

    def take(self, patterns: Array) -> "Curves":
        return Curves(self.knots, *(field[patterns] for field in self[1:]))

    def moved(self, shift: Array) -> "Curves":
        """The curves of G(y − shift)."""
        return self._replace(centre=self.centre + shift)


def laplace_height(tau: float, level: Array, xp: Any = np) -> Array:
    """The quantile function of the standard asymmetric Laplace law."""
    below, above = xp.minimum(level / tau, 1.0), xp.minimum((1 - level) / (1 - tau), 1.0)
    return xp.log(below) / (1 - tau) - xp.log(above) / tau


def check_loss(tau: float, away: Array, xp: Any = np) -> Array:
    return xp.where(away < 0, tau - 1, tau) * away


def _piece(curves: Curves, piece: Array, xp: Any) -> tuple[Array, ...]:
    """Where a piece starts, its width, its first height, its rise, and the slopes at its two ends."""
    knots, heights, slopes = curves.knots, curves.heights.ravel(), curves.slopes.ravel()
    at = piece
    if curves.heights.ndim > 1:
        at = at + xp.arange(curves.heights.shape[0]) * curves.heights.shape[1]
    widths = knots[1:] - knots[:-1]
    return knots[piece], widths[piece], heights[at], heights[at + 1] - heights[at], slopes[at], slopes[at + 1]


def height(curves: Curves, tau: float, value: Array, xp: Any = np) -> tuple[Array, Array]:
    """H and H' at a value."""
    z = (value - curves.centre) / curves.scale
    piece = (
        xp.searchsorted(curves.knots[1:-1], z) if xp is np else (z[..., None] > curves.knots[1:-1]).sum(-1)
    )
    start, width, base, rise, first, last = _piece(curves, piece, xp)
    inside = xp.clip(z, curves.knots[0], curves.knots[-1])
    past, secant = (inside - start) / width, rise / width
    left = 1 - past
    divisor = secant + (first + last - 2 * secant) * past * left
    within = base + rise * past * (secant * past + first * left) / divisor
    slope = (secant / divisor) ** 2 * (last * past**2 + 2 * secant * past * left + first * left**2)

    bend = TAIL * xp.where(z < 0, tau - 1, tau)
    beyond = bend * xp.where(z < 0, first, last) * (z - inside)
    return within + xp.log1p(beyond) / bend, slope / ((1 + beyond) * curves.scale)


def value_at(curves: Curves, tau: float, target: Array, xp: Any = np) -> Array:
    """The inverse of H."""
    piece = (target[..., None] > curves.heights[..., 1:-1]).sum(axis=-1)
    start, width, base, rise, first, last = _piece(curves, piece, xp)
    inside = xp.clip(target, curves.heights[..., 0], curves.heights[..., -1])
    share, secant = (inside - base) / rise, rise / width
    # The root of the piece's quadratic, in the form that loses no digits.
    linear = first - share * (first + last - 2 * secant)
    root = xp.sqrt(xp.maximum(linear**2 + 4 * (secant - linear) * secant * share, 0.0))
    within = start + width * 2 * secant * share / (linear + root)

    bend = TAIL * xp.where(target < 0, tau - 1, tau)
    beyond = xp.expm1(bend * (target - inside)) / (bend * xp.where(target < 0, first, last))
    return curves.centre + curves.scale * (within + beyond)


def _away(curves: Curves, tau: float, quantile: Array, value: Array, xp: Any) -> Array:
    """H(value) − H(quantile). An infinite value is kept out of H, where its gradient would not be a number."""
    finite = xp.where(xp.isinf(value), 0.0, value)
    away = height(curves, tau, finite, xp)[0] - height(curves, tau, quantile, xp)[0]
    return xp.where(xp.isinf(value), value, away)


def log_density(curves: Curves, tau: float, quantile: Array, value: Array, xp: Any = np) -> Array:
    at_value, slope = height(curves, tau, value, xp)
    away = at_value - height(curves, tau, quantile, xp)[0]
    return xp.log(tau * (1 - tau) * slope) - check_loss(tau, away, xp)


def log_laplace_cdf(tau: float, away: Array, xp: Any) -> Array:
    below, above = xp.minimum(away, 0.0), xp.maximum(away, 0.0)
    return xp.where(away < 0, xp.log(tau) + (1 - tau) * below, xp.log1p((tau - 1) * xp.exp(-tau * above)))


def laplace_cdf(tau: float, away: Array) -> Array:
    return np.exp(log_laplace_cdf(tau, away, np))


def log_cdf(curves: Curves, tau: float, quantile: Array, value: Array, xp: Any = np) -> Array:
    return log_laplace_cdf(tau, _away(curves, tau, quantile, value, xp), xp)


def log_survival(curves: Curves, tau: float, quantile: Array, value: Array, xp: Any = np) -> Array:
    return log_laplace_cdf(1 - tau, -_away(curves, tau, quantile, value, xp), xp)


def inverse_cdf(curves: Curves, tau: float, quantile: Array, level: Array, xp: Any = np) -> Array:
    return value_at(curves, tau, height(curves, tau, quantile, xp)[0] + laplace_height(tau, level, xp), xp)


def log_between(tau: float, start: Array, end: Array, xp: Any = np) -> Array:
    """The log probability of an interval under the standard asymmetric Laplace law."""
    # The density at the end nearer to zero is taken out, so that a remote interval does not underflow.
    top, bottom = xp.where(end < 0, end, 0.0), xp.where(start < 0, 0.0, start)
    below = tau * xp.expm1((1 - tau) * (xp.where(start < 0, start, 0.0) - top))
    above = (1 - tau) * xp.expm1(tau * (bottom - xp.where(end < 0, 0.0, end)))
    return (1 - tau) * top - tau * bottom + xp.log(-below - above)


def log_bounded(
    curves: Curves, tau: float, quantile: Array, lower: Array, upper: Array, xp: Any = np
) -> Array:
    """The log density where the bounds are equal, and elsewhere the log probability between them."""
    exact = lower >= upper
    start = _away(curves, tau, quantile, lower, xp)
    end = _away(curves, tau, quantile, xp.where(exact, np.inf, upper), xp)
    at_value = log_density(curves, tau, quantile, xp.where(exact, lower, 0.0), xp)
    return xp.where(exact, at_value, log_between(tau, start, end, xp))


def log_likelihood(
    curves: Curves, tau: float, quantile: Array, lower: Array, upper: Array, entry: Array, xp: Any = np
) -> Array:
    """Each row's term, given that its value is above its entry."""
    return log_bounded(curves, tau, quantile, lower, upper, xp) - log_survival(
        curves, tau, quantile, entry, xp
    )
