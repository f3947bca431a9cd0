"""Working through many rows and draws: in blocks, so that no whole table is copied, and by counting cells."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Floats, Ints

# Entries in one working array. Small enough to stay near the cache, large enough to hide Python's overhead.
BLOCK_SIZE = 400_000
# With n independent draws, an end of a 90% interval has a standard error of √(0.05 · 0.95 / n) over the normal
# density there. That is 2% of the interval's width for the first of these, 3% for the second and 4.5% for the third.
ENOUGH_DRAWS, FEWER_DRAWS, FEWEST_DRAWS = 1000, 400, 200
# Answers that are cheap to draw get as many as a default run of four chains makes.
MOST_DRAWS = 4 * ENOUGH_DRAWS
# Ranks and contrasts hold all rows' draws at once. This many take up to 160 MB.
_DRAW_BUDGET = 20_000_000
# Arrays of draws by support that are alive at once while one group is drawn.
WORKING_COPIES = 6
# Running sums that should equal a level exactly miss it by less than this.
ROUNDING = 1e-10

# The columns of an answer by name, each with the axes (level, row) or able to broadcast to them.
Columns = dict[str, NDArray[Any]]


def blocks_of(n_rows: int, entries_per_row: int) -> Iterator[slice]:
    """Runs of rows that each fill about one working array."""
    step = max(1, BLOCK_SIZE // max(1, entries_per_row))
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def spread_out(order: Ints, most: int) -> Ints:
    """At most ``most`` entries, evenly spaced, with the first and the last."""
    return order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(np.int64)]


def sums_onward(values: Floats) -> Floats:
    """Along the last axis, the sum of each entry and all later ones, and then a zero."""
    out = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values[..., ::-1], axis=-1, out=out[..., -2::-1])
    return out


def join_blocks(blocks: Iterable[Columns]) -> Columns:
    """Columns for all rows from those for each block."""
    parts = list(blocks)
    return {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}


def draws_for(n_rows: int) -> int:
    """How many draws to rank or compare so many rows by."""
    return int(np.clip(_DRAW_BUDGET // n_rows, FEWEST_DRAWS, MOST_DRAWS))


def count_cells(cells: NDArray[Any], n_cells: int) -> Ints:
    """For each row of ``cells``, how often it holds each cell."""
    offsets = n_cells * np.arange(len(cells))[:, None]
    return np.bincount((cells + offsets).ravel(), minlength=len(cells) * n_cells).reshape(-1, n_cells)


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
        # The random offset stays clear of 1, so that rounding cannot add a draw.
        through = np.floor(cdf / cdf[:, -1:] * n_draws + 0.999 * rng.random((len(cdf), 1))).astype(np.int64)
        cells[rows] = shuffled_cells(np.diff(through, prepend=0), rng)
    return cells


def whole_counts(counts: Floats) -> Ints:
    """Whole numbers whose running sums are the nearest to those of ``counts``."""
    return np.diff(np.floor(np.cumsum(counts, axis=-1) + 0.5), prepend=0).astype(np.int64)


def cuts_near(probability: Floats, shares: Floats) -> Ints:
    """(..., share): the cut below which the probability is nearest to each share."""
    halfway = probability.cumsum(axis=-1) - probability / 2
    return np.stack([(halfway < share).sum(axis=-1) for share in shares], axis=-1)
