import numpy as np
import pytest
from scipy import integrate, stats

import pymc_quantile as pmq
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.latent.chains import LatentChains
from pymc_quantile.core.latent.groups import lay_out
from pymc_quantile.core.latent.posterior import draw_group_log_theta, pilot_log_tilts, prepare, with_shapes
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.variates import draw_gamma
from pymc_quantile.data.tabulation import CensoredRows
from tests import enumeration
from tests.core.latent.cases import ALPHAS, DATA, GROUPS, PRIOR, SHAPED, SHARES, TAU, likelihood
from tests.monte_carlo import assert_frequencies, assert_mean


def rows_of(*rows):
    first, last, weight = np.array(rows, np.int64).T
    return CensoredRows(0 * first, first, last, weight, first)


def first_group(kind):
    rows = DATA[kind].censored
    return rows.take(rows.group == 0)


def run(groups, log_rest, tau, sweeps, moves=None, steps=100, n_chains=150):
    """Draws of k, chain after chain, so that batch means are independent."""
    chains = LatentChains(groups, np.zeros(n_chains, np.int64), tau, np.random.default_rng(1))
    chains.start()
    if moves is not None:
        chains.moves[:] = moves
    draws = []
    for _ in range(steps + 50):
        chains.advance(log_rest[None], sweeps)
        draws.append(chains.k.copy())
    return np.transpose(draws[50:]).ravel()


@pytest.mark.parametrize("shape", [0.02, 0.7, 1.0, 3.5, 1e9])
def test_gamma_variates(shape):
    rng = np.random.default_rng(0)
    assert stats.kstest([draw_gamma(shape, rng) for _ in range(3000)], stats.gamma(shape).cdf).pvalue > 1e-3


@pytest.mark.parametrize("kind", GROUPS)
@pytest.mark.parametrize(
    ("shaped", "sweeps", "moves"), [(False, 1, 0), (False, 0, 8), (True, 1, 0), (True, 1, 4)]
)
def test_each_move_keeps_the_posterior(kind, shaped, sweeps, moves):
    counts, weights = GROUPS[kind][0]
    groups = lay_out(first_group(kind), counts[None], ALPHAS[0])
    if shaped:
        tilts = enumeration.own_shares(counts, ALPHAS, SHARES, weights)[1:] / SHARES[1:]
        groups = with_shapes(groups, SHAPED, np.log(tilts)[None])
    cells = np.array([enumeration.cells(alpha, TAU) for alpha in ALPHAS])
    draws = run(groups, np.log(PRIOR / (SHARES @ cells if shaped else cells[0])), TAU, sweeps, moves)
    expected = PRIOR * likelihood(counts, weights, shaped)
    assert_frequencies(draws, expected / expected.sum(), 0.02)
    with pytest.raises(AssertionError):
        wrong = PRIOR * likelihood(counts, weights[1:], shaped)
        assert_frequencies(draws, wrong / wrong.sum(), 1)


@pytest.mark.parametrize("seed", range(6))
def test_random_groups_with_any_size_of_alpha(seed):
    rng = np.random.default_rng(seed)
    alpha = rng.uniform(0.3, 1, 6) * 10.0 ** (seed - 4)
    bounds = np.sort(rng.integers(0, 6, (4, 2)), axis=1)
    counts = rng.poisson(0.3, 6)
    groups = lay_out(rows_of(*np.column_stack([bounds, np.ones(4)])), counts[None], alpha)
    expected = enumeration.likelihood(counts, alpha, 0.37, enumeration.interval_weights(bounds, 6))
    cells = enumeration.cells(alpha, 0.37)
    expected *= cells
    draws = run(groups, np.zeros(6), 0.37, 1, steps=60)
    assert_frequencies(draws, expected / expected.sum())


def test_huge_counts_beside_a_few_rows_that_cross_them():
    """10⁹ rows fix the first two cells' share at 0.6. Three more rows are all that tells those two apart."""
    alpha = np.array([0.7, 0.4, 1.0])
    groups = lay_out(rows_of((0, 1, 6e8), (2, 2, 4e8), (1, 2, 3)), np.zeros((1, 3)), alpha)

    def mass(low, high):
        return integrate.quad(lambda t: stats.beta.pdf(t, 0.7, 0.4) * (1 - 0.6 * t) ** 3, low, high)[0]

    expected = np.array([mass(0.5, 1), mass(0, 0.5), 0]) / mass(0, 1)
    assert_frequencies(run(groups, np.zeros(3), 0.3, 1, steps=30, n_chains=100), expected)


def test_heavy_noisy_rows_are_placed_as_light_ones_would_be():
    """40 equal readings on two points: the posterior of the first point's mass is a plain integral."""
    rows = pmq.tabulate([0.3], count=[40], support=[0, 1], noise=stats.norm(0, 2)).censored
    [near, far] = stats.norm.pdf(0.3, [0, 1], 2)

    def mass(low):
        return integrate.quad(lambda t: t * (1 - t) * (t + (1 - t) * far / near) ** 40, low, 1)[0]

    draws = run(lay_out(rows, np.zeros((1, 2)), np.full(2, 2.0)), np.zeros(2), 0.6, 1, moves=0)
    assert_frequencies(draws, [mass(0.6) / mass(0), 1 - mass(0.6) / mass(0)])


@pytest.mark.parametrize("kind", GROUPS)
def test_the_pilot_finds_the_tilts_without_bias(kind):
    counts, weights = GROUPS[kind][0]
    groups = lay_out(first_group(kind), counts[None], ALPHAS[0])
    tilts = np.array([pilot_log_tilts(groups, SHAPED, seed=seed)[0] for seed in range(50)])
    expected = enumeration.own_shares(counts, ALPHAS, SHARES, weights)[1:] / SHARES[1:]
    assert_mean(tilts, np.log(expected))
    assert tilts.std(axis=0).max() < 0.05


def test_a_group_is_prepared_alike_whichever_others_are_beside_it():
    data = DATA["crossing"]
    _, together = prepare(SHAPED, data.counts, data.censored, cores=2)
    _, alone = prepare(SHAPED, data.counts, data.censored.take(data.censored.group == 2))
    np.testing.assert_array_equal(together.log_weights[2], alone.log_weights[0])


@pytest.mark.parametrize("kind", GROUPS)
@pytest.mark.parametrize("prior", ["one", "random", "shaped"])
def test_theta_given_the_quantile(kind, prior):
    counts, weights = GROUPS[kind][0]
    k = np.tile([1, 4], 1500)
    alpha = np.tile(ALPHAS[0], (len(k), 1)) if prior == "random" else ALPHAS[0]
    given = SHAPED if prior == "shaped" else ThetaPrior(alpha)
    theta = np.exp(
        draw_group_log_theta(
            given, GroupCounts.of(counts), first_group(kind), k, TAU, np.random.default_rng(2)
        )
    )
    np.testing.assert_array_equal((theta.cumsum(axis=1) < TAU).sum(axis=1), k)
    with_one_more = np.array(
        [likelihood(counts, weights, prior == "shaped", unit) for unit in np.eye(6, dtype=int)]
    )
    expected = with_one_more / with_one_more.sum(axis=0)
    assert_mean(theta.reshape(-1, 2, 6), expected.T[[1, 4]])
