"""Coverage and error on simulated tables. The rivals are slow, so they get a share of the tables, and are cached."""

import itertools
import tempfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.regression import designs, rivals

LEVELS = (0.1, 0.5, 0.9)
_N_ROWS = 100
# No number in the model was chosen with these.
HELD_OUT = ("crossed", "trend", "many_rows", "log-exponential", "left-skewed")
WITH_RIVALS = ("trial", "small_groups", "schools", "crossed", "no_groups", "trend")


def _cached(method, table, tau, rows, seed):
    if method == "regress":
        return rivals.ours(table, tau, rows, seed)
    sources = b"".join(Path(module.__file__).read_bytes() for module in (designs, rivals))
    path = Path(
        tempfile.gettempdir(), "pymc_quantile_regression", f"{method}-{zlib.crc32(sources)}-{seed}-{tau}.npy"
    )
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        np.save(path, rivals.METHODS[method](table, tau, rows, seed)[0])
    return np.load(path), []


def _scores(answer, truth, quantiles):
    (estimate, lower, upper), n_rows = answer, len(quantiles)
    scores = {
        "quantiles covered": np.mean((lower[-n_rows:] <= quantiles) & (quantiles <= upper[-n_rows:])),
        "quantiles mse": np.mean((estimate[-n_rows:] - quantiles) ** 2),
    }
    if truth:
        # Each layout has an intercept, an effect, and a term with none.
        true = np.array(list(truth.values()))
        covered = (lower[:3] <= true) & (true <= upper[:3])
        scores |= {"coefficients covered": covered.mean(), "false effects": 1.0 - covered[2]}
        scores |= {
            "intercept mse": (estimate[0] - true[0]) ** 2,
            "slopes mse": np.mean((estimate[1:3] - true[1:]) ** 2),
        }
    return scores


def run(layouts, replicates, methods):
    records = []
    for layout, (i, error), (j, action) in itertools.product(
        layouts, enumerate(designs.ERRORS), enumerate(designs.ACTIONS)
    ):
        for replicate, (k, tau) in itertools.product(range(replicates), enumerate(LEVELS)):
            case = {"layout": layout, "errors": error, "action": action, "tau": tau, "replicate": replicate}
            seed = zlib.crc32(repr(case).encode())
            table = designs.simulate(layout, error, action, seed)
            rows = np.linspace(0, len(table.frame) - 1, _N_ROWS).astype(int)
            truth, quantiles = table.truth(tau)
            # A Latin square: each pair of errors, action and level meets the rivals equally often.
            is_shared = layout in WITH_RIVALS and replicate == 0 and (i + j + k) % 3 == 0
            for method in methods:
                if method == "regress" or is_shared:
                    answer, messages = _cached(method, table, tau, rows, seed)
                    marks = {"warned": any("does not fit" in text for text in messages), "shared": is_shared}
                    records.append(
                        case | {"method": method} | marks | _scores(answer, truth, quantiles[rows])
                    )
    return pd.DataFrame(records)


def report(records):
    """Tables of our coverage, and of all methods on the tables that they share."""
    rates = ["coefficients covered", "quantiles covered", "false effects", "warned"]
    ours = records[records["method"] == "regress"].assign(all="all")
    ours["held out"] = np.where(
        ours["layout"].isin(HELD_OUT) | ours["errors"].isin(HELD_OUT), "held out", "tuning"
    )
    parts = [ours.groupby(by, sort=False) for by in ("all", "held out", "layout", "errors", "action", "tau")]
    tables = [pd.concat((100 * part[rates].mean()).assign(fits=part.size()) for part in parts).round(1)]
    tables.append((100 * ours.groupby(["action", "tau"], sort=False)[rates].mean()).round(1))
    shared = records[records["shared"]]
    if len(ours) and shared["method"].nunique() > 1:
        means = shared.groupby(["layout", "method"], sort=False).mean(numeric_only=True)
        errors = np.sqrt(means.filter(like="mse"))
        relative = errors.div(errors.xs("regress", level="method"), level="layout")
        table = (100 * means[rates[:2]]).join(
            relative.rename(columns=lambda name: name.replace("mse", "RMSE"))
        )
        tables += [table.round(2), table.groupby("method", sort=False).mean().round(2)]
    return "\n\n".join(table.to_string() for table in tables)
