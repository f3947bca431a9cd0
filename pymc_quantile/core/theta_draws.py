"""Draws of one group's θ given its data, and perhaps its quantile's cell, under one α or a choice of many."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.likelihood.cells import log_cell, masses_above
from pymc_quantile.core.likelihood.recursion import advance
from pymc_quantile.core.likelihood.table import TRUSTED_CHANCE, log_joint_table, quick_cells
from pymc_quantile.core.likelihood.truncated_dirichlet import draw_log_truncated_dirichlet, quantile_cell
from pymc_quantile.core.nested.theta import draw_nested, draw_nested_given
from pymc_quantile.core.nested.tree import each_group
from pymc_quantile.core.variates import draw_cells, draw_log_gammas, normalised

# Free draws are made in rounds. Cells that none of them reaches are served the slow way.
_ROUNDS, _LEAST_IN_A_ROUND = 8, 200


def draw_log_theta_by_hazards(mass: Floats, right: Ints, n_draws: int, rng: Generator) -> Floats:
    """Draws of log θ for one group, where ``mass`` is α plus the exact counts.

    Given right-censored values the hazards θ_j / Σ_{l≥j} θ_l are independent betas. This replaces the paper's
    Algorithm 3, which is biased once there are two censoring points.
    """
    beyond = (mass + right)[:0:-1].cumsum()[::-1]
    shape = (n_draws, len(beyond))
    log_odds = draw_log_gammas(np.broadcast_to(mass[:-1], shape), rng)
    log_odds -= draw_log_gammas(np.broadcast_to(beyond, shape), rng)
    out = np.zeros((n_draws, len(mass)))
    out[:, 1:] = -np.logaddexp(0, log_odds).cumsum(axis=1)
    out[:, :-1] -= np.logaddexp(0, -log_odds)
    return out


def free_sampler(counts: GroupCounts) -> Callable[[Floats, int, Generator], Floats]:
    """For one group, a function from α, a number of draws and a generator to draws of log θ."""
    if not counts.is_one_sided[0]:
        return partial(draw_nested, next(each_group(counts)))
    [exact], [right] = counts.exact, counts.right
    return lambda alpha, size, rng: draw_log_theta_by_hazards(alpha + exact, right, size, rng)


class _Recursion:
    """The recursion for a right-censored group, run forwards so that it can be sampled backwards."""

    def __init__(self, mass: Floats, right: Ints, last_cell: int) -> None:
        self.mass, self.above = mass, masses_above(mass)
        self.right, self.entered, self.n = right, right.cumsum(), int(right.sum())
        self.beyond = self.above + (self.n - self.entered)
        # For each cell, the band of m before it and the log chances over the band.
        self.before: list[tuple[Ints, Floats]] = []
        chances, updated, net = np.zeros((3, self.n + 1))
        chances[0], low, high = 1.0, 0, 0
        for cell in range(last_cell + 1):
            band = low + np.flatnonzero(chances[low : high + 1])
            self.before.append((band, np.log(chances[band])))
            step = self.entered[cell], mass[cell], self.beyond[cell]
            low, high, _ = advance(chances, low, high, *step, updated, net)
            chances, updated = updated, chances

    def log_step(self, cell: int, start: Ints | int, end: Ints | int) -> Floats:
        """log Pr(m goes from ``start`` to ``end`` in this cell), up to a constant."""
        own, beyond, entered = self.mass[cell], self.beyond[cell], self.entered[cell]
        jump, pending, rest = np.maximum(end - start, 0), entered - start, entered - end
        if beyond == 0:
            return np.where(rest == 0, 0.0 * jump, -np.inf)
        logs = gammaln(pending + 1) - gammaln(own + beyond + pending)
        logs = logs + gammaln(own + jump) - gammaln(jump + 1)
        return np.where(end >= start, logs + gammaln(beyond + rest) - gammaln(rest + 1), -np.inf)

    def draw_crossing(self, k: int, tau: float, n_draws: int, rng: Generator) -> tuple[Ints, Ints]:
        """m before and after cell k, given that it holds the quantile."""
        band, log_chances = self.before[k]
        below, own, above = self.mass[:k].sum(), self.mass[k], self.above[k]
        slots = range(band[0], self.entered[k])
        units = [log_cell(below + own + m, 1.0, above + (self.n - m - 1), tau, 1 - tau) for m in slots]

        def log_ends(m: int) -> Floats:
            own_part = log_cell(below + m, own, above + (self.n - m), tau, 1 - tau)
            region = np.logaddexp.accumulate([own_part, *units[m - band[0] :]])
            return region + self.log_step(k, m, np.arange(m, self.entered[k] + 1))

        marginal = log_chances + [np.logaddexp.reduce(log_ends(m)) for m in band]
        starts = rng.choice(band, n_draws, p=np.exp(normalised(marginal)))
        ends = np.empty_like(starts)
        for m in np.unique(starts):
            chances = np.exp(normalised(log_ends(m)))
            ends[starts == m] = m + rng.choice(len(chances), np.sum(starts == m), p=chances)
        return starts, ends

    def draw_log_theta(self, k: int, tau: float, n_draws: int, rng: Generator) -> Floats:
        """Place the censored values up to cell k; beyond it the hazards are free of the quantile."""
        placed = np.zeros((n_draws, k + 2), np.int64)
        placed[:, k], placed[:, k + 1] = self.draw_crossing(k, tau, n_draws, rng)
        for cell in range(k - 1, 0, -1):
            band, log_chances = self.before[cell]
            ends, which = np.unique(placed[:, cell + 1], return_inverse=True)
            logs = log_chances + self.log_step(cell, band, ends[:, None])
            placed[:, cell] = band[draw_cells(logs[which], rng)]
        completed = self.mass[: k + 1] + np.diff(placed, axis=1)
        if k == len(self.mass) - 1:
            return draw_log_truncated_dirichlet(completed, k, tau, rng)
        rest = self.above[k] + (self.n - placed[:, -1:])
        head = draw_log_truncated_dirichlet(np.hstack([completed, rest]), k, tau, rng)
        tail = draw_log_theta_by_hazards(self.mass[k + 1 :], self.right[k + 1 :], n_draws, rng)
        return np.hstack([head[:, :-1], head[:, -1:] + tail])


def draw_given_cells(counts: GroupCounts, alpha: Floats, k: Ints, tau: float, rng: Generator) -> Floats:
    """One group's log θ for each draw of k. ``alpha`` has one row, or one for each draw."""
    if counts.is_exact[0]:
        return draw_log_truncated_dirichlet(alpha + counts.exact[0], k, tau, rng)
    if alpha.size > alpha.shape[-1]:
        return np.vstack([draw_given_cells(counts, alpha[i], k[[i]], tau, rng) for i in range(len(k))])
    alpha, out = as_floats(alpha.ravel()), np.empty((len(k), alpha.size))
    if counts.suits_recursion[0]:
        draw = _Recursion(alpha + counts.exact[0], as_ints(counts.right[0]), k.max(initial=0)).draw_log_theta
    else:
        draw = partial(draw_nested_given, next(each_group(counts)), alpha)
    for cell in np.unique(k):
        out[k == cell] = draw(int(cell), float(tau), int(np.sum(k == cell)), rng)
    return out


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
        if not (self.counts.is_exact | self.counts.suits_recursion)[0]:
            [group], shares = each_group(self.counts), np.maximum(self._chances(), 1e-300)
            chances = shares * quick_cells(group, self.alphas, shares, tau, 1.0 - tau).T[k]
            if chances.sum(axis=1).min() > TRUSTED_CHANCE:
                with np.errstate(divide="ignore"):
                    return draw_cells(np.log(chances), rng)
        copies = self.counts.take(np.zeros(len(self.alphas), np.int64))
        only = k.repeat(len(self.alphas)) if len(k) == 1 else None
        [logs] = log_joint_table(copies, self.alphas, (np.array([tau]), np.array([1.0 - tau])), only)
        return draw_cells(self.log_shares + (logs.T if len(k) == 1 else logs.T[k]), rng)

    def _chances(self) -> Floats:
        return np.exp(normalised(self.log_shares + self.evidences))

    def draw_freely(self, size: int, rng: Generator) -> Floats:
        """log θ given the data alone, in random order."""
        sizes, draw = rng.multinomial(size, self._chances()), free_sampler(self.counts)
        parts = [draw(self.alphas[choice], sizes[choice], rng) for choice in np.flatnonzero(sizes)]
        return rng.permutation(np.vstack(parts))

    def draw_log_theta(self, k: Ints, tau: float, rng: Generator) -> Floats:
        """One draw of log θ for each draw of k. All are exact, except those from `draw_nested_given`."""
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
