import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_quantile as pmq
from tests import enumeration
from tests.monte_carlo import assert_frequencies, flat
from tests.shared_data import EXACT
from tests.small_models import ALPHA, PRIOR, TAU, assigned, sample, tabulate_cases


def fixed_prior_model(data, alpha, tau, prior, **options):
    with pm.Model(coords=data.coords) as model:
        k = pm.Categorical("k", prior, dims=data.group_dim)
        pmq.QuantileLikelihood("y", k, alpha, tau, observed=data, **options)
    return model


def enumerated(counts, alpha, tau, weights, factor):
    """The posterior of k and of each latent value; ``factor`` gives, for U, the weight of each k."""
    of_k, of_u = np.zeros(len(alpha)), np.zeros((len(weights), len(alpha)))
    for latent, _, term in enumeration.completions(counts, alpha, tau, weights):
        of_k += term * factor(latent)
        of_u[range(len(latent)), latent] += (term * factor(latent)).sum()
    return of_k / of_k.sum(), of_u / of_k.sum()


@pytest.mark.parametrize("impute", [False, True])
@pytest.mark.parametrize("case", EXACT["single"], ids=lambda case: case["name"])
@pytest.mark.long
def test_reference_posteriors_by_both_routes(case, impute):
    model = fixed_prior_model(
        tabulate_cases([case]), case["alpha"], case["tau"], case["prior"], impute=impute
    )
    assert_frequencies(flat(sample(model, 1500), "k")[:, 0], case["posterior"], 0.04)


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.long
def test_isolated_missingness(pooled):
    case = {"counts": [1, 1, 0, 0, 0, 0, 0, 0], "intervals": [[2, 5], [3, 6], [3, 5], [4, 6], [2, 3]]}
    alpha, prior, data = np.full(8, 1e-3), np.arange(1, 9) / 36, tabulate_cases([case])
    with pm.Model(coords=data.coords) as model:
        k = pm.Categorical("k", pm.Dirichlet("pi", 2 * prior) if pooled else prior, dims="g")
        pmq.QuantileLikelihood("y", k, alpha, 0.6, observed=data)
    assert assigned(model)["y_cell"] == "CensoredGibbs"
    weights = enumeration.interval_weights(case["intervals"], 8)
    of_k, of_u = enumerated(case["counts"], alpha, 0.6, weights, lambda _: prior)
    idata = sample(model, 6000)
    assert_frequencies(flat(idata, "k")[:, 0], of_k)
    assert_frequencies(flat(idata, "y_cell"), of_u)


@pytest.mark.long
def test_noisy_readings_are_imputed_by_row_in_the_datas_units():
    import pandas as pd

    frame, support = (
        pd.DataFrame({"x": [12.0, 31.0, 26.0]}, index=["a", "b", "c"]),
        np.array([10, 20, 30, 40]),
    )
    data = pmq.tabulate(frame, value="x", support=support, noise=stats.norm(0, 8))
    with fixed_prior_model(data, ALPHA, TAU, PRIOR, impute=True):
        idata = sample(step=pmq.CensoredGibbs())
    weights = stats.norm.pdf(frame[["x"]].to_numpy(), support, 8)
    of_k, of_u = enumerated([0] * 4, ALPHA, TAU, weights, lambda _: PRIOR)
    assert idata.posterior["y_row"].values.tolist() == ["a", "b", "c"]
    assert_frequencies(flat(idata, "k")[:, 0], of_k)
    assert_frequencies(flat(idata, "y_imputed") // 10 - 1, of_u)


@pytest.mark.long
def test_a_term_on_the_imputed_values_and_k():
    case = {"counts": [1, 0, 0, 1], "intervals": [[0, 2], [1, 2]]}
    with fixed_prior_model(tabulate_cases([case]), ALPHA, TAU, PRIOR, impute=True) as model:
        pm.Potential("tie", -pt.abs(model["y_imputed"].sum() - model["k"].sum()))
    weights = enumeration.interval_weights(case["intervals"], 4)
    of_k, of_u = enumerated(
        case["counts"], ALPHA, TAU, weights, lambda u: PRIOR * np.exp(-abs(sum(u) - np.arange(4)))
    )
    idata = sample(model, 1500)
    assert_frequencies(flat(idata, "k")[:, 0], of_k, 0.04)
    assert_frequencies(flat(idata, "y_cell"), of_u, 0.04)


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.long
def test_groups_that_share_one_quantile(fixed):
    cases = [
        {"counts": [1, 0, 0, 0], "intervals": [[1, 2], [0, 2]]},
        {"counts": [0, 0, 0, 1], "intervals": [[1, 2]]},
    ]
    with pm.Model():
        k = 2 if fixed else pm.Categorical("k", PRIOR)
        pmq.QuantileLikelihood("y", k, ALPHA, TAU, observed=tabulate_cases(cases), impute=True)
        idata = sample(draws=1500)
    weights = [enumeration.interval_weights(case["intervals"], 4) for case in cases]
    rest = (np.eye(4)[2] if fixed else PRIOR) * enumeration.likelihood(
        cases[1]["counts"], ALPHA, TAU, weights[1]
    )
    assert_frequencies(
        flat(idata, "y_cell")[:, :2],
        enumerated(cases[0]["counts"], ALPHA, TAU, weights[0], lambda _: rest)[1],
        0.04,
    )


@pytest.mark.parametrize("sampled_tau", [0.6, 0.4], ids=["right", "wrong on purpose"])
def test_simulation_based_calibration(sampled_tau):
    """Groups are independent replicates. θ comes from plain rejection, and windows do not depend on the values."""
    rng, alpha, prior, n_groups = np.random.default_rng(0), np.full(6, 0.15), np.arange(6, 0, -1) / 21, 400
    pool = rng.dirichlet(alpha, 40_000)
    truth, cells = rng.choice(6, n_groups, p=prior), (pool.cumsum(axis=1) < 0.6).sum(axis=1)
    values = np.array([rng.choice(6, 5, p=pool[rng.choice(np.flatnonzero(cells == k))]) for k in truth])
    widths, shifts = rng.integers(1, 4, values.shape), rng.integers(0, 6, values.shape)
    lower = (values + shifts) // widths * widths - shifts
    frame = {
        "g": np.repeat(range(n_groups), 5),
        "lower": lower.clip(0).ravel(),
        "upper": (lower + widths - 1).clip(0, 5).ravel(),
    }
    data = pmq.tabulate(frame, lower="lower", upper="upper", group="g", support=range(6))
    posterior = sample(fixed_prior_model(data, alpha, sampled_tau, prior), 190, tune=30, chains=1).posterior
    draws = posterior["k"].values[0, ::10]
    ranks = (draws < truth).sum(axis=0) + rng.integers((draws == truth).sum(axis=0) + 1)
    assert (stats.chisquare(np.bincount(ranks // 2, minlength=10)).pvalue > 1e-3) == (sampled_tau == 0.6)
