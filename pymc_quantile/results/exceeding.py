"""Each group's share of values above a threshold."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Labels, Seed, Table
from pymc_quantile.compat import Result
from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.core.threads import available_cores, map_in_threads, single_threaded_blas
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.results.blocks import ROUNDING, Columns, blocks_of, join_blocks
from pymc_quantile.results.empirical import cdf_bounds, few_at_risk, real_rows, row_counts
from pymc_quantile.results.estimates import tail_probability
from pymc_quantile.results.flags import without_needless
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.printing import answer_table
from pymc_quantile.results.reach import scale_limits, share_reach
from pymc_quantile.results.reading import read_posterior
from pymc_quantile.results.regressions import refuse_new_data, refuse_unused, regression_of
from pymc_quantile.results.survival import cuts_near, draw_survival, sums_onward
from pymc_quantile.results.theta import pick_samples, theta_by_group
from pymc_quantile.results.thresholds import read_threshold, shares_above

# Draws are weighted so that the quantile has its fitted probability between each two of these percentiles.
_STRATA = np.array([0.02, 0.15, 0.38, 0.62, 0.85, 0.98])
# As many draws a group as keep the total near the budget, within the two bounds.
_DRAW_BUDGET, _FEWEST_DRAWS, _MOST_DRAWS = 100_000, 400, 4000
# Weighting has failed if it leaves less than this share of the draws' worth, or misses this much probability.
_LEAST_WORTH = 0.15
_MOST_MISSED = 0.03
_MOST_SLOW_DRAWS = 1000
_COLUMNS = (
    *("mean", "median", "sd", "lower", "upper", "rows", "sample_share", "at_least", "at_most"),
    *("prior_driven", "unbounded_below", "unbounded_above", "in_bucket", "few_at_risk", "from_level"),
)


def _describe(draws: Floats, weights: Floats, tail: float) -> Columns:
    """Groups by draws; each row of weights sums to 1."""
    order = draws.argsort(axis=1)
    through = np.take_along_axis(weights, order, axis=1).cumsum(axis=1)[:, :-1]
    rows = np.arange(len(draws))
    mean = (draws * weights).sum(axis=1)
    columns = {"mean": mean, "sd": np.sqrt((weights * (draws - mean[:, None]) ** 2).sum(axis=1))}
    for name, share in {"median": 0.5, "lower": tail, "upper": 1 - tail}.items():
        columns[name] = draws[rows, order[rows, (through < share).sum(axis=1)]]
    return columns


def _weights(survival: Floats, cuts: Ints, probability: Floats, tau: Floats) -> Floats:
    """Groups by draws: from the rows' own posterior of the quantile to the fitted one. They sum to 1 or less."""
    n_groups, n_cuts = cuts.shape
    strata = (survival > 1 - tau[:, None, None]).sum(axis=1) + (n_cuts + 1) * np.arange(n_groups)[:, None]
    onward = np.take_along_axis(sums_onward(probability), cuts, axis=1)
    fitted = np.maximum(-np.diff(onward, prepend=1.0, append=0.0), 0).ravel()
    return (fitted / np.maximum(np.bincount(strata.ravel(), minlength=len(fitted)), 1))[strata]


def _estimate(posterior: Posterior, above: Floats, size: int, tail: float, rng: Generator) -> Columns:
    """``above`` is each group's cells' shares above the threshold. A group uses the level nearest to that."""
    probability = np.hstack([block.probability for block in posterior.blocks()])
    cell = (above[:, :-1] == 0).sum(axis=1)
    share = above[np.arange(len(cell)), cell]
    distance = np.abs(cuts_near(probability, np.array([0.5]))[..., 0] - cell - 0.5 + share)
    level = distance.argmin(axis=0)
    probability = probability[level, np.arange(len(level))]
    cuts = cuts_near(probability, _STRATA)
    around = np.column_stack([cell, cell + 1])
    survival, is_drawn = draw_survival(posterior, np.hstack([cuts, around]), size, rng)

    weights = _weights(survival[:, :-2], cuts, probability, posterior.levels[level])
    total = weights.sum(axis=1)
    weights /= np.maximum(total, ROUNDING)[:, None]
    is_drawn &= (total > 1 - _MOST_MISSED) & (np.square(weights).sum(axis=1) * size * _LEAST_WORTH < 1)
    columns = _describe(
        share[:, None] * survival[:, -2] + (1 - share[:, None]) * survival[:, -1], weights, tail
    )
    for own in np.unique(level[~is_drawn]):
        rest = np.flatnonzero(~is_drawn & (level == own))
        slow = posterior.take(rest).select(tau=posterior.levels[own])
        samples = pick_samples(slow, min(size, _MOST_SLOW_DRAWS), rng)
        thetas = theta_by_group(slow, samples, rng)
        draws = np.array([theta @ above[rest[group]] for _, group, theta in thetas]).clip(0, 1)
        for name, values in _describe(draws, np.full(draws.shape, 1 / len(samples)), tail).items():
            columns[name][rest] = values
    return columns | {"from_level": posterior.levels[level]}


def _seen(data: Tabulation, above: Floats) -> Columns:
    """What the rows alone say."""
    counts = row_counts(data)
    lowest, highest = cdf_bounds(counts)
    # Above the last cell lies whatever the curve has not reached.
    at_most, at_least = (1 - np.diff(cdf, prepend=0.0) @ (1 - above) for cdf in (lowest, highest))
    is_known = at_most - at_least < ROUNDING
    is_hidden = ~is_known & (
        ((at_least < ROUNDING) & counts.right.any(axis=1))
        | ((at_most > 1 - ROUNDING) & counts.left.any(axis=1))
    )
    cell = min(int((above == 0).sum()), len(above) - 1)
    (late,) = few_at_risk(counts, data.support, np.full((1, len(data.groups)), cell))
    return {
        "rows": real_rows(data),
        "sample_share": np.where(is_known, at_least.clip(0, 1), np.nan),
        "at_least": at_least.clip(0, 1),
        "at_most": at_most.clip(0, 1),
        "prior_driven": is_hidden | late | (counts.n_rows <= 2),
        "in_bucket": ~is_known & ~is_hidden & (counts.n_rows > 0),
        "few_at_risk": late,
    }


def _borrowed_ends(data: Tabulation, above: Floats, columns: Columns, tail: float) -> Columns:
    """With no row on one side of the threshold, an interval may deny a share there that so many rows could miss."""
    missed = 1 - tail ** (1 / np.maximum(data.n_rows, 1))
    # Nothing lies beyond ordered categories, or below a support that stops at zero.
    is_closed = data.support_names is not None
    room_above = above.any() or not is_closed
    room_below = (above < 1).any() or not (is_closed or data.support[0] == 0)
    return {
        "unbounded_below": (columns["at_least"] > 1 - ROUNDING)
        & (columns["lower"] > 1 - missed + ROUNDING)
        & room_below,
        "unbounded_above": (columns["at_most"] < ROUNDING)
        & (columns["upper"] < missed - ROUNDING)
        & room_above,
    }


def _is_past_rows(whole: Tabulation, above: Floats, has_room: bool, step: int) -> tuple[Ints, Mask, Mask]:
    """Reading upwards, or for a ``step`` of −1 downwards: `share_reach`, and whether the threshold lies past it."""
    last, is_cut = share_reach(whole, step)
    beyond = np.append(above if step > 0 else 1 - above[::-1], 0.0)
    # A chosen support reaches past the rows, so exact values on its end point show that the scale ends there.
    has_room = has_room and bool(beyond.any() or not whole.counts[:, ::step][:, -1].any())
    return last, is_cut, has_room & np.where(is_cut, beyond[last + 1] < 1, beyond[last] == 0)


def _open_shares(posterior: Posterior, above: Floats, limit: float, tail: float) -> Columns:
    """For a threshold past the rows: the first cell to count as above it (or −1), and what the interval must reach.

    Censored rows beyond the last cell that rows bear on count as infinite. With none there, a share may still be
    as large as all the table's rows could miss.
    """
    whole = (posterior.peers or posterior).require_data("`exceedance`")
    floor, ceiling = scale_limits(whole)
    highest, cut_above, is_above = _is_past_rows(whole, above, limit < ceiling, 1)
    lowest, cut_below, is_below = _is_past_rows(whole, above, limit >= floor, -1)
    missed = 1 - tail ** (1 / max(whole.n_rows.sum(), 1))
    hidden_above, hidden_below = is_above & cut_above, is_below & cut_below
    columns = {
        "first": np.select([hidden_above, hidden_below], [highest + 1, len(above) - 1 - lowest], -1),
        "lower": np.select([is_above, is_below], [0.0, 1 - missed], 1.0),
        "upper": np.select([is_below, is_above], [1.0, missed], 0.0),
        "unbounded_below": hidden_above,
        "unbounded_above": hidden_below,
    }
    return {
        name: part[slice(None) if posterior.positions is None else posterior.positions]
        for name, part in columns.items()
    }


def exceedance(
    idata: Result,
    threshold: Any,
    ci_prob: float = 0.9,
    *,
    groups: Labels = None,
    new_data: Table = None,
    tau: ArrayLike | None = None,
    by_columns: bool = False,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Each group's share of values strictly above a threshold; for survival times, the survival at that time.

    The answer is that of `draw_theta`, in a small part of the time and memory. A group with noisy readings
    or intervals that cross needs whole draws of θ, and takes longer.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `fit` or `regress` returned, or the result of your own model after `attach`.
    threshold : float, timedelta or str
        As for `prob_above`.
    ci_prob : float
        The probability of the equal-tailed interval.
    groups : optional
        One group, a list, or a dict of values of the grouping columns. All by default.
    new_data : table, optional
        For a result of `regress`, in place of ``groups``: the rows at which to give the share.
    tau : optional
        The fitted level to rely on, or a list. Of several, each group uses the one nearest to the threshold.
    by_columns : bool
        Whether the index has a level for each grouping column, as in `summary`.
    random_seed : int or Generator, optional
        The table comes from 400 to 4,000 draws a group, by default with a fixed seed.

    Returns
    -------
    DataFrame
        One row for each group.

        - ``mean``, ``median``, ``sd``, ``lower``, ``upper``: the posterior of the share. Past the last value
          that censoring lets the rows show, the estimates stay level, as a Kaplan-Meier curve does, and the interval
          reaches 0. Below the first, it reaches 1.
        - ``rows``, ``sample_share``: the group's rows, and their Kaplan-Meier share; NaN if censoring hides it.
        - ``at_least``, ``at_most``, ``in_bucket``, ``few_at_risk``: as in `summary`, for the share.
        - ``prior_driven``: censoring or late entry hides the share, or there are two rows or fewer.
        - ``unbounded_below``, ``unbounded_above``: the group's own rows cannot give that end of the
          interval. Either censoring hides it, or they all lie on one side of the threshold and it is borrowed.
        - ``from_level``: the level that was used, if there are several.

    See Also
    --------
    prob_above : For the probability that the quantile is above a threshold.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.fit({"score": list(range(100))}, value="score", random_seed=1)
    >>> pmq.exceedance(idata, 79)[["mean", "sample_share"]].round(1).to_numpy()
    array([[0.2, 0.2]])
    """
    tail = tail_probability(ci_prob)
    if (regression := regression_of(idata)) is not None:
        refuse_unused("Give a regression its rows in `new_data`.", groups=groups)
        return regression.exceedance(threshold, ci_prob, new_data, tau, random_seed)
    refuse_new_data(new_data)
    whole = read_posterior(idata)
    data = whole.require_data("`exceedance`")
    posterior = whole.select(groups, tau)
    limit = read_threshold(threshold, posterior.unit, posterior.support_names)
    above = shares_above(posterior, data.support.astype(np.float64), limit)
    opened = _open_shares(posterior, above, limit, tail)
    size = int(np.clip(_DRAW_BUDGET // len(posterior.groups), _FEWEST_DRAWS, _MOST_DRAWS))

    def answer(task: tuple[slice, int]) -> Columns:
        part = posterior.take(np.arange(task[0].start, task[0].stop))
        own = part.require_data("`exceedance`")
        start = opened["first"][task[0], None]
        counted = np.where(start < 0, above, np.arange(len(above)) >= start)
        found = _estimate(part, counted, size, tail, np.random.default_rng(task[1])) | _seen(own, above)
        found["lower"] = np.minimum(found["lower"], opened["lower"][task[0]])
        found["upper"] = np.maximum(found["upper"], opened["upper"][task[0]])
        ends = _borrowed_ends(own, above, found, tail)
        return found | {name: flag | opened[name][task[0]] for name, flag in ends.items()}

    blocks = list(blocks_of(len(posterior.groups), max(4 * size, len(posterior.levels) * len(above))))
    seeds = np.random.default_rng(random_seed).integers(2**63, size=len(blocks))
    with single_threaded_blas():
        columns = join_blocks(map_in_threads(answer, zip(blocks, seeds, strict=True), available_cores()))
    columns = without_needless(columns, data)
    if len(posterior.levels) == 1:
        del columns["from_level"]
    by_group = replace(posterior, levels=posterior.levels[:1], by_level=False)
    table = by_group.frame({name: columns[name] for name in _COLUMNS if name in columns}, by_columns)
    names = posterior.support_names or ()
    target = repr(names[int(limit)]) if limit in range(len(names)) else f"{limit:g}"
    title = f"share of {posterior.title(quantile=False)} above {target}"
    return answer_table(table, title=title, ci_prob=ci_prob, binned=posterior.binned)
