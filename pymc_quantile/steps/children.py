"""Terms that count cells drawn from a vector of probabilities, and so are conjugate to a Dirichlet."""

from typing import Self

import numpy as np
from numpy.typing import NDArray
from pymc.distributions.censored import CensoredRV
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import CategoricalRV, MultinomialRV

from pymc_quantile.core.checks import check_counts, check_index
from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.distributions.ancestry import made_by, mixing_link, rearranged_source
from pymc_quantile.distributions.densities import quantile_cell
from pymc_quantile.distributions.quantile_dirichlet import QuantileDirichletRV
from pymc_quantile.distributions.random_variable import parameters_of
from pymc_quantile.steps.model_graph import ModelGraph, Point, Rearrangement


def probabilities_of(term: TensorVariable) -> TensorVariable | None:
    """The probabilities from which a term draws cells, if it is of such a kind."""
    if made_by(term, QuantileDirichletRV):
        return parameters_of(term)["prior"]
    return term.owner.inputs[-1] if made_by(term, (CategoricalRV, MultinomialRV)) else None


class Child:
    """A term that draws from rows of ``parent``, or of ``parent @ basis``. `find` makes one."""

    @staticmethod
    def drawn(term: TensorVariable) -> TensorVariable:
        """The variable that draws the cells."""
        return term

    def __init__(self, graph: ModelGraph, term: TensorVariable, parent: TensorVariable) -> None:
        self.term = term
        self.holds_counts = made_by(term, MultinomialRV)
        probabilities = probabilities_of(self.drawn(term))
        link = mixing_link(probabilities)
        self.basis = None
        if link is None or link.basis is None:
            self.outer = Rearrangement(graph, probabilities, parent)
        else:
            self.outer = Rearrangement(graph, probabilities, link.product)
            self.inner = Rearrangement(graph, link.product.owner.inputs[0], parent)
            self.basis = graph.reader(link.basis)
        is_theta = made_by(term, QuantileDirichletRV)
        self.value = graph.reader(quantile_cell(term, parameters_of(term)["tau"]) if is_theta else term)

    @classmethod
    def find(
        cls, graph: ModelGraph, term: TensorVariable, parent: TensorVariable, shape: tuple[int, ...]
    ) -> Self | None:
        """The term as a child of ``parent``, which has this shape, unless it depends on it in any other way."""
        probabilities = probabilities_of(cls.drawn(term)) if term in graph.model.basic_RVs else None
        if probabilities is None:
            return None
        link = mixing_link(probabilities)
        if (link.weights if link else rearranged_source(probabilities)) is not parent:
            return None
        others = [value for value in cls.drawn(term).owner.inputs[2:] if value is not probabilities]
        if parent in graph.parents(*others):
            return None
        child = cls(graph, term, parent)
        return child if child.locate(graph.initial_point, shape) else None

    def locate(self, point: Point, shape: tuple[int, ...]) -> bool:
        """Work out each draw's row of the parent. False if the probabilities are not whole rows after all."""
        self.matrix: Floats | None = None
        if self.basis is None:
            rows = self.outer.rows(point, shape)
        else:
            basis = self.basis(point)
            inner = self.inner.rows(point, shape)
            if self.holds_counts or inner is None or basis.size != np.prod(basis.shape[-2:]):
                return False
            self.matrix = as_floats(basis.reshape(basis.shape[-2:]))
            if (self.matrix < 0).any() or not np.allclose(self.matrix.sum(axis=1), 1, rtol=0, atol=1e-5):
                return False
            batch = np.broadcast_shapes(inner.shape, (*basis.shape[:-2], 1))
            rows = self.outer.rows(point, (*batch, basis.shape[-1]))
            rows = None if rows is None else inner.ravel()[rows]
        if rows is None:
            return False
        value = self.value(point)
        self.rows = as_ints(rows, value.shape[:-1] if self.holds_counts else value.shape).ravel()
        self.shape = (int(np.prod(shape[:-1])), shape[-1])
        if self.value.fixed and self.holds_counts:
            check_counts(value, self.term.name)
        elif self.value.fixed:
            check_index(value, shape[-1] if self.matrix is None else self.matrix.shape[1], self.term.name)
        return True

    def start(self, point: Point, shape: tuple[int, ...]) -> None:
        """Begin a chain, with the data as they are now."""
        if not self.locate(point, shape):
            raise ValueError(f"New data changed how {self.term.name!r} is built. Make the step again.")

    def cells(self, point: Point) -> Ints:
        """The cells drawn, unless the term holds counts."""
        return as_ints(self.value(point)).ravel()

    def tally(self, cells: Ints) -> NDArray[np.int64]:
        """Rows of the parent by its last axis: how many of ``cells``, one for each draw, fall on each."""
        n_rows, length = self.shape
        return np.bincount(self.rows * length + cells, minlength=n_rows * length).reshape(self.shape)

    def counts(self, point: Point) -> NDArray[np.int64]:
        """The same for the term's own value. There must be no basis."""
        if not self.holds_counts:
            return self.tally(self.cells(point))
        out = np.zeros(self.shape, np.int64)
        np.add.at(out, self.rows, self.value(point).reshape(len(self.rows), -1).astype(np.int64))
        return out


class CensoredChild(Child):
    """An observed ``pm.Censored`` over a ``Categorical``. A value on a limit lies there or beyond."""

    @staticmethod
    def drawn(term: TensorVariable) -> TensorVariable:
        return term.owner.inputs[0]

    @staticmethod
    def could_be(graph: ModelGraph, term: TensorVariable) -> bool:
        return (
            term in graph.model.observed_RVs
            and made_by(term, CensoredRV)
            and made_by(term.owner.inputs[0], CategoricalRV)
            and not graph.parents(*term.owner.inputs[1:])
        )

    def __init__(self, graph: ModelGraph, term: TensorVariable, parent: TensorVariable) -> None:
        super().__init__(graph, term, parent)
        self.limits = [graph.reader(limit) for limit in term.owner.inputs[1:]]

    def ranges(self, point: Point) -> Ints:
        """Three rows by values: each one's row of the parent, and its first and last possible cell."""
        value = self.value(point)
        lower, upper = (limit(point) for limit in self.limits)
        if (outside := (value < lower) | (value > upper)).any():
            raise ValueError(
                f"Entry {np.argmax(outside)} of {self.term.name!r} lies beyond its own limits. A censored value is "
                "observed as its limit."
            )
        # As in PyMC's logp, the lower limit decides if the two are equal.
        first = np.where(value == lower, 0, value)
        last = np.where((value == upper) & (value != lower), self.shape[-1] - 1, value)
        return np.array([self.rows, first.ravel(), last.ravel()], np.int64)
