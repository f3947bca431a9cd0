"""A table's rows as bounds, checked as `tabulate` checks them, for models that cannot work from counts."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_quantile.aliases import ColumnLike, Table
from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.data.reading.rows import Conventions
from pymc_quantile.data.support import unit_of
from pymc_quantile.data.tables import COLUMN_ARGUMENTS, OpenTable


class TableRows(NamedTuple):
    """One entry for each row of the table, in its order."""

    lower: Floats  # equal to `upper` for an exact value, and infinite for an open side
    upper: Floats
    strict_lower: Mask
    strict_upper: Mask
    entry: Floats  # -inf without delayed entry
    weight: NDArray[Any]  # `repeats` times any survey weight
    repeats: Ints  # how many values the row stands for; 0 if it was dropped
    is_survey: bool
    unit: str | None
    support_names: tuple[str, ...] | None  # of ordered categories, whose values are their positions
    n_dropped: int
    cluster: Ints | None  # numbered from 0, and -1 for a row that was dropped
    stratum: Ints | None  # likewise


def read_table(frame: Table, value: ColumnLike = None, group: ColumnLike = None, **options: Any) -> TableRows:
    """Read a table in memory. ``options`` are the keywords of `tabulate` that say what the rows hold."""
    named = {name: options.pop(name, None) for name in COLUMN_ARGUMENTS} | {"value": value, "group": group}
    table = OpenTable(frame, named, Conventions(**options))
    if table.lazy is not None:
        raise TypeError("This model needs the rows one by one, so a lazy table must be collected first.")
    unit, unit_size = unit_of(table.overview, table.conventions.unit)
    rows = table.rows.in_units_of(unit_size)
    cluster = stratum = None
    if (units := table.units) is not None:
        place = units.positions(rows.unit_keys)[rows.unit]
        cluster = place if units.are_clusters else None
        stratum = None if named["strata"] is None else np.append(units.stratum, -1)[place]
        if not units.are_clusters:
            units.check_sizes(np.bincount(units.stratum[place], rows.weight), "row")
    bounds = rows.lower, rows.upper, rows.strict_lower, rows.strict_upper
    entry = np.full(len(rows.lower), -np.inf) if rows.entry is None else rows.entry
    weights = rows.mass, rows.weight, rows.survey_weight is not None
    names = rows.categories.names if rows.categories else None
    return TableRows(*bounds, entry, *weights, unit, names, table.overview.n_dropped, cluster, stratum)
