"""Survival curves, sets of groups, populations, centiles and the spread between groups, against their truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pmq

QUICK = {"chains": 1, "draws": 400, "cores": 1, "progressbar": False, "random_seed": 1}
CENTRES = {"a": 0.0, "b": 2.0, "c": 7.0}
SIZES = [600, 300, 100]


@pytest.fixture(scope="module")
def wards():
    ward = np.repeat(list(CENTRES), SIZES)
    wait = np.concatenate(
        [stats.norm.ppf((np.arange(n) + 0.5) / n, at) for at, n in zip(CENTRES.values(), SIZES, strict=True)]
    )
    return pmq.fit({"wait": wait, "ward": ward}, "wait", "ward", tau=[0.5, 0.8], **QUICK)


def pooled_cdf(values):
    return stats.norm.cdf(np.asarray(values)[..., None], list(CENTRES.values())) @ SIZES / sum(SIZES)


def test_several_thresholds_make_a_survival_curve(wards):
    curve = pmq.exceedance(wards, [2, 0, 1], groups=["a", "b"])
    assert curve.index.names == ["ward", "threshold"]
    truth = [stats.norm.sf(threshold, CENTRES[ward]) for ward, threshold in curve.index]
    np.testing.assert_allclose(curve["median"], truth, atol=0.02)
    assert pmq.prob_above(wards, [1, 5], tau=0.5).round().tolist() == [0, 0, 1, 0, 1, 1]
    fitted, seen = pmq.plot_exceedance(wards, groups="b").lines
    np.testing.assert_allclose(fitted.get_ydata(), seen.get_ydata(), atol=0.04)


def test_each_group_may_have_its_own_threshold_and_a_new_group_has_a_share(wards):
    for given in (CENTRES, pd.Series(CENTRES)[::-1]):
        np.testing.assert_allclose(pmq.exceedance(wards, given)["mean"], 0.5, atol=0.03)
        np.testing.assert_allclose(pmq.prob_above(wards, given, tau=0.5), 0.5, atol=0.15)
    table = pmq.exceedance(wards, 1, groups="a", new_groups="d", tau=0.5)
    future = pmq.predict(wards, new_groups="d", tau=0.5, draws=4000, random_seed=1)
    assert list(table.index) == ["a", "d"] and list(table["rows"]) == [600, 0]
    assert table.loc["d", "mean"] == pytest.approx(float((future > 1).mean()), abs=0.06)


def test_the_population_is_all_groups_values_together(wards):
    draws = pmq.predict_quantile(wards, population=True, draws=200, random_seed=1)
    np.testing.assert_allclose(pooled_cdf(draws.median("draw")), [0.5, 0.8], atol=0.015)
    found = pmq.contrast(wards, {"tau": 0.8}, {"tau": 0.5}, population=True)["median"].item()
    assert found == pytest.approx(float(draws.diff("tau").median()), abs=0.1)


def test_centiles_within_a_group_and_over_all(wards):
    new = pd.DataFrame({"ward": ["b", "a", "b"], "wait": [2.0, 1.0, 0.7]}, list("xyz"))
    own = pmq.centiles(wards, new)
    assert list(own.index) == list("xyz")
    np.testing.assert_allclose(own["median"], stats.norm.cdf([0, 1, -1.3]), atol=0.02)
    np.testing.assert_allclose(
        pmq.centiles(wards, new[["wait"]], population=True)["median"], pooled_cdf(new["wait"]), atol=0.02
    )


def test_the_spread_between_groups_leaves_out_their_sampling_error():
    rng = np.random.default_rng(0)
    centres = stats.norm.ppf((np.arange(80) + 0.5) / 80, 0, 0.5)
    idata = pmq.fit(rng.normal(centres.repeat(8)), group=np.arange(640) // 8, **QUICK)
    row = pmq.group_spread(idata).iloc[0]
    assert 0.25 < row["lower"] < 0.5 < row["upper"] < 0.75


def test_sets_of_groups_are_matched_and_a_hidden_centre_is_left_out():
    rng = np.random.default_rng(0)
    frame = pd.MultiIndex.from_product(
        [range(8), ["new", "old"], range(100)], names=["centre", "arm", "row"]
    ).to_frame()
    frame = frame[(frame["centre"] < 7) | (frame["arm"] == "new")]
    days = rng.normal(20 + frame["centre"] + 30 * (frame["centre"] == 6) + (frame["arm"] == "new"))
    data = pmq.tabulate(
        frame.assign(days=days.clip(max=35), on=days >= 35), "days", ["centre", "arm"], right_censored="on"
    )
    array = pmq.quantile_posterior(data)
    row = pmq.contrast(array, {"arm": "new"}, {"arm": "old"}, ci_prob=0.99).iloc[0]
    assert row["groups"] == 6 and 0.6 < row["lower"] < 1 < row["upper"] < 1.4
    each = pmq.contrast(array, {"arm": "new"}, {"arm": "old"}, by="centre")
    assert list(each.index) == list(range(7)) and np.isinf(each["upper"]).tolist() == [False] * 6 + [True]


def test_an_effect_of_size_alone_allows_ranks_without_draws_and_no_sets():
    group = np.repeat(range(30), np.arange(1, 31) * 3)
    idata = pmq.fit(np.random.default_rng(0).normal(size=len(group)), group=group, keep_draws=False, **QUICK)
    assert len(pmq.ranks(idata)) == 30
    with pytest.raises(ValueError, match="pooled towards one centre"):
        pmq.contrast(idata, {"group": [0, 1]}, {"group": [2, 3]})


def test_every_group_that_is_drawn_is_named():
    array = pmq.quantile_posterior(pmq.tabulate(np.arange(600.0), group=np.arange(600) // 3, support=50))
    assert len(pmq.plot_intervals(array).get_yticklabels()) == 200
