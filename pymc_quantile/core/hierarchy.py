"""Gibbs kernels for groups that choose components from shared Dirichlet weights.

In the paper's model a component is a support point. With a ``basis`` it is a row of it: π = weights @ basis.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Floats, Ints, as_floats, kernel
from pymc_quantile.core.special import UNDERFLOW
from pymc_quantile.core.variates import dot, draw_log_dirichlet, pick, pick_by_logs, pick_product

Visits = NDArray[np.uint32]

# Smaller likelihoods are set to 0, which keeps products clear of subnormal numbers. Those are slow.
_NEGLIGIBLE = 1e-290
# The groups that share a component seldom move far together, so most such moves stay within this many components.
_WINDOW = 32
# Among more groups than this they are too many to move together, so that move is tried less often.
_MOST_RELABELLED = 2000
_ONE, _TWO, _THREE = np.uint64(1), np.uint64(2), np.uint64(3)
_NO_K, _NO_VISITS = np.empty((0, 0), np.int64), np.empty((0, 0), np.uint32)


class Tables(NamedTuple):
    """Likelihoods with each group's largest scaled to 1: of cells, of components, and the logs of the latter."""

    cells: Floats
    components: Floats
    log_components: Floats


def scale_tables(log_table: Floats, basis: Floats | None) -> Tables:
    """Prepare a groups-by-cells table of log likelihoods for the kernels."""
    if basis is not None and not (reached := basis.any(axis=0)).all():
        log_table = np.where(reached, log_table, -np.inf)  # or a cell ruled out could set the scale
    top = log_table.max(axis=1, keepdims=True)
    if not (is_finite := np.isfinite(top)).all():  # the kernels do not check their indices
        raise FloatingPointError(
            f"Group {np.argmin(is_finite)} has a likelihood that is NaN, infinite or all 0."
        )
    shifted = log_table - top
    cells = np.exp(shifted)
    cells[cells < _NEGLIGIBLE] = 0.0
    if basis is None:
        return Tables(cells, cells, shifted)
    del shifted
    components = cells @ basis.T
    with np.errstate(divide="ignore"):
        return Tables(cells, components, np.log(components))


class Hierarchy(NamedTuple):
    """Groups whose components are drawn from one set of weights, which are Dirichlet(``concentration``)."""

    tables: Tables
    basis: Floats  # empty if the components are the cells
    concentration: Floats
    log_concentration: Floats
    fresh: Floats  # each group's weight for taking a component from the prior, and not from another group
    sweeps: int  # over the groups, for each draw

    @classmethod
    def of(cls, tables: Tables, concentration: Floats, basis: Floats | None, sweeps: int) -> "Hierarchy":
        mass, rows = as_floats(concentration), np.empty((0, 0)) if basis is None else as_floats(basis)
        with np.errstate(divide="ignore"):
            return cls(tables, rows, mass, np.log(mass), tables.components @ mass, sweeps)

    def first_components(self, rng: Generator) -> Ints:
        """A start for a chain: each group's component, drawn as if it were alone."""
        tables, chosen = self.tables, np.empty(len(self.fresh), np.int64)
        fill_independent(tables.components, tables.log_components, self.concentration[None], rng, chosen)
        return chosen


@kernel
def _sweep(hierarchy: Hierarchy, chosen: Ints, rng: Generator) -> None:
    """Redraw each group's component given the others', with the weights integrated out.

    The conditional is (concentration + occupancy) × likelihood. ``fresh`` holds each group's total for the
    first part, so only the occupied components are visited.
    """
    table, concentration, fresh = hierarchy.tables.components, hierarchy.concentration, hierarchy.fresh
    n_components = len(concentration)
    slot_of = np.full(n_components, n_components, np.uint64)
    # Slots are read four at a time, so there are spare ones, of size 0. Unsigned indices need no wrapping.
    occupied, sizes = np.zeros(n_components + 4, np.uint64), np.zeros(n_components + 4)
    running = np.empty(n_components + 4)
    n_slots = 0
    for component in chosen:
        if slot_of[component] == n_components:
            slot_of[component], occupied[n_slots] = n_slots, component
            n_slots += 1
        sizes[slot_of[component]] += 1.0
    for _ in range(hierarchy.sweeps):
        for group in range(np.uint64(len(chosen))):
            slot = slot_of[np.uint64(chosen[group])]
            sizes[slot] -= 1.0
            if sizes[slot] == 0.0:
                n_slots -= 1
                occupied[slot], sizes[slot] = occupied[n_slots], sizes[n_slots]
                slot_of[occupied[slot]] = slot
                slot_of[chosen[group]], sizes[n_slots] = n_components, 0.0
            # Four running sums side by side: a single one would wait for each addition.
            first = second = third = fourth = 0.0
            for block in range((n_slots + 3) >> 2):
                at = np.uint64(4 * block)
                first += sizes[at] * table[group, occupied[at]]
                second += sizes[at + _ONE] * table[group, occupied[at + _ONE]]
                third += sizes[at + _TWO] * table[group, occupied[at + _TWO]]
                fourth += sizes[at + _THREE] * table[group, occupied[at + _THREE]]
                running[at], running[at + _ONE] = first, second
                running[at + _TWO], running[at + _THREE] = third, fourth
            half = first + second
            most = half + third
            total = most + fourth
            target = rng.random() * (total + fresh[group])
            if target < total:
                lane = np.uint64((first <= target) + (half <= target) + (most <= target))
                passed = max(first * (first <= target), half * (half <= target), most * (most <= target))
                slot = lane
                for block in range((n_slots + 3) >> 2):
                    slot += np.uint64(4 * (passed + running[np.uint64(4 * block) + lane] <= target))
                chosen[group] = occupied[slot]
            else:
                component = pick_product(concentration, table[group], target - total)
                if slot_of[component] == n_components:
                    slot_of[component], occupied[n_slots] = n_slots, component
                    n_slots += 1
                slot, chosen[group] = slot_of[component], component
            sizes[slot] += 1.0


@kernel
def _relabel(hierarchy: Hierarchy, chosen: Ints, rng: Generator) -> None:
    """Move groups together: seat them at the tables of a Chinese restaurant, and redraw each table's component."""
    log_table, concentration = hierarchy.tables.log_components, hierarchy.concentration
    n_groups, n_components = log_table.shape
    starts, seated = np.zeros(n_components + 1, np.int64), np.zeros(n_components, np.int64)
    for component in chosen:
        starts[component + 1] += 1
    for component in range(n_components):
        starts[component + 1] += starts[component]
    seats, next_member = np.empty(n_groups, np.int64), np.empty(n_groups, np.int64)
    first_member, n_tables = np.full(n_groups, -1), 0
    for group, component in enumerate(chosen):
        earlier = seated[component]
        position = rng.random() * (earlier + concentration[component])
        if position < earlier:
            table = seats[starts[component] + int(position)]
        else:
            table, n_tables = n_tables, n_tables + 1
        seats[starts[component] + earlier], seated[component] = table, earlier + 1
        next_member[group], first_member[table] = first_member[table], group
    # The windows are laid without regard to the state, which keeps the move reversible.
    width = _WINDOW if n_components > 2 * _WINDOW and rng.random() < 0.9 else n_components
    offset = int(rng.random() * width) if width < n_components else 0
    work = np.empty(width)
    for table in range(n_tables):
        group = first_member[table]
        start = (chosen[group] + offset) // width * width - offset
        start, end = max(start, 0), min(start + width, n_components)
        logs = work[: end - start]
        for component in range(len(logs)):
            logs[component] = hierarchy.log_concentration[start + component]
        while group >= 0:
            row = log_table[group, start:end]
            for component in range(len(logs)):
                logs[component] += row[component]
            group = next_member[group]
        dish = start + pick_by_logs(logs, rng)
        group = first_member[table]
        while group >= 0:
            chosen[group], group = dish, next_member[group]


@kernel
def fill_cells(
    cells: Floats, components: Floats, basis: Floats, chosen: Ints, rng: Generator, out: Ints
) -> None:
    """Each group's cell, drawn given its component."""
    for group, component in enumerate(chosen):
        out[group] = pick_product(cells[group], basis[component], rng.random() * components[group, component])


@kernel
def fill_independent(cells: Floats, log_table: Floats, prior: Floats, rng: Generator, out: Ints) -> None:
    """Each group's cell, drawn given the prior on it (one row, or one for each group): Algorithm 1's first step."""
    n_cells = cells.shape[1]
    for group in range(len(out)):
        weights = prior[group % len(prior)]
        total = dot(cells[group], weights, 0, n_cells)
        if total > UNDERFLOW:
            out[group] = pick_product(cells[group], weights, rng.random() * total)
        else:
            # Prior and likelihood are so far apart that their product underflows.
            logs = np.empty(n_cells)
            for cell in range(n_cells):
                logs[cell] = log_table[group, cell] + math.log(weights[cell])
            out[group] = pick_by_logs(logs, rng)


@kernel
def fill_components(
    basis: Floats, weights: Floats, rows: Ints, cells: Ints, rng: Generator, out: Ints
) -> None:
    """Each group's component, drawn given its cell and its row of the weights."""
    products = np.empty(len(basis))
    for group in range(len(cells)):
        for component in range(len(basis)):
            products[component] = weights[rows[group], component] * basis[component, cells[group]]
        out[group] = pick(products, sum(products), rng)


@kernel
def _advance(
    hierarchy: Hierarchy, chosen: Ints, rng: Generator, k: Ints, masses: Floats, visits: Visits
) -> None:
    tables, basis = hierarchy.tables, hierarchy.basis
    for draw in range(len(masses)):
        _sweep(hierarchy, chosen, rng)
        if rng.random() * len(chosen) < _MOST_RELABELLED:
            _relabel(hierarchy, chosen, rng)
        for group, component in enumerate(chosen):
            masses[draw, component] += 1.0
            if len(visits):
                visits[group, component] += 1
            if len(k):
                k[draw, group] = component
        if len(k) and len(basis):
            fill_cells(tables.cells, tables.components, basis, chosen, rng, k[draw])


def collapsed_update(hierarchy: Hierarchy, chosen: Ints, rounds: int, rng: Generator) -> None:
    """Update the groups' components in place. Each round is some sweeps, and one move of groups together."""
    _advance(hierarchy, chosen, rng, _NO_K, np.zeros((rounds, len(hierarchy.concentration))), _NO_VISITS)


def fill_draws(
    hierarchy: Hierarchy, chosen: Ints, rng: Generator, k: Ints, weights: Floats, visits: Visits = _NO_VISITS
) -> None:
    """Advance ``chosen`` once for each row of ``weights``, which gets their logs unless nothing else is kept.

    ``k``, and ``visits``, which counts each group's components, may be empty.
    """
    weights[:] = hierarchy.concentration
    _advance(hierarchy, chosen, rng, k, weights, visits)
    if len(k) or len(visits):
        weights[:] = draw_log_dirichlet(weights, rng)
