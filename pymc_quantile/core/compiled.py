"""How kernels are compiled, and the array types that they take."""

from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Positions = Ints | Mask | list[int] | slice
Function = TypeVar("Function", bound=Callable[..., Any])


_SOURCES = sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.rglob("*.py"))))).digest()


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use and keep the result on disk. Kernels release the GIL, so threads share cores."""
    # Left unset, these two would be taken from whichever kernel called this one first.
    options = {"_nrt": True, "fastmath": False} | options
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    # With no folder to write to, each process compiles; with the compiler off, there is nothing to keep.
    with suppress(RuntimeError, AttributeError):
        compiled.enable_caching()
        # numba watches only the kernel's own file, and would go on running old copies of those that it calls.
        own = Path(function.__code__.co_filename).read_bytes()
        compiled._cache._cache_file._source_stamp = sha256(_SOURCES + own).digest()
    return compiled


def vector_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered so that they vectorise. Infinities keep their meaning."""
    return kernel(function, fastmath={"reassoc", "contract"})


def borrowing_kernel(function: Function) -> Function:
    """A kernel that makes no array, and so need not count references, which is slow for records of many arrays."""
    return kernel(function, _nrt=False, fastmath={"contract"})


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
