"""The compiled density against the PyMC model, and its sampler against quadrature and identities."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_quantile as pmq
from pymc_quantile.core import tilted
from pymc_quantile.core.regression.density import log_posterior, new_work
from pymc_quantile.core.runs import Run
from pymc_quantile.regression.sampling import run_chain, warm_up
from pymc_quantile.regression.specification import specify
from tests.monte_carlo import Z_LIMIT, assert_mean, flat, mean_and_error
from tests.regression.tables import patients, regress

BOUNDS = {"lower": "lower", "upper": "upper", "entry": "entry"}


def model_of(formula, frame, tau, **options):
    return specify(formula, frame, tau, "identity", None, None, options).model_at(tau)


def value_and_gradient(density, point):
    gradient, values = np.empty(len(point)), np.empty(density.owners.max() + 1)
    log_posterior(density, np.ascontiguousarray(point), gradient, values, new_work(density), True)
    return values.sum(), gradient


def draws_of(tuned, n_draws):
    points = np.empty((n_draws, len(tuned.standard)))
    list(run_chain(tuned, Run(n_draws, 200, 1, 1), np.random.default_rng(1), points, np.empty((n_draws, 4))))
    return points


def all_kinds():
    """Exact, censored and late rows, one large pattern, and a value far out in each tail."""
    frame = pd.concat(
        [patients(n_centres=4, size=15), patients(n_centres=1, size=20).assign(x=0.5, arm="old")]
    )
    kind = np.append(np.arange(60) % 6, np.zeros(20))
    y = frame["y"].to_numpy() + np.r_[np.zeros(78), -40, 60]
    lower = np.select([kind == 1, kind == 2], [y - 1, -np.inf], y)
    upper = np.select([kind == 1, kind == 3], [y + 0.5, np.inf], y)
    return frame.assign(lower=lower, upper=upper, entry=np.where((kind == 3) | (kind == 4), y - 1, -1e3))


@pytest.mark.parametrize("formula", ["~ arm + x", "~ arm + s(x, k=5) + (x|centre)"])
def test_the_gradient_is_that_of_the_density(formula):
    density = model_of(formula, all_kinds(), 0.7, **BOUNDS).density
    point = density.anchor + np.random.default_rng(0).normal(0, 0.3, len(density.anchor))
    rises = [
        value_and_gradient(density, point + step)[0] - value_and_gradient(density, point - step)[0]
        for step in 1e-6 * np.eye(len(point))
    ]
    np.testing.assert_allclose(
        value_and_gradient(density, point)[1], np.array(rises) / 2e-6, rtol=1e-4, atol=1e-4
    )


def parameters_and_log_prior(model, named, coefficients):
    """The kernels' parameters at the PyMC model's variables, and their prior as the manual states it."""
    priors, found = model.priors, {"common": np.linalg.solve(model.to_coefficients, coefficients)}
    total = stats.norm.logpdf(priors.root @ (coefficients - priors.mean)).sum()
    scales = {}
    for term, width in priors.scales.items():
        scale = named[f"{term}_sigma"]
        total += stats.halfnorm(scale=width).logpdf(scale)
        if f"{term}_shift_sigma" in named:
            shift = named[f"{term}_shift_sigma"]
            scales |= {f"{term}_shift": shift, f"{term}_tilt": np.sqrt(scale**2 - shift**2)}
            found |= {
                f"{term}_shift": named[f"{term}_shift"],
                f"{term}_tilt": named[term] - named[f"{term}_shift"],
            }
            # From a length and a uniform angle to the two scales.
            total -= np.log(scale)
        else:
            scales[term], found[term], found[f"{term}_shift"] = scale, named[term], named[f"{term}_shift"]
            total += stats.norm(0, model.pilot.scales[term]).logpdf(found[f"{term}_shift"]).sum()
    if "common_shift" in named:
        found["common_shift"] = np.linalg.solve(model.to_coefficients, named["common_shift"])
        total += stats.norm.logpdf(priors.default_root @ named["common_shift"]).sum()
    total += sum(
        stats.norm(0, scale).logpdf(found[name]).sum() + np.log(scale) for name, scale in scales.items()
    )
    found["log_scale"] = np.log([scales[name] for name in model.scaled])
    return np.concatenate([found[name] for name in model.parts]), total


@pytest.mark.parametrize("formula", ["~ arm + x + offset(x)", "~ arm + s(x, k=5) + (x|centre)"])
def test_the_kernel_has_the_density_of_the_pymc_model(formula, uncompiled):
    model, built = (
        model_of(formula, all_kinds(), 0.7, **BOUNDS),
        pmq.build_regression(formula, all_kinds(), 0.7, **BOUNDS),
    )
    variables = [*built.free_RVs, *built.deterministics]
    outputs = [built.observedlogp, *built.replace_rvs_by_values(variables)]
    evaluate = built.compile_fn(
        outputs, inputs=built.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
    rng, differences = np.random.default_rng(0), []
    for _ in range(4):
        likelihood, *values = evaluate(
            {name: rng.normal(size=own.shape) for name, own in built.initial_point().items()}
        )
        named = {variable.name: value for variable, value in zip(variables, values, strict=True)}
        coefficients = np.hstack([named["Intercept"], named["arm"], named.get("x", named.get("s(x, k=5)"))])
        point, prior = parameters_and_log_prior(model, named, coefficients)
        differences.append(value_and_gradient(model.density, point)[0] - likelihood - prior)
    np.testing.assert_allclose(differences, differences[0], atol=1e-4, rtol=0)


def test_one_quantile_agrees_with_quadrature():
    y = np.random.default_rng(3).gamma(3, size=20)
    model = model_of("y ~ 1", {"y": y}, 0.7)
    grid = np.linspace(-5, 25, 6001)
    logs = tilted.log_density(model.pilot.curves, 0.7, grid[:, None, None], y[:, None]).sum(axis=(1, 2))
    logs += np.log(tilted.height(model.pilot.curves, 0.7, grid[:, None])[1][:, 0])
    chances = softmax(logs + stats.norm(model.priors.mean, 1 / abs(model.priors.root.item())).logpdf(grid))

    def check(tuned):
        for power in (1, 2):
            assert_mean(
                (draws_of(tuned, 20_000) * model.to_coefficients.item())[:, 0] ** power, grid**power @ chances
            )

    check(tuned := warm_up(model))
    heavier = tuned.density.likelihood._replace(weights=1.5 * tuned.density.likelihood.weights)
    with pytest.raises(AssertionError):
        check(tuned._replace(density=tuned.density._replace(likelihood=heavier)))


def test_draws_satisfy_steins_identities():
    """Under any density, a parameter's score has the mean 0, and its product with the parameter has the mean −1."""
    model = model_of("y ~ s(x, k=4) + (1|centre) + (1|arm)", patients(n_centres=6, size=8), 0.6)
    points = draws_of(warm_up(model), 12_000)

    def check(density):
        scores = np.array([value_and_gradient(density, point)[1] for point in points[::4]])
        n_effects = density.term_starts[-1]
        away = points[::4] - np.r_[np.zeros(n_effects), points.mean(axis=0)[n_effects:]]
        assert_mean(scores[:, n_effects:], 0)
        assert_mean(scores * away, -1)

    check(model.density)
    with pytest.raises(AssertionError):
        check(model.density._replace(term_widths=model.density.term_widths / 10))


@pytest.mark.parametrize("formula", ["y ~ x + arm", "y ~ x + (1|centre)"])
def test_summing_far_rows_leaves_the_posterior_as_it_was(formula):
    frame = patients(n_centres=4, size=3000)
    model = model_of(formula, frame.assign(seen=np.arange(len(frame)) % 10 > 0), 0.8, event="seen")
    tuned = warm_up(model)
    assert len(tuned.density.likelihood.bounds) < len(model.density.likelihood.bounds) / 3
    points = draws_of(tuned, 600)
    summed, whole = (
        [value_and_gradient(own, point)[0] for point in points] for own in (tuned.density, model.density)
    )
    # Importance weights take the draws to the whole density.
    weights = softmax(np.subtract(whole, summed))
    standard = stats.zscore([model.predictors(point)[0, ::1000] for point in points])
    assert np.abs(weights @ standard).max() < 0.07
    assert np.abs(np.sqrt(weights @ standard**2) - 1).max() < 0.05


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
