"""What a result calls a design's variables. The names are Bambi's, as far as netCDF allows."""

import re
from typing import Any

import numpy as np

from pymc_quantile.formulas.design import Design


def variable_name(term: str) -> str:
    """netCDF reads a slash as a path, and takes neither a sign at the start of a name nor a space at its end."""
    return re.sub(r"^(?=[^\w\x80-\U0010ffff])|[\x00-\x1f]|(?<= )$", "_", term.replace("/", "÷"))


def by_term(design: Design, coefficients: Any) -> dict[str, Any]:
    """An array or tensor with the coefficients on its last axis, as the common terms' variables."""
    return {
        variable_name(term): coefficients[..., columns.start if categories is None else columns]
        for term, (columns, categories) in design.common_terms.items()
    }


def named_variables(design: Design) -> tuple[dict[str, list[str]], dict[str, np.ndarray]]:
    """The dimensions of the variables that users see, and their coordinates."""
    dims: dict[str, list[str]] = {}
    coords: dict[str, np.ndarray] = {}

    def add(term: str, dim: str, labels: Any) -> None:
        while dim in design.common_terms:
            dim += "_"
        dims[variable_name(term)] = [] if labels is None else [variable_name(dim)]
        if labels is not None:
            coords[variable_name(dim)] = np.array(labels)

    for term, (_, categories) in design.common_terms.items():
        add(term, f"{term}_dim", categories)
    for term, coefficients in design.smooths.items():
        add(f"{term}_sigma", "", None)
        add(term, f"{term}_dim", range(coefficients.shape[1]))
    for term, factor in design.group_terms.items():
        add(f"{term}_sigma", "", None)
        add(term, f"{factor}__factor_dim", design.group_labels(factor))
    return dims, coords
