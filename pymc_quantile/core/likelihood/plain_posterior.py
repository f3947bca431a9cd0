"""One group's posterior under the plain Dirichlet, for a positive α or in the limit of equal α → 0.

In the limit only cells with exact values have mass, so the work is done on those alone. Values censored above
every exact one are the exception: all their mass goes to one cell, any that they allow being as likely.
"""

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, as_floats, as_ints
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.likelihood.cells import fill_log_cells
from pymc_quantile.core.likelihood.censored_cells import fill_censored_log_cells
from pymc_quantile.core.likelihood.hazards import draw_log_theta_by_hazards


class PlainPosterior:
    """``alpha`` is all positive or all zero. ``group`` holds one group's counts.

    ``unseen`` marks the cells past the data: the last censored value's, if they hold no exact one.
    """

    def __init__(self, group: GroupCounts, alpha: Floats) -> None:
        [(_, part, self._facing)] = group.facing_right()
        counts, censored = part.exact[0], part.right[0]
        self._n_cells = len(counts)
        bound = int(np.flatnonzero(censored).max(initial=0))
        first_unseen = self._n_cells if counts[bound:].any() else bound
        self.unseen = self._facing.cells(np.arange(self._n_cells) >= first_unseen)

        mass = self._facing.cells(alpha) + counts
        self._n_shared = 0 if alpha.any() else self._n_cells - first_unseen
        if self._n_shared:
            # One cell stands for all the unseen ones, and the values censored there are exact in it.
            mass[bound], censored = max(censored[bound], 1), censored.copy()
            censored[bound] = 0
        self._cells = np.flatnonzero(mass)
        self._mass = as_floats(mass[self._cells])
        self._censored = as_ints(np.diff(censored.cumsum()[self._cells], prepend=0))

    def log_cells(self, levels: Floats) -> Floats:
        """log Pr(quantile in cell | data), levels by cells."""
        xs, ys = self._facing.levels(levels)
        kept = np.empty((len(levels), len(self._cells)))
        if self._censored.any():
            fill_censored_log_cells(self._mass, self._censored, as_floats(xs), as_floats(ys), -1, kept)
        else:
            for x, y, row in zip(xs, ys, kept, strict=True):
                fill_log_cells(self._mass, x, y, row)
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
        kept = np.exp(draw_log_theta_by_hazards(self._mass, self._censored, n_draws, rng))
        np.put_along_axis(out, cells, kept, axis=1)
        return self._facing.cells(out)
