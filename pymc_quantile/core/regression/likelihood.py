"""The tilted density of core/tilted.py and its gradient, compiled.

Each pattern has two linear predictors: its quantile, and the shift of its residual distribution. Both, like the rows'
bounds, are in the standard units of that pattern's curve H.

Loops that look things up are kept apart from those that calculate, so that the latter vectorise.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Floats, borrowing_kernel, kernel
from pymc_quantile.core.tilted import TAIL
from pymc_quantile.core.vector_math import exp, log

# This many points' pieces fit in the processor's first cache.
_BLOCK = 256


class Likelihood(NamedTuple):
    """The patterns' curves, and the points at which they are needed.

    The points are each pattern's quantile, the exact values, the starts of the intervals, and then their ends. An
    entry is an open interval of negative weight.
    """

    tau: float
    knots: Floats
    # Patterns by knots by (H, H′). Reading these is most of a large table's cost, so they are in single precision.
    curves: NDArray[np.float32]
    patterns: NDArray[np.uint32]
    bounds: Floats
    # A quantile's weight is its leverage, as Firth's (1993) term is log H′ times that.
    weights: Floats
    n_intervals: int
    has_shifts: bool


class Points(NamedTuple):
    """Room for what is worked out at each point."""

    z: Floats
    # H, H′ and H″ / H′.
    height: Floats
    slope: Floats
    bend: Floats
    # The point's part of the log likelihood, and the derivative in its H.
    value: Floats
    by_height: Floats
    # For a block of points: the piece of its curve that each lies in, its two knots, and H and H′ at those.
    piece: NDArray[np.uint32]
    knots: Floats
    ends: NDArray[np.float32]


@borrowing_kernel
def _look_up(likelihood: Likelihood, points: Points, block: slice) -> None:
    knots, curves = likelihood.knots, likelihood.curves
    z, patterns = points.z[block], likelihood.patterns[block]
    piece, ends = points.piece, points.ends
    piece[:] = 0
    # Counting the knots is quicker than a binary search, whose branches cannot be predicted.
    for knot in knots[1:-1]:
        for at in range(len(z)):
            piece[at] += knot < z[at]
    for at in range(min(len(z), _BLOCK)):
        pattern, left, right = patterns[at], piece[at], np.uint32(piece[at] + 1)
        points.knots[2 * at], points.knots[2 * at + 1] = knots[left], knots[right]
        base, first = curves[pattern, left, 0], curves[pattern, left, 1]
        top, last = curves[pattern, right, 0], curves[pattern, right, 1]
        ends[4 * at], ends[4 * at + 1], ends[4 * at + 2], ends[4 * at + 3] = base, first, top, last


@borrowing_kernel
def _interpolate(tau: float, points: Points, block: slice) -> None:
    """The spline and then its tails, as in `tilted.height`. This leaves in ``z`` how far each point is past an end."""
    z, height, slope, bend = points.z[block], points.height[block], points.slope[block], points.bend[block]
    knots, ends, in_tails = points.knots, points.ends, False
    for at in range(min(len(z), _BLOCK)):
        base, first = np.float64(ends[4 * at]), np.float64(ends[4 * at + 1])
        rise, last = ends[4 * at + 2] - base, np.float64(ends[4 * at + 3])
        per_width = 1.0 / (knots[2 * at + 1] - knots[2 * at])
        inside = min(max(z[at], knots[2 * at]), knots[2 * at + 1])
        past, secant = (inside - knots[2 * at]) * per_width, rise * per_width
        rest, excess = 1.0 - past, first + last - 2.0 * secant
        divisor = secant + excess * past * rest
        numerator = last * past * past + 2.0 * secant * past * rest + first * rest * rest
        per_both = 1.0 / (divisor * numerator)
        share = per_both * numerator
        turn = (last * past + secant * (rest - past) - first * rest) * divisor
        height[at] = base + rise * past * (secant * past + first * rest) * share
        slope[at] = (secant * share) ** 2 * numerator
        bend[at] = 2.0 * (turn - excess * (rest - past) * numerator) * per_both * per_width
        z[at] -= inside
        in_tails |= z[at] != 0.0
    for at in range(len(z) if in_tails else 0):
        tail = TAIL * (tau if z[at] > 0.0 else tau - 1.0)
        stretch = 1.0 + tail * slope[at] * z[at]
        height[at] += log(stretch) / tail
        slope[at] /= stretch
        bend[at] = -tail * slope[at] if z[at] else bend[at]


@borrowing_kernel
def _fill_heights(likelihood: Likelihood, points: Points, n_points: int) -> None:
    for start in range(0, n_points, _BLOCK):
        block = slice(start, min(start + _BLOCK, n_points))
        _look_up(likelihood, points, block)
        _interpolate(likelihood.tau, points, block)


@kernel
def new_points(likelihood: Likelihood) -> Points:
    """With H at the rows' bounds, which never changes in a model with no shifts."""
    z = likelihood.bounds
    pieces = np.empty(_BLOCK, np.uint32), np.empty(2 * _BLOCK), np.empty(4 * _BLOCK, np.float32)
    points = Points(z.copy(), z.copy(), z.copy(), z.copy(), z.copy(), z.copy(), *pieces)
    _fill_heights(likelihood, points, len(z))
    return points


@borrowing_kernel
def _interval_terms(tau: float, weights: Floats, away: Floats, by_height: Floats) -> None:
    """Replace the ends' distances from their quantiles, in H, by the terms of `tilted.log_between`, at the starts."""
    half = len(away) // 2
    starts, ends, by_start, by_end = away[:half], away[half:], by_height[:half], by_height[half:]
    for at in range(half):
        top, bottom = min(ends[at], 0.0), max(starts[at], 0.0)
        below, above = (1.0 - tau) * (min(starts[at], 0.0) - top), tau * (bottom - max(ends[at], 0.0))
        at_start, at_end = exp(below), exp(above)
        chance = tau * (1.0 - at_start) + (1.0 - tau) * (1.0 - at_end)
        # The subtractions lose the digits of a narrow interval.
        if below + above > -1e-5:
            chance = -tau * below * (1.0 + below / 2) - (1.0 - tau) * above * (1.0 + above / 2)
        density = weights[at] * tau * (1.0 - tau) / chance
        by_start[at], by_end[at] = -density * at_start, density * at_end
        starts[at], ends[at] = weights[at] * ((1.0 - tau) * top - tau * bottom + log(chance)), 0.0


@borrowing_kernel
def evaluate(likelihood: Likelihood, predictors: Floats, points: Points, with_value: bool) -> None:
    """Replace the predictors by the scores in them. If asked, the quantiles' points get their patterns' values."""
    tau, patterns, weights = likelihood.tau, likelihood.patterns, likelihood.weights
    z, height, slope, bend, value, by_height = points[:6]
    quantiles, shifts = predictors[0], predictors[1]
    n_patterns, n_points = np.uint64(len(quantiles)), np.uint64(len(patterns))
    n_plain = n_points - np.uint64(2 * likelihood.n_intervals)
    n_moving = n_points if likelihood.has_shifts else n_patterns
    for at in range(n_patterns, n_moving):
        z[at] = likelihood.bounds[at] - shifts[patterns[at]]
    for at in range(n_patterns):
        z[at], quantiles[at], shifts[at] = quantiles[at] - shifts[at], 0.0, 0.0
    _fill_heights(likelihood, points, int(n_moving))
    for at in range(min(n_moving, n_plain) if with_value else np.uint64(0)):
        value[at] = weights[at] * log(slope[at])

    for at in range(n_patterns, n_plain):
        pattern = patterns[at]
        away = height[at] - height[pattern]
        score = weights[at] * (tau - 0.5 + np.copysign(0.5, away))
        by_height[at] = -score
        quantiles[pattern] += score
        if likelihood.has_shifts:
            shifts[pattern] += score * slope[at] - weights[at] * bend[at]
        if with_value:
            value[pattern] += (value[at] if likelihood.has_shifts else 0.0) - score * away
    for at in range(n_plain, n_points):
        value[at] = height[at] - height[patterns[at]]
    _interval_terms(tau, weights[n_plain:], value[n_plain:], by_height[n_plain:])
    for at in range(n_plain, n_points):
        pattern = patterns[at]
        value[pattern] += value[at]
        quantiles[pattern] -= by_height[at]
        shifts[pattern] -= by_height[at] * slope[at]
    for at in range(n_patterns):
        quantiles[at] = quantiles[at] * slope[at] + weights[at] * bend[at]
        shifts[at] -= quantiles[at]
