import numpy as np
import pytest
from lifelines import KaplanMeierFitter

import pymc_quantile as pmq
from tests.shared_data import read_data


def assert_covers(idata, medians):
    table = pmq.summary(idata, ci_prob=0.95)
    for label, median in medians.items():
        assert table.loc[label, "lower"] <= np.min(median) and np.max(median) <= table.loc[label, "upper"], (
            label
        )


@pytest.mark.parametrize("group", ["sex", "everyone"])
def test_survival_against_kaplan_meier(group):
    lung = read_data("lung.csv").assign(everyone="all")
    medians = {
        label: KaplanMeierFitter().fit(part["days"], 1 - part["censored"]).median_survival_time_
        for label, part in lung.groupby(group)
    }
    assert_covers(
        pmq.fit(lung, "days", group, right_censored="censored", bounds="strict", random_seed=1), medians
    )


@pytest.mark.parametrize("metal", ["copper", "zinc"])
def test_detection_limits_against_kaplan_meier(metal):
    samples = read_data("groundwater_metals.csv").query("metal == @metal").dropna(subset="concentration")
    medians = {
        label: KaplanMeierFitter()
        .fit_left_censoring(part["concentration"], 1 - part["below_limit"])
        .median_survival_time_
        for label, part in samples.groupby("zone")
    }
    assert_covers(
        pmq.fit(samples, "concentration", "zone", left_censored="below_limit", random_seed=1), medians
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning:lifelines")
@pytest.mark.long
def test_intervals_against_turnbull():
    visits = read_data("breast_cosmesis.csv")
    medians = {
        label: KaplanMeierFitter()
        .fit_interval_censoring(part["lower"] + 1e-6, part["upper"].fillna(np.inf))
        .median_survival_time_.to_numpy()
        for label, part in visits.groupby("treatment")
    }
    options = {"draws": 500, "chains": 2, "cores": 1, "random_seed": 1, "quiet": True}
    assert_covers(
        pmq.fit(visits, group="treatment", lower="lower", upper="upper", bounds="(]", **options), medians
    )
