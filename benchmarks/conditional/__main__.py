"""Both likelihoods in the same models under nutpie: `python -m benchmarks.conditional {coverage,speed,growth}`.

`coverage` adds to `results.csv` the tables that it lacks, and prints averages.
"""

import argparse
import time
import tracemalloc
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import pymc_quantile as pmq
from benchmarks.conditional import models
from benchmarks.conditional.designs import DESIGNS, ERRORS, HELD_OUT_ERRORS
from pymc_quantile.distributions.parameters import UNCOMPILED

RESULTS = Path(__file__).with_name("results.csv")
KEYS = ["design", "error", "tau", "table"]


def table_of(design, error, tau, number):
    rng = np.random.default_rng([*f"{design} {error} {tau}".encode(), number])
    return DESIGNS[design]((ERRORS | HELD_OUT_ERRORS)[error], rng)


def sample(design, compiled, **options):
    """A smooth curve's coefficients are strongly correlated, which a diagonal mass matrix would make slow."""
    adaptation = "low_rank" if design in ("wave", "walk") else "diag"
    return nutpie.sample(
        compiled, maxdepth=7, seed=1, cores=1, progress_bar=False, adaptation=adaptation, **options
    )


@cache
def compiled_for(design):
    table = table_of(design, "skewed", 0.9, 0)
    real, reusable = models.tilted_model(design, table, 0.9), models.reusable_model(design, table, 0.9)
    point = {name: value + 0.3 for name, value in real.initial_point().items()}
    np.testing.assert_allclose(*(model.compile_logp(mode=UNCOMPILED)(point) for model in (real, reusable)))
    laplace = models.laplace_model(design, table, 0.9)
    return {
        "tilted": (nutpie.compile_pymc_model(reusable, var_names=["quantile"]), models.reusable_data),
        "laplace": (nutpie.compile_pymc_model(laplace, var_names=["quantile"]), models.laplace_data),
    }


def measure(design, error, tau, number):
    table = table_of(design, error, tau, number)
    for likelihood, (compiled, data_of) in compiled_for(design).items():
        data = data_of(design, table, tau) | ({} if design == "walk" else {"x": table.x})
        result = sample(design, compiled.with_data(**data), draws=300, tune=250, chains=1)
        draws, truth = result["posterior"]["quantile"].to_numpy()[0], table.truth(tau)[::4]
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        yield dict(zip(KEYS, (design, error, tau, number), strict=True)) | {
            "likelihood": likelihood,
            "covered": np.mean((low < truth) & (truth < high)),
            "squared_error": np.mean((draws.mean(axis=0) - truth) ** 2),
            "diverging": float(result["sample_stats"]["diverging"].mean()),
        }


def coverage(designs, n_tables):
    done = set(pd.read_csv(RESULTS)[KEYS].itertuples(index=False)) if RESULTS.exists() else set()
    for number, error, tau, design in product(
        range(n_tables), ERRORS | HELD_OUT_ERRORS, (0.1, 0.5, 0.9), designs
    ):
        if (design, error, tau, number) not in done:
            lines = pd.DataFrame(measure(design, error, tau, number))
            lines.to_csv(RESULTS, mode="a", header=not RESULTS.exists(), index=False, float_format="%.4g")
    results = pd.read_csv(RESULTS)
    for by in KEYS[:3]:
        means = results.pivot_table(["covered", "squared_error", "diverging"], by, "likelihood")
        errors = np.sqrt(means.pop("squared_error"))
        print(means.assign(rmse_ratio=errors["tilted"] / errors["laplace"]).round(3), end="\n\n")


def speed(designs):
    """Effective draws of a typical row's quantile in a second of CPU, with the pilot and without compiling."""
    for design, build in product(designs, (models.tilted_model, models.laplace_model)):
        table = table_of(design, "skewed", 0.9, 0)
        build(design, table, 0.9)  # loads what the first model of a session needs
        start = time.process_time()
        model = build(design, table, 0.9)
        building = time.process_time() - start
        compiled = nutpie.compile_pymc_model(model, var_names=["quantile"])
        start = time.process_time()
        result = sample(design, compiled, draws=1000, tune=400, chains=4 if table.codes is None else 1)
        seconds = time.process_time() - start
        diverging = float(result["sample_stats"]["diverging"].mean())
        ess = float(pm.stats.ess(result, var_names=["quantile"])["quantile"].median())
        print(
            f"{design:7}{build.__name__:14} building {building:.2f} s, sampling {seconds:.2f} s, ESS {ess:.0f}, "
            f"{ess / (building + seconds):.0f} a second, {diverging:.1%} diverging",
            flush=True,
        )


def growth():
    for n_rows in (10**4, 10**5, 10**6):
        x, noise = np.random.default_rng(0).random((2, n_rows))
        tracemalloc.start()
        start = time.process_time()
        with pm.Model() as model:
            line = pm.Normal("start") + pm.Normal("slope") * x
            pmq.ConditionalQuantile("y", quantile=line, tau=0.9, observed=x - np.log(noise))
        model.logp()
        building, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"{n_rows:>9,} rows: the pilot and the graph take {building:.1f} s and {peak / 1e6:.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("coverage", "speed", "growth"))
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--tables", type=int, default=1, help="for each design, error and level")
    given = parser.parse_args()
    if given.study == "coverage":
        coverage(given.designs, given.tables)
    elif given.study == "speed":
        speed(given.designs)
    else:
        growth()
