"""Buckets, delayed entry, crossing intervals and heavy censoring, each against the same table with exact values."""

import json
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import pymc_quantile as pmq
from benchmarks.speed.growth import peak_bytes
from benchmarks.speed.measure import Row, in_fresh_process, time_row, timed, worst_ess

N_GROUPS = 200
EDGES = np.array([0, 5, 10, 15, 20, 30, 50, 100, np.inf])
Table = dict[str, Any]


def _exact(n_rows: int) -> Table:
    rng = np.random.default_rng(0)
    group = np.arange(n_rows) % N_GROUPS
    return {"value": np.exp(rng.normal(3, 0.3, N_GROUPS)[group] + rng.normal(0, 0.6, n_rows)), "group": group}


def _with_bounds(exact: Table, lower: np.ndarray, upper: np.ndarray) -> Table:
    return {"lower": lower, "upper": upper, "group": exact["group"], "bounds": "(]"}


def _buckets(exact: Table) -> Table:
    bucket = np.searchsorted(EDGES, exact["value"])
    return _with_bounds(exact, EDGES[bucket - 1], EDGES[bucket])


def _entry(exact: Table) -> Table:
    return exact | {"entry": exact["value"] * np.random.default_rng(1).uniform(0, 0.8, len(exact["value"]))}


def _crossing(exact: Table) -> Table:
    """Each row has a window of its own, about as wide as the values' standard deviation."""
    rng = np.random.default_rng(1)
    width = rng.uniform(4, 20, len(exact["value"]))
    lower = exact["value"] - width * rng.random(len(width))
    return _with_bounds(exact, lower.clip(0), lower + width)


def _fit(table: Table) -> Any:
    return pmq.fit(**table, random_seed=1, progressbar=False)


def _time(table: Table, repeats: int = 3) -> float:
    return timed(partial(_fit, table), repeats)[0]


def _counted_kinds() -> Iterator[Row]:
    small = _exact(20_000)
    for table in (small, _buckets(small), _entry(small)):
        _fit(table)
    for n_rows, weight in ((2_000, 1), (20_000, 1), (20_000, 100), (20_000, 100_000)):
        exact = _exact(n_rows)
        weights = {"count": np.full(n_rows, weight)}
        base = _time(exact | weights)
        for name, make in (("8 buckets", _buckets), ("Delayed entry", _entry)):
            work = f"{name}, {n_rows * weight // N_GROUPS:,} values in each of {N_GROUPS} groups"
            yield time_row(work, "exact values", _time(make(exact) | weights), base, 3)


def report_crossing(n_rows: int) -> None:
    """Print the time of one fit, the memory that it adds, and its worst group's ESS."""
    warm = _crossing(_exact(2000))
    pmq.fit(**warm, draws=5, tune=5, progressbar=False)
    before = peak_bytes()
    table = _crossing(_exact(n_rows))
    elapsed, idata = timed(partial(_fit, table))
    print(json.dumps([elapsed, peak_bytes() - before, worst_ess(idata.posterior["beta"])]))


def _crossing_intervals() -> Iterator[Row]:
    code = "from benchmarks.speed.incomplete import report_crossing; report_crossing({})"
    (time, added, ess), (long_time, long_added, long_ess) = (
        json.loads(in_fresh_process(code.format(n_rows))[1]) for n_rows in (20_000, 200_000)
    )
    yield time_row(
        f"20,000 crossing intervals in {N_GROUPS} groups", "exact values", time, _time(_exact(20_000)), 20
    )
    yield Row("Their worst group's ESS", "400", f"{ess:,.0f}", "400", ess / 400, 1, True)
    yield time_row(
        f"200,000 crossing intervals (worst ESS {long_ess:,.0f}): time", "a tenth", long_time, time, 13
    )
    added = max(added, 10**6)
    yield Row(
        "Memory added",
        "a tenth",
        f"{long_added / 1e6:,.0f} MB",
        f"{added / 1e6:,.0f} MB",
        long_added / added,
        13,
    )


def _one_huge_censored_group() -> Iterator[Row]:
    rng = np.random.default_rng(2)
    small = _exact(20_000)
    values = np.append(small["value"], rng.lognormal(3, 0.6, 900_000))
    exact = {"value": values, "group": np.append(small["group"], np.full(900_000, N_GROUPS))}
    censored = np.arange(len(values)) >= len(values) - 270_000
    table = exact | {
        "value": np.where(censored, values * rng.random(len(values)), values),
        "right_censored": censored,
    }
    work = f"One group with 270,000 of 900,000 rows right-censored, beside {N_GROUPS} small ones"
    yield time_row(work, "exact values", _time(table), _time(exact))


def incomplete_data() -> Iterator[Row]:
    yield from _counted_kinds()
    yield from _crossing_intervals()
    yield from _one_huge_censored_group()
