"""Turning arguments into tensors. Values that are known are checked at once; the rest are checked in the logp."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.compile import Mode, SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_quantile.aliases import TensorLike
from pymc_quantile.core.checks import check_alpha, check_index, check_tau
from pymc_quantile.distributions.ancestry import is_fixed, prior_of

Shape = tuple[int | None, ...]
UNCOMPILED = Mode(linker="py", optimizer=None)
# Stands for infinity in graphs where that would make a sum or a gradient NaN.
HUGE = 1e30


def current_value(expression: TensorLike) -> Any:
    """The value of an expression in constants and data, without compiling anything. Numbers come back as they are."""
    if isinstance(expression, Constant):
        return expression.data
    if isinstance(expression, SharedVariable):
        return expression.get_value()
    return expression.eval(mode=UNCOMPILED) if isinstance(expression, Variable) else expression


def current_shape(tensor: TensorVariable) -> Shape:
    """The shape, given the model's present coordinates and data; None where it cannot be known."""
    if None not in tensor.type.shape:
        return tensor.type.shape
    [shape] = constant_fold([tensor.shape], raise_not_constant=False)
    if isinstance(shape, Variable) and not is_fixed(shape):
        return tensor.type.shape
    return tuple(map(int, current_value(shape)))


def as_checked(value: Any, check: Callable[[Any], Any]) -> TensorVariable:
    """A tensor whose value, if known, has passed ``check``."""
    if isinstance(value, list | tuple) and any(isinstance(entry, Variable) for entry in value):
        value = pt.stack(value)
    if not isinstance(value, Variable):
        return pt.as_tensor(check(value))
    if isinstance(value, Constant | SharedVariable):
        check(current_value(value))
    return pt.as_tensor(value)


def as_tau(tau: TensorLike) -> TensorVariable:
    return as_checked(tau, check_tau).astype("float64")


def as_vector(value: Any, name: str, check: Callable[..., Any], n_cells: int | None) -> TensorVariable:
    """An argument with the support on its last axis."""
    tensor = as_checked(value, lambda known: check(known, n_cells, name))
    if tensor.ndim == 0:
        raise ValueError(f"`{name}` is a scalar, but needs one entry for each support point.")
    if n_cells is not None and (length := current_shape(tensor)[-1]) not in (None, n_cells):
        raise ValueError(
            f"`{name}` has length {length} on its last axis, but the support has {n_cells} points. "
            "Give one entry for each point."
        )
    return tensor


def as_alpha(alpha: TensorLike, n_cells: int | None = None) -> TensorVariable:
    return as_vector(alpha, "alpha", check_alpha, n_cells).astype("float64")


def as_index(k: TensorLike, n_cells: int | None) -> TensorVariable:
    """Positions on the support."""
    tensor = as_checked(k, lambda known: check_index(known, n_cells))
    if not np.issubdtype(tensor.dtype, np.integer):
        if isinstance(tensor, Constant | SharedVariable):
            return tensor.astype("int64")
        raise TypeError(
            f"`k` must be an integer position on the support, but has type {tensor.dtype}. "
            "Pass the `pm.Categorical` variable itself, not the quantile's value."
        )
    p = None if n_cells is None else prior_of(tensor)
    if p is not None and (length := current_shape(p)[-1]) not in (None, n_cells):
        raise ValueError(
            f"`k` has {length} categories, but the support has {n_cells} points. Give its `p` one entry for each point."
        )
    return tensor


def check_batches(**shapes: Shape) -> None:
    """The arguments' shapes, without the support's axis, must broadcast, and to that of any ``observed``."""
    for (other, groups), (name, batch) in combinations(shapes.items(), 2):
        may_grow = other != "observed"
        pairs = [pair for pair in zip(batch[::-1], groups[::-1], strict=False) if None not in pair]
        fits = all(own in (1, length) or (may_grow and length == 1) for own, length in pairs)
        if not fits or (len(batch) > len(groups) and not may_grow):
            raise ValueError(
                f"`{name}` is given for groups of shape {batch}, but `{other}` has groups of shape {groups}. "
                "Give one entry for all groups, or one for each."
            )
