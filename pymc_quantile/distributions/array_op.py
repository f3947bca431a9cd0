"""A PyTensor Op around a NumPy function, which is how the kernels enter a graph."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.link.numba.dispatch.basic import generate_fallback_impl
from pytensor.tensor import TensorType, TensorVariable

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
