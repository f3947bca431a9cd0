"""How time and memory grow. Each size runs in a process of its own, so that its peak memory is its own."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import pymc_quantile as pmq
from benchmarks.speed.measure import Row, in_fresh_process, time_row, timed


def peak_bytes() -> int:
    """From Linux's own record, since `getrusage` starts from the parent's peak."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _table(n_groups: int, n_rows: int, censored_share: float) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    group = rng.integers(n_groups, size=n_rows, dtype=np.int32)
    values = np.exp(rng.normal(0, 0.3, n_groups)[group] + rng.normal(0, 0.7, n_rows))
    censored = rng.random(n_rows) < censored_share
    values[censored] *= rng.random(censored.sum())
    return {"value": values, "group": group, "right_censored": censored}


def report(n_groups: int, n_rows: int, censored_share: float, n_cells: int | None) -> None:
    """Print the time of one run, its peak memory, and the peak before it."""

    def run(table: dict[str, np.ndarray]) -> None:
        if n_groups == 1:
            points = np.linspace(0, table["value"].max(), n_cells or 0)
            pmq.quantile_posterior(pmq.tabulate(support=points, **table), 0.5)
        else:
            settings = {"draws": 250, "keep_draws": False, "random_seed": 1, "progressbar": False}
            pmq.summary(pmq.fit(support=n_cells, **table, **settings))

    run(_table(min(n_groups, 20), 500, 0.3))
    before = peak_bytes()
    table = _table(n_groups, n_rows, censored_share)
    print(json.dumps([timed(lambda: run(table))[0], peak_bytes(), before]))


def _tenfold(
    work: str, small: tuple[object, ...], large: tuple[object, ...], most_gb: float
) -> Iterator[Row]:
    code = "from benchmarks.speed.growth import report; report{}"
    (time, peak, before), (base_time, base_peak, base_before) = (
        json.loads(in_fresh_process(code.format(size))[1]) for size in (large, small)
    )
    yield time_row(f"{work}: time", "a tenth", time, base_time, 13)
    added, base_added = peak - before, max(base_peak - base_before, 10**6)
    yield Row(
        "Memory added",
        "a tenth",
        f"{added / 1e6:,.0f} MB",
        f"{base_added / 1e6:,.0f} MB",
        added / base_added,
        13,
    )
    yield Row(
        "Peak of the whole process",
        "the limit",
        f"{peak / 1e9:.2f} GB",
        f"{most_gb} GB",
        peak / 1e9 / most_gb,
        1,
    )


def growth() -> Iterator[Row]:
    many = "10⁵ groups, 10⁷ rows, 10% censored"
    yield from _tenfold(many, (10**4, 10**6, 0.1, None), (10**5, 10**7, 0.1, None), 4)
    fine = "2,000 support points, 2,000 groups, 10% censored"
    yield from _tenfold(fine, (2000, 200_000, 0.1, 200), (2000, 200_000, 0.1, 2000), 4)
    for power, name in ((5, "10⁵"), (6, "10⁶")):
        lone = f"One group of {name} rows, 30% censored, 500 points, exact"
        yield from _tenfold(lone, (1, 10 ** (power - 1), 0.3, 500), (1, 10**power, 0.3, 500), 1)
