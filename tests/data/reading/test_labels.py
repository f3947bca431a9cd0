import datetime as dt
from itertools import product
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_quantile.data.tabulate import tabulate
from tests.data.forms import FORMS, IN_MEMORY, assert_same

DAY_1, DAY_2 = dt.date(2020, 1, 9), dt.date(2020, 1, 10)
NOON = dt.datetime(2020, 1, 9, 12)
LABELS = {
    "text": (["é", "Z", "a", "Z"], ["Z", "a", "é"]),
    "integers": ([10, 9, -1, 9], [-1, 9, 10]),
    "large integers": ([2**60 + 1, 2**60], [2**60, 2**60 + 1]),
    "whole floats": ([10.0, 9.0], [9, 10]),
    "floats": ([0.5, 10.0, 2.0], [0.5, 2.0, 10.0]),
    "booleans": ([True, False, True], [False, True]),
    "dates": ([DAY_2, DAY_1], np.array([DAY_1, DAY_2], "M8[ns]")),
    "times": ([NOON, NOON], np.array([NOON], "M8[ns]")),
    "far dates": ([dt.date(9999, 12, 31), DAY_1], ["2020-01-09", "9999-12-31"]),
    "durations": ([dt.timedelta(10), dt.timedelta(9)], ["9 days 00:00:00", "10 days 00:00:00"]),
}


def round_trip(data, folder):
    counts = xr.DataArray(data.counts, coords=data.coords, name="counts")
    counts.to_netcdf(folder / "counts.nc", engine="h5netcdf")
    return xr.load_dataarray(folder / "counts.nc", engine="h5netcdf")


@pytest.mark.parametrize("kind", LABELS)
def test_labels_and_their_order_are_the_same_in_every_library(kind, tmp_path):
    labels, expected = LABELS[kind]
    table = {"g": labels, "x": list(range(len(labels)))}
    data = tabulate(table, "x", "g", support=range(4))
    np.testing.assert_array_equal(data.groups, expected, strict=True)
    for form in FORMS.values():
        assert_same(tabulate(form(table), "x", "g", support=range(4)), data)
    np.testing.assert_array_equal(round_trip(data, tmp_path)["g"], expected)
    again = tabulate(table, "x", "g", support=range(4), groups=data.groups[::-1])
    np.testing.assert_array_equal(again.counts, data.counts[::-1])


@pytest.mark.parametrize("form", ["dict", "pandas", "polars", "pyarrow"])
def test_times_with_a_zone_become_text(form):
    table = {"g": [NOON.replace(tzinfo=ZoneInfo("Europe/Paris"))], "x": [1]}
    assert tabulate(IN_MEMORY[form](table), "x", "g").groups.tolist() == ["2020-01-09 12:00:00+01:00"]


def test_intervals_from_cut_keep_their_order():
    ages = pd.cut([5, 50, 500], [2, 10, 100, 1000])
    assert tabulate([1, 2, 3], group=ages).groups.tolist() == ["(2, 10]", "(10, 100]", "(100, 1000]"]


@pytest.mark.parametrize("form", FORMS)
def test_several_columns(form):
    table = {
        "site": ["b", "a", "a", "a"],
        "day": [DAY_1, DAY_2, DAY_2, DAY_2],
        "n": [1, 10, 9, 9],
        "x": [0] * 4,
    }
    data = tabulate(FORMS[form](table), "x", ["site", "day", "n"], support=[0])
    assert data.groups.tolist() == ["a, 2020-01-10, 9", "a, 2020-01-10, 10", "b, 2020-01-09, 1"]
    assert data.counts.tolist() == [[2], [1], [1]]
    assert data.group_dim == "group"


def test_joined_labels_never_collide(tmp_path):
    parts = ["a", "a, a", "a,", ", a", '"a', 'a"', '"a, a"', '"', '""', ","]
    first, second = zip(*product(parts, parts), strict=True)
    data = tabulate([0] * 100, group=[list(first), list(second)], support=[0])
    assert len(set(round_trip(data, tmp_path)["group"].to_numpy())) == 100


@pytest.mark.parametrize(
    "groups",
    [
        [("b", 2), ("c", 3), ("a", 1)],
        ["b, 2", "c, 3", "a, 1"],
        pd.MultiIndex.from_arrays([list("bca"), [2, 3, 1]]),
    ],
)
def test_groups_for_several_columns(groups):
    data = tabulate(
        {"s": ["a", "b"], "n": [1, 2], "x": [0, 1]}, "x", ["s", "n"], groups=groups, support=[0, 1]
    )
    assert data.groups.tolist() == ["b, 2", "c, 3", "a, 1"]
    assert data.counts.tolist() == [[0, 1], [0, 0], [1, 0]]


def test_groups_sets_the_order_and_may_add_empty_groups():
    data = tabulate([0, 1], group=["a", "b"], groups={"c": 0, "b": 0, "a": 0}.keys(), support=[0, 1])
    assert data.groups.tolist() == ["c", "b", "a"]
    assert data.counts.tolist() == [[0, 0], [0, 1], [1, 0]]
    assert tabulate([0], groups=["everyone"]).groups.tolist() == ["everyone"]


def test_a_list_of_labels_is_not_taken_for_columns():
    table = {"a": [1, 2, 3], "b": [4, 5, 6], "x": [0, 0, 0]}
    assert tabulate(table, "x", ["a", "b", "a"]).groups.tolist() == ["a", "b"]


@pytest.mark.parametrize(
    ("group", "groups", "message"),
    [
        (["Oslo", "Rome"], ["Oslo", "Roma"], "1 label that `groups` lacks: 'Rome'. The nearest .* 'Roma'"),
        (["a", "b"], ["a", "b", "a"], "repeats 'a'"),
        (["a", "b"], ["a", None, "b"], "missing label at position 1"),
        (["a", "b"], [], "2 labels that `groups` lacks"),
        ([1, "1"], None, "differ only in type"),
        ([1, "1"], [1], "differ only in type"),
    ],
)
def test_bad_labels(group, groups, message):
    with pytest.raises(ValueError, match=message):
        tabulate([0, 1], group=group, groups=groups)


@pytest.mark.parametrize(
    ("group", "message"),
    [
        (["a", "a "], "differ only in spaces.*'a', 'a '"),
        (["\xe9", "e\u0301"], "how accents are stored"),
        (["3", "NA"], "look like missing entries .*'NA'"),
        (["Oslo", "nan"], "look like missing entries .*'nan'"),
        (["Oslo", "#DIV/0!"], "look like missing entries"),
    ],
)
def test_doubtful_labels_are_kept_and_pointed_out(group, message):
    with pytest.warns(UserWarning, match=message):
        assert len(tabulate([0, 1], group=group).groups) == 2


def test_odd_labels_that_are_names(recwarn, tmp_path):
    data = tabulate([0] * 5, group=["EU", "NA", "None", "a", "a\0"])
    assert round_trip(data, tmp_path)["group"].to_numpy().tolist() == ["EU", "NA", "None", "a", "a\\0"]
    assert not recwarn


@pytest.mark.parametrize(
    ("column", "dim"),
    [
        *((name, f"{name}_group") for name in ("support", "chain", "draw", "tau", "beta", "k", "pi", "y")),
        ("component", "component_group"),
        ("site/plot", "site_plot"),
        ("a::b", "a_b"),
        (" home town\n", "home town"),
        ("%", "group"),
        ("región", "región"),
    ],
)
def test_the_dimension_has_a_usable_name(column, dim, tmp_path):
    data = tabulate({column: ["a"], "x": [1]}, "x", column)
    assert round_trip(data, tmp_path).dims == (dim, "support")
