"""A group unlike the rest is reported where its own rows put it."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import pymc_quantile as pmq
from benchmarks.calibration import odd_groups
from pymc_quantile.priors.tuning import retuned
from tests.priors.test_defaults import fitted, largest_move, table


def among(n_others, n_rows, factor, seed=0, rows_each=30):
    """Group 0 has a median of 100 times ``factor``, and the others are near 100."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(n_others + 1), [n_rows] + [rows_each] * n_others)
    centre = np.log(100) + np.append(np.log(factor), rng.normal(0, 0.05, n_others))
    return rng.lognormal(centre[group], 0.3), group


@pytest.mark.parametrize("factor", [1e-3, 0.1, 3, 10, 1000])
@pytest.mark.parametrize(("n_others", "rows_each"), [(200, 30), (7, 1000), (3000, 4)])
def test_eight_rows_far_from_the_rest_keep_their_median(factor, n_others, rows_each):
    value, group = among(n_others, 8, factor, rows_each=rows_each)
    answer = fitted(value, group, draws=200).iloc[0]
    assert (
        value[:8].min() / 2 < answer["lower"] < np.median(value[:8]) < answer["upper"] < 2 * value[:8].max()
    )


def test_the_odd_group_comes_first_and_leaves_the_others_alone():
    value, group = among(200, 8, 10)
    idata = pmq.fit(value, group=group, random_seed=1)
    assert pmq.ranks(idata).index[0] == 0
    assert pmq.summary(idata)["stands_apart"].to_numpy().nonzero()[0].tolist() == [0]
    assert largest_move(fitted(value[8:], group[8:]), pmq.summary(idata).iloc[1:]) < 0.25


def test_one_wild_value_beside_an_odd_group_moves_no_other_answer():
    value, group = among(40, 8, 10)
    value, group = np.append(value, 100.0), np.append(group, 41)
    spoiled = fitted(np.append(value, 1e12), np.append(group, 1))
    assert largest_move(fitted(value, group).drop(1), spoiled.drop(1)) < 0.25


def test_an_odd_group_is_found_in_a_model_of_ones_own_and_without_pooling():
    value, group = among(100, 8, 10)
    data = table(value, group)
    answer = pmq.summary(pmq.quantile_posterior(data, alpha=pmq.learn_shapes(data))).iloc[0]
    assert 500 < answer["lower"] < 1000 < answer["upper"] < 2000


@pytest.mark.parametrize("n_rows", [1, 2])
@pytest.mark.parametrize(("n_others", "rows_each"), [(30, 20), (5, 30)])
@pytest.mark.parametrize("far", [150, -1e6])
def test_a_row_or_two_far_from_a_table_with_no_wild_values_are_believed(n_rows, n_others, rows_each, far):
    group = np.repeat(range(n_others + 1), [n_rows] + [rows_each] * n_others)
    value = np.where(group == 0, far, 100) + np.random.default_rng(0).normal(size=len(group))
    answer = fitted(value, group)
    assert answer["lower"].iloc[0] < far < answer["upper"].iloc[0]
    # One row a million spreads away is about as likely to be a gross error.
    if n_rows > 1 or far > 0:
        assert abs(answer["median"].iloc[0] - far) < abs(answer["median"].iloc[0] - 100)
    assert largest_move(fitted(value[n_rows:], group[n_rows:]), answer.iloc[1:]) < 0.25


def test_the_same_row_is_taken_for_a_wild_one_where_those_are_common():
    rng, group = np.random.default_rng(0), np.repeat(range(31), [1] + [20] * 30)
    value = 100 + rng.normal(size=601) + 50 * ((rng.random(601) < 0.1) | (group == 0))
    assert fitted(value, group)["median"].iloc[0] == pytest.approx(100, abs=2)


@pytest.mark.parametrize("use", [partial(pmq.fit, random_seed=1), pmq.quantile_posterior])
@pytest.mark.parametrize("n_rows", [2, 12])
def test_shapes_from_another_table_leave_room_for_a_group_that_is_outlying_only_in_this_one(use, n_rows):
    before, after = (
        pmq.tabulate(value, group=group, support=np.geomspace(10, 5000, 120))
        for value, group in (among(40, n_rows, 1), among(40, n_rows, 10, seed=1))
    )
    answer = pmq.summary(use(after, alpha=pmq.learn_shapes(before))).iloc[0]
    assert (
        300 < answer["lower"] < np.median(among(40, n_rows, 10, seed=1)[0][:n_rows]) < answer["upper"] < 3000
    )


def test_shapes_that_fit_few_groups_give_way_to_the_tables_own():
    value, group = among(20, 30, 1)
    before, after = (
        pmq.tabulate(y, group=group, support=np.geomspace(0.01, 1e6, 300)) for y in (value, value**4 / 1e6)
    )
    with pytest.warns(UserWarning, match="fit few of this table's groups"):
        given = pmq.fit(after, alpha=pmq.learn_shapes(before), draws=50, random_seed=1)
    assert pmq.group_posterior(given).equals(pmq.group_posterior(pmq.fit(after, draws=50, random_seed=1)))


@pytest.mark.long
def test_odd_groups_are_covered_as_they_would_not_be_without_shapes_of_their_own():
    def shortfall_in_standard_errors():
        departures = ["3 times higher", "10 times lower", "1,000 times higher"]
        tables = [odd_groups.run_table(r, others=200, departure=departures[r % 3]) for r in range(42)]
        covered = [rows["covered"].mean() for rows in tables]
        return (0.85 - np.mean(covered)) / stats.sem(covered)

    assert shortfall_in_standard_errors() < 2
    with retuned(outlying_chance=1, far_spreads=np.inf, light_share=1e-9):
        assert shortfall_in_standard_errors() > 2
