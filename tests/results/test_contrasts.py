"""Joint levels, contrasts, and grouping columns."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_quantile as pmq
from benchmarks.calibration import answers
from benchmarks.calibration.families import Censoring
from pymc_quantile.core.likelihood.truncated_dirichlet import quantile_cell
from pymc_quantile.idata.record import build_result, read_record, write_record
from pymc_quantile.results.coupling import bridge_correlation, couple_values, reorder
from tests.idata.saved_results import FOLDER
from tests.monte_carlo import flat
from tests.results.examples import fitted, table, with_posterior

LEVELS = np.array([0.5, 0.75, 0.9])


@pytest.fixture(scope="module")
def wards():
    rng = np.random.default_rng(0)
    shift = pd.Categorical(rng.choice(["early", "late", "day"], 600), ["early", "day", "late"], ordered=True)
    frame = pd.DataFrame({"shift": shift, "ward": rng.choice([2, 10], 600)})
    frame["wait"] = rng.lognormal(3 + 0.3 * shift.codes, 0.5)
    return pmq.fit(frame, "wait", ["shift", "ward"], LEVELS, draws=500, random_seed=1)


@given(st.integers(0, 1000), st.integers(1, 30), st.integers(1, 60))
def test_reordered_draws_never_cross_and_are_the_same_draws(seed, n_cells, n_draws):
    rng = np.random.default_rng(seed)
    cells = rng.integers(n_cells, size=(3, 2, n_draws))
    before = cells.copy()
    reorder(cells, bridge_correlation(LEVELS), rng)
    assert (np.diff(cells, axis=0) >= 0).all()
    np.testing.assert_array_equal(*(np.sort(a.swapaxes(0, 1).reshape(2, -1)) for a in (cells, before)))


def test_reordering_keeps_each_level_and_what_ties_groups_together():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(3, 1, 8000)) + rng.normal(size=(3, 2, 8000))
    cells = (100 + 10 * scores + 30 * np.arange(3)[:, None, None]).astype(np.int64)
    before = cells.copy()
    reorder(cells, bridge_correlation(LEVELS), rng)
    assert (np.sort(cells) != np.sort(before)).mean() < 0.005
    np.testing.assert_allclose(np.corrcoef(cells[:, 0]), bridge_correlation(LEVELS), atol=0.06)
    assert np.corrcoef(cells[2])[0, 1] == pytest.approx(0.5, abs=0.05)
    first, second = rng.normal(size=(2, 8000))
    coupled = couple_values(np.array([[first], [second]]), LEVELS[::2])
    assert np.corrcoef(coupled[:, 0])[0, 1] == pytest.approx(1 / 3, abs=0.04)


@pytest.mark.parametrize("censored", [0, 12])
@pytest.mark.parametrize("keep_draws", [True, False])
def test_a_spread_has_the_interval_of_the_true_joint_posterior(censored, keep_draws):
    """With the prior that α implies at every level, all levels are margins of one Dirichlet posterior."""
    rng = np.random.default_rng(1)
    alpha, counts = (
        np.full(80, 0.1),
        rng.multinomial(60, stats.dirichlet.mean(stats.norm.pdf(range(80), 40, 14))),
    )
    data = table(np.tile(counts, (8, 1)), [(group, 45, 79, censored) for group in range(8) if censored])
    beyond = (alpha + counts + censored * (np.arange(80) == 45))[:0:-1].cumsum()[::-1]
    survival = (1 - rng.beta((alpha + counts)[:-1], beyond, (40_000, 79))).cumprod(axis=1)
    theta = -np.diff(survival, prepend=1, append=0)
    truth = np.array([quantile_cell(theta, tau) for tau in LEVELS[:2]])
    probability = np.array([[np.bincount(cells, minlength=80) / 40_000] * 8 for cells in truth])
    idata = with_posterior(data, probability, LEVELS[:2], alpha)
    if keep_draws:
        k = rng.permuted(np.tile(truth[:, None, :4000], (1, 8, 1)), axis=2).transpose(2, 0, 1)[None]
        idata = build_result(
            {"k": k}, coords={**data.coords, "tau": LEVELS[:2]}, dims={"k": ["tau", "group"]}
        )
        write_record(idata, data, tau=LEVELS[:2], alpha=alpha)
    found = pmq.contrast(idata, {"tau": 0.75}, {"tau": 0.5})
    joint, separate = np.std(truth[1] - truth[0]), np.hypot(*truth.std(axis=1))
    assert separate > 1.25 * joint and found["sd"].mean() == pytest.approx(joint, rel=0.08)


def test_fit_draws_levels_that_never_cross(wards):
    beta, k = flat(wards, "beta"), flat(wards, "k")
    assert (np.diff(beta, axis=1) >= 0).all()
    np.testing.assert_array_equal(beta, wards.posterior["support"].to_numpy()[k])
    assert all(stats.spearmanr(beta[:, 1, i], beta[:, 2, i])[0] > 0.25 for i in range(6))
    found = pmq.summary(wards)
    assert (
        abs(beta.mean(axis=0).T.ravel() - found["mean"]) < 4.5 * found["sd"] / np.sqrt(found["ess"])
    ).all()


def test_a_contrast_is_that_of_the_draws(result):
    beta = flat(result, "beta")
    for kind, draws in (("difference", beta[:, 1] - beta[:, 0]), ("ratio", beta[:, 1] / beta[:, 0])):
        (row,) = pmq.contrast(result, "right", {"site": "exact"}, kind, ci_prob=0.8).to_dict("records")
        expected = [draws.mean(), *np.quantile(draws, [0.5, 0.1, 0.9], method="inverted_cdf")]
        assert [row[name] for name in ("mean", "median", "lower", "upper")] == pytest.approx(expected)
        assert row["prob_greater"] == pmq.prob_greater(result, "right", "exact")


def test_rows_follow_the_levels_that_are_left_free(wards):
    late, early = {"shift": "late", "ward": 2}, {"shift": "early", "ward": 2}
    found = pmq.contrast(wards, late, early, "ratio")
    assert (
        list(found.index) == list(LEVELS)
        and ((found["lower"] < np.exp(0.6)) & (np.exp(0.6) < found["upper"])).any()
    )
    pd.testing.assert_frame_equal(pmq.contrast(wards, ("late", 2), "early, 2", "ratio"), found)
    means = pmq.summary(wards)["mean"]
    both = pmq.contrast(wards, late | {"tau": 0.9}, early | {"tau": 0.5})
    assert both["mean"].item() == pytest.approx(means["late, 2", 0.9] - means["early, 2", 0.5], rel=0.02)
    above_median = pmq.contrast(wards, late, late | {"tau": 0.5})
    assert list(above_median.loc[0.5, ["lower", "upper"]]) == [0, 0] and above_median.loc[0.9, "lower"] > 0
    assert len(pmq.contrast(wards, late, early, tau=0.9)) == 1


def test_a_median_that_was_never_reached_gives_a_bound():
    data = table([[1, 1, 0, 0, 0], [20, 20, 1, 0, 0]], [(0, 2, 4, 8)], support=[1, 2, 6, 50, 90])
    idata = with_posterior(data, [[0, 0, 0, 0.5, 0.5], [0.5, 0.5, 0, 0, 0]], has_default_prior=True)
    up, down = (pmq.contrast(idata, *pair, "ratio").iloc[0] for pair in (("g0", "g1"), ("g1", "g0")))
    assert (up["lower"], up["upper"]) == (3, np.inf) and up["unbounded_above"] and up["prior_driven"]
    assert (
        (down["lower"], down["upper"]) == (0, 1 / 3)
        and down["unbounded_below"]
        and not down["unbounded_above"]
    )
    assert list(pmq.contrast(idata, "g1", "g0").iloc[0][["lower", "upper"]]) == [-np.inf, -4]


def test_averaging_is_refused_only_over_groups_that_were_pooled_as_if_alike(wards):
    assert len(pmq.contrast(wards, {"shift": "late"}, {"shift": "early"})) == len(LEVELS)
    wards = pmq.fit(read_record(wards).data, tau=LEVELS, concentration=2, draws=20)
    with pytest.raises(ValueError, match=r"pmq\.regress.*wait ~ side"):
        pmq.contrast(wards, {"shift": "late"}, {"shift": "early"})
    with pytest.raises(ValueError, match="pooled towards one centre"):
        pmq.contrast(wards, {"shift": ["late", "day"], "ward": 2}, ("early", 2))
    apart = with_posterior(table(np.eye(4), groups=["a, 1", "a, 2", "b, 1", "b, 2"]), np.eye(4))
    assert pmq.contrast(apart, {"group_0": "b"}, {"group_0": "a"})["mean"].item() == 2
    shared = pmq.contrast(apart.isel(group=slice(3)), {"group_0": "b"}, {"group_0": "a"})
    assert shared["mean"].item() == 2


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("day, 2", "day, 10", "quotient"), {}, "`kind`"),
        (({"wing": 1}, "day, 2"), {}, r"grouping columns are \['shift', 'ward'\]"),
        (({"shift": "lat", "ward": 2}, "day, 2"), {}, "Did you mean 'late'"),
        (({"tau": [0.5, 0.9]}, {"tau": 0.5}), {}, "one level"),
        (({"tau": 0.9}, {"tau": 0.5}), {"tau": 0.5}, "their own level"),
    ],
)
def test_bad_contrasts(wards, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        pmq.contrast(wards, *arguments, **options)


def test_a_ratio_needs_a_positive_divisor():
    with pytest.raises(ValueError, match='kind="difference"'):
        pmq.contrast(fitted(table([[0, 0, 9], [5, 0, 5]], support=[-1, 0, 1])), "g0", "g1", "ratio")


def test_grouping_columns_stay_columns(wards):
    found = pmq.summary(wards, by_columns=True)
    assert found.index.names == ["shift", "ward", "tau"]
    wide = found.reset_index().query("tau == 0.9").pivot(index="shift", columns="ward", values="mean")
    assert list(wide.index) == ["early", "day", "late"] and list(wide.columns) == [2, 10]
    assert wide.loc["day", 10] == pmq.summary(wards).loc[("day, 10", 0.9), "mean"]
    assert list(pmq.summary(wards, groups={"shift": ["day", "late"], "ward": 2}, tau=0.5).index) == [
        "day, 2",
        "late, 2",
    ]
    with pytest.raises(ValueError, match=r"groups=\[\('day', 2\)\]"):
        pmq.summary(wards, groups=("day", 2))


def test_intervals_against_a_column_and_the_top_few(wards):
    means = pmq.summary(wards, tau=0.9, by_columns=True)["mean"]
    ax = pmq.plot_intervals(wards, tau=0.9, against="shift", color_by="ward")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["early", "day", "late"]
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == ["2", "10"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), means.xs(2, level="ward"))
    for top, expected in ((2, means.nlargest(2)), (-1, means.nsmallest(1))):
        marks = pmq.plot_intervals(wards, tau=0.9, top=top).collections[1]
        np.testing.assert_allclose(marks.get_offsets()[:, 0], expected)
    with pytest.raises(ValueError, match="one level at a time"):
        pmq.plot_intervals(wards, color_by="ward")


def test_from_the_flights_to_a_pivoted_table():
    flights = pmq.load_flights()
    idata = pmq.fit(flights, "arr_delay", ["carrier", "origin"], tau=[0.5, 0.9], random_seed=1)
    report = pmq.summary(idata, by_columns=True)["median"].unstack("tau")
    report["over an hour"] = pmq.exceedance(idata, 60, by_columns=True)["mean"]
    report = report.unstack("origin")

    delays = flights.query("carrier == 'UA' and origin == 'EWR'")["arr_delay"]
    assert report.loc["UA", (0.5, "EWR")] == pytest.approx(delays.median(), abs=1)
    assert report.loc["UA", (0.9, "EWR")] == pytest.approx(delays.quantile(0.9), abs=3)
    assert report.loc["UA", ("over an hour", "EWR")] == pytest.approx((delays > 60).mean(), abs=0.005)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_saved_results_give_every_answer(version):
    idata = az.from_netcdf(str(FOLDER / f"format_{version}_arviz_1.nc"))
    found = pmq.summary(idata, by_columns=True)
    means = found["mean"].unstack()
    spreads = pmq.contrast(idata, {"tau": 0.7}, {"tau": 0.4})
    assert (spreads["lower"] >= 0).all() and spreads["mean"].mean() == pytest.approx(
        (means[0.7] - means[0.4]).mean(), rel=0.2
    )
    theta = pmq.draw_theta(idata, tau=0.4, draws=300, random_seed=1)
    threshold = theta["support"].to_numpy()[1:3].mean() if version == 1 else 7.5
    expected = theta.where(theta.support > threshold).sum("support").mean("draw")
    np.testing.assert_allclose(pmq.exceedance(idata, threshold, tau=0.4)["mean"], expected, atol=0.06)
    assert len(pmq.add_predictive(idata, draws=5).observed_data["wait"]) == found["rows"].sum() / 2


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_one_table_of_the_calibration_study_is_covered():
    assert answers.true_share_above(stats.expon.ppf, 2) == pytest.approx(np.exp(-2))
    scores = answers.score_table("lognormal", 0, Censoring.NONE)
    assert scores["answer"].nunique() == 7 and 0.8 < scores["covered"].mean() < 0.99
