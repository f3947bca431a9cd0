"""A smooth family for the groups' distribution functions, Φ(g((h(x) − μ) / σ)), and its fit to rows on a few wide bins.

The rising curves h and g are shared by all groups. A group has a position and a width, standardised numbers that
set its μ and σ. Every parameter is scaled to have a standard normal prior.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.special import log_softmax, ndtr

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.edges import midpoints
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.priors.statistics import Pooled, bounds, normal_cells
from pymc_quantile.priors.tuning import tuning

# These bound the time that learning takes, however large the table.
_MOST_GROUPS, _FINE_BINS = 1000, 100
# g is linear between knots that are evenly spaced in arcsinh(z).
_KNOTS_PER_UNIT, _MIDDLE_KNOT = 20, 80
_KNOTS = np.sinh(np.arange(-_MIDDLE_KNOT, _MIDDLE_KNOT + 1) / _KNOTS_PER_UNIT)
# Members reach this many standard deviations in position and in width, and lie closest within about 1 / _THINNING.
_POSITION_REACH, _WIDTH_REACH, _THINNING = 5.0, 3.5, 0.35
# Any parameters give a valid prior, so their search may stop early.
_LARGEST_PARAMETER, _MOST_STEPS = 6.0, 100


class BinnedRows(NamedTuple):
    """A kind of row is a run of bins, from ``first`` to ``last``."""

    starts: Ints  # each bin's first cell
    first: Ints
    last: Ints
    seen: Floats  # kinds by bins: the chance of what was seen, given a value there. 1 or 0, but for noisy readings
    counts: Floats  # groups by kinds
    entered: Floats  # groups by kinds: rows that are there only because their value is in that run

    @property
    def n_rows(self) -> Floats:
        return self.counts.sum(axis=1)

    def merged(self, by_cell: Floats) -> Floats:
        """Sums over each bin's cells."""
        return np.add.reduceat(by_cell, self.starts, axis=-1)

    def as_counts(self) -> GroupCounts:
        """With an interval in its middle bin, so that none cross."""
        n_bins = len(self.starts)
        is_right = (self.last == n_bins - 1) & (self.first < self.last)
        is_left = (self.first == 0) & (self.first < self.last) & ~is_right
        has_right = self.counts[:, is_right].any(axis=1, keepdims=True)
        is_truncated = self.entered.any(axis=1, keepdims=True)

        def by_bin(counts: Floats, bins: Ints) -> Floats:
            return counts @ np.eye(n_bins)[bins]

        right, left = self.counts * is_right, self.counts * is_left * ~has_right * ~is_truncated
        exact = by_bin(self.counts - right - left, (self.first + self.last) // 2)
        right = by_bin(right, self.first)
        # Rounding to bins may have put an entry above its own value.
        rows_above = (exact + right)[:, ::-1].cumsum(axis=1)
        entries_above = by_bin(self.entered, self.first)[:, ::-1].cumsum(axis=1)
        entered = np.diff(np.minimum(rows_above, entries_above), prepend=0)[:, ::-1] * (np.arange(n_bins) > 0)
        return GroupCounts.of(exact, right, by_bin(left, self.last), entered=entered)


def representative_groups(data: Tabulation) -> Ints:
    """The groups with rows; of very many, an even selection by size and rough position."""
    n_rows, rows = data.n_rows, data.censored
    if np.count_nonzero(n_rows) <= _MOST_GROUPS:
        return np.flatnonzero(n_rows)
    cell_sums = data.counts @ np.arange(len(data.support))
    cell_sums = cell_sums + np.bincount(rows.group, rows.weight * (rows.first + rows.last) / 2, len(n_rows))
    order = np.lexsort((cell_sums, n_rows))[np.count_nonzero(n_rows == 0) :]
    # Steps of the golden ratio cannot fall into step with the number of groups of each size.
    return order[np.unique((np.arange(_MOST_GROUPS) * (5**0.5 - 1) / 2 % 1 * len(order)).astype(np.int64))]


def _ranks(pooled: Pooled) -> Floats:
    """Of each edge, on a scale that makes even bins narrower in the tails."""
    return ndtr(pooled.scores / 1.4)


def even_bins(data: Tabulation, pooled: Pooled, n_bins: int) -> Ints:
    """The first cells of about ``n_bins`` bins, with edges on the bounds that matter most."""
    n_cells, rows = len(data.support), data.censored
    starts = np.searchsorted(_ranks(pooled), (np.arange(1, n_bins) + 1e-6) / n_bins).clip(1, n_cells - 1)
    if rows.likelihood is not None:
        return np.union1d(0, starts)
    bounds_seen = np.union1d(rows.first, (rows.last + 1) % n_cells)
    if not data.counts.any() and len(bounds_seen) <= 2 * n_bins:
        return np.union1d(0, bounds_seen)  # inside a bucket there is nothing to see
    # A bound that many rows share, a bucket's or a visit's, is an edge too. So are the outermost, as at a study's end.
    is_right, is_left = rows.last == n_cells - 1, rows.first == 0
    inside = rows.take(~is_right & ~is_left)
    at_edge = np.bincount(np.append(inside.first, inside.last + 1), np.tile(inside.weight, 2), n_cells)
    common = np.flatnonzero(at_edge > data.n_rows.sum() / (2 * n_bins))
    highest = rows.first[is_right].max(initial=0)
    lowest = (rows.last[is_left & ~is_right] + 1).min(initial=n_cells) % n_cells
    return np.unique(np.concatenate([[0, lowest, highest], starts, common]))


def bin_rows(data: Tabulation, pooled: Pooled, starts: Ints) -> BinnedRows:
    """A bound goes to the nearest edge, since moving all of them one way would bias the hazards."""
    n_groups, n_bins = len(data.groups), len(starts)
    rows, (first_cell, last_cell) = data.censored, bounds(data)
    ranks = _ranks(pooled)
    nearest = np.searchsorted(midpoints(ranks[np.append(starts, len(data.support))]), ranks)
    nearest[starts], nearest[-1] = np.arange(n_bins), n_bins
    first, last = nearest[first_cell], nearest[last_cell + 1] - 1
    middle = np.searchsorted(starts, (first_cell + last_cell) // 2, side="right") - 1
    first, last = np.where(first > last, middle, [first, last])

    # Every bin is a kind, for the exact values, and so is every run to the top, for the entries.
    bins = np.arange(n_bins)
    runs = np.concatenate([bins * n_bins + bins, bins * n_bins + n_bins - 1, first * n_bins + last])
    kinds, kind = np.unique(runs, return_inverse=True)
    counts, entered = np.zeros((2, n_groups, len(kinds)))
    counts[:, kind[:n_bins]] = np.add.reduceat(data.counts, starts, axis=1)
    is_informative = (first_cell > 0) | (last_cell < len(data.support) - 1)
    np.add.at(counts, (rows.group, kind[2 * n_bins :]), rows.weight * is_informative)
    if data.entered is not None:
        np.add.at(entered.T, kind[n_bins + np.minimum(nearest[:-1], n_bins - 1)], data.entered.T)
    first, last = np.divmod(kinds, n_bins)
    seen = ((bins >= first[:, None]) & (bins <= last[:, None])).astype(np.float64)
    if rows.likelihood is not None:
        # Readings of one kind are so alike that their mean likelihood serves for all.
        mass = normal_cells(pooled.scores) + 1e-12
        weights = rows.weight / rows.likelihood.max(axis=1)
        of_kind = csr_array((weights, (kind[2 * n_bins :], np.arange(len(rows)))), (len(kinds), len(rows)))
        mean = np.add.reduceat((of_kind @ rows.likelihood) * mass, starts, 1) / np.add.reduceat(mass, starts)
        top = mean.max(axis=1, keepdims=True)
        np.divide(mean, top, out=seen, where=top > 0)
    used = counts.any(axis=0) | entered.any(axis=0)
    return BinnedRows(starts, first[used], last[used], seen[used], counts[:, used], entered[:, used])


def tempered_likelihoods(data: Tabulation, pooled: Pooled, means: Floats, tempering: float) -> Floats:
    """Groups by rows of ``means``: the logs by which `ThetaPrior` weighs shapes, roughly and for any kind of row."""
    n_cells = len(data.support)
    rows = bin_rows(data, pooled, np.arange(0, n_cells, math.ceil(n_cells / _FINE_BINS)))
    log_likelihoods = (rows.counts - rows.entered) @ np.log(rows.seen @ rows.merged(means).T)
    return ((tempering + 1) / (tempering + rows.n_rows))[:, None] * log_likelihoods


def lattice(size: int) -> Floats:
    """Points that fill the unit cube evenly, as three rows. They pair up, so that mirrored data get mirrored shapes."""
    half = size // 2
    index = np.arange(-half, half) + 0.5
    return np.vstack([0.5 + index / (2 * half), np.outer([0.6180339887, 0.4142135624], np.abs(index)) % 1])


class Members(NamedTuple):
    """Points of the plane of positions and widths, and the log of the area that each stands for."""

    position: Floats
    width: Floats
    log_area: Floats

    @classmethod
    def spread_out(cls, size: float) -> "Members":
        reaches = np.array([[_POSITION_REACH], [_WIDTH_REACH]])
        even = (2 * lattice(int(size))[:2] - 1) * np.arcsinh(_THINNING * reaches)
        position, width = np.sinh(even) / _THINNING
        return cls(position, width, np.log(np.cosh(even)).sum(axis=0))

    def log_shares(self) -> Floats:
        """How common each member is. Positions and widths are Student's t."""
        logs = self.log_area
        for values, freedom in zip((self.position, self.width), tuning().freedoms, strict=True):
            logs = logs - (freedom + 1) / 2 * np.log1p(values**2 / freedom)
        return log_softmax(logs)


def _sums_from(steps: Floats, origin: int) -> Floats:
    """Summed outwards, so that a huge step at one end costs the middle no digits."""
    return np.concatenate([-np.cumsum(steps[:origin][::-1])[::-1], [0.0], np.cumsum(steps[origin:])])


def _back_through_sums(slopes: NDArray[Any], origin: int) -> Floats:
    """The gradient in the steps of `_sums_from`, from that in its sums."""
    return np.concatenate([-np.cumsum(slopes[:origin]), np.cumsum(slopes[:origin:-1])[::-1]])


class ShapeFamily:
    """The family on one support. ``location`` is the rough share of the variance that lies between groups."""

    def __init__(self, pooled: Pooled, location: float) -> None:
        x, scores = pooled.edges[1:-1], pooled.scores[1:-1]
        self.steps, self.origin = np.maximum(np.diff(scores), 1e-9), int(np.abs(scores).argmin())
        mass = normal_cells(scores) + 1e-12
        lengths, middles = np.maximum(np.diff(x), 1e-300), midpoints(x)
        log_slopes = np.log(lengths) - np.log(self.steps)
        unit = np.exp(np.average(log_slopes, weights=mass))
        # h starts as the pooled scores. The terms bend it to the identity, to logarithms of the distance from
        # either end, and to arcsinh.
        from_median = np.hypot(unit, middles - x[self.origin])
        distances = middles - pooled.edges[0], pooled.edges[-1] - middles, from_median
        terms = np.column_stack([log_slopes, *(-np.log(distance + 1e-3 * unit) for distance in distances)])
        self.h_terms = terms - np.average(terms, axis=0, weights=mass)
        # log g′ is made of the weight of each tail, and of bumps in between.
        z = (_KNOTS[1:] + _KNOTS[:-1]) / 2
        tails = [-np.log(np.hypot(1, np.maximum(side, 0))) for side in (z, -z)]
        bumps = np.exp(-0.5 * ((z[:, None] - np.linspace(-2, 2, 9)) / 0.45) ** 2)
        terms = np.column_stack([*tails, bumps])
        self.g_terms = terms - np.average(terms, axis=0, weights=normal_cells(_KNOTS))
        blocks = tuning().h_sds, tuning().g_sds, tuning().spread_sds
        self.sds = np.concatenate(blocks)
        self.block_ends = np.cumsum([len(block) for block in blocks[:-1]])
        self.means = np.zeros(len(self.sds))
        # Over values of many sizes, a small step in a term bends h a long way.
        sizes = np.maximum(np.sqrt(np.average(self.h_terms**2, axis=0, weights=mass)), 1)
        self.sds[: len(sizes)] /= sizes
        self.means[0] = 0.4 / sizes[0] ** 2
        log_between, log_within = np.log(location) / 2, np.log1p(-location) / 2
        self.means[-5:] = -scores[self.origin], log_between, log_within, 0.0, np.log(0.25)

    def _blocks(self, parameters: Floats) -> list[Floats]:
        return np.split(self.means + self.sds * parameters, self.block_ends)

    def spreads(self, parameters: Floats) -> tuple[float, float]:
        """The scale of μ in units of a typical σ, and that of log σ given μ."""
        _, log_between, log_within, _, log_variety = self._blocks(parameters)[-1]
        return np.exp(log_between - log_within), np.exp(log_variety)

    def scores(
        self, parameters: Floats, members: Members, edges: Ints
    ) -> tuple[Floats, Callable[[Floats], Floats]]:
        """Φ⁻¹ of each member's CDF at some inner edges, and the map from a gradient in those to the parameters'."""
        h_part, g_part, (centre, log_between, log_within, widening, log_variety) = self._blocks(parameters)
        h_steps = self.steps * np.exp(np.minimum(self.h_terms @ h_part, 100.0))
        g_steps = np.diff(_KNOTS) * np.exp(self.g_terms @ g_part)
        offset, extra_width = np.exp(log_between) * members.position, np.exp(log_variety) * members.width
        precision = np.exp(-np.clip(log_within + widening * members.position + extra_width, -100.0, 100.0))
        z = (_sums_from(h_steps, self.origin)[edges] - (centre + offset)[:, None]) * precision[:, None]
        place = np.clip(np.arcsinh(z) * _KNOTS_PER_UNIT + _MIDDLE_KNOT, 0, len(g_steps) - 1e-9)
        knot = place.astype(np.int64)
        past_knot, step = place - knot, g_steps[knot]

        def gradient(by_score: Floats) -> Floats:
            by_knot = np.bincount(knot.ravel(), by_score.ravel(), len(_KNOTS))
            by_g_step = np.bincount(knot.ravel(), (by_score * past_knot).ravel(), len(g_steps))
            by_z = by_score * step * _KNOTS_PER_UNIT / np.sqrt(1 + z * z) * (np.abs(z) < _KNOTS[-1])
            by_h = np.bincount(edges, precision @ by_z, len(h_steps) + 1)
            by_mu, by_log_sigma = -by_z.sum(axis=1) * precision, -(by_z * z).sum(axis=1)
            parts = (
                (_back_through_sums(by_h, self.origin) * h_steps) @ self.h_terms,
                ((_back_through_sums(by_knot, _MIDDLE_KNOT) + by_g_step) * g_steps) @ self.g_terms,
                [by_mu.sum(), by_mu @ offset, by_log_sigma.sum()],
                [by_log_sigma @ members.position, by_log_sigma @ extra_width],
            )
            return self.sds * np.concatenate(parts)

        return _sums_from(g_steps, _MIDDLE_KNOT)[knot] + past_knot * step, gradient

    def cells(self, parameters: Floats, members: Members, n_groups: int) -> Floats:
        """Each member's distribution over the support. They vary more than was fitted, to allow for its error."""
        _, variety = self.spreads(parameters)
        position = members.position * (1 + tuning().position_doubt / n_groups)
        width = members.width * np.hypot(1, tuning().width_doubt / np.sqrt(n_groups) / variety)
        wider = Members(position, width, members.log_area)
        scores, _ = self.scores(parameters, wider, np.arange(len(self.steps) + 1))
        return normal_cells(np.pad(scores, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf)))


class ShapeObjective:
    """Minus the log posterior of the family's parameters. ``common`` is the pooled distribution, by cell."""

    def __init__(self, family: ShapeFamily, members: Members, rows: BinnedRows, common: Floats) -> None:
        self.family, self.members, self.edges = family, members, rows.starts[1:] - 1
        tuned, n_rows = tuning(), rows.n_rows[:, None]
        worth = 1 / (1 + np.maximum(n_rows - 1, 0) / tuned.shape_rows)
        self.counts, self.log_shares = worth * (rows.counts - rows.entered), members.log_shares()
        pooled = np.maximum(rows.seen @ rows.merged(common), 1e-12)
        # The chance of a kind of row is linear in the CDF at the inner edges. Any row may be wild.
        self.constant, self.by_cdf = rows.seen[:, -1] + tuned.wild_rows * pooled, -np.diff(rows.seen).T
        # A group that the family does not describe is judged by how well its other rows predict each one.
        others = rows.counts @ ((rows.first[:, None] >= rows.first) & (rows.last[:, None] <= rows.last))
        predicted = (np.maximum(others - 1, 0) + 2 * pooled) / (n_rows + 1)
        self.log_misfit = (worth * rows.counts * np.log(predicted)).sum(axis=1) + np.log(tuned.misfit_groups)

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        """The value and its gradient."""
        scores, gradient = self.family.scores(parameters, self.members, self.edges)
        chances = ndtr(scores) @ self.by_cdf + self.constant
        logs = self.counts @ np.log(chances).T + self.log_shares
        top = np.maximum(logs.max(axis=1), self.log_misfit)
        belonging = np.exp(np.maximum(logs - top[:, None], -200.0))
        totals = belonging.sum(axis=1) + np.exp(self.log_misfit - top)
        belonging /= totals[:, None]
        density = np.exp(-0.5 * np.minimum(scores**2, 400.0)) / np.sqrt(2 * np.pi)
        by_score = (belonging.T @ self.counts / chances) @ self.by_cdf.T * density
        return parameters @ parameters / 2 - (np.log(totals) + top).sum(), parameters - gradient(by_score)

    def minimise(self) -> Floats:
        start = np.zeros_like(self.family.means)
        bounds = [(-_LARGEST_PARAMETER, _LARGEST_PARAMETER)] * len(start)
        options = {"maxiter": _MOST_STEPS, "ftol": 1e-7, "maxcor": 30}
        return minimize(self, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
