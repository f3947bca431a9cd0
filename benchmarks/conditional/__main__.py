"""Fit each design under both likelihoods with nutpie, and print coverage, error and speed.

    python -m benchmarks.conditional [--tables 1] [--held-out] [design ...]

Each table is appended to `results.csv`, and is not fitted again. `--growth` times the pilot and a gradient instead.
"""

import argparse
import time
import tracemalloc
from itertools import product
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_quantile as pmq
from benchmarks.conditional.designs import DESIGNS, ERRORS, HELD_OUT_ERRORS

RESULTS = Path(__file__).with_name("results.csv")
KEYS = ["design", "error", "tau", "table"]


def quantile_of(design, table):
    """The user's model, which is the same under both likelihoods."""
    x, start = pm.Data("x", table.x), pm.Normal("start", 0, 10)
    if design == "curve":
        return start + pm.Normal("top", 0, 10) * x / (pm.LogNormal("half", -1, 1) + x)
    if design == "wave":
        kernel = pm.HalfNormal("size", 3) ** 2 * pm.gp.cov.ExpQuad(1, pm.LogNormal("length", -1.6, 0.3))
        return start + pm.gp.HSGP(m=[14], c=1.8, cov_func=kernel, parametrization="centered").prior(
            "f", X=x[:, None]
        )
    if design == "walk":
        return start + (pm.HalfNormal("size", 1) * pm.Normal("steps", shape=100)).cumsum()[table.codes]
    line = start + pm.Normal("slope", 0, 10) * x
    if design == "groups":
        return line + pm.HalfNormal("size", 2) * pm.Normal("effects", shape=150)[table.codes]
    return line


def model_of(design, table, tau, is_laplace):
    with pm.Model() as model:
        quantile = quantile_of(design, table)
        pm.Deterministic("quantile", quantile[::4])
        if not is_laplace:
            pmq.ConditionalQuantile("y", quantile=quantile, tau=tau, observed=table.y, event=table.event)
        elif table.event is None:
            pm.AsymmetricLaplace("y", mu=quantile, q=tau, b=pm.HalfNormal("b", 10), observed=table.y)
        else:
            # PyMC's distribution has no distribution function, which censoring needs.
            rate, away = pm.HalfNormal("b", 10) / np.sqrt(tau * (1 - tau)), table.y - quantile
            loss = rate * away * pm.math.where(away < 0, tau - 1, tau)
            survival = pm.math.where(
                away < 0, pm.math.log(1 - tau * pm.math.exp(-loss)), np.log(1 - tau) - loss
            )
            pm.Potential(
                "y", pm.math.where(table.event, pm.math.log(tau * (1 - tau) * rate) - loss, survival)
            )
    return model


def measure(design, table, tau, is_laplace):
    start = time.process_time()
    model = model_of(design, table, tau, is_laplace)
    built = time.process_time()
    compiled = nutpie.compile_pymc_model(model)
    ready = time.process_time()
    result = nutpie.sample(compiled, draws=500, tune=400, chains=1, seed=1, progress_bar=False)
    seconds = time.process_time() - ready
    draws, truth = result["posterior"]["quantile"], table.truth(tau)[::4]
    low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return {
        "covered": np.mean((low < truth) & (truth < high)),
        "squared_error": np.mean((draws.to_numpy().mean(axis=(0, 1)) - truth) ** 2),
        "ess": float(pm.stats.ess(xr.Dataset({"quantile": draws}))["quantile"].median()),
        "diverging": float(result["sample_stats"]["diverging"].mean()),
        "building": built - start,
        "compiling": ready - built,
        "sampling": seconds,
    }


def run(designs, errors, n_tables):
    done = set(pd.read_csv(RESULTS)[KEYS].itertuples(index=False)) if RESULTS.exists() else set()
    for number, error, tau, design in product(range(n_tables), errors, (0.1, 0.5, 0.9), designs):
        if (key := (design, error, tau, number)) not in done:
            rng = np.random.default_rng([*f"{design} {error} {tau}".encode(), number])
            table = DESIGNS[design](errors[error], rng)
            lines = [
                dict(zip(KEYS, key, strict=True), likelihood=name)
                | measure(design, table, tau, name == "laplace")
                for name in ("tilted", "laplace")
            ]
            pd.DataFrame(lines).to_csv(
                RESULTS, mode="a", header=not RESULTS.exists(), index=False, float_format="%.4g"
            )


def report():
    """Speed is for PyMC's default of 8,000 steps, with the pilot and without compiling."""
    results = pd.read_csv(RESULTS).set_index(["likelihood", *KEYS])
    results["speed"] = results["ess"] / (results["sampling"] + results["building"] * 900 / 8000)
    ours, laplace = results.loc["tilted"], results.loc["laplace"]
    table = pd.DataFrame(
        {
            "covered": ours["covered"],
            "laplace_covered": laplace["covered"],
            "diverging": ours["diverging"],
            "rmse_ratio": np.log(ours["squared_error"] / laplace["squared_error"]) / 2,
            "speed_ratio": np.log(ours["speed"] / laplace["speed"]),
        }
    )
    for by in ("design", "error", "tau", np.zeros(len(table))):
        means = table.groupby(by).mean().assign(tables=table.groupby(by).size())
        means[["rmse_ratio", "speed_ratio"]] = np.exp(means[["rmse_ratio", "speed_ratio"]])
        print(means.round(3).to_string(), end="\n\n")


def growth():
    for n_rows in (10**4, 10**5, 10**6):
        x, noise = np.random.default_rng(0).random((2, n_rows))
        tracemalloc.start()
        start = time.process_time()
        with pm.Model() as model:
            line = pm.Normal("start") + pm.Normal("slope") * x
            pmq.ConditionalQuantile("y", quantile=line, tau=0.9, observed=x - np.log(noise))
        building = time.process_time() - start
        model.logp()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        gradient, point = model.compile_dlogp(mode="NUMBA"), {"start": 2.3, "slope": 1.0}
        gradient(point)
        start = time.process_time()
        for _ in range(20):
            gradient(point)
        each = (time.process_time() - start) / 20
        print(f"{n_rows:>9,} rows: pilot {building:.1f} s, {peak / 1e6:.0f} MB; gradient {each * 1e3:.2f} ms")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--tables", type=int, default=1)
    parser.add_argument("--held-out", action="store_true")
    parser.add_argument("--growth", action="store_true")
    given = parser.parse_args()
    if given.growth:
        growth()
    else:
        run(given.designs, HELD_OUT_ERRORS if given.held_out else ERRORS, given.tables)
        report()
