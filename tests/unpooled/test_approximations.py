import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pymc_quantile.unpooled.approximations import approximate_posterior
from pymc_quantile.unpooled.exact import quantile_posterior
from tests import enumeration
from tests.unpooled.hand_tables import table

pytestmark = pytest.mark.filterwarnings("error")
METHODS = ["small_alpha", "normal", "jeffreys"]


def by_definition(method, counts, tau):
    """The paper's formulas, value by value."""
    cells = np.repeat(np.arange(len(counts)), counts)
    n, ranks = len(cells), np.arange(len(cells))
    if method == "jeffreys":
        return np.array([stats.binom.logpmf(np.sum(cells <= cell), n, tau) for cell in range(len(counts))])
    if method == "normal":
        logs = -n * (ranks / max(n - 1, 1) - tau) ** 2 / (2 * tau * (1 - tau))
    else:
        logs = stats.binom.logpmf(ranks, n - 1, tau)
    return np.array([np.logaddexp.reduce(logs[cells == cell]) for cell in range(len(counts))])


@pytest.mark.parametrize("method", METHODS)
@given(
    counts=st.lists(st.integers(0, 2) | st.integers(0, 400), min_size=1, max_size=8).filter(any),
    tau=st.floats(0.001, 0.999),
    slope=st.floats(-30, 30),
)
def test_methods_follow_their_definitions(method, counts, tau, slope):
    prior = special.softmax(slope * np.arange(len(counts)))
    expected = special.softmax(by_definition(method, counts, tau) + np.log(prior))
    result = approximate_posterior(table(counts), tau=tau, method=method, prior=prior)
    np.testing.assert_allclose(result[0], expected, rtol=1e-6, atol=1e-200)


@pytest.mark.parametrize("intervals", [[], [(1, 4), (3, 4)], [(0, 1), (0, 2)]])
def test_the_exact_posterior_tends_to_the_small_alpha_limit(intervals):
    counts, prior = [2, 0, 1, 3, 0], np.array([0.1, 0.3, 0.2, 0.1, 0.3])
    limit = approximate_posterior(table(counts, intervals), tau=0.6, method="small_alpha", prior=prior)
    for alpha in (1e-2, 1e-4, 1e-6):
        rows = enumeration.interval_weights(intervals, 5)
        exact = prior * enumeration.likelihood(counts, np.full(5, alpha), 0.6, rows)
        np.testing.assert_allclose(limit[0], exact / exact.sum(), atol=alpha)


def test_the_normal_error_falls_with_the_root_of_n():
    def distance(n):
        normal = approximate_posterior(table(np.ones(n, int)), tau=0.9, method="normal")[0]
        return float(np.abs(normal - stats.binom.pmf(np.arange(n), n - 1, 0.9)).sum() / 2)

    # The first Edgeworth term gives this distance: the skewness times E|Z³ − 3Z| / 12.
    for n in (1000, 100_000):
        skewness = 0.8 / np.sqrt(0.09 * n)
        assert distance(n) == pytest.approx(
            skewness * (2 + 8 * np.exp(-1.5)) / np.sqrt(2 * np.pi) / 12, rel=0.02
        )


@pytest.mark.parametrize("method", ["small_alpha", "normal"])
def test_billions_of_tied_values_split_evenly_at_the_median(method):
    result = approximate_posterior(table([10**9, 0, 10**9]), tau=0.5, method=method)
    np.testing.assert_allclose(result[0], [0.5, 0, 0.5], atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_levels_and_groups_are_separate_and_an_empty_group_keeps_its_prior(method):
    prior = np.array([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]])
    with pytest.warns(UserWarning, match="group 'g1'"):
        result = approximate_posterior(
            table([[2, 1, 4], [0, 0, 0]]), tau=[0.2, 0.7], method=method, prior=prior
        )
    assert result.dims == ("tau", "group", "support")
    alone = approximate_posterior(table([2, 1, 4]), tau=0.7, method=method, prior=prior[0])
    xr.testing.assert_allclose(result.sel(tau=0.7, group=["g0"]), alone)
    np.testing.assert_allclose(result.sel(group="g1"), prior[[1, 1]])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (table([1, 1]), {"method": "laplace"}, "'small_alpha', 'normal', 'jeffreys'"),
        (table([1, 1, 1], [(1, 2)]), {"method": "normal"}, "exact values only.*'g0'"),
        (table([1, 1, 1], [(1, 2)]), {"method": "jeffreys"}, "exact values only"),
        (table([1, 1, 1, 1], [(1, 2)]), {}, "Call `fit`"),
        (table([1, 0]), {"prior": [0, 1]}, "0 at every value of group 'g0'"),
        (table([1, 0]), {"prior": [1, 1]}, "must sum to 1"),
        (table([1, 0]), {"tau": 1}, "`tau`"),
        ({"x": [1]}, {}, "tabulate"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        approximate_posterior(data, **{"tau": 0.5, "method": "small_alpha", **options})


def test_the_limit_agrees_with_the_exact_route_under_a_scipy_prior():
    data, prior = table([2, 0, 1, 3, 1], [(1, 4), (3, 4)]), stats.norm(10, 15)
    exact = quantile_posterior(data, tau=0.6, alpha=np.full(5, 1e-9), prior=prior)
    limit = approximate_posterior(data, tau=0.6, method="small_alpha", prior=prior)
    xr.testing.assert_allclose(limit, exact, atol=1e-7)
