"""From the study's scores to the tables and figures of docs/calibration.md."""

import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.calibration.designs import FEW, LONE
from benchmarks.calibration.families import HELD_OUT
from benchmarks.calibration.report import CONTINUOUS, METHODS, SIZE_CLASSES
from benchmarks.calibration.study import LEVELS, MAIN_LEVELS

PAGE = Path(__file__).parents[2] / "docs" / "calibration.md"
CENSORING = {
    "none": "No censoring",
    "shared": "30% censored, shared limits",
    "own": "30% censored, own limits",
}
_HELD_OUT = [family.__name__ for family in HELD_OUT if family.__name__ in CONTINUOUS]


def _values(scores, column, tau, censoring="none", method="ours", tables=CONTINUOUS):
    chosen = (scores["method"] == method) & (scores["censoring"] == censoring) & (scores["tau"] == tau)
    return scores[chosen & scores["table"].isin(tables)].get(column, scores["tau"][:0]).dropna().to_numpy()


def _coverages(scores, column="coverage", summarise=np.mean, **which):
    found = [_values(scores, column, tau, **which) for tau in LEVELS]
    return [f"{100 * summarise(values):.0f}" if len(values) else "–" for values in found]


def _ratios(scores, rival, **which):
    found = [_values(scores, f"rmse_over_{rival}", tau, **which) for tau in LEVELS]
    return [f"{np.exp(np.log(values).mean()):.2f}" if len(values) else "–" for values in found]


def _markdown(header, lines):
    return "\n".join("| " + " | ".join(line) + " |" for line in [header, ["---"] * len(header), *lines])


def tables(scores):
    """Markdown tables by name. They average the continuous families, ratios geometrically."""
    levels = [f"τ = {tau}" for tau in LEVELS]
    coverage = {name: {"method": method} for method, name in METHODS.items()}
    coverage |= {f"`fit`, {CENSORING[kind]}": {"censoring": kind} for kind in ("shared", "own")}
    coverage["`fit`, held-out families alone"] = {"tables": _HELD_OUT}
    coverage["`fit`, the worst family"] = {"summarise": np.min}
    coverage |= {
        f"the same, {CENSORING[kind]}": {"censoring": kind, "summarise": np.min} for kind in ("shared", "own")
    }
    sizes = {f"{rows} rows, among 60 groups": rows for rows in SIZE_CLASSES}
    sizes |= {design.replace(",", " rows,"): design for design in LONE} | {design: design for design in FEW}
    error = {METHODS["laplace"]: ("laplace", {})}
    error |= {f"the same, {CENSORING[kind]}": ("laplace", {"censoring": kind}) for kind in ("shared", "own")}
    error["the same, held-out families alone"] = "laplace", {"tables": _HELD_OUT}
    error |= {METHODS["sample"]: ("sample", {}), "an oracle that knows the family": ("oracle", {})}
    return {
        "coverage": _markdown(
            ["Covered, %", *levels],
            [[name, *_coverages(scores, **which)] for name, which in coverage.items()],
        ),
        "open": _markdown(
            ["Intervals with an open end, %", *levels],
            [[name, *_coverages(scores, "open", censoring=kind)] for kind, name in CENSORING.items()],
        ),
        "sizes": _markdown(
            ["Covered, %", *levels],
            [[name, *_coverages(scores, tables=[key])] for name, key in sizes.items()],
        ),
        "error": _markdown(
            ["Error of `fit` over that of", *levels],
            [[name, *_ratios(scores, rival, **which)] for name, (rival, which) in error.items()],
        ),
    }


def _strips(axes, levels, series):
    """For each level, a cloud of dots for each series: one dot a family."""
    jitter = np.random.default_rng(0).uniform(-0.07, 0.07, len(CONTINUOUS))
    for number, (name, by_level) in enumerate(series.items()):
        places = [at + 0.27 * (number - 1) + jitter[: len(values)] for at, values in enumerate(by_level)]
        axes.scatter(
            np.concatenate(places), np.concatenate(by_level), 14, marker="os^"[number], alpha=0.7, label=name
        )
    axes.set_xticks(range(len(levels)), [f"τ = {tau}" for tau in levels])
    axes.spines[["top", "right"]].set_visible(False)
    axes.figure.legend(loc="outside upper center", ncols=3, frameon=False)


def _new_axes():
    return Figure(figsize=(7.5, 3.4), layout="constrained").subplots()


def figures(scores):
    """Figures by name."""
    covered, error = _new_axes(), _new_axes()
    by_method = {
        name.strip("`"): [100 * _values(scores, "coverage", tau, method=method) for tau in LEVELS]
        for method, name in METHODS.items()
    }
    _strips(covered, LEVELS, by_method)
    covered.axhline(90, color="grey", linewidth=0.8, zorder=0)
    covered.set(ylabel="90% intervals that hold the truth, %", ylim=(0, 100))
    by_censoring = {
        name: [_values(scores, "rmse_over_laplace", tau, kind) for tau in MAIN_LEVELS]
        for kind, name in CENSORING.items()
    }
    _strips(error, MAIN_LEVELS, by_censoring)
    error.axhline(1, color="grey", linewidth=0.8, zorder=0)
    error.set(ylabel="Error of fit over the Laplace model's")
    return {"coverage": covered.figure, "error": error.figure}


def rewrite(scores):
    """Put each table between its pair of comments in the page, and save the figures beside it."""
    text = PAGE.read_text(encoding="utf-8")
    for name, table in tables(scores).items():
        text = re.sub(rf"(<!-- {name} -->\n).*?(<!-- end -->)", rf"\1\n{table}\n\n\2", text, flags=re.S)
    PAGE.write_text(text, encoding="utf-8")
    for name, figure in figures(scores).items():
        figure.savefig(PAGE.parent / "images" / f"{name}.png", dpi=130)
