"""Print the figures of docs/regression_accuracy.md."""

import argparse

from benchmarks.regression import rivals, speed, study

PARTS = {"speed": speed.against_laplace, "growth": speed.growth}
parser = argparse.ArgumentParser(prog="python -m benchmarks.regression", description=__doc__)
parser.add_argument("part", nargs="?", choices=("study", *PARTS), default="study")
parser.add_argument("--layouts", nargs="+", choices=study.LAYOUTS, default=study.LAYOUTS)
parser.add_argument("--methods", nargs="+", choices=rivals.METHODS, default=list(rivals.METHODS))
parser.add_argument("--replicates", type=int, default=1, help="how many times to repeat the study")
parser.add_argument("--quick", action="store_true", help="a third of the usual layouts' tables")
parser.add_argument("--save", help="a CSV file for the scores of each fit")
arguments = parser.parse_args()

if arguments.part == "study":
    records = study.run(arguments.layouts, arguments.replicates, arguments.methods, arguments.quick)
    if arguments.save:
        records.to_csv(arguments.save, index=False)
    print(study.report(records))
else:
    print(PARTS[arguments.part]().to_string())
