"""A sampler for additive effects on the groups' priors.

A group's prior is a curve. Its centre is the group's offset plus its effects, and its width is the residual scale.
Centres and widths lie on a lattice, so a Metropolis step only looks up each group's likelihood in one table.
"""

import math
from collections.abc import Callable
from copy import deepcopy
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_quantile.core.chains import HierarchyDraws
from pymc_quantile.core.compiled import Floats, Ints, as_floats, kernel
from pymc_quantile.core.hierarchy import fill_cells, scale_tables
from pymc_quantile.core.threads import map_in_threads, stop_if_abandoned

# The optimal scale of a random walk in one dimension (Gelman, Roberts and Gilks 1996).
_STEP = 2.4
# A random walk needs about this many steps for one independent draw.
_SWEEPS = 4
_DRAWS_PER_BATCH = 50


class Terms(NamedTuple):
    """Terms by groups: which effect a group has, and the number that multiplies it. The first is the intercept."""

    codes: Ints
    values: Floats
    spreads: Floats  # the prior's standard deviation for the intercept, and for each other term's scale


class Lattice(NamedTuple):
    """The curves' centres, evenly spaced, and their widths, evenly spaced in logs, with their log prior."""

    centres: Floats
    widths: Floats
    log_prior: Floats


@kernel
def _nearest(centres: Floats, centre: float) -> int:
    return min(max(int((centre - centres[0]) / (centres[1] - centres[0]) + 0.5), 0), len(centres) - 1)


@kernel
def _move(
    logs: Floats, lattice: Lattice, width: int, sums: Floats, term: Terms, steps: Floats, gains: Floats
) -> None:
    """Add to ``gains`` the change in each effect's log likelihood if it took its step."""
    start = width * len(lattice.centres)
    for group in range(len(sums)):
        code = term.codes[0, group]
        moved = sums[group] + term.values[0, group] * steps[code]
        gains[code] += logs[group, start + _nearest(lattice.centres, moved)]
        gains[code] -= logs[group, start + _nearest(lattice.centres, sums[group])]


@kernel
def _take(sums: Floats, term: Terms, steps: Floats, effects: Floats) -> None:
    for group in range(len(sums)):
        sums[group] += term.values[0, group] * steps[term.codes[0, group]]
    for code in range(len(steps)):
        effects[code] += steps[code]


@kernel
def _update_effects(
    logs: Floats,
    lattice: Lattice,
    width: int,
    errors: Floats,
    sums: Floats,
    term: Terms,
    effects: Floats,
    scale: float,
    rng: Generator,
) -> None:
    """One term's effects are independent given the rest, so each has its own Metropolis test."""
    steps, gains = np.zeros(len(effects)), np.zeros(len(effects))
    for group in range(len(sums)):
        variance = errors[group] + lattice.widths[width] ** 2
        steps[term.codes[0, group]] += term.values[0, group] ** 2 / variance
    for code in range(len(effects)):
        steps[code] = _STEP * rng.standard_normal() / math.sqrt(steps[code] + 1 / scale**2)
        gains[code] = -steps[code] * (effects[code] + steps[code] / 2) / scale**2
    _move(logs, lattice, width, sums, term, steps, gains)
    for code in range(len(effects)):
        if math.log(rng.random()) > gains[code]:
            steps[code] = 0.0
    _take(sums, term, steps, effects)


@kernel
def _update_scale(
    logs: Floats,
    lattice: Lattice,
    width: int,
    sums: Floats,
    term: Terms,
    effects: Floats,
    scale: float,
    rng: Generator,
) -> float:
    """A half-normal scale moves once with its effects held, and once with them in proportion."""
    squares, n_effects, variance = 0.0, len(effects), term.spreads[0] ** 2
    for effect in effects:
        squares += effect**2
    change = _STEP * rng.standard_normal() / math.sqrt(2 * n_effects)
    proposed = scale * math.exp(change)
    gain = (1 - n_effects) * change + (scale**2 - proposed**2) / (2 * variance)
    gain += squares * (1 / scale**2 - 1 / proposed**2) / 2
    if math.log(rng.random()) < gain:
        scale = proposed

    change = rng.standard_normal() * rng.random()
    steps, gains = np.zeros(n_effects), np.zeros(n_effects)
    for code in range(n_effects):
        steps[code] = effects[code] * math.expm1(change)
    _move(logs, lattice, width, sums, term, steps, gains)
    gain = change - scale**2 / variance * math.expm1(2 * change) / 2
    for part in gains:
        gain += part
    if math.log(rng.random()) > gain:
        return scale
    _take(sums, term, steps, effects)
    return scale * math.exp(change)


@kernel
def _trade_with_intercept(
    effects: Floats, scale: float, intercept: Floats, spread: float, rng: Generator
) -> None:
    """Adding to all of a factor's effects what the intercept loses leaves the likelihood alone."""
    precision, pull = 1 / spread**2 + len(effects) / scale**2, intercept[0] / spread**2
    for effect in effects:
        pull -= effect / scale**2
    amount = pull / precision + rng.standard_normal() / math.sqrt(precision)
    for code in range(len(effects)):
        effects[code] += amount
    intercept[0] -= amount


@kernel
def _update_width(logs: Floats, lattice: Lattice, width: int, sums: Floats, rng: Generator) -> int:
    other = width + (1 if rng.random() < 0.5 else -1)
    if not 0 <= other < len(lattice.widths):
        return width
    gain, n_centres = lattice.log_prior[other] - lattice.log_prior[width], len(lattice.centres)
    for group in range(len(sums)):
        centre = _nearest(lattice.centres, sums[group])
        gain += logs[group, other * n_centres + centre] - logs[group, width * n_centres + centre]
    return other if math.log(rng.random()) < gain else width


class _State(NamedTuple):
    """A chain's effects, term after term from ``starts``, with their scales, each group's sum, and the width."""

    starts: Ints
    effects: Floats
    scales: Floats
    sums: Floats
    width: Ints


@kernel
def _fill_curves(
    logs: Floats,
    lattice: Lattice,
    terms: Terms,
    errors: Floats,
    state: _State,
    sweeps: int,
    rng: Generator,
    out: Ints,
) -> None:
    """Draws of each group's curve."""
    starts, effects, scales, sums, width = state
    for draw in range(len(out)):
        for _ in range(sweeps):
            for at in range(len(scales)):
                term = Terms(terms.codes[at : at + 1], terms.values[at : at + 1], terms.spreads[at : at + 1])
                own = effects[starts[at] : starts[at + 1]]
                _update_effects(logs, lattice, width[0], errors, sums, term, own, scales[at], rng)
                if at > 0:
                    scales[at] = _update_scale(logs, lattice, width[0], sums, term, own, scales[at], rng)
                if len(own) > 1:
                    _trade_with_intercept(own, scales[at], effects, scales[0], rng)
            width[0] = _update_width(logs, lattice, width[0], sums, rng)
        for group in range(len(sums)):
            out[draw, group] = width[0] * len(lattice.centres) + _nearest(lattice.centres, sums[group])


@kernel
def _store(
    cells: Floats,
    components: Floats,
    basis: Floats,
    curves: Ints,
    rng: Generator,
    k: Ints,
    pi: Floats,
    visits: NDArray[np.uint32],
) -> None:
    for draw in range(len(curves)):
        if len(k):
            fill_cells(cells, components, basis, curves[draw], rng, k[draw])
        counts = np.zeros(len(basis))
        for group, curve in enumerate(curves[draw]):
            visits[group, curve] += 1
            counts[curve] += 1 / len(cells)
        pi[draw] = 0.0
        for curve in range(len(basis)):
            for cell in range(basis.shape[1] if counts[curve] else 0):
                pi[draw, cell] += counts[curve] * basis[curve, cell]


def _start(logs: Floats, lattice: Lattice, terms: Terms, offsets: Floats) -> tuple[Floats, _State]:
    """Each group's squared error, which sets the steps, and a state near the least-squares fit."""
    narrowest = logs[:, : len(lattice.centres)]
    chances = np.exp(narrowest - narrowest.max(axis=1, keepdims=True) - lattice.centres**2 / 8)
    chances /= chances.sum(axis=1, keepdims=True)
    means = chances @ lattice.centres
    errors = np.maximum(chances @ lattice.centres**2 - means**2, 0)
    starts = np.append(0, np.cumsum(terms.codes.max(axis=1) + 1))
    sums, effects = np.zeros(len(logs)) + offsets, []
    for codes, values in zip(terms.codes, terms.values, strict=True):
        weights = values / (errors + 1)
        effects.append(
            np.bincount(codes, weights * (means - sums)) / (np.bincount(codes, weights * values) + 1)
        )
        sums += values * effects[-1][codes]
    width = np.array([len(lattice.widths) - 1])
    return errors, _State(starts, np.concatenate(effects), terms.spreads, sums, width)


def sample_effects(
    log_table: Floats,
    basis: Floats,
    lattice: Lattice,
    terms: Terms,
    offsets: Floats,
    *,
    draws: int,
    tune: int,
    rng: Generator,
    chains: int = 1,
    cores: int = 1,
    keep_k: bool = True,
    thin: int = 1,
    report: Callable[[int], None] | None = None,
) -> tuple[HierarchyDraws, Floats]:
    """Draws as from `sample_hierarchy`, and each group's prior given the other groups alone.

    ``basis`` has a curve for each width and centre, and π is the mean of the groups' curves.
    """
    basis = as_floats(basis)
    tables = scale_tables(as_floats(log_table), basis)
    errors, first = _start(tables.log_components, lattice, terms, offsets)
    n_groups = len(log_table)
    k = np.empty((chains, draws if keep_k else 0, n_groups), np.int64)
    pi = np.empty((chains, draws, basis.shape[1]))
    streams = rng.spawn(chains)

    def run_chain(chain: int) -> NDArray[np.uint32]:
        state, stream = deepcopy(first), streams[chain]
        visits = np.zeros((n_groups, len(basis)), np.uint32)
        for start in [*range(-tune, 0, _DRAWS_PER_BATCH), *range(0, draws, _DRAWS_PER_BATCH)]:
            stop_if_abandoned()
            curves = np.empty(
                (min(_DRAWS_PER_BATCH, -start if start < 0 else draws - start), n_groups), np.int64
            )
            _fill_curves(tables.log_components, lattice, terms, errors, state, _SWEEPS * thin, stream, curves)
            if start >= 0:
                own = slice(start, start + len(curves))
                _store(
                    tables.cells,
                    tables.components,
                    basis,
                    curves,
                    stream,
                    k[chain, own],
                    pi[chain, own],
                    visits,
                )
            if report:
                report(len(curves))
        return visits

    visits = np.sum(map_in_threads(run_chain, range(chains), cores), axis=0)
    # Dividing a posterior by the group's own likelihood leaves what the others say.
    others = (visits / tables.components) @ basis
    probability = others * tables.cells
    others, probability = (part / part.sum(axis=1, keepdims=True) for part in (others, probability))
    return HierarchyDraws(k.reshape(-1, n_groups), pi.reshape(chains * draws, -1), probability, None), others
