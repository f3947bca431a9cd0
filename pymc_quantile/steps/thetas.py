"""A θ that is a variable of the model, with the values that are drawn from it.

Censored values are integrated out where they can be. Otherwise each update first draws them given θ, as the paper's
latent values U, and then takes them as exact.
"""

import numpy as np
from numpy.random import Generator
from pytensor.tensor import TensorVariable

from pymc_quantile.core.compiled import Floats, Ints, as_floats
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.likelihood.truncated_dirichlet import draw_log_truncated_dirichlet
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.variates import draw_cells
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.tabulation import CensoredRows, Tabulation
from pymc_quantile.steps.children import CensoredChild, Child
from pymc_quantile.steps.evidence import Evidence, Inputs
from pymc_quantile.steps.model_graph import ModelGraph, Point
from pymc_quantile.steps.simplex import Simplex

# Setting up the draw of a censored group's θ given k costs as much as making dozens, so they are made ahead.
_MOST_MADE_AHEAD = 64
# A batch for each row has at most this many numbers in all, and a row's k visits some tens of cells.
_NUMBERS_MADE_AHEAD = 1_000_000


class Distributions(Evidence):
    """A free θ, truncated or weighted, with the terms that count cells drawn from it."""

    carried = ("waiting",)

    def __init__(self, graph: ModelGraph, term: TensorVariable, quantiles: TensorVariable) -> None:
        super().__init__(graph, term, quantiles)
        self.graph = graph
        self.simplex = Simplex(graph, term)
        shape = self.simplex.shape(graph.initial_point)
        others = [other for other in graph.touching([term]) if other is not term]
        found = (
            (CensoredChild if CensoredChild.could_be(graph, other) else Child).find(graph, other, term, shape)
            for other in others
        )
        self.children = [child for child in found if child is not None]
        self.has_other_terms = len(self.children) < len(others)
        self.has_fixed_inputs = self.fixed and all(child.value.fixed for child in self.children)

    def _plain_counts(self, point: Point) -> Ints:
        plain = (child for child in self.children if not isinstance(child, CensoredChild))
        return sum(
            (child.counts(point) for child in plain), np.zeros((self.n_groups, self.shape[-1]), np.int64)
        )

    def table(self, point: Point) -> Tabulation:
        """The values drawn from θ, with its rows as the groups and their positions as the support."""
        ranges = [child.ranges(point) for child in self.children if isinstance(child, CensoredChild)]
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
        if len(self.latent) and self.simplex.logs is None:
            self.simplex.prepare_reading(self.graph, self.term)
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

    def inputs(self, point: Point) -> Inputs:
        if self.last is not None and self.fixed:
            return self.last[0]
        counts = self.censored._replace(exact=self.censored.exact + self.imputed + self._plain_counts(point))
        prior = ThetaPrior(self.alpha(point)).flattened(self.shape[:-1])
        return Inputs(prior, counts, as_floats(self.tau(point), self.shape[:-1]).ravel())

    def posterior_mass(self, point: Point, rows: Ints) -> tuple[Floats, Floats]:
        """α plus the exact and imputed counts, and τ, for some rows."""
        prior, counts, tau = self.inputs(point)
        return counts.exact[rows] + prior.take(rows).alpha, tau[rows]

    def _draw_censored(self, point: Point, row: int, cell: int, rng: Generator) -> Floats:
        if not self.waiting.get((row, cell)):
            prior, counts, tau = self.inputs(point)
            size = np.clip(_NUMBERS_MADE_AHEAD // counts.exact.size, 1, _MOST_MADE_AHEAD)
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
