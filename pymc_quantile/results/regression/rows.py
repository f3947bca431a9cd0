"""Rows at which a regression answers, and their quantiles within a group or over all groups together."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pymc_quantile.core.compiled import Floats, Mask, Positions
from pymc_quantile.formulas.design import Matrices
from pymc_quantile.results.blocks import Columns, blocks_of
from pymc_quantile.results.open_ends import Reach
from pymc_quantile.results.regression.fitted import Fitted, Level
from pymc_quantile.results.regression.hiding import reach_from
from pymc_quantile.results.selection import find_levels

# A typical group's distribution is cut into slices at these distances from the level, in normal scores. They are
# close together near the level, so that with no group effects the quantile stays where it was.
_CUTS = np.array([0.05, 0.2, 0.4, 0.65, 0.95, 1.3, 1.7, 2.15, 2.7, 3.3, 4.0, 4.8])
# Enough to narrow the bracket 4,000 times, after which a straight line is exact enough.
_HALVINGS = 12
ENTRIES_PER_DRAW = 2 * len(_CUTS)


class Population(NamedTuple):
    """A mixture of normals for each draw and row: slices of a typical group's values, each widened by the effects."""

    weights: Floats
    means: Floats  # (slice, draw, row)
    sds: Floats

    @classmethod
    def of(cls, level: Level, at: Matrices) -> "Population":
        """``at`` has new groups."""
        typical = level._replace(parameters=level.parameters._replace(seed=None))
        quantiles = typical.quantiles(at)
        variances = np.zeros((2, *quantiles.shape))
        for term, slopes in zip(level.parameters.design.group_terms, at.slopes.T, strict=True):
            variances += np.square(np.array(level.parameters.scales(term)) * slopes)
        shift, tilt = np.sqrt(variances)
        ranks = ndtr(ndtri(level.tau) + np.append(-_CUTS[::-1], _CUTS)).clip(1e-9, 1 - 1e-9)
        # A change in the quantile alone moves each slice by its own amount.
        low, high = (
            typical.law(at, quantiles + sign * tilt).inverse(ranks[:, None, None]) for sign in (-1, 1)
        )
        edges, moves = (low + high) / 2, (high - low) / 2
        middles = (ndtr((ndtri(ranks[:-1]) + ndtri(ranks[1:])) / 2) - ranks[:-1]) / np.maximum(
            np.diff(ranks), 1e-300
        )
        sds = np.sqrt(shift**2 + (moves[:-1] + moves[1:]) ** 2 / 4 + np.diff(edges, axis=0) ** 2 / 12)
        means = edges[:-1] + np.diff(edges, axis=0) * middles[:, None, None]
        return cls(np.diff(np.r_[0, ranks[1:-1], 1]), means, np.maximum(sds, np.finfo(np.float64).tiny))

    def cdf(self, values: Floats) -> Floats:
        return np.tensordot(self.weights, ndtr((values - self.means) / self.sds), 1)

    def quantile(self, tau: float) -> Floats:
        own = self.means + ndtri(tau) * self.sds
        # The outermost slices may lie very far out, so the bracket stops at those with too little weight to matter.
        through, margin = self.weights.cumsum(), min(tau, 1 - tau) / 4
        kept = own[(through > margin) & (through - self.weights < 1 - margin)]
        spare = 2 * np.median(self.sds, axis=0)
        low, high = kept.min(axis=0) - spare, kept.max(axis=0) + spare
        at_low, at_high = self.cdf(low), self.cdf(high)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_short = (at_middle := self.cdf(middle)) < tau
            low, at_low = np.where(is_short, middle, low), np.where(is_short, at_middle, at_low)
            high, at_high = np.where(is_short, high, middle), np.where(is_short, at_high, at_middle)
        return low + (high - low) * ((tau - at_low) / np.maximum(at_high - at_low, 1e-300)).clip(0, 1)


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
