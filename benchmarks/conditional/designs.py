"""Simulated tables whose conditional quantiles are known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats


class TwoHumps:
    def __init__(self, share, distance, width):
        self.share, self.distance, self.width = share, distance, width

    def rvs(self, size, random_state):
        return self.width * random_state.normal(size=size) + self.distance * (
            random_state.random(size) < self.share
        )

    def ppf(self, level):
        def excess(value):
            low, high = stats.norm.cdf(np.array([value, value - self.distance]) / self.width)
            return (1 - self.share) * low + self.share * high - level

        return optimize.brentq(excess, -100, 100)


ERRORS = {
    "skewed": stats.gamma(2, loc=-1.2, scale=0.75),
    "heavy": stats.t(3, scale=0.85),
    "two humps": TwoHumps(0.3, 2.5, 0.5),
}
# These played no part in choosing the pilot's settings.
HELD_OUT_ERRORS = {
    "left-skewed": stats.gumbel_l(loc=0.3, scale=0.85),
    "very heavy": stats.t(2, scale=0.7),
    "low hump": TwoHumps(0.25, -4.0, 0.7),
}


class Table(NamedTuple):
    """``truth`` gives each row's quantile at a level. ``codes`` are groups, or times."""

    x: np.ndarray
    y: np.ndarray
    truth: Callable[[float], np.ndarray]
    codes: np.ndarray | None = None
    event: np.ndarray | None = None


def _around(x, centre, spread, error, rng, codes=None):
    y = centre + spread * error.rvs(size=len(x), random_state=rng)
    return Table(x, y, lambda tau: centre + spread * error.ppf(tau), codes)


def line(error, rng):
    """400 rows, whose spread triples along the line."""
    x = rng.random(400)
    return _around(x, 1 + 2 * x, 0.5 + x, error, rng)


def curve(error, rng):
    """400 rows on a saturation curve, with a spread that rises with it."""
    x = rng.random(400)
    share = x / (0.2 + x)
    return _around(x, 6 * share, 0.4 + share, error, rng)


def wave(error, rng):
    """400 rows along a wave, for a Gaussian process."""
    x = rng.random(400)
    return _around(x, 2 * np.sin(9 * x), 0.6 + 0.6 * x, error, rng)


def walk(error, rng):
    """A random walk over 100 times, with four rows at each."""
    time = np.repeat(np.arange(100), 4)
    return _around(time / 100, rng.normal(0, 0.25, 100).cumsum()[time], 1.0, error, rng, time)


def groups(error, rng):
    """150 groups of 4, with a covariate on the groups."""
    group = np.repeat(np.arange(150), 4)
    x = rng.random(150)[group]
    return _around(x, 1 + 2 * x + rng.normal(0, 0.8, 150)[group], 1.0, error, rng, group)


def trial(error, rng):
    """Two arms of 200, one with normal errors. About half of the rows are censored, at any stage."""
    arm, other = np.repeat([0.0, 1.0], 200), stats.norm(0.5, 0.8)
    value = np.where(arm, other.rvs(400, random_state=rng), error.rvs(size=400, random_state=rng))
    limit = np.median(value) + rng.normal(0, 3, 400)
    return Table(
        arm,
        np.minimum(value, limit),
        lambda tau: np.where(arm, other.ppf(tau), error.ppf(tau)),
        event=value <= limit,
    )


DESIGNS = {design.__name__: design for design in (line, curve, wave, walk, groups, trial)}
