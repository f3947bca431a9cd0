"""A sampled model's likelihood of quantiles, evaluated draw by draw."""

import math
from collections.abc import Iterator
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymc import Model
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import CategoricalRV

from pymc_quantile.compat import Result, get_group
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.group_counts import Intervals
from pymc_quantile.data.counting import group_counts, sampled_groups
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.distributions.ancestry import is_fixed, made_by, random_parents, without_copies
from pymc_quantile.distributions.dirichlets import QuantileDirichletRV, TruncatedDirichletRV
from pymc_quantile.distributions.likelihoods import (
    MarginalQuantileLikelihoodRV,
    QuantileLikelihood,
    QuantileLikelihoodRV,
)
from pymc_quantile.distributions.parameters import current_shape, current_value
from pymc_quantile.distributions.random_variable import log_of, parameters_of, quantile_cell
from pymc_quantile.distributions.shared_parameters import KINDS, NAMES, unpack
from pymc_quantile.idata.record import posterior_of
from pymc_quantile.idata.sampled_data import at_draws
from pymc_quantile.steps.evidence import Distributions
from pymc_quantile.steps.model_graph import ModelGraph


class LikelihoodView:
    """An observed `QuantileLikelihood` or `MarginalQuantileLikelihood`, with the draws of its model.

    A θ that is a variable, with the values drawn from it, is seen as the `QuantileLikelihood` that they amount to.
    """

    def __init__(self, model: Model, term: TensorVariable, idata: Result) -> None:
        self.model, self.term, self.name, self.own_terms = model, term, term.name, [term]
        self.posterior, self.observed = posterior_of(idata), get_group(idata, "observed_data")
        self.sample_shape = (self.posterior.sizes["chain"], self.posterior.sizes["draw"])
        self.table: Tabulation | None = None  # of the values drawn from a θ
        if term in model.observed_RVs:
            self.parameters = parameters_of(term)
            self.counts = np.atleast_2d(current_value(model.rvs_to_values[term]))
            self.has_sampled_rows = not is_fixed(self.parameters["imputed"])
        else:
            self._read_theta()
        self.k = without_copies(self.parameters["k"]) if "k" in self.parameters else None
        # The variable that holds the quantiles, and their prior.
        self.source, self.p = self.k, self.parameters.get("p")
        if made_by(term, QuantileDirichletRV):
            self.source, self.p = term, parameters_of(term)["prior"]
        elif self.k is not None and made_by(self.k, CategoricalRV):
            self.p = self.k.owner.inputs[-1]

    def _read_theta(self) -> None:
        graph = ModelGraph(self.model, None, None)
        theta = Distributions(graph, self.term, self.term)
        if theta.has_other_terms or not all(child.value.fixed for child in theta.children):
            raise NotImplementedError(
                f"A result can record only what is observed of {self.term.name!r} through `pm.Multinomial`, "
                "`pm.Categorical` or `pm.Censored` over that, and here more depends on it. Use its own draws."
            )
        theta.start(graph.initial_point, ())
        self.table = table = theta.table(graph.initial_point)
        self.own_terms += [child.term for child in theta.children]
        self.name = theta.children[0].term.name
        given = parameters_of(self.term)
        k = given["k"] if "k" in given else quantile_cell(self.term, given["tau"])
        counts = group_counts(table)[0]._asdict() | {"n": table.n_rows}
        same = QuantileLikelihood.dist(k, given["alpha"], given["tau"], _counts=counts)
        self.parameters = parameters_of(same)
        self.counts = np.atleast_2d(table.counts.reshape(theta.shape))
        self.has_sampled_rows = bool(sampled_groups(table).any())

    def observes(self, data: Tabulation) -> bool:
        """Whether the likelihood has the same censored rows and entries as ``data``."""
        if self.table is not None:
            own, other = (
                Intervals.of(rows.group, rows.first, rows.last, rows.weight, len(data.support))
                for rows in (self.table.censored, data.censored)
            )
            return data.entered is None and all(map(np.array_equal, own, other))
        counts, latent = group_counts(data)
        if len(latent) and not self.has_sampled_rows:
            return False
        kinds = [kind for kind in KINDS if is_fixed(self.parameters[kind])]
        return all((current_value(self.parameters[kind]) == getattr(counts, kind)).all() for kind in kinds)

    @property
    def further_terms(self) -> list[TensorVariable]:
        """The variables and potentials that depend on the quantiles, but for the likelihood."""
        others = [term for term in dict.fromkeys(self.model.basic_RVs) if term not in self.own_terms]
        found = [term for term in others if self.source in random_parents(*term.owner.inputs)]
        return found + [term for term in self.model.potentials if self.source in random_parents(term)]

    @property
    def has_own_quantiles(self) -> bool:
        """Whether each group has a quantile of its own, from a ``Categorical``, on which α and τ do not depend."""
        if self.k is None:
            return True
        one_each = np.prod(current_shape(self.k)) == len(self.counts)  # type: ignore[arg-type]
        settings = random_parents(self.parameters["alpha"], self.parameters["tau"])
        return self.p is not None and bool(one_each) and self.source not in settings

    def each(self, expression: TensorVariable) -> Iterator[NDArray[Any]]:
        """The expression's value at every draw, chain after chain."""
        if not random_parents(expression):
            return repeat(current_value(expression), math.prod(self.sample_shape))
        evaluate, draws = at_draws(self.model, self.posterior, expression)
        return (evaluate(*values) for values in draws)

    def stacked(self, expression: TensorVariable) -> NDArray[Any]:
        """The same with the axes chain and draw first."""
        values = np.array(list(self.each(expression)))
        return values.reshape(*self.sample_shape, *values.shape[1:])

    @property
    def support(self) -> NDArray[Any] | None:
        """The points behind the last axis, if the model knows them."""
        *_, dim = self.model.named_vars_to_dims.get(self.term.name) or [None]
        coords = self.model.coords
        known = getattr(self.term.tag, "support", None), coords.get(dim), coords.get("support")
        points = next((np.asarray(points) for points in known if points is not None), np.empty(0))
        return points if points.shape == self.counts.shape[-1:] and points.dtype.kind in "fiu" else None

    @property
    def groups(self) -> tuple[str, NDArray[Any]]:
        """The groups' dimension and labels, as they were sampled."""
        dim = self.model.named_vars_to_dims.get(self.term.name, [None])[0] if self.term.ndim == 2 else None
        labels = getattr(self.observed, "coords", {}).get(dim, self.model.coords.get(dim))
        return dim or "group", np.arange(len(self.counts)) if labels is None else np.asarray(labels)

    def log_joints(self) -> Iterator[Floats]:
        """At every draw, log Pr(a group's quantile is in a cell, its data), groups by cells."""
        inputs = [self.parameters[name] for name in NAMES[1:]]
        table, fixed = None, is_fixed(*inputs)
        for log_p, *values in zip(self.each(log_of(self.p)), *map(self.each, inputs), strict=True):
            if table is None or not fixed:
                prior, counts, tau = unpack(self.counts, *values)
                table = prior.log_table_at_own_levels(counts, tau).reshape(self.counts.shape)
            yield log_p + table


def likelihood_views(idata: Result, model: Model) -> list[LikelihoodView]:
    """A view of each likelihood of quantiles. They are to be made and used inside `data_as_sampled`."""
    likelihoods = (QuantileLikelihoodRV, MarginalQuantileLikelihoodRV)
    thetas = (TruncatedDirichletRV, QuantileDirichletRV)
    # Posterior predictive sampling in PyMC 5 leaves repeats in this list.
    terms = [term for term in dict.fromkeys(model.observed_RVs) if made_by(term, likelihoods)]
    seen = random_parents(*(given for term in model.observed_RVs for given in term.owner.inputs))
    # `pm.Censored` wraps a variable that the model does not list.
    wrapped = [term for term in seen if term not in model.basic_RVs]
    seen += random_parents(*(given for term in wrapped for given in term.owner.inputs))
    terms += [term for term in model.free_RVs if made_by(term, thetas) and term in seen]
    if not terms:
        raise ValueError(
            "`model` has no observed `QuantileLikelihood` or `MarginalQuantileLikelihood`, and no values are "
            "observed from a `TruncatedDirichlet` or `QuantileDirichlet`."
        )
    return [LikelihoodView(model, term, idata) for term in terms]
