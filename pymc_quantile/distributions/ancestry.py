"""Reading a graph backwards: which variable an expression merely rearranges, and which ones our steps want."""

from typing import NamedTuple

import pytensor.scalar as ps
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.transform_value import TransformedValue
from pymc.model.fgraph import ModelVar
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import explicit_graph_inputs, walk
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.random.basic import CategoricalRV, DirichletRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_quantile.compat import INDEXING_OPS

_COPIES = (ViewOp, ModelVar, SpecifyShape, TransformedValue)
_REARRANGEMENTS = (DimShuffle, *INDEXING_OPS, Alloc, Reshape, CheckAndRaise)
_RANDOM = (RandomVariable, SymbolicRandomVariable)
# A plain marker: a tag that held a variable would point into the old model after a copy.
_MARK = "wanted_by_quantile_steps"


def made_by(variable: TensorVariable, kinds: type | tuple[type, ...]) -> bool:
    """Whether the variable is the output of an Op, or of an elementwise scalar Op, of one of these kinds."""
    op = variable.owner and variable.owner.op
    return isinstance(op.scalar_op if isinstance(op, Elemwise) else op, kinds)


def without_copies(expression: TensorVariable) -> TensorVariable:
    """The variable behind names, copies and shape annotations."""
    while made_by(expression, (*_COPIES, ps.Identity)):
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


class MixingLink(NamedTuple):
    """Probabilities that rearrange ``product``, which is the Dirichlet ``weights`` or ``weights @ basis``."""

    weights: TensorVariable
    product: TensorVariable
    basis: TensorVariable | None


def mixing_link(probabilities: TensorVariable) -> MixingLink | None:
    """How probabilities come from a Dirichlet variable, if they do so in a conjugate way."""
    product = rearranged_source(probabilities)
    if made_by(product, DirichletRV):
        return MixingLink(product, product, None)
    is_product = made_by(product, Dot) or (
        made_by(product, Blockwise) and isinstance(product.owner.op.core_op, Dot)
    )
    if is_product:
        weights = rearranged_source(product.owner.inputs[0])
        basis = product.owner.inputs[1]
        if made_by(weights, DirichletRV) and not random_parents(basis):
            return MixingLink(weights, product, basis)
    return None


def prior_of(k: TensorVariable) -> TensorVariable | None:
    """The probabilities of the ``Categorical`` behind ``k``, if there is one."""
    source = rearranged_source(k)
    return source.owner.inputs[-1] if made_by(source, CategoricalRV) else None


def behind_prior(probabilities: TensorVariable) -> list[TensorVariable]:
    """The Dirichlet behind a quantile's prior, and its hyperparameters."""
    link = mixing_link(probabilities)
    return [link.weights, *random_parents(link.weights.owner.inputs[-1])] if link else []


def behind_quantile(k: TensorVariable) -> list[TensorVariable]:
    """The random variable behind ``k``, and those behind its prior."""
    source = rearranged_source(k)
    above = behind_prior(source.owner.inputs[-1]) if made_by(source, CategoricalRV) else []
    return [source, *above] if made_by(source, _RANDOM) else []


def mark(variables: list[TensorVariable]) -> None:
    """Claim variables for our steps. PyMC shows a step one variable at a time, and never its children."""
    for variable in variables:
        setattr(variable.tag, _MARK, True)


def is_marked(variable: TensorVariable) -> bool:
    """Whether one of our distributions marked the variable. Model surgery may have made the mark stale."""
    return getattr(variable.tag, _MARK, False)
