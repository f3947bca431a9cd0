"""The pilot against the distributions that its tables were drawn from."""

import numpy as np
import pytest
from scipy import stats

from pymc_quantile.core import tilted
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.residuals.learned import Residuals
from pymc_quantile.residuals.pilot import fit_pilot
from pymc_quantile.residuals.smoother import Factor
from pymc_quantile.residuals.ties import find_ties

N = 4000


def rows_of(lower, upper=None, entry=-np.inf, weight=1.0, pattern=None):
    fields = np.broadcast_arrays(lower, lower if upper is None else upper, entry, weight)
    return PatternRows(np.arange(len(lower)) if pattern is None else pattern, *np.array(fields, float))


def curves_for(x, rows, tau, **options):
    design = x.reshape(len(x), -1)
    return fit_pilot(design, rows, tau, **options).curves(design)


def cdf(curves, tau, values):
    return np.exp(tilted.log_cdf(curves, tau, curves.centre, values))


def density(curves, tau, values):
    return np.exp(tilted.log_density(curves, tau, curves.centre, values))


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_a_spread_in_proportion_to_a_skewed_covariate(tau):
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 1.5, N)
    curves = curves_for(x, rows_of(x + x * rng.normal(size=N)), tau)
    point = stats.norm.ppf(tau)
    ratios = density(curves, tau, x + x * point) * x / stats.norm.pdf(point)
    assert np.sqrt(np.mean(np.log(ratios) ** 2)) < 0.25


def test_an_envelope_has_the_density_of_its_own_rows():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, N)
    y = np.where(rng.random(N) < 0.7, rng.uniform(0, 8, N), 50 - 4 * x + rng.normal(size=N))
    point = stats.norm.ppf(2 / 3)
    ratios = density(curves_for(x, rows_of(y), 0.9), 0.9, 50 - 4 * x + point) / (0.3 * stats.norm.pdf(point))
    assert np.sqrt(np.mean(np.log(ratios) ** 2)) < 0.3


@pytest.mark.parametrize("kind", ["right", "left", "buckets", "entry"])
def test_incomplete_arms_that_differ_in_form(kind):
    rng, arm = np.random.default_rng(1), np.arange(N) % 2
    laws = stats.gamma(2, loc=-1), stats.norm(1, 0.7)
    y = np.where(arm, laws[1].rvs(N, rng), laws[0].rvs(N, rng))
    limit = rng.normal(1, 2, N)
    rows = {
        "right": rows_of(np.minimum(y, limit), np.where(y > limit, np.inf, y), pattern=arm),
        "left": rows_of(np.where(y < limit, -np.inf, y), np.maximum(y, limit), pattern=arm),
        "buckets": rows_of(np.floor(2 * y) / 2, np.floor(2 * y) / 2 + 0.5, pattern=arm),
        "entry": rows_of(y, entry=limit - 2, pattern=arm).take(y > limit - 2),
    }[kind]
    curves, levels = curves_for(np.arange(2.0), rows, 0.5), np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    points = np.column_stack([law.ppf(levels) for law in laws])
    assert np.abs(cdf(curves, 0.5, points) - levels[:, None]).max() < 0.05


def test_the_shifts_of_small_groups_are_taken_out():
    rng, group, law = np.random.default_rng(2), np.arange(N) // 4, stats.gumbel_r()
    y = rng.normal(0, 1.5, N // 4)[group] + law.rvs(N, rng)
    residuals = fit_pilot(np.empty((N, 0)), rows_of(y), 0.9, [Factor(group)])
    assert residuals.shift_scales[0] == pytest.approx(1.5, rel=0.1)
    curves, levels = residuals.curves(np.empty((1, 0))), np.array([[0.1], [0.5], [0.9]])
    assert np.abs(cdf(curves, 0.9, law.ppf(levels)) - levels).max() < 0.04


def test_groups_far_apart_leave_the_residuals_their_own_spread():
    rng, group = np.random.default_rng(10), np.arange(320) // 8
    x, shifts = rng.normal(size=(320, 1)), rng.normal(0, 1000, 40)[group]
    residuals = fit_pilot(x, rows_of(x[:, 0] + shifts + rng.normal(size=320)), 0.5, [Factor(group)])
    curves = residuals.curves(x, [Factor(group)]).moved(residuals.shifts[0][group])
    assert np.std(curves.centre - x[:, 0] - shifts) < 0.6
    assert np.median(density(curves, 0.5, curves.centre)) == pytest.approx(stats.norm.pdf(0), rel=0.4)


def test_counts_are_spread_over_their_cells():
    values = np.arange(15.0)
    rows = rows_of(values, weight=np.round(1e5 * stats.poisson.pmf(values, 4)), pattern=np.zeros(15, int))
    curves = curves_for(np.zeros(1), find_ties(rows).widen(rows), 0.5)
    assert curves.centre == pytest.approx(
        3.5 + (0.5 - stats.poisson.cdf(3, 4)) / stats.poisson.pmf(4, 4), abs=0.05
    )
    assert density(curves, 0.5, curves.centre) == pytest.approx(stats.poisson.pmf(4, 4), rel=0.15)


def test_a_gap_just_below_the_quantile_leaves_its_density_alone():
    rng, x = np.random.default_rng(11), np.linspace(-2, 2, 400)
    y = 2 * x + rng.normal(size=400) + 50 * (np.arange(400) % 6 == 0)
    curves, truth = curves_for(x, rows_of(y), 0.9), stats.norm.pdf(stats.norm.ppf(0.4)) / 6
    assert 0.5 < np.median(density(curves, 0.9, curves.centre)) / truth < 1.3
    assert np.abs(curves.centre - 2 * x - 49.75).max() < 0.6


def test_summed_rows_give_the_same_curves():
    rng, x = np.random.default_rng(3), np.arange(4.0)
    pattern = np.arange(400) % 4
    rows = rows_of(np.round(x[pattern] + rng.normal(size=400), 1), pattern=pattern)
    for apart, summed in zip(curves_for(x, rows, 0.8), curves_for(x, rows.joined(), 0.8), strict=True):
        np.testing.assert_allclose(apart, summed, rtol=1e-5, atol=1e-8)


def test_a_fill_value_is_one_row_above_the_rest():
    x, noise = np.random.default_rng(4).normal(size=(2, 300))
    large, wild = (curves_for(x, rows_of(np.r_[value, (x + noise)[1:]]), 0.5) for value in (1e3, 1e20))
    np.testing.assert_allclose(wild.centre, large.centre, atol=0.02)
    np.testing.assert_allclose(density(wild, 0.5, x), density(large, 0.5, x), rtol=0.1)


@pytest.mark.parametrize("share", [0.7, 1.0])
def test_rows_exactly_on_a_line(share):
    x, noise = np.random.default_rng(5).normal(size=(2, 300))
    curves = curves_for(x, rows_of(1 + 2 * x + noise * (np.arange(300) >= 300 * share)), 0.5)
    np.testing.assert_allclose(curves.centre, 1 + 2 * x, atol=0.01)


@pytest.mark.parametrize("n_rows", [2, 5, 30])
@pytest.mark.parametrize("tau", [0.01, 0.5, 0.999])
def test_curves_rise_however_few_the_rows(n_rows, tau):
    x, y = np.random.default_rng(6).normal(size=(2, n_rows))
    curves = curves_for(x, rows_of(y), tau, smooth=True)
    assert all(np.isfinite(field).all() for field in curves)
    assert (
        (np.diff(curves.knots) > 0).all()
        and (np.diff(curves.heights) > 0).all()
        and (curves.slopes > 0).all()
    )


def test_plain_arrays_give_the_same_curves():
    rng, factors = (
        np.random.default_rng(7),
        [Factor(np.arange(300) % 3), Factor(np.arange(300) % 7, np.arange(300.0))],
    )
    design = rng.normal(size=(300, 2))
    residuals = fit_pilot(design, rows_of(rng.normal(size=300)), 0.5, factors, smooth=True)
    again = Residuals.from_arrays(residuals.to_arrays())
    for before, after in zip(residuals.curves(design, factors), again.curves(design, factors), strict=True):
        np.testing.assert_array_equal(before, after)


def test_a_lattice_is_found_through_rounding_error_and_a_fill_value():
    counts = np.random.default_rng(8).poisson(3, 600) / 10
    ties = find_ties(rows_of(np.r_[0.1 * 3, 1e20, counts]))
    assert ties.step == 0.1
    widened = ties.widen(rows_of(np.array([0.1 * 3, 0.3])))
    np.testing.assert_allclose([widened.lower, widened.upper], [[0.25, 0.25], [0.35, 0.35]])


def test_zeros_in_spending_are_censored_and_zeros_and_ones_are_not():
    rng = np.random.default_rng(9)
    spending = rows_of(rng.lognormal(3, 1, 300) * (rng.random(300) < 0.7))
    ties = find_ties(spending)
    assert (np.isinf(ties.widen(spending).lower) == (spending.lower == 0)).all()
    assert list(ties.record(np.array([-3.0, 2.5]))) == [0, 2.5]
    flags = rows_of(rng.random(300) < 0.3)
    ties = find_ties(flags)
    assert set(ties.widen(flags).lower) == {-0.5, 0.5}
    assert list(ties.record(np.array([-3.0, 0.4, 0.6, 4.0]))) == [0, 0, 1, 1]
