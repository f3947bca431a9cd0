"""Each group's share of values above a threshold, and the level at which a new value lies."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator

from pymc_quantile.aliases import Table
from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.core.threads import available_cores, map_in_threads, single_threaded_blas
from pymc_quantile.data.reading.columns import gather
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.formulas.columns import as_rows
from pymc_quantile.results import blocks
from pymc_quantile.results.blocks import ROUNDING, Columns, blocks_of
from pymc_quantile.results.empirical import FEW, cdf_bounds, few_at_risk, real_rows, row_counts
from pymc_quantile.results.estimates import describe, without_needless
from pymc_quantile.results.open_ends import LastRows, late_until, scale_limits
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.selection import find_groups, read_new_values
from pymc_quantile.results.theta import draw_survival, pooled_theta, theta_by_group, theta_of_new_group

# Draws are weighted so that the quantile has its fitted probability between each two of these percentiles.
_STRATA = np.array([0.02, 0.15, 0.38, 0.62, 0.85, 0.98])
# Weighting has failed if its effective sample size is under this share of the draws, or it misses this much mass.
_LEAST_WORTH = 0.15
_MOST_MISSED = 0.03
_ESTIMATES = ("mean", "median", "sd", "lower", "upper")


def _describe(draws: Floats, weights: Floats, tail: float) -> Columns:
    """Groups by draws; each row of weights sums to 1."""
    order = draws.argsort(axis=1)
    through = np.take_along_axis(weights, order, axis=1).cumsum(axis=1)[:, :-1]
    rows, mean = np.arange(len(draws)), (draws * weights).sum(axis=1)
    columns = {"mean": mean, "sd": np.sqrt((weights * (draws - mean[:, None]) ** 2).sum(axis=1))}
    for name, share in {"median": 0.5, "lower": tail, "upper": 1 - tail}.items():
        columns[name] = draws[rows, order[rows, (through < share).sum(axis=1)]]
    return columns


def _weights(survival: Floats, cuts: Ints, probability: Floats, tau: Floats) -> Floats:
    """Groups by draws: importance weights from the rows' own posterior of the quantile to the fitted one."""
    n_groups, n_cuts = cuts.shape
    strata = (survival > 1 - tau[:, None, None]).sum(axis=1) + (n_cuts + 1) * np.arange(n_groups)[:, None]
    onward = np.take_along_axis(blocks.sums_onward(probability), cuts, axis=1)
    fitted = np.maximum(-np.diff(onward, prepend=1.0, append=0.0), 0).ravel()
    return (fitted / np.maximum(np.bincount(strata.ravel(), minlength=len(fitted)), 1))[strata]


def _estimate(posterior: Posterior, above: Floats, size: int, tail: float, rng: Generator) -> Columns:
    """Each group's share, from the level nearest to its threshold. ``above`` is each cell's share above that.

    Draws given the group's rows alone are weighted to match the fit. Where that fails, all of θ is drawn.
    """
    probability = np.hstack([block.probability for block in posterior.blocks()])
    cell = (above[:, :-1] == 0).sum(axis=1)
    share = above[np.arange(len(cell)), cell]
    distance = np.abs(blocks.cuts_near(probability, np.array([0.5]))[..., 0] - cell - 0.5 + share)
    level = distance.argmin(axis=0)
    probability = probability[level, np.arange(len(level))]
    cuts = blocks.cuts_near(probability, _STRATA)
    around = np.column_stack([cell, cell + 1])
    survival, is_drawn = draw_survival(posterior, np.hstack([cuts, around]), size, rng)

    weights = _weights(survival[:, :-2], cuts, probability, posterior.levels[level])
    total = weights.sum(axis=1)
    weights /= np.maximum(total, ROUNDING)[:, None]
    is_drawn &= (total > 1 - _MOST_MISSED) & (np.square(weights).sum(axis=1) * size * _LEAST_WORTH < 1)
    draws = share[:, None] * survival[:, -2] + (1 - share[:, None]) * survival[:, -1]
    columns = _describe(draws, weights, tail)
    for own in np.unique(level[~is_drawn]):
        rest = np.flatnonzero(~is_drawn & (level == own))
        slow = posterior.take(rest).select(tau=posterior.levels[own])
        samples = slow.pick_samples(min(size, blocks.ENOUGH_DRAWS), rng)
        thetas = theta_by_group(slow, samples, rng)
        draws = np.array([theta @ above[rest[group]] for _, group, theta in thetas]).clip(0, 1)
        for name, values in _describe(draws, np.full(draws.shape, 1 / len(samples)), tail).items():
            columns[name][rest] = values
    return columns | {"from_level": posterior.levels[level]}


def _with_own_rows(found: Columns, data: Tabulation, above: Floats, tail: float) -> Columns:
    """Add the Kaplan-Meier share of each group's own rows, and the flags."""
    counts = row_counts(data)
    # Above the last cell lies whatever the curve has not reached.
    at_most, at_least = (
        1 - (np.diff(cdf, prepend=0.0) * (1 - above)).sum(axis=1) for cdf in cdf_bounds(counts)
    )
    is_known = at_most - at_least < ROUNDING
    hidden_above = (at_least < ROUNDING) & counts.right.any(axis=1)
    hidden_below = (at_most > 1 - ROUNDING) & counts.left.any(axis=1)
    is_hidden = ~is_known & (hidden_above | hidden_below)
    (late,) = few_at_risk(counts, data.support, (above[:, :-1] == 0).sum(axis=1)[None])

    # With no row on one side of the threshold, an end is borrowed if it denies a share that so many rows could miss.
    missed = 1 - tail ** (1 / np.maximum(data.n_rows, 1))
    borrows_lower = (at_least > 1 - ROUNDING) & (found["lower"] > 1 - missed + ROUNDING)
    borrows_upper = (at_most < ROUNDING) & (found["upper"] < missed - ROUNDING)
    # Nothing lies beyond ordered categories, or below a support that stops at zero.
    room_above = above.any(axis=1) | (data.support_names is None)
    room_below = (above < 1).any(axis=1) | (data.support_names is None and data.support[0] != 0)
    return found | {
        "rows": real_rows(data),
        "sample_share": np.where(is_known, at_least.clip(0, 1), np.nan),
        "at_least": at_least.clip(0, 1),
        "at_most": at_most.clip(0, 1),
        "prior_driven": is_hidden | late | (counts.n_rows <= 2),
        "unbounded_below": found["unbounded_below"] | (borrows_lower & room_below),
        "unbounded_above": found["unbounded_above"] | (borrows_upper & room_above),
        "in_bucket": ~is_known & ~is_hidden & (counts.n_rows > 0),
        "few_at_risk": late,
    }


class _End:
    """How far the rows bear on shares, reading upwards or downwards. The last entry is for a new group."""

    def __init__(self, data: Tabulation, step: int) -> None:
        rows = LastRows.of(data, step)
        # They bear up to the table's last cell, unless several of a group's own are censored before it.
        is_own, cells = np.append(rows.n_left >= FEW, False), np.append(rows.cells[0], -1)
        self.last = np.where(is_own, cells, cells.max())
        self.is_censored = is_own | rows.highest_is_censored
        self.limit = scale_limits(data)[step > 0]
        # A default support reaches past the rows, so exact values on its last point mean that the scale ends there.
        self.scale_goes_on = not data.counts[:, ::step][:, -1].any()

    def is_passed(self, groups: Ints, beyond: Floats) -> Mask:
        """Whether each threshold lies past the rows. ``beyond`` is each cell's share past that threshold."""
        last, is_censored = self.last[groups], self.is_censored[groups]
        share = np.pad(beyond, [(0, 0), (0, 1)])[np.arange(len(last)), last + is_censored]
        return (beyond.any(axis=1) | self.scale_goes_on) & np.where(is_censored, share < 1, share == 0)


class _OpenShares:
    """What the rows of a whole table can show of its groups' shares. Position −1 is a new group."""

    def __init__(self, posterior: Posterior, tail: float) -> None:
        whole = posterior.whole.require_data("A share above a threshold")
        self.posterior, self.tail, self.points = posterior, tail, posterior.points
        self._top, self._bottom = _End(whole, 1), _End(whole, -1)
        self._late_until = late_until(whole)
        self._missed = 1 - tail ** (1 / max(whole.n_rows.sum(), 1))

    def estimates(
        self, estimate: Callable[[Floats], Columns], groups: Ints, above: Floats, limits: Floats
    ) -> Columns:
        """What ``estimate`` makes of the cells' shares that count as above, with its interval opened where need be.

        Censored rows beyond the last cell that rows bear on count as infinite. With none there, a share may still be
        as large as all the table's rows could have missed.
        """
        top, bottom, cells = self._top, self._bottom, np.arange(len(self.points))
        is_above = top.is_passed(groups, above) & (limits < top.limit)
        is_below = bottom.is_passed(groups, 1 - above[:, ::-1]) & (limits >= bottom.limit)
        hidden_above, hidden_below = is_above & top.is_censored[groups], is_below & bottom.is_censored[groups]
        is_late = (limits > self.points[0]) & (limits < self._late_until)
        counted = np.where(hidden_below[:, None], cells[::-1] <= bottom.last[groups, None], above)
        found = estimate(np.where(hidden_above[:, None], cells > top.last[groups, None], counted))
        lowest = np.select([is_above | is_late, is_below], [0.0, 1 - self._missed], 1.0)
        highest = np.select([is_below, is_above], [1.0, self._missed], 0.0)
        return found | {
            "lower": np.minimum(found["lower"], lowest),
            "upper": np.maximum(found["upper"], highest),
            "unbounded_below": hidden_above | is_late,
            "unbounded_above": hidden_below,
        }

    def from_theta(self, theta: Floats, groups: Ints, above: Floats, limits: Floats) -> Columns:
        """The same from one group's (level, draw, cell) draws. Each share uses the level that is nearest to it."""
        levels = self.posterior.levels

        def estimate(counted: Floats) -> Columns:
            draws = (counted @ theta.swapaxes(1, 2)).clip(0, 1)
            level = np.abs(1 - np.median(draws, axis=-1) - levels[:, None]).argmin(axis=0)
            return describe(draws[level, np.arange(len(level))], self.tail) | {"from_level": levels[level]}

        return self.estimates(estimate, groups, above, limits)


def _of_fitted_groups(table: _OpenShares, thresholds: Floats, rng: Generator) -> Columns:
    posterior, tail = table.posterior, table.tail
    # Weighting costs draws, so a few groups get more: as many as one working array takes.
    size = int(
        np.clip(blocks.BLOCK_SIZE // (4 * len(posterior.groups)), blocks.FEWER_DRAWS, blocks.MOST_DRAWS)
    )

    def answer(task: tuple[slice, int]) -> Columns:
        rows, seed = task
        part, found = posterior.take(np.r_[rows]), []
        assert part.data is not None and part.positions is not None
        for limits in thresholds[:, rows]:
            above = posterior.shares_above(table.points, limits)
            estimate = partial(_estimate, part, size=size, tail=tail, rng=np.random.default_rng(seed))
            columns = table.estimates(estimate, part.positions, above, limits)
            found.append(_with_own_rows(columns, part.data, above, tail))
        return {name: np.stack([own[name] for own in found])[:, None] for name in found[0]}

    runs = list(blocks_of(len(posterior.groups), max(4 * size, len(posterior.levels) * len(table.points))))
    seeds = rng.integers(2**63, size=len(runs))
    with single_threaded_blas():
        return blocks.join_blocks(map_in_threads(answer, zip(runs, seeds, strict=True), available_cores()))


def _of_new_groups(table: _OpenShares, thresholds: Floats, rng: Generator) -> Columns:
    posterior, limits = table.posterior.whole, thresholds.ravel()
    samples = posterior.pick_samples(blocks.ENOUGH_DRAWS, rng)
    theta = np.array([theta_of_new_group(posterior, at, samples, rng) for at in range(len(posterior.levels))])
    found = table.from_theta(
        theta, np.full(len(limits), -1), posterior.shares_above(table.points, limits), limits
    )
    unseen = {"rows": 0, "sample_share": np.nan, "at_least": 0.0, "at_most": 1.0}
    flags = {"prior_driven": True, "in_bucket": False, "few_at_risk": False}
    found |= {name: np.full(len(limits), own) for name, own in (unseen | flags).items()}
    return {name: part.reshape(len(thresholds), 1, -1) for name, part in found.items()}


def group_shares(posterior: Posterior, thresholds: Floats, tail: float, rng: Generator) -> Columns:
    """(threshold, 1, group) columns. Thresholds after those of the fitted groups are for new ones."""
    data, table = posterior.whole.require_data("`exceedance`"), _OpenShares(posterior, tail)
    fitted, new = np.hsplit(thresholds, [len(posterior.groups)])
    parts = [_of_fitted_groups(table, fitted, rng)] if fitted.size else []
    if new.size:
        parts.append(_of_new_groups(table, new, rng))
    columns = without_needless(blocks.join_blocks(parts), data)
    if len(posterior.levels) == 1:
        del columns["from_level"]
    return columns


def _positions(posterior: Posterior, new_data: Table) -> Ints:
    """Each row's group."""
    names = list(posterior.group_columns)
    columns = gather(as_rows(new_data), {"value": posterior.value_name}, names).groups
    entries = [column.entries.tolist() for column in columns]
    keys = list(zip(*entries, strict=True)) if len(entries) > 1 else entries[0]
    codes, labels = pd.factorize(pd.Index(keys, tupleize_cols=False))
    if (codes < 0).any():
        raise ValueError(f"`new_data` lacks {names[0]!r} in some row. Fill it in.")
    remedy = " For all groups together, pass `population=True`."
    return find_groups(posterior.groups, labels.tolist(), remedy)[codes]


def group_centiles(
    posterior: Posterior, new_data: Table, population: bool, tail: float, rng: Generator
) -> tuple[pd.Index, Columns]:
    """Each row uses the fitted level that is nearest to its own. A tied value takes the middle of its step."""
    data = posterior.require_data("`centiles`")
    values, index = read_new_values(new_data, posterior)
    table = _OpenShares(posterior, tail)
    # Position −1 stands for all groups together, whose rows reach as far as a new group's would.
    is_pooled = population or len(data.groups) == 1
    groups = np.full(len(values), -1) if is_pooled else _positions(posterior, new_data)
    shares = np.empty((len(_ESTIMATES), len(values)))
    for group, members in pd.Series(groups).groupby(groups).indices.items():
        if is_pooled:
            theta = pooled_theta(posterior, blocks.FEWER_DRAWS, rng)
        else:
            own, samples = posterior.take(np.array([group])), posterior.pick_samples(blocks.FEWER_DRAWS, rng)
            theta = np.array([at_level for *_, at_level in theta_by_group(own, samples, rng)])
        for block in blocks_of(len(members), len(posterior.levels) * blocks.FEWER_DRAWS):
            rows = members[block]
            sides = values[rows], np.nextafter(values[rows], -np.inf)
            above = np.mean([posterior.shares_above(table.points, side) for side in sides], axis=0)
            found = table.from_theta(theta, groups[rows], above, values[rows])
            shares[:, rows] = [found[name] for name in _ESTIMATES]
    mean, median, sd, lower, upper = shares
    return index, dict(zip(_ESTIMATES, (1 - mean, 1 - median, sd, 1 - upper, 1 - lower), strict=True))
