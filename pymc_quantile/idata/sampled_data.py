"""Evaluating a model at its draws, and on the data that it was sampled with, whatever ``pm.set_data`` did since."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pytensor.scalar as ps
import xarray as xr
from numpy.typing import NDArray
from pymc import Model
from pytensor import function
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_quantile.compat import Result, get_group
from pymc_quantile.distributions.ancestry import made_by, random_parents, without_copies
from pymc_quantile.distributions.parameters import current_value
from pymc_quantile.warning import warn_user


def at_draws(
    model: Model, posterior: xr.Dataset, expression: TensorVariable, *given: TensorVariable, mode: Any = None
) -> tuple[Callable[..., Any], list[list[Any]]]:
    """The expression as a function of ``given`` and of its other variables, and those others at every draw."""
    seen = [term for term in random_parents(expression) if term in model.observed_RVs]
    expression = graph_replace(expression, {term: model.rvs_to_values[term] for term in seen})
    for parent in random_parents(expression):
        if parent not in given and parent.name not in posterior:
            raise ValueError(
                f"The posterior has no draws of {parent.name!r}. Pass the model that was sampled, and keep that "
                "variable in `var_names`."
            )
    used = set(ancestors([expression], model.free_RVs)) - set(given)
    parents = [one for one in dict.fromkeys(model.free_RVs) if one in used and one.name in posterior]
    draws = [posterior[parent.name].transpose("chain", "draw", ...).to_numpy() for parent in parents]
    samples = np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"])
    options = {"mode": mode, "allow_input_downcast": True, "on_unused_input": "ignore"}
    evaluate = function([*given, *parents], expression, **options)
    return evaluate, [[values[sample] for values in draws] for sample in samples]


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

    def times(*groups: str) -> dict[str, pd.Timestamp]:
        stamps = {name: getattr(get_group(idata, name), "attrs", {}).get("created_at") for name in groups}
        return {name: pd.to_datetime(stamp, utc=True) for name, stamp in stamps.items() if stamp}

    drawn = times("posterior", "prior", "posterior_predictive", "predictions")
    return "posterior" in drawn and any(
        min(drawn, key=lambda name: abs(drawn[name] - time)) != "posterior"
        for time in times("constant_data", "observed_data").values()
    )


@contextmanager
def data_as_sampled(idata: Result, model: Model) -> Iterator[None]:
    """Within the block, the data behind the likelihoods are as they were sampled. A change gets a warning."""
    if not isinstance(model, Model):
        raise TypeError(f"`model` must be the `pm.Model` that was sampled, got {type(model).__name__}.")
    used = set(ancestors([*model.observed_RVs, *(model.rvs_to_values[term] for term in model.observed_RVs)]))
    stored = {data: then for data, then in _stored(idata, model).items() if data in used}
    for data, then in stored.items():
        # Overwriting does no harm if the values are still those with which the model was written.
        first = getattr(data.tag, "value_when_written", None)
        is_as_written = first is not None and not _differs(first, then)
        if isinstance(data, SharedVariable) and not is_as_written and _was_overwritten(idata):
            raise ValueError(
                f"Predictive sampling has overwritten the data in `idata`, so the values of {data.name!r} that were "
                "sampled are lost. Sample again, and call this function before you extend the result, or keep the "
                "predictive draws in a result of their own."
            )
    changed = {data: then for data, then in stored.items() if _differs(current_value(data), then)}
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
            data.set_value((then if data.ndim else then.reshape(())).astype(data.dtype))
        yield
    finally:
        for data, now in present.items():
            data.set_value(now)
