"""A regression's table, and the way between its values and the link's scale."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.formulas.design import Design, Matrices
from pymc_quantile.residuals.smoother import Factor
from pymc_quantile.residuals.ties import Ties

Link = Literal["identity", "log"]


def on_link(values: Floats, link: Link) -> Floats:
    if link == "identity":
        return values
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0.0))


def off_link(values: Floats, link: Link) -> Floats:
    # A wide prior now and then gives a value beyond the largest float, which is then infinite.
    with np.errstate(over="ignore"):
        return values if link == "identity" else np.exp(values)


def pilot_columns(design: Design, at: Matrices) -> tuple[Floats, list[Factor]]:
    """The covariates and the group terms of some rows, as the residual distribution takes them."""
    columns = np.hstack([at.common, *(at.bases[name] @ matrix for name, matrix in design.smooths.items())])
    factors = [
        Factor(np.where(at.codes[factor] < len(design.groups[factor]), at.codes[factor], -1), slopes)
        for factor, slopes in zip(design.group_terms.values(), at.slopes.T, strict=True)
    ]
    return columns, factors


@dataclass(frozen=True, eq=False)
class RegressionTable:
    """The design, and the rows as they were recorded, on the link's scale. ``ties`` is in the values' units."""

    design: Design
    rows: PatternRows
    link: Link
    value_name: str
    unit: str | None
    n_dropped: int
    ties: Ties = field(default_factory=Ties)
    weights: Floats | None = None  # each pattern's sum of survey weights

    @cached_property
    def shares(self) -> Floats:
        """The share of the population that each pattern stands for."""
        weights = self.rows.sizes if self.weights is None else self.weights
        return weights / weights.sum()

    @cached_property
    def widened(self) -> PatternRows:
        """What each row says of its value before that was rounded to a lattice or stopped at a point mass."""
        if self.ties == Ties():
            return self.rows
        rows = self.rows.mapped(lambda bound: np.where(np.isinf(bound), bound, self.in_units(bound)))
        return self.ties.widen(rows).mapped(lambda bound: on_link(bound, self.link))

    @cached_property
    def least(self) -> float:
        """As on the default support, values stop at zero if none in the table is below it."""
        is_positive = self.link == "log" or (self.rows.rough.min() >= 0 and self.rows.upper.min() >= 0)
        return max(self.ties.floor, 0.0 if is_positive else -np.inf)

    def in_units(self, values: Floats) -> Floats:
        """From the link's scale. Taking the logarithm and undoing it must not move a value off a point mass."""
        values = off_link(values, self.link)
        for end in (self.ties.floor, self.ties.ceiling):
            if self.link == "log" and np.isfinite(end):
                values = np.where(np.isclose(values, end, rtol=1e-14, atol=0), end, values)
        return values

    def on_lattice(self, values: Floats) -> Floats:
        """From the link's scale to the nearest points of any lattice, stopping at any point mass at an end."""
        values = self.ties.record(self.in_units(values))
        # Three steps of 0.1 must equal 0.3, or they would count as above it.
        return values.round(9 - int(np.log10(self.ties.step))) if self.ties.step % 1 else values

    def recorded(self, values: Floats) -> Floats:
        """Values on the link's scale as the table would hold them."""
        return np.maximum(self.on_lattice(values), self.least)

    def edge_above(self, thresholds: Floats) -> Floats:
        """On the link's scale, where the values that are recorded as above each threshold start."""
        _, edges = self.ties.cells(np.full_like(thresholds, -np.inf), thresholds)
        edges = np.where(thresholds >= self.ties.ceiling, np.inf, on_link(edges, self.link))
        return np.where(thresholds < self.least, -np.inf, edges)
