"""From the study's rows to its scores, and from the scores to the tables of docs/calibration.md."""

import re

import numpy as np
import pandas as pd

from benchmarks.calibration.designs import FEW, FULL, LONE
from benchmarks.calibration.families import COUNTS, FAMILIES, HELD_OUT, TUNING
from benchmarks.calibration.study import LEVELS, MAIN_LEVELS

SETS = {
    "all tuning": [family.__name__ for family in TUNING if family.__name__ not in COUNTS],
    "all held out": [family.__name__ for family in HELD_OUT if family.__name__ not in COUNTS],
}
SIZE_CLASSES = {"1 to 3": (1, 3), "4 to 10": (4, 10), "11 to 30": (11, 30), "31 to 1,000": (31, 1000)}
METHODS = {"ours": "`fit`", "sample": "sample quantile", "laplace": "Laplace"}
CONTINUOUS = [name for names in SETS.values() for name in names]
_CENSORED = {"none": "", "own": ", own limits", "shared": ", shared limits"}
_RIVALS = {"ours": ("laplace", "oracle", "sample"), "oracle": ("laplace",)}
_KEYS = ["table", "censoring", "tau"]


def _coverage(rows):
    """Groups fitted together are not independent, so the error comes from whole replicates."""
    replicates = rows.groupby(["table", "replicate"])["covered"].mean()
    return {"coverage": replicates.mean(), "coverage_error": replicates.sem()}


def _ratio(ours, rival):
    """Our RMSE over the rival's on the tables that both fitted, and its error by the delta method."""
    pairs = ours.merge(rival, on=["replicate", "group"])[["squared_error_x", "squared_error_y"]].to_numpy()
    means = pairs.mean(axis=0) if len(pairs) else np.zeros(2)
    if not means.all():
        return np.nan, np.nan
    ratio = np.sqrt(means[0] / means[1])
    return ratio, ratio * np.std(pairs @ ([1, -1] / means)) / (2 * np.sqrt(len(pairs)))


def score(rows):
    """One row for each method, table, censoring and level."""
    real = rows[~rows["table"].isin(FAMILIES)]
    scores = [
        {**dict(zip(["method", *_KEYS], key, strict=True)), "loss": part["loss"].mean()}
        for key, part in real.groupby(["method", *_KEYS])
    ]
    simulated = rows[rows["table"].isin(FAMILIES)]
    grouped = simulated[simulated["design"] == FULL]
    for key, part in grouped.groupby(_KEYS):
        methods = dict(list(part.groupby("method")))
        for method, own in methods.items():
            row = {"method": method, **dict(zip(_KEYS, key, strict=True)), **_coverage(own)}
            row |= {"replicates": own["replicate"].nunique(), "rmse": np.sqrt(own["squared_error"].mean())}
            for rival in (name for name in _RIVALS.get(method, ()) if name in methods):
                row[f"rmse_over_{rival}"], row[f"rmse_over_{rival}_error"] = _ratio(own, methods[rival])
            scores.append(row)
    return pd.DataFrame(scores)


def score_by_size(rows):
    """Coverage over all continuous families, by the size of the group."""
    rows = rows[rows["table"].isin(FAMILIES) & ~rows["table"].isin(COUNTS)]
    grouped = rows[(rows["design"] == FULL) & rows["method"].isin(METHODS)]
    classes = {name: grouped[grouped["size"].between(*ends)] for name, ends in SIZE_CLASSES.items()}
    classes |= {design: rows[rows["design"] == design] for design in LONE}
    return pd.DataFrame(
        {"method": method, "table": name, "censoring": censoring, "tau": tau, **_coverage(part)}
        for name, own in classes.items()
        for (method, censoring, tau), part in own.groupby(["method", "censoring", "tau"])
    )


def _markdown(header, lines):
    return "\n".join("| " + " | ".join(line) + " |" for line in [header, ["---"] * len(header), *lines])


def _per_cent(coverage, coverage_error):
    return f"{100 * coverage:.1f}" + ("" if np.isnan(coverage_error) else f" ± {100 * coverage_error:.1f}")


def _header(cases):
    return ["", *(f"τ = {tau}" + _CENSORED[censoring] for censoring, tau in cases)]


def tables(scores):
    """Markdown tables by name."""
    indexed = scores.set_index(["method", *_KEYS])
    by_key, present = indexed.to_dict("index"), set(scores["table"])

    def cell(column, names, censoring, tau, method="ours"):
        """A mean over the named tables (of ratios, the geometric one) and its Monte Carlo error."""
        names = [name for name in names if name in present]
        found = [by_key.get((method, name, censoring, tau), {}) for name in names]
        values, errors = (
            np.array([row.get(c, np.nan) for row in found]) for c in (column, f"{column}_error")
        )
        if np.isnan(values).all():
            return "–"
        if column == "coverage":
            return _per_cent(np.nanmean(values), np.linalg.norm(errors) / len(names))
        ratio = np.exp(np.nanmean(np.log(values)))
        return f"{ratio:.2f} ± {ratio * np.linalg.norm(errors / values) / len(names):.2f}"

    def by_level(column, lines, cases):
        return _markdown(
            _header(cases),
            [
                [label, *(cell(column, names, *case, method) for case in cases)]
                for label, names, method in lines
                if present & set(names)
            ],
        )

    every_case = [(censoring, tau) for censoring in ("none", "own") for tau in LEVELS]
    main_cases = [(censoring, tau) for censoring in _CENSORED for tau in MAIN_LEVELS]
    families = [(name + " (held out)" * (FAMILIES[name] in HELD_OUT), [name], "ours") for name in FAMILIES]
    sets = [(f"**{label}**", names, "ours") for label, names in SETS.items()]
    bounds = [(label, names, "oracle") for label, names, _ in families + sets if names[0] in CONTINUOUS]
    sizes = [*SIZE_CLASSES, *LONE]
    losses = indexed["loss"].dropna().droplevel("censoring").unstack("method") if "loss" in indexed else None
    return {
        "coverage": by_level("coverage", families + sets, every_case),
        "sizes": by_level("coverage", [(size, [size], "ours") for size in sizes], every_case),
        "rivals": by_level("coverage", [(METHODS[name], CONTINUOUS, name) for name in METHODS], every_case),
        "shared": by_level("coverage", families + sets, [("shared", tau) for tau in LEVELS]),
        "laplace": by_level("rmse_over_laplace", families + sets, main_cases),
        "oracle": by_level("rmse_over_laplace", bounds, [c for c in main_cases if c[1] == MAIN_LEVELS[1]]),
        "regret": by_level("rmse_over_oracle", sets, main_cases),
        "tails": by_level("rmse_over_laplace", sets, [c for c in every_case if c[1] not in MAIN_LEVELS]),
        "sample": by_level("rmse_over_sample", sets, every_case),
        "pinball": _markdown(
            ["data", "τ", *METHODS.values()],
            [
                [name, str(tau), *(f"{row.get(method, np.nan):.3f}" for method in METHODS)]
                for (name, tau), row in (() if losses is None else losses.iterrows())
            ],
        ),
    }


def grid_table(moves):
    """The moves of `grid.run`, in per cent of an interval's width."""
    lines = []
    for tau, part in moves.groupby("tau"):
        worst = part.groupby(["table", "replicate"])["move"].max()
        figures = (*part["move"].quantile([0.5, 0.95]), worst.median(), worst.max())
        lines.append([str(tau), *(f"{100 * figure:.1f}" for figure in figures)])
    return _markdown(
        ["τ", "median group", "95th percentile", "a median table's worst", "worst of all"], lines
    )


def few_groups_table(rows):
    """Coverage in each design of a few groups, and its lowest family over the levels up to 0.9."""
    rows, lines = rows[rows["design"].isin(FEW)], []
    for design, part in rows.groupby("design", sort=False):
        inner = part[part["tau"] <= MAIN_LEVELS[-1]]
        family = inner.groupby("table")["covered"].mean().idxmin()
        columns = [own for _, own in part.groupby(["censoring", "tau"])] + [inner[inner["table"] == family]]
        lines.append([design, *(_per_cent(**_coverage(own)) for own in columns)])
    return _markdown([*_header(rows.groupby(["censoring", "tau"]).groups), "lowest family"], lines)


def rewrite(page, tables):
    """Put each table between its pair of comments in the page."""
    text = page.read_text(encoding="utf-8")
    for name, table in tables.items():
        text = re.sub(rf"(<!-- {name} -->\n).*?(<!-- end -->)", rf"\1\n{table}\n\n\2", text, flags=re.S)
    page.write_text(text, encoding="utf-8")
