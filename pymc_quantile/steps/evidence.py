"""The terms that bear on a variable: those that count cells drawn from it, and likelihood tables of quantiles.

The first are conjugate to a Dirichlet. The tables are recomputed only where their inputs change.
"""

from typing import Any

import numpy as np
import pytensor.scalar as ps
from numpy.random import Generator
from pymc.distributions.censored import CensoredRV
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Dot
from pytensor.tensor.random.basic import CategoricalRV, DirichletRV, MultinomialRV

from pymc_quantile.core.checks import check_alpha, check_counts, check_index, check_rows, check_tau
from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.likelihood.truncated_dirichlet import draw_log_truncated_dirichlet
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.variates import draw_cells
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.tabulation import CensoredRows, Tabulation
from pymc_quantile.distributions.ancestry import made_by, random_parents, rearranged_source
from pymc_quantile.distributions.dirichlets import QuantileDirichletRV
from pymc_quantile.distributions.random_variable import parameters_of, quantile_cell
from pymc_quantile.distributions.shared_parameters import NAMES, Unpacked, unpack
from pymc_quantile.steps.model_graph import ModelGraph, Point, Reader, Simplex

# Where setting up a kernel costs as much as dozens of draws, up to this many are made at once and kept for later.
MOST_MADE_AHEAD = 64
# Fewer are made if they would hold more numbers than this, which take 8 MB.
NUMBERS_MADE_AHEAD = 1_000_000


def source_of(probabilities: TensorVariable) -> TensorVariable:
    """The variable that the probabilities rearrange. For a Dirichlet's product with a fixed basis, that Dirichlet."""
    found = rearranged_source(probabilities)
    if made_by(found, Dot) or (made_by(found, Blockwise) and isinstance(found.owner.op.core_op, Dot)):
        weights, basis = rearranged_source(found.owner.inputs[0]), found.owner.inputs[1]
        if made_by(weights, DirichletRV) and not random_parents(basis):
            return weights
    return found


def probabilities_of(term: TensorVariable) -> TensorVariable | None:
    """The probabilities from which a term draws cells, if it is of such a kind."""
    if made_by(term, CensoredRV) and made_by(term.owner.inputs[0], CategoricalRV):
        term = term.owner.inputs[0]
    if made_by(term, QuantileDirichletRV):
        return parameters_of(term)["prior"]
    return term.owner.inputs[-1] if made_by(term, (CategoricalRV, MultinomialRV)) else None


def read_cells(graph: ModelGraph, term: TensorVariable) -> Reader:
    """A reader of the term's value, or for a `QuantileDirichlet`, of the cell of its quantile."""
    is_theta = made_by(term, QuantileDirichletRV)
    return graph.reader(quantile_cell(term, parameters_of(term)["tau"]) if is_theta else term)


class Child:
    """A term that draws from rows of a parent, or of ``parent @ basis``. A ``pm.Censored`` has two ``limits``."""

    def __init__(self, graph: ModelGraph, term: TensorVariable, probabilities: TensorVariable) -> None:
        self.graph, self.term, self.probabilities = graph, term, probabilities
        self.parent, self.product = source_of(probabilities), rearranged_source(probabilities)
        self.holds_counts = made_by(term, MultinomialRV)
        self.limits = [graph.reader(one) for one in term.owner.inputs[1:] if made_by(term, CensoredRV)]
        self.value = read_cells(graph, term)
        self.read_basis = None if self.product is self.parent else graph.reader(self.product.owner.inputs[1])
        self.basis: Floats | None = None

    def _rows(self, expression: TensorVariable, source: Any, shape: Any, point: Point) -> Ints | None:
        """For each vector on the last axis, its row in the source; None unless whole rows are kept in order."""
        entries, length = self.graph.positions(expression, source, shape, point), shape[-1]
        if entries.shape[-1:] != (length,):
            return None
        rows = entries[..., 0] // length
        return rows if np.array_equal(entries, rows[..., None] * length + np.arange(length)) else None

    def _rows_through(self, basis: Floats, shape: Any, point: Point) -> Ints | None:
        inner = self._rows(self.product.owner.inputs[0], self.parent, shape, point)
        if self.holds_counts or inner is None or basis.size != np.prod(basis.shape[-2:]):
            return None
        self.basis = as_floats(basis.reshape(basis.shape[-2:]))
        if (self.basis < 0).any() or not np.allclose(self.basis.sum(axis=1), 1, rtol=0, atol=1e-5):
            return None
        batch = np.broadcast_shapes(inner.shape, (*basis.shape[:-2], 1))
        rows = self._rows(self.probabilities, self.product, (*batch, basis.shape[-1]), point)
        return None if rows is None else inner.ravel()[rows]

    def locate(self, point: Point, shape: tuple[int, ...]) -> bool:
        """Work out each draw's row of a parent of this shape. False if the probabilities are not whole rows."""
        if self.read_basis is None:
            rows = self._rows(self.probabilities, self.parent, shape, point)
        else:
            rows = self._rows_through(self.read_basis(point), shape, point)
        if rows is None:
            return False
        value = self.value(point)
        self.rows = as_ints(rows, value.shape[:-1] if self.holds_counts else value.shape).ravel()
        self.shape = (int(np.prod(shape[:-1])), shape[-1])
        if self.value.fixed and self.holds_counts:
            check_counts(value, self.term.name)
        elif self.value.fixed:
            check_index(value, shape[-1] if self.basis is None else self.basis.shape[1], self.term.name)
        return True

    def start(self, point: Point, shape: tuple[int, ...]) -> None:
        """Begin a chain, with the data as they are now."""
        if not self.locate(point, shape):
            raise ValueError(f"New data changed how {self.term.name!r} is built. Make the step again.")

    def tally(self, cells: Ints) -> Ints:
        """Rows of the parent by its last axis: how many of ``cells``, one for each draw, fall on each."""
        n_rows, length = self.shape
        return np.bincount(self.rows * length + cells, minlength=n_rows * length).reshape(self.shape)

    def counts(self, point: Point) -> Ints:
        """The same for the term's own value. There must be no basis."""
        if not self.holds_counts:
            return self.tally(as_ints(self.value(point)).ravel())
        out = np.zeros(self.shape, np.int64)
        np.add.at(out, self.rows, self.value(point).reshape(len(self.rows), -1).astype(np.int64))
        return out

    def ranges(self, point: Point) -> Ints:
        """Each censored value's row of the parent, and its first and last possible cell."""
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


def find_children(graph: ModelGraph, parent: TensorVariable, shape: Any, k: Any = None) -> list[Child]:
    """The terms that draw from ``parent``, which has this shape, and depend in no other way on it or on ``k``.

    Only a θ has a ``k``, and only a θ may have censored children, which must be observed and have fixed limits.
    """
    children = []
    for term in graph.touching(parent):
        probabilities = probabilities_of(term) if term in graph.model.basic_RVs else None
        if probabilities is None or source_of(probabilities) is not parent:
            continue
        if made_by(term, CensoredRV):
            has_fixed_limits = not graph.parents(*term.owner.inputs[1:])
            is_conjugate = k is not None and term in graph.model.observed_RVs and has_fixed_limits
        else:
            others = [value for value in term.owner.inputs[2:] if value is not probabilities]
            is_conjugate = graph.parents(*others).isdisjoint([parent, k])
        if is_conjugate and (child := Child(graph, term, probabilities)).locate(graph.initial_point, shape):
            children.append(child)
    return children


class Evidence:
    """Groups of values whose θ is integrated out. ``owner`` gives each group's entry of the variable ``quantiles``."""

    def __init__(self, graph: ModelGraph, term: TensorVariable, quantiles: TensorVariable | None) -> None:
        self.graph, self.term, self.quantiles = graph, term, quantiles
        self.alpha, self.tau = (graph.reader(parameters_of(term)[name]) for name in ("alpha", "tau"))
        self.fixed = self.alpha.fixed and self.tau.fixed

    def refresh(self, point: Point, shape: tuple[int, ...], quantile_shape: tuple[int, ...]) -> None:
        """Start a chain, given the shapes of the counts and of the quantile variable."""
        self.shape, self.n_groups = shape, int(np.prod(shape[:-1]))
        owner = np.arange(self.n_groups).reshape(shape[:-1])
        if self.quantiles not in (None, self.term):
            owner = self.graph.positions(parameters_of(self.term)["k"], self.quantiles, quantile_shape, point)
        alpha = check_alpha(self.alpha(point), shape[-1])
        if len(shape) == 2:
            check_rows(alpha, self.n_groups, "alpha")
            check_rows(owner[..., None], self.n_groups, "k")
        check_tau(self.tau(point))
        self.owner = as_ints(owner, shape[:-1]).ravel()
        self.last: tuple[Unpacked, Floats] | None = None

    def inputs(self, point: Point) -> Unpacked:
        raise NotImplementedError

    def log_table(self, point: Point) -> Floats:
        """Groups by cells. The very same array comes back as long as nothing has changed."""
        if self.last is not None and self.fixed:
            return self.last[1]
        prior, counts, tau = inputs = self.inputs(point)
        (old_prior, old_counts, old_tau), table = self.last or (inputs, np.empty(0))
        has_same_prior = np.array_equal(prior.alpha, old_prior.alpha) and np.array_equal(tau, old_tau)
        rows = np.any([(new != old).any(axis=1) for new, old in zip(counts, old_counts, strict=True)], axis=0)
        if self.last is None or not has_same_prior:
            table = prior.log_table_at_own_levels(counts, tau)
        elif rows.any():
            table = table.copy()
            levels = tau[rows] if tau.size > 1 else tau
            table[rows] = prior.take(rows).log_table_at_own_levels(counts.take(rows), levels)
        self.last = inputs, table
        return table


class Observations(Evidence):
    """A `QuantileLikelihood`."""

    def __init__(self, graph: ModelGraph, term: TensorVariable, quantiles: TensorVariable | None) -> None:
        super().__init__(graph, term, quantiles)
        observed = graph.model.rvs_to_values[term]
        # PyMC casts observed data to integers, which would hide fractions set later.
        self.observed = graph.reader(observed.owner.inputs[0] if made_by(observed, ps.Cast) else observed)
        self.others = {name: graph.reader(parameters_of(term)[name]) for name in NAMES[3:]}
        self.fixed &= all(reader.fixed for reader in self.others.values())

    def start(self, point: Point, quantile_shape: tuple[int, ...]) -> None:
        is_whole = not self.term.dtype.startswith("float")
        self.exact = check_counts(self.observed(point), "observed") if is_whole else self.observed(point)
        if not (self.exact >= 0).all():
            raise ValueError("`observed` must hold counts, which are never negative or missing.")
        self.refresh(point, self.exact.shape, quantile_shape)
        for kind in ("right", "left") if is_whole else ():
            check_counts(self.others[kind](point), f"{kind}_censored")

    def inputs(self, point: Point) -> Unpacked:
        others = (reader(point) for reader in self.others.values())
        return unpack(self.exact, self.alpha(point), self.tau(point), *others)


class Distributions(Evidence):
    """A free θ, truncated or weighted, with the terms that count cells drawn from it.

    Censored values are integrated out where they can be. Otherwise each update first draws them given θ, as the
    paper's latent values U, and then takes them as exact.
    """

    carried = ("waiting",)

    def __init__(self, graph: ModelGraph, term: TensorVariable, quantiles: TensorVariable) -> None:
        super().__init__(graph, term, quantiles)
        self.simplex = Simplex(graph, term)
        self.children = find_children(graph, term, self.simplex.shape(graph.initial_point), quantiles)
        self.has_other_terms = len(graph.touching(term)) > 1 + len(self.children)
        self.has_fixed_inputs = self.fixed and all(child.value.fixed for child in self.children)

    def _plain_counts(self, point: Point) -> Ints:
        counts = (child.counts(point) for child in self.children if not child.limits)
        return sum(counts, np.zeros((self.n_groups, self.shape[-1]), np.int64))

    def table(self, point: Point) -> Tabulation:
        """The values drawn from θ, with its rows as the groups and their positions as the support."""
        ranges = [child.ranges(point) for child in self.children if child.limits]
        row, first, last = np.hstack([np.empty((3, 0), np.int64), *ranges])
        counts = self._plain_counts(point)
        np.add.at(counts, (row, first), first == last)
        rows = CensoredRows(row, first, last, np.ones_like(row), np.arange(len(row))).take(first < last)
        return Tabulation(np.arange(self.shape[-1]), counts, np.arange(self.n_groups), censored=rows)

    def start(self, point: Point, quantile_shape: tuple[int, ...]) -> None:
        self.refresh(point, self.simplex.shape(point), quantile_shape)
        for child in self.children:
            child.start(point, self.shape)
        table = self.table(point)
        self.censored, self.latent = group_counts(table)
        self.censored = self.censored._replace(exact=table.counts - self._plain_counts(point))
        if self.has_other_terms or not self.has_fixed_inputs:
            self.censored, self.latent = GroupCounts.of(self.censored.exact), table.censored
        self.fixed = self.has_fixed_inputs and not len(self.latent)
        self.is_integrated = ~self.censored.is_exact
        self.imputed = np.zeros_like(table.counts)
        self.waiting: dict[tuple[int, int], list[Floats]] = {}

    def impute(self, point: Point, rng: Generator) -> None:
        """Draw the censored values that are not integrated out."""
        if len(rows := self.latent):
            logs = np.where(rows.cell_weights(self.shape[-1]), self.simplex.read(point)[rows.group], -np.inf)
            self.imputed[:] = 0
            np.add.at(self.imputed, (rows.group, draw_cells(logs, rng)), 1)

    def inputs(self, point: Point) -> Unpacked:
        if self.last is not None and self.fixed:
            return self.last[0]
        counts = self.censored._replace(exact=self.censored.exact + self.imputed + self._plain_counts(point))
        prior = ThetaPrior(self.alpha(point)).flattened(self.shape[:-1])
        return prior, counts, as_floats(self.tau(point), self.shape[:-1]).ravel()

    def posterior_mass(self, point: Point, rows: Ints) -> tuple[Floats, Floats]:
        """α plus the exact and imputed counts, and τ, for some rows."""
        prior, counts, tau = self.inputs(point)
        return counts.exact[rows] + prior.take(rows).alpha, tau[rows]

    def _draw_censored(self, point: Point, row: int, cell: int, rng: Generator) -> Floats:
        if not self.waiting.get((row, cell)):
            prior, counts, tau = self.inputs(point)
            size = np.clip(NUMBERS_MADE_AHEAD // counts.exact.size, 1, MOST_MADE_AHEAD)
            logs = prior.take([row]).draw_log_theta(np.full(size, cell), counts.take([row]), tau[row], rng)
            self.waiting[row, cell] = list(logs)
        return self.waiting[row, cell].pop()

    def redraw(self, point: Point, cells: Ints, rows: Ints, rng: Generator) -> Point:
        """Draw some rows of θ given their values and their owners' cells."""
        mass, tau = self.posterior_mass(point, rows)
        k = cells[self.owner[rows]]
        logs = draw_log_truncated_dirichlet(mass, k, tau, rng)
        for at in np.flatnonzero(self.is_integrated[rows]):
            logs[at] = self._draw_censored(point, int(rows[at]), int(k[at]), rng)
        return self.simplex.write(point, logs, None if len(rows) == self.n_groups else rows, k, tau)
