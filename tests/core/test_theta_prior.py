from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

from pymc_quantile.core import theta_draws
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.likelihood.truncated_dirichlet import quantile_cell
from pymc_quantile.core.theta_draws import draw_log_theta_by_hazards
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.idata.migrations.format_2 import Format2Prior
from tests import enumeration
from tests.monte_carlo import assert_mean
from tests.results.examples import MIXTURE, SHAPES, row_weights, three_groups
from tests.shape_by_shape import shape_by_shape

DATA = three_groups()
RIGHT, LEFT, _ = DATA.censoring()
LEVELS = [0.02, 0.4, 0.9]


def test_the_table_matches_enumeration():
    expected = [
        [
            enumeration.mixture_likelihood(counts, *MIXTURE, tau, row_weights(DATA, group))
            for group, counts in enumerate(DATA.counts)
        ]
        for tau in LEVELS
    ]
    found = SHAPES.log_table(GroupCounts.of(DATA.counts, RIGHT, LEFT), LEVELS)
    np.testing.assert_allclose(np.exp(found), expected, rtol=1e-4)


@given(
    seed=st.integers(0, 2**32),
    n_cells=st.integers(2, 60),
    mass=st.integers(4, 100),
    n_rows=st.sampled_from([0, 1, 5, 40, 700, 30_000, 2_000_000]),
    censored_share=st.sampled_from([0.0, 0.3, 1.0]),
    tau=st.sampled_from([1e-3, 0.1, 0.5, 0.9, 0.999]),
)
def test_any_posterior_is_right_to_five_places(seed, n_cells, mass, n_rows, censored_share, tau):
    rng = np.random.default_rng(seed)
    bells = softmax(-0.5 * ((np.linspace(-4, 4, n_cells) - rng.normal(size=(6, 1))) / 0.7) ** 2, axis=1)
    alphas = np.vstack([np.full(n_cells, 2 / n_cells), mass * (0.99 * bells + 0.01 / n_cells)])
    shares = np.append(0.02, 0.98 * rng.dirichlet(np.ones(6)))
    n_censored = int(censored_share * min(n_rows, 1500))
    counts, bounds = (rng.multinomial(n, bells[:2]) for n in (n_rows - n_censored, n_censored))
    right, left = bounds * [[1], [0]], bounds * [[0], [1]]

    shapes = ThetaPrior(alphas[0], alphas[1:], shares[1:], 2 * mass)
    prior, joint = shape_by_shape(alphas, shares, counts, tau, right, left)
    log_prior = shapes.log_cells(tau)[0]
    found = shapes.log_table(GroupCounts.of(counts, right, left), tau) + log_prior
    np.testing.assert_allclose(np.exp(log_prior), prior, atol=1e-5)
    np.testing.assert_allclose(softmax(found, axis=1), softmax(joint, axis=1), atol=1e-5)
    np.testing.assert_allclose(logsumexp(found, axis=1), logsumexp(joint, axis=1), atol=1e-5)


def bell_shapes(n_cells, mass):
    """Shapes at 41 positions, and their cells' places."""
    x = np.linspace(-5, 5, n_cells)
    bells = softmax(-0.5 * (x - np.linspace(-2, 2, 41)[:, None]) ** 2, axis=1)
    return ThetaPrior(np.full(n_cells, 2 / n_cells), mass * bells, np.full(41, 0.98 / 41), 2 * mass), x


def long_group(n_cells, n_exact, n_censored, way):
    """Shapes, the common α, and the counts of a group that is censored on the right (way 1) or left (−1)."""
    shapes, _ = bell_shapes(n_cells, 40)
    rng, middles = np.random.default_rng(0), shapes.shapes[[20, 20 - 5 * way], None] / 40
    counts, bounds = rng.multinomial(n_exact, middles[0]), rng.multinomial(n_censored, middles[1])
    return shapes, shapes.alpha, counts, *(bounds, 0 * bounds)[::way]


@pytest.mark.parametrize("way", [1, -1], ids=["right", "left"])
@pytest.mark.parametrize(
    ("n_cells", "n_exact", "n_censored"),
    [(60, 5000, 2000), (8, 90_000, 128), (8, 30_000_000, 3000)],
    ids=["fine", "cells too heavy for one step", "tens of millions of rows"],
)
def test_a_long_group_is_right(n_cells, n_exact, n_censored, way):
    shapes, alpha, counts, right, left = long_group(n_cells, n_exact, n_censored, way)
    # A level at a boundary between cells, where the answer turns on every censored row.
    free = draw_log_theta_by_hazards(
        (alpha + counts[0])[::way], (right + left)[0, ::way], 1, np.random.default_rng(0)
    )
    tau = np.exp(free[0, ::way][: n_cells // 2 + way]).sum()
    _, joint = shape_by_shape(
        np.vstack([alpha, shapes.shapes]), np.append(0.02, shapes.share), counts, tau, right, left
    )
    found = shapes.log_table(GroupCounts.of(counts, right, left), tau) + shapes.log_cells(tau)
    assert softmax(joint).max() < 0.99
    np.testing.assert_allclose(softmax(found), softmax(joint), atol=1e-5)


def test_theta_of_a_long_censored_group_needs_no_table_for_each_shape(monkeypatch):
    monkeypatch.setattr(theta_draws, "log_joint_table", None)
    shapes, _, [counts], [right], _ = long_group(60, 5000, 2000, 1)
    logs = shapes.log_table(GroupCounts.of(counts, right), 0.5) + shapes.log_cells(0.5)
    k = np.full(2, logs.argmax())
    theta = np.exp(shapes.draw_log_theta(k, GroupCounts.of(counts, right), 0.5, np.random.default_rng(1)))
    np.testing.assert_array_equal(quantile_cell(theta, 0.5), k)


def test_the_weights_of_the_shapes_do_not_depend_on_the_grid():
    values = np.random.default_rng(0).normal(0.3, 1, 150)

    def change_in_spread(kind):
        spreads = []
        for n_cells in (100, 2000):
            shapes, x = bell_shapes(n_cells, 40)
            counts = np.bincount(np.abs(values[:, None] - x).argmin(axis=1), minlength=n_cells)[None]
            evidences = shapes.log_evidences(GroupCounts.of(counts))
            logs = evidences + kind(**vars(shapes)).log_tilts(GroupCounts.of(counts), evidences)
            spreads.append(np.sqrt(np.cov(np.arange(41), aweights=softmax(logs[0]), ddof=0)))
        return abs(spreads[1] / spreads[0] - 1)

    assert change_in_spread(ThetaPrior) < 0.01
    assert change_in_spread(Format2Prior) > 0.2


def theta_mean(group, tau, k):
    terms, means, weights = [], [], row_weights(DATA, group)
    shares = enumeration.own_shares(DATA.counts[group], *MIXTURE, weights)
    for alpha, share in zip(MIXTURE[0], shares, strict=True):
        for _, n, term in enumeration.completions(DATA.counts[group], alpha, tau, weights):
            terms.append(share * (enumeration.cells(alpha, tau) * term)[k])
            means.append(enumeration.theta_mean_given_cell(alpha + n, tau)[k])
    return np.average(means, axis=0, weights=terms)


@pytest.mark.parametrize("group", range(3), ids=DATA.groups.tolist())
@pytest.mark.parametrize("tau", [0.4, 0.97])
def test_theta_matches_enumeration_at_common_and_rare_cells(group, tau):
    def draw(shapes):
        counts = GroupCounts.of(DATA.counts[group], RIGHT[group], LEFT[group])
        return np.exp(shapes.draw_log_theta(k, counts, tau, np.random.default_rng(1)))

    k = np.tile(np.arange(4), 3000)
    theta, expected = draw(SHAPES), np.array([theta_mean(group, tau, cell) for cell in range(4)])
    np.testing.assert_array_equal(quantile_cell(theta, tau), k)
    assert_mean(theta.reshape(-1, 4, 4), expected)
    with pytest.raises(AssertionError, match="standard errors off"):
        assert_mean(draw(replace(SHAPES, share=SHAPES.share / 4)).reshape(-1, 4, 4), expected)


def test_the_chances_of_the_components_match_enumeration():
    found = SHAPES.component_chances(GroupCounts.of(DATA.counts, RIGHT, LEFT))
    for group, counts in enumerate(DATA.counts):
        weights = row_weights(DATA, group)
        evidences = [
            enumeration.likelihood(counts, alpha, 0.5, weights) @ enumeration.cells(alpha, 0.5)
            for alpha in MIXTURE[0]
        ]
        expected = enumeration.own_shares(counts, *MIXTURE, weights) * evidences
        np.testing.assert_allclose(found[group], expected / expected.sum(), rtol=1e-9)
