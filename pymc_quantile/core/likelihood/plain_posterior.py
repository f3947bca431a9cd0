"""One group's posterior under the plain Dirichlet, for a positive α or in the limit of equal α → 0.

In the limit only cells with exact values have mass, so the work is done on those alone. Values censored above
every exact one are the exception: all their mass goes to one cell, any that they allow being as likely.
"""

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, as_floats
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.likelihood.table import log_joint_table
from pymc_quantile.core.theta_draws import free_sampler
from pymc_quantile.core.variates import normalised


class PlainPosterior:
    """``group`` holds one group's counts. ``alpha`` is all positive, or all zero if censoring is on one side.

    ``unseen`` marks the cells past the data: those from the last censored value's on, if no other row is there.
    """

    def __init__(self, group: GroupCounts, alpha: Floats) -> None:
        [(_, part, self._facing)] = group.facing_right()
        counts, censored = part.exact[0], part.right[0]
        self._n_cells = len(counts)
        cells, inside = np.arange(self._n_cells), counts + part.opened[0] + part.closed[0]
        bound = int(np.flatnonzero(censored).max(initial=0))
        unseen = (cells >= bound) & ~(inside + part.left[0])[bound:].any()
        if part.left.any() and not inside[: (limit := np.flatnonzero(part.left[0])[0]) + 1].any():
            unseen |= cells <= limit
        self.unseen = self._facing.cells(unseen)

        self._n_shared = 0 if alpha.any() else int(unseen.sum())
        self._cells, self._alpha, self._counts = cells, self._facing.cells(alpha), part
        if alpha.any():
            return
        mass, censored = as_floats(counts).copy(), censored.copy()
        if self._n_shared:
            # One cell stands for all the unseen ones, and the values censored there are exact in it.
            mass[bound], censored[bound] = censored[bound] or 1.0, 0
        # The exact counts take the place of α.
        self._cells = np.flatnonzero(mass)
        self._alpha = mass[self._cells]
        self._counts = GroupCounts.of(0, np.diff(censored.cumsum()[self._cells], prepend=0))

    def log_cells(self, levels: Floats) -> Floats:
        """log Pr(quantile in cell | data), levels by cells."""
        joint = log_joint_table(self._counts, self._alpha, self._facing.levels(as_floats(levels)))
        kept = normalised(joint[:, 0])
        out = np.full((len(levels), self._n_cells), -np.inf)
        out[:, self._cells] = kept
        if self._n_shared:
            out[:, -self._n_shared :] = kept[:, -1:] - np.log(self._n_shared)
        return self._facing.cells(out)

    def draw_theta(self, n_draws: int, rng: Generator) -> Floats:
        """Independent draws of θ, draws by cells."""
        cells = np.tile(self._cells, (n_draws, 1))
        if self._n_shared:
            cells[:, -1] += rng.integers(self._n_shared, size=n_draws)
        out = np.zeros((n_draws, self._n_cells))
        kept = np.exp(free_sampler(self._counts)(self._alpha, n_draws, rng))
        np.put_along_axis(out, cells, kept, axis=1)
        return self._facing.cells(out)
