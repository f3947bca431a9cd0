import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_quantile as pmq
from pymc_quantile.core.likelihood.truncated_dirichlet import quantile_cell
from tests import enumeration
from tests.monte_carlo import assert_frequencies, assert_mean, flat
from tests.small_models import (
    ALPHA,
    COUNTS,
    LAMBDA,
    POOLED,
    PRIOR,
    TABLE,
    TAU,
    assigned,
    sample,
    tabulate_cases,
)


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


# For each row: its group, its value, and its two limits. In the last design the ranges of group 0 cross.
LIMITS = {
    "right": [[0, 0, -1, 2], [0, 2, -1, 2], [0, 1, -1, 1], [1, 3, -1, 3], [1, 1, -1, 1], [2, 1, -1, 9]],
    "both": [[0, 1, 1, 3], [0, 2, 0, 2], [0, 1, 0, 2], [1, 2, 2, 9], [1, 0, -1, 9], [2, 1, -1, 1]],
    "crossing": [[0, 2, 2, 9], [0, 1, -1, 1], [0, 3, -1, 9], [1, 2, -1, 2], [1, 0, -1, 9], [2, 1, 1, 9]],
}


def censored_model(kind, with_k):
    group, value, lower, upper = np.transpose(LIMITS[kind])
    with pm.Model() as model:
        pi = pm.Dirichlet("pi", LAMBDA)
        if with_k:
            theta = pmq.TruncatedDirichlet("theta", ALPHA, pm.Categorical("k", pi, shape=3), TAU)
        else:
            theta = pmq.QuantileDirichlet("theta", ALPHA, pi, TAU, shape=(3, 4))
        pm.Censored(
            "y", pm.Categorical.dist(theta[group]), None if kind == "right" else lower, upper, observed=value
        )
    ranges = np.column_stack([np.where(value == lower, 0, value), np.where(value == upper, 3, value)])
    return model, [enumeration.interval_weights(ranges[group == own], 4) for own in range(3)]


@pytest.mark.parametrize(
    ("kind", "with_k"),
    [
        ("right", True),
        pytest.param("both", False, marks=pytest.mark.long),
        pytest.param("crossing", True, marks=pytest.mark.long),
    ],
)
def test_the_papers_model_for_censored_values(kind, with_k):
    model, weights = censored_model(kind, with_k)
    idata = pmq.attach(sample(model, 2000), model)

    def joint(counts):
        table = [
            enumeration.likelihood(own, ALPHA, TAU, rows) for own, rows in zip(counts, weights, strict=True)
        ]
        return enumeration.joint(np.array(table), POOLED)

    # The mean of θ is the chance of one more value.
    nothing = np.zeros((3, 4), int)
    means = [joint(one.reshape(3, 4)).sum() / joint(nothing).sum() for one in np.eye(12, dtype=int)]
    assert_frequencies(flat(idata, "k"), enumeration.marginals(joint(nothing)), 0.06)
    assert_mean(flat(idata, "theta"), np.reshape(means, (3, 4)))
    assert_mean(pmq.draw_theta(idata, draws=2000, random_seed=1).to_numpy(), np.reshape(means, (3, 4)))
    assert (az.ess(idata, var_names=["k"])["k"] > 400).all()
    assert pmq.summary(idata)["rows"].tolist() == [3, 2, 1]


@pytest.mark.long
def test_censored_values_beside_a_term_that_is_not_conjugate():
    model, weights = censored_model("right", True)
    with model:
        pm.Potential("one more", pt.log(model["theta"][0, 1]))
    counts = np.eye(1, 12, 1, int).reshape(3, 4)
    table = [enumeration.likelihood(own, ALPHA, TAU, rows) for own, rows in zip(counts, weights, strict=True)]
    idata = sample(model, 1000)
    assert_frequencies(flat(idata, "k"), enumeration.pooled_posterior(np.array(table), POOLED), 0.08)
    with pytest.raises(NotImplementedError, match="more depends on it"):
        pmq.attach(idata, model)


@pytest.mark.usefixtures("uncompiled")
def test_a_model_written_out_has_the_likelihood_of_its_table():
    data = tabulate_cases([{"counts": row, "intervals": []} for row in COUNTS])
    with pm.Model(coords=data.coords) as model:
        k = pm.Categorical("k", pm.Dirichlet("pi", LAMBDA), dims="g")
        observe(pmq.TruncatedDirichlet("theta", ALPHA, k, TAU), "multinomial")
    idata = pmq.add_log_likelihood(pmq.attach(sample(model, 5, tune=0), model, data), model, alpha=ALPHA)
    np.testing.assert_allclose(idata.log_likelihood["y"], np.log(idata.posterior["pi"].to_numpy() @ TABLE.T))
    with pytest.raises(ValueError, match="not the same censored rows"):
        pmq.attach(idata, model, tabulate_cases([{"counts": row, "intervals": [[1, 3]]} for row in COUNTS]))


@pytest.mark.filterwarnings("ignore:No safe default transform")
@pytest.mark.parametrize("weights", [[0.5, 0.5], [0.3, 0.7]])
@pytest.mark.usefixtures("uncompiled")
def test_a_mixture_starts_where_it_has_a_density_but_is_not_sampled(weights):
    with pm.Model() as model:
        parts = [pmq.TruncatedDirichlet.dist(np.ones(6), k, TAU) for k in (1, 4)]
        pm.Mixture("theta", w=weights, comp_dists=parts)
    assert np.isfinite(model.point_logps()["theta"])
    with pytest.raises(NotImplementedError, match="QuantileDirichlet"):
        sample(model)


@pytest.mark.usefixtures("uncompiled")
def test_a_likelihood_whose_alpha_is_an_untransformed_theta_bears_on_it():
    with pm.Model() as model:
        k = pm.Categorical("k", PRIOR)
        theta = pmq.TruncatedDirichlet("theta", ALPHA, k, TAU, default_transform=None)
        y = pmq.QuantileLikelihood("y", k, 1 + 5 * theta, TAU, observed=COUNTS[1])
    [part] = pmq.QuantileGibbs([k], model=model).parts
    assert part.extra_terms == [y] and part.entangled
