"""What the two likelihoods share: turning data into their arguments, and drawing counts."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc import Model
from pymc.distributions.shape_utils import convert_dims, rv_size_is_none
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_quantile.core.checks import check_counts
from pymc_quantile.data.tabulation import Censoring, Tabulation
from pymc_quantile.distributions.parameters import as_alpha, as_checked, as_vector, current_shape
from pymc_quantile.distributions.random_variable import over_batch
from pymc_quantile.distributions.truncated_dirichlet import draw_theta


def as_counts(counts: Any, name: str, n_cells: int | None) -> TensorVariable:
    """Counts over the support."""

    def check(values: Any, *_: Any) -> Any:
        return check_counts(values, name)

    return as_vector(counts, name, check, n_cells)


def count_parameters(alpha: TensorVariable, n: Any, **counts: Any) -> list[TensorVariable]:
    """``n`` and the named counts as tensors; counts that are None become zeros."""
    n_cells, zeros = current_shape(alpha)[-1], pt.zeros(alpha.type.shape[-1] or alpha.shape[-1], "int64")
    tensors = [zeros if value is None else as_counts(value, name, n_cells) for name, value in counts.items()]
    return [as_checked(n, lambda known: check_counts(known, "n")), *tensors]


def draw_counts(alpha: NDArray[Any], k: Any, tau: Any, n: Any, rng: np.random.Generator) -> NDArray[Any]:
    """Counts of n values from a fresh θ."""
    theta = draw_theta(alpha, k, tau, rng)
    return rng.multinomial(check_counts(n, "n"), theta / theta.sum(axis=-1, keepdims=True))


def counts_at(size: Any, k: TensorVariable, alpha: TensorVariable, tau: TensorVariable, n: Any) -> Any:
    """All n values on cell k."""
    zeros = pt.zeros_like(alpha * tau[..., None], "int64")
    counts = zeros + pt.eq(pt.arange(alpha.shape[-1]), k[..., None]) * n[..., None].astype("int64")
    return counts if rv_size_is_none(size) else over_batch(counts, tuple(size))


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
    model: Model, data: Tabulation, censoring: Censoring, copies: tuple[int, ...], given: dict[str, Any]
) -> dict[str, Any]:
    """A likelihood's keywords for a `Tabulation`. ``copies`` is the shape of any axes before the groups."""
    if repeated := sorted({"n", "right_censored", "left_censored"} & given.keys()):
        raise ValueError(f"`observed` is a tabulation, which already holds `{repeated[0]}`. Leave that out.")
    matching = _matching_dims(model, data)
    dims = convert_dims(given.get("dims"))
    if dims is None and not copies and any(matching):
        dims = tuple(matching)
    elif dims is not None and len(dims) == len(copies) + 1:
        dims = (*dims, matching[1])
    sides = {"right_censored": censoring.right, "left_censored": censoring.left}
    return (
        given
        | {
            "observed": np.broadcast_to(data.counts, (*copies, *data.counts.shape)),
            "n": data.n_rows,
            "dims": dims,
        }
        | {name: counts for name, counts in sides.items() if counts.any()}
    )


def observed_arguments(given: dict[str, Any]) -> dict[str, Any]:
    """Check ``observed`` counts against ``alpha``, and let them set the shape and the number of values."""
    if given.get("observed") is None:
        return given
    observed = given["observed"]
    if hasattr(observed, "columns") and not np.issubdtype(np.asarray(observed).dtype, np.number):
        raise TypeError("`observed` must be counts. Turn a table into counts with `pymc_quantile.tabulate`.")
    counts = as_counts(observed, "observed", None)
    n_cells = current_shape(counts)[-1]
    sides = [given[name] for name in ("right_censored", "left_censored") if given.get(name) is not None]
    n = sum((as_counts(side, "censored counts", n_cells).sum(axis=-1) for side in sides), counts.sum(axis=-1))
    is_symbolic = isinstance(observed, Variable)
    shape = {} if "size" in given else {"shape": tuple(counts.shape) if is_symbolic else counts.type.shape}
    return (
        {"n": n, **shape}
        | given
        | {"observed": observed if is_symbolic else counts.data, "alpha": as_alpha(given["alpha"], n_cells)}
    )


def check_fits_observed(arguments: dict[str, Any], **batches: tuple[int | None, ...]) -> None:
    """Each parameter has one entry for all groups in ``observed``, or one for each."""
    if arguments.get("observed") is None:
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
