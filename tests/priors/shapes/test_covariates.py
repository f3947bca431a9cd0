"""Shapes that follow covariates, in models of one's own."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_quantile as pmq
from pymc_quantile.data.counting import group_counts


def towns(seed=0, n_groups=200):
    """The 0.9 quantile is 10 + 2 log 10 + 2 x + the town's effect. The last town has no rows."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"town": range(n_groups + 1), "x": np.append(rng.normal(size=n_groups), 1.0)})
    rows = table.iloc[np.repeat(np.arange(n_groups), 5)]
    y = 10 + 2 * rows["x"] + rng.normal(0, 0.5, n_groups)[rows["town"]] + rng.exponential(2, len(rows))
    data = pmq.tabulate(rows.assign(y=y), "y", "town", groups=table["town"], support=100)
    return data, data.align(table, "x")


def prior_medians(prior, data):
    chances = np.exp(prior.log_cells(0.5))
    return data.support[(chances.cumsum(axis=1) < 0.5).sum(axis=1)]


def test_shapes_move_with_a_covariate_however_it_is_coded():
    data, x = towns()
    prior = pmq.learn_shapes(data, covariates=x)
    assert np.polyfit(x, prior_medians(prior, data), 1)[0] == pytest.approx(2, abs=0.25)
    recoded = pmq.learn_shapes(data, covariates=np.column_stack([1e6 + 50 * x, -x, np.ones(len(x))]))
    np.testing.assert_allclose(recoded.share, prior.share, atol=0.01)


def test_shapes_stretch_with_a_covariate():
    rng = np.random.default_rng(0)
    is_wide = np.arange(100) % 2
    data = pmq.tabulate(rng.normal(size=800) * np.repeat(1 + 2 * is_wide, 8), group=np.repeat(range(100), 8))
    prior = pmq.learn_shapes(data, covariates=is_wide)
    tops = data.support[(np.exp(prior.take([0, 1]).log_cells(0.9)).cumsum(axis=1) < 0.5).sum(axis=1)]
    np.testing.assert_allclose(tops, [1.28, 3.84], rtol=0.25)


def test_a_group_that_defies_the_covariate_keeps_its_own_quantile():
    data, x = towns()
    rng = np.random.default_rng(1)
    data.counts[-1] = np.bincount(
        np.searchsorted(data.support, 6 + rng.exponential(2, 60)), minlength=len(data.support)
    )
    prior = pmq.learn_shapes(data, covariates=x).take([200])
    logs = prior.log_table(group_counts(data)[0].take([200]), 0.5) + prior.log_cells(0.5)
    assert data.support[logs.argmax()] == pytest.approx(6 + 2 * np.log(2), abs=1)


def sampled(data, x, alpha, recover=True, **options):
    with pm.Model(coords=data.coords) as model:
        quantile = pm.Normal.dist(pm.Normal("a", 14, 5) + pm.Normal("b", 0, 3) * x, pm.HalfNormal("s", 2))
        pmq.MarginalQuantileLikelihood(
            "y", logit_p=pmq.discretize(quantile, data.support), alpha=alpha, tau=0.9, observed=data
        )
        idata = pm.sample(150, tune=150, chains=1, random_seed=1, quiet=True, **options)
    return pmq.recover_quantiles(idata, model, data, random_seed=1) if recover else idata, model


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "numpyro"])
def test_an_own_model_finds_the_slope_and_predicts_a_new_group(sampler):
    pytest.importorskip(sampler)
    data, x = towns(n_groups=60)
    idata, _ = sampled(data, x, pmq.learn_shapes(data, covariates=x), nuts_sampler=sampler)
    for name, truth in (("a", 10 + 2 * np.log(10)), ("b", 2)):
        assert abs(idata.posterior[name].mean() - truth) < 3 * idata.posterior[name].std()
    new = pmq.summary(idata, groups=60).iloc[0]
    assert new["lower"] < 12 + 2 * np.log(10) < new["upper"] < 20
    values = pmq.predict(idata, groups=60, random_seed=1)
    assert float(values.median()) == pytest.approx(12 + 2 * np.log(2), abs=0.8)


@pytest.mark.long
def test_one_alpha_with_covariates_is_refused_and_models_are_compared_fairly(monkeypatch):
    data, x = towns()
    with pytest.raises(ValueError, match=r"too small for this model.*ConditionalQuantile"):
        sampled(data, x, pmq.default_alpha(data))
    monkeypatch.setattr("pymc_quantile.distributions.short_groups.needed_beyond", lambda *_: 0)
    right, model = sampled(data, x, pmq.default_alpha(data), recover=False)
    with pytest.raises(ValueError, match=r"of the rows lie below.*learn_shapes"):
        pmq.recover_quantiles(right, model, data)
    blind = pmq.fit(data, tau=0.9, draws=150, chains=1, random_seed=1, progressbar=False)

    def lead(**options):
        results = pmq.add_log_likelihood(right, model, **options), pmq.add_log_likelihood(blind, **options)
        return np.subtract(*(float(own.log_likelihood["y"].mean(("chain", "draw")).sum()) for own in results))

    assert lead() > 50
    with pytest.raises(ValueError, match="another support"):
        pmq.add_log_likelihood(right, model, alpha=pmq.learn_shapes(towns(seed=1)[0]))


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (np.ones(1000), "one row for each of the 201 groups"),
        (["a"] * 201, "must be numbers"),
        ([np.nan] * 201, "group '0'"),
    ],
)
def test_bad_covariates_are_named(covariates, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pmq.learn_shapes(towns()[0], covariates=covariates)


def test_a_table_too_small_for_shapes_gets_one_alpha():
    assert not pmq.learn_shapes(*towns(n_groups=5)).shapes.size


def test_masked_covariates_are_refused():
    data, x = towns(n_groups=50)
    with pytest.raises(ValueError, match="masked or infinite for group '0'"):
        pmq.learn_shapes(data, np.ma.masked_equal(x, x[0]))


def test_covariates_that_name_the_groups_in_another_order_are_refused():
    data, x = towns(n_groups=50)
    by_town = pd.Series(x, data.groups).sort_values()
    for covariates in (by_town, by_town.to_frame()):
        with pytest.raises(ValueError, match="another order"):
            pmq.learn_shapes(data, covariates)
    np.testing.assert_array_equal(
        pmq.learn_shapes(data, by_town.loc[data.groups]).share, pmq.learn_shapes(data, x).share
    )
