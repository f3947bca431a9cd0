"""Noisy readings: for each row, the likelihood of what was read given each true value."""

from typing import Any

import numpy as np

from pymc_quantile.aliases import Distribution
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.edges import cell_edges
from pymc_quantile.data.reading.faults import Faults
from pymc_quantile.data.reading.rows import Rows
from pymc_quantile.data.support import GivenPoints, Support
from pymc_quantile.data.tabulation import CensoredRows

_NODES_PER_CELL = 16  # for the midpoint rule, which averages a function over a cell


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
