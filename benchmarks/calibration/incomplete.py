"""Intervals, buckets, entry and survey weights, beside the usual estimate for each."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

import pymc_quantile as pmq
from benchmarks.calibration.families import FAMILIES

LEVELS = (0.1, 0.5, 0.9)
POSITIVE = (
    "lognormal",
    "skewed_apart",
    "weibull",
    "log_logistic",
    "alike",
    "waiting",
    "incomes",
    "fixed_humps",
)
_BOOTSTRAP = 40


def _in_buckets(value, edges):
    at = np.searchsorted(edges, value)
    return {"lower": np.append(0, edges)[at], "upper": np.append(edges, np.inf)[at]}


def common_visits(value, marks, rng):
    """Twelve evenly spaced visits, after any of which a row may drop out."""
    visits = marks(0.97) * np.arange(1, 13) / 12
    rows = _in_buckets(value, visits)
    last_visit = np.append(visits, np.inf)[np.minimum(rng.geometric(0.05, len(value)), 13) - 1]
    lost = rows["lower"] >= last_visit
    return {
        "lower": np.where(lost, last_visit, rows["lower"]),
        "upper": np.where(lost, np.inf, rows["upper"]),
    }


def irregular_visits(value, marks, rng):
    visits = np.cumsum(rng.uniform(0.2, 1.8, (len(value), 16)), axis=1) * marks(0.97) / 12
    at = (visits < value[:, None]).sum(axis=1)
    padded = np.pad(visits, [(0, 0), (1, 1)], constant_values=(0, np.inf))
    return {"lower": padded[range(len(at)), at], "upper": padded[range(len(at)), at + 1]}


def bands(value, marks, rng):
    return _in_buckets(
        value, marks(np.array([0.08, 0.25, 0.45, 0.7, 0.85, 0.96]) + rng.uniform(-0.03, 0.03, 6))
    )


def two_limits(value, marks, rng):
    low, high = marks(0.15), marks(0.92)
    return {
        "lower": np.where(value < low, -np.inf, np.minimum(value, high)),
        "upper": np.where(value > high, np.inf, np.maximum(value, low)),
    }


def delayed_entry(value, marks, rng):
    """A third of the rows are followed from the start. Rows that end before they would enter are never seen."""
    entry = np.where(rng.random(len(value)) < 1 / 3, 0.0, marks(rng.uniform(0, 0.7, len(value))))
    end = entry + rng.exponential(2 * marks(0.8), len(value))
    columns = {"lower": np.minimum(value, end), "upper": np.where(value > end, np.inf, value), "entry": entry}
    return columns | {"kept": value > entry}


def informative_sampling(value, marks, rng):
    """High values are up to six times as likely to be sampled as low ones."""
    chance = 0.15 + 0.75 * expit(2 * np.log(value / marks(0.5)))
    return {
        "lower": value,
        "upper": value,
        "survey_weight": 100 / chance,
        "kept": rng.random(len(value)) < chance,
    }


def _histograms(n_rows):
    def observe(functions, marks, rng):
        """Buckets that double, as monitoring systems keep them."""
        edges = marks(0.02) * rng.uniform(0.5, 1) * 2.0 ** np.arange(12)
        scores = np.linspace(-6, 6, 2401)
        frames = []
        for group, quantile in enumerate(functions):
            shares = np.diff(ndtr(np.interp(edges, quantile(ndtr(scores)), scores)), prepend=0, append=1)
            columns = {"lower": np.append(0, edges), "upper": np.append(edges, np.inf)}
            frames.append(pd.DataFrame({**columns, "count": rng.multinomial(n_rows, shares), "group": group}))
        return pd.concat(frames).query("count > 0")

    return observe


ROW_DESIGNS = (common_visits, irregular_visits, bands, two_limits, delayed_entry, informative_sampling)
HISTOGRAMS = {f"histograms of {n_rows:,}": _histograms(n_rows) for n_rows in (100, 10**4, 10**7)}
DESIGNS = {design.__name__.replace("_", " "): design for design in ROW_DESIGNS} | HISTOGRAMS


def simulate(design, replicate):
    """Rows and true quantiles. Tables have 1, 4 or 30 groups, and the families take turns."""
    rng = np.random.default_rng([15, replicate])
    family, n_groups = FAMILIES[POSITIVE[replicate % len(POSITIVE)]], (30, 4, 1)[replicate % 3]
    functions = [family(rng) for _ in range(n_groups)]
    pool = np.concatenate([quantile((np.arange(200) + 0.5) / 200) for quantile in functions])
    truth = np.array([[quantile(tau) for quantile in functions] for tau in LEVELS])
    if design in HISTOGRAMS:
        return HISTOGRAMS[design](functions, lambda share: np.quantile(pool, share), rng), truth
    sizes = rng.choice([10, 30, 100, 300], n_groups, p=[0.3, 0.4, 0.2, 0.1]) * (1 + 2 * (n_groups == 1))
    value = np.concatenate(
        [quantile(rng.random(size)) for quantile, size in zip(functions, sizes, strict=True)]
    )
    columns = DESIGNS[design](value, lambda share: np.quantile(pool, share), rng)
    frame = pd.DataFrame({**columns, "group": np.repeat(np.arange(n_groups), sizes)})
    return frame[frame.pop("kept")] if "kept" in frame else frame, truth


def ours(frame, n_groups, seed):
    columns = {name: name for name in frame if name != "group"}
    settings = {
        "draws": 400,
        "chains": 1,
        "cores": 1,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    with warnings.catch_warnings(action="ignore"):
        data = pmq.tabulate(frame, group="group", groups=range(n_groups), bounds="(]", **columns)
        table = pmq.summary(pmq.fit(data, tau=LEVELS, random_seed=seed, **settings))
    return table[["median", "lower", "upper"]].to_numpy().reshape(n_groups, len(LEVELS), 3).T


def _usual_estimates(rows, counts):
    """Turnbull's quantiles for each row of ``counts``, linear inside an interval. For exact rows, Kaplan-Meier's."""
    lower, upper = np.maximum(rows["lower"].to_numpy(), 0), rows["upper"].to_numpy()
    ends = np.unique(np.concatenate([lower, upper[np.isfinite(upper)]]))
    # The atoms are each end, and the stretch after it.
    starts, stops = np.repeat(ends, 2), np.append(np.repeat(ends, 2)[1:], np.inf)
    is_exact, is_point = (lower == upper)[:, None], starts == stops
    inside = (
        (stops > lower[:, None])
        & (stops <= upper[:, None])
        & (~is_point | np.isin(stops, lower[lower == upper]))
    )
    holds = np.where(is_exact, is_point & (stops == lower[:, None]), inside)
    weights = counts * np.asarray(rows.get("survey_weight", 1.0))
    late = weights @ (np.asarray(rows.get("entry", 0 * lower))[:, None] >= np.maximum(stops, 1e-300))
    mass = np.ones((len(counts), len(starts)))
    for _ in range(60):
        completed = mass * ((weights / np.maximum(mass @ holds.T, 1e-300)) @ holds)
        at_risk = completed[:, ::-1].cumsum(axis=1)[:, ::-1] - late
        survival = np.cumprod(1 - completed / np.maximum(at_risk, np.maximum(completed, 1e-9)), axis=1)
        mass = -np.diff(survival, prepend=1) + 1e-12
    places = np.append(starts[0], np.where(np.isfinite(stops), stops, starts))
    return np.array([np.interp(LEVELS, np.append(0, cdf), places) for cdf in mass.cumsum(axis=1)])


def usual(frame, n_groups, seed):
    """Each group on its own, with a normal interval from the bootstrap."""
    rng, answers = np.random.default_rng(seed), []
    for group in range(n_groups):
        rows = frame[frame["group"] == group] if (frame["group"] == group).any() else frame
        counts = np.asarray(rows.get("count", np.ones(len(rows), int)))
        again = rng.multinomial(counts.sum(), counts / counts.sum(), _BOOTSTRAP)
        estimate, *others = _usual_estimates(rows, np.vstack([counts, again]))
        answers.append(estimate + np.outer([0, -1, 1], ndtri(0.95) * np.std(others, axis=0)))
    return np.stack(answers, axis=-1)


def run_table(design, replicate, methods=(ours, usual)):
    """A row for each method and level. Errors and widths are relative to the true quantile."""
    frame, truth = simulate(design, replicate)
    frames = []
    for method in methods:
        estimate, lower, upper = method(frame, truth.shape[1], replicate)
        scores = {
            "covered": (lower <= truth) & (truth <= upper),
            "width": (upper - lower) / truth,
            "squared_error": (estimate / truth - 1) ** 2,
        }
        labels = {
            "design": design,
            "method": method.__name__,
            "replicate": replicate,
            "groups": truth.shape[1],
        }
        frames.append(
            pd.DataFrame({**labels, "tau": LEVELS, **{k: v.mean(axis=1) for k, v in scores.items()}})
        )
    return pd.concat(frames)


def run(replicates, methods=(ours, usual)):
    return pd.concat(run_table(design, r, methods) for design in DESIGNS for r in range(replicates))


def score(rows):
    """Means over tables and levels, for each design and method."""
    tables = rows.groupby(["design", "method", "replicate"], sort=False)[
        ["covered", "width", "squared_error"]
    ].mean()
    grouped = tables.groupby(["design", "method"], sort=False)
    means = grouped.mean()
    scores = {
        "coverage": means["covered"],
        "coverage_error": grouped["covered"].sem(),
        "width": means["width"],
    }
    return pd.DataFrame({**scores, "rmse": np.sqrt(means["squared_error"])}).reset_index()
