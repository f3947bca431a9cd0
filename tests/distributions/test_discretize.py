import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_quantile as pmq

SUPPORT = np.concatenate([np.arange(-2, 10, 0.5), np.geomspace(10, 60, 12)])
EDGES = SUPPORT[:-1] + np.diff(SUPPORT) / 2


def from_scipy(frozen):
    lower, upper = (
        np.diff(frozen.cdf(EDGES), prepend=0, append=1),
        -np.diff(frozen.sf(EDGES), prepend=1, append=0),
    )
    with np.errstate(divide="ignore"):
        return np.log(np.where(frozen.cdf(SUPPORT) < 0.5, lower, upper))


@pytest.mark.parametrize(
    ("make", "frozen", "down_to"),
    [
        (lambda: pm.Normal.dist(3, 2), stats.norm(3, 2), -500),
        (lambda: pm.LogNormal.dist(1, 0.2), stats.lognorm(0.2, scale=np.e), -500),
        (lambda: pm.Exponential.dist(2), stats.expon(scale=0.5), -500),
        (lambda: pm.Weibull.dist(2, 3), stats.weibull_min(2, scale=3), -500),
        (lambda: pm.Gumbel.dist(2, 1), stats.gumbel_r(2, 1), -500),
        (lambda: pm.Logistic.dist(2, 1), stats.logistic(2, 1), -500),
        (lambda: pm.Gamma.dist(3, 2), stats.gamma(3, scale=0.5), -20),
        (lambda: pm.StudentT.dist(3, mu=1), stats.t(3, 1), -20),
        (lambda: pm.Poisson.dist(4), stats.poisson(4), -20),
        (lambda: pm.Uniform.dist(1.1, 4), stats.uniform(1.1, 2.9), -20),
    ],
)
def test_against_scipy(make, frozen, down_to):
    with np.errstate(all="ignore"):
        actual, expected = pmq.discretize(make(), SUPPORT).eval(mode="FAST_COMPILE"), from_scipy(frozen)
    np.testing.assert_allclose(actual[expected > down_to], expected[expected > down_to], atol=1e-5)
    assert (actual[expected <= down_to] < down_to + 2).all()


@pytest.mark.parametrize(
    "family", [lambda mu: pm.LogNormal.dist(mu, 0.05), lambda mu: pm.Gamma.dist(3, pt.exp(mu))]
)
def test_far_tails_have_finite_values_and_true_gradients(family):
    mu, at = pt.vector(), np.array([-1.0, 1.0, 3.0])
    logs = pmq.discretize(family(mu), SUPPORT)[:, SUPPORT > 0]
    evaluate = pytensor.function([mu], [logs.sum(axis=1), pt.grad(logs.sum(), mu)], mode="FAST_COMPILE")
    totals, slopes = evaluate(at)
    assert np.isfinite(totals).all()
    np.testing.assert_allclose(slopes, (evaluate(at + 1e-4)[0] - evaluate(at - 1e-4)[0]) / 2e-4, rtol=1e-3)


def test_the_shape_of_the_distribution_comes_first():
    for dist in (pm.Normal.dist([0, 1], 1, shape=(3, 2)), pm.Logistic.dist([0, 1], 1, shape=(3, 2))):
        logs = pmq.discretize(dist, [-1, 0, 1, 2]).eval(mode="FAST_COMPILE")
        np.testing.assert_allclose(logs[:, 0], np.tile(logs[0, 1, ::-1], (3, 1)))


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="`support`"):
        pmq.discretize(pm.Normal.dist(), [1, 1, 2])
    with pytest.raises(TypeError, match="`logcdf`"):
        pmq.discretize(pm.VonMises.dist(), [0, 1])
    with pytest.raises(TypeError, match="`dist`"):
        pmq.discretize(stats.norm(), [0, 1])
