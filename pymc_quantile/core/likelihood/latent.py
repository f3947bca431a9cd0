"""Sampling one group's latent values U, with θ integrated out.

The target is r_k · Π_i w_i(U_i) · B(α + n) · c_k(α + n), where n counts the exact and the latent values, and r_k
holds everything else that depends on k. Every move is reversible and is chosen at random, so any run of them
can serve as a Metropolis proposal.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints, kernel
from pymc_quantile.core.likelihood.cells import fill_log_cells, log_cell
from pymc_quantile.core.special import log_rising
from pymc_quantile.core.variates import normalise_logs, pick, pick_by_logs

# Bunch moves visit every row, so a sweep of a large group holds only about this many.
_SWAPS_PER_SWEEP = 30


@kernel
def _masses(alpha: Floats, counts: Ints, k: int) -> tuple[float, float, float]:
    below = above = 0.0
    for cell in range(k):
        below += alpha[cell] + counts[cell]
    for cell in range(k + 1, len(alpha)):
        above += alpha[cell] + counts[cell]
    return below, alpha[k] + counts[k], above


@kernel
def _redraw_value(
    alpha: Floats, counts: Ints, weights: Floats, cell: int, k: int, tau: float, work: Floats, rng: Generator
) -> int:
    """One value given the rest: the paper's Algorithm 2, with the other latent values counted."""
    counts[cell] -= 1
    below, own, above = _masses(alpha, counts, k)
    totals = np.zeros(3)
    logs = np.full(3, -math.inf)
    for other in range(len(alpha)):
        work[other] = weights[other] * (alpha[other] + counts[other])
        totals[int(other >= k) + int(other > k)] += work[other]
    for side in range(3):
        if totals[side] > 0.0:
            region = log_cell(below + (side == 0), own + (side == 1), above + (side == 2), tau, 1.0 - tau)
            logs[side] = math.log(totals[side]) + region
    side = pick_by_logs(logs, rng)
    if side == 0:
        cell = pick(work[:k], totals[0], rng)
    else:
        cell = k if side == 1 else k + 1 + pick(work[k + 1 :], totals[2], rng)
    counts[cell] += 1
    return cell


@kernel
def _log_gamma_change(alpha: float, count: int, change: int) -> float:
    if change >= 0:
        return log_rising(alpha + count, float(change))
    return -log_rising(alpha + (count + change), float(-change))


@kernel
def _swap(
    alpha: Floats,
    counts: Ints,
    weights: Floats,
    cells: Ints,
    row: int,
    k: int,
    log_prior: Floats,
    tau: float,
    work: Floats,
    rng: Generator,
) -> int:
    """Propose to exchange two cells' latent values, or to move one value; k may go along. Returns the new k.

    With a small α the values bunch, and k sits on a bunch, so neither can move without the other.
    """
    source = cells[row]
    kind = rng.random()
    whole_bunch, log_ratio = kind < 0.7, 0.0
    if kind < 0.2:
        distance = 1 + int(2.0 * rng.standard_exponential())
        target = source + distance if kind < 0.1 else source - distance
    else:
        total = 0.0
        for cell in range(len(alpha)):
            others = 0 if whole_bunch else counts[cell] - (cell == source)
            work[cell] = weights[row, cell] * (alpha[cell] + others)
            total += work[cell]
        target = pick(work, total, rng)
        log_ratio = math.log(work[source]) - math.log(work[target])
    if target == source or not 0 <= target < len(alpha):
        return k

    movers = range(len(cells)) if whole_bunch else range(row, row + 1)
    flow = 0
    for mover in movers:
        if cells[mover] == source or cells[mover] == target:
            log_ratio += math.log(
                weights[mover, source + target - cells[mover]] / weights[mover, cells[mover]]
            )
            flow += 1 if cells[mover] == source else -1
    carried = k
    if len(log_prior) and (k - source) * (k - target) == 0 and rng.random() < 0.8:
        carried = source + target - k
    if carried != k:
        log_ratio += log_prior[carried] - log_prior[k]
    if not log_ratio > -math.inf:
        return k

    log_ratio += _log_gamma_change(alpha[source], counts[source], -flow)
    log_ratio += _log_gamma_change(alpha[target], counts[target], flow)
    below, own, above = _masses(alpha, counts, k)
    log_ratio -= log_cell(below, own, above, tau, 1.0 - tau)
    counts[source], counts[target] = counts[source] - flow, counts[target] + flow
    below, own, above = _masses(alpha, counts, carried)
    if rng.standard_exponential() < -log_ratio - log_cell(below, own, above, tau, 1.0 - tau):
        counts[source], counts[target] = counts[source] + flow, counts[target] - flow
        return k
    for mover in movers:
        if cells[mover] == source or cells[mover] == target:
            cells[mover] = source + target - cells[mover]
    return carried


@kernel
def moves_per_sweep(n_rows: int) -> int:
    """Enough moves to visit each row about twice."""
    return 2 * n_rows + min(2 * n_rows + 4, _SWAPS_PER_SWEEP)


@kernel
def move_latent(
    alpha: Floats,
    exact: Ints,
    weights: Floats,
    cells: Ints,
    k: int,
    log_prior: Floats,
    tau: float,
    n_moves: int,
    rng: Generator,
) -> int:
    """Update ``cells`` in place and return the new k. ``log_prior`` is log r; if it is empty, k stays."""
    counts = exact.copy()
    work = np.empty(len(alpha))
    for cell in cells:
        counts[cell] += 1
    redraw_share = 2 * len(cells) / moves_per_sweep(len(cells))
    for _ in range(n_moves):
        row = int(rng.random() * len(cells))
        if rng.random() < redraw_share:
            cells[row] = _redraw_value(alpha, counts, weights[row], cells[row], k, tau, work, rng)
        else:
            k = _swap(alpha, counts, weights, cells, row, k, log_prior, tau, work, rng)
    return k


@kernel
def fill_quantile_conditionals(
    alpha: Floats,
    exact: Ints,
    weights: Floats,
    cells: Ints,
    log_prior: Floats,
    tau: float,
    rng: Generator,
    out: Floats,
) -> None:
    """Run a chain on (k, U); each row of ``out`` gets log Pr(k | U) after a sweep. ``cells`` is its state."""
    mass = np.empty(len(alpha))
    k = -1
    for logs in out:
        if k >= 0:
            k = move_latent(alpha, exact, weights, cells, k, log_prior, tau, moves_per_sweep(len(cells)), rng)
        for cell in range(len(alpha)):
            mass[cell] = alpha[cell] + exact[cell]
        for cell in cells:
            mass[cell] += 1.0
        fill_log_cells(mass, tau, 1.0 - tau, logs)
        for cell in range(len(alpha)):
            logs[cell] += log_prior[cell]
        normalise_logs(logs)
        k = pick_by_logs(logs.copy(), rng)
