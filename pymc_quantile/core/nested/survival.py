"""The chance that the quantile lies above a cut of the spine, at a cost that ignores the counts.

The mass S above such a cut is a product of independent betas, one for each node of the spine down to the cut's.
So E[S^t] is a product of gamma functions, and with y = 1 − τ,

    Pr(S > y) = (1 / 2πi) ∫ E[S^t] y^−t dt / t

along a line that passes right of 0. Passing left of 0 gives −Pr(S < y). The poles are all real, so the line is bent
into a hyperbola through the saddle point, on which the trapezoid rule converges exponentially and nothing cancels
(Boyarchenko and Levendorskii's sinh acceleration). Neighbouring cuts share a contour for as long as it suits them.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.core.compiled import Floats, borrowing_kernel, kernel, vector_kernel
from pymc_quantile.core.likelihood.cells import is_lower_tail, log_tail
from pymc_quantile.core.nested.tree import Masses, Tree
from pymc_quantile.core.special import RESOLUTION, STIRLING, STIRLING_FROM
from pymc_quantile.core.vector_math import LANES, angle, cos, exp, log, polynomial

# Half of the 45° beyond which a normal integrand would grow, which leaves the widest strip to either side.
_SINE, _COSINE = math.sin(math.pi / 8), math.cos(math.pi / 8)
# The contour's scale, in standard deviations of the integrand.
_WIDTH = 2.0
# A term's log falls by at least this much for each radian that its phase turns, if the contour is sound.
_FALL = 0.33
# The longest contour.
_MOST_POINTS = 512
# A gamma function is moved up to where Stirling's series holds, by so many steps at a time.
_SHIFT = int(STIRLING_FROM) // 2
# With more mass than this on both sides, a contour is quicker than the incomplete beta's continued fraction.
_LONG_FRACTION = 3000.0
_REMAINDER = STIRLING[5::-1]
# Places in `Spine.state`.
_N_POINTS, _DEPTH, _SCALE, _ENOUGH, _RISK = range(5)


class Precision(NamedTuple):
    """How hard to work."""

    spacing: float  # of the trapezoid rule
    slack: float  # the log of the factor by which a contour made for another cut may be worse
    tolerance: float  # the log of what the last term may be
    floor: float  # both are measured against the log tail or this, whichever is greater
    rough_below: float  # a log tail under this is given by the saddle point alone


EXACT = Precision(0.07, 3.0, -32.0, -math.inf, -math.inf)
# For tails that matter only in so far as a mixture has nothing else there.
RELATIVE = Precision(0.13, 4.0, -16.0, -math.inf, -40.0)
ABSOLUTE = Precision(0.13, 1.0, -18.0, 0.0, -math.inf)


class Spine(NamedTuple):
    """The betas of one group under one α, a level, and the contour in use."""

    dropped: Floats  # at each depth, the mass below the next node
    kept: Floats  # that node's own
    totals: Floats
    rows: Floats  # the node's own, so that kept[depth − 1] is totals[depth] + rows[depth]
    x: float
    y: float
    precision: Precision
    points: Floats  # t; this and the next two hold a real and an imaginary row
    shared: Floats  # the part of the log integrand that the cuts of one node share
    logs: Floats
    state: Floats


@kernel
def spine_of(tree: Tree, masses: Masses, x: float, y: float, precision: Precision) -> Spine:
    """With no contour yet."""
    links = np.empty((4, len(tree.spine)))
    for depth, node in enumerate(tree.spine):
        links[2, depth], links[3, depth] = masses.inner[node], tree.weight[node]
        if depth > 0:
            links[0, depth - 1], links[1, depth - 1] = masses.before_node[node], masses.outer[node]
    work, state = np.empty((3, 2, _MOST_POINTS + LANES)), np.zeros(5)
    state[_ENOUGH] = LANES * math.ceil(2.4 / precision.spacing / LANES)
    return Spine(links[0], links[1], links[2], links[3], x, y, precision, work[0], work[1], work[2], state)


@borrowing_kernel
def _add_log_product(base: float, count: int, sign: float, points: Floats, size: int, out: Floats) -> None:
    """Add sign × Σ log(1 + t / (base + step)) at each point t, over ``count`` steps from 0, `_SHIFT` at most."""
    reals, imaginaries, out_real, out_imaginary = points[0], points[1], out[0], out[1]
    scale = 1.0
    for step in range(count):
        scale *= base + step
    scale = 1.0 / scale
    for at in range(size):
        real, imaginary = scale, 0.0
        for step in range(_SHIFT):
            across = (base + step) + reals[at] if step < count else 1.0
            up = imaginaries[at] if step < count else 0.0
            real, imaginary = real * across - imaginary * up, real * up + imaginary * across
        out_real[at] += sign * 0.5 * log(real * real + imaginary * imaginary)
        # The whole turns come from a crude angle of the middle factor.
        middle = (base + 0.5 * (count - 1)) + reals[at]
        turns = 0.25 * count * (1.0 - middle / (abs(middle) + imaginaries[at]))
        turn = angle(real, imaginary)
        out_imaginary[at] += sign * (turn + 2.0 * math.pi * np.rint(turns - turn * (0.5 / math.pi)))


@borrowing_kernel
def _add_log_rising(base: float, sign: float, points: Floats, size: int, out: Floats) -> None:
    """Add sign × (log Γ(base + t) − log Γ(base)) at each point t."""
    reals, imaginaries, out_real, out_imaginary = points[0], points[1], out[0], out[1]
    while base + min(reals[0], 0.0) < STIRLING_FROM:
        _add_log_product(base, _SHIFT, -sign, points, size, out)
        base += _SHIFT
    inverse, slope = 1.0 / base, math.log(base) - 1.0
    remainder = inverse * polynomial(_REMAINDER, inverse * inverse)
    for at in range(size):
        real, imaginary = base + reals[at], imaginaries[at]
        # log(1 + t / base), with the digits that rounding takes from a ratio near 1 put back.
        ratio = (real * real + imaginary * imaginary) * (inverse * inverse)
        reciprocal = 1.0 / ratio
        excess = (reals[at] * (base + real) + imaginary * imaginary) * (inverse * inverse)
        lost = (excess - (ratio - 1.0)) * reciprocal if ratio > 0.5 else 0.0
        modulus, turn = 0.5 * (log(ratio) + lost), angle(real, imaginary)
        # Stirling's series in w = 1 / (base + t).
        w = complex(real * reciprocal * (inverse * inverse), -imaginary * reciprocal * (inverse * inverse))
        series = 0j
        for coefficient in _REMAINDER:
            series = series * (w * w) + coefficient
        series *= w
        main_real = (real - 0.5) * modulus - imaginary * turn + reals[at] * slope
        main_imaginary = (real - 0.5) * turn + imaginary * (modulus + slope)
        out_real[at] += sign * (main_real + (series.real - remainder))
        out_imaginary[at] += sign * (main_imaginary + series.imag)


@vector_kernel
def _tilted_moments(dropped: Floats, kept: Floats, size: int, t: float) -> tuple[float, float]:
    """Roughly the mean and variance of −log S under the tilt S^t, from ψ(z) ≈ log(z + ½) − 1 / z."""
    mean = variance = 0.0
    for depth in range(size):
        a, b = dropped[depth], kept[depth] + t
        pole = a / (b * (a + b))
        mean += log(1.0 + a / (b + 0.5)) + pole
        variance += a / ((b + 0.5) * (a + b + 0.5)) + pole * (1.0 / b + 1.0 / (a + b))
    return mean, variance


@borrowing_kernel
def _saddle(
    dropped: Floats, kept: Floats, size: int, limit: float, precision: Precision
) -> tuple[float, float, float]:
    """For the smaller tail of −log S at ``limit``: a bound on its log, the saddle point, and the curvature there.

    Left of 0 the nearest pole counts once more, so that the contour keeps its distance even from a weak one.
    """
    mean, variance = _tilted_moments(dropped, kept, size, 0.0)
    nearest = math.inf
    for depth in range(size if mean < limit else 0):
        nearest = min(nearest, kept[depth])
    # Bernstein's inequality.
    bound = -0.5 * (mean - limit) ** 2 / (variance + abs(mean - limit) / nearest)
    if bound < precision.floor + precision.tolerance:
        return bound, mean - limit, 0.0
    root = abs(mean - limit) + math.sqrt((mean - limit) ** 2 + 4.0 * variance)
    if mean < limit:
        t, low, high = max(-0.5 * root / variance, -0.5 * nearest), -nearest, 0.0
    else:
        t, low, high = 0.5 * root / variance, 0.0, math.inf
    for _ in range(200):
        mean, variance = _tilted_moments(dropped, kept, size, t)
        pull, push = mean + 1.0 / (t + nearest) + max(1.0 / t, 0.0), limit + max(-1.0 / t, 0.0)
        curvature = variance + 1.0 / (t + nearest) ** 2 + 1.0 / t**2
        if (pull - push) ** 2 < 0.01 * curvature:
            break
        low, high = (t, high) if pull > push else (low, t)
        # Newton's step for 1 / pull, which is nearly linear in t.
        t += (pull - push) / curvature * (pull / push)
        if not low < t < high:
            t = 0.5 * (low + high)
    return bound, t, curvature


@borrowing_kernel
def _lay_contour(spine: Spine, vertex: float, size: int) -> None:
    """The hyperbola's points, and the log of dt / (iπ t y^t) at each. Conjugates supply its lower half."""
    spacing, scale = spine.precision.spacing, spine.state[_SCALE]
    limit = -math.log(spine.y) if spine.y < 0.5 else -math.log1p(-spine.x)
    reals, imaginaries, moduli, turns = spine.points[0], spine.points[1], spine.shared[0], spine.shared[1]
    side, weight = math.copysign(1.0, vertex), (scale * spacing / math.pi) ** 2
    for at in range(size):
        growth = exp(at * spacing)
        sinh, cosh = 0.5 * (growth - 1.0 / growth), 0.5 * (growth + 1.0 / growth)
        real, imaginary = vertex + scale * _SINE * (1.0 - cosh), scale * _COSINE * sinh
        across, up = side * _COSINE * cosh, side * _SINE * sinh
        squared = weight * (across * across + up * up) / (real * real + imaginary * imaginary)
        reals[at], imaginaries[at] = real, imaginary
        moduli[at] = 0.5 * log(squared) + limit * real
        turns[at] = angle(across * real + up * imaginary, up * real - across * imaginary) + limit * imaginary
    spine.state[_N_POINTS], spine.state[_DEPTH] = size, -1


@borrowing_kernel
def _fill_logs(spine: Spine, depth: int, after: float) -> bool:
    """The log integrand of a cut at each point; False, with no contour left, if a pole has come too near."""
    size, reached = int(spine.state[_N_POINTS]), int(spine.state[_DEPTH])
    nearest = after
    for link in range(max(reached, 0), depth):
        nearest = min(nearest, spine.kept[link])
    if size == 0 or nearest + spine.points[0, 0] < 0.9 * spine.state[_SCALE] / _WIDTH:
        spine.state[_N_POINTS] = 0
        return False
    # A node divides by the gamma function of its total, and multiplies by that of the mass kept for it.
    sign, points, shared = 1.0 if depth > reached else -1.0, spine.points, spine.shared
    for link in range(min(reached, depth) + 1, max(reached, depth) + 1):
        total, rows = spine.totals[link], spine.rows[link]
        if link > 0 and abs(rows) <= 2 * _SHIFT and rows == math.floor(rows):
            least, count = min(total, spine.kept[link - 1]), int(abs(rows))
            way = sign * math.copysign(1.0, rows)
            for step in range(0, count, _SHIFT):
                _add_log_product(least + step, min(count - step, _SHIFT), way, points, size, shared)
            continue
        _add_log_rising(total, -sign, points, size, shared)
        if link > 0:
            _add_log_rising(spine.kept[link - 1], sign, points, size, shared)
    spine.state[_DEPTH] = depth
    for part in range(2):
        for at in range(size):
            spine.logs[part, at] = shared[part, at]
    _add_log_rising(after, 1.0, points, size, spine.logs)
    return True


@vector_kernel
def _sum_terms(logs: Floats, size: int, spacing: float) -> tuple[float, float]:
    """The trapezoid rule, and a gauge of its error from terms that turn too fast; both over the vertex's term."""
    reals, imaginaries = logs[0], logs[1]
    total, risk = -0.5, 0.0
    for at in range(size):
        total += exp(reals[at] - reals[0]) * cos(imaginaries[at])
        turn = min(abs(imaginaries[at + 1] - imaginaries[at]), 2.0 * math.pi)
        risk += exp(reals[at] - reals[0] + _FALL / spacing * turn)
    return total, risk * spacing


@borrowing_kernel
def _log_tail(spine: Spine, is_fresh: bool) -> float:
    """The tail on the contour's side, from `Spine.logs`; NaN if this contour will not do."""
    precision, logs, size = spine.precision, spine.logs, int(spine.state[_N_POINTS])
    # The first step along the contour shows how far away the saddle point is, and how sharp.
    step = _WIDTH * _COSINE * precision.spacing
    miss, sharpness = (logs[1, 1] - logs[1, 0]) / step, 2.0 * (logs[0, 0] - logs[0, 1]) / step**2
    if not is_fresh and not sharpness < 3.0 + 0.5 * abs(miss):
        return math.nan
    rough = logs[0, 0] - 0.5 * miss**2 + math.log(math.sqrt(0.5 * math.pi) / step)
    if logs[0, 0] < precision.rough_below:
        return rough if is_fresh or miss**2 < -0.04 * rough else math.nan
    logs[1, size] = logs[1, size - 1]
    total, risk = _sum_terms(logs, size, precision.spacing)
    # Rounding may leave nothing of a tail that is far smaller than its terms.
    total = max(total, RESOLUTION)
    tail = logs[0, 0] + math.log(total)
    scale = max(tail, precision.floor)
    if logs[0, size - 1] - scale > precision.tolerance and size < _MOST_POINTS:
        return math.nan
    risk = logs[0, 0] + math.log(risk) - scale
    if is_fresh:
        spine.state[_RISK] = max(risk, 0.0)
    return tail if risk <= spine.state[_RISK] + precision.slack else math.nan


@borrowing_kernel
def _log_tail_afresh(spine: Spine, depth: int, before: float, after: float) -> tuple[float, bool]:
    """On a contour through this cut's own saddle point, lengthened until its end is negligible."""
    precision, limit, link = spine.precision, -math.log(spine.y), (spine.dropped[depth], spine.kept[depth])
    spine.dropped[depth], spine.kept[depth] = before, after
    bound, vertex, curvature = _saddle(spine.dropped, spine.kept, depth + 1, limit, precision)
    spine.dropped[depth], spine.kept[depth] = link
    if bound < precision.floor + precision.tolerance:
        return bound, vertex > 0.0
    spine.state[_SCALE] = _WIDTH / math.sqrt(curvature)
    size = LANES if bound < 0.5 * precision.rough_below else int(spine.state[_ENOUGH])
    while True:
        _lay_contour(spine, vertex, size)
        _fill_logs(spine, depth, after)
        tail = _log_tail(spine, True)
        if not math.isnan(tail) or size == _MOST_POINTS:
            return tail, vertex > 0.0
        if size >= spine.state[_ENOUGH]:
            spine.state[_ENOUGH] = min(size + LANES * (1 + size // 32), _MOST_POINTS)
        size = int(spine.state[_ENOUGH])


@borrowing_kernel
def _smaller_tail(spine: Spine, depth: int, before: float, after: float) -> tuple[float, bool]:
    """The log of a tail that is not near 1, and whether it is the chance that the quantile lies above the cut."""
    if depth == 0 and min(before, after) < _LONG_FRACTION:
        is_above = is_lower_tail(before, after, spine.x)
        return log_tail(before, after, spine.x, spine.y, is_above), is_above
    tail = _log_tail(spine, False) if _fill_logs(spine, depth, after) else math.nan
    if math.isnan(tail):
        return _log_tail_afresh(spine, depth, before, after)
    return tail, spine.points[0, 0] > 0.0


@borrowing_kernel
def spine_chance(spine: Spine, depth: int, before: float, after: float) -> float:
    """Pr(the quantile lies above a cut), which has these masses around it in the node at this depth."""
    tail, is_above = _smaller_tail(spine, depth, before, after)
    return math.exp(tail) if is_above else 1.0 - math.exp(tail)


@borrowing_kernel
def spine_logit(spine: Spine, depth: int, before: float, after: float) -> float:
    """The logit of `spine_chance`, which keeps both tails."""
    tail, is_above = _smaller_tail(spine, depth, before, after)
    logit = tail - math.log(max(-math.expm1(tail), 1e-16))
    return logit if is_above else -logit
