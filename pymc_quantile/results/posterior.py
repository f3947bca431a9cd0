"""The posterior of the groups' quantiles in one form, whatever kind of result it came from."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pymc_quantile.aliases import Labels
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.edges import cell_edges
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.results.selection import find_groups, find_levels, take_groups

# Entries in one working array. Small enough to stay near the cache, large enough to hide Python's overhead.
BLOCK_SIZE = 400_000


def blocks_of(n_groups: int, entries_per_group: int) -> Iterator[slice]:
    """Runs of groups that each fill about one working array."""
    step = max(1, BLOCK_SIZE // max(1, entries_per_group))
    return (slice(start, min(start + step, n_groups)) for start in range(0, n_groups, step))


def count_cells(cells: NDArray[Any], n_cells: int) -> Ints:
    """For each row of ``cells``, how often it holds each cell."""
    offsets = n_cells * np.arange(len(cells))[:, None]
    return np.bincount((cells + offsets).ravel(), minlength=len(cells) * n_cells).reshape(-1, n_cells)


class Block(NamedTuple):
    """Some groups' probabilities (level, group, point), and any draws (level, group, chain, draw)."""

    rows: slice
    points: Floats
    probability: Floats
    cells: Ints | None


@dataclass(frozen=True, eq=False)
class Posterior:
    """Every array has a level axis, of length 1 if the result has no ``tau`` dimension."""

    groups: pd.Index  # the labels, named after the group dimension
    levels: Floats  # NaN for a level that the result does not record
    by_level: bool  # whether answers get a `tau` dimension
    support: NDArray[Any] | None  # None if the draws lie on no known support
    draws: NDArray[Any] | None = None  # (chain, draw, level, group): positions on the support, or else values
    table: Floats | None = None  # (level, group, support) probabilities, which go before counting the draws
    mixing: Floats | None = None  # draws of π, (chain, draw, level, support)
    prior: Floats | None = None  # its prior mean, (level, support)
    data: Tabulation | None = None  # None if the result has no record
    theta_prior: ThetaPrior | None = None  # None if α is random or unknown
    random_alpha: Floats | None = None  # (sample, level, group, support), of length 1 where it does not vary
    binned: bool = False
    unit: str | None = None
    value_name: str = "value"

    def select(self, groups: Labels = None, tau: ArrayLike | None = None) -> "Posterior":
        """Keep the groups and levels that a user named; None keeps all."""
        chosen = self
        if tau is not None:
            at = find_levels(self.levels, tau)
            chosen = replace(
                self,
                levels=self.levels[at],
                by_level=np.ndim(tau) > 0,
                draws=_take(self.draws, at, 2),
                table=_take(self.table, at, 0),
                mixing=_take(self.mixing, at, 2),
                prior=_take(self.prior, at, 0),
                random_alpha=_take(self.random_alpha, at, 1),
            )
        return chosen if groups is None else chosen.take(find_groups(self.groups, groups))

    def take(self, positions: Ints) -> "Posterior":
        """Keep the groups at these positions."""
        return replace(
            self,
            groups=self.groups[positions],
            draws=_take(self.draws, positions, 3),
            table=_take(self.table, positions, 1),
            data=None if self.data is None else take_groups(self.data, positions),
            theta_prior=self.theta_prior and self.theta_prior.take(positions),
            random_alpha=_take(self.random_alpha, positions, 2),
        )

    def one_level(self, tau: ArrayLike | None) -> "Posterior":
        """Keep the level that a user named, which may go unsaid if there is only one."""
        chosen = self.select(tau=tau)
        if len(chosen.levels) > 1:
            raise ValueError(
                f"This shows one level at a time, and there are {len(chosen.levels)}. "
                f"Choose one, such as `tau={chosen.levels[0]:g}`."
            )
        return chosen

    def require_data(self, purpose: str) -> Tabulation:
        """The data that were fitted, or an error that says how to get them into the result."""
        if self.data is None:
            raise ValueError(
                f"{purpose} needs the data that were fitted, and this result does not hold them. Use "
                "`pmq.fit`, or after sampling your own model call `pmq.attach(idata, model, data)`."
            )
        return self.data

    def require_mixing(self, purpose: str) -> tuple[NDArray[Any], Floats]:
        """The support and the draws of π, or an error."""
        if self.mixing is None or self.support is None:
            raise ValueError(
                f"{purpose} needs draws of `pi`, the distribution that all groups' quantiles share, and "
                "this result has none. If your model has one under another name, or its support is "
                "not a coordinate, call `pmq.attach(idata, model, data)`."
            )
        return self.support, self.mixing

    def blocks(self, with_draws: bool = False) -> Iterator[Block]:
        """The groups, a few at a time, so that no copy of a whole table is ever made."""
        n_levels = len(self.levels)
        draws = self.draws if with_draws or self.table is None else None
        n_samples = 0 if draws is None else draws.shape[0] * draws.shape[1]
        # Draws that lie on no common support get one of their own, group by group.
        per_group = BLOCK_SIZE if self.support is None else n_levels * max(n_samples, len(self.support))
        for rows in blocks_of(len(self.groups), per_group):
            points, cells = self.support, None
            if draws is not None:
                cells = np.ascontiguousarray(draws[..., rows].transpose(2, 3, 0, 1))
                if points is None:
                    points, inverse = np.unique(cells, return_inverse=True)
                    cells = inverse.reshape(cells.shape)
            assert points is not None
            if self.table is not None:
                probability = np.asarray(self.table[:, rows], np.float64)
            else:
                assert cells is not None
                counts = count_cells(cells.reshape(-1, n_samples), len(points))
                probability = counts.reshape(n_levels, -1, len(points)) / n_samples
            yield Block(rows, points.astype(np.float64), probability, cells)

    def edges(self, points: Floats) -> tuple[Floats, Floats]:
        """The lowest and the highest value that each point stands for."""
        if not self.binned:
            return points, points
        edges = cell_edges(points)
        return edges[:-1], edges[1:]

    def frame(self, columns: dict[str, NDArray[Any]]) -> pd.DataFrame:
        """Arrays of shape (level, group) as a table indexed by group, or by group and level."""
        index = self.groups
        if self.by_level:
            index = pd.MultiIndex.from_product([self.groups, pd.Index(self.levels, name="tau")])
        shape = (len(self.levels), len(self.groups))
        return pd.DataFrame(
            {name: np.broadcast_to(values, shape).T.ravel() for name, values in columns.items()}, index
        )

    def labelled(self, values: NDArray[Any], dims: tuple[str, ...], name: str) -> xr.DataArray:
        """An array with a ``"tau"`` axis as a DataArray, which keeps that axis only if the result has it."""
        known = {"tau": self.levels, self.groups.name: self.groups, "support": self.support}
        coords = {dim: known.get(dim, np.arange(size)) for dim, size in zip(dims, values.shape, strict=True)}
        attrs = {"binned": int(self.binned)} | ({"unit": self.unit} if self.unit else {})
        array = xr.DataArray(values, coords, dims, name, attrs)
        return array if self.by_level else array.squeeze("tau", drop=bool(np.isnan(self.levels[0])))


def _take(array: NDArray[Any] | None, positions: Ints, axis: int) -> NDArray[Any] | None:
    if array is None or (array.shape[axis] == 1 and len(positions)):
        return array
    return array[(slice(None),) * axis + (positions,)]
