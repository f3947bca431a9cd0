"""Updating quantiles with the π that they share integrated out."""

from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.hierarchy import Tables, collapsed_update, fill_cells
from pymc_quantile.steps.children import Child
from pymc_quantile.steps.mixing import Components, MixingVariable
from pymc_quantile.steps.model_graph import Point, accepts
from pymc_quantile.steps.quantiles import Quantiles

# PyMC spends as long on recording and checking a draw as this many group updates take, so they come nearly free.
_UPDATES_PER_DRAW = 2000
_MOST_SWEEPS = 6
_MOST_ROUNDS = 4


class Pool:
    """Variables of quantiles that move together.

    A variable with extra terms has a pool to itself. It only moves together the groups that share a cell.
    """

    def __init__(self, mixing: MixingVariable, members: dict[Child, Quantiles]) -> None:
        self.mixing = mixing
        self.members = members
        self.extra = next(iter(members.values())).extra

    def start(self) -> None:
        rows = np.concatenate([child.rows for child in self.members])
        self.groups_of = {int(row): np.flatnonzero(rows == row) for row in np.unique(rows)}
        sweeps = max(1, _UPDATES_PER_DRAW // max(1, len(rows)))
        self.rounds = min(max(1, sweeps // _MOST_SWEEPS), _MOST_ROUNDS)
        self.sweeps = min(sweeps, _MOST_SWEEPS)
        self.tables: list[Tables] = []
        self.concentration: Floats | None = None

    def _prepare(self, tables: list[Tables], concentration: Floats) -> None:
        """The kernel's arguments for each row of π, kept for as long as they hold."""
        if not self.tables or any(new is not old for new, old in zip(tables, self.tables, strict=True)):
            self.tables = tables
            self.concentration = None
            stacked = [np.concatenate(parts) for parts in list(zip(*tables, strict=True))[1:]]
            self.split = {row: [table[groups] for table in stacked] for row, groups in self.groups_of.items()}
        if concentration is not self.concentration:
            self.concentration = concentration
            self.arguments: dict[int, tuple[Any, ...]] = {
                row: (table, logs, concentration[row], np.log(concentration[row]), table @ concentration[row])
                for row, (table, logs) in self.split.items()
            }

    def update(self, point: Point, components: Components, rng: Generator) -> Point:
        """Move the members, in the point and in ``components``. π is then stale and must be redrawn."""
        concentration = self.mixing.concentration(point)
        if len(self.members) < len(self.mixing.children):
            others = {child: chosen for child, chosen in components.items() if child not in self.members}
            concentration = concentration + self.mixing.counts(point, others)
        tables = [quantiles.tables(point, child.matrix) for child, quantiles in self.members.items()]
        self._prepare(tables, concentration)

        # Moving such sets of groups once is reversible, as a Metropolis proposal must be; sweeps are not.
        rounds, sweeps = (self.rounds, self.sweeps) if self.extra is None else (1, 0)
        chosen = np.concatenate([components[child] for child in self.members])
        for row, groups in self.groups_of.items():
            part = chosen[groups]
            table, logs, mass, log_mass, fresh = self.arguments[row]
            collapsed_update(table, logs, mass, log_mass, fresh, part, rounds, sweeps, rng)
            chosen[groups] = part

        moved: dict[Child, Ints] = {}
        candidate = point
        start = 0
        for (child, quantiles), scaled in zip(self.members.items(), tables, strict=True):
            moved[child] = cells = chosen[start : start + quantiles.size]
            start += quantiles.size
            if child.matrix is not None:
                cells = np.empty_like(cells)
                fill_cells(scaled.cells, scaled.components, child.matrix, moved[child], rng, cells)
            candidate = quantiles.write(candidate, cells, rng)
        if self.extra is not None and not accepts(
            float(self.extra(candidate)), float(self.extra(point)), rng
        ):
            return point
        components.update(moved)
        return candidate


def make_pools(mixing: MixingVariable, movable: list[Quantiles]) -> list[Pool]:
    """Pools of the variables in ``movable`` that are children of π; none if π cannot be integrated out."""
    if mixing.extra is not None:
        return []
    pairs = [(child, part) for child in mixing.children for part in movable if part.variable is child.term]
    plain = {child: part for child, part in pairs if part.extra is None}
    alone = [{child: part} for child, part in pairs if part.extra is not None]
    return [Pool(mixing, members) for members in [plain, *alone] if members]
