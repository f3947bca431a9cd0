"""The regression's log posterior and its gradient, compiled. Its likelihood is the tilted density of core/tilted.py.

Each pattern has two linear predictors: its quantile, and the shift of its residual distribution. Both, like the rows'
bounds, are in the standard units of that pattern's curve H.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Floats, Function, Ints, borrowing_kernel, kernel
from pymc_quantile.core.tilted import TAIL


class Sparse(NamedTuple):
    """A matrix, row by row."""

    starts: Ints
    columns: Ints
    values: Floats


class Likelihood(NamedTuple):
    """The patterns' curves, and the rows."""

    tau: float
    knots: Floats
    # Patterns by knots by (H, H′). Reading these is most of a large table's cost, so they are in single precision.
    curves: NDArray[np.float32]
    # Firth's (1993) term has each pattern's log H′ at its quantile, times its leverage.
    leverages: Floats
    patterns: Ints
    # Rows by (lower, upper, entry, weight). With no shifts, H of each bound stands in its place.
    rows: Floats
    has_shifts: bool


class Density(NamedTuple):
    """All that the log posterior needs. The parameters are the terms' effects, the coefficients, and the log scales.

    The log posterior is kept as a sum over owners. Each group of the largest factor owns its patterns and its effects,
    so that it can be moved by itself, and the last owner has all else.
    """

    likelihood: Likelihood
    # The parameters give each column of the design two weights, for the quantile and for the shift.
    loadings: Sparse
    design: Sparse
    offset: Floats
    # The normal part of the log posterior is d · (pull − curvature d), where d is the parameters less the anchor.
    anchor: Floats
    pull: Floats
    curvature: Sparse
    # Term t has the effects from ``term_starts[t]``. The root of the sum of its variance and its partner's, if it has
    # a partner, is half-normal with the scale ``term_widths[t]``.
    term_starts: Ints
    term_widths: Floats
    partners: Ints
    pattern_owners: Ints
    owners: Ints


class Work(NamedTuple):
    """Room for the stages of one evaluation."""

    predictors: Floats
    # H, H′ and H″ / H′ at each pattern's quantile, and at each row's lower bound.
    quantiles: Floats
    lowers: Floats
    # The scores in the predictors, the weights of the design's columns, and the scores in those.
    scores: Floats
    weights: Floats
    by_weights: Floats


def _inner_kernel(function: Function) -> Function:
    """A kernel that makes no array, and is part of a loop over the rows."""
    return kernel(function, _nrt=False, forceinline=True, fastmath={"contract"})


@_inner_kernel
def _height(likelihood: Likelihood, pattern: int, z: float) -> tuple[float, float, float]:
    """H, H′ and H″ / H′."""
    knots, curves, tau = likelihood.knots, likelihood.curves, likelihood.tau
    # Counting the knots is quicker than a binary search, whose branches cannot be predicted.
    piece, one, at = np.uint64(0), np.uint64(1), np.uint64(pattern)
    for knot in range(1, len(knots) - 1):
        piece += np.uint64(knots[np.uint64(knot)] < z)
    base, first = np.float64(curves[at, piece, 0]), np.float64(curves[at, piece, 1])
    top, last = np.float64(curves[at, piece + one, 0]), np.float64(curves[at, piece + one, 1])
    per_width = 1.0 / (knots[piece + one] - knots[piece])
    past = (z - knots[piece]) * per_width
    if not 0.0 <= past <= 1.0:
        bend = TAIL * (tau if past > 0.0 else tau - 1.0)
        end, slope, edge = (top, last, knots[piece + one]) if past > 0.0 else (base, first, knots[piece])
        beyond = bend * slope * (z - edge)
        slope /= 1.0 + beyond
        return end + np.log1p(beyond) / bend, slope, -bend * slope
    left, secant = 1.0 - past, (top - base) * per_width
    excess = first + last - 2.0 * secant
    divisor = secant + excess * past * left
    numerator = last * past * past + 2.0 * secant * past * left + first * left * left
    per_both = 1.0 / (divisor * numerator)
    per_divisor = per_both * numerator
    turn = (last * past + secant * (left - past) - first * left) * divisor - excess * (
        left - past
    ) * numerator
    return (
        base + (top - base) * past * (secant * past + first * left) * per_divisor,
        (secant * per_divisor) ** 2 * numerator,
        2.0 * turn * per_both * per_width,
    )


@_inner_kernel
def _at_bound(likelihood: Likelihood, pattern: Any, bound: float, shift: float) -> tuple[float, float, float]:
    if not likelihood.has_shifts or np.isinf(bound):
        return bound, 1.0, 0.0
    return _height(likelihood, pattern, bound - shift)


@_inner_kernel
def _between(tau: float, start: float, end: float, with_value: bool) -> tuple[float, float, float]:
    """The log probability of an interval under the standard asymmetric Laplace law, and its slopes in the two ends."""
    if start < 0.0 < end:
        below = tau * np.exp((1.0 - tau) * start) if start > -np.inf else 0.0
        above = (1.0 - tau) * np.exp(-tau * end) if end < np.inf else 0.0
        chance = 1.0 - below - above
        return np.log(chance) if with_value else 0.0, (tau - 1.0) * below / chance, tau * above / chance
    rate, near = (tau, start) if start >= 0.0 else (1.0 - tau, -end)
    share = -np.expm1(rate * (start - end)) if end - start < np.inf else 1.0
    value = np.log((1.0 - rate) * share) - rate * near if with_value else 0.0
    by_far = rate * (1.0 - share) / share
    return (value, -rate - by_far, by_far) if start >= 0.0 else (value, -by_far, rate + by_far)


@_inner_kernel
def _fill_heights(likelihood: Likelihood, work: Work) -> None:
    """Short loops such as these let the processor work on several rows at once."""
    predictors, patterns = work.predictors, likelihood.patterns
    for at in range(len(predictors)):
        found = _height(likelihood, at, predictors[at, 0] - predictors[at, 1])
        work.quantiles[at, 0], work.quantiles[at, 1], work.quantiles[at, 2] = found
    if likelihood.has_shifts:
        for row, at in enumerate(patterns):
            found = _at_bound(likelihood, at, likelihood.rows[row, 0], predictors[np.uint64(at), 1])
            work.lowers[row, 0], work.lowers[row, 1], work.lowers[row, 2] = found


@_inner_kernel
def _row(likelihood: Likelihood, work: Work, row: int, with_value: bool) -> tuple[float, float, float]:
    """A row's log likelihood, and its scores in the quantile and in the shift."""
    tau, rows, pattern = likelihood.tau, likelihood.rows, np.uint64(likelihood.patterns[row])
    at_quantile, pace, shift = (
        work.quantiles[pattern, 0],
        work.quantiles[pattern, 1],
        work.predictors[pattern, 1],
    )
    start, slope, bend = rows[row, 0], 1.0, 0.0
    if likelihood.has_shifts:
        start, slope, bend = work.lowers[row, 0], work.lowers[row, 1], work.lowers[row, 2]
    start -= at_quantile
    if rows[row, 0] == rows[row, 1]:
        score = tau - 0.5 + np.copysign(0.5, start)
        value, by_bounds = -score * start, bend - score * slope
        if with_value and likelihood.has_shifts:
            value += np.log(slope)
    else:
        end, end_slope, _ = _at_bound(likelihood, pattern, rows[row, 1], shift)
        value, by_start, by_end = _between(tau, start, end - at_quantile, with_value)
        score, by_bounds = -by_start - by_end, by_start * slope + by_end * end_slope
    if rows[row, 2] > -np.inf:
        start, slope, _ = _at_bound(likelihood, pattern, rows[row, 2], shift)
        seen, by_start, _ = _between(tau, start - at_quantile, np.inf, with_value)
        value, score, by_bounds = value - seen, score + by_start, by_bounds - by_start * slope
    return value, score * pace, -by_bounds - score * pace


@kernel
def by_pattern(likelihood: Likelihood, predictors: Floats) -> Floats:
    """Four rows: the patterns' scores in their quantiles and in their shifts, and their information in each."""
    n_patterns, tau, rows = len(predictors), likelihood.tau, likelihood.rows
    work = Work(
        predictors, np.empty((n_patterns, 3)), np.empty((len(rows), 3)), predictors, predictors, predictors
    )
    _fill_heights(likelihood, work)
    out = np.zeros((4, n_patterns))
    for row, at in enumerate(likelihood.patterns):
        _, by_quantile, by_shift = _row(likelihood, work, row, False)
        is_plain = rows[row, 1] - rows[row, 0] < np.inf and rows[row, 2] == -np.inf
        square = tau * (1.0 - tau) * work.quantiles[at, 1] ** 2 if is_plain else by_quantile**2
        for place, term in enumerate((by_quantile, by_shift, square, by_shift**2)):
            out[place, at] += rows[row, 3] * term
    return out


@kernel
def raise_bounds(likelihood: Likelihood) -> None:
    """Replace each finite bound by its H, which never changes in a model with no shifts."""
    for row, pattern in enumerate(likelihood.patterns):
        for field in range(3):
            if np.isfinite(likelihood.rows[row, field]):
                likelihood.rows[row, field] = _height(likelihood, pattern, likelihood.rows[row, field])[0]


@_inner_kernel
def _multiply(matrix: Sparse, pairs: Floats, out: Floats) -> None:
    """The product with a matrix of two columns."""
    starts, columns, entries = matrix
    for row in range(len(starts) - 1):
        first, second = 0.0, 0.0
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            first += entries[at] * pairs[np.uint64(columns[at]), 0]
            second += entries[at] * pairs[np.uint64(columns[at]), 1]
        out[row, 0], out[row, 1] = first, second


@_inner_kernel
def _multiply_transposed(matrix: Sparse, pairs: Floats, out: Floats) -> None:
    starts, columns, entries = matrix
    for column in range(len(out)):
        out[column, 0], out[column, 1] = 0.0, 0.0
    for row in range(len(starts) - 1):
        first, second = pairs[row, 0], pairs[row, 1]
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            out[np.uint64(columns[at]), 0] += entries[at] * first
            out[np.uint64(columns[at]), 1] += entries[at] * second


@_inner_kernel
def _add_likelihood(density: Density, work: Work, values: Floats, with_value: bool) -> None:
    """From the columns' weights to the scores in them."""
    likelihood, scores = density.likelihood, work.scores
    _multiply(density.design, work.weights, work.predictors)
    for at, offset in enumerate(density.offset):
        work.predictors[at, 0] += offset
    _fill_heights(likelihood, work)
    for at, leverage in enumerate(likelihood.leverages):
        scores[at, 0], scores[at, 1] = leverage * work.quantiles[at, 2], -leverage * work.quantiles[at, 2]
        if with_value:
            values[np.uint64(density.pattern_owners[at])] += leverage * np.log(work.quantiles[at, 1])
    for row in range(len(likelihood.rows)):
        value, by_quantile, by_shift = _row(likelihood, work, row, with_value)
        pattern, weight = np.uint64(likelihood.patterns[row]), likelihood.rows[row, 3]
        scores[pattern, 0] += weight * by_quantile
        scores[pattern, 1] += weight * by_shift
        if with_value:
            values[np.uint64(density.pattern_owners[pattern])] += weight * value
    _multiply_transposed(density.design, scores, work.by_weights)


@_inner_kernel
def _add_priors(density: Density, point: Floats, gradient: Floats, values: Floats) -> None:
    (starts, columns, entries), anchor, owners = density.curvature, density.anchor, density.owners
    for row in range(len(point)):
        away, pull = point[row] - anchor[row], density.pull[row]
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column = np.uint64(columns[at])
            pull -= entries[at] * (point[column] - anchor[column])
            gradient[column] -= entries[at] * away
        gradient[row] += pull
        values[owners[row]] += away * pull
    first_scale = len(point) - len(density.partners)
    for term, partner in enumerate(density.partners):
        log_scale = point[first_scale + term]
        precision, squares = np.exp(-2.0 * log_scale), 0.0
        for effect in range(density.term_starts[term], density.term_starts[term + 1]):
            gradient[effect] -= point[effect] * precision
            values[owners[effect]] -= 0.5 * point[effect] ** 2 * precision
            squares += point[effect] ** 2 * precision
        freedom = density.term_starts[term + 1] - density.term_starts[term] - 1
        relative = 1.0 / (precision * density.term_widths[term] ** 2)
        values[-1] -= 0.5 * relative + freedom * log_scale
        gradient[first_scale + term] += squares - relative - freedom
        # The angle between two partners' scales is uniform, so their joint density is divided by their length.
        if partner >= 0:
            total = 1.0 / precision + np.exp(2.0 * point[first_scale + partner])
            values[-1] -= 0.25 * np.log(total)
            gradient[first_scale + term] -= 1.0 / (precision * total)


@kernel
def new_work(density: Density) -> Work:
    pairs, weights = np.empty((len(density.offset), 2)), np.empty((len(density.loadings.starts) // 2, 2))
    quantiles, lowers = np.empty((len(pairs), 3)), np.empty((len(density.likelihood.rows), 3))
    return Work(pairs, quantiles, lowers, pairs.copy(), weights, weights.copy())


@borrowing_kernel
def log_posterior(
    density: Density, point: Floats, gradient: Floats, values: Floats, work: Work, with_value: bool
) -> None:
    """Fill ``gradient`` and, if asked, ``values`` with each owner's part of the log posterior, up to a constant."""
    starts, columns, entries = density.loadings
    for row in range(len(starts) - 1):
        total = 0.0
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += entries[at] * point[np.uint64(columns[at])]
        work.weights[row >> 1, row & 1] = total
    for index in range(len(gradient)):
        gradient[index] = 0.0
    for owner in range(len(values)):
        values[owner] = 0.0
    _add_likelihood(density, work, values, with_value)
    for row in range(len(starts) - 1):
        score = work.by_weights[row >> 1, row & 1]
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            gradient[np.uint64(columns[at])] += entries[at] * score
    _add_priors(density, point, gradient, values)
