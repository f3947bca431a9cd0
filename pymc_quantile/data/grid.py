"""The default support: the data's own points when they are coarse, otherwise a grid that follows them."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.edges import midpoints

_USUAL_SIZE, _LARGEST_SIZE = 200, 1000
# Coarse data keep their own points up to this many, unless groups × points would pass the budget.
_MOST_OWN_POINTS, _CELL_BUDGET = 600, 25_000_000
_TAIL_SHARE = 0.08
_LARGEST_VALUE = np.finfo(np.float64).max / 8


def choose_support(
    points: ArrayLike,
    weights: ArrayLike,
    *,
    censored_above: float | None = None,
    censored_below: float | None = None,
    size: int | None = None,
    n_groups: int | None = None,
) -> tuple[Floats, bool]:
    """Choose a support that is fine where the data are dense and reaches past them on both sides.

    It follows a change of unit or origin, except that it stops at zero when no value is negative.

    Parameters
    ----------
    points, weights : array_like
        The distinct finite values and bounds, increasing, and how many rows each stands for.
    censored_above, censored_below : float, optional
        The largest bound of a row open above, and the smallest of a row open below.
    size : int, optional
        About how many points are wanted.
    n_groups : int, optional
        If given, a few large groups get a finer grid, and very many groups keep a small one.

    Returns
    -------
    support : ndarray
    binned : bool
        Whether a point stands for the values around it. If not, every one of ``points`` is in the support.
    """
    values, rows = np.asarray(points, dtype=np.float64), np.asarray(weights, dtype=np.float64)
    if rows.any():
        values, rows = values[rows > 0], rows[rows > 0]
    else:
        rows = np.ones_like(values)
    if not len(values) or np.abs(values).max() > _LARGEST_VALUE:
        raise ValueError(
            f"A support is chosen from one or more values, each smaller than {_LARGEST_VALUE:.0e} in size. "
            "Rescale the values, or pass `support`."
        )
    size, most_own = (size, size) if size else _default_sizes(rows.sum(), n_groups)
    step = _lattice_step(values, rows)

    n_tail = max(1, round(_TAIL_SHARE * size))
    body = _spread_over(values, rows, max(size - 2 * n_tail, 2))
    below = -_tail(-values[::-1], rows[::-1], n_tail, None if censored_below is None else -censored_below)
    above = _tail(values, rows, n_tail, censored_above)
    grid = _graded(np.unique(np.concatenate([below, body, above])), size // 2)

    tied = rows.sum() >= 4 * len(values) or len(values) == 1
    keeps_points = len(values) <= most_own and (step is not None or tied)
    if step is not None:
        if values[-1] - values[0] < step * (most_own - 2 * n_tail):
            grid = np.concatenate([grid, np.arange(values[0] - step, values[-1] + 1.5 * step, step)])
        grid = _onto_lattice(grid, values, step)
    elif keeps_points:
        grid = np.delete(grid, _nearest(grid, values))
    else:
        grid = _onto_data(grid, values, rows)
    if keeps_points:
        grid = np.concatenate([grid, values])
    if values[0] >= 0 and (censored_below is None or censored_below > 0):
        grid = _stop_at_zero(grid, values[0], step)
    return np.unique(grid) + 0.0, not keeps_points


def _default_sizes(n_rows: float, n_groups: int | None) -> tuple[int, int]:
    """The size of a grid, and the most points that coarse data may keep."""
    if not n_groups:
        return _USUAL_SIZE, _MOST_OWN_POINTS
    affordable = max(_USUAL_SIZE, _CELL_BUDGET // n_groups)
    size = min(max(_USUAL_SIZE, round(20 * math.sqrt(n_rows / n_groups))), _LARGEST_SIZE, affordable)
    return size, min(max(size, _MOST_OWN_POINTS), affordable)


def _lattice_step(values: Floats, rows: Floats) -> float | None:
    """The largest step of which all gaps are multiples, if there is one."""
    if len(values) == 1 or (len(values) == 2 and rows.sum() < 6):
        # So few values lie on a lattice whatever they are; only whole numbers say something.
        return 1.0 if (values == np.round(values)).all() else None
    gaps = np.diff(values)
    # Rounding hides whether a very long gap is a multiple, so a few of them are let off.
    short = gaps[gaps / 1000 <= gaps.min()]
    if len(short) < min(len(gaps), max(2, 0.75 * len(gaps))):
        return None
    # Many gaps cannot agree by chance, so they may be as rough as single precision leaves them.
    tolerance = 1e-6 if len(short) < 6 else 5e-3
    for parts in range(1, 101):
        multiples = np.round(short / short.min() * parts)
        step = float(short.sum() / multiples.sum())
        if np.abs(short / step - multiples).max() < tolerance:
            tidy = float(f"{step:.4g}")
            return tidy if abs(tidy / step - 1) * multiples.sum() < tolerance else step
    return None


def _mid_ranks(rows: Floats) -> Floats:
    return (np.cumsum(rows) - rows / 2) / rows.sum()


def _spread_over(values: Floats, rows: Floats, size: int) -> Floats:
    """Points from the least value to the greatest: even in rank, with more in tails and thin stretches."""
    if len(values) == 1:
        return values
    # A heavily tied value needs one point, not its share of them.
    ranks = _mid_ranks(np.minimum(rows, max(rows.sum() / size, float(np.median(rows)))))
    gaps = np.diff(values)
    length = np.concatenate([[0.0], np.cumsum(np.minimum(gaps, 30 * np.median(gaps)))])
    position = sum(
        share * (scale - scale[0]) / (scale[-1] - scale[0])
        for share, scale in ((0.35, ranks), (0.45, ndtri(ranks)), (0.2, length))
    )
    return np.unique(np.interp(np.linspace(0, 1, size), position / np.max(position), values))


def _graded(grid: Floats, budget: int) -> Floats:
    """Add points so that cells widen by steps into a gap: no value's cell then reaches far across one."""
    widths = np.diff(grid)
    for growth in (4.0, 16.0, 256.0):
        added = [grid]
        for starts, near, far, sign in (
            (grid[1:-1], widths[:-1], widths[1:], 1),
            (grid[1:-1], widths[1:], widths[:-1], -1),
        ):
            for gap in np.flatnonzero(far / (3 * growth) > near):
                count = int((math.log(far[gap] / 3) - math.log(near[gap])) / math.log(growth))
                added.append(starts[gap] + sign * near[gap] * growth ** np.arange(min(count + 1, 12)))
        if sum(map(len, added[1:])) <= budget:
            return np.unique(np.concatenate(added))
    return grid


def _tail(values: Floats, rows: Floats, size: int, bound: float | None) -> Floats:
    """Points above the greatest value, ever wider apart; few rows or a high bound take them further."""
    spread = values[-1] - values[0] or abs(values[0]) or 1.0
    outer = values[-1] - np.interp(0.75, _mid_ranks(rows), values)
    if len(values) >= 4:
        # An outlier at the other end must not stretch this one.
        spread = min(spread, 5 * (values[-1] - values[1 + len(values) // 10]))
    reach = 1 + 8 / math.sqrt(max(rows.sum(), 1.0))
    if bound is not None:
        reach += 8 * rows[values >= bound].sum() / rows.sum()
    first = max(outer, spread / 20, 1e-300) / (2 * size)
    with np.errstate(over="ignore"):
        offsets = first * np.expm1(np.linspace(0, math.log1p(reach * (spread / first)), size + 1)[1:])
    return values[-1] + np.minimum(offsets, _LARGEST_VALUE)


def _nearest(points: Floats, targets: Floats) -> NDArray[np.intp]:
    return np.searchsorted(midpoints(points), targets)


def _onto_lattice(grid: Floats, values: Floats, step: float) -> Floats:
    """Round to the lattice, counting from the nearest value so that errors in the step do not add up."""
    moved = grid
    # The second round gives a point midway between two values one anchor, and so one rounding error.
    for lean in (0.0, step / 4):
        anchors = values[_nearest(values, moved + lean)]
        # The nudge settles halves the same way in every unit.
        moves = np.round((moved - anchors) / step + 1e-6)
        moved = anchors + moves * step
    digits = 9 - math.floor(math.log10(step))
    if 0 < digits < 20 and np.abs(moved).max() < 1e6 * step:
        moved = np.round(moved, digits)
    return np.where(moves == 0, anchors, moved)


def _onto_data(grid: Floats, values: Floats, rows: Floats) -> Floats:
    """Move a point onto a value that has most of its cell's rows, so that ties and lone values stay exact."""
    cells = _nearest(grid, values)
    leading = rows > 0.5 * np.bincount(cells, rows)[cells]
    grid[cells[leading]] = values[leading]
    return grid


def _stop_at_zero(grid: Floats, least: float, step: float | None) -> Floats:
    if grid.min() >= 0:
        return grid
    on_lattice = step is None or abs(least / step - round(least / step)) < 1e-3
    kept = grid[(grid >= least) | (grid > 1e-3 * least)]
    return np.append(kept, 0.0) if on_lattice else kept
