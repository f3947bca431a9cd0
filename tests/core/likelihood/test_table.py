import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.likelihood.cells import log_cell_probabilities
from pymc_quantile.core.likelihood.recursion import advance
from pymc_quantile.core.likelihood.table import log_evidence
from pymc_quantile.core.likelihood.truncated_dirichlet import quantile_cell
from pymc_quantile.core.theta_draws import draw_log_theta_by_hazards
from pymc_quantile.core.theta_prior import ThetaPrior
from tests import enumeration
from tests.monte_carlo import assert_frequencies


def precise_cells(alpha, tau):
    return np.exp(enumeration.log_cells_mpmath(alpha, tau, 50))


@pytest.mark.parametrize("seed", range(16))
def test_one_sided_censoring_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    alpha = 10 ** rng.uniform(-12 if seed % 4 < 2 else -2, 1, 4)
    counts, bounds, tau = (
        rng.poisson(rng.choice([0.3, 4]), 4),
        rng.integers(4, size=3),
        rng.uniform(0.01, 0.99),
    )
    intervals = [(bound, 3) if seed % 2 else (0, bound) for bound in bounds]
    side = {"right" if seed % 2 else "left": np.bincount(bounds, minlength=4)[None]}
    weights = enumeration.interval_weights(intervals, 4)
    expected = np.log(enumeration.likelihood(counts, alpha, tau, weights, precise_cells))
    np.testing.assert_allclose(
        ThetaPrior.of(alpha).log_table(GroupCounts.of(counts[None], **side), tau)[0], expected, 0, 1e-8
    )
    at = [
        ThetaPrior.of(alpha).log_table_at_own_levels(
            GroupCounts.of(counts[None], **side), np.array([tau]), np.array([k])
        )[0][0]
        for k in range(4)
    ]
    np.testing.assert_allclose(at, expected, 0, 1e-8)


@pytest.mark.parametrize(
    ("own", "beyond"),
    [(1e-9, 0.3), (0.01, 2.0), (0.999999, 5.0), (3.0, 1e-6), (7.4, 30.0), (900.5, 2000.0), (5e3, 40.0)],
)
@pytest.mark.parametrize("width", [3, 100])
def test_a_step_of_the_recursion_against_scipy(own, beyond, width):
    n = 128
    chances, updated, net = np.zeros((3, n + 1))
    chances[:width] = np.random.default_rng(0).dirichlet(np.ones(width))
    low, high, _ = advance(chances, 0, width - 1, n, own, beyond, updated, net)
    start = np.arange(width)[:, None]
    expected = chances[:width] @ stats.betabinom.pmf(np.arange(n + 1) - start, n - start, own, beyond)
    np.testing.assert_allclose(updated, expected, rtol=1e-8, atol=1e-55)
    np.testing.assert_allclose(net, chances - expected, atol=1e-11)
    assert expected[:low].sum() + expected[high + 1 :].sum() < 1e-55


@pytest.mark.parametrize("tau", [0.5, 0.8])
def test_a_large_group_censored_past_its_last_exact_value(tau):
    rng = np.random.default_rng(1)
    lives, limits = rng.exponential(40, 20_000).astype(int), rng.integers(30, 60, 20_000)
    counts = np.bincount(lives[lives < limits], minlength=100)
    right, alpha = np.bincount(limits[lives >= limits], minlength=100), np.full(100, 0.02)
    table = ThetaPrior.of(alpha).log_table(GroupCounts.of(counts[None], right[None]), tau)[0]
    log_posterior = table + log_cell_probabilities(alpha, tau) - log_evidence(alpha, counts, right)
    assert np.isfinite(table).all()
    assert abs(logsumexp(log_posterior)) < 1e-8
    theta = np.exp(draw_log_theta_by_hazards(alpha + counts, right, 20_000, rng))
    assert_frequencies(quantile_cell(theta, tau), np.exp(log_posterior))


def test_both_routes_to_a_cell_agree_on_a_mid_sized_group():
    rng = np.random.default_rng(2)
    counts, right = rng.poisson(3, (1, 40)) * rng.integers(2, size=40), rng.poisson(2, (1, 40))
    alpha = 10 ** rng.uniform(-3, 0, 40)
    at = [
        ThetaPrior.of(alpha).log_table_at_own_levels(
            GroupCounts.of(counts, right), np.array([0.3]), np.array([k])
        )[0][0]
        for k in range(40)
    ]
    np.testing.assert_allclose(
        ThetaPrior.of(alpha).log_table(GroupCounts.of(counts, right), 0.3)[0], at, rtol=1e-9
    )


def test_levels_groups_and_cores_do_not_interact():
    rng = np.random.default_rng(3)
    counts, right, left = rng.poisson(0.2, (3, 300, 80))
    right[:200], left[100:] = 0, 0
    alpha = rng.uniform(0.01, 1, (300, 80))
    table = ThetaPrior.of(alpha).log_table(GroupCounts.of(counts, right, left), [0.2, 0.9], cores=2)
    for row in (0, 150, 299):
        one = ThetaPrior.of(alpha[row]).log_table(
            GroupCounts.of(counts[[row]], right[[row]], left[[row]]), 0.9
        )
        np.testing.assert_array_equal(table[1, row], one[0])


def test_limits_that_cross_are_refused():
    with pytest.raises(ValueError, match="whose ranges overlap"):
        ThetaPrior.of([1, 1, 1]).log_table(GroupCounts.of([[1, 1, 0]], [[0, 1, 0]], [[0, 1, 0]]), 0.5)
