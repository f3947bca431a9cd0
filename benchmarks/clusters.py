"""How often `fit`'s 90% intervals cover in clustered samples: `python -m benchmarks.clusters [design ...]`.

Lone groups are set beside the beta interval of R's `survey::svyquantile`, which is worked out here. The designs of
schools need `school_scores.csv` in the folder that `PYMC_QUANTILE_DATA` names.
"""

import argparse
import os
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import pymc_quantile as pmq

LEVELS = np.array([0.5, 0.9])
SCORES = stats.norm.ppf(LEVELS)
QUICK = {"draws": 300, "chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}


def _errors(cluster, correlation, rng):
    shared = rng.normal(size=cluster.max() + 1)[cluster]
    return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.normal(size=len(cluster))


def _table(centres, group, cluster, correlation, rng):
    """Lognormal values, and each group's true quantiles."""
    values = np.exp(0.5 * (centres[group] + _errors(cluster, correlation, rng)))
    return pd.DataFrame({"y": values, "g": group, "c": cluster}), np.exp(0.5 * (centres + SCORES[:, None]))


def lone(n_clusters, size, correlation, rng, spread=0.0):
    sizes = np.ceil(size * rng.lognormal(-(spread**2) / 2, spread, n_clusters)).astype(int)
    cluster = np.repeat(range(n_clusters), sizes)
    return *_table(np.zeros(1), np.zeros_like(cluster), cluster, correlation, rng), {}


def arms(n_clusters, size, correlation, rng):
    """A treatment given by cluster. The study scores the difference between the arms."""
    cluster = np.repeat(range(n_clusters), size)
    return *_table(np.array([0, 0.5]), cluster % 2, cluster, correlation, rng), {}


def nested(n_groups, n_clusters, size, correlation, rng):
    """Each group has clusters of its own, from one to twice the typical number."""
    group_of = np.repeat(range(n_groups), rng.integers(1, 2 * n_clusters, n_groups))
    cluster = np.repeat(range(len(group_of)), size)
    return *_table(rng.normal(0, 0.4, n_groups), group_of[cluster], cluster, correlation, rng), {}


def crossed(n_groups, n_clusters, correlation, spread, rng):
    """Routes of unequal sizes, on the same days."""
    group = np.repeat(range(n_groups), np.ceil(rng.lognormal(4, 1, n_groups)).astype(int))
    cluster = rng.integers(n_clusters, size=len(group))
    return *_table(rng.normal(0, spread, n_groups), group, cluster, correlation, rng), {}


def storms(rng):
    """A fifth of the days stretch the upper tail, and twice as much on half of the routes."""
    group, cluster = np.divmod(np.arange(12 * 30 * 6) // 6, 30)
    stretch = 1 + (rng.random(30) < 0.2)[cluster] * (1 + group % 2)
    grid = np.linspace(0, 20, 20001)
    truths = [
        np.interp(LEVELS, 1 - 0.8 * np.exp(-grid) - 0.2 * np.exp(-grid / (2 + g % 2)), grid)
        for g in range(12)
    ]
    return pd.DataFrame({"y": rng.exponential(stretch), "g": group, "c": cluster}), np.transpose(truths), {}


def censored(n_clusters, rng):
    """Each cluster is followed for a time of its own."""
    frame, truths, _ = lone(n_clusters, 20, 0.3, rng)
    end = rng.uniform(0.5, 5, n_clusters)[frame["c"]]
    return frame.assign(y=np.minimum(frame["y"], end), seen=frame["y"] < end), truths, {"event": "seen"}


@cache
def _schools():
    return pd.read_csv(Path(os.environ["PYMC_QUANTILE_DATA"]) / "school_scores.csv")


def _school_table(sample):
    truths = np.quantile(_schools()["score"], LEVELS, method="inverted_cdf")[:, None]
    return sample.assign(y=sample["score"], g=0, c=sample["district"]), truths


def districts(n_districts, rng):
    schools = _schools()
    chosen = rng.choice(schools["district"].unique(), n_districts, replace=False)
    return *_school_table(schools[schools["district"].isin(chosen)]), {}


def stratified(rng):
    """Equally many schools from unequal bands of poverty, with weights and no clusters."""
    schools = _schools().assign(band=lambda frame: np.digitize(frame["free_meals_percent"], [10, 30, 60]))
    schools["w"] = schools.groupby("band")["score"].transform("size")
    sample = schools.groupby("band").sample(50, replace=True, random_state=rng)
    return *_school_table(sample), {"cluster": None, "strata": "band", "survey_weight": "w"}


def two_in_each_stratum(rng):
    """Fifteen strata that differ, each with two clusters, and unequal weights."""
    cluster = np.repeat(range(30), 30)
    centres, weights = np.linspace(-1, 1, 15), np.linspace(1, 3, 15)
    frame = pd.DataFrame({"y": centres[cluster // 2] + _errors(cluster, 0.15, rng), "g": 0, "c": cluster})
    grid = np.linspace(-5, 5, 10001)
    truths = np.interp(LEVELS, stats.norm.cdf(grid[:, None] - centres) @ weights / weights.sum(), grid)
    frame = frame.assign(s=cluster // 2, w=weights[cluster // 2])
    return frame, truths[:, None], {"strata": "s", "survey_weight": "w"}


DESIGNS = {
    **{
        f"{kind.__name__} {n}x{size} r={correlation}": partial(kind, n, size, correlation)
        for kind in (lone, arms)
        for n, size in ((12, 40), (40, 15), (150, 5))
        for correlation in (0, 0.1, 0.5)
    },
    "unequal 40x15 r=0.3": partial(lone, 40, 15, 0.3, spread=1.2),
    "censored 30x20 r=0.3": partial(censored, 30),
    "nested 30 groups r=0": partial(nested, 30, 3, 8, 0),
    "nested 30 groups r=0.3": partial(nested, 30, 3, 8, 0.3),
    "crossed 12 days r=0.3, equal routes": partial(crossed, 20, 12, 0.3, 0),
    "crossed 40 days r=0": partial(crossed, 20, 40, 0, 0.4),
    "crossed 40 days r=0.5": partial(crossed, 20, 40, 0.5, 0.4),
    "crossed storms": storms,
    "schools 40 districts": partial(districts, 40),
    "schools stratified": stratified,
    "strata 15x2 clusters": two_in_each_stratum,
}


def survey_interval(frame, tau, options, tail=0.05):
    """Korn and Graubard's interval for the share below the sample quantile, turned into one for the quantile."""
    weight = frame[options["survey_weight"]] if "survey_weight" in options else np.ones(len(frame))
    quantile = partial(np.quantile, frame["y"], weights=weight, method="inverted_cdf")
    is_below = frame["y"] <= quantile(tau)
    share = np.average(is_below, weights=weight)
    units = {
        "stratum": frame[options["strata"]] if "strata" in options else 0,
        "unit": frame["c"] if options.get("cluster", "c") else np.arange(len(frame)),
    }
    scores = pd.DataFrame(units | {"score": weight * (is_below - share) / weight.sum()})
    totals = scores.groupby(["stratum", "unit"])["score"].sum().groupby("stratum")
    freedom = (totals.size() - 1).sum()
    n = share * (1 - share) / (totals.var() * totals.size()).sum()
    n *= (stats.t.ppf(tail, len(frame) - 1) / stats.t.ppf(tail, freedom)) ** 2
    lower = stats.beta.ppf(tail, n * share, n * (1 - share) + 1)
    return quantile([lower, stats.beta.ppf(1 - tail, n * share + 1, n * (1 - share))])


def _intervals(name, frame, options):
    """Lower and upper ends, as levels by groups."""
    idata = pmq.fit(frame, "y", "g", LEVELS, **QUICK | options)
    table = pmq.contrast(idata, 1, 0) if name.startswith("arms") else pmq.summary(idata)
    return [
        np.array(
            [
                table[end].xs(tau, level="tau") if table.index.nlevels > 1 else [table[end][tau]]
                for tau in LEVELS
            ]
        )
        for end in ("lower", "upper")
    ]


def scores(name, rng, with_independent):
    frame, truths, options = DESIGNS[name](rng=rng)
    found = {"fit": _intervals(name, frame, {"cluster": "c"} | options)}
    if with_independent:
        found["independent"] = _intervals(name, frame, options | {"cluster": None, "strata": None})
    if name.startswith("arms"):
        truths = np.diff(truths)
    elif truths.shape[1] == 1 and "event" not in options:
        found["svyquantile"] = np.transpose([survey_interval(frame, tau, options) for tau in LEVELS])[
            ..., None
        ]
    for method, (lower, upper) in found.items():
        for tau, truth, low, high in zip(LEVELS, truths, lower, upper, strict=True):
            covered = 100 * np.mean((low <= truth) & (truth <= high))
            yield {
                "design": name,
                "method": method,
                "tau": tau,
                "covered": covered,
                "width": np.median(high - low),
            }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=[""], help="parts of the designs' names")
    parser.add_argument("--tables", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in DESIGNS:
        if any(part in name for part in arguments.designs) and (
            "schools" not in name or "PYMC_QUANTILE_DATA" in os.environ
        ):
            seeds = map(np.random.default_rng, range(arguments.tables))
            found = pd.DataFrame(row for rng in seeds for row in scores(name, rng, name.endswith("r=0")))
            by_method = found.groupby(["method", "tau"])
            cover, width = by_method["covered"].mean(), by_method["width"].median()
            parts = [f"{method} {cover[method].round().tolist()}" for method in cover.index.levels[0]]
            if "schools" in name:
                means = found[np.isfinite(found["width"])].groupby(["method", "tau"])["width"].mean()
                parts.append(
                    f"mean finite width over svyquantile {(means['fit'] / means['svyquantile']).round(2).tolist()}"
                )
                parts.append(f"open {100 * np.isinf(found['width'][found['method'] == 'fit']).mean():.1f}%")
            parts += [
                f"width over {method} {(width['fit'] / width[method]).round(2).tolist()}"
                for method in cover.index.levels[0][1:]
            ]
            print(f"{name}: {'; '.join(parts)}", flush=True)
