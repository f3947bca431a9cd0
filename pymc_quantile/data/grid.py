"""The default support: the data's own points when they are coarse, otherwise a grid that follows them."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.edges import midpoints

# A number within this share of the spacing from a point is on it: 0.1 * 3 is not the float 0.3.
ROUNDING = 1e-6
# Subtraction leaves an error of about 1e-16 of its operands, which may be far larger than the result.
_RELATIVE_ERROR, _ABSOLUTE_ERROR = 1e-12, 1e-9
# A grid has about this many points, and a few large groups get up to the largest size. docs/defaults.md has the rule.
_USUAL_SIZE = 200
_LARGEST_SIZE = 1000
# Coarse data that keep their own points, and narrow groups that lie far apart, may get this many times as many.
_EXTRA_FACTOR = 3
_CELL_BUDGET = 25_000_000  # groups × points, which take 200 MB
_TAIL_SHARE = 0.08  # of the points, beyond each end of the data
_LARGEST_VALUE = np.finfo(np.float64).max / 8  # so that the tails and their differences stay finite
# Fewer rows or values than this may agree by chance, or be wild.
_FEW = 10
_POINTS_UNDER_A_LIMIT = 8  # so that a non-detect is not taken for an exact zero
# A point mass has this many rows, and either this share of all or this many times the rows of a typical value.
_MASS_ROWS = 5
_MASS_SHARE = 0.01
_MASS_EXCESS = 10

# The points; whether each stands for the values around it; and, on a continuous scale, the point masses. There a
# bound divides cells, and whether it is included matters only on those.
Grid = tuple[Floats, bool, Floats | None]
_QUARTILE = 0.6745  # of the standard normal distribution
# That of a lognormal with σ = 0.5. Lighter tails are not believed, as few rows cannot show them.
LEAST_GROWTH = 0.5
# The logs of a gamma or Weibull sample rise about this much faster than its tail grows.
_SLOPE_OF_LIGHT_TAILS = 0.6


class Points(NamedTuple):
    """Distinct numbers, increasing, and how many rows each stands for."""

    values: Floats
    rows: Floats

    @classmethod
    def of(cls, values: Floats, rows: Floats) -> "Points":
        distinct, which = np.unique(values, return_inverse=True)
        return cls(distinct, np.bincount(which, rows, len(distinct)).astype(np.float64))


_NO_POINTS = Points(np.empty(0), np.empty(0))


class Amounts(NamedTuple):
    """What a support is chosen from."""

    exact: Points
    ties: Points  # the heavy exact values and some typical ones, each with just its own rows
    bounds: Points = _NO_POINTS  # the finite ones of the rows that are not exact
    has_intervals: bool = False  # with two finite bounds
    censored_above: float | None = None  # the largest bound of a row open above
    censored_below: float | None = None  # the smallest bound of a row open below
    strictly_below: float | None = None  # the same, of those that exclude their bound
    entries: Points = _NO_POINTS

    @property
    def encloses(self) -> bool:
        """Whether the bounds can shut a quantile in from both sides."""
        return self.has_intervals or None not in (self.censored_above, self.censored_below)

    def tidied(self) -> "Amounts":
        """With one value in place of those that differ only by rounding error."""
        sets = {name: points for name, points in self._asdict().items() if isinstance(points, Points)}
        ends = {name: end for name, end in self._asdict().items() if isinstance(end, float)}
        seen = np.unique(np.concatenate([*(points.values for points in sets.values()), list(ends.values())]))
        tidy = without_rounding_error(seen)
        changes: dict[str, Any] = {name: float(tidy[seen.searchsorted(end)]) for name, end in ends.items()}
        for name, (values, rows) in sets.items():
            changes[name] = Points.of(tidy[seen.searchsorted(values)], rows)
        return self._replace(**changes)


def choose_support(amounts: Amounts, *, size: int | None = None, n_groups: int | None = None) -> Grid:
    """Choose a support that is fine where the data are dense and reaches past them on both sides.

    It follows a change of unit or origin, except that it stops at zero when no value is negative. ``size`` is about
    how many points are wanted. Given ``n_groups``, a few large groups get more, and very many groups fewer.
    """
    values, rows = Points.of(*map(np.append, amounts.exact, amounts.bounds))
    if not len(values) or np.abs(values).max() > _LARGEST_VALUE:
        raise ValueError(f"Values must be below {_LARGEST_VALUE:.0e}. Rescale them, or pass `support`.")
    # However many rows an interval holds, they say nothing of where inside it a quantile lies.
    n_rows = amounts.exact.rows.sum() if amounts.has_intervals else rows.sum()
    size, most_own = (size, size) if size else _default_sizes(n_rows, n_groups)
    step = _lattice_step(values, rows)
    above, below = amounts.censored_above, amounts.censored_below

    n_tail = max(1, round(_TAIL_SHARE * size))
    body = _spread_over(values, rows, max(size - 2 * n_tail, 2))
    lower_tail = -_tail(-values[::-1], rows[::-1], n_tail, None if below is None else -below)
    upper_tail = _tail(values, rows, n_tail, above)
    grid = _graded(np.unique(np.concatenate([lower_tail, body, upper_tail])), size // 2)
    stops_at_zero = values[0] >= 0 and (below is None or below > 0)

    tied = rows.sum() >= 4 * len(values) or len(values) == 1
    keeps_points = len(values) <= most_own and (step is not None or tied)
    masses = point_masses_among(amounts, size)
    if amounts.encloses and not (keeps_points and _shows_step(amounts.exact, step)):
        return _on_continuous_scale(grid, amounts, values, masses, size, stops_at_zero)
    if step is not None:
        if values[-1] - values[0] < step * (most_own - 2 * n_tail):
            grid = np.concatenate([grid, np.arange(values[0] - step, values[-1] + 1.5 * step, step)])
        # Where steps are left out, the bounds of intervals and the point masses keep both their neighbours.
        flanked = np.empty(0) if keeps_points else masses
        if amounts.encloses:
            flanked = _common_bounds(amounts.bounds, size)
        grid = np.concatenate([grid, flanked - step, flanked, flanked + step])
        grid = _onto_lattice(grid, np.union1d(values, masses), step)
    elif keeps_points:
        grid = np.delete(grid, np.searchsorted(midpoints(grid), values))
    else:
        grid = _with_points_on(np.unique(_onto_data(grid, values, rows)), masses, np.union1d(values, masses))
    if keeps_points:
        grid = np.concatenate([grid, values])
    grid = np.unique(_stop_at_zero(grid, values[0], step) if stops_at_zero else grid)
    if stops_at_zero and amounts.strictly_below == values[0] and np.searchsorted(grid, values[0]) < 2:
        # "Below 1" among whole numbers is no exact zero.
        grid = _with_room_below(grid, values[0])
    return grid + 0.0, not keeps_points, None


def _shows_step(exact: Points, step: float | None) -> bool:
    """Whether the exact values by themselves have this step. A few suffice if it is just their last digit."""
    if step is None or len(exact.values) <= 2:  # Any two values lie on a lattice.
        return False
    own = _lattice_step(*exact)
    is_last_digit = step < 1.5 and math.isclose(step, 10 ** round(math.log10(step)), rel_tol=1e-3)
    has_rows = is_last_digit or bool(exact.rows.sum() >= _FEW)
    return own is not None and math.isclose(own, step, rel_tol=1e-3) and has_rows


def _with_room_below(grid: Floats, least: float) -> Floats:
    return np.append(np.linspace(0, least, _POINTS_UNDER_A_LIMIT, endpoint=False), grid[grid >= least])


def _on_continuous_scale(
    grid: Floats, amounts: Amounts, values: Floats, masses: Floats, size: int, stops_at_zero: bool
) -> Grid:
    """Points inside the intervals, and cell edges on their bounds."""
    exact = amounts.exact
    if stops_at_zero:
        grid = np.unique(_stop_at_zero(grid, values[0], None))
        has_room = np.searchsorted(grid, values[0]) >= _POINTS_UNDER_A_LIMIT
        if grid[0] == 0 and amounts.censored_below == values[0] and not has_room:
            grid = _with_room_below(grid, values[0])
    masses = np.union1d(masses, exact.values[exact.values == grid[0]])
    bounds = _common_bounds(amounts.bounds, size)
    bounds = np.union1d(bounds, _common_bounds(amounts.entries, max(size - 2 * len(bounds), 2)))
    with_masses = _with_points_on(grid, masses, np.unique([*values, *bounds, *masses]))
    points = _with_edges_on(with_masses, bounds, masses)
    return points[points >= grid[0]] + 0.0, True, masses


def _default_sizes(n_rows: float, n_groups: int | None) -> tuple[int, int]:
    """The size of a grid, and the most points that coarse data may keep."""
    if not n_groups:
        return _USUAL_SIZE, _EXTRA_FACTOR * _USUAL_SIZE
    affordable = max(_USUAL_SIZE, _CELL_BUDGET // n_groups)
    size = min(max(_USUAL_SIZE, round(20 * math.sqrt(n_rows / n_groups))), _LARGEST_SIZE, affordable)
    return size, min(max(size, _EXTRA_FACTOR * _USUAL_SIZE), affordable)


def finer_size(counts: NDArray[Any], points: Floats, ties: ArrayLike) -> int | None:
    """A size that resolves a typical group, if its rows fall in too few cells of this grid, ties aside.

    An interval from n rows spans about 1.6 / √n of its group, so with 2√n cells across the group it has three.
    """
    n_groups, n_cells = counts.shape
    some = counts[:: -(-n_groups // _LARGEST_SIZE), ~np.isin(points, ties)].astype(np.float64)
    some = some[some.sum(axis=1) >= 2]
    if not len(some):
        return None
    n_rows = some.sum(axis=1)
    sharing_a_cell = (some * (some - 1)).sum(axis=1) / (n_rows * (n_rows - 1))
    factor = np.median(2 * np.sqrt(np.minimum(n_rows, _USUAL_SIZE)) * sharing_a_cell)
    # Groups that lie within single cells may be any amount narrower than those.
    finest = _EXTRA_FACTOR * _LARGEST_SIZE
    wanted = finest if np.median(sharing_a_cell) > 0.5 else round(2 * factor * n_cells)
    size = min(wanted, finest, _CELL_BUDGET // n_groups)
    return size if factor > 1 and size > 1.5 * n_cells else None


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
        for near, far, sign in ((widths[:-1], widths[1:], 1), (widths[1:], widths[:-1], -1)):
            for gap in np.flatnonzero(far / (3 * growth) > near):
                count = int((math.log(far[gap] / 3) - math.log(near[gap])) / math.log(growth))
                added.append(grid[gap + 1] + sign * near[gap] * growth ** np.arange(min(count + 1, 12)))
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
    growth = tail_growth(values, ndtri(_mid_ranks(rows)), rows.sum())
    # A heavier tail takes the support further, by the lognormal's factor for one more standard deviation.
    reach *= math.exp(min(growth - LEAST_GROWTH, 50))
    first = max(outer, spread / 20, 1e-300) / (2 * size)
    with np.errstate(over="ignore"):
        offsets = first * np.expm1(np.linspace(0, math.log1p(reach * (spread / first)), size + 1)[1:])
    return values[-1] + np.minimum(offsets, _LARGEST_VALUE)


def _onto_lattice(grid: Floats, values: Floats, step: float) -> Floats:
    """Round to the lattice, counting from the nearest value so that errors in the step do not add up."""
    moved = grid
    # The second round gives a point midway between two values one anchor, and so one rounding error.
    for lean in (0.0, step / 4):
        anchors = values[np.searchsorted(midpoints(values), moved + lean)]
        # The nudge settles halves the same way in every unit.
        moves = np.round((moved - anchors) / step + 1e-6)
        moved = anchors + moves * step
    digits = 9 - math.floor(math.log10(step))
    if 0 < digits < 20 and np.abs(moved).max() < 1e6 * step:
        moved = np.round(moved, digits)
    return np.where(moves == 0, anchors, moved)


def _onto_data(grid: Floats, values: Floats, rows: Floats) -> Floats:
    """Move a point onto a value that has most of its cell's rows, so that ties and lone values stay exact."""
    cells = np.searchsorted(midpoints(grid), values)
    leading = rows > 0.5 * np.bincount(cells, rows)[cells]
    grid[cells[leading]] = values[leading]
    return grid


def _stop_at_zero(grid: Floats, least: float, step: float | None) -> Floats:
    if grid.min() >= 0:
        return grid
    on_lattice = step is None or abs(least / step - round(least / step)) < 1e-3
    kept = grid[(grid >= least) | (grid > 1e-3 * least)]
    return np.append(kept, 0.0) if on_lattice else kept


def point_masses_among(amounts: Amounts, size: int) -> Floats:
    """The heavily tied values, as many as a grid of this size has room for."""
    values, rows = amounts.ties
    if not len(values):
        return values
    least = min(_MASS_SHARE * amounts.exact.rows.sum(), _MASS_EXCESS * float(np.median(rows)))
    n_masses = min(np.count_nonzero(rows >= max(_MASS_ROWS, least)), max(size // 5, 1))
    return values[np.sort(np.argsort(-rows, kind="stable")[:n_masses])]


def _common_bounds(bounds: Points, size: int) -> Floats:
    """All the bounds if a grid of this size has room for them, or else those that many rows share."""
    (values, rows), most = bounds, max(size // 2, 1)
    return values if len(values) <= most else values[rows >= rows.sum() / most]


def _distance_to_others(places: Floats, others: Floats) -> Floats:
    """To the nearest of ``others``, which increase, that is not the place itself."""
    padded = np.concatenate([[-np.inf], others, [np.inf]])
    below = padded[np.searchsorted(padded, places, "left") - 1]
    above = padded[np.searchsorted(padded, places, "right")]
    return np.minimum(places - below, above - places)


def _spacing(grid: Floats, places: Floats) -> Floats:
    """The middle one of three gaps around each place, as a single gap may be narrow by chance."""
    near = np.searchsorted(grid, places)[:, None] + np.arange(-2, 1)
    return np.median(np.diff(grid)[near.clip(0, len(grid) - 2)], axis=1)


def _flanked(grid: Floats, places: Floats, distance: Floats) -> Floats:
    """The grid with a point at that distance on each side of each place, and no others as near or little further."""
    # Rounded like this, the two lie equally far from it to the last bit.
    distance = (np.abs(places) + distance) - np.abs(places)
    starts = np.searchsorted(grid, places - 1.9 * distance)
    stops = np.searchsorted(grid, places + 1.9 * distance)
    opened, closed = (np.bincount(ends, minlength=len(grid) + 1).cumsum()[:-1] for ends in (starts, stops))
    return np.unique(np.concatenate([grid[opened == closed], places - distance, places + distance]))


def _with_points_on(grid: Floats, masses: Floats, values: Floats) -> Floats:
    """Give each point mass a narrow cell of its own, so that the ``values`` beside it are not taken for it."""
    distance = np.minimum(_distance_to_others(masses, values) / 3, _spacing(grid, masses) / 4)
    return np.unique(np.concatenate([_flanked(grid, masses, distance), masses, grid[[0, -1]]]))


def _with_edges_on(grid: Floats, bounds: Floats, masses: Floats) -> Floats:
    """Put each bound midway between two points, with at least three points from one bound to the next."""
    bounds = np.setdiff1d(bounds[(bounds > grid[0]) & (bounds < grid[-1])], masses)
    fixed = np.unique(np.concatenate([bounds, masses, grid[[0, -1]]]))
    distance = np.minimum(_distance_to_others(bounds, fixed) / 6, _spacing(grid, bounds) / 2)
    grid = _flanked(grid, bounds, distance)
    is_thin = np.diff(np.searchsorted(grid, bounds)) < 3
    return np.union1d(grid, (bounds[:-1] + np.diff(bounds) / 2)[is_thin])


def without_rounding_error(values: Floats) -> Floats:
    """Each of some distinct, increasing values, or the short decimal that stands for it and those it agrees with."""
    # An error about zero may have only one sign.
    known = np.union1d(values, 0.0)
    gaps, sizes = np.diff(known), np.abs(known[1:])
    is_whole = known == known.round()
    is_error = gaps <= np.maximum(_RELATIVE_ERROR * sizes, _ABSOLUTE_ERROR)
    is_error &= ~(is_whole[1:] & is_whole[:-1])
    firsts = np.flatnonzero(np.append(True, ~is_error))
    lasts = np.append(firsts[1:], len(known)) - 1
    around = np.concatenate([[np.inf], gaps, [np.inf]])
    apart = np.minimum(around[firsts], around[lasts + 1])
    lengths = lasts + 1 - firsts
    # Real values are never this much closer to one another than to their neighbours, unless those are a few wild ones.
    is_one = (lengths > 1) & (known[lasts] - known[firsts] < ROUNDING * apart) & (apart < np.inf)
    is_one &= lengths < _FEW * (len(firsts) - 1)
    tidy = known.copy()
    for first, last, gap in zip(firsts[is_one], lasts[is_one], apart[is_one], strict=True):
        low, high = known[[first, last]].tolist()
        short = round(low, -math.ceil(math.log10(gap * ROUNDING))) + 0.0
        tidy[first : last + 1] = short if abs(short - low) <= _FEW * (high - low) else low
    return np.asarray(tidy[np.searchsorted(known, values)])


def tail_growth(values: Floats, scores: Floats, n_rows: float) -> float:
    """About the σ of a lognormal whose upper tail is as long as that of ``values``, at these normal scores.

    It compares the distances from the lower quartile to the top and to the median with a normal distribution's, less
    a margin for chance. Positive values show it with less noise, in the slope of their logs.
    """
    top = min(scores[-1], max(-ndtri(1 / (n_rows + 2)), _QUARTILE))
    low, middle, high = np.interp([-_QUARTILE, 0.0, top], scores, values)
    if top <= 0 or not low < middle:
        return LEAST_GROWTH
    excess = np.log(high - low) - np.log(middle - low) - np.log1p(top / _QUARTILE)
    growth = excess / top - 3 / np.sqrt(n_rows)
    if values[0] >= 0 and low > 0:
        slope = np.log(high / low) / (top + _QUARTILE)
        growth = max(growth, slope - _SLOPE_OF_LIGHT_TAILS)
    return float(max(growth, LEAST_GROWTH))
