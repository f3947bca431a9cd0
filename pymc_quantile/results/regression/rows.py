"""Rows at which a regression answers, and their quantiles at several levels together."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.core.compiled import Floats, Mask, Positions
from pymc_quantile.formulas.design import Matrices
from pymc_quantile.results.blocks import Columns, blocks_of
from pymc_quantile.results.open_ends import Reach
from pymc_quantile.results.regression.fitted import Fitted, Level
from pymc_quantile.results.regression.hiding import reach_from
from pymc_quantile.results.regression.population import ENTRIES_PER_DRAW, Population
from pymc_quantile.results.selection import find_levels


class Rows(NamedTuple):
    """The formula's columns and its design. For a ``population`` the columns have no groups."""

    fitted: Fitted
    columns: pd.DataFrame
    at: Matrices
    population: bool

    @classmethod
    def new(cls, fitted: Fitted, columns: pd.DataFrame, population: bool) -> "Rows":
        design = fitted.design
        if not population:
            return cls(fitted, columns, design.at(columns), False)
        at = design.at(
            columns.assign(
                **{name: own.iloc[0] for name, own in design.patterns.items() if name not in columns}
            )
        )
        codes = {factor: np.full(len(columns), len(groups)) for factor, groups in design.groups.items()}
        return cls(fitted, columns, at._replace(codes=codes), True)

    def take(self, rows: Positions) -> "Rows":
        return self._replace(columns=self.columns.iloc[rows], at=self.at.take(rows))

    @property
    def is_new(self) -> Mask:
        """Which rows have a group that was not fitted."""
        is_new = [codes >= len(self.fitted.design.groups[factor]) for factor, codes in self.at.codes.items()]
        return np.logical_or.reduce([np.zeros(len(self.columns), bool), *is_new]) & (not self.population)

    def _of_level(self, level: Level) -> Floats:
        if not self.population:
            return level.quantiles(self.at).T
        blocks = blocks_of(len(self.columns), ENTRIES_PER_DRAW * len(level.parameters.samples))
        return np.vstack(
            [Population.of(level, self.at.take(block)).quantile(level.tau).T for block in blocks]
        )

    def quantiles(self, levels: list[Level], wanted: Floats) -> Floats:
        """(wanted level, row, draw), on the link's scale. Each draw's ``levels`` are sorted, so that none cross."""
        taus = np.array([level.tau for level in levels])
        out = np.array([self._of_level(level) for level in levels])
        if self.fitted.record.is_current and len(levels) > 1:
            out[np.argsort(taus)] = np.sort(out, axis=0)
        return out[find_levels(taus, wanted)]

    def in_units(self, quantiles: Floats, on_lattice: bool = True) -> Floats:
        """The quantile of values that lie on a lattice, or stop at a point mass, does so too."""
        table = self.fitted.table
        if on_lattice and self.fitted.record.is_current:
            return table.on_lattice(quantiles)
        return table.in_units(quantiles).clip(table.ties.floor, table.ties.ceiling)

    def margins(self, levels: Floats, middle: Floats) -> Floats:
        """`Hiding.margins`, with an axis of levels before that of the rows."""
        pairs = zip(levels, middle, strict=True)
        return np.stack([self.fitted.hiding(tau).margins(self.columns, own) for tau, own in pairs], axis=2)

    def reach(self, levels: Floats, middle: Floats, margins: Floats | None = None) -> tuple[Reach, Columns]:
        """How far the rows bear on quantiles with these posterior means, and the flags that say so."""
        margins = self.margins(levels, middle) if margins is None else margins
        below, above = np.isfinite(margins[:, 0]) | (margins[:, 1] > 0)
        return reach_from(self.fitted.table, middle, margins), {
            "unbounded_below": below,
            "unbounded_above": above,
        }
