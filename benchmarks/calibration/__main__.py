"""Run the calibration study. A full run rewrites the CSV files, and the tables and figures of docs/calibration.md."""

import argparse
import ast
import contextlib
import os
from pathlib import Path

import pandas as pd

from benchmarks.calibration import (
    awkward,
    columns,
    distances,
    grid,
    incomplete,
    odd_groups,
    page,
    report,
    study,
)
from benchmarks.calibration.held_out import REAL
from pymc_quantile.priors.tuning import retuned

HERE = Path(__file__).parent
# Studies of their own, each with its number of replicates.
PARTS = {
    "awkward": (awkward, 12),
    "columns": (columns, 4),
    "distances": (distances, 45),
    "odd_groups": (odd_groups, 200),
    "incomplete": (incomplete, 12),
}


def run_part(name, quick, write):
    part, replicates = PARTS[name]
    scores = part.score(part.run(max(replicates // 10, 2) if quick else replicates))
    print(f"\n{name}\n{scores.round(3).to_string(index=False)}")
    if write:
        scores.to_csv(HERE / f"{name}.csv", index=False, float_format="%.4g")


def publish(rows, moves, write, keep_rivals):
    scores = report.all_scores(rows)
    if keep_rivals:
        scores = report.with_saved_rivals(scores, rows, pd.read_csv(HERE / "results.csv"))
    for name, table in (page.tables(scores) | {"grid": grid.score(moves).round(3)}).items():
        print(f"\n{name}\n{table}")
    if write:
        scores.to_csv(HERE / "results.csv", index=False, float_format="%.4g")
        grid.score(moves).to_csv(HERE / "grid.csv", index=False, float_format="%.4g")
        page.rewrite(pd.read_csv(HERE / "results.csv"))  # as rounded there, so that the two agree


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two families and few replicates; only print")
    parser.add_argument("--scheduler", help="the address of a dask.distributed scheduler to run on")
    parser.add_argument("--cache", help="a folder that keeps the Laplace model's answers between runs")
    parser.add_argument(
        "--set", nargs="+", default=[], metavar="NAME=VALUE", help="other tuned numbers; only print"
    )
    parser.add_argument("--part", choices=["main", *PARTS], help="run this part alone")
    parser.add_argument("--tables", type=int, default=8, help="of each kind in the main study; 6 or more")
    parser.add_argument(
        "--rivals", action="store_true", help="fit the slow rivals again, and do not reuse their scores"
    )
    options = parser.parse_args()
    changes = tuple(
        (name, ast.literal_eval(value)) for name, value in (one.split("=") for one in options.set)
    )

    for name in (name for name in PARTS if options.part in (None, name)):
        with retuned(**dict(changes)):
            run_part(name, options.quick, write=not options.quick and not changes)
    if options.part in PARTS:
        return

    has_cricket = os.environ.get("PYMC_QUANTILE_DATA")
    if not has_cricket and not options.quick:
        print("Leaving out cricket: set PYMC_QUANTILE_DATA to the folder that holds it.")
    real = [name for name in REAL if has_cricket or name != "cricket"]
    jobs = study.plan(options.quick, options.rivals, real, options.tables)
    jobs = [job for job in jobs if options.rivals or job.method != "oracle"]
    with contextlib.ExitStack() as stack:
        client = None
        if options.scheduler:
            from distributed import Client

            client = stack.enter_context(Client(options.scheduler))
        rows = study.run([job._replace(changes=changes) for job in jobs], client=client, cache=options.cache)

    with retuned(**dict(changes)):
        moves = grid.run(["lognormal"], 1) if options.quick else grid.run(report.CONTINUOUS, 1)
    is_whole = not options.quick and not changes
    publish(rows, moves, write=has_cricket and is_whole, keep_rivals=not options.quick and not options.rivals)


if __name__ == "__main__":
    main()
