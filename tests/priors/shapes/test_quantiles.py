"""The mean of π that the learned shapes give."""

import numpy as np
import pytest
from scipy import stats

from pymc_quantile.core.theta_prior import ThetaPrior


@pytest.mark.parametrize("tau", [0.02, 0.5, 0.9])
def test_the_cells_are_those_of_beta_distributions(tau):
    means, shares = np.random.default_rng(0).dirichlet(np.ones(200), 4), np.array([0.5, 0.3, 0.15, 0.05])
    masses, below = np.array([30, 30, 30, 2.5])[:, None], means.cumsum(axis=1)[:, :-1]
    cdf = shares @ stats.beta.sf(tau, masses * below, masses * (1 - below))
    cells = np.exp(ThetaPrior(2.5 * means[3], 30 * means[:3], shares[:3]).log_cells(tau)[0])
    np.testing.assert_allclose(cells, np.diff(cdf, prepend=0, append=1), atol=1e-5)
