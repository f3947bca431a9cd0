"""`ConditionalQuantile` as a PyMC distribution, and what it finds in a model's graph."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc import testing
from scipy import integrate, stats

import pymc_quantile as pmq
from pymc_quantile.core import tilted
from pymc_quantile.distributions.ancestry import random_parents
from pymc_quantile.distributions.parameters import UNCOMPILED, current_value
from pymc_quantile.distributions.pilot_inputs import find_inputs

RNG = np.random.default_rng(0)
N = 240
X, Z = RNG.random((2, N))
GROUP = np.arange(N) // 4
Y = 1 + 2 * X + (0.5 + X) * RNG.gumbel(size=N)
FLAT = pmq.learn_residuals(Y, 0.8)
ALONG_X = pmq.learn_residuals(Y, 0.8, covariates=X)


def flat(quantile, **options):
    return pmq.ConditionalQuantile.dist(quantile=quantile, tau=0.8, residuals=FLAT, **options)


def line(x=X):
    return pm.Normal("a", 2, 1) + pm.Normal("b", 3, 1) * x


def row_logps(model, **point):
    return model.compile_fn(
        model.logp(model.observed_RVs, sum=False), inputs=model.value_vars, mode=UNCOMPILED
    )(point)[0]


@pytest.mark.parametrize("quantile", [-5.0, 3.5, 40.0])
def test_the_density_has_a_share_tau_below_the_quantile(quantile):
    for side, share in ((-1, 0.8), (1, 0.2)):
        away = np.geomspace(1e-8, 1e5, 200_000)
        density = np.exp(current_value(pm.logp(flat(quantile), quantile + side * away)))
        assert integrate.trapezoid(density, away) == pytest.approx(share, abs=1e-5)


class OfQuantile:
    """The distribution with one parameter, as PyMC's checks want it."""

    dist = staticmethod(flat)


def test_pymcs_own_checks():
    curves, domain = FLAT.residuals.curves(np.empty((1, 0))), {"quantile": testing.R}

    def reference(function):
        return lambda value, quantile: function(curves, 0.8, quantile, np.float64(value))[0]

    testing.check_logp(OfQuantile, testing.R, domain, reference(tilted.log_density))
    testing.check_logcdf(OfQuantile, testing.R, domain, reference(tilted.log_cdf))
    testing.check_icdf(OfQuantile, domain, lambda q, quantile: reference(tilted.inverse_cdf)(q, quantile))
    testing.check_selfconsistency_icdf(OfQuantile, domain)
    with pm.Model() as model:
        pmq.ConditionalQuantile("x", quantile=np.arange(3.0), tau=0.8, residuals=FLAT, shape=(2, 3))
    testing.assert_support_point_is_expected(model, np.tile(np.arange(3.0), (2, 1)))


def test_draws_follow_the_distribution_function_at_any_size():
    variable = pmq.ConditionalQuantile.dist(2 + 3 * X, 0.8, residuals=ALONG_X, covariates=X)
    draws = pm.draw(
        pm.distributions.shape_utils.change_dist_size(variable, (20,), expand=True),
        random_seed=1,
        mode="FAST_COMPILE",
    )
    assert draws.shape == (20, N)
    assert stats.kstest(np.exp(current_value(pm.logcdf(variable, draws))).ravel(), "uniform").pvalue > 0.01


def test_each_kind_of_row_has_the_probability_of_its_bounds():
    kind = np.arange(N) % 4
    lower, upper = Y - np.choose(kind, [0, np.inf, 0.3, 1]), Y + np.choose(kind, [0, 0.5, np.inf, 1])
    entry, count = np.where(kind == 1, -np.inf, lower - 1), 1 + np.arange(N) % 3
    with pm.Model() as model:
        options = {"lower": lower, "upper": upper, "entry": np.maximum(entry, -50), "count": count}
        pmq.ConditionalQuantile("y", line(), 0.8, residuals=ALONG_X, **options)
    variable = pmq.ConditionalQuantile.dist(2 + 3 * X, 0.8, residuals=ALONG_X, covariates=X)
    start, end, before = np.exp(
        current_value(pm.logcdf(variable, np.array([lower, upper, options["entry"]])))
    )
    chance = np.where(kind == 0, np.exp(current_value(pm.logp(variable, Y))), end - start) / (1 - before)
    np.testing.assert_allclose(row_logps(model, a=2, b=3), count * np.log(chance), rtol=1e-5)


@pytest.mark.parametrize("values", [Y, np.round(Y)], ids=["continuous", "counts"])
def test_pm_censored_agrees_with_the_keyword(values):
    seen, is_top = np.minimum(values, 5), values >= 5
    residuals = pmq.learn_residuals(seen, 0.5, X, right_censored=is_top)
    with pm.Model() as wrapped:
        pm.Censored(
            "y", pmq.ConditionalQuantile.dist(line(), 0.5, residuals=residuals), upper=5, observed=seen
        )
    with pm.Model() as flagged:
        pmq.ConditionalQuantile("y", line(), 0.5, observed=seen, right_censored=is_top)
    np.testing.assert_allclose(row_logps(wrapped, a=1, b=3), row_logps(flagged, a=1, b=3), rtol=1e-7)


def hsgp():
    return pm.gp.HSGP(m=[12], c=2, cov_func=pm.gp.cov.ExpQuad(1, pm.HalfNormal("length"))).prior(
        "f", X=X[:, None]
    )


def effects(name="u", size=N // 4):
    return pm.Normal(name, shape=size)


@pytest.mark.parametrize(
    ("quantile", "covariates", "n_factors"),
    [
        (lambda: pm.Normal("a"), [], 0),
        (lambda: line(pm.Data("x", X)), [X], 0),
        (lambda: pm.Deterministic("q", pm.Normal("a") * X / (pm.HalfNormal("k") + X)), [X], 0),
        (lambda: pm.math.dot(np.c_[np.ones(N), X, Z], effects(size=3)), [X, Z], 0),
        (hsgp, [X], 0),
        (
            lambda: pm.gp.Latent(cov_func=pm.gp.cov.Matern52(1, pm.HalfNormal("l"))).prior("f", X=X[:, None]),
            [X],
            0,
        ),
        (lambda: effects(size=N).cumsum(), [np.arange(N)], 0),
        (
            lambda: line() + pm.GaussianRandomWalk("w", init_dist=pm.Normal.dist(), shape=N),
            [X, np.arange(N)],
            0,
        ),
        (lambda: effects().cumsum()[GROUP], [GROUP], 1),
        (lambda: line() + effects()[pm.Data("g", GROUP)], [X], 1),
        (lambda: pm.Normal("mu", line(X[::4]), 1)[GROUP], [X[::4][GROUP]], 1),
        (lambda: effects()[GROUP] + effects("v")[GROUP] * X, [X], 2),
        (lambda: pm.math.dot(np.eye(N // 4)[GROUP], effects()), [], 1),
        (lambda: effects(size=2)[GROUP % 2], [GROUP % 2], 0),
    ],
)
def test_covariates_and_groups_are_found_in_the_graph(quantile, covariates, n_factors):
    with pm.Model():
        found = find_inputs(quantile(), N, None, None, None)
    columns = [] if found.covariates is None else current_value(found.covariates).T
    assert len(columns) == len(covariates) and len(found.groupings) == n_factors
    for column, expected in zip(columns, covariates, strict=True):
        assert abs(stats.spearmanr(column, expected)[0]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"quantile": pt.repeat(effects(), 4)}, "`covariates=`"),
        (lambda: {"quantile": pt.concatenate([line(X[:100]), pm.Normal("c") * X[100:]])}, "`covariates=`"),
        (lambda: {"quantile": pm.MvNormal("f", 0, np.exp(-abs(X[:, None] - X)))}, "`covariates=`"),
        (lambda: {"quantile": line(), "shift": pm.Normal("c") * Z}, "`group=`"),
        (lambda: {"quantile": line(), "residuals": FLAT}, "as if all rows were alike"),
        (lambda: {"quantile": line(), "residuals": ALONG_X, "tau": 0.5}, "tau=0.8"),
        (lambda: {"quantile": line(), "covariates": np.r_[np.nan, X[1:]]}, "missing or infinite in row 0"),
        (lambda: {"quantile": line(), "covariates": np.ma.masked_less(X, 0.1)}, "masked"),
        (lambda: {"quantile": line(), "covariates": X[1:]}, "239 rows"),
        (lambda: {"quantile": line(), "group": GROUP[1:]}, "`group`"),
        (lambda: {"quantile": line(X[1:])}, "`quantile` has shape"),
        (lambda: {"quantile": line(), "tau": pm.Uniform("tau")}, "`tau` must be data"),
        (lambda: {"quantile": line(), "tau": [0.1, 0.9]}, "one level"),
        (lambda: {"quantile": line(), "b": 1}, "no scale"),
        (lambda: {"quantile": line(), "observed": np.r_[np.nan, Y[1:]]}, "missing"),
        (lambda: {"quantile": line(), "observed": np.ma.masked_less(Y, 1)}, "masked|missing"),
        (lambda: {"quantile": line(), "observed": pm.Minibatch(Y, batch_size=9)}, "minibatch"),
        (lambda: {"quantile": line(), "observed": Y.clip(max=1.5), "event": Y < 1.5}, "hides"),
    ],
)
def test_what_cannot_be_right_is_refused(options, message):
    with pm.Model(), pytest.raises((TypeError, ValueError), match=message):
        pmq.ConditionalQuantile("y", **{"tau": 0.8, "observed": Y} | options())


def test_a_table_of_covariates_may_hold_labels_and_dates():
    table = pd.DataFrame(
        {"day": pd.date_range("2020", periods=N), "kind": np.array(list("abc"))[GROUP % 3], "x": X}
    )
    assert pmq.learn_residuals(Y, 0.5, table).covariates.shape == (N, 4)


def test_other_data_are_predicted_but_not_fitted():
    with pm.Model() as model:
        y = pmq.ConditionalQuantile("y", line(pm.Data("x", X)), 0.8, observed=pm.Data("seen", Y))
        compiled = model.compile_logp(mode=UNCOMPILED)
        pm.set_data({"seen": 2 * Y})
        with pytest.raises(ValueError, match="other observed values"):
            pm.sample(1)
        with pytest.raises(AssertionError, match="data changed"):
            compiled({"a": 0, "b": 0})
        pm.set_data({"seen": Y, "x": Z})
        with pytest.raises(ValueError, match="other covariates"):
            model.logp()
        pm.set_data({"x": X})
    with pytest.raises(ValueError, match="other observed values"):
        pm.observe(model, {y: Y + 1}).logp()
    with pm.do(cloudpickle.loads(cloudpickle.dumps(model)), {"a": 1.75, "b": 3.5}) as copy:
        pm.set_data({"x": np.repeat([0.1, 0.9], 3000)})
        low, high = pm.draw(copy["y"], random_seed=1, mode="FAST_COMPILE").reshape(2, -1)
    for draws, x in ((low, 0.1), (high, 0.9)):
        assert stats.kstest(draws, stats.gumbel_r(1 + 2 * x, 0.5 + x).cdf).statistic < 0.15


def test_moving_all_shifts_against_a_coefficient_changes_nothing():
    x = X[::4]
    with pm.Model() as model:
        shift = effects()[GROUP]
        pmq.ConditionalQuantile("y", line(x[GROUP]) + shift, 0.8, shift=shift, group=GROUP, observed=Y)
    u = np.random.default_rng(1).normal(size=N // 4)
    np.testing.assert_allclose(row_logps(model, a=2, b=3, u=u), row_logps(model, a=1, b=1, u=u + 1 + 2 * x))


def test_a_named_shift_moves_the_whole_distribution_of_its_group():
    with pm.Model() as model:
        shift = effects()[GROUP]
        y = pmq.ConditionalQuantile("y", line() + shift + effects("v")[GROUP], 0.8, shift=shift, observed=Y)
    moving = y.owner.inputs[3]
    assert random_parents(moving) == [model["u"]]


def test_an_earlier_estimate_serves_for_new_rows_too():
    step = 10.0 * (np.sin(40 * X) > 0)
    residuals = pmq.learn_residuals(Y + step, 0.5, X, fitted=step)
    for rows in (slice(None), slice(None, None, -3)):
        variable = pmq.ConditionalQuantile.dist(
            (1.4 + 2.4 * X + step)[rows], 0.5, residuals=residuals, covariates=X[rows]
        )
        assert np.ptp(current_value(pm.icdf(variable, np.array([[0.25], [0.75]]))), axis=0).max() < 3.5


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "numpyro"])
def test_two_share_a_model_under_each_sampler(sampler):
    pytest.importorskip(sampler)
    shifts = np.random.default_rng(2).normal(size=N // 4)
    with pm.Model():
        pmq.ConditionalQuantile("y", line(pm.Data("x", X)), 0.8, observed=Y.clip(max=7), event=Y < 7)
        pmq.ConditionalQuantile("z", pm.Normal("c", 0, 5) + effects()[GROUP], 0.8, observed=Y + shifts[GROUP])
        idata = pm.sample(
            200,
            tune=200,
            chains=1,
            nuts_sampler=sampler,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    for name, truth in {"a": 1.75, "b": 3.5, "c": np.quantile(Y, 0.8)}.items():
        draws = idata["posterior"][name]
        assert abs(draws.mean() - truth) < 3 * draws.std() < 1.8
    assert idata["sample_stats"]["diverging"].mean() < 0.01
