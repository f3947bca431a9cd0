"""Rows at which a regression answers, and their quantiles: within a group, over all groups, or on average."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pymc_quantile.core.compiled import Floats, Mask, Positions, as_floats
from pymc_quantile.formulas.columns import pattern_codes, read_new_rows
from pymc_quantile.formulas.design import Matrices
from pymc_quantile.idata.regression_table import Level, on_link
from pymc_quantile.results.blocks import Columns, blocks_of
from pymc_quantile.results.open_ends import Reach
from pymc_quantile.results.regression.fitted import Fitted
from pymc_quantile.results.selection import find_levels

# A typical group's distribution is cut into slices at these distances from the level, in normal scores. They are
# close together near the level, so that with no group effects the quantile stays where it was.
_DISTANCES = np.array([0.05, 0.2, 0.4, 0.65, 0.95, 1.3, 1.7, 2.15, 2.7, 3.3, 4.0, 4.8])
CUTS = np.append(-_DISTANCES[::-1], _DISTANCES)
# Enough to narrow the bracket 4,000 times, after which a straight line is exact enough.
_HALVINGS = 12
_TINY = np.finfo(np.float64).tiny


class Population:
    """A mixture of normals for each draw and row: slices of a typical group's values, each widened by the effects."""

    def __init__(self, level: Level, at: Matrices) -> None:
        """``at`` has new groups."""
        typical = replace(level, seed=None)
        quantiles = typical.quantiles(at)
        variances = np.zeros((2, *quantiles.shape))
        for term, slopes in zip(level.design.group_terms, at.slopes.T, strict=True):
            variances += np.square(np.array(level.scales(term)) * slopes)
        shift, tilt = np.sqrt(variances)
        ranks = ndtr(ndtri(level.tau) + CUTS).clip(1e-9, 1 - 1e-9)[:, None, None]
        # A change in the quantile alone moves each slice by its own amount.
        low, high = (typical.law(at, quantiles + sign * tilt).inverse(ranks) for sign in (-1, 1))
        edges, moves = (low + high) / 2, (high - low) / 2
        middles, widths = ndtr((ndtri(ranks[:-1]) + ndtri(ranks[1:])) / 2), np.diff(edges, axis=0)
        self.weights = np.diff([0, *ranks.ravel()[1:-1], 1])
        # These two have the axes slice, draw and row.
        self.means = edges[:-1] + widths * ((middles - ranks[:-1]) / np.diff(ranks, axis=0).clip(_TINY))
        self.sds = np.sqrt(shift**2 + (moves[:-1] + moves[1:]) ** 2 / 4 + widths**2 / 12).clip(_TINY)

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
        any_group = {name: own.iloc[0] for name, own in design.patterns.items() if name not in columns}
        codes = {factor: np.full(len(columns), len(groups)) for factor, groups in design.groups.items()}
        return cls(fitted, columns, design.at(columns.assign(**any_group))._replace(codes=codes), True)

    @classmethod
    def set_to(
        cls, fitted: Fitted, others: pd.DataFrame, setting: Mapping[str, Any], population: bool
    ) -> "Rows":
        """The rows of `other_columns`, with the rest as in ``setting``."""
        if (columns := others.assign(**setting)).shape[1]:
            columns, _ = read_new_rows(columns, fitted.design, with_groups=not population)
        return cls.new(fitted, columns, population)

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
        blocks = blocks_of(len(self.columns), len(CUTS) * len(level))
        return np.vstack([Population(level, self.at.take(block)).quantile(level.tau).T for block in blocks])

    def quantiles(self, levels: list[Level], wanted: Floats) -> Floats:
        """(wanted level, row, draw), on the link's scale. Each draw's ``levels`` are sorted, so that none cross."""
        taus = np.array([level.tau for level in levels])
        out = np.array([self._of_level(level) for level in levels])
        if self.fitted.is_current and len(levels) > 1:
            out[np.argsort(taus)] = np.sort(out, axis=0)
        return out[find_levels(taus, wanted)]

    def in_units(self, quantiles: Floats, on_lattice: bool = True) -> Floats:
        """The quantile of values that lie on a lattice, or stop at a point mass, does so too."""
        table = self.fitted.table
        if on_lattice and self.fitted.is_current:
            return table.on_lattice(quantiles)
        return table.in_units(quantiles).clip(table.ties.floor, table.ties.ceiling)

    def margins(self, levels: Floats, middle: Floats) -> Floats:
        """`Hiding.margins`, with an axis of levels before that of the rows."""
        pairs = zip(levels, middle, strict=True)
        return np.stack([self.fitted.hiding(tau).margins(self.columns, own) for tau, own in pairs], axis=2)

    def reach(self, middle: Floats, margins: Floats) -> tuple[Reach, Columns]:
        """In the values' units, how far the rows bear on quantiles with these means, and the flags that say so."""
        table, ((below, open_below), (above, open_above)) = self.fitted.table, margins
        floor, ceiling = (np.full(middle.shape, limit) for limit in (table.least, table.ties.ceiling))
        lowest = np.where(np.isinf(below), -np.inf, table.in_units(middle - below))
        highest = table.in_units(middle + above)
        caps = np.where(open_below, floor, highest), np.where(open_above, ceiling, lowest)
        is_open = np.isfinite(margins[:, 0]) | (margins[:, 1] > 0)
        flags = {"unbounded_below": is_open[0], "unbounded_above": is_open[1]}
        return Reach(lowest, highest, *caps, floor, ceiling), flags

    def averaged(
        self, weight: Floats, levels: list[Level], wanted: Floats, on_lattice: bool = True
    ) -> tuple[Floats, Reach, Columns]:
        """(level, 1, draw) averages in the values' units, with the reach and the flags that most of the rows have."""
        total, margins, link = np.zeros((len(wanted), 1, len(levels[0]))), [], self.fitted.table.link
        for block in blocks_of(len(weight), len(levels) * len(levels[0])):
            part = self.take(block)
            quantiles = part.quantiles(levels, wanted)
            total[:, 0] += weight[block] @ part.in_units(quantiles, on_lattice)
            margins.append(part.margins(wanted, quantiles.mean(axis=-1)))
        joined = np.concatenate(margins, axis=-1)
        typical = np.quantile(joined, 0.5, axis=-1, weights=weight, method="inverted_cdf")
        middle = on_link(total.clip(_TINY) if link == "log" else total, link).mean(axis=-1)
        return total, *self.reach(middle, typical[..., None])


def other_columns(
    fitted: Fitted, setting: Mapping[str, Any], population: bool, most: int, within: Mask | bool = True
) -> tuple[pd.DataFrame, Floats]:
    """At most so many distinct rows of the columns that are not set, and the share of the table that each has."""
    columns = fitted.design.patterns[fitted.columns(population, without=setting)]
    codes = pattern_codes(columns)
    weight = as_floats(np.bincount(codes, fitted.table.shares * within))
    first = np.unique(codes, return_index=True)[1][weight > 0]
    weight = weight[weight > 0] / weight.sum()
    if len(first) > most:
        first, weight = np.random.default_rng(0).choice(first, most, p=weight), np.full(most, 1 / most)
    return columns.iloc[first].reset_index(drop=True), weight
