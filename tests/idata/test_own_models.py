from contextlib import nullcontext

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_quantile as pmq
from pymc_quantile.idata.record import build_result
from tests import enumeration
from tests.monte_carlo import assert_frequencies, assert_mean, flat
from tests.shared_data import read_data
from tests.small_models import ALPHA, COUNTS, LAMBDA, TAU, sample, tabulate_cases

CASES = [{"counts": row, "intervals": [[2, 3]] * int(row[0] == 0)} for row in COUNTS]
DATA = tabulate_cases([*CASES, {"counts": [0] * 4, "intervals": []}])
TABLE = np.array(
    [
        enumeration.likelihood(case["counts"], ALPHA, TAU, enumeration.interval_weights(case["intervals"], 4))
        for case in CASES
    ]
    + [np.ones(4)]
)
PRIOR = enumeration.dirichlet_prior(LAMBDA + 1)
EXPECTED = enumeration.pooled_posterior(TABLE, PRIOR)


def pooled_model(marginal):
    with pm.Model(coords=DATA.coords) as model:
        pi = pm.Dirichlet("pi", LAMBDA + 1, dims="support")
        if marginal:
            pmq.MarginalQuantileLikelihood("y", p=pi, alpha=ALPHA, tau=TAU, observed=DATA)
        else:
            pmq.QuantileLikelihood("y", pm.Categorical("k", pi, dims="g"), ALPHA, TAU, observed=DATA)
    return model


def elpd_by_group(idata):
    result = az.loo(idata, pointwise=True)
    return (result.loo_i if hasattr(result, "loo_i") else result.elpd_i).values


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
@pytest.mark.long
def test_summing_k_out_and_recovering_it(sampler):
    model = pooled_model(marginal=True)
    idata = sample(model, 1500, tune=500, nuts_sampler=sampler)
    pmq.recover_quantiles(idata, model, DATA, random_seed=1)
    assert_frequencies(flat(idata, "k"), EXPECTED)
    conditionals = flat(idata, "pi")[:, None] * TABLE
    conditionals /= conditionals.sum(axis=-1, keepdims=True)
    assert_mean(conditionals, EXPECTED)
    np.testing.assert_allclose(pmq.group_posterior(idata), conditionals.mean(axis=0))
    assert pmq.summary(idata)["censored"].tolist() == [0, 1, 1, 0]


def test_attaching_allows_prediction():
    model = pooled_model(marginal=False)
    idata = pmq.attach(sample(model), model, DATA)
    theta = pmq.draw_theta(idata, groups=[0], draws=6000, random_seed=1).values.reshape(-1, 4)
    assert_mean(theta, EXPECTED[0] @ enumeration.theta_mean_given_cell(ALPHA + COUNTS[0], TAU))
    assert_frequencies(pmq.predict_quantile(idata, draws=6000, random_seed=1).values.ravel(), EXPECTED[-1])
    with pytest.raises(ValueError, match="counts in `data`"):
        pmq.attach(idata, model, tabulate_cases(CASES))
    with pytest.raises(ValueError, match="`attach`"):
        pmq.recover_quantiles(idata, model, DATA)


def test_attaching_keeps_a_variable_that_only_shares_a_name():
    with pm.Model(coords=DATA.coords) as model:
        mass = pm.Gamma("beta", 2, 1)
        pmq.QuantileLikelihood(
            "y", pm.Categorical("k", np.full(4, 0.25), dims="g"), mass * ALPHA, TAU, observed=DATA
        )
    idata = pmq.attach(sample(model, 100, tune=20), model, DATA)
    assert idata.posterior["beta"].ndim == 2
    np.testing.assert_allclose(pmq.summary(idata)["mean"], flat(idata, "k").mean(axis=0))
    assert np.isfinite(pmq.draw_theta(idata, draws=10)).all()


def test_leaving_a_group_out_against_exact_refits():
    everything = enumeration.joint(TABLE, PRIOR).sum()
    exact = [
        np.log(everything / enumeration.joint(np.delete(TABLE, group, 0), PRIOR).sum()) for group in range(3)
    ]
    settings = {"alpha": ALPHA, "mixing": "dirichlet", "prior": (LAMBDA + 1) / 6, "concentration": 6}
    results = {"fit": pmq.add_log_likelihood(pmq.fit(DATA, random_seed=1, **settings), alpha=ALPHA)}
    for marginal in (False, True):
        model = pooled_model(marginal)
        results[f"marginal={marginal}"] = pmq.add_log_likelihood(
            sample(model, 1500, tune=500), model, alpha=ALPHA
        )
    for idata in results.values():
        inverse = np.exp(-idata.log_likelihood["y"].values.reshape(-1, 3) + exact)
        assert_mean(inverse, 1)
        np.testing.assert_allclose(elpd_by_group(idata), exact - np.log(inverse.mean(axis=0)), atol=0.01)
    assert set(az.compare(results).index) == set(results)


def at_draws(**draws):
    return build_result(
        {name: np.array([values]) for name, values in draws.items()},
        coords=DATA.coords,
        dims={"k": ["g"], "pi": ["support"]},
    )


@pytest.mark.parametrize(
    "tie", [lambda k: -abs(k[0] - k[1]), lambda k: -1.0 * k.max(), lambda k: -0.1 * k * k[::-1]]
)
@pytest.mark.usefixtures("uncompiled")
def test_a_log_likelihood_that_would_be_wrong_is_refused(tie):
    with pooled_model(marginal=False) as model:
        pm.Potential("tie", tie(model["k"]))
    with pytest.raises(NotImplementedError, match="no term that ties two"):
        pmq.add_log_likelihood(at_draws(k=[[3, 3, 3, 3], [0, 1, 2, 2]], pi=[LAMBDA / 2] * 2), model)


@pytest.mark.usefixtures("uncompiled")
def test_terms_on_a_groups_own_quantile_join_its_likelihood():
    audited, audits, tilt = [3, 0, 0], np.array([2.5, 0.0, 1.0]), np.exp(0.3 * np.arange(4))
    with pooled_model(marginal=False) as model:
        pm.Normal("audit", model["k"][audited], pm.HalfNormal("sd"), observed=audits)
        pm.Potential("tilt", 0.3 * model["k"])
    idata = at_draws(k=[[0, 1, 2, 3], [1, 1, 1, 0]], pi=[LAMBDA / 2] * 2, sd=[1.0, 2.0])
    found = pmq.add_log_likelihood(idata, model, alpha=ALPHA).log_likelihood["y"][0]
    for draw, sd in enumerate([1, 2]):
        table = TABLE.copy()
        np.multiply.at(table, audited, stats.norm.pdf(audits[:, None], np.arange(4), sd))
        np.testing.assert_allclose(found[draw], np.log(table @ (LAMBDA * tilt) / (LAMBDA @ tilt)))


@pytest.mark.usefixtures("uncompiled")
def test_every_model_of_a_table_is_scored_under_one_prior():
    rng, group = np.random.default_rng(0), np.repeat(range(30), 10)
    values = rng.normal(size=30)[group] + rng.normal(size=300)
    data = pmq.tabulate(values, group=group, right_censored=group % 7 == np.arange(300) % 10, support=30)
    idata = pmq.fit(data, draws=5, chains=1, idata_kwargs={"log_likelihood": True}, random_seed=1)
    expected = idata.log_likelihood["y"].to_numpy()
    for alpha in (pmq.learn_shapes(data), np.ones(len(data.support))):
        with pm.Model() as model:
            pmq.MarginalQuantileLikelihood(
                "y", pm.Dirichlet("pi", np.ones(len(data.support))), alpha, 0.5, observed=data
            )
        own = build_result({"pi": idata.posterior["pi"].to_numpy()}, coords={}, dims={})
        np.testing.assert_allclose(pmq.add_log_likelihood(own, model).log_likelihood["y"], expected)


@pytest.mark.usefixtures("uncompiled")
def test_a_pi_for_each_arm_answers_by_arm():
    with pm.Model(coords=DATA.coords | {"arm": ["old", "new"]}) as model:
        pi = pm.Dirichlet("pi", np.ones((2, 4)), dims=("arm", "support"))
        pmq.QuantileLikelihood(
            "y", pm.Categorical("k", pi[[0, 1, 0, 1]], dims="g"), ALPHA, TAU, observed=DATA
        )
    draws = {"k": np.ones((1, 5, 4), int), "pi": np.tile(np.eye(4)[[1, 3]], (1, 5, 1, 1))}
    idata = build_result(draws, coords=model.coords, dims={"k": ["g"], "pi": ["arm", "support"]})
    pmq.attach(idata, model, DATA)
    new = pmq.predict_quantile(idata, draws=7)
    assert new.dims == ("draw", "arm") and (new.sel(arm="old") == 1).all() and (new.sel(arm="new") == 3).all()
    legend = pmq.plot_mixing(idata).get_legend()
    assert [text.get_text().split(",")[0] for text in legend.get_texts()] == ["old", "new"]
    with pytest.raises(ValueError, match=r"idata.isel\(arm=0\)"):
        pmq.predict(idata, new_groups="x")
    assert pmq.predict(idata.isel(arm=0), new_groups="x", draws=3).shape == (3, 1)


def regression(data, x, tau, alpha):
    with pm.Model(coords=data.coords) as model:
        gamma, sigma = pm.Normal("gamma", 0, 2, shape=2), pm.HalfNormal("sigma", 0.5)
        logs = pmq.discretize(pm.LogNormal.dist(gamma[0] + gamma[1] * pm.Data("x", x), sigma), data.support)
        pmq.MarginalQuantileLikelihood("y", logit_p=logs, alpha=alpha, tau=tau, observed=data)
    return model, sample(model, 300, tune=300)


@pytest.mark.long
def test_known_coefficients_are_recovered():
    rng, support = np.random.default_rng(0), np.geomspace(0.1, 60, 50)
    x = rng.normal(size=60)
    quantiles = np.exp(1 + 0.5 * x + rng.normal(0, 0.25, 60))
    values = quantiles[:, None] * rng.lognormal(-0.4 * special.ndtri(0.75), 0.4, (60, 20))
    data = pmq.tabulate(values.ravel(), group=np.repeat(range(60), 20), support=support)
    _, idata = regression(data, x, 0.75, 4 * data.counts.sum(axis=0) / values.size + 1 / 50)
    draws = np.column_stack([flat(idata, "gamma"), flat(idata, "sigma")])
    assert (abs(draws.mean(axis=0) - [1, 0.5, 0.25]) < 3 * draws.std(axis=0)).all()
    assert (draws.std(axis=0) < 0.06).all() and not idata.sample_stats["diverging"].any()


@pytest.mark.long
def test_radon_with_a_covariate_of_the_county():
    homes = read_data("radon_minnesota.csv")
    support = np.geomspace(0.3, 50, 50)
    data = pmq.tabulate(homes["radon"].clip(0.3), group=homes["county"], support=support)
    share = homes.groupby("county")["floor"].mean()[data.groups].to_numpy()
    model, idata = regression(
        data, share - share.mean(), 0.5, 4 * data.counts.sum(axis=0) / len(homes) + 1 / 50
    )
    table = pmq.summary(pmq.recover_quantiles(idata, model, data, random_seed=1))
    large = table[table["rows"] >= 50]
    assert ((large["lower"] < large["sample_quantile"]) & (large["sample_quantile"] < large["upper"])).all()
    assert float(az.rhat(idata, var_names=["gamma"])["gamma"].max()) < 1.05


@pytest.mark.parametrize("coupled", [False, True])
def test_a_log_likelihood_that_would_leave_out_a_term_needs_the_model(coupled):
    data = pmq.tabulate([1, 2, 2, 4], group=[0, 0, 1, 1], support=range(5))
    with pm.Model(coords=data.coords) as model:
        k = pm.Categorical("k", p=np.full(5, 0.2), dims="group")
        pmq.QuantileLikelihood("y", k=k, alpha=np.ones(5), tau=0.5, observed=data)
        if coupled:
            pm.Potential("alike", -((k[0] - k[1]) ** 2))
    idata = build_result({"k": np.full((1, 4, 2), 2)}, coords=data.coords, dims={"k": ["group"]})
    with pytest.raises(ValueError, match="Pass `model`") if coupled else nullcontext():
        pmq.add_log_likelihood(pmq.attach(idata, model, data))
