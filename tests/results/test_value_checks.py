import warnings

import arviz as az
import numpy as np
import pymc as pm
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
    is_censored = seen["row_imputed"] | (idata.constant_data["value"] == 0)
    assert is_censored.sum() == 3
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


def test_right_censored_rows_have_a_status_that_gives_kaplan_meiers_curve():
    rng = np.random.default_rng(0)
    life, end = rng.geometric(0.2, 200), rng.integers(1, 12, 200)
    times, died = np.minimum(life, end), life <= end
    idata = pmq.add_predictive(pmq.fit(times, event=died, draws=100, random_seed=1), random_seed=1)
    seen, status = idata.observed_data["value"].to_numpy(), idata.constant_data["value"].to_numpy()
    assert sorted(zip(seen, status, strict=True)) == sorted(zip(times, died, strict=True))
    assert seen.dtype == idata.posterior_predictive["value"].dtype == np.int64
    assert len(pmq.summary(idata)) == 1
    if hasattr(az, "plot_ppc_censored"):
        with warnings.catch_warnings(action="error", category=UserWarning):
            az.plot_ppc_censored(idata, num_samples=5)
        az.plot_ppc_rootogram(idata)


@pytest.mark.parametrize("has_record", [False, True])
@pytest.mark.usefixtures("uncompiled")
def test_prior_predictive_values_come_before_any_sampling(has_record):
    data = pmq.tabulate([10, 20, 20, 40, 40], group=list("aabbb"), support=[10, 20, 30, 40])
    alpha, prior = np.full(4, 0.5), np.array([0.1, 0.2, 0.3, 0.4])
    model = pmq.build_model(data, tau=[0.1, 0.4], alpha=alpha, prior=prior, mixing="dirichlet")
    if not has_record:
        with pm.Model(coords=data.coords) as model:
            pmq.MarginalQuantileLikelihood("value", prior, alpha, 0.4, observed=data)
    idata = pm.sample_prior_predictive(1000, model=model, random_seed=1)
    pmq.add_predictive(idata, groups="b", draws=1000, random_seed=1)
    assert idata.observed_data["value"].to_numpy().tolist() == [20, 40, 40]
    cells = idata.prior_predictive["value"][0, :, 0].to_numpy() // 10 - 1
    assert_frequencies(cells, prior @ enumeration.theta_mean_given_cell(alpha, 0.4), 0.06)
