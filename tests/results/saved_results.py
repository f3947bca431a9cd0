"""The answers that must survive saving.

``python -m tests.results.saved_results`` adds a file for the current format and ArviZ line to ``saved/``.
Those already there stand for users' old results, and are never written again. After a deliberate change to
the answers, such as another use of the random stream, delete the JSON files and run it on both lines.
"""

import json
import sys
from importlib.metadata import version
from pathlib import Path

import arviz as az
import numpy as np

from pymc_quantile import fit, results
from pymc_quantile.models.record import FORMAT_VERSION
from tests.results.examples import ALPHA, CONCENTRATION, fitted, three_groups

FOLDER = Path(__file__).parent / "saved"


def example(labels):
    data = three_groups(labels, unit="days", binned=True, value_name="wait", n_dropped=2)
    return fitted(data, [0.4, 0.7], ALPHA, CONCENTRATION, draws=20)


def example_with_shapes():
    rng = np.random.default_rng(0)
    group = np.repeat(list("abcdefghij"), 16)
    frame = {
        "wait": rng.poisson(np.repeat(np.arange(3, 13), 16)),
        "site": group,
        "cut": rng.random(160) < 0.2,
    }
    settings = {"draws": 20, "chains": 2, "random_seed": 1, "compute_convergence_checks": False}
    return fit(frame, "wait", "site", [0.4, 0.7], right_censored="cut", support=range(25), **settings)


def tables(idata):
    summary, ranks = results.summary(idata), results.ranks(idata)
    return {
        "summary": summary.to_numpy(float).tolist(),
        "ranks": ranks.to_numpy(float).tolist(),
        "text": [str(summary.index.tolist()), list(summary.columns), summary.attrs],
    }


def answers(idata):
    plots = {
        name: getattr(results, name)(idata, tau=0.4)
        for name in ("plot_intervals", "plot_cdf", "plot_mixing", "plot_shrinkage")
    }
    return {
        **tables(idata),
        "future": results.predict(idata, draws=8, random_seed=1).to_numpy().tolist(),
        "new": results.predict(idata, new_groups="other", draws=8, random_seed=1).to_numpy().tolist(),
        "plots": [[*ax.get_xlim(), *ax.get_ylim()] for ax in plots.values()],
        "plot text": [[ax.get_xlabel(), ax.get_ylabel()] for ax in plots.values()],
    }


def assert_same(found, expected):
    for name, value in found.items():
        if name.endswith("text"):
            assert value == expected[name]
        else:
            np.testing.assert_allclose(value, expected[name], rtol=1e-9, err_msg=name)


def write_missing_files():
    path = FOLDER / f"format_{FORMAT_VERSION}_arviz_{version('arviz')[0]}.nc"
    if not path.exists():
        example_with_shapes().to_netcdf(str(path))
    if not path.with_suffix(".json").exists():
        path.with_suffix(".json").write_text(json.dumps(answers(az.from_netcdf(str(path)))) + "\n")


if __name__ == "__main__":
    if paths := sys.argv[1:]:
        print(json.dumps([answers(az.from_netcdf(path)) for path in paths]))
    else:
        write_missing_files()
