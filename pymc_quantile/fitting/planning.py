"""How much `fit` samples and keeps, and whether that fits in memory."""

from typing import Any, NamedTuple

from pymc_quantile.core.checks import check_whole
from pymc_quantile.core.threads import available_cores
from pymc_quantile.data.memory import MemoryLimit, check_memory, usable_bytes
from pymc_quantile.data.tabulation import Tabulation

# Levels share one pass over the data for as many of them as fit in this many cells.
CELLS_AT_ONCE = 30_000_000
# The likelihood table and the copies of it that a step keeps.
TABLES_IN_A_MODEL = 10
# By default a chain has as many draws as make this many values of beta, within the two bounds.
_VALUES_PER_CHAIN, _FEWEST_DRAWS, _MOST_DRAWS = 3_000_000, 250, 1000
_LARGE_DRAWS_BYTES = 1e9
SMALLER_TABLES = "use fewer groups or levels, or a coarser support, such as `support=50`"
_FEWER_DRAWS = "use fewer draws, chains, levels or support points"


class Run(NamedTuple):
    """How much to sample."""

    draws: int
    tune: int
    chains: int
    cores: int
    keep_k: bool = True


def _filled_in(sizes: dict[str, Any], n_series: int, tune: int, cores: int) -> Run:
    draws = min(max(_VALUES_PER_CHAIN // n_series, _FEWEST_DRAWS), _MOST_DRAWS)
    given = {
        name: check_whole(size, name, int(name != "tune")) for name, size in sizes.items() if size is not None
    }
    return Run(draws, tune, 4, cores)._replace(**given)  # type: ignore[arg-type]


def _table_bytes(data: Tabulation, n_levels: int) -> int:
    return 8 * (data.counts.size * (6 + n_levels) + min(data.counts.size * n_levels, CELLS_AT_ONCE))


def check_tables(data: Tabulation, n_levels: int, limit: MemoryLimit) -> None:
    """Refuse what no run could hold, before anything else is made of the data."""
    check_memory(_table_bytes(data, n_levels), limit, "the tables", SMALLER_TABLES)


def plan_kernel_run(
    data: Tabulation,
    n_levels: int,
    smooth: bool,
    sizes: dict[str, Any],
    keep_draws: bool | None,
    limit: MemoryLimit,
) -> Run:
    """A run of the kernels. Draws of the groups are dropped when they are large and nobody asked for them."""
    n_groups, n_cells = data.counts.shape
    # A smooth π forgets its start within a few draws; the paper's takes longer to form its bunches.
    run = _filled_in(sizes, n_groups * n_levels, 50 if smooth else 200, available_cores())
    per_series = 8.0 * run.chains * run.draws * n_levels
    of_groups = 2 * per_series * n_groups
    without = _table_bytes(data, n_levels) + 1.5 * per_series * n_cells
    room = usable_bytes(limit)
    if keep_draws is None:
        keep_draws = of_groups <= min(_LARGE_DRAWS_BYTES, room / 2, (room - without) / 1.5)
    remedy = _FEWER_DRAWS + (", or `keep_draws=False`" if without <= room else "")
    needed = without + 1.5 * of_groups * keep_draws
    check_memory(needed, limit, "the tables and draws", remedy)
    return run._replace(keep_k=keep_draws)


def plan_pymc_run(
    data: Tabulation, n_levels: int, sizes: dict[str, Any], n_latent: int, limit: MemoryLimit
) -> Run:
    """A run of ``pm.sample``, which holds the tuning draws too, and copies the rest once."""
    n_groups, n_cells = data.counts.shape
    # Sending a draw between processes costs more than making it, unless values are latent.
    run = _filled_in(sizes, n_groups * n_levels, 300, available_cores() if n_latent else 1)
    draws = run.chains * (2 * run.draws + run.tune) * (2 * (n_groups + n_latent) + 1.5 * n_cells)
    tables = (TABLES_IN_A_MODEL * n_groups + 3 * n_latent) * n_cells
    remedy = _FEWER_DRAWS if 8 * n_levels * tables < usable_bytes(limit) else SMALLER_TABLES
    check_memory(8 * n_levels * (draws + tables), limit, "the tables and draws", remedy)
    return run
