"""Flags reach every table and plot, and a printed table shows them."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_quantile as pmq
from tests.results.examples import table, with_posterior

NAMES = ("never", "rarely", "sometimes", "often", "always")


def normal_groups(centres, sd=0.1, n_cells=400):
    """Posteriors that are normal on a log scale."""
    support = np.geomspace(0.01, 1e6, n_cells)
    probability = stats.norm.pdf(np.log(support), np.log(centres)[:, None], sd)
    probability /= probability.sum(axis=1, keepdims=True)
    return with_posterior(table((30 * probability).round(), support=support, binned=True), probability)


@pytest.fixture
def never_reached():
    """The median of g0 is known only to be at least 4."""
    data = table([[0, 1, 1, 0, 0, 0, 0], *[[1, 4, 4, 1, 0, 0, 0]] * 2], [(0, 4, 6, 8)])
    return with_posterior(data, [[0, 0, 0, 0, 0.4, 0.58, 0.02], *[[0, 0.5, 0.5, 0, 0, 0, 0]] * 2])


@pytest.fixture
def time_outs():
    """The mean of g0 is 950, with an interval from 50 to 60."""
    data = table([[0, 9, 9, 0, 0, 1], [0, 0, 0, 9, 9, 0]], support=[40, 50, 60, 70, 80, 30_000])
    return with_posterior(data, [[0, 0.57, 0.4, 0, 0, 0.03], [0, 0, 0, 0.6, 0.4, 0]])


def legend_of(ax):
    return " | ".join(text.get_text() for text in ax.get_legend().get_texts())


@pytest.mark.parametrize("n_others", [2, 10, 200])
@pytest.mark.parametrize("factor", [10, 1e-3])
def test_a_group_far_from_the_rest_stands_apart(n_others, factor):
    others = 100 * np.exp(0.1 * stats.norm.ppf((np.arange(n_others) + 0.5) / n_others))
    idata = normal_groups(np.append(100 * factor, others))
    assert list(np.flatnonzero(pmq.summary(idata)["stands_apart"])) == [0]
    assert pmq.summary(idata, groups="g0")["stands_apart"].item()


def test_groups_of_a_second_kind_or_a_long_tail_do_not_stand_apart():
    rng = np.random.default_rng(0)
    for logs in (rng.normal(0, 1, 100), np.repeat([0, 3], [70, 30]) + rng.normal(0, 0.3, 100)):
        assert not pmq.summary(normal_groups(100 * np.exp(logs)))["stands_apart"].any()


@pytest.mark.parametrize(("n", "overruled"), [(4, False), (5, True), (8, True)])
@pytest.mark.parametrize("cell", [1, 9])
def test_a_few_rows_that_all_lie_past_the_interval_overrule_it(n, overruled, cell):
    idata = with_posterior(table(n * np.eye(11)[5]), np.eye(11)[[cell]])
    assert pmq.summary(idata)["prior_driven"].item() == overruled


def test_ranks_and_probabilities_say_that_a_median_was_never_reached(never_reached):
    first = pmq.ranks(never_reached).iloc[0]
    assert first["unbounded_above"] and (first["at_least"], first["at_most"]) == (4, np.inf)
    assert ">= 4" in str(pmq.ranks(never_reached))
    with pytest.warns(UserWarning, match="of group 'g0' at or beyond 4.*flags=True"):
        chances = pmq.prob_above(never_reached, 4.5)
    assert type(chances) is pd.Series and chances.attrs["flags"]["unbounded_above"] == ["g0"]
    with pytest.warns(UserWarning, match="of group 'g0' at or beyond 4"):
        assert type(pmq.prob_greater(never_reached, "g1", "g0")) is float
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pmq.prob_above(never_reached, 2)
        pmq.prob_greater(never_reached, "g1", "g2")
        assert list(pmq.prob_above(never_reached, 4.5, flags=True)["prior_driven"]) == [True, False, False]


def test_plots_draw_an_unbounded_end_open(never_reached):
    ax = pmq.plot_intervals(never_reached)
    (head,) = (line for line in ax.lines if line.get_marker() == ">")
    assert head.get_markerfacecolor() == "white" and head.get_xydata().tolist() == [[5, 0]]
    assert "rests on the prior | open end" in legend_of(pmq.plot_cdf(never_reached))
    assert "rests on the prior" in legend_of(pmq.plot_shrinkage(never_reached))


def test_nothing_leads_with_a_mean_outside_its_interval(time_outs):
    assert list(pmq.summary(time_outs)["mean_outside"]) == [True, False]
    assert "use median" in str(pmq.summary(time_outs))
    assert pmq.ranks(time_outs)["estimate"].to_dict() == pytest.approx({"g1": 74, "g0": 50})
    assert list(pmq.ranks(time_outs, point_estimate="median")["estimate"]) == [70, 50]
    assert list(pmq.ranks(time_outs, point_estimate="mean").index) == ["g0", "g1"]
    ax = pmq.plot_intervals(time_outs)
    assert [marks.get_offsets()[0, 0] for marks in ax.collections[1:]] == pytest.approx([74, 50])
    assert "median" in legend_of(ax) and pmq.plot_shrinkage(time_outs).get_ylim()[1] < 100
    with pytest.raises(ValueError, match="`point_estimate`"):
        pmq.ranks(time_outs, point_estimate="mode")


def test_a_mean_that_rounds_into_its_interval_is_not_outside_it():
    assert not pmq.summary(with_posterior(table([[1, 30, 9]]), [[0, 0.97, 0.03]]))["mean_outside"].item()


@given(st.integers(-12, 12), st.sampled_from([0, 1e9]), st.integers(1, 90), st.integers(1, 70))
def test_a_printed_table_shows_the_interval_and_reasons_for_care(power, shift, length, n_groups):
    support = (shift + np.arange(1, 8)) * 10.0**power
    labels = [f"{'x' * length}{group}" for group in range(n_groups)]
    data = table(
        np.tile(np.arange(7) < 4, (n_groups, 1)),
        [(0, 5, 6, 20)],
        support,
        labels,
        binned=True,
        unit="seconds",
    )
    idata = with_posterior(data, np.full((2, n_groups, 7), 1 / 7), [0.5, 0.99])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        texts = str(pmq.summary(idata)), str(pmq.ranks(idata).loc[labels[:2]])
    for text in texts:
        assert {"lower", "upper", "care", "binned", ">="} <= set(text.split()) and labels[0] in text


def test_a_summary_is_otherwise_a_plain_table(result):
    found = pmq.summary(result)
    assert "binned" not in str(found) and "care" in str(found.sort_values("mean").head(2).round(1))
    for other in (found[["mean", "ess"]], found.reset_index(), found.describe(), found.assign(ess2=1)):
        assert "care" not in str(other)
    assert (
        type(found[["mean"]]) is pd.DataFrame and "ess" in found.to_string() and "ess" in found._repr_html_()
    )
    assert "care" not in str(found.isna()) and "Empty" in str(found.iloc[:0])
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    assert len(pd.concat([found, found]).merge(found, on="site")) == 6


def test_a_threshold_inside_a_binned_cell_takes_its_share():
    data = table([[5, 5, 5, 5]], support=[0.5, 10.5, 20.5, 30.5], binned=True)
    idata = with_posterior(data, [[0, 0.8, 0.2, 0]])
    found = [pmq.prob_above(idata, x).item() for x in (-1, 5.5, 8, 10.5, 15.5, 40)]
    assert found == pytest.approx([1, 1, 0.8, 0.6, 0.2, 0])


def test_values_tied_on_a_point_are_not_above_it():
    idata = with_posterior(table([[3, 6, 300, 6, 3]], support=np.arange(5.0), binned=True), np.eye(5)[[2]])
    assert pmq.prob_above(idata, 2).item() == pytest.approx(0.01)
    assert pmq.prob_above(idata, 1.99).item() == pytest.approx(0.99, abs=0.001)
    assert pmq.prob_above(pmq.group_posterior(idata), 2).item() == pytest.approx(0.01)


def test_binned_whole_numbers_stay_whole():
    support = np.r_[:60, 62:100:5]
    idata = with_posterior(table(np.ones((2, 68)), support=support, binned=True), np.eye(68)[[30, 61]])
    assert pmq.prob_above(idata, 30)["g0"] == 0 and pmq.prob_above(idata, 29.9)["g0"] == 1
    assert pmq.prob_above(idata, 66)["g1"] == pytest.approx(3 / 5)  # the cell holds 65 to 69


def test_ordered_categories_keep_their_names():
    data = replace(table([[0, 1, 1, 2, 6], [1, 6, 2, 1, 0]]), support_names=NAMES)
    idata = with_posterior(data, [[0, 0, 0, 0.3, 0.7], [0, 0.8, 0.2, 0, 0]])
    found = pmq.summary(idata)
    assert found.attrs["support_names"] == list(NAMES) and not found["at_edge"].any()
    assert str(found).splitlines()[3].split() == ["g0", "always", "often", "always", "10"]
    assert list(pmq.ranks(idata)["estimate"]) == [4, 1]
    assert list(pmq.prob_above(idata, "often")) == [0.7, 0]
    assert [tick.get_text() for tick in pmq.plot_intervals(idata).get_xticklabels()] == list(NAMES)
    assert pmq.predict(idata, draws=2).attrs["support_names"] == list(NAMES)
    assert "always" in str(pmq.summary(pmq.quantile_posterior(data, tau=0.5)))
    with pytest.raises(ValueError, match="none of the values' categories"):
        pmq.prob_above(idata, "Often")


def test_a_notebook_shows_the_short_form_and_folds_the_rest_away():
    found = pmq.summary(normal_groups(np.append(np.linspace(9, 11, 99), 1e4)))
    short, whole = found.rename({"g0": "<b>"})._repr_html_().split("<details>")
    assert "far from the other groups" in short and "<td>apart" in short and "&lt;b&gt;" in short
    assert "g4<" in short and "g5<" not in short and "g95<" in short and "<td>...</td>" in short
    assert "sample_quantile" in whole and "sample_quantile" not in short


def test_a_bucket_is_marked_and_is_named_only_if_the_rows_bound_the_quantile():
    buckets = [(0, 1, 2, 500), (0, 3, 4, 500), (0, 5, 6, 5), (1, 1, 2, 3), (1, 3, 4, 3)]
    idata = with_posterior(table(np.zeros((2, 8)), buckets), np.eye(8)[[4, 4]], 0.9)
    found = pmq.summary(idata)
    assert found["in_bucket"].all() and found["unbounded_above"].tolist() == [False, True]
    assert "in 3..4" in str(found.iloc[:1]) and "in 3..4" not in str(found.iloc[1:])
    legend = pmq.plot_intervals(idata).get_legend()
    assert "its rows give only a bucket" in [text.get_text() for text in legend.get_texts()]
