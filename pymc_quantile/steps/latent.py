"""Updating the latent values U of one likelihood, and its quantiles with them."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from pytensor.tensor import TensorVariable

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.latent.chains import LatentChains
from pymc_quantile.core.latent.groups import lay_out
from pymc_quantile.core.latent.posterior import draw_values
from pymc_quantile.core.latent.shapes import with_shapes
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.tabulation import CensoredRows
from pymc_quantile.distributions.random_variable import parameters_of
from pymc_quantile.steps.evidence import Observations
from pymc_quantile.steps.model_graph import ModelGraph, Point, accepts, with_value
from pymc_quantile.steps.quantiles import Quantiles

# Under extra terms, how often a draw proposes to move a group's values together, and then each by itself.
_JOINT_PROPOSALS = 4
_SINGLE_PROPOSALS = 2


def _as_rows(group: Ints, weights: Floats) -> CensoredRows:
    """A row for each value, as an interval if all of them are."""
    first = np.argmax(weights > 0, axis=1)
    last = weights.shape[1] - 1 - np.argmax(weights[:, ::-1] > 0, axis=1)
    rows = CensoredRows(group, first, last, np.ones_like(group), group)
    return (
        rows
        if np.array_equal(rows.cell_weights(weights.shape[1]), weights)
        else replace(rows, likelihood=weights)
    )


class Latent:
    """U with the likelihood ``term`` that counts it. ``quantiles`` is its k, if that is free."""

    def __init__(
        self, graph: ModelGraph, variable: TensorVariable, term: TensorVariable, quantiles: Quantiles | None
    ) -> None:
        self.variable = variable
        self.key = graph.key(variable)
        self.weights, self.row = (graph.reader(value) for value in parameters_of(variable).values())
        self.k = graph.reader(parameters_of(term)["k"])
        extra_terms = [other for other in graph.touching([variable]) if other not in (variable, term)]
        own = [] if quantiles is None else [part for part in quantiles.observations if part.term is term]
        if quantiles is None or not own or quantiles.thetas or set(extra_terms) & set(quantiles.understood):
            self.carried = None
            self.observations = Observations(graph, term, None)
        else:
            self.carried = quantiles
            self.observations = own[0]
            extra_terms = list(dict.fromkeys(extra_terms + quantiles.extra_terms))
        self.extra = graph.density(extra_terms) if extra_terms else None

    def start(self, point: Point) -> None:
        """Begin a chain, with the data as they are now."""
        if self.carried is None:
            self.observations.start(point, ())
        shape = point[self.key].shape
        row = self.row(point).ravel()
        weights = self.weights(point)
        weights = np.broadcast_to(weights, (*shape, weights.shape[-1])).reshape(len(row), -1)
        cells = point[self.key].ravel()
        if (
            not ((cells >= 0) & (cells < weights.shape[1])).all()
            or not weights[np.arange(len(row)), cells].all()
        ):
            raise ValueError(f"`initvals` puts {self.variable.name!r} outside its intervals. Leave it out.")
        self.likelihood = as_floats(weights)
        self.positions, self.group_of = np.unique(row, return_inverse=True)
        prior, counts, _ = self.observations.inputs(point)
        prior = prior.take(self.positions)
        counts = counts.take(self.positions)
        self.groups = lay_out(_as_rows(row, self.likelihood), counts.exact, prior.alpha)
        if prior.shapes.size:
            self.groups = with_shapes(
                self.groups, prior, prior.log_tilts(counts, prior.log_evidences(counts))
            )
        owners = self.observations.owner[self.positions]
        # Groups move side by side, unless a quantile or a term ties them together.
        is_tied = self.extra is not None or len(np.unique(owners)) < len(owners)
        self.batches = np.array_split(np.arange(len(owners)), len(owners) if is_tied else 1)
        self.log_cells: Floats | None = None

    def _log_rest(self, point: Point, prior: ThetaPrior, tau: Floats, rows: Ints, k: Ints) -> Floats:
        """For some groups, the log of all that depends on k but for their own counts and the extra terms."""
        data = self.observations
        quantiles = self.carried
        if quantiles is None:
            return np.where(np.arange(data.shape[-1]) == k[:, None], 0.0, -np.inf)
        if self.log_cells is None or not (data.alpha.fixed and data.tau.fixed):
            levels, which = np.unique(tau, return_inverse=True)
            self.log_cells = prior.log_cells(levels)[which, np.arange(prior.n_groups)]
        owners = data.owner[rows]
        probabilities = quantiles.prior(point)
        with np.errstate(divide="ignore"):
            logs = (
                np.log(probabilities[owners % len(probabilities)])
                - self.log_cells[rows % len(self.log_cells)]
            )
        if len(quantiles.evidence) > 1 or len(np.unique(data.owner)) < data.n_groups:
            logs += quantiles.log_table(point)[owners] - data.log_table(point)[rows]
        return logs

    def _placed(self, point: Point, values: Ints, cells: Ints, rows: Ints, k: Ints) -> Point:
        """The point with some values in these cells, and some groups' quantiles at k."""
        all_cells = point[self.key].flatten()
        all_cells[values] = cells
        point = with_value(point, self.key, all_cells)
        if self.carried is None:
            return point
        all_k = self.carried.cells(point)
        all_k[self.observations.owner[rows]] = k
        return with_value(point, self.carried.key, all_k)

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

    def _update_by_proposals(
        self, point: Point, chains: LatentChains, values: Ints, log_rest: Floats
    ) -> Point:
        """Under extra terms. Going from U to θ, moving that reversibly and going back is itself reversible."""
        assert self.extra is not None
        rows = self.positions[chains.states.group]
        height = float(self.extra(point))
        for turn in range(_JOINT_PROPOSALS + _SINGLE_PROPOSALS):
            self._enter(point, chains, values)
            if turn < _JOINT_PROPOSALS:
                chains.advance(log_rest, sweeps=0)
            cells = self._draw_values(chains, values)
            for part in np.array_split(np.arange(len(values)), 1 if turn < _JOINT_PROPOSALS else len(values)):
                candidate = self._placed(point, values[part], cells[part], rows, chains.k)
                if accepts(new_height := float(self.extra(candidate)), height, chains.rng):
                    point, height = candidate, new_height
        return point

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
                point = self._update_by_proposals(point, chains, values, log_rest)
        return point
