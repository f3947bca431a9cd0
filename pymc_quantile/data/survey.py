"""The first look at a table: all that must be known before its rows can be counted."""
# ruff: noqa: RUF009

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields
from functools import cached_property
from operator import add, or_
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_quantile.data.reading.durations import count_by_unit
from pymc_quantile.data.reading.entries import Levels, common_levels
from pymc_quantile.data.reading.faults import Faults
from pymc_quantile.data.reading.rows import Rows
from pymc_quantile.data.reading.series import OwnType, common_type
from pymc_quantile.data.sketch import KINDS, Histogram, Kind, distinct_points
from pymc_quantile.data.units import Units


def _merged_by(merge: Callable[[Any, Any], Any]) -> Any:
    return field(metadata={"merge": merge})


def add_known(one: NDArray[Any] | None, other: NDArray[Any] | None) -> NDArray[Any] | None:
    return other if one is None else one if other is None else one + other


def _merge_each(one: dict[Kind, Histogram], other: dict[Kind, Histogram]) -> dict[Kind, Histogram]:
    return {kind: one[kind].merge(other[kind]) for kind in one}


def _common_types(one: list[OwnType], other: list[OwnType]) -> list[OwnType]:
    return list(map(common_type, one, other))


@dataclass(frozen=True)
class Survey:
    """A summary of consecutive rows, which merges with that of the rows after them."""

    faults: Faults = _merged_by(Faults.merge)
    keys: frozenset[Hashable] = _merged_by(or_)
    unit_keys: frozenset[Hashable] = _merged_by(or_)
    is_clustered: bool = _merged_by(or_)
    group_types: list[OwnType] = _merged_by(_common_types)
    levels: Levels | None = _merged_by(common_levels)
    ignored: frozenset[str] = _merged_by(or_)  # as in `Rows`
    used: frozenset[str] = _merged_by(or_)
    n_dropped: int = _merged_by(add)
    n_counted: int = _merged_by(add)  # rows with a positive weight
    n_exact: int = _merged_by(add)
    total_weight: float = _merged_by(add)
    largest_survey_weight: float = _merged_by(max)
    has_intervals: bool = _merged_by(or_)  # with two finite bounds
    has_negative: bool = _merged_by(or_)
    censored_above: float = _merged_by(max)  # the largest bound of a row open above, or -inf
    censored_below: float = _merged_by(min)  # the smallest bound of a row open below, or inf
    strictly_below: float = _merged_by(min)  # the same, of those that exclude their bound
    by_unit: NDArray[Any] | None = _merged_by(add_known)  # None unless the values are durations
    histograms: dict[Kind, Histogram] = _merged_by(_merge_each)  # empty unless a support is to be chosen

    @cached_property
    def units(self) -> Units | None:
        return Units.of(self.unit_keys, self.is_clustered) if self.unit_keys else None

    def merge(self, later: "Survey") -> "Survey":
        if not (self.faults.n_rows and later.faults.n_rows):
            return self if self.faults.n_rows else later
        return Survey(
            *(
                part.metadata["merge"](getattr(self, part.name), getattr(later, part.name))
                for part in fields(self)
            )
        )


def survey_rows(rows: Rows, with_histograms: bool) -> Survey:
    counted = rows.weight > 0
    exact = counted & (rows.lower == rows.upper)
    open_above = counted & (rows.upper == np.inf)
    open_below = counted & (rows.lower == -np.inf)
    sizes = np.where(np.isfinite(rows.upper), rows.upper, rows.lower) if rows.is_duration else None
    return Survey(
        faults=rows.faults,
        keys=frozenset(rows.keys),
        unit_keys=frozenset(rows.unit_keys),
        is_clustered=rows.is_clustered,
        group_types=rows.group_types,
        levels=rows.levels,
        ignored=rows.ignored,
        used=rows.used,
        n_dropped=int(np.count_nonzero(rows.group < 0)),
        n_counted=int(np.count_nonzero(counted)),
        n_exact=int(np.count_nonzero(exact)),
        total_weight=float(rows.weight.sum(dtype=np.float64)),
        largest_survey_weight=0.0
        if rows.survey_weight is None
        else rows.survey_weight[counted].max(initial=0),
        has_intervals=bool((counted & ~exact & ~open_above & ~open_below).any()),
        has_negative=bool((counted & ((rows.upper < 0) | ((rows.lower < 0) & ~open_below))).any()),
        censored_above=float(rows.lower[open_above].max(initial=-np.inf)),
        censored_below=float(rows.upper[open_below].min(initial=np.inf)),
        strictly_below=float(rows.upper[open_below & rows.strict_upper].min(initial=np.inf)),
        by_unit=None if sizes is None else count_by_unit(sizes, rows.weight),
        histograms={kind: distinct_points(rows, kind) for kind in KINDS if with_histograms},
    )
