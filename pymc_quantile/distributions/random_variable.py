"""What the variables over a support share: the Op by which kernels enter a graph, expressions, and draws."""

import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.compile import optdb
from pytensor.graph import Apply, FunctionGraph, Op, graph_rewriter
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.link.numba.dispatch.basic import generate_fallback_impl
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.random.utils import normalize_size_param
from pytensor.tensor.special import Softmax, log_softmax

from pymc_quantile.aliases import TensorLike
from pymc_quantile.core.compiled import Floats
from pymc_quantile.distributions.ancestry import made_by, without_copies

# Inputs held in `pm.Data` cannot be folded away, yet seldom change between calls.
_last_calls: WeakKeyDictionary[Apply, tuple[list[Any], Any]] = WeakKeyDictionary()


class ArrayOp(Op):
    """Applies ``function``, whose result has the shape of its first argument. It has no gradient."""

    __props__ = ("function", "dtype")

    def __init__(self, function: Callable[..., Any], dtype: str = "float64") -> None:
        self.function = function
        self.dtype = dtype

    def __str__(self) -> str:
        return self.function.__name__.strip("_")

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value) for value in inputs]
        return Apply(self, tensors, [TensorType(self.dtype, shape=tensors[0].type.shape)()])

    def result(self, node: Apply, inputs: Sequence[Any]) -> np.ndarray:
        """A copy of the function's result, which is worked out again only if an input has changed."""
        last = _last_calls.get(node)
        if last is None or not all(map(np.array_equal, last[0], inputs)):
            last = _last_calls[node] = [np.array(value) for value in inputs], self.function(*inputs)
        return np.array(last[1], dtype=self.dtype, order="C")

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.result(node, inputs)

    def infer_shape(self, *arguments: Any) -> list[tuple[TensorVariable, ...]]:
        return [arguments[-1][0]]  # the inputs' shapes come last on both PyTensor lines


@numba_funcify.register(ArrayOp)
def _call_from_numba(op: ArrayOp, node: Apply, **_: Any) -> Callable[..., Any]:
    # The function is compiled already, so PyTensor's warning about slow Python code does not apply.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return generate_fallback_impl(op, node)


def batch_shape(parameters: Sequence[TensorVariable], core_ndims: Sequence[int]) -> tuple[Any, ...]:
    """The shape to which the parameters broadcast, leaving out their core axes."""
    pairs = zip(parameters, core_ndims, strict=True)
    batches = [value[(..., *[0] * ndim)] if ndim else value for value, ndim in pairs if value.ndim > ndim]
    return tuple(pt.broadcast_shape(*batches)) if batches else ()


def over_batch(vectors: TensorVariable, batch: Sequence[Any]) -> TensorVariable:
    """Broadcast all axes but the last."""
    return pt.broadcast_to(vectors, (*batch, vectors.shape[-1]))


def at_size(vectors: TensorVariable, size: TensorVariable) -> TensorVariable:
    """Broadcast to a variable's ``size``, if it has one."""
    return vectors if rv_size_is_none(size) else over_batch(vectors, tuple(size))


def at_cell(vectors: TensorVariable, k: TensorVariable) -> TensorVariable:
    """Entry k of each vector, with broadcasting."""
    ndim = max(vectors.ndim, k.ndim + 1)
    index = pt.atleast_Nd(pt.clip(k, 0, vectors.shape[-1] - 1)[..., None], n=ndim)
    return pt.take_along_axis(pt.atleast_Nd(vectors, n=ndim), index, axis=-1)[..., 0]


def log_of(probabilities: TensorVariable) -> TensorVariable:
    """The logarithm, read off the graph where possible, so that underflow loses nothing."""
    inner = without_copies(probabilities)
    if made_by(inner, ps.Exp):
        return inner.owner.inputs[0]
    if made_by(inner, Softmax):
        return log_softmax(inner.owner.inputs[0], axis=inner.owner.op.axis)
    positive = probabilities > 0  # the inner switch keeps the gradient finite at 0
    return pt.switch(positive, pt.log(pt.switch(positive, probabilities, 1.0)), -np.inf)


def quantile_cell(theta: TensorVariable, tau: TensorVariable) -> TensorVariable:
    """The cell that holds the τ-quantile of each row of probabilities."""
    return (theta.cumsum(axis=-1)[..., :-1] < tau[..., None]).sum(axis=-1)


class KernelRV(pm.SymbolicRandomVariable):
    """A variable that is drawn by ``draw(shape, rng, *parameters)``, a function of NumPy arrays.

    A stock variable supplies the uniforms that seed ``rng``, so draws follow PyMC's seeds. The kernel itself always
    runs on the CPU: PyTensor's C, numba and JAX backends call back to it.
    """

    cores: ClassVar[dict[str, str]]  # each parameter's name and core axes
    core_of_draws: ClassVar[str] = "j"
    draw: ClassVar[Callable[..., Any]]

    def __init_subclass__(cls) -> None:
        cls.name = cls.__name__.removesuffix("RV")
        cls._print_name = (cls.name, f"\\operatorname{{{cls.name}}}")
        inputs = ",".join(f"({core})" for core in cls.cores.values())
        cls.extended_signature = f"[rng],[size],{inputs}->[rng],({cls.core_of_draws})"

    @classmethod
    def seeded_draw(cls, template: np.ndarray, uniforms: Floats, *parameters: np.ndarray) -> np.ndarray:
        seed = (uniforms.astype(np.float64) * 2.0**53).astype(np.uint64)
        return cls.draw(template.shape, np.random.default_rng(seed), *parameters)

    @staticmethod
    def template(batch: Sequence[Any], parameters: dict[str, TensorVariable]) -> TensorVariable:
        """A tensor with the draws' shape and type. PyMC casts observed counts to this type, so it is that of ``n``."""
        alpha = over_batch(parameters["alpha"], batch)
        return alpha.astype(parameters["n"].dtype) if "n" in parameters else alpha

    @classmethod
    def rv_op(cls, *parameters: Any, size: TensorLike = None, rng: Any = None) -> TensorVariable:
        size = normalize_size_param(size)
        outer = [normalize_rng_param(rng), size, *map(pt.as_tensor, parameters)]
        inner_rng, inner_size, *inner = inputs = [value.type() for value in outer]
        # A constant size is not visible from inside, yet lengths of 1 must be known to broadcast.
        known = () if rv_size_is_none(size) else pt.empty(size).type.shape
        batch = batch_shape(inner, cls.ndims_params) if rv_size_is_none(size) else tuple(inner_size)
        template = cls.template(batch, dict(zip(cls.cores, inner, strict=True)))
        next_rng, uniforms = pm.Uniform.dist(size=4, rng=inner_rng).owner.outputs
        draws = ArrayOp(cls.seeded_draw, template.dtype)(template, uniforms, *inner)
        draws = pt.specify_shape(draws, (*known, *draws.type.shape[len(known) :]))
        return cls(inputs=inputs, outputs=[next_rng, draws])(*outer)


def parameters_of(variable: TensorVariable) -> dict[str, TensorVariable]:
    """The parameters of one of our variables, by name."""
    return dict(zip(variable.owner.op.cores, variable.owner.inputs[2:], strict=True))


@graph_rewriter
def _load_jax_form(graph: FunctionGraph) -> None:
    """Changes nothing. JAX is optional and slow to import, and this is how we hear that a graph is bound for it."""
    import_module("pymc_quantile.distributions.jax_form")


optdb.register("pymc_quantile_jax_form", _load_jax_form, "jax", position=100, overwrite_existing=True)
