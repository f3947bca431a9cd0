"""Draws of one group's α and θ among one or many α's, given its data and its quantile's cell."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints, as_ints
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.likelihood.hazards import free_sampler
from pymc_quantile.core.likelihood.table import log_joint_table
from pymc_quantile.core.likelihood.theta import draw_posterior_log_theta
from pymc_quantile.core.likelihood.truncated_dirichlet import quantile_cell
from pymc_quantile.core.nested.table import quick_cells
from pymc_quantile.core.nested.theta import NestedDraws
from pymc_quantile.core.nested.tree import each_group
from pymc_quantile.core.variates import draw_cells, normalised

# Free draws are made in rounds. Cells that none of them reaches are served the slow way.
_ROUNDS, _LEAST_IN_A_ROUND = 8, 200
# A cell with less chance than this needs each α's exact table.
_LEAST_RESOLVED = 1e-5


def draw_given_cells(counts: GroupCounts, alpha: Floats, k: Ints, tau: float, rng: Generator) -> Floats:
    """One group's log θ for each draw of k. ``alpha`` has one row, or one for each draw."""
    if (counts.is_exact | counts.suits_chain)[0]:
        return draw_posterior_log_theta(k, alpha + counts.exact[0], as_ints(counts.right[0]), tau, rng)
    nested = NestedDraws(counts)
    if alpha.size == alpha.shape[-1]:
        return nested.given(alpha.ravel(), k, tau, rng)
    return np.vstack([nested.given(row, cell, tau, rng) for row, cell in zip(alpha, k[:, None], strict=True)])


class Choices(NamedTuple):
    """The α's that one group may have, the common one first, their tilted log shares, and their log evidences."""

    alphas: Floats
    log_shares: Floats
    evidences: Floats
    counts: GroupCounts

    def draw(self, k: Ints, tau: float, rng: Generator) -> Ints:
        """Which α the group has, for each draw of k."""
        if len(self.alphas) == 1:
            return np.zeros(len(k), np.int64)
        if not (self.counts.is_exact | self.counts.suits_chain)[0]:
            [group], shares = each_group(self.counts), np.maximum(self._chances(), 1e-300)
            chances = shares * quick_cells(group, self.alphas, shares, tau, 1.0 - tau).T[k]
            if chances.sum(axis=1).min() > _LEAST_RESOLVED:
                with np.errstate(divide="ignore"):
                    return draw_cells(np.log(chances), rng)
        copies = self.counts.take(np.zeros(len(self.alphas), np.int64))
        only = k.repeat(len(self.alphas)) if len(k) == 1 else None
        [logs] = log_joint_table(copies, self.alphas, np.array([tau]), np.array([1.0 - tau]), only)
        return draw_cells(self.log_shares + (logs.T if len(k) == 1 else logs.T[k]), rng)

    def _chances(self) -> Floats:
        return np.exp(normalised(self.log_shares + self.evidences))

    def draw_freely(self, size: int, rng: Generator) -> Floats:
        """log θ given the data alone, in random order."""
        sizes = rng.multinomial(size, self._chances())
        used = np.flatnonzero(sizes) if size else [0]
        draw = free_sampler(self.counts)
        parts = [draw(self.alphas[choice], sizes[choice], rng) for choice in used]
        return rng.permutation(np.vstack(parts))

    def draw_log_theta(self, k: Ints, tau: float, rng: Generator) -> Floats:
        """One draw of log θ for each draw of k. All are exact, but at unlikely cells where the chain cannot go."""
        if self.counts.is_exact[0]:
            return draw_given_cells(self.counts, self.alphas[self.draw(k, tau, rng)], k, tau, rng)

        # Conditioning on k is slow for each new α. A free draw whose quantile falls on k serves as well.
        out = np.empty((len(k), self.alphas.shape[1]))
        wanted = np.ones(len(k), bool)
        for _ in range(_ROUNDS):
            if not wanted.any():
                break
            free = self.draw_freely(max(len(k), _LEAST_IN_A_ROUND), rng)
            cells = quantile_cell(np.exp(free), tau)
            for cell in np.unique(k[wanted]):
                found = np.flatnonzero(cells == cell)
                served = np.flatnonzero(wanted & (k == cell))[: len(found)]
                out[served], wanted[served] = free[found[: len(served)]], False
        rest = np.flatnonzero(wanted)
        chosen = self.draw(k[rest], tau, rng) if len(rest) else rest
        for choice in np.unique(chosen):
            rows = rest[chosen == choice]
            out[rows] = draw_given_cells(self.counts, self.alphas[choice], k[rows], tau, rng)
        return out
