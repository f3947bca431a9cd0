"""A posterior on a support, as quantiles at rows."""

from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import ndtr

from pymc_quantile.aliases import Labels, Table
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.edges import midpoints
from pymc_quantile.data.memory import MemoryLimit
from pymc_quantile.results.blocks import ENOUGH_DRAWS, Columns, join_blocks, spread_out, stratified_cells
from pymc_quantile.results.convergence import ess_and_r_hat
from pymc_quantile.results.estimates import describe, estimate_block, percentiles, tail_probability
from pymc_quantile.results.flags import (
    bounds_of,
    hidden_and_closed,
    warn_if_mostly_unknown,
    warn_of_hidden,
    with_flags,
    without_needless,
)
from pymc_quantile.results.grouped.future import check_new_groups, draw_new_quantiles, draw_values
from pymc_quantile.results.grouped.population import pooled
from pymc_quantile.results.grouped.shares import group_centiles, group_shares, new_group_shares
from pymc_quantile.results.grouped.sides import compare_groups, sides_of
from pymc_quantile.results.open_ends import Reach, warn_of_open_thresholds
from pymc_quantile.results.posterior import Block, Posterior
from pymc_quantile.results.quantiles import Comparison, Labelled, Quantiles, Question
from pymc_quantile.results.reach import last_rows
from pymc_quantile.results.selection import label_index
from pymc_quantile.results.thresholds import shares_above


def _describe(posterior: Posterior, block: Block, reach: Reach, tail: float, monotone: bool) -> Columns:
    columns = estimate_block(posterior, block, reach, tail, monotone)
    if block.cells is not None:
        columns["ess"], columns["r_hat"] = ess_and_r_hat(block.cells, block.points)
    return columns


def _convergence_of_mixing(posterior: Posterior) -> Columns:
    """Without the groups' own draws, the chain is judged by the mean position of π, which they all share."""
    support, mixing = posterior.require_mixing("summary")
    found = []
    for draws in np.moveaxis(mixing @ np.arange(len(support)), -1, 0):
        points, cells = np.unique(draws, return_inverse=True)
        found.append(ess_and_r_hat(cells.reshape(1, *draws.shape), points))
    ess, r_hat = np.stack(found, axis=1)
    return {"ess": ess, "r_hat": r_hat}


@dataclass(frozen=True, eq=False)
class GroupQuantiles(Posterior, Quantiles):
    """Its rows are the groups."""

    new_groups: tuple[Any, ...] = ()
    population: bool = False

    @classmethod
    def of(
        cls, posterior: Posterior, groups: Labels, new_groups: Labels, population: bool
    ) -> "GroupQuantiles":
        new = () if new_groups is None else tuple(check_new_groups(posterior, new_groups))
        known = {field.name: getattr(posterior, field.name) for field in fields(posterior)}
        whole = cls(**known, new_groups=new, population=population)
        if groups is None:
            return whole.take(np.empty(0, np.int64)) if new else whole
        return whole.take(whole.find(groups, " Where a function takes `new_groups`, pass a new group there."))

    @property
    def with_new_groups(self) -> Labelled:
        if not self.new_groups:
            return self
        return replace(
            self, groups=label_index([*self.groups, *self.new_groups], str(self.groups.name)), data=None
        )

    @property
    def seen_range(self) -> tuple[float, float]:
        data = (self.peers or self).require_data("This")
        low, high = (data.support[::step][last_rows(data, step).cells[0].max()] for step in (-1, 1))
        return low, high

    def estimates(
        self, ci_prob: float, monotone: bool = False, detail: Literal["bare", "flags", "all"] = "flags"
    ) -> Columns:
        tail, reach = tail_probability(ci_prob), self.reach
        each = _describe if detail == "all" else estimate_block
        columns = join_blocks(
            each(self, block, reach, tail, monotone) for block in self.blocks(detail == "all")
        )
        if detail == "all" and self.draws is None and self.mixing is not None:
            columns |= _convergence_of_mixing(self)
        return columns if detail == "bare" else with_flags(self, columns, tail)

    def warn_of_priors(self, columns: Columns) -> None:
        warn_if_mostly_unknown(self, columns)

    def warn_of_thresholds(self, columns: Columns, thresholds: Floats) -> None:
        least, most = bounds_of(columns)
        is_beyond = (thresholds.max(axis=0) >= least) | (thresholds.min(axis=0) < most)
        advice = "So does this probability. Pass `flags=True` to see which are affected."
        warn_of_hidden(self, columns, hidden_and_closed(self, columns) & is_beyond, advice)
        warn_of_open_thresholds(columns, self.reach, thresholds)

    def chance_above(self, thresholds: Floats) -> Floats:
        reach = self.reach

        def chance(block: Block, limits: Floats) -> Floats:
            above = shares_above(self, block.points, limits)
            if not reach.is_closed:
                counted = reach.take(slice(None), block.rows).by_draw.counted(block.points)
                above = np.where(counted == block.points, above, counted > limits[:, None])
            return np.minimum((block.probability * above).sum(axis=-1), 1.0)

        parts = [[chance(block, limits[block.rows]) for limits in thresholds] for block in self.blocks()]
        return np.concatenate(parts, axis=-1)

    def places(self, level: int, rng: Generator) -> list[NDArray[Any]]:
        self.check_joint()
        if self.draws is None:
            assert self.table is not None
            cells = stratified_cells(self.table[level], rng)
        else:
            cells = self.draws[:, :, level].reshape(-1, len(self.groups)).T
        if self.support is None:
            return [pd.DataFrame(cells).rank(method="dense").to_numpy(np.int64)]
        reach = self.reach.take(level).by_draw
        if reach.is_closed:
            return [cells]
        points = self.support.astype(np.float64)
        # A cap is the edge of a cell, and takes that cell's place. The limits come before and after all cells.
        edges = np.concatenate([[np.nextafter(points[0], -np.inf)], midpoints(points), points[-1:]])
        moves: Any = (reach.counted, "left"), (reach.least, "right"), (reach.most, "left")
        return [
            np.take_along_axis(np.searchsorted(edges, move(points), side).astype(np.int32), cells, axis=1)
            for move, side in moves
        ]

    def compare(self, question: Question) -> Comparison:
        return compare_groups(self, question, self.population)

    def spread(self, ci_prob: float) -> tuple[pd.Index, Columns]:
        if len(self.groups) < 2:
            raise ValueError("There is only one group, so nothing can differ between groups.")
        some = spread_out(np.arange(len(self.groups)), ENOUGH_DRAWS)
        side = sides_of(self.take(some), ci_prob, np.random.default_rng(0))

        def half_range(high: Floats, low: Floats) -> Floats:
            [top], [bottom] = (
                percentiles(own.swapaxes(1, 2), [ndtr(z)]) for own, z in ((high, 1), (low, -1))
            )
            with np.errstate(invalid="ignore"):
                return np.maximum(top - bottom, 0)[:, None] / 2

        least, most = half_range(side.least, side.most), half_range(side.most, side.least)
        columns = describe(half_range(side.values, side.values), tail_probability(ci_prob), least, most)
        return pd.Index([self.index.name], name="between"), columns

    def shares(self, thresholds: Floats, tail: float, rng: Generator) -> tuple[Labelled, Columns]:
        whole, n_fitted = self.peers or self, len(self.groups)
        data = whole.require_data("`exceedance`")
        parts = [group_shares(self, thresholds[:, :n_fitted], tail, rng)] if n_fitted else []
        if self.new_groups:
            parts.append(new_group_shares(whole, thresholds[:, n_fitted:], tail, rng))
        columns = without_needless(join_blocks(parts), data)
        if len(self.levels) == 1:
            del columns["from_level"]
        return replace(self.with_new_groups, levels=self.levels[:1], by_level=False), columns

    def centiles(self, new_data: Table, tail: float, rng: Generator) -> tuple[pd.Index, Columns]:
        return group_centiles(self, new_data, self.population, tail, rng)

    def draw_values(self, draws: int, size: int | None, rng: Generator, limit: MemoryLimit) -> xr.DataArray:
        return draw_values(self, self.with_new_groups.groups, draws, size, rng, limit)

    def draw_quantiles(self, draws: int, rng: Generator, limit: MemoryLimit) -> xr.DataArray:
        if not self.population:
            return draw_new_quantiles(self, draws, rng, limit)
        together = pooled(self, draws, rng)
        side = sides_of(together, 0.9, rng)
        return together.labelled(
            np.where(side.openness, side.points, side.values)[:, 0].T, ("draw", "tau"), "beta"
        )
