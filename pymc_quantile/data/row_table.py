"""A table's rows as bounds, checked as `tabulate` checks them, for models that cannot work from counts."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_quantile.aliases import ColumnLike, Table
from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.data.lazy import LazyTable
from pymc_quantile.data.opening import check_survey, check_switches, open_table
from pymc_quantile.data.reading.rows import COLUMN_ARGUMENTS, UNIT_ARGUMENTS
from pymc_quantile.data.support import unit_of


class TableRows(NamedTuple):
    """One entry for each row of the table, in its order."""

    lower: Floats  # equal to `upper` for an exact value, and infinite for an open side
    upper: Floats
    strict_lower: Mask
    strict_upper: Mask
    entry: Floats  # -inf without delayed entry
    weight: NDArray[Any]  # `repeats` times any survey weight
    repeats: NDArray[np.int64]  # how many values the row stands for; 0 if it was dropped
    is_survey: bool
    unit: str | None
    support_names: tuple[str, ...] | None  # of ordered categories, whose values are their positions
    n_dropped: int
    cluster: Ints | None = None  # numbered from 0, and -1 for a row that was dropped
    stratum: Ints | None = None  # likewise


def read_table(
    frame: Table,
    value: ColumnLike = None,
    group: ColumnLike = None,
    *,
    drop_missing: bool = False,
    unit: str | None = None,
    **options: Any,
) -> TableRows:
    """Read a table in memory. ``options`` are the keywords of `tabulate` that say what the rows hold."""
    named = {argument: options.pop(argument, None) for argument in (*COLUMN_ARGUMENTS, *UNIT_ARGUMENTS)} | {
        "value": value
    }
    switches = {name: options[name] for name in ("parse_text", "cumulative") if name in options}
    check_switches(unit, drop_missing=drop_missing, **switches)
    table = open_table(frame, named, group, **options)
    if isinstance(table, LazyTable):
        raise TypeError("This model needs the rows one by one, so a lazy table must be collected first.")
    survey = table.survey(with_histograms=False)
    check_survey(survey, table.index, drop_missing)
    unit, unit_size = unit_of(survey, unit)
    rows = table.rows.in_units_of(unit_size)
    cluster = stratum = None
    if (units := survey.units) is not None:
        place = units.positions(rows.unit_keys)[rows.unit]
        cluster = place if units.are_clusters else None
        stratum = None if named["strata"] is None else np.append(units.stratum, -1)[place]
        if not units.are_clusters:
            units.check_sizes(np.bincount(units.stratum[place], rows.weight), "row")
    return TableRows(
        rows.lower,
        rows.upper,
        rows.strict_lower,
        rows.strict_upper,
        np.full(len(rows.lower), -np.inf) if rows.entry is None else rows.entry,
        rows.mass,
        rows.weight,
        rows.survey_weight is not None,
        unit,
        survey.levels.names if survey.levels else None,
        survey.n_dropped,
        cluster,
        stratum,
    )
