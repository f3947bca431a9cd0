"""What a new user gets wrong, and what they are told."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_quantile as pmq

ROWS = pd.DataFrame(
    {"state": np.repeat(["NSW", "VIC"], 30), "sex": ["F", "M"] * 30, "days": np.arange(60) * 7 % 23}
).assign(age=1)
DATA = pmq.tabulate(ROWS, "days", ["state", "sex"], unit="days")


@pytest.fixture(scope="module")
def idata():
    return pmq.fit(DATA, tau=[0.25, 0.5], draws=200, cores=1, random_seed=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: pmq.summary("fit.nc"), "from_netcdf"),
        (lambda _: pmq.ranks(DATA), r"`pmq.fit\(data\)`"),
        (lambda idata: pmq.plot_intervals(pmq.summary(idata)), "the result itself"),
        (lambda _: pmq.exceedance(pmq.bayesian_bootstrap(DATA, tau=0.5, draws=1), 3), "the whole result"),
        (lambda idata: pmq.summary(idata, groups="NSW"), "write {'state': 'NSW'}"),
        (lambda idata: pmq.summary(idata, tau=0.9), r"levels are \[0.25, 0.5\]"),
        (lambda idata: pmq.contrast(idata, 0.5, 0.25), 'write {"tau": 0.5}'),
        (lambda idata: pmq.contrast(idata, "NSW, F", {"tau": 0.25}), "Name one group on each side"),
        (lambda idata: pmq.prob_greater(idata, ["NSW, F"], "VIC, F"), "`a` must be one group's label"),
        (lambda idata: pmq.prob_greater(idata, "NSW, F", {"sex": "M"}), "`b` fits 2 groups"),
        (lambda idata: pmq.exceedance(idata, {"NSW, F": 5}), "one for each group"),
        (lambda idata: pmq.plot_mixing(idata, ax=plt.subplots(1, 2)[1]), "one Matplotlib Axes"),
        (pmq.coefficients, "use `summary`"),
        (lambda _: pmq.fit("days ~ state", ROWS), "A formula goes to `regress`"),
        (lambda _: pmq.fit("~/days.csv", "days"), "Read a file first"),
        (lambda _: pmq.fit(ROWS, "days", quantile=0.9), "The level is `tau`"),
        (lambda _: pmq.fit(ROWS, "days", by="state"), "groups is `group`"),
        (lambda _: pmq.fit(ROWS, "days", censored="age"), "`right_censored=` or `left_censored=`"),
        (lambda _: pmq.fit(ROWS, "days", link="log"), "Use `regress`"),
        (lambda _: pmq.fit(ROWS, "days", weights="age"), "`survey_weight=` for sampling weights"),
        (lambda _: pmq.fit(data=ROWS, value="days"), "The table is `frame`"),
        (lambda _: pmq.fit(ROWS, "days", target_accept=0.9), "tunes NUTS"),
        (lambda _: pmq.tabulate(ROWS, "state", "days"), "pass them as `group=`"),
        (lambda _: pmq.tabulate(ROWS, ["days", "age"]), "stack them first"),
        (lambda _: DATA.align(ROWS, "agee"), "`column`: the table has no column 'agee'"),
    ],
)
def test_the_error_names_the_remedy(idata, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(idata)
    plt.close("all")


@pytest.mark.parametrize("new", [("WA", "M"), {"state": "WA", "sex": "M"}])
def test_a_new_group_given_by_its_columns_is_not_taken_for_two_in_silence(idata, new):
    with pytest.raises(ValueError, match="look like column values"):
        pmq.predict(idata, new_groups=new, draws=2)


def test_prob_greater_names_groups_as_contrast_does(idata):
    by_columns = pmq.prob_greater(idata, {"state": "NSW", "sex": "F"}, ("VIC", "M"), tau=0.5)
    assert by_columns == pmq.prob_greater(idata, "NSW, F", "VIC, M", tau=0.5)


def test_a_table_of_probabilities_keeps_its_names_and_its_rows(idata, tmp_path):
    pmq.quantile_posterior(DATA).to_netcdf(tmp_path / "exact.nc")
    for array in (xr.load_dataarray(tmp_path / "exact.nc"), pmq.group_posterior(idata, tau=0.5)):
        found = pmq.summary(array, groups={"sex": "F"}, by_columns=True)
        assert found.index.names == ["state", "sex"] and len(found) == 2
        assert str(found).startswith("0.5 quantile of days,")
        assert list(found["rows"]) == [15, 15]
        assert "holds no rows" in str(pmq.summary(array.drop_vars("rows_exact")))


def test_a_date_finds_the_group_that_has_it_as_text():
    array = pmq.quantile_posterior(pmq.tabulate([1, 2], group=["2020-01-01", "later"]))
    assert pmq.summary(array, groups=pd.Timestamp("2020-01-01")).index.tolist() == ["2020-01-01"]


def of_categories(values):
    return pmq.fit(values, draws=100, cores=1, random_seed=1)


@pytest.mark.filterwarnings("error")
def test_a_number_that_names_a_category_is_not_taken_for_its_position():
    idata = of_categories(pd.Categorical(["1", "2", "3", "4+"] * 50, ordered=True))
    for threshold in ("2", 2, 2.0, np.int64(2)):
        found = pmq.exceedance(idata, threshold)
        assert found["sample_share"].item() == pytest.approx(0.5) and "above '2'" in str(found)
        assert pmq.prob_above(idata, threshold).equals(pmq.prob_above(idata, "2"))


def test_bands_take_a_band_as_threshold_and_refuse_an_amount_or_a_ratio():
    idata = of_categories(pd.cut(np.arange(1, 41), [0, 10, 20, 40]))
    assert pmq.exceedance(idata, pd.Interval(0, 10))["sample_share"].item() == pytest.approx(0.75)
    for amount in (1, 15):
        with pytest.raises(ValueError, match="none of the values' categories"):
            pmq.exceedance(idata, amount)
    with pytest.raises(ValueError, match="no ratio"):
        pmq.contrast(idata, "all", "all", "ratio")


def test_probabilities_over_a_support_in_any_order():
    array = pmq.quantile_posterior(DATA)
    found, negated = pmq.summary(array), pmq.summary(array.assign_coords(support=-array["support"]))
    pd.testing.assert_frame_equal(pmq.summary(array[:, ::-1]), found)
    np.testing.assert_allclose(negated[["lower", "upper"]], -found[["upper", "lower"]])
