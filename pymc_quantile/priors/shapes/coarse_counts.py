"""The table on a few wide bins, and of at most a thousand groups: all that learning the shapes needs."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.priors.pooled import Pooled

_MOST_GROUPS = 1000


class CoarseCounts(NamedTuple):
    """Each bin's first cell, and the counts by bin."""

    starts: Ints
    counts: GroupCounts

    @property
    def n_rows(self) -> Ints:
        return np.sum(self.counts, axis=(0, 2))

    def merged(self, by_cell: Floats) -> Floats:
        """Sums over each bin's cells."""
        return np.add.reduceat(by_cell, self.starts, axis=-1)


def telling_groups(data: Tabulation) -> Ints:
    """The groups with rows; of very many, an even selection by size and rough position."""
    n_rows, rows = data.n_rows, data.censored
    if np.count_nonzero(n_rows) <= _MOST_GROUPS:
        return np.flatnonzero(n_rows)
    cell_sums = data.counts @ np.arange(len(data.support))
    cell_sums = cell_sums + np.bincount(rows.group, rows.weight * (rows.first + rows.last) / 2, len(n_rows))
    order = np.lexsort((cell_sums, n_rows))[np.count_nonzero(n_rows == 0) :]
    # Steps of the golden ratio cannot fall in with the number of groups of each size.
    return order[np.unique((np.arange(_MOST_GROUPS) * (5**0.5 - 1) / 2 % 1 * len(order)).astype(np.int64))]


def coarsen(data: Tabulation, pooled: Pooled, groups: Ints, n_bins: int) -> CoarseCounts:
    """About ``n_bins`` bins, narrower in the tails. Every censored row must be one-sided."""
    n_cells = len(data.support)
    ranks = ndtr(pooled.scores / 1.4)
    position = np.full(len(data.groups), -1)
    position[groups] = np.arange(len(groups))
    rows = data.censored.take(position[data.censored.group] >= 0)
    is_right = rows.last == n_cells - 1
    rows, is_right = rows.take(~is_right | (rows.first > 0)), is_right[~is_right | (rows.first > 0)]
    bound = np.where(is_right, rows.first, rows.last + 1)

    # The outermost bound is often one that many rows share, such as the end of a study.
    outermost = [bound[is_right].max(initial=0), bound[~is_right].min(initial=n_cells - 1)]
    starts = np.searchsorted(ranks, (np.arange(1, n_bins) + 1e-6) / n_bins)
    starts = np.unique(np.concatenate([[0], starts.clip(1, n_cells - 1), outermost[: 1 + (~is_right).any()]]))
    # A bound goes to the nearest edge, since moving all of them one way would bias the hazards.
    edge = np.searchsorted((ranks[starts[1:]] + ranks[starts[:-1]]) / 2, ranks[bound])
    right, left = np.zeros((2, len(groups), len(starts)), np.int64)
    for counts, side, bins in ((right, is_right, edge), (left, ~is_right, np.maximum(edge - 1, 0))):
        np.add.at(counts, (position[rows.group[side]], bins[side]), rows.weight[side])
    return CoarseCounts(
        starts, GroupCounts.of(np.add.reduceat(data.counts[groups], starts, axis=1), right, left)
    )
