"""Fitting the family of shapes to all groups together, by penalised marginal likelihood."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from pymc_quantile.core.compiled import Floats
from pymc_quantile.priors.shapes.binned_rows import BinnedRows
from pymc_quantile.priors.shapes.family import Members, ShapeFamily
from pymc_quantile.priors.tuning import tuning

_LARGEST_PARAMETER, _MOST_STEPS = 6.0, 100


class ShapeObjective:
    """Minus the log posterior of the family's parameters. ``common`` is the pooled distribution, by cell."""

    def __init__(self, family: ShapeFamily, members: Members, rows: BinnedRows, common: Floats) -> None:
        self.family, self.members, self.edges = family, members, rows.starts[1:] - 1
        n_rows = rows.n_rows[:, None]
        worth = 1 / (1 + np.maximum(n_rows - 1, 0) / tuning().shape_rows)
        self.counts = worth * (rows.counts - rows.entered)
        pooled = np.maximum(rows.seen @ rows.merged(common), 1e-12)
        self.floor = tuning().wild_rows * pooled
        # A group that the family does not describe is judged by how well its other rows predict each one.
        others = rows.counts @ ((rows.first[:, None] >= rows.first) & (rows.last[:, None] <= rows.last))
        predicted = (np.maximum(others - 1, 0) + 2 * pooled) / (n_rows + 1)
        self.log_misfit = (worth * rows.counts * np.log(predicted)).sum(axis=1) + np.log(
            tuning().misfit_groups
        )
        # A kind of row's chance is linear in the distribution function at the inner edges.
        self.certain, self.by_cdf = rows.seen[:, -1], -np.diff(rows.seen).T
        self.log_shares = members.log_shares()

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        """The value and its gradient."""
        scores, gradient = self.family.scores(parameters, self.members, self.edges)
        chances = ndtr(scores) @ self.by_cdf + (self.certain + self.floor)
        logs = self.counts @ np.log(chances).T + self.log_shares
        top = np.maximum(logs.max(axis=1), self.log_misfit)
        belonging = np.exp(np.maximum(logs - top[:, None], -200.0))
        totals = belonging.sum(axis=1) + np.exp(self.log_misfit - top)
        belonging /= totals[:, None]
        density = np.exp(-0.5 * np.minimum(scores**2, 400.0)) / np.sqrt(2 * np.pi)
        by_score = (belonging.T @ self.counts / chances) @ self.by_cdf.T * density
        return parameters @ parameters / 2 - (np.log(totals) + top).sum(), parameters - gradient(by_score)

    def minimise(self) -> Floats:
        """The best parameters found. Any others would give a valid prior too, only a less helpful one."""
        start = np.zeros_like(self.family.means)
        found = minimize(
            self,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=[(-_LARGEST_PARAMETER, _LARGEST_PARAMETER)] * len(start),
            options={"maxiter": _MOST_STEPS, "ftol": 1e-7, "maxcor": 30},
        )
        return found.x
