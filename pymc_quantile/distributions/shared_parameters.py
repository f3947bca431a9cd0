"""The parameters that both likelihoods have after their first: a `ThetaPrior` and `GroupCounts`, as tensors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.tensor import TensorVariable

from pymc_quantile.aliases import TensorLike
from pymc_quantile.core.checks import check_counts, check_index, check_tau
from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.distributions.ancestry import is_fixed
from pymc_quantile.distributions.dirichlets import draw_theta, validity
from pymc_quantile.distributions.parameters import Shape, as_alpha, as_tau, check_batches, current_shape
from pymc_quantile.distributions.random_variable import ArrayOp, at_cell, batch_shape, over_batch

KINDS = GroupCounts._fields[1:]
# Each parameter's core axes. ``n`` comes first, as only draws depend on it.
CORES = {"n": "", "alpha": "j", "tau": "", "shapes": "c,d", "share": "c", "tempering": "", "tests_shapes": ""}
CORES |= {"tilts": "e"} | dict.fromkeys(KINDS, "j")
NAMES = tuple(CORES)
_NDIMS = [len(CORES[name].replace(",", "")) for name in NAMES[1:]]
# The prior, the counts and the levels of some groups, each with one row for all of them or one for each.
Unpacked = tuple[ThetaPrior, GroupCounts, Floats]


@dataclass(frozen=True, eq=False)
class PinnedPrior(ThetaPrior):
    """A prior with given log tilts for the groups with latent values, whose rows `GroupCounts` cannot hold."""

    tilts: Floats = field(kw_only=True)  # groups by shapes, with zeros for other groups

    def _with_rows(self, choose: Callable[[Floats], Floats]) -> Self:
        tilts = choose(self.tilts) if self.tilts.size > self.tilts.shape[-1] else self.tilts.ravel()
        return replace(super()._with_rows(choose), tilts=tilts)

    def _tilting(self, counts: GroupCounts, evidences: Floats) -> tuple[Floats, Floats]:
        tilts, change = super()._tilting(counts, evidences)
        if not counts.imputed.any():
            return tilts, change  # as for c_k, which comes before any data
        is_pinned = self.tilts.any(axis=-1, keepdims=True)  # such tilts leave the total evidence as it is
        return np.where(is_pinned, self.tilts, tilts), np.where(is_pinned.ravel(), 0.0, change)


def prior_shape(alpha: TensorLike, n_cells: int | None = None) -> Shape:
    """The batch shape of what was given as ``alpha``, and then the number of support points. It checks ``alpha``."""
    if not isinstance(alpha, ThetaPrior):
        return current_shape(as_alpha(alpha, n_cells))
    *batch, n_cells = prior_shape(alpha.alpha, n_cells)
    return (*(batch or alpha.share.shape[:-1]), n_cells)


def pack(alpha: TensorLike, tau: TensorLike, counts: dict[str, Any], **first: Shape) -> list[Any]:
    """The parameters, checked. ``counts`` has ``n`` and any kinds and tilts, and ``first`` the first one's batch."""
    n, tau = pt.as_tensor(counts["n"]), as_tau(tau)
    check_batches(**first, alpha=prior_shape(alpha)[:-1], tau=current_shape(tau), n=current_shape(n))
    prior = alpha if isinstance(alpha, ThetaPrior) else ThetaPrior(alpha)
    common = as_alpha(prior.alpha)
    mixture = prior.shapes, prior.share, np.float64(prior.tempering), np.int64(prior.tests_shapes)
    zeros = pt.zeros(common.type.shape[-1] or common.shape[-1], "int64")
    kinds = [counts.get(kind, zeros) for kind in KINDS]
    return [n, common, tau, *mixture, counts.get("tilts", np.empty(0)), *kinds]


def unpack(exact: Ints, alpha: Floats, tau: Floats, *rest: np.ndarray) -> Unpacked:
    """From the exact counts, of any batch shape, and the values of the parameters after ``n``."""
    shapes, share, tempering, tests_shapes, tilts, *kinds = rest
    fields = alpha, shapes, share, float(tempering), bool(tests_shapes)
    prior = PinnedPrior(*fields, tilts=tilts) if tilts.size else ThetaPrior(*fields)
    levels = as_floats(tau, None if tau.size == 1 else exact.shape[:-1]).ravel()
    return prior.flattened(exact.shape[:-1]), GroupCounts.of(exact, *kinds), levels


def _log_table(exact: Ints, *parameters: np.ndarray, k: Ints | None = None) -> Floats:
    if not all(condition.all() for condition in conditions(parameters)):
        return np.full(exact.shape, np.nan)  # JAX samplers leave out `check_parameters`
    # A row with a negative count is outside the support, and the logp gives it −inf.
    prior, counts, levels = unpack(np.maximum(exact, 0), *parameters)
    return prior.log_table_at_own_levels(counts, levels, k).reshape(*exact.shape[:-1], -1)


def _log_table_at(k: Ints, *inputs: np.ndarray) -> Floats:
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


def draw_counts(shape: tuple[int, ...], rng: Generator, k: Ints, n: Ints, *parameters: np.ndarray) -> Any:
    """Counts of n values from a fresh θ. A fractional n is shared among the nearest whole number of values."""
    prior, _, tau = unpack(np.zeros(shape, np.int64), *parameters)
    cells = as_ints(check_index(k, shape[-1]), shape[:-1]).ravel()
    alphas = prior.draw_new_alphas(cells, check_tau(tau), rng)
    theta = draw_theta((len(cells), shape[-1]), rng, alphas, cells, tau).reshape(shape)
    whole = np.maximum(np.round(n), n > 0) if n.dtype.kind == "f" else n
    counts = rng.multinomial(check_counts(whole, "n"), theta / theta.sum(axis=-1, keepdims=True))
    return counts * (n / np.maximum(whole, 1))[..., None] if n.dtype.kind == "f" else counts
