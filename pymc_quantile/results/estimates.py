"""Means and intervals of distributions over the support."""

from numbers import Real
from typing import Literal

import numpy as np

from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.results.blocks import ROUNDING, Columns, join_blocks
from pymc_quantile.results.open_ends import USUAL_TAIL, Reach, with_open_ends
from pymc_quantile.results.posterior import Block, Posterior
from pymc_quantile.results.quantiles import Labelled

# A draw is far out if it lies beyond the interval with these tails by more than that interval's width.
_FAR_TAIL = 0.001

PointEstimate = Literal["mean", "median"] | None


def tail_probability(ci_prob: float) -> float:
    """The probability that an equal-tailed interval may leave out on each side."""
    if not isinstance(ci_prob, Real) or not 0 < ci_prob < 1:
        percent = isinstance(ci_prob, Real) and 1 < ci_prob < 100
        hint = f" For a {ci_prob:g}% interval, write ci_prob={ci_prob / 100:g}." if percent else ""
        raise ValueError(f"`ci_prob` must be a number strictly between 0 and 1, got {ci_prob!r}.{hint}")
    return (1 - ci_prob) / 2


def _interval_cells(cdf: Floats, tail: float) -> tuple[Ints, Ints]:
    """The shortest run of cells that leaves out at most ``tail`` on each side."""
    slack = min(ROUNDING, tail / 2)
    return (cdf[..., :-1] <= tail + slack).sum(axis=-1), (cdf[..., :-1] < 1 - tail - slack).sum(axis=-1)


def estimate_block(
    posterior: Posterior, block: Block, reach: Reach, tail: float, monotone: bool = False
) -> Columns:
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
        # Its tails are like Cauchy's, so a trace of probability at a wild value would otherwise set the moments.
        low, high = (points[cells, None] - median[..., None] for cells in _interval_cells(cdf, _FAR_TAIL))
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


def estimate(posterior: Posterior, ci_prob: float, monotone: bool = False) -> Columns:
    """`estimate_block` for all groups: arrays of shape (level, group)."""
    tail, reach = tail_probability(ci_prob), posterior.reach
    return join_blocks(
        estimate_block(posterior, block, reach, tail, monotone) for block in posterior.blocks()
    )


def percentiles(draws: Floats, shares: list[float]) -> Floats:
    """Along the last axis. Between an infinite draw and its neighbour, the nearer one is taken."""
    with np.errstate(invalid="ignore"):
        found = np.quantile(draws, shares, axis=-1)
    if np.isfinite(found).all():
        return found
    return np.where(np.isfinite(found), found, np.quantile(draws, shares, axis=-1, method="nearest"))


def describe(draws: Floats, tail: float, least: Floats | None = None, most: Floats | None = None) -> Columns:
    """The estimates and the interval from draws along the last axis, which may stand for a range of values."""
    lower, median, upper = percentiles(draws, [tail, 0.5, 1 - tail])
    if least is not None and most is not None:
        [lower], [upper] = percentiles(least, [tail]), percentiles(most, [1 - tail])
    with np.errstate(invalid="ignore", over="ignore"):
        mean, sd = draws.mean(axis=-1), draws.std(axis=-1)
    return {
        "mean": mean,
        "median": median,
        "sd": np.where(np.isfinite(mean), sd, np.inf),
        "lower": lower,
        "upper": upper,
    }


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
