"""Centile charts, populations, the answers that a regression shares with `fit`, and its open ends."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pmq
from tests.monte_carlo import flat
from tests.regression.tables import patients, regress

LEVELS = [0.03, 0.5, 0.97]
NEW = pd.DataFrame({"arm": ["old", "new", "new"], "x": [0.0, 0.5, 1.0], "centre": "c02"})


@pytest.fixture(scope="module")
def growth():
    """Heights with a spread of 4 between 100 children, and of 3 within one."""
    rng = np.random.default_rng(0)
    child, age = np.arange(1000) // 10, rng.uniform(0, 10, 1000)
    own = stats.norm.ppf((np.arange(100) + 0.5) / 100, 0, 4)
    height = 75 + 6 * age + own[child] + rng.normal(0, 3, 1000)
    return regress(
        "height ~ age + (1|child)", {"height": height, "age": age, "child": child}, LEVELS, draws=150
    )


def test_the_population_has_the_spread_between_groups_too(growth):
    draws = pmq.predict_quantile(growth, new_data={"age": 5}, population=True, draws=200, random_seed=1)
    np.testing.assert_allclose(draws.median("draw")[:, 0], stats.norm.ppf(LEVELS, 105, 5), atol=0.9)
    assert (draws.diff("tau") > 0).all()
    for population, spread in ((True, 5), (False, 3)):
        found = pmq.contrast(growth, {"tau": 0.97}, {"tau": 0.03}, population=population)["median"].item()
        assert found == pytest.approx(2 * spread * stats.norm.ppf(0.97), rel=0.1)
    assert pmq.group_spread(growth, tau=0.5)["median"].item() == pytest.approx(4, abs=0.4)


def test_centiles_place_rows_on_the_chart(growth):
    levels = np.array([0.03, 0.2, 0.5, 0.8, 0.97])
    found = pmq.centiles(growth, {"age": 5, "height": stats.norm.ppf(levels, 105, 5)}, population=True)
    np.testing.assert_allclose(found["median"], levels, atol=0.03)
    curves = pmq.predict_quantile(growth, new_data={"age": 5, "child": 50}).median("draw").to_numpy().ravel()
    own = pmq.centiles(growth, {"age": 5, "child": 50, "height": curves})
    assert ((own["lower"] < LEVELS) & (own["upper"] > LEVELS)).all()
    with pytest.raises(ValueError, match="column 'height'"):
        pmq.centiles(growth, {"age": 5, "child": 50})


def test_a_chart_names_its_curves_and_says_whose_they_are(growth):
    for population, title in ((False, "within one child"), (True, "population")):
        ax = pmq.plot_regression(growth, "age", population=population)
        assert [text.get_text() for text in ax.texts] == ["3rd", "50th", "97th"]
        assert ax.get_title().startswith(title)


def test_coefficients_relative_to_a_level(levels):
    table, plain = pmq.coefficients(levels, relative_to=0.25), pmq.coefficients(levels)
    np.testing.assert_allclose(
        table["mean"].xs(0.9, level="tau"),
        plain["mean"].xs(0.9, level="tau") - plain["mean"].xs(0.25, level="tau"),
    )
    assert (table.xs(0.25, level="tau")[["lower", "upper"]] == 0).all(axis=None)
    with pytest.raises(ValueError, match="`relative_to` asks for"):
        pmq.coefficients(levels, relative_to=0.5)


def test_the_answers_of_fit_work_at_new_rows(trial):
    by_hand = flat(trial, "Intercept") + flat(trial, "x") + flat(trial, "1|centre")[:, 2]
    assert pmq.summary(trial, new_data=NEW)["mean"].iloc[2] == pytest.approx(by_hand.mean())
    assert pmq.prob_above(trial, by_hand.mean(), new_data=NEW).iloc[2] == pytest.approx(
        (by_hand > by_hand.mean()).mean(), abs=0.002
    )
    assert list(pmq.ranks(trial, new_data=NEW).index) == [2, 1, 0]
    assert len(pmq.plot_intervals(trial, groups={"centre": "c01"}).get_yticklabels()) == 20


def test_a_contrast_within_each_category():
    frame = patients(size=60).assign(region=lambda frame: np.where(frame["centre"] < "c06", "east", "west"))
    frame["y"] += 5 * ((frame["region"] == "west") & (frame["arm"] == "new"))
    found = pmq.contrast(regress("y ~ arm * region + x", frame), {"arm": "new"}, {"arm": "old"}, by="region")
    assert found["median"].to_dict() == pytest.approx({"east": 1, "west": 6}, abs=0.6)


def test_an_average_over_the_table_uses_the_survey_weights():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"arm": ["u", "v"] * 500, "region": np.repeat(["big", "small"], 500)})
    frame["y"] = rng.normal(size=1000) + 10 * ((frame["arm"] == "v") & (frame["region"] == "small"))
    idata = regress(
        "y ~ arm * region", frame.assign(people=np.repeat([900, 100], 500)), survey_weight="people"
    )
    assert pmq.contrast(idata, {"arm": "v"}, {"arm": "u"})["median"].item() == pytest.approx(1, abs=0.35)


@pytest.mark.filterwarnings("ignore:Censoring leaves")
def test_a_survival_curve_and_the_open_ends_of_an_arm_that_outlives_the_study():
    days = np.random.default_rng(0).exponential(np.repeat([1, 6], 300))
    frame = {"arm": np.repeat(["a", "b"], 300), "days": np.minimum(days, 2), "died": days < 2}
    idata = regress("days ~ arm", frame, link="log", event="died")
    intercept, effect = (row for _, row in pmq.coefficients(idata).iterrows())
    assert np.isfinite([intercept["lower"], intercept["upper"]]).all()
    assert effect["upper"] == effect["median"] == np.inf and effect["lower"] == pytest.approx(
        np.log(2) - intercept["upper"], abs=0.05
    )
    assert pmq.summary(idata).loc["b", ["lower", "upper"]].tolist() == pytest.approx([2, np.inf])
    curve = pmq.exceedance(idata, [0.5, 1.5, 50])
    np.testing.assert_allclose(
        curve["sample_share"].iloc[[0, 1, 3, 4]],
        (days.reshape(2, 1, -1) > [[0.5], [1.5]]).mean(axis=2).ravel(),
    )
    assert curve["lower"].iloc[-1] == 0 and curve["upper"].iloc[-1] > 0.7
    assert len(pmq.plot_exceedance(idata).lines) == 4


@pytest.mark.filterwarnings("ignore:Censoring leaves")
def test_a_top_code_that_hides_both_arms_leaves_their_difference_unbounded():
    y = 9.5 + 1.5 * (np.arange(300) % 2) + 3 * np.random.default_rng(0).normal(size=300)
    frame = {"arm": ["u", "v"] * 150, "y": y.clip(max=10), "top": y >= 10}
    ends = pmq.coefficients(regress("y ~ arm", frame, 0.8, right_censored="top"))[["lower", "upper"]]
    np.testing.assert_allclose(ends, [[10, np.inf], [-np.inf, np.inf]], atol=0.05)
