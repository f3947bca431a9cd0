"""The sample quantile and the flags, which come from each group's own rows."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_quantile import fit, summary, tabulate
from pymc_quantile.results.empirical import chance_above, chance_below, life_table, row_counts
from tests.results.examples import fitted, table, with_posterior

FLAGS = ["prior_driven", "unbounded_below", "unbounded_above", "at_edge"]
N_CELLS = 12
cells = st.lists(st.integers(1, N_CELLS - 2), max_size=15)
taus = st.sampled_from([0.1, 0.25, 0.3, 0.5, 0.75, 0.9])


def of_values(values, censored=(), n_cells=N_CELLS):
    return table(np.bincount(np.array(values, int), minlength=n_cells), censored)


def row_of(data, tau):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data only place|Few rows or none")
        return summary(with_posterior(data, np.full(data.counts.shape, 1 / len(data.support)), tau)).iloc[0]


def flagged(row):
    return {name for name in FLAGS if row[name]}


@given(cells.filter(len), taus)
def test_sample_quantile_of_exact_values(values, tau):
    expected = sorted(values)[int(np.ceil(round(tau * len(values), 9))) - 1]
    assert row_of(of_values(values), tau)["sample_quantile"] == expected


@given(cells, cells.filter(len), taus)
def test_sample_quantile_is_kaplan_meiers(values, bounds, tau):
    row = row_of(of_values(values, [(0, bound, N_CELLS - 1, 1) for bound in bounds]), tau)
    curve = stats.ecdf(stats.CensoredData(values, right=np.array(bounds) - 0.5)).cdf
    reached = curve.quantiles[curve.probabilities >= tau - 1e-12]
    if len(reached):
        assert row["sample_quantile"] == row["at_least"] == row["at_most"] == reached[0]
    else:
        assert np.isnan(row["sample_quantile"])
        assert (row["at_least"], row["at_most"]) == (max(bounds), np.inf)
        assert row["prior_driven"] and row["unbounded_above"]


@given(cells, cells.filter(len))
def test_left_censoring_mirrors_right_censoring(values, bounds):
    top, tau = N_CELLS - 1, 0.3141  # a level that no share of rows equals, so that no tie is broken
    right = row_of(of_values(values, [(0, bound, top, 1) for bound in bounds]), tau)
    left = row_of(of_values([top - v for v in values], [(0, 0, top - b, 1) for b in bounds]), 1 - tau)
    assert (left["at_least"], left["at_most"]) == (top - right["at_most"], top - right["at_least"])
    assert (left["unbounded_below"], left["unbounded_above"]) == (
        right["unbounded_above"],
        right["unbounded_below"],
    )


def test_intervals_bound_the_sample_quantile():
    row = row_of(of_values([1, 9], [(0, 3, 6, 1)]), 0.5)
    assert np.isnan(row["sample_quantile"]) and (row["at_least"], row["at_most"]) == (3, 6)
    assert row_of(of_values([7, 9], [(0, 3, 6, 1)]), 0.5)["sample_quantile"] == 7


def test_a_noisy_reading_counts_as_two_standard_deviations_each_way():
    data = of_values([], [(0, 0, N_CELLS - 1, 1)])
    noise = stats.norm.pdf(np.arange(N_CELLS), 5, 1.2)[None]
    row = row_of(replace(data, censored=replace(data.censored, likelihood=noise)), 0.5)
    assert (row["at_least"], row["at_most"]) == (3, 7)


@given(cells.filter(len), taus, st.integers(0, N_CELLS - 1))
def test_without_censoring_the_flags_rest_on_the_sign_test(values, tau, cell):
    (chance,) = chance_above(life_table(row_counts(of_values(values))), np.array([tau]), [np.array([[cell]])])
    at_or_below = sum(value <= cell for value in values)
    assert chance.item() == pytest.approx(stats.binom.sf(at_or_below - 1, len(values), tau), rel=1e-9)


def test_censoring_beyond_the_median_is_said_in_words():
    with pytest.warns(UserWarning, match="only place the 0.5 quantile at or beyond 10;"):
        row = summary(fitted(of_values([2, 4, 7], [(0, 10, 29, 7)], 30))).iloc[0]
    assert np.isnan(row["sample_quantile"]) and (row["at_least"], row["at_most"]) == (10, np.inf)
    assert {"prior_driven", "unbounded_above"} <= flagged(row) and not row["unbounded_below"]


def test_values_below_a_detection_limit_are_said_in_words():
    data = replace(table([[0, 0, 0, 1, 1], [0, 1, 3, 1, 0]], [(0, 0, 2, 6)]), unit="days")
    with pytest.warns(UserWarning, match="quantile of group 'g0' at or below 2 days"):
        summary(fitted(data))


@pytest.mark.filterwarnings("error")
def test_a_few_hidden_groups_are_left_to_the_columns():
    found = summary(fitted(table([[0, 0, 0, 0], [1, 4, 4, 1], [1, 4, 4, 1]], [(0, 2, 3, 5)])))
    assert list(found["at_most"]) == [np.inf, 1, 1]


def test_a_high_level_from_few_values_is_not_bounded_above():
    idata = fitted(of_values(range(20, 80), n_cells=200), [0.5, 0.99])
    found = summary(idata).loc["g0"]
    assert flagged(found.loc[0.5]) == set()
    assert {"unbounded_above", "prior_driven"} <= flagged(found.loc[0.99])
    assert not found.loc[0.99, "unbounded_below"]


@pytest.mark.parametrize(("n", "bounded"), [(28, False), (29, True)])
def test_the_bound_is_that_of_order_statistics(n, bounded):
    assert (0.9**n <= 0.05) == bounded
    assert row_of(of_values([5] * n), 0.9)["unbounded_above"] != bounded


def test_one_value_is_flagged_and_has_no_nan():
    row = summary(fitted(of_values([12], n_cells=40))).iloc[0]
    assert row.notna().all() and {"prior_driven", "unbounded_below", "unbounded_above"} <= flagged(row)


@pytest.mark.filterwarnings("error")
def test_a_group_with_no_rows_rests_on_the_prior():
    row = summary(fitted(table([[0, 0, 0], [2, 9, 2]]))).iloc[0]
    assert row["rows"] == 0 and row["prior_driven"] and np.isnan(row["sample_quantile"])


@pytest.mark.parametrize(("cell", "overruled"), [(1, True), (5, False), (9, True)])
def test_an_interval_that_the_rows_reject_rests_on_the_prior(cell, overruled):
    idata = with_posterior(of_values([4, 5, 6] * 10), np.eye(N_CELLS)[[cell]])
    assert summary(idata)["prior_driven"].item() == overruled


def late_rows(entry, exit, n_cells=N_CELLS):
    """Rows that are at risk from the cell ``entry`` on, and end in ``exit``."""
    entered = np.bincount(entry, minlength=n_cells) * (np.arange(n_cells) > 0)
    return replace(of_values(exit, n_cells=n_cells), entered=entered[None])


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1, max_size=30), taus)
def test_with_entry_the_sample_quantile_uses_the_risk_sets(pairs, tau):
    entry, stay = np.array(pairs).T
    exit = entry + stay
    hazards = [(exit == j).sum() / max(((entry <= j) & (exit >= j)).sum(), 1) for j in range(N_CELLS)]
    expected = np.argmax(1 - np.cumprod(1 - np.array(hazards)) >= tau - 1e-12)
    assert row_of(late_rows(entry, exit), tau)["sample_quantile"] == expected


def test_few_at_risk_early_on_is_flagged_with_a_remedy():
    exit = np.repeat(np.arange(50, 90), 5)
    sharp = np.eye(100)[[70]]
    with pytest.warns(UserWarning, match="at risk early on.*given survival to an age"):
        row = summary(with_posterior(late_rows(np.full(200, 45), exit, 100), sharp)).iloc[0]
    assert row["few_at_risk"] and {"prior_driven", "unbounded_below"} <= flagged(row)
    row = summary(with_posterior(late_rows(np.arange(200) // 5, exit, 100), sharp)).iloc[0]
    assert not row["few_at_risk"] and not flagged(row)


@given(cells.filter(len), taus, st.integers(0, N_CELLS - 1))
def test_entries_below_every_value_leave_the_sign_test_as_it_is(values, tau, cell):
    cell = max(cell, 1)
    (chance,) = chance_below(
        row_counts(late_rows([1] * len(values), values)), np.array([tau]), [np.array([[cell]])]
    )
    assert chance.item() == pytest.approx(
        stats.binom.cdf(sum(v < cell for v in values), len(values), tau), abs=1e-9
    )


def test_survey_weights_give_the_weighted_quantile_and_the_real_rows():
    counts = np.array([[0, 0.2, 0.3, 0.9, 0.4, 0]])
    row = row_of(replace(table(counts), counts=counts, n_surveyed=np.array([7])), 0.3)
    assert (row["sample_quantile"], row["rows"]) == (3, 7) and row["effective_rows"] == pytest.approx(1.8)
    assert row["unbounded_above"] and row["unbounded_below"]


@pytest.mark.parametrize(("tau", "bucket"), [(0.02, (0, 10)), (0.5, (25, 50)), (0.9, (100, 250))])
def test_a_histogram_gives_the_bucket_however_many_rows_it_has(tau, bucket):
    edges, counts = [0, 10, 25, 50, 100, 250, 500], np.array([9, 41, 62, 48, 33, 7]) * 10**5
    data = tabulate(
        {"a": edges[:-1], "b": edges[1:], "n": counts}, lower="a", upper="b", count="n", bounds="(]"
    )
    row = summary(fit(data, tau=tau, draws=100, random_seed=1)).iloc[0]
    assert (row["at_least"], row["at_most"]) == pytest.approx(bucket) and row["in_bucket"]
    assert bucket[0] <= row["lower"] < row["upper"] - 0.2 * np.ptp(bucket) and row["upper"] <= bucket[1]
    assert flagged(row) <= {"at_edge"}
