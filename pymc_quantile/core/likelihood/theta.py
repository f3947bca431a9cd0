"""Draws of one group's θ given its data and its quantile's cell."""

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from pymc_quantile.core.compiled import Floats, Ints, as_floats
from pymc_quantile.core.likelihood.cells import log_cell, masses_above
from pymc_quantile.core.likelihood.censored_chain import advance
from pymc_quantile.core.likelihood.hazards import draw_log_theta_by_hazards
from pymc_quantile.core.likelihood.truncated_dirichlet import draw_log_truncated_dirichlet
from pymc_quantile.core.variates import draw_cells, normalised


class _CensoredChain:
    """The chain of a right-censored group, run forwards so that it can be sampled backwards."""

    def __init__(self, mass: Floats, right: Ints, last_cell: int) -> None:
        self.mass = mass
        self.n = int(right.sum())
        self.entered = right.cumsum()
        self.above = masses_above(mass)
        self.beyond = self.above + (self.n - self.entered)
        # For each cell, the band of m before it and the log chances over the band.
        self.before: list[tuple[Ints, Floats]] = []
        chances, updated, net = np.zeros((3, self.n + 1))
        chances[0], low, high = 1.0, 0, 0
        for cell in range(last_cell + 1):
            band = low + np.flatnonzero(chances[low : high + 1])
            self.before.append((band, np.log(chances[band])))
            low, high, _ = advance(
                chances, low, high, self.entered[cell], mass[cell], self.beyond[cell], updated, net
            )
            chances, updated = updated, chances

    def log_step(self, cell: int, start: Ints | int, end: Ints | int) -> Floats:
        """log Pr(m goes from ``start`` to ``end`` in this cell), up to a constant."""
        own, beyond, entered = self.mass[cell], self.beyond[cell], self.entered[cell]
        jump = np.maximum(end - start, 0)
        pending = entered - start
        rest = entered - end
        if beyond == 0:
            return np.where(rest == 0, 0.0 * jump, -np.inf)
        logs = (
            gammaln(pending + 1) - gammaln(own + beyond + pending) + gammaln(own + jump) - gammaln(jump + 1)
        )
        return np.where(end >= start, logs + gammaln(beyond + rest) - gammaln(rest + 1), -np.inf)

    def draw_crossing(self, k: int, tau: float, n_draws: int, rng: Generator) -> tuple[Ints, Ints]:
        """m before and after cell k, given that it holds the quantile."""
        band, log_chances = self.before[k]
        below, own, above = self.mass[:k].sum(), self.mass[k], self.above[k]
        slots = range(band[0], self.entered[k])
        units = np.array(
            [log_cell(below + own + m, 1.0, above + (self.n - m - 1), tau, 1 - tau) for m in slots]
        )

        def log_ends(m: int) -> Floats:
            own_part = log_cell(below + m, own, above + (self.n - m), tau, 1 - tau)
            region = np.logaddexp.accumulate(np.concatenate([[own_part], units[m - band[0] :]]))
            return region + self.log_step(k, m, np.arange(m, self.entered[k] + 1))

        marginal = log_chances + [np.logaddexp.reduce(log_ends(m)) for m in band]
        starts = rng.choice(band, n_draws, p=np.exp(normalised(marginal)))
        ends = np.empty_like(starts)
        for m in np.unique(starts):
            chances = np.exp(normalised(log_ends(m)))
            ends[starts == m] = m + rng.choice(len(chances), np.sum(starts == m), p=chances)
        return starts, ends

    def draw_log_theta(self, k: int, right: Ints, tau: float, n_draws: int, rng: Generator) -> Floats:
        """Place the censored values up to cell k; beyond it the hazards are free of the quantile."""
        placed = np.zeros((n_draws, k + 2), np.int64)
        placed[:, k], placed[:, k + 1] = self.draw_crossing(k, tau, n_draws, rng)
        for cell in range(k - 1, 0, -1):
            band, log_chances = self.before[cell]
            ends, which = np.unique(placed[:, cell + 1], return_inverse=True)
            placed[:, cell] = band[
                draw_cells((log_chances + self.log_step(cell, band, ends[:, None]))[which], rng)
            ]
        completed = self.mass[: k + 1] + np.diff(placed, axis=1)
        if k == len(self.mass) - 1:
            return draw_log_truncated_dirichlet(completed, k, tau, rng)
        rest = self.above[k] + (self.n - placed[:, -1:])
        head = draw_log_truncated_dirichlet(np.hstack([completed, rest]), k, tau, rng)
        tail = draw_log_theta_by_hazards(self.mass[k + 1 :], right[k + 1 :], n_draws, rng)
        return np.hstack([head[:, :-1], head[:, -1:] + tail])


def draw_posterior_log_theta(k: Ints, mass: Floats, right: Ints, tau: float, rng: Generator) -> Floats:
    """One draw of log θ for each draw of k. ``mass``, α plus the exact counts, has one row or one for each."""
    if not right.any():
        return draw_log_truncated_dirichlet(mass, k, tau, rng)
    if mass.size > len(right):
        return np.vstack([draw_posterior_log_theta(k[[i]], mass[i], right, tau, rng) for i in range(len(k))])
    chain = _CensoredChain(as_floats(mass.ravel()), right, int(k.max()))
    out = np.empty((len(k), len(right)))
    for cell in np.unique(k):
        out[k == cell] = chain.draw_log_theta(cell, right, tau, int(np.sum(k == cell)), rng)
    return out
