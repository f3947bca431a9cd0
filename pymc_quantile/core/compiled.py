"""How kernels are compiled, and the array types that they take."""

import gc
import inspect
import re
import sys
from collections.abc import Callable
from functools import cache, wraps
from hashlib import sha256
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import overload
from numpy.typing import NDArray

from pymc_quantile.progress import note_compiling

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Positions = Ints | Mask | list[int] | slice
Function = TypeVar("Function", bound=Callable[..., Any])

# Left unset, `_nrt` and `fastmath` would be taken from whichever kernel called this one first.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": True, "fastmath": False}


@cache
def _fingerprint(module: str) -> str:
    """A hash of a module's text, and of the modules of this package that it imports, however indirectly."""
    text = inspect.getsource(sys.modules[module])
    for parent, name in re.findall(r"^from (pymc_quantile\S*) import (\w*)", text, re.MULTILINE):
        text += _fingerprint(f"{parent}.{name}" if f"{parent}.{name}" in sys.modules else parent)
    return sha256(text.encode()).hexdigest()[:16]


class _WhileCompiling(event.Listener):
    """Explains the wait, and pauses the garbage collector, which numba's many objects would keep busy."""

    paused_for: object = None

    def on_start(self, compilation: event.Event) -> None:
        dispatcher = compilation.data["dispatcher"]
        if (dispatcher.py_func.__module__ or "").startswith("pymc_quantile."):
            note_compiling()
            if gc.isenabled():
                gc.disable()
                self.paused_for = dispatcher

    def on_end(self, compilation: event.Event) -> None:
        if compilation.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


event.register("numba:compile", _WhileCompiling())


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use and keep the result on disk. Kernels release the GIL, so threads share cores."""
    options = _OPTIONS | options

    @cache
    def for_python() -> Callable[..., Any]:
        try:
            return numba.njit(function, cache=True, **options)
        except RuntimeError:  # there is no folder to write to
            return numba.njit(function, **options)

    @wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        return for_python()(*arguments, **named)

    # numba's cache goes by a function's name, and does not notice changes in the files of those that it calls.
    function.__qualname__ += f"_{_fingerprint(function.__module__)}"
    # Other kernels get a form without the glue to Python, which takes as long to compile as the function does.
    overload(call, jit_options=options, strict=False)(lambda *arguments, **named: function)
    return cast(Function, call)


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
