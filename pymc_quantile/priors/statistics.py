"""What the defaults need to know of a table: where its groups lie, and how much they differ."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.core.tails import LEAST_GROWTH, tail_growth
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.priors.pooled import Pooled, blocks, bounds, normal_cells, normal_mass, pool
from pymc_quantile.priors.tuning import tuning

_SCORE_LIMIT = 6.0  # a normal score beyond this has a chance of 1e-9
_ROUNDS = 12  # of imputing censored rows' scores, which need not converge: the shares only set a prior
_FIRST_GUESS = (0.4, 1.0, 0.0)  # at the `_random_effects` of standard normal scores
# A grid of shares of variance, closer together near 0 and 1, and their log weights under a uniform prior.
_SHARES = np.sin(np.pi / 2 * (np.arange(200) + 0.5) / 200) ** 2
_LOG_PRIOR = np.log(_SHARES * (1 - _SHARES)) / 2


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
