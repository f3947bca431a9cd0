"""A sampler for additive effects on the groups' priors.

A group's prior is a curve. Its centre is the group's offset plus its effects, and its width is the residual scale.
Centres and widths lie on a lattice, so a Metropolis step only looks up each group's likelihood in one table.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from pymc_quantile.core.chains import Fill, HierarchyDraws, run_chains
from pymc_quantile.core.compiled import Floats, Ints, as_floats, borrowing_kernel, kernel
from pymc_quantile.core.hierarchy import Tables, Visits, fill_cells, scale_tables
from pymc_quantile.core.variates import dot

# The optimal scale of a random walk in one dimension (Gelman, Roberts and Gilks 1996).
_STEP = 2.4
# A random walk needs about this many steps for one independent draw.
_SWEEPS = 4
# Draws between two returns to Python, which shows progress and hears Ctrl-C.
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


class _Chain(NamedTuple):
    """What a chain reads, and then its state."""

    logs: Floats  # each group's log likelihood of each curve
    lattice: Lattice
    errors: Floats  # the variance of each group's centre given its own rows, which sets the steps
    starts: Ints  # where each term's effects begin
    effects: Floats
    scales: Floats
    sums: Floats  # each group's centre
    width: Ints  # one position among the lattice's widths


class _Term(NamedTuple):
    """One of `Terms`, with its effects."""

    codes: Ints
    values: Floats
    spread: float
    effects: Floats


@borrowing_kernel
def _curve(centres: Floats, width: int, centre: float) -> int:
    """The position of the nearest curve that has this width."""
    steps = (centre - centres[0]) / (centres[1] - centres[0]) + 0.5
    return width * len(centres) + (min(int(steps), len(centres) - 1) if steps > 0.0 else 0)


@borrowing_kernel
def _add_gains(chain: _Chain, term: _Term, steps: Floats, gains: Floats) -> None:
    """Add to ``gains`` the change in each effect's log likelihood if it took its step."""
    centres, width = chain.lattice.centres, chain.width[0]
    for group, code in enumerate(term.codes):
        moved = chain.sums[group] + term.values[group] * steps[code]
        gains[code] += chain.logs[group, _curve(centres, width, moved)]
        gains[code] -= chain.logs[group, _curve(centres, width, chain.sums[group])]


@borrowing_kernel
def _take(sums: Floats, term: _Term, steps: Floats) -> None:
    for group, code in enumerate(term.codes):
        sums[group] += term.values[group] * steps[code]
    for code, step in enumerate(steps):
        term.effects[code] += step


@kernel
def _update_effects(chain: _Chain, term: _Term, scale: float, rng: Generator) -> None:
    """One term's effects are independent given the rest, so each has its own Metropolis test."""
    steps, gains = np.zeros(len(term.effects)), np.zeros(len(term.effects))
    for group, code in enumerate(term.codes):
        variance = chain.errors[group] + chain.lattice.widths[chain.width[0]] ** 2
        steps[code] += term.values[group] ** 2 / variance
    for code, effect in enumerate(term.effects):
        steps[code] = _STEP * rng.standard_normal() / math.sqrt(steps[code] + 1 / scale**2)
        gains[code] = -steps[code] * (effect + steps[code] / 2) / scale**2
    _add_gains(chain, term, steps, gains)
    for code, gain in enumerate(gains):
        if math.log(rng.random()) > gain:
            steps[code] = 0.0
    _take(chain.sums, term, steps)


@kernel
def _update_scale(chain: _Chain, term: _Term, scale: float, rng: Generator) -> float:
    """A half-normal scale moves once with its effects held, and once with them in proportion."""
    n_effects, variance = len(term.effects), term.spread**2
    change = _STEP * rng.standard_normal() / math.sqrt(2 * n_effects)
    proposed = scale * math.exp(change)
    gain = (1 - n_effects) * change + (scale**2 - proposed**2) / (2 * variance)
    gain += dot(term.effects, term.effects, 0, n_effects) * (1 / scale**2 - 1 / proposed**2) / 2
    if math.log(rng.random()) < gain:
        scale = proposed

    change = rng.standard_normal() * rng.random()
    steps, gains = term.effects * math.expm1(change), np.zeros(n_effects)
    _add_gains(chain, term, steps, gains)
    if math.log(rng.random()) > change - scale**2 / variance * math.expm1(2 * change) / 2 + sum(gains):
        return scale
    _take(chain.sums, term, steps)
    return scale * math.exp(change)


@kernel
def _trade_with_intercept(chain: _Chain, effects: Floats, scale: float, rng: Generator) -> None:
    """Adding to all of a factor's effects what the intercept loses leaves the likelihood alone."""
    precision = 1 / chain.scales[0] ** 2 + len(effects) / scale**2
    pull = chain.effects[0] / chain.scales[0] ** 2 - sum(effects) / scale**2
    amount = pull / precision + rng.standard_normal() / math.sqrt(precision)
    for code in range(len(effects)):
        effects[code] += amount
    chain.effects[0] -= amount


@borrowing_kernel
def _update_width(chain: _Chain, rng: Generator) -> None:
    lattice, width = chain.lattice, chain.width[0]
    other = width + (1 if rng.random() < 0.5 else -1)
    if not 0 <= other < len(lattice.widths):
        return
    gain = lattice.log_prior[other] - lattice.log_prior[width]
    for group, centre in enumerate(chain.sums):
        curve = _curve(lattice.centres, width, centre)
        gain += chain.logs[group, curve + (other - width) * len(lattice.centres)] - chain.logs[group, curve]
    if math.log(rng.random()) < gain:
        chain.width[0] = other


@kernel
def _fill_curves(chain: _Chain, terms: Terms, sweeps: int, rng: Generator, out: Ints) -> None:
    """Draws of each group's curve."""
    for draw in range(len(out)):
        for _ in range(sweeps):
            for at in range(len(chain.scales)):
                effects = chain.effects[chain.starts[at] : chain.starts[at + 1]]
                term = _Term(terms.codes[at], terms.values[at], terms.spreads[at], effects)
                _update_effects(chain, term, chain.scales[at], rng)
                if at > 0:
                    chain.scales[at] = _update_scale(chain, term, chain.scales[at], rng)
                if len(effects) > 1:
                    _trade_with_intercept(chain, effects, chain.scales[at], rng)
            _update_width(chain, rng)
        for group, centre in enumerate(chain.sums):
            out[draw, group] = _curve(chain.lattice.centres, chain.width[0], centre)


@kernel
def _store(
    tables: Tables, basis: Floats, curves: Ints, rng: Generator, k: Ints, pi: Floats, visits: Visits
) -> None:
    for draw in range(len(curves)):
        if len(k):
            fill_cells(tables.cells, tables.components, basis, curves[draw], rng, k[draw])
        shares = np.zeros(len(basis))
        for group, curve in enumerate(curves[draw]):
            visits[group, curve] += 1
            shares[curve] += 1 / len(visits)
        pi[draw] = 0.0
        for curve, share in enumerate(shares):
            for cell in range(basis.shape[1] if share else 0):
                pi[draw, cell] += share * basis[curve, cell]


def _start(logs: Floats, lattice: Lattice, terms: Terms, offsets: Floats) -> _Chain:
    """A chain near the least-squares fit."""
    chances = softmax(logs[:, : len(lattice.centres)] - lattice.centres**2 / 8, axis=1)
    means = chances @ lattice.centres
    errors = np.maximum(chances @ lattice.centres**2 - means**2, 0)
    sums, effects = np.zeros(len(logs)) + offsets, []
    for codes, values in zip(terms.codes, terms.values, strict=True):
        weights = values / (errors + 1)
        precisions = np.bincount(codes, weights * values) + 1
        effects.append(np.bincount(codes, weights * (means - sums)) / precisions)
        sums += values * effects[-1][codes]
    starts, width = np.cumsum([0, *map(len, effects)]), np.array([len(lattice.widths) - 1])
    return _Chain(logs, lattice, errors, starts, np.concatenate(effects), terms.spreads, sums, width)


def sample_effects(
    log_table: Floats,
    basis: Floats,
    lattice: Lattice,
    terms: Terms,
    offsets: Floats,
    thin: int = 1,
    **run: Any,
) -> tuple[HierarchyDraws, Floats]:
    """Draws as from `sample_hierarchy`, and each group's prior given the other groups alone.

    ``basis`` has a curve for each width and centre, and π is the mean of the groups' curves.
    """
    basis = as_floats(basis)
    tables = scale_tables(as_floats(log_table), basis)
    first = _start(tables.log_components, lattice, terms, offsets)

    def start_chain(rng: Generator) -> Fill:
        state = {name: getattr(first, name).copy() for name in ("effects", "scales", "sums", "width")}
        chain = first._replace(**state)

        def fill(k: Ints, pi: Floats, visits: Visits) -> None:
            curves = np.empty((len(pi), len(log_table)), np.int64)
            _fill_curves(chain, terms, _SWEEPS * thin, rng, curves)
            if len(visits):
                _store(tables, basis, curves, rng, k, pi, visits)

        return fill

    k, pi, visits = run_chains(start_chain, tables, basis.shape[1], _DRAWS_PER_BATCH, **run)
    # Dividing a posterior by the group's own likelihood leaves what the others say.
    others = (visits / tables.components) @ basis
    others, probability = (part / part.sum(axis=1, keepdims=True) for part in (others, others * tables.cells))
    return HierarchyDraws(k, pi, probability, None), others
