"""What each group's own rows say about its quantile, with no prior and no pooling."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.results.estimates import ROUNDING

# A noisy reading counts as the interval where its likelihood is at least this share of the peak: for normal
# noise, two standard deviations each way.
_NOISE_CUT = float(np.exp(-2))


class LifeTable(NamedTuple):
    """Groups by cells: the values that end in each cell, and those known to have reached it."""

    events: Floats
    at_risk: Floats

    def survival(self) -> Floats:
        """The Kaplan-Meier estimate of Pr(value lies above the cell)."""
        return (1 - self.events / np.maximum(self.at_risk, 1)).cumprod(axis=1)


def without_noise(data: Tabulation) -> Tabulation:
    """The data with each noisy reading as an interval."""
    rows = data.censored
    if rows.likelihood is None:
        return data
    likely = rows.likelihood >= _NOISE_CUT * rows.likelihood.max(axis=1, keepdims=True)
    first, last = likely.argmax(axis=1), len(data.support) - 1 - likely[:, ::-1].argmax(axis=1)
    return replace(data, censored=replace(rows, first=first, last=last, likelihood=None))


def mirrored(data: Tabulation) -> Tabulation:
    """The data with the support reversed, so that left-censoring becomes right-censoring."""
    rows, top = data.censored, len(data.support) - 1
    return replace(
        data,
        counts=data.counts[:, ::-1],
        censored=replace(rows, first=top - rows.last, last=top - rows.first),
    )


def life_table(data: Tabulation, early: bool = False) -> LifeTable:
    """A row that is bounded above ends in its last cell, or if ``early`` in its first."""
    rows, shape = data.censored, data.counts.shape
    is_open = rows.last == shape[1] - 1

    def tally(chosen: NDArray[np.bool_], cells: Ints) -> Floats:
        flat = rows.group[chosen] * shape[1] + cells[chosen]
        return np.bincount(flat, rows.weight[chosen], data.counts.size).reshape(shape).astype(np.float64)

    events = data.counts + tally(~is_open, rows.first if early else rows.last)
    # "At least cell j" says that a value outlived the cells before j, and nothing about j itself.
    lost = tally(is_open, rows.first)
    return LifeTable(events, (events + lost)[:, ::-1].cumsum(axis=1)[:, ::-1] - lost)


def _forward_cdfs(data: Tabulation) -> tuple[Floats, Floats]:
    late = early = life_table(data)
    lowest = highest = 1 - late.survival()
    if (data.censored.last < len(data.support) - 1).any():
        early = life_table(data, early=True)
        other = 1 - early.survival()
        lowest, highest = np.minimum(lowest, other), np.maximum(lowest, other)
    return lowest, np.where(early.at_risk > 0, highest, 1.0)


def _has_rows(data: Tabulation, chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return np.bincount(data.censored.group[chosen], minlength=len(data.groups)) > 0


def cdf_bounds(data: Tabulation) -> tuple[Floats, Floats]:
    """Each group's Kaplan-Meier CDF, with interval rows at their upper ends and at their lower ends.

    Under one-sided censoring the two agree as far as the curve reaches, and then span all that is possible.
    """
    rows = data.censored
    lowest, highest = _forward_cdfs(data)
    open_below, open_above = rows.first == 0, rows.last == len(data.support) - 1
    from_above = _has_rows(data, open_below & ~open_above) & ~_has_rows(data, open_above & ~open_below)
    if from_above.any():
        for target, source in zip((highest, lowest), _forward_cdfs(mirrored(data)), strict=True):
            target[from_above, :-1] = 1 - source[from_above, -2::-1]
            target[from_above, -1] = 1
    return lowest, highest


def sample_quantile_bounds(data: Tabulation, levels: Floats) -> tuple[Floats, Floats]:
    """(level, group) bounds on the smallest value with a share τ of the rows at or below it."""
    lowest, highest = cdf_bounds(data)
    points = np.append(data.support.astype(np.float64), np.inf)
    first, last = (
        np.array([(cdf < level - ROUNDING).sum(axis=1) for level in levels]) for cdf in (highest, lowest)
    )
    unbounded = _has_rows(data, data.censored.first == 0) | (data.n_rows == 0)
    return np.where((first == 0) & (last > 0) & unbounded, -np.inf, points[first]), points[last]


def chance_above(data: Tabulation, levels: Floats, cells: list[Ints]) -> list[Floats]:
    """For each (level, group) array of cells: the p-value of "the quantile lies above this cell".

    This is the sign test. Under censoring it is a product of betas, one for each hazard, matched to one
    beta by its moments.
    """
    events, at_risk = life_table(data)
    log_mean = np.log1p(-events / (at_risk + 1)).cumsum(axis=1)
    log_next = np.log1p(-events / (at_risk + 2)).cumsum(axis=1)
    chances = []
    for at in cells:
        first, second = (logs[np.arange(len(events)), at] for logs in (log_mean, log_next))
        with np.errstate(divide="ignore", invalid="ignore"):
            total = -np.expm1(second) / (np.exp(first) * np.expm1(second - first))
            chance = special.betainc(-np.expm1(first) * total, np.exp(first) * total, levels[:, None])
        chances.append(np.where(first < 0, chance, 1.0))
    return chances
