import arviz as az
import numpy as np
import pytest

import pymc_quantile as pmq
from pymc_quantile.compat import get_group, set_group
from pymc_quantile.idata.record import build_result
from tests import enumeration
from tests.monte_carlo import assert_frequencies
from tests.results.examples import (
    ALPHA,
    CONCENTRATION,
    SUPPORT,
    exact_theta_mean,
    table,
    three_groups,
    with_posterior,
)


def test_values_match_enumeration(result):
    idata = pmq.add_predictive(result.copy(), draws=5000, random_seed=1)
    seen = idata.observed_data
    assert list(seen["value"][seen["row_site"] == "exact"]) == [1, 2, 2, 9]
    assert list(seen["value"][seen["row_imputed"]] >= [2, 4, 1]) == [True] * 3
    future, before = (
        np.searchsorted(SUPPORT, idata[name]["value"][0])
        for name in ("posterior_predictive", "prior_predictive")
    )
    chances = pmq.group_posterior(result).to_numpy()
    assert_frequencies(
        future[:, [0, 4, 8]], [exact_theta_mean(three_groups(), i, 0.4, chances[i]) for i in range(3)]
    )
    assert_frequencies(
        before[:, 0], CONCENTRATION / CONCENTRATION.sum() @ enumeration.theta_mean_given_cell(ALPHA, 0.4)
    )


def test_of_many_rows_an_even_selection_is_kept():
    idata = with_posterior(table([[10**9, 3 * 10**9], [0, 0]]), [[0, 1], [0.5, 0.5]])
    pmq.add_predictive(idata, rows=100, draws=3)
    assert idata.observed_data["value"].mean() == 0.75 and get_group(idata, "prior_predictive") is None


def test_an_own_model_keeps_its_other_variables_and_uses_its_prior_draws():
    data = table([[2, 1, 1]])
    idata = with_posterior(data, [[0.5, 0.5, 0]], 0.01)
    draws = {"k": np.full((1, 4, 1), 2), "y": np.ones((1, 4, 1, 3)), "other": np.ones((1, 4))}
    made = get_group(
        build_result(draws, coords=data.coords, dims={"k": ["group"], "y": list(data.coords)}), "posterior"
    )
    set_group(idata, "prior", made[["k"]])
    set_group(idata, "prior_predictive", made[["y", "other"]])
    before = pmq.add_predictive(idata, random_seed=1).prior_predictive
    assert set(before.data_vars) == {"other", "value"} and before["value"].median() == 2


def test_arviz_draws_the_values(tmp_path):
    values = np.random.default_rng(0).normal(500, 10, 90)
    idata = pmq.add_predictive(pmq.fit(values, group=np.arange(90) % 3, random_seed=1), random_seed=1)
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    idata = pmq.add_predictive(az.from_netcdf(str(tmp_path / "fit.nc")), draws=20, random_seed=1)
    for group in ("posterior", "prior"):
        if hasattr(az, "plot_ppc_dist"):
            ax = (
                az.plot_ppc_dist(idata, group=f"{group}_predictive", num_samples=5)
                .viz["figure"]
                .item()
                .axes[0]
            )
        else:
            ax = az.plot_ppc(idata, group=group, num_pp_samples=5)
        assert np.median(
            [np.median(line.get_xdata()) for line in ax.lines if len(line.get_xdata())]
        ) == pytest.approx(500, abs=30)
    assert np.isfinite(pmq.add_log_likelihood(idata).log_likelihood["y"]).all()
