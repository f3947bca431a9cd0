"""Open ends: a draw of a quantile that lies past all that the rows can show counts as the scale's limit."""

from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.core.compiled import Floats, Mask
from pymc_quantile.warning import warn_user

# The usual interval, which flags refer to. If less of a posterior than its tail is open, the mean is left as it is.
USUAL_PROB = 0.9
USUAL_TAIL = 0.05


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
        return np.where(
            values > self.highest, self.ceiling, np.where(values < self.lowest, self.floor, values)
        )

    def least(self, values: Floats) -> Floats:
        """The lowest quantiles that the values may stand for."""
        return np.where(values < self.lowest, self.floor, np.minimum(values, self.lower_cap))

    def most(self, values: Floats) -> Floats:
        """The highest quantiles that the values may stand for."""
        return np.where(values > self.highest, self.ceiling, np.maximum(values, self.upper_cap))

    def for_means(self, values: Floats, probability: Floats | float) -> tuple[Floats, Mask]:
        """`counted` on each side where enough of the last axis is open to matter, and where that is so on any side."""
        below, above = (
            (probability * is_open).sum(axis=-1, keepdims=True) > USUAL_TAIL
            for is_open in (values < self.lowest, values > self.highest)
        )
        mattering = self._replace(
            lowest=np.where(below, self.lowest, -np.inf), highest=np.where(above, self.highest, np.inf)
        )
        return mattering.counted(values), (below | above)[..., 0]


def warn_of_open_thresholds(columns: dict[str, Any], reach: Reach, thresholds: Floats) -> None:
    """``thresholds`` has the axes (threshold, row)."""
    limits = thresholds[:, None]
    is_open = (limits > reach.highest) & (columns["upper"] > reach.highest)
    is_open |= (limits < reach.lowest) & (limits >= reach.floor) & (columns["lower"] < reach.lowest)
    if is_open.any():
        warn_user(
            f"The threshold lies past all that the rows can show of {is_open.any(axis=0).sum()} of the quantiles. An "
            "open quantile counts as passing it, so those probabilities are the most extreme that the rows allow."
        )


def with_open_ends(
    columns: dict[str, Any], reach: Reach, values: Floats, probability: Floats | float
) -> dict[str, Any]:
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
