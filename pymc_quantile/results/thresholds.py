"""A user's threshold, and how much of each cell lies above it."""

from collections.abc import Mapping
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pymc_quantile.aliases import Table
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.edges import cell_edges
from pymc_quantile.data.reading.columns import gather, table_columns
from pymc_quantile.data.reading.durations import NANOSECONDS
from pymc_quantile.data.row_table import read_table
from pymc_quantile.formulas.columns import as_rows
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.quantiles import Labelled
from pymc_quantile.results.selection import as_labels, locate

# With fewer points, an uneven support may lie on a lattice by its author's choice, and not the values'.
_FEWEST_FOR_A_LATTICE = 50


def _among_categories(threshold: Any, names: tuple[str, ...]) -> float:
    """The position of the category with this name. A name that is a number may be given as one."""
    texts = [str(threshold)]
    if isinstance(threshold, Real):
        texts += [f"{float(threshold):.15g}", str(float(threshold))]
    for text in texts:
        if text in names:
            return float(names.index(text))
    raise ValueError(
        f"`threshold` is {threshold!r:.60}, which is none of the values' categories. Name one of {list(names)}."
    )


def _read_threshold(threshold: Any, unit: str | None, names: tuple[str, ...] | None = None) -> float:
    """A number in the units of the support."""
    if names is not None:
        return _among_categories(threshold, names)
    if isinstance(threshold, timedelta | np.timedelta64):
        if unit is None or unit not in NANOSECONDS:
            raise TypeError("`threshold` is a duration, but the fitted values were not. Give a number.")
        threshold = pd.Timedelta(threshold) / pd.Timedelta(NANOSECONDS[unit])
    if not isinstance(threshold, Real) or np.isnan(float(threshold)):
        raise TypeError(f"`threshold` must be one number in the units of the data, got {threshold!r:.60}.")
    return float(threshold)


def read_thresholds(threshold: Any, labels: Labelled) -> tuple[Floats, pd.Index | None]:
    """(threshold, row) numbers, from one threshold, a list, or a mapping by group. A list also gives its labels."""
    is_list = pd.api.types.is_list_like(threshold) and not isinstance(threshold, Mapping | pd.Series)
    if isinstance(threshold, Mapping | pd.Series):
        keys, given = list(threshold.keys()), [value for _, value in threshold.items()]
        order = np.full(len(labels.groups), -1)
        positions = locate(labels.groups, keys)
        order[positions[positions >= 0]] = np.flatnonzero(positions >= 0)
        if (order < 0).any():
            raise ValueError(
                f"`threshold` has no entry for {labels.groups[order < 0].tolist()[0]!r}. Give one for each group, "
                "or choose the groups with `groups=`. For several thresholds in every group, pass a list."
            )
        return np.array(
            [[_read_threshold(given[at], labels.unit, labels.support_names) for at in order]]
        ), None
    given = as_labels(threshold, "threshold") if is_list else [threshold]
    numbers = np.array([[_read_threshold(own, labels.unit, labels.support_names)] for own in given])
    return numbers.repeat(len(labels.groups), axis=1), pd.Index(given, name="threshold") if is_list else None


def read_new_values(new_data: Table, labels: Labelled) -> tuple[Floats, pd.Index]:
    """The column of values in new rows, in the units that were fitted, and the rows' labels."""
    rows = as_rows(new_data)
    if labels.value_name not in (table_columns(rows) or ()):
        raise ValueError(
            f"`new_data` must be a table with the values to place, in a column {labels.value_name!r}."
        )
    found = gather(rows, {"value": labels.value_name}, None)
    index = pd.RangeIndex(found.n_rows, name="row") if found.index is None else found.index
    if labels.support_names:
        return np.array(
            [_among_categories(own, labels.support_names) for own in list(rows[labels.value_name])]
        ), index
    return read_table(rows, labels.value_name, unit=labels.unit).lower, index


def name_thresholds(thresholds: Floats, labels: Labelled) -> str:
    """For a title."""
    limit, names = thresholds.flat[0], labels.support_names
    if (thresholds != limit).any():
        return "each threshold"
    return repr(names[int(limit)]) if names else f"{limit:g}"


def heaped_shares(posterior: Posterior) -> Floats:
    """The share of each binned cell's values that are tied on its point: those that its neighbours do not explain."""
    data = (posterior.peers or posterior).data
    assert posterior.support is not None
    if data is None:
        return np.zeros(len(posterior.support))
    counts = data.counts.sum(axis=0, dtype=np.float64)
    widths = np.diff(cell_edges(data.support))
    density = np.pad(counts / np.where(widths > 0, widths, 1), 1)
    expected = np.maximum(density[:-2], density[2:]) * widths
    return np.where(
        counts > 2 * expected + 4 * np.sqrt(expected + 1), 1 - expected / np.maximum(counts, 1), 0.0
    )


def _lattice_step(points: Floats) -> float | None:
    """The values' own step, which the default support keeps even where it skips some of them."""
    gaps = np.diff(points)
    if len(points) < _FEWEST_FOR_A_LATTICE or np.allclose(gaps, gaps[0], atol=0):
        return None
    return next(
        (step for step in (gaps.min(), 1.0) if np.abs((gaps / step + 0.5) % 1 - 0.5).max() < 1e-4), None
    )


def fill_cells(posterior: Posterior, cells: Ints, rng: Generator) -> Floats:
    """Values drawn evenly within their binned cells, as `shares_above` takes them to lie."""
    assert posterior.support is not None
    points = posterior.support.astype(np.float64)
    edges = cell_edges(points)
    low, high = edges[:-1] - points, edges[1:] - points
    if step := _lattice_step(points):
        low, high = np.floor(np.array([low, high]) / step + 1e-6).astype(np.int64)
        low[0] -= 1
        offsets = step * rng.integers(low[cells], high[cells]) + step
    else:
        offsets = rng.uniform(low[cells], high[cells])
    return points[cells] + offsets * (rng.random(cells.shape) >= heaped_shares(posterior)[cells])


def shares_above(posterior: Posterior, points: Floats, thresholds: Floats) -> Floats:
    """(threshold, cell): the share of the cell that lies strictly above. Only a binned cell can lie across it."""
    shares = (points > thresholds[:, None]).astype(np.float64)
    if not posterior.binned:
        return shares
    edges = cell_edges(points)
    cells = (np.searchsorted(edges, thresholds) - 1).clip(0, len(points) - 1)
    is_cut = (edges[0] <= thresholds) & (thresholds < edges[-1])
    if posterior.data is None:
        # The default support puts a point on a round number only if values are tied there.
        is_cut &= points[cells] != thresholds
    rows, cells = np.flatnonzero(is_cut), cells[is_cut]
    low, cut, high = np.array([edges[cells], thresholds[rows], edges[cells + 1]]) - points[cells]
    if step := _lattice_step(points):
        low, cut, high = np.floor(np.array([low, cut, high]) / step + 1e-6)
        low -= cells == 0
    heaped = heaped_shares(posterior)[cells]
    shares[rows, cells] = heaped * shares[rows, cells] + (1 - heaped) * (high - cut) / (high - low)
    return shares
