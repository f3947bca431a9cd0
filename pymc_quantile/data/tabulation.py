"""The counted form of a table, which every likelihood takes."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_quantile.core.edges import cell_edges


def _no_rows() -> NDArray[np.int64]:
    return np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class CensoredRows:
    """Rows whose value is known only to lie in the cells ``first..last``, both included.

    Attributes
    ----------
    group, first, last, weight : ndarray of int
        For each row: its group's position, its first and last cell, and how many values it stands for.
    label : ndarray
        Each row's label in the user's table.
    likelihood : ndarray or None
        For noisy readings, rows by support: the reading's density given each true value.
    """

    group: NDArray[np.int64] = field(default_factory=_no_rows)
    first: NDArray[np.int64] = field(default_factory=_no_rows)
    last: NDArray[np.int64] = field(default_factory=_no_rows)
    weight: NDArray[np.int64] = field(default_factory=_no_rows)
    label: NDArray[Any] = field(default_factory=_no_rows)
    likelihood: NDArray[np.float64] | None = None

    def __len__(self) -> int:
        return len(self.group)

    def take(self, rows: NDArray[Any]) -> "CensoredRows":
        """Select rows by position or mask."""
        likelihood = None if self.likelihood is None else self.likelihood[rows]
        columns = self.group, self.first, self.last, self.weight, self.label
        return CensoredRows(*(column[rows] for column in columns), likelihood=likelihood)  # type: ignore[misc]

    def cell_weights(self, n_cells: int) -> NDArray[np.float64]:
        """Rows by cells: the likelihood of what was seen, given each true value."""
        if self.likelihood is not None:
            return self.likelihood
        cells = np.arange(n_cells)
        return ((cells >= self.first[:, None]) & (cells <= self.last[:, None])).astype(np.float64)


class Censoring(NamedTuple):
    """Censored rows, sorted into those that integrate out and those that must be sampled.

    ``right[i, j]`` counts the values of group i known to lie in cell j or above, and ``left[i, j]`` in cell j
    or below. A group has entries in at most one of ``right``, ``left`` and ``latent``. ``latent`` has one
    row for each value (all weights are 1), sorted by group.
    """

    right: NDArray[np.int64]
    left: NDArray[np.int64]
    latent: CensoredRows


@dataclass(frozen=True, eq=False)
class Tabulation:
    """Counts of a table's values on a support, by group.

    Attributes
    ----------
    support : ndarray
        The J points, increasing, as numbers.
    counts : ndarray of int
        Groups by support: the exact values.
    groups : ndarray
        The groups' labels.
    group_dim : str
        The name of the group dimension.
    censored : CensoredRows
        Every row that is not exact.
    binned : bool
        Whether a support point stands for the values around it, and not for itself alone.
    unit : str or None
        The unit of the support, for durations.
    value_name : str
        What the values are called.
    n_dropped : int
        Rows left out on request.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> data = pmq.tabulate([1, 2, 2], group=["a", "a", "b"], support=range(4))
    >>> data.groups.tolist(), data.counts.tolist()
    (['a', 'b'], [[0, 1, 1, 0], [0, 0, 1, 0]])
    """

    support: NDArray[Any]
    counts: NDArray[np.int64]
    groups: NDArray[Any]
    group_dim: str = "group"
    censored: CensoredRows = field(default_factory=CensoredRows)
    binned: bool = False
    unit: str | None = None
    value_name: str = "value"
    n_dropped: int = 0

    def __repr__(self) -> str:
        unit = f" {self.unit}" if self.unit else ""
        return (
            f"Tabulation({self.value_name} by {self.group_dim}; groups: {len(self.groups):,}; "
            f"exact: {self.counts.sum():,}; censored: {self.censored.weight.sum():,}; "
            f"support: {len(self.support):,} points from {self.support[0]:g} to {self.support[-1]:g}{unit})"
        )

    @property
    def coords(self) -> dict[str, NDArray[Any]]:
        """Coordinates for ``pm.Model``: the group dimension and ``"support"``."""
        return {self.group_dim: self.groups, "support": self.support}

    @property
    def n_censored(self) -> NDArray[np.int64]:
        """How many of each group's values are not exact."""
        rows = self.censored
        return np.bincount(rows.group, rows.weight, len(self.groups)).astype(np.int64)

    @property
    def n_rows(self) -> NDArray[np.int64]:
        """How many values each group has, exact or not."""
        return self.counts.sum(axis=1) + self.n_censored

    @property
    def edges(self) -> NDArray[np.float64]:
        """The J + 1 edges of the cells: midpoints, and the support's two ends."""
        return cell_edges(self.support)

    def _sides(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Which censored rows integrate out on the right, and which on the left. The others are latent."""
        rows, (n_groups, n_cells) = self.censored, self.counts.shape

        def whole_group(reaches_end: NDArray[np.bool_]) -> NDArray[np.bool_]:
            has_other = np.bincount(rows.group[~reaches_end], minlength=n_groups) > 0
            return ~has_other[rows.group] & (rows.likelihood is None)

        is_right = whole_group(rows.last == n_cells - 1)
        return is_right, whole_group(rows.first == 0) & ~is_right

    @property
    def has_latent_rows(self) -> bool:
        """Whether some censored rows have to be sampled."""
        return not np.logical_or(*self._sides()).all()

    def censoring(self, impute: bool = False) -> Censoring:
        """Sort the censored rows by how they enter the likelihood; ``impute`` makes all of them latent."""
        rows = self.censored
        is_right, is_left = (side & (not impute) for side in self._sides())
        right, left = np.zeros(self.counts.shape, np.int64), np.zeros(self.counts.shape, np.int64)
        np.add.at(right, (rows.group[is_right], rows.first[is_right]), rows.weight[is_right])
        np.add.at(left, (rows.group[is_left], rows.last[is_left]), rows.weight[is_left])
        rest = np.flatnonzero(~is_right & ~is_left)
        rest = rest[np.argsort(rows.group[rest], kind="stable")]
        latent = rows.take(np.repeat(rest, rows.weight[rest]))
        latent.weight[:] = 1
        return Censoring(right, left, latent)


def check_tabulation(data: object) -> None:
    """``data`` is a counted table."""
    if not isinstance(data, Tabulation):
        raise TypeError(
            f"`data` must be the result of `tabulate`, got {type(data).__name__}. "
            'Call `tabulate(frame, value="...")` first.'
        )
