"""Reading a model backwards: what an expression depends on, and which variable it merely rearranges."""

import inspect
from collections.abc import Callable
from typing import Any

import pytensor.scalar as ps
from pymc import Model, SymbolicRandomVariable
from pymc.logprob.transform_value import TransformedValue
from pymc.model.fgraph import ModelVar
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import explicit_graph_inputs, walk
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.basic import CategoricalRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_quantile.compat import INDEXING_OPS

_COPIES = (ViewOp, ModelVar, SpecifyShape, TransformedValue, ps.Identity)
_REARRANGEMENTS = (DimShuffle, *INDEXING_OPS, Alloc, Reshape, CheckAndRaise)
_RANDOM = (RandomVariable, SymbolicRandomVariable)


def made_by(variable: TensorVariable, kinds: type | tuple[type, ...]) -> bool:
    """Whether the variable is the output of an Op, or of an elementwise scalar Op, of one of these kinds."""
    op = variable.owner and variable.owner.op
    return isinstance(op.scalar_op if isinstance(op, Elemwise) else op, kinds)


def without_copies(expression: TensorVariable) -> TensorVariable:
    """The variable behind names, copies and shape annotations."""
    while made_by(expression, _COPIES):
        expression = expression.owner.inputs[0]
    return expression


def random_parents(*expressions: TensorVariable) -> list[TensorVariable]:
    """The nearest random variables whose values, and not just shapes, enter the expressions."""

    def inputs(variable: TensorVariable) -> list[TensorVariable]:
        stop = variable.owner is None or made_by(variable, (*_RANDOM, Shape, Shape_i))
        return [] if stop else variable.owner.inputs

    return [variable for variable in walk(expressions, inputs) if made_by(variable, _RANDOM)]


def is_fixed(*expressions: TensorVariable) -> bool:
    """Whether only constants and data enter the expressions."""
    return not list(explicit_graph_inputs(expressions)) and not random_parents(*expressions)


def rearranged_source(expression: TensorVariable) -> TensorVariable:
    """The variable whose entries the expression holds, picked or repeated in a way that is not random."""
    while True:
        expression = without_copies(expression)
        if not made_by(expression, _REARRANGEMENTS) or random_parents(*expression.owner.inputs[1:]):
            return expression
        expression = expression.owner.inputs[0]


def prior_of(k: TensorVariable) -> TensorVariable | None:
    """The probabilities of the ``Categorical`` behind ``k``, if there is one."""
    source = rearranged_source(k)
    return source.owner.inputs[-1] if made_by(source, CategoricalRV) else None


def model_of_caller(*functions: Callable[..., Any]) -> Model | None:
    """The ``model`` of the innermost running call of these functions, for where PyMC does not pass it on."""
    codes = {inspect.unwrap(function).__code__ for function in functions}
    frame = inspect.currentframe()
    while frame is not None and frame.f_code not in codes:
        frame = frame.f_back
    return None if frame is None else frame.f_locals.get("model")
