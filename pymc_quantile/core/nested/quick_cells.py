"""The cell probabilities of `cells.py` with a small absolute error, quickly enough to repeat for every shape.

Only the cuts near the quantile are visited, and a node's curve is one Chebyshev series, whose average over the
node's rows takes no sum over them.
"""

import math

import numpy as np

from pymc_quantile.core.compiled import Floats, borrowing_kernel, kernel, vector_kernel
from pymc_quantile.core.nested.survival import ABSOLUTE, Spine, spine_chance, spine_of
from pymc_quantile.core.nested.tree import Masses, Tree
from pymc_quantile.core.vector_math import LANES, cos, exp, sin

# Under this, a chance is no more than the error of the contours.
LEAST_CHANCE = 1e-7
# The longest series. A group that needs more takes the route of `cells.py`.
MOST_TERMS = 2**14
# A series needs so many terms for each unit of the square root of its node's inner mass.
_TERMS_PER_ROOT = 16.0
# Refining stops at so many values of a curve, or at so fine a grid.
_MOST_SAMPLES, _FINEST_GRID = 4096, 2**26
# An average that would need more Gauss points than this uses a beta in place of the beta-binomial.
_MOST_POINTS = 40


@vector_kernel
def _fill_beta_averages(series: Floats, total: float, shares: Floats, out: Floats) -> None:
    """E Σ series[k] T_k(1 − 2B) for betas B with these means, by the recurrence of Piessens and Branders."""
    earlier, latest = np.empty(len(out)), np.empty(len(out))
    for at in range(len(out)):
        earlier[at], latest[at], out[at] = 1.0, 1.0 - 2.0 * shares[at], series[0]
    for order in range(1, len(series)):
        term, rise, fall = series[order], 2.0 * total / (total + order), (total - order) / (total + order)
        for at in range(len(out)):
            out[at] += term * latest[at]
            following = rise * (1.0 - 2.0 * shares[at]) * latest[at] - fall * earlier[at]
            earlier[at], latest[at] = latest[at], following


@borrowing_kernel
def _fill_beta_binomial_averages(
    series: Floats, rows: float, total: float, shares: Floats, work: Floats, out: Floats
) -> None:
    """The same at B = (p + m) / (total + rows), by Gauss quadrature. ``work`` has a row of zeros for each point.

    That is the first entry of the series at the Hahn polynomials' tridiagonal matrix, by Clenshaw's rule.
    """
    up, down, stay, latest, earlier = work[0], work[1], work[2], work[3], work[4]
    size, scale = len(up) - 2, 4.0 / (total + rows)
    for n in range(size):
        rise = scale * (rows - n) / (2 * n + total) * ((n - 1 + total) / (2 * n - 1 + total) if n else 1.0)
        fall = scale * n * (n - 1 + total + rows) / ((2 * n - 1 + total) * (2 * n - 2 + total)) if n else 0.0
        for at in range(len(out)):
            p = total * shares[at]
            up[n + 1, at], down[n + 1, at] = rise * (n + p), fall * (n - 1 + (total - p))
            stay[n + 1, at] = 2.0 - scale * p - up[n + 1, at] - down[n + 1, at]
    for order in range(len(series) - 1, 0, -1):
        for n in range(min(size, order + 1, len(series) - order)):
            term, new = series[order] if n == 0 else 0.0, earlier[n + 1]
            for at in range(len(out)):
                sides = down[n + 1, at] * latest[n, at] + up[n + 1, at] * latest[n + 2, at]
                new[at] = sides + stay[n + 1, at] * latest[n + 1, at] + (term - new[at])
        latest, earlier = earlier, latest
    for at in range(len(out)):
        out[at] = series[0] + 0.5 * (stay[1, at] * latest[1, at] + up[1, at] * latest[2, at]) - earlier[1, at]


@kernel
def _fill_averages(series: Floats, rows: float, total: float, shares: Floats, out: Floats) -> None:
    """G at cuts that have these shares of a node's ``total`` mass below them, from the node's series."""
    # So many Gauss points are exact, or nearly so where the rows are few beside the node's other mass.
    size = int(min(math.ceil(rows), len(series) // 2, 12.0 / math.log1p(2.0 * total / rows) + 2.0)) + 1
    if size <= _MOST_POINTS:
        _fill_beta_binomial_averages(series, rows, total, shares, np.zeros((5, size + 2, len(out))), out)
    else:
        # The beta with the same mean and variance.
        _fill_beta_averages(series, total * (1.0 + (total + 1.0) / rows), shares, out)


@vector_kernel
def _last_terms(values: Floats, start: int, grid: int) -> float:
    """The size of the series' last two terms, against those of one sheer step."""
    last = before_last = 0.0
    for at in range(len(values) - 1):
        step = (values[at] - values[at + 1]) * (1 - 2 * (at & 1))
        last += step
        before_last += step * cos((start + at + 0.5) * (math.pi / grid))
    return abs(last) + abs(before_last)


@vector_kernel
def _fill_series(values: Floats, start: int, grid: int, inner: float, series: Floats) -> int:
    """The series through ``values`` at Chebyshev's points ``start``… of ``grid``, constant beyond. Returns its size.

    A steep curve needs many terms, but an average over a smooth density sees only the first few.
    """
    steps, spacing = len(values) - 1, math.pi / grid
    margin = min(start, grid - start - steps) * spacing
    degree = int(min(max(60.0 / margin, _TERMS_PER_ROOT * math.sqrt(inner) + 32.0), len(series) - 1.0, grid))
    # Summed by parts, so that only the steps between the values count.
    work, total = np.zeros((3, steps)), 0.0
    earlier, latest, doubled = work[0], work[1], work[2]
    for at in range(steps):
        step, place = (values[at] - values[at + 1]) / grid, start + at + 0.5
        latest[at], doubled[at] = step * sin(place * spacing), 2.0 * cos(place * spacing)
        total += step * place
    series[0] = values[-1] + total
    for order in range(1, degree + 1):
        total = 0.0
        for at in range(steps):
            total += latest[at]
            earlier[at], latest[at] = latest[at], doubled[at] * latest[at] - earlier[at]
        series[order] = total
    terms, damping = series[1:], -18.0 if degree < grid else 0.0
    for at in range(degree):
        share = (at + 1.0) / degree
        terms[at] *= exp(damping * (share * share * share) ** 2) / sin(0.5 * (at + 1.0) * spacing)
    series[degree] *= 0.5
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
    out: Floats,
) -> int:
    """The parent's G across ``node``. The grid is doubled, only where G changes, until it resolves G."""
    work, parent = np.empty((3, _MOST_SAMPLES + 1)), tree.parent[node]
    values, shares, chances = work[0], work[1], work[2]
    before, width, after = masses.before_node[node], masses.outer[node], masses.after_node[node]
    top, bottom = above[tree.first[node]], above[tree.last[node] + 1]
    values[0], values[1] = top, bottom
    grid, start, steps = 1, 0, 1
    while True:
        for at in range(steps):
            half_angle = 0.5 * math.pi * (start + at + 0.5) / grid
            p = before + width * sin(half_angle) ** 2
            q = after + width * cos(half_angle) ** 2
            shares[at] = p / (p + q)
            if tree.layer[parent] == 0:
                chances[at] = spine_chance(spine, tree.depth[parent], p, q)
        if tree.layer[parent] > 0:
            _fill_averages(of_parent, tree.weight[parent], masses.inner[parent], shares, chances[:steps])
        for at in range(steps, 0, -1):
            values[2 * at], values[2 * at - 1] = values[at], chances[at - 1]
        grid, start, steps = 2 * grid, 2 * start, 2 * steps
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
        is_fine = steps >= 8 or top - bottom < 100.0 * least
        is_resolved = is_fine and _last_terms(window, start, grid) < 100.0 * least
        if is_resolved or 2 * steps > _MOST_SAMPLES or grid == _FINEST_GRID:
            return _fill_series(window, start, grid, masses.inner[node], out)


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
                chance = spine_chance(spine, tree.depth[node], p, q)
            above[cut + 1] = chance
        is_spent = (chance if way > 0 else 1.0 - chance) <= least
        above[end + 1] = chance if is_spent else 0.5 - 0.5 * way


@kernel
def series_suffice(tree: Tree, masses: Masses) -> bool:
    """False if an interval has so many rows within it, besides its own, that no series resolves them."""
    for node in range(len(tree.first)):
        is_long = _TERMS_PER_ROOT * math.sqrt(masses.inner[node]) > MOST_TERMS
        if is_long and tree.layer[node] > 0 and tree.first[node] < tree.last[node]:
            return False
    return True


@kernel
def fill_quick_cells(
    tree: Tree, masses: Masses, x: float, y: float, least: float, series: Floats, out: Floats
) -> None:
    """Pr(quantile in cell | data), leaving out tails under ``least``. ``series`` is scratch, a row for each layer."""
    spine, above = spine_of(tree, masses, x, y, ABSOLUTE), np.empty(len(out) + 1)
    _fill_spine(tree, masses, spine, least, above)
    sizes, cuts = np.zeros(len(series), np.int64), np.empty(len(out), np.int64)
    shares, chances = np.zeros(len(out) + LANES), np.empty(len(out) + LANES)
    for node in range(1, len(tree.first)):
        first, last, layer = tree.first[node], tree.last[node], tree.layer[node]
        if layer == 0 or first == last:
            continue
        top, bottom = above[first], above[last + 1]
        is_live, size = top - bottom > least, 0
        for cut in range(first, last):
            if tree.node_of_cut[cut] == node:
                cuts[size], chances[size] = cut, top
                shares[size] = masses.before_cut[cut] / masses.inner[node]
                size += 1
        if is_live:
            of_parent = series[layer - 1, : sizes[layer - 1]]
            sizes[layer] = _fit_series(tree, masses, spine, of_parent, node, above, least, series[layer])
            # Whole vectors are quicker than a few cuts left over.
            own, lanes = series[layer, : sizes[layer]], chances[: size + -size % LANES]
            _fill_averages(own, tree.weight[node], masses.inner[node], shares, lanes)
        for at in range(size):
            top = above[cuts[at] + 1] = min(max(chances[at], bottom), top)
    for cell in range(len(out)):
        # A series' error must not pass for a tail, which the prior's own tail would then divide.
        is_tail = min(above[cell], 1.0 - above[cell + 1]) < 10.0 * least
        is_noise = is_tail and tree.layer[tree.node_of_cell[cell]] > 0
        out[cell] = 0.0 if is_noise else max(above[cell] - above[cell + 1], 0.0)
