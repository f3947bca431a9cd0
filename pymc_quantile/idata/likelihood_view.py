"""A sampled model's likelihood, evaluated draw by draw on the data that it was sampled with."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd
import pytensor.scalar as ps
import xarray as xr
from numpy.typing import NDArray
from pymc import Model
from pytensor import function
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import CategoricalRV

from pymc_quantile.compat import Result, get_group
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.group_counts import Intervals
from pymc_quantile.data.counting import group_counts, sampled_groups
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.distributions import likelihoods
from pymc_quantile.distributions.ancestry import is_fixed, made_by, random_parents, without_copies
from pymc_quantile.distributions.dirichlets import QuantileDirichletRV, TruncatedDirichletRV
from pymc_quantile.distributions.parameters import current_shape, current_value
from pymc_quantile.distributions.random_variable import log_of, parameters_of, quantile_cell
from pymc_quantile.distributions.shared_parameters import KINDS, NAMES, unpack
from pymc_quantile.idata.record import posterior_of
from pymc_quantile.steps.evidence import Distributions
from pymc_quantile.steps.model_graph import ModelGraph
from pymc_quantile.warning import warn_user


def at_draws(
    model: Model, posterior: xr.Dataset, expression: TensorVariable, *given: TensorVariable, mode: Any = None
) -> tuple[Callable[..., Any], list[list[Any]]]:
    """The expression as a function of ``given`` and of its other variables, and those others at every draw."""
    seen = [term for term in random_parents(expression) if term in model.observed_RVs]
    expression = graph_replace(expression, {term: model.rvs_to_values[term] for term in seen})
    for parent in random_parents(expression):
        if parent not in given and parent.name not in posterior:
            raise ValueError(
                f"The posterior has no draws of {parent.name!r}. Pass the model that was sampled, and keep that "
                "variable in `var_names`."
            )
    used = set(ancestors([expression], model.free_RVs)) - set(given)
    parents = [one for one in dict.fromkeys(model.free_RVs) if one in used and one.name in posterior]
    draws = [posterior[parent.name].transpose("chain", "draw", ...).to_numpy() for parent in parents]
    samples = np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"])
    options = {"mode": mode, "allow_input_downcast": True, "on_unused_input": "ignore"}
    evaluate = function([*given, *parents], expression, **options)
    return evaluate, [[values[sample] for values in draws] for sample in samples]


def _stored(idata: Result, model: Model) -> dict[TensorVariable, NDArray[Any]]:
    """The model's data variables, with the values that ``pm.sample`` copied to the result."""
    constant: Any = get_group(idata, "constant_data") or {}
    observed: Any = get_group(idata, "observed_data") or {}
    stored = {data: constant[data.name].to_numpy() for data in model.data_vars if data.name in constant}
    for term in model.observed_RVs:
        value = without_copies(model.rvs_to_values[term])
        if term.name in observed:
            source = without_copies(value.owner.inputs[0]) if made_by(value, ps.Cast) else value
            stored.setdefault(source, observed[term.name].to_numpy())
    return stored


def _differs(now: NDArray[Any], then: NDArray[Any]) -> bool:
    # ArviZ gives a scalar a dimension.
    return not np.array_equal(np.atleast_1d(now), np.atleast_1d(then), equal_nan=True)


def _was_overwritten(idata: Result) -> bool:
    """Whether the result's data were made with predictive draws, and not with the posterior."""

    def times(*groups: str) -> dict[str, pd.Timestamp]:
        stamps = {name: getattr(get_group(idata, name), "attrs", {}).get("created_at") for name in groups}
        return {name: pd.to_datetime(stamp, utc=True) for name, stamp in stamps.items() if stamp}

    drawn = times("posterior", "prior", "posterior_predictive", "predictions")
    return "posterior" in drawn and any(
        min(drawn, key=lambda name: abs(drawn[name] - time)) != "posterior"
        for time in times("constant_data", "observed_data").values()
    )


@contextmanager
def data_as_sampled(idata: Result, model: Model) -> Iterator[None]:
    """Within the block, the data behind the likelihoods are as they were sampled. A change gets a warning."""
    if not isinstance(model, Model):
        raise TypeError(f"`model` must be the `pm.Model` that was sampled, got {type(model).__name__}.")
    used = set(ancestors([*model.observed_RVs, *(model.rvs_to_values[term] for term in model.observed_RVs)]))
    stored = {data: then for data, then in _stored(idata, model).items() if data in used}
    for data, then in stored.items():
        # Overwriting does no harm if the values are still those with which the model was written.
        first = getattr(data.tag, "value_when_written", None)
        is_as_written = first is not None and not _differs(first, then)
        if isinstance(data, SharedVariable) and not is_as_written and _was_overwritten(idata):
            raise ValueError(
                f"Predictive sampling has overwritten the data in `idata`, so the values of {data.name!r} that were "
                "sampled are lost. Sample again, and call this function before you extend the result, or keep the "
                "predictive draws in a result of their own."
            )
    changed = {data: then for data, then in stored.items() if _differs(current_value(data), then)}
    if not all(isinstance(data, SharedVariable) for data in changed):
        raise ValueError(
            "The data of `model` are not those that `idata` holds. Pass the model that was sampled, and a result "
            "from which no groups have been selected away."
        )
    if changed:
        names = ", ".join(sorted(repr(data.name) for data in changed))
        warn_user(
            f"The model's `pm.Data` {names} has changed since sampling. The values that were sampled, which "
            "`idata` holds, are used instead. To learn from the new data, call `pm.sample` again."
        )
        for name in ("posterior", "constant_data", "observed_data"):
            for dim, size in getattr(get_group(idata, name), "sizes", {}).items():
                if isinstance(length := model.dim_lengths.get(dim), SharedVariable):
                    changed[length] = np.array(size)
    present = {data: data.get_value() for data in changed}
    try:
        for data, then in changed.items():
            data.set_value((then if data.ndim else then.reshape(())).astype(data.dtype))
        yield
    finally:
        for data, now in present.items():
            data.set_value(now)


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
        same = likelihoods.QuantileLikelihood.dist(k, given["alpha"], given["tau"], _counts=counts)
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
    kinds = (likelihoods.QuantileLikelihoodRV, likelihoods.MarginalQuantileLikelihoodRV)
    thetas = (TruncatedDirichletRV, QuantileDirichletRV)
    # Posterior predictive sampling in PyMC 5 leaves repeats in this list.
    terms = [term for term in dict.fromkeys(model.observed_RVs) if made_by(term, kinds)]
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
