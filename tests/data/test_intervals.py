"""Intervals on a chosen support, and running totals."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_quantile import tabulate
from pymc_quantile.data.reading import batches
from tests.data.forms import FORMS, assert_same, censored_cells

BOUNDS = ["inclusive", "strict", "(]", "[)"]
TOTALS = {
    "service": ["b", "a", "a", "b", "a", "b", "a"],
    "le": ["+Inf", "0.5", "0.1", "0.1", "+Inf", "0.5", "2.5"],
    "n": [9, 30, 10, 4, 37, 4, 35],
}
AS_TOTALS = {"group": "service", "upper": "le", "count": "n", "cumulative": True}


def spans(data):
    return np.array([data.edges[data.censored.first], data.edges[data.censored.last + 1]])


@given(
    widths=st.lists(st.integers(1, 3000), min_size=1, max_size=30),
    start=st.sampled_from([0, 5, -40, 10**6]),
    unit=st.sampled_from([1, 0.1, 1e-6, 2.54e7]),
    bounds=st.sampled_from(BOUNDS),
    size=st.sampled_from([None, 70]),
    seed=st.integers(0, 100),
)
def test_buckets_become_disjoint_runs_of_cells_with_their_own_edges(widths, start, unit, bounds, size, seed):
    edges = unit * (start + np.cumsum([0, *widths]))
    counts = np.random.default_rng(seed).integers(1, 10, len(widths)) ** 7
    data = tabulate(lower=edges[:-1], upper=edges[1:], count=counts, bounds=bounds, support=size)
    rows = data.censored
    assert data.binned and not data.counts.any()
    assert (rows.first[1:] == rows.last[:-1] + 1).all()
    assert (rows.last - rows.first >= 2).all()
    np.testing.assert_allclose(spans(data), [edges[:-1], edges[1:]], rtol=1e-12, atol=1e-12 * unit)
    assert data.support[0] >= 0 or start < 0
    assert len(data.support) < 1.3 * (size or 1000) + 2 * len(edges)


@pytest.mark.parametrize("bounds", BOUNDS)
def test_drop_outs_and_entries_start_at_their_visit(bounds):
    table = {"a": [0, 6, 12, 6, 12, 18], "b": [6, 12, 18, None, None, None], "e": [0, 0, 6, 6, 3, 0]}
    data = tabulate(table, lower="a", upper="b", entry="e", bounds=bounds)
    assert spans(data)[0].tolist() == table["a"]
    assert data.edges[np.flatnonzero(data.entered[0])].tolist() == [3, 6]


def test_one_inspection_each_divides_the_cells_at_its_time():
    data = tabulate([6, 6, 12, 12], left_censored=[1, 0, 1, 0], right_censored=[0, 1, 0, 1])
    assert spans(data)[1, ::2].tolist() == spans(data)[0, 1::2].tolist() == [6, 12]


@pytest.mark.parametrize("bounds", BOUNDS)
def test_too_many_buckets_for_edges_are_still_disjoint(bounds):
    edges = np.arange(0.0, 961, 6)
    data = tabulate(lower=edges[:-1], upper=edges[1:], bounds=bounds, support=301)
    assert (data.censored.first[1:] > data.censored.last[:-1]).all()
    assert data.n_rows.item() == 160


@pytest.mark.parametrize(
    ("exact", "is_lattice"),
    [([], False), ([12] * 40, False), ([6, 12, 18], False), ([6, 12, 18] * 4, True), ([1, 2, 9], True)],
)
def test_the_lattice_is_the_values_own_only_if_exact_values_show_it(exact, is_lattice):
    data = tabulate(lower=[0, 6, 12, *exact], upper=[6, 12, 18, *exact], bounds="(]")
    assert data.binned != is_lattice
    assert (data.support == data.support.round()).all() == is_lattice


def test_a_heap_on_a_bound_is_a_point_that_strict_bounds_leave_out():
    data = tabulate(lower=[0, 6] + [0] + [6] * 9, upper=[6, 12] + [0] + [6] * 9, bounds="(]")
    zero, six = np.flatnonzero(data.counts[0])
    assert data.support[[zero, six]].tolist() == [0, 6]
    assert data.censored.first.tolist() == [zero + 1, six + 1] and data.censored.last[0] == six


def test_a_given_support_that_makes_intervals_exact_is_refused():
    visits = {"lower": [0, 6, 6], "upper": [6, 12, 18], "bounds": "(]"}
    with pytest.raises(ValueError, match=r"just one point .* 2 rows: rows 0 \(above 0 and at most 6\), 1"):
        tabulate(**visits, support=[0, 6, 12, 18])
    with warnings.catch_warnings(action="error"):
        tabulate(**visits, support=range(20))
        tabulate(lower=[1, 2, 4], upper=[1, 2, 5], bounds="(]", support=range(9))


@pytest.mark.parametrize("form", FORMS)
def test_running_totals_are_the_buckets_between_their_bounds(form, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ROWS", 2)
    buckets = {"lower": [None, 0.1, 0.5, 2.5, None, 0.5], "upper": [0.1, 0.5, 2.5, None, 0.1, None]}
    buckets |= {"count": [10, 20, 5, 2, 4, 5], "group": pd.Series(list("aaaabb"), name="service")}
    for support in (None, np.arange(40) / 10):
        data = tabulate(FORMS[form](TOTALS), **AS_TOTALS, support=support)
        assert_same(data, tabulate(**buckets, bounds="(]", support=support))
    assert censored_cells(data)[0, 2, 5] == 20


def test_totals_of_values_below_each_bound():
    data = tabulate(upper=[2, 5, np.inf], count=[1, 3, 3], cumulative=True, bounds="[)", support=range(9))
    assert censored_cells(data) == {(0, 0, 1): 1, (0, 2, 4): 2}


def test_the_first_bucket_is_resolved_down_to_zero():
    data = tabulate(upper=[0.005, 0.1, 10, np.inf], count=[5, 50, 10**7, 10**7], cumulative=True)
    assert spans(data)[:, 0].tolist() == [0, 0.005] and data.censored.last[0] >= 5


@pytest.mark.parametrize("form", ["pandas", "dask", "duckdb"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": [9, 30, 10, 4, 37, 4, 29]}, r"total in `count` falls in 1 row: row 6 \(29 after 30\)"),
        ({"service": list("baabaaa")}, "same `upper` again in 1 row: row 5"),
        ({"n": [9, 30, 10, 4, 37, 4, 35.5]}, r"not a count in 1 row: row 6 .*Round an `increase`[^\n]*$"),
    ],
)
def test_bad_totals(form, change, message):
    with pytest.raises(ValueError, match=message):
        tabulate(FORMS[form](TOTALS | change), **AS_TOTALS)


@pytest.mark.parametrize("change", [{"lower": "le"}, {"count": None}, {"entry": 0}, {"cumulative": "n"}])
def test_totals_go_with_nothing_else(change):
    with pytest.raises(TypeError, match="cumulative"):
        tabulate(TOTALS, **AS_TOTALS | change)
