"""Each keyword means what it does in its field, in every library's tables."""

import datetime as dt
from zoneinfo import ZoneInfo

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pymc_quantile as pmq
from pymc_quantile import tabulate
from tests.data.forms import FORMS, censored_cells

ORDER = ["low", "medium", "high"]


@pytest.mark.parametrize(
    ("options", "cells"),
    [
        ({"event": [0]}, (5, 9)),
        ({"event": [0], "bounds": "inclusive"}, (4, 9)),
        ({"right_censored": [1]}, (4, 9)),
        ({"left_censored": [1]}, (0, 4)),
        ({"left_censored": [1], "limit": 4}, (0, 3)),
        ({"left_censored": [1], "limit": 4, "bounds": "inclusive"}, (0, 4)),
    ],
)
def test_whether_a_value_may_equal_its_bound(options, cells):
    assert censored_cells(tabulate([4], support=range(10), **options)) == {(0, *cells): 1}


def test_events_in_whole_years_give_kaplan_meiers_median():
    rng = np.random.default_rng(0)
    life, end = rng.geometric(0.24, 3000), rng.integers(1, 5, 3000)
    posterior = pmq.quantile_posterior(tabulate(np.minimum(life, end), event=life <= end), 0.5)
    assert posterior.sel(support=3).item() > 0.99  # 0.76² > ½ > 0.76³


def test_keywords_that_agree_with_the_values_or_await_a_non_detect_are_accepted():
    tabulate([1, 2], lower=[1, 2], upper=[1, None], right_censored=[0, 1])
    tabulate([1, 2], left_censored=[0, 0], limit=0.5)
    tabulate(["1", "<2"], parse_text=True, limit=0.5)


@pytest.mark.parametrize(
    "options", [{"value": [0.25, 2], "left_censored": [1, 0]}, {"value": ["0.25", "2"]}, {"value": [1, 2]}]
)
def test_a_limit_that_would_be_ignored_is_refused(options):
    with pytest.raises(ValueError, match="`limit` has no effect"):
        tabulate(limit=0.5, **options)


def test_a_first_bucket_that_ends_at_zero_holds_zeros():
    totals = {"count": [700, 850, 980, 1000], "cumulative": True}
    data = tabulate(upper=["0", "1", "5", "+Inf"], **totals)
    assert data.support[0] == 0 and data.counts[0, 0] == 700 and data.censored.first.min() == 1
    assert not tabulate(upper=[-1, 0, 5, np.inf], **totals).counts.any()


@pytest.mark.parametrize("form", ["pandas", "dask", "duckdb"])
def test_a_histogram_needs_its_last_row(form):
    table = {"le": ["1", "+Inf", "1", "2"], "n": [4, 9, 4, 7], "g": list("aabb")}
    with pytest.raises(ValueError, match=r"without its \+Inf row in 1 row: row 3 \(group 'b', up to 2\)"):
        tabulate(FORMS[form](table), group="g", upper="le", count="n", cumulative=True)


def test_totals_of_ordered_categories_end_at_the_highest():
    bounds = pd.Categorical(ORDER, ORDER, ordered=True)
    assert tabulate(upper=bounds, count=[1, 3, 6], cumulative=True).counts.tolist() == [[1, 2, 3]]
    with pytest.raises(ValueError, match="highest category"):
        tabulate(upper=bounds[:2], count=[1, 3], cumulative=True)


def test_points_inside_bands_stand_for_the_values_around_them():
    data = tabulate(lower=[0, 10], upper=[10, 20], support=[2.5, 7.5, 12.5, 17.5])
    assert data.binned
    assert not tabulate(lower=[0, 10], upper=[10, 20], support=range(21)).binned


@pytest.mark.parametrize("codes", [[1, 2, 0], [1, 2, 2], ["relapse", "death", "alive"]])
def test_a_third_code_may_be_a_competing_event(codes):
    with pytest.raises(ValueError, match=r"competing event\. Censoring it asks another question"):
        tabulate([5, 8, 9], event=codes)


def _from_duckdb(frame):
    return duckdb.connect().from_df(frame)


CATEGORICAL_FORMS = {
    "pandas": lambda frame: frame,
    "arrow": pa.Table.from_pandas,
    "pandas arrow": lambda frame: pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda frame: pl.from_pandas(frame).cast({"g": pl.String}).cast({"g": pl.Enum(ORDER)}),
    "polars lazy": lambda frame: CATEGORICAL_FORMS["polars"](frame).lazy(),
    "dask": lambda frame: dd.from_pandas(frame, npartitions=2),
    "duckdb": _from_duckdb,
}


@pytest.mark.parametrize("form", CATEGORICAL_FORMS)
@pytest.mark.parametrize("ordered", [False, True])
def test_a_categorical_keeps_its_order(form, ordered):
    g = pd.Categorical(["high", "low", "medium", "low"], ORDER, ordered)
    table = CATEGORICAL_FORMS[form](pd.DataFrame({"g": g, "h": [1, 10, 1, 9], "y": range(4)}))
    assert tabulate(table, "y", "g").groups.tolist() == ORDER
    assert tabulate(table, "y", ["g", "h"]).groups.tolist() == ["low, 9", "low, 10", "medium, 1", "high, 1"]
    assert tabulate(table, "y", ["h", "g"]).groups.tolist()[:2] == ["1, medium", "1, high"]
    if ordered:
        data = tabulate(table, "g")
        assert data.support_names == tuple(ORDER) and data.counts.tolist() == [[2, 1, 1]]


def test_labels_that_differ_in_case_are_pointed_out():
    with pytest.warns(UserWarning, match="letter case.*'Leeds', 'leeds'"):
        tabulate([1, 2, 3], group=["Leeds", "leeds", "York"])


@pytest.mark.parametrize("form", ["pandas", "objects", "polars", "arrow", "polars lazy", "duckdb"])
def test_the_hour_that_repeats_in_autumn_is_two_groups(form):
    hours = [dt.datetime(2025, 10, 26, 2, fold=fold, tzinfo=ZoneInfo("Europe/Berlin")) for fold in (0, 1, 1)]
    frame = pd.DataFrame({"hour": pd.to_datetime([hour.timestamp() for hour in hours], unit="s", utc=True)})
    frame = frame.assign(hour=frame["hour"].dt.tz_convert("Europe/Berlin"), y=range(3))
    forms = CATEGORICAL_FORMS | {
        "objects": lambda frame: frame.assign(hour=pd.Series(hours, dtype=object)),
        "polars": pl.from_pandas,
        "polars lazy": lambda frame: pl.from_pandas(frame).lazy(),
    }
    assert tabulate(forms[form](frame), "y", "hour").n_rows.tolist() == [1, 2]
