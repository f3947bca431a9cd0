"""Opening a table: checking that the arguments go together, and that its rows can be read."""

import datetime as dt
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.aliases import ColumnLike, Distribution, Table
from pymc_quantile.data.in_memory import InMemoryTable
from pymc_quantile.data.lazy import LazyTable
from pymc_quantile.data.reading.batches import as_lazy
from pymc_quantile.data.reading.columns import gather, group_parts, table_columns
from pymc_quantile.data.reading.rows import AT_ZERO, STRICT_ENDS, UNIT_ARGUMENTS, Conventions
from pymc_quantile.data.reading.series import LARGEST_EXACT_INTEGER
from pymc_quantile.data.reading.text import Notation
from pymc_quantile.data.survey import Survey
from pymc_quantile.warning import warn_user

_UNUSED = {
    "lower": "`lower` has no effect: bounds serve only for rows whose `value` is empty, and no such row has one. "
    "If it says when each row came under observation, pass it as `entry=`. If the rows are intervals, leave "
    "out `value`.",
    "upper": "`upper` has no effect: bounds serve only for rows whose `value` is empty, and no such row has one. "
    "If values were cut off at it, flag those rows with `right_censored=`. If the rows are intervals, leave "
    "out `value`.",
    "limit": "`limit` has no effect: no row is a non-detect without a bound of its own. If zeros or small values "
    "stand for non-detects, set them to 0 and flag them with `left_censored=`. Otherwise leave `limit` out.",
}


def check_switches(unit: Any, **switches: Any) -> None:
    if not isinstance(unit, str | None):
        raise TypeError(f"`unit` must be text such as 'days', got {unit!r:.60}.")
    for name, switch in switches.items():
        if not pd.api.types.is_scalar(switch) or switch not in (True, False):
            hint = " Give the running totals as `count=`." if name == "cumulative" else ""
            raise TypeError(f"`{name}` must be True or False, got {switch!r:.60}.{hint}")


def _check_together(given: set[str], cumulative: bool, is_noisy: bool) -> None:
    if cumulative:
        if extra := sorted((given | {"noise"} if is_noisy else given) - {"upper", "count", *UNIT_ARGUMENTS}):
            raise TypeError(
                "With `cumulative=True`, each row gives a bucket's bound as `upper=` and the number of values "
                f"up to it as `count=`. It does not go with `{extra[0]}`."
            )
        if not given >= {"upper", "count"}:
            raise TypeError(
                "`cumulative=True` needs the buckets' bounds as `upper=` and the totals as `count=`."
            )
    elif len(given & {"lower", "upper"}) == 1 and "value" not in given:
        raise TypeError(
            "`lower` and `upper` go together. For values censored on one side, give `value=` with "
            "`right_censored=` or `left_censored=`, and for a histogram's running totals, `cumulative=True`."
        )
    if is_noisy and (extra := sorted(given & {"entry", "survey_weight", *UNIT_ARGUMENTS})):
        raise TypeError(f"`{extra[0]}` cannot be combined with noisy readings.")


def open_table(
    frame: Table,
    named: dict[str, ColumnLike],
    group: ColumnLike,
    *,
    bounds: str | None = None,
    parse_text: bool = False,
    cumulative: bool = False,
    decimal: str = ".",
    thousands: str | None = None,
    noise: Distribution = None,
    likelihood: NDArray[np.float64] | None = None,
) -> InMemoryTable | LazyTable:
    """Find the columns that ``named`` gives for each argument, or None for one that is left out."""
    arguments = {argument: given for argument, given in named.items() if given is not None}
    if bounds is not None and (not isinstance(bounds, str) or bounds not in STRICT_ENDS):
        raise ValueError(f"`bounds` must be one of {', '.join(map(repr, STRICT_ENDS))}; got {bounds!r:.60}.")
    notation = Notation(decimal, thousands)
    notation.check()
    is_noisy = noise is not None or likelihood is not None
    lazy = as_lazy(frame)
    _check_together(set(arguments), cumulative, is_noisy)
    for argument in sorted(arguments.keys() & UNIT_ARGUMENTS):
        given = arguments.pop(argument)
        parts = group_parts(
            given, table_columns(frame) or [], len(given) if isinstance(given, list | tuple) else None
        )
        arguments |= {
            f"{argument}[{place}]" if len(parts) > 1 else argument: part for place, part in enumerate(parts)
        }
    shared = {
        argument: arguments.pop(argument)
        for argument in ("limit", "entry")
        if isinstance(arguments.get(argument), Real | Decimal | dt.timedelta | np.timedelta64)
        and not isinstance(arguments[argument], bool)
    }
    conventions = Conventions(bounds, parse_text, notation, cumulative, shared)
    if lazy is None:
        columns = gather(frame, arguments, group, None if likelihood is None else len(likelihood))
        return InMemoryTable(columns, conventions, noise, likelihood)
    if is_noisy:
        raise TypeError(
            "Noisy readings are kept row by row, so a lazy table of them must be collected first."
        )
    table = LazyTable(lazy, arguments, group, conventions)
    # A total needs the one before it, which may lie in any batch. There is only one for each bucket.
    return InMemoryTable(table.collect(), conventions) if cumulative else table


def check_survey(survey: Survey, index: pd.Index | None, drop_missing: bool) -> None:
    """Raise the rows' faults, refuse what is ambiguous, and warn of what is dropped."""
    dropped = survey.faults.check(index, drop_missing)
    if survey.faults.n_rows == 0:
        raise ValueError("The table is empty: it has no rows. Check how it was read or filtered.")
    if survey.n_dropped == survey.faults.n_rows:
        raise ValueError(f"The table is empty once incomplete rows are dropped. {dropped}")
    if survey.total_weight > LARGEST_EXACT_INTEGER:
        raise ValueError(
            f"`count` adds up to {survey.total_weight:.3g}, more than can be counted exactly (2**53). It must "
            "count observed values; sampling weights go to `survey_weight=`."
        )
    doubts = [_UNUSED[argument] for argument in sorted(survey.ignored - survey.used)]
    if not survey.has_negative:
        doubts += survey.faults.doubts(index, AT_ZERO)
    if doubts:
        raise ValueError("\n".join(doubts))
    if dropped:
        warn_user(f"Dropped {survey.n_dropped:,} of {survey.faults.n_rows:,} rows. {dropped}")
