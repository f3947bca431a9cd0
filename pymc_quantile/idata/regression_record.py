"""What a regression's result holds beside its draws. It is numbers and JSON, and docs/format.md describes it."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.compat import Result, get_group
from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.formulas.design import Design
from pymc_quantile.idata import record
from pymc_quantile.idata.migrations import regression_4
from pymc_quantile.idata.regression_table import Level, RegressionTable
from pymc_quantile.residuals.learned import Residuals
from pymc_quantile.residuals.ties import Ties

# `regress` keeps the draws of the shifts in this group, out of the way of `az.summary`.
PARTS_GROUP = "posterior_parts"
_PLAIN = ("link", "value_name", "unit", "n_dropped")


class RegressionRecord(NamedTuple):
    """A record, read back, with the draws that belong to it."""

    table: RegressionTable
    tau: Floats  # the levels as they were fitted: 0-d for a single one
    levels: list[Level]  # with no draws yet
    given_priors: list[int]  # the coefficients whose priors the user gave
    is_current: bool  # results in format 4 keep the answers that they gave
    posterior: xr.Dataset
    parts: xr.Dataset | None  # the draws that only the rows' distributions need, if they are kept apart


def write_regression(
    table: RegressionTable,
    tau: Floats,
    residuals: Sequence[Residuals],
    prior_draws: Sequence[Mapping[str, Floats] | None] | None = None,
    given_priors: Sequence[int] = (),
) -> xr.Dataset:
    """The record, for the ``constant_data`` group. ``prior_draws`` has each level's variables, with draws first."""
    labels = table.design.patterns.select_dtypes("category")
    numbers = table.design.patterns.drop(columns=labels.columns)
    settings: dict[str, Any] = {
        "labels": [],
        "numbers": {name: str(column.dtype) for name, column in numbers.items()},
        **{name: getattr(table, name) for name in _PLAIN},
        "formula": table.design.formula.text,
        "design": table.design.state,
        "tau": tau.tolist(),
        "ties": list(map(float, table.ties)),
        "given_priors": list(map(int, given_priors)),
        "packed": {},
    }
    parts: dict[str, Any] = {}
    if labels.shape[1]:
        settings["labels"], codes = record.encode_labels(labels)
        parts["codes"] = ("pattern label", codes)
    for place, (_, column) in enumerate(numbers.items()):
        parts[f"numbers_{place}"] = ("pattern", column.astype(float if column.dtype.kind == "f" else "int64"))
    parts["format"] = ("settings", [record.FORMAT_VERSION])
    parts["rows"] = ("row field", np.column_stack(table.rows))
    if table.weights is not None:
        parts["weights"] = ("pattern", table.weights)
    # Many small arrays are laid end to end, as a variable for each would fill the result.
    packed = {f"residuals_{place}": own.to_arrays() for place, own in enumerate(residuals)}
    packed |= {f"prior_{place}": dict(own) for place, own in enumerate(prior_draws or ()) if own}
    for name, arrays in packed.items():
        layout = {key: [np.shape(own), np.asarray(own).dtype.name] for key, own in arrays.items()}
        settings["packed"][name] = layout
        parts[name] = (name, np.concatenate(list(arrays.values()), axis=None, dtype=np.float64))
    variables = {
        f"regression_{name}": ([f"regression_{dim}_dim" for dim in dims.split()], np.asarray(values))
        for name, (dims, values) in parts.items()
    }
    # A model passes only numbers and coordinates on to its result, so the text travels as a coordinate.
    return xr.Dataset(variables, {"regression_settings_dim": [json.dumps(settings)]})


def _settings(stored: xr.Dataset) -> dict[str, Any]:
    record.check_format(stored["regression_format"].to_numpy().item())
    settings = json.loads(stored["regression_settings_dim"].to_numpy().item())
    return settings if "design" in settings else regression_4.current_settings(settings)


def _unpacked(stored: xr.Dataset, settings: dict[str, Any], name: str) -> dict[str, Any]:
    arrays, start = {}, 0
    for key, (shape, kind) in settings["packed"].get(name, {}).items():
        values = stored[f"regression_{name}"].to_numpy()[start : start + np.prod(shape, dtype=int)]
        arrays[key], start = values.reshape(shape).astype(kind), start + len(values)
    return arrays


def read_table_of(stored: xr.Dataset, posterior: xr.Dataset | None = None) -> RegressionTable:
    """The table in what `write_regression` made. That of format 4 needs its posterior too."""
    settings, (pattern, *bounds) = _settings(stored), stored["regression_rows"].to_numpy().T
    patterns = pd.DataFrame(index=range(int(pattern.max()) + 1))
    if settings["labels"]:
        patterns = record.decode_labels(settings["labels"], stored["regression_codes"].to_numpy())
    for place, (name, kind) in enumerate(settings["numbers"].items()):
        patterns[name] = pd.Series(stored[f"regression_numbers_{place}"].to_numpy()).astype(kind)
    formula = settings["formula"]
    state = settings.get("design") or regression_4.design_state(formula, patterns, stored, posterior)
    origin, step, floor, ceiling, coarse = settings["ties"]
    return RegressionTable(
        Design(formula, patterns, state),
        PatternRows(pattern.astype(np.int64), *bounds),
        **{name: settings[name] for name in _PLAIN},
        ties=Ties(origin, step, floor, ceiling, bool(coarse)),
        weights=stored["regression_weights"].to_numpy() if "regression_weights" in stored else None,
    )


def is_regression(idata: Result) -> bool:
    stored = None if isinstance(idata, xr.DataArray) else get_group(idata, "constant_data")
    return stored is not None and "regression_format" in stored


def read_regression_record(idata: Result) -> RegressionRecord:
    """The record in a result for which `is_regression` holds."""
    stored: Any = get_group(idata, "constant_data")
    settings, posterior = _settings(stored), record.posterior_of(idata)
    tau = np.asarray(settings["tau"], np.float64)
    if "design" not in settings:
        parts: Any = get_group(idata, regression_4.SHAPE_GROUP) or posterior
        posterior = regression_4.with_current_names(posterior)
        table = read_table_of(stored, posterior)
        levels = regression_4.read_levels(stored, settings, table.design, parts)
        return RegressionRecord(table, tau, levels, [], False, posterior, parts)
    table, levels = read_table_of(stored), []
    for place, level in enumerate(tau.ravel().tolist()):
        residuals = Residuals.from_arrays(_unpacked(stored, settings, f"residuals_{place}"))
        drawn = _unpacked(stored, settings, f"prior_{place}")
        prior = {name: own.reshape(len(own), -1) for name, own in drawn.items()}
        levels.append(Level(table.design, level, residuals, prior))
    parts = get_group(idata, PARTS_GROUP)
    return RegressionRecord(table, tau, levels, settings["given_priors"], True, posterior, parts)
