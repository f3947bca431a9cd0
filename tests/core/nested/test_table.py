import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.special import logsumexp, softmax

from pymc_quantile.core import group_counts
from pymc_quantile.core.likelihood.truncated_dirichlet import quantile_cell
from pymc_quantile.core.theta_prior import ThetaPrior
from tests import enumeration
from tests.core.nested.families import DESIGNS, counts_of, design, log_posterior, random_ranges, row_weights
from tests.monte_carlo import assert_frequencies


@pytest.mark.parametrize("scale", [1e-4, 0.03, 1.0, 30.0])
def test_any_nested_family_matches_enumeration_in_every_cell(scale):
    rng = np.random.default_rng(0)
    for _ in range(25):
        n_cells, tau = rng.integers(2, 7), rng.choice([0.02, 0.3, 0.5, 0.95])
        alpha, exact = scale * rng.lognormal(size=n_cells), rng.poisson(0.7, n_cells)
        ranges = random_ranges(rng, n_cells, 4)
        intervals = [(*ends, 1 + (place == 0)) for place, ends in enumerate(ranges)]
        if enumeration.cells(alpha, tau).min() < 1e-200:
            continue  # enumeration underflows
        expected = enumeration.likelihood(exact, alpha, tau, row_weights(intervals, n_cells))
        found = ThetaPrior(alpha).log_table(counts_of(exact, intervals), tau)[0]
        np.testing.assert_allclose(found, np.log(expected), rtol=0, atol=1e-8)


@pytest.mark.parametrize("n_rows", [300, 5000, 300_000])
@pytest.mark.parametrize("tau", [0.3, 0.41], ids=["at an edge", "inside"])
def test_a_large_histogram_matches_the_plain_sum_over_its_rows(n_rows, tau):
    alpha = np.random.default_rng(0).uniform(0.01, 0.8, 9)
    sizes = np.array([3, 2, 5]) * n_rows // 10
    above = [1.0]
    for cut in range(8):
        bucket, m = cut // 3, np.arange(sizes[cut // 3] + 1)
        p, q = alpha[3 * bucket : cut + 1].sum(), alpha[cut + 1 : 3 * bucket + 3].sum()
        chances = stats.betabinom.pmf(m, m[-1], p, q) if q else m == m[-1]
        below = alpha[: cut + 1].sum() + sizes[:bucket].sum() + m
        above.append(chances @ special.betainc(below, alpha.sum() + n_rows - below, tau) / chances.sum())
    counts = counts_of(np.zeros(9), [(3 * bucket, 3 * bucket + 2, size) for bucket, size in enumerate(sizes)])
    np.testing.assert_allclose(np.exp(log_posterior(alpha, counts, tau)), -np.diff([*above, 0]), atol=1e-9)


def free_log_theta(prior, counts, size, rng):
    """Draws given the data alone, which the package makes only on its way to others."""
    [(_, part, facing)] = counts.facing_right()
    return facing.cells(prior._seen(facing)._choices(part).draw_freely(size, rng))


def test_a_huge_histogram_places_the_quantile_by_the_prior_within_its_bucket():
    alpha = np.linspace(0.1, 0.9, 9)
    logs = log_posterior(alpha, counts_of(np.zeros(9), [(0, 2, 3e8), (3, 5, 2e8), (6, 8, 5e8)]), 0.45)
    np.testing.assert_allclose(np.exp(logs[3:6]), enumeration.cells(alpha[3:6], 0.75), atol=1e-7)
    # The other buckets are as unlikely as the binomial's large deviations make them.
    for cells, share in ((logs[:3], 0.3), (logs[6:], 0.5)):
        assert logsumexp(cells) == pytest.approx(-1e9 * stats.entropy([share, 1 - share], [0.45, 0.55]), 1e-4)


@pytest.mark.parametrize("tau", [0.1, 0.6])
def test_many_censored_rows_match_the_recursion_far_into_the_tails(tau, monkeypatch):
    counts, alpha = counts_of(*design("censored", 900, np.random.default_rng(0))), np.full(48, 0.05)
    found = ThetaPrior(alpha).log_table(counts, tau)
    monkeypatch.setattr(group_counts, "MOST_IN_RECURSION", 1000)
    expected = ThetaPrior(alpha).log_table(counts, tau)
    held = expected > expected.max() - 400
    assert np.ptp(expected[held]) > 100
    np.testing.assert_allclose(found[held], expected[held], rtol=0, atol=1e-8)


def likelihood_by_meijer_g(alpha, exact, at_risk, tau):
    """The hazards are independent betas, and the distribution of a product of betas is Meijer's G function."""
    later = alpha[::-1].cumsum()[::-1] - alpha
    a, b = (alpha + exact)[:-1], (later + at_risk - exact)[:-1]
    reached = []
    for size in range(1, len(alpha)):
        scale = mpmath.fprod(mpmath.rf(b[j], a[j]) for j in range(size))
        reached.append(scale * mpmath.meijerg([[1], list((a + b)[:size])], [list(b[:size]), [0]], 1 - tau))
    evidence = np.exp(np.sum(special.betaln(a, b) - special.betaln(alpha[:-1], later[:-1])))
    return evidence * np.diff(np.array([0, *reached, 1])).astype(float) / enumeration.cells(alpha, tau)


@pytest.mark.parametrize("seed", range(8))
def test_delayed_entry_with_any_weights_matches_meijers_g(seed):
    rng = np.random.default_rng(seed)
    alpha, tau = 10 ** rng.uniform(-2, 0.5, 5), rng.uniform(0.2, 0.8)
    entry, value = np.sort(rng.integers(5, size=(2, 12)), axis=0)
    is_exact, weight = rng.random(12) < 0.7, rng.lognormal(size=12) if seed % 2 else np.ones(12)
    exact, cells = np.bincount(value, weight * is_exact, 5), np.arange(5)[:, None]
    at_risk = ((entry <= cells) & (cells < value + is_exact)) @ weight
    intervals = [(cell, 4, size) for cell, size in zip(value, weight * ~is_exact, strict=True)]
    intervals += [(cell, 4, -size) for cell, size in zip(entry, weight, strict=True) if cell]
    with mpmath.workdps(30):
        expected = likelihood_by_meijer_g(alpha, exact, at_risk, tau)
    found = ThetaPrior(alpha).log_table(counts_of(exact, intervals), tau)[0]
    np.testing.assert_allclose(found, np.log(expected), rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("rows", "error"), [(0.4, 2e-3), (2.5, 1e-3), (17.5, 1e-4), (44.5, 1e-9), (700.25, 1e-9)]
)
def test_a_fractional_bucket_matches_quadrature(rows, error):
    alpha, exact, tau = np.array([1.3, 0.7, 1.2]), np.array([0, 0, 3.5]), 0.5
    bucket = stats.beta(2 + rows, 4.7)
    first = integrate.quad(
        lambda share: bucket.pdf(share) * special.betaincc(1.3, 0.7, tau / share),
        tau,
        1,
        epsabs=1e-12,
        limit=200,
    )[0]
    # A left-censored group is turned round, so one more cell keeps this bucket off the spine.
    alpha, exact = np.array([1e-13, *alpha]), np.array([0, *exact])
    found = np.exp(log_posterior(alpha, counts_of(exact, [(1, 2, rows)]), tau))
    np.testing.assert_allclose(found[1:], [first, bucket.sf(tau) - first, bucket.cdf(tau)], atol=error)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("n_rows", [30, 3000, 10**7])
def test_the_table_matches_free_draws(name, n_rows):
    rng = np.random.default_rng(1)
    counts, prior = counts_of(*design(name, n_rows, rng)), ThetaPrior(np.full(48, 0.1))
    theta = np.exp(free_log_theta(prior, counts, 10_000, rng))
    # A level on a cut, where the answer turns on every row.
    tau = np.median(theta[:, :21].sum(axis=1))
    logs = log_posterior(prior, counts, tau)
    assert np.isfinite(logs).all()
    assert_frequencies(quantile_cell(theta, tau), np.exp(logs))


def bell_shapes(n_cells, mass):
    bells = softmax(-0.5 * (np.linspace(-3, 3, n_cells) - np.linspace(-0.6, 0.6, 5)[:, None]) ** 2, axis=1)
    return ThetaPrior(np.full(n_cells, 3 / n_cells), mass * bells, np.full(5, 0.18), 2 * mass)


def test_shapes_match_enumeration_with_their_tempering():
    rng, prior = np.random.default_rng(2), bell_shapes(6, 7)
    alphas, shares = np.vstack([prior.alpha, prior.shapes]), np.append(0.1, prior.share)
    for _ in range(8):
        exact, intervals = rng.poisson(1, 6), [(*ends, 1) for ends in random_ranges(rng, 6, 4)]
        expected = enumeration.mixture_likelihood(exact, alphas, shares, 0.4, row_weights(intervals, 6))
        found = np.exp(prior.log_table(counts_of(exact, intervals), 0.4)[0])
        chances = np.exp(prior.log_cells(0.4)[0]) / (expected @ np.exp(prior.log_cells(0.4)[0]))
        np.testing.assert_allclose(found * chances, expected * chances, atol=2e-6)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize(("n_rows", "scale"), [(20, 1), (60, 0.37), (500, 1), (30_000, 1), (10**8, 1)])
def test_shapes_match_their_exact_tables_one_by_one(name, n_rows, scale):
    rng, prior = np.random.default_rng(3), bell_shapes(48, 40)
    exact, intervals = design(name, n_rows, rng)
    counts = counts_of(scale * exact, [(first, last, scale * weight) for first, last, weight in intervals])
    theta = np.exp(free_log_theta(prior, counts, 1, rng)[0])
    [(_, turned, facing)] = counts.facing_right()
    seen = ThetaPrior(prior.alpha, facing.cells(prior.shapes), prior.share, prior.tempering)
    log_shares = np.append(
        np.log(0.1), np.log(prior.share) + seen.log_tilts(turned, seen.log_evidences(turned))
    )
    for tau in (theta[:21].sum(), theta[:24].sum(), 0.93):
        each = [ThetaPrior(alpha) for alpha in (prior.alpha, *prior.shapes)]
        joints = np.vstack([one.log_table(counts, tau) + one.log_cells(tau) for one in each])
        found = log_posterior(prior, counts, tau)
        assert np.isfinite(found).all()
        error = 1e-5 if name in ("censored", "entry") else 1e-3
        np.testing.assert_allclose(
            np.exp(found), softmax(logsumexp(joints.T + log_shares, axis=1)), atol=error
        )


def test_an_entry_cancels_a_row_censored_at_the_same_cell():
    prior, exact = bell_shapes(6, 7), [1, 0, 2, 4, 1, 3]
    cancelled = counts_of(exact, [(2, 5, 3), (2, 5, -3)])
    for one in (ThetaPrior(prior.alpha), ThetaPrior(prior.alpha, prior.shapes, prior.share, 1e12)):
        np.testing.assert_allclose(
            one.log_table(cancelled, 0.5), one.log_table(counts_of(exact, []), 0.5), atol=1e-3
        )


def test_tails_beyond_a_double_are_near_the_exact_ones():
    # With the rows censored at the first cell that has any mass, the posterior is a plain Dirichlet.
    alpha, exact = np.array([1e-12, *np.full(30, 0.2)]), np.array([0, *np.full(30, 40_000)])
    found = log_posterior(alpha, counts_of(exact, [(1, 30, 500)]), 0.3)[1:]
    expected = log_posterior(alpha[1:], counts_of(exact[1:], []), 0.3)
    assert expected.min() < -1e5
    np.testing.assert_allclose(found, expected, rtol=0.03, atol=1e-8)
