import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_quantile.data.grid import Amounts, Points, choose_support


def weighted_support(values, weights, size=None, n_groups=None, **censoring):
    points = Points.of(np.asarray(values, float), np.asarray(weights, float))
    amounts = Amounts(points, points, **censoring)
    return choose_support(amounts, size=size, n_groups=n_groups)[:2]


def support_of(values, **options):
    return weighted_support(values, np.ones(len(values)), **options)


def cell_widths(support, values):
    edges = np.concatenate([support[:1], (support[1:] + support[:-1]) / 2, support[-1:]])
    return np.diff(edges)[np.searchsorted(edges[1:-1], values)]


@pytest.mark.parametrize("step", [1, 5, 0.1, 0.25, 2.54, 1e-7, 1e9])
def test_a_lattice_keeps_every_step(step):
    values = step * np.random.default_rng(0).integers(-30, 60, 40)
    support, binned = support_of(values)
    steps = support / step
    assert not binned
    assert np.isin(values, support).all()
    np.testing.assert_allclose(steps, steps.round(), atol=1e-6)
    assert set(range(round(min(values) / step) - 1, round(max(values) / step) + 2)) <= set(steps.round())
    assert np.diff(steps).min() > 0.99


def test_tenths_are_the_numbers_one_would_type():
    support, _ = support_of([0.1, 0.4, 0.9, 1.2])
    assert list(support[:13]) == [tenths / 10 for tenths in range(13)]


def test_a_lattice_is_seen_through_single_precision():
    values = (np.random.default_rng(0).integers(200, 400, 150) / 10).astype(np.float32)
    support, binned = support_of(values)
    assert not binned
    np.testing.assert_allclose(np.diff(support[(support > 21) & (support < 39)]), 0.1, atol=1e-4)


def test_a_long_lattice_is_thinned_but_stays_exact():
    values = np.random.default_rng(0).lognormal(4, 1.5, 600).round()
    support, binned = support_of(values)
    assert not binned
    assert np.isin(values, support).all()
    assert (support == support.round()).all()
    assert len(support) < 500


def test_tied_values_off_any_lattice_stay_exact():
    values = np.repeat(np.sqrt([2, 3, 5, 7, 11]), 10)
    support, binned = support_of(values)
    assert not binned
    assert np.isin(values, support).all()


@pytest.mark.parametrize("n", [2, 3, 10, 100, 4000])
def test_continuous_values_get_a_grid_that_reaches_past_them(n):
    values = np.random.default_rng(n).normal(-5, 1, n)
    support, binned = support_of(values)
    assert binned
    assert 180 <= len(support) <= 250
    assert support[0] <= values.min() - np.ptp(values) / 2
    assert support[-1] >= values.max() + np.ptp(values) / 2


def test_an_atom_among_continuous_values_is_a_point():
    values = np.append(np.random.default_rng(0).normal(size=1000), np.full(500, 0.123))
    assert 0.123 in support_of(values)[0]


@pytest.mark.parametrize("size", [20, 400, 2000])
def test_size_is_followed(size):
    support, _ = support_of(np.random.default_rng(0).normal(size=3000), size=size)
    assert size <= len(support) <= 1.25 * size


def test_long_groups_get_a_finer_grid_and_many_groups_a_small_one():
    points, weights = np.arange(500.0), np.full(500, 20_000)
    assert len(weighted_support(np.sqrt(points), weights, n_groups=1, size=None)[0]) > 900
    support, binned = weighted_support(points, weights, n_groups=100_000)
    assert binned
    assert len(support) <= 250


@pytest.mark.parametrize("kind", ["continuous", "whole"])
@pytest.mark.parametrize(("unit", "origin"), [(1000, 0), (1e-9, 0), (1.8, -32), (1, -1e4)])
def test_it_follows_unit_and_origin(kind, unit, origin):
    values = np.random.default_rng(0).standard_t(4, 300) * 10
    values = values.round() if kind == "whole" else values
    moved, _ = support_of(unit * values + origin)
    np.testing.assert_allclose((moved - origin) / unit, support_of(values)[0], atol=1e-6)


def test_values_that_are_never_negative_stop_at_zero_and_keep_the_rest():
    values = np.random.default_rng(0).lognormal(size=200)
    support, shifted = support_of(values)[0], support_of(values + 1000)[0] - 1000
    assert support[0] == 0
    np.testing.assert_allclose(support[1:], shifted[shifted > 0], atol=1e-9)


def test_a_row_open_below_zero_gets_negative_points():
    assert support_of([0, 1, 2, 5], censored_below=0)[0][0] < 0


def test_heavy_censoring_reaches_further():
    values = [2, 4, 7] + [10] * 7
    assert support_of(values, censored_above=10)[0][-1] > support_of(values)[0][-1] > 10


@pytest.mark.parametrize("value", [12, 0, -3.3, 1e-30, 1e18])
@pytest.mark.parametrize("rows", [1, 1000])
def test_one_value(value, rows):
    support, binned = weighted_support([value], [rows])
    assert not binned
    assert value in support
    assert support[-1] > value
    assert support[0] < value or value == 0


@pytest.mark.parametrize("outlier", [1e12, -1e12, 1e200])
@pytest.mark.parametrize("n", [20, 2000])
def test_an_outlier_leaves_the_other_cells_narrow(outlier, n):
    values = np.random.default_rng(0).normal(1, 0.1, n)
    support, _ = support_of(np.append(values, outlier))
    assert support[0] <= outlier <= support[-1]
    assert len(support) <= 250
    assert cell_widths(support, values).max() < 0.05


def test_far_apart_clusters_are_each_resolved():
    rng = np.random.default_rng(0)
    clusters = [rng.normal(centre, sd, 300) for centre, sd in ((0, 1e-3), (1e3, 1), (1e9, 10))]
    support, _ = support_of(np.concatenate(clusters))
    for values in clusters:
        assert np.median(cell_widths(support, values)) < 0.2 * values.std()
        assert cell_widths(support, values).max() < np.ptp(values) / 2


@given(
    st.lists(
        st.floats(-1e150, 1e150) | st.integers(-50, 50).map(float) | st.floats(0, 1), min_size=1, max_size=40
    ),
    st.none() | st.integers(2, 300),
)
@pytest.mark.filterwarnings("error")
def test_any_values_get_a_valid_support(values, size):
    support, binned = support_of(values, size=size)
    assert np.isfinite(support).all()
    assert (np.diff(support) > 0).all()
    assert support[0] <= min(values)
    assert support[-1] >= max(values)
    assert binned or np.isin(values, support).all()
    assert support[0] >= 0 or min(values) < 0


@pytest.mark.parametrize("points", [[], [0, 1.7e308]])
def test_impossible_values_are_refused(points):
    with pytest.raises(ValueError, match="pass `support`"):
        support_of(points)
