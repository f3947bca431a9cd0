"""Evaluating a model on the data that it was sampled with, whatever ``pm.set_data`` has done since."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pytensor.scalar as ps
from numpy.typing import NDArray
from pymc import Model
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_quantile.compat import Result, get_group
from pymc_quantile.distributions.ancestry import made_by, without_copies
from pymc_quantile.distributions.parameters import current_value
from pymc_quantile.idata.conditional_rows import conditional_terms
from pymc_quantile.idata.likelihood_view import likelihood_terms
from pymc_quantile.warning import warn_user


def _stored(idata: Result, model: Model) -> dict[TensorVariable, NDArray[Any]]:
    """The model's data variables, with the values that ``pm.sample`` copied to the result."""
    constant: Any = get_group(idata, "constant_data") or {}
    observed: Any = get_group(idata, "observed_data") or {}
    stored = {data: constant[data.name].to_numpy() for data in model.data_vars if data.name in constant}
    for term in model.observed_RVs:
        value = without_copies(model.rvs_to_values[term])
        if term.name in observed:
            source = without_copies(value.owner.inputs[0]) if made_by(value, ps.Cast) else value
            stored.setdefault(source, observed[term.name].to_numpy())
    return stored


def _differs(now: NDArray[Any], then: NDArray[Any]) -> bool:
    # ArviZ gives a scalar a dimension.
    return not np.array_equal(np.atleast_1d(now), np.atleast_1d(then), equal_nan=True)


def _was_overwritten(idata: Result) -> bool:
    """Whether the result's data were made with predictive draws, and not with the posterior."""
    made = {}
    for name in (
        "constant_data",
        "observed_data",
        "posterior",
        "prior",
        "posterior_predictive",
        "predictions",
    ):
        if stamp := getattr(get_group(idata, name), "attrs", {}).get("created_at"):
            made[name] = pd.to_datetime(stamp, utc=True)
    stamps = [made.pop(name) for name in ("constant_data", "observed_data") if name in made]
    return "posterior" in made and any(
        min(made, key=lambda name: abs(made[name] - stamp)) != "posterior" for stamp in stamps
    )


def _refuse_overwritten(idata: Result, stored: dict[TensorVariable, NDArray[Any]]) -> None:
    """Overwriting does no harm if the values are still those with which the model was written."""
    for data, held in stored.items():
        first = getattr(data.tag, "value_when_written", None)
        if (
            isinstance(data, SharedVariable)
            and (first is None or _differs(first, held))
            and _was_overwritten(idata)
        ):
            raise ValueError(
                f"Predictive sampling has overwritten the data in `idata`, so the values of {data.name!r} that were "
                "sampled are lost. Sample again, and call this function before you extend the result, or keep the "
                "predictive draws in a result of their own."
            )


@contextmanager
def data_as_sampled(idata: Result, model: Model) -> Iterator[None]:
    """Within the block, the data behind our likelihoods are as they were sampled. A change gets a warning."""
    terms = [*(conditional_terms(model) or likelihood_terms(model)), *model.observed_RVs]
    used = set(ancestors([*terms, *(model.rvs_to_values[term] for term in model.observed_RVs)]))
    stored = {data: then for data, then in _stored(idata, model).items() if data in used}
    _refuse_overwritten(idata, stored)
    changed = {
        data: then.reshape(()) if data.ndim == 0 else then
        for data, then in stored.items()
        if _differs(current_value(data), then)
    }
    if not all(isinstance(data, SharedVariable) for data in changed):
        raise ValueError(
            "The data of `model` are not those that `idata` holds. Pass the model that was sampled, and a result "
            "from which no groups have been selected away."
        )
    if changed:
        names = ", ".join(sorted(repr(data.name) for data in changed))
        warn_user(
            f"The model's `pm.Data` {names} has changed since sampling. The values that were sampled, which "
            "`idata` holds, are used instead. To learn from the new data, call `pm.sample` again."
        )
        for name in ("posterior", "constant_data", "observed_data"):
            for dim, size in getattr(get_group(idata, name), "sizes", {}).items():
                if isinstance(length := model.dim_lengths.get(dim), SharedVariable):
                    changed[length] = np.array(size)
    present = {data: data.get_value() for data in changed}
    try:
        for data, then in changed.items():
            data.set_value(then.astype(data.dtype))
        yield
    finally:
        for data, now in present.items():
            data.set_value(now)
