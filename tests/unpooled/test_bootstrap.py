import arviz as az
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_quantile.data.memory import MemoryLimitError
from pymc_quantile.unpooled.approximations import bayesian_bootstrap, bootstrap_weights
from tests import enumeration
from tests.monte_carlo import assert_frequencies, assert_mean
from tests.unpooled.hand_tables import table

pytestmark = pytest.mark.filterwarnings("error", "ignore:The data do not bound")

CASES = {
    "exact": ([2, 0, 1, 3, 0], []),
    "right": ([1, 1, 0, 2, 0], [(1, 4), (2, 4), (2, 4), (3, 4)]),
    "left": ([0, 2, 0, 1, 1], [(0, 1), (0, 2), (0, 3)]),
    "right, past the data": ([1, 1, 0, 0, 0], [(1, 4), (2, 4), (3, 4), (3, 4)]),
    "left, past the data": ([0, 0, 0, 1, 1], [(0, 2), (0, 2), (0, 3)]),
    "all censored": ([0, 0, 0, 0, 0], [(1, 4), (2, 4)]),
    "no rows": ([0, 0, 0, 0, 0], []),
}
UNEVEN = np.array([0.3, 1.2, 0.05, 0.6, 2.0])


def enumerate_bootstrap(counts, intervals, alpha, tau):
    """The distribution of the quantile and the mean of θ. An α of 1e-9 stands for the limit."""
    alpha = np.maximum(np.broadcast_to(alpha, len(counts)), 1e-9)
    prior = enumeration.cells(alpha, tau)
    rows = enumeration.interval_weights(intervals, len(counts))
    terms = [(n, term * prior) for _, n, term in enumeration.completions(counts, alpha, tau, rows)]
    cells = sum(joint for _, joint in terms)
    theta = sum(joint.sum() * (alpha + n) / (alpha + n).sum() for n, joint in terms)
    return cells / cells.sum(), theta / cells.sum()


@pytest.mark.parametrize("alpha", [0, 0.25, UNEVEN], ids=["limit", "even", "uneven"])
@pytest.mark.parametrize("case", CASES)
def test_draws_and_distribution_match_enumeration(case, alpha):
    cells, theta = enumerate_bootstrap(*CASES[case], alpha, 0.35)
    result = bayesian_bootstrap(table(*CASES[case]), tau=0.35, alpha=alpha, draws=10_000, random_seed=1)
    result = result.isel(chain=0, group=0)
    np.testing.assert_allclose(result["probability"], cells, atol=1e-7)
    assert_frequencies(result["beta"].values // 10, cells.clip(0, 1))
    assert_mean(result["theta"], theta, least_error=1e-7)
    first_past_tau = (result["theta"].cumsum("support") >= 0.35).argmax("support")
    np.testing.assert_array_equal(result["beta"], 10 * first_past_tau)


@given(
    counts=st.lists(st.integers(0, 3), min_size=1, max_size=5),
    bounds=st.lists(st.integers(0, 4), max_size=3),
    left=st.booleans(),
    tau=st.floats(0.02, 0.98),
)
def test_the_limit_is_that_of_a_small_alpha(counts, bounds, left, tau):
    top = len(counts) - 1
    intervals = [(0, min(bound, top)) if left else (min(bound, top), top) for bound in bounds]
    result = bayesian_bootstrap(table(counts, intervals), tau=tau, draws=5, random_seed=0)
    expected = enumerate_bootstrap(counts, intervals, 0, tau)[0] if top else [1.0]
    np.testing.assert_allclose(result["probability"][0], expected, atol=1e-6)
    np.testing.assert_allclose(result["theta"].sum("support"), 1)


def test_the_mean_of_the_limit_is_kaplan_meier():
    lifelines = pytest.importorskip("lifelines")
    rng = np.random.default_rng(2)
    cells, censored = np.append(rng.integers(0, 11, 60), 11), np.append(rng.random(60) < 0.3, False)
    data = table(np.bincount(cells[~censored]), [(cell + 1, 11) for cell in cells[censored]])
    theta = bayesian_bootstrap(data, tau=0.5, draws=5000, random_seed=0)["theta"][0, :, 0]
    curve = lifelines.KaplanMeierFitter().fit(cells, ~censored).survival_function_at_times(range(12))
    assert_mean(1 - theta.cumsum("support"), curve.to_numpy())


def test_a_million_values_follow_the_binomial():
    counts = np.full(1000, 1000)
    result = bayesian_bootstrap(table(counts), tau=0.9, draws=0)
    expected = np.diff(stats.binom.cdf(counts.cumsum() - 1, 10**6 - 1, 0.9), prepend=0)
    np.testing.assert_allclose(result["probability"][0], expected, atol=1e-9)
    assert result["beta"].size == 0


def test_mass_past_the_data_is_reported():
    data = table([[1, 1, 1, 0, 0, 0], [0] * 6, [1, 0, 2, 0, 0, 0]], [(4, 5)] * 7)
    with pytest.warns(UserWarning, match="do not bound the quantile of groups 'g0', 'g1':"):
        result = bayesian_bootstrap(data, tau=0.5, draws=0)
    np.testing.assert_allclose(result["beyond_data"], [stats.binom.sf(2, 9, 0.5), 1, 0])


def test_levels_share_their_draws_and_groups_have_their_own_alpha():
    data, alpha = table([[2, 0, 1, 3, 0], [0, 4, 1, 0, 1]], [(1, 4)]), np.array([UNEVEN, UNEVEN[::-1]])
    both = bayesian_bootstrap(data, tau=[0.2, 0.7], alpha=alpha, random_seed=3)
    xr.testing.assert_identical(
        both.sel(tau=0.7), bayesian_bootstrap(data, tau=0.7, alpha=alpha, random_seed=3)
    )
    assert (both["beta"].diff("tau") >= 0).all()
    second = both.sel(tau=0.2, group="g1")
    np.testing.assert_allclose(second["probability"], enumeration.cells(alpha[1] + data.counts[1], 0.2))
    np.testing.assert_allclose(np.exp(second["log_implied_prior"]), enumeration.cells(alpha[1], 0.2))


def test_leaving_theta_out_saves_memory_and_changes_nothing_else():
    data, options = table(np.ones(2000, int)), {"tau": 0.5, "draws": 600, "random_seed": 4}
    with pytest.raises(MemoryLimitError, match="keep_theta=False"):
        bayesian_bootstrap(data, memory_limit="1 MB", **options)
    small = bayesian_bootstrap(data, memory_limit="1 MB", keep_theta=False, **options)
    xr.testing.assert_identical(small, bayesian_bootstrap(data, **options).drop_vars("theta"))


def test_arviz_reads_the_draws_and_they_carry_their_unit():
    data = table([1, 2, 3, 1], unit="days", group_dim="ward")
    result = bayesian_bootstrap(data, tau=0.5, draws=2000, random_seed=5)
    assert az.ess(result[["beta"]])["beta"].sel(ward="g0") > 1500
    assert result["beta"].attrs == {"units": "days"}


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (table([1, 1, 1, 1], [(1, 2)]), {}, "group 'g0'.*Call `fit`"),
        (table([1, 1, 1, 1], [(0, 1), (2, 3)]), {}, "both sides"),
        (table([1, 1]), {"tau": 50}, "tau=0.5"),
        (table([1, 1]), {"alpha": -1}, "`alpha` must be positive"),
        (table([1, 1]), {"alpha": [0, 1]}, "`alpha` must be positive"),
        (table([1, 1]), {"alpha": [1, 1, 1]}, "support has 2 points"),
        (table([1, 1]), {"alpha": np.ones((2, 2))}, "1 groups"),
        (table([1, 1]), {"draws": 2.5}, "`draws`"),
        (table([1, 1]), {"draws": -1}, "`draws`"),
        (table([1, 1], group_dim="draw"), {}, "Rename"),
        ([1, 2, 3], {}, "tabulate"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bayesian_bootstrap(data, **{"tau": 0.5, **options})


@pytest.mark.parametrize("alpha", [0, UNEVEN], ids=["limit", "uneven"])
@pytest.mark.parametrize("case", ["exact", "right", "left, past the data"])
def test_weighted_draws_give_the_posterior_under_the_prior(case, alpha):
    (counts, intervals), prior = CASES[case], np.array([0.3, 0.0, 0.1, 0.2, 0.4])
    rows = enumeration.interval_weights(intervals, 5)
    expected = prior * enumeration.likelihood(counts, np.maximum(alpha, np.full(5, 1e-9)), 0.4, rows)
    result = bayesian_bootstrap(table(counts, intervals), tau=0.4, alpha=alpha, draws=20_000, random_seed=6)
    weights = bootstrap_weights(result, prior=prior)
    assert weights.dims == result["beta"].dims
    np.testing.assert_allclose(weights.sum(), 1)
    residuals = (result["beta"].values[0] == result["support"].values) - expected / expected.sum()
    assert_mean(20_000 * weights.values[0] * residuals, 0, least_error=1e-7)


def test_weights_follow_a_selection_of_levels_and_groups():
    result = bayesian_bootstrap(table([[1, 2, 1], [3, 1, 1]]), tau=[0.3, 0.6], alpha=0.5, random_seed=7)
    prior = np.array([[0.2, 0.3, 0.5], [0.6, 0.2, 0.2]])
    xr.testing.assert_allclose(
        bootstrap_weights(result, prior=prior).sel(tau=0.6, group="g1"),
        bootstrap_weights(result.sel(tau=0.6, group="g1"), prior=prior[1]),
    )


def test_weights_say_when_the_prior_is_far_from_the_draws():
    result = bayesian_bootstrap(table([[10, 40, 10], [0, 1, 1]]), tau=0.5, random_seed=8)
    with pytest.warns(UserWarning, match="few effective draws in group 'g0',"):
        bootstrap_weights(result, prior=[0.5, 1e-12, 0.5])
    with pytest.raises(ValueError, match="0 wherever the draws of group 'g0'"):
        bootstrap_weights(result, prior=[0.5, 0, 0.5])
    with pytest.raises(ValueError, match="must sum to 1"):
        bootstrap_weights(result, prior=[1, 1, 1])
    with pytest.raises(ValueError, match="no draws"):
        bootstrap_weights(result.isel(draw=[]), prior=[0.2, 0.3, 0.5])
    with pytest.raises(ValueError, match="whole support"):
        bootstrap_weights(result.isel(support=[0, 2]), prior=[0.5, 0.5])
    with pytest.raises(TypeError, match="whole Dataset"):
        bootstrap_weights(result["beta"], prior=[0.2, 0.3, 0.5])


def test_weights_take_a_distribution_in_the_datas_units():
    result, prior = bayesian_bootstrap(table([1, 2, 1]), tau=0.5, random_seed=9), stats.norm(0, 10)
    cells = np.diff(prior.cdf([-5, 5, 15, 25]))
    xr.testing.assert_allclose(
        bootstrap_weights(result, prior=prior), bootstrap_weights(result, prior=cells / cells.sum())
    )
