"""The counted form of a table, which every likelihood takes."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_quantile.aliases import ColumnLike, Table
from pymc_quantile.core.compiled import Floats, Ints, Mask, Positions
from pymc_quantile.core.edges import cell_edges
from pymc_quantile.data.grouping import aligned, as_categorical, grouping_from_labels
from pymc_quantile.data.reading.columns import check_name
from pymc_quantile.data.worth import Worth, at_level


def _no_rows() -> Ints:
    return np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class CensoredRows:
    """Rows whose value is known only to lie in the cells ``first..last``, both included."""

    group: Ints = field(default_factory=_no_rows)  # its position
    first: Ints = field(default_factory=_no_rows)
    last: Ints = field(default_factory=_no_rows)
    weight: NDArray[Any] = field(default_factory=_no_rows)  # how many values it stands for
    label: NDArray[Any] = field(default_factory=_no_rows)  # in the user's table
    likelihood: Floats | None = None  # of noisy readings, rows by support

    def __len__(self) -> int:
        return len(self.group)

    def take(self, rows: NDArray[Any]) -> "CensoredRows":
        """Select rows by position or mask."""
        return replace(self, **{name: own[rows] for name, own in vars(self).items() if own is not None})

    def cell_weights(self, n_cells: int) -> Floats:
        """Rows by cells: the likelihood of what was seen, given each true value."""
        if self.likelihood is not None:
            return self.likelihood
        cells = np.arange(n_cells)
        return ((cells >= self.first[:, None]) & (cells <= self.last[:, None])).astype(np.float64)


class Censoring(NamedTuple):
    """Censored rows, sorted into groups that are censored on one side alone, and the rest.

    ``right[i, j]`` counts the values of group i known to lie in cell j or above, and ``left[i, j]`` in cell j
    or below. A group has entries in at most one of ``right``, ``left`` and ``latent``. ``latent`` has one
    row for each value (all weights are 1), sorted by group.
    """

    right: Ints
    left: Ints
    latent: CensoredRows


@dataclass(frozen=True, eq=False)
class Tabulation:
    """Counts of a table's values on a support, by group.

    Attributes
    ----------
    support : ndarray
        The J points, increasing, as numbers.
    counts : ndarray of int
        Groups by support: the exact values. With survey weights, clusters or strata these are floats, as are the
        weights of ``censored`` and ``entered``, and each group's rows add up to its effective size for the median.
    groups, group_dim
        The groups' labels, and the name of their dimension.
    censored : CensoredRows
        Every row that is not exact.
    binned : bool
        Whether a support point stands for the values around it, and not for itself alone.
    value_name, unit
        What the values are called, and for durations the unit of the support.
    n_dropped : int
        Rows left out on request.
    entered : ndarray or None
        With delayed entry, groups by support: the rows that are in the table only because their value lies in
        that cell or above. The first column is zero.
    n_surveyed, weights : ndarray or None
        With survey weights, clusters or strata: each group's real number of rows, and its relative total weight.
    grouping : DataFrame or None
        The grouping columns, if they are known. `group_columns` always has an answer.
    support_names : tuple of str or None
        If the values are ordered categories, the name of each support point.
    worth : optional
        With clusters or strata, how the effective sizes change with the level. `effective_rows` reads it.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> data = pmq.tabulate([1, 2, 2], group=["a", "a", "b"], support=range(4))
    >>> data.groups.tolist(), data.counts.tolist()
    (['a', 'b'], [[0, 1, 1, 0], [0, 0, 1, 0]])
    """

    support: NDArray[Any]
    counts: NDArray[Any]
    groups: NDArray[Any]
    group_dim: str = "group"
    censored: CensoredRows = field(default_factory=CensoredRows)
    binned: bool = False
    unit: str | None = None
    value_name: str = "value"
    n_dropped: int = 0
    entered: NDArray[Any] | None = None
    n_surveyed: Ints | None = None
    grouping: pd.DataFrame | None = None
    support_names: tuple[str, ...] | None = None
    worth: Worth | None = None
    weights: Floats | None = None

    def __repr__(self) -> str:
        unit = f" {self.unit}" if self.unit else ""
        return (
            f"Tabulation({self.value_name} by {self.group_dim}; groups: {len(self.groups):,}; "
            f"exact: {self.counts.sum():,.0f}; censored: {self.censored.weight.sum():,.0f}; "
            f"support: {len(self.support):,} points from {self.support[0]:g} to {self.support[-1]:g}{unit})"
        )

    @property
    def coords(self) -> dict[str, NDArray[Any]]:
        """Coordinates for ``pm.Model``: the group dimension and ``"support"``."""
        return {self.group_dim: self.groups, "support": self.support}

    @property
    def group_columns(self) -> pd.DataFrame:
        """A row for each group, with the grouping columns in their own types. A categorical keeps its order."""
        return grouping_from_labels(self.groups, self.group_dim) if self.grouping is None else self.grouping

    def _coded(self, column: Hashable) -> pd.Categorical:
        columns = self.group_columns
        check_name(column, list(columns), "column", "the grouping")
        return as_categorical(columns[column])

    def categories(self, column: Hashable) -> pd.Index:
        """The distinct values of one grouping column: in a categorical's own order, or else sorted."""
        return self._coded(column).categories

    def codes(self, column: Hashable) -> Ints:
        """Each group's position among the `categories` of one grouping column."""
        return self._coded(column).codes.astype(np.int64)

    def align(self, frame: Table, column: ColumnLike, *, group: ColumnLike = None) -> NDArray[Any]:
        """A column that is constant within groups, as an array in the groups' order.

        ``frame`` is any table with that column and the grouping columns, or those that ``group`` gives in their
        place. Its other groups and its empty entries are passed over. A list of names gives groups by columns.
        """
        if isinstance(column, list) and column and all(isinstance(name, str) for name in column):
            return np.column_stack([self.align(frame, name, group=group) for name in column])
        return aligned(frame, column, list(self.group_columns) if group is None else group, self.groups)

    def take(self, positions: Positions) -> "Tabulation":
        """The groups at these positions, each named at most once, or where a mask is true."""
        groups = self.groups[positions]
        new_position = np.full(len(self.groups), -1)
        new_position[positions] = np.arange(len(groups))
        rows = self.censored.take(np.flatnonzero((new_position >= 0)[self.censored.group]))
        by_group = {name: getattr(self, name) for name in ("counts", "entered", "n_surveyed", "weights")}
        return replace(
            self,
            groups=groups,
            censored=replace(rows, group=new_position[rows.group]),
            grouping=None if self.grouping is None else self.grouping.iloc[positions].reset_index(drop=True),
            worth=self.worth and self.worth.take(positions),
            **{name: own[positions] for name, own in by_group.items() if own is not None},
        )

    def scaled(self, factor: Floats) -> "Tabulation":
        """With each group's counts multiplied by its factor."""

        def times(weights: NDArray[Any], by: Floats) -> Floats:
            weights = weights * by
            # Equal weights then give whole counts, whatever their size.
            whole = weights.round()
            np.copyto(weights, whole, where=np.abs(weights - whole) < 1e-10 * whole)
            return weights

        rows = self.censored
        return replace(
            self,
            counts=times(self.counts, factor[:, None]),
            censored=replace(rows, weight=times(rows.weight, factor[rows.group])),
            entered=None if self.entered is None else times(self.entered, factor[:, None]),
            worth=self.worth and self.worth.after_scaling(factor),
        )

    def effective_rows(self, tau: float) -> NDArray[Any]:
        """How many independent rows each group's are worth, for its quantile at this level."""
        return self.n_rows if self.worth is None else self.n_rows * at_level(self.worth.total, tau)

    def for_levels(self, tau: ArrayLike) -> "Tabulation":
        """With each group's counts at the least that they are worth at any of these levels."""
        if self.worth is None:
            return self
        return self.scaled(np.min([at_level(self.worth.total, level) for level in np.unique(tau)], axis=0))

    @property
    def _count_type(self) -> type:
        return np.float64 if "f" in (self.counts.dtype.kind, self.censored.weight.dtype.kind) else np.int64

    @property
    def n_censored(self) -> NDArray[Any]:
        """How many of each group's values are not exact."""
        rows = self.censored
        return np.bincount(rows.group, rows.weight, len(self.groups)).astype(self._count_type)

    @property
    def n_rows(self) -> NDArray[Any]:
        """How many values each group has, exact or not. For a survey, its effective size."""
        return self.counts.sum(axis=1) + self.n_censored

    @property
    def edges(self) -> Floats:
        """The J + 1 edges of the cells: midpoints, and the support's two ends."""
        return cell_edges(self.support)

    def censoring(self, impute: bool = False) -> Censoring:
        """One-sided censoring as counts, and other censored rows one by one; with ``impute``, all of them.

        Delayed entry is not among these. A likelihood gets all that is known from ``observed=data``.
        """
        rows = self.censored

        def in_whole_group(reaches_end: Mask) -> Mask:
            return ~np.isin(rows.group, rows.group[~reaches_end]) & (rows.likelihood is None and not impute)

        is_right = in_whole_group(rows.last == len(self.support) - 1)
        is_left = in_whole_group(rows.first == 0) & ~is_right
        right: NDArray[Any] = np.zeros(self.counts.shape, self._count_type)
        left = np.zeros_like(right)
        np.add.at(right, (rows.group[is_right], rows.first[is_right]), rows.weight[is_right])
        np.add.at(left, (rows.group[is_left], rows.last[is_left]), rows.weight[is_left])
        rest = np.flatnonzero(~is_right & ~is_left)
        rest = rest[np.argsort(rows.group[rest], kind="stable")]
        if (rows.weight[rest] % 1).any():
            raise ValueError("Rows with survey weights cannot be sampled one by one.")
        latent = rows.take(np.repeat(rest, rows.weight[rest].astype(np.int64)))
        latent.weight[:] = 1
        return Censoring(right, left, latent)


def check_tabulation(data: object) -> None:
    """``data`` is a counted table."""
    if not isinstance(data, Tabulation):
        raise TypeError(f"`data` must be the result of `tabulate`, got {type(data).__name__}. Call it first.")
