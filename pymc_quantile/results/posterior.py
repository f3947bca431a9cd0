"""The posterior of the groups' quantiles on a support, in one form, whatever kind of result it came from."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from pymc_quantile.aliases import Labels
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.edges import cell_edges
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.grouping import grouping_from_labels
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.results import blocks
from pymc_quantile.results.blocks import blocks_of
from pymc_quantile.results.open_ends import Reach, reach_of
from pymc_quantile.results.quantiles import Labelled
from pymc_quantile.results.selection import find_groups, find_levels, label_index, locate, match_columns

# What gives a user's own result a record.
ATTACH = "`pmq.attach(idata, model, data)`, or `pmq.recover_quantiles` if the likelihood is the marginal one"
# With fewer points, an uneven support may lie on a lattice by its author's choice, and not the values'.
_FEWEST_FOR_A_LATTICE = 50


class Block(NamedTuple):
    """Some groups' probabilities (level, group, point), and any draws (level, group, chain, draw)."""

    rows: slice
    points: Floats
    probability: Floats
    cells: Ints | None


@dataclass(frozen=True, eq=False)
class Posterior(Labelled):
    """A posterior on a support. Every array has a level axis, of length 1 if the result has no ``tau`` dimension."""

    support: NDArray[Any] | None  # None if the draws lie on no known support
    draws: NDArray[Any] | None = None  # (chain, draw, level, group): positions on the support, or else values
    table: Floats | None = None  # (level, group, support) probabilities, which go before counting the draws
    mixing: Floats | None = None  # draws of π, (chain, draw, level, support)
    mixing_by_arm: xr.DataArray | None = None  # if there are several π: (chain, draw, arm, support)
    prior: Floats | None = None  # its prior mean, (level, support)
    data: Tabulation | None = None  # None if the result has no record
    theta_prior: ThetaPrior | None = None  # None if α is random or unknown
    random_alpha: Floats | None = None  # (sample, level, group, support), of length 1 where it does not vary
    column_names: tuple[str, ...] = ()  # of the joined grouping columns, if there is no `data` to tell them
    joint: bool = False  # whether the draws at different levels belong together
    peers: "Posterior | None" = None  # all fitted groups, if these are a selection
    positions: Ints | None = None  # of these groups among their peers
    has_default_prior: bool | None = False  # on the quantiles, which closes no end; None in formats before 5
    borrows: bool = True  # whether the groups inform one another, if only through their default priors
    is_coupled: bool = False  # whether effects, such as those of the grouping columns, tie the groups

    @classmethod
    def of_data(cls, data: Tabulation, levels: Floats, by_level: bool, **known: Any) -> "Posterior":
        """With the labels, the support and the scale of these data."""
        scale = {name: getattr(data, name) for name in ("value_name", "unit", "binned", "support_names")}
        groups = label_index(data.groups, data.group_dim)
        return Posterior(groups, levels, by_level, data.support, data=data, **scale, **known)

    @property
    def whole(self) -> "Posterior":
        """The posterior of all fitted groups."""
        return self.peers or self

    @property
    def points(self) -> Floats:
        return np.array(self.support, np.float64)

    @cached_property
    def _reach_of_all(self) -> Reach:
        if self.data is None or not self.has_default_prior:
            return Reach.closed((len(self.levels), len(self.groups) + 1))
        return reach_of(self.data, self.levels, self.borrows)

    @property
    def reach(self) -> Reach:
        """The values that rows bear on, by level and group."""
        groups = slice(-1) if self.positions is None else self.positions
        return self.whole._reach_of_all.take(slice(None), groups)

    @property
    def reach_of_new_group(self) -> Reach:
        """The same by level, for a group with no rows."""
        return self.whole._reach_of_all.take(slice(None), -1)

    @property
    def group_columns(self) -> pd.DataFrame:
        """A row for each group, with the grouping columns in their own types."""
        if self.data is not None:
            return self.data.group_columns
        columns = grouping_from_labels(self.groups.to_numpy(), str(self.groups.name))
        is_named = len(self.column_names) == columns.shape[1]
        return columns.set_axis(list(self.column_names), axis=1) if is_named else columns

    @property
    def index(self) -> pd.Index:
        """Named after the grouping column, whose name the dimension lacks if netCDF would refuse it."""
        grouping = None if self.data is None else self.data.grouping
        is_column = grouping is not None and grouping.shape[1] == 1
        return self.groups.rename(str(self.group_columns.columns[0])) if is_column else self.groups

    @property
    def scale(self) -> dict[str, Any]:
        about = {"lacks_rows": True} if self.data is None else {"n_dropped": self.data.n_dropped}
        return super().scale | about

    @property
    def without_open_ends(self) -> Self:
        """With every draw counted as it is."""
        return replace(self, has_default_prior=False, peers=None, positions=None)

    def find(self, groups: Labels, remedy: str = "") -> Ints:
        """The positions of the groups with these labels, or with these values in the grouping columns."""
        # A dict whose keys are all labels is a collection of labels.
        if isinstance(groups, Mapping) and groups:
            columns = self.group_columns
            if set(groups) <= set(columns) or (locate(self.groups, list(groups)) < 0).any():
                return match_columns(columns, groups)
        return find_groups(self.groups, groups, remedy, self.data and self.data.grouping)

    def members(self, named: Any, argument: str) -> Ints:
        """The position of the group with this one label, or of all those with the column values in this dict."""
        if isinstance(named, list | set | np.ndarray | pd.Index | pd.Series):
            raise TypeError(f"`{argument}` must be one group's label or a dict of column values, not a list.")
        if not isinstance(named, Mapping):
            is_level = isinstance(named, float) and 0 < named < 1
            return self.find([named], f' For a level, write {{"tau": {named}}}.' if is_level else "")
        if self.data is None and list(named) == [self.groups.name]:
            # These may be whole labels that only look like joined columns.
            return find_groups(self.groups, named[self.groups.name])
        return match_columns(self.group_columns, named, argument)

    def select(self, groups: Labels = None, tau: ArrayLike | None = None) -> Self:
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
                peers=self.peers and self.peers.select(tau=tau),
            )
        return chosen if groups is None else chosen.take(chosen.find(groups))

    def take(self, positions: Ints) -> Self:
        """Keep the groups at these positions."""
        return replace(
            self,
            groups=self.groups[positions],
            draws=_take(self.draws, positions, 3),
            table=_take(self.table, positions, 1),
            data=None if self.data is None else self.data.take(positions),
            theta_prior=self.theta_prior and self.theta_prior.take(positions),
            random_alpha=_take(self.random_alpha, positions, 2),
            peers=self.whole,
            positions=positions if self.positions is None else self.positions[positions],
        )

    def thinned(self) -> Self:
        """An even selection of the groups, which is enough to tell how they vary."""
        return self.take(blocks.spread_out(np.arange(len(self.groups)), blocks.ENOUGH_DRAWS))

    def samples(self, level: int, rng: Generator) -> NDArray[Any]:
        """Groups by samples: the draws at one level, or else independent ones that match the probabilities."""
        if self.draws is not None:
            return self.draws[:, :, level].reshape(-1, len(self.groups)).T
        assert self.table is not None
        return blocks.stratified_cells(self.table[level], rng)

    def require_data(self, purpose: str) -> Tabulation:
        """The data that were fitted, or an error that says how to get them into the result."""
        if self.data is None:
            raise ValueError(
                f"{purpose} needs the data that were fitted, and this result does not hold them. Use "
                f"`pmq.fit`. After sampling your own model, call {ATTACH}."
            )
        return self.data

    @property
    def has_column_effects(self) -> bool:
        """With one grouping column, the only effect is that of the groups' sizes, which hardly ties them."""
        return self.is_coupled and self.group_columns.shape[1] > 1

    def check_joint(self) -> None:
        """Without their draws, groups can be compared only if they are nearly independent."""
        if self.draws is None and self.has_column_effects:
            raise ValueError(
                "These groups share the effects of their columns, so comparing them needs their joint draws. Pass "
                "the whole result, and fit with `keep_draws=True`."
            )

    def arms(self) -> dict[Any, "Posterior"]:
        """By label, this posterior with each arm's own π. Empty unless a model has several."""
        if (pi := self.mixing_by_arm) is None:
            return {}
        by_arm = np.split(pi.to_numpy(), pi.shape[2], axis=2)
        arms = (replace(self, mixing=own, mixing_by_arm=None) for own in by_arm)
        return dict(zip(pi[pi.dims[2]].to_numpy().tolist(), arms, strict=True))

    def require_mixing(self, purpose: str) -> tuple[NDArray[Any], Floats]:
        """The support and the draws of π, or an error."""
        if self.mixing_by_arm is not None:
            dim = self.mixing_by_arm.dims[2]
            raise ValueError(
                f"{purpose} needs one `pi`, and this model has one for each {dim!r}. Choose one, as in "
                f"`idata.isel({dim}=0)`."
            )
        if self.mixing is None or self.support is None:
            raise ValueError(
                f"{purpose} needs draws of `pi`, the distribution that all groups' quantiles share, and this result "
                f"has none. `pmq.fit` makes them. If your own model gives all groups one `p`, call {ATTACH}."
            )
        return self.support, self.mixing

    def one_level(self, tau: ArrayLike | None) -> Self:
        """Keep the level that a user named, which may go unsaid if there is only one."""
        chosen = self.select(tau=tau)
        chosen.check_one_level()
        return chosen

    def blocks(self, with_draws: bool = False) -> Iterator[Block]:
        """The groups, a few at a time, so that no copy of a whole table is ever made."""
        n_levels = len(self.levels)
        draws = self.draws if with_draws or self.table is None else None
        n_samples = 0 if draws is None else draws.shape[0] * draws.shape[1]
        # Draws that lie on no common support get one of their own, group by group.
        per_group = (
            blocks.BLOCK_SIZE if self.support is None else n_levels * max(n_samples, len(self.support))
        )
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
                counts = blocks.count_cells(cells.reshape(-1, n_samples), len(points))
                probability = counts.reshape(n_levels, -1, len(points)) / n_samples
            yield Block(rows, points.astype(np.float64), probability, cells)

    def edges(self, points: Floats) -> tuple[Floats, Floats]:
        """The lowest and the highest value that each point stands for."""
        if not self.binned:
            return points, points
        edges = cell_edges(points)
        return edges[:-1], edges[1:]

    def labelled(self, values: NDArray[Any], dims: tuple[str, ...], name: str) -> xr.DataArray:
        """An array with a ``"tau"`` axis as a DataArray, which keeps that axis only if the result has it."""
        known = {"tau": self.levels, self.groups.name: self.groups, "support": self.support}
        coords = {dim: known.get(dim, np.arange(size)) for dim, size in zip(dims, values.shape, strict=True)}
        attrs = {name: own for name, own in super().scale.items() if own} | {"binned": int(self.binned)}
        array = xr.DataArray(values, coords, dims, name, attrs)
        return array if self.by_level else array.squeeze("tau", drop=bool(np.isnan(self.levels[0])))

    @property
    def point_mass_shares(self) -> Floats:
        """The share of each binned cell's values that are tied on its point: those its neighbours do not explain."""
        data = self.whole.data
        if data is None:
            return np.zeros(len(self.points))
        counts, widths = data.counts.sum(axis=0, dtype=np.float64), np.diff(data.edges)
        density = np.pad(counts / np.where(widths > 0, widths, 1), 1)
        expected = np.maximum(density[:-2], density[2:]) * widths
        # The count must pass twice that of its denser neighbour by four Poisson standard deviations.
        is_point_mass = counts > 2 * expected + 4 * np.sqrt(expected + 1)
        return np.where(is_point_mass, 1 - expected / np.maximum(counts, 1), 0.0)

    def fill_cells(self, cells: Ints, rng: Generator) -> Floats:
        """Values drawn evenly within their binned cells, as `shares_above` takes them to lie."""
        points = self.points
        low, high = np.array(self.edges(points)) - points
        if step := _lattice_step(points):
            low, high = np.floor(np.array([low, high]) / step + 1e-6).astype(np.int64)
            low[0] -= 1
            offsets = step * rng.integers(low[cells], high[cells]) + step
        else:
            offsets = rng.uniform(low[cells], high[cells])
        return points[cells] + offsets * (rng.random(cells.shape) >= self.point_mass_shares[cells])

    def shares_above(self, points: Floats, thresholds: Floats) -> Floats:
        """(threshold, cell): the share of the cell that lies strictly above. Only a binned cell can lie across it."""
        shares = (points > thresholds[:, None]).astype(np.float64)
        if not self.binned:
            return shares
        edges = cell_edges(points)
        cells = (np.searchsorted(edges, thresholds) - 1).clip(0, len(points) - 1)
        is_cut = (edges[0] <= thresholds) & (thresholds < edges[-1])
        if self.data is None:
            # The default support puts a point on a round number only if values are tied there.
            is_cut &= points[cells] != thresholds
        rows, cells = np.flatnonzero(is_cut), cells[is_cut]
        low, cut, high = np.array([edges[cells], thresholds[rows], edges[cells + 1]]) - points[cells]
        if step := _lattice_step(points):
            low, cut, high = np.floor(np.array([low, cut, high]) / step + 1e-6)
            low -= cells == 0
        tied = self.point_mass_shares[cells]
        shares[rows, cells] = tied * shares[rows, cells] + (1 - tied) * (high - cut) / (high - low)
        return shares

    def pick_samples(self, draws: int, rng: Generator) -> Ints:
        """The posterior sample behind each new draw; none is used twice before all have been used."""
        source = self.mixing if self.draws is None else self.draws
        return np.resize(rng.permutation(1 if source is None else source.shape[0] * source.shape[1]), draws)


def _take(array: NDArray[Any] | None, positions: Ints, axis: int) -> NDArray[Any] | None:
    if array is None or (array.shape[axis] == 1 and len(positions)):
        return array
    return array[(slice(None),) * axis + (positions,)]


def _lattice_step(points: Floats) -> float | None:
    """The values' own step, which the default support keeps even where it skips some of them."""
    gaps = np.diff(points)
    if len(points) >= _FEWEST_FOR_A_LATTICE and not np.allclose(gaps, gaps[0], atol=0):
        for step in (gaps.min(), 1.0):
            if np.abs(gaps / step - np.round(gaps / step)).max() < 1e-4:
                return step
    return None
