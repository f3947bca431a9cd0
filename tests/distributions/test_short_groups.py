"""A model is refused as it is written, if its coefficients' intervals would be too short."""

from contextlib import nullcontext
from functools import cache

import numpy as np
import pymc as pm
import pytest

import pymc_quantile as pmq


@cache
def table(n_groups, size):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n_groups)
    group = np.repeat(range(n_groups), size)
    data = pmq.tabulate(x[group] + rng.exponential(size=len(group)), group=group, support=40)
    return (
        data,
        x,
        {
            "following": pmq.learn_shapes(data, x),
            "shared": pmq.learn_shapes(data),
            "plain": pmq.default_alpha(data),
        },
    )


def summed_out(logs, **arguments):
    pmq.MarginalQuantileLikelihood("y", logit_p=logs, **arguments)


def sampled(logs, **arguments):
    k = pm.Categorical("k", logit_p=logs, shape=len(arguments["observed"].groups))
    pmq.QuantileLikelihood("y", k, **arguments)


def from_counts(logs, observed, **arguments):
    summed_out(logs, observed=pm.Data("counts", observed.counts), **arguments)


@pytest.mark.parametrize("likelihood", [summed_out, sampled, from_counts])
@pytest.mark.parametrize(
    ("n_groups", "size", "tau", "shapes", "has_covariate", "remedy"),
    [
        (200, 5, 0.9, "following", True, "Instead.*ConditionalQuantile"),
        (200, 5, 0.1, "following", True, "Instead"),
        (200, 5, 0.98, "shared", False, "Instead"),
        (200, 5, 0.75, "shared", True, "covariates="),
        (200, 20, 0.5, "shared", True, "do not follow"),
        (200, 5, 0.75, "plain", True, "covariates="),
        (200, 20, 0.5, "plain", True, None),
        (200, 5, 0.75, "shared", False, None),
        (200, 5, 0.75, "following", True, None),
        (50, 5, 0.9, "following", True, None),
        (200, 20, 0.9, "following", True, None),
        (500, 10, 0.5, "shared", False, "Instead"),
        (500, 80, 0.5, "shared", False, None),
    ],
)
def test_only_short_groups_are_refused(likelihood, n_groups, size, tau, shapes, has_covariate, remedy):
    data, x, priors = table(n_groups, size)
    with pytest.raises(ValueError, match=remedy) if remedy else nullcontext(), pm.Model():
        centre = pm.Normal("a") + (pm.Normal("b") * x if has_covariate else 0)
        logs = pmq.discretize(pm.Normal.dist(centre, pm.HalfNormal("s")), data.support)
        likelihood(logs, alpha=priors[shapes], tau=tau, observed=data)


@pytest.mark.parametrize("kind", ["same", "square", "bands", "other", "reversed", "random effect"])
def test_shapes_must_follow_the_models_own_covariates(kind):
    data, x, priors = table(50, 5)
    with pm.Model():
        terms = {
            "same": lambda: pm.Normal("b") * (3 * x + 1),
            "square": lambda: pm.Normal("b") * x**2,
            "bands": lambda: pm.Normal("b", shape=3)[np.digitize(x, [-0.5, 0.5])],
            "other": lambda: pm.Normal("b", pm.Normal("c") * np.random.default_rng(5).normal(size=50)),
            "reversed": lambda: pm.Normal("b") * x[::-1],
            "random effect": lambda: pm.Normal("b", shape=50)[np.arange(50)],
        }
        logs = pmq.discretize(pm.Normal.dist(terms[kind]()), data.support)
        with (
            pytest.raises(ValueError, match="do not follow")
            if kind in ("other", "reversed")
            else nullcontext()
        ):
            summed_out(logs, alpha=priors["following"], tau=0.5, observed=data)


@pytest.mark.parametrize("likelihood", [summed_out, sampled, from_counts])
@pytest.mark.usefixtures("uncompiled")
def test_covariates_cannot_change_under_their_shapes(likelihood):
    data, x, priors = table(50, 5)
    with pm.Model() as model:
        logs = pmq.discretize(pm.Normal.dist(pm.Normal("b") * pm.Data("x", x)), data.support)
        likelihood(logs, alpha=priors["following"], tau=0.5, observed=data)
        logp, start = model.compile_logp(), model.initial_point()
        assert np.isfinite(logp(start))
        pm.set_data({"x": -x})
        for use in (lambda: logp(start), lambda: pm.sample_prior_predictive(1)):
            with pytest.raises(ValueError, match="covariate x has changed"):
                use()


@pytest.mark.parametrize("mixing", ["smooth", "dirichlet"])
def test_the_default_model_has_no_coefficients_to_refuse(mixing):
    assert "y" in pmq.build_model(table(200, 5)[0], tau=0.98, mixing=mixing).named_vars
