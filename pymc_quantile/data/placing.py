"""Putting values, bounds and noisy readings on the support, and counting the rows by group and cell."""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_quantile.aliases import Distribution
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.edges import cell_edges, midpoints
from pymc_quantile.data.grid import ROUNDING
from pymc_quantile.data.grouping import Groups
from pymc_quantile.data.reading.faults import Faults, show
from pymc_quantile.data.reading.rows import Rows
from pymc_quantile.data.support import GivenPoints, Support
from pymc_quantile.data.tables import CHANGED, OpenTable
from pymc_quantile.data.tabulation import CensoredRows

_SLICE_ROWS = 2**17  # An array of this many floats takes 1 MB, and stays in the processor's cache.
_CELLS = ["group", "first", "last"]
_NODES_PER_CELL = 16  # for the midpoint rule, which averages a function over a cell


def _slack(points: Floats, is_single: bool) -> Floats:
    """How far rounding error may put a number from each point."""
    gaps = np.diff(points) if len(points) > 1 else np.abs(points)
    spacing = np.minimum(np.append(gaps[:1], gaps), np.append(gaps, gaps[-1:]))[: len(points)]
    precision = np.finfo(np.float32).eps if is_single else 4 * np.finfo(np.float64).eps
    return np.minimum(ROUNDING * spacing + precision * np.abs(points), spacing / 8)


def _place(rows: Rows, support: Support, faults: Faults) -> tuple[Ints, Ints, Ints | None, bool]:
    """Each row's first and last cell, the first cell above its entry, and whether any value was rounded.

    An exact value goes to the nearest point, and a censored one may be at any point within its bounds.
    """
    points = support.points.astype(np.float64)
    slack = _slack(points, rows.is_single)
    floor, ceiling = points - slack, points + slack
    halfway = midpoints(points) + np.minimum(slack[:-1], slack[1:])
    # Between neighbouring floats the middle may round up to the next point.
    halfway = np.minimum(halfway, np.nextafter(points[1:], -np.inf))
    counted = rows.weight > 0
    exact = counted & (rows.lower == rows.upper)
    extent = f"the support ({show(points[0])} to {show(points[-1])})"
    remedy = "Widen or refine `support`, or leave it out to have it chosen."

    first = last = np.searchsorted(halfway, rows.lower)
    moved = bool((exact & ((rows.lower < floor[first]) | (rows.lower > ceiling[first]))).any())
    is_outside = exact & ((rows.lower < floor[0]) | (rows.lower > ceiling[-1]))
    faults.add(is_outside, f"the value lies outside {extent}", remedy, rows.describe)
    if support.point_masses is not None:
        # A point that falls on a bound belongs to one side only: the lower, if it has one.
        nudge = np.append(2 * slack[:1], -2 * slack[1:]) * ~np.isin(points, support.point_masses)
        floor, ceiling = points + nudge - slack, points + nudge + slack
    if (censored := counted & ~exact).any():
        last = first.copy()
        lower, strict = rows.lower[censored], rows.strict_lower[censored]
        first[censored] = np.where(strict, floor.searchsorted(lower, "right"), ceiling.searchsorted(lower))
        upper, strict = rows.upper[censored], rows.strict_upper[censored]
        last[censored] = np.where(strict, ceiling.searchsorted(upper), floor.searchsorted(upper, "right")) - 1
        empty = first > last
        if support.is_given:
            faults.add(empty, f"the censoring interval holds no point of {extent}", remedy, rows.describe)
            is_closed = censored & ~empty & np.isfinite(rows.lower) & np.isfinite(rows.upper)
            problem = "the bounds hold just one point of the `support` given, which is too coarse,"
            remedy += " If values can only lie on those points, give them as `value`."
            faults.add(is_closed & (first == last), problem, remedy, rows.describe, kind="one point")
            bounds = np.clip([rows.lower, rows.upper], points[0], points[-1])
            nearest = np.searchsorted(halfway, bounds)
            is_between = ((bounds < floor[nearest]) | (bounds > ceiling[nearest])).any(axis=0)
            faults.add(is_closed & is_between, "a bound lies between points", "", kind="between points")
        first[empty] = last[empty] = np.searchsorted(halfway, rows.lower[empty] / 2 + rows.upper[empty] / 2)
        moved = moved or bool(empty.any())
    if rows.entry is None:
        return first, last, None, moved
    entry = np.searchsorted(floor, rows.entry, "right").clip(max=len(points) - 1)
    if support.starts_empty:
        entry[rows.entry <= points[0]] = 0
    # A value that rounds to its entry or below moves up. Letting its row enter early instead could make those that
    # end in a cell the only ones at risk there.
    return np.maximum(first, entry), np.maximum(last, entry), entry, moved


def _added(total: Any, more: Any) -> Any:
    """The sum of two tables of counts. The second is sparse; the first is added to in place if it is dense."""
    if sparse.issparse(total):
        return total + more
    more = more.tocoo()
    np.add.at(total.reshape(-1), more.row * np.int64(total.shape[1]) + more.col, more.data)
    return total


def sum_by_unit(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """For the rows that share a group, a unit and their cells: their number, weights and squared weights."""
    return pd.concat(parts).groupby(["group", "unit", "first", "last", "entry"], as_index=False).sum()


class Tally(NamedTuple):
    """Consecutive rows on a support. Survey weights are summed, and not yet scaled."""

    tables: list[Any]  # groups by cells: the exact values, and any entries
    censored: list[dict[str, Any]]  # the columns of `CensoredRows`
    by_unit: list[pd.DataFrame]  # as from `sum_by_unit`
    weight_sums: Any  # for a survey, three rows by groups: the respondents, their weights and squared weights
    moved: bool
    faults: Faults

    def merge(self, later: "Tally") -> "Tally":
        shifted = [part | {"label": part["label"] + self.faults.n_rows} for part in later.censored]
        return Tally(
            list(map(_added, self.tables, later.tables)),
            self.censored + shifted,
            self.by_unit + later.by_unit,
            self.weight_sums + later.weight_sums,
            self.moved or later.moved,
            self.faults.merge(later.faults),
        )

    def censored_columns(self) -> dict[str, Any]:
        return {name: np.concatenate([part[name] for part in self.censored]) for name in self.censored[0]}

    def compact(self) -> "Tally":
        """Censored rows that share a group and cells become one, named after the first."""
        alike = pd.DataFrame(self.censored_columns()).groupby(_CELLS, sort=False, as_index=False)
        return self._replace(
            tables=[table.tocsr() for table in self.tables],
            censored=[dict(alike.agg({"weight": "sum", "label": "min"}))],
            by_unit=self.by_unit and [sum_by_unit(self.by_unit)],
        )


def _tally(rows: Rows, support: Support, positions: Ints, units: Ints | None, n_groups: int) -> Tally:
    """``positions`` and ``units`` take the rows' codes to those of the whole table."""
    faults = Faults(len(rows.weight))
    first, last, entry, moved = _place(rows, support, faults)
    group, mass, shape = positions[rows.group], rows.mass, (n_groups, len(support.points))
    wanted = [(first, first == last)] + ([] if entry is None else [(entry, entry > 0)])
    tables = [sparse.coo_array((mass[own], (group[own], cell[own])), shape) for cell, own in wanted]
    rest = np.flatnonzero((rows.weight > 0) & (first < last))
    cells: dict[str, Any] = dict(zip(_CELLS, (group, first, last), strict=True))
    censored = {name: part[rest] for name, part in cells.items()} | {"weight": mass[rest], "label": rest}
    by_unit, weight_sums = [], np.zeros(0)
    if rows.survey_weight is not None or rows.unit is not None:
        weight = 1.0 if rows.survey_weight is None else rows.survey_weight
        sums = {name: rows.weight * weight**power for power, name in enumerate(("rows", "weight", "squares"))}
        weight_sums = np.array([np.bincount(group, part, n_groups) for part in sums.values()])
    if units is not None:
        cells |= {"unit": units[rows.unit], "entry": 0 if entry is None else entry}
        by_unit = [sum_by_unit([pd.DataFrame(cells | sums)[rows.weight > 0]])]
    return Tally(tables, [censored], by_unit, weight_sums, moved, faults)


def tally_table(table: OpenTable, groups: Groups, support: Support) -> Tally:
    """All rows, with dense tables."""
    n_groups, units, largest = len(groups.labels), table.units, table.overview.largest_survey_weight

    def tallies(rows: Rows, step: int) -> Iterator[Tally]:
        try:
            positions = groups.positions(rows.keys), units and units.positions(rows.unit_keys)
        except KeyError:
            raise ValueError(CHANGED) from None
        for start in range(0, len(rows.weight) or 1, step):
            part = rows.slice(start, start + step).in_units_of(support.unit_size)
            if part.survey_weight is not None and largest:  # so that their squares stay finite
                part = part._replace(survey_weight=part.survey_weight / largest)
            yield _tally(part, support, *positions, n_groups)

    parts: Iterable[Tally] = tallies(table.rows, _SLICE_ROWS)
    if table.lazy is not None:
        parts = [table.summarise(lambda rows: next(tallies(rows, len(rows.weight) or 1)))]
    shape, dtype = (n_groups, len(support.points)), table.rows.slice(0, 0).mass.dtype
    tables = [np.zeros(shape, dtype) for _ in range(1 if table.rows.entry is None else 2)]
    total = reduce(Tally.merge, parts, Tally(tables, [], [], 0, False, Faults(0)))
    if total.faults.n_rows != table.overview.faults.n_rows:
        raise ValueError(CHANGED)
    return total


def _is_distribution(noise: Distribution) -> bool:
    """Whether this is a frozen SciPy distribution. One that is not frozen can be called, to freeze it."""
    return hasattr(noise, "cdf") and not callable(noise)


def is_continuous(noise: Distribution) -> bool:
    if getattr(noise, "kind", None) == "discrete":  # PreliZ
        return False
    return _is_distribution(noise) and not (hasattr(noise, "pmf") and np.any(noise.pmf(noise.median()) > 0))


def check_noise(noise: Distribution, given: set[str], is_lazy: bool) -> None:
    """``given`` has the other arguments that were given. ``noise`` is None if `likelihood` stands in for it."""
    if noise is not None and not _is_distribution(noise) and (not callable(noise) or hasattr(noise, "cdf")):
        raise TypeError(
            "`noise` must be a function `f(reading, true_value)` or a frozen SciPy distribution of the "
            f"error, such as `scipy.stats.norm(0, 2)`; got {noise!r:.60}."
        )
    if extra := sorted(given & {"entry", "survey_weight", "strata", "cluster", "cumulative"}):
        raise TypeError(f"`{extra[0]}` cannot be combined with noisy readings.")
    if is_lazy:
        raise TypeError("Noisy readings are kept row by row, so a lazy table must be collected first.")


def read_matrix(likelihood: Any, given: set[str], support: GivenPoints | int | None) -> Floats:
    """Check the ``likelihood`` argument."""
    if extra := sorted(given - {"group", "count"}):
        raise TypeError(f"`likelihood` says all that is known of each row, so leave out `{extra[0]}`.")
    if not isinstance(support, GivenPoints):
        raise TypeError("`likelihood` needs `support=`: the points that its columns stand for.")
    try:
        matrix = np.ma.filled(np.ma.array(likelihood, dtype=np.float64, copy=True), np.nan)
    except (TypeError, ValueError):
        raise TypeError("`likelihood` must be a matrix of numbers, rows by support points.") from None
    n_cells = len(support.points)
    if matrix.shape[1:] != (n_cells,):
        raise ValueError(
            f"`likelihood` must have a row for each reading and a column for each of the {n_cells} support "
            f"points, but has shape {matrix.shape}."
        )
    return np.asarray(matrix)


def _chance_between(error: Distribution, low: Floats, high: Floats) -> Floats:
    """Pr(low < error <= high), from the tail that does not cancel."""
    survival = error.sf if hasattr(error, "sf") else error.ccdf
    below = error.cdf(low)
    return np.maximum(np.where(below > 0.5, survival(low) - survival(high), error.cdf(high) - below), 0)


def _additive(error: Distribution, rows: Rows, support: Support) -> Floats:
    if np.shape(error.median()) not in ((), (1,), rows.lower.shape):
        raise ValueError(
            f"The parameters of `noise` have shape {np.shape(error.median())}. Give one value, or one for "
            f"each of the {len(rows.lower):,} rows."
        )
    # Rows run along the last axis here, so that a distribution may have a parameter for each row.
    true = support.points.astype(np.float64)[:, None]
    edges = cell_edges(support.points)
    exact = rows.lower == rows.upper
    reading = np.where(exact, rows.lower, 0)
    if not is_continuous(error):
        matrix = (error.pmf if hasattr(error, "pmf") else error.pdf)(reading - true)
    elif support.is_given or len(true) == 1:
        matrix = error.pdf(reading - true)
    else:
        # The mean over a cell stays right when the noise is finer than the grid.
        low, high = edges[:-1, None], edges[1:, None]
        matrix = _chance_between(error, reading - high, reading - low) / (high - low)
    if exact.all():
        return matrix.T
    low, high = rows.lower - true, rows.upper - true
    if not is_continuous(error):
        low = np.where(rows.strict_lower, np.floor(low), np.ceil(low) - 1)
        high = np.where(rows.strict_upper, np.ceil(high) - 1, np.floor(high))
    return np.where(exact, matrix, _chance_between(error, low, high)).T


def _from_function(density: Any, rows: Rows, support: Support, faults: Faults) -> Floats:
    exact = rows.lower == rows.upper
    faults.add(
        ~exact & (rows.weight > 0),
        "the reading is censored, which a function as `noise` cannot describe,",
        "Give `noise` as a frozen SciPy distribution, or work out `likelihood=` yourself.",
        rows.describe,
    )
    readings = np.where(exact & np.isfinite(rows.lower), rows.lower, support.points[0])[:, None]
    shape = (len(readings), len(support.points))
    nodes = support.points[None, :]
    if support.binned:
        edges = cell_edges(support.points)
        nodes = edges[:-1] + np.diff(edges) * (np.arange(_NODES_PER_CELL)[:, None] + 0.5) / _NODES_PER_CELL
    total = np.zeros(shape)
    for true in nodes:
        values = np.asarray(density(readings, true[None, :]), dtype=np.float64)
        if values.shape != shape:
            raise ValueError(
                f"`noise(reading, true_value)` must broadcast: given shapes {readings.shape} and "
                f"{(1, shape[1])} it should return shape {shape}, but returned {values.shape}."
            )
        total += values
    return total / len(nodes)


def noisy_rows(
    noise: Distribution, matrix: Floats | None, rows: Rows, group: Ints, support: Support, faults: Faults
) -> CensoredRows:
    """Each row that counts, named by its position, with its likelihood at each support point."""
    argument, counted = "noise" if matrix is None else "likelihood", rows.weight > 0
    if matrix is None and _is_distribution(noise):
        matrix = _additive(noise, rows, support)
    elif matrix is None:
        matrix = _from_function(noise, rows, support, faults)
    valid = ((matrix >= 0) & (matrix < np.inf)).all(axis=1)
    problem = f"`{argument}` gives a negative, infinite or missing likelihood"
    faults.add(counted & ~valid, problem, "Give densities or probabilities, not their logarithms.")
    problem = f"`{argument}` gives zero likelihood to every support point"
    faults.add(counted & valid & ~matrix.any(axis=1), problem, "Widen or refine `support`.")
    kept = np.flatnonzero(counted)
    matrix = np.ascontiguousarray(matrix[kept])
    first = np.argmax(matrix > 0, axis=1)
    last = len(support.points) - 1 - np.argmax(matrix[:, ::-1] > 0, axis=1)
    return CensoredRows(group[kept], first, last, rows.weight[kept], kept, matrix)
