"""How much `fit` samples and keeps, and whether that fits in memory."""

from typing import Any

import numpy as np

from pymc_quantile.core.runs import Run, default_draws
from pymc_quantile.core.threads import available_cores
from pymc_quantile.data.memory import MemoryLimit, check_memory, limit_in_bytes
from pymc_quantile.data.tabulation import CensoredRows, Tabulation

# Levels share one pass over the data for as many of them as fit in this many cells.
CELLS_AT_ONCE = 30_000_000
# The likelihood table and the copies of it that a step keeps.
_TABLES_IN_A_MODEL = 10
# Likewise as many as visit this many latent rows, but no fewer than this, as such draws are worth less each.
_ROWS_PER_CHAIN = 10_000_000
_FEWEST_LATENT_DRAWS = 500
_LARGE_DRAWS_BYTES = 1e9
SMALLER_TABLES = "use fewer groups or levels, or a coarser support, such as `support=50`"
_FEWER_DRAWS = "use fewer draws, chains, levels or support points"


def _table_bytes(data: Tabulation, n_levels: int) -> int:
    return 8 * (data.counts.size * (6 + n_levels) + min(data.counts.size * n_levels, CELLS_AT_ONCE))


def check_tables(data: Tabulation, n_levels: int, limit: MemoryLimit) -> None:
    """Refuse what no run could hold, before anything else is made of the data."""
    check_memory(_table_bytes(data, n_levels), limit, "the tables", SMALLER_TABLES)


def plan_run(
    data: Tabulation,
    latent: CensoredRows,
    n_levels: int,
    smooth: bool,
    sizes: dict[str, Any],
    keep_draws: bool | None,
    limit: MemoryLimit,
) -> Run:
    """A run of the kernels. Draws of the groups are dropped when they are large and nobody asked for them."""
    n_groups, n_cells = data.counts.shape
    draws = default_draws(n_groups * n_levels)
    draws = min(draws, max(_ROWS_PER_CHAIN // max(len(latent) * n_levels, 1), _FEWEST_LATENT_DRAWS))
    # A smooth π forgets its start within a few draws; under the paper's, groups must first gather on a few cells.
    run = Run(draws, tune=50 if smooth else 200, chains=4, cores=available_cores()).given(sizes)
    per_series = 8.0 * run.chains * run.draws * n_levels
    of_groups = 2 * per_series * n_groups
    without = _table_bytes(data, n_levels) + 1.5 * per_series * n_cells
    if len(latent):
        # Each running chain has tables of its own, and a state for each latent group.
        n_latent_groups = len(np.unique(latent.group))
        without += (
            8
            * n_cells
            * (min(run.cores, run.chains) * (3 * n_groups + 5 * n_latent_groups) + 10 * n_latent_groups)
        )
        without += 100 * len(latent) + (0 if latent.likelihood is None else 3 * latent.likelihood.nbytes)
    room = limit_in_bytes(limit)
    if keep_draws is None:
        keep_draws = of_groups <= min(_LARGE_DRAWS_BYTES, room / 2, (room - without) / 1.5)
    remedy = _FEWER_DRAWS + (", or `keep_draws=False`" if without <= room else "")
    needed = without + 1.5 * of_groups * keep_draws
    check_memory(needed, limit, "the tables and draws", remedy)
    return run._replace(keep_k=keep_draws)


def check_model(data: Tabulation, n_levels: int, limit: MemoryLimit) -> None:
    """Refuse a PyMC model whose tables are too large."""
    check_memory(
        8 * n_levels * _TABLES_IN_A_MODEL * data.counts.size, limit, "the model's tables", SMALLER_TABLES
    )
