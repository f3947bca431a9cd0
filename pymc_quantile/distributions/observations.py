"""What the two likelihoods share: turning data into their arguments."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import Model, modelcontext
from pymc.data import MinibatchOp
from pymc.distributions.shape_utils import convert_dims, rv_size_is_none
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_quantile.aliases import TensorLike
from pymc_quantile.core.checks import check_counts
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.data.worth import LEVELS
from pymc_quantile.distributions.ancestry import is_fixed, made_by
from pymc_quantile.distributions.parameters import (
    as_alpha,
    as_checked,
    as_tau,
    as_vector,
    check_batches,
    current_shape,
    current_value,
)
from pymc_quantile.distributions.random_variable import over_batch
from pymc_quantile.distributions.replicate_sizes import observed_rows
from pymc_quantile.distributions.shared_parameters import KINDS


def as_counts(counts: TensorLike, name: str, n_cells: int | None) -> TensorVariable:
    """Counts over the support."""

    def check(values: Any, *_: Any) -> Any:
        return check_counts(values, name)

    return as_vector(counts, name, check, n_cells)


def _common_alpha(alpha: TensorLike, n_cells: int | None = None) -> TensorVariable:
    return as_alpha(alpha.alpha if isinstance(alpha, ThetaPrior) else alpha, n_cells)


def prior_shape(alpha: TensorLike, n_cells: int | None = None) -> tuple[int | None, ...]:
    """The batch shape of what was given as ``alpha``, and then the number of support points."""
    *batch, n_cells = current_shape(_common_alpha(alpha, n_cells))
    return (*(batch or (alpha.share.shape[:-1] if isinstance(alpha, ThetaPrior) else ())), n_cells)


def given_counts(alpha: TensorLike, n: TensorLike, right: TensorLike, left: TensorLike) -> dict[str, Any]:
    """``n`` and the censored counts as a user gave them, checked. Only a tabulation brings fractions."""
    n_cells = prior_shape(alpha)[-1]
    sides = {"right": right, "left": left}
    return {"n": as_checked(n, lambda known: check_counts(known, "n")).astype("int64")} | {
        kind: as_counts(side, f"{kind}_censored", n_cells) for kind, side in sides.items() if side is not None
    }


def shared_tensors(
    alpha: TensorLike, tau: TensorLike, counts: dict[str, Any], **first: tuple[int | None, ...]
) -> list[Any]:
    """The parameters that `shared_parameters` names. ``first`` has the batch shape of the likelihood's own.

    ``counts`` holds ``n``, and whichever kinds of count and tilts there are.
    """
    common = _common_alpha(alpha)
    tau = as_tau(tau)
    n = pt.as_tensor(counts["n"])
    check_batches(**first, alpha=prior_shape(alpha)[:-1], tau=current_shape(tau), n=current_shape(n))
    prior = alpha if isinstance(alpha, ThetaPrior) else ThetaPrior(np.empty(0))
    weighing = np.float64(prior.tempering), np.int64(prior.tests_shapes), counts.get("tilts", np.empty(0))
    zeros = pt.zeros(common.type.shape[-1] or common.shape[-1], "int64")
    return [
        n,
        common,
        tau,
        prior.shapes,
        prior.share,
        *weighing,
        *(counts.get(kind, zeros) for kind in KINDS),
    ]


def counts_at(
    size: TensorLike, k: TensorVariable, n: TensorVariable, alpha: TensorVariable, tau: TensorVariable
) -> Any:
    """All n values on cell k."""
    zeros = pt.zeros_like(alpha * tau[..., None], "int64")
    counts = zeros + pt.eq(pt.arange(alpha.shape[-1]), k[..., None]) * n[..., None]
    return counts if rv_size_is_none(size) else over_batch(counts, tuple(size))


def as_observed(data: Tabulation, tau: TensorLike) -> Tabulation:
    """The table with its rows at what they are worth, to a likelihood that takes the groups to be independent."""
    if data.worth is None:
        return data
    if data.worth.cuts_across:
        raise NotImplementedError(
            "The clusters of this table cut across its groups, so these share an error that a likelihood for each "
            "group cannot hold. Use `fit`, which allows for it, or give the clusters effects in a model of the rows, "
            "with `regress` or `ConditionalQuantile`."
        )
    levels = as_tau(tau)
    return data.for_levels(current_value(levels) if is_fixed(levels) else LEVELS)


def _matching_dims(model: Model, data: Tabulation) -> list[str | None]:
    """The model's dimensions for the groups and the support, where it has these very labels."""
    dims: list[str | None] = []
    for dim, labels in data.coords.items():
        own, declared = list(labels), list(model.coords.get(dim) or ())
        if own != declared and len(own) == len(declared) and set(own) == set(declared):
            raise ValueError(
                f"The model's coordinate {dim!r} has the labels of `observed` in another order, so results would "
                "be mislabelled. Use `pm.Model(coords=data.coords)`, or set the order with `groups=` in `tabulate`."
            )
        dims.append(dim if own == declared else None)
    return dims


def tabulated_arguments(
    name: str, data: Tabulation, counts: GroupCounts, copies: tuple[int, ...], given: dict[str, Any]
) -> dict[str, Any]:
    """A likelihood's keywords for a `Tabulation`. ``copies`` is the shape of any axes before the groups."""
    if repeated := sorted({"n", "right_censored", "left_censored"} & given.keys()):
        raise ValueError(f"`observed` is a tabulation, which already holds `{repeated[0]}`. Leave that out.")
    matching = _matching_dims(modelcontext(None), data)
    dims = convert_dims(given.get("dims"))
    if dims is None and not copies and any(matching):
        dims = tuple(matching)
    elif dims is not None and len(dims) == len(copies) + 1:
        dims = (*dims, matching[1])
    if isinstance(given["alpha"], ThetaPrior):
        given["alpha"].check_suits(data.support, len(data.groups))
    prior_shape(given["alpha"], len(data.support))
    kinds = {kind: getattr(counts, kind).copy() for kind in KINDS if getattr(counts, kind).any()}
    # The type of `n` sets that of the variable.
    dtype = np.float64 if any(kind.dtype.kind == "f" for kind in counts) else np.int64
    n = data.n_rows if dtype is np.float64 else np.round(data.n_rows)
    observed = np.array(np.broadcast_to(counts.exact, (*copies, *counts.exact.shape)), dtype)
    shape = {} if "size" in given else {"shape": observed.shape}
    n = observed_rows(name, observed) + (n - counts.exact.sum(axis=-1)).astype(dtype)
    return shape | given | {"observed": observed, "dims": dims, "_counts": kinds | {"n": n}}


def observed_arguments(name: str, given: dict[str, Any]) -> dict[str, Any]:
    """Check ``observed`` counts against ``alpha``, and let them set the shape and the number of values."""
    observed = given["observed"]
    if observed is None and "n" not in given:
        raise TypeError("Pass `observed`, or `n`, the number of values to draw for each group.")
    sources = ancestors([observed] if isinstance(observed, Variable) else [])
    if given.get("total_size") is not None or any(made_by(source, MinibatchOp) for source in sources):
        raise NotImplementedError(
            "This likelihood takes no minibatches: its table is computed once for all groups, so a batch would be "
            "slower. Pass all the counts as `observed`, and leave out `total_size`."
        )
    if observed is None or "_counts" in given:
        return given
    if hasattr(observed, "columns") and not np.issubdtype(np.asarray(observed).dtype, np.number):
        raise TypeError("`observed` must be counts. Turn a table into counts with `pymc_quantile.tabulate`.")
    counts = as_counts(observed, "observed", None)
    n_cells = current_shape(counts)[-1]
    sides = [given[side] for side in ("right_censored", "left_censored") if given.get(side) is not None]
    n = sum(
        (as_counts(side, "censored counts", n_cells).sum(axis=-1) for side in sides),
        observed_rows(name, counts),
    )
    is_symbolic = isinstance(observed, Variable)
    shape = {} if "size" in given else {"shape": tuple(counts.shape) if is_symbolic else counts.type.shape}
    prior_shape(given["alpha"], n_cells)
    return {"n": n, **shape} | given | {"observed": observed if is_symbolic else counts.data}


def check_fits_observed(arguments: dict[str, Any], **batches: tuple[int | None, ...]) -> None:
    """Each parameter has one entry for all groups in ``observed``, or one for each."""
    if arguments["observed"] is None:
        return
    groups = current_shape(pt.as_tensor(arguments["observed"]))[:-1]
    for name, batch in batches.items():
        pairs = zip(batch[::-1], groups[::-1], strict=False)
        if len(batch) > len(groups) or any(
            None not in pair and pair[0] not in (1, pair[1]) for pair in pairs
        ):
            raise ValueError(
                f"`{name}` is given for groups of shape {batch}, but `observed` has groups of shape {groups}. "
                "Give one entry for all groups, or one for each."
            )


def note_origins(term: TensorVariable, alpha: TensorLike, observed: Any) -> None:
    """Tag the term with its support, if that is known, and the ``pm.Data`` behind it with their present values."""
    term.tag.support = (
        observed.support if isinstance(observed, Tabulation) else getattr(alpha, "support", None)
    )
    for source in ancestors([term, modelcontext(None).rvs_to_values[term]]):
        if isinstance(source, TensorSharedVariable):
            source.tag.value_when_written = source.get_value()
