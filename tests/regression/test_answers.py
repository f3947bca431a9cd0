"""Tables, predictions, checks and plots of a regression, before and after saving."""

import json
import re

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pmq
from pymc_quantile.compat import get_group, set_group
from tests.monte_carlo import flat
from tests.regression.tables import assert_near, patients, regress

NEW = pd.DataFrame(
    {"arm": ["old", "new", "new", "new"], "x": [0.0, 1.0, 1.0, 1.0], "centre": ["c02", "z", "z", "zz"]}
)


def test_quantiles_of_known_and_new_groups(trial):
    draws = pmq.predict_quantile(trial, new_data=NEW, draws=6000, random_seed=1)
    assert draws.dims == ("draw", "row") and draws["new"].values.tolist() == [False, True, True, True]
    by_hand = flat(trial, "Intercept") + flat(trial, "arm")[:, 0] + flat(trial, "1|centre")[:, 2]
    np.testing.assert_allclose(np.unique(draws[:, 0]), np.unique(by_hand))
    np.testing.assert_array_equal(draws[:, 1], draws[:, 2])
    assert (draws[:, 2] - draws[:, 3]).var() == pytest.approx(
        2 * np.mean(flat(trial, "1|centre_sigma") ** 2), rel=0.1
    )


def test_levels_have_a_dimension_and_keep_their_order(levels):
    assert pmq.predict_quantile(levels, new_data=NEW, draws=5).dims == ("draw", "tau", "row")
    assert pmq.predict_quantile(levels, new_data=NEW, draws=5, tau=0.25).dims == ("draw", "row")
    table = pmq.coefficients(levels)
    assert table.index[:3].tolist() == [("Intercept", 0.9), ("Intercept", 0.25), ("arm[old]", 0.9)]
    z = stats.norm.ppf([0.9, 0.25])
    assert_near(table, [*(10 + z), -1, -1, *(2 + z)])
    pd.testing.assert_frame_equal(pmq.coefficients(levels.sel(tau=0.25)), table.xs(0.25, level="tau"))
    with pytest.raises(ValueError, match="the fitted levels are"):
        pmq.coefficients(levels, tau=0.5)


def test_predictions_follow_the_covariates_at_other_levels():
    rng = np.random.default_rng(0)
    x = rng.random(3000)
    idata = regress("y ~ x", {"x": x, "y": 2 * x + (1 + x) * (rng.gamma(3, size=3000) - 3)}, draws=100)
    values = pmq.predict(idata, new_data={"x": [0.1, 0.9]}, draws=200, size=100, random_seed=1)
    for row, at in enumerate([0.1, 0.9]):
        truth = 2 * at + (1 + at) * (stats.gamma(3).ppf([0.1, 0.5, 0.9]) - 3)
        np.testing.assert_allclose([(values[:, row] < q).mean() for q in truth], [0.1, 0.5, 0.9], atol=0.03)


def test_the_summary_has_a_row_for_each_cell(trial):
    frame, table = patients(), pmq.summary(trial)
    truth = frame.set_index(["arm", "x", "centre"])["median"].loc[table.index].to_numpy()
    assert ((table["lower"] < truth) & (truth < table["upper"])).mean() > 0.75
    assert table["rows"].sum() == len(frame)
    assert len(pmq.summary(trial, groups={"centre": "c01", "arm": "old"})) == 10


def test_a_saved_result_gives_the_same_answers(tmp_path):
    frame = patients().assign(
        day=pd.date_range("2020-01-01", periods=4).repeat(60), flag=np.arange(240) % 3 == 0
    )
    idata = regress(
        "y ~ arm + bs(x, df=4) + flag + I(x / 2 > 0.3) + (1|centre) + (1|day)", frame, [0.5, 0.7], draws=30
    )
    idata.to_netcdf(tmp_path / "saved.nc")
    saved = az.from_netcdf(tmp_path / "saved.nc")
    for answer in (pmq.coefficients, pmq.summary, pmq.check_regression):
        pd.testing.assert_frame_equal(answer(saved), answer(idata))
    for answer in (pmq.predict, pmq.predict_quantile):
        assert answer(saved, new_data=frame[:5], random_seed=1).equals(
            answer(idata, new_data=frame[:5], random_seed=1)
        )
    assert not pmq.predict_quantile(saved, new_data=frame)["new"].any()


@pytest.mark.parametrize(
    "term", ["print(x)", "np.savetxt('written', x)", "I(np.log.__call__(x))", "{open('written', 'w')}"]
)
def test_a_saved_formula_can_call_only_the_listed_functions(term, trial, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    changed, stored = trial.copy(), get_group(trial, "constant_data")
    settings = json.loads(stored["regression_settings_dim"].item()) | {
        "formula": f"y ~ arm + {term} + (1|centre)"
    }
    set_group(changed, "constant_data", stored.assign_coords(regression_settings_dim=[json.dumps(settings)]))
    with pytest.raises(ValueError, match="which formulas do not have"):
        pmq.coefficients(changed)
    assert not list(tmp_path.iterdir())


def test_the_check_finds_a_missing_curve_under_censoring():
    rng = np.random.default_rng(0)
    x, limit = rng.random(800), rng.uniform(0, 6, 800)
    y = 12 * (x - 0.5) ** 2 + rng.normal(size=800)
    frame = {"x": x, "y": np.minimum(y, limit), "seen": y < limit}
    with pytest.warns(UserWarning, match="does not fit: .* where x is"):
        straight = regress("y ~ x", frame, event="seen")
    assert pmq.check_regression(straight).loc["x", "share_below"].iloc[2] > 0.7
    assert not pmq.check_regression(regress("y ~ poly(x, 2)", frame, event="seen"))["off"].any()


def test_large_cells_that_defy_an_additive_formula_are_named():
    a, b = np.divmod(np.arange(4000) % 4, 2)
    frame = {"a": a, "b": b, "y": (a == b) + np.random.default_rng(0).normal(size=4000)}
    with pytest.warns(UserWarning, match="does not fit"):
        idata = regress("y ~ a + b", frame)
    assert pmq.summary(idata)["off"].any()


def histograms(medians):
    edges = np.r_[-np.inf, -3:7, np.inf]
    counts = [np.round(1e6 * np.diff(stats.norm(median).cdf(edges))) for median in medians]
    tables = [
        pd.DataFrame({"x": x, "from": edges[:-1], "to": edges[1:], "n": n}) for x, n in enumerate(counts)
    ]
    return pmq.regress("~ x", pd.concat(tables), lower="from", upper="to", count="n", random_seed=1)


@pytest.mark.parametrize("start", [0.0, 0.3])
@pytest.mark.filterwarnings("error:The formula does not fit")
def test_a_right_formula_fits_large_histograms_wherever_their_edges_are(start):
    assert not pmq.check_regression(histograms(start + np.arange(3)))["off"].any()


def test_a_quantile_in_the_wrong_bucket_is_a_misfit():
    with pytest.warns(UserWarning, match="does not fit: .* where x is 1"):
        histograms([0.5, 3.5, 0.5])


def test_a_wholly_censored_level_is_named_and_flagged():
    frame = patients().assign(open=lambda frame: frame["arm"] == "old")
    with pytest.warns(UserWarning, match="from above where arm = 'old'"):
        idata = regress("y ~ arm + x", frame, right_censored="open")
    assert pmq.coefficients(idata)["unbounded_above"].tolist() == [False, True, False]
    assert pmq.predict_quantile(idata, new_data=NEW)["unbounded_above"].values.tolist() == [
        True,
        False,
        False,
        False,
    ]
    assert [line.get_marker() for line in pmq.plot_regression(idata, "arm").lines].count("^") == 1


def test_the_plots_draw_the_posterior(trial, levels):
    ax = pmq.plot_regression(trial, "x", by="arm")
    centre = flat(trial, "Intercept") + flat(trial, "1|centre").mean(axis=1)
    for line, arm in zip(ax.lines, (0, flat(trial, "arm")[:, 0]), strict=True):
        x, drawn = line.get_data()
        np.testing.assert_allclose(drawn, np.median(centre + arm + np.outer(x, flat(trial, "x")), axis=1))
    [ax] = pmq.plot_coefficients(levels, "x")
    np.testing.assert_allclose(
        ax.lines[0].get_ydata(), pmq.coefficients(levels).loc["x", "median"].sort_index()
    )


@pytest.mark.parametrize(
    ("new_data", "message"),
    [
        (NEW.drop(columns="x"), "`new_data`.* no column 'x'"),
        (NEW.drop(columns="centre"), "no column 'centre'.* any label"),
        (NEW.assign(arm="odl"), "`arm` has the category 'odl'"),
        (NEW.assign(x=[0, np.nan, 0, 0]), "lacks 'x' in row 1"),
        (NEW.assign(x="high"), "'x' was fitted as numbers"),
        (NEW[:0], "no rows"),
        ([1, 2], "`new_data` .* a table in memory"),
    ],
)
def test_bad_new_data_is_named(trial, new_data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pmq.predict_quantile(trial, new_data=new_data)


def without(idata, group, name):
    idata = idata.copy()
    set_group(idata, group, get_group(idata, group).drop_vars(name))
    return idata


@pytest.mark.parametrize("answer", [pmq.summary, pmq.predict_quantile, pmq.predict, pmq.check_regression])
def test_fitted_groups_are_not_taken_for_new_when_their_effects_are_gone(trial, answer):
    with pytest.raises(ValueError, match=r"lacks the draws of '1\|centre'"):
        answer(without(trial, "posterior", "1|centre"))


@pytest.mark.parametrize("name", ["1|centre_shift", "common_shift"])
def test_values_need_the_shifts_and_quantiles_do_not(trial, name):
    partial = without(trial, "posterior_parts", name)
    with pytest.raises(ValueError, match=f"lacks the draws of '{re.escape(name)}'"):
        pmq.predict(partial)
    assert pmq.predict_quantile(partial, random_seed=1).equals(pmq.predict_quantile(trial, random_seed=1))


def test_a_contrast_is_averaged_over_the_other_columns():
    frame = patients()
    idata = regress("y ~ arm * x + (1|centre)", frame)
    by_hand = flat(idata, "arm")[:, 0] + frame["x"].mean() * flat(idata, "arm:x")[:, 0]
    found = pmq.contrast(idata, {"arm": "old"}, {"arm": "new"}).iloc[0]
    assert found["mean"] == pytest.approx(by_hand.mean())
    assert found["lower"] == pytest.approx(np.quantile(by_hand, 0.05), abs=0.02)
    with pytest.raises(ValueError, match="No row has centre = 'c99'"):
        pmq.contrast(idata, {"centre": "c99"}, {"centre": "c01"})


def test_a_contrast_between_levels(levels):
    found = pmq.contrast(levels, {"tau": 0.9, "x": 1}, {"tau": 0.25, "x": 1}).iloc[0]
    assert found["mean"] == pytest.approx(2 * (stats.norm.ppf(0.9) - stats.norm.ppf(0.25)), abs=0.9)


def test_a_contrast_with_a_median_that_was_never_reached_is_a_bound():
    days = np.random.default_rng(0).exponential(np.repeat([1, 6], 150))
    frame = {"arm": np.repeat(["a", "b"], 150), "days": np.minimum(days, 2), "died": days < 2}
    with pytest.warns(UserWarning, match="from above where arm = 'b'"):
        idata = regress("days ~ arm", frame, link="log", event="died")
    found = pmq.contrast(idata, {"arm": "b"}, {"arm": "a"}, kind="ratio").iloc[0]
    assert found["upper"] == np.inf and 1.5 < found["lower"] < 2 / np.median(days[:150])


def test_shares_and_values_of_large_cells_follow_their_own_rows(trial):
    rng = np.random.default_rng(0)
    y = np.append(rng.normal(size=5000), rng.choice([-3, 0, 3], 5000) + rng.normal(0, 0.2, 5000))
    idata = regress("y ~ g", {"g": np.repeat(["plain", "humps"], 5000), "y": y})
    truth = [1 / 3, stats.norm.sf(1.5)]
    assert_near(pmq.exceedance(idata, 1.5, random_seed=1), truth)
    values = pmq.predict(idata, new_data={"g": ["humps", "plain"]}, draws=4000, random_seed=1)
    np.testing.assert_allclose((values > 1.5).mean("draw"), truth, atol=0.03)
    row = patients().iloc[[5]]
    assert_near(pmq.exceedance(trial, 10, new_data=row), stats.norm.sf(10, row["median"], 1 + row["x"]))


def test_predictive_checks_get_the_values(trial):
    idata = pmq.add_predictive(trial.copy(), random_seed=1)
    np.testing.assert_allclose(np.sort(idata.observed_data["y"]), np.sort(patients()["y"]))
    assert float(idata.posterior_predictive["y"].std()) == pytest.approx(patients()["y"].std(), rel=0.15)


def test_predictive_checks_keep_an_even_selection_of_many_rows(trial):
    idata = pmq.add_predictive(trial.copy(), rows=60, random_seed=1)
    assert idata.posterior_predictive["y"].shape == (1, 200, 60)
    assert float(idata.observed_data["y"].mean()) == pytest.approx(patients()["y"].mean(), abs=0.5)


def quantiles(idata, new_data=NEW):
    return pmq.predict_quantile(idata, new_data=new_data, draws=50, random_seed=1)


def test_effects_are_found_by_label_after_a_selection(trial):
    turned = trial.isel(centre__factor_dim=slice(None, None, -1))
    np.testing.assert_array_equal(quantiles(turned), quantiles(trial))
    for some in (["c02", "c05"], "c02"):
        with pytest.raises(ValueError, match="'centre__factor_dim' have been selected away"):
            quantiles(trial.sel(centre__factor_dim=some))
    idata = regress("y ~ 0 + arm", patients(), draws=20)
    pd.testing.assert_frame_equal(pmq.coefficients(idata.isel(arm_dim=[1, 0])), pmq.coefficients(idata))


def test_chains_may_be_selected_in_the_posterior_alone(trial):
    expected = pmq.predict(trial.sel(chain=[1]), new_data=NEW, random_seed=1)
    alone = trial.copy()
    set_group(alone, "posterior", get_group(trial, "posterior").sel(chain=[1]))
    for idata in (alone, trial.sel(chain=1)):
        np.testing.assert_array_equal(pmq.predict(idata, new_data=NEW, random_seed=1), expected)


@pytest.mark.parametrize(
    ("labels", "same"),
    [(range(4), "2"), (list("0123"), 2), (pd.date_range("2020-01-01", periods=4), "2020-01-03")],
)
def test_a_fitted_group_in_another_type_is_not_a_new_one(labels, same):
    frame = patients(n_centres=4).assign(centre=pd.Index(labels).repeat(20))
    idata = regress("y ~ x + (1|centre)", frame, draws=20)
    found = quantiles(idata, {"x": 0.5, "centre": [same, type(same)(99)]})
    assert found["new"].values.tolist() == [False, True]
    np.testing.assert_array_equal(found[:, 0], quantiles(idata, {"x": 0.5, "centre": [labels[2]]})[:, 0])
    assert pmq.contrast(idata, {"centre": same}, {"centre": labels[2]})["mean"].item() == 0


def test_one_new_row_may_be_a_dict_or_a_series(trial):
    for row in (NEW.iloc[0], NEW.iloc[0].to_dict()):
        np.testing.assert_array_equal(quantiles(trial, row), quantiles(trial, NEW[:1]))


def test_a_spline_goes_on_straight_outside_the_fitted_range():
    straight = quantiles(regress("y ~ bs(x, df=4)", patients(), draws=20), {"x": [2, 3, 4]})
    np.testing.assert_allclose(np.diff(straight, 2), 0, atol=1e-9)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_predictions_on_a_lattice_equal_the_values_that_they_stand_for(link):
    y = (1 + np.random.default_rng(0).poisson(5, 300)) / 10
    idata = regress("y ~ 1", {"y": y}, link=link, draws=50)
    assert np.isin(pmq.predict(idata, random_seed=1), np.arange(1000) / 10).all()
    np.testing.assert_array_equal(pmq.add_predictive(idata, draws=2).observed_data["y"], np.sort(y))


def test_a_choice_of_nothing_is_refused(trial):
    with pytest.raises(ValueError, match="has all of"):
        pmq.summary(trial, groups={"x": patients()["x"][0], "arm": "old"})
    with pytest.raises(ValueError, match="`tau` must be one level"):
        pmq.coefficients(trial, tau=[])


def test_a_share_beyond_all_the_rows_is_flagged(trial):
    for threshold, flags in ((0.5, [True, False]), (10, [False, False]), (30, [False, True])):
        table = pmq.exceedance(trial, threshold, new_data=NEW[:1])
        assert table[["unbounded_below", "unbounded_above"]].iloc[0].tolist() == flags
