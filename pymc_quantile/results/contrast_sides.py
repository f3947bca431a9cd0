"""The two sides of a contrast as joint draws, and their difference or ratio."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.results.blocks import ROUNDING, Columns
from pymc_quantile.results.coupling import couple
from pymc_quantile.results.drawing import stratified_cells
from pymc_quantile.results.flags import bounds_of, flag, flagged_estimates
from pymc_quantile.results.open_ends import USUAL_TAIL, Reach
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.thresholds import heaped_shares

_FLAGS = ("prior_driven", "unbounded_below", "unbounded_above", "at_edge", "in_bucket", "few_at_risk")
_NO_BOUNDS = {"at_least": -np.inf, "at_most": np.inf}


class Side(NamedTuple):
    """One side of a contrast. Draws have one more axis than the rest, which comes last."""

    points: Floats  # draws on the support, as they count in a mean
    values: Floats  # the same, spread over their cells if these are binned, as they count in a median
    least: Floats  # the lowest quantile that each draw may stand for
    most: Floats  # and the highest
    openness: Floats  # 1 for a draw that is open above, −1 for one open below, and otherwise 0
    flags: Columns

    @classmethod
    def of(cls, points: Floats, values: Floats, reach: Reach, flags: Columns) -> "Side":
        if reach.is_closed:
            return cls(points, values, values, values, np.zeros(values.shape, np.int8), flags)
        reach = reach.by_draw
        for_means, _ = reach.for_means(points, 1 / points.shape[-1])
        openness = np.subtract(values > reach.highest, values < reach.lowest, dtype=np.int8)
        return cls(for_means, reach.counted(values), reach.least(values), reach.most(values), openness, flags)

    def _with(self, change: Callable[[np.ndarray], Any]) -> "Side":
        arrays: list[Any] = [change(part) for part in self[:-1]]
        return Side._make([*arrays, {name: change(part) for name, part in self.flags.items()}])

    def take(self, *index: Any) -> "Side":
        return self._with(lambda part: part[index])

    def averaged(self) -> "Side":
        """Over the second axis, which runs over groups."""
        return self._with(lambda part: part.any(axis=1) if part.dtype == bool else part.mean(axis=1))


def _ratio(a: Floats, b: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(a == b, 1.0, a / b)


def _percentile(draws: Floats, share: float) -> Floats:
    """The draw with at most ``share`` of them below it, or if that is over a half, at most the rest above it."""
    n = draws.shape[-1]
    left_out = int(min(share, 1 - share) * n + 1e-9)
    at = min(left_out, (n - 1) // 2) if share <= 0.5 else n - 1 - left_out
    return np.partition(draws, at, axis=-1)[..., at]


def _difference(a: Floats, b: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.where(a == b, 0.0, a - b)


def chance_of_greater(a: Side, b: Side) -> Floats:
    """The probability that a is strictly the greater, or NaN if open ends hide their order in most draws."""
    is_unknown = (a.most > b.least) & ~(a.least > b.most)
    return np.where(is_unknown.mean(axis=-1) > 0.5, np.nan, (a.values > b.values).mean(axis=-1))


def compare(a: Side, b: Side, kind: str, tail: float) -> Columns:
    """Both sides have one axis of rows, and then their draws."""
    combine = _ratio if kind == "ratio" else _difference
    # A divisor that may have either sign leaves a ratio free to be anything.
    is_free = ((_percentile(b.least, tail) < 0) | ~b.most.any(axis=-1)) & (kind == "ratio")
    points, values = combine(a.points, b.points), combine(a.values, b.values)
    corners = [combine(one, other) for one in (a.least, a.most) for other in (b.least, b.most)]
    lower, upper = _percentile(np.fmin.reduce(corners), tail), _percentile(np.fmax.reduce(corners), 1 - tail)
    # Two quantiles that are both open have no difference.
    both_open = a.openness * b.openness > 0
    with np.errstate(invalid="ignore"):
        mean = points.mean(axis=-1)
        mean = np.where(both_open.mean(axis=-1) > USUAL_TAIL, np.nan, mean)
        sd = np.where(np.isfinite(mean), points.std(axis=-1), np.inf)
    opposite = {"unbounded_below": "unbounded_above", "unbounded_above": "unbounded_below"}
    slack = np.where(lower == upper, np.finfo(np.float64).max, ROUNDING * np.abs(mean).clip(max=1e300))
    return {
        "mean": mean,
        "median": np.where(both_open.mean(axis=-1) >= 0.5, np.nan, _percentile(values, 0.5)),
        "sd": sd,
        "lower": np.where(is_free, -np.inf, lower),
        "upper": np.where(is_free, np.inf, upper),
        "prob_greater": chance_of_greater(a, b),
        **{name: a.flags[name] | b.flags[opposite.get(name, name)] for name in a.flags},
        "mean_outside": ((mean + slack < lower) | (mean > upper + slack)) & ~is_free,
        "is_free": is_free,
    }


def _spread(posterior: Posterior, cells: Ints, rng: Generator) -> Floats:
    """Values within binned cells: half on each side of the point, but for those that are tied on it."""
    assert posterior.support is not None
    points = posterior.support.astype(np.float64)
    if not posterior.binned:
        return points[cells]
    low, high = posterior.edges(points)
    # Levels that share a cell keep their order.
    place = rng.uniform(-1, 1, cells.shape)
    rising = np.argsort(posterior.levels)
    heaped = heaped_shares(posterior)[cells]
    place = np.sign(place) * np.maximum(np.abs(place) - heaped, 0) / np.maximum(1 - heaped, ROUNDING)
    values = points[cells] + place * np.where(place < 0, (points - low)[cells], (high - points)[cells])
    values[rising] = np.sort(values, axis=0)
    return values


def _reach_of_bounds(columns: Columns) -> Reach:
    """For a result that does not say whose prior it has: a quantile that censoring hides is only bounded."""
    at_least, at_most = bounds_of(columns)
    closed = Reach.closed(at_least.shape)
    return closed._replace(
        lower_cap=np.where(np.isnan(at_most), np.fmin(at_least, np.inf), -np.inf),
        upper_cap=np.where(np.isnan(at_least), np.fmax(at_most, -np.inf), np.inf),
    )


def sides_of(posterior: Posterior, ci_prob: float, rng: Generator) -> Side:
    """Every level and group, with joint draws."""
    if posterior.draws is None:
        assert posterior.table is not None
        draws = np.array([stratified_cells(table, rng) for table in posterior.table], np.int64)
    else:
        draws = np.moveaxis(posterior.draws.reshape(-1, *posterior.draws.shape[2:]), 0, -1)
    if posterior.support is None:
        points = values = draws.astype(np.float64)
    else:
        if len(posterior.levels) > 1 and (posterior.draws is None or not posterior.joint):
            draws = couple(posterior, draws, rng)
        points = posterior.support[draws].astype(np.float64)
        values = _spread(posterior, draws, rng)
    columns = flagged_estimates(posterior, ci_prob)
    flags = {name: flag(columns, name) for name in _FLAGS if name in columns}
    reach = _reach_of_bounds(columns) if posterior.has_default_prior is None else posterior.reach
    return Side.of(points, values, reach, flags)


def regression_side(draws: Floats, flags: tuple[dict[str, Any], ...]) -> Side:
    """From a row of draws and the flags that `quantile_at` gives, for each level."""
    columns = {name: np.array([own.get(name, False) for own in flags]) for name in _FLAGS[:3]}
    bounds = {
        name: np.array([own.get(name, end) for own in flags], float) for name, end in _NO_BOUNDS.items()
    }
    return Side.of(draws, draws, _reach_of_bounds(bounds | {"mean": draws[:, 0]}), columns)
