"""What each group's own rows say about its quantile, with no prior and no pooling, and the flags that follow."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.data.counting import count_rows
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.results.blocks import ROUNDING, Columns, blocks_of

# The tail of the usual 90% interval, which flags and open ends refer to.
USUAL_TAIL = 0.05
# A tail this small is taken for impossible: it sets which draws are far out, and when rows overrule an interval.
REMOTE_TAIL = 0.001
# A noisy reading counts as the interval where its likelihood is at least this share of the peak: for normal
# noise, two standard deviations each way.
_NOISE_CUT = float(np.exp(-2))
# Less than this much of a row is the rounding error of fractional counts.
_NO_ROW = 1e-7
# With fewer rows at risk than this, one event moves the Kaplan-Meier curve by a quarter or more.
FEW = 5
# The share of the way from the support's start to the quantile that may pass with so few.
LONGEST_STRETCH = 0.1


class LifeTable(NamedTuple):
    """Groups by cells: the values that end in each cell, and those known to have reached it."""

    events: Floats
    at_risk: Floats

    def survival(self) -> Floats:
        """The Kaplan-Meier estimate of Pr(value lies above the cell)."""
        return (1 - np.minimum(self.events / np.maximum(self.at_risk, _NO_ROW), 1)).cumprod(axis=1)

    def most_to_come(self) -> Floats:
        """The largest risk set from each cell on."""
        return np.maximum.accumulate(self.at_risk[:, ::-1], axis=1)[:, ::-1]


def row_counts(data: Tabulation) -> GroupCounts:
    """Every row's bounds as counts. Unlike those that a likelihood takes, these intervals may cross."""
    rows = data.censored
    top = len(data.support) - 1
    first, last = rows.first, rows.last
    if rows.likelihood is not None:
        likely = rows.likelihood >= _NOISE_CUT * rows.likelihood.max(axis=1, keepdims=True)
        first, last = likely.argmax(axis=1), top - likely[:, ::-1].argmax(axis=1)

    inside = (first > 0) & (last < top)
    if data.support[0] == 0:
        # Among buckets that start at zero, the first is one like any other.
        has_buckets = np.bincount(rows.group, inside, len(data.groups)) > 0
        inside = (last < top) & has_buckets[rows.group]
    return GroupCounts.of(
        data.counts,
        right=count_rows(data, (first > 0) & (last == top), first),
        left=count_rows(data, (last < top) & ~inside, last),
        opened=count_rows(data, inside, first),
        closed=count_rows(data, inside, last),
        entered=0 if data.entered is None else data.entered,
    )


def real_rows(data: Tabulation) -> NDArray[Any]:
    """Each group's number of rows, which under survey weights is not its effective size."""
    return data.n_rows if data.n_surveyed is None else data.n_surveyed


def from_the_top(counts: GroupCounts) -> GroupCounts:
    """The counts with the support read downwards, where delayed entry hides nothing."""
    return counts._replace(entered=np.broadcast_to(0, counts.exact.shape)).mirrored()


def block_counts(data: Tabulation, step: int) -> Iterator[GroupCounts]:
    """`row_counts` for a block of groups at a time. A ``step`` of −1 reads the support downwards."""
    for rows in blocks_of(*data.counts.shape):
        counts = row_counts(data.take(rows))
        yield counts if step > 0 else from_the_top(counts)


def life_table(counts: GroupCounts, early: bool = False) -> LifeTable:
    """A row that is bounded above ends in its last cell, or if ``early`` in its first."""
    events = np.add(counts.exact, counts.opened if early else counts.closed + counts.left, dtype=np.float64)
    if early:
        events[:, 0] += counts.left.sum(axis=1)
    # "At least cell j" says that a value outlived the cells before j, and nothing about j itself.
    lost = counts.right - counts.entered
    at_risk = (events + lost)[:, ::-1].cumsum(axis=1)[:, ::-1]
    at_risk -= lost
    return LifeTable(events, np.maximum(at_risk, events))


def _forward_cdfs(counts: GroupCounts, late: LifeTable | None = None) -> tuple[Floats, Floats]:
    late = early = late or life_table(counts)
    lowest = highest = 1 - late.survival()
    if counts.left.any() or counts.opened.any():
        early = life_table(counts, early=True)
        other = 1 - early.survival()
        lowest, highest = np.minimum(lowest, other), np.maximum(lowest, other)
    return lowest, np.where(early.most_to_come() > _NO_ROW, highest, 1.0)


def cdf_bounds(counts: GroupCounts, table: LifeTable | None = None) -> tuple[Floats, Floats]:
    """Each group's Kaplan-Meier CDF, with interval rows at their upper ends and at their lower ends.

    Under one-sided censoring the two agree as far as the curve reaches, and then span all that is possible.
    ``table`` is the counts' `life_table`, if that is at hand.
    """
    lowest, highest = _forward_cdfs(counts, table)
    from_above = counts.left.any(axis=1) & ~counts.right.any(axis=1) & ~counts.entered.any(axis=1)
    if from_above.any():
        turned = _forward_cdfs(counts.take(np.flatnonzero(from_above)).mirrored())
        for target, source in zip((highest, lowest), turned, strict=True):
            target[from_above, :-1] = 1 - source[:, -2::-1]
            target[from_above, -1] = 1
    return lowest, highest


def _quantile_bounds(data: Tabulation, counts: GroupCounts, table: LifeTable, levels: Floats) -> list[Floats]:
    """(level, group) bounds on the smallest value with a share τ of the rows at or below it.

    On binned data a bucket runs to the edges of its cells, which are its own bounds.
    """
    cdfs = cdf_bounds(counts, table)
    last, first = (np.array([(cdf < level - ROUNDING).sum(axis=1) for level in levels]) for cdf in cdfs)
    points = np.append(data.support.astype(np.float64), np.inf)
    at_least, at_most = points[first], points[last]
    if data.binned:
        edges = np.append(data.edges, np.inf)
        is_bucket = (first < last) & (
            counts.opened.any(axis=1) | (counts.left.any(axis=1) & counts.right.any(axis=1))
        )
        at_least, at_most = np.where(is_bucket, [edges[first], edges[last + 1]], [at_least, at_most])
    is_open = counts.left.any(axis=1) | (counts.n_rows == 0)
    return [np.where((first == 0) & (last > 0) & is_open, -np.inf, at_least), at_most]


def _log_moments(events: Floats, at_risk: Floats) -> Floats:
    """log E[S] and log(E[S²] / E[S]), for the share S that outlives a cell."""
    return np.stack([np.log1p(-events / (at_risk + 1)), np.log1p(-events / (at_risk + 2))])


def _chance_short_of(moments: Floats, levels: Floats) -> Floats:
    """Pr(1 − S < level), for the beta variable S that has these moments."""
    first, second = moments
    with np.errstate(divide="ignore", invalid="ignore"):
        total = -np.expm1(second) / (np.exp(first) * np.expm1(second - first))
        chance = special.betainc(-np.expm1(first) * total, np.exp(first) * total, levels[:, None])
    return np.where(first < 0, np.nan_to_num(chance), 1.0)


def chance_above(table: LifeTable, levels: Floats, cells: list[Ints]) -> list[Floats]:
    """For each (level, group) array of cells: the p-value of "the quantile lies above this cell".

    This is the sign test. Under censoring it is a product of betas, one for each hazard, matched to one
    beta by its moments.
    """
    moments = _log_moments(*table).cumsum(axis=-1)
    return [_chance_short_of(moments[:, np.arange(len(table.events)), at], levels) for at in cells]


def chance_below(counts: GroupCounts, levels: Floats, cells: list[Ints]) -> list[Floats]:
    """The same for "the quantile lies below this cell"."""
    top = counts.exact.shape[1] - 1
    chances = chance_above(life_table(from_the_top(counts)), 1 - levels, [top - at for at in cells])
    # Delayed entry has no mirror image. There, one more row is imagined to end just before the cell.
    if len(late := np.flatnonzero(counts.entered.any(axis=1))):
        events, at_risk = life_table(counts.take(late), early=True)
        own = _log_moments(events, at_risk)
        with np.errstate(divide="ignore"):
            moments = own.cumsum(axis=-1) - own + _log_moments(np.ones(1), at_risk)
        for chance, at in zip(chances, cells, strict=True):
            chance[:, late] = 1 - _chance_short_of(moments[:, np.arange(len(late)), at[:, late]], levels)
    return chances


def few_at_risk(counts: GroupCounts, support: Floats, last: Ints) -> Mask:
    """(level, group): whether, up to cell ``last``, few rows had entered when one ended, or for much of the way."""
    if not counts.entered.any():
        return np.zeros(last.shape, bool)
    table = life_table(counts)
    is_thin = table.at_risk < np.minimum(FEW, table.most_to_come() / 2) - _NO_ROW
    ended = (is_thin * table.events).cumsum(axis=1)
    stretch = (is_thin * np.diff(support, append=support[-1])).cumsum(axis=1)
    at = np.arange(len(is_thin)), last
    return (ended[at] > 0) | (stretch[at] > LONGEST_STRETCH * (support[last] - support[0]))


def row_flags(data: Tabulation, levels: Floats, first: Ints, last: Ints, tail: float) -> Columns:
    """The columns that set each group's rows beside its interval, which runs from cell ``first`` to ``last``."""
    counts = row_counts(data)
    top, table = len(data.support) - 1, life_table(counts)
    at_least, at_most = _quantile_bounds(data, counts, table, levels)
    # The lowest and the highest cell in which a row may have ended. Late entrants must be seen to end.
    censored = counts.right * ~counts.entered.any(axis=1, keepdims=True)
    lowest = (counts.exact + counts.opened + censored > 0).argmax(axis=1)
    highest = top - (counts.exact + counts.closed + counts.left > 0)[:, ::-1].argmax(axis=1)
    lowest[counts.left.any(axis=1)], highest[counts.right.any(axis=1)] = 0, top
    before, after = np.maximum(first - 1, 0), np.minimum(last + 1, top)
    above_all, reaches_first = chance_above(table, levels, [np.full_like(first, top), before])
    below_all, reaches_last = chance_below(counts, levels, [np.broadcast_to(lowest, last.shape), after])
    # The rows overrule an interval if they reject all of it. If they all lie past one end, a weaker test is enough.
    too_high = (first > 0) & (reaches_first < np.where(highest < first, USUAL_TAIL, REMOTE_TAIL))
    too_low = (last < top) & (reaches_last < np.where(lowest > last, USUAL_TAIL, REMOTE_TAIL))
    hidden_above, hidden_below = np.isinf(at_most), np.isinf(at_least)
    outside = above_all + below_all >= 0.5 - ROUNDING
    late = few_at_risk(counts, data.support, last)
    # Nothing lies beyond the first or the last of ordered categories.
    room_below, room_above = (data.support_names is None) | np.stack([first > 0, last < top])
    return {
        "rows": real_rows(data),
        "effective_rows": np.array([data.effective_rows(tau) for tau in levels.ravel()]),
        "censored": data.n_censored,
        "sample_quantile": np.where(at_least == at_most, at_least, np.nan),
        "at_least": at_least,
        "at_most": at_most,
        "prior_driven": outside | too_high | too_low | hidden_above | hidden_below | late,
        "unbounded_below": ((below_all > tail + ROUNDING) & room_below) | hidden_below | late,
        "unbounded_above": ((above_all > tail + ROUNDING) & room_above) | hidden_above,
        "in_bucket": (at_least < at_most) & ~hidden_above & ~hidden_below,
        "few_at_risk": late,
    }
