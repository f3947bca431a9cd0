"""The paper's Monte Carlo study, Table 1.

``python -m benchmarks.table1`` writes benchmarks/table1.csv and the tables in docs/table1.md.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.table1_methods import METHODS, PRIOR_OFFSET, true_quantile
from pymc_quantile.core.compiled import Floats

HERE = Path(__file__).parent
RESULTS, PAGE = HERE / "table1.csv", HERE.parent / "docs" / "table1.md"
MARKER = "<!-- Everything below is written by `python -m benchmarks.table1`. -->"

REPLICATIONS = 25_000
SIZES = (10, 40, 160, 320, 640)
LEVELS = tuple(PRIOR_OFFSET)
STATISTICS = {"bias": "Bias", "scaled_se": "√n SE", "rmse": "RMSE", "coverage": "Coverage"}
_BLOCK = 500
_KEYS = ["tau", "n", "method", "statistic"]


def run_block(task: tuple[int, int, int, int]) -> Floats:
    """Levels by methods by (error, covered) by replications. The task alone fixes the answer."""
    seed, n, block, replications = task
    rng = np.random.default_rng([seed, n, block])
    samples = np.sort(-np.log(rng.chisquare(1, (replications, n))), axis=1)
    out = np.array([[method(samples, tau) for method in METHODS.values()] for tau in LEVELS])
    out[:, :, 0] -= np.array([true_quantile(tau) for tau in LEVELS])[:, None, None]
    return out


def _statistics(error: Floats, covered: Floats, n: int) -> dict[str, tuple[float, float]]:
    """Each figure with its Monte Carlo standard error; those of square roots are by the delta method."""

    def mean(values: Floats) -> tuple[float, float]:
        return values.mean(), values.std(ddof=1) / np.sqrt(len(values))

    def root_mean(values: Floats) -> tuple[float, float]:
        centre, spread = mean(values)
        return np.sqrt(centre), spread / (2 * np.sqrt(centre))

    return {
        "bias": mean(error),
        "scaled_se": root_mean(n * (error - error.mean()) ** 2),
        "rmse": root_mean(error**2),
        "coverage": mean(covered),
    }


def simulate(
    replications: int = REPLICATIONS, sizes: Sequence[int] = SIZES, seed: int = 0, client: Any = None
) -> pd.DataFrame:
    """One row for each level, size, method and statistic. A Dask ``client`` gives the same answer."""
    if replications < 2:
        raise ValueError(f"`replications` must be at least 2, got {replications}.")
    if any(n <= 0 or n % 10 for n in sizes):
        raise ValueError(f"`sizes` must be positive multiples of 10, so that τn is whole, got {sizes}.")
    rows = []
    for n in sizes:
        starts = range(0, replications, _BLOCK)
        tasks = [(seed, n, block, min(_BLOCK, replications - start)) for block, start in enumerate(starts)]
        blocks = map(run_block, tasks) if client is None else client.gather(client.map(run_block, tasks))
        for tau, outcomes in zip(LEVELS, np.concatenate(list(blocks), axis=-1), strict=True):
            for method, (error, covered) in zip(METHODS, outcomes, strict=True):
                figures = _statistics(error, covered, n)
                rows += [(tau, n, method, name, *figure) for name, figure in figures.items()]
    return pd.DataFrame(rows, columns=[*_KEYS, "value", "error"])


def compare(results: pd.DataFrame, replications: int = REPLICATIONS, last_block: int = 640) -> pd.DataFrame:
    """Add the printed figures and the gap in standard errors, reading the block "n = 320" as ``last_block``.

    The gap's error counts both studies and the paper's rounding to three decimals.
    """
    printed = pd.read_csv(HERE / "table1_printed.csv").replace({"n": {320: last_block}})
    printed = printed.melt(_KEYS[:3], var_name="statistic", value_name="printed")
    literal = printed.assign(method=printed["method"] + ", literal")
    table = results.merge(pd.concat([printed, literal]), how="left", on=_KEYS)
    variance = table["error"] ** 2 * (1 + replications / REPLICATIONS) + 0.001**2 / 12
    return table.assign(gap=(table["value"] - table["printed"]) / np.sqrt(variance))


def _entry(row: Any) -> str:
    ours = f"{row.value:.3f} ± {row.error:.4f}"
    if np.isnan(row.printed):
        return ours
    return f"{ours} (**{row.printed:.3f}**)" if abs(row.gap) > 3 else f"{ours} ({row.printed:.3f})"


def to_markdown(table: pd.DataFrame) -> str:
    """One table for each level, and the same again for the literal readings."""
    lines = []
    for (literal, tau), part in table.groupby([table["method"].str.endswith("literal"), "tau"]):
        lines += ["", f"### τ = {tau}{', literal readings' if literal else ''}", ""]
        lines += [f"| n | Method | {' | '.join(STATISTICS.values())} |", "| ---: | --- |" + " ---: |" * 4]
        for (n, method), figures in part.groupby(["n", "method"], sort=False):
            lines.append(f"| {n} | {method} | {' | '.join(map(_entry, figures.itertuples()))} |")
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description="Repeat the Monte Carlo study of the paper's Table 1.")
    parser.add_argument("--replications", type=int, default=REPLICATIONS, help="any other number only prints")
    replications = parser.parse_args().replications
    table = compare(simulate(replications), replications).round({"value": 5, "error": 5, "gap": 2})
    print(to_markdown(table))
    if replications == REPLICATIONS:
        table.to_csv(RESULTS, index=False)
        prose = PAGE.read_text(encoding="utf-8").partition(MARKER)[0]
        PAGE.write_text(f"{prose}{MARKER}\n{to_markdown(table)}", encoding="utf-8")


if __name__ == "__main__":
    main()
