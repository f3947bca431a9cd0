"""`attach` for a `ConditionalQuantile`, with posteriors worked out on a grid."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.special import softmax

import pymc_quantile as pmq
from pymc_quantile.compat import new_result
from pymc_quantile.core import tilted

N = 150
RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, N)
Y = 4 * X**2 + X + RNG.gumbel(size=N)
TAU = 0.75
GRID = np.stack(np.meshgrid(np.linspace(0, 5, 80), np.linspace(-2, 7, 80)), axis=-1).reshape(-1, 2)


def on_grid(column, values=Y, **rows):
    """An attached result for a line in one column, and each row's log likelihood at each point of the grid."""
    residuals = pmq.learn_residuals(values, TAU, X, **rows)
    with pm.Model() as model:
        line = pm.Flat("a") + pm.Flat("b") * column
        pmq.ConditionalQuantile(
            "y", line, covariates=pm.Data("x", X), residuals=residuals, observed=values, **rows
        )
    quantiles, curves = GRID @ [np.ones(N), column], residuals.residuals.curves(X[:, None])
    logs = tilted.log_likelihood(curves, TAU, quantiles, *residuals.rows[1:4])
    draws = np.random.default_rng(1).choice(GRID, (2, 500), p=softmax(logs.sum(axis=1)))
    posterior = xr.Dataset({name: (("chain", "draw"), draws[..., at]) for at, name in enumerate("ab")})
    return pmq.attach(new_result({"posterior": posterior}), model), quantiles, logs


@pytest.fixture(scope="module")
def fits():
    return {"line": on_grid(X), "bowl": on_grid(X**2)}


def test_compare_agrees_with_leaving_each_row_out(fits):
    losses = {}
    for name, (_, quantiles, logs) in fits.items():
        without = softmax(logs.sum(axis=1, keepdims=True) - logs, axis=0)
        losses[name] = tilted.check_loss(TAU, Y - (without * quantiles).sum(axis=0))
    table, away = pmq.compare({name: fit[0] for name, fit in fits.items()}), losses["line"] - losses["bowl"]
    assert list(table.index) == ["bowl", "line"]
    # Leaving no row out gives losses that are 2% to 3% smaller.
    np.testing.assert_allclose(table["loss"], [losses["bowl"].mean(), losses["line"].mean()], rtol=0.005)
    np.testing.assert_allclose(
        table.loc["line", ["difference", "se"]], [away.mean(), away.std() / N**0.5], rtol=0.05
    )


def test_censored_rows_score_about_as_their_values_would(fits):
    limit = np.random.default_rng(2).normal(3, 3, N)
    columns = {"line": X, "bowl": X**2}
    censored = {name: on_grid(own, np.minimum(Y, limit), event=limit > Y)[0] for name, own in columns.items()}
    table, whole = pmq.compare(censored), pmq.compare({name: fit[0] for name, fit in fits.items()})
    assert (
        abs(table.loc["line", "difference"] - whole.loc["line", "difference"]) < 2 * whole.loc["line", "se"]
    )
    with pytest.raises(ValueError, match="different rows"):
        pmq.compare({"censored": censored["bowl"], "whole": fits["bowl"][0]})


def test_the_check_finds_the_wrong_curve_after_saving(fits, tmp_path):
    fits["line"][0].to_netcdf(tmp_path / "line.nc")
    table = pmq.check_regression(az.from_netcdf(tmp_path / "line.nc"))
    assert table.loc["x", "off"].any() and not table.loc["all", "off"].any()
    assert not pmq.check_regression(fits["bowl"][0]).loc["quantile", "off"].any()
