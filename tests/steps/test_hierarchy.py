import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_quantile as pmq
from tests import enumeration
from tests.monte_carlo import assert_frequencies, assert_mean, flat
from tests.shared_data import EXACT
from tests.small_models import (
    ALPHA,
    COUNTS,
    LAMBDA,
    POOLED,
    PRIOR,
    TABLE,
    TAU,
    assigned,
    hierarchy,
    sample,
    tabulate_cases,
)

EXPECTED = enumeration.pooled_posterior(TABLE, POOLED)


@pytest.mark.parametrize("case", EXACT["pooled"], ids=lambda case: case["name"])
@pytest.mark.long
def test_reference_posteriors(case):
    data = tabulate_cases(case["groups"])
    with pm.Model(coords=data.coords) as model:
        k = pm.Categorical("k", pm.Dirichlet("pi", case["lambda"], dims="support"), dims="g")
        pmq.QuantileLikelihood("y", k, case["alpha"], case["tau"], observed=data)
    assert_frequencies(flat(sample(model), "k"), case["posterior"])


def test_assignment_leaves_the_rest_alone():
    with pm.Model() as model:
        hierarchy()
        pm.Categorical("label", pm.Dirichlet("shares", [1, 1, 1]))
    expected = {
        "pi": "CollapsedGibbs",
        "k": "CollapsedGibbs",
        "shares": "NUTS",
        "label": "CategoricalGibbsMetropolis",
    }
    assert assigned(model) == expected


@pytest.mark.parametrize("by_hand", [["QuantileGibbs", "MixingGibbs"], ["QuantileGibbs"], ["MixingGibbs"]])
def test_steps_passed_by_hand(by_hand):
    with pm.Model():
        pi, k = hierarchy()
        idata = sample(step=[getattr(pmq, name)([k if name == "QuantileGibbs" else pi]) for name in by_hand])
    assert_frequencies(flat(idata, "k"), EXPECTED)
    assert_mean(flat(idata, "pi"), (LAMBDA + EXPECTED.sum(axis=0)) / (LAMBDA.sum() + 3))


def test_a_step_refuses_a_variable_of_another_kind():
    with pm.Model():
        pi, k = hierarchy()
        for step, variable in ((pmq.QuantileGibbs, pi), (pmq.MixingGibbs, k), (pmq.CensoredGibbs, k)):
            with pytest.raises(ValueError, match=f"'{variable.name}' is not one"):
                step([variable])


def test_fixed_prior_an_empty_group_and_alpha_by_group():
    counts, alpha = np.vstack([COUNTS, [0, 0, 0, 0]]), ALPHA * [[1], [5], [0.01], [1]]
    with pm.Model() as model:
        pmq.QuantileLikelihood("y", pm.Categorical("k", PRIOR, shape=4), alpha, TAU, observed=counts)
    expected = PRIOR * [enumeration.likelihood(*pair, TAU) for pair in zip(counts, alpha, strict=True)]
    assert assigned(model) == {"k": "QuantileGibbs"}
    assert_frequencies(flat(sample(model), "k"), expected / expected.sum(axis=1, keepdims=True))


def test_several_likelihoods_and_variables_share_pi():
    other = np.array([[0, 0, 1, 1], [1, 0, 0, 0]])
    with pm.Model() as model:
        pi, k = hierarchy()
        pmq.QuantileLikelihood("again", k[np.array([2, 2])], ALPHA, TAU, observed=other)
        pmq.QuantileLikelihood("shared", pm.Categorical("lone", pi), ALPHA, 0.8, observed=other)
        pm.Categorical("new", pi)
    tables = np.vstack(
        [TABLE, np.prod([enumeration.likelihood(row, ALPHA, 0.8) for row in other], axis=0), np.ones(4)]
    )
    tables[2] *= np.prod([enumeration.likelihood(row, ALPHA, TAU) for row in other], axis=0)
    assert set(assigned(model).values()) == {"CollapsedGibbs"}
    idata = sample(model)
    draws = np.column_stack([flat(idata, name) for name in ("k", "lone", "new")])
    assert_frequencies(draws, enumeration.pooled_posterior(tables, POOLED))


def test_a_pi_for_each_league():
    concentration = np.array([LAMBDA, LAMBDA[::-1]])
    with pm.Model() as model:
        k = pm.Categorical("k", pm.Dirichlet("pi", concentration)[np.array([1, 0, 1])])
        pmq.QuantileLikelihood("y", k, ALPHA, TAU, observed=COUNTS)
    first, second = map(enumeration.dirichlet_prior, concentration)
    assert set(assigned(model).values()) == {"CollapsedGibbs"}
    expected = enumeration.pooled_posterior(TABLE, lambda k: first(k[[1]]) * second(k[[0, 2]]))
    assert_frequencies(flat(sample(model), "k"), expected)


def test_pi_as_a_mixture_of_fixed_shapes():
    basis, concentration = (
        np.array([[0.7, 0.3, 0, 0], [0.1, 0.4, 0.4, 0.1], [0, 0, 0.2, 0.8]]),
        [0.4, 0.1, 0.7],
    )
    with pm.Model() as model:
        pi = pm.Deterministic("pi", pt.dot(pm.Dirichlet("weights", concentration), basis))
        pmq.QuantileLikelihood("y", pm.Categorical("k", pi, shape=3), ALPHA, TAU, observed=COUNTS)
        pm.Categorical("seen", pi, observed=2)
    tables = np.vstack([TABLE, [0, 0, 1, 0]])
    components = enumeration.pooled_posterior(tables @ basis.T, enumeration.dirichlet_prior(concentration))
    expected = (components[:3] / (TABLE @ basis.T)) @ basis * TABLE
    assert set(assigned(model).values()) == {"CollapsedGibbs"}
    assert_frequencies(flat(sample(model), "k"), expected)


@pytest.mark.long
def test_a_reordered_pi_is_not_taken_for_pi():
    with pm.Model() as model:
        k = pm.Categorical("k", pm.Dirichlet("pi", LAMBDA[::-1] * 5)[::-1], shape=3)
        pmq.QuantileLikelihood("y", k, ALPHA, TAU, observed=COUNTS)
    expected = enumeration.pooled_posterior(TABLE, enumeration.dirichlet_prior(LAMBDA * 5))
    assert_frequencies(flat(sample(model, 2000), "k"), expected)


def test_beside_nuts_with_tiny_concentrations():
    concentration = np.array([0.5, 1, 1e-3, 1e-4])
    with pm.Model() as model:
        hierarchy(concentration)
        pm.Normal("seen", pm.Normal("mu"), observed=2.0)
    idata = sample(model, 2000)
    assert_mean(flat(idata, "mu"), 1.0)
    expected = enumeration.pooled_posterior(TABLE, enumeration.dirichlet_prior(concentration))
    assert_frequencies(flat(idata, "k"), expected)


def test_draws_made_ahead_do_not_leak_between_chains_or_survive_another_step():
    with pm.Model() as model:
        _, k = hierarchy()
        joint = pm.sampling.mcmc.instantiate_steppers(model, *pm.sampling.mcmc.assign_step_methods(model))
        assert_frequencies(flat(sample(step=[joint, pmq.QuantileGibbs([k])], draws=1500), "k"), EXPECTED)
    one, two = sample(model, 250), sample(model, 250, cores=2)
    np.testing.assert_array_equal(one.posterior["pi"], two.posterior["pi"])


@pytest.mark.parametrize("start_method", ["fork", "spawn"])
def test_one_seed_gives_one_result(start_method):
    data = tabulate_cases([{"counts": row, "intervals": [[1, 2], [2, 3]]} for row in COUNTS])
    with pm.Model(coords=data.coords) as model:
        k = pm.Categorical("k", pm.Dirichlet("pi", pm.Exponential("mass", 1) * LAMBDA), dims="g")
        pmq.QuantileLikelihood("y", k, ALPHA, TAU, observed=data)
    one, two = sample(model, 50, tune=20), sample(model, 50, tune=20, cores=2, mp_ctx=start_method)
    for name in ("k", "pi", "mass", "y_cell"):
        np.testing.assert_array_equal(one.posterior[name], two.posterior[name])
    assert not np.array_equal(*one.posterior["k"].values)


def test_an_unobserved_likelihood_is_refused():
    with pm.Model(), pytest.raises(NotImplementedError, match="sample_posterior_predictive"):
        pmq.QuantileLikelihood("y", pm.Categorical("k", PRIOR), ALPHA, TAU, n=3)
        sample()
