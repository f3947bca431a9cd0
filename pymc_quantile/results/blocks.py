"""Working through many rows a block at a time, so that no copy of a whole table is ever made."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Ints

# Entries in one working array. Small enough to stay near the cache, large enough to hide Python's overhead.
BLOCK_SIZE = 400_000
# With so many independent draws, the ends of a 90% interval are good to 2% of its width: √(0.05 · 0.95 / n) over
# the normal density there and 3.29. Answers that are costly by the draw make do with the second, which gives 3%.
ENOUGH_DRAWS = 1000
FEWER_DRAWS = 400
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


def join_blocks(blocks: Iterable[Columns]) -> Columns:
    """Columns for all rows from those for each block."""
    parts = list(blocks)
    return {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}
