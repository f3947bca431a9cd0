"""One group that lies a few standard errors from many that are alike, judged on that group alone."""

import itertools

import numpy as np
import pandas as pd
from scipy import stats

import pymc_quantile as pmq
from benchmarks.calibration.awkward import ends

DISTANCES, ROWS = (3, 4, 6, 50), (1, 2, 5, 30, 100)
# No default is chosen on the logistic law.
LAWS = {"normal": stats.norm(), "gumbel": stats.gumbel_r(), "logistic": stats.logistic()}
OTHERS = {"60 of 100": [100] * 60, "30 of 20": [20] * 30, "5 of 30": [30] * 5}


def run_table(distance, n_rows, replicate):
    """The standard error is that of the group's own sample median."""
    rng = np.random.default_rng([22, distance, n_rows, replicate])
    law, others = list(itertools.product(LAWS, OTHERS))[replicate % (len(LAWS) * len(OTHERS))]
    errors, sizes = LAWS[law], [n_rows, *OTHERS[others]]
    shift = rng.choice([-1, 1]) * distance * 0.5 / np.sqrt(n_rows) / errors.pdf(errors.median())
    group = np.repeat(range(len(sizes)), sizes)
    value = errors.rvs(len(group), random_state=rng) + shift * (group == 0)
    _, lower, upper = ends(pmq.tabulate(value, group=group), [0.5], replicate)[:, 0, 0]
    design = {"distance": distance, "rows": n_rows, "law": law, "others": others}
    return design | {"covered": float(lower <= errors.median() + shift <= upper)}


def run(replicates):
    return pd.DataFrame(itertools.starmap(run_table, itertools.product(DISTANCES, ROWS, range(replicates))))


def score(rows):
    """Coverage by distance, in all tables and for each value of each factor."""
    parts = {
        factor: rows.assign(all="").pivot_table("covered", factor, "distance")
        for factor in ("all", "rows", "law", "others")
    }
    return pd.concat(parts, names=["factor", "value"]).reset_index()
