import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_quantile as pmq
from pymc_quantile.core.likelihood.truncated_dirichlet import quantile_cell
from tests import enumeration
from tests.monte_carlo import assert_frequencies, assert_mean, flat
from tests.small_models import ALPHA, COUNTS, LAMBDA, POOLED, PRIOR, TABLE, TAU, assigned, sample


def observe(theta, form):
    if form == "multinomial":
        pm.Multinomial("y", COUNTS.sum(axis=1), theta, observed=COUNTS)
    elif form == "categorical":
        group, cell = np.divmod(np.repeat(np.arange(12), COUNTS.ravel()), 4)
        pm.Categorical("y", theta[group], observed=cell)
    else:
        pm.Potential("y", pt.log(theta[COUNTS.nonzero()]) * COUNTS[COUNTS.nonzero()])


@pytest.mark.parametrize("form", ["multinomial", "categorical", "not conjugate"])
@pytest.mark.parametrize("with_k", [True, False])
@pytest.mark.long
def test_the_papers_model(with_k, form):
    with pm.Model() as model:
        pi = pm.Dirichlet("pi", LAMBDA)
        if with_k:
            theta = pmq.TruncatedDirichlet("theta", ALPHA, pm.Categorical("k", pi, shape=3), TAU)
        else:
            theta = pmq.QuantileDirichlet("theta", ALPHA, pi, TAU, shape=(3, 4))
        observe(theta, form)
    idata = sample(model, 1500 if form == "not conjugate" else 4000)
    theta, expected = flat(idata, "theta"), enumeration.pooled_posterior(TABLE, POOLED)
    assert_frequencies(quantile_cell(theta, TAU), expected, 0.06 if form == "not conjugate" else 0.04)
    means = [
        row @ enumeration.theta_mean_given_cell(ALPHA + n, TAU)
        for row, n in zip(expected, COUNTS, strict=True)
    ]
    assert_mean(theta, means)
    if with_k:
        np.testing.assert_array_equal(flat(idata, "k"), quantile_cell(theta, TAU))


def test_a_term_on_k_with_untransformed_rows_that_share_it():
    with pm.Model() as model:
        k = pm.Categorical("k", PRIOR)
        observe(
            pmq.TruncatedDirichlet("theta", ALPHA, k, TAU, shape=(3, 4), default_transform=None),
            "multinomial",
        )
        pm.Potential("tilt", 1.0 * k)
    expected = PRIOR * TABLE.prod(axis=0) * np.exp(np.arange(4))
    assert_frequencies(flat(sample(model, 2000), "k"), expected / expected.sum())


def test_nuts_with_a_fixed_k():
    """Plain ``pm.sample`` uses its own NUTS in PyMC 5, and nutpie in PyMC 6."""
    k = np.array([0, 3, 2])
    with pm.Model() as model:
        observe(pmq.TruncatedDirichlet("theta", ALPHA + 0.5, k, TAU), "not conjugate")
    assert assigned(model) == {"theta": "NUTS"}
    idata = sample(model, 2000, tune=1000)
    assert not idata.sample_stats["diverging"].any()
    means = [
        enumeration.theta_mean_given_cell(ALPHA + 0.5 + n, TAU)[cell]
        for n, cell in zip(COUNTS, k, strict=True)
    ]
    assert_mean(flat(idata, "theta"), means)


@pytest.mark.usefixtures("uncompiled")
def test_combinations_that_would_stick_are_refused():
    with pm.Model(), pytest.raises(NotImplementedError, match=r"pm\.Categorical"):
        pmq.TruncatedDirichlet("theta", ALPHA, pm.Bernoulli("a", 0.5) + pm.Bernoulli("b", 0.5), TAU)
        sample()
    with pm.Model(), pytest.raises(NotImplementedError, match="its own `k`"):
        observe(
            pmq.TruncatedDirichlet("theta", ALPHA, pm.Categorical("k", PRIOR), TAU, shape=(3, 4)), "other"
        )
        sample()
