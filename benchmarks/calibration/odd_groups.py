"""Tables with one to three groups unlike the rest, which are judged on those groups alone."""

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.calibration.study import our_answers

LEVELS = (0.1, 0.5, 0.9)
# Quantile functions of positive values, each with a median near 1.
BASES = {
    "narrow": lambda u: np.exp(0.3 * special.ndtri(u)),
    "wide": lambda u: np.exp(0.7 * special.ndtri(u)),
    "gamma": lambda u: special.gammaincinv(3, u) / 2.67,
    "weibull": lambda u: (-np.log2(1 - u)) ** 0.4,
}
# How an odd group departs: a factor on its values, and a power that changes their spread.
DEPARTURES = {
    **{f"{factor:,g} times higher": (factor, 1) for factor in (1.5, 3, 10, 1000)},
    **{f"{factor:,g} times lower": (1 / factor, 1) for factor in (1.5, 3, 10, 1000)},
    "a fifth of the spread": (1, 0.2),
    "three times the spread": (1, 3),
}
FACTORS = {
    "departure": list(DEPARTURES),
    "rows": [5, 8, 30, 100],
    "others": [2, 5, 20, 200],
    "others are": ["alike", "varied"],
    "censored": [False, True],
    "odd groups": [1, 2, 3],
    "base": list(BASES),
}
BESIDE_A_HUGE_GROUP = {"rows": 30, "others": 1, "odd groups": 1}


def simulate(replicate, **fixed):
    """A design drawn at random, its rows, and the true quantiles of its odd groups, which come first."""
    rng = np.random.default_rng([14, replicate])
    design = {name: options[rng.integers(len(options))] for name, options in FACTORS.items()} | fixed
    n_odd, n_others = design["odd groups"], design["others"]
    factor, power = DEPARTURES[design["departure"]]
    between = 0.05 if design["others are"] == "alike" else 0.4
    scale = 100 * rng.lognormal(0, between, n_odd + n_others) * np.repeat([factor, 1], [n_odd, n_others])
    powers = np.repeat([power, 1], [n_odd, n_others])
    sizes = np.append([design["rows"]] * n_odd, rng.integers(10, 50, n_others) if n_others > 1 else 10_000)
    group = np.repeat(np.arange(len(sizes)), sizes)
    base = BASES[design["base"]]
    value, limit = (scale[group] * base(rng.random(len(group)) ** p) ** powers[group] for p in (1, 3 / 7))
    censored = (value >= limit) & design["censored"]
    truth = np.outer(base(np.array(LEVELS)) ** power, scale[:n_odd])
    return design, (np.where(censored, limit, value), group, censored, len(sizes)), truth


def run_table(replicate, **fixed):
    """A row for each level: the share of the odd groups that are covered, and the intervals' relative width."""
    design, rows, truth = simulate(replicate, **fixed)
    _, lower, upper = np.stack(our_answers(*rows, LEVELS, replicate), axis=1)[..., : truth.shape[1]]
    covered, width = (lower <= truth) & (truth <= upper), (upper - lower) / truth
    scores = {"tau": LEVELS, "covered": covered.mean(axis=1), "width": np.median(width, axis=1)}
    return pd.DataFrame({**design, "replicate": replicate, **scores})


def run(replicates):
    beside = [run_table(replicate, **BESIDE_A_HUGE_GROUP) for replicate in range(replicates // 8)]
    return pd.concat([*map(run_table, range(replicates)), *beside], ignore_index=True)


def score(rows):
    """Coverage in all tables, and for each value of each factor."""
    random = rows[rows["others"] > 1]
    parts = {("all", ""): random, ("30 rows beside 10,000", ""): rows[rows["others"] == 1]}
    parts |= {(name, value): random[random[name] == value] for name in FACTORS for value in FACTORS[name]}
    lines = []
    for (name, value), part in parts.items():
        tables = part.groupby("replicate")["covered"].mean()
        by_level = {f"tau {tau}": own["covered"].mean() for tau, own in part.groupby("tau")}
        overall = {"coverage": tables.mean(), "coverage_error": tables.sem(), "width": part["width"].median()}
        lines.append({"factor": name, "value": value, **overall, **by_level})
    return pd.DataFrame(lines)
