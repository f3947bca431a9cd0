import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_quantile as pmq
from tests import enumeration
from tests.monte_carlo import assert_frequencies, assert_mean, flat
from tests.small_models import ALPHA, COUNTS, POOLED, TABLE, TAU, hierarchy, sample

BASE = np.array([0.6, 0.398, 0.001, 0.001])
MASSES = np.geomspace(1e-3, 40, 120)


def by_quadrature(grid, log_weights, joint):
    """The posterior mean of the hyperparameter, and the posterior of k."""
    joints = np.array(
        [np.exp(log_weight) * joint(value) for value, log_weight in zip(grid, log_weights, strict=True)]
    )
    evidence = joints.reshape(len(grid), -1).sum(axis=1)
    return np.average(grid, weights=evidence, axis=0), enumeration.marginals(joints.sum(axis=0))


@pytest.mark.parametrize("seen", [0, 3], ids=["alone", "with a term on pi"])
@pytest.mark.long
def test_a_random_concentration(seen):
    with pm.Model() as model:
        pi, _ = hierarchy(pm.Gamma("mass", 2, 1) * BASE)
        if seen:
            pm.Potential("seen", seen * pt.log(pi[1]))

    def joint(mass):
        prior = enumeration.dirichlet_prior(mass * BASE)
        return enumeration.joint(TABLE, lambda k: prior(np.append(k, [1] * seen).astype(int)))

    mean, expected = by_quadrature(MASSES, stats.gamma.logpdf(MASSES, 2) + np.log(MASSES), joint)
    idata = sample(model, 2000)
    assert_mean(flat(idata, "mass"), mean)
    assert_frequencies(flat(idata, "k"), expected, 0.05)


@pytest.mark.long
def test_a_random_base_passed_by_hand():
    with pm.Model():
        pi, _ = hierarchy(2 * pt.special.softmax(pm.Normal("tilt") * np.arange(4), axis=-1))
        idata = sample(draws=2000, step=pmq.MixingGibbs([pi]))
    grid = np.linspace(-6, 6, 121)
    priors = {tilt: enumeration.dirichlet_prior(2 * special.softmax(tilt * np.arange(4))) for tilt in grid}
    mean, expected = by_quadrature(
        grid, stats.norm.logpdf(grid), lambda tilt: enumeration.joint(TABLE, priors[tilt])
    )
    assert_mean(flat(idata, "tilt"), mean)
    assert_frequencies(flat(idata, "k"), expected, 0.05)


@pytest.mark.long
def test_a_discrete_hyperparameter():
    bases = np.array([BASE, np.full(4, 5.0), BASE[::-1]])
    with pm.Model() as model:
        hierarchy(pt.as_tensor(bases)[pm.Categorical("which", [0.2, 0.3, 0.5])])
    evidence = [0.2, 0.3, 0.5] * np.array(
        [enumeration.joint(TABLE, enumeration.dirichlet_prior(a)).sum() for a in bases]
    )
    assert_frequencies(flat(sample(model, 8000), "which"), evidence / evidence.sum(), 0.04)


@pytest.mark.parametrize("both", [False, True])
def test_another_step_on_the_hyperparameter_is_refused(both):
    with pm.Model(), pytest.raises(RuntimeError, match=r"Leave .*out of `step`"):
        mass = pm.Gamma("mass", 2, 1)
        pi, _ = hierarchy(mass * BASE)
        sample(step=[pm.Slice([mass]), *[pmq.MixingGibbs([pi])] * both])


@pytest.mark.long
def test_a_random_total_mass_of_alpha():
    right = np.array([[0, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 0]])
    with pm.Model() as model:
        k = pm.Categorical("k", pm.Dirichlet("pi", [0.5, 1.0, 0.3, 0.2]), shape=3)
        pmq.QuantileLikelihood(
            "y", k, pm.Gamma("mass", 2, 1) * ALPHA, TAU, observed=COUNTS, right_censored=right
        )

    def joint(mass):
        rows = zip(COUNTS, [(), [[0, 0, 1, 1]], ()], strict=True)
        return enumeration.joint(
            [enumeration.likelihood(n, mass * ALPHA, TAU, weights) for n, weights in rows], POOLED
        )

    mean, expected = by_quadrature(MASSES, stats.gamma.logpdf(MASSES, 2) + np.log(MASSES), joint)
    idata = sample(model, 1500)
    assert_mean(flat(idata, "mass"), mean)
    assert_frequencies(flat(idata, "k"), expected, 0.04)


@pytest.mark.long
def test_a_random_level_is_followed_in_worker_processes():
    with pm.Model() as model:
        tau = pm.Uniform("tau", 0.2, 0.8, default_transform=None)
        pmq.QuantileLikelihood("y", pm.Categorical("k", np.full(4, 0.25)), ALPHA, tau, observed=COUNTS[1] * 3)
    levels = np.linspace(0.2, 0.8, 201)[1::2]
    mean, expected = by_quadrature(
        levels, np.zeros(100), lambda at: enumeration.likelihood(COUNTS[1] * 3, ALPHA, at)
    )
    idata = sample(model, 2000, cores=2)
    assert_mean(flat(idata, "tau"), mean)
    assert_frequencies(flat(idata, "k"), expected[0], 0.05)


@pytest.mark.usefixtures("uncompiled")
def test_a_step_lists_only_the_hyperparameters_that_it_moves():
    with pm.Model():
        base = pm.Dirichlet("base", pm.Gamma("mass", 2, 1) * np.ones(4))
        pmq.QuantileLikelihood("other", pm.Categorical("j", base), ALPHA, TAU, observed=COUNTS[0])
        hierarchy(3 * base)
        assert {value.name for value in pmq.MixingGibbs().vars} == {"base_simplex__", "pi_simplex__"}
