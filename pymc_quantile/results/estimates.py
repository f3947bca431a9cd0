"""Estimates and intervals of the quantiles, and the flags that say how far to trust them (docs/diagnostics.md)."""

from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.results.blocks import ROUNDING, Columns, blocks_of, join_blocks
from pymc_quantile.results.convergence import ess_and_r_hat
from pymc_quantile.results.empirical import REMOTE_TAIL, USUAL_TAIL, row_flags
from pymc_quantile.results.open_ends import Reach, with_open_ends
from pymc_quantile.results.posterior import Block, Posterior
from pymc_quantile.results.quantiles import Labelled

# How many robust standard deviations count as far. Among normal groups, one in 2,000 is.
_FAR = 3.5
BOUNDS = ("at_least", "at_most")

PointEstimate = Literal["mean", "median"] | None


def tail_probability(ci_prob: float) -> float:
    """The probability that an equal-tailed interval may leave out on each side."""
    if not isinstance(ci_prob, Real) or not 0 < ci_prob < 1:
        percent = isinstance(ci_prob, Real) and 1 < ci_prob < 100
        hint = f" For a {ci_prob:g}% interval, write ci_prob={ci_prob / 100:g}." if percent else ""
        raise ValueError(f"`ci_prob` must be a number strictly between 0 and 1, got {ci_prob!r}.{hint}")
    return (1 - ci_prob) / 2


def percentiles(draws: Floats, shares: list[float]) -> Floats:
    """Along the last axis. Between an infinite draw and its neighbour, the nearer one is taken."""
    with np.errstate(invalid="ignore"):
        found = np.quantile(draws, shares, axis=-1)
    if np.isfinite(found).all():
        return found
    return np.where(np.isfinite(found), found, np.quantile(draws, shares, axis=-1, method="nearest"))


def order_statistic(draws: NDArray[Any], share: float) -> NDArray[Any]:
    """The draw with at most ``share`` of them below it, or if that is over a half, at most the rest above it."""
    n = draws.shape[-1]
    left_out = int((min(share, 1 - share) + ROUNDING) * n)
    at = min(left_out, (n - 1) // 2) if share <= 0.5 else n - 1 - left_out
    return np.partition(draws, at, axis=-1).take(at, axis=-1)


def describe(draws: Floats, tail: float, least: Floats | None = None, most: Floats | None = None) -> Columns:
    """The estimates and the interval from draws along the last axis, which may stand for a range of values."""
    lower, median, upper = percentiles(draws, [tail, 0.5, 1 - tail])
    if least is not None and most is not None:
        [lower], [upper] = percentiles(least, [tail]), percentiles(most, [1 - tail])
    with np.errstate(invalid="ignore", over="ignore"):
        mean = draws.mean(axis=-1)
        sd = np.where(np.isfinite(mean), draws.std(axis=-1), np.inf)
    return {"mean": mean, "median": median, "sd": sd, "lower": lower, "upper": upper}


def is_poor_mean(columns: Columns) -> Mask:
    """Where the median is the estimate to report."""
    return columns.get("mean_outside", False) | ~np.isfinite(columns["mean"])


def leading(labels: Labelled, columns: Columns, point_estimate: PointEstimate) -> tuple[Floats, str]:
    """The estimate that a rank or a plot leads with, and its name. By default, never a poor mean."""
    if point_estimate not in (None, "mean", "median"):
        raise ValueError(f"`point_estimate` must be 'mean', 'median' or None, got {point_estimate!r}.")
    name = point_estimate or ("mean" if labels.support_names is None else "median")
    outside = is_poor_mean(columns)
    if name == "median" or point_estimate or not outside.any():
        return columns[name], name
    return np.where(outside, columns["median"], columns["mean"]), "mean or median"


def _interval_cells(cdf: Floats, tail: float) -> tuple[Ints, Ints]:
    """The shortest run of cells that leaves out at most ``tail`` on each side."""
    slack = min(ROUNDING, tail / 2)
    return (cdf[..., :-1] <= tail + slack).sum(axis=-1), (cdf[..., :-1] < 1 - tail - slack).sum(axis=-1)


def _estimate_block(posterior: Posterior, block: Block, reach: Reach, tail: float, monotone: bool) -> Columns:
    """The columns that describe each posterior, and the ``first`` and ``last`` cell of its interval."""
    points, probability = block.points, block.probability
    cdf = probability.cumsum(axis=-1)
    if monotone:
        # Sorting the CDFs point by point orders the distributions, and so every mean and bound.
        cdf[np.argsort(-posterior.levels)] = np.sort(cdf, axis=0)
        probability = np.diff(cdf, axis=-1, prepend=0.0)
    first, last = _interval_cells(cdf, tail)
    median = points[(cdf[..., :-1] < 0.5 - ROUNDING).sum(axis=-1)]
    # Moments about the median keep their digits when the values lie far from zero.
    offsets = points - median[..., None]
    if posterior.has_default_prior:
        # The default prior has Cauchy's tails, so a trace of probability at a wild value would set the moments.
        low, high = (points[cells, None] - median[..., None] for cells in _interval_cells(cdf, REMOTE_TAIL))
        offsets = offsets.clip(low - (high - low), high + (high - low))
    weighted = probability * offsets
    shift = weighted.sum(axis=-1)
    low_edges, high_edges = posterior.edges(points)
    # A mean that rounds to a point of the interval, as 8.03 does to 8, is not outside it.
    gaps = np.pad(np.diff(points), 1, "edge") if len(points) > 1 else np.ones(2)
    slack = np.minimum(gaps[:-1], gaps[1:]) * (ROUNDING if posterior.binned else 0.5)
    mean = median + shift
    # A mean outside a narrower interval than the usual one is no sign of a far tail.
    lowest, highest = (first, last) if tail <= USUAL_TAIL else _interval_cells(cdf, USUAL_TAIL)
    columns = {
        "mean": mean,
        "median": median,
        "sd": np.sqrt(np.maximum(np.einsum("...j,...j->...", weighted, offsets) - shift**2, 0)),
        "lower": low_edges[first],
        "upper": high_edges[last],
        "mean_outside": (mean < (low_edges - slack)[lowest]) | (mean > (high_edges + slack)[highest]),
        "first": first,
        "last": last,
    }
    columns = with_open_ends(columns, reach.take(slice(None), block.rows), points, probability)
    if monotone:
        for name in ("mean", "median", "lower", "upper"):
            columns[name][np.argsort(posterior.levels)] = np.sort(columns[name], axis=0)
    return columns


def estimate(posterior: Posterior, ci_prob: float, monotone: bool = False, checks: bool = False) -> Columns:
    """`_estimate_block` for all groups, as (level, group) arrays. ``checks`` adds the ESS and R-hat of any draws."""
    tail, reach = tail_probability(ci_prob), posterior.reach
    parts = []
    for block in posterior.blocks(with_draws=checks):
        parts.append(_estimate_block(posterior, block, reach, tail, monotone))
        if checks and block.cells is not None:
            parts[-1]["ess"], parts[-1]["r_hat"] = ess_and_r_hat(block.cells, block.points)
    return join_blocks(parts)


def _fences(median: Floats, lower: Floats, upper: Floats, step: float) -> tuple[float, float]:
    """The range of ordinary groups, estimated without the furthest three or tenth, but always from a majority."""
    n = len(median)
    n_ordinary = n - min(max(3, n // 10), (n - 1) // 2)
    ordinary = median[np.abs(median - np.median(median)).argsort()[:n_ordinary]]
    centre = ordinary.mean()
    between = np.ptp(ordinary) / 2 / ndtri(0.5 + 0.5 * n_ordinary / (n + 1))
    # Shrunken estimates vary less than the true quantiles, by their own uncertainty.
    spread = max(np.hypot(between, np.median(upper - lower) / 2), step / 2)
    reach = _FAR * (1 + 8 / (n - 1) ** 2) * spread  # a few groups tell their spread poorly
    return centre - reach, centre + reach


def _log(values: Floats) -> Floats:
    return np.log(np.maximum(values, np.finfo(np.float64).tiny))


def _stands_apart(posterior: Posterior, columns: Columns) -> Mask:
    """(level, group): the whole interval is far from the bulk of all fitted groups; in ratio, if all are positive."""
    peers = posterior.whole
    apart = np.zeros(columns["median"].shape, bool)
    if len(peers.groups) < 3:
        return apart
    # The fences need finite estimates, open or not.
    bulk = estimate(peers.thinned().without_open_ends, ndtr(1) - ndtr(-1))
    for level in range(len(apart)):
        scale = _log if bulk["lower"][level].min() > 0 else np.asarray
        median, lower, upper = (scale(bulk[name][level]) for name in ("median", "lower", "upper"))
        step = 0.0
        if peers.support is not None and len(points := scale(peers.points)) > 1:
            cell = np.searchsorted(points[:-2], np.median(median))
            step = points[cell + 1] - points[cell]
        low, high = _fences(median, lower, upper, step)
        apart[level] = (scale(columns["lower"][level]) > high) | (scale(columns["upper"][level]) < low)
    return apart


def flagged_estimates(
    posterior: Posterior, ci_prob: float, monotone: bool = False, checks: bool = False
) -> Columns:
    """`estimate`, with every flag that this kind of result can have."""
    columns = estimate(posterior, ci_prob, monotone, checks)
    first, last = columns["first"], columns["last"]
    columns["stands_apart"] = _stands_apart(posterior, columns)
    if posterior.support is not None:
        at_edge = (first == 0) | (last == len(posterior.support) - 1)
        columns["at_edge"] = at_edge & (posterior.support_names is None)
    data, whole = posterior.data, posterior.whole.data
    if data is None or whole is None:
        return columns
    tail, blocks = tail_probability(ci_prob), blocks_of(*data.counts.shape)
    columns |= join_blocks(
        row_flags(data.take(rows), posterior.levels, first[:, rows], last[:, rows], tail) for rows in blocks
    )
    columns["unbounded_below"] |= np.isinf(columns["lower"])
    columns["unbounded_above"] |= np.isinf(columns["upper"])
    return without_needless(columns, whole)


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


def without_needless(columns: Columns, data: Tabulation) -> Columns:
    """Leave out the columns about kinds of row that the table does not have."""
    is_needed = dict.fromkeys([*BOUNDS, "in_bucket"], len(data.censored) > 0)
    is_needed |= {"few_at_risk": data.entered is not None, "effective_rows": data.n_surveyed is not None}
    return {name: values for name, values in columns.items() if is_needed.get(name, True)}
