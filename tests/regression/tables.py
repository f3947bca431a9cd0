"""Small tables, and quick fits of them."""

import numpy as np
import pandas as pd

import pymc_quantile as pmq

QUICK = {"draws": 300, "tune": 50, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def regress(*arguments, **options):
    return pmq.regress(*arguments, **(QUICK | options))


def patients(seed=0, n_centres=12, size=20):
    """The median is 10 + 2 x − 1 [old] + the centre's effect, and the spread is 1 + x."""
    rng = np.random.default_rng(seed)
    n_rows = n_centres * size
    centre = np.repeat(np.arange(n_centres), size)
    frame = pd.DataFrame({"centre": [f"c{code:02}" for code in centre], "x": rng.random(n_rows)})
    frame["arm"] = np.tile(["new", "old"], n_rows // 2)
    frame["median"] = 10 + 2 * frame["x"] - (frame["arm"] == "old") + rng.normal(0, 0.7, n_centres)[centre]
    return frame.assign(y=frame["median"] + (1 + frame["x"]) * rng.normal(size=n_rows))


def assert_near(table, truth, errors=3.5):
    z = (table["mean"].to_numpy() - truth) / table["sd"].to_numpy()
    assert np.abs(z).max() < errors, f"{z} standard deviations off:\n{table.to_string()}"
