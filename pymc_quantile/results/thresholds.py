"""A user's threshold, and how much of each cell lies above it."""

from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.edges import cell_edges
from pymc_quantile.data.reading.durations import NANOSECONDS
from pymc_quantile.results.posterior import Posterior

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


def read_threshold(threshold: Any, unit: str | None, names: tuple[str, ...] | None = None) -> float:
    """A number in the units of the support."""
    if names is not None:
        return _among_categories(threshold, names)
    if isinstance(threshold, timedelta | np.timedelta64):
        if unit is None or unit not in NANOSECONDS:
            raise TypeError("`threshold` is a duration, but the fitted values were not. Give a number.")
        threshold = pd.Timedelta(threshold) / pd.Timedelta(NANOSECONDS[unit])
    if not isinstance(threshold, Real) or np.isnan(float(threshold)):
        hint = " For several, call this once for each." * isinstance(threshold, list | tuple | np.ndarray)
        raise TypeError(
            f"`threshold` must be one number in the units of the data, got {threshold!r:.60}.{hint}"
        )
    return float(threshold)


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


def shares_above(posterior: Posterior, points: Floats, threshold: float) -> Floats:
    """The share of each cell that lies strictly above the threshold. Only a binned cell can lie across it."""
    shares = (points > threshold).astype(np.float64)
    edges = cell_edges(points)
    if not posterior.binned or not edges[0] <= threshold < edges[-1]:
        return shares
    cell = max(int(np.searchsorted(edges, threshold)) - 1, 0)
    if posterior.data is None and points[cell] == threshold:
        return shares  # the default support puts a point on a round number only if values are tied there
    low, cut, high = np.array([edges[cell], threshold, edges[cell + 1]]) - points[cell]
    if step := _lattice_step(points):
        low, cut, high = np.floor(np.array([low, cut, high]) / step + 1e-6)
        low -= cell == 0
    heaped = heaped_shares(posterior)[cell]
    shares[cell] = heaped * shares[cell] + (1 - heaped) * (high - cut) / (high - low)
    return shares
