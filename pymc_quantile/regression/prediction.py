"""What a regression says of given rows: their quantiles, their values, and the share of those over a threshold."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Seed, Table
from pymc_quantile.core.checks import check_whole
from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.memory import MemoryLimit, check_memory
from pymc_quantile.regression.design import Matrices
from pymc_quantile.regression.fitted import Fitted, Level, in_blocks
from pymc_quantile.regression.flags import hidden_at, unbounded_rows
from pymc_quantile.regression.large_cells import FEWEST_ROWS
from pymc_quantile.regression.rows import CellRows
from pymc_quantile.regression.summaries import describe, finished
from pymc_quantile.regression.table import RegressionTable, off_link, on_link
from pymc_quantile.results.blocks import join_blocks
from pymc_quantile.results.estimates import tail_probability
from pymc_quantile.results.thresholds import read_threshold

_DRAWS_FOR_SHARES = 1000
# In predictions for a large cell, the shared shape is worth this many of the cell's own rows.
_SHAPE_ROWS = 20


def _labelled(
    regression: Fitted,
    values: Floats,
    levels: list[Level],
    tau: ArrayLike | None,
    columns: pd.DataFrame,
    index: pd.Index,
) -> xr.DataArray:
    """``values`` has the axes draw, level, row and perhaps one more."""
    dims = ("draw", "tau", "row", "value")[: values.ndim]
    coords: dict[Hashable, Any] = {
        name: ("row", np.asarray(column)) for name, column in columns.items() if name not in dims
    }
    coords |= {
        "tau": [level.tau for level in levels],
        "row": np.arange(len(index)) if index.nlevels > 1 else np.asarray(index),
    }
    table = regression.table
    array = xr.DataArray(values, coords, dims, table.value_name, {"units": table.unit} if table.unit else {})
    return array if regression.keeps_level_dim(tau) else array.squeeze("tau")


def _prepared(
    regression: Fitted,
    new_data: Table,
    tau: ArrayLike | None,
    draws: int,
    n_values: int,
    rng: Generator,
    limit: MemoryLimit,
) -> tuple[list[Level], pd.DataFrame, Matrices, pd.Index]:
    levels = regression.select(tau, check_whole(draws, "draws"), rng)
    columns, at, index = regression.read_rows(new_data)
    what = f"{draws * n_values:,} draws for each of {len(columns):,} rows"
    check_memory(
        16 * draws * n_values * len(levels) * len(columns), limit, what, "Ask for fewer `draws` or rows."
    )
    return levels, columns, at, index


def predict_quantile(
    regression: Fitted,
    new_data: Table,
    tau: ArrayLike | None,
    draws: int,
    random_seed: Seed,
    memory_limit: MemoryLimit,
) -> xr.DataArray:
    levels, columns, at, index = _prepared(
        regression, new_data, tau, draws, 1, np.random.default_rng(random_seed), memory_limit
    )
    out = np.stack([level.quantiles_in_units(at) for level in levels], axis=1)
    array = _labelled(regression, out, levels, tau, columns, index).rename("beta")
    flags = [
        unbounded_rows(
            regression, hidden_at(regression, level.tau), columns, np.median(out[:, place], axis=0)
        )
        for place, level in enumerate(levels)
    ]
    by_flag = {name: np.reshape([own[name] for own in flags], array.shape[1:]) for name in flags[0]}
    is_new = np.zeros(len(columns), bool)
    for factor, codes in at.codes.items():
        is_new |= codes >= len(regression.design.groups[factor])
    marks = {name: (array.dims[1:], flag) for name, flag in by_flag.items()} | {"new": ("row", is_new)}
    return array.assign_coords({name: mark for name, mark in marks.items() if name not in columns})


def _large_cells_among(regression: Fitted, columns: pd.DataFrame) -> Iterator[tuple[int, CellRows]]:
    """The positions that are fitted cells with many rows and no entry, and those rows."""
    cells = regression.design.cells
    rows = regression.table.rows
    is_large = rows.sizes >= FEWEST_ROWS
    is_large[rows.cell[np.isfinite(rows.entry)]] = False
    large = np.flatnonzero(is_large)
    found = np.zeros(len(columns) if len(large) else 0, np.int64)
    if cells.shape[1] and len(large):
        found = pd.MultiIndex.from_frame(cells.iloc[large]).get_indexer(pd.MultiIndex.from_frame(columns))
    starts = np.searchsorted(rows.cell, [large, large + 1])
    for position in np.flatnonzero(found >= 0).tolist():
        yield position, rows.take(slice(*starts[:, found[position]]))


def predict(
    regression: Fitted,
    new_data: Table,
    tau: ArrayLike | None,
    draws: int,
    size: int | None,
    random_seed: Seed,
    memory_limit: MemoryLimit,
) -> xr.DataArray:
    n_values = 1 if size is None else check_whole(size, "size")
    rng = np.random.default_rng(random_seed)
    levels, columns, at, index = _prepared(regression, new_data, tau, draws, n_values, rng, memory_limit)
    out = np.empty((draws, len(levels), len(columns), n_values))
    for place, level in enumerate(levels):
        for block in in_blocks(len(columns), 4 * draws * n_values):
            part = at.take(block)
            ranks = rng.random((n_values, draws, len(part.common)))
            out[:, place, block] = np.moveaxis(level.values(part, ranks), 0, -1)
    for position, own in _large_cells_among(regression, columns):
        if (own.lower == own.upper).all():
            total = own.weight.sum()
            shape = out[:, :, position].shape
            seen = rng.choice(own.lower, shape, p=own.weight / total)
            seen = regression.table.on_lattice(off_link(seen, regression.table.link))
            out[:, :, position] = np.where(
                rng.random(shape) < total / (total + _SHAPE_ROWS), seen, out[:, :, position]
            )
    return _labelled(regression, out[..., 0] if size is None else out, levels, tau, columns, index)


def _edge_above(table: RegressionTable, threshold: float) -> Floats:
    """Where values start to exceed the threshold, on the link's scale. On a lattice that is the edge above it."""
    if table.floor is not None and threshold < table.floor:
        return np.array(-np.inf)
    if table.ceiling is not None and threshold >= table.ceiling:
        return np.array(np.inf)
    nothing = np.array([-np.inf])
    bound = on_link(np.array([threshold]), table.link)
    return table.widened(CellRows(np.zeros(1, np.int64), nothing, bound, nothing, np.ones(1))).upper[0]


def exceedance(
    regression: Fitted,
    threshold: Any,
    ci_prob: float,
    new_data: Table,
    tau: ArrayLike | None,
    random_seed: Seed,
) -> pd.DataFrame:
    tail = tail_probability(ci_prob)
    rng = np.random.default_rng(random_seed)
    columns, at, index = regression.read_rows(new_data)
    threshold = read_threshold(threshold, regression.table.unit)
    bound = on_link(np.array([threshold]), regression.table.link)
    edge = _edge_above(regression.table, threshold)
    seen = np.zeros((2, len(columns)))
    for position, own in _large_cells_among(regression, columns):
        above = (own.lower > bound) | (own.lower == bound) & (own.upper > bound)
        if np.isfinite(edge) and (above | (own.upper <= bound)).all():
            seen[:, position] = own.weight @ above, own.weight @ ~above

    def shares(level: Level, block: slice) -> Floats:
        shaped = 1 - level.ranks(at.take(block), edge)[0]
        above, below = np.maximum(_SHAPE_ROWS * np.array([shaped, 1 - shaped]) + seen[:, None, block], 1e-9)
        return np.where(seen[:, block].any(axis=0), rng.beta(above, below), shaped)

    # Beyond the rows' reach, a share comes from the shape alone.
    rows = regression.table.rows
    beyond = unbounded_rows(regression, [], columns, np.full(len(columns), threshold))
    ends = {
        "unbounded_below": beyond["unbounded_above"] | (np.isfinite(edge) & (rows.lower > bound).all()),
        "unbounded_above": beyond["unbounded_below"] | (np.isfinite(edge) & (rows.upper <= bound).all()),
    }
    tables = {}
    for level in regression.select(tau, _DRAWS_FOR_SHARES, rng):
        found = join_blocks(
            describe(shares(level, block), tail) for block in in_blocks(len(columns), 4 * _DRAWS_FOR_SHARES)
        )
        tables[level.tau] = pd.DataFrame(found | ends, index)
    return finished(
        regression, tables, tau, ci_prob, f"share of {regression.table.value_name} above {threshold:g}", None
    )
