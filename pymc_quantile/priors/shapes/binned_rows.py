"""Some groups' rows on a few wide bins: all that learning the shapes needs."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.edges import midpoints
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.priors.statistics import Pooled, bounds, normal_cells

# These bound the time that learning takes, however large the table.
_MOST_GROUPS, _FINE_BINS = 1000, 100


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
