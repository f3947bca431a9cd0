"""Updating the latent values U of one likelihood, and its quantiles with them."""

import numpy as np
from numpy.random import Generator
from pytensor.tensor import TensorVariable

from pymc_quantile.core.cells import log_cell_probabilities
from pymc_quantile.core.compiled import Floats, as_floats, as_ints
from pymc_quantile.core.latent import move_latent, moves_per_sweep
from pymc_quantile.core.mixture_theta import draw_alpha
from pymc_quantile.core.shape_mixture import log_mixture_cells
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
            self.carried, self.observations = None, Observations(graph, term, None)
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

    def _log_rest(self, quantiles: Quantiles, point: Point, alpha: Floats, tau: Floats) -> Floats:
        """For each group, the log of all that depends on its k but for its own counts and the extra terms."""
        with np.errstate(divide="ignore"):
            everything = (np.log(quantiles.prior(point)) + quantiles.log_table(point))[
                self.observations.owner
            ]
        shapes = self.observations.shapes
        log_cells = (
            log_cell_probabilities(alpha, tau) if shapes is None else log_mixture_cells(shapes, alpha, tau)
        )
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
        _, alpha, tau, *_ = data.inputs(point)
        exact, cells = data.exact.reshape(data.n_groups, -1), point[self.key].astype(np.int64).ravel()
        if carried is None:
            all_k, log_rest = as_ints(self.k(point), data.shape[:-1]).flatten(), None
        else:
            all_k, log_rest = carried.cells(point), self._log_rest(carried, point, alpha, tau)
        for group, span, weights in self.groups:
            owner = data.owner[group]
            if carried is not None and self.shared:
                log_rest = self._log_rest(carried, point, alpha, tau)
            own_alpha, level = alpha[group % len(alpha)], float(tau[group % len(tau)])
            if data.shapes is not None:
                # The group's shape is drawn afresh given U and k, which then move given it.
                counts = exact[group] + np.bincount(cells[span], minlength=len(own_alpha))
                shapes = data.shapes.of_groups([group])
                own_alpha = draw_alpha(shapes, own_alpha, all_k[owner], level, counts, rng)
            fixed = as_floats(own_alpha), as_ints(exact[group]), weights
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
