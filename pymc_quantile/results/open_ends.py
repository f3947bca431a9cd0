"""Open ends: a draw of a quantile that lies past all that the rows can show counts as the scale's limit.

docs/diagnostics.md gives the rules in words. Each is written for the upper end, and a ``step`` of −1 mirrors the
support to give the lower one.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc

from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.data.worth import at_level
from pymc_quantile.results.blocks import ROUNDING, Columns
from pymc_quantile.results.empirical import FEW, LONGEST_STRETCH, USUAL_TAIL, block_counts, life_table
from pymc_quantile.warning import warn_user

USUAL_PROB = 1 - 2 * USUAL_TAIL
# With this many rows expected beyond a quantile, all rows fall short of it with a chance of at most USUAL_TAIL.
_ROWS_TO_BOUND = -np.log(USUAL_TAIL)
# Up to this level one expected row is enough: the calibration study shows that the step past the rows then covers.
_MODEST_LEVEL = 0.9


class Reach(NamedTuple):
    """The values that rows bear on, for each quantile. The fields have one shape, which starts with (level, row)."""

    lowest: Floats  # a draw below this is open
    highest: Floats  # and so is a draw above this
    lower_cap: Floats  # the rows cannot justify a higher lower end than this
    upper_cap: Floats  # nor a lower upper end than this
    floor: Floats  # the scale's limits
    ceiling: Floats

    @classmethod
    def closed(cls, shape: tuple[int, ...]) -> "Reach":
        """For quantiles whose draws all count as they are."""
        down, up = np.broadcast_to(-np.inf, shape), np.broadcast_to(np.inf, shape)
        return cls(down, up, up, down, down, up)

    @property
    def is_closed(self) -> bool:
        return bool((self.lower_cap == np.inf).all() and (self.upper_cap == -np.inf).all())

    def take(self, *index: Any) -> "Reach":
        return Reach(*(field[index] for field in self))

    @property
    def by_draw(self) -> "Reach":
        """With a last axis, to go with an array of draws."""
        return self.take(..., None)

    def counted(self, values: Floats) -> Floats:
        """What the values count as in an estimate."""
        counted = np.where(values < self.lowest, self.floor, values)
        return np.where(values > self.highest, self.ceiling, counted)

    def least(self, values: Floats) -> Floats:
        """The lowest quantiles that the values may stand for."""
        return np.where(values < self.lowest, self.floor, np.minimum(values, self.lower_cap))

    def most(self, values: Floats) -> Floats:
        """The highest quantiles that the values may stand for."""
        return np.where(values > self.highest, self.ceiling, np.maximum(values, self.upper_cap))

    def for_means(self, values: Floats, probability: Floats | float) -> tuple[Floats, Mask]:
        """`counted` on each side where more than the usual tail is open, and where that is so on any side."""
        below, above = (
            (probability * is_open).sum(axis=-1, keepdims=True) > USUAL_TAIL
            for is_open in (values < self.lowest, values > self.highest)
        )
        mattering = self._replace(
            lowest=np.where(below, self.lowest, -np.inf), highest=np.where(above, self.highest, np.inf)
        )
        return mattering.counted(values), (below | above)[..., 0]


def warn_of_open_thresholds(columns: Columns, reach: Reach, thresholds: Floats) -> None:
    """``thresholds`` has the axes (threshold, row)."""
    limits = thresholds[:, None]
    is_open = (limits > reach.highest) & (columns["upper"] > reach.highest)
    is_open |= (limits < reach.lowest) & (limits >= reach.floor) & (columns["lower"] < reach.lowest)
    if is_open.any():
        warn_user(
            f"The threshold lies past all that the rows can show of {is_open.any(axis=0).sum()} of the quantiles. An "
            "open quantile counts as passing it, so those probabilities are the most extreme that the rows allow."
        )


def with_open_ends(columns: Columns, reach: Reach, values: Floats, probability: Floats | float) -> Columns:
    """Estimates and intervals as they are reported. They describe ``values``, which have these probabilities."""
    if reach.is_closed:
        return columns
    counted, is_open = reach.by_draw.for_means(values, probability)
    counted = np.where(np.greater(probability, 0), counted, 0.0)
    # A posterior that is open on both sides has no mean.
    with np.errstate(invalid="ignore", over="ignore"):
        mean = (probability * counted).sum(axis=-1)
        variance = (probability * (counted - mean[..., None]) ** 2).sum(axis=-1)
    opened = {
        "mean": np.where(is_open, mean, columns["mean"]),
        "sd": np.where(is_open, np.where(np.isfinite(mean), np.sqrt(variance), np.inf), columns["sd"]),
        "median": np.where(reach.lowest > reach.highest, np.nan, reach.counted(columns["median"])),
        "lower": reach.least(columns["lower"]),
        "upper": reach.most(columns["upper"]),
    }
    if "mean_outside" in columns:
        opened["mean_outside"] = columns["mean_outside"] & ~is_open
    return columns | opened


def rows_needed(levels: Floats | float) -> Floats:
    """How many rows must be expected above a quantile for the rows to show it."""
    return np.where(levels > _MODEST_LEVEL + ROUNDING, _ROWS_TO_BOUND, 1.0) - ROUNDING


def _last_rows(counts: GroupCounts) -> tuple[Ints, Ints, Floats]:
    """The fields of `LastRows`."""
    cells = np.arange(counts.exact.shape[1], dtype=np.int32)
    ended = np.where(counts.exact + counts.closed + counts.left > 0, cells, -1).max(axis=1)
    reached = np.where(counts.right > 0, cells, -1).max(axis=1)
    return ended, reached, counts.right.sum(axis=1, where=cells >= ended[:, None])


class LastRows(NamedTuple):
    """For each group: the last cell in which a row ends, and the last that a censored row reaches. −1 if none."""

    ended: Ints
    reached: Ints
    n_left: Floats  # the censored rows that reach the last cell in which a row ends, or go beyond it

    @classmethod
    def of(cls, data: Tabulation, step: int) -> "LastRows":
        return cls(*map(np.hstack, zip(*map(_last_rows, block_counts(data, step)), strict=True)))

    @property
    def cells(self) -> Ints:
        """The last cell that the rows bear on, and then the last that a row is known to reach."""
        return np.maximum(self.ended, [self.reached - 1, self.reached])

    @property
    def highest_is_censored(self) -> bool:
        return bool(self.reached.max() >= max(self.ended.max(), 0))


def _own_quantiles(counts: GroupCounts, levels: Floats) -> tuple[Ints, Floats]:
    """(level, group): the cell of the Kaplan-Meier quantile, and the rows expected to be followed beyond it."""
    table = life_table(counts)
    before = np.pad(table.survival(), [(0, 0), (1, 0)], constant_values=1)
    cells = np.array([(1 - before[:, 1:] < level - ROUNDING).sum(axis=1) for level in levels])
    at = np.arange(len(before)), cells
    # The rows at risk over the share that survives is the size of an uncensored group with the same reach.
    sizes = np.pad(table.at_risk, [(0, 0), (0, 1)])[at] / before[at]
    return cells, sizes * (1 - levels[:, None]) + ROUNDING


def _lies_beyond(counts: GroupCounts, levels: Floats, cells: Ints) -> Mask:
    """(level, group): the sign test, at Peto's effective size, puts the quantile above each level's cell."""
    table = life_table(counts)
    survival = np.maximum(table.survival()[:, cells].T, ROUNDING)
    beyond = np.maximum(table.at_risk - table.events, ROUNDING)[:, cells].T
    return betainc(beyond, beyond * (1 - survival) / survival + 1, 1 - levels[:, None]) < USUAL_TAIL


def _upper_cells(data: Tabulation, step: int, levels: Floats, borrows: bool) -> tuple[Ints, Mask]:
    """(2, level, group + 1) as `LastRows.cells`, and where no upper end is finite. The last group is a new one.

    An end that is closed has cells past the support.
    """
    closed = len(data.support)
    needed = rows_needed(levels)[:, None]
    own = [_own_quantiles(counts, levels) + _last_rows(counts) for counts in block_counts(data, step)]
    quantile, expected, *last_rows = map(np.hstack, zip(*own, strict=True))
    if data.worth is not None:
        expected *= [at_level(data.worth.total, level if step > 0 else 1 - level) for level in levels]
    last = LastRows(*last_rows)
    shows = expected >= needed
    # Censoring thins the far tail, so a censored group lends its rows to others only if they show its own quantile.
    lent = np.where(shows | (last.reached < 0), expected, 0.0) * borrows
    has_lenders = lent.sum(axis=1, keepdims=True) >= needed
    lenders = [cells[worth > 2 * ROUNDING] for cells, worth in zip(quantile, lent, strict=True)]

    # A group with many rows left past the lenders' typical quantile is not like them, and may be cured.
    is_apart = has_lenders & (last.n_left >= FEW)
    if len(tested := np.flatnonzero(is_apart.any(axis=0))):
        typical = np.array([np.median(cells) if len(cells) else 0 for cells in lenders], np.int64)
        parts = block_counts(data.take(tested), step)
        is_apart[:, tested] &= np.hstack([_lies_beyond(part, levels, typical) for part in parts])
    # A group that borrows may be like those that are hidden, so it gets no further than they and the lenders do.
    cells, table_end = last.cells[:, None], last.cells.max(axis=1)[:, None, None]
    hidden_from = np.where(is_apart & ~shows, cells, -1).max(axis=2, keepdims=True)
    hidden_from = np.where(hidden_from < 0, closed, hidden_from)
    shared = np.maximum(hidden_from, np.array([[part.max(initial=0)] for part in lenders]))
    shared = np.minimum(shared, table_end if last.highest_is_censored else closed)

    found = np.where(has_lenders & ~is_apart, np.maximum(cells, shared), cells)
    found = np.where(shows & (last.n_left == 0), closed, found)
    new = np.where(has_lenders, shared, table_end if borrows else -1)
    is_new = np.append(data.n_rows == 0, True)
    found = np.where(is_new, new, np.pad(found, [(0, 0), (0, 0), (0, 1)]))
    return found, ~has_lenders & np.pad(~shows, [(0, 0), (0, 1)], constant_values=True)


def _pooled_counts(data: Tabulation) -> GroupCounts:
    return GroupCounts.of(*np.sum([np.sum(counts, axis=1) for counts in block_counts(data, 1)], axis=0))


def late_until(data: Tabulation) -> float:
    """Up to this value, no row of the table is at risk for a good part of the way. Nothing bounds the hazard there."""
    if data.entered is None:
        return -np.inf
    start = (life_table(_pooled_counts(data)).at_risk[0] > ROUNDING).argmax()
    return data.support[0] + (data.support[start] - data.support[0]) / LONGEST_STRETCH


def scale_limits(data: Tabulation) -> tuple[float, float]:
    """Ordered categories stop at the first and the last, and values stop at zero if the support has none below it."""
    if data.support_names is not None:
        return data.support[0], data.support[-1]
    return 0.0 if data.support[0] >= 0 else -np.inf, np.inf


def reach_of(data: Tabulation, levels: Floats, borrows: bool) -> Reach:
    """For each level and group, and then for a new group. ``borrows`` says whether groups inform one another."""
    floor, ceiling = scale_limits(data)
    points = data.support.astype(np.float64)
    edges = (data.edges[:-1], data.edges[1:]) if data.binned else (points, points)
    # The cells run from −1, for a group with no rows, to one past the support.
    low, high = (np.concatenate([[floor], edge, [np.inf]]) for edge in edges)
    low_down, high_down = (np.concatenate([[ceiling], edge[::-1], [-np.inf]]) for edge in edges)
    (highest, reached), no_upper = _upper_cells(data, 1, levels, borrows)
    (lowest, reached_down), no_lower = _upper_cells(data, -1, 1 - levels, borrows)
    if data.entered is not None:
        pooled_cells, _ = _own_quantiles(_pooled_counts(data), levels)
        no_lower |= points.take(pooled_cells, mode="clip") < late_until(data)
    return Reach(
        lowest=low_down[lowest + 1],
        highest=high[highest + 1],
        lower_cap=np.where(no_lower, floor, low[reached + 1]),
        upper_cap=np.where(no_upper, ceiling, high_down[reached_down + 1]),
        floor=np.broadcast_to(float(floor), lowest.shape),
        ceiling=np.broadcast_to(float(ceiling), lowest.shape),
    )
