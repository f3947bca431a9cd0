"""Buckets, delayed entry and fractional counts reach every way in. Their tables are tested in tests/core."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

import pymc_quantile as pmq
from pymc_quantile.data.counting import group_counts
from pymc_quantile.grouped.fit import _compact, _table
from tests.core.latent.cases import PRIOR, SHAPED, TAU, first_value
from tests.enumeration import interval_weights
from tests.monte_carlo import assert_frequencies, flat
from tests.small_models import sample, tabulate_cases

BUCKETS = tabulate_cases(
    [
        {"counts": [0, 1, 0, 0, 0, 0], "intervals": [[1, 2], [0, 2], [3, 4], [3, 5]]},
        {"counts": [1, 0, 2, 0, 1, 0], "intervals": [[0, 1], [4, 5]]},
    ]
)
RIGHT = tabulate_cases([{"counts": [1, 0, 2, 1, 1, 0], "intervals": [[3, 5]]}] * 2)
KINDS = {
    "buckets": BUCKETS,
    "entry": replace(RIGHT, entered=np.array([[0, 0, 3, 1, 0, 0], [0, 1, 0, 0, 0, 0]])),
    "fractions": replace(
        BUCKETS,
        counts=BUCKETS.counts * 0.7,
        censored=replace(BUCKETS.censored, weight=BUCKETS.censored.weight * 0.45),
        n_surveyed=BUCKETS.n_rows,
    ),
}
EVERY_KIND = pytest.mark.parametrize("data", KINDS.values(), ids=KINDS)


def answers(data):
    """Each group's log likelihood and posterior under the fixed prior."""
    joint = PRIOR * np.exp(SHAPED.log_table(group_counts(data)[0], TAU))
    return np.log(joint.sum(axis=1)), joint / joint.sum(axis=1, keepdims=True)


@EVERY_KIND
def test_fit_and_quantile_posterior(data):
    logs, expected = answers(data)
    posterior = pmq.quantile_posterior(data, TAU, SHAPED, PRIOR)
    assert "mcse" not in posterior.coords
    np.testing.assert_allclose(posterior, expected, atol=1e-10)
    fixed_pi = {"prior": PRIOR, "mixing": "dirichlet", "concentration": 1e9}
    idata = pmq.add_log_likelihood(
        pmq.fit(data, tau=TAU, alpha=SHAPED, random_seed=1, **fixed_pi), alpha=SHAPED
    )
    assert_frequencies(flat(idata, "k"), expected)
    np.testing.assert_allclose(idata.log_likelihood["y"][0, 0], logs, atol=1e-3)


@EVERY_KIND
def test_counts_reach_a_worker_whole(data):
    counts = group_counts(data)[0]
    levels = np.array([TAU])
    np.testing.assert_array_equal(_table(SHAPED, _compact(counts), levels), SHAPED.log_table(counts, levels))


@EVERY_KIND
@pytest.mark.parametrize("marginal", [False, True])
def test_own_models(data, marginal):
    logs, expected = answers(data)
    with pm.Model(coords=data.coords) as model:
        if marginal:
            pm.Categorical("idle", [0.5, 0.5])
            y = pmq.MarginalQuantileLikelihood("y", PRIOR, SHAPED, TAU, observed=data)
        else:
            y = pmq.QuantileLikelihood("y", pm.Categorical("k", PRIOR, dims="g"), SHAPED, TAU, observed=data)
    assert len(model.free_RVs) == 1
    point = {"idle": np.array(0)} if marginal else {"k": np.array([2, 3])}
    at_k = 0 if marginal else np.log(expected[[0, 1], [2, 3]] / PRIOR[[2, 3]])
    [logp] = model.compile_logp(y, sum=False, mode="FAST_COMPILE")(point)
    np.testing.assert_allclose(logp, logs + at_k)
    np.testing.assert_allclose(pm.draw(y, mode="FAST_COMPILE").sum(axis=1), data.n_rows)
    idata = (pmq.recover_quantiles if marginal else pmq.attach)(sample(model, 1000, tune=0), model, data)
    np.testing.assert_array_equal(idata.observed_data["y"], data.counts)
    assert_frequencies(flat(idata, "k"), expected, 0.04)
    np.testing.assert_allclose(
        pmq.add_log_likelihood(idata, model, alpha=SHAPED).log_likelihood["y"][0, 0], logs
    )


def test_a_model_of_buckets_has_their_values_on_request():
    with pm.Model(coords=BUCKETS.coords) as model:
        pmq.QuantileLikelihood(
            "y", pm.Categorical("k", PRIOR, dims="g"), SHAPED, TAU, observed=BUCKETS, impute=True
        )
    weights = interval_weights([[1, 2], [0, 2], [3, 4], [3, 5]], 6)
    expected = first_value(BUCKETS.counts[0], weights, True, PRIOR)
    assert_frequencies(flat(sample(model, 1500), "y_imputed")[:, 0], expected)


def test_fit_has_the_values_of_buckets_on_request():
    fixed_pi = {"prior": PRIOR, "mixing": "dirichlet", "concentration": 1e9}
    idata = pmq.fit(BUCKETS, tau=TAU, alpha=SHAPED, impute=True, random_seed=1, **fixed_pi)
    weights = interval_weights([[1, 2], [0, 2], [3, 4], [3, 5]], 6)
    assert_frequencies(flat(idata, "y_imputed")[:, 0], first_value(BUCKETS.counts[0], weights, True, PRIOR))


def test_a_step_for_values_that_are_integrated_out_is_refused():
    with pm.Model(coords=BUCKETS.coords):
        pmq.QuantileLikelihood("y", pm.Categorical("k", PRIOR, dims="g"), SHAPED, TAU, observed=BUCKETS)
        with pytest.raises(ValueError, match="`impute=True`"):
            pmq.CensoredGibbs()


def test_attach_refuses_a_model_that_left_out_entries():
    data = KINDS["entry"]
    with pm.Model(coords=data.coords) as model:
        k = pm.Categorical("k", PRIOR, dims="g")
        right = group_counts(data)[0].right
        pmq.QuantileLikelihood("y", k, SHAPED, TAU, observed=data.counts, right_censored=right)
    with pytest.raises(ValueError, match="not the same censored rows or entries"):
        pmq.attach(sample(model, 5, tune=0), model, data)


def test_survey_weights_cannot_be_imputed():
    with pytest.raises(ValueError, match="`impute=True` cannot be combined with `survey_weight`"):
        pmq.fit(KINDS["fractions"], impute=True)
