"""A variable that holds quantiles: k, or the cells that a `QuantileDirichlet` implies, with all that bears on it."""

import numpy as np
from numpy.random import Generator
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import CategoricalRV

from pymc_quantile.core.checks import check_prior
from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.hierarchy import Tables, fill_independent, scale_tables
from pymc_quantile.distributions.ancestry import made_by, rearranged_source
from pymc_quantile.distributions.densities import quantile_cell
from pymc_quantile.distributions.quantile_dirichlet import QuantileDirichletRV
from pymc_quantile.distributions.quantile_likelihood import QuantileLikelihoodRV
from pymc_quantile.distributions.random_variable import parameters_of
from pymc_quantile.distributions.truncated_dirichlet import TruncatedDirichletRV
from pymc_quantile.steps.children import probabilities_of
from pymc_quantile.steps.evidence import Observations
from pymc_quantile.steps.model_graph import ModelGraph, Point, with_value
from pymc_quantile.steps.simplex import has_known_transform
from pymc_quantile.steps.thetas import Distributions


def _uses_as_k_alone(graph: ModelGraph, term: TensorVariable, variable: TensorVariable) -> bool:
    parameters = parameters_of(term)
    others = [value for name, value in parameters.items() if name not in ("k", "n")]
    return rearranged_source(parameters["k"]) is variable and variable not in graph.parents(*others)


class Quantiles:
    """The posterior of the cells is prior × table × ``extra``, the terms that are not understood."""

    def __init__(self, graph: ModelGraph, variable: TensorVariable) -> None:
        self.variable = variable
        self.implied = made_by(variable, QuantileDirichletRV)
        self.key = graph.key(variable)
        model = graph.model

        def users(kind: type, among: list[TensorVariable]) -> list[TensorVariable]:
            terms = [term for term in graph.touching([variable]) if term in among and made_by(term, kind)]
            return [term for term in terms if not self.implied and _uses_as_k_alone(graph, term, variable)]

        thetas = [variable] if self.implied else users(TruncatedDirichletRV, model.free_RVs)
        for theta in thetas:
            if not has_known_transform(graph, theta):
                raise ValueError(
                    f"{theta.name!r} has a random quantile, so it cannot take a `transform`. Leave it out."
                )
        self.thetas = [Distributions(graph, theta, variable) for theta in thetas]
        self.observations = [
            Observations(graph, term, variable) for term in users(QuantileLikelihoodRV, model.observed_RVs)
        ]
        self.evidence: list[Distributions | Observations] = [*self.thetas, *self.observations]
        self.value = graph.reader(
            quantile_cell(variable, parameters_of(variable)["tau"]) if self.implied else variable
        )

        probabilities = (
            probabilities_of(variable) if self.implied or made_by(variable, CategoricalRV) else None
        )
        self.probabilities = None if probabilities is None else graph.reader(probabilities)
        self.understood = [
            *(part.term for part in self.evidence),
            *(child.term for theta in self.thetas for child in theta.children),
            *([] if probabilities is None else [variable]),
        ]
        self.extra_terms = [
            term for term in graph.touching([variable, *thetas]) if term not in self.understood
        ]
        self.extra = graph.density(self.extra_terms) if self.extra_terms else None
        self.entangled = [
            theta for theta in self.thetas if set(graph.touching([theta.term])) & set(self.extra_terms)
        ]
        for theta in self.entangled:
            theta.simplex.prepare_reading(graph, theta.term)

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
        return as_floats(p, None if p.size == self.n_cells else (*self.shape, self.n_cells)).reshape(
            -1, self.n_cells
        )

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

    def write(
        self, point: Point, cells: Ints, rng: Generator, moved: Ints | None = None, thetas: bool = True
    ) -> Point:
        """Set the cells and redraw θ with them: all of it, or the rows of the quantiles ``moved``.

        With ``thetas`` false, a θ that no extra term sees is left for a later call.
        """
        if not self.implied:
            point = with_value(point, self.key, cells)
        for theta in self.thetas if thetas or self.implied else self.entangled:
            rows = np.arange(theta.n_groups) if moved is None else np.flatnonzero(np.isin(theta.owner, moved))
            point = theta.redraw(point, as_ints(cells), rows, rng)
        return point
