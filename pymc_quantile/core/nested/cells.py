"""One group's cell probabilities under one α, with a small relative error, for any tree of intervals.

Take a cut with masses p and q around it, in a node that has w rows of its own. The number m of those that lie
below the cut is BetaBinomial(w, p, q), and given m the node merges with its parent, with the cut at p + m. So the
chance G that the quantile lies above the cut is an average over m of the parent's G. That is one smooth curve of
p + m for each node, and `survival.py` gives it where the parent is on the spine. G is held as its logit, which
keeps both tails.
"""

import math

import numpy as np

from pymc_quantile.core.compiled import Floats, kernel
from pymc_quantile.core.likelihood.cells import fill_log_cells
from pymc_quantile.core.nested.survival import EXACT, RELATIVE, Spine, spine_logit, spine_of
from pymc_quantile.core.nested.tree import Masses, Tree
from pymc_quantile.core.special import RESOLUTION, SMALLEST, log_beta_power, log_rising, softplus

# Curves and integrals are made of panels, each with Chebyshev's points for this degree, ends included.
_DEGREE, _MOST_PANELS = 16, 96
_ORDERS = np.arange(_DEGREE + 1)
_POINTS = -np.cos(np.pi * _ORDERS / _DEGREE)
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_POINTS, _DEGREE))
_WEIGHTS = _TO_SERIES[::2].T @ (2 / (1 - _ORDERS[::2] ** 2))  # of Clenshaw and Curtis
# A panel's row: its ends, its error, and then its series, or the log of its integral.
_START, _END, _ERROR, _VALUE = range(4)
_CURVE_TOLERANCE, _INTEGRAL_TOLERANCE = 1e-11, 1e-9
# A longer sum over m is an integral, but for the terms at each end. A normal curve hands over from one to the
# other, slowly enough that a sum of what remains equals its integral to e^(−2π² × _BLEND²).
_LONGEST_SUM, _END_TERMS, _BLEND = 400, 22, 1.3
# A tail whose log is under this is beyond a double, and needs few digits.
_LOG_SMALLEST = math.log(SMALLEST)
_DIGITS_UNTIL_UNDERFLOW = EXACT._replace(rough_below=_LOG_SMALLEST)


@kernel
def _split_worst(panels: Floats, size: int, allowed: float) -> int:
    """Halve the panel with the greatest error and return its row, or −1 if none passes ``allowed``."""
    worst = 0
    for row in range(size):
        if panels[row, _ERROR] > panels[worst, _ERROR]:
            worst = row
    if size == len(panels) or not panels[worst, _ERROR] > allowed:
        return -1
    for row in range(size, worst, -1):
        for column in range(panels.shape[1]):
            panels[row, column] = panels[row - 1, column]
    panels[worst, _END] = panels[worst + 1, _START] = 0.5 * (panels[worst, _START] + panels[worst, _END])
    return worst


@kernel
def _point(panel: Floats, index: int) -> float:
    return float(panel[_START] + 0.5 * (panel[_END] - panel[_START]) * (1.0 + _POINTS[index]))


@kernel
def _coefficient(values: Floats, order: int) -> float:
    total = 0.0
    for index in range(_DEGREE + 1):
        total += _TO_SERIES[order, index] * values[index]
    return total


@kernel
def _read(curve: Floats, below: float, above: float) -> float:
    """The curve at a cut with these masses around it. Its argument is their log ratio."""
    at, row, top = math.log(below / above), 0, len(curve) - 1
    while row < top:
        middle = (row + top) // 2
        row, top = (row, middle) if at <= curve[middle, _END] else (middle + 1, top)
    doubled = 4.0 * (at - curve[row, _START]) / (curve[row, _END] - curve[row, _START]) - 2.0
    latest = earlier = 0.0
    for order in range(_DEGREE, 0, -1):
        latest, earlier = doubled * latest + (curve[row, _VALUE + order] - earlier), latest
    return float(0.5 * doubled * latest + (curve[row, _VALUE] - earlier))


@kernel
def _log_sum(curve: Floats, side: float, rows: int, p: float, q: float) -> float:
    """log G for a ``side`` of 1, and log(1 − G) for −1, as the plain sum over m."""
    log_chance, total = log_rising(q, float(rows)) - log_rising(p + q, float(rows)), -math.inf
    for m in range(rows + 1):
        total = np.logaddexp(total, log_chance - softplus(-side * _read(curve, p + m, q + (rows - m))))
        if m < rows:
            log_chance += math.log((rows - m) * (p + m) / ((m + 1.0) * (q + (rows - m - 1))))
    return total


@kernel
def _log_term(curve: Floats, side: float, m: float, rest: float, p: float, q: float) -> float:
    """A term of that sum for any real m. By Bayes' rule its chance is a ratio of densities, which keeps its digits."""
    x, y = (p + m) / (p + q + m + rest), (q + rest) / (p + q + m + rest)
    binomial = log_beta_power(m + 1.0, rest + 1.0, x, y) - math.log(x * y * (m + rest + 1.0))
    log_chance = binomial + log_beta_power(p, q, x, y) - log_beta_power(p + m, q + rest, x, y)
    return log_chance - softplus(-side * _read(curve, p + m, q + rest))


@kernel
def _left_to_integral(m: float) -> float:
    return 0.5 * math.erfc((0.5 * _END_TERMS - m) / (_BLEND * math.sqrt(2.0)))


@kernel
def _log_integral(curve: Floats, side: float, rows: float, p: float, q: float) -> float:
    """`_log_sum` for many rows, whole or not, by adaptive quadrature in the logit of m / rows."""
    ends = -math.inf
    for index in range(_END_TERMS):
        m = float(index)
        low, high = _log_term(curve, side, m, rows - m, p, q), _log_term(curve, side, rows - m, m, p, q)
        ends = np.logaddexp(ends, np.logaddexp(low, high) + math.log(_left_to_integral(_END_TERMS - m)))
    panels, values = np.empty((_MOST_PANELS, 4)), np.empty(_DEGREE + 1)
    panels[0, _START], panels[0, _END] = -math.log(rows), math.log(rows)
    size, changed = 1, 0
    while True:
        for panel in panels[changed : min(changed + 2, size)]:
            for index in range(_DEGREE + 1):
                odds = math.exp(_point(panel, index))
                rest = rows / (1.0 + odds)
                m = rest * odds
                weight = m * rest / rows * _left_to_integral(min(m, rest))
                values[index] = _log_term(curve, side, m, rest, p, q) + math.log(weight)
            top, area = max(values), 0.0
            for index in range(_DEGREE + 1):
                values[index] = math.exp(values[index] - top)
                area += _WEIGHTS[index] * values[index]
            error = abs(_coefficient(values, _DEGREE)) + abs(_coefficient(values, _DEGREE - 1))
            top += math.log(0.5 * (panel[_END] - panel[_START]))
            panel[_VALUE], panel[_ERROR] = top + math.log(area), top + math.log(error)
        total = ends
        for row in range(size):
            total = np.logaddexp(total, panels[row, _VALUE])
        allowed = _INTEGRAL_TOLERANCE if total > _LOG_SMALLEST else 1e-4
        changed = _split_worst(panels, size, total + math.log(allowed))
        if changed < 0:
            return total
        size += 1


@kernel
def _log_average(curve: Floats, side: float, rows: float, p: float, q: float) -> float:
    whole = math.floor(rows)
    if rows > (_LONGEST_SUM if rows == whole else 2 * _END_TERMS):
        return _log_integral(curve, side, rows, p, q)
    fewer = _log_sum(curve, side, whole, p, q)
    if rows == whole:
        return fewer
    # A few fractional rows: the mixture of the whole numbers on either side that has the right variance.
    share = (rows - whole) * (p + q + whole + 1.0) / (p + q + rows)
    more = _log_sum(curve, side, whole + 1, p, q)
    return np.logaddexp(fewer + math.log1p(-min(share, 1.0)), more + math.log(share))


@kernel
def _logit(tree: Tree, spine: Spine, curve: Floats, node: int, p: float, q: float) -> float:
    """logit G at a cut with masses p and q around it in ``node``, whose curve is given unless it is on the spine."""
    if tree.layer[node] == 0:
        return spine_logit(spine, tree.depth[node], p, q)
    side = 1.0 if _read(curve, p, q) < 0.0 else -1.0
    tail = _log_average(curve, side, tree.weight[node], p, q)
    if tail > -0.1:
        side = -side
        tail = _log_average(curve, side, tree.weight[node], p, q)
    return side * (tail - math.log(-math.expm1(tail)))


@kernel
def _fit_curve(
    tree: Tree, masses: Masses, spine: Spine, of_parent: Floats, node: int, reach: float, panels: Floats
) -> int:
    """Fill in the parent's logit G across ``node``, for log ratios within ``reach``. Returns the panels used."""
    total, values = masses.outer[node], np.empty(_DEGREE + 1)
    # Rounding in the masses moves the logit by about this much.
    noise = 1e-14 * math.sqrt(masses.inner[0] + total)
    panels[0, _START], panels[0, _END] = -reach, reach
    size, changed = 1, 0
    while True:
        for panel in panels[changed : min(changed + 2, size)]:
            least = math.inf
            for index in range(_DEGREE + 1):
                odds = math.exp(_point(panel, index))
                below = masses.before_node[node] + total * odds / (1.0 + odds)
                above = masses.after_node[node] + total / (1.0 + odds)
                values[index] = _logit(tree, spine, of_parent, tree.parent[node], below, above)
                least = min(least, abs(values[index]))
            for order in range(_DEGREE + 1):
                panel[_VALUE + order] = _coefficient(values, order)
            least = least if values[0] * values[-1] > 0.0 else 0.0
            allowed = (_CURVE_TOLERANCE + noise) * (1.0 + least) if -least > _LOG_SMALLEST else 1e-7 * least
            panel[_ERROR] = (abs(panel[-1]) + abs(panel[-2])) / allowed
        changed = _split_worst(panels, size, 1.0)
        if changed < 0:
            return size
        size += 1


@kernel
def _log_between(start: float, end: float) -> float:
    """The log of the difference of two chances, from their logits."""
    return math.log(-math.expm1(-max(start - end, RESOLUTION))) - softplus(-start) - softplus(end)


@kernel
def fill_nested_log_cells(
    tree: Tree, masses: Masses, mass: Floats, x: float, y: float, quickly: bool, out: Floats
) -> None:
    """log Pr(quantile in cell | data) under the plain Dirichlet. ``mass`` is α plus the exact counts.

    ``quickly`` makes negligible tails rough, and leaves alone the cells of ``out`` that do not come as NaN.
    """
    spine = spine_of(tree, masses, x, y, RELATIVE if quickly else _DIGITS_UNTIL_UNDERFLOW)
    # logit Pr(the quantile is in cell k or above), for k = 0 to J.
    logits = np.zeros(len(out) + 1)
    logits[0], logits[-1] = math.inf, -math.inf
    for cut, node in enumerate(tree.node_of_cut):
        if tree.layer[node] == 0:
            p, q = masses.before_cut[cut], masses.after_cut[cut]
            logits[cut + 1] = spine_logit(spine, tree.depth[node], p, q)

    # A curve must be smooth, so it cannot turn rough on the way.
    spine = spine_of(tree, masses, x, y, EXACT)
    # Nodes come before their children, so one curve in each layer is enough.
    curves = np.empty((tree.n_layers, _MOST_PANELS, _VALUE + _DEGREE + 1))
    sizes = np.zeros(tree.n_layers, np.int64)
    for node in range(1, len(tree.first)):
        first, last, layer = tree.first[node], tree.last[node], tree.layer[node]
        if layer == 0 or first == last or not math.isnan(sum(out[first : last + 1])):
            continue
        whole = _log_between(logits[first], logits[last + 1])
        if quickly and whole < RELATIVE.rough_below:
            # The level lies about one row inside the nearer end.
            near = 1.0 / (2.0 + tree.weight[node])
            x_inside, y_inside = (near, 1.0 - near) if logits[first] < 0.0 else (1.0 - near, near)
            fill_log_cells(mass[first : last + 1], x_inside, y_inside, out[first : last + 1])
            for cell in range(first, last + 1):
                out[cell] += whole
            continue
        reach = math.log((masses.outer[node] + 1.0) / min(mass[first], mass[last]))
        of_parent = curves[layer - 1, : sizes[layer - 1]]
        sizes[layer] = _fit_curve(tree, masses, spine, of_parent, node, reach, curves[layer])
        for cut in range(first, last):
            ends_a_child = tree.node_of_cell[cut] != node or tree.node_of_cell[cut + 1] != node
            if tree.node_of_cut[cut] == node and (ends_a_child or math.isnan(out[cut] + out[cut + 1])):
                p, q = masses.before_cut[cut], masses.after_cut[cut]
                logits[cut + 1] = _logit(tree, spine, curves[layer, : sizes[layer]], node, p, q)
    for cell in range(len(out)):
        if math.isnan(out[cell]):
            out[cell] = _log_between(logits[cell], logits[cell + 1])
