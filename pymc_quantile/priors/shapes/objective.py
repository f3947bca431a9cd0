"""Fitting the family of shapes to all groups together, by penalised marginal likelihood."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from pymc_quantile.core.compiled import Floats
from pymc_quantile.priors.shapes.coarse_counts import CoarseCounts
from pymc_quantile.priors.shapes.family import Members, ShapeFamily
from pymc_quantile.priors.tuning import tuning

_LARGEST_PARAMETER, _MOST_STEPS = 6.0, 100


def _chances(cdf: Floats) -> Floats:
    """From a function at the bins' inner edges: the chances of a bin, of it or above, and of it or below."""
    full = np.pad(cdf, [(0, 0), (1, 1)], constant_values=(0.0, 1.0))
    return np.hstack([np.diff(full), 1 - full[:, :-1], full[:, 1:]])


class ShapeObjective:
    """Minus the log posterior of the family's parameters. ``common`` is the pooled distribution, by cell."""

    def __init__(self, family: ShapeFamily, members: Members, coarse: CoarseCounts, common: Floats) -> None:
        self.family, self.members, self.edges = family, members, coarse.starts[1:] - 1
        n_rows = coarse.n_rows[:, None]
        exact, right, left = coarse.counts.exact, coarse.counts.right, coarse.counts.left
        counts = np.hstack([exact, right, left]) / (1 + (n_rows - 1) / tuning().shape_rows)
        pooled = np.maximum(_chances(np.cumsum(coarse.merged(common))[None, :-1]), 1e-12)
        # A stray group is judged by how well its other rows predict each one.
        others = np.hstack(
            [exact, (exact + right)[:, ::-1].cumsum(axis=1)[:, ::-1], (exact + left).cumsum(axis=1)]
        )
        predicted = (np.maximum(others - 1, 0) + 2 * pooled) / (n_rows + 1)
        self.log_stray = (counts * np.log(predicted)).sum(axis=1) + np.log(tuning().stray_groups)
        self.seen = np.flatnonzero(counts.any(axis=0))
        self.counts, self.floor = counts[:, self.seen], tuning().stray_rows * pooled[:, self.seen]
        inner = np.eye(len(self.edges))
        self.certain = _chances(0 * inner[:1])[:, self.seen]
        self.by_cdf = _chances(inner)[:, self.seen] - self.certain
        self.n_strays = 0.0

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        """The value and its gradient. ``n_strays`` becomes the expected number of stray groups."""
        scores, gradient = self.family.scores(parameters, self.members, self.edges)
        log_shares = self.family.log_shares(parameters, self.members)
        chances = ndtr(scores) @ self.by_cdf + (self.certain + self.floor)
        logs = self.counts @ np.log(chances).T + log_shares
        top = np.maximum(logs.max(axis=1), self.log_stray)
        belonging = np.exp(np.maximum(logs - top[:, None], -200.0))
        totals = belonging.sum(axis=1) + np.exp(self.log_stray - top)
        belonging /= totals[:, None]
        uptake = belonging.sum(axis=0)
        self.n_strays = max(len(top) - uptake.sum(), 0.0)
        density = np.exp(-0.5 * np.minimum(scores**2, 400.0)) / np.sqrt(2 * np.pi)
        by_score = (belonging.T @ self.counts / chances) @ self.by_cdf.T * density
        slope = gradient(by_score, uptake - uptake.sum() * np.exp(log_shares))
        return parameters @ parameters / 2 - (np.log(totals) + top).sum(), parameters - slope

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
        self(found.x)
        return found.x
