"""What a saved result means, which no later release may change.

``python -m tests.idata.saved_results`` writes whatever ``saved/`` lacks: a file in the current format for the
installed ArviZ line, and the meaning of any file that has none. Both stand for users' old results, so neither is
ever written again. Draws are compared in distribution, so another use of the random stream needs no new files.
"""

import json
import sys
from importlib.metadata import version
from pathlib import Path

import arviz as az
import numpy as np
from scipy.special import softmax

import pymc_quantile as pmq
from pymc_quantile.core.edges import midpoints
from pymc_quantile.data.counting import group_counts
from pymc_quantile.idata.record import FORMAT_VERSION, read_record
from tests.monte_carlo import Z_LIMIT
from tests.results.examples import ALPHA, CONCENTRATION, fitted, three_groups

FOLDER = Path(__file__).parent / "saved"
SUMMARY = ["mean", "median", "sd", "lower", "upper", "rows", "censored", "sample_quantile", "ess", "r_hat"]
RANKS = ["rank", "rank_mean", "rank_lower", "rank_upper", "prob_first"]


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
    return pmq.fit(frame, "wait", "site", [0.4, 0.7], right_censored="cut", support=range(25), **settings)


def tables(idata):
    summary, ranks = pmq.summary(idata), pmq.ranks(idata)
    return {
        "summary": summary[SUMMARY].to_numpy(float).tolist(),
        "ranks": ranks[RANKS].to_numpy(float).tolist(),
        "text": [str(summary.index.tolist()), summary.attrs["unit"], summary.attrs["n_dropped"]],
    }


def distributions(idata, draws, seed):
    """The mean and standard error of draws that each function makes."""
    options = {"draws": draws, "random_seed": seed}
    theta = pmq.draw_theta(idata, **options)
    made = {
        "theta": theta.cumsum("support").isel(support=slice(0, -1, 3)),
        "future": pmq.predict(idata, **options),
        "new quantile": pmq.predict_quantile(idata, **options),
    }
    # Shapes that differ by group leave a new group without any.
    if read_record(idata).theta_prior.n_groups == 1:
        made["new"] = pmq.predict(idata, new_groups="other", **options)
    if made["future"].attrs["binned"]:
        # A value stands for its cell, however it is placed within that.
        support = theta["support"].to_numpy()
        for name in {"future", "new"} & set(made):
            made[name] = made[name].copy(data=support[np.searchsorted(midpoints(support), made[name])])
    return {
        name: [values.mean("draw").values.tolist(), (values.std("draw").values / draws**0.5).tolist()]
        for name, values in made.items()
    }


def own_posterior(idata):
    """From the likelihood that the record stands for, at its first level, under its prior and with no pooling."""
    record = read_record(idata)
    logs = record.theta_prior.log_table(group_counts(record.data)[0], record.tau[0])
    return softmax(logs + np.log(np.atleast_2d(record.prior)[0]), axis=1)


def largest_gap(found, expected):
    """Between two results of `distributions`, in standard errors."""
    pairs = (np.array([found[name], expected[name]]) for name in expected)
    return max(np.max(np.abs(a - b) / (np.hypot(s, t) + 1e-4)) for (a, s), (b, t) in pairs)


def answers(idata):
    """What the same code must give again, exactly, after a result is saved and opened."""
    plots = [
        getattr(pmq, f"plot_{name}")(idata, tau=0.4) for name in ("intervals", "cdf", "mixing", "shrinkage")
    ]
    return {
        **tables(idata),
        "future": pmq.predict(idata, draws=8, random_seed=1).to_numpy().tolist(),
        "new": pmq.predict(idata, new_groups="other", draws=8, random_seed=1).to_numpy().tolist(),
        "plots": [[*ax.get_xlim(), *ax.get_ylim()] for ax in plots],
        "plot text": [[ax.get_xlabel(), ax.get_ylabel()] for ax in plots],
    }


def assert_same(found, expected):
    for name, value in found.items():
        if name.endswith("text"):
            assert value == expected[name]
        else:
            np.testing.assert_allclose(value, expected[name], rtol=1e-9, err_msg=name)


def assert_same_meaning(idata, path):
    expected = json.loads(path.with_suffix(".json").read_text())
    assert_same(tables(idata), expected)
    np.testing.assert_allclose(
        own_posterior(idata), expected["own posterior"], atol=2e-5, err_msg="likelihood"
    )
    gap = largest_gap(distributions(idata, 1000, seed=2), expected["distributions"])
    assert gap < Z_LIMIT, f"{gap:.1f} standard errors off"


def write_missing_files():
    newest = FOLDER / f"format_{FORMAT_VERSION}_arviz_{version('arviz')[0]}.nc"
    if not newest.exists():
        example_with_shapes().to_netcdf(str(newest))
    for path in sorted(FOLDER.glob("*.nc")):
        if not path.with_suffix(".json").exists():
            idata = az.from_netcdf(str(path))
            meaning = tables(idata) | {"distributions": distributions(idata, 20_000, seed=1)}
            meaning["own posterior"] = own_posterior(idata).round(7).tolist()
            path.with_suffix(".json").write_text(json.dumps(meaning) + "\n")


if __name__ == "__main__":
    if paths := sys.argv[1:]:
        print(json.dumps([answers(az.from_netcdf(path)) for path in paths]))
    else:
        write_missing_files()
