import numpy as np
import pytest
from scipy import integrate, special, stats

from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.likelihood.cells import log_cell_probabilities
from pymc_quantile.core.likelihood.truncated_dirichlet import (
    draw_log_truncated_dirichlet,
    draw_truncated_logit,
    quantile_cell,
)
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.variates import draw_log_dirichlet, nudge_log_dirichlet
from tests import enumeration
from tests.monte_carlo import assert_mean


@pytest.mark.parametrize(
    ("a", "b", "lower", "upper"),
    [
        (0.5, 0.3, 0.1, 0.8),  # the paper's four cases
        (0.2, 8, 0.5, 0.99),
        (6, 0.4, 0.05, 0.3),
        (30, 50, 0.7, 0.9),
        (1, 1, 0.2, 0.3),
        (1, 40, 1e-9, 0.9),
        (0.001, 0.002, 1e-30, 1 - 1e-9),
        (1e-12, 5, 1e-4, 0.5),
        (1e4, 1e4, 0.499, 0.4991),
        (1e3, 1e3, 0.93, 0.94),
        (1e9, 1e9, 0.5006, 0.5007),
    ],
)
def test_truncated_beta_against_quadrature(a, b, lower, upper):
    rng = np.random.default_rng(0)
    logits = [
        draw_truncated_logit(float(a), float(b), *special.logit([lower, upper]), rng) for _ in range(5000)
    ]
    grid = np.linspace(special.logit(lower), special.logit(upper), 400_001)
    logs = a * special.log_expit(grid) + b * special.log_expit(-grid)
    cdf = integrate.cumulative_trapezoid(np.exp(logs - logs.max()), grid, initial=0)
    assert stats.kstest(np.interp(logits, grid, cdf / cdf[-1]), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(("a", "b"), [(1e-12, 3.0), (1e-3, 1e9), (2.0, 1.0)])
def test_truncated_beta_with_an_open_end(a, b):
    rng = np.random.default_rng(1)
    logs = special.log_expit([draw_truncated_logit(a, b, -np.inf, -60.0, rng) for _ in range(3000)])
    assert stats.kstest(np.exp(a * (logs + 60)), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("alpha", "tau"),
    [
        ([1, 1, 1], 0.4),
        ([0.5, 3], 0.9),
        ([0.3, 0.02, 0.7, 0.1, 2.5], 0.25),
        ([3, 1e-12, 5, 1e-12, 2], 0.5),
        ([400, 300, 7.5, 300, 900], 0.15),
        ([0.1, 6.1, 0.1, 25.1, 400.1], 1e-3),
        ([4e5, 2e3, 0.5, 6e5], 0.39),
    ],
)
def test_truncated_dirichlet_moments(alpha, tau):
    alpha, rng = np.array(alpha, float), np.random.default_rng(2)
    base = log_cell_probabilities(alpha, tau)
    for k in range(len(alpha)):
        theta = np.exp(draw_log_truncated_dirichlet(alpha, np.full(6000, k), tau, rng))
        assert (quantile_cell(theta, tau) == k).all()
        np.testing.assert_allclose(theta.sum(axis=1), 1, rtol=1e-12)
        # A sample cannot show the mean of a cell that is almost always empty.
        seen = (alpha > 0.01) | (np.arange(len(alpha)) == k)
        for power in (1, 2):
            tilted = log_cell_probabilities(alpha + power * np.eye(len(alpha)), tau)[:, k]
            moment = special.poch(alpha, power) / special.poch(alpha.sum(), power) * np.exp(tilted - base[k])
            assert_mean(theta[:, seen] ** power, moment[seen])


def test_the_papers_rejection_sampler_is_biased():
    alpha, tau, rng = np.array([1.0, 1.0, 1.0]), 0.4, np.random.default_rng(3)
    # Redrawing only θ_2 leaves θ_1 as it was.
    first = stats.beta(1, 2).ppf(rng.random(6000) * stats.beta(1, 2).cdf(tau))
    with pytest.raises(AssertionError, match="standard errors"):
        assert_mean(first, enumeration.theta_mean_given_cell(alpha, tau)[1, 0])


@pytest.mark.parametrize("n_cells", [1, 2, 10_000])
@pytest.mark.parametrize("mass", [1e-12, 1e-3, 1.0, 1e5])
def test_draws_lie_in_their_region(n_cells, mass):
    k = np.linspace(0, n_cells - 1, 7).astype(int)
    logs = draw_log_truncated_dirichlet(np.full(n_cells, mass), k, 0.3, np.random.default_rng(4))
    assert np.isfinite(logs).all()
    np.testing.assert_array_equal(quantile_cell(np.exp(logs), 0.3), k)


@pytest.mark.parametrize(
    ("side", "intervals"),
    [
        ("right", [(1, 4), (1, 4), (3, 4), (4, 4)]),
        ("left", [(0, 0), (0, 2), (0, 3)]),
    ],
)
def test_theta_given_censored_data(side, intervals):
    alpha, counts, tau = np.array([0.3, 0.1, 0.5, 0.2, 0.4]), np.array([1, 0, 2, 0, 0]), 0.6
    weights = enumeration.interval_weights(intervals, 5)
    terms = list(enumeration.completions(counts, alpha, tau, weights))
    expected = sum(term[:, None] * enumeration.theta_mean_given_cell(alpha + n, tau) for _, n, term in terms)
    expected /= sum(term for *_, term in terms)[:, None]
    bounds = np.bincount([interval[side == "left"] for interval in intervals], minlength=5)
    k = np.tile(np.arange(5), 4000)
    group = GroupCounts.of(counts, **{side: bounds})
    logs = ThetaPrior(alpha).draw_log_theta(k, group, tau, np.random.default_rng(5))
    assert_mean(np.exp(logs).reshape(-1, 5, 5), expected)


def test_nudging_keeps_the_dirichlet():
    concentration, rng = np.array([0.003, 0.5, 4.0]), np.random.default_rng(6)
    starts = draw_log_dirichlet(np.tile(concentration, (4000, 1)), rng)
    ends = np.array([nudge_log_dirichlet(start, concentration, rng) for start in starts])
    assert_mean(ends, special.digamma(concentration) - special.digamma(concentration.sum()))
    # Reversibility makes the pair exchangeable.
    assert_mean(np.exp(starts[:, 1] + 2 * ends[:, 2]) - np.exp(ends[:, 1] + 2 * starts[:, 2]), 0)
