"""Updating quantiles given their prior, exactly or by Metropolis under extra terms, and latent values U with them."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import CategoricalRV

from pymc_quantile.core.checks import check_prior
from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.hierarchy import Tables, fill_independent, scale_tables
from pymc_quantile.core.latent.chains import LatentChains
from pymc_quantile.core.latent.groups import lay_out
from pymc_quantile.core.latent.posterior import draw_values, with_shapes
from pymc_quantile.core.likelihood.cells import log_cell_probabilities
from pymc_quantile.core.likelihood.truncated_dirichlet import quantile_cell
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.variates import nudge_log_dirichlet
from pymc_quantile.data.tabulation import CensoredRows
from pymc_quantile.distributions.ancestry import made_by, rearranged_source
from pymc_quantile.distributions.dirichlets import QuantileDirichletRV, TruncatedDirichletRV
from pymc_quantile.distributions.likelihoods import QuantileLikelihoodRV
from pymc_quantile.distributions.random_variable import parameters_of
from pymc_quantile.steps.evidence import Distributions, Observations, probabilities_of, read_cells
from pymc_quantile.steps.model_graph import IMPOSSIBLE, Metropolis, ModelGraph, Point, Simplex, with_value

# The Metropolis proposals of one draw, which affect only how fast a chain mixes: for a small variable in all, as they
# cost little beside recording the draw; for a set of entries together; and for each entry alone.
PROPOSALS = 12
JOINT_PROPOSALS = 4
SINGLE_PROPOSALS = 2
# Updates after which the search for a start that meets the constraints gives up.
_SEARCH_PASSES = 300


def _users(graph: ModelGraph, k: TensorVariable) -> list[TensorVariable]:
    """The free θ and the observed likelihoods that take ``k``, and depend in no other way on it or on one another."""
    terms = [term for term in graph.model.free_RVs if made_by(term, TruncatedDirichletRV)]
    terms += [term for term in graph.model.observed_RVs if made_by(term, QuantileLikelihoodRV)]
    terms = [term for term in dict.fromkeys(terms) if rearranged_source(parameters_of(term)["k"]) is k]

    def is_plain(term: TensorVariable) -> bool:
        others = [value for name, value in parameters_of(term).items() if name not in ("k", "n")]
        return graph.parents(*others).isdisjoint([k, *terms])

    return [term for term in terms if is_plain(term)]


class Quantiles:
    """A variable k, or the cells that a `QuantileDirichlet` implies.

    Their posterior is prior × table × ``extra``, the terms that are not understood. A θ on which one of those depends
    is ``entangled``.
    """

    def __init__(self, graph: ModelGraph, variable: TensorVariable) -> None:
        self.variable, self.key, self.value = variable, graph.key(variable), read_cells(graph, variable)
        self.implied = made_by(variable, QuantileDirichletRV)
        users = [variable] if self.implied else _users(graph, variable)
        thetas = [term for term in users if term in graph.model.free_RVs]
        for theta in thetas:
            if not Simplex(graph, theta).is_known:
                raise ValueError(f"{theta.name!r} has a random quantile, so leave out its `transform`.")
        self.variables = [variable, *thetas]
        self.thetas = [Distributions(graph, theta, variable) for theta in thetas]
        self.observations = [Observations(graph, term, variable) for term in users if term not in thetas]
        self.evidence: list[Distributions | Observations] = [*self.thetas, *self.observations]
        self.understood = [*users, *(child.term for theta in self.thetas for child in theta.children)]
        self.probabilities = None
        if self.implied or made_by(variable, CategoricalRV):
            self.probabilities = graph.reader(probabilities_of(variable))
            self.understood.append(variable)
        self.extra_terms = [term for term in graph.touching(*self.variables) if term not in self.understood]
        self.extra = graph.density(self.extra_terms) if self.extra_terms else None
        self.entangled = [one for one in self.thetas if set(graph.touching(one.term)) & set(self.extra_terms)]
        for one in self.entangled:
            self.start(graph.initial_point)
            if len(thetas) > 1 or len(np.unique(one.owner)) < one.n_groups:
                raise NotImplementedError(
                    f"Rows of {one.term.name!r} share a random quantile, and {self.extra_terms[0].name!r} depends "
                    "on them in a way that is not conjugate, so the quantile could not move. Give each row its own "
                    "`k`, fix `k`, or observe θ only through `pm.Multinomial` or `pm.Categorical`."
                )

    def start(self, point: Point) -> None:
        self.shape = self.thetas[0].simplex.shape(point)[:-1] if self.implied else point[self.key].shape
        self.size = int(np.prod(self.shape))
        for part in self.evidence:
            part.start(point, self.shape)
        lengths = {part.shape[-1] for part in self.evidence}
        if self.probabilities is not None:
            lengths.add(check_prior(self.probabilities(point), name="p", tolerance=1e-5).shape[-1])
        if len(lengths) > 1:
            raise ValueError(
                f"The prior and the likelihoods of {self.variable.name!r} disagree on the number of support points: "
                f"{sorted(lengths)}. Use one support for all."
            )
        [self.n_cells] = lengths
        self._parts: list[Floats] | None = None

    def cells(self, point: Point) -> Ints:
        """A flat copy of the cells."""
        return self.value(point).astype(np.int64).ravel()

    def prior(self, point: Point) -> Floats:
        """The cells' prior probabilities: one row, or one for each."""
        if self.probabilities is None:
            return np.ones((1, self.n_cells))
        p = self.probabilities(point)
        shape = None if p.size == self.n_cells else (*self.shape, self.n_cells)
        return as_floats(p, shape).reshape(-1, self.n_cells)

    def log_table(self, point: Point) -> Floats:
        """The log likelihood of each cell of each quantile, θ integrated out."""
        parts = [part.log_table(point) for part in self.evidence]
        if self._parts is None or any(new is not old for new, old in zip(parts, self._parts, strict=True)):
            self._parts = parts
            self._scaled = dict[bool, Tables]()
            self._log_table = np.zeros((self.size, self.n_cells))
            for part, table in zip(self.evidence, parts, strict=True):
                np.add.at(self._log_table, part.owner, table)
        return self._log_table

    def tables(self, point: Point, basis: Floats | None = None) -> Tables:
        """The table as the kernels take it; the very same object as long as nothing has changed."""
        log_table = self.log_table(point)
        if (basis is None) not in self._scaled:
            self._scaled[basis is None] = scale_tables(log_table, basis)
        return self._scaled[basis is None]

    def draw(self, point: Point, prior: Floats, rng: Generator) -> Ints:
        """Cells from prior × table."""
        tables = self.tables(point)
        cells = np.empty(self.size, np.int64)
        fill_independent(tables.cells, tables.log_components, prior, rng, cells)
        return cells

    def write(self, point: Point, cells: Ints, rng: Generator, moved: Ints | None = None) -> Point:
        """Set the cells and redraw θ. If only some are ``moved``, only their rows of an entangled θ are redrawn."""
        if not self.implied:
            point = with_value(point, self.key, cells)
        for theta in self.thetas if moved is None or self.implied else self.entangled:
            rows = np.arange(theta.n_groups) if moved is None else np.flatnonzero(np.isin(theta.owner, moved))
            point = theta.redraw(point, as_ints(cells), rows, rng)
        return point

    def _propose_cells(self, walk: Metropolis, prior: Floats, rng: Generator) -> Ints:
        """Proposals from prior × table: for each quantile alone, then for all and for pairs, which terms may tie."""
        cells = self.cells(walk.point)

        def propose(moved: Ints, drawn: Ints) -> None:
            if self.entangled or not np.array_equal(cells[moved], drawn[moved]):
                proposed = cells.copy()
                proposed[moved] = drawn[moved]
                if walk.propose(self.write(walk.point, proposed, rng, moved)):
                    cells[moved] = drawn[moved]

        for _ in range(max(1, PROPOSALS // self.size // 2)):
            drawn = self.draw(walk.point, prior, rng)
            for moved in np.arange(self.size)[:, None]:
                propose(moved, drawn)
        for size in (self.size, 2) * JOINT_PROPOSALS if self.size > 1 else ():
            propose(rng.permutation(self.size)[:size], self.draw(walk.point, prior, rng))
        return cells

    def _nudge_theta(self, walk: Metropolis, cells: Ints, prior: Floats, rng: Generator) -> None:
        """Small moves of each row of θ, which take its quantile along when they cross into another region."""
        [theta] = self.entangled
        mass, tau = theta.posterior_mass(walk.point, np.arange(theta.n_groups))
        with np.errstate(divide="ignore"):
            weights = (np.log(prior) + self.log_table(walk.point))[theta.owner]
        weights -= log_cell_probabilities(mass, tau)
        logs = theta.simplex.read(walk.point).copy()
        for row in np.tile(np.arange(theta.n_groups), max(SINGLE_PROPOSALS, PROPOSALS // theta.n_groups)):
            nudged = nudge_log_dirichlet(logs[row], mass[row], rng)
            owner, proposed = theta.owner[row], cells.copy()
            proposed[owner] = quantile_cell(np.exp(nudged), tau[row])
            if weights[row, proposed[owner]] == -np.inf:
                continue
            candidate = walk.point if self.implied else with_value(walk.point, self.key, proposed)
            candidate = theta.simplex.write(candidate, nudged[None], [row], proposed[[owner]], tau[[row]])
            if walk.propose(candidate, weights[row, proposed[owner]] - weights[row, cells[owner]]):
                cells, logs[row] = proposed, nudged

    def update(self, point: Point, rng: Generator) -> Point:
        """One update of the cells, and of θ with them."""
        prior = self.prior(point)
        if self.extra is None:
            return self.write(point, self.draw(point, prior, rng), rng)
        walk = Metropolis(self.extra, point, rng)
        cells = self._propose_cells(walk, prior, rng)
        if not self.entangled:
            return self.write(walk.point, cells, rng)
        self._nudge_theta(walk, self.cells(walk.point), prior, rng)
        return walk.point

    def possible_start(self, point: Point, rng: Generator) -> Point:
        """A point at which the extra terms are finite. PyMC starts all quantiles on one cell, and does not check."""
        if self.extra is None:
            return point
        point = self.write(point, np.clip(self.cells(point), 0, self.n_cells - 1), rng)
        for _ in range(_SEARCH_PASSES):
            if self.extra(point) > IMPOSSIBLE / 2:
                return point
            point = self.update(point, rng)
        names = ", ".join(repr(term.name) for term in self.extra_terms)
        raise ValueError(
            f"No value of {self.variable.name!r} was found at which the logp of {names} is finite. "
            "Check that the constraint can hold, and pass such a value in `initvals`."
        )


def _as_rows(group: Ints, weights: Floats) -> CensoredRows:
    """A row for each value, as an interval if all of them are."""
    first = np.argmax(weights > 0, axis=1)
    last = weights.shape[1] - 1 - np.argmax(weights[:, ::-1] > 0, axis=1)
    rows = CensoredRows(group, first, last, np.ones_like(group), group)
    are_intervals = np.array_equal(rows.cell_weights(weights.shape[1]), weights)
    return rows if are_intervals else replace(rows, likelihood=weights)


class Latent:
    """U with the likelihood ``term`` that counts it. ``quantiles`` is its k, if that is free and can move with U."""

    def __init__(self, graph: ModelGraph, variable: Any, term: Any, found: Quantiles | None) -> None:
        self.variable, self.variables, self.key = variable, [variable], graph.key(variable)
        self.weights, self.row = (graph.reader(value) for value in parameters_of(variable).values())
        self.k = graph.reader(parameters_of(term)["k"])
        extra_terms = [other for other in graph.touching(variable) if other not in (variable, term)]
        own = [part for part in found.observations if part.term is term] if found else []
        self.quantiles = None
        if found and own and not found.thetas and set(extra_terms).isdisjoint(found.understood):
            self.quantiles = found
            extra_terms = list(dict.fromkeys(extra_terms + found.extra_terms))
        self.observations = own[0] if self.quantiles else Observations(graph, term, None)
        self.extra = graph.density(extra_terms) if extra_terms else None

    def start(self, point: Point) -> None:
        if self.quantiles is None:
            self.observations.start(point, ())
        cells, row, weights = point[self.key], self.row(point).ravel(), self.weights(point)
        n_cells = weights.shape[-1]
        self.likelihood = as_floats(weights, (*cells.shape, n_cells)).reshape(-1, n_cells)
        is_on_support = ((cells >= 0) & (cells < n_cells)).all()
        if not is_on_support or not self.likelihood[np.arange(cells.size), cells.ravel()].all():
            raise ValueError(f"`initvals` puts {self.variable.name!r} outside its intervals. Leave it out.")
        self.positions, self.group_of = np.unique(row, return_inverse=True)
        prior, counts, _ = self.observations.inputs(point)
        prior, counts = prior.take(self.positions), counts.take(self.positions)
        self.groups = lay_out(_as_rows(row, self.likelihood), counts.exact, prior.alpha)
        if prior.shapes.size:
            tilts = prior.log_tilts(counts, prior.log_evidences(counts))
            self.groups = with_shapes(self.groups, prior, tilts)
        owners = self.observations.owner[self.positions]
        # Groups move side by side, unless a quantile or a term ties them together.
        is_tied = self.extra is not None or len(np.unique(owners)) < len(owners)
        self.batches = np.array_split(np.arange(len(owners)), len(owners) if is_tied else 1)
        self.log_cells: Floats | None = None

    def _log_rest(self, point: Point, prior: ThetaPrior, tau: Floats, rows: Ints, k: Ints) -> Floats:
        """For some groups, the log of all that depends on k but for their own counts and the extra terms."""
        data, quantiles = self.observations, self.quantiles
        if quantiles is None:
            return np.where(np.arange(data.shape[-1]) == k[:, None], 0.0, -np.inf)
        if self.log_cells is None or not (data.alpha.fixed and data.tau.fixed):
            levels, which = np.unique(tau, return_inverse=True)
            self.log_cells = prior.log_cells(levels)[which, np.arange(prior.n_groups)]
        owners, probabilities = data.owner[rows], quantiles.prior(point)
        with np.errstate(divide="ignore"):
            logs = np.log(probabilities[owners % len(probabilities)])
        logs -= self.log_cells[rows % len(self.log_cells)]
        if len(quantiles.evidence) > 1 or len(np.unique(data.owner)) < data.n_groups:
            logs += quantiles.log_table(point)[owners] - data.log_table(point)[rows]
        return logs

    def _placed(self, point: Point, values: Ints, cells: Ints, rows: Ints, k: Ints) -> Point:
        """The point with some values in these cells, and some groups' quantiles at k."""
        all_cells = point[self.key].flatten()
        all_cells[values] = cells
        point = with_value(point, self.key, all_cells)
        if self.quantiles is None:
            return point
        all_k = self.quantiles.cells(point)
        all_k[self.observations.owner[rows]] = k
        return with_value(point, self.quantiles.key, all_k)

    def _enter(self, point: Point, chains: LatentChains, values: Ints) -> None:
        """Draw the chains' α and θ given U and k, as the point has them."""
        batch = chains.states.group
        counts = np.zeros((len(batch), chains.n_cells), np.int64)
        np.add.at(counts, (self.group_of[values] - batch[0], point[self.key].ravel()[values]), 1)
        chains.states.choice[:] = -1
        k = as_ints(self.k(point), self.observations.shape[:-1]).ravel()
        chains.resume(chains.all, counts, k[self.positions[batch]])

    def _draw_values(self, chains: LatentChains, values: Ints) -> Ints:
        chain_of = self.group_of[values] - chains.states.group[0]
        return draw_values(self.likelihood, values, chains.log_theta()[None], chain_of, chains.rng)[0]

    def _propose(self, walk: Metropolis, chains: LatentChains, values: Ints, log_rest: Floats) -> Point:
        """Under extra terms. Going from U to θ, moving that reversibly and going back is itself reversible."""
        rows = self.positions[chains.states.group]
        for is_joint in [True] * JOINT_PROPOSALS + [False] * SINGLE_PROPOSALS:
            self._enter(walk.point, chains, values)
            if is_joint:
                chains.advance(log_rest, sweeps=0)
            cells = self._draw_values(chains, values)
            for part in np.array_split(np.arange(len(values)), 1 if is_joint else len(values)):
                walk.propose(self._placed(walk.point, values[part], cells[part], rows, chains.k))
        return walk.point

    def update(self, point: Point, rng: Generator) -> Point:
        """One sweep of each group's latent values."""
        prior, _, tau = self.observations.inputs(point)
        groups = self.groups._replace(alpha=as_floats(np.atleast_2d(prior.take(self.positions).alpha)))
        for batch in self.batches:
            rows = self.positions[batch]
            values = np.arange(*np.searchsorted(self.group_of, [batch[0], batch[-1] + 1]))
            chains = LatentChains(groups, batch, tau[rows % len(tau)], rng)
            self._enter(point, chains, values)
            log_rest = self._log_rest(point, prior, tau, rows, chains.k)
            if self.extra is None:
                chains.advance(log_rest, chains.cheap_sweeps)
                point = self._placed(point, values, self._draw_values(chains, values), rows, chains.k)
            else:
                chains.moves += 1
                point = self._propose(Metropolis(self.extra, point, rng), chains, values, log_rest)
        return point
