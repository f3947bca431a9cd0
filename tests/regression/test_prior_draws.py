"""A regression's prior predictive values, against PyMC's draws from the same priors."""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_quantile as pmq
from pymc_quantile.compat import get_group, new_result, set_group
from pymc_quantile.idata.regression_record import read_regression_record
from pymc_quantile.regression.build import stored_record
from tests.regression.tables import patients, regress

FORMULA = "y ~ arm + x + (1|centre)"
TIGHT = {
    "Intercept": pm.Normal.dist(100, 0.01),
    "arm": pm.Normal.dist(50, 0.01),
    "x": pm.Normal.dist(0, 0.01),
    "1|centre": pm.HalfNormal.dist(0.01),
}


def prior_values(idata, draws=500):
    return pmq.add_predictive(idata.copy(), draws=draws, random_seed=1).prior_predictive["y"].to_numpy()[0]


def pymc_prior(model, draws=1000):
    names = [own.name for own in [*model.free_RVs, *model.deterministics] if "offset" not in own.name]
    options = {"var_names": names, "random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    return get_group(pm.sample_prior_predictive(draws, model=model, **options), "prior")


def kept_prior(model, level=0):
    """The draws that a model hands on to its results."""
    stored = stored_record(model)
    return (
        read_regression_record(new_result({"posterior": xr.Dataset({"x": 0}), "constant_data": stored}))
        .levels[level]
        .prior
    )


def with_prior(idata, prior):
    idata = idata.copy()
    set_group(idata, "prior", prior)
    return idata


def assert_alike(ours, theirs):
    """Both are independent draws, by features."""
    assert stats.ks_2samp(ours, theirs, method="asymp").pvalue.min() > 0.002 / ours.shape[1]


def test_each_parameter_has_the_prior_of_the_pymc_model():
    priors = {"x": pm.Uniform.dist(1, 3), "1|centre": pm.Exponential.dist(5), "arm": stats.norm(-1, 0.3)}
    model = pmq.build_regression(FORMULA, patients(), [0.5, 0.8], priors=priors)
    prior = pymc_prior(model).sel(tau=0.8, chain=0)
    names, kept = ["Intercept", "arm", "x", "1|centre_sigma"], kept_prior(model, 1)
    ours, theirs = (np.column_stack([own[name] for name in names]) for own in (kept, prior))
    assert_alike(ours, theirs)
    # Sums depend on the correlations.
    assert_alike(ours.cumsum(axis=1), theirs.cumsum(axis=1))
    with pytest.raises(AssertionError):
        assert_alike(ours, 1.5 * theirs)


@pytest.mark.filterwarnings("ignore:The formula does not fit")
def test_tight_priors_move_the_values_of_a_saved_level(tmp_path):
    frame = patients()
    regress(FORMULA, frame, [0.5, 0.8], priors=TIGHT, draws=20).to_netcdf(str(tmp_path / "fit.nc"))
    idata = pmq.add_predictive(az.from_netcdf(str(tmp_path / "fit.nc")).sel(tau=0.8), random_seed=1)
    arms = frame.set_index("y")["arm"][idata.observed_data["y"].to_numpy()]
    below = idata.prior_predictive["y"].to_numpy() < np.where(arms == "old", 150, 100)
    assert below.mean() == pytest.approx(0.8, abs=0.015)


def test_a_smooth_has_prior_values_that_vary_as_its_scale_says():
    tight = {"Intercept": pm.Normal.dist(10, 0.001), "s(x)": pm.Normal.dist(0, 0.001)}
    spreads = []
    for scale in (100, 1000):
        priors = tight | {"s(x)_curve": pm.HalfNormal.dist(scale)}
        spreads.append(prior_values(regress("y ~ s(x)", patients(), priors=priors, draws=20)).std())
    assert spreads[1] / spreads[0] == pytest.approx(10, rel=0.05)


def test_the_users_own_prior_draws_are_used_if_they_suit(trial):
    prior = pymc_prior(pmq.build_regression(FORMULA, patients()), 50)
    moved = prior.assign(Intercept=prior["Intercept"] + 1000)
    assert np.median(prior_values(with_prior(trial, moved))) == pytest.approx(1010, abs=10)
    for unsuited in (moved[["Intercept"]], moved.isel({"centre__factor_dim": [0, 1]})):
        with pytest.warns(UserWarning, match="`idata.prior` is not used"):
            np.testing.assert_array_equal(prior_values(with_prior(trial, unsuited)), prior_values(trial))


def test_priors_that_are_not_known_give_a_warning_and_no_values(trial):
    model = pmq.build_regression("y ~ x", patients(), priors={"x": pm.Flat.dist()})
    assert not kept_prior(model)
    saved, fixed = az.from_netcdf(Path(__file__).parent / "format_4.nc"), trial.copy()
    set_group(fixed, "posterior", get_group(trial, "posterior").drop_vars("1|centre_sigma"))
    for idata in (saved, fixed):
        with pytest.warns(UserWarning, match="No prior predictive values"):
            pmq.add_predictive(idata)
        assert get_group(idata, "prior_predictive") is None
        assert get_group(idata, "posterior_predictive") is not None


def test_a_normal_prior_on_one_coefficient_wins_over_its_terms_other_family():
    priors = {"g[b]": pm.Normal.dist(-9, 0.01), "g": pm.Uniform.dist(5, 5.1)}
    model = pmq.build_regression("y ~ g", patients().assign(g=list("abc") * 80), priors=priors)
    for draws in (pymc_prior(model, 20)["g"][0], kept_prior(model)["g"]):
        assert np.abs(draws - np.array([-9, 5.05])).max() < 0.06
