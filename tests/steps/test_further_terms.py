import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_quantile as pmq
from tests import enumeration
from tests.monte_carlo import assert_frequencies, assert_mean, flat
from tests.small_models import ALPHA, COUNTS, LAMBDA, POOLED, TABLE, TAU, hierarchy, sample

SUPPORT = np.array([0.0, 1.0, 2.5, 4.0])


@pytest.mark.parametrize("sigma", [0.7, 0.01])
@pytest.mark.long
def test_an_observed_difference(sigma):
    with pm.Model() as model:
        beta = pm.Deterministic("beta", pt.take(SUPPORT, hierarchy()[1]))
        pm.Normal("gap", beta[2] - beta[0], sigma, observed=1.5)
    expected = enumeration.pooled_posterior(
        TABLE, lambda k: POOLED(k) * stats.norm.pdf(1.5, SUPPORT[k[2]] - SUPPORT[k[0]], sigma)
    )
    draws = flat(sample(model, 2000), "k")
    assert_frequencies(draws, expected, 0.05)
    with pytest.raises(AssertionError):
        assert_frequencies(draws, enumeration.pooled_posterior(TABLE, POOLED))


@pytest.mark.long
def test_a_constraint_that_the_start_breaks():
    with pm.Model() as model:
        _, k = hierarchy()
        pm.Potential("ordered", pt.switch(pt.diff(k) > 0, 0, -np.inf))
    draws = flat(sample(model, 2000, tune=0), "k")
    assert (np.diff(draws) > 0).all()
    assert_frequencies(
        draws, enumeration.pooled_posterior(TABLE, lambda k: POOLED(k) * (np.diff(k) > 0).all()), 0.05
    )


def test_an_impossible_constraint_is_an_error():
    with pm.Model(), pytest.raises(ValueError, match="'never' is finite"):
        pm.Potential("never", pt.switch(hierarchy()[1][0] > 9, 0, -np.inf))
        sample()


@pytest.mark.parametrize("form", ["multinomial", "categorical", "potential", "binomial"])
@pytest.mark.long
def test_a_second_child_of_pi(form):
    with pm.Model() as model:
        pi, _ = hierarchy()
        if form == "multinomial":
            pm.Multinomial("more", 4, pi, observed=[0, 0, 0, 4])
        elif form == "categorical":
            pm.Categorical("more", pi, observed=[3, 3, 3, 3])
        elif form == "potential":
            pm.Potential("more", 4 * pt.log(pi[3]))
        else:
            pm.Binomial("more", 4, pi[3], observed=4)
    expected = enumeration.pooled_posterior(TABLE, enumeration.dirichlet_prior(np.add(LAMBDA, [0, 0, 0, 4])))
    assert_frequencies(flat(sample(model, 2000), "k"), expected, 0.05)


@pytest.mark.long
def test_a_prior_on_k_that_is_not_categorical():
    with pm.Model() as model:
        pmq.QuantileLikelihood("y", pm.Poisson("k", 5.5, shape=3), ALPHA, TAU, observed=COUNTS)
    expected = enumeration.pooled_posterior(TABLE, lambda k: stats.poisson.pmf(k, 5.5).prod())
    assert_frequencies(flat(sample(model, 2000), "k"), expected, 0.05)


@pytest.mark.long
def test_alpha_that_depends_on_k():
    with pm.Model() as model:
        k = pm.Categorical("k", np.full(4, 0.25))
        pmq.QuantileLikelihood("y", k, ALPHA * (1 + 3 * k), TAU, observed=COUNTS[1])
    expected = np.array([enumeration.likelihood(COUNTS[1], ALPHA * (1 + 3 * k), TAU)[k] for k in range(4)])
    assert_frequencies(flat(sample(model), "k"), expected / expected.sum())


@pytest.mark.parametrize("summed_out", [False, True])
@pytest.mark.long
def test_covariates_against_quadrature(summed_out):
    x, data = np.array([-1.0, 1.0, 0.5]), pmq.Tabulation(SUPPORT, COUNTS, np.arange(3))
    with pm.Model() as model:
        slope = pm.Normal("slope")
        logs = pmq.discretize(pm.Normal.dist(1.5 + slope * x, 1.0), SUPPORT)
        if summed_out:
            pmq.MarginalQuantileLikelihood("y", logit_p=logs, alpha=ALPHA, tau=TAU, observed=data)
        else:
            pmq.QuantileLikelihood("y", pm.Categorical("k", logit_p=logs), ALPHA, TAU, observed=data)
    idata = sample(model, 2000)
    if summed_out:
        pmq.recover_quantiles(idata, model, data, random_seed=1)
    grid = np.linspace(-6, 6, 601)
    edges = np.array([-np.inf, 0.5, 1.75, 3.25, np.inf])
    joint = np.diff(special.ndtr(edges - 1.5 - grid[:, None, None] * x[:, None])) * TABLE
    weights = stats.norm.pdf(grid) * joint.sum(axis=2).prod(axis=1)
    expected = np.average(joint / joint.sum(axis=2, keepdims=True), axis=0, weights=weights)
    assert_frequencies(flat(idata, "k"), expected, 0.04)
    assert_mean(flat(idata, "slope"), np.average(grid, weights=weights))
