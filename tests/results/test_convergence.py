import arviz as az
import numpy as np
import pytest
from scipy import signal

from pymc_quantile.results.convergence import ess_and_r_hat

POINTS = np.array([-3.0, -1, 0, 1, 2, 3, 10, 50])


@pytest.mark.parametrize("shape", [(2, 400), (4, 101), (3, 9), (2, 12)])
@pytest.mark.parametrize("correlation", [-0.6, 0, 0.7, 0.99])
def test_agrees_with_arviz(shape, correlation):
    noise = np.random.default_rng(3).normal(size=(12, *shape))
    walk = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)
    cells = np.clip(np.round(3.5 + 2 * walk), 0, 7).astype(int)
    cells[:, 0, 0], cells[:, 0, 1] = 0, 6
    ess, r_hat = ess_and_r_hat(cells, POINTS)
    np.testing.assert_allclose(ess, [float(az.ess(POINTS[series])) for series in cells], rtol=1e-8)
    np.testing.assert_allclose(r_hat, [float(az.rhat(POINTS[series])) for series in cells], rtol=1e-8)


def test_one_cell_is_converged_but_chains_stuck_apart_are_not():
    cells = np.full((3, 2, 100), 2)
    cells[1, 1] = 5
    cells[2, 0, 17] = 3
    ess, r_hat = ess_and_r_hat(cells, POINTS)
    assert (ess[0], r_hat[0]) == (200, 1)
    assert ess[1] < 5 and r_hat[1] > 100
    assert ess[2] > 150 and r_hat[2] < 1.01


def test_one_chain_is_judged_by_its_halves():
    cells = np.random.default_rng(1).integers(0, 3, (2, 1, 1000))
    cells[1, 0, 500:] += 2
    _, r_hat = ess_and_r_hat(cells, POINTS)
    assert r_hat[0] < 1.01 < 1.3 < r_hat[1]


def test_too_few_draws_give_nan():
    assert np.isnan(ess_and_r_hat(np.zeros((1, 2, 3), int), POINTS)).all()
