from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from benchmarks import cricket
from pymc_quantile import group_posterior, prob_above, prob_greater, ranks
from pymc_quantile.data.tabulate import tabulate
from tests import enumeration
from tests.monte_carlo import assert_mean, flat
from tests.results.examples import exact_joint, fitted, three_groups
from tests.shared_data import REFERENCE, read_data

INDEPENDENT = np.array([[0.5, 0.3, 0.2], [0.1, 0.2, 0.7], [0.3, 0.4, 0.3]])


@pytest.fixture
def independent():
    return xr.DataArray(INDEPENDENT, {"g": list("abc"), "support": [0, 1, 5]}, ("g", "support"))


def test_probabilities_match_enumeration(result):
    joint, k = exact_joint(three_groups(), 0.4), flat(result, "k")
    assert prob_greater(result, "right", "exact") == (k[:, 1] > k[:, 0]).mean()
    assert_mean(k[:, 1] > k[:, 0], np.triu(joint.sum(axis=2), 1).sum())
    np.testing.assert_allclose(prob_above(result, 2), (k > 1).mean(axis=0))
    assert_mean(k > 1, enumeration.marginals(joint)[:, 2:].sum(axis=1))
    np.testing.assert_allclose(group_posterior(result), (k[..., None] == np.arange(4)).mean(axis=0))


def test_probabilities_of_independent_groups(independent):
    assert prob_greater(independent, "b", "a") == pytest.approx(0.2 * 0.5 + 0.7 * 0.8)
    assert prob_greater(independent, "a", "a") == 0
    assert prob_above(independent, 1).to_dict() == pytest.approx({"a": 0.2, "b": 0.7, "c": 0.3})


def test_several_levels_and_durations(levels):
    by_level = prob_greater(levels, "right", "left")
    assert by_level[0.2] == prob_greater(levels, "right", "left", tau=0.2)
    for duration in (timedelta(hours=72), np.timedelta64(3, "D")):
        pd.testing.assert_series_equal(prob_above(levels, duration), prob_above(levels, 3))


def test_bad_arguments(result):
    with pytest.raises(ValueError, match="'middle' is not among"):
        prob_greater(result, "left", "middle")
    for threshold in (np.nan, "3", [1, "x"], np.timedelta64(3, "D")):
        with pytest.raises(TypeError, match="`threshold`"):
            prob_above(result, threshold)


def test_the_stored_posterior_cannot_be_changed_through_its_view(result):
    with pytest.raises(ValueError, match=r"read-only|view"):
        group_posterior(result).to_numpy()[0, 0] = 1


@pytest.mark.parametrize("ascending", [False, True])
def test_ranks_match_ranking_each_draw(result, ascending):
    found = ranks(result, 0.5, ascending=ascending)
    assert list(found["rank"]) == [1, 2, 3]
    assert list(found["mean"]) == sorted(found["mean"], reverse=not ascending)
    found = found.loc[three_groups().groups]
    draws = flat(result, "beta") * (1 if ascending else -1)
    best, mean, worst = (stats.rankdata(draws, method, axis=1) for method in ("min", "average", "max"))
    np.testing.assert_allclose(found["rank_mean"], mean.mean(axis=0))
    np.testing.assert_array_equal(found["rank_lower"], np.quantile(best, 0.25, axis=0))
    np.testing.assert_array_equal(found["rank_upper"], np.quantile(worst, 0.75, axis=0))
    np.testing.assert_allclose(found["prob_first"], ((best == 1) / worst).mean(axis=0))
    assert found["prob_first"].sum() == pytest.approx(1)


def test_ranks_without_draws_match_enumeration(independent):
    weights = enumeration.joint(INDEPENDENT, lambda k: 1).ravel()
    places = stats.rankdata(-np.array(list(np.ndindex(3, 3, 3))), axis=1)
    mean = weights @ places
    error = np.sqrt(weights @ (places - mean) ** 2 / 4000)
    assert (abs(ranks(independent).sort_index()["rank_mean"] - mean) < 4.5 * error).all()
    pd.testing.assert_frame_equal(ranks(independent), ranks(independent))


def test_ranks_are_within_each_level_and_among_the_named_groups(levels):
    found = ranks(levels, groups=["left", "right"])
    assert list(found.index.get_level_values("tau")) == [0.2, 0.2, 0.4, 0.4, 0.7, 0.7]
    assert list(found["rank"]) == [1, 2] * 3
    np.testing.assert_allclose(found["rank_mean"].groupby("tau").sum(), 3)


def test_the_papers_table_4():
    players = read_data("cricket_players.csv")["player"]
    columns = {"value": "runs", "group": "player", "right_censored": "not_out"}
    data = tabulate(read_data("cricket_innings.csv"), support=cricket.SUPPORT, groups=players, **columns)
    found = ranks(fitted(data, 0.5, cricket.paper_alpha(), cricket.paper_concentration(0.5), draws=2000))
    paper = pd.read_csv(REFERENCE / "table4_ranking.csv").query("tau == 0.5").set_index("player")
    assert list(found.index[:2]) == list(paper.index[:2])
    np.testing.assert_allclose(found.loc[paper.index, "mean"], paper["mean"], atol=0.7)
