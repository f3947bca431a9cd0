import numpy as np
import pytest

from pymc_quantile.core.likelihood.truncated_dirichlet import quantile_cell
from pymc_quantile.core.nested.theta import draw_nested, draw_nested_given
from pymc_quantile.core.nested.tree import each_group
from pymc_quantile.core.theta_prior import ThetaPrior
from tests import enumeration
from tests.core.nested.families import DESIGNS, counts_of, design, log_posterior, row_weights
from tests.core.nested.test_table import bell_shapes
from tests.monte_carlo import assert_mean

EXACT, INTERVALS = np.array([0, 1, 0, 2, 0, 1]), [(0, 1, 1), (2, 5, 1), (2, 4, 1), (3, 4, 2)]


def theta_means(alphas, shares, tau):
    """E[θ | k] by enumeration, cells k by cells."""
    weights, total, chance = row_weights(INTERVALS, 6), 0, 0
    if len(alphas) > 1:
        shares = enumeration.own_shares(EXACT, alphas, shares, weights)
    for alpha, share in zip(alphas, shares, strict=True):
        for _, n, term in enumeration.completions(EXACT, alpha, tau, weights):
            joint = (share * enumeration.cells(alpha, tau) * term)[:, None]
            total, chance = total + joint * enumeration.theta_mean_given_cell(alpha + n, tau), chance + joint
    return total / chance


@pytest.mark.parametrize("tau", [0.4, 0.97])
@pytest.mark.parametrize("kind", ["one α", "a small α", "shapes", "an α for each draw"])
def test_theta_matches_enumeration_at_common_and_rare_cells(kind, tau):
    k, shapes = np.tile(np.arange(6), 400 if "each" in kind else 2000), bell_shapes(6, 7)
    alpha = np.linspace(0.3, 0.9, 6) / (30 if "small" in kind else 1)
    if kind == "shapes":
        prior = shapes
        expected = theta_means(np.vstack([prior.alpha, prior.shapes]), np.append(0.1, prior.share), tau)
    else:
        prior = ThetaPrior(np.tile(alpha, (len(k), 1)) if "each" in kind else alpha)
        expected = theta_means([alpha], [1], tau)

    def draw(intervals):
        return np.exp(prior.draw_log_theta(k, counts_of(EXACT, intervals), tau, np.random.default_rng(1)))

    theta = draw(INTERVALS)
    np.testing.assert_array_equal(quantile_cell(theta, tau), k)
    assert_mean(theta.reshape(-1, 6, 6), expected)
    with pytest.raises(AssertionError, match="standard errors off"):
        assert_mean(draw(INTERVALS[:-1]).reshape(-1, 6, 6), expected)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("n_rows", [200, 10**6])
def test_the_chain_for_rare_cells_matches_free_draws_at_a_cell_that_they_reach(name, n_rows):
    rng, alpha = np.random.default_rng(2), np.full(48, 0.1)
    [group] = each_group(counts_of(*design(name, n_rows, rng)))
    free = np.exp(draw_nested(group, alpha, 20_000, rng)).cumsum(axis=1)
    tau = np.quantile(free[:, 20], 0.1)
    cells = (free[:, :-1] < tau).sum(axis=1)
    k = np.bincount(cells[cells > 20]).argmax()
    given = np.exp(draw_nested_given(group, alpha, int(k), tau, np.sum(cells == k), rng)).cumsum(axis=1)
    assert_mean((given - free[cells == k])[:, 8:40], 0)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("n_rows", [20, 10**9])
def test_theta_has_its_quantile_in_any_cell_however_unlikely(name, n_rows):
    rng, k = np.random.default_rng(3), np.arange(48)
    counts = counts_of(*design(name, n_rows, rng))
    for prior in (ThetaPrior(np.full(48, 0.01)), bell_shapes(48, 40)):
        assert np.isfinite(log_posterior(prior, counts, 0.7)).all()
        reached = np.exp(prior.draw_log_theta(k, counts, 0.7, rng)).cumsum(axis=1)
        np.testing.assert_allclose(reached[:, -1], 1)
        assert (reached[k, k] > 0.7 - 1e-12).all()
        assert (reached[k[1:], k[:-1]] < 0.7 + 1e-12).all()
