"""From a table to counts on a support."""

import inspect
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from pymc_quantile.aliases import ColumnLike, Distribution, Table
from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.design_effects import estimate_worth
from pymc_quantile.data.grid import finer_size
from pymc_quantile.data.grouping import grouping_table
from pymc_quantile.data.keywords import refuse_unknown
from pymc_quantile.data.memory import (
    DEFAULT_MEMORY_LIMIT,
    MemoryLimit,
    check_memory,
    limit_in_bytes,
    refusing_failed_allocations,
)
from pymc_quantile.data.noise import check_noise, read_matrix
from pymc_quantile.data.opening import check_survey, check_switches, open_table
from pymc_quantile.data.placing import BETWEEN_POINTS, COLLAPSED
from pymc_quantile.data.reading.entries import Levels
from pymc_quantile.data.reading.faults import count_of
from pymc_quantile.data.reading.groups import arrange_groups, dimension_name, only_group
from pymc_quantile.data.support import (
    GivenPoints,
    chosen_support,
    given_support,
    levels_as_support,
    read_support,
)
from pymc_quantile.data.survey import Survey
from pymc_quantile.data.tabulation import Tabulation


@refusing_failed_allocations("`tabulate`", "Use a coarser `support` or fewer groups, or pass a lazy table")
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
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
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
    refuse_unknown("tabulate", unknown, TABLE_KEYWORDS, {})
    named = {
        "value": value,
        "lower": lower,
        "upper": upper,
        "right_censored": right_censored,
        "left_censored": left_censored,
        "event": event,
        "count": count,
        "survey_weight": survey_weight,
        "cluster": cluster,
        "strata": strata,
        "entry": entry,
        "limit": limit,
    }
    check_switches(unit, parse_text=parse_text, drop_missing=drop_missing, cumulative=cumulative)
    limit_in_bytes(memory_limit)
    wanted = read_support(support, memory_limit)
    if noise is not None:
        check_noise(noise)
    if likelihood is not None:
        likelihood = _checked_likelihood(likelihood, named | {"noise": noise}, wanted)
    table = open_table(
        frame,
        named,
        group,
        bounds=bounds,
        parse_text=parse_text,
        cumulative=cumulative,
        decimal=decimal,
        thousands=thousands,
        noise=noise,
        likelihood=likelihood,
    )

    survey = table.survey(with_histograms=not isinstance(wanted, GivenPoints))
    check_survey(survey, table.index, drop_missing)
    arranged = (
        arrange_groups(survey.keys, groups, survey.group_types) if table.group_names else only_group(groups)
    )
    n_groups = len(arranged.labels)
    n_noisy = 0 if noise is None else survey.faults.n_rows
    check_room = partial(
        _check_room, n_groups, n_tables=1 + (entry is not None), n_noisy=n_noisy, limit=memory_limit
    )
    levels = _levels_to_keep(survey, wanted, is_noisy=noise is not None)
    if levels is not None:
        points = levels_as_support(levels, unit)
    elif isinstance(wanted, GivenPoints):
        points = given_support(wanted, survey, unit)
    else:
        if wanted is not None:
            check_room(wanted)
        points = chosen_support(wanted, n_groups, survey, unit, table.count_within)
    check_room(len(points.points))

    counted = table.count(arranged, points, survey)
    is_default_grid = wanted is None and points.binned and counted.weight_sums is None
    if is_default_grid and (size := finer_size(counted.counts, points.points, points.ties)):
        points = chosen_support(size, n_groups, survey, unit, table.count_within)
        check_room(len(points.points))
        counted = table.count(arranged, points, survey)
    counted.faults.check(table.index)
    # Exact values that all lie on the points, and are no fewer, show that there are no values in between.
    binned = points.binned or counted.moved
    if levels is None:
        too_coarse = counted.faults.doubts(table.index, COLLAPSED)
        if too_coarse and (counted.moved or survey.n_exact < counted.faults.n_with(COLLAPSED)):
            raise ValueError(too_coarse[0])
        binned |= survey.n_exact < counted.faults.n_with(BETWEEN_POINTS)
    data = Tabulation(
        support=points.points,
        counts=counted.counts,
        groups=arranged.labels,
        group_dim=dimension_name(table.group_names),
        censored=counted.censored,
        binned=binned,
        unit=points.unit,
        value_name=table.value_name if isinstance(table.value_name, str) else "value",
        n_dropped=survey.n_dropped,
        entered=counted.entered if counted.entered is not None and counted.entered.any() else None,
        grouping=grouping_table(arranged, table.group_names, survey.group_types)
        if table.group_names
        else None,
        support_names=levels.names if levels else None,
    )
    if counted.weight_sums is not None:
        n_rows, weights, squares = counted.weight_sums
        # Each group's weights are scaled to add up to Kish's effective size, (Σw)² / Σw².
        data = data.scaled(np.divide(weights, squares, out=np.zeros_like(weights), where=squares > 0))
        data = replace(data, n_surveyed=n_rows.round().astype(np.int64), weights=weights)
    if survey.units is not None and counted.by_unit is not None and len(counted.by_unit):
        data = replace(
            data, worth=estimate_worth(counted.by_unit, survey.units, data.counts.shape)
        ).for_levels(0.5)
    return data


TABLE_KEYWORDS = frozenset(inspect.signature(tabulate).parameters) - {"unknown"}


def _checked_likelihood(likelihood: Any, others: dict[str, Any], support: GivenPoints | int | None) -> Floats:
    allowed = (
        "count",
        "survey_weight",
        "entry",
        "cluster",
        "strata",
    )  # All but the first get a refusal of their own.
    if extra := [name for name, given in others.items() if given is not None and name not in allowed]:
        raise TypeError(f"`likelihood` says all that is known of each row, so leave out `{extra[0]}`.")
    if not isinstance(support, GivenPoints):
        raise TypeError("`likelihood` needs `support=`: the points that its columns stand for.")
    return read_matrix(likelihood, len(support.points))


def _levels_to_keep(survey: Survey, support: GivenPoints | int | None, is_noisy: bool) -> Levels | None:
    """Ordered categories are their own support. Those that are numbers give way to anything that says otherwise."""
    levels = survey.levels
    if levels is None or levels.names is None:
        return levels if support is None and not is_noisy and survey.n_exact == survey.n_counted else None
    if support is not None:
        raise TypeError(
            "The values are ordered categories, which are their own support. Leave `support` out."
        )
    return levels


def _check_room(n_groups: int, n_cells: int, n_tables: int, n_noisy: int, limit: MemoryLimit) -> None:
    check_memory(
        8 * n_tables * n_groups * n_cells,
        limit,
        f"the counts of {count_of(n_groups, 'group')} on {n_cells:,} support points",
        "Use a coarser support, such as `support=50`, or take fewer groups at a time.",
    )
    check_memory(
        8 * n_noisy * n_cells,
        limit,
        f"the likelihoods of {count_of(n_noisy, 'noisy reading')} on {n_cells:,} support points",
        "Use a coarser support, or round the readings and give each distinct one once, with a `count`.",
    )
