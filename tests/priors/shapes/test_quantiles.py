"""The mean of π that the learned shapes give."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.calibration.families import Censoring, simulate
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.fitting.spec import specify
from pymc_quantile.priors.shapes.quantiles import firming
from pymc_quantile.priors.tuning import retuned
from tests.priors.test_defaults import normal_groups, table


def firmer_mass(data, mass, tau):
    return round(1 / max(1 / mass - firming(data, tau), 1 / 500))


def normal_table(n_groups, censored=None):
    value, group = normal_groups(np.zeros(n_groups), np.ones(n_groups), 10)
    return table(value, group, **({censored: np.arange(len(value)) % 3 == 0} if censored else {}))


@pytest.mark.parametrize("tau", [0.02, 0.5, 0.9])
def test_the_cells_are_those_of_beta_distributions(tau):
    data, rng = normal_table(40), np.random.default_rng(0)
    means, shares = rng.dirichlet(np.ones(len(data.support)), 4), np.array([0.5, 0.3, 0.15, 0.05])
    masses = np.array([*[firmer_mass(data, 30, tau)] * 3, 2.5])[:, None]
    below = means.cumsum(axis=1)[:, :-1]
    cdf = shares @ stats.beta.sf(tau, masses * below, masses * (1 - below))
    cells = ThetaPrior(2.5 * means[3], 30 * means[:3], shares[:3]).suggested_quantiles(
        tau, firming(data, tau), 500
    )
    np.testing.assert_allclose(cells, np.diff(cdf, prepend=0, append=1), atol=1e-5)


def test_only_a_tail_that_many_groups_show_is_firmed():
    many, right, left = (normal_table(60, side) for side in (None, "right_censored", "left_censored"))
    assert firmer_mass(many, 40, 0.5) == firmer_mass(normal_table(8), 40, 0.9) == 40
    assert 40 < firmer_mass(right, 40, 0.9) < firmer_mass(right, 40, 0.1) < firmer_mass(many, 40, 0.1)
    assert firmer_mass(left, 40, 0.1) == firmer_mass(right, 40, 0.9)
    assert firmer_mass(many, 100, 0.999) == 500


def test_firming_brings_the_prior_nearer_the_true_quantiles_above_a_hard_limit():
    def log_score(replicate):
        rows = simulate("pareto", replicate, Censoring.NONE)
        data = table(rows.value, rows.group)
        prior = specify(data, 0.1, None, None, "smooth", None).prior
        return np.log(prior[np.searchsorted(data.edges[1:-1], rows.truth(0.1))]).mean()

    gains = np.array([log_score(replicate) for replicate in range(6)])
    with retuned(excess_scatter=0):
        gains -= [log_score(replicate) for replicate in range(6)]
    assert gains.mean() > 3 * stats.sem(gains)
