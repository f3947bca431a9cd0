"""The parameters that both likelihoods have after their first: a `ThetaPrior` and `GroupCounts`, as tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_quantile.aliases import TensorLike
from pymc_quantile.core.checks import check_counts, check_index, check_tau
from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.distributions.ancestry import is_fixed
from pymc_quantile.distributions.array_op import ArrayOp
from pymc_quantile.distributions.densities import at_cell
from pymc_quantile.distributions.parameters import all_hold, validity
from pymc_quantile.distributions.pinned_prior import PinnedPrior
from pymc_quantile.distributions.random_variable import batch_shape, over_batch
from pymc_quantile.distributions.truncated_dirichlet import draw_theta

KINDS = GroupCounts._fields[1:]
_CORES = {"alpha": "j", "tau": "", "shapes": "c,d", "share": "c", "tempering": "", "tests_shapes": ""}
_CORES |= {"tilts": "e"} | dict.fromkeys(KINDS, "j")
# ``n`` comes first, as only draws depend on it.
NAMES = ("n", *_CORES)
SIGNATURE = ",".join(f"({core})" for core in ("", *_CORES.values())) + "->[rng],(j)"
_NDIMS = [len(core.replace(",", "")) for core in _CORES.values()]


def unpack(
    exact: Ints, alpha: Floats, tau: Floats, *rest: NDArray[Any]
) -> tuple[ThetaPrior, GroupCounts, Floats]:
    """The prior, the counts and the levels of groups of any batch shape, each as one row or one for each."""
    shapes, share, tempering, tests_shapes, tilts, *kinds = rest
    fields = alpha, shapes, share, float(tempering), bool(tests_shapes)
    prior = PinnedPrior(*fields, tilts=tilts) if tilts.size else ThetaPrior(*fields)
    return (
        prior.flattened(exact.shape[:-1]),
        GroupCounts.of(exact, *kinds),
        as_floats(tau, None if tau.size == 1 else exact.shape[:-1]).ravel(),
    )


def _log_table(exact: Ints, *parameters: NDArray[Any], k: Ints | None = None) -> Floats:
    if not all_hold(conditions(parameters)):
        return np.full(exact.shape, np.nan)
    # A row with a negative count is outside the support, and the logp gives it −inf.
    prior, counts, levels = unpack(np.maximum(exact, 0), *parameters)
    return prior.log_table_at_own_levels(counts, levels, k).reshape(*exact.shape[:-1], -1)


def _log_table_at(k: Ints, *inputs: NDArray[Any]) -> Floats:
    return _log_table(*inputs, k=as_ints(k).ravel())[..., 0]


def log_table(*inputs: TensorVariable) -> TensorVariable:
    """The log likelihood of every cell, from the exact counts and the parameters after ``n``."""
    return ArrayOp(_log_table)(over_batch(inputs[0], batch_shape(inputs, [1, *_NDIMS])), *inputs[1:])


def log_table_at(k: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
    """The log likelihood of cell k: a look-up if the table never changes, and otherwise that entry alone."""
    if is_fixed(*inputs):
        return at_cell(log_table(*inputs), k)
    batch = batch_shape([k, *inputs], [0, 1, *_NDIMS])
    cells = pt.broadcast_to(pt.clip(k, 0, inputs[0].shape[-1] - 1), batch)
    return ArrayOp(_log_table_at)(cells, over_batch(inputs[0], batch), *inputs[1:])


def conditions(parameters: Sequence[TensorLike]) -> list[TensorLike]:
    """What ``check_parameters`` must ask of the parameters after ``n``."""
    return [*validity(*parameters[:2]), *(counts >= 0 for counts in parameters[-len(KINDS) :])]


def draw_counts(
    shape: tuple[int, ...], k: Ints, rng: Generator, n: Ints, *parameters: NDArray[Any]
) -> NDArray[Any]:
    """Counts of n values from a fresh θ. A fractional n is shared among the nearest whole number of values."""
    prior, _, tau = unpack(np.zeros(shape, np.int64), *parameters)
    cells = as_ints(check_index(k, shape[-1]), shape[:-1]).ravel()
    theta = draw_theta(prior.draw_new_alphas(cells, check_tau(tau), rng), cells, tau, rng).reshape(shape)
    whole = np.maximum(np.round(n), n > 0) if n.dtype.kind == "f" else n
    counts = rng.multinomial(check_counts(whole, "n"), theta / theta.sum(axis=-1, keepdims=True))
    return counts * (n / np.maximum(whole, 1))[..., None] if n.dtype.kind == "f" else counts
