from dataclasses import replace

import numpy as np
import pytest

import pymc_quantile as pmq
from pymc_quantile.data.counting import group_counts, sampled_groups
from pymc_quantile.data.tabulation import CensoredRows, Tabulation
from tests.core.nested.families import cross, log_posterior


def table(*groups, exact=(1, 0, 2, 1, 0, 1), entered=None):
    """Each group is a list of (first, last, weight), and all have the same exact counts and entries."""
    rows = [(group, *row) for group, intervals in enumerate(groups) for row in intervals]
    censored = CensoredRows(*map(np.array, zip(*rows, strict=True)), np.arange(len(rows)))
    data = Tabulation(
        np.arange(6), np.tile(exact, (len(groups), 1)), np.arange(len(groups)), censored=censored
    )
    return data if entered is None else replace(data, entered=np.tile(entered, (len(groups), 1)))


@pytest.mark.parametrize("scale", [1, 0.37, 10**9])
def test_ranges_that_do_not_cross_come_back_from_the_counts_and_others_are_sampled(scale):
    rng = np.random.default_rng(0)
    groups = [
        [(*np.sort(rng.integers(6, size=2)), scale * rng.integers(1, 9)) for _ in range(4)]
        for _ in range(300)
    ]
    crosses = [any(cross(a[:2], b[:2]) for a in rows for b in rows) for rows in groups]
    np.testing.assert_array_equal(sampled_groups(table(*groups)), crosses)
    groups = [rows for rows, crossing in zip(groups, crosses, strict=True) if not crossing]
    counts, latent = group_counts(table(*groups))
    expected, found = np.zeros((2, len(groups), 6, 6))
    for group, rows in enumerate(groups):
        for first, last, weight in rows:
            expected[group, first, last] += weight * (last - first < 5)
    *places, weight = counts.intervals()
    found[tuple(places)] = weight
    assert not len(latent)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_only_the_group_with_crossing_rows_is_sampled():
    counts, latent = group_counts(table([(1, 2, 1), (2, 3, 1), (4, 5, 1)], [(1, 2, 1), (3, 5, 2)]))
    assert set(latent.group) == {0}
    assert latent.weight.sum() == 3
    assert counts.is_exact.tolist() == [True, False]


@pytest.mark.parametrize(
    ("data", "impute", "message"),
    [
        (table([(1, 3, 1)], entered=[0, 0, 1, 0, 0, 0]), False, "an entry lies inside an interval"),
        (table([(0, 3, 1)], entered=[0, 0, 1, 0, 0, 0]), False, "below a detection limit"),
        (table([(3, 5, 1)], entered=[0, 0, 1, 0, 0, 0]), True, "Leave `impute` out"),
        (table([(3, 5, 1)], entered=[0, 0, 0, 0, 0, 2]), False, "below their own `entry`"),
        (
            table([(1, 2, 0.5), (2, 3, 1)]),
            False,
            "`survey_weight`, `cluster` and `strata` cannot be combined",
        ),
        (table([(3, 5, 1)], exact=np.full(6, 0.5)), True, "Leave `impute` out"),
    ],
)
def test_what_cannot_be_sampled_is_refused(data, impute, message):
    with pytest.raises(ValueError, match=message):
        group_counts(data, impute)


EVERY_KIND = table(
    [(0, 1, 1.5), (2, 3, 60.5), (4, 5, 2)], exact=[1, 0, 2.5, 1, 0, 1], entered=[0, 0, 3.5, 0, 0, 0]
)


def test_the_bootstrap_takes_every_kind_under_a_positive_alpha():
    result = pmq.bayesian_bootstrap(EVERY_KIND, tau=0.5, alpha=0.5, draws=8000, random_seed=1)
    expected = np.exp(log_posterior(np.full(6, 0.5), group_counts(EVERY_KIND)[0], 0.5))
    np.testing.assert_allclose(result["probability"][0], expected)
    np.testing.assert_allclose(
        np.bincount(result["beta"].values.ravel(), minlength=6) / 8000, expected, atol=0.02
    )


def test_the_bootstrap_takes_survey_weights_in_the_limit():
    data = table([(2, 5, 0.7), (4, 5, 0.2)], exact=[1.5, 0, 0.4, 2.1, 0, 0])
    limit, near = (pmq.bayesian_bootstrap(data, tau=0.3, alpha=alpha, draws=0) for alpha in (0, 1e-7))
    np.testing.assert_allclose(limit["probability"], near["probability"], atol=1e-5)


@pytest.mark.parametrize("method", ["small_alpha", "normal"])
def test_the_approximations_do_not_ignore_entry(method):
    data = Tabulation(np.arange(3), np.array([[1, 1, 1]]), np.array(["a"]), entered=np.array([[0, 1, 0]]))
    with pytest.raises(ValueError, match="entry"):
        pmq.approximate_posterior(data, tau=0.5, method=method)
