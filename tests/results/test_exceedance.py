from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_quantile as pmq
from pymc_quantile.core.likelihood.truncated_dirichlet import quantile_cell
from pymc_quantile.data.counting import group_counts
from pymc_quantile.idata.record import build_result, write_record
from pymc_quantile.results.grouped import shares as group_shares
from tests import enumeration
from tests.monte_carlo import Z_LIMIT
from tests.results.examples import (
    ALPHA,
    SHAPES,
    SUPPORT,
    exact_theta_mean,
    row_weights,
    table,
    three_groups,
    with_posterior,
)

POSTERIOR = np.array([[0.1, 0.5, 0.3, 0.1], [0.3, 0.3, 0.3, 0.1], [0.4, 0.4, 0.1, 0.1]])
# The fewest draws that a table of a few groups can be worth.
WORTH = 600


@pytest.fixture
def never_slow(monkeypatch):
    monkeypatch.setattr(group_shares, "theta_by_group", None)


def assert_agrees(found, draws):
    """The table against draws by groups of the same share."""
    error = np.sqrt(1 / WORTH + 1 / len(draws))
    assert (abs(found["mean"] - draws.mean(axis=0)) < Z_LIMIT * error * draws.std(axis=0)).all()
    for name, share in {"lower": 0.05, "median": 0.5, "upper": 0.95}.items():
        below = (draws <= found[name].to_numpy()).mean(axis=0)
        assert (abs(below - share) < Z_LIMIT * error * np.sqrt(share * (1 - share))).all(), name


@pytest.mark.parametrize("threshold", [1, 3, 4])
def test_the_mean_matches_enumeration(threshold, never_slow):
    data = three_groups()
    found = pmq.exceedance(with_posterior(data, POSTERIOR, 0.4, ALPHA), threshold)
    expected = [exact_theta_mean(data, i, 0.4, POSTERIOR[i]) @ (threshold < SUPPORT) for i in range(3)]
    assert (abs(found["mean"] - expected) < Z_LIMIT * found["sd"] / np.sqrt(WORTH)).all()


@pytest.mark.parametrize("threshold", [0, 1, 2, 3, 4])
def test_nested_intervals_match_enumeration(threshold, never_slow):
    rows = [(0, 0, 1, 2), (0, 2, 4, 1), (0, 3, 4, 2), (0, 2, 5, 1), (1, 0, 2, 2), (1, 4, 5, 2)]
    data, alpha = (
        table([[0, 1, 0, 1, 0, 0], [0, 1, 0, 1, 0, 1]], rows),
        np.array([0.6, 0.9, 0.5, 0.001, 0.002, 0.7]),
    )
    chances = softmax(
        np.log([enumeration.likelihood(data.counts[i], alpha, 0.4, row_weights(data, i)) for i in (0, 1)])
        + pmq.log_cell_probabilities(alpha, 0.4),
        axis=1,
    )
    found = pmq.exceedance(with_posterior(data, chances, 0.4, alpha), threshold)
    expected = [exact_theta_mean(data, i, 0.4, chances[i], alpha)[threshold + 1 :].sum() for i in (0, 1)]
    assert (abs(found["mean"] - expected) < Z_LIMIT * found["sd"] / np.sqrt(3000)).all()


def test_under_the_plain_dirichlet_the_share_is_a_beta():
    counts = np.array([3, 9, 6, 2])
    idata = with_posterior(
        table(counts), [np.exp(pmq.log_cell_probabilities(ALPHA + counts, 0.5))], 0.5, ALPHA
    )
    assert_agrees(pmq.exceedance(idata, 1), stats.beta(8.9, 13.5).ppf(np.linspace(0, 1, 9999))[:, None])


def test_shapes_and_both_sides_agree_with_draws_of_theta(never_slow):
    data = three_groups()
    idata = with_posterior(data, softmax(SHAPES.log_table(group_counts(data)[0], 0.4), axis=1), 0.4, SHAPES)
    theta = pmq.draw_theta(idata, draws=4000, random_seed=1).to_numpy()
    assert_agrees(pmq.exceedance(idata, 2), theta[..., 2:].sum(axis=-1))


def test_a_quantile_that_the_rows_would_never_suggest_is_still_heeded():
    idata = with_posterior(table([[30, 0, 0, 1]]), [[0, 0, 0, 1]], 0.5, ALPHA)
    assert pmq.exceedance(idata, 2)["lower"].item() > 0.5


def kinds_of_rows():
    rng = np.random.default_rng(0)
    time, cut = rng.weibull(1.5, 80) * 10, rng.uniform(0, 25, 80)
    came, visit = np.minimum(time, 4) * rng.random(80) * (np.arange(80) < 40), np.floor(time / 4) * 4
    return {
        "right": {"value": np.minimum(time, cut), "right_censored": cut < time},
        "left": {"value": np.maximum(time, cut / 3), "left_censored": cut / 3 > time},
        "entry": {"value": time, "entry": came},
        "survey": {"value": time, "survey_weight": rng.lognormal(0, 0.7, 80)},
        "buckets": {"lower": visit, "upper": visit + 4},
        "crossing": {"lower": time * rng.uniform(0.8, 1, 80), "upper": time * rng.uniform(1, 1.2, 80)},
    }


@pytest.mark.parametrize("kind", kinds_of_rows())
def test_every_kind_of_row_is_predicted_and_plotted(kind):
    rows = kinds_of_rows()[kind]
    options = {name: name for name in rows} | ({"bounds": "(]"} if kind == "buckets" else {})
    data = pmq.tabulate(rows | {"g": np.arange(80) % 2}, group="g", support=40, **options)
    idata = pmq.fit(data, tau=[0.3, 0.6], draws=300, random_seed=1)
    threshold = data.edges[np.searchsorted(data.edges, 9)]
    theta = pmq.draw_theta(idata, tau=0.6, draws=1200, random_seed=1)
    shares = theta.where(theta.support > threshold).sum("support").to_numpy()
    assert_agrees(pmq.exceedance(idata, threshold, tau=0.6), shares)
    assert set(quantile_cell(theta.to_numpy(), 0.6).ravel()) <= set(
        idata.posterior["k"].sel(tau=0.6).values.ravel()
    )
    future = pmq.predict(idata, tau=0.6, draws=1000, random_seed=1)
    np.testing.assert_allclose((future > threshold).mean("draw"), shares.mean(axis=0), atol=Z_LIMIT * 0.016)
    assert list(pmq.summary(idata)["rows"]) == [40] * 4 and (np.diff(idata.posterior["k"], axis=2) >= 0).all()
    replicated, seen = pmq.plot_predictive(idata, tau=0.6, draws=50, random_seed=1).lines[:2]
    gap = replicated.get_ydata() - seen.get_ydata()
    assert gap.min() > -0.15 and (gap.max() < 0.15 or kind in ("left", "buckets", "crossing"))
    pmq.add_predictive(idata, draws=50, random_seed=1)
    seen, replicated = (group["value"] for group in (idata.observed_data, idata.posterior_predictive))
    # A right-censored row is observed at its bound.
    assert kind == "right" or abs((seen > 8).mean() - (replicated > 8).mean()) < 0.08


def test_the_rows_own_share_and_where_censoring_hides_it():
    idata = with_posterior(table([[1, 1, 0, 0, 0]], [(0, 2, 4, 6)]), [[0, 0, 0.3, 0.4, 0.3]])
    seen, hidden = (pmq.exceedance(idata, threshold).iloc[0] for threshold in (1, 2))
    assert seen["sample_share"] == pytest.approx(0.75) and not seen["prior_driven"]
    assert np.isnan(hidden["sample_share"]) and hidden["prior_driven"]
    assert (hidden["at_least"], hidden["at_most"]) == pytest.approx((0, 0.75))


def test_thresholds_beyond_the_support(result):
    for threshold, share in ((-np.inf, 1), (0.5, 1), (9, 0), (1e9, 0)):
        np.testing.assert_allclose(pmq.exceedance(result, threshold)[["lower", "upper"]], share)


def test_each_group_uses_the_level_nearest_to_the_threshold():
    probability = np.eye(6)[[[1, 3], [3, 5]]]
    idata = with_posterior(table([[2, 2, 2, 2, 0, 0], [0, 0, 2, 2, 2, 2]]), probability, [0.4, 0.9])
    assert pmq.exceedance(idata, 3)["from_level"].to_dict() == {"g0": 0.9, "g1": 0.4}


def test_it_needs_no_draws_but_the_data(result, without_draws):
    with_, without = (pmq.exceedance(idata, 3) for idata in (result, without_draws))
    np.testing.assert_allclose(with_["mean"], without["mean"], atol=0.03)
    pd.testing.assert_frame_equal(with_, pmq.exceedance(result, 3))
    with pytest.raises(ValueError, match="needs the whole result"):
        pmq.exceedance(pmq.group_posterior(result), 3)
    with pytest.raises(ValueError, match=r"`new_data`.*`regress`"):
        pmq.exceedance(result, 3, new_data={"x": [1]})


def test_a_binned_cell_is_shared_out():
    data = replace(table([[5000, 5000, 5000, 5000]], support=[0.5, 10.5, 20.5, 30.5]), binned=True)
    found = pmq.exceedance(with_posterior(data, [[0, 1, 0, 0]], 0.4), 8).iloc[0]
    assert found["sample_share"] == pytest.approx(0.6875) and found["lower"] < 0.6875 < found["upper"]


def test_a_random_alpha_goes_with_its_own_draw_of_k():
    data, scales = table([[1, 0, 2, 0]], support=SUPPORT), np.array([0.2, 30.0])
    draws = {"k": np.array([[[0], [2]]]), "mass": (scales[:, None] * ALPHA)[None]}
    idata = build_result(draws, coords={}, dims={})
    write_record(idata, data, tau=0.4, alpha=None, alpha_name="mass")
    means = [
        exact_theta_mean(data, 0, 0.4, np.eye(4)[k], s * ALPHA) for k, s in zip((0, 2), scales, strict=True)
    ]
    row = pmq.exceedance(idata, 2).iloc[0]
    assert abs(row["mean"] - np.mean(means, axis=0)[2:].sum()) < Z_LIMIT * row["sd"] / np.sqrt(WORTH)


@pytest.mark.parametrize("support", [[3], [3, 4], None])
@pytest.mark.filterwarnings("error")
def test_one_tied_value_and_a_group_with_no_rows(support):
    idata = pmq.fit(
        [3] * 40, group=["a"] * 40, groups=["a", "b"], support=support, tau=[0.9, 0.2], random_seed=1
    )
    found = pmq.exceedance(idata, 3)
    assert found.loc["a", "upper"] < 0.1 and list(found["prior_driven"]) == [False, True]
    assert found[["mean", "lower", "upper"]].notna().all(axis=None)
    spread = pmq.contrast(idata, {"tau": 0.9}, {"tau": 0.2})
    assert spread.loc["a", "median"] == 0 and (spread["lower"] >= 0).all() and "care" in str(spread)


def test_an_end_that_so_few_rows_cannot_give_is_flagged():
    # 20 rows miss a share of 1 - 0.05 ** (1 / 20) = 0.139 one time in twenty.
    data = table([[0, 10, 10, 0], [1, 9, 9, 1]], support=SUPPORT)
    sure, vague = (
        with_posterior(data, np.eye(4)[[1, 1]], alpha=np.array([end, 1, 1, end])) for end in (0.01, 4)
    )
    flags = ["unbounded_below", "unbounded_above"]
    high, low = pmq.exceedance(sure, 4), pmq.exceedance(sure, 1)
    assert high["upper"].iloc[0] < 0.139 and "open above" in str(high)
    assert high[flags].to_numpy().tolist() == [[False, True], [False, False]]
    assert low[flags].to_numpy().tolist() == [[True, False], [False, False]]
    assert not pmq.exceedance(vague, 4)[flags].any(axis=None)
    assert pmq.exceedance(sure, 1e6)["unbounded_above"].all()


def test_nothing_lies_beyond_categories_or_below_zero():
    named = with_posterior(table([[3, 3, 3]], support_names=("low", "mid", "high")), [[0, 1, 0]])
    assert not pmq.exceedance(named, "high")["unbounded_above"].any()
    assert not pmq.exceedance(with_posterior(table([[3, 3, 3]]), [[0, 1, 0]]), -1)["unbounded_below"].any()
