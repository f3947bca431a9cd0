"""Recognising the parts of a model that our steps understand."""

from typing import Any

import numpy as np
from pymc import Model
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import CategoricalRV, DirichletRV

from pymc_quantile.distributions.ancestry import made_by, rearranged_source
from pymc_quantile.distributions.latent_cells import LatentCellsRV
from pymc_quantile.distributions.quantile_dirichlet import QuantileDirichletRV
from pymc_quantile.distributions.quantile_likelihood import QuantileLikelihoodRV
from pymc_quantile.distributions.random_variable import parameters_of
from pymc_quantile.distributions.truncated_dirichlet import TruncatedDirichletRV
from pymc_quantile.steps.latent import Latent
from pymc_quantile.steps.mixing import MixingVariable
from pymc_quantile.steps.model_graph import ModelGraph, Point
from pymc_quantile.steps.quantiles import Quantiles
from pymc_quantile.steps.simplex import has_known_transform
from pymc_quantile.steps.thetas import Distributions


class Structure:
    """Finds each part once, so that steps share its tables. A method returns None for a variable of another kind."""

    def __init__(
        self, model: Model, initial_point: Point | None, compile_kwargs: dict[str, Any] | None
    ) -> None:
        self.graph = ModelGraph(model, initial_point, compile_kwargs)
        self._quantiles: dict[TensorVariable, Quantiles | None] = {}
        self._mixings: dict[TensorVariable, MixingVariable | None] = {}
        self._latents: dict[TensorVariable, Latent] = {}
        self.started = False

    def quantiles(self, variable: TensorVariable) -> Quantiles | None:
        """The quantiles that a variable holds, or that a θ is truncated by."""
        if made_by(variable, TruncatedDirichletRV):
            return self._quantiles_behind(variable)
        if variable not in self._quantiles:
            implied = made_by(variable, QuantileDirichletRV)
            could_be = variable in self.graph.model.free_RVs and (
                implied or np.issubdtype(variable.dtype, np.integer)
            )
            found = Quantiles(self.graph, variable) if could_be else None
            keep = found is not None and (found.evidence or made_by(variable, CategoricalRV))
            self._quantiles[variable] = found if keep else None
        return self._quantiles[variable]

    def _quantiles_behind(self, theta: TensorVariable) -> Quantiles | None:
        k = parameters_of(theta)["k"]
        if not self.graph.parents(k):
            return None
        found = self.quantiles(rearranged_source(k))
        if found is None or theta not in [part.term for part in found.thetas]:
            raise NotImplementedError(
                f"{theta.name!r} and its random `k` can only be sampled together, and that needs `k` to be a discrete "
                "variable, or an index into one, on which `alpha` and `tau` do not depend. Write "
                "`k = pm.Categorical(...)` and pass that, or use `QuantileLikelihood`."
            )
        return found

    def mixing(self, variable: TensorVariable) -> MixingVariable | None:
        """A Dirichlet variable that has conjugate children."""
        if variable not in self._mixings:
            could_be = made_by(variable, DirichletRV) and has_known_transform(self.graph, variable)
            found = MixingVariable(self.graph, variable) if could_be else None
            self._mixings[variable] = found if found is not None and found.children else None
        return self._mixings[variable]

    def latent(self, variable: TensorVariable) -> Latent | None:
        """The latent values of an observed `QuantileLikelihood`."""
        if made_by(variable, LatentCellsRV) and variable not in self._latents:
            for term in self.graph.model.observed_RVs:
                parameters = parameters_of(term) if made_by(term, QuantileLikelihoodRV) else {}
                if parameters and self.graph.parents(parameters["imputed"]) == {variable}:
                    quantiles = self.quantiles(rearranged_source(parameters["k"]))
                    self._latents[variable] = Latent(self.graph, variable, term, quantiles)
        return self._latents.get(variable)

    @property
    def thetas(self) -> list[Distributions]:
        """Every θ that has been found."""
        return [theta for part in self._quantiles.values() if part is not None for theta in part.thetas]

    def start(self, point: Point) -> None:
        """Read the data afresh, once for each chain however many steps ask."""
        if not self.started:
            self.graph.forget_data()
            for part in (*self._quantiles.values(), *self._mixings.values(), *self._latents.values()):
                if part is not None:
                    part.start(point)
            self.started = True
