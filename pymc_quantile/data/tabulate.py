"""From a table to counts on a support."""

import inspect
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_quantile.aliases import ColumnLike, Distribution, Table
from pymc_quantile.core.checks import refuse_unknown
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data import memory, placing
from pymc_quantile.data.grid import finer_size
from pymc_quantile.data.grouping import Groups, arrange_groups, dimension_name, grouping_table
from pymc_quantile.data.reading.batches import as_lazy
from pymc_quantile.data.reading.faults import Faults, count_of, show
from pymc_quantile.data.reading.rows import Conventions
from pymc_quantile.data.support import GivenPoints, Support, chosen_support, fixed_support, read_support
from pymc_quantile.data.tables import COLUMN_ARGUMENTS, OpenTable
from pymc_quantile.data.tabulation import CensoredRows, Tabulation
from pymc_quantile.data.worth import estimate_worth


@memory.refusing_failed_allocations("`tabulate`", "Use a coarser `support`, fewer groups or a lazy table")
def tabulate(
    frame: Table = None,
    value: ColumnLike = None,
    group: ColumnLike = None,
    *,
    support: Any = None,
    groups: Any = None,
    count: ColumnLike = None,
    survey_weight: ColumnLike = None,
    cluster: ColumnLike = None,
    strata: ColumnLike = None,
    right_censored: ColumnLike = None,
    left_censored: ColumnLike = None,
    event: ColumnLike = None,
    lower: ColumnLike = None,
    upper: ColumnLike = None,
    bounds: Literal["inclusive", "strict", "(]", "[)"] | None = None,
    cumulative: bool = False,
    entry: ColumnLike = None,
    limit: ColumnLike = None,
    noise: Distribution = None,
    likelihood: Any = None,
    parse_text: bool = False,
    decimal: str = ".",
    thousands: str | None = None,
    drop_missing: bool = False,
    unit: str | None = None,
    memory_limit: memory.MemoryLimit = memory.DEFAULT_MEMORY_LIMIT,
    **unknown: Any,
) -> Tabulation:
    """Count a table's values on a support, by group.

    Each of ``value``, ``group``, ``count``, ``survey_weight``, the flags, ``lower``, ``upper``, ``entry`` and
    ``limit`` is a column's name, or an array with one entry for each row.

    Parameters
    ----------
    frame : table or array, optional
        A pandas, Polars or PyArrow table, a dict of columns, or the values themselves. A Dask frame, Polars
        LazyFrame or DuckDB relation is read in batches, and only counts are kept.
    value : str or array, optional
        Numbers, durations or ordered categories.
    group : str, array, or list of them, optional
        The groups' labels. Several columns are joined. Without it there is one group.
    support : array or int, optional
        Increasing points. A value between two goes to the nearer; one beyond the ends is an error. By default
        the points are chosen from the data, and an integer says about how many.
    groups : array, optional
        The labels in the order wanted, which may include groups with no rows. By default they are sorted, or
        in a categorical's own order.
    count : str or array, optional
        How many observed values each row stands for.
    survey_weight : str or array, optional
        Sampling weights, of any scale. Each group gets its weighted distribution at Kish's effective size.
    cluster, strata : str, array, or list of them, optional
        The labels of the units whose rows depend on one another, such as schools or days, and of a survey's
        strata. Each group's rows then count for what they are worth under that design. Clusters may cut across
        groups, but not across strata.
    right_censored, left_censored : str or array, optional
        True where the true value is at least, or at most, ``value``. Flags are booleans, 1/0 or yes/no.
    event : str or array, optional
        True where the value was observed, and false where the true value is greater, as for Kaplan-Meier.
    lower, upper : str or array, optional
        Bounds that stand in for ``value``. Equal bounds are an exact value; an empty or infinite one is open.
        The true value may be at any support point within the bounds.
    bounds : {"inclusive", "strict", "(]", "[)"}, optional
        Whether a censored value may equal its bounds: both, neither, only the upper, or only the lower. By
        default it may, unless the bound comes from ``event`` or ``limit``.
    cumulative : bool
        The rows are a histogram's running totals: ``count`` counts the group's values up to ``upper``, which
        is infinite in each group's last row. There is no ``lower``.
    entry : str, array or number, optional
        Delayed entry: the row is in the table only because its value exceeds this.
    limit : str, array or number, optional
        The detection limit of non-detects that give none: words such as ``"ND"`` or ``"<LOD"``, and blanks
        and zeros that ``left_censored`` flags. They lie below it.
    noise : callable or frozen SciPy distribution, optional
        Says that ``value`` holds noisy readings. Either their density ``f(reading, true_value)``, which must
        broadcast, or the distribution of the reading minus the true value.
    likelihood : array, optional
        Rows by ``support``: the likelihood of each row given each true value. It stands in for ``value``.
    parse_text : bool
        Read text such as ``"<0.5"``, ``">=100"`` and ``"59*"`` in ``value`` as censored values.
    decimal, thousands : str, optional
        The marks in numbers written as text: ``","`` and ``"."`` for ``"1.234,5"``.
    drop_missing : bool
        Leave out, with a warning, rows that lack a label, value, flag or weight, or whose value is infinite.
        Otherwise they are an error. Non-detects are never left out.
    unit : str, optional
        The unit to express durations in, such as ``"hours"``; by default one that suits their size. For
        plain numbers it is only a label.
    memory_limit : int, str or None
        The largest table of counts to make: bytes, text such as ``"8 GB"``, or None for no limit.
    **unknown
        Any other keyword is an error that says what to write.

    Returns
    -------
    Tabulation
        With ``support``, ``counts`` (groups by support, the exact values), ``censored`` (the other rows) and
        ``coords`` for ``pm.Model``.

    Examples
    --------
    >>> innings = {"player": ["Ann", "Ann", "Bo"], "runs": [0, 2, 1], "not_out": [False, False, True]}
    >>> data = tabulate(innings, "runs", "player", right_censored="not_out", support=range(4))
    >>> data.counts
    array([[1, 0, 1, 0],
           [0, 0, 0, 0]])
    >>> data.n_censored
    array([0, 1])
    >>> list(data.coords)
    ['player', 'support']
    """
    named = {name: own for name, own in locals().items() if name in COLUMN_ARGUMENTS and own is not None}
    refuse_unknown("tabulate", unknown, TABLE_KEYWORDS, {})
    conventions = Conventions(bounds, parse_text, cumulative, drop_missing, decimal, thousands, unit)
    memory.limit_in_bytes(memory_limit)
    wanted = read_support(support, memory_limit)
    if is_noisy := noise is not None or likelihood is not None:
        placing.check_noise(
            noise, {*named, "cumulative"} if cumulative else set(named), as_lazy(frame) is not None
        )
    if likelihood is not None:
        likelihood = placing.read_matrix(likelihood, set(named) if noise is None else {"noise"}, wanted)
        named["likelihood"] = range(len(likelihood))  # Its rows must pair up with those of the columns.
    table = OpenTable(frame, named, conventions, with_histograms=not isinstance(wanted, GivenPoints))
    overview, columns = table.overview, table.columns
    arranged = arrange_groups(overview.keys, groups, overview.group_types)
    n_groups = len(arranged.labels)

    def check_room(n_cells: int) -> None:
        what = f"the counts of {count_of(n_groups, 'group')} on {n_cells:,} support points"
        remedy = "Use a coarser support, such as `support=50`, or take fewer groups at a time."
        memory.check_memory(8 * (1 + (entry is not None)) * n_groups * n_cells, memory_limit, what, remedy)
        what = f"the likelihoods of {count_of(columns.n_rows, 'noisy reading')} on {n_cells:,} support points"
        remedy = "Use a coarser support, or round the readings and give each once, with a `count`."
        memory.check_memory(8 * (noise is not None) * columns.n_rows * n_cells, memory_limit, what, remedy)

    def counted_on(points: Support) -> Tabulation:
        check_room(len(points.points))
        if is_noisy:
            return _of_noisy_readings(table, arranged, points, noise, likelihood)
        return _of_values(table, arranged, points)

    if points := fixed_support(wanted, overview, unit, is_noisy):
        data = counted_on(points)
    else:
        assert not isinstance(wanted, GivenPoints)
        check_room(wanted or 0)
        data = counted_on(points := chosen_support(table, wanted, n_groups))
        is_default_grid = wanted is None and points.binned and data.n_surveyed is None
        if is_default_grid and (size := finer_size(data.counts, points.points, points.ties)):
            data = counted_on(chosen_support(table, size, n_groups))
    names = [column.name for column in columns.groups]
    value_name = columns.by_argument["value"].name if "value" in columns.by_argument else None
    return replace(
        data,
        group_dim=dimension_name(names),
        censored=replace(data.censored, label=_row_labels(columns.index, data.censored.label)),
        value_name=value_name if isinstance(value_name, str) else "value",
        n_dropped=overview.n_dropped,
        grouping=grouping_table(arranged, names, overview.group_types) if names else None,
        support_names=overview.categories.names if overview.categories else None,
    )


TABLE_KEYWORDS = frozenset(inspect.signature(tabulate).parameters) - {"unknown"}


def _row_labels(index: pd.Index | None, rows: Ints) -> NDArray[Any]:
    """Labels that netCDF can hold: numbers and plain dates as they are, and anything else as text."""
    labels = rows if index is None else np.asarray(index[rows])
    if labels.dtype != object:
        return labels
    return np.array([show(label) if isinstance(label, tuple) else str(label) for label in labels], dtype=str)


def _of_noisy_readings(
    table: OpenTable, groups: Groups, support: Support, noise: Distribution, likelihood: Floats | None
) -> Tabulation:
    rows, faults = table.rows.in_units_of(support.unit_size), Faults(table.columns.n_rows)
    censored = placing.noisy_rows(
        noise, likelihood, rows, groups.positions(rows.keys)[rows.group], support, faults
    )
    faults.check(table.columns.index)
    counts = np.zeros((len(groups.labels), len(support.points)), np.int64)
    binned = support.binned or (not support.is_given and placing.is_continuous(noise))
    return Tabulation(support.points, counts, groups.labels, "group", censored, binned, support.unit)


def _of_values(table: OpenTable, groups: Groups, support: Support) -> Tabulation:
    tally = placing.tally_table(table, groups, support)
    (counts, *entered), _, by_unit, weight_sums, moved, faults = tally
    faults.check(table.columns.index)
    binned, n_exact = support.binned or moved, table.overview.n_exact
    if not support.are_categories:
        # Exact values that all lie on the points, and are no fewer, show that there are no values in between.
        if moved or n_exact < faults.count("one point"):
            faults.refuse(table.columns.index, "one point")
        binned |= bool(n_exact < faults.count("between points"))
    censored = CensoredRows(**tally.censored_columns())
    data = Tabulation(support.points, counts, groups.labels, "group", censored, binned, support.unit)
    if entered and entered[0].any():
        data = replace(data, entered=entered[0])
    if len(weight_sums):
        n_rows, weights, squares = weight_sums
        # Each group's weights are scaled to add up to Kish's effective size, (Σw)² / Σw².
        data = data.scaled(np.divide(weights, squares, out=np.zeros_like(weights), where=squares > 0))
        data = replace(data, n_surveyed=n_rows.round().astype(np.int64), weights=weights)
    if table.units is not None and table.overview.n_counted:
        worth = estimate_worth(placing.sum_by_unit(by_unit), table.units, counts.shape)
        data = replace(data, worth=worth).for_levels(0.5)
    return data
