"""The compiled density against its definition, and its sampler against quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_quantile as pmq
from pymc_quantile.core.regression.density import _large_cells, log_posterior, small_cells
from pymc_quantile.regression.large_cells import own_curves
from pymc_quantile.regression.rows import CellRows
from pymc_quantile.regression.sampling import run_chain
from pymc_quantile.regression.specification import specify, tune_level
from tests.monte_carlo import Z_LIMIT, assert_mean, flat, mean_and_error
from tests.regression.tables import patients, regress


def tuned_for(formula, frame, tau, **options):
    return tune_level(specify(formula, frame, tau, "identity", None, None, options).table, tau, {})


def value_and_gradient(density, point):
    gradient = np.empty(len(point))
    return log_posterior(density, point, gradient, np.empty((2, len(density.offset))), True), gradient


def draws_of(tuned, n_draws):
    points = np.empty((n_draws, len(tuned.standard)))
    run_chain(tuned, 200, 1, np.random.default_rng(1), points, np.empty((n_draws, 2)), lambda _: None)
    return points


def all_kinds():
    """Exact, censored and late rows in small cells, and one large cell."""
    frame = pd.concat(
        [patients(n_centres=4, size=10), patients(n_centres=1, size=60).assign(x=0.5, arm="old")]
    )
    kind = np.append(np.arange(40) % 5, np.zeros(60))
    y = frame["y"].to_numpy()
    lower = np.select([kind == 1, kind == 2], [y - 1, -np.inf], y)
    upper = np.select([kind == 1, kind == 3], [y + 0.5, np.inf], y)
    frame = frame.assign(lower=lower, upper=upper, entry=np.where(kind >= 3, y - 1, -1e3))
    return frame, {"lower": "lower", "upper": "upper", "entry": "entry"}


def test_the_gradient_is_that_of_the_density():
    frame, options = all_kinds()
    model = tuned_for("~ arm + x + (x|centre)", frame, 0.7, **options).model
    assert len(model.density.curves) == 1
    point = model.point + np.random.default_rng(0).normal(0, 0.1, len(model.point))
    steps = 1e-7 * np.eye(len(point))
    rises = [
        value_and_gradient(model.density, point + step)[0]
        - value_and_gradient(model.density, point - step)[0]
        for step in steps
    ]
    np.testing.assert_allclose(
        value_and_gradient(model.density, point)[1], np.array(rises) / 2e-7, rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("tau", [0.03, 0.5, 0.9])
@pytest.mark.parametrize("gap", [-1.0, 0.0, 0.4])
def test_a_rows_distribution_has_the_cells_quantile(tau, gap):
    model = tuned_for("y ~ x", patients(), tau).model

    def chance(lower, upper, entry=-np.inf):
        one = model.density._replace(row_starts=np.array([0, 1]), rows=np.array([[lower, upper, entry, 1.0]]))
        return np.exp(small_cells(one, np.array([3.0, gap, np.log(2)]), np.empty(3), True))

    assert chance(-np.inf, 3.0) == pytest.approx(tau, rel=1e-9)
    values = np.linspace(1, 6, 2001)
    assert np.trapezoid([chance(y, y) for y in values], values) == pytest.approx(chance(1.0, 6.0), rel=2e-3)
    assert chance(4.0, 6.0, 2.0) == pytest.approx(chance(4.0, 6.0) / chance(2.0, np.inf))
    ranks = np.array([chance(-np.inf, y) for y in values[::100]])
    np.testing.assert_allclose(
        model.shape.cut_rank((values[::100] - 3) / 2, np.array(gap), tau), ranks, atol=1e-12
    )
    np.testing.assert_allclose(
        3 + 2 * model.shape.cut_quantile(ranks, np.array(gap), tau), values[::100], atol=1e-7
    )


def test_a_small_cell_agrees_with_quadrature():
    y = np.random.default_rng(3).gamma(3, size=20)
    tuned = tuned_for("y ~ 1", {"y": y}, 0.7)
    model, points = tuned.model, draws_of(tuned, 20_000)
    axes = [np.linspace(own.min() - own.std(), own.max() + own.std(), 50) for own in points.T]
    quantile, gap, log_spread = grid = np.array(np.meshgrid(*axes)).reshape(3, -1, 1)
    spread = model.unit * np.exp(log_spread)
    above, below = (model.shape.cut_rank((y + side - quantile) / spread, gap, 0.7) for side in (0.01, -0.01))
    widths = model.density.prior_precision.values**-0.5
    prior = stats.norm(model.density.prior_mean, widths).logpdf(grid[..., 0].T).sum(axis=1)
    chances = softmax(np.log(above - below).sum(axis=1) + prior)

    def check(draws):
        for power in (1, 2):
            assert_mean(draws**power, grid[..., 0] ** power @ chances)

    check(points)
    doubled = model.density._replace(rows=model.density.rows * [1, 1, 1, 1.5])
    with pytest.raises(AssertionError):
        check(draws_of(tuned._replace(model=type(model)(**vars(model) | {"density": doubled})), 20_000))


def test_group_effects_agree_with_quadrature():
    rng = np.random.default_rng(2)
    group = np.repeat(np.arange(5), 60)
    tuned = tuned_for(
        "y ~ (1|g)", {"g": group, "y": rng.normal(0, 0.2, 5)[group] + rng.normal(size=300)}, 0.5
    )
    model = tuned.model
    values, centres = np.linspace(-2.5, 2.5, 1001), np.linspace(-2.5, 2.5, 201)
    curves = [
        [_large_cells(curve[None], np.array([q]), np.empty(1)) for q in values]
        for curve in model.density.curves
    ]
    scales = (np.arange(200) + 0.5) * 0.015
    logs = [
        np.log(stats.norm.pdf(values, centres[:, None], scale) @ np.exp(curves).T + 1e-300).sum(axis=1)
        for scale in scales
    ]
    logs += stats.norm(model.priors.mean, model.priors.precision.item() ** -0.5).logpdf(centres)
    chances = softmax(logs + stats.halfnorm(scale=model.priors.scales["1|g"]).logpdf(scales)[:, None])

    points = draws_of(tuned, 10_000)
    position = [term.name for term in model.effects].index("1|g")
    scale, intercept = (
        np.exp(points[:, model.parts["log_scale"]][:, position]),
        points[:, model.parts["common"]][:, 0],
    )
    assert_mean(scale, scales @ chances.sum(axis=1))
    assert_mean(scale < 0.15, chances[:10].sum())
    assert_mean(intercept, chances.sum(axis=0) @ centres)
    assert_mean(np.abs(intercept), chances.sum(axis=0) @ np.abs(centres))


@pytest.mark.parametrize(("tau", "size"), [(0.9, 60), (0.5, 50), (0.1, 300)])
def test_the_curves_of_many_large_cells_add_up_to_an_honest_one(tau, size):
    n_cells = 3000
    y = np.random.default_rng(0).exponential(size=n_cells * size)
    rows = CellRows(np.repeat(np.arange(n_cells), size), y, y, np.full(len(y), -np.inf), np.ones(len(y)))
    _, curves = own_curves(rows, tau)
    error, steps = np.sqrt(tau / (1 - tau) / size), np.linspace(-0.4, 0.4, 21)
    totals = [
        _large_cells(curves, np.full(n_cells, -np.log1p(-tau) + error * step), np.empty(n_cells))
        for step in steps
    ]
    bend, slope, _ = np.polyfit(steps, totals, 2)
    assert abs(slope) / np.sqrt(-2 * bend) < 3
    scores = np.empty(n_cells)
    _large_cells(curves, np.full(n_cells, -np.log1p(-tau)), scores)
    assert ((error * scores) ** 2).sum() / (-2 * bend) == pytest.approx(1, abs=0.2)


def test_the_pymc_model_has_the_compiled_likelihood(uncompiled):
    from pymc_quantile.regression.build import log_likelihood

    frame, options = all_kinds()
    model = tuned_for("~ arm + x + (x|centre)", frame, 0.7, **options).model
    flat_prior = model.density.prior_precision._replace(values=0 * model.density.prior_precision.values)
    bare = model.density._replace(prior_precision=flat_prior, term_scales=np.empty(0))
    for seed in range(3):
        point = model.point + np.random.default_rng(seed).normal(0, 0.3 * seed, len(model.point))
        assert log_likelihood(model, pm.math.constant(point)).eval() == pytest.approx(
            value_and_gradient(bare, point)[0]
        )


@pytest.mark.long
def test_pm_sample_agrees_with_regress():
    arguments = ("y ~ arm + x + (1|centre)", patients(n_centres=6, size=12), 0.75)
    priors = {"x": pm.Normal.dist(1, 0.5), "1|centre": pm.HalfNormal.dist(0.5)}
    with pmq.build_regression(*arguments, priors=priors) as model:
        pm.Deterministic("doubled", 2 * model["x"])
        theirs = pm.sample(600, tune=300, chains=2, cores=1, random_seed=1, quiet=True)
    ours = regress(*arguments, priors=priors, draws=3000)
    for name in ("Intercept", "arm", "x", "1|centre_sigma", "1|centre"):
        for power in (1, 2):
            centre = flat(ours, name).mean(axis=0)
            (a, a_error), (b, b_error) = (
                mean_and_error(np.abs(flat(own, name) - centre) ** 2 if power == 2 else flat(own, name))
                for own in (ours, theirs)
            )
            assert (np.abs(a - b) < Z_LIMIT * np.hypot(a_error, b_error)).all(), name
    new = {"arm": ["old"], "x": [0.5], "centre": ["unseen"]}
    assert pmq.predict(theirs, new_data=new).shape == (1000, 1)
    assert pmq.coefficients(theirs).index.equals(pmq.coefficients(ours).index)
