"""What `regress` and `build_regression` share: from their arguments to each level's model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_quantile.aliases import Distribution, Table
from pymc_quantile.core.checks import check_levels, refuse_unknown
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.threads import single_threaded_blas
from pymc_quantile.data.memory import MemoryLimit, check_memory
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.data.tabulate import TABLE_KEYWORDS
from pymc_quantile.formulas.design import Design
from pymc_quantile.idata.regression_record import write_regression
from pymc_quantile.idata.regression_table import Link, RegressionTable
from pymc_quantile.regression.model import LevelModel, level_model, run_pilot
from pymc_quantile.regression.priors import (
    Priors,
    columns_of,
    draw_priors,
    other_families,
    priors_for,
    read_priors,
)
from pymc_quantile.regression.reading import read_regression_table
from pymc_quantile.residuals.learned import Residuals

# What the pilot and the sampler hold for each pattern and for each row, as measured, and for each pair of effects
# that the sampler's coordinates tie together.
_PATTERN_BYTES, _ROW_BYTES, _PAIR_BYTES = 1500, 200, 100
_NOT_FOR_REGRESSION = {
    "value": "Name the column of values before the formula's `~`.",
    "group": "Write `(1|column)` in the formula.",
    "groups": "`predict_quantile(new_data=)` gives groups with no rows.",
    "family": 'It assumes no family of distributions. For terms that multiply, pass `link="log"`.',
    "prior": "Give `priors`, a dict by term.",
    "noise": "Only `fit` takes noisy readings.",
    "likelihood": "Only `fit` takes noisy readings.",
}


class Specification(NamedTuple):
    """The table, its rows in their own order, the levels (0-d for a single one), and the priors that the user gave."""

    table: RegressionTable
    rows: PatternRows
    tau: Floats
    priors: dict[str, TensorVariable]
    cluster: Ints | None
    stratum: Ints | None

    @property
    def widened(self) -> PatternRows:
        return replace(self.table, rows=self.rows).widened

    def model_at(self, tau: float) -> LevelModel:
        design, rows = self.table.design, self.table.widened
        with single_threaded_blas():
            priors = priors_for(design, rows, tau, self.priors)
            pilot = run_pilot(self.table, tau, priors)
            return level_model(design, pilot.discounted(rows), pilot, priors)

    def record(self, levels: Sequence[tuple[Residuals, Priors]]) -> xr.Dataset:
        design = self.table.design
        given = [columns_of(term, design) for term in self.priors if term not in levels[0][1].scales]
        drawn = [draw_priors(priors, design) for _, priors in levels]
        positions = sorted({int(place) for own in given for place in own})
        return write_regression(
            self.table, self.tau, [residuals for residuals, _ in levels], drawn, positions
        )


def _n_crossed_groups(design: Design) -> int:
    """The groups of all factors but the largest, and those that it is nested in."""
    codes = sorted(design.matrices.codes.values(), key=np.max)
    crossed = (own for own in codes[:-1] if len(np.unique(own * len(own) + codes[-1])) > codes[-1].max() + 1)
    return sum(int(own.max()) + 1 for own in crossed)


def check_keywords(function: str, options: Mapping[str, Any], others: Collection[str]) -> None:
    refuse_unknown(function, options, {*TABLE_KEYWORDS, *others}, _NOT_FOR_REGRESSION)


def specify(
    formula: str,
    frame: Table,
    tau: ArrayLike,
    link: Link,
    priors: Mapping[str, Distribution] | None,
    limit: MemoryLimit,
    table_options: dict[str, Any],
) -> Specification:
    levels = check_levels(tau)
    table, rows, units = read_regression_table(formula, frame, link, limit, table_options)
    n_patterns, tied = len(table.design.patterns), _n_crossed_groups(table.design)
    needed = _PATTERN_BYTES * n_patterns + _ROW_BYTES * len(rows.pattern)
    check_memory(needed, limit, f"a fit to {n_patterns:,} different rows", "Round the numeric columns.")
    remedy = "Leave out a group term, or join rare groups."
    check_memory(_PAIR_BYTES * (2.0 * tied) ** 2, limit, f"crossing {tied:,} groups with others", remedy)
    spec = Specification(table, rows, levels, read_priors(priors, table.design), *units)
    if spec.cluster is not None and other_families(spec.priors, table.design):
        raise ValueError("`cluster` needs normal priors on the coefficients. Use those, or a group term.")
    return spec
