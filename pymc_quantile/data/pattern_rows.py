"""What is known of each row's value, on the link's scale, and the pattern that it belongs to."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_quantile.core.compiled import Floats, Ints, Positions, as_floats


class PatternRows(NamedTuple):
    """An exact value has equal bounds, an open side is infinite, and so is the entry of a row that had none."""

    pattern: Ints
    lower: Floats
    upper: Floats
    entry: Floats
    weight: Floats

    def take(self, rows: Positions) -> "PatternRows":
        return PatternRows(self.pattern[rows], *(field[rows] for field in self[1:]))

    def followed_by(self, others: "PatternRows") -> "PatternRows":
        return PatternRows(np.append(self.pattern, others.pattern), *np.hstack([self[1:], others[1:]]))

    def mapped(self, function: Callable[[Floats], Floats]) -> "PatternRows":
        """With a rising function of every bound."""
        lower, upper, entry = map(function, (self.lower, self.upper, self.entry))
        return self._replace(lower=lower, upper=upper, entry=entry)

    def moved(self, by: Floats) -> "PatternRows":
        return self.mapped(lambda bound: bound - by)

    @property
    def sizes(self) -> Floats:
        """The rows in each pattern."""
        return as_floats(np.bincount(self.pattern, self.weight))

    @property
    def rough(self) -> Floats:
        """One finite number for each row: its value, the middle of its interval, or its only bound."""
        lower = np.where(np.isinf(self.lower), self.upper, self.lower)
        return lower / 2 + np.where(np.isinf(self.upper), lower, self.upper) / 2

    def joined(self) -> "PatternRows":
        """In order of pattern and value, with rows that are alike as one."""
        rows = self.take(np.lexsort((self.entry, self.upper, self.lower, self.pattern)))
        differs = np.logical_or.reduce([field[1:] != field[:-1] for field in rows[:4]])
        starts = np.flatnonzero(np.append(True, differs))
        return rows.take(starts)._replace(weight=np.add.reduceat(rows.weight, starts))
