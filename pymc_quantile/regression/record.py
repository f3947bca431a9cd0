"""What a regression's result holds beside its draws. It is numbers and JSON, and docs/format.md describes it."""

import json
from typing import Any

import numpy as np
import xarray as xr

from pymc_quantile.core.compiled import Floats
from pymc_quantile.idata.grouping import encode_grouping
from pymc_quantile.idata.record import FORMAT_VERSION
from pymc_quantile.regression.design import Design
from pymc_quantile.regression.model import LevelModel
from pymc_quantile.regression.prior_draws import draw_priors
from pymc_quantile.regression.table import RegressionTable

# `regress` keeps the draws of gaps and spreads in this group, out of the way of `az.summary`.
SHAPE_GROUP = "posterior_shape"
_PLAIN = ("link", "value_name", "unit", "n_dropped", "origin", "step", "floor", "ceiling")


def variable_name(term: str) -> str:
    """netCDF reads a slash as a path."""
    return term.replace("/", "÷")


def shape_name(part: str, level: int, tau: Floats) -> str:
    """The name of a level's gaps or spreads. Levels may differ in their lengths, so each has its own."""
    return variable_name(f"shape_{part}".replace("spread by ", "spread|")) + (f"_{level}" if tau.ndim else "")


def by_term(design: Design, coefficients: Any) -> dict[str, Any]:
    """An array or tensor with the coefficients on its last axis, as the common terms' variables."""
    return {
        variable_name(term): coefficients[..., columns.start if labels is None else columns]
        for term, (columns, labels) in design.common_terms.items()
    }


def named_variables(design: Design) -> tuple[dict[str, list[str]], dict[str, np.ndarray]]:
    """The dimensions of the variables that users see, named as Bambi names them, and their coordinates."""
    dims: dict[str, list[str]] = {}
    coords: dict[str, np.ndarray] = {}
    for term, (_, levels) in design.common_terms.items():
        name = variable_name(term)
        dims[name] = [] if levels is None else [f"{name}_dim"]
        coords |= {dim: np.array(levels) for dim in dims[name]}
    for term, factor in design.group_terms.items():
        dim = variable_name(f"{factor}__factor_dim")
        dims |= {variable_name(f"{term}_sigma"): [], variable_name(term): [dim]}
        coords[dim] = design.group_labels(factor)
    return dims, coords


def encode(table: RegressionTable, tau: Floats, models: list[LevelModel]) -> xr.Dataset:
    cells = table.design.cells
    labels = cells.select_dtypes("category")
    described, codes = encode_grouping(labels, np.zeros(len(cells))) if labels.shape[1] else ([], None)
    settings = {
        "formula": table.design.formula.text,
        "tau": tau.tolist(),
        "units": [model.unit for model in models],
        "spread_columns": [model.spread_columns for model in models],
        "labels": described,
        "numbers": {name: column.dtype.kind for name, column in cells.items() if name not in labels},
        **{name: getattr(table, name) for name in _PLAIN},
    }
    parts = {
        "format": ("settings", [FORMAT_VERSION]),
        "sizes": ("cell", table.design.sizes),
        "rows": ("row field", np.column_stack(table.rows)),
        "shapes": ("level node", np.array([model.shape.cdf for model in models])),
    }
    if codes is not None:
        parts["codes"] = ("cell label", codes)
    for place, model in enumerate(models):
        if (drawn := draw_priors(model, table.design)) is not None:
            parts[f"prior_{place}"] = (f"prior_draw prior_{place}", drawn)
    for place, name in enumerate(settings["numbers"]):
        parts[f"numbers_{place}"] = (
            "cell",
            cells[name].to_numpy().astype(float if cells[name].dtype.kind == "f" else int),
        )
    # A model passes only numbers and coordinates on to its result, so the text travels as a coordinate.
    return xr.Dataset(
        {
            f"regression_{name}": ([f"regression_{dim}_dim" for dim in dims.split()], values)
            for name, (dims, values) in parts.items()
        },
        {"regression_settings_dim": [json.dumps(settings)]},
    )
