"""Real tables, split at random into rows to fit and rows to score."""

from importlib.resources import files

import numpy as np
import pandas as pd

from benchmarks.cricket import load_cricket

# The share of rows that is fitted.
REAL = {"cricket": 0.5, "flights": 0.5, "flights_tenth": 0.1}


def split(name, replicate):
    """Values and groups to fit, those to score, and the number of groups. Not-outs count as scores."""
    if name == "cricket":
        frame = load_cricket()[0]
        value, label = frame["runs"], frame["player"]
    else:
        frame = pd.read_csv(files("pymc_quantile") / "datasets" / "nyc_flight_delays.csv")
        value, label = frame["arr_delay"], frame["dest"]
    group, labels = pd.factorize(label, sort=True)
    value = value.to_numpy(dtype=np.float64)
    order = np.random.default_rng(replicate).permutation(len(value))
    fitted, scored = np.split(order, [round(REAL[name] * len(value))])
    return (value[fitted], group[fitted]), (value[scored], group[scored]), len(labels)


def pinball(estimate, value, group, tau):
    """The mean check loss of each group's estimate on its rows."""
    residual = value - estimate[group]
    return float(np.mean(residual * (tau - (residual < 0))))
