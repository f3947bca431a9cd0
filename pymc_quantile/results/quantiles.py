"""Quantiles at rows: what every kind of result gives, and what every answer is written against.

A *row* here is a row of an answer: a group, one of a regression's patterns, or a row of ``new_data``.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from pymc_quantile.aliases import Labels, Table
from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.data.grouping import as_categorical
from pymc_quantile.data.memory import MemoryLimit
from pymc_quantile.results.blocks import Columns
from pymc_quantile.results.open_ends import Reach


@dataclass(frozen=True, eq=False)
class Labelled:
    """The labels of an answer's rows and levels, and what its values are called."""

    groups: pd.Index  # the rows' labels
    levels: Floats  # NaN for a level that the result does not record
    by_level: bool  # whether answers get a `tau` dimension
    _: KW_ONLY
    value_name: str = "value"
    unit: str | None = None
    binned: bool = False
    support_names: tuple[str, ...] | None = None  # of ordered categories

    @property
    def group_columns(self) -> pd.DataFrame:
        """The columns that tell the rows apart, in their own types."""
        return self.groups.to_frame(index=False)

    @property
    def index(self) -> pd.Index:
        """The labels as a table shows them."""
        return self.groups

    @property
    def scale(self) -> dict[str, Any]:
        """What a table of values must say about them."""
        names = {"support_names": list(self.support_names)} if self.support_names else {}
        return {"unit": self.unit, "binned": bool(self.binned), **names}

    def title(self, quantile: bool = True) -> str:
        """Such as "0.9 quantile of wait (days)"."""
        text = self.value_name + (f" ({self.unit})" if self.unit not in (None, "", self.value_name) else "")
        if not quantile:
            return text
        known = len(self.levels) == 1 and not np.isnan(self.levels[0])
        return f"{self.levels[0]:g} quantile of {text}" if known else f"quantile of {text}"

    def check_one_level(self) -> None:
        if len(self.levels) > 1:
            raise ValueError(
                f"This shows one level at a time, and there are {len(self.levels)}. "
                f"Choose one, such as `tau={self.levels[0]:g}`."
            )

    def frame(
        self, columns: Columns, by_columns: bool = False, inner: pd.Index | None = None
    ) -> pd.DataFrame:
        """Arrays of shape ([inner], level, row) as a table, indexed by row or by its columns, and then by the rest."""
        shape = (1 if inner is None else len(inner), len(self.levels), len(self.groups))
        table = pd.DataFrame({name: np.broadcast_to(part, shape).T.ravel() for name, part in columns.items()})
        rows, levels, within = np.indices(shape[::-1]).reshape(3, -1)
        parts = [self.index.get_level_values(place)[rows] for place in range(self.index.nlevels)]
        order: Any = slice(None)
        if by_columns:
            parts = [pd.Index(own.iloc[rows], tupleize_cols=False) for _, own in self.group_columns.items()]
            if any(isinstance(part, pd.CategoricalIndex) for part in parts):
                order = np.lexsort([as_categorical(pd.Series(part)).codes for part in parts[::-1]])
        if self.by_level:
            parts.append(pd.Index(self.levels[levels], name="tau"))
        if inner is not None:
            parts.append(inner[within])
        return table.set_axis(pd.MultiIndex.from_arrays(parts) if len(parts) > 1 else parts[0]).iloc[order]


class Question(NamedTuple):
    """A contrast as it was asked: its sides without their levels, and each pair of levels as positions."""

    a: Any
    b: Any
    by: Hashable
    first: Ints
    second: Ints
    ci_prob: float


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

    def take(self, *index: Any) -> "Side":
        flags = {name: part[index] for name, part in self.flags.items()}
        return Side._make([*(draws[index] for draws in self[:-1]), flags])

    def averaged(self, kept: Mask) -> "Side":
        """The mean over the ``kept`` rows, as a single row. It has the flags that most of them have."""
        flags = {name: own.mean(axis=1, keepdims=True, where=kept) > 0.5 for name, own in self.flags.items()}
        with np.errstate(invalid="ignore"):
            means = [draws.mean(axis=1, keepdims=True, where=kept[..., None]) for draws in self[:-1]]
        return Side._make([*means, flags])

    def chance_greater(self, other: "Side") -> Floats:
        """The probability that this is strictly the greater, or NaN if open ends hide the order in most draws."""
        is_unknown = (self.most > other.least) & ~(self.least > other.most)
        return np.where(is_unknown.mean(axis=-1) > 0.5, np.nan, (self.values > other.values).mean(axis=-1))


# A contrast's rows (None for a single one), and for a block of them at a time its sides, by (pair, row, draw).
Comparison = tuple[pd.Index | None, Iterator[tuple[Side, Side]]]
Detail = Literal["bare", "flags", "all"]


class Quantiles(Labelled, ABC):
    """Arrays have the axes (level, row), and then any draws. Open ends are allowed for in all of them."""

    @property
    def with_new_groups(self) -> Labelled:
        """The labels of predictions and shares, in which any groups that were not fitted come last."""
        return self

    @property
    @abstractmethod
    def seen_range(self) -> tuple[float, float]:
        """The lowest and the highest value or bound in the fitted table."""

    @abstractmethod
    def take(self, positions: Ints) -> Self:
        """Keep the rows at these positions."""

    @abstractmethod
    def select(self, groups: Labels = None, tau: ArrayLike | None = None) -> Self:
        """Keep the rows and levels that a user named; None keeps all."""

    @abstractmethod
    def estimates(self, ci_prob: float, monotone: bool = False, detail: Detail = "flags") -> Columns:
        """The estimates and intervals, then also the flags, and then also the checks of the fit."""

    def warn_of_priors(self, columns: Columns) -> None:
        """Say so if many of these flagged estimates rest on a prior."""

    def warn_of_thresholds(self, columns: Columns, thresholds: Floats) -> None:
        """Say so if the rows cannot tell on which side of a threshold these flagged estimates lie."""

    @abstractmethod
    def chance_above(self, thresholds: Floats) -> Floats:
        """The probability that each quantile is strictly above each threshold, with axes as in `shares`."""

    @abstractmethod
    def places(self, level: int, rng: Generator) -> list[NDArray[Any]]:
        """Rows by draws: small whole numbers that are ordered as the quantiles are within each draw.

        With open ends there are three such arrays: for what the draws count as, and the least and most they may be.
        """

    @abstractmethod
    def compare(self, question: Question) -> Comparison:
        """Joint draws of both sides of a contrast."""

    @abstractmethod
    def spread(self, ci_prob: float) -> tuple[pd.Index, Columns]:
        """For each way in which the rows are grouped, the standard deviation between the groups' quantiles."""

    @abstractmethod
    def shares(self, thresholds: Floats, tail: float, rng: Generator) -> tuple[Labelled, Columns]:
        """The share of values above each threshold. Those are (threshold, row), and make a first axis."""

    @abstractmethod
    def centiles(self, new_data: Table, tail: float, rng: Generator) -> tuple[pd.Index, Columns]:
        """For each new row, the level at which its value lies."""

    @abstractmethod
    def draw_values(self, draws: int, size: int | None, rng: Generator, limit: MemoryLimit) -> xr.DataArray:
        """Future values."""

    @abstractmethod
    def draw_quantiles(self, draws: int, rng: Generator, limit: MemoryLimit) -> xr.DataArray:
        """What `predict_quantile` returns."""
