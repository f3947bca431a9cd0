"""Draws of one group's θ for any tree of intervals, at a cost that ignores the counts."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints, as_floats, kernel
from pymc_quantile.core.likelihood.cells import Triple
from pymc_quantile.core.likelihood.truncated_dirichlet import draw_three, draw_truncated_logit
from pymc_quantile.core.nested.tree import Group, Masses, Tree, masses_of, tree_of
from pymc_quantile.core.special import RESOLUTION, expit, softplus
from pymc_quantile.core.threads import batches
from pymc_quantile.core.variates import draw_log_gamma, normalise_logs

# A chain makes at least so many sweeps, and so many updates, between draws. It burns in for ten times as long.
_SWEEPS, _UPDATES, _BURN_IN = 10, 200, 10


class _Path(NamedTuple):
    """The splits that lead to the node of cell k. Each keeps a beta share, and drops the cells on one side."""

    kept: Floats
    dropped: Floats
    first: Ints  # of the dropped cells
    end: Ints
    offset: Floats  # 1 where those lie below the kept ones, and else 0
    logits: Floats  # of the kept shares
    leaf: Triple  # the masses below, in and above cell k, within its node


@kernel
def _fill_free(tree: Tree, masses: Masses, mass: Floats, rng: Generator, out: Floats) -> None:
    """log θ given the data alone."""
    size = len(tree.first)
    totals, shares = np.full(size, -math.inf), np.zeros(size)
    for cell, node in enumerate(tree.node_of_cell):
        out[cell] = draw_log_gamma(mass[cell], rng)
        totals[node] = np.logaddexp(totals[node], out[cell])
    for node in range(1, size):
        shares[node] = draw_log_gamma(masses.outer[node], rng)
        totals[tree.parent[node]] = np.logaddexp(totals[tree.parent[node]], shares[node])
    for node in range(1, size):
        shares[node] = shares[tree.parent[node]] + (shares[node] - totals[tree.parent[node]])
    for cell, node in enumerate(tree.node_of_cell):
        out[cell] = shares[node] + (out[cell] - totals[node])


@kernel
def _path_to(tree: Tree, masses: Masses, mass: Floats, k: int) -> _Path:
    """From the cell's node up to the root."""
    node, size = tree.node_of_cell[k], 0
    below = masses.before_cut[k - 1] if k > tree.first[node] else 0.0
    above = masses.after_cut[k] if k < tree.last[node] else 0.0
    numbers, cells = np.zeros((4, 2 * tree.depth[node])), np.empty((2, 2 * tree.depth[node]), np.int64)
    while node > 0:
        parent = tree.parent[node]
        if tree.last[node] < tree.last[parent]:
            numbers[0, size], numbers[1, size] = masses.outer[node], masses.after_node[node]
            cells[0, size], cells[1, size] = tree.last[node] + 1, tree.last[parent] + 1
            size += 1
        if tree.first[node] > tree.first[parent]:
            numbers[0, size] = masses.outer[node] + masses.after_node[node]
            numbers[1, size], numbers[2, size] = masses.before_node[node], 1.0
            cells[0, size], cells[1, size] = tree.first[parent], tree.first[node]
            size += 1
        node = parent
    kept, dropped, offset, logits = numbers[0, :size], numbers[1, :size], numbers[2, :size], numbers[3, :size]
    return _Path(kept, dropped, cells[0, :size], cells[1, :size], offset, logits, (below, mass[k], above))


@kernel
def _start(path: _Path, tau: float, rng: Generator) -> None:
    """Free draws of the splits, all tilted by one amount until a point of cell k lies at τ."""
    size, (below, own, above) = len(path.kept), path.leaf
    below, above = below + 0.5 * (own + 1.0), above + 0.5 * (own + 1.0)
    # How the point's place answers each split, per unit of the split's mass. The last entry is for the point itself.
    pulls, free = np.empty(size + 1), np.empty(size + 1)
    pulls[size] = 1.0 / (below + above)
    free[size] = draw_log_gamma(below, rng) - draw_log_gamma(above, rng)
    place = below / (below + above)
    for split in range(size):
        kept, dropped = path.kept[split], path.dropped[split]
        share, offset = kept / (kept + dropped), path.offset[split]
        for inner in range(-1, split):
            pulls[inner] *= share
        pulls[split] = (place - offset) / (kept + dropped)
        place = offset + share * (place - offset)
        free[split] = min(max(draw_log_gamma(kept, rng) - draw_log_gamma(dropped, rng), -15.0), 15.0)
    low, high = -80.0, 80.0
    for _ in range(60):
        middle = 0.5 * (low + high)
        tilt = math.sinh(middle)
        place = expit(free[size] + math.log(max(1.0 + tilt * pulls[size], 1e-16)))
        for split in range(size):
            path.logits[split] = free[split] + math.log(max(1.0 + tilt * pulls[split], 1e-16))
            offset = path.offset[split]
            place = offset + expit(path.logits[split]) * (place - offset)
        low, high = (middle, high) if place < tau else (low, middle)


@kernel
def _sweep(path: _Path, leaf: Triple, tau: float, rng: Generator) -> Triple:
    """Redraw each split within what keeps τ in cell k, and then the log shares ``leaf`` of the cell's node."""
    size = len(path.kept)
    # The cell's ends within what each split keeps, measured from the side that it does not drop.
    ends = np.empty((size, 2))
    start, end = math.exp(leaf[0]), -math.expm1(leaf[2])
    for split in range(size):
        offset, share = path.offset[split], expit(path.logits[split])
        ends[split, 0], ends[split, 1] = (1.0 - end, 1.0 - start) if offset else (start, end)
        start, end = offset + share * (start - offset), offset + share * (end - offset)
    level = tau
    for split in range(size - 1, -1, -1):
        offset = path.offset[split]
        reach, near, far = abs(level - offset), ends[split, 0], ends[split, 1]
        low = math.log(reach / (far - reach))
        high = math.log(reach / (near - reach)) if near > reach else math.inf
        if low < high:
            path.logits[split] = draw_truncated_logit(path.kept[split], path.dropped[split], low, high, rng)
        level = min(max(offset + (level - offset) / expit(path.logits[split]), RESOLUTION), 1.0 - RESOLUTION)
    return draw_three(path.leaf[0], path.leaf[1], path.leaf[2], level, 1.0 - level, rng)


@kernel
def _fill_draws(group: Group, alpha: Floats, rng: Generator, out: Floats) -> None:
    tree = tree_of(group)
    masses, mass = masses_of(tree, alpha, group.exact), alpha + group.exact
    for logs in out:
        _fill_free(tree, masses, mass, rng, logs)


@kernel
def _fill_draws_given(group: Group, alpha: Floats, k: int, tau: float, rng: Generator, out: Floats) -> None:
    tree = tree_of(group)
    masses, mass = masses_of(tree, alpha, group.exact), alpha + group.exact
    path, node = _path_to(tree, masses, mass, k), tree.node_of_cell[k]
    _start(path, tau, rng)
    leaf, size = (-math.inf, 0.0, -math.inf), len(path.kept)
    sweeps = max(_SWEEPS, _UPDATES // (size + 1))
    for draw, logs in enumerate(out):
        for _ in range(1 if size == 0 else sweeps * (_BURN_IN if draw == 0 else 1)):
            leaf = _sweep(path, leaf, tau, rng)
        # Within each dropped range, θ is free of the quantile.
        _fill_free(tree, masses, mass, rng, logs)
        reached = 0.0
        for split in range(size - 1, -1, -1):
            normalise_logs(logs[path.first[split] : path.end[split]], reached - softplus(path.logits[split]))
            reached -= softplus(-path.logits[split])
        normalise_logs(logs[tree.first[node] : k], reached + leaf[0])
        normalise_logs(logs[k + 1 : tree.last[node] + 1], reached + leaf[2])
        logs[k] = reached + leaf[1]


def draw_nested(group: Group, alpha: Floats, size: int, rng: Generator) -> Floats:
    """Independent draws of log θ given the data alone."""
    out = np.empty((size, len(alpha)))
    for rows in batches(*out.shape):
        _fill_draws(group, as_floats(alpha), rng, out[rows])
    return out


def draw_nested_given(group: Group, alpha: Floats, k: int, tau: float, size: int, rng: Generator) -> Floats:
    """Draws of log θ given cell k, however unlikely, from a Gibbs sampler over the splits that lead to it."""
    out = np.empty((size, len(alpha)))
    for rows in batches(*out.shape):
        _fill_draws_given(group, as_floats(alpha), k, tau, rng, out[rows])
    return out
