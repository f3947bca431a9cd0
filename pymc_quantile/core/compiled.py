"""How kernels are compiled, and the array types that they take."""

import gc
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property, update_wrapper
from hashlib import sha256
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

from pymc_quantile.progress import compiling

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Positions = Ints | Mask | list[int] | slice
Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def _sources(module: str) -> frozenset[str]:
    """The text of a module, and of those in this package that it imports, however indirectly."""
    text = inspect.getsource(sys.modules[module])
    imports = re.findall(r"^from (pymc_quantile\S*) import (\w*)", text, re.MULTILINE)
    modules = [
        f"{parent}.{name}" if f"{parent}.{name}" in sys.modules else parent for parent, name in imports
    ]
    return frozenset({text}.union(*map(_sources, modules)))


@contextmanager
def _collector_paused() -> Iterator[None]:
    """numba makes so many objects that Python would keep searching all of PyMC's for garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Kernel:
    """A function with two compiled forms, each made when first needed.

    Most kernels are only ever called by others, and the glue to Python takes as long to compile as they do.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        self._options = options

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.for_python(*arguments, **named)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    def _dispatcher(self, **more: Any) -> Any:
        return numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **self._options, **more)(
            self._function
        )

    @cached_property
    def for_python(self) -> Any:
        compiled = self._dispatcher()
        compiled._compiler.compile = compiling()(_collector_paused()(compiled._compiler.compile))
        # With no folder to write to, each process compiles.
        with suppress(RuntimeError):
            compiled.enable_caching()
            # numba watches only the kernel's own file, and would go on running old copies of those that it calls.
            sources = "".join(sorted(_sources(self._function.__module__))).encode()
            compiled._cache._cache_file._source_stamp = sha256(sources).digest()
        return compiled

    @cached_property
    def _numba_type_(self) -> Any:
        """What another kernel calls."""
        inner = self._dispatcher(no_cpython_wrapper=True)
        # numba would compile one copy for an argument that is a constant, and another for a variable.
        find = inner.get_call_template
        inner.get_call_template = lambda arguments, named: find([*map(types.unliteral, arguments)], named)
        self._inner = inner  # its type holds it only weakly
        return numba.typeof(inner)


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use and keep the result on disk. Kernels release the GIL, so threads share cores."""
    if numba.config.DISABLE_JIT:
        return function
    # Left unset, these two would be taken from whichever kernel called this one first.
    return cast(Function, _Kernel(function, {"_nrt": True, "fastmath": False} | options))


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
