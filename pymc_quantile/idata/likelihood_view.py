"""A sampled model's likelihood of quantiles, evaluated draw by draw."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymc import Model
from pytensor import function
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import CategoricalRV

from pymc_quantile.compat import Result, get_group
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.intervals import Intervals
from pymc_quantile.data.counting import group_counts, sampled_groups
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.distributions.ancestry import is_fixed, made_by, random_parents, without_copies
from pymc_quantile.distributions.densities import log_of, quantile_cell
from pymc_quantile.distributions.marginal_likelihood import MarginalQuantileLikelihoodRV
from pymc_quantile.distributions.parameters import current_shape, current_value
from pymc_quantile.distributions.quantile_dirichlet import QuantileDirichletRV
from pymc_quantile.distributions.quantile_likelihood import QuantileLikelihood, QuantileLikelihoodRV
from pymc_quantile.distributions.random_variable import parameters_of
from pymc_quantile.distributions.shared_parameters import KINDS, NAMES, unpack
from pymc_quantile.distributions.truncated_dirichlet import TruncatedDirichletRV
from pymc_quantile.idata.record import posterior_of
from pymc_quantile.steps.model_graph import ModelGraph
from pymc_quantile.steps.thetas import Distributions

_THETAS = (TruncatedDirichletRV, QuantileDirichletRV)


class LikelihoodView:
    """One observed `QuantileLikelihood` or `MarginalQuantileLikelihood`, with the draws of its model."""

    def __init__(self, model: Model, term: TensorVariable, idata: Result) -> None:
        self.model = model
        self.term = term
        self.name = term.name
        self.own_terms = [term]
        self.posterior = posterior = posterior_of(idata)
        self.observed = get_group(idata, "observed_data")
        self.sample_shape = (posterior.sizes["chain"], posterior.sizes["draw"])
        self.parameters, self.counts = self._read()
        self.k = without_copies(self.parameters["k"]) if "k" in self.parameters else None
        self.source = self.k  # the variable that holds the quantiles
        self.p = self.parameters.get("p")
        self.inputs = [self.parameters[name] for name in NAMES[1:]]
        if self.k is not None and made_by(self.k, CategoricalRV):
            self.p = self.k.owner.inputs[-1]

    def _read(self) -> tuple[dict[str, TensorVariable], NDArray[Any]]:
        """The parameters, and the counts of exact values."""
        return parameters_of(self.term), np.atleast_2d(current_value(self.model.rvs_to_values[self.term]))

    def observes(self, data: Tabulation) -> bool:
        """Whether the likelihood has the same censored rows and entries as ``data``."""
        counts, latent = group_counts(data)
        if len(latent) and not self.has_sampled_rows:
            return False
        kinds = [kind for kind in KINDS if is_fixed(self.parameters[kind])]
        return all((current_value(self.parameters[kind]) == getattr(counts, kind)).all() for kind in kinds)

    @property
    def has_sampled_rows(self) -> bool:
        return not is_fixed(self.parameters["imputed"])

    @property
    def group_counts(self) -> GroupCounts:
        return GroupCounts.of(self.counts, *(current_value(self.parameters[kind]) for kind in KINDS))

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

    @property
    def is_coupled(self) -> bool:
        """Whether the groups' quantiles are tied to each other or to other terms, given their prior."""
        return not self.has_own_quantiles or bool(self.further_terms)

    def reader(
        self, expression: TensorVariable, *given: TensorVariable
    ) -> tuple[Callable[..., Any], Iterator[Any]]:
        """A function of ``given`` and of the other variables in the expression, and those others at every draw."""
        observed = [parent for parent in random_parents(expression) if parent in self.model.observed_RVs]
        if observed:
            expression = graph_replace(
                expression, {term: self.model.rvs_to_values[term] for term in observed}
            )
        parents = [parent for parent in random_parents(expression) if parent not in given]
        if missing := [parent.name for parent in parents if parent.name not in self.posterior]:
            raise ValueError(
                f"The posterior has no draws of {missing[0]!r}. Pass the model that was sampled, and keep "
                "that variable in `var_names`."
            )
        draws = [self.posterior[parent.name].transpose("chain", "draw", ...).to_numpy() for parent in parents]
        evaluate = function(
            [*given, *parents], expression, allow_input_downcast=True, on_unused_input="ignore"
        )
        return evaluate, ([values[index] for values in draws] for index in np.ndindex(self.sample_shape))

    def each(self, expression: TensorVariable) -> Iterator[NDArray[Any]]:
        """The expression's value at every draw, chain after chain."""
        if not random_parents(expression):
            return iter([current_value(expression)] * int(np.prod(self.sample_shape)))
        evaluate, draws = self.reader(expression)
        return (evaluate(*values) for values in draws)

    def stacked(self, expression: TensorVariable) -> NDArray[Any]:
        """The same with the axes chain and draw first."""
        values = np.array(list(self.each(expression)))
        return values.reshape(*self.sample_shape, *values.shape[1:])

    @property
    def support(self) -> NDArray[Any] | None:
        """The points behind the last axis, if the model knows them."""
        *_, dim = self.model.named_vars_to_dims.get(self.term.name) or [None]
        known = (
            getattr(self.term.tag, "support", None),
            self.model.coords.get(dim),
            self.model.coords.get("support"),
        )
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
        table = None
        fixed = is_fixed(*self.inputs)
        for log_p, *values in zip(self.each(log_of(self.p)), *map(self.each, self.inputs), strict=True):
            if table is None or not fixed:
                prior, counts, tau = unpack(self.counts, *values)
                table = prior.log_table_at_own_levels(counts, tau).reshape(self.counts.shape)
            yield log_p + table


class ThetaView(LikelihoodView):
    """A θ that is a variable, with the values drawn from it: the `QuantileLikelihood` that they amount to."""

    def __init__(self, model: Model, term: TensorVariable, idata: Result) -> None:
        super().__init__(model, term, idata)
        if made_by(term, QuantileDirichletRV):
            self.source, self.p = term, parameters_of(term)["prior"]

    def _read(self) -> tuple[dict[str, TensorVariable], NDArray[Any]]:
        graph = ModelGraph(self.model, None, None)
        theta = Distributions(graph, self.term, self.term)
        if theta.has_other_terms or not all(child.value.fixed for child in theta.children):
            raise NotImplementedError(
                f"A result can record only what is observed of {self.term.name!r} through `pm.Multinomial`, "
                "`pm.Categorical` or `pm.Censored` over that, and here more depends on it. Use its own draws."
            )
        theta.start(graph.initial_point, ())
        self.table = theta.table(graph.initial_point)
        self.own_terms += [child.term for child in theta.children]
        self.name = theta.children[0].term.name
        given = parameters_of(self.term)
        k = given["k"] if "k" in given else quantile_cell(self.term, given["tau"])
        counts = group_counts(self.table)[0]._asdict() | {"n": self.table.n_rows}
        same = QuantileLikelihood.dist(k, given["alpha"], given["tau"], _counts=counts)
        return parameters_of(same), np.atleast_2d(self.table.counts.reshape(theta.shape))

    def observes(self, data: Tabulation) -> bool:
        own, other = (
            Intervals.of(rows.group, rows.first, rows.last, rows.weight, len(data.support))
            for rows in (self.table.censored, data.censored)
        )
        return data.entered is None and all(map(np.array_equal, own, other))

    @property
    def has_sampled_rows(self) -> bool:
        return bool(sampled_groups(self.table).any())


def likelihood_terms(model: Model) -> list[TensorVariable]:
    """All of the model's likelihoods of quantiles."""
    if not isinstance(model, Model):
        raise TypeError(f"`model` must be the `pm.Model` that was sampled, got {type(model).__name__}.")
    kinds = (QuantileLikelihoodRV, MarginalQuantileLikelihoodRV)
    # Posterior predictive sampling in PyMC 5 leaves repeats in this list.
    terms = [term for term in dict.fromkeys(model.observed_RVs) if made_by(term, kinds)]
    seen = [parent for term in model.observed_RVs for parent in random_parents(*term.owner.inputs)]
    seen += [
        parent
        for term in seen
        if term not in model.basic_RVs
        for parent in random_parents(*term.owner.inputs)
    ]
    terms += [term for term in model.free_RVs if made_by(term, _THETAS) and term in seen]
    if not terms:
        raise ValueError(
            "`model` has no observed `QuantileLikelihood` or `MarginalQuantileLikelihood`, and no values are "
            "observed from a `TruncatedDirichlet` or `QuantileDirichlet`."
        )
    return terms


def likelihood_views(idata: Result, model: Model) -> list[LikelihoodView]:
    """A view of each. They are to be made and used inside `data_as_sampled`."""
    return [
        (ThetaView if made_by(term, _THETAS) else LikelihoodView)(model, term, idata)
        for term in likelihood_terms(model)
    ]
