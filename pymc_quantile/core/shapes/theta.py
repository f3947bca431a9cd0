"""Draws of one group's α and θ under a mixture of shapes, given its data and its quantile's cell."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.likelihood.hazards import draw_log_theta_by_hazards
from pymc_quantile.core.likelihood.table import log_joint_table
from pymc_quantile.core.likelihood.theta import draw_posterior_log_theta
from pymc_quantile.core.likelihood.truncated_dirichlet import quantile_cell
from pymc_quantile.core.variates import draw_cells, normalised

# Free draws are made in rounds. Cells that none of them reaches are served the slow way.
_ROUNDS, _LEAST_IN_A_ROUND = 8, 200


class Choices(NamedTuple):
    """The α's that one group may have, their log shares with the tilts, and the log evidence for each."""

    alphas: Floats
    log_shares: Floats
    evidences: Floats
    counts: GroupCounts

    def draw(self, k: Ints, tau: float, rng: Generator) -> Ints:
        """Which α the group has, for each draw of k."""
        copies = self.counts.take(np.zeros(len(self.alphas), np.int64))
        only = k.repeat(len(self.alphas)) if len(k) == 1 else None
        [logs] = log_joint_table(copies, self.alphas, np.array([tau]), np.array([1.0 - tau]), only)
        return draw_cells(self.log_shares + (logs.T if len(k) == 1 else logs.T[k]), rng)

    def _draw_freely(self, size: int, rng: Generator) -> Floats:
        """log θ given the data alone, in random order."""
        sizes = rng.multinomial(size, np.exp(normalised(self.log_shares + self.evidences)))
        parts = [
            draw_log_theta_by_hazards(alpha + self.counts.exact[0], self.counts.right[0], count, rng)
            for alpha, count in zip(self.alphas[sizes > 0], sizes[sizes > 0], strict=True)
        ]
        return rng.permutation(np.vstack(parts))

    def draw_log_theta(self, k: Ints, tau: float, rng: Generator) -> Floats:
        """One exact draw of log θ for each draw of k."""
        exact, right = self.counts.exact[0], self.counts.right[0]
        if not right.any():
            return draw_posterior_log_theta(k, self.alphas[self.draw(k, tau, rng)] + exact, right, tau, rng)

        # Conditioning on k is slow for each new α. A free draw whose quantile falls on k serves as well.
        out = np.empty((len(k), len(exact)))
        wanted = np.ones(len(k), bool)
        for _ in range(_ROUNDS):
            if not wanted.any():
                break
            free = self._draw_freely(max(len(k), _LEAST_IN_A_ROUND), rng)
            cells = quantile_cell(np.exp(free), tau)
            for cell in np.unique(k[wanted]):
                found = np.flatnonzero(cells == cell)
                served = np.flatnonzero(wanted & (k == cell))[: len(found)]
                out[served], wanted[served] = free[found[: len(served)]], False
        rest = np.flatnonzero(wanted)
        chosen = self.draw(k[rest], tau, rng) if len(rest) else rest
        for choice in np.unique(chosen):
            rows = rest[chosen == choice]
            out[rows] = draw_posterior_log_theta(k[rows], self.alphas[choice] + exact, right, tau, rng)
        return out
