"""How kernels are compiled, and the array types that they take."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use and keep the result on disk. Kernels release the GIL, so threads share cores."""
    return numba.njit(cache=True, nogil=True, error_model="numpy")(function)


def vector_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered so that they vectorise. Infinities keep their meaning."""
    return numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})(function)


def _as_plain(values: Any, dtype: type, shape: tuple[int, ...] | None) -> NDArray[Any]:
    array: NDArray[Any] = np.asarray(values, dtype=dtype)
    if shape is not None and array.shape != shape:
        array = np.broadcast_to(array, shape)
    return array if array.flags.carray else array.copy()


def as_floats(values: Any, shape: tuple[int, ...] | None = None) -> Floats:
    """A writable C-ordered array: any other layout would make numba compile each kernel again."""
    return _as_plain(values, np.float64, shape)


def as_ints(values: Any, shape: tuple[int, ...] | None = None) -> Ints:
    """The integer counterpart of `as_floats`."""
    return _as_plain(values, np.int64, shape)
