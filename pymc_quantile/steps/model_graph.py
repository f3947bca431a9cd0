"""What depends on what in a model, and reading and writing its variables at a sampler's point."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.logprob.transforms import SimplexTransform
from pymc.pytensorf import compile as compile_function
from pytensor.graph import graph_replace
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.tensor import TensorVariable

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.sticks import region_coordinates, stick_coordinates
from pymc_quantile.core.variates import normalised
from pymc_quantile.distributions.dirichlets import LOG_FLOOR, QuantileRegion, StickBreaking
from pymc_quantile.distributions.parameters import HUGE, UNCOMPILED, current_value
from pymc_quantile.distributions.random_variable import log_of

Point = dict[str, np.ndarray]
# Stands for each term that is −inf, so that a chain outside a constraint can count its way in.
IMPOSSIBLE = -HUGE


class ModelGraph:
    """A model's terms (its variables and potentials), each with the free variables that it depends on."""

    def __init__(self, model: Model, initial_point: Point | None, compile_kwargs: Any) -> None:
        self.model = model
        self.compile_kwargs = compile_kwargs or {}
        self.initial_point = model.initial_point() if initial_point is None else initial_point
        terms = model.free_RVs + model.observed_RVs + model.potentials
        self.logps = dict(zip(terms, model.logp(terms, sum=False), strict=True))
        self.inputs = {term: self._free_in([logp]) for term, logp in self.logps.items()}
        self.readers: list[Reader] = []

    def _free_in(self, expressions: list[TensorVariable]) -> set[TensorVariable]:
        return {self.model.values_to_rvs[value] for value in explicit_graph_inputs(expressions)}

    def parents(self, *expressions: TensorVariable) -> set[TensorVariable]:
        """The free variables whose coordinates in the point the expressions depend on."""
        return self._free_in(self.model.replace_rvs_by_values(list(expressions)))

    def touching(self, *variables: TensorVariable) -> list[TensorVariable]:
        """The terms that depend on any of the variables, their own included."""
        return [term for term, inputs in self.inputs.items() if (inputs | {term}).intersection(variables)]

    def key(self, variable: TensorVariable) -> str:
        """A free variable's name in the point."""
        return self.model.rvs_to_values[variable].name

    def density(self, terms: list[TensorVariable]) -> "Reader":
        """A reader of the sum of some terms' log densities."""
        logps = [pt.as_tensor(self.logps[term]).astype("float64") for term in terms]
        floored = [pt.switch(logp > IMPOSSIBLE, logp, IMPOSSIBLE).sum() for logp in logps]
        return Reader(self, sum(floored, pt.constant(0.0)))

    def reader(self, expression: TensorVariable) -> "Reader":
        """A reader of an expression in the model's variables."""
        return Reader(self, *self.model.replace_rvs_by_values([expression]))

    def positions(self, expression: Any, source: TensorVariable, shape: Any, point: Point) -> Ints:
        """For each entry of a rearrangement of ``source``, which has this shape, its flat position there."""
        positions = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        if expression is source:
            return positions
        probe = source.type("probe")
        [moved] = self.model.replace_rvs_by_values([graph_replace(expression, {source: probe})])
        values = {one: point[one.name] for one in explicit_graph_inputs(moved) if one is not probe}
        return moved.eval(values | {probe: positions.astype(probe.dtype)}, mode=UNCOMPILED).astype(np.int64)


class Reader:
    """An expression's value at a point. One in constants and data alone is worked out once for each chain."""

    def __init__(self, graph: ModelGraph, expression: TensorVariable) -> None:
        inputs = list(explicit_graph_inputs(expression))
        self.expression = expression
        self.names = [variable.name for variable in inputs]
        self.fixed = not inputs
        self.function = None
        self.value: np.ndarray | None = None
        graph.readers.append(self)
        if inputs and expression is not inputs[0]:
            with graph.model:
                self.function = compile_function(inputs, expression, **graph.compile_kwargs)
            self.function.trust_input = True

    def __call__(self, point: Point) -> np.ndarray:
        if self.function is not None:
            return self.function(*[point[name] for name in self.names])
        if not self.fixed:
            return point[self.names[0]].copy()  # in a worker process, PyMC reuses the point's arrays
        if self.value is None:
            self.value = np.asarray(current_value(self.expression))
        return self.value


def with_value(point: Point, key: str, values: np.ndarray) -> Point:
    """A new point, in the same order, in which one variable has these values in its own shape and type."""
    old = point[key]
    return {**point, key: np.array(values, dtype=old.dtype).reshape(old.shape)}


class Metropolis:
    """A ``point`` that moves by proposals which are reversible for all terms but the ``extra`` ones."""

    def __init__(self, extra: Reader, point: Point, rng: np.random.Generator) -> None:
        self.extra, self.point, self.rng = extra, point, rng
        self.height = float(extra(point))

    def propose(self, candidate: Point, log_ratio: float = 0.0) -> bool:
        """Move to the candidate or stay, and say whether it was accepted."""
        height = float(self.extra(candidate))
        if accepted := self.rng.standard_exponential() > self.height - height - log_ratio:
            self.point, self.height = candidate, height
        return accepted


class Simplex:
    """A free variable whose last axis holds probabilities, seen as rows of logs."""

    def __init__(self, graph: ModelGraph, variable: TensorVariable) -> None:
        self.graph, self.variable, self.key = graph, variable, graph.key(variable)
        self.transform = graph.model.rvs_to_transforms[variable]
        self.is_known = isinstance(self.transform, SimplexTransform | StickBreaking | QuantileRegion | None)
        self._logs: Reader | None = None

    def shape(self, point: Point) -> tuple[int, ...]:
        *batch, length = point[self.key].shape
        return (*batch, length + (self.transform is not None))

    def read(self, point: Point) -> Floats:
        values = point[self.key]
        if self.transform is None:
            logs = np.log(np.maximum(values, np.exp(LOG_FLOOR)))
        elif isinstance(self.transform, SimplexTransform):
            logs = normalised(np.concatenate([values, -values.sum(axis=-1, keepdims=True)], axis=-1))
        else:
            if self._logs is None:  # most models never need this, so it is compiled late
                [theta] = self.graph.model.replace_rvs_by_values([self.variable])
                self._logs = Reader(self.graph, log_of(theta))
            logs = self._logs(point)
        return logs.reshape(-1, logs.shape[-1])

    def coordinates(self, logs: Floats, k: Any = None, tau: Any = None) -> Floats:
        """Rows as the point holds them. A region's coordinates depend on each row's ``k`` and ``tau``."""
        if isinstance(self.transform, QuantileRegion):
            return region_coordinates(as_floats(logs), as_ints(k), as_floats(tau))
        if isinstance(self.transform, StickBreaking):
            return stick_coordinates(as_floats(logs))
        floored = np.maximum(logs, LOG_FLOOR)
        if self.transform is None:
            return np.exp(floored)
        return floored[:, :-1] - floored.sum(axis=1, keepdims=True) / logs.shape[1]

    def write(self, point: Point, logs: Floats, rows: Any = None, k: Any = None, tau: Any = None) -> Point:
        """Replace all rows, or the given ones."""
        values = self.coordinates(logs, k, tau)
        if rows is None:
            return with_value(point, self.key, values)
        whole = point[self.key].reshape(-1, values.shape[1]).copy()
        whole[rows] = values
        return with_value(point, self.key, whole)
