"""The columns that say how far to trust each answer. docs/diagnostics.md defines them."""

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.results.blocks import ENOUGH_DRAWS, ROUNDING, Columns, blocks_of, join_blocks, spread_out
from pymc_quantile.results.empirical import (
    chance_above,
    chance_below,
    few_at_risk,
    real_rows,
    row_counts,
    sample_quantile_bounds,
    seen_range,
)
from pymc_quantile.results.estimates import estimate, tail_probability
from pymc_quantile.results.open_ends import USUAL_TAIL
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.warning import warn_user

# How many robust standard deviations count as far. Among normal groups, one in 2,000 is.
_FAR = 3.5
FLAGS = (
    *("prior_driven", "unbounded_below", "unbounded_above", "at_edge"),
    *("mean_outside", "stands_apart", "in_bucket", "few_at_risk"),
)
BOUNDS = ("at_least", "at_most")

# The rows overrule an interval if they reject every value in it at this level.
_CONFLICT = 0.001


def _fences(median: Floats, lower: Floats, upper: Floats, step: float) -> tuple[float, float]:
    """The range of ordinary groups, whatever three of them or a tenth, if that is a minority, may do."""
    n = len(median)
    n_ordinary = n - min(max(3, n // 10), (n - 1) // 2)
    ordinary = median[np.abs(median - np.median(median)).argsort()[:n_ordinary]]
    centre = ordinary.mean()
    between = np.ptp(ordinary) / 2 / ndtri(0.5 + 0.5 * n_ordinary / (n + 1))
    # Shrunken estimates vary less than the true quantiles, by their own uncertainty.
    spread = max(np.hypot(between, np.median(upper - lower) / 2), step / 2)
    reach = _FAR * (1 + 8 / (n - 1) ** 2) * spread  # a few groups tell their spread poorly
    return centre - reach, centre + reach


def stands_apart(posterior: Posterior, columns: Columns) -> Mask:
    """(level, group): the whole interval is far from the bulk of all fitted groups; in ratio, if all are positive."""
    peers = posterior.peers or posterior
    apart = np.zeros(columns["median"].shape, bool)
    if len(peers.groups) < 3:
        return apart
    # An even selection of the groups tells where the bulk lies.
    peers = peers.take(spread_out(np.arange(len(peers.groups)), ENOUGH_DRAWS))
    # The fences need finite estimates, open or not.
    bulk = estimate(peers.without_open_ends, ndtr(1) - ndtr(-1))
    for level in range(len(apart)):
        scale = _log if bulk["lower"][level].min() > 0 else np.asarray
        median, lower, upper = (scale(bulk[name][level]) for name in ("median", "lower", "upper"))
        step = 0.0
        if peers.support is not None and len(points := scale(peers.support.astype(np.float64))) > 1:
            cell = np.searchsorted(points[:-2], np.median(median))
            step = points[cell + 1] - points[cell]
        low, high = _fences(median, lower, upper, step)
        apart[level] = (scale(columns["lower"][level]) > high) | (scale(columns["upper"][level]) < low)
    return apart


def _log(values: Floats) -> Floats:
    return np.log(np.maximum(values, np.finfo(np.float64).tiny))


def _flag_block(data: Tabulation, levels: Floats, first: Ints, last: Ints, tail: float) -> Columns:
    counts = row_counts(data)
    top = len(data.support) - 1
    at_least, at_most = sample_quantile_bounds(data, counts, levels)
    lowest, highest = seen_range(counts)
    above_all, reaches_first = chance_above(
        counts, levels, [np.full_like(first, top), np.maximum(first - 1, 0)]
    )
    below_all, reaches_last = chance_below(
        counts, levels, [np.broadcast_to(lowest, last.shape), np.minimum(last + 1, top)]
    )
    # A few rows can never do that. It is then enough that they all lie past one end, and reject it at the usual level.
    too_high = (first > 0) & (reaches_first < np.where(highest < first, USUAL_TAIL, _CONFLICT))
    too_low = (last < top) & (reaches_last < np.where(lowest > last, USUAL_TAIL, _CONFLICT))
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


def without_needless(columns: Columns, data: Tabulation) -> Columns:
    """Leave out the columns about kinds of row that the table does not have."""
    needless: list[str] = []
    if not len(data.censored):
        needless += [*BOUNDS, "in_bucket"]
    if data.entered is None:
        needless.append("few_at_risk")
    if data.n_surveyed is None:
        needless.append("effective_rows")
    return {name: values for name, values in columns.items() if name not in needless}


def with_flags(posterior: Posterior, estimates: Columns, tail: float) -> Columns:
    """The estimates, and every flag that this kind of result can have."""
    first, last = estimates["first"], estimates["last"]
    columns = estimates | {"stands_apart": stands_apart(posterior, estimates)}
    if posterior.support is not None:
        at_edge = (first == 0) | (last == len(posterior.support) - 1)
        columns["at_edge"] = at_edge & (posterior.support_names is None)
    data, whole = posterior.data, (posterior.peers or posterior).data
    if data is None or whole is None:
        return columns
    columns |= join_blocks(
        _flag_block(data.take(rows), posterior.levels, first[:, rows], last[:, rows], tail)
        for rows in blocks_of(*data.counts.shape)
    )
    columns["unbounded_below"] |= np.isinf(columns["lower"])
    columns["unbounded_above"] |= np.isinf(columns["upper"])
    return without_needless(columns, whole)


def flagged_estimates(posterior: Posterior, ci_prob: float, monotone: bool = False) -> Columns:
    """`estimate`, with the flags."""
    return with_flags(posterior, estimate(posterior, ci_prob, monotone), tail_probability(ci_prob))


def flag(columns: Columns, name: str) -> np.ndarray:
    """One flag, which is false where the result cannot have it."""
    return columns.get(name, np.zeros(columns["mean"].shape, bool))


def bounds_of(columns: Columns) -> tuple[Floats, Floats]:
    """Where censoring hides a quantile above and below: the bound that the rows give. NaN elsewhere."""
    unknown = np.full(columns["mean"].shape, np.nan)
    least, most = (columns.get(name, unknown) for name in BOUNDS)
    return (
        np.where(np.isinf(most) & np.isfinite(least), least, np.nan),
        np.where(np.isinf(least) & np.isfinite(most), most, np.nan),
    )


def hidden_and_closed(posterior: Posterior, columns: Columns) -> np.ndarray:
    """Where censoring hides a quantile on one side, and a prior that is not known to be the default closes it."""
    least, most = bounds_of(columns)
    return (np.isfinite(least) | np.isfinite(most)) & (not posterior.has_default_prior)


def _whose(posterior: Posterior, level: int, group: int) -> str:
    many = len((posterior.peers or posterior).groups) > 1
    label = posterior.groups[[group]].tolist()[0]
    return f"the {posterior.levels[level]:g} quantile" + (f" of group {label!r}" if many else "")


def warn_of_hidden(posterior: Posterior, columns: Columns, hidden: np.ndarray, advice: str) -> None:
    """Say in words what the rows give for the first of the ``hidden`` (level, group) answers, if any."""
    if not hidden.any():
        return
    counts = hidden.sum(axis=1)
    level = int(counts.argmax())
    group = int(hidden[level].argmax())
    least, most = (bound[level, group] for bound in bounds_of(columns))
    side, bound = ("at or below", most) if np.isnan(least) else ("at or beyond", least)
    others = f" Censoring hides it in {counts[level]} groups in all." if counts[level] > 1 else ""
    if posterior.has_default_prior is None:
        advice += " This result was saved by an earlier version. Fit it again to get open ends."
    amount = f"{bound:g} {posterior.unit or ''}".rstrip()
    warn_user(
        f"The data only place {_whose(posterior, level, group)} {side} {amount}; how far comes from the "
        f"prior.{others} {advice}"
    )


def warn_if_mostly_unknown(posterior: Posterior, columns: Columns) -> None:
    """Flags in half of the groups or more are too grave to leave to a column."""
    if "rows" not in columns:
        return

    def widespread(marked: np.ndarray) -> np.ndarray:
        return marked & (2 * marked.sum(axis=1, keepdims=True) >= (columns["rows"] > 0).sum())

    warn_of_hidden(
        posterior,
        columns,
        widespread(hidden_and_closed(posterior, columns)),
        "See the columns `at_least` and `at_most`.",
    )
    if (late := widespread(flag(columns, "few_at_risk"))).any():
        level, group = np.argwhere(late)[0]
        whose = _whose(posterior, level, group)
        others = f" That holds for {late[level].sum()} groups in all." if late[level].sum() > 1 else ""
        warn_user(
            f"Few rows or none are at risk early on, so the data cannot tell {whose}.{others} "
            "Ask for it given survival to an age `a` at which enough have entered: keep the rows whose value "
            "exceeds `a`, fit `value - a` with `entry` as `(entry - a).clip(0)`, and add `a` to the answer."
        )
