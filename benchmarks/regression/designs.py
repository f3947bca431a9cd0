"""Simulated tables whose conditional quantiles are known and follow their formula exactly.

On the link's scale a value is  shift(x) + effects + noise(e) + reach(x) · moved(e).  Both `noise` and `moved` rise with
the error e, and `reach` is linear in the terms, so every quantile is linear in them too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

ERRORS = {
    "normal": stats.norm(),
    "skewed": stats.gamma(2, loc=-1.2, scale=0.75),
    "heavy": stats.t(3, scale=0.85),
    "lognormal": stats.lognorm(0.8, loc=-1.1, scale=1.1),
    "log-exponential": stats.gumbel_l(loc=0.3, scale=0.85),
    "left-skewed": stats.skewnorm(-6, loc=1.1, scale=1.6),
}
# What the first covariate does beside shifting: nothing, stretch all errors, or stretch the top and bottom fifths.
ACTIONS = ("shift", "stretch", "tail")


class Layout(NamedTuple):
    """A table's covariates. ``reach`` names the term that stretches, and ``null`` one that has no effect."""

    formula: str
    frame: pd.DataFrame
    coefficients: dict[str, float]
    reach: str
    group_scales: dict[str, float]
    link: str = "identity"
    censored: bool = False


def _groups(n_groups, size):
    return np.repeat(np.arange(n_groups), size)


def trial(rng):
    """30 centres of 16 patients, with about a quarter censored."""
    frame = pd.DataFrame(
        {"centre": _groups(30, 16), "arm": np.tile([0, 1], 240), "null": rng.normal(size=480)}
    )
    terms = {"Intercept": 2.0, "arm": 0.4, "null": 0.0}
    return Layout("y ~ arm + null + (1|centre)", frame, terms, "arm", {"centre": 0.3}, "log", True)


def small_groups(rng):
    """200 groups of 5, with covariates on the groups."""
    group = _groups(200, 5)
    frame = pd.DataFrame({"g": group, "x": rng.random(200)[group], "null": rng.normal(size=200)[group]})
    return Layout("y ~ x + null + (1|g)", frame, {"Intercept": 5.0, "x": 2.0, "null": 0.0}, "x", {"g": 0.5})


def schools(rng):
    """40 schools of 10 to 50 pupils, with a covariate on the pupils and one on the schools."""
    school = _groups(40, np.linspace(10, 50, 40).round().astype(int))
    frame = pd.DataFrame(
        {"school": school, "x": rng.random(len(school)), "null": rng.normal(size=40)[school]}
    )
    return Layout(
        "y ~ x + null + (1|school)", frame, {"Intercept": 0.0, "x": 2.0, "null": 0.0}, "x", {"school": 0.4}
    )


def crossed(rng):
    """800 rows that fall at random among 25 by 15 levels."""
    frame = pd.DataFrame({"a": rng.permutation(800) % 25, "b": rng.permutation(800) % 15})
    frame = frame.assign(x=rng.integers(2, size=800), null=rng.normal(size=800))
    return Layout(
        "y ~ x + null + (1|a) + (1|b)",
        frame,
        {"Intercept": 1.0, "x": 0.5, "null": 0.0},
        "x",
        {"a": 0.5, "b": 0.3},
    )


def no_groups(rng, n_rows=400):
    """400 rows."""
    frame = pd.DataFrame({"x": rng.random(n_rows), "null": rng.normal(size=n_rows)})
    return Layout("y ~ x + null", frame, {"Intercept": 1.0, "x": 2.0, "null": 0.0}, "x", {})


def trend(rng):
    """600 rows along a wave, fitted by a spline."""
    frame = pd.DataFrame({"x": rng.random(600)})
    return Layout(
        "y ~ bs(x, df=6)", frame.assign(wave=np.sin(5 * frame["x"])), {"Intercept": 0.0, "wave": 1.5}, "x", {}
    )


def large_cells(rng):
    """12 sites with two arms of 150 rows each."""
    frame = pd.DataFrame({"site": _groups(12, 300), "x": np.tile([0, 1], 1800), "null": _groups(12, 300) % 2})
    return Layout(
        "y ~ x + null + (1|site)", frame, {"Intercept": 1.0, "x": 0.5, "null": 0.0}, "x", {"site": 0.4}
    )


def few_rows(rng):
    """80 rows."""
    return no_groups(rng, 80)


def many_rows(rng):
    """8,000 rows."""
    return no_groups(rng, 8000)


LAYOUTS: dict[str, Callable[[np.random.Generator], Layout]] = {
    layout.__name__: layout
    for layout in (trial, small_groups, schools, crossed, no_groups, trend, large_cells, few_rows, many_rows)
}


class Table(NamedTuple):
    """A simulated table, and a function from a level to its true coefficients and each row's true quantile."""

    layout: Layout
    frame: pd.DataFrame
    truth: Callable[[float], tuple[dict[str, float], np.ndarray]]


def simulate(layout_name, error_name, action, seed):
    rng = np.random.default_rng(seed)
    layout, error = LAYOUTS[layout_name](rng), ERRORS[error_name]
    frame = layout.frame.assign(Intercept=1.0)
    centre = sum(value * frame[term] for term, value in layout.coefficients.items()).to_numpy()
    for factor, scale in layout.group_scales.items():
        centre = centre + rng.normal(0, scale, frame[factor].max() + 1)[frame[factor]]

    def moved(e):
        return {"shift": 0 * e, "stretch": 0.8 * e, "tail": 1.2 * (e - np.clip(e, *error.ppf([0.2, 0.8])))}[
            action
        ]

    def values(e):
        return centre + e + frame[layout.reach].to_numpy() * moved(e)

    def truth(tau):
        e, terms = error.ppf(tau), dict(layout.coefficients)
        if "wave" in terms:
            return {}, values(e)
        terms["Intercept"] += e
        terms[layout.reach] += float(moved(e))
        return terms, values(e)

    y = values(error.rvs(len(frame), random_state=rng))
    if layout.censored:
        limit = 2.2 + rng.normal(1.4, 1.6, len(frame))
        frame["event"] = y <= limit
        y = np.minimum(y, limit)
    frame["y"] = np.exp(y) if layout.link == "log" else y
    return Table(layout, frame.drop(columns="Intercept"), truth)
