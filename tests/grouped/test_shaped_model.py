"""Every route through a model with shapes, on a case small enough to enumerate."""

import itertools
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

import pymc_quantile as pmq
from pymc_quantile.core.runs import Run
from pymc_quantile.data.counting import group_counts
from pymc_quantile.grouped.fit import Assembly, sample_in_kernels
from pymc_quantile.grouped.model import ModelSpec, write_model
from pymc_quantile.idata.record import read_record
from pymc_quantile.priors.defaults import MixingPrior
from tests import enumeration
from tests.monte_carlo import assert_frequencies, assert_mean, flat
from tests.results.examples import (
    ALPHA,
    CONCENTRATION,
    MIXTURE,
    SHAPES,
    SUPPORT,
    assert_same_prior,
    row_weights,
    three_groups,
)
from tests.small_models import sample

DATA, TAU = three_groups(), 0.4
SPEC = ModelSpec(DATA, np.array(TAU), SHAPES, [MixingPrior(CONCENTRATION, None)])
PRIOR = enumeration.dirichlet_prior(CONCENTRATION)


def likelihood(group, extra=0):
    return enumeration.mixture_likelihood(DATA.counts[group], *MIXTURE, TAU, row_weights(DATA, group), extra)


TABLE = np.array([likelihood(group) for group in range(3)])
POSTERIOR = enumeration.pooled_posterior(TABLE, PRIOR)
# Pr(a group's next value | k), groups by k by values.
NEXT = np.array(
    [[likelihood(group, unit) / TABLE[group] for unit in np.eye(4, dtype=int)] for group in range(3)]
).mT
FIRST = np.array([enumeration.mixture_likelihood(unit, *MIXTURE, TAU) for unit in np.eye(4, dtype=int)]).T


@pytest.fixture(scope="module")
def result():
    assembly = Assembly(SPEC, run := Run(5000, 100, 4, 1))
    sample_in_kernels(SPEC, group_counts(DATA), run, np.random.default_rng(1), None, assembly.store)
    return assembly.result()


def test_the_kernels_match_enumeration(result):
    assert_frequencies(flat(result, "k"), POSTERIOR)
    without_shapes = [
        enumeration.likelihood(DATA.counts[i], ALPHA, TAU, row_weights(DATA, i)) for i in range(3)
    ]
    with pytest.raises(AssertionError, match="standard errors off"):
        assert_frequencies(flat(result, "k"), enumeration.pooled_posterior(without_shapes, PRIOR))


@pytest.mark.parametrize("impute", [False, True])
@pytest.mark.long
def test_pm_sample_matches_enumeration(impute):
    model = write_model(SPEC, impute)
    idata = sample(model, draws=2000)
    assert_frequencies(flat(idata, "k"), POSTERIOR)
    assert_same_prior(read_record(idata).theta_prior, SHAPES)
    assert_same_prior(read_record(pmq.attach(idata, model, DATA)).theta_prior, SHAPES)


def first_built_on_other_counts():
    other = replace(SPEC, data=replace(DATA, counts=DATA.counts[:, ::-1] + [6, 0, 0, 0]))
    return pm.observe(write_model(other, True), {"y": DATA.counts})


@pytest.mark.long
def test_imputed_rows_weigh_the_shapes_beside_the_counts_that_are_observed_now():
    assert_frequencies(flat(sample(first_built_on_other_counts(), draws=2000), "k"), POSTERIOR)


@pytest.mark.usefixtures("uncompiled")
def test_summing_over_imputed_values_gives_the_same_likelihood():
    model, k = first_built_on_other_counts(), np.array([1, 3, 0])
    logp, start = model.compile_logp(model["y"]), model.initial_point() | {"k": k}
    choices = map(np.flatnonzero, DATA.censoring(True).latent.cell_weights(4))
    total = sum(np.exp(logp(start | {"y_cell": np.array(cells)})) for cells in itertools.product(*choices))
    assert total == pytest.approx(TABLE[range(3), k].prod(), rel=1e-4)


@pytest.mark.usefixtures("uncompiled")
def test_the_logp_and_random_draws_of_the_likelihood():
    model, k = write_model(SPEC, False), np.array([1, 3, 0])
    [logp] = model.compile_logp(model["y"], sum=False)(model.initial_point() | {"k": k})
    np.testing.assert_allclose(logp, np.log(TABLE[range(3), k]), atol=1e-5)
    counts = pm.draw(pm.do(model, {"k": k})["y"], 1500, random_seed=1)
    assert_mean(counts, counts[0].sum(axis=1, keepdims=True) * FIRST[k])


def test_predictions_match_enumeration(result):
    future = pmq.predict(result, groups=DATA.groups, new_groups="other", draws=20_000, random_seed=1)
    new_k = (CONCENTRATION + POSTERIOR.sum(axis=0)) / (CONCENTRATION.sum() + 3)
    expected = [*np.einsum("gk,gkj->gj", POSTERIOR, NEXT), new_k @ FIRST]
    assert_frequencies(np.searchsorted(SUPPORT, future), expected)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("from_model", [False, True])
def test_the_log_likelihood_uses_the_shapes(result, from_model):
    idata = result.isel(draw=slice(5), missing_dims="ignore")
    pmq.add_log_likelihood(idata, write_model(SPEC, False) if from_model else None, alpha=SPEC.theta_prior)
    np.testing.assert_allclose(
        idata.log_likelihood["y"], np.log(idata.posterior["pi"].values @ TABLE.T), atol=1e-5
    )


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("by_group", [False, True])
def test_the_marginal_form_is_the_explicit_one_with_k_summed_out(by_group):
    shares = np.outer([0.3, 1, 0.6] if by_group else [1, 1, 1], SHAPES.share)
    prior, p = (
        replace(SHAPES, share=shares if by_group else SHAPES.share),
        CONCENTRATION / CONCENTRATION.sum(),
    )
    with pm.Model() as model:
        pmq.QuantileLikelihood("explicit", pm.Categorical("k", p, shape=3), prior, TAU, observed=DATA)
        marginal = pmq.MarginalQuantileLikelihood("marginal", p, prior, TAU, observed=DATA)
    logp = model.compile_logp([model["explicit"], marginal], sum=False)
    explicit, summed = np.exp([logp({"k": np.full(3, k)}) for k in range(4)]).swapaxes(0, 1)
    expected = np.array(
        [
            enumeration.mixture_likelihood(
                DATA.counts[i], MIXTURE[0], np.append(1 - own.sum(), own), TAU, row_weights(DATA, i)
            )
            for i, own in enumerate(shares)
        ]
    )
    np.testing.assert_allclose(explicit.T, expected, rtol=1e-4)
    np.testing.assert_allclose(summed[0], p @ explicit, rtol=1e-9)
    np.testing.assert_allclose(
        pmq.quantile_posterior(DATA, TAU, prior, p), p * expected / (expected @ p)[:, None], atol=1e-5
    )
    if not by_group:
        counts = pm.draw(marginal, 1500, random_seed=1)
        assert_mean(counts, DATA.n_rows[:, None] * (p @ FIRST))


@pytest.mark.long
def test_nuts_on_the_marginal_form_matches_enumeration():
    with pm.Model(coords=DATA.coords) as model:
        pi = pm.Dirichlet("pi", CONCENTRATION, dims="support")
        pmq.MarginalQuantileLikelihood("y", pi, SHAPES, TAU, observed=DATA)
    idata = pmq.recover_quantiles(sample(model, draws=2000), model, DATA, random_seed=1)
    assert_frequencies(flat(idata, "k"), POSTERIOR)
    assert_same_prior(read_record(idata).theta_prior, SHAPES)
