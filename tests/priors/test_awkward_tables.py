"""Whatever the table and the shapes, a group that can show its own quantile gets what its rows show."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_quantile as pmq
from benchmarks.calibration import awkward, distances
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.shapes.evidence import squared_misfit
from pymc_quantile.data.grid import without_rounding_error


def test_intervals_pass_their_own_sign_tests():
    scores = awkward.sign_tests(40)
    assert scores["groups"].sum() > 600
    assert scores["rejected"].sum() < scores["groups"].sum() / 200


def test_a_group_leaves_shapes_that_its_rows_reject():
    """No shape is anywhere near these rows, and this likelihood gets none for outlying groups."""
    rng, group, support = np.random.default_rng(0), np.repeat(range(20), 41), np.linspace(-6, 14, 401)
    shapes = pmq.learn_shapes(pmq.tabulate(rng.normal(size=820), group=group, support=support))
    rows = rng.normal(8, 1, 41)
    counts = GroupCounts.of(pmq.tabulate(rows, support=support).counts)

    def mass_among_the_middle_rows(prior):
        logs = (prior.log_table(counts, 0.5) + prior.log_cells(0.5))[0]
        chances = np.exp(logs - logs.max())
        low, high = np.quantile(rows, [0.25, 0.75])
        return chances[(support > low) & (support < high)].sum() / chances.sum()

    assert mass_among_the_middle_rows(shapes) > 0.99
    assert mass_among_the_middle_rows(replace(shapes, tests_shapes=False, alpha=shapes.alpha * 60)) < 0.5


def test_the_misfit_sets_the_odds_on_the_light_alpha_and_leaves_the_evidence_alone():
    data = pmq.tabulate(
        np.random.default_rng(0).gumbel(size=300), group=np.arange(300) % 10, groups=range(11)
    )
    prior, counts = pmq.learn_shapes(data), GroupCounts.of(data.counts)
    chances = prior.component_chances(counts)
    misfit = squared_misfit(prior.shapes[chances[:, 1:].argmax(axis=1)], counts)
    odds = (1 / prior.share.sum() - 1) * np.exp(misfit / 2 - 2 * (data.n_rows > 0))
    np.testing.assert_allclose(chances[:, 0], odds / (1 + odds))
    tested, plain = (
        special.logsumexp(one.log_table(counts, 0.7) + one.log_cells(0.7), axis=1)
        for one in (prior, replace(prior, tests_shapes=False))
    )
    np.testing.assert_allclose(tested, plain, atol=1e-4)


def test_the_misfit_is_a_squared_z_and_sees_through_censoring():
    shape = np.full((1, 2), 5e11)
    assert squared_misfit(shape, GroupCounts.of([[5100, 4900]])) == pytest.approx(4, rel=1e-3)
    thirds = np.full((1, 3), 1e9)
    assert squared_misfit(thirds, GroupCounts.of([[100, 50, 50]], [[0, 100, 0]])) == pytest.approx(
        0, abs=1e-12
    )
    late = GroupCounts.of([[100, 400, 400]], entered=[[0, 600, 0]])
    assert squared_misfit(thirds, late) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    "design",
    [
        "file sizes",
        "lognormal, σ = 10",
        "lognormal, σ = 10, 4 groups of 10",
        "differences of readings",
        "20 powers of ten, evenly",
        "shapes from a narrower table",
    ],
)
def test_awkward_tables_are_covered(design):
    covered = awkward.run(5, [design]).groupby("replicate")["covered"].mean()
    assert covered.mean() + 2 * covered.sem() > 0.85


@pytest.mark.long
def test_outlying_groups_are_covered_as_promised():
    covered = distances.run(9).groupby("distance")["covered"]
    assert (covered.mean() + 2 * covered.sem() > [0.5, 0.7, 0.85, 0.85]).all()


@pytest.mark.parametrize("record", [awkward.as_differences, awkward.with_noisy_zeros])
def test_rounding_error_changes_no_count(record):
    rng = np.random.default_rng(0)
    value = rng.poisson(3, 600) / 10
    clean, noisy = (pmq.tabulate(y) for y in (value, record(value, rng)["value"]))
    np.testing.assert_array_equal(noisy.support, clean.support)
    np.testing.assert_array_equal(noisy.counts, clean.counts)
    assert not noisy.binned


@pytest.mark.parametrize(
    "values",
    [
        np.geomspace(1e-20, 1, 30),
        np.append(-999, np.arange(1, 40) * 1e-12),
        [1.5, 2.5, 3.5, 1e20],
        1e9 + np.array([0.1, 0.2, 0.3]),
        2.0**52 + np.arange(3),
    ],
)
def test_values_that_really_differ_stay_apart(values):
    np.testing.assert_array_equal(without_rounding_error(np.array(values)), values)


def test_narrow_groups_far_apart_are_resolved():
    rng, group = np.random.default_rng(0), np.repeat(range(40), 30)
    centre = rng.uniform(0, 1000, 40)
    idata = pmq.fit(pd.Series(rng.normal(centre[group], 0.1)), group=group, draws=250, random_seed=1)
    table = pmq.summary(idata, ci_prob=0.9)
    usual_width = 2 * stats.norm.ppf(0.95) * 0.1 * np.sqrt(np.pi / 2 / 30)
    assert (table["upper"] - table["lower"]).median() < 1.5 * usual_width
    low, high = np.quantile(pmq.predict(idata, groups=list(range(40)), random_seed=1), [0.05, 0.95], axis=0)
    assert np.mean(stats.norm.cdf(high, centre, 0.1) - stats.norm.cdf(low, centre, 0.1)) > 0.85
    assert np.median(high - low) < 1
