"""The PyMC model of a regression is an ordinary model."""

import numpy as np
import pymc as pm
import pytest

import pymc_quantile as pmq
from pymc_quantile.compat import get_group, new_result
from tests.regression.tables import patients, regress

QUICK = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False, "random_seed": 1}


def as_sampled(model, idata):
    """The draws of the model's free variables that give the result's coefficients, for a model with no groups."""
    [free] = model.free_RVs
    names = [own.name for own in model.deterministics]
    at = [
        np.hstack(pm.draw([fixed[name] for name in names], mode="FAST_COMPILE"))
        for fixed in (
            pm.do(model, {free.name: point})
            for point in np.vstack([np.zeros(len(names)), np.eye(len(names))])
        )
    ]
    posterior = get_group(idata, "posterior")
    wanted = np.dstack([posterior[name] for name in names])
    draws = (wanted - at[0]) @ np.linalg.inv(np.array(at[1:]) - at[0])
    return new_result(
        {"posterior": posterior.assign({free.name: (("chain", "draw", "axis"), draws)})[[free.name]]}
    )


def test_pymc_predicts_at_the_rows_and_at_new_ones(uncompiled):
    frame = patients()
    model, idata = (
        pmq.build_regression("y ~ arm + x", frame, 0.8),
        regress("y ~ arm + x", frame, 0.8, draws=20),
    )
    sampled = as_sampled(model, idata)
    np.testing.assert_array_equal(model.rvs_to_values[model["y"]].data, frame["y"])
    values = get_group(pm.sample_posterior_predictive(sampled, model, **QUICK), "posterior_predictive")["y"]
    levels = np.array([0.1, 0.5, 0.9])
    shares = np.mean(frame["y"].to_numpy()[:, None] < np.quantile(values, levels), axis=0)
    assert (np.abs(shares - levels) < 3 * np.sqrt(levels * (1 - levels) / len(frame))).all()

    new = {"arm": ["old", "new"] * 50, "x": [0.1, 0.9] * 50}
    pm.set_data(pmq.regression_data(model, new), model)
    assert model["x_data"].get_value().tolist() == new["x"]
    values = get_group(pm.sample_posterior_predictive(sampled, model, **QUICK), "posterior_predictive")["y"]
    below = values.to_numpy() < pmq.predict_quantile(idata, new_data=new).mean("draw").to_numpy()
    np.testing.assert_allclose(below.reshape(-1, 2).mean(axis=0), 0.8, atol=0.04)


def test_a_new_group_is_sent_to_predict():
    model = pmq.build_regression("y ~ (1|centre)", patients(n_centres=3))
    assert pmq.regression_data(model, {"centre": "c02"})["centre__factor_data"].tolist() == [2]
    with pytest.raises(ValueError, match="For new groups use `predict`"):
        pmq.regression_data(model, {"centre": "another"})


@pytest.mark.long
def test_two_regressions_share_a_model():
    frame = patients(n_centres=5).assign(z=lambda own: -own["y"])
    with pm.Model():
        for name, size in (("y", 100), ("z", 80)):
            with pm.Model(name):
                pmq.build_regression(f"{name} ~ arm", frame[:size])
        idata = pm.sample(
            100, tune=100, chains=1, random_seed=1, quiet=True, compute_convergence_checks=False
        )
    for name, sign in (("y", 1), ("z", -1)):
        table = pmq.summary(pmq.regression_of(idata, name))
        np.testing.assert_allclose(table["median"], sign * frame.groupby("arm")["y"].median(), atol=1)
    with pytest.raises(ValueError, match="no regression that was built inside"):
        pmq.regression_of(idata, "w")
