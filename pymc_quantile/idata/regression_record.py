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
from pymc_quantile.idata.grouping import decode_grouping, encode_grouping
from pymc_quantile.idata.migrations.design_4 import with_current_names
from pymc_quantile.idata.migrations.regression_4 import SHAPE_GROUP, read_format_4
from pymc_quantile.idata.record import FORMAT_VERSION, check_format, posterior_of
from pymc_quantile.idata.regression_draws import FittedLevel, TiltedModel
from pymc_quantile.idata.regression_table import RegressionTable
from pymc_quantile.residuals.learned import Residuals
from pymc_quantile.residuals.ties import Ties

# `regress` keeps the draws of the shifts in this group, out of the way of `az.summary`.
PARTS_GROUP = "posterior_parts"
_PLAIN = ("link", "value_name", "unit", "n_dropped")


class RegressionRecord(NamedTuple):
    """A record, read back, with the draws that belong to it."""

    table: RegressionTable
    tau: Floats  # the levels as they were fitted: 0-d for a single one
    levels: list[FittedLevel]
    given_priors: list[int]  # the coefficients whose priors the user gave
    is_current: bool  # results in format 4 keep the answers that they gave
    posterior: xr.Dataset
    parts: xr.Dataset  # the draws that only the rows' distributions need


def _encode_patterns(patterns: pd.DataFrame) -> tuple[dict[str, Any], dict[str, Any]]:
    labels = patterns.select_dtypes("category")
    described, codes = encode_grouping(labels, np.zeros(len(patterns))) if labels.shape[1] else ([], None)
    arrays = {} if codes is None else {"codes": ("pattern label", codes)}
    numbers = {name: column for name, column in patterns.items() if name not in labels}
    for place, column in enumerate(numbers.values()):
        arrays[f"numbers_{place}"] = (
            "pattern",
            column.astype(float if column.dtype.kind == "f" else "int64"),
        )
    return {"labels": described, "numbers": {name: str(own.dtype) for name, own in numbers.items()}}, arrays


def _decode_patterns(stored: xr.Dataset, settings: dict[str, Any], n_patterns: int) -> pd.DataFrame:
    patterns = pd.DataFrame(index=range(n_patterns))
    if settings["labels"]:
        patterns = decode_grouping(
            settings["labels"], stored["regression_codes"].to_numpy(), np.empty(n_patterns)
        )
    # Format 4 saved only the first letter of a type.
    types = {"b": "bool", "f": "float64", "i": "int64", "u": "int64"}
    for place, (name, kind) in enumerate(settings["numbers"].items()):
        patterns[name] = pd.Series(stored[f"regression_numbers_{place}"].to_numpy()).astype(
            types.get(kind, kind)
        )
    return patterns


def _packed(arrays: Mapping[str, Any]) -> tuple[dict[str, Any], Floats]:
    """Many small arrays as one, with each one's shape and kind. A variable for each would fill the result."""
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    layout = {name: [array.shape, array.dtype.name] for name, array in arrays.items()}
    return layout, np.concatenate([array.ravel() for array in arrays.values()], dtype=np.float64)


def _unpacked(layout: dict[str, Any], values: Floats) -> dict[str, Any]:
    ends = np.cumsum([np.prod(shape, dtype=int) for shape, _ in layout.values()])
    parts = zip(layout.items(), np.split(values, ends[:-1]), strict=True)
    return {name: part.reshape(shape).astype(kind) for (name, (shape, kind)), part in parts}


def write_regression(
    table: RegressionTable,
    tau: Floats,
    residuals: Sequence[Residuals],
    prior_draws: Sequence[Mapping[str, Floats] | None] | None = None,
    given_priors: Sequence[int] = (),
) -> xr.Dataset:
    """The record, for the ``constant_data`` group. ``prior_draws`` has each level's variables, with draws first."""
    settings, parts = _encode_patterns(table.design.patterns)
    settings |= {name: getattr(table, name) for name in _PLAIN} | {
        "formula": table.design.formula.text,
        "design": table.design.state,
        "tau": tau.tolist(),
        "ties": list(map(float, table.ties)),
        "given_priors": list(map(int, given_priors)),
        "packed": {},
    }
    parts |= {"format": ("settings", [FORMAT_VERSION]), "rows": ("row field", np.column_stack(table.rows))}
    if table.weights is not None:
        parts["weights"] = ("pattern", table.weights)
    packed = {f"residuals_{place}": own.to_arrays() for place, own in enumerate(residuals)}
    packed |= {f"prior_{place}": dict(own) for place, own in enumerate(prior_draws or ()) if own}
    for name, arrays in packed.items():
        settings["packed"][name], values = _packed(arrays)
        parts[name] = (name, values)
    # A model passes only numbers and coordinates on to its result, so the text travels as a coordinate.
    return xr.Dataset(
        {
            f"regression_{name}": ([f"regression_{dim}_dim" for dim in dims.split()], np.asarray(values))
            for name, (dims, values) in parts.items()
        },
        {"regression_settings_dim": [json.dumps(settings)]},
    )


def _settings(stored: xr.Dataset) -> dict[str, Any]:
    check_format(stored["regression_format"].to_numpy().item())
    return json.loads(stored["regression_settings_dim"].to_numpy().item())


def read_table_of(stored: xr.Dataset) -> RegressionTable:
    """The table in what `write_regression` made."""
    settings = _settings(stored)
    pattern, *bounds = stored["regression_rows"].to_numpy().T
    patterns = _decode_patterns(stored, settings, int(pattern.max()) + 1)
    origin, step, floor, ceiling, coarse = settings["ties"]
    return RegressionTable(
        Design(settings["formula"], patterns, settings["design"]),
        PatternRows(pattern.astype(np.int64), *bounds),
        **{name: settings[name] for name in _PLAIN},
        ties=Ties(origin, step, floor, ceiling, bool(coarse)),
        weights=stored["regression_weights"].to_numpy() if "regression_weights" in stored else None,
    )


def _level(stored: xr.Dataset, settings: dict[str, Any], place: int) -> FittedLevel:
    arrays, prior = (
        _unpacked(settings["packed"][name], stored[f"regression_{name}"].to_numpy())
        if name in settings["packed"]
        else {}
        for name in (f"residuals_{place}", f"prior_{place}")
    )
    residuals = Residuals.from_arrays(arrays)
    prior = {name: draws.reshape(len(draws), -1) for name, draws in prior.items()}
    return FittedLevel(TiltedModel(residuals), (TiltedModel(residuals, moves=True), prior) if prior else None)


def is_regression(idata: Result) -> bool:
    stored = None if isinstance(idata, xr.DataArray) else get_group(idata, "constant_data")
    return stored is not None and "regression_format" in stored


def read_regression_record(idata: Result) -> RegressionRecord:
    """The record in a result for which `is_regression` holds."""
    stored = get_group(idata, "constant_data")
    assert stored is not None
    settings, posterior = _settings(stored), posterior_of(idata)
    tau = np.asarray(settings["tau"], np.float64)
    is_current = "design" in settings
    parts = get_group(idata, PARTS_GROUP if is_current else SHAPE_GROUP)
    parts = posterior if parts is None else parts
    if is_current:
        levels = [_level(stored, settings, place) for place in range(tau.size)]
        return RegressionRecord(
            read_table_of(stored), tau, levels, settings["given_priors"], True, posterior, parts
        )
    patterns = _decode_patterns(stored, settings, stored["regression_sizes"].size)
    table, levels = read_format_4(stored, settings, patterns, posterior, parts)
    return RegressionRecord(table, tau, levels, [], False, with_current_names(posterior), parts)
