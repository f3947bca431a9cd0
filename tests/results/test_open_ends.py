"""Past all that the rows can show, an end is infinite, in every answer."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pmq

QUICK = {"chains": 1, "draws": 200, "cores": 1, "progressbar": False, "random_seed": 1}
ENDS = ["median", "lower", "upper"]


def ends(values, tau, prior=None, **options):
    return pmq.summary(pmq.quantile_posterior(pmq.tabulate(values, **options), tau, prior=prior))


@pytest.fixture(scope="module")
def trial():
    """Two arms in which most are cured, among six in which nobody is, and one that has only just started."""
    rng = np.random.default_rng(0)
    arm = np.repeat([*"abcdef", "cured", "also cured", "young"], [60] * 8 + [2])
    life = np.where(
        np.char.endswith(arm, "cured") & (rng.random(len(arm)) < 0.8), np.inf, rng.exponential(60, len(arm))
    )
    end = np.select([np.char.endswith(arm, "cured"), arm == "young"], [200, 1], np.inf)
    return pmq.fit(np.minimum(life, end).round(), group=arm, event=life < end, **QUICK)


def test_a_cured_group_is_open_and_the_others_are_not(trial, tmp_path):
    trial.to_netcdf(tmp_path / "trial.nc")
    for result in (trial, az.from_netcdf(tmp_path / "trial.nc"), pmq.group_posterior(trial)):
        table = pmq.summary(result)
        assert np.isposinf(table.loc["cured", ["mean", "median", "sd", "upper"]].astype(float)).all()
        assert 190 < table.loc["cured", "lower"] <= 201
        assert np.isfinite(table.loc[list("abcdef"), ["mean", *ENDS]]).all(axis=None)
        assert np.isfinite(table.loc["young", "median"])
    assert pmq.summary(trial, groups="cured")["upper"].item() == np.inf
    assert np.isfinite(trial.posterior["beta"]).all()
    assert "inf" in str(pmq.summary(trial))


def test_comparisons_with_an_open_quantile(trial):
    up, down = (pmq.contrast(trial, *pair, "ratio").iloc[0] for pair in (("cured", "a"), ("a", "cured")))
    assert up["median"] == up["upper"] == np.inf and 2 < up["lower"] < 200 / 30 and up["prob_greater"] == 1
    assert down["lower"] == 0 and down["upper"] == pytest.approx(1 / up["lower"], rel=0.05)
    both = pmq.contrast(trial, "cured", "also cured").iloc[0]
    assert (both["lower"], both["upper"]) == (-np.inf, np.inf) and np.isnan(both["median"])
    assert (
        np.isnan(pmq.prob_greater(trial, "cured", "also cured"))
        and pmq.prob_greater(trial, "cured", "a") == 1
    )
    for ascending, places in ((False, [1, 2]), (True, [7, 8])):
        ranked = pmq.ranks(trial, groups=[*"abcdef", "cured", "also cured"], ascending=ascending)
        assert list(ranked.loc["cured", ["rank_lower", "rank_upper"]]) == places


def test_probabilities_and_shares_past_the_last_row(trial):
    with pytest.warns(UserWarning, match="past all that the rows can show"):
        chance = pmq.prob_above(trial, 1e6)
    assert chance["cured"] > 0.95 and chance["a"] < 1e-3
    last, later = (pmq.exceedance(trial, time).loc["cured"] for time in (199, 1e6))
    assert later["lower"] == 0 and later["upper"] == pytest.approx(last["upper"], abs=0.02)
    assert 0.1 < np.isinf(pmq.predict_quantile(trial, random_seed=1)).mean() < 0.5


@pytest.mark.parametrize("plot", ["intervals", "cdf", "mixing", "shrinkage"])
def test_plots_keep_finite_axes(trial, plot):
    ax = getattr(pmq, f"plot_{plot}")(trial)
    ax.figure.canvas.draw()
    assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()
    if plot == "intervals":
        assert ax.collections[0].get_segments()[0][1, 0] == ax.get_xlim()[1]


def test_a_band_of_levels_runs_to_the_frame():
    array = pmq.quantile_posterior(pmq.tabulate(np.arange(50.0)), [0.5, 0.999])
    ax = pmq.plot_quantile_function(array)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == ax.get_ylim()[1] > 49


@pytest.mark.parametrize(
    ("sizes", "tau", "is_open"),
    [
        ([10], 0.9, False),
        ([9], 0.9, True),
        ([50], 0.999, True),
        ([200], 0.99, True),
        ([1, 400], 0.99, False),
        ([5] * 8, 0.9, False),
    ],
)
def test_exact_values_bound_a_level_if_enough_of_them_are_expected_beyond_it(sizes, tau, is_open):
    group = np.repeat(range(len(sizes)), sizes)
    values = stats.norm.ppf((np.random.default_rng(0).permutation(len(group)) + 0.5) / len(group))
    high, low = ends(values, tau, group=group), ends(-values, 1 - tau, group=group)
    assert np.isposinf(high["upper"]).all() == np.isneginf(low["lower"]).any() == is_open
    assert np.isfinite(high["lower"]).all() and np.isfinite(low["upper"]).all()
    assert not is_open or high["lower"].item() <= values.max()


def test_non_detects_reach_zero_and_a_prior_closes_an_end():
    values = np.r_[[2.0] * 30, np.linspace(2.1, 9, 10)]
    row = ends(values, 0.5, left_censored=values == 2).iloc[0]
    assert row["lower"] == row["median"] == 0 and 1.9 < row["upper"] < 2.2
    with pytest.warns(UserWarning, match="only place"):
        assert ends(values, 0.5, stats.lognorm(0.2), left_censored=values == 2)["lower"].item() > 0.5


def test_nothing_bounds_a_quantile_below_if_nobody_is_at_risk_early_on():
    rng = np.random.default_rng(0)
    entry = rng.uniform(60, 70, 200)
    with pytest.warns(UserWarning, match="at risk"):
        row = ends(entry + rng.exponential(15, 200), 0.5, entry=entry).iloc[0]
    assert row["lower"] <= 0 and row["upper"] < 90


def test_a_share_in_the_last_bucket_and_one_past_all_rows():
    buckets = pmq.fit(lower=[0, 0.5, 1], upper=[0.5, 1, np.inf], count=[20, 10, 70], tau=0.9, **QUICK)
    row = pmq.exceedance(buckets, 30).iloc[0]
    assert row["lower"] == 0 and row["upper"] == pytest.approx(stats.beta.ppf(0.95, 70, 30), abs=0.02)
    assert pmq.exceedance(pmq.fit(np.arange(100.0), **QUICK), 500)["upper"].item() == pytest.approx(
        1 - 0.05**0.01
    )


@pytest.mark.parametrize("decimals", [9, 0])
def test_predicted_values_fill_their_cells_and_keep_a_lattice(decimals):
    values = np.random.default_rng(0).lognormal(8, 1, 2000).round(decimals)
    future = pmq.predict(pmq.fit(values, **QUICK), draws=3000, random_seed=1).to_numpy().ravel()
    assert len(np.unique(future)) > 2000 and (future == future.round()).all() == (decimals == 0)
    assert stats.ks_2samp(future, values).pvalue > 0.01


def test_a_summary_keeps_an_awkward_column_name_and_prints_with_nullable_types():
    frame = pd.DataFrame({"y": range(20), "<5 yrs": [True, False] * 10})
    table = pmq.summary(pmq.fit(frame, "y", "<5 yrs", **QUICK))
    assert table.index.name == "<5 yrs" and "median" in str(table.convert_dtypes())
