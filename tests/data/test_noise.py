import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import integrate, stats

from pymc_quantile.data.tabulate import tabulate

READINGS = np.array([0.3, 2.0, 4.5])
SUPPORT = np.arange(4)


def gaussian(reading, true_value, sd=0.5):
    return np.exp(-0.5 * ((reading - true_value) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


def test_three_ways_to_give_the_same_noise():
    expected = gaussian(READINGS[:, None], SUPPORT)
    for options in (
        {"value": READINGS, "noise": gaussian},
        {"value": READINGS, "noise": stats.norm(0, 0.5)},
        {"likelihood": expected},
    ):
        data = tabulate(group=["b", "a", "b"], count=[1, 2, 3], support=SUPPORT, **options)
        np.testing.assert_allclose(data.censored.likelihood, expected)
        assert data.censored.group.tolist() == [1, 0, 1]
        assert data.n_censored.tolist() == data.n_rows.tolist() == [2, 4]
        assert len(data.censoring().latent) == 6


def test_the_error_is_the_reading_minus_the_true_value():
    data = tabulate([2], noise=stats.poisson(1), support=SUPPORT)
    np.testing.assert_allclose(data.censored.likelihood, [np.exp(-1) * np.array([0.5, 1, 1, 0])])
    assert (data.censored.first[0], data.censored.last[0]) == (0, 2)


def test_each_row_may_have_its_own_noise_even_when_some_are_dropped():
    readings, sd = pd.Series([1, None, 2, 3], index=list("pqrs")), np.array([1, 2, 3, 4])
    expected = gaussian(np.array([[1], [2], [3]]), SUPPORT, np.array([[1], [3], [4]]))
    for noise in (stats.norm(0, sd), lambda reading, true: gaussian(reading, true, sd[:, None])):
        with pytest.warns(UserWarning, match="Dropped 1"):
            data = tabulate(readings, noise=noise, support=SUPPORT, drop_missing=True)
        np.testing.assert_allclose(data.censored.likelihood, expected)
        assert data.censored.label.tolist() == ["p", "r", "s"]


def test_censored_readings():
    data = tabulate(lower=[2, 30, 1], upper=[None, 31, 1], noise=stats.norm(), support=SUPPORT)
    far = [integrate.quad(stats.norm(true).pdf, 30, 31, epsabs=0)[0] for true in SUPPORT]
    expected = [stats.norm.cdf(SUPPORT - 2), far, gaussian(1, SUPPORT, 1)]
    np.testing.assert_allclose(data.censored.likelihood, expected, rtol=1e-6)


@pytest.mark.parametrize(("bounds", "chances"), [("inclusive", [0, 0.5, 1, 1]), ("strict", [0, 0, 0.5, 1])])
def test_censored_readings_with_discrete_noise(bounds, chances):
    data = tabulate([2], right_censored=[1], noise=stats.bernoulli(0.5), support=SUPPORT, bounds=bounds)
    np.testing.assert_allclose(data.censored.likelihood, [chances])


def test_noise_finer_than_a_chosen_grid_finds_the_cell_of_each_reading():
    readings = np.random.default_rng(0).normal(size=300)
    data = tabulate(readings, noise=stats.norm(0, 1e-9), support=30)
    assert data.binned
    chances = data.censored.likelihood * np.diff(data.edges)
    np.testing.assert_allclose(chances.sum(axis=0), tabulate(readings, support=30).counts[0], atol=1e-9)


def test_a_function_is_averaged_over_the_cells_of_a_chosen_grid():
    readings = np.random.default_rng(0).normal(size=300)
    by_function, exact = (tabulate(readings, noise=noise) for noise in (gaussian, stats.norm(0, 0.5)))
    np.testing.assert_allclose(by_function.censored.likelihood, exact.censored.likelihood, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value": READINGS, "noise": 0.5}, "`noise` must be a function"),
        ({"value": READINGS, "noise": stats.norm}, "frozen"),
        ({"value": READINGS, "noise": stats.norm(0, [1, 2])}, "one for each of the 3 rows"),
        ({"value": READINGS, "noise": stats.norm(0, -1)}, "missing likelihood"),
        ({"value": READINGS, "noise": lambda reading, true: 1.0}, "must broadcast"),
        ({"value": READINGS, "noise": stats.norm.logpdf}, "not their logarithms"),
        ({"value": READINGS, "noise": stats.uniform(-1, 2)}, "zero likelihood .* row 2. Widen"),
        ({"value": READINGS, "noise": gaussian, "event": [1, 0, 1]}, "reading is censored.* row 1"),
        ({"frame": pl.LazyFrame({"x": [1]}), "noise": gaussian}, "must be collected"),
        ({"likelihood": np.ones((2, 3))}, r"each of the 4 support points, but has shape \(2, 3\)"),
        ({"likelihood": [[1, 1, 1, 1], [1, -1, 1, 1]]}, "negative.* row 1"),
        ({"likelihood": np.ones((2, 4)), "group": list("abc")}, "`group` has 3 rows, but `likelihood` has 2"),
        ({"likelihood": np.ones((2, 4)), "value": [1, 2]}, "leave out `value`"),
        ({"likelihood": np.ones((2, 4)), "support": None}, "needs `support=`"),
    ],
)
def test_bad_noise(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tabulate(**{"support": SUPPORT, **options})
