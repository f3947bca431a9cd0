"""Each place where the package departs from the paper, shown by numbers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.cricket import SUPPORT, load_cricket, paper_alpha, paper_concentration
from benchmarks.printed_algorithm2 import algorithm_1, algorithm_2
from pymc_quantile.core.chains import sample_hierarchy
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.likelihood.cells import log_cell_probabilities
from pymc_quantile.core.likelihood.truncated_dirichlet import quantile_cell
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.unpooled.approximations import bayesian_bootstrap
from tests import enumeration
from tests.monte_carlo import assert_frequencies, assert_mean, mean_and_error
from tests.shared_data import REFERENCE, read_data
from tests.unpooled.hand_tables import table

ALPHA, COUNTS, RIGHT = np.full(4, 0.25), np.array([0, 1, 0, 1]), np.array([3, 0, 3, 0])
INTERVALS = [(0, 3)] * 3 + [(2, 3)] * 3
LIKELIHOOD = enumeration.likelihood(COUNTS, ALPHA, 0.5, enumeration.interval_weights(INTERVALS, 4))


def test_printed_algorithm_2_is_biased():
    posterior = LIKELIHOOD / LIKELIHOOD.sum()
    np.testing.assert_allclose(posterior, [0.002, 0.071, 0.156, 0.770], atol=5e-4)
    counts, right = np.tile(COUNTS, (2000, 1)), np.tile(RIGHT, (2000, 1))
    k = algorithm_2(counts, right, ALPHA, np.zeros(4), 0.5, 120, np.random.default_rng(0))[20:]
    by_chain = (k[..., None] == np.arange(4)).mean(axis=0)
    # The stated figures are rounded to three decimals.
    assert_mean(by_chain, [0.003, 0.098, 0.135, 0.764], least_error=3e-4)
    mean, error = mean_and_error(by_chain)
    assert mean[1] - posterior[1] > 20 * error[1]


@pytest.mark.parametrize("algorithm", [1, 2])
def test_without_censoring_both_printed_algorithms_are_exact(algorithm):
    counts, concentration = np.array([[2, 1, 0], [0, 1, 1]]), np.array([0.5, 1.0, 2.0])
    tables = np.array([enumeration.likelihood(row, ALPHA[:3], 0.4) for row in counts])
    rng = np.random.default_rng(1)
    if algorithm == 1:
        k = algorithm_1(np.log(tables), concentration, 10_000, rng)
    else:
        k = algorithm_2(counts, 0 * counts, ALPHA[:3], np.zeros(3), 0.4, 10_000, rng, concentration)
    assert_frequencies(k, enumeration.pooled_posterior(tables, enumeration.dirichlet_prior(concentration)))


def algorithm_3(right, draws, rng):
    first_theta = rng.dirichlet(ALPHA + COUNTS, draws)
    mass = np.tile(ALPHA + COUNTS, (draws, 1))
    for bound in np.flatnonzero(right):
        allowed = first_theta[:, bound:]
        mass[:, bound:] += rng.multinomial(right[bound], allowed / allowed.sum(axis=1, keepdims=True))
    gammas = rng.gamma(mass)
    return quantile_cell(gammas / gammas.sum(axis=1, keepdims=True), 0.5)


def test_printed_algorithm_3_is_biased_with_two_censoring_points():
    exact = LIKELIHOOD * enumeration.cells(ALPHA, 0.5)
    exact /= exact.sum()
    assert exact[-1] == pytest.approx(0.7245, abs=5e-5)
    assert_mean(algorithm_3(RIGHT, 200_000, np.random.default_rng(2)) == 3, 0.608)
    ours = bayesian_bootstrap(table(COUNTS, INTERVALS), tau=0.5, alpha=ALPHA, draws=50_000, random_seed=2)
    assert_frequencies(ours["beta"].values.ravel() // 10, exact)


def test_printed_algorithm_3_is_right_with_one_censoring_point():
    exact = enumeration.likelihood(COUNTS, ALPHA, 0.5, enumeration.interval_weights(INTERVALS[3:], 4))
    exact *= enumeration.cells(ALPHA, 0.5)
    assert_frequencies(
        algorithm_3(np.array([0, 0, 3, 0]), 200_000, np.random.default_rng(3)), exact / exact.sum()
    )


def test_the_last_sum_of_proposition_2_stops_one_short():
    alpha = np.array([0.5, 2.0, 1.0, 1.5])
    theta = np.random.default_rng(4).dirichlet(alpha, 100_000)
    assert_mean(theta[:, :-1].sum(axis=1) < 0.6, np.exp(log_cell_probabilities(alpha, 0.6)[-1]))


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_the_small_alpha_prior_is_uniform_only_for_equal_alpha(tau):
    for shares in (np.full(4, 0.25), np.array([0.1, 0.2, 0.3, 0.4])):
        np.testing.assert_allclose(np.exp(log_cell_probabilities(1e-8 * shares, tau)), shares, atol=1e-7)


def test_remark_1_rejects_most_draws_under_a_flat_prior():
    alpha, counts = np.ones(21), np.bincount([8, 9, 10, 11, 12], minlength=21)
    prior_cells = enumeration.cells(alpha, 0.5)
    # Under a flat α the cells are binomial, so the end cells, which set the envelope, have 2⁻²⁰.
    np.testing.assert_allclose(prior_cells, stats.binom.pmf(np.arange(21), 20, 0.5))

    def acceptance(prior):
        ratio = prior / prior_cells
        return enumeration.cells(alpha + counts, 0.5) @ ratio / ratio.max()

    assert acceptance(prior_cells) == pytest.approx(1)
    assert acceptance(np.full(21, 1 / 21)) < 2e-5


@pytest.fixture(scope="module")
def cricket_posterior():
    read_data("cricket_players.csv")
    innings, players = load_cricket()
    both = np.zeros((2, len(players), len(SUPPORT)), np.int64)
    np.add.at(
        both, (innings["not_out"], pd.Index(players).get_indexer(innings["player"]), innings["runs"]), 1
    )

    def posterior(tau, censored, width=15.0):
        counts, right = both if censored else (both.sum(axis=0), 0)
        log_table = ThetaPrior.of(paper_alpha()).log_table(GroupCounts.of(counts, right), tau)
        options = {"draws": 8000, "tune": 200, "rng": np.random.default_rng(5), "keep_k": False}
        draws = sample_hierarchy(log_table, paper_concentration(tau, width), None, **options)
        return pd.DataFrame(draws.cell_probability, players)

    return posterior


def test_the_intervals_of_table_2_are_90_percent(cricket_posterior):
    printed = pd.read_csv(REFERENCE / "table2_medians.csv", index_col="player")
    cumulative = cricket_posterior(0.5, censored=False).loc[printed.index].cumsum(axis=1)

    def ends_matched(tail):
        lower, upper = (cumulative < tail).sum(axis=1), (cumulative < 1 - tail).sum(axis=1)
        return np.mean([lower == printed["q5"], upper == printed["q95"]])

    assert ends_matched(0.05) > 0.85
    assert ends_matched(0.025) < 0.6


def test_table_4_is_closer_with_the_half_in_lambda(cricket_posterior):
    printed = pd.read_csv(REFERENCE / "table4_ranking.csv", index_col="player").query("tau == 0.5")["mean"]
    with_half, without = (
        np.abs(cricket_posterior(0.5, True, width).loc[printed.index] @ SUPPORT - printed).mean()
        for width in (15.0, 15 / np.sqrt(2))
    )
    assert with_half < without / 2
