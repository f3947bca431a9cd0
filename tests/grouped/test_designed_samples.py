"""`fit` on clustered tables. benchmarks/clusters.py measures its coverage."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pmq
from pymc_quantile.data.worth import LEVELS
from tests.data.test_clusters import clustered, design_effect

QUICK = {"draws": 500, "chains": 2, "cores": 1, "random_seed": 1}


def normal_sd(rows, tau):
    return np.sqrt(tau * (1 - tau) / rows) / stats.norm.pdf(stats.norm.ppf(tau))


def test_each_level_has_its_own_effective_size_which_a_saved_result_keeps(tmp_path):
    frame = clustered(400, 20)
    pmq.fit(frame, "y", tau=[0.5, 0.9], cluster="c", **QUICK).to_netcdf(str(tmp_path / "fit.nc"))
    idata = az.from_netcdf(str(tmp_path / "fit.nc"))
    assert idata.constant_data["quantile_worth"].shape == (1, len(LEVELS))
    for tau in (0.5, 0.9):
        row = pmq.summary(idata, tau=tau).iloc[0]
        assert row["rows"] == 8000
        assert row["effective_rows"] == pytest.approx(8000 / design_effect(20, 0.4, tau), rel=0.25)
        assert row["sd"] == pytest.approx(normal_sd(row["effective_rows"], tau), rel=0.2)


@pytest.mark.parametrize("keep_draws", [True, False])
def test_an_error_that_all_groups_share_is_not_pooled_away(keep_draws):
    frame = clustered(60, 200).assign(g=np.arange(12_000) % 20)
    idata = pmq.fit(frame, "y", "g", cluster="c", keep_draws=keep_draws, **QUICK)
    whole = pmq.summary(pmq.fit(frame, "y", cluster="c", **QUICK))["sd"].item()
    assert whole == pytest.approx(np.sqrt(0.4 / 60), rel=0.3)
    np.testing.assert_allclose(pmq.summary(idata)["sd"], whole, rtol=0.25)
    assert (
        float(pmq.predict_quantile(idata, random_seed=1).quantile([0.16, 0.84]).diff("quantile").item())
        > 1.5 * whole
    )
    if keep_draws:
        draws = pd.DataFrame(idata.posterior["beta"].to_numpy().reshape(-1, 20))
        np.testing.assert_allclose(draws.std(), pmq.summary(idata)["sd"], rtol=0.2)
        # The days move every group alike, so they cancel from a difference.
        assert (draws[0] - draws[1]).std() < 0.7 * whole


def test_the_population_weighs_groups_by_their_survey_weights():
    frame = {"y": np.repeat([0, 1], 200), "g": np.repeat(["a", "b"], 200), "w": np.repeat([1, 9], 200)}
    idata = pmq.fit(frame, "y", "g", tau=0.3, survey_weight="w", support=[0, 1], **QUICK)
    assert (pmq.predict_quantile(idata, population=True, draws=50, random_seed=1) == 1).all()
