"""Learning the shapes from a table."""

import itertools
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.special import softmax

import pymc_quantile as pmq
from benchmarks.calibration.families import Censoring, simulate
from benchmarks.calibration.study import our_answers
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.counting import group_counts
from pymc_quantile.grouped.model import specify
from pymc_quantile.idata.record import read_record
from pymc_quantile.priors.shapes.family import (
    Members,
    ShapeFamily,
    ShapeObjective,
    bin_rows,
    even_bins,
    representative_groups,
)
from pymc_quantile.priors.statistics import TableStatistics
from pymc_quantile.priors.tuning import retuned
from tests.priors.test_defaults import fitted, largest_move, normal_groups, table
from tests.shape_by_shape import shape_by_shape

QUICK = {"draws": 300, "chains": 1, "keep_draws": False, "random_seed": 1, "progressbar": False}


def censored_both_ways():
    value, group = normal_groups(np.linspace(0, 3, 30), np.geomspace(0.5, 2, 30), 8)
    cut = np.random.default_rng(1).random(len(value)) < 0.3
    return table(value, group, right_censored=cut & (group % 2 == 0), left_censored=cut & (group % 2 == 1))


def test_the_gradient_matches_finite_differences():
    statistics, rng = TableStatistics(censored_both_ways()), np.random.default_rng(0)
    data, alpha = statistics.data, pmq.default_alpha(statistics.data)
    binned = bin_rows(data, statistics.pooled, even_bins(data, statistics.pooled, 16))
    members = Members(*rng.normal(size=(3, 25)))
    objective = ShapeObjective(ShapeFamily(statistics.pooled, 0.4), members, binned, alpha / alpha.sum())
    at = rng.normal(0, 0.5, len(objective.family.means))
    np.testing.assert_allclose(objective(at)[1], approx_fprime(at, lambda x: objective(x)[0]), atol=1e-3)
    np.testing.assert_array_equal(binned.n_rows, data.n_rows)


def test_of_very_many_groups_an_even_selection_is_used():
    sizes = np.tile([1, 2, 6], 1000)
    group = np.repeat(np.arange(3000), sizes)
    chosen = representative_groups(table(group % 50, group, groups=range(3100)))
    np.testing.assert_allclose(np.bincount(chosen % 3), 1000 / 3, atol=5)
    assert chosen.max() < 3000


@pytest.mark.parametrize(
    "options",
    [{"alpha": "default"}, {"prior": stats.norm(1, 2)}, {"mixing": "dirichlet"}],
    ids=["alpha", "prior", "mixing"],
)
def test_a_prior_of_the_users_turns_the_shapes_off(options):
    data = censored_both_ways()
    options = {"alpha": pmq.default_alpha(data)} if "alpha" in options else options
    assert read_record(pmq.fit(data, **QUICK)).theta_prior.shapes.size
    assert not read_record(pmq.fit(data, **QUICK, **options)).theta_prior.shapes.size


def test_few_groups_or_few_rows_teach_no_shapes():
    value, group = normal_groups(np.arange(8), np.ones(8), 30)
    tables = [table(value, group), table(value[:-29], group[:-29]), table(value[::2], group[::2])]
    tables.append(pmq.tabulate(lower=value, upper=value + (np.arange(240) < 5), group=group))
    with retuned(outlying_share=1e-300):
        assert [pmq.learn_shapes(data).shapes.size > 0 for data in tables] == [True, False, False, True]


@pytest.mark.long
def test_a_small_table_is_covered_as_it_would_not_be_with_shapes():
    def shortfall_in_standard_errors():
        covered = []
        for family, replicate in itertools.product(["lognormal", "student", "weibull", "bounded"], range(25)):
            rows = simulate(family, replicate, Censoring.NONE, np.full(8, 2))
            answer, truth = fitted(rows.value, rows.group), rows.truth(0.5)
            covered.append(np.mean((answer["lower"] <= truth) & (truth <= answer["upper"])))
        return (0.9 - np.mean(covered)) / stats.sem(covered)

    assert shortfall_in_standard_errors() < 3
    with retuned(fewest_further_rows=0):
        assert shortfall_in_standard_errors() > 3


@pytest.mark.long
def test_eight_groups_of_twenty_are_covered_as_they_would_not_be_if_each_row_counted_fully(monkeypatch):
    tables = [
        simulate(family, replicate, Censoring.NONE, np.full(8, 20))
        for family, replicate in itertools.product(["lognormal", "student", "weibull", "bounded"], range(25))
    ]

    def shortfall_in_standard_errors():
        covered = []
        for rows in tables:
            _, lower, upper = np.stack(our_answers(*rows[:3], 8, (0.1, 0.9), seed=0), axis=1)
            truth = np.array([rows.truth(0.1), rows.truth(0.9)])
            covered.append(np.mean((lower <= truth) & (truth <= upper)))
        return (0.9 - np.mean(covered)) / stats.sem(covered)

    assert shortfall_in_standard_errors() < 3
    monkeypatch.setattr(
        ThetaPrior, "_tilting", lambda _, __, logs: (np.zeros_like(logs), np.zeros(len(logs)))
    )
    assert shortfall_in_standard_errors() > 3


@given(
    seed=st.integers(0, 2**32),
    kind=st.sampled_from(["normal", "wild", "four values", "constant groups", "rounded", "tiny", "huge"]),
    censored_share=st.sampled_from([0.0, 0.3, 0.9]),
    side=st.sampled_from(["right_censored", "left_censored"]),
    support=st.sampled_from([None, 5, 30]),
)
@pytest.mark.filterwarnings("error")
def test_any_table_gets_a_proper_posterior(seed, kind, censored_share, side, support):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(12), rng.integers(2, 40, 12))
    noise = rng.normal(size=len(group))
    value = {
        "normal": noise + group,
        "wild": noise * 10.0 ** rng.integers(-3, 13, len(group)),
        "four values": np.arange(len(group)) % 4,
        "constant groups": group**2,
        "rounded": np.maximum(np.round(3 * noise), 0),
        "tiny": 1e-200 * noise,
        "huge": 1e15 + 1e3 * noise,
    }[kind]
    data = table(
        value, group, support=support, **{side: (rng.random(len(group)) < censored_share) & (value != 0)}
    )
    spec = specify(data, [1e-4, 0.5, 0.99], None, None, "smooth", None)
    for concentration, basis in spec.quantile_priors:
        assert (np.isfinite(concentration) & (concentration > 0)).all()
        np.testing.assert_allclose(basis.sum(axis=1), 1)
    prior = spec.theta_prior
    assert (prior.shapes > 0).all() and (prior.share > 0).all() and prior.share.sum() < 1
    assert np.isfinite(prior.log_table(group_counts(data)[0], spec.tau)).all()


@pytest.mark.parametrize("tau", [0.01, 0.5, 0.99])
def test_the_shortcuts_of_the_table_do_not_move_a_fitted_posterior(tau):
    value, group, censored, _ = simulate("skewed_apart", 0, Censoring.OWN, np.tile([1, 4, 30], 6))
    data = table(value, group, right_censored=censored, support=60)
    idata = pmq.fit(data, tau=tau, **QUICK)
    record, pi = read_record(idata), idata.posterior["pi"].values[0, ::30, None]
    shapes, sides = replace(record.theta_prior, tests_shapes=False), data.censoring()[:2]
    quick = shapes.log_table(group_counts(data)[0], tau)
    mixture = np.vstack([shapes.alpha, shapes.shapes]), np.append(1 - shapes.share.sum(), shapes.share)
    prior, joint = shape_by_shape(*mixture, data.counts, tau, *sides)
    with np.errstate(divide="ignore"):
        found, expected = (softmax(np.log(pi) + logs, axis=-1) for logs in (quick, joint - np.log(prior)))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_groups_of_billions_of_rows_differ_as_much_as_those_of_millions():
    value, group = normal_groups(np.linspace(-1, 1, 10), np.ones(10), 101)
    frame = {"value": value, "group": group}
    millions, billions = (
        pmq.tabulate(frame | {"n": np.full(1010, n)}, "value", "group", count="n", support=np.unique(value))
        for n in (10**4, 10**8)
    )
    np.testing.assert_allclose(
        TableStatistics(billions).variance_shares, TableStatistics(millions).variance_shares, atol=1e-3
    )
    medians = pmq.summary(pmq.fit(billions, **QUICK))["median"]
    np.testing.assert_array_equal(medians, np.median(value.reshape(10, 101), axis=1))


def test_a_small_group_takes_its_tail_from_groups_like_it():
    means = np.linspace(0, 40, 41)
    value, group = normal_groups(means, np.ones(41), np.where(np.arange(41) % 4 == 2, 3, 40))
    small = fitted(value, group, tau=0.9).iloc[2::4]
    assert (np.abs(small["mean"] - means[2::4] - stats.norm.ppf(0.9)) < 3 / np.sqrt(3)).all()
    assert (small["upper"] - small["lower"] < 5).all()


@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_a_group_unlike_the_others_keeps_its_own_quantile(tau):
    value, group = normal_groups(np.linspace(-1, 1, 30), np.ones(30), 20)
    odd = 0.01 * np.random.default_rng(1).normal(size=200) + np.tile([-3, 8], 100)
    answer = fitted(np.append(value, odd), np.append(group, np.full(200, 30)), tau).iloc[-1]
    assert answer["lower"] < np.quantile(odd, tau) < answer["upper"] < answer["lower"] + 0.5


def test_left_censoring_mirrors_right_censoring():
    value, group, censored, _ = simulate("student", 0, Censoring.OWN)
    right = fitted(value, group, 0.8, right_censored=censored)
    assert largest_move(right, -fitted(-value, group, 0.2, left_censored=censored)[["mean"]]) < 0.1


@pytest.mark.parametrize("censoring", [Censoring.NONE, Censoring.OWN])
@pytest.mark.long
def test_shapes_lower_the_error_of_an_upper_quantile(censoring):
    errors = []
    for replicate in range(12):
        rows = simulate("far_apart", replicate, censoring)
        data = table(rows.value, rows.group, right_censored=rows.censored)
        fits = (pmq.fit(data, tau=0.9, alpha=alpha, **QUICK) for alpha in (None, pmq.default_alpha(data)))
        errors.append([pmq.group_posterior(idata).values @ data.support - rows.truth(0.9) for idata in fits])
    shaped, common = np.mean(np.square(errors), axis=2).T
    assert np.mean(common - shaped) > 3 * stats.sem(common - shaped)


@pytest.mark.parametrize("side", [1, -1], ids=["right", "left"])
def test_censoring_does_not_drag_long_groups_towards_the_rows_that_were_seen(side, monkeypatch):
    rng = np.random.default_rng(0)
    means = rng.normal(0, 0.5, 300)
    value, group = normal_groups(means, np.ones(300), 100)
    limit = rng.normal(0, 1.2, len(value))
    flags = {"right_censored" if side > 0 else "left_censored": limit < value}

    def bias_in_standard_errors():
        errors = fitted(side * np.minimum(value, limit), group, 0.5, **flags)["mean"].values - side * means
        return abs(errors.mean()) / stats.sem(errors)

    assert bias_in_standard_errors() < 3
    monkeypatch.setattr(
        ThetaPrior, "_tilting", lambda _, __, logs: (np.zeros_like(logs), np.zeros(len(logs)))
    )
    assert bias_in_standard_errors() > 3


def test_fit_takes_the_shapes_that_it_would_have_learned():
    data = censored_both_ways()
    shapes = pmq.learn_shapes(data)
    default, given = (pmq.group_posterior(pmq.fit(data, alpha=alpha, **QUICK)) for alpha in (None, shapes))
    np.testing.assert_array_equal(given, default)
    beside_a_prior = pmq.fit(data, alpha=shapes, prior=stats.norm(1, 2), **QUICK)
    np.testing.assert_array_equal(read_record(beside_a_prior).theta_prior.shapes, shapes.shapes)


@pytest.mark.parametrize(
    "use",
    [
        lambda data, alpha: pmq.fit(data, alpha=alpha),
        lambda data, alpha: pmq.quantile_posterior(data, alpha=alpha),
        lambda data, alpha: pmq.QuantileLikelihood("y", 0, alpha, 0.5, observed=data),
    ],
)
def test_shapes_from_another_support_of_the_same_length_are_refused(use):
    data = censored_both_ways()
    with pm.Model(), pytest.raises(ValueError, match="another support"):
        use(replace(data, support=2 * data.support), pmq.learn_shapes(data))
