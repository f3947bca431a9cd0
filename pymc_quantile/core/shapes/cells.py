"""One group's cell probabilities under many Dirichlets at once, which share one whole total mass.

With a common total T, the chance that the quantile lies at or below a cell is one smooth function of the mass up
to that cell, H(p) = 1 − I_τ(p, T − p). So a table of H serves every component. Components lie along the last
axis, where loops over them vectorise. Errors are absolute here, and not relative as in `likelihood/cells.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.core.compiled import Floats, Ints, as_ints, kernel, vector_kernel
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.likelihood.cells import Levels, is_lower_tail, log_tail
from pymc_quantile.core.likelihood.recursion import fill_unit_cells
from pymc_quantile.core.likelihood.table import NEGLIGIBLE_SHARE, quick_cells
from pymc_quantile.core.nested.quick_cells import LEAST_CHANCE
from pymc_quantile.core.nested.tree import each_group
from pymc_quantile.core.shapes.evidence import by_cell
from pymc_quantile.core.special import UNDERFLOW, log_rising

# H rises like a normal curve of variance τ(1 − τ)T. Once that is wide, one node a unit is right to 2e-10.
_NODES_PER_UNIT, _WIDE_VARIANCE = 48, 1e4
# What is left out: states of the recursion, and the last of a distribution function.
_FLOOR, _LEFT_OVER = 1e-12, 1e-10


class _Curves(NamedTuple):
    """For each level, H at the masses ``first + (node − 1) / per_unit``, up to so many steps from ``first``."""

    heights: Floats
    first: Ints
    steps: Ints
    per_unit: int


class _Groups(NamedTuple):
    """The groups' exact counts, their total masses, their chances of each component, and the components `by_cell`."""

    exact: Ints
    totals: Ints
    weights: Floats
    own: Floats
    onward: Floats


@kernel
def _reach(total: int, x: float, y: float) -> int:
    """H is within 1e-14 of 0 or 1 this far from τT."""
    return int(8.0 * math.sqrt(total * x * y)) + 24


@kernel
def _fill_curve(total: int, x: float, y: float, per_unit: int, curve: Floats) -> tuple[int, int]:
    """One row of `_Curves.heights`. Returns its ``first`` and ``steps``."""
    first = max(int(x * total) - _reach(total, x, y), 0)
    span = min(int(x * total) + _reach(total, x, y), total) - first
    units, steps = np.empty(span + 1), span * per_unit
    for phase in range(per_unit):
        p = first + phase / per_unit
        lower = is_lower_tail(p, total - p, x)
        tail = math.exp(log_tail(p, total - p, x, y, lower))
        value, n_units = 1.0 - tail if lower else tail, span - (phase > 0)
        scale = math.exp(fill_unit_cells(p, total - p - span, x, y, 0, n_units, units))
        curve[1 + phase] = value
        for unit in range(n_units):
            value += scale * units[unit]
            curve[1 + phase + (unit + 1) * per_unit] = value
    # A node beyond each end continues the cubic there.
    for at, way in ((0, 1), (steps + 2, -1)):
        near, far = curve[at + way] + curve[at + 3 * way], curve[at + 4 * way]
        curve[at] = 4.0 * near - 6.0 * curve[at + 2 * way] - far
    return first, steps


@vector_kernel
def _mean_height(
    curves: _Curves, level: int, below: int, nodes: Ints, cubic: Floats, chances: Floats, low: int, high: int
) -> float:
    """H averaged over the components and over m, the number of censored values placed so far."""
    curve, steps, shift, total = curves.heights[level], curves.steps[level], below - curves.first[level], 0.0
    for m in range(low, high + 1):
        for c in range(len(nodes)):
            node = nodes[c] + (shift + m) * curves.per_unit
            if node >= steps:
                total += chances[m, c]
            elif node >= 0:
                at = np.uint64(node)  # unsigned, to spare the checks for negative indices
                height = cubic[0, c] * curve[at] + cubic[1, c] * curve[at + np.uint64(1)]
                height += cubic[2, c] * curve[at + np.uint64(2)] + cubic[3, c] * curve[at + np.uint64(3)]
                total += chances[m, c] * height
    return total


@vector_kernel
def _locate(masses: Floats, per_unit: int, nodes: Ints, cubic: Floats) -> None:
    """The node below each mass, and the weights of the cubic through the four nodes around it."""
    for c in range(len(masses)):
        nodes[c] = int(masses[c] * per_unit)
        t = masses[c] * per_unit - nodes[c]
        inner, outer = t * (t - 1.0) * (1 / 6), (t + 1.0) * (t - 2.0) * 0.5
        cubic[0, c], cubic[1, c] = inner * (2.0 - t), outer * (t - 1.0)
        cubic[2, c], cubic[3, c] = -outer * t, inner * (t + 1.0)


@vector_kernel
def _place(
    chances: Floats, low: int, high: int, entered: int, own: Floats, beyond: Floats, work: Floats
) -> int:
    """The step of `likelihood/recursion.py` for all components, in place. Returns the highest state."""
    rise, fall, stay, term = work[0], work[1], work[2, 0], work[2, 1]
    lanes, mode, has_one_mode = len(own), 0.0, True
    for c in range(lanes):
        stay[c] = 1.0
        mode = max(mode, own[c] / (own[c] + beyond[c]))
        has_one_mode &= beyond[c] >= 1.0
    top = high
    # Values only move up, so each state has sent its own on before it takes any in.
    for pending in range(1, entered - low + 1):
        m, inverse = entered - pending, 1.0 / pending
        for c in range(lanes):
            rest = beyond[c] + (pending - 1)
            stay[c] *= rest / (rest + own[c])
            rise[pending, c], fall[pending - 1, c] = (own[c] + (pending - 1)) * inverse, pending / rest
        if m > high:
            continue
        for c in range(lanes):
            chances[m, c] *= stay[c]
            term[c] = chances[m, c]
        for jump in range(1, pending + 1):
            moved = 0.0
            for c in range(lanes):
                term[c] *= rise[jump, c] * fall[pending - jump, c]
                chances[m + jump, c] += term[c]
                moved += term[c]
            top = max(top, m + jump)
            if moved < _FLOOR and has_one_mode and jump > mode * pending:
                break
    return top


@vector_kernel
def _is_spent(chances: Floats, m: int) -> bool:
    """Whether a state holds next to nothing; if so, it is emptied."""
    total = 0.0
    for c in range(chances.shape[1]):
        total += chances[m, c]
    if total < _FLOOR:
        chances[m] = 0.0
    return total < _FLOOR


@kernel
def _is_too_long(pending: int, own: Floats, beyond: Floats) -> bool:
    """Whether the chance that a step places no pending value, from which `_place` builds up, would underflow."""
    limit = -math.log(UNDERFLOW)
    for c in range(len(own)):
        if pending * own[c] > limit * beyond[c]:
            surprise = log_rising(beyond[c] + own[c], float(pending)) - log_rising(beyond[c], float(pending))
            if surprise > limit:
                return True
    return False


@kernel
def _cross_cell(
    chances: Floats, low: int, high: int, entered: int, own: Floats, beyond: Floats, work: Floats
) -> tuple[int, int]:
    """`_place` for a whole cell, and the band that it leaves. A heavy cell acts as several light ones in a row."""
    # `_place` uses only the first two rows of this plane.
    part_own, part_beyond, ahead, part = work[2, 2], work[2, 3], 1.0, 1.0
    while ahead > 0.0:
        for c in range(len(own)):
            part_own[c], part_beyond[c] = part * own[c], beyond[c] + (ahead - part) * own[c]
        if _is_too_long(entered - low, part_own, part_beyond):
            part /= 2
            continue
        high = _place(chances, low, high, entered, part_own, part_beyond, work)
        while low < high and _is_spent(chances, low):
            low += 1
        while low < high and _is_spent(chances, high):
            high -= 1
        ahead -= part
        part = ahead
    return low, high


@kernel
def _fill_group(groups: _Groups, censored: Ints | None, row: int, curves: _Curves, out: Floats) -> None:
    """One group's ``out``, levels by cells, from the components that have any weight for it."""
    own, onward, counts = groups.own, groups.onward, groups.exact[row]
    used = np.nonzero(groups.weights[row])[0]
    lanes, n_exact, n_censored = len(used), sum(counts), 0 if censored is None else sum(censored[row])
    chances, work = np.zeros((n_censored + 1, lanes)), np.empty((3, n_censored + 4, lanes))
    here, beyond, so_far = np.empty(lanes), np.empty(lanes), np.zeros(lanes)
    nodes, cubic, reached = np.empty(lanes, np.int64), np.empty((4, lanes)), np.zeros(len(out))
    for c in range(lanes):
        chances[0, c] = groups.weights[row, used[c]]
    whole = sum(chances[0])
    low = high = entered = below = 0
    for cell in range(len(counts) - 1):
        below += counts[cell]
        for c in range(lanes):
            so_far[c] += own[cell, used[c]]
        if censored is not None and low < (entered := entered + censored[row, cell]):
            for c in range(lanes):
                here[c] = own[cell, used[c]] + counts[cell]
                beyond[c] = onward[cell + 1, used[c]] + (n_exact - below + n_censored - entered)
            low, high = _cross_cell(chances, low, high, entered, here, beyond, work)
        _locate(so_far, curves.per_unit, nodes, cubic)
        unfinished = False
        for level in range(len(out)):
            if reached[level] < whole - _LEFT_OVER:
                height = _mean_height(curves, level, below, nodes, cubic, chances, low, high)
                out[level, cell] = max(height - reached[level], 0.0)
                reached[level] = max(height, reached[level])
                unfinished = True
        if not unfinished:
            return
    total = 0.0
    for m in range(low, high + 1):
        total += sum(chances[m])
    for level in range(len(out)):
        if reached[level] < whole - _LEFT_OVER:
            out[level, -1] = max(total - reached[level], 0.0)


@kernel
def _fill_groups(groups: _Groups, censored: Ints | None, rows: Ints, levels: Levels, out: Floats) -> None:
    """Pr(quantile in cell | data), groups by levels by cells, for ``rows`` in rising order of their totals.

    ``out`` comes as zeros. With None for ``censored``, the recursion is not even compiled.
    """
    xs, ys = levels
    wide_from, most = 0.0, groups.totals[rows[-1]]
    for level in range(len(xs)):
        wide_from = max(wide_from, _WIDE_VARIANCE / (xs[level] * ys[level]))
    half_width = max(_reach(int(min(most, wide_from)), 0.5, 0.5) * _NODES_PER_UNIT, _reach(most, 0.5, 0.5))
    heights, total = np.empty((len(xs), 2 * half_width + 3)), -1
    first, steps = np.empty(len(xs), np.int64), np.empty(len(xs), np.int64)
    for row in rows:
        per_unit = _NODES_PER_UNIT if groups.totals[row] < wide_from else 1
        if groups.totals[row] != total:
            total = groups.totals[row]
            for level, curve in enumerate(heights):
                first[level], steps[level] = _fill_curve(total, xs[level], ys[level], per_unit, curve)
        _fill_group(groups, censored, row, _Curves(heights, first, steps, per_unit), out[row])


def log_joint_of_shapes(shapes: Floats, log_weights: Floats, counts: GroupCounts, levels: Levels) -> Floats:
    """log Pr(values, any shape, quantile in cell), levels by groups by cells, from log Pr(values, shape)."""
    top = log_weights.max(axis=1, keepdims=True)
    weights = np.exp(log_weights - top)
    weights[weights < NEGLIGIBLE_SHARE] = 0.0
    total = weights.sum(axis=1, keepdims=True)
    weights /= total

    cells, suits = np.zeros((len(weights), len(levels[0]), shapes.shape[1])), counts.suits_recursion
    if suits.any():
        exact, right = as_ints(counts.exact), as_ints(counts.right)
        totals = exact.sum(axis=1) + right.sum(axis=1) + round(shapes[0].sum())
        groups = _Groups(exact, totals, weights, *by_cell(shapes))
        rows = np.flatnonzero(suits)[np.argsort(totals[suits])]
        _fill_groups(groups, right if right.any() else None, rows, levels, cells)
    if len(rows := np.flatnonzero(~suits)):
        for row, group in zip(rows, each_group(counts.take(rows)), strict=True):
            used = weights[row] > LEAST_CHANCE
            shares = weights[row, used]
            for level, (x, y) in enumerate(zip(*levels, strict=True)):
                cells[row, level] = shares @ quick_cells(group, shapes[used], shares, x, y)
    with np.errstate(divide="ignore"):
        return np.log(cells, out=cells).swapaxes(0, 1) + (top + np.log(total))
