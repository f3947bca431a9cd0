"""Coverage in tables of a few groups, from which the shapes and the pooling are hard to learn."""

import itertools

import numpy as np
import pandas as pd

from benchmarks.calibration.families import SIZES, Censoring, simulate
from benchmarks.calibration.study import LEVELS, our_answers


def _mixed_sizes(n_groups):
    """Sizes that spread as those of the full table do."""
    return np.quantile(SIZES, (np.arange(n_groups) + 0.5) / n_groups, method="nearest")


# Eight groups of 20 are about the least from which shapes are learned; 30 groups of 5 fall just short.
DESIGNS = {
    "3 groups, mixed sizes": _mixed_sizes(3),
    "8 groups of 5": np.full(8, 5),
    "8 groups of 20": np.full(8, 20),
    "15 groups, mixed sizes": _mixed_sizes(15),
    "30 groups of 5": np.full(30, 5),
    "30 groups of 10": np.full(30, 10),
}


def coverage(design, family, censoring, replicate):
    """For each level, the share of one table's 90% intervals that hold the truth."""
    sizes = DESIGNS[design]
    table = simulate(family, replicate, censoring, sizes)
    answers = our_answers(table.value, table.group, table.censored, len(sizes), LEVELS, replicate)
    covered = [
        np.mean((lower <= table.truth(tau)) & (table.truth(tau) <= upper))
        for tau, (_, lower, upper) in zip(LEVELS, answers, strict=True)
    ]
    labels = {"design": design, "table": family, "censoring": censoring.name.lower(), "replicate": replicate}
    return pd.DataFrame({**labels, "tau": LEVELS, "covered": covered})


def run(families, replicates):
    cases = itertools.product(DESIGNS, families, (Censoring.NONE, Censoring.OWN), range(replicates))
    return pd.concat(itertools.starmap(coverage, cases))
