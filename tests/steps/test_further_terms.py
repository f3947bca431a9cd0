import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_quantile as pmq
from tests import enumeration
from tests.monte_carlo import assert_frequencies, flat
from tests.small_models import ALPHA, COUNTS, LAMBDA, POOLED, TABLE, TAU, hierarchy, sample

SUPPORT = np.array([0.0, 1.0, 2.5, 4.0])


@pytest.mark.parametrize("sigma", [0.7, 0.01])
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


def test_a_prior_on_k_that_is_not_categorical():
    with pm.Model() as model:
        pmq.QuantileLikelihood("y", pm.Poisson("k", 5.5, shape=3), ALPHA, TAU, observed=COUNTS)
    expected = enumeration.pooled_posterior(TABLE, lambda k: stats.poisson.pmf(k, 5.5).prod())
    assert_frequencies(flat(sample(model, 2000), "k"), expected, 0.05)


def test_alpha_that_depends_on_k():
    with pm.Model() as model:
        k = pm.Categorical("k", np.full(4, 0.25))
        pmq.QuantileLikelihood("y", k, ALPHA * (1 + 3 * k), TAU, observed=COUNTS[1])
    expected = np.array([enumeration.likelihood(COUNTS[1], ALPHA * (1 + 3 * k), TAU)[k] for k in range(4)])
    assert_frequencies(flat(sample(model), "k"), expected / expected.sum())


def test_covariates_under_nuts_beside_the_gibbs_step():
    x = np.array([-1.0, 1.0, 0.5])
    with pm.Model() as model:
        slope = pm.Normal("slope")
        k = pm.Categorical("k", logit_p=pmq.discretize(pm.Normal.dist(1.5 + slope * x, 1.0), SUPPORT))
        pmq.QuantileLikelihood("y", k, ALPHA, TAU, observed=COUNTS)
    grid = np.linspace(-6, 6, 601)
    edges = np.array([-np.inf, 0.5, 1.75, 3.25, np.inf])
    joint = np.diff(special.ndtr(edges - 1.5 - grid[:, None, None] * x[:, None])) * TABLE
    weights = stats.norm.pdf(grid) * joint.sum(axis=2).prod(axis=1)
    expected = np.average(joint / joint.sum(axis=2, keepdims=True), axis=0, weights=weights)
    assert_frequencies(flat(sample(model, 2000), "k"), expected, 0.04)
