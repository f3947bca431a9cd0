"""A table of every kind of column, and designs of it."""

import json

import numpy as np
import pandas as pd

from pymc_quantile.data.reading.text import Notation
from pymc_quantile.formulas.coding import learn_design
from pymc_quantile.formulas.columns import pattern_codes, read_columns, read_new_rows
from pymc_quantile.formulas.design import Design
from pymc_quantile.formulas.formula import Formula

_RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({name: _RNG.normal(size=300) for name in "xzw"}).assign(
    a=_RNG.choice(list("pqr"), 300),
    b=_RNG.choice(list("uv"), 300),
    c=_RNG.choice(list("st"), 300),
    g=np.arange(300) % 10,
    age=_RNG.integers(20, 60, 300),
    when=pd.date_range("2024-01-01", periods=300),
    grade=pd.Categorical(["low", "medium", "high"] * 100, ["low", "medium", "high"], ordered=True),
)


def design_of(right, frame=FRAME, decimal="."):
    """The design as it is once its state has been saved and read."""
    formula = Formula(f"y ~ {right}")
    columns, faults, index = read_columns(frame, formula, Notation(decimal))
    faults.check(index)
    _, first, sizes = np.unique(pattern_codes(columns), return_index=True, return_counts=True)
    design = learn_design(formula, columns.iloc[first].reset_index(drop=True), 1.0 * sizes, "4 GB")
    return Design(formula.text, design.patterns, json.loads(json.dumps(design.state)))


def at(design, rows=FRAME):
    return design.at(read_new_rows(rows, design)[0])


def assert_same_span(one, other):
    ranks = [np.linalg.matrix_rank(own, 1e-7) for own in (one, other, np.hstack([one, other]))]
    assert ranks == [one.shape[1]] * 3
