import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from pymc_quantile.data.tabulate import tabulate
from pymc_quantile.datasets import load_flights
from tests.data.forms import FORMS, assert_same, censored_cells

TABLE = {
    "player": ["Cy", "Ann", "Cy", "Bo", "Ann"],
    "runs": [2, 0, 2, 1, 3],
    "not_out": [False, False, True, False, False],
    "n": [1, 2, 3, 0, 1],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_table_gives_the_same_counts(form):
    options = {"right_censored": "not_out", "count": "n"}
    data = tabulate(FORMS[form](TABLE), "runs", "player", support=range(5), **options)
    assert data.counts.tolist() == [[2, 0, 0, 1, 0], [0, 0, 0, 0, 0], [0, 0, 1, 0, 0]]
    assert censored_cells(data) == {(2, 2, 4): 3}
    assert {dim: labels.tolist() for dim, labels in data.coords.items()} == {
        "player": ["Ann", "Bo", "Cy"],
        "support": [0, 1, 2, 3, 4],
    }
    assert (data.binned, data.unit, data.value_name) == (False, None, "runs")
    assert_same(
        tabulate(FORMS[form](TABLE), "runs", "player", **options),
        tabulate(TABLE, "runs", "player", **options),
    )


@pytest.mark.parametrize(
    "as_array", [list, tuple, np.array, pd.Series, pd.Index, pd.array, pl.Series, pa.array, xr.DataArray]
)
def test_plain_arrays(as_array):
    arrays = {name: as_array(entries) for name, entries in TABLE.items()}
    options = {"group": arrays["player"], "right_censored": arrays["not_out"], "count": arrays["n"]}
    for data in (
        tabulate(arrays["runs"], support=range(5), **options),
        tabulate(value=arrays["runs"], support=as_array([0, 1, 2, 3, 4]), **options),
        tabulate(pd.DataFrame(TABLE), "runs", support=range(5), **options),
    ):
        assert data.counts.tolist() == [[2, 0, 0, 1, 0], [0, 0, 0, 0, 0], [0, 0, 1, 0, 0]]
        assert censored_cells(data) == {(2, 2, 4): 3}
        assert data.group_dim == "group"


@pytest.mark.parametrize(
    "values",
    [
        np.array([1, 2, 2], ">i4"),
        np.array([1, 2, 2], np.uint8),
        np.array([1, 2, 2], np.float16),
        np.array([b"1", b"2", b"2"]),
        np.array([(1,), (2,), (2,)], [("x", int)]),
        np.array(["1", "2", "2"], np.dtypes.StringDType()),
        ["1", " 2.0 ", "+2e0"],
        [Decimal(1), Decimal("2.00"), 2],
        pl.Series([Decimal(1), Decimal("2.00"), Decimal(2)]),
        pl.Series([1, 2, 2], dtype=pl.Int128),
        pa.array([Decimal(1), Decimal("2.00"), Decimal(2)]),
        pa.array(["1", "2", "2"], pa.string_view()),
        pa.chunked_array([[1], [2, 2]]),
        pd.Series([1, 2, 2], dtype="Sparse[int]"),
        pd.DataFrame({"only": [1, 2, 2]}),
    ],
)
def test_numbers_of_any_type(values):
    assert tabulate(values, support=[1, 2]).counts.tolist() == [[1, 2]]


def test_flights_match_a_cross_tabulation():
    flights = load_flights()
    data = tabulate(flights, "arr_delay", "dest", support=np.unique(flights["arr_delay"]))
    expected = pd.crosstab(flights["dest"], flights["arr_delay"])
    np.testing.assert_array_equal(data.counts, expected)
    assert data.groups.tolist() == expected.index.tolist()
    assert (data.counts.sum(), len(data.groups)) == (26_398, 94)


@given(st.lists(st.tuples(st.sampled_from("abc"), st.floats(0, 9), st.integers(0, 3)), min_size=1))
def test_each_value_is_counted_at_its_nearest_point(rows):
    support = np.array([0, 0.7, 1.1, 5.3, 9])
    expected = np.zeros((3, 5), int)
    for label, value, weight in rows:
        expected["abc".index(label), np.abs(support - value).round(9).argmin()] += weight
    table = pd.DataFrame(rows, columns=["g", "x", "n"])
    data = tabulate(table, "x", "g", count="n", support=support, groups=list("abc"))
    np.testing.assert_array_equal(data.counts, expected)


def test_a_value_between_points_marks_the_table_as_binned():
    data = tabulate([0.4, 0.5, 0.6, 2], support=range(3))
    assert data.counts.tolist() == [[2, 1, 1]]
    assert data.binned


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_error_moves_nothing(dtype):
    values = np.array([0.1, 0.3, 0.7, 1234.567], dtype)
    for support in ([0.1, 0.1 * 3, 0.1 * 7, 1234.567], values, values.astype(float)):
        data = tabulate(values, support=support, right_censored=[0, 1, 0, 0], bounds="strict")
        assert data.counts.tolist() == [[1, 0, 1, 1]]
        assert censored_cells(data) == {(0, 2, 3): 1}
        assert not data.binned


def test_a_far_origin_blurs_nothing():
    assert tabulate([1e9 + 0.01], support=1e9 + np.arange(3)).binned
    neighbours = 2**53 - np.array([3, 2, 1, 0])
    assert tabulate(neighbours, support=neighbours).counts.tolist() == [[1, 1, 1, 1]]


def test_a_support_of_one_point():
    assert tabulate([0, 0], support=[0]).counts.tolist() == [[2]]


def test_index_levels_and_numbered_columns():
    frame = pd.DataFrame(TABLE)
    expected = tabulate(frame, "runs", "player", support=range(4))
    assert_same(tabulate(frame.set_index(["player", "n"]), "runs", "player", support=range(4)), expected)
    numbered = tabulate(frame.set_axis(range(4), axis=1), 1, 0, support=range(4))
    np.testing.assert_array_equal(numbered.counts, expected.counts)


def test_the_input_is_left_alone():
    frame = pd.DataFrame({"x": [-0.0, np.nan, 2.0], "flag": [0, 0, 1], "n": [1, 1, 1]})
    before = frame.copy()
    with pytest.warns(UserWarning, match="Dropped"):
        tabulate(frame, "x", left_censored="flag", count="n", drop_missing=True)
    pd.testing.assert_frame_equal(frame, before)


def test_the_result_pickles_and_prints_briefly():
    data = tabulate(TABLE, "runs", "player", right_censored="not_out", support=range(5), unit="runs")
    assert repr(pickle.loads(pickle.dumps(data))) == (
        "Tabulation(runs by player; groups: 3; exact: 4; censored: 1; support: 5 points from 0 to 4 runs)"
    )
