"""Updating the latent values U of one likelihood, and its quantiles with them."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.latent.chains import LatentChains
from pymc_quantile.core.latent.groups import lay_out
from pymc_quantile.core.latent.posterior import draw_values
from pymc_quantile.core.latent.shapes import with_shapes
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.tabulation import CensoredRows
from pymc_quantile.distributions.random_variable import parameters_of
from pymc_quantile.steps.evidence import Observations
from pymc_quantile.steps.model_graph import Metropolis, ModelGraph, Point, with_value
from pymc_quantile.steps.quantiles import JOINT_PROPOSALS, SINGLE_PROPOSALS, Quantiles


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
        """Begin a chain, with the data as they are now."""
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
