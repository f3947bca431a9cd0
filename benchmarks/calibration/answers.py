"""Coverage of what people report after a fit: spreads, ratios and shares over a target.

Run ``python -m benchmarks.calibration.answers``. It takes about five minutes on one core.
"""

import argparse
import itertools
import time
import warnings

import numpy as np
import pandas as pd

import pymc_quantile as pmq
from benchmarks.calibration.families import COUNTS, FAMILIES, SIZES, Censoring, simulate
from pymc_quantile.results import coupling

LEVELS = (0.5, 0.9)
# Of each table, so many pairs of groups are compared, and so many groups are asked about their own targets.
N_PAIRS, N_TARGETS = 8, 8
_QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


def true_share_above(quantile, target):
    low, high = 0.0, 1.0
    for _ in range(36):
        middle = (low + high) / 2
        low, high = (middle, high) if quantile(middle) <= target else (low, middle)
    return 1 - low


def _scores(answer, table, truth, sizes):
    """An interval with an infinite end is a bound. It covers all but trivially, so it is counted apart."""
    lower, upper = table["lower"].to_numpy(), table["upper"].to_numpy()
    covered = (lower <= truth + 1e-9) & (truth - 1e-9 <= upper)
    is_bound = np.isinf(upper - lower)
    if "ratio" in answer:
        is_bound |= table["prior_driven"].to_numpy() & (lower == 0)
    return pd.DataFrame({"answer": answer, "rows": sizes, "covered": covered, "is_bound": is_bound})


def score_table(family, replicate, censoring):
    """A row for each interval."""
    table = simulate(family, replicate, censoring)
    rows = {"value": table.value, "group": table.group, "censored": table.censored}
    idata = pmq.fit(
        rows, "value", "group", LEVELS, right_censored="censored", chains=1, random_seed=replicate, **_QUIET
    )
    truth = {tau: table.truth(tau) for tau in LEVELS}
    spread = truth[0.9] - truth[0.5]
    found = [_scores("q(0.9) − q(0.5)", pmq.contrast(idata, {"tau": 0.9}, {"tau": 0.5}), spread, SIZES)]
    beta = idata.posterior["beta"]
    lower, upper = np.quantile(beta.sel(tau=0.9) - beta.sel(tau=0.5), [0.05, 0.95], axis=(0, 1))
    raw = pd.DataFrame({"lower": lower, "upper": upper})
    found.append(_scores("the same, from the draws of `beta`", raw, spread, SIZES))

    rng = np.random.default_rng([replicate, censoring, list(FAMILIES).index(family)])
    if table.value.min() > 0:
        for a, b in rng.choice(len(SIZES), (N_PAIRS, 2), replace=False):
            ratio = np.array([truth[tau][a] / truth[tau][b] for tau in LEVELS])
            answer = pmq.contrast(idata, a, b, "ratio")
            found.append(_scores("ratio of two groups", answer, ratio, min(SIZES[a], SIZES[b])))
    for tau in LEVELS:
        for group in rng.choice(len(SIZES), N_TARGETS, replace=False):
            target = truth[tau][group]
            share = true_share_above(table.quantile_functions[group], target)
            answer = pmq.exceedance(idata, target, groups=group)
            found.append(_scores(f"share over a group's own q({tau})", answer, share, SIZES[group]))
        target = np.median(truth[tau])
        shares = np.array([true_share_above(quantile, target) for quantile in table.quantile_functions])
        # A share that is all but 0 or 1 belongs to a target near neither level.
        near = (shares > 0.01) & (shares < 0.99)
        answer = pmq.exceedance(idata, target)[near]
        found.append(_scores(f"share over the typical q({tau})", answer, shares[near], SIZES[near]))
    return pd.concat(found).assign(family=family, censoring=censoring.name.lower())


def coverage(scores):
    """Percentages, each the mean over families."""
    kept = scores[~scores["is_bound"]]
    continuous = kept[~kept["family"].isin(COUNTS)]
    sizes = pd.cut(continuous["rows"], [0, 4, 29, np.inf], labels=["1-4 rows", "5-29 rows", "30+ rows"])

    def mean(some, *by):
        by_family = some.groupby(["answer", *by, "family"], observed=True, sort=False)["covered"].mean()
        return by_family.groupby(level=list(range(1 + len(by))), observed=True, sort=False).mean()

    parts = [
        mean(kept).rename("all"),
        mean(continuous, "censoring").unstack(),
        mean(continuous, sizes).unstack(),
        mean(kept[kept["family"].isin(COUNTS)]).rename("counts"),
        mean(kept, kept["family"].rename("one")).groupby("answer").min().rename("worst family"),
        scores.groupby("answer")["is_bound"].mean().rename("bounds"),
    ]
    return (100 * pd.concat(parts, axis=1)).round(1)


def _seconds(work):
    """The least CPU time of three runs, so that compiling does not count."""
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def timings():
    """What joint levels add to a fit of three, and the time of `exceedance` over that of a fit of one."""
    flights = pmq.load_flights()
    rng = np.random.default_rng(0)
    flights["cut"] = rng.random(len(flights)) < 0.3
    flights["band"] = np.floor(flights["arr_delay"] / 30) * 30
    flights["band_end"] = flights["band"] + 30
    routes = ["carrier", "origin", "dest"]
    tables = {
        "94 groups": {"value": "arr_delay", "group": "dest"},
        "307 groups": {"value": "arr_delay", "group": routes},
        "307 groups, censored": {"value": "arr_delay", "group": routes, "right_censored": "cut"},
        "94 groups, in bands": {"lower": "band", "upper": "band_end", "bounds": "[)", "group": "dest"},
    }
    found = {}
    for name, columns in tables.items():
        data = pmq.tabulate(flights, **columns)
        one, three = (pmq.fit(data, tau=tau, random_seed=1, **_QUIET) for tau in (0.9, [0.5, 0.75, 0.9]))
        fit_one, fit_three = (
            _seconds(lambda tau=tau, data=data: pmq.fit(data, tau=tau, **_QUIET))
            for tau in (0.9, [0.5, 0.75, 0.9])
        )
        joining = _seconds(lambda three=three: coupling.join_levels(three, rng))
        found[name] = {
            "joint over separate levels": fit_three / (fit_three - joining),
            "exceedance over fit": _seconds(lambda one=one: pmq.exceedance(one, 60)) / fit_one,
        }
    return pd.DataFrame(found).T.round(2)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration.answers", description=__doc__)
    parser.add_argument(
        "--replicates", type=int, default=3, help="tables for each family and kind of censoring"
    )
    parser.add_argument("--no-timings", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if jobs := list(itertools.product(FAMILIES, range(options.replicates), Censoring)):
        print(coverage(pd.concat(itertools.starmap(score_table, jobs), ignore_index=True)).to_string())
    if not options.no_timings:
        print(timings().to_string())


if __name__ == "__main__":
    main()
