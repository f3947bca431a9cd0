"""Intervals, entry and fractional counts reach every way to a posterior."""

import numpy as np
import pymc as pm
import pytest
from scipy.special import softmax

import pymc_quantile as pmq
from pymc_quantile.data.counting import group_counts
from tests.core.nested.test_table import bell_shapes
from tests.data.test_counting import EVERY_KIND
from tests.monte_carlo import assert_frequencies, flat

PRIOR, SHAPES = softmax(np.arange(6) / 4), bell_shapes(6, 7)


@pytest.fixture(scope="module")
def table():
    return SHAPES.log_table(group_counts(EVERY_KIND)[0], 0.5)[0]


def test_the_exact_posterior(table):
    found = pmq.quantile_posterior(EVERY_KIND, 0.5, SHAPES, PRIOR)
    np.testing.assert_allclose(found[0], softmax(table + np.log(PRIOR)))


def test_the_marginal_likelihood(table):
    with pm.Model() as model:
        pmq.MarginalQuantileLikelihood("y", PRIOR, SHAPES, 0.5, observed=EVERY_KIND)
    assert model.compile_logp()({}) == pytest.approx(np.log(PRIOR @ np.exp(table)))


def test_the_likelihood_given_k(table):
    with pm.Model():
        k = pm.Categorical("k", PRIOR, shape=1)
        pmq.QuantileLikelihood("y", k, SHAPES, 0.5, observed=EVERY_KIND)
        idata = pm.sample(
            2000, tune=10, chains=1, random_seed=1, progressbar=False, compute_convergence_checks=False
        )
    assert_frequencies(flat(idata, "k")[:, 0], softmax(table + np.log(PRIOR)))
