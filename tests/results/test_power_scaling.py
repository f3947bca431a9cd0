import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pmq
from pymc_quantile.idata.record import build_result
from tests.monte_carlo import assert_mean, flat
from tests.results.examples import ALPHA, table


def test_a_power_of_a_dirichlets_entry_scales_its_concentration():
    concentration, counts, power = np.array([0.001, 0.02, 0.5, 2]), np.array([0, 0, 3, 1]), 1.3
    weights = np.random.default_rng(0).dirichlet(concentration + counts, (1, 100_000))
    with pm.Model() as model:
        pm.Dirichlet("w", concentration)
    logs = pmq.add_log_prior(build_result({"w": weights}, coords={}, dims={}), model).log_prior["w"].values[0]
    tilt = np.exp((power - 1) * logs)
    expected = stats.dirichlet.mean(power * concentration + counts)
    assert (weights == 0).any() and abs(weights[0, :, 3].mean() - expected[3]) > 0.03
    assert_mean((tilt / tilt.mean())[:, None] * (weights[0, :, 2:] - expected[2:]), 0)


def test_only_the_top_level_counts(uncompiled):
    data = table([[1, 2, 0, 1], [0, 1, 1, 0]])
    with pm.Model(coords=data.coords) as model:
        p = pm.math.softmax(pm.Normal("slope") * np.arange(4))
        pmq.QuantileLikelihood("y", pm.Categorical("k", p, dims="group"), ALPHA, 0.5, observed=data)
    draws = {"slope": np.linspace(-1, 1, 5)[None], "k": np.ones((1, 5, 2), int)}
    idata = pmq.add_log_prior(build_result(draws, coords=data.coords, dims={"k": ["group"]}), model)
    assert list(idata.log_prior.data_vars) == ["slope"]
    np.testing.assert_allclose(idata.log_prior["slope"][0], stats.norm.logpdf(flat(idata, "slope")))
    with pytest.raises(ValueError, match="free variables"):
        pmq.add_log_prior(idata, model, var_names=["y"])
    with pytest.raises(ValueError, match="no draws of 'weights'"):
        pmq.add_log_prior(idata, pmq.build_model(data))
