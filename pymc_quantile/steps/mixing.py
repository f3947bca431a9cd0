"""A Dirichlet variable π from which quantiles are drawn: its update, and those that integrate it out."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from pymc.blocking import DictToArrayBijection
from pytensor.tensor import TensorVariable
from scipy.special import gammaln

from pymc_quantile.core import hierarchy
from pymc_quantile.core.checks import check_alpha
from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.latent.chains import CHEAP_WORK
from pymc_quantile.core.likelihood.table import log_evidence
from pymc_quantile.core.variates import draw_log_dirichlet, nudge_log_dirichlet
from pymc_quantile.distributions.dirichlets import LOG_FLOOR
from pymc_quantile.steps.evidence import MOST_MADE_AHEAD, NUMBERS_MADE_AHEAD, Child, find_children
from pymc_quantile.steps.model_graph import IMPOSSIBLE, Metropolis, ModelGraph, Point, Simplex
from pymc_quantile.steps.quantiles import PROPOSALS, Quantiles

# For each child that is not counts, the entry of π from which each of its cells came.
Components = dict[Child, Ints]
# PyMC spends as long on recording a draw as `CHEAP_WORK` group updates take, so these come nearly free. They are
# spent on sweeps over the groups, and then on further rounds of those. These numbers affect only the speed.
_MOST_SWEEPS = 6
_MOST_ROUNDS = 4
# Wide enough that a slice over labels reaches all of them.
_INTEGER_WIDTH = 1000.0
_MOST_STEPS = 20  # of stepping out: m in Figure 3 of Neal (2003)


class MixingVariable:
    """The posterior of π is Dirichlet(concentration + its children's counts) × ``extra``."""

    def __init__(self, graph: ModelGraph, variable: TensorVariable) -> None:
        self.variable, self.simplex = variable, Simplex(graph, variable)
        self.children = find_children(graph, variable, self.simplex.shape(graph.initial_point))
        understood = [variable, *(child.term for child in self.children)]
        self.extra_terms = [term for term in graph.touching(variable) if term not in understood]
        self.extra = graph.density(self.extra_terms) if self.extra_terms else None
        self.a = graph.reader(variable.owner.inputs[-1])
        parents = graph.parents(variable.owner.inputs[-1])
        self.hyperparameters = [free for free in graph.model.free_RVs if free in parents]

    def start(self, point: Point) -> None:
        self.shape = self.simplex.shape(point)
        self._rows: Floats | None = None
        check_alpha(self.a(point), self.shape[-1], "a")
        for child in self.children:
            child.start(point, self.shape)

    def concentration(self, point: Point) -> Floats:
        """One row for each row of π."""
        if self._rows is None or not self.a.fixed:
            self._rows = as_floats(self.a(point), self.shape).reshape(-1, self.shape[-1])
        return self._rows

    def components(self, point: Point, rng: Generator) -> Components:
        """The children's cells; behind a basis, the components that they came from, drawn given π."""
        components = {}
        for child in (child for child in self.children if not child.holds_counts):
            components[child] = cells = as_ints(child.value(point)).ravel()
            if child.basis is not None:
                components[child] = np.empty_like(cells)
                weights = np.exp(self.simplex.read(point))
                hierarchy.fill_components(child.basis, weights, child.rows, cells, rng, components[child])
        return components

    def counts(self, point: Point, components: Components) -> Ints:
        """How often each entry of π was drawn, by the children that hold counts and those in ``components``."""
        total = np.zeros(self.children[0].shape, np.int64)
        for child in self.children:
            if child.holds_counts:
                total += child.counts(point)
            elif child in components:
                total += child.tally(components[child])
        return total

    def draw(self, point: Point, counts: Ints, rng: Generator) -> Point:
        """Draw π as if there were no extra terms."""
        return self.simplex.write(point, draw_log_dirichlet(self.concentration(point) + counts, rng))

    def update(self, point: Point, counts: Ints, rng: Generator) -> Point:
        """Draw π, or with extra terms, propose fresh and nearby values for each of its rows."""
        if self.extra is None:
            return self.draw(point, counts, rng)
        walk = Metropolis(self.extra, point, rng)
        masses = self.concentration(point) + counts
        for row, (mass, logs) in enumerate(zip(masses, self.simplex.read(point), strict=True)):
            for turn in range(PROPOSALS):
                new = nudge_log_dirichlet(logs, mass, rng) if turn % 3 else draw_log_dirichlet(mass, rng)
                if walk.propose(self.simplex.write(walk.point, new[None], [row])):
                    logs = new
        return walk.point

    def pools(self, movable: Sequence[Quantiles]) -> list["Pool"]:
        """Pools of the variables in ``movable`` that are children of π; none if π cannot be integrated out."""
        pairs = [(child, part) for child in self.children for part in movable if part.variable is child.term]
        plain = {child: part for child, part in pairs if part.extra is None}
        alone = [{child: part} for child, part in pairs if part.extra is not None]
        return [Pool(self, members) for members in [plain, *alone] if members and self.extra is None]


class Pool:
    """Variables of quantiles that move together, with the π that they share integrated out.

    A variable with extra terms has a pool to itself, and moves only the sets of groups that share a cell.
    """

    def __init__(self, mixing: MixingVariable, members: dict[Child, Quantiles]) -> None:
        self.mixing, self.members = mixing, members
        self.extra = next(iter(members.values())).extra
        rows = np.concatenate([child.rows for child in members])
        self.groups_of = {int(row): np.flatnonzero(rows == row) for row in np.unique(rows)}
        sweeps = max(1, CHEAP_WORK // max(1, len(rows)))
        self.rounds = min(max(1, sweeps // _MOST_SWEEPS), _MOST_ROUNDS)
        self.sweeps = min(sweeps, _MOST_SWEEPS)
        if self.extra is not None:
            # One move of those sets is reversible, as a Metropolis proposal must be. Sweeps are not.
            self.rounds, self.sweeps = 1, 0
        self.tables: list[hierarchy.Tables] = []

    def _prepare(self, tables: list[hierarchy.Tables], concentration: Floats) -> None:
        """The kernel's arguments for each row of π, kept for as long as they hold."""
        if not self.tables or any(new is not old for new, old in zip(tables, self.tables, strict=True)):
            self.tables = tables
            self.concentration: Floats | None = None
            stacked = [np.concatenate(parts) for parts in list(zip(*tables, strict=True))[1:]]
            parts = {row: [table[groups] for table in stacked] for row, groups in self.groups_of.items()}
            self.split = {row: hierarchy.Tables(table, table, logs) for row, (table, logs) in parts.items()}
        if concentration is not self.concentration:
            self.concentration = concentration
            self.hierarchies = {
                row: hierarchy.Hierarchy.of(table, concentration[row], None, self.sweeps)
                for row, table in self.split.items()
            }

    def update(self, point: Point, components: Components, rng: Generator) -> Point:
        """Move the members, in the point and in ``components``. π is then stale and must be redrawn."""
        concentration = self.mixing.concentration(point)
        if len(self.members) < len(self.mixing.children):
            others = {child: chosen for child, chosen in components.items() if child not in self.members}
            concentration = concentration + self.mixing.counts(point, others)
        tables = [quantiles.tables(point, child.basis) for child, quantiles in self.members.items()]
        self._prepare(tables, concentration)

        chosen = np.concatenate([components[child] for child in self.members])
        for row, groups in self.groups_of.items():
            part = chosen[groups]
            hierarchy.collapsed_update(self.hierarchies[row], part, self.rounds, rng)
            chosen[groups] = part

        moved, candidate = {}, point
        for (child, quantiles), scaled in zip(self.members.items(), tables, strict=True):
            moved[child] = cells = chosen[: quantiles.size]
            chosen = chosen[quantiles.size :]
            if child.basis is not None:
                cells = np.empty_like(cells)
                hierarchy.fill_cells(scaled.cells, scaled.components, child.basis, moved[child], rng, cells)
            candidate = quantiles.write(candidate, cells, rng)
        if self.extra is not None and not Metropolis(self.extra, point, rng).propose(candidate):
            return point
        components.update(moved)
        return candidate


class Lookahead:
    """The same chain as a `Pool` followed by a draw of π, made a batch at a time.

    Calling a kernel from Python and moving its result into the point costs about as much as the draw itself.
    """

    carried = ("waiting", "served")

    def __init__(self, pool: Pool) -> None:
        self.mixing, self.sweeps = pool.mixing, pool.sweeps
        [(self.child, self.quantiles)] = pool.members.items()
        self.keys = (self.quantiles.key, self.mixing.simplex.key)
        self.waiting: list[tuple[np.ndarray, ...]] = []
        self.served: list[bytes] = []

    @staticmethod
    def suits(pool: Pool) -> bool:
        """Whether π is one vector with a fixed concentration, whose only child is a k with a fixed table."""
        mixing, quantiles = pool.mixing, next(iter(pool.members.values()))
        has_fixed_table = not quantiles.thetas and all(part.fixed for part in quantiles.evidence)
        is_alone = pool.extra is None and len(mixing.children) == 1
        return has_fixed_table and is_alone and len(mixing.shape) == 1 and mixing.a.fixed

    def _refill(self, point: Point, rng: Generator) -> None:
        [concentration] = self.mixing.concentration(point)
        tables = self.quantiles.tables(point, self.child.basis)
        chosen = self.mixing.components(point, rng)[self.child].copy()
        size = np.clip(NUMBERS_MADE_AHEAD // len(chosen), 1, MOST_MADE_AHEAD)
        k, logs = np.empty((size, len(chosen)), np.int64), np.empty((size, len(concentration)))
        groups = hierarchy.Hierarchy.of(tables, concentration, self.child.basis, self.sweeps)
        hierarchy.fill_draws(groups, chosen, rng, k, logs)
        batches = dict(zip(self.keys, (k, self.mixing.simplex.coordinates(logs)), strict=True))
        typed = [batches[key].astype(point[key].dtype).reshape(size, *point[key].shape) for key in self.keys]
        self.waiting = [tuple(batch[draw, ...] for batch in typed) for draw in reversed(range(size))]

    def update(self, point: Point, rng: Generator) -> Point:
        """The next draw. Those still waiting are dropped if another step has moved k or π."""
        if not self.waiting or [point[key].tobytes() for key in self.keys] != self.served:
            self._refill(point, rng)
        values = self.waiting.pop()
        self.served = [value.tobytes() for value in values]
        return point | dict(zip(self.keys, values, strict=True))


def _log_collapsed(concentration: Floats, counts: Ints) -> float:
    return sum(log_evidence(mass, n, None) for mass, n in zip(concentration, counts, strict=True))


def _log_dirichlet(concentration: Floats, logs: Floats) -> float:
    return (concentration * logs - gammaln(concentration)).sum() + gammaln(concentration.sum(axis=1)).sum()


class Hyperparameters:
    """The variables on which some concentrations depend, slice sampled with each π integrated out.

    The point holds log π only down to a floor, so a step that took π as given would be biased, as well as slow.
    """

    carried = ("widths", "n_tuned", "left_at")

    def __init__(self, graph: ModelGraph, mixings: list[MixingVariable]) -> None:
        self.mixings = [mixing for mixing in mixings if mixing.hyperparameters]
        self.variables = list(dict.fromkeys(free for mixing in mixings for free in mixing.hyperparameters))
        for mixing in self.mixings:
            if shared := [child.term.name for child in mixing.children if child.term in self.variables]:
                raise NotImplementedError(
                    f"{shared[0]!r} is drawn from {mixing.variable.name!r} and also sets a concentration, while "
                    f"that of {mixing.variable.name!r} is random too. Fix one of the two concentrations."
                )
        self.keys = [graph.key(variable) for variable in self.variables]
        extra_terms = list(dict.fromkeys(term for mixing in self.mixings for term in mixing.extra_terms))
        apart = [*extra_terms, *self.variables, *(mixing.variable for mixing in self.mixings)]
        self.prior = graph.density([free for free in self.variables if free not in extra_terms])
        self.others = graph.density([term for term in graph.touching(*self.variables) if term not in apart])
        self.extra = graph.density(extra_terms) if extra_terms else None

    def start(self, point: Point) -> None:
        self.raveled = DictToArrayBijection.map({key: point[key] for key in self.keys})
        self.whole = np.array([point[key].dtype.kind != "f" for key in self.keys for _ in point[key].flat])
        self.widths, self.n_tuned = np.where(self.whole, _INTEGER_WIDTH, 1.0), 1
        self.left_at: Floats | None = None
        if self.prior(point) + self.others(point) < IMPOSSIBLE / 2:
            raise ValueError(f"The logp of {self.variables[0].name!r} starts at −inf. Pass `initvals`.")

    def _flat(self, point: Point) -> Floats:
        return np.concatenate([point[key].ravel() for key in self.keys], dtype=np.float64)

    def _slice(self, point: Point, term: Callable, given: list, extra: Any, rng: Generator) -> Point:
        """``term`` takes a concentration and what is ``given`` of its π. ``extra`` reads the extra terms, if any."""

        def placed(position: Floats) -> Point:
            values = np.where(self.whole, np.floor(position), position)
            return DictToArrayBijection.rmap(self.raveled._replace(data=values), point)

        def log_density(position: Floats) -> float:
            trial = placed(position)
            total = float(self.prior(trial))
            if total < IMPOSSIBLE / 2:
                return -np.inf  # other terms may not even be defined here
            total += float(self.others(trial)) + (0 if extra is None else float(extra(trial)))
            for mixing, own in zip(self.mixings, given, strict=True):
                concentration = mixing.concentration(trial)
                if not (concentration.min() > 0 and concentration.max() < np.inf):
                    return -np.inf
                total += term(concentration, own)
            return total

        start = self._flat(point) + self.whole * rng.random(len(self.whole))
        return placed(_slice_update(log_density, start, self.widths, rng))

    def update(self, point: Point, counts: dict[MixingVariable, Ints], tune: bool, rng: Generator) -> Point:
        """Move the hyperparameters, and π with them."""
        before = self._flat(point)
        if self.left_at is not None and not np.array_equal(before, self.left_at):
            raise RuntimeError(
                f"Another step moves {self.variables[0].name!r}, on which {self.mixings[0].variable.name!r} depends. "
                "Its posterior would be biased. Leave it out of `step`, and `MixingGibbs` will sample it."
            )
        tallies = [as_ints(counts[mixing]) for mixing in self.mixings]
        candidate = self._slice(point, _log_collapsed, tallies, None, rng)
        if tune:
            # A width is the running mean of its slices, which on average are three times as long as a jump.
            self.n_tuned += 1
            slices = np.where(self.whole, self.widths, 3 * np.abs(self._flat(candidate) - before))
            self.widths = self.widths + (slices - self.widths) / self.n_tuned
        for mixing in self.mixings:
            candidate = mixing.draw(candidate, counts[mixing], rng)
        if self.extra is not None:
            walk = Metropolis(self.extra, point, rng)
            walk.propose(candidate)
            candidate = self._update_given_weights(walk.point, rng)
        self.left_at = self._flat(candidate)
        return candidate

    def _update_given_weights(self, point: Point, rng: Generator) -> Point:
        """The slow way, which extra terms cannot refuse. Entries at the floor get their true logs first."""
        restored = []
        for mixing in self.mixings:
            logs = mixing.simplex.read(point)
            below = LOG_FLOOR - rng.standard_exponential(logs.shape) / mixing.concentration(point)
            restored.append(np.where(logs < LOG_FLOOR + 1e-6, below, logs))
        return self._slice(point, _log_dirichlet, restored, self.extra, rng)


def _slice_update(
    log_density: Callable[[Floats], float], start: Floats, widths: Floats, rng: Generator
) -> Floats:
    """Slice sample every coordinate once (Neal 2003). Their order is random, which makes the update reversible."""
    position, height = start.copy(), log_density(start)

    def at(index: int, value: float) -> float:
        position[index] = value
        return log_density(position)

    for index in rng.permutation(len(start)):
        origin, width, level = position[index], widths[index], height - rng.standard_exponential()
        left = origin - width * rng.random()
        right = left + width
        steps_left = int(rng.integers(_MOST_STEPS))
        for _ in range(steps_left):
            if not at(index, left) > level:
                break
            left -= width
        for _ in range(_MOST_STEPS - 1 - steps_left):
            if not at(index, right) > level:
                break
            right += width
        while not (height := at(index, rng.uniform(left, right))) >= level:
            left, right = (position[index], right) if position[index] < origin else (left, position[index])
    return np.asarray(position)
