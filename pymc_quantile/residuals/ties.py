"""Tied values, which no smooth distribution has: a lattice that they lie on, and a point mass at either end."""

from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.tilted import Array
from pymc_quantile.data.pattern_rows import PatternRows

# A point mass is one value with this many rows, if they are this share of all or three times its neighbour's.
_MASS_ROWS = 10
_MASS_SHARE = 0.05
# Values are the same if they differ by this share of their spread, which single precision can cause.
_SAME = 1e-6
# A value is on a lattice within this share of a step. A strict bound is moved ten times as far off its value.
_ON_LATTICE = 1e-4
STRICT_NUDGE = 10 * _ON_LATTICE
# With more distinct values than this, a lattice's own cells are too small to explain a point mass.
_COARSE_VALUES = 1 / _MASS_SHARE


class Ties(NamedTuple):
    """How a continuous value was recorded: rounded to a lattice unless ``step`` is 0, and stopped at point masses.

    On a ``coarse`` lattice, a point mass at an end is a cell like any other.
    """

    origin: float = 0.0
    step: float = 0.0
    floor: float = -np.inf
    ceiling: float = np.inf
    coarse: bool = False

    def record(self, values: Array, xp: Any = np) -> Array:
        if self.step:
            values = self.origin + self.step * xp.round((values - self.origin) / self.step)
        return xp.clip(values, self.floor, self.ceiling)

    def cells(self, lower: Array, upper: Array, xp: Any = np) -> tuple[Array, Array]:
        """The bounds before rounding, of recorded values between ``lower`` and ``upper``."""
        if not self.step:
            return lower, upper
        first = xp.ceil((lower - self.origin) / self.step - _ON_LATTICE)
        last = xp.floor((upper - self.origin) / self.step + _ON_LATTICE)
        start, end = self.origin + self.step * (first - 0.5), self.origin + self.step * (last + 0.5)
        return xp.where(first <= last, start, lower), xp.where(first <= last, end, upper)

    def widen(self, rows: PatternRows) -> PatternRows:
        """What each row says of its value before that was recorded."""
        lower, upper = self.cells(rows.lower, rows.upper)
        if not self.coarse:
            lower = np.where(rows.upper <= self.floor, -np.inf, lower)
            upper = np.where(rows.lower >= self.ceiling, np.inf, upper)
        entry = self.cells(rows.entry + STRICT_NUDGE * self.step, np.inf)[0]
        return rows._replace(lower=lower, upper=upper, entry=np.minimum(entry, lower))


def _lattice_step(values: Floats, origin: float) -> float:
    """The step of which all values are whole multiples from the origin, or 0."""
    away = values - origin
    places = np.round(away / np.diff(values).min())
    # A fill value is too far away for its place to be known, and must not spoil the step.
    near = np.abs(places) < 1 / _SAME
    if near.sum() < max(2, len(values) / 2):
        return 0.0
    step = float(f"{away[near] @ places[near] / (places[near] @ places[near]):.12g}")
    return step if np.abs(away[near] / step - places[near]).max() < _ON_LATTICE else 0.0


def find_ties(rows: PatternRows) -> Ties:
    exact = rows.lower == rows.upper
    order = np.argsort(rows.lower[exact])
    values, weight = rows.lower[exact][order], rows.weight[exact][order]
    if len(values) < 2:
        return Ties()
    spread = np.ptp(np.quantile(np.unique(values), [0.25, 0.75], method="nearest"))
    same = np.maximum(_SAME * spread * (len(np.unique(values)) > 2), 1e-14 * np.abs(values[1:]))
    starts = np.flatnonzero(np.append(True, np.diff(values) > same))
    ends = np.append(starts[1:], len(values)) - 1
    distinct, sizes = values[(starts + ends) // 2], np.add.reduceat(weight, starts)

    if len(distinct) < 2:
        return Ties()
    origin = float(distinct[np.argmax(sizes)])
    repeated = len(distinct) <= 0.8 * max(sizes.sum(), len(values))
    step = _lattice_step(distinct, origin) if repeated else 0.0
    stands_out = (sizes[[0, -1]] >= _MASS_SHARE * rows.weight.sum()) | (sizes[[0, -1]] > 3 * sizes[[1, -2]])
    is_mass = (sizes[[0, -1]] >= _MASS_ROWS) & stands_out
    has_floor = is_mass[0] and values[0] <= rows.upper.min()
    has_ceiling = is_mass[1] and values[-1] >= rows.lower.max()
    coarse = step > 0 and len(distinct) <= _COARSE_VALUES
    return Ties(
        origin,
        step,
        float(values[ends[0]]) if has_floor else -np.inf,
        float(values[starts[-1]]) if has_ceiling else np.inf,
        coarse,
    )
