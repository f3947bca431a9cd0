"""From the study's rows to its scores, which results.csv holds."""

import numpy as np
import pandas as pd

from benchmarks.calibration.designs import FEW, FULL, LONE
from benchmarks.calibration.families import COUNTS, FAMILIES

CONTINUOUS = [name for name in FAMILIES if name not in COUNTS]
SIZE_CLASSES = {"1 to 3": (1, 3), "4 to 10": (4, 10), "11 to 30": (11, 30), "31 to 1,000": (31, 1000)}
METHODS = {"ours": "`fit`", "laplace": "asymmetric Laplace", "sample": "sample quantile"}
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
            row["open"] = own["open"].mean()
            for rival in (name for name in _RIVALS.get(method, ()) if name in methods):
                row[f"rmse_over_{rival}"], row[f"rmse_over_{rival}_error"] = _ratio(own, methods[rival])
            scores.append(row)
    return pd.DataFrame(scores)


def score_by_size(rows):
    """Coverage over all continuous families, by the size of the group, and in each smaller design."""
    rows = rows[rows["table"].isin(FAMILIES) & ~rows["table"].isin(COUNTS)]
    grouped = rows[(rows["design"] == FULL) & rows["method"].isin(METHODS)]
    classes = {name: grouped[grouped["size"].between(*ends)] for name, ends in SIZE_CLASSES.items()}
    classes |= {design: rows[rows["design"] == design] for design in (*LONE, *FEW)}
    return pd.DataFrame(
        {"method": method, "table": name, "censoring": censoring, "tau": tau, **_coverage(part)}
        for name, own in classes.items()
        for (method, censoring, tau), part in own.groupby(["method", "censoring", "tau"])
    )


def score_lowest_families(rows):
    """In each design of a few groups, the family that covers least over the levels up to 0.9."""
    inner = rows[rows["design"].isin(FEW) & (rows["tau"] <= 0.9)]
    scores = []
    for design, part in inner.groupby("design", sort=False):
        family = part.groupby("table")["covered"].mean().idxmin()
        lowest = _coverage(part[part["table"] == family])
        scores.append({"method": "ours", "table": f"{design}, lowest family: {family}", **lowest})
    return pd.DataFrame(scores)


def with_saved_rivals(scores, rows, saved):
    """Take the slow rivals' scores from an earlier run. The tables are the same, so the ratios of errors are exact."""
    rivals = saved[saved["method"].isin(["laplace", "oracle"])]
    ours, scores = (
        rows[(rows["method"] == "ours") & (rows["design"] == FULL)],
        scores.set_index(["method", *_KEYS]),
    )
    by_kind = dict(list(ours.groupby(_KEYS)))
    for rival in rivals[rivals["table"].isin(FAMILIES) & (rivals["rmse"] > 0)].itertuples():
        key = rival.table, rival.censoring, rival.tau
        shared = by_kind[key][by_kind[key]["replicate"] < rival.replicates]
        scores.loc[("ours", *key), f"rmse_over_{rival.method}"] = (
            shared["squared_error"].mean() ** 0.5 / rival.rmse
        )
    return pd.concat([scores.reset_index(), rivals], ignore_index=True)


def all_scores(rows):
    return pd.concat([score(rows), score_by_size(rows), score_lowest_families(rows)], ignore_index=True)
