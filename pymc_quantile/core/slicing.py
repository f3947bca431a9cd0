"""Slice sampling (Neal 2003), one coordinate at a time."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats

_MOST_STEPS = 20  # of stepping out: m in the paper's Figure 3


def slice_update(
    log_density: Callable[[Floats], float], start: Floats, widths: Floats, rng: Generator
) -> Floats:
    """Update every coordinate once. Their order is random, which makes the whole update reversible."""
    position, height = start.copy(), log_density(start)

    def at(index: int, value: float) -> float:
        position[index] = value
        return log_density(position)

    for index in rng.permutation(len(start)):
        origin, width, level = position[index], widths[index], height - rng.standard_exponential()
        left = origin - width * rng.random()
        right = left + width
        steps_left = int(rng.integers(_MOST_STEPS))
        for _ in range(steps_left):
            if not at(index, left) > level:
                break
            left -= width
        for _ in range(_MOST_STEPS - 1 - steps_left):
            if not at(index, right) > level:
                break
            right += width
        while not (height := at(index, rng.uniform(left, right))) >= level:
            left, right = (position[index], right) if position[index] < origin else (left, position[index])
    return np.asarray(position)
