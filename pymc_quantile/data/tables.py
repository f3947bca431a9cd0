"""Opening a table, in memory or lazy, and the overview of it that is needed before its rows can be counted.

Each batch of a lazy table is read as a table in memory is, so the answers and the errors are the same. What is kept
of a batch is a summary, with a method `merge` for the summary of the rows after it, and `compact` to bound its size.
"""

import datetime as dt
from collections.abc import Callable, Hashable
from decimal import Decimal
from functools import partial
from numbers import Real
from operator import add, or_
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.aliases import ColumnLike, Table
from pymc_quantile.data.reading.batches import as_lazy, collect, column_names, summarise_batches
from pymc_quantile.data.reading.columns import LABELS, check_name, gather, with_default_value
from pymc_quantile.data.reading.durations import count_by_unit
from pymc_quantile.data.reading.entries import Categories, common_categories
from pymc_quantile.data.reading.faults import Faults
from pymc_quantile.data.reading.rows import AMOUNTS, Conventions, Rows, read_rows
from pymc_quantile.data.reading.series import LARGEST_EXACT_INTEGER, OwnType
from pymc_quantile.data.sketch import KINDS, Histogram, distinct_points
from pymc_quantile.data.units import Units
from pymc_quantile.warning import warn_user

COLUMN_ARGUMENTS = (*AMOUNTS, "right_censored", "left_censored", "event", "count", "survey_weight", *LABELS)
CHANGED = (
    "The lazy table gave other rows when it was read again. It is read several times, so it must not sample at "
    "random, change meanwhile or be a stream. Write it to Parquet files first, and pass a scan of those."
)
_UNUSED_BOUND = (
    "Bounds serve only for rows whose `value` is empty. If the rows are intervals, leave out `value`."
)
_UNUSED = {
    "lower": f"{_UNUSED_BOUND} If it says when each row came under observation, pass it as `entry=`.",
    "upper": f"{_UNUSED_BOUND} If values were cut off at it, flag those rows with `right_censored=`.",
    "limit": "No row is a non-detect without a bound of its own. If zeros or small values stand for non-detects, "
    "set them to 0 and flag them with `left_censored=`. Otherwise leave `limit` out.",
}


class Overview(NamedTuple):
    """A summary of consecutive rows. Each field merges by its entry in `_MERGED_BY`, or else by addition."""

    faults: Faults
    keys: frozenset[Hashable]
    unit_keys: frozenset[Hashable]
    group_types: list[OwnType]
    categories: Categories | None
    n_dropped: int
    n_counted: int  # rows with a positive weight
    n_exact: int
    n_intervals: int  # with two finite bounds
    n_negative: int
    total_weight: float
    largest_survey_weight: float
    censored_above: float  # the largest bound of a row open above, or -inf
    censored_below: float  # the smallest bound of a row open below, or inf
    strictly_below: float  # the same, of those that exclude their bound
    is_duration: bool
    durations: Any  # as from `count_by_unit`
    histograms: list[Histogram]  # by kind, if a support is to be chosen

    def merge(self, later: "Overview") -> "Overview":
        if not (self.faults.n_rows and later.faults.n_rows):
            return self if self.faults.n_rows else later
        pairs = zip(self._fields, self, later, strict=True)
        return Overview._make(_MERGED_BY.get(name, add)(one, other) for name, one, other in pairs)

    def compact(self) -> "Overview":
        return self._replace(histograms=[histogram.compact() for histogram in self.histograms])


def _common_type(one: OwnType, other: OwnType) -> OwnType:
    if isinstance(one, pd.CategoricalDtype) and isinstance(other, pd.CategoricalDtype):
        return one if one.categories.equals(other.categories) else None
    return one if one is other else None


_MERGED_BY: dict[str, Callable[[Any, Any], Any]] = {
    "faults": Faults.merge,
    "categories": common_categories,
    "group_types": lambda one, other: list(map(_common_type, one, other)),
    "histograms": lambda one, other: list(map(Histogram.merge, one, other)),
    **dict.fromkeys(("keys", "unit_keys", "is_duration"), or_),
    **dict.fromkeys(("largest_survey_weight", "censored_above"), max),
    **dict.fromkeys(("censored_below", "strictly_below"), min),
}


def _overview(rows: Rows, with_histograms: bool) -> Overview:
    counted = rows.weight > 0
    exact = counted & (rows.lower == rows.upper)
    open_above, open_below = counted & (rows.upper == np.inf), counted & (rows.lower == -np.inf)
    return Overview(
        rows.faults,
        frozenset(rows.keys),
        frozenset(rows.unit_keys),
        rows.group_types,
        rows.categories,
        n_dropped=int(np.count_nonzero(rows.group < 0)),
        n_counted=np.count_nonzero(counted),
        n_exact=np.count_nonzero(exact),
        n_intervals=np.count_nonzero(counted & ~exact & ~open_above & ~open_below),
        n_negative=np.count_nonzero(counted & ((rows.upper < 0) | ((rows.lower < 0) & ~open_below))),
        total_weight=rows.weight.sum(dtype=np.float64),
        largest_survey_weight=0 if rows.survey_weight is None else rows.survey_weight[counted].max(initial=0),
        censored_above=rows.lower[open_above].max(initial=-np.inf),
        censored_below=rows.upper[open_below].min(initial=np.inf),
        strictly_below=rows.upper[open_below & rows.strict_upper].min(initial=np.inf),
        is_duration=rows.is_duration,
        durations=count_by_unit(np.where(np.isinf(rows.upper), rows.lower, rows.upper), rows.weight)
        if rows.is_duration
        else 0,
        histograms=[distinct_points(rows, kind) for kind in KINDS if with_histograms],
    )


def _check_together(given: set[str], cumulative: bool) -> None:
    if cumulative and (wrong := sorted((given - set(LABELS)) ^ {"upper", "count"})):
        raise TypeError(
            "`cumulative=True` needs each bucket's bound as `upper=` and the number of values up to it as `count=`. "
            f"It does not go {'with' if wrong[0] in given else 'without'} `{wrong[0]}`."
        )
    if not cumulative and len(given & {"lower", "upper"}) == 1 and "value" not in given:
        raise TypeError(
            "`lower` and `upper` go together. For values censored on one side, give `value=` with "
            "`right_censored=` or `left_censored=`, and for a histogram's running totals, `cumulative=True`."
        )


def _summarise_batch(
    arguments: dict[str, Any], conventions: Conventions, summarise: Any, batch: Table
) -> Any:
    return summarise(read_rows(gather(batch, arguments), conventions)).compact()


class OpenTable:
    """A table whose arguments were checked, and its `overview`. ``named`` has None for any that is left out.

    Of a lazy table, ``columns`` and ``rows`` have no rows.
    """

    def __init__(
        self,
        frame: Table,
        named: dict[str, ColumnLike],
        conventions: Conventions,
        with_histograms: bool = False,
        n_matrix_rows: int | None = None,
    ) -> None:
        self.arguments = {argument: given for argument, given in named.items() if given is not None}
        self.conventions = conventions
        _check_together(set(self.arguments), conventions.cumulative)
        for argument in ("limit", "entry"):
            given = self.arguments.get(argument)
            if isinstance(given, Real | Decimal | dt.timedelta | np.timedelta64) and not isinstance(
                given, bool
            ):
                conventions.shared[argument] = self.arguments.pop(argument)
        self.lazy = as_lazy(frame)
        if self.lazy is not None and conventions.cumulative:
            # A total needs the one before it, which may lie in any batch. There is only one for each bucket.
            frame, self.lazy = collect(self.lazy), None
        elif self.lazy is not None:
            self._names = self._lazy_names()
            frame = {name: [] for name in self._names}
        self.columns = gather(frame, self.arguments, None, n_matrix_rows)
        self.rows = read_rows(self.columns, conventions)
        self.overview: Overview = self.summarise(partial(_overview, with_histograms=with_histograms))
        self._check_overview()
        unit_keys = self.overview.unit_keys
        self.units = Units.of(unit_keys, bool(self.columns.clusters)) if unit_keys else None

    def _lazy_names(self) -> list[str]:
        """The columns to read."""
        names, wanted = column_names(self.lazy), []
        self.arguments = with_default_value(self.arguments, names)
        for argument, given in self.arguments.items():
            are_several = argument in LABELS and isinstance(given, list | tuple)
            for name in given if are_several else [given]:
                if not isinstance(name, str):
                    raise TypeError(
                        f"With a lazy table, `{argument}` must name a column. Add it to the table."
                    )
                check_name(name, names, argument)
                wanted.append(name)
            if are_several:
                self.arguments[argument] = list(dict.fromkeys(given)) or None
        return list(dict.fromkeys(wanted))

    def summarise(self, summarise: Callable[[Rows], Any]) -> Any:
        """One summary of all rows. For a lazy table it takes a pass over the columns."""
        if self.lazy is None:
            return summarise(self.rows)
        of_batch = partial(_summarise_batch, self.arguments, self.conventions, summarise)
        return summarise_batches(self.lazy, self._names, of_batch)

    def _check_overview(self) -> None:
        """Raise the rows' faults, refuse what is ambiguous, and warn of what is dropped."""
        overview, faults, index = self.overview, self.overview.faults, self.columns.index
        dropped = faults.check(index, self.conventions.drop_missing)
        if faults.n_rows == 0:
            raise ValueError("The table is empty: it has no rows. Check how it was read or filtered.")
        if overview.n_dropped == faults.n_rows:
            raise ValueError(f"The table is empty once incomplete rows are dropped. {dropped}")
        if overview.total_weight > LARGEST_EXACT_INTEGER:
            raise ValueError(
                f"`count` adds up to {overview.total_weight:.3g}, more than can be counted exactly (2**53). It "
                "must count observed values; sampling weights go to `survey_weight=`."
            )
        if unused := sorted(faults.seen["ignored"] - faults.seen["used"]):
            raise ValueError(
                "\n".join(f"`{argument}` has no effect. {_UNUSED[argument]}" for argument in unused)
            )
        if not overview.n_negative:
            faults.refuse(index, "at zero")
        if dropped:
            warn_user(f"Dropped {overview.n_dropped:,} of {faults.n_rows:,} rows. {dropped}")
