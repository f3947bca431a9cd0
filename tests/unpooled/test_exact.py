import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pmq
from tests import enumeration
from tests.monte_carlo import Z_LIMIT
from tests.shared_data import EXACT
from tests.small_models import ALPHA, COUNTS, PRIOR, tabulate_cases

DATA = tabulate_cases([{"counts": row, "intervals": []} for row in [*COUNTS, [0, 0, 0, 0]]])


@pytest.mark.parametrize("case", EXACT["single"], ids=lambda case: case["name"])
def test_reference_posteriors(case):
    posterior = pmq.quantile_posterior(
        tabulate_cases([case]), case["tau"], case["alpha"], case["prior"], random_seed=1
    )
    assert posterior.dims == ("g", "support")
    if case["name"] == "intervals of every kind":
        assert posterior["mcse"].max() < 0.01
        assert (abs(posterior - case["posterior"]) < Z_LIMIT * posterior["mcse"]).all()
    else:
        assert "mcse" not in posterior.coords
        np.testing.assert_allclose(posterior[0], case["posterior"], rtol=1e-8)


def test_levels_and_settings_by_group():
    alpha, prior = ALPHA * [[1], [2], [3], [4]], np.array([PRIOR, PRIOR[::-1], [0, 0.5, 0.5, 0], PRIOR])
    posterior = pmq.quantile_posterior(DATA, [0.2, 0.9], alpha, prior)
    expected = prior * [enumeration.likelihood(*pair, 0.9) for pair in zip(DATA.counts, alpha, strict=True)]
    np.testing.assert_allclose(posterior.sel(tau=0.9), expected / expected.sum(axis=1, keepdims=True))


@pytest.mark.parametrize("make", [lambda: stats.norm(1, 2), lambda: pm.Normal.dist(1, 2)])
def test_a_distribution_as_the_prior(make):
    cells = np.diff(stats.norm.cdf(np.arange(5) - 0.5, 1, 2))
    np.testing.assert_allclose(pmq.quantile_posterior(DATA, 0.5, ALPHA, make())[-1], cells / cells.sum())


def test_a_chosen_grid_is_marked_as_binned():
    data = pmq.tabulate(np.random.default_rng(0).normal(size=3000))
    posterior = pmq.quantile_posterior(data)
    assert pmq.summary(posterior)["lower"].item() in data.edges


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tau": 90}, r"tau=0\.9"),
        ({"alpha": [1, 1, 0, 1]}, r"alpha\[2\]"),
        ({"alpha": [ALPHA] * 2}, "`alpha` has shape"),
        ({"prior": [1, 1, 1, 1]}, "`prior` must sum to 1"),
        ({"prior": [PRIOR] * 3}, "`prior` has shape"),
        ({"prior": stats.uniform(50, 1)}, "`prior` has no mass"),
        ({"memory_limit": 100}, "memory_limit"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        pmq.quantile_posterior(DATA, **settings)
