import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from scipy import stats
from scipy.special import ndtr

import pymc_quantile as pmq
from benchmarks.calibration import report, study
from benchmarks.calibration.families import Censoring, simulate
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.priors import defaults
from pymc_quantile.priors.shapes.learning import default_alpha
from pymc_quantile.priors.statistics import TableStatistics, measure_variance_shares, pool


def default_mixing(data, tau, prior=None, kind="smooth"):
    return defaults.default_mixing(
        TableStatistics(data), ThetaPrior(default_alpha(data)), tau, prior, kind == "smooth"
    )


def default_prior(data, tau):
    return defaults.default_prior(TableStatistics(data), ThetaPrior(default_alpha(data)), tau)


def table(value, group=None, **options):
    value = np.asarray(value, dtype=float)
    group = np.zeros(len(value), int) if group is None else group
    return pmq.tabulate({"value": value, "group": group}, value="value", group="group", **options)


def fitted(value, group=None, tau=0.5, draws=1000, **options):
    data = table(value, group, **options)
    idata = pmq.fit(data, tau=tau, draws=draws, chains=1, keep_draws=False, random_seed=1, progressbar=False)
    return pmq.summary(idata, ci_prob=0.9)


def posterior(data, tau=0.5):
    return pd.Series(pmq.quantile_posterior(data, tau).values[0], data.support)


def normal_groups(means, sds, size, seed=0):
    group = np.repeat(np.arange(len(means)), size)
    return np.random.default_rng(seed).normal(np.take(means, group), np.take(sds, group)), group


def largest_move(first, second):
    """The largest change in a posterior mean, in widths of its interval."""
    return np.max(
        np.abs(first["mean"].values - second["mean"].values) / (first["upper"] - first["lower"]).values
    )


@pytest.mark.parametrize("side", [1, -1])
def test_the_pooled_distribution_is_kaplan_meier(side):
    rng = np.random.default_rng(0)
    time, limit = rng.exponential(1, (2, 3000))
    seen, censored = np.minimum(time, limit), limit < time
    pooled = pool(table(side * seen, **{"right_censored" if side > 0 else "left_censored": censored}))
    times = np.array([0.1, 0.5, 1, 2])
    survival = ndtr(-side * np.interp(side * times, pooled.edges[1:-1], pooled.scores[1:-1]))
    np.testing.assert_allclose(survival, KaplanMeierFitter().fit(seen, ~censored).predict(times), atol=0.015)


def test_the_pooled_distribution_is_recovered_from_intervals():
    rng = np.random.default_rng(0)
    value = rng.normal(size=3000)
    start = rng.random(3000)
    lower = np.floor(value - start) + start
    pooled = pool(pmq.tabulate(lower=lower, upper=lower + 1))
    places = np.array([-1.0, 0.0, 1.0])
    np.testing.assert_allclose(np.interp(places, pooled.edges[1:-1], pooled.scores[1:-1]), places, atol=0.12)


@pytest.mark.parametrize("share", [0.0, 0.3, 0.8])
@pytest.mark.parametrize("censoring", [False, True])
def test_the_share_of_variance_between_groups_is_recovered(share, censoring):
    means = np.sqrt(share) * stats.norm.ppf(np.linspace(0.001, 0.999, 500))
    value, group = normal_groups(means, np.full(500, np.sqrt(1 - share)), 10)
    limit = np.random.default_rng(1).normal(0.7, 1, len(value)) if censoring else np.inf
    data = table(np.minimum(value, limit), group, right_censored=limit < value)
    differences = measure_variance_shares(data, pool(data))
    assert differences.location == pytest.approx(share, abs=0.04)
    assert differences.spread < 0.1


@pytest.mark.parametrize(("size", "usual_limit"), [(2, 0.0), (10, -1.5)], ids=["short", "mostly censored"])
def test_censored_rows_do_not_make_groups_look_alike(size, usual_limit):
    means = np.sqrt(0.3) * stats.norm.ppf(np.linspace(0.001, 0.999, 4000))
    value, group = normal_groups(means, np.full(4000, np.sqrt(0.7)), size)
    limit = np.random.default_rng(1).normal(usual_limit, 1, len(value))
    data = table(np.minimum(value, limit), group, right_censored=limit < value)
    assert measure_variance_shares(data, pool(data)).location == pytest.approx(0.3, abs=0.06)


def test_groups_of_one_censored_or_exact_row_are_not_pooled_as_if_alike():
    rng = np.random.default_rng(0)
    means = rng.normal(size=100)
    value, limit = rng.normal(means), rng.normal(1, 1.5, 100)
    answer = fitted(np.minimum(value, limit), np.arange(100), 0.5, right_censored=limit < value)
    covered = (answer["lower"] < means) & (means < answer["upper"])
    assert covered.sum() >= stats.binom.ppf(0.001, 100, 0.9)


def test_alpha_is_heavier_when_groups_are_alike():
    alike, apart, uneven = (
        default_alpha(table(*normal_groups(means, sds, 30))).sum()
        for means, sds in (
            (np.zeros(40), np.ones(40)),
            (np.arange(40), np.ones(40)),
            (np.zeros(40), np.geomspace(0.1, 10, 40)),
        )
    )
    assert alike > 3 * uneven > 6 * apart


rows = st.tuples(
    st.floats(-1e15, 1e15) | st.integers(0, 9).map(float) | st.floats(0, 1),
    st.integers(0, 3),
    st.sampled_from(["exact", "exact", "right", "left", "interval"]),
)


@given(st.lists(rows, min_size=1, max_size=25), st.sampled_from([1e-4, 0.1, 0.5, 0.99]))
@pytest.mark.filterwarnings("error")
def test_any_table_gets_proper_priors(rows, tau):
    value, group, kind = map(np.array, zip(*rows, strict=True))
    lower = np.where(kind == "left", -np.inf, value)
    upper = np.where(kind == "right", np.inf, value + (kind == "interval"))
    data = pmq.tabulate(lower=lower, upper=upper, group=group, groups=range(5))
    alpha, (concentration, basis) = default_alpha(data), default_mixing(data, tau)
    for positive in (alpha, concentration, concentration @ basis, default_prior(data, tau)):
        assert (np.isfinite(positive) & (positive > 0)).all()
    np.testing.assert_allclose(basis.sum(axis=1), 1)


@pytest.mark.parametrize("support", [[3], [3, 4], [2, 3, 4], range(1000)])
@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.filterwarnings("error")
def test_any_given_support_gets_proper_priors(support, censored):
    data = table([3, 3], [0, 1], support=support, right_censored=np.full(2, censored))
    assert (default_alpha(data) > 0).all()
    assert default_prior(data, 0.9).sum() == pytest.approx(1)


@pytest.mark.parametrize("kind", ["smooth", "dirichlet"])
def test_a_given_prior_is_the_mean_of_pi(kind):
    data = table(*normal_groups([0, 1, 2], [1, 1, 1], 20))
    prior = np.where(data.support > 0.5, np.random.default_rng(0).random(len(data.support)), 0)
    prior /= prior.sum()
    concentration, basis = default_mixing(data, 0.3, prior, kind)
    mean = concentration if basis is None else concentration @ basis
    np.testing.assert_allclose(mean / concentration.sum(), prior, rtol=1e-10)


def test_one_group_has_the_same_prior_pooled_or_not():
    data = table(np.random.default_rng(0).normal(size=30))
    concentration, basis = default_mixing(data, 0.9)
    np.testing.assert_allclose(concentration @ basis / concentration.sum(), default_prior(data, 0.9))


def test_bad_arguments_are_named():
    data = table([1, 2, 3], support=[1, 2, 3])
    with pytest.raises(ValueError, match="'smooth' or 'dirichlet'"):
        pmq.fit(data, mixing="normal")
    with pytest.raises(ValueError, match="share one prior"):
        pmq.fit(data, prior=np.full((2, 3), 1 / 3))


def test_a_median_beyond_the_censoring_point():
    cells = posterior(table([2, 4, 7] + [10] * 7, right_censored=np.arange(10) > 2))
    assert cells.loc[10:].sum() > 0.85
    assert cells.loc[20:].sum() > 0.25


def test_a_level_beyond_the_data_reaches_past_them():
    value = np.random.default_rng(0).normal(size=60)
    answer = fitted(value, tau=0.99).iloc[0]
    assert answer["lower"] < value.max() < answer["upper"] == np.inf


def test_one_value_alone_bounds_nothing():
    answer = fitted([12]).iloc[0]
    assert 0 <= answer["lower"] < 6
    assert answer["upper"] == np.inf


def test_one_value_among_other_groups_borrows():
    value, group = normal_groups(np.linspace(8, 10, 20), np.full(20, 3), 20)
    answer = fitted(np.append(value, 12), np.append(group, 20)).iloc[-1]
    assert 8.5 < answer["mean"] < 11
    assert answer["upper"] - answer["lower"] > 1


def test_a_tied_median_takes_most_of_the_mass():
    assert posterior(table([3, 5, 8, 8, 8, 13, 21]))[8] > 0.5


def test_symmetric_data_get_symmetric_priors():
    cells = posterior(table([10, 20, 30, 40], support=[10, 20, 30, 40])).values
    np.testing.assert_allclose(cells, cells[::-1])


def test_groups_with_different_spreads_keep_their_own_quantiles():
    sds = np.array([0.5, 2, 8])
    value, group = normal_groups(np.zeros(3), sds, 200)
    answer = fitted(value, group, tau=0.9)
    standard_error = sds * np.sqrt(0.09 / 200) / stats.norm.pdf(stats.norm.ppf(0.9))
    assert (np.abs(answer["mean"] - np.quantile(value.reshape(3, -1), 0.9, axis=1)) < standard_error).all()
    assert (np.diff(np.log(answer["upper"] - answer["lower"])) > np.log(2)).all()


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_groups_orders_of_magnitude_apart_keep_their_own_quantiles(tau):
    means, sds = np.array([0, 1e3, 1e6]), np.array([1e-3, 1, 10])
    answer = fitted(*normal_groups(means, sds, 100), tau=tau)
    for column in ("lower", "median", "upper"):
        assert (np.abs(answer[column] - stats.norm.ppf(tau, means, sds)) < sds).all()


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("outlier", [1e12, -1e12])
@pytest.mark.parametrize("own_group", [0, 20])
@pytest.mark.usefixtures("with_and_without_shapes")
def test_a_gross_outlier_barely_moves_the_other_groups(tau, outlier, own_group):
    value, group = normal_groups(np.linspace(0.9, 1.1, 20), np.full(20, 0.1), 8)
    gross, mild = (
        fitted(np.append(value, extra), np.append(group, own_group), tau).iloc[1:20]
        for extra in (outlier, 1 + 0.4 * np.sign(outlier))
    )
    # Any extreme value says a little about the spread; its size must add next to nothing.
    assert largest_move(mild, gross) < 0.15
    np.testing.assert_allclose(gross["mean"], fitted(value, group, tau)["mean"].iloc[1:], atol=0.04)


def test_a_few_sentinel_values_do_not_drag_the_means():
    value, group = normal_groups(np.linspace(0.9, 1.1, 40), np.full(40, 0.1), 10)
    value[[5, 105, 205, 305]] = 1e12
    assert fitted(value, group, tau=0.9)["mean"].between(0.9, 1.5).all()


@pytest.mark.parametrize("family", ["lognormal", "student"])
@pytest.mark.parametrize("tau", [0.1, 0.9])
@pytest.mark.long
def test_answers_follow_unit_and_origin_and_ignore_the_grid(family, tau):
    value, group, *_ = simulate(family, 0, Censoring.NONE)
    answer = fitted(value, group, tau)
    assert largest_move(answer, fitted(37.3 * value, group, tau)[["mean"]] / 37.3) < 1e-6
    assert largest_move(answer, fitted(value + 1000, group, tau)[["mean"]] - 1000) < 0.1
    # Two grids share no random numbers, so long chains keep Monte Carlo error out of the move.
    assert largest_move(*(fitted(value, group, tau, 20_000, support=size) for size in (None, 400))) < 0.1


@pytest.mark.parametrize("family", ["lognormal", "student", "weibull"])
@pytest.mark.parametrize("censoring", [Censoring.NONE, Censoring.OWN])
@pytest.mark.long
def test_intervals_cover_and_estimates_beat_the_sample_quantile(family, censoring):
    jobs = [
        study.Job(method, family, (0.5, 0.9), censoring, r) for method in ("ours", "sample") for r in range(6)
    ]
    scores = report.score(study.run(jobs)).query("method == 'ours'")
    assert (np.abs(scores["coverage"] - 0.91) < 0.04 + 2 * scores["coverage_error"]).all()
    assert (scores["rmse_over_sample"] < 1).all()
