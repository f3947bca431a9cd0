"""Influences against repeated samples, with the posterior's normal limit in place of a sampler."""

import numpy as np
import pytest
from scipy import sparse, stats

from pymc_quantile.core.influences import Layout, LevelFit, adjusted_draws, without_each_row

N_DRAWS = 500


def limit_of(design, errors, tau, prior_scales, rng):
    """The linearised fit of standard normal errors about coefficients of zero, as a `LevelFit`."""
    point = stats.norm.ppf(tau)
    slope = stats.norm.pdf(point) / (tau * (1 - tau))
    scores, information = slope * (tau - (errors < point)), np.full(len(errors), slope**2 * tau * (1 - tau))
    return linear_fit(design, scores, information, prior_scales, rng)


def linear_fit(design, scores, information, prior_scales, rng):
    covariance = np.linalg.inv(design.T @ (design * information[:, None]) + np.diag(prior_scales**-2.0))
    mean = covariance @ (scores @ design)
    draws = rng.multivariate_normal(mean, covariance, N_DRAWS, method="cholesky")
    return LevelFit(draws, prior_scales, scores - information * (design @ mean), information)


def layout_of(design, n_common=None, **options):
    n_rows, n_columns = design.shape
    terms = 1 * (np.arange(n_columns) >= (n_common or n_columns))
    return Layout(
        sparse.csr_array(design), n_common or n_columns, terms, np.arange(n_rows), np.ones(n_rows), **options
    )


def covers(draws):
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return (low < 0) & (high > 0)


def test_levels_have_the_correlation_of_sample_quantiles_and_keep_their_own_spread():
    rng, levels = np.random.default_rng(0), np.array([0.5, 0.75, 0.9])
    design, errors = np.c_[np.ones(4000), 2000 + rng.normal(size=4000)], rng.normal(size=4000)
    fits = [limit_of(design, errors, tau, np.full(2, 1e6), rng) for tau in levels]
    draws = adjusted_draws(layout_of(design), fits, rng)
    bridge = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    expected = bridge / np.sqrt(np.outer(bridge.diagonal(), bridge.diagonal()))
    for row in ([0, 1], [1, 2000]):
        np.testing.assert_allclose(np.corrcoef([own @ row for own in draws]), expected, atol=3 / N_DRAWS**0.5)
        np.testing.assert_allclose(
            [np.std(own @ row) for own in draws], [np.std(fit.draws @ row) for fit in fits], rtol=0.05
        )


@pytest.mark.parametrize(
    ("sizes", "correlation"),
    [([30] * 12, 0.4), ([10] * 40, 0.0), (np.geomspace(3, 150, 30).astype(int), 0.3)],
)
def test_a_treatment_given_by_cluster_is_covered(sizes, correlation):
    rng, cluster = np.random.default_rng(1), np.repeat(range(len(sizes)), sizes)
    design, before, after, widths = np.c_[np.ones(len(cluster)), cluster % 2], [], [], []
    for _ in range(200):
        shared, own = rng.normal(size=len(sizes))[cluster], rng.normal(size=len(cluster))
        fit = limit_of(
            design, correlation**0.5 * shared + (1 - correlation) ** 0.5 * own, 0.5, np.full(2, 1e3), rng
        )
        [draws] = adjusted_draws(layout_of(design, cluster=cluster), [fit], rng)
        before.append(covers(fit.draws))
        after.append(covers(draws))
        widths.append(draws.std() / fit.draws.std())
    assert 0.855 < np.mean(after) < 0.955
    assert np.mean(before) < 0.6 if correlation else np.mean(widths) < 1.15


@pytest.mark.parametrize("is_nested", [True, False])
def test_clusters_beside_a_group_term(is_nested):
    rng, rows = np.random.default_rng(2), np.arange(600)
    cluster, group = rows // 30, rows // 10 if is_nested else rows % 15
    design, hits = np.c_[np.ones(600), cluster % 2, np.eye(group.max() + 1)[group]], []
    scales = np.r_[1e3, 1e3, np.full(group.max() + 1, 0.7 if is_nested else 0.3)]
    for _ in range(150):
        values = rng.normal(0, 0.6, 20)[cluster] + rng.normal(0, 0.3, 60)[group] + rng.normal(size=600)
        fit = linear_fit(design, values, np.ones(600), scales, rng)
        hits.append(covers(adjusted_draws(layout_of(design, 2, cluster=cluster), [fit], rng)[0][:, :2]))
    assert 0.85 < np.mean(hits) < 0.96


def test_what_differs_only_between_strata_costs_nothing():
    rng, cluster = np.random.default_rng(3), np.arange(2000) // 20
    design, stratum = np.ones((2000, 1)), cluster // 10
    fit = linear_fit(
        design,
        0.7 * rng.normal(size=10)[stratum] + 0.7 * rng.normal(size=2000),
        np.ones(2000),
        np.full(1, 1e3),
        rng,
    )
    [apart], [within] = (
        adjusted_draws(layout_of(design, cluster=cluster, stratum=given), [fit], rng)
        for given in (None, stratum)
    )
    assert within.std() < 1.1 * fit.draws.std() < apart.std() / 1.5


def test_leaving_a_row_out_of_a_normal_mean():
    rng = np.random.default_rng(4)
    values = rng.normal(size=12)
    draws = rng.normal(values.mean(), 12**-0.5, (20_000, 1))
    found = without_each_row(draws, -((values - draws) ** 2) / 2)
    np.testing.assert_allclose(found, (values.sum() - values) / 11, atol=0.015)
