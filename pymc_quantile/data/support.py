"""The support of one table: checked if it is given, chosen if not, and in the unit of the values."""

from collections.abc import Sized
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_quantile.data.grid import Amounts, Points, choose_support, point_masses_among
from pymc_quantile.data.memory import MemoryLimit, check_memory
from pymc_quantile.data.reading.columns import Column
from pymc_quantile.data.reading.entries import choose_unit, read_entries
from pymc_quantile.data.reading.text import LARGEST_EXACT_INTEGER, Notation
from pymc_quantile.data.tables import CHANGED, KINDS, Histogram, OpenTable, Overview, distinct_points, sketch


class Support(NamedTuple):
    """Increasing points. ``unit_size`` is the unit in nanoseconds for durations, and otherwise 1."""

    points: NDArray[Any]
    unit: str | None
    unit_size: float = 1.0
    is_given: bool = True
    binned: bool = False
    point_masses: ArrayLike | None = None  # as from `choose_support`
    ties: ArrayLike = ()  # the point masses that a grid of this size has room for
    starts_empty: bool = False  # whether it was chosen, and no exact value lies on its first point
    are_categories: bool = False


class GivenPoints(NamedTuple):
    points: NDArray[Any]
    is_duration: bool


def read_support(support: Any, memory_limit: MemoryLimit) -> GivenPoints | int | None:
    """Check the ``support`` argument: points, about how many to choose, or None."""
    if support is None:
        return None
    is_size = isinstance(support, Integral) and int(support) >= 2
    is_list = isinstance(support, Sized) and pd.api.types.is_list_like(support, allow_sets=False)
    if not is_size and not is_list:
        raise ValueError(f"`support` must be increasing points, or a number from 2 up; got {support!r:.60}.")
    size = int(support) if is_size else len(support)
    check_memory(8 * size, memory_limit, f"a support of {size:,} points", "Use a coarser `support`.")
    if is_size:
        return size
    if not size:
        raise ValueError("`support` is empty. Give at least one point, or leave it out to have it chosen.")
    column = Column.of(support, "support")
    points, marks, is_duration, *_ = read_entries(column, Notation())
    if (bad := ~np.isfinite(points) | (marks > 0)).any():
        found = f"support[{bad.argmax()}] is {column.entry(int(bad.argmax()))}"
        raise ValueError(f"`support` must hold finite numbers that a float holds exactly, but {found}.")
    if (bad := points[1:] <= points[:-1]).any():
        at = int(np.argmax(bad))
        problem = "repeats" if points[at] == points[at + 1] else "is not sorted at"
        raise ValueError(
            f"`support` must be strictly increasing, but {problem} support[{at}] = {column.entry(at)}. "
            "`numpy.unique` sorts it and removes repeated points."
        )
    is_whole = column.entries.dtype.kind in "iu" and np.abs(points).max() < 2**63
    return GivenPoints(points.astype(np.int64 if is_whole else np.float64), is_duration)


def fixed_support(given: Any, overview: Overview, unit: str | None, is_noisy: bool) -> Support | None:
    """The values' ordered categories or the user's points, in the unit of the values. None if it must be chosen."""
    if (categories := overview.categories) is not None:
        if categories.names and given is not None:
            raise TypeError("Ordered categories are their own support. Leave `support` out.")
        # Categories that are numbers give way to anything that says that there are values in between.
        if categories.names or (given is None and not is_noisy and overview.n_exact == overview.n_counted):
            points = np.array(categories.points)
            is_whole = (points == points.round()).all() and np.abs(points).max() <= LARGEST_EXACT_INTEGER
            return Support(points.astype(np.int64) if is_whole else points, unit, are_categories=True)
    if not isinstance(given, GivenPoints):
        return None
    if unit is None and overview.is_duration != given.is_duration:
        durations, numbers = ("`support`", "the values") if given.is_duration else ("the values", "`support`")
        raise ValueError(
            f"There are durations in {durations} but plain numbers in {numbers}. Say what those numbers "
            "count, such as `unit='days'`, or give both as durations."
        )
    unit, unit_size = overview.unit(unit)
    if not given.is_duration:
        return Support(given.points, unit, unit_size)
    unit, size = choose_unit(unit, None)
    return Support(given.points / size, unit, unit_size)


def chosen_support(table: OpenTable, size: int | None, n_groups: int) -> Support:
    """Points chosen from the values and bounds that the overview found."""
    overview = table.overview
    if not any(len(histogram.low) for histogram in overview.histograms[:2]):
        raise ValueError("No row with a positive weight has a finite value or bound. Check the columns.")
    unit, unit_size = overview.unit(table.conventions.unit)

    def count_within(kind: str, ranges: Histogram) -> Histogram:
        finer = table.summarise(lambda rows: distinct_points(rows, kind).within(ranges))
        if finer.weight.sum() != ranges.weight.sum():
            raise ValueError(CHANGED)
        return finer

    def sketched(kind: str) -> list[Points]:
        # Division may make neighbouring floats equal.
        parts = sketch(overview.histograms[KINDS.index(kind)], partial(count_within, kind))
        return [Points.of(part.low / unit_size, part.weight.astype(np.float64)) for part in parts]

    exact, ties = sketched("exact")
    ends = overview.censored_above, overview.censored_below, overview.strictly_below
    finite_ends: Any = (float(end / unit_size) if np.isfinite(end) else None for end in ends)
    amounts = Amounts(exact, ties, sketched("bounds")[0], overview.n_intervals > 0, *finite_ends)
    if amounts.encloses:
        amounts = amounts._replace(entries=sketched("entries")[0])
    amounts = amounts.tidied()
    points, binned, masses = choose_support(amounts, size=size, n_groups=n_groups)
    tied = point_masses_among(amounts, len(points))
    starts_empty = points[0] not in amounts.exact.values
    return Support(points, unit, unit_size, False, bool(binned), masses, tied, starts_empty)
