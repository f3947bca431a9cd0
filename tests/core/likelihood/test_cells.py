import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from pymc_quantile.core.likelihood.cells import log_cell_probabilities
from tests.enumeration import log_cells_mpmath
from tests.shared_data import EXACT


def assert_accurate(actual, expected):
    assert np.all(np.abs(actual - expected) < 1e-8 * np.maximum(1, np.abs(expected))), (actual, expected)


def random_level(rng):
    return np.clip(1 / (1 + np.exp(rng.normal(0, 5))), 1e-4, 1 - 1e-4)


@pytest.mark.parametrize("case", EXACT["log_cell_probabilities"], ids=lambda case: case["name"])
def test_reference_values(case):
    assert_accurate(log_cell_probabilities(case["alpha"], case["tau"]), case["expected"])


@pytest.mark.parametrize("seed", range(40))
def test_random_cases_against_mpmath(seed):
    rng = np.random.default_rng(seed)
    alpha, tau = 10 ** rng.uniform(-12, rng.choice([0, 3, 9]), rng.integers(2, 6)), random_level(rng)
    assert_accurate(log_cell_probabilities(alpha, tau), log_cells_mpmath(alpha, tau, 60))


@pytest.mark.parametrize("seed", range(12))
def test_thin_cells_near_the_bulk_against_mpmath(seed):
    rng = np.random.default_rng(seed)
    total, tau = 10 ** rng.uniform(2, 6), rng.uniform(0.05, 0.95)
    below = total * tau + rng.normal() * np.sqrt(total * tau * (1 - tau))
    alpha = [below, 10 ** rng.uniform(-12, 2), 10 ** rng.uniform(-4, 0), total - below]
    assert_accurate(log_cell_probabilities(alpha, tau), log_cells_mpmath(alpha, tau, 50))


@given(st.lists(st.floats(-12, 9), min_size=1, max_size=30), st.floats(1e-4, 1 - 1e-4))
def test_cells_are_finite_sum_to_one_and_mirror(exponents, tau):
    alpha = 10 ** np.array(exponents)
    logs = log_cell_probabilities(alpha, tau)
    assert np.isfinite(logs).all()
    assert abs(logsumexp(logs)) < 1e-8
    assert_accurate(log_cell_probabilities(alpha[::-1], 1 - tau)[::-1], logs)


def test_a_cell_is_the_sum_of_its_parts_across_the_whole_range():
    rng = np.random.default_rng(0)
    alpha = 10 ** rng.uniform(-12, 9, (3000, 4))
    tau = np.array([random_level(rng) for _ in alpha])
    parts = log_cell_probabilities(alpha, tau)
    merged = log_cell_probabilities(np.c_[alpha[:, 0], alpha[:, 1] + alpha[:, 2], alpha[:, 3]], tau)
    assert_accurate(np.logaddexp(parts[:, 1], parts[:, 2]), merged[:, 1])


def test_levels_broadcast_against_rows():
    alpha, levels = np.array([[1, 2, 3], [0.5, 0.1, 4]]), np.array([[0.2], [0.5], [0.9]])
    logs = log_cell_probabilities(alpha, levels)
    assert logs.shape == (3, 2, 3)
    np.testing.assert_array_equal(logs[2, 1], log_cell_probabilities(alpha[1], 0.9))


@pytest.mark.parametrize(
    ("alpha", "tau", "message"),
    [
        ([1, 1], 90, r"`tau`.*tau=0\.9"),
        ([1, 1], 0, "`tau`"),
        ([1, 1], np.nan, "`tau`"),
        ([1, 0], 0.5, r"alpha\[1\] is 0"),
        ([1, np.nan], 0.5, r"alpha\[1\] is nan"),
        ([np.inf, 1], 0.5, r"alpha\[0\] is inf"),
        (1.0, 0.5, "`alpha` needs one entry"),
        (np.ones((2, 3)), [0.1, 0.2, 0.3], "`tau` has shape"),
    ],
)
def test_bad_input_is_named(alpha, tau, message):
    with pytest.raises(ValueError, match=message):
        log_cell_probabilities(alpha, tau)
