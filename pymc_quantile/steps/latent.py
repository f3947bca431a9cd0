"""Updating the latent values U of one likelihood, and its quantiles with them."""

import numpy as np
from numpy.random import Generator
from pytensor.tensor import TensorVariable

from pymc_quantile.core.compiled import Floats, as_floats, as_ints
from pymc_quantile.core.likelihood.latent import move_latent, moves_per_sweep
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.distributions.random_variable import parameters_of
from pymc_quantile.steps.evidence import Observations
from pymc_quantile.steps.model_graph import ModelGraph, Point, accepts, with_value
from pymc_quantile.steps.quantiles import Quantiles

_K_STAYS = np.empty(0)
# A small model gets several sweeps for each draw, since they cost little beside recording the draw.
_LEAST_MOVES = 240
_MOVES_PER_PROPOSAL = 3


class Latent:
    """U with the likelihood ``term`` that counts it. ``quantiles`` is its k, if that is free."""

    def __init__(
        self, graph: ModelGraph, variable: TensorVariable, term: TensorVariable, quantiles: Quantiles | None
    ) -> None:
        self.variable, self.key = variable, graph.key(variable)
        self.weights, self.row = (graph.reader(value) for value in parameters_of(variable).values())
        self.k = graph.reader(parameters_of(term)["k"])
        extra_terms = [other for other in graph.touching([variable]) if other not in (variable, term)]
        own = [] if quantiles is None else [part for part in quantiles.observations if part.term is term]
        if quantiles is None or not own or quantiles.thetas or set(extra_terms) & set(quantiles.understood):
            self.carried = None
            self.observations = Observations(graph, term, None)
        else:
            self.carried, self.observations = quantiles, own[0]
            extra_terms = list(dict.fromkeys(extra_terms + quantiles.extra_terms))
        self.extra = graph.density(extra_terms) if extra_terms else None

    def start(self, point: Point) -> None:
        """Begin a chain, with the data as they are now."""
        if self.carried is None:
            self.observations.start(point, ())
        shape, row = point[self.key].shape, self.row(point).ravel()
        weights = self.weights(point)
        weights = np.broadcast_to(weights, (*shape, weights.shape[-1])).reshape(len(row), -1)
        cells = point[self.key].ravel()
        if (
            not ((cells >= 0) & (cells < weights.shape[1])).all()
            or not weights[np.arange(len(row)), cells].all()
        ):
            raise ValueError(f"`initvals` puts {self.variable.name!r} outside its intervals. Leave it out.")
        groups, starts = np.unique(row, return_index=True)
        spans = map(slice, starts, [*starts[1:], len(row)])
        self.groups = [
            (group, span, as_floats(weights[span])) for group, span in zip(groups, spans, strict=True)
        ]
        self.sweeps = max(1, _LEAST_MOVES // sum(moves_per_sweep(len(part)) for *_, part in self.groups))
        self.shared = len(np.unique(self.observations.owner[groups])) < len(groups)

    def _log_rest(self, quantiles: Quantiles, point: Point, prior: ThetaPrior, tau: Floats) -> Floats:
        """For each group, the log of all that depends on its k but for its own counts and the extra terms."""
        with np.errstate(divide="ignore"):
            everything = (np.log(quantiles.prior(point)) + quantiles.log_table(point))[
                self.observations.owner
            ]
        levels, which = np.unique(tau, return_inverse=True)
        log_cells = prior.log_cells(levels)[which, np.arange(prior.n_groups)]
        return everything - self.observations.log_table(point) - log_cells

    def _placed(self, point: Point, cells: np.ndarray, owner: int, k: int) -> Point:
        point = with_value(point, self.key, cells)
        if self.carried is None:
            return point
        all_k = self.carried.cells(point)
        all_k[owner] = k
        return with_value(point, self.carried.key, all_k)

    def update(self, point: Point, rng: Generator) -> Point:
        """One sweep of each group's latent values."""
        data, carried = self.observations, self.carried
        prior, counts, tau = data.inputs(point)
        cells = point[self.key].astype(np.int64).ravel()
        if carried is None:
            all_k = as_ints(self.k(point), data.shape[:-1]).flatten()
            log_rest = None
        else:
            all_k, log_rest = carried.cells(point), self._log_rest(carried, point, prior, tau)
        for group, span, weights in self.groups:
            owner = data.owner[group]
            if carried is not None and self.shared:
                log_rest = self._log_rest(carried, point, prior, tau)
            level = float(tau[group % len(tau)])
            # Any shape is drawn afresh given U and k, which then move given it.
            own_alpha = prior.take([group]).draw_alpha(all_k[owner], counts.take([group]), level, rng)
            fixed = as_floats(own_alpha), as_ints(counts.exact[group]), weights
            rest = _K_STAYS if log_rest is None else log_rest[group], level
            n_moves = moves_per_sweep(len(weights))
            if self.extra is None:
                all_k[owner] = move_latent(
                    *fixed, cells[span], all_k[owner], *rest, self.sweeps * n_moves, rng
                )
                point = self._placed(point, cells, owner, all_k[owner]) if self.shared else point
                continue
            height = float(self.extra(point))
            for _ in range(n_moves):
                proposed = cells.copy()
                k = move_latent(*fixed, proposed[span], all_k[owner], *rest, _MOVES_PER_PROPOSAL, rng)
                candidate = self._placed(point, proposed, owner, k)
                if accepts(new_height := float(self.extra(candidate)), height, rng):
                    point, cells, all_k[owner], height = candidate, proposed, k, new_height
        point = with_value(point, self.key, cells)
        return point if carried is None else with_value(point, carried.key, all_k)
