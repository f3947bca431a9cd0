"""What our random variables share: their last axis is the support, and a kernel draws them."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator
from numpy.typing import NDArray
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.compile import optdb
from pytensor.graph import Apply, FunctionGraph
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_quantile.aliases import TensorLike
from pymc_quantile.distributions.ancestry import mark
from pymc_quantile.distributions.array_op import ArrayOp


def batch_shape(parameters: Sequence[TensorVariable], core_ndims: Sequence[int]) -> tuple[Any, ...]:
    """The shape to which the parameters broadcast, leaving out their core axes."""
    pairs = zip(parameters, core_ndims, strict=True)
    batches = [value[(..., *[0] * ndim)] if ndim else value for value, ndim in pairs if value.ndim > ndim]
    return tuple(pt.broadcast_shape(*batches)) if batches else ()


def over_batch(vectors: TensorVariable, batch: Sequence[Any]) -> TensorVariable:
    """Broadcast all axes but the last."""
    return pt.broadcast_to(vectors, (*batch, vectors.shape[-1]))


def generator_from(uniforms: NDArray[Any]) -> Generator:
    """The generator that a draw's uniform variates stand for."""
    return np.random.default_rng((uniforms.astype(np.float64) * 2.0**53).astype(np.uint64))


class KernelRV(SymbolicRandomVariable):
    """A variable drawn by ``draw(template, uniforms, *parameters)``; ``template`` has the shape of the result.

    A stock variable supplies the uniforms that seed the kernel, so draws follow PyMC's seeds.
    The kernel itself always runs on the CPU: PyTensor's C, numba and JAX backends call back to it.
    """

    parameter_names: ClassVar[tuple[str, ...]]
    draw: ClassVar[ArrayOp]

    def wanted(self, parameters: dict[str, TensorVariable]) -> list[TensorVariable]:
        """The variables behind the parameters that our steps should sample."""
        return []

    def make_node(self, *inputs: Any) -> Apply:
        node = super().make_node(*inputs)
        mark(self.wanted(parameters_of(node.outputs[-1])))
        return node

    @classmethod
    def template(cls, batch: Sequence[Any], *parameters: TensorVariable) -> TensorVariable:
        return over_batch(parameters[cls.parameter_names.index("alpha")], batch)

    @classmethod
    def drawing(cls, *parameters: TensorVariable) -> ArrayOp:
        """``draw``, but of floats where ``n`` is: PyMC casts what is observed to the type of the draws."""
        n = dict(zip(cls.parameter_names, parameters, strict=True)).get("n")
        return ArrayOp(cls.draw.function) if n is not None and n.dtype.startswith("float") else cls.draw

    @classmethod
    def rv_op(cls, *parameters: Any, size: TensorLike = None, rng: Any = None) -> TensorVariable:
        outer = [normalize_rng_param(rng), normalize_size_param(size), *map(pt.as_tensor, parameters)]
        inner_rng, inner_size, *inner = inputs = [value.type() for value in outer]
        if rv_size_is_none(outer[1]):
            batch = batch_shape(inner, cls.ndims_params)
        else:
            batch = tuple(inner_size[axis] for axis in range(pt.get_vector_length(outer[1])))
        next_rng, uniforms = pm.Uniform.dist(size=4, rng=inner_rng).owner.outputs
        draws = cls.drawing(*inner)(cls.template(batch, *inner), uniforms, *inner)
        if not rv_size_is_none(outer[1]):
            # A constant size is not visible from inside, yet lengths of 1 must be known to broadcast.
            known = pt.empty(outer[1]).type.shape
            draws = pt.specify_shape(draws, (*known, *draws.type.shape[len(known) :]))
        return cls(inputs=inputs, outputs=[next_rng, draws])(*outer)


def parameters_of(variable: TensorVariable) -> dict[str, TensorVariable]:
    """The parameters of one of our variables, by name."""
    op = variable.owner.op
    return dict(zip(op.parameter_names, op.dist_params(variable.owner), strict=True))


@graph_rewriter
def _load_jax_form(graph: FunctionGraph) -> None:
    """Changes nothing. JAX is optional and slow to import, and this is how we hear that a graph is bound for it."""
    import_module("pymc_quantile.distributions.jax_form")


optdb.register("pymc_quantile_jax_form", _load_jax_form, "jax", position=100, overwrite_existing=True)
