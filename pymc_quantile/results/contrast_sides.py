"""The two sides of a contrast as joint draws, and their difference or ratio."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.core.compiled import Floats, Mask
from pymc_quantile.results.blocks import ROUNDING, Columns
from pymc_quantile.results.open_ends import USUAL_TAIL, Reach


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

    def averaged(self, counts: Mask) -> "Side":
        """Over those along the second axis that count, which leaves it one long. A flag is that of most of them."""

        def mean(part: np.ndarray) -> np.ndarray:
            if part.dtype == bool:
                return part.mean(axis=1, keepdims=True, where=counts) > 0.5
            with np.errstate(invalid="ignore"):
                return part.mean(axis=1, keepdims=True, where=counts[..., None])

        return self._with(mean)

    def has_infinite_end(self, tail: float) -> Mask:
        return np.isinf(_percentile(self.least, tail)) | np.isinf(_percentile(self.most, 1 - tail))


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
    """The columns of a contrast. ``is_free`` marks a ratio that could be anything."""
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
    columns = {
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
    columns["unbounded_below"] = columns.get("unbounded_below", False) | np.isinf(columns["lower"])
    columns["unbounded_above"] = columns.get("unbounded_above", False) | np.isinf(columns["upper"])
    return columns
