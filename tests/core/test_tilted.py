"""The tilted density against quadrature, on curves that are far from any smooth law."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate

from pymc_quantile.core import tilted

LEVELS = [0.03, 0.5, 0.9]


def rough_curves(seed):
    rng = np.random.default_rng(seed)
    knots, heights = np.cumsum(rng.lognormal(-1, 1, (2, 7)), axis=1)
    slopes = rng.lognormal(0, 1, (1, 7))
    return tilted.Curves(
        knots - knots[3], np.array([2.0]), np.array([1.5]), heights[None] - heights[3], slopes
    )


def mass(curves, tau, quantile, lower, upper):
    def density(value):
        return np.exp(tilted.log_density(curves, tau, quantile, value))[0]

    ends = np.unique(np.clip([lower, upper, quantile, *(2 + 1.5 * curves.knots)], lower, upper))
    return sum(integrate.quad(density, *piece)[0] for piece in pairwise(ends))


@pytest.mark.parametrize("tau", LEVELS)
@pytest.mark.parametrize("quantile", [-20.0, 1.7, 2.0, 30.0])
def test_it_has_a_share_tau_below_its_quantile_and_the_rest_above(tau, quantile):
    curves = rough_curves(1)
    assert mass(curves, tau, quantile, -np.inf, quantile) == pytest.approx(tau, abs=1e-6)
    assert mass(curves, tau, quantile, quantile, np.inf) == pytest.approx(1 - tau, abs=1e-6)


@pytest.mark.parametrize("tau", LEVELS)
def test_intervals_and_entry_have_the_mass_of_the_density(tau):
    curves = rough_curves(2)
    for lower, upper in [(-np.inf, 1.0), (0.0, 1.5), (1.0, 4.0), (3.0, 9.0), (2.5, np.inf), (1.0, np.inf)]:
        inside = mass(curves, tau, 2.2, lower, upper)
        found = tilted.log_likelihood(curves, tau, 2.2, lower, upper, -np.inf)
        assert np.exp(found) == pytest.approx(inside, rel=1e-6)
        entered = tilted.log_likelihood(curves, tau, 2.2, lower, upper, lower - 1)
        assert np.exp(entered) == pytest.approx(inside / mass(curves, tau, 2.2, lower - 1, np.inf), rel=1e-6)
    assert tilted.log_bounded(curves, tau, 2.2, 1.0, 1.0) == tilted.log_density(curves, tau, 2.2, 1.0)


@pytest.mark.parametrize("tau", LEVELS)
@pytest.mark.parametrize("seed", range(5))
def test_the_quantile_function_inverts_the_distribution_function(tau, seed):
    curves, levels = rough_curves(seed), np.r_[1e-9, np.linspace(0.01, 0.99, 50), 1 - 1e-9][:, None]
    values = tilted.inverse_cdf(curves, tau, 1.0, levels)
    np.testing.assert_allclose(np.exp(tilted.log_cdf(curves, tau, 1.0, values)), levels, rtol=1e-8)
    np.testing.assert_allclose(np.exp(tilted.log_survival(curves, tau, 1.0, values)), 1 - levels, rtol=1e-6)


def test_a_fill_value_scores_as_any_other_value_above_the_quantile():
    curves, quantiles = rough_curves(3), np.array([[1.0], [1.001]])
    wild, tame = (np.diff(tilted.log_density(curves, 0.9, quantiles, value), axis=0) for value in (1e20, 5.0))
    assert wild == pytest.approx(tame, rel=1e-6)
