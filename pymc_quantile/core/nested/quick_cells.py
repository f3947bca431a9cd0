"""The cell probabilities of `cells.py` with a small absolute error, quickly enough to repeat for every shape.

Only the cuts near the quantile are visited, and a node's curve is one Chebyshev series, whose average over the
node's rows takes no sum over them.
"""

import math

import numpy as np

from pymc_quantile.core.compiled import Floats, borrowing_kernel, kernel, vector_kernel
from pymc_quantile.core.nested.survival import ABSOLUTE, Spine, spine_logit, spine_of
from pymc_quantile.core.nested.tree import Masses, Tree

# Under this, a chance is no more than the error of the contours.
LEAST_CHANCE = 1e-7
MOST_TERMS = 2**16
_MOST_SAMPLES, _FINEST_GRID = 4096, 2**26
# An average that would need more Gauss points than this uses a beta in place of the beta-binomial.
_MOST_POINTS = 40


@kernel
def _beta_average(series: Floats, p: float, q: float) -> float:
    """E Σ series[k] T_k(1 − 2B) for B ~ Beta(p, q), by the recurrence of Piessens and Branders."""
    earlier, latest = 1.0, (q - p) / (p + q)
    total = series[0]
    for order in range(1, len(series)):
        total += series[order] * latest
        scale = 1.0 / (p + q + order)
        earlier, latest = latest, 2.0 * (q - p) * scale * latest - (p + q - order) * scale * earlier
    return float(total)


@vector_kernel
def _beta_binomial_average(series: Floats, rows: float, p: float, q: float, size: int) -> float:
    """The same at B = (p + m) / (p + q + rows): the series of the Hahn polynomials' matrix, in its first entry."""
    work, total = np.zeros((5, size + 2)), p + q
    up, down, stay, latest, earlier = work[0], work[1], work[2], work[3], work[4]
    scale = 4.0 / (total + rows)
    up[1] = scale * p * rows / total
    for n in range(1, size):
        shared = scale / (2 * n - 1 + total)
        up[n + 1] = shared * (n - 1 + total) * (n + p) * (rows - n) / (2 * n + total)
        down[n + 1] = shared * n * (n - 1 + total + rows) * (n - 1 + q) / (2 * n - 2 + total)
    for n in range(1, size + 1):
        stay[n] = 2.0 - scale * p - up[n] - down[n]
    for order in range(len(series) - 1, 0, -1):
        for n in range(min(size, order + 1, len(series) - order)):
            moved = down[n + 1] * latest[n] + stay[n + 1] * latest[n + 1] + up[n + 1] * latest[n + 2]
            earlier[n + 1] = moved - earlier[n + 1]
        earlier[1] += series[order]
        latest, earlier = earlier, latest
    return float(series[0] + 0.5 * (stay[1] * latest[1] + up[1] * latest[2]) - earlier[1])


@kernel
def _chance_above(tree: Tree, spine: Spine, series: Floats, node: int, p: float, q: float) -> float:
    """G at a cut with masses p and q around it in ``node``, whose series is given unless it is on the spine."""
    if tree.layer[node] == 0:
        return 1.0 / (1.0 + math.exp(-spine_logit(spine, tree.depth[node], p, q)))
    rows = tree.weight[node]
    # So many Gauss points are exact, or nearly so where the rows are few beside the node's other mass.
    size = int(min(math.ceil(rows), len(series) // 2, 12.0 / math.log1p(2.0 * (p + q) / rows) + 2.0)) + 1
    if size <= _MOST_POINTS:
        return _beta_binomial_average(series, rows, p, q, size)
    # The beta with the same mean and variance.
    firmer = 1.0 + (p + q + 1.0) / rows
    return _beta_average(series, firmer * p, firmer * q)


@kernel
def _sine_sum(values: Floats, start: int, order: int, grid: int) -> float:
    total = 0.0
    for at in range(len(values) - 1):
        total += (values[at] - values[at + 1]) * math.sin(order * (start + at + 0.5) * math.pi / grid)
    return total


@kernel
def _fill_series(values: Floats, start: int, grid: int, inner: float, series: Floats) -> int:
    """The series through ``values`` at Chebyshev's points ``start``… of ``grid``, constant beyond. Returns its size.

    A steep curve needs many terms, but an average over a smooth density sees only the first few.
    """
    margin = min(start, grid - start - len(values) + 1) * math.pi / grid
    seen = min(max(60.0 / margin, 16.0 * math.sqrt(inner) + 32.0), len(series) - 1.0)
    degree = int(min(seen, grid))
    for order in range(degree + 1):
        series[order] = 0.0
    series[0] = values[-1]
    # Summed by parts, so that only the steps between the values count.
    for at in range(len(values) - 1):
        step, angle = (values[at] - values[at + 1]) / grid, (start + at + 0.5) * math.pi / grid
        series[0] += step * (start + at + 0.5)
        earlier, latest, doubled = 0.0, step * math.sin(angle), 2.0 * math.cos(angle)
        for order in range(1, degree + 1):
            series[order] += latest
            earlier, latest = latest, doubled * latest - earlier
    for order in range(1, degree + 1):
        series[order] /= math.sin(0.5 * order * math.pi / grid) * (2.0 if order == grid else 1.0)
        if degree < grid:
            series[order] *= math.exp(-18.0 * (order / degree) ** 6)
    while degree > 0 and abs(series[degree]) < 0.1 * LEAST_CHANCE:
        degree -= 1
    return degree + 1


@kernel
def _fit_series(
    tree: Tree,
    masses: Masses,
    spine: Spine,
    of_parent: Floats,
    node: int,
    above: Floats,
    least: float,
    series: Floats,
) -> int:
    """The parent's G across ``node``. The grid is doubled, only where G changes, until it resolves G."""
    values = np.empty(_MOST_SAMPLES + 1)
    top, bottom = above[tree.first[node]], above[tree.last[node] + 1]
    values[0], values[1] = top, bottom
    grid, start, steps = 1, 0, 1
    while True:
        grid, start, steps = 2 * grid, 2 * start, 2 * steps
        for at in range(steps, 0, -2):
            values[at] = values[at // 2]
        for at in range(1, steps, 2):
            half_angle = 0.5 * math.pi * (start + at) / grid
            p = masses.before_node[node] + masses.outer[node] * math.sin(half_angle) ** 2
            q = masses.after_node[node] + masses.outer[node] * math.cos(half_angle) ** 2
            values[at] = _chance_above(tree, spine, of_parent, tree.parent[node], p, q)
        while steps > 1 and values[steps - 1] < bottom + 3.0 * least:
            steps -= 1
        flat = 0
        while flat < steps - 1 and values[flat + 1] > top - 3.0 * least:
            flat += 1
        start, steps = start + flat, steps - flat
        for at in range(steps + 1):
            values[at] = values[at + flat]
        values[0], values[steps] = top, bottom
        window = values[: steps + 1]
        rest = abs(_sine_sum(window, start, grid, grid)) + abs(_sine_sum(window, start, grid - 1, grid))
        is_resolved = rest < 100.0 * least and (steps >= 8 or top - bottom < 100.0 * least)
        if is_resolved or 2 * steps > _MOST_SAMPLES or grid == _FINEST_GRID:
            return _fill_series(window, start, grid, masses.inner[node], series)


@borrowing_kernel
def _fill_spine(tree: Tree, masses: Masses, spine: Spine, least: float, above: Floats) -> None:
    """G at the spine's cuts, outwards from where the mean crosses τ. Past ``least``, G is held as it is."""
    n_cuts, middle = len(tree.node_of_cut), 0
    depth, reached = 0, 1.0
    for cut, node in enumerate(tree.node_of_cut):
        if tree.layer[node] == 0:
            while depth < tree.depth[node]:
                reached *= spine.kept[depth] / spine.totals[depth]
                depth += 1
            if reached * masses.after_cut[cut] < spine.y * spine.totals[depth]:
                break
        middle = cut + 1
    for way, start, end in ((1, middle, n_cuts), (-1, middle - 1, -1)):
        chance = 0.5
        for cut in range(start, end, way):
            node = tree.node_of_cut[cut]
            if tree.layer[node] == 0 and (chance if way > 0 else 1.0 - chance) > least:
                p, q = masses.before_cut[cut], masses.after_cut[cut]
                chance = 1.0 / (1.0 + math.exp(-spine_logit(spine, tree.depth[node], p, q)))
            above[cut + 1] = chance
        is_spent = (chance if way > 0 else 1.0 - chance) <= least
        above[end + 1] = chance if is_spent else 0.5 - 0.5 * way


@kernel
def fill_quick_cells(
    tree: Tree, masses: Masses, x: float, y: float, least: float, series: Floats, out: Floats
) -> None:
    """Pr(quantile in cell | data), leaving out tails under ``least``. ``series`` is scratch, a row for each layer."""
    spine, above = spine_of(tree, masses, x, y, ABSOLUTE), np.empty(len(out) + 1)
    _fill_spine(tree, masses, spine, least, above)
    sizes = np.zeros(len(series), np.int64)
    for node in range(1, len(tree.first)):
        first, last, layer = tree.first[node], tree.last[node], tree.layer[node]
        if layer == 0 or first == last:
            continue
        top, bottom = above[first], above[last + 1]
        if top - bottom > least:
            of_parent = series[layer - 1, : sizes[layer - 1]]
            sizes[layer] = _fit_series(tree, masses, spine, of_parent, node, above, least, series[layer])
        for cut in range(first, last):
            if tree.node_of_cut[cut] != node:
                continue
            if top - bottom > least:
                p, q = masses.before_cut[cut], masses.after_cut[cut]
                chance = _chance_above(tree, spine, series[layer, : sizes[layer]], node, p, q)
                top = min(max(chance, bottom), top)
            above[cut + 1] = top
    for cell in range(len(out)):
        # A series' error must not pass for a tail, which the prior's own tail would then divide.
        is_noise = (
            tree.layer[tree.node_of_cell[cell]] > 0 and min(above[cell], 1.0 - above[cell + 1]) < 10.0 * least
        )
        out[cell] = 0.0 if is_noise else max(above[cell] - above[cell + 1], 0.0)
