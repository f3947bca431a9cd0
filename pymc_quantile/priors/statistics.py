"""What the defaults need to know of a table: its pooled distribution as normal scores, and how its groups differ."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp, softmax

from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.data.grid import LEAST_GROWTH, tail_growth
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.priors.tuning import tuning

NEGLIGIBLE = 1e-200  # a probability that leaves no cell impossible, yet adds nothing to a mean
LARGEST_SCORE = 1e3  # stands for infinity, which cannot be interpolated
_EM_ROUNDS = 60  # the estimate is smoothed afterwards, so it need not converge
_CELLS_PER_BLOCK = 1_000_000
_SCORE_LIMIT = 6.0  # a normal score beyond this has a chance of 1e-9
_ROUNDS = 12  # of imputing censored rows' scores, which need not converge: the shares only set a prior
_FIRST_GUESS = (0.4, 1.0, 0.0)  # at the `_random_effects` of standard normal scores
# A grid of shares of variance, closer together near 0 and 1, and their log weights under a uniform prior.
_SHARES = np.sin(np.pi / 2 * (np.arange(200) + 0.5) / 200) ** 2
_LOG_PRIOR = np.log(_SHARES * (1 - _SHARES)) / 2


class Pooled(NamedTuple):
    """The J + 1 cell edges, and Φ⁻¹ of the smoothed pooled distribution function at each (±∞ at the ends)."""

    edges: Floats
    scores: Floats


def normal_mass(start: Floats, end: Floats) -> Floats:
    """Standard normal mass between two scores, accurate in both tails."""
    first, second = ndtr(-np.abs(start)), ndtr(-np.abs(end))
    return np.where((start < 0) & (end > 0), 1 - first - second, np.abs(second - first))


def normal_cells(scores: Floats) -> Floats:
    """Standard normal mass between successive scores."""
    return normal_mass(scores[..., :-1], scores[..., 1:])


def blocks(data: Tabulation) -> Iterator[slice]:
    """Slices of the groups, small enough to copy."""
    length = max(1, _CELLS_PER_BLOCK // len(data.support))
    return (slice(start, start + length) for start in range(0, len(data.groups), length))


def bounds(data: Tabulation) -> tuple[Ints, Ints]:
    """Each censored row's first and last cell; for a noisy reading, the middle half of its likelihood."""
    rows, likelihood = data.censored, data.censored.likelihood
    if likelihood is None:
        return rows.first, rows.last
    running = np.cumsum(likelihood, axis=1)
    first, last = ((running < share * running[:, -1:]).sum(axis=1) for share in (0.25, 0.75))
    is_flat = ((likelihood == 0) | (likelihood == likelihood.max(axis=1, keepdims=True))).all(axis=1)
    return np.where(is_flat, rows.first, first), np.where(is_flat, rows.last, last)


def pool(data: Tabulation) -> Pooled:
    """Smooth the pooled distribution, allowing for censoring, and give it tails that reach past the data."""
    edges = data.edges
    if len(edges) == 2:
        return Pooled(edges, np.array([-np.inf, np.inf]))
    edges[0] -= edges[1] - edges[0]
    edges[-1] += edges[-1] - edges[-2]
    knots, z = _knots(data, edges)
    # Between knots each cell gets a like share, so that a cell which is narrow by accident is not ruled out.
    index = np.arange(len(edges))
    scores = np.interp(index, np.interp(knots, edges, index), z)
    above, below = edges > knots[-1], edges < knots[0]
    width, n_rows = (edges[-1] - edges[0]) / 20, data.n_rows.sum()
    scores[above] = _tail_scores(edges[above], knots, z, width, n_rows)
    scores[below] = -_tail_scores(-edges[below][::-1], -knots[::-1], -z[::-1], width, n_rows)[::-1]
    if data.support[0] >= 0 and knots[0] > 0:
        # Positive values may be many times smaller than any seen, so the lower tail is at least lognormal.
        sigma = max(np.log(np.interp(z[0] + 1, z, knots) / knots[0]), 1e-9)
        with np.errstate(divide="ignore"):
            scores[below] = np.maximum(scores[below], z[0] + np.log(edges[below].clip(0) / knots[0]) / sigma)
    # Points a rounding error apart can share an edge with the end of the support.
    scores = np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE)
    scores[0], scores[-1] = -np.inf, np.inf
    return Pooled(edges, np.maximum.accumulate(scores))


def _untruncated(completed: Floats, entered: Floats | None) -> Floats:
    """Cell masses that allow for delayed entry. One more row is always at risk, so a lone early one ends nothing."""
    if entered is None:
        return completed
    at_risk = np.cumsum((completed - np.append(entered[1:], 0.0))[::-1])[::-1]
    hazards = np.append(completed[:-1] / (np.maximum(at_risk, completed)[:-1] + 1.0), 1.0)
    return hazards * np.cumprod(np.append(1.0, 1 - hazards[:-1]))


def _turnbull(exact: Floats, first: Ints, last: Ints, weight: Floats, entered: Floats | None) -> Floats:
    """Cell masses by Turnbull's self-consistency, which for one-sided censoring tends to Kaplan-Meier."""
    if not len(first):
        return _untruncated(exact, entered)
    n_cells = len(exact)
    pairs, which = np.unique(first * n_cells + last, return_inverse=True)
    start, stop, weight = pairs // n_cells, pairs % n_cells + 1, np.bincount(which, weight).astype(np.float64)
    mass = exact + (exact.sum() + weight.sum()) * 1e-3 / n_cells
    for _ in range(_EM_ROUNDS):
        running = np.append(0.0, np.cumsum(mass))
        share = weight / np.maximum(running[stop] - running[start], 1e-12 * running[-1])
        change = np.bincount(start, share, n_cells + 1) - np.bincount(stop, share, n_cells + 1)
        mass = _untruncated(exact + mass * np.maximum(np.cumsum(change[:-1]), 0.0), entered)
    return mass


def _knots(data: Tabulation, edges: Floats) -> tuple[Floats, Floats]:
    """A few values, about evenly spaced in normal scores, and the pooled distribution's scores there."""
    n_cells, n_rows, seen = len(data.support), data.n_rows, data.counts.sum(axis=0)
    first, last = bounds(data)
    is_informative = (first > 0) | (last < n_cells - 1)
    rows, first, last = data.censored.take(is_informative), first[is_informative], last[is_informative]
    if not seen.any() and not len(rows):
        return edges[1:-1], ndtri(np.arange(1, n_cells) / n_cells)

    row_weight = 1 / (1 + n_rows / tuning().pooled_rows)
    exact = sum((row_weight[block] @ data.counts[block] for block in blocks(data)), np.zeros(n_cells))
    entered = None if data.entered is None else row_weight @ data.entered
    mass = _turnbull(exact, first, last, rows.weight * row_weight[rows.group], entered)
    mass /= mass.sum()
    cdf = np.append(0.0, np.cumsum(mass))
    n = (n_rows @ row_weight) ** 2 / (n_rows @ row_weight**2)  # Kish's effective number of rows

    # Past the outermost bound, nothing says how the remaining mass is spread.
    occupied = np.flatnonzero(seen)
    top, bottom = np.append(occupied, first).max(), np.append(occupied, last).min()
    open_top, open_bottom = not seen[top], not seen[bottom]
    lowest, highest = bottom + open_bottom, top - open_top
    if len(occupied) >= 4:
        # A single value far beyond all others sets no knot: it may be a gross error.
        least, second, last_but_one, greatest = data.support[occupied[[0, 1, -2, -1]]].astype(np.float64)
        far = tuning().gross_distance * (last_but_one - second)
        if seen[top] == 1 and greatest - last_but_one > far:
            highest = np.append(occupied[:-1], first).max()
        if seen[bottom] == 1 and second - least > far:
            lowest = np.append(occupied[1:], last).min()

    limit = -ndtri(min(1.5 / n, 0.2))
    targets = np.linspace(-limit, limit, 2 * int(np.ceil(limit / tuning().knot_spacing)) + 1)
    # Looking to both sides of a target keeps symmetric data symmetric.
    cells = np.searchsorted(ndtri(cdf[1:-1].clip(0, 1)), np.append(targets - 1e-9, targets + 1e-9))
    cells = np.unique(np.clip(cells, lowest, highest)) if lowest <= highest else cells[:0]
    cells = _around_gaps(cells[mass[cells] > 0], occupied, data.support)

    # A tied value keeps its own mass; a lone one marks the middle of its share.
    tied, lone = cells[seen[cells] >= 3], cells[seen[cells] < 3]
    margin = mass[tied] / (2 * seen[tied])
    ends = [edge for edge, is_open in ((top, open_top), (bottom + 1, open_bottom)) if is_open]
    knots = np.concatenate([data.support[lone], edges[tied], edges[tied + 1], edges[ends]])
    below = [cdf[lone] + mass[lone] / 2, cdf[tied] + margin, cdf[tied + 1] - margin, cdf[ends]]
    knots, which = np.unique(knots, return_inverse=True)
    shares = np.bincount(which, np.concatenate(below)) / np.bincount(which)
    return knots, ndtri((n * shares + 0.25) / (n + 0.5))


def _around_gaps(knots: Ints, occupied: Ints, support: Floats) -> Ints:
    """Add knots at both ends of any gap in the data that would take most of the mass between two knots."""
    for _ in range(4 if len(knots) > 1 else 0):
        cells = np.union1d(knots, occupied[(occupied > knots[0]) & (occupied < knots[-1])])
        spans = np.diff(support[knots])[np.searchsorted(knots, cells[1:]) - 1]
        wide = np.diff(support[cells]) > 0.6 * spans
        knots = np.unique(np.concatenate([knots, cells[:-1][wide], cells[1:][wide]]))
    return knots


def _tail_scores(edges: Floats, knots: Floats, z: Floats, width: float, n_rows: float) -> Floats:
    """Scores above the last knot: a lognormal tail that starts as steep as the data and ends at the last edge."""
    if not len(edges):
        return edges
    inner = max(z[-1] - 1.0, z[0])
    if z[-1] - inner > 1e-6:
        width = (knots[-1] - np.interp(inner, z, knots)) / (z[-1] - inner)
    distances, growth = edges - knots[-1], tail_growth(knots, z, n_rows)
    # The width is that of the last standard deviation, over which the tail has already grown.
    slope = width * growth / -np.expm1(-growth)
    scores = z[-1] + np.log1p(distances / max(slope / growth, 1e-300 * distances[-1])) / growth
    start, left = log_ndtr(-z[-1]), log_ndtr(-scores)
    with np.errstate(divide="ignore", invalid="ignore"):
        cut = left + np.log(np.expm1(left[-1] - left) / np.expm1(left[-1] - start))
    return np.fmax(-ndtri_exp(cut), scores)


class VarianceShares(NamedTuple):
    """The shares of variance that lie between groups, for location and for spread; the groups with rows."""

    location: float
    spread: float
    n_groups: int


@dataclass
class TableStatistics:
    """Each is worked out when it is first needed.

    A *place* is a value's distance from the pooled median: in standard deviations nearby, and logarithmic far away.
    """

    data: Tabulation

    @cached_property
    def n_groups(self) -> int:
        """Those with rows."""
        return int(np.count_nonzero(self.data.n_rows))

    @cached_property
    def all_pooled(self) -> Pooled:
        return pool(self.data)

    @cached_property
    def places(self) -> Floats:
        """The place of each inner edge."""
        edges, scores = self.all_pooled.edges[1:-1], self.all_pooled.scores[1:-1]
        low, middle, high = np.interp([-0.7, 0.0, 0.7], scores, edges)
        span, n_rows = np.ptp(self.all_pooled.edges), self.data.n_rows.sum()
        growth = min(tail_growth(edges, scores, n_rows), tail_growth(-edges[::-1], -scores[::-1], n_rows))
        bend = tuning().linear_spreads * LEAST_GROWTH / growth
        spread = max(high - low or span, 1e-300 * span) / 1.4
        steps = bend * np.diff(np.arcsinh((edges - middle) / (bend * spread)))
        if self.data.support[0] >= 0:
            # Values that cannot be negative may be many times smaller, as well as larger.
            per_log = 1.4 / np.log(high / low) if high > low else middle / spread
            by_ratio = min(per_log, bend) * np.diff(np.log(edges))
            steps = by_ratio if per_log < bend else np.maximum(steps, by_ratio)
        # A cell that is narrow by accident, as between two far rows, must not be ruled out.
        least = np.median(steps) / 4 if len(steps) else 0.0
        places = np.append(0.0, np.cumsum(np.maximum(steps, least)))
        return places - np.interp(middle, edges, places)

    def rough_counts(self) -> Iterator[Floats]:
        """The counts, a block of groups at a time, with a censored row at its one bound or else in the middle."""
        data, rows, (first, last) = self.data, self.data.censored, bounds(self.data)
        cell = np.select([first == 0, last == len(data.support) - 1], [last, first], (first + last) // 2)
        for block in blocks(data):
            inside = np.flatnonzero((rows.group >= block.start) & (rows.group < block.stop))
            counts = data.counts[block].astype(np.float64, order="C")
            # `add.at` is several times quicker with one flat index, and with no cast to make.
            flat = (rows.group[inside] - block.start) * len(data.support) + cell[inside]
            np.add.at(counts.reshape(-1), flat, rows.weight[inside].astype(np.float64))
            yield counts

    def quantile_cells(self, *levels: float) -> Ints:
        """The cells of the groups' rough quantiles, never resting on a group's single most extreme value."""
        found = []
        for counts in self.rough_counts():
            running = np.cumsum(counts, axis=1)
            n = running[:, -1]
            for tau in levels:
                rank = np.minimum(np.maximum(np.ceil(tau * n), 2), n - 1)
                found.append((running >= rank[:, None]).argmax(axis=1)[n >= 3 - 1e-9])
        return np.unique(np.concatenate(found))

    @cached_property
    def medians(self) -> Floats:
        """The place of each group's rough median, or 0 if it has no rows."""
        n_rows, found = self.data.n_rows, []
        for block, counts in zip(blocks(self.data), self.rough_counts(), strict=True):
            running, half = np.cumsum(counts, axis=1)[:, :-1], n_rows[block, None] / 2
            # Of two middle rows, the one nearer the middle of the support counts.
            lower, upper = (running < half).sum(axis=1), (running <= half).sum(axis=1)
            found.append(np.clip(len(self.data.support) // 2, lower, upper))
        nearest_edges = np.clip(0.0, np.append(-np.inf, self.places), np.append(self.places, np.inf))
        return np.where(n_rows > 0, nearest_edges[np.concatenate(found)], 0.0)

    @cached_property
    def is_far(self) -> Mask:
        """The few groups far from the rest. The defaults ignore them, or their own rows would make them look usual."""
        most = min(max(3, int(tuning().outlying_share * self.n_groups / 2)), (self.n_groups - 1) // 2)
        if most < 1 or len(self.data.support) < tuning().fewest_cells:
            return np.zeros(len(self.data.groups), bool)
        distances = np.abs(self.medians)
        return distances > max(tuning().far_spreads, np.sort(distances)[-most - 1])

    @cached_property
    def usual_groups(self) -> Tabulation:
        return self.data.take(~self.is_far) if self.is_far.any() else self.data

    @cached_property
    def pooled(self) -> Pooled:
        return pool(self.usual_groups) if self.is_far.any() else self.all_pooled

    @cached_property
    def variance_shares(self) -> VarianceShares:
        return measure_variance_shares(self.usual_groups, self.pooled)

    @cached_property
    def common_shape(self) -> Floats:
        """The pooled distribution with heavier tails: the chance of each cell."""
        scores, heavy, flat = self.pooled.scores, tuning().heavy_share, tuning().flat_share
        usual = (1 - heavy - flat) * normal_cells(scores)
        return usual + heavy * normal_cells(scores / 2) + flat / (len(scores) - 1)

    @property
    def common_alpha(self) -> Floats:
        """Under a Dirichlet of mass M, groups account for 1 / (1 + M) of the variance; this inverts that rule."""
        tuned, (location, spread, n_groups) = tuning(), self.variance_shares
        share = min(location + spread, 1.0) if n_groups > 1 else tuned.lone_share
        mass = min(tuned.least_mass + tuned.mass_per_odds * (1 - share) / share, tuned.most_mass)
        return mass * self.common_shape

    @cached_property
    def remoteness(self) -> Floats:
        """How many places each cell lies past all rows, leaving aside each group's single most extreme one."""
        cells = self.quantile_cells(0.0, 1.0)
        if not len(cells) or len(self.data.support) == 1:
            return np.zeros(len(self.data.support))
        # The outer edge counts, as the last cell before a wild value may be very wide.
        starts, ends = np.append(self.places[0], self.places), np.append(self.places, self.places[-1])
        return np.maximum(starts[cells.min()] - starts, ends - ends[cells.max()]).clip(0)

    @property
    def is_within_reach(self) -> Mask:
        """The cells where a usual group's quantile may lie."""
        return self.remoteness < tuning().reach

    @property
    def taper(self) -> Floats:
        """The factor on `common_shape` that makes remote values as rare as under a learned shape."""
        return np.exp(1 - self.remoteness).clip(tuning().common_share, 1)


def measure_variance_shares(data: Tabulation, pooled: Pooled) -> VarianceShares:
    """An analysis of variance of the rows' normal scores, for location, and of their squares, for spread."""
    n_rows = data.n_rows
    n_groups = int(np.count_nonzero(n_rows))
    if n_groups < 2:
        return VarianceShares(0.0, 0.0, n_groups)
    edges = np.clip(pooled.scores, -_SCORE_LIMIT, _SCORE_LIMIT)
    # Scores are capped, so that one wild value does not make the groups look different.
    cap = min(-ndtri(1 / (n_rows.sum() + 1)), tuning().largest_score)
    powers = np.clip(_moments(edges[:-1], edges[1:])[0], -cap, cap)[:, None] ** np.array([1, 2, 4])
    exact = np.concatenate([data.counts[block] @ powers for block in blocks(data)]).T

    sums, doubts = _with_censored_rows(data, edges, exact)
    location, *_ = _random_effects(n_rows, sums[0], sums[1], doubts[0])
    of_squares, *_ = _random_effects(n_rows, sums[1], sums[2], doubts[1])
    # Groups that differ in location alone also differ in their squared scores, by about location².
    return VarianceShares(location, max(of_squares - location**2, 0.0), n_groups)


def _with_censored_rows(data: Tabulation, edges: Floats, exact: Floats) -> tuple[Floats, Floats]:
    """Each group's expected sums of the scores' powers 1, 2 and 4, and the variances of the first two sums.

    As in EM, a censored row takes the score to be expected in its group, and the groups' means are then updated.
    """
    rows, (first, last), n_rows = data.censored, bounds(data), data.n_rows
    sums, doubts, centres = exact, np.zeros((2, len(n_rows))), np.zeros(len(n_rows))

    def by_group(*parts: Floats) -> Floats:
        return np.array([np.bincount(rows.group, rows.weight * part, len(n_rows)) for part in parts])

    share, total, middle = _FIRST_GUESS
    for _ in range(_ROUNDS if len(rows) else 0):
        between, within = share * total, (1 - share) * total
        centre, sd = centres[rows.group], np.sqrt(within)
        # A row follows its group's centre to the extent that its bounds leave it unknown.
        mean, unknown = _moments((edges[first] - centre) / sd, (edges[last + 1] - centre) / sd)
        score_sum, following = by_group(centre + sd * mean, unknown)
        centre_variance = 1 / (1 / between + np.maximum(n_rows - following, 0.0) / within)
        slope = (exact[0] + score_sum - n_rows * centres) / within + (middle - centres) / between
        move = centre_variance * slope
        centres += move

        score = centre + sd * mean + unknown * move[rows.group]
        variance = within * unknown + unknown**2 * centre_variance[rows.group]
        square, square_variance = score**2 + variance, 4 * score**2 * variance + 2 * variance**2
        sums = exact + by_group(score, square, square**2 + square_variance)
        doubts = np.array([within * following + following**2 * centre_variance, *by_group(square_variance)])
        share, total, middle = _random_effects(n_rows, sums[0], sums[1], doubts[0])
    return sums, doubts


def _moments(start: Floats, end: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of a standard normal value between two scores."""
    mass = normal_mass(start, end)
    usable = (mass > 1e-200) & (end - start > 1e-6)
    low, high = np.exp(-0.5 * np.square([start, end])) / np.sqrt(2 * np.pi) / np.where(usable, mass, 1.0)
    mean = np.where(usable, low - high, np.clip(0.0, start, end))
    return mean, np.where(usable, np.clip(1 + start * low - end * high - mean**2, 0.0, 1.0), 0.0)


def _random_effects(n_rows: Ints, sums: Floats, squares: Floats, doubts: Floats) -> list[float]:
    """Posterior means of the share of variance between groups, the total variance, and the overall mean.

    ``doubts`` is the variance that censoring leaves in ``sums``. A maximum-likelihood share would often be 0 in a
    small table, and pool the groups as if that were known.
    """
    n = n_rows[n_rows > 0].astype(np.float64)  # its square can overflow an integer
    sums, squares, doubts = (values[n_rows > 0] for values in (sums, squares, doubts))
    means, squared_means = sums / n, (sums**2 + doubts) / n**2
    weight = 1 / (1 + n / tuning().pooled_rows)
    inside, freedom = weight @ np.maximum(squares - n * squared_means, 0.0), weight @ (n - 1)

    sizes, which = np.unique(n, return_inverse=True)
    by_size = np.array([np.bincount(which, part) for part in (None, means, squared_means)])
    precision = 1 / (_SHARES + (1 - _SHARES) / sizes[:, None])
    all_precision, first, second = by_size @ precision
    # One imagined row keeps this positive, even if all scores are equal.
    scatter, count = 1 + second - first**2 / all_precision + inside / (1 - _SHARES), len(n) + freedom
    determinant = np.log(all_precision) - by_size[0] @ np.log(precision) + freedom * np.log1p(-_SHARES)
    belief = softmax(_LOG_PRIOR - (determinant + count * np.log(scatter)) / 2)
    return [float(belief @ each) for each in (_SHARES, scatter / count, first / all_precision)]
