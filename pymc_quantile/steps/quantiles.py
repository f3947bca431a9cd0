"""A variable that holds quantiles, and its update given their prior: exact, or by Metropolis under extra terms."""

import numpy as np
from numpy.random import Generator
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import CategoricalRV

from pymc_quantile.core.checks import check_prior
from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.hierarchy import Tables, fill_independent, scale_tables
from pymc_quantile.core.likelihood.cells import log_cell_probabilities
from pymc_quantile.core.likelihood.truncated_dirichlet import quantile_cell
from pymc_quantile.core.variates import nudge_log_dirichlet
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
        """Begin a chain, with the data as they are now."""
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
