import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_quantile.distributions.discretize import prior_on_support

CHANCES = stats.binom(5, 0.3).pmf(range(6))


class LikePreliz:
    """Its CDF runs smoothly through the whole numbers."""

    kind = "discrete"

    def cdf(self, x):
        return np.interp(x, range(-1, 6), np.cumsum([0, *CHANCES]))

    def sf(self, x):
        return 1 - self.cdf(x)


DISCRETE = [stats.binom(5, 0.3), LikePreliz(), pm.Binomial.dist(5, 0.3)]
DISCRETE += [stats.Binomial(n=5, p=0.3)] if hasattr(stats, "Binomial") else []


def normals(mean):
    """In each of SciPy's interfaces. The second came with 1.15."""
    return [stats.norm(mean, 1), *([stats.Normal(mu=mean, sigma=1)] if hasattr(stats, "Normal") else [])]


@pytest.mark.parametrize("prior", DISCRETE, ids=lambda prior: type(prior).__name__)
def test_a_discrete_prior_keeps_its_own_probabilities(prior):
    np.testing.assert_allclose(prior_on_support(prior, np.arange(6)), CHANCES)
    halves = prior_on_support(prior, np.arange(11) / 2)
    np.testing.assert_allclose(halves[::2], CHANCES)
    np.testing.assert_allclose(
        prior_on_support(prior, np.array([0, 2, 4])), CHANCES.reshape(3, 2).sum(axis=1)
    )


def test_steps_between_whole_numbers_stay_where_they_are():
    np.testing.assert_allclose(prior_on_support(stats.binom(5, 0.3, loc=0.25), np.arange(6) + 0.25), CHANCES)


@pytest.mark.parametrize("prior", [*normals(2), stats.norm([2], 1)])
def test_a_continuous_prior_gives_each_cell_its_mass(prior):
    cells = np.diff(stats.norm(2, 1).cdf(np.arange(7) - 0.5))
    np.testing.assert_allclose(prior_on_support(prior, np.arange(6)), cells / cells.sum())


@pytest.mark.parametrize("means", [np.zeros(2), np.zeros(7), np.zeros((3, 1))])
def test_array_parameters_are_refused_by_name(means):
    for prior in (*normals(means), stats.poisson(means + 1)):
        with pytest.raises(ValueError, match="`prior` has array parameters"):
            prior_on_support(prior, np.arange(6))
