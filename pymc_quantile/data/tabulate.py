"""From a table to counts on a support."""

import warnings
from typing import Any, Literal

from pymc_quantile.aliases import ColumnLike, Distribution, Table
from pymc_quantile.data.grouping import grouping_table
from pymc_quantile.data.in_memory import InMemoryTable
from pymc_quantile.data.lazy import LazyTable
from pymc_quantile.data.memory import DEFAULT_MEMORY_LIMIT, MemoryLimit, check_memory, limit_in_bytes
from pymc_quantile.data.noise import check_noise, read_matrix
from pymc_quantile.data.reading.batches import as_lazy
from pymc_quantile.data.reading.columns import gather
from pymc_quantile.data.reading.faults import count_of
from pymc_quantile.data.reading.labels import arrange_groups, dimension_name, only_group
from pymc_quantile.data.reading.rows import STRICT_ENDS
from pymc_quantile.data.reading.series import LARGEST_EXACT_INTEGER
from pymc_quantile.data.support import GivenPoints, chosen_support, given_support, read_support
from pymc_quantile.data.survey import Survey
from pymc_quantile.data.tabulation import Tabulation


def tabulate(
    frame: Table = None,
    value: ColumnLike = None,
    group: ColumnLike = None,
    *,
    support: Any = None,
    groups: Any = None,
    weight: ColumnLike = None,
    right_censored: ColumnLike = None,
    left_censored: ColumnLike = None,
    event: ColumnLike = None,
    lower: ColumnLike = None,
    upper: ColumnLike = None,
    bounds: Literal["inclusive", "strict", "(]", "[)"] = "inclusive",
    noise: Distribution = None,
    likelihood: Any = None,
    parse_text: bool = False,
    drop_missing: bool = False,
    unit: str | None = None,
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
) -> Tabulation:
    """Count a table's values on a support, by group.

    Each of ``value``, ``group``, ``weight``, the flags, ``lower`` and ``upper`` is a column's name, or an
    array with one entry for each row.

    Parameters
    ----------
    frame : table or array, optional
        A pandas, Polars or PyArrow table, a dict of columns, or the values themselves. A Dask frame, Polars
        LazyFrame or DuckDB relation is read in batches, and only counts are kept.
    value : str or array, optional
        Numbers or durations.
    group : str, array, or list of them, optional
        The groups' labels. Several columns are joined. Without it there is one group.
    support : array or int, optional
        Increasing points. A value between two goes to the nearer; one beyond the ends is an error. By default
        the points are chosen from the data, and an integer says about how many.
    groups : array, optional
        The labels in the order wanted, which may include groups with no rows. By default, the sorted labels.
    weight : str or array, optional
        How many values each row stands for.
    right_censored, left_censored : str or array, optional
        True where the true value is at least, or at most, ``value``. Flags are booleans, 1/0 or yes/no.
    event : str or array, optional
        True where the value was observed, and false where it is right-censored.
    lower, upper : str or array, optional
        Bounds that stand in for ``value``. Equal bounds are an exact value; an empty or infinite one is open.
        The true value may be at any support point within the bounds.
    bounds : {"inclusive", "strict", "(]", "[)"}
        Whether a censored value may equal its bounds: both, neither, only the upper, or only the lower.
    noise : callable or frozen SciPy distribution, optional
        Says that ``value`` holds noisy readings. Either their density ``f(reading, true_value)``, which must
        broadcast, or the distribution of the reading minus the true value.
    likelihood : array, optional
        Rows by ``support``: the likelihood of each row given each true value. It stands in for ``value``.
    parse_text : bool
        Read text such as ``"<0.5"``, ``">=100"`` and ``"59*"`` in ``value`` as censored values.
    drop_missing : bool
        Leave out, with a warning, rows that lack a label, value, flag or weight, or whose value is infinite.
        Otherwise they are an error.
    unit : str, optional
        The unit to express durations in, such as ``"hours"``; by default one that suits their size. For
        plain numbers it is only a label.
    memory_limit : int, str or None
        The largest table of counts to make: bytes, text such as ``"8 GB"``, or None for no limit.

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
    named = {
        "value": value,
        "lower": lower,
        "upper": upper,
        "right_censored": right_censored,
        "left_censored": left_censored,
        "event": event,
        "weight": weight,
    }
    arguments = {argument: given for argument, given in named.items() if given is not None}
    _check_options(bounds, unit, parse_text=parse_text, drop_missing=drop_missing)
    limit_in_bytes(memory_limit)
    wanted = read_support(support, memory_limit)
    table = _open(frame, arguments, group, bounds, parse_text, noise, likelihood, wanted)

    survey = table.survey(with_histogram=not isinstance(wanted, GivenPoints))
    dropped = survey.faults.check(table.index, drop_missing)
    _check_size(survey, dropped)
    arranged = arrange_groups(survey.keys, groups) if table.group_names else only_group(groups)
    n_groups = len(arranged.labels)
    n_noisy = 0 if noise is None else survey.faults.n_rows
    if isinstance(wanted, GivenPoints):
        points = given_support(wanted, survey, unit)
    else:
        if wanted is not None:
            _check_room(n_groups, wanted, n_noisy, memory_limit)
        points = chosen_support(wanted, n_groups, survey, unit, table.count_within)
    _check_room(n_groups, len(points.points), n_noisy, memory_limit)
    counts, censored, moved = table.count(arranged, points)
    if dropped:
        warnings.warn(
            f"Dropped {survey.n_dropped:,} of {survey.faults.n_rows:,} rows. {dropped}", stacklevel=2
        )
    return Tabulation(
        support=points.points,
        counts=counts,
        groups=arranged.labels,
        group_dim=dimension_name(table.group_names),
        censored=censored,
        binned=points.binned or moved,
        unit=points.unit,
        value_name=table.value_name if isinstance(table.value_name, str) else "value",
        n_dropped=survey.n_dropped,
        grouping=grouping_table(arranged, table.group_names, survey.group_types)
        if table.group_names
        else None,
    )


def _check_options(bounds: Any, unit: Any, **switches: Any) -> None:
    if not isinstance(bounds, str) or bounds not in STRICT_ENDS:
        raise ValueError(f"`bounds` must be one of {', '.join(map(repr, STRICT_ENDS))}; got {bounds!r:.60}.")
    if not isinstance(unit, str | None):
        raise TypeError(f"`unit` must be text such as 'days', got {unit!r:.60}.")
    for name, switch in switches.items():
        if switch not in (True, False):
            raise TypeError(f"`{name}` must be True or False, got {switch!r:.60}.")


def _open(
    frame: Table,
    arguments: dict[str, Any],
    group: ColumnLike,
    bounds: str,
    parse_text: bool,
    noise: Distribution,
    likelihood: Any,
    support: GivenPoints | int | None,
) -> InMemoryTable | LazyTable:
    """Check that the arguments go together, and find their columns."""
    if noise is not None:
        check_noise(noise)
    if likelihood is not None:
        if extra := [name for name in arguments if name != "weight"] + ["noise"] * (noise is not None):
            raise TypeError(f"`likelihood` says all that is known of each row, so leave out `{extra[0]}`.")
        if not isinstance(support, GivenPoints):
            raise TypeError("`likelihood` needs `support=`: the points that its columns stand for.")
        likelihood = read_matrix(likelihood, len(support.points))
    if len(arguments.keys() & {"lower", "upper"}) == 1 and "value" not in arguments:
        raise TypeError(
            "`lower` and `upper` go together. For values censored on one side, give `value=` with "
            "`right_censored=` or `left_censored=`."
        )
    lazy = as_lazy(frame)
    if lazy is None:
        columns = gather(frame, arguments, group, None if likelihood is None else len(likelihood))
        return InMemoryTable(columns, bounds, parse_text, noise, likelihood)
    if noise is not None or likelihood is not None:
        raise TypeError(
            "Noisy readings are kept row by row, so a lazy table of them must be collected first."
        )
    return LazyTable(lazy, arguments, group, bounds, parse_text)


def _check_size(survey: Survey, dropped: str) -> None:
    if survey.faults.n_rows == 0:
        raise ValueError("The table is empty: it has no rows. Check how it was read or filtered.")
    if survey.n_dropped == survey.faults.n_rows:
        raise ValueError(f"The table is empty once incomplete rows are dropped. {dropped}")
    if survey.total_weight > LARGEST_EXACT_INTEGER:
        raise ValueError(
            f"`weight` adds up to {survey.total_weight:.3g}, more than can be counted exactly (2**53)."
        )


def _check_room(n_groups: int, n_cells: int, n_noisy: int, limit: MemoryLimit) -> None:
    check_memory(
        8 * n_groups * n_cells,
        limit,
        f"the counts of {count_of(n_groups, 'group')} on {n_cells:,} support points",
        "Use a coarser support, such as `support=200`, or fewer groups.",
    )
    check_memory(
        8 * n_noisy * n_cells,
        limit,
        f"the likelihoods of {count_of(n_noisy, 'noisy reading')} on {n_cells:,} support points",
        "Use a coarser support, or round the readings and give each distinct one once, with a `weight`.",
    )
