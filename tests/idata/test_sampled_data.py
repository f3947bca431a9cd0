from contextlib import nullcontext

import numpy as np
import pymc as pm
import pytest

import pymc_quantile as pmq
from pymc_quantile.compat import get_group, set_group
from tests import enumeration
from tests.small_models import ALPHA, COUNTS, PRIOR, TABLE, TAU, sample, tabulate_cases

DATA = tabulate_cases([{"counts": row, "intervals": []} for row in COUNTS])
CHANGES = [
    {"p": np.tile(PRIOR[::-1], (3, 1))},
    {"alpha": ALPHA * 9},
    {"tau": 0.2},
    {"counts": COUNTS[::-1]},
    {"right": np.ones((3, 4))},
    {"p": np.tile(PRIOR, (2, 1)), "counts": COUNTS[:2], "right": np.zeros((2, 4))},
]


def write(marginal):
    with pm.Model(coords=DATA.coords) as model:
        p = pm.Data("p", np.tile(PRIOR, (3, 1)), dims=("g", "support"))
        options = {
            "alpha": pm.Data("alpha", ALPHA),
            "tau": pm.Data("tau", TAU),
            "right_censored": pm.Data("right", np.zeros((3, 4))),
            "observed": pm.Data("counts", COUNTS),
            "dims": ("g", "support"),
        }
        if marginal:
            pm.Categorical("idle", [0.5, 0.5])
            pmq.MarginalQuantileLikelihood("y", p, **options)
        else:
            pmq.QuantileLikelihood("y", pm.Categorical("k", p, dims="g"), **options)
    return model


@pytest.mark.parametrize("marginal", [False, True])
def test_changed_data_are_noticed_and_the_sampled_ones_used(marginal):
    original = sample(write(marginal), 20, tune=0, chains=1)
    complete = pmq.recover_quantiles if marginal else pmq.attach
    for change in CHANGES:
        model = write(marginal)
        pm.set_data(change, model, coords={"g": range(len(change.get("p", COUNTS)))})
        idata = original.copy()
        with pytest.warns(UserWarning, match=f"'{min(change)}'.* has changed since sampling"):
            logs = pmq.add_log_likelihood(idata, model, alpha=ALPHA).log_likelihood["y"]
        np.testing.assert_allclose(logs[0, 0], np.log(TABLE @ PRIOR))
        with pytest.warns(UserWarning, match="has changed since sampling"):
            complete(idata, model, DATA)
        np.testing.assert_array_equal(idata.constant_data["quantile_alpha"], ALPHA)
        if marginal:
            expected = [enumeration.marginals(PRIOR * row)[0] for row in TABLE]
            np.testing.assert_allclose(pmq.group_posterior(idata), expected)
        for name, value in change.items():
            np.testing.assert_array_equal(model[name].get_value(), value)


def test_a_model_of_other_counts_is_refused():
    def write(counts):
        with pm.Model() as model:
            pmq.QuantileLikelihood("y", pm.Categorical("k", PRIOR, shape=3), ALPHA, TAU, observed=counts)
        return model

    with pytest.raises(ValueError, match="Pass the model that was sampled"):
        pmq.add_log_likelihood(sample(write(COUNTS), 5, tune=0, chains=1), write(COUNTS[::-1]))


@pytest.mark.parametrize("changed", [False, True])
def test_data_that_predictive_sampling_has_overwritten_are_refused(changed):
    model = write(marginal=False)
    idata = sample(model, 5, tune=0, chains=1)
    if changed:
        pm.set_data({"alpha": 9 * ALPHA}, model)
    later = pm.sample_posterior_predictive(idata, model, progressbar=False)
    for name in ("posterior_predictive", "constant_data", "observed_data"):
        set_group(idata, name, get_group(later, name))
    with pytest.raises(ValueError, match=r"overwritten.*'alpha'") if changed else nullcontext():
        pmq.attach(idata, model, DATA)
