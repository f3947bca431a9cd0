"""Joint levels and clusters, through `regress`."""

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pmq
from tests.regression.tables import patients, regress


def test_two_levels_slopes_have_the_correlation_of_sample_quantiles():
    x, noise = np.random.default_rng(0).normal(size=(2, 2000))
    slopes = regress("y ~ x", {"x": x, "y": x + noise}, [0.75, 0.9], draws=1000).posterior["x"]
    found = np.corrcoef(slopes.to_numpy().reshape(-1, 2).T)[0, 1]
    assert found == pytest.approx(np.sqrt(0.75 * 0.1 / (0.25 * 0.9)), abs=0.08)


def test_joint_levels_keep_each_levels_own_posterior():
    frame, formula, rows = patients(), "y ~ arm + s(x) + (1|centre)", patients()[::30]
    joint, alone = (regress(formula, frame, tau, draws=5000) for tau in ([0.5, 0.8], 0.8))
    one, other = (pmq.predict_quantile(own, new_data=rows, tau=0.8, draws=10_000) for own in (joint, alone))
    ess = [float(az.ess(own, var_names=["1|centre"])["1|centre"].min()) for own in (joint, alone)]
    error = other.std("draw") * np.sqrt(2 / min(ess))
    assert (abs(one.mean("draw") - other.mean("draw")) < 4 * error).all()
    np.testing.assert_allclose(one.std("draw"), other.std("draw"), rtol=0.15)


def clustered(n_clusters=60, size=30):
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(n_clusters), size)
    y = rng.normal(0, 0.7, n_clusters)[cluster] + rng.normal(0, 0.7, len(cluster))
    return pd.DataFrame({"school": cluster, "region": cluster % 3, "arm": cluster % 2, "y": y})


@pytest.mark.parametrize("options", [{}, {"strata": "region"}])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_clusters_widen_an_interval_by_the_design_effect(is_lazy, options):
    frame = pl.from_pandas(clustered()).lazy() if is_lazy else clustered()
    found = pmq.coefficients(regress("y ~ arm", frame, cluster="school", **options)).loc["arm", "sd"]
    # Two normal values of correlation 1/2 lie on the same side of the median with a correlation of 1/3.
    error = np.sqrt(2 * 0.25 / 900 * (1 + 29 / 3)) / stats.norm(0, 0.99).pdf(0)
    assert found == pytest.approx(error, rel=0.3)


def test_clusters_refuse_a_prior_that_widening_could_leave():
    with pytest.raises(ValueError, match="`cluster` needs normal priors"):
        regress("y ~ arm", clustered(), cluster="school", priors={"arm": pm.HalfNormal.dist(1)})


def test_a_model_cannot_take_clusters():
    with pytest.raises(TypeError, match="Use `regress`, or give the clusters a group term"):
        pmq.build_regression("y ~ arm", clustered(), cluster="school")
