"""Rows in one form, whichever arguments described them: a group, two bounds and a weight."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.data.reading.entries import Levels
from pymc_quantile.data.reading.faults import Faults, show
from pymc_quantile.data.reading.series import OwnType
from pymc_quantile.data.reading.text import Notation

# Whether the lower and the upper bound are themselves excluded.
STRICT_ENDS = {"inclusive": (False, False), "strict": (True, True), "(]": (True, False), "[)": (False, True)}
AMOUNTS = ("value", "lower", "upper", "limit", "entry")
COLUMN_ARGUMENTS = (*AMOUNTS, "right_censored", "left_censored", "event", "count", "survey_weight")
UNIT_ARGUMENTS = ("strata", "cluster")
AT_ZERO = "no value is negative, yet one is said to lie at or below zero"


@dataclass(frozen=True)
class Conventions:
    """How to read the columns. ``shared`` has the arguments that were given as one number for all rows."""

    bounds: str | None = None  # None leaves each keyword its own convention
    parse_text: bool = False
    notation: Notation = field(default_factory=Notation)
    cumulative: bool = False
    shared: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Rows:
    """A batch of rows. An exact value has equal bounds; an open side is infinite.

    ``group`` points into ``keys``. Rows to be dropped stay in place, with group -1 and weight 0.
    """

    group: NDArray[np.intp]
    keys: list[Hashable]
    group_types: list[OwnType]
    lower: Floats
    upper: Floats
    strict_lower: Mask
    strict_upper: Mask
    entry: Floats | None
    weight: NDArray[np.int64]
    survey_weight: Floats | None
    unit: NDArray[np.intp] | None  # points into `unit_keys`, if there are clusters or strata
    unit_keys: list[Hashable]  # pairs of a stratum's label and a cluster's
    is_clustered: bool
    is_duration: bool
    is_single: bool
    levels: Levels | None
    ignored: frozenset[str]  # which of `lower`, `upper` and `limit` said more of some row than was used
    used: frozenset[str]  # and which of them gave some row a bound
    faults: Faults

    @property
    def mass(self) -> NDArray[Any]:
        """What each row adds to the counts."""
        return self.weight if self.survey_weight is None else self.weight * self.survey_weight

    def weight_sums(self, positions: Ints, n_groups: int) -> Floats | None:
        """For a survey, three rows by groups: the respondents, their weights and their squared weights."""
        if self.survey_weight is None and self.unit is None:
            return None
        weight, group = 1.0 if self.survey_weight is None else self.survey_weight, positions[self.group]
        return np.array([np.bincount(group, self.weight * weight**power, n_groups) for power in range(3)])

    def slice(self, start: int, stop: int) -> "Rows":
        arrays = {name: part for name, part in vars(self).items() if isinstance(part, np.ndarray)}
        return replace(self, **{name: array[start:stop] for name, array in arrays.items()})  # type: ignore[arg-type]

    def in_units_of(self, size: float, survey_weight: float = 1.0) -> "Rows":
        """Divide the amounts by ``size``, and survey weights by one of their own, so that squares stay finite."""
        rows = self
        if self.survey_weight is not None and survey_weight:
            rows = replace(rows, survey_weight=self.survey_weight / survey_weight)
        if size == 1:
            return rows
        entry = None if self.entry is None else self.entry / size
        return replace(rows, lower=self.lower / size, upper=self.upper / size, entry=entry)

    def describe(self, row: int) -> str:
        """A row's value or interval, for messages."""
        lower, upper = self.lower[row], self.upper[row]
        if lower == upper:
            return show(lower)
        above = f"{'above' if self.strict_lower[row] else 'at least'} {show(lower)}"
        below = f"{'below' if self.strict_upper[row] else 'at most'} {show(upper)}"
        return above if upper == np.inf else below if lower == -np.inf else f"{above} and {below}"
