"""The support of one table: checked if it is given, chosen if not, and in the unit of the values."""

from collections.abc import Callable, Sized
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.data.grid import Amounts, choose_support
from pymc_quantile.data.memory import MemoryLimit, check_memory
from pymc_quantile.data.reading.columns import Column
from pymc_quantile.data.reading.durations import NANOSECONDS, choose_unit, count_by_unit
from pymc_quantile.data.reading.entries import Levels, read_numbers
from pymc_quantile.data.reading.faults import Faults
from pymc_quantile.data.reading.series import as_series
from pymc_quantile.data.refining import Points, heaps_among
from pymc_quantile.data.sketch import KINDS, Histogram, Kind, sketch
from pymc_quantile.data.survey import Survey


class Support(NamedTuple):
    """Increasing points. ``unit_size`` is the unit in nanoseconds for durations, and otherwise 1."""

    points: NDArray[Any]
    is_given: bool
    binned: bool = False
    unit: str | None = None
    unit_size: float = 1.0
    heaps: NDArray[np.float64] | None = None  # as in `Grid`
    starts_empty: bool = False  # whether it was chosen, and no exact value lies on its first point
    ties: NDArray[np.float64] | tuple[()] = ()  # the point masses, if it was chosen


class GivenPoints(NamedTuple):
    points: NDArray[Any]
    is_duration: bool


def read_support(support: Any, memory_limit: MemoryLimit) -> GivenPoints | int | None:
    """Check the ``support`` argument: points, about how many to choose, or None."""
    if support is None:
        return None
    is_size = isinstance(support, Integral) and not isinstance(support, bool) and int(support) >= 2
    if not is_size and not (
        isinstance(support, Sized) and pd.api.types.is_list_like(support, allow_sets=False)
    ):
        raise ValueError(
            f"`support` must be a list of increasing points, a number of points (2 or more), or None; "
            f"got {support!r:.60}."
        )
    size = int(support) if is_size else len(support)
    check_memory(8 * size, memory_limit, f"a support of {size:,} points", "Use a coarser `support`.")
    if is_size:
        return size
    if not size:
        raise ValueError("`support` is empty. Give at least one point, or leave it out to have it chosen.")

    column = Column("support", None, as_series(support, "support"))
    numbers = read_numbers(column, Faults(size))
    points = numbers.values
    if (bad := ~np.isfinite(points) | numbers.refused).any():
        at = int(np.argmax(bad))
        raise ValueError(
            f"`support` must hold finite numbers that a float holds exactly, but support[{at}] is "
            f"{column.entry(at)}."
        )
    if (bad := points[1:] <= points[:-1]).any():
        at = int(np.argmax(bad))
        problem = "repeats" if points[at] == points[at + 1] else "is not sorted at"
        raise ValueError(
            f"`support` must be strictly increasing, but {problem} support[{at}] = {column.entry(at)}, "
            f"support[{at + 1}] = {column.entry(at + 1)}. `numpy.unique` sorts it and removes repeated "
            "points."
        )
    is_whole = column.entries.dtype.kind in "iu" and np.abs(points).max() < 2**63
    return GivenPoints(points.astype(np.int64 if is_whole else np.float64), numbers.is_duration)


def given_support(given: GivenPoints, survey: Survey, unit: str | None) -> Support:
    """The user's points, in the unit of the values."""
    if survey.by_unit is None and not given.is_duration:
        return Support(given.points, is_given=True, unit=unit)
    if unit is None and (survey.by_unit is None or not given.is_duration):
        durations, numbers = ("`support`", "the values") if given.is_duration else ("the values", "`support`")
        raise ValueError(
            f"There are durations in {durations} but plain numbers in {numbers}. Say what those numbers "
            "count, such as `unit='days'`, or give both as durations."
        )
    unit = choose_unit(unit, count_by_unit(given.points) if survey.by_unit is None else survey.by_unit)
    size = NANOSECONDS[unit]
    points = given.points / size if given.is_duration else given.points
    return Support(points, is_given=True, unit=unit, unit_size=1.0 if survey.by_unit is None else size)


def levels_as_support(levels: Levels, unit: str | None) -> Support:
    points = np.array(levels.points)
    is_whole = (points == points.round()).all() and np.abs(points).max() < 2**63
    return Support(points.astype(np.int64) if is_whole else points, is_given=True, unit=unit)


def unit_of(survey: Survey, unit: str | None) -> tuple[str | None, float]:
    """The unit's name, and its size in the terms that the values were read in."""
    if survey.by_unit is None:
        return unit, 1.0
    unit = choose_unit(unit, survey.by_unit)
    return unit, NANOSECONDS[unit]


def chosen_support(
    size: int | None,
    n_groups: int,
    survey: Survey,
    unit: str | None,
    count_within: Callable[[Kind, Histogram], Histogram],
) -> Support:
    """Points chosen from the values and bounds that the survey found."""
    if not any(len(survey.histograms[kind].low) for kind in KINDS[:2]):
        raise ValueError(
            "No row with a positive weight has a finite value or bound, so a support cannot be chosen. "
            "Check the columns, or give `support=`."
        )
    unit, unit_size = unit_of(survey, unit)

    def sketched(kind: Kind) -> list[Points]:
        # Division may make neighbouring floats equal.
        parts = sketch(survey.histograms[kind], partial(count_within, kind))
        return [Points.of(part.low / unit_size, part.weight.astype(np.float64)) for part in parts]

    def if_finite(bound: float) -> float | None:
        return bound / unit_size if np.isfinite(bound) else None

    exact, ties = sketched("exact")
    amounts = Amounts(
        exact,
        ties,
        sketched("bounds")[0],
        has_intervals=survey.has_intervals,
        censored_above=if_finite(survey.censored_above),
        censored_below=if_finite(survey.censored_below),
        strictly_below=if_finite(survey.strictly_below),
    )
    if amounts.encloses:
        amounts = amounts._replace(entries=sketched("entries")[0])
    amounts = amounts.tidied()
    grid = choose_support(amounts, size=size, n_groups=n_groups)
    starts_empty = grid.points[0] not in amounts.exact.values
    masses = heaps_among(amounts.ties, amounts.exact.rows.sum(), len(grid.points))
    return Support(grid.points, False, bool(grid.binned), unit, unit_size, grid.heaps, starts_empty, masses)
