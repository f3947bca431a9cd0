"""Tables that no one shape fits get what their rows show."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.regression.quantile_regression import QuantReg

import pymc_quantile as pmq
from benchmarks.regression import hard_designs
from tests.regression.tables import assert_near, patients, regress


def plain(n_rows=300):
    x, z, w = np.random.default_rng(0).normal(size=(3, n_rows))
    return pd.DataFrame({"x": x, "z": z, "w": w, "y": x + z})


def standard_errors_off(table, tau):
    layout, options = table.layout, {"event": "event"} if table.layout.censored else {}
    with warnings.catch_warnings(action="ignore"):
        idata = regress(layout.formula, table.frame, tau, layout.link, draws=150, **options)
    draws = pmq.predict_quantile(idata, new_data=table.frame[::10], draws=300).to_numpy()
    draws = np.log(draws) if layout.link == "log" else draws
    return (np.median(draws, axis=0) - table.truth(tau)[1][::10]) / stats.iqr(draws, axis=0, scale="normal")


@pytest.mark.parametrize("make", hard_designs.HARD | hard_designs.CURVES, ids=lambda make: make.__name__)
def test_the_quantiles_are_found(make):
    """One line has two degrees of freedom, and would pass the bound by chance once in 50. So there are two tables."""
    tau = (hard_designs.HARD | hard_designs.CURVES)[make][-1]
    errors = np.array([standard_errors_off(make(np.random.default_rng(seed), tau), tau) for seed in (2, 3)])
    assert 0.1 < np.sqrt(np.mean(errors**2)) < 2


def test_a_covariate_far_out_does_not_tighten_the_prior_on_its_slope():
    rng = np.random.default_rng(0)
    x = np.append(rng.lognormal(size=1999), 1000)
    y = np.append(x[:-1] * (1 + rng.normal(size=1999)), 0)
    assert_near(pmq.coefficients(regress("y ~ x", {"x": x, "y": y}, 0.9)), [0, 2.28])


def test_one_more_row_makes_no_jump():
    rng = np.random.default_rng(1)
    x = rng.random(5000)
    frame = pd.DataFrame({"x": x, "y": rng.poisson(3 + 0.5 * x)})
    fewer, more = (pmq.coefficients(regress("y ~ x", frame[:n], draws=1000)) for n in (4999, 5000))
    np.testing.assert_allclose(fewer[["lower", "upper"]], more[["lower", "upper"]], atol=0.03)
    assert_near(more.loc[["x"]], 0.5)


def test_counted_rows_give_the_draws_of_repeated_ones():
    frame = patients().round(0)[["y", "x", "arm"]]
    counted = frame.value_counts().reset_index()
    one, other = regress("y ~ arm + scale(x)", frame), regress("y ~ arm + scale(x)", counted, count="count")
    np.testing.assert_allclose(one.posterior["scale(x)"], other.posterior["scale(x)"])


def test_patterns_with_two_humps_follow_the_upper_one():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"a": np.repeat(list("pqrs"), 49), "y": rng.normal(size=196) + 50 * (rng.random(196) < 0.3)}
    )
    np.testing.assert_allclose(pmq.coefficients(regress("y ~ 0 + a", frame, 0.9))["median"], 50.4, atol=1.2)


def test_the_quantile_stays_out_of_a_gap_that_few_rows_lie_beyond():
    rng = np.random.default_rng(1)
    x = rng.normal(size=200)
    y = 2 * x + rng.normal(size=200) + 50 * (rng.random(200) < 0.1)
    idata = regress("y ~ x", {"x": x, "y": y}, 0.95)
    assert pmq.coefficients(idata).loc["Intercept", "median"] == pytest.approx(50, abs=2.5)


def test_a_line_through_an_upper_hump_is_as_accurate_as_quantregs():
    squares = []
    for rng in np.random.default_rng(0).spawn(50):
        frame = hard_designs.upper_hump(rng, 0.9).frame
        ours = pmq.coefficients(regress("y ~ x", frame, 0.9))["mean"].to_numpy()
        theirs = QuantReg(frame["y"], frame.assign(one=1)[["one", "x"]]).fit(0.9).params.to_numpy()
        squares.append(((np.array([ours, theirs]) - [50, 2]) ** 2).sum(axis=1))
    ours, theirs = np.sqrt(np.mean(squares, axis=0))
    assert ours < 1.3 * theirs


@pytest.mark.parametrize("seed", [5, 15, 17, 28])
def test_a_line_stays_on_a_hump_that_barely_holds_the_quantile(seed):
    """These tables have 47 to 55 rows in the upper hump, and 40 lie above the quantile."""
    rng = np.random.default_rng([seed, 400, 200])
    x = rng.normal(size=400)
    y = 2 * x + rng.normal(size=400) + 200 * (rng.random(400) < 0.14)
    found = pmq.coefficients(regress("y ~ x", {"x": x, "y": y}, 0.9))["median"]
    # QuantReg's errors on them reach 1.5.
    np.testing.assert_allclose(found, [200 + stats.norm.ppf(0.04 / 0.14), 2], atol=2)


def test_a_detection_limit_just_below_the_quantile_is_no_point_mass():
    """The limit hides 58% of one arm, whose 0.6 quantile has a standard error of 0.052."""
    for seed in range(16):
        rng = np.random.default_rng(seed)
        x = rng.random(1200).round()
        y = 10 + 2 * x + (1 + x) * rng.normal(size=1200)
        with warnings.catch_warnings(action="ignore"):
            idata = regress(
                "y ~ x", {"x": x, "y": np.maximum(y, 10.2), "low": y < 10.2}, 0.6, left_censored="low"
            )
        draws = idata.posterior["Intercept"].to_numpy()
        assert 0.026 < stats.iqr(draws, scale="normal") < 0.104
        assert np.median(draws) == pytest.approx(np.quantile(y[x == 0], 0.6), abs=0.052)


def test_most_rows_may_lie_exactly_on_the_line():
    frame = plain()
    with warnings.catch_warnings(action="error"):
        idata = regress("y ~ x", frame.assign(y=1 + 2 * frame.x + frame.z * (frame.w > 0.5)))
    np.testing.assert_allclose(pmq.coefficients(idata)[["lower", "upper"]].T, [[1, 2]] * 2, atol=0.01)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + (1|g)"])
def test_a_fill_value_is_one_row_above_the_quantile(formula):
    frame = plain().assign(g=np.arange(300) % 10)
    frame.loc[5, "y"] = 1e20
    table = pmq.coefficients(regress(formula, frame))
    assert_near(table, [0, 1])
    assert table["sd"].max() < 0.15


def test_values_of_zero_and_one():
    arm = np.repeat(["u", "v"], 1000)
    y = 1 * (np.random.default_rng(2).random(2000) < np.where(arm == "u", 0.05, 0.3))
    table = pmq.summary(regress("y ~ arm", {"arm": arm, "y": y}, [0.5, 0.8]))
    assert table["lower"].tolist() == table["upper"].tolist() == [0, 0, 0, 1]


def test_zeros_in_one_category_are_its_median():
    frame = plain(1000).assign(plan=np.where(np.arange(1000) < 80, "free", "paid"))
    frame["y"] = np.exp(3 + 0.3 * frame.x + 0.6 * frame.z) * (np.arange(1000) >= 49)
    with warnings.catch_warnings(action="ignore"):
        idata = regress("y ~ x + plan", frame)
    assert float(pmq.predict_quantile(idata, new_data={"x": 0, "plan": "free"}).median()) == 0


def test_a_covariate_far_from_zero_and_the_powers_of_a_year():
    frame = plain().assign(clock=1.7e9 + 60 * plain().x, year=2015 + 2 * plain().x)
    assert_near(pmq.coefficients(regress("y ~ clock", frame)).loc[["clock"]], 1 / 60)
    raw, orthogonal = (
        pmq.predict_quantile(regress(f"y ~ {right}", frame, draws=1000), new_data={"year": [2013, 2018]})
        for right in ("year + I(year**2) + I(year**3)", "poly(year, 3)")
    )
    np.testing.assert_allclose(raw.mean("draw"), orthogonal.mean("draw"), atol=0.04)


def test_weights_that_differ_only_between_strata_cost_nothing():
    frame = plain(600).assign(region=np.repeat(list("abc"), 200), weight=np.repeat([100.0, 1, 1], 200))
    np.testing.assert_allclose(pmq.summary(regress("y ~ region", frame, survey_weight="weight"))["rows"], 200)


def test_a_result_has_statistics_and_a_log_likelihood_on_request():
    frame = plain().assign(y=np.exp(plain().y))
    idata = regress("y ~ x", frame, link="log", idata_kwargs={"log_likelihood": True}, blas_cores=1)
    assert idata.posterior.attrs["inference_library"] == "pymc_quantile"
    assert not idata.sample_stats["diverging"].any() and idata.sample_stats["energy"].std() > 0.5
    found = idata.log_likelihood["y"].mean(("chain", "draw")).to_numpy()
    truth = stats.lognorm(1, scale=np.exp(frame.x)).logpdf(frame.y)
    assert np.corrcoef(found, truth)[0, 1] > 0.97 and abs(np.mean(found - truth)) < 0.05
    assert az.loo(idata) is not None
