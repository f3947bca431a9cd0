"""What a regression's rows cannot show: the quantiles and coefficients that they bound on one side only.

A *part* is the whole table, a category of a common term, or a group. It is hidden above if its highest row is
censored, and the posterior may well put every one of its rows below its quantile. docs/diagnostics.md has the rules.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize

from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.data.reading.faults import show
from pymc_quantile.formulas.columns import pattern_codes
from pymc_quantile.idata.regression_table import Level, RegressionTable
from pymc_quantile.results.blocks import ENOUGH_DRAWS, blocks_of, spread_out
from pymc_quantile.results.empirical import FEW, USUAL_TAIL
from pymc_quantile.results.open_ends import rows_needed

# On columns that are scaled to 1, less than this is rounding error.
_NEGLIGIBLE = 1e-6


class Part(NamedTuple):
    """Rows with these values in some columns, whose quantile is hidden above (side 1) or below (side −1)."""

    values: dict[str, object]
    side: int
    pattern: int  # of the row that lies furthest out
    margin: float  # how far out from its mean quantile that row lies
    excess: Floats  # how far out from that row each draw puts its quantile
    direction: Floats | None  # the coefficients' step that moves these rows alone by 1; None for a group

    def among(self, columns: pd.DataFrame) -> Mask:
        matches = np.ones(len(columns), bool)
        for name, value in self.values.items():
            matches &= name in columns and np.asarray(columns[name] == value)
        return matches

    def __str__(self) -> str:
        where = " and ".join(f"{name} = {show(value)}" for name, value in self.values.items())
        return f"from {'above' if self.side > 0 else 'below'}" + (f" where {where}" if where else "")


def _largest(values: Floats, codes: Ints) -> Floats:
    out = np.full(codes.max() + 1, -np.inf)
    np.maximum.at(out, codes, values)
    return out


class Hiding:
    """For one level, from all of its draws. Values are on the link's scale."""

    def __init__(self, table: RegressionTable, level: Level, given_priors: Sequence[int]) -> None:
        self.table, self.design, self.level = table, table.design, level
        self._given_priors = list(given_priors)
        rows, tau = table.rows, level.tau
        self.parts: list[Part] = []
        # For each side whose furthest row is censored, or has too few rows beyond the quantile: that row's value.
        self.ends: dict[int, float] = {}
        self.too_few: list[int] = []
        sides = (1, rows.lower, rows.upper, tau), (-1, rows.upper, rows.lower, 1 - tau)
        for side, near, far, share in sides:
            limit = self._limit(side)
            is_open = np.isinf(far) | (table.in_units(near) == limit) & (not table.ties.coarse)
            reached = side * np.where(np.isinf(far), near, far)
            if rows.weight.sum() * (1 - share) < rows_needed(share) and np.isinf(limit):
                self.too_few.append(side)
            if np.isinf(limit) and (side in self.too_few or is_open[reached == reached.max()].any()):
                self.ends[side] = side * reached.max()
            if side in self.too_few or is_open.any():
                self.parts += self._hidden_parts(side, reached, is_open)
        self.open_parts = [part for part in self.parts if np.isinf(self._limit(part.side))]
        self.open_terms = [part for part in self.open_parts if part.direction is not None]

    def _limit(self, side: int) -> float:
        """A point mass at an end hides the formula's line as censoring does, but there the quantile truly stops."""
        return self.table.ties.ceiling if side > 0 else self.table.ties.floor

    @cached_property
    def _middle(self) -> Floats:
        """The patterns' posterior mean quantiles."""
        return self.level.mean.quantiles(self.design.matrices)[0]

    @cached_property
    def _scaled(self) -> tuple[Floats, Floats]:
        common = self.design.matrices.common
        units = np.maximum(np.abs(common).max(axis=0), np.finfo(np.float64).tiny)
        return common / units, units

    def _free(self, inside: Mask) -> Floats:
        """A basis of the coefficients' steps that move no other pattern, and that no prior of the user's resists."""
        outside = self._scaled[0][~inside]
        held = outside.T @ outside
        held[self._given_priors, self._given_priors] += len(inside)
        return linalg.null_space(held, _NEGLIGIBLE**2) if len(held) else held

    def _direction(self, inside: Mask) -> Floats:
        (scaled, units), free = self._scaled, self._free(inside)
        step = free @ np.linalg.lstsq(scaled[inside] @ free, np.ones(inside.sum()), rcond=None)[0]
        return np.where(np.abs(step) > _NEGLIGIBLE, step, 0.0) / units

    def _hidden_parts(self, side: int, reached: Floats, is_open: Mask) -> Iterator[Part]:
        rows, patterns, at = self.table.rows, self.design.patterns, self.design.matrices
        residuals = reached - side * self._middle[rows.pattern]
        common = self.design.discrete_terms
        for names in [*common, *(own for own in self.design.formula.factors.values() if own not in common)]:
            by_pattern = pattern_codes(patterns[names])
            codes = by_pattern[rows.pattern]
            is_left = is_open & (reached >= _largest(np.where(is_open, -np.inf, reached), codes)[codes])
            n_left = np.bincount(codes, rows.weight * is_left)
            # A group with only a few censored rows at its end borrows from the others.
            is_cut = n_left > 0 if names in common else n_left >= FEW
            is_cut |= not names and side in self.too_few
            furthest = np.flatnonzero(is_cut[codes] & (residuals == _largest(residuals, codes)[codes]))
            furthest = furthest[np.unique(codes[furthest], return_index=True)[1]]
            for block in blocks_of(len(furthest), len(self.level)):
                some = furthest[block]
                excesses = side * self.level.quantiles(at.take(rows.pattern[some])) - reached[some]
                for row, excess in zip(some, excesses.T, strict=True):
                    if (excess > 0).mean() <= USUAL_TAIL and (names or side not in self.too_few):
                        continue
                    direction = self._direction(by_pattern == codes[row]) if names in common else None
                    if direction is None or direction.any():
                        values = {name: patterns[name].iloc[rows.pattern[row]] for name in names}
                        yield Part(values, side, rows.pattern[row], residuals[row], excess, direction)

    def margins(self, columns: pd.DataFrame, middle: Floats) -> Floats:
        """(2, 2, row), below and then above: how far out from ``middle`` rows bear on the quantile, and whether
        nothing but the formula bounds that end."""
        out = np.zeros((2, 2, len(middle)))
        out[:, 0] = np.inf
        for part in self.open_parts:
            margin = out[int(part.side > 0), 0]
            np.minimum(margin, part.margin, out=margin, where=part.among(columns))
        for side, end in self.ends.items():
            if len(self._given_priors) < max(len(self.design.labels), 1):
                out[int(side > 0), 1] = (side * middle > side * end) | (side in self.too_few)
        return out

    def _partly_hidden(self, side: int) -> Iterator[Floats]:
        """The directions of the categories in which most rows' quantiles lie past the table's last value."""
        is_past = side * self._middle > side * self.ends[side]
        for names in self.design.discrete_terms[1:]:
            codes = pattern_codes(self.design.patterns[names])
            past, whole = (np.bincount(codes, self.table.shares * own) for own in (is_past, 1))
            yield from (self._direction(codes == code) for code in np.flatnonzero(past > whole / 2))

    def _unbounded(self, parts: list[Part]) -> Mask:
        """(2, coefficient), below and then above: some step moves it that way, and hidden rows only outwards.

        By Farkas's lemma there is none just if the coefficient is a positive combination of those rows.
        """
        inside = {side: np.zeros(len(self.design.patterns), bool) for side in (-1, 1)}
        for part in parts:
            inside[part.side] |= part.among(self.design.patterns)
        free = self._free(inside[-1] | inside[1])
        found = np.zeros((2, len(free)), bool)
        rows = np.vstack([side * self._scaled[0][own] for side, own in inside.items()]) @ free
        # Leaving some of the hidden patterns out can only open more ends.
        rows = rows[spread_out(np.arange(len(rows)), ENOUGH_DRAWS)]
        for place in np.flatnonzero(np.abs(free).max(axis=1, initial=0) > _NEGLIGIBLE):
            found[:, place] = [optimize.nnls(rows.T, sign * free[place])[1] > _NEGLIGIBLE for sign in (1, -1)]
        return found

    def _pulled(self, drawn: Floats, parts: list[Part]) -> Floats:
        """The coefficients, with each of these parts no further out than its rows. The smallest parts go first."""
        stored = self.level.coefficients
        for part in parts[::-1]:
            moved = (drawn - stored) @ self.design.matrices.common[part.pattern]
            excess = np.maximum(part.excess + part.side * moved, 0)
            drawn = drawn - part.side * excess[:, None] * part.direction
        return drawn

    def coefficients(self) -> Floats:
        """(4, coefficient, draw): each draw, what it counts as, and the least and the most that it may stand for."""
        stored = self.level.coefficients
        parts = [part for part in self.parts if part.direction is not None]
        if not parts and not self.ends:
            return np.array([stored.T] * 4)
        down, up = self._unbounded(self.open_terms)
        for side in self.ends:
            for direction in self._partly_hidden(side):
                down, up = down | (side * direction < 0), up | (side * direction > 0)
        drawn = self._pulled(stored, [part for part in parts if np.isfinite(self._limit(part.side))])
        pulled = self._pulled(drawn, self.open_terms)
        is_down, is_up = self._unbounded([part for part in self.open_terms if np.median(part.excess) > 0])
        counted = np.select([is_down & is_up, is_down, is_up], [np.nan, -np.inf, np.inf], drawn)
        least, most = np.minimum(drawn, pulled), np.maximum(drawn, pulled)
        return np.array([stored, counted, np.where(down, -np.inf, least), np.where(up, np.inf, most)]).mT
