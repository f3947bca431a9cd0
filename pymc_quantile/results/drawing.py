"""Random cells of the support, from counts or from probabilities."""

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.results.blocks import ENOUGH_DRAWS, blocks_of

# All rows together get about so many draws, and each at least the second number.
_DRAW_BUDGET, _FEWEST_DRAWS = 20_000_000, 200


def draws_for(n_rows: int) -> int:
    """How many draws to rank or compare so many rows by."""
    return int(np.clip(_DRAW_BUDGET // n_rows, _FEWEST_DRAWS, 4 * ENOUGH_DRAWS))


def shuffled_cells(counts: Ints, rng: Generator) -> Ints:
    """Each row's cells, as often as it counts them, in random order. All rows have the same total."""
    cells = np.repeat(np.tile(np.arange(counts.shape[1]), len(counts)), counts.ravel())
    return rng.permuted(cells.reshape(len(counts), -1), axis=1)


def draw_from_rows(probability: Floats, size: int, rng: Generator) -> Ints:
    """``size`` independent cells from each row of probabilities."""
    return shuffled_cells(rng.multinomial(size, probability / probability.sum(axis=1, keepdims=True)), rng)


def stratified_cells(table: Floats, rng: Generator) -> NDArray[Any]:
    """Groups by draws. Each group's draws match its probabilities as closely as whole numbers can."""
    n_groups, n_cells = table.shape
    n_draws = draws_for(n_groups)
    cells = np.empty((n_groups, n_draws), np.min_scalar_type(-n_cells))
    for rows in blocks_of(n_groups, max(n_cells, n_draws)):
        cdf = table[rows].cumsum(axis=1, dtype=np.float64)
        through = np.floor(cdf / cdf[:, -1:] * n_draws + 0.999 * rng.random((len(cdf), 1))).astype(np.int64)
        cells[rows] = shuffled_cells(np.diff(through, prepend=0), rng)
    return cells
