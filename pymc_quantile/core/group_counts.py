"""What is known of each group's values, as counts by cell and as intervals of cells."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_quantile.core.compiled import Floats, Ints, Mask, Positions, as_floats, as_ints, kernel

# The recursion has a state for each censored row, so beyond this many the route of `nested/` is quicker.
MOST_IN_RECURSION = 128
# Fractional counts that should cancel do so to this share of their size.
_ROUNDING = 1e-12


@kernel
def _mark_crossing(group: Ints, first: Ints, last: Ints, out: Mask) -> None:
    around, size = np.empty(len(group), np.int64), 0
    for row in range(len(group)):
        while size and (group[around[size - 1]] != group[row] or last[around[size - 1]] < first[row]):
            size -= 1
        if size and last[around[size - 1]] < last[row]:
            out[group[row]] = True
        around[size] = row
        size += 1


@kernel
def pair_ends(opened: Floats, closed: Floats) -> tuple[Ints, Ints, Ints, Floats]:
    """Intervals that do not cross, from how many start and end in each group's cells. They pair up like brackets."""
    most = np.count_nonzero(opened) + np.count_nonzero(closed)
    places, weight, found = np.empty((3, most), np.int64), np.empty(most), 0
    starts, waiting = np.empty(opened.shape[1], np.int64), np.empty(opened.shape[1])
    for group in range(len(opened)):
        size, largest = 0, 0.0
        for cell in range(opened.shape[1]):
            largest = max(largest if size else 0.0, opened[group, cell], closed[group, cell])
            noise = min(_ROUNDING * largest, 0.5)
            if opened[group, cell] > 0.0:
                starts[size], waiting[size] = cell, opened[group, cell]
                size += 1
            ending = closed[group, cell]
            while size and ending > noise:
                places[0, found], places[1, found], places[2, found] = group, starts[size - 1], cell
                weight[found] = min(ending, waiting[size - 1])
                ending -= weight[found]
                waiting[size - 1] -= weight[found]
                size -= waiting[size - 1] <= noise
                found += 1
    return places[0, :found], places[1, :found], places[2, :found], weight[:found]


class Intervals(NamedTuple):
    """Distinct ranges of cells, both ends included: by group, then by first cell, and then the longest first."""

    group: Ints
    first: Ints
    last: Ints
    weight: Floats

    @classmethod
    def of(cls, group: ArrayLike, first: ArrayLike, last: ArrayLike, weight: ArrayLike, n_cells: int) -> Self:
        """From rows in any order. Those that span the whole support say nothing, and are left out."""
        group, first, last = as_ints(group), as_ints(first), as_ints(last)
        says = (first > 0) | (last < n_cells - 1)
        keys = (group * n_cells + first) * n_cells + (n_cells - 1 - last)
        keys, which = np.unique(keys[says], return_inverse=True)
        totals = as_floats(np.bincount(which, np.asarray(weight)[says], len(keys)))
        return cls(keys // n_cells**2, keys // n_cells % n_cells, n_cells - 1 - keys % n_cells, totals)

    def starts(self, n_groups: int) -> Ints:
        """Where each group's intervals begin, and then where the last one's end."""
        return np.searchsorted(self.group, np.arange(n_groups + 1))

    def crossing(self, n_groups: int) -> Mask:
        """The groups with two intervals that overlap, neither holding the other."""
        out = np.zeros(n_groups, bool)
        if len(self.group):
            _mark_crossing(self.group, self.first, self.last, out)
        return out


class Facing(NamedTuple):
    """The support read upwards (a step of 1) or downwards (−1), which turns left-censoring into right-censoring."""

    step: int

    def cells(self, values: NDArray[Any]) -> NDArray[Any]:
        return values[..., :: self.step]

    def position(self, k: Ints, n_cells: int) -> Ints:
        return k if self.step > 0 else n_cells - 1 - k

    def levels(self, tau: Floats) -> tuple[Floats, Floats]:
        """The level and its complement, as a pair, so that mirroring loses no digits."""
        return (tau, 1.0 - tau) if self.step > 0 else (1.0 - tau, tau)


def _as_counts(values: ArrayLike) -> NDArray[Any]:
    array = np.asarray(values)
    is_fractional = array.dtype.kind == "f" and bool((array != np.floor(array)).any())
    return array.astype(np.float64 if is_fractional else np.int64, copy=False)


def _has_any(kind: NDArray[Any]) -> Mask:
    # A kind that was left out is one zero, however many cells it spans.
    return np.asarray((kind if kind.strides[1] else kind[:, :1]).any(axis=1))


class GroupCounts(NamedTuple):
    """Arrays of groups by cells, of integers unless they are fractional. No two of a group's intervals cross.

    The PyMC likelihoods have a parameter for each field but the first.
    """

    exact: NDArray[Any]
    right: NDArray[Any]  # values in this cell or above
    left: NDArray[Any]  # values in this cell or below
    imputed: Ints  # where a sampler now has the censored values of a group, whose bounds then only weigh its shapes
    opened: NDArray[Any]  # intervals that reach neither end of the support, by their first cell
    closed: NDArray[Any]  # and by their last
    entered: NDArray[Any]  # rows that are there only because their value is in this cell or above

    @classmethod
    def of(cls, *kinds: ArrayLike, **named: ArrayLike) -> "GroupCounts":
        """From arrays that broadcast, of any batch shape. A kind that is left out takes no memory."""
        given = dict.fromkeys(cls._fields, 0) | dict(zip(cls._fields, kinds, strict=False)) | named
        arrays = [_as_counts(kind) for kind in given.values()]
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        arrays = [array if array.shape == shape else np.broadcast_to(array, shape) for array in arrays]
        return cls(*(array.reshape(-1, shape[-1]) for array in arrays))

    def take(self, groups: Positions) -> "GroupCounts":
        return GroupCounts(*(kind[groups] for kind in self))

    @property
    def n_rows(self) -> NDArray[Any]:
        """Each group's rows, but for those whose bounds span the support."""
        kinds = self.exact, self.right[:, 1:], self.left[:, :-1], self.opened
        return np.asarray(sum(kind.sum(axis=1) for kind in kinds))

    @property
    def is_one_sided(self) -> Mask:
        """The groups with nothing but exact and right-censored values."""
        return ~(_has_any(self.left) | _has_any(self.opened) | _has_any(self.entered))

    @property
    def is_exact(self) -> Mask:
        """The groups with nothing but exact values."""
        return self.is_one_sided & ~_has_any(self.right)

    @property
    def suits_recursion(self) -> Mask:
        """The groups that the recursion takes: whole counts, with few right-censored values or none."""
        suits = self.is_one_sided & (self.right.sum(axis=1) <= MOST_IN_RECURSION)
        for kind in (self.exact, self.right):
            if kind.dtype.kind == "f":
                suits &= (kind == np.floor(kind)).all(axis=1)
        return suits

    def intervals(self) -> Intervals:
        """Every row that is not exact. An entry divides by the chance of its range, so its weight is negative."""
        n_groups, n_cells = self.exact.shape
        parts: list[tuple[NDArray[Any], ...]] = []
        top = n_cells - 1
        for kind, sign, end in ((self.right, 1, top), (self.entered, -1, top), (self.left, 1, 0)):
            rows = np.flatnonzero(_has_any(kind))
            at, cell = np.nonzero(kind[rows])
            ends = (cell, np.full_like(cell, top)) if end else (np.zeros_like(cell), cell)
            parts.append((rows[at], *ends, sign * kind[rows[at], cell]))
        if len(rows := np.flatnonzero(_has_any(self.opened))):
            at, *rest = pair_ends(as_floats(self.opened[rows]), as_floats(self.closed[rows]))
            parts.append((rows[at], *rest))
        group, first, last, weight = (np.concatenate(column) for column in zip(*parts, strict=True))
        intervals = Intervals.of(group, first, last, weight, n_cells)
        if (crossing := intervals.crossing(n_groups)).any():
            raise ValueError(
                f"Group {np.argmax(crossing)} has `right_censored` and `left_censored` counts whose ranges overlap, "
                "which cannot be integrated out. Pass the result of `tabulate`, and they will be sampled."
            )
        return intervals

    def mirrored(self) -> "GroupCounts":
        """The counts of the values' negatives, for groups with no delayed entry."""
        swapped = self._replace(right=self.left, left=self.right, opened=self.closed, closed=self.opened)
        return GroupCounts(*(kind[:, ::-1] for kind in swapped))

    def completed(self) -> "GroupCounts":
        """The counts with imputed values as exact ones, in place of their bounds."""
        if not self.imputed.any():
            return self
        stays = ~self.imputed.any(axis=1, keepdims=True)
        return GroupCounts.of(*(kind * stays for kind in self))._replace(exact=self.exact + self.imputed)

    def facing_right(self) -> Iterator[tuple[Mask | slice, "GroupCounts", Facing]]:
        """The groups in up to two parts, each turned so that most of its one-sided limits are on the right."""
        is_left = _has_any(self.left) & ~_has_any(self.entered)
        is_left[is_left] = np.count_nonzero(self.left[is_left], 1) > np.count_nonzero(self.right[is_left], 1)
        if not is_left.any():
            yield slice(None), self, Facing(1)
            return
        yield is_left, self.take(is_left).mirrored(), Facing(-1)
        if not is_left.all():
            yield ~is_left, self.take(~is_left), Facing(1)
