"""Tables that no one shape fits, and smooth curves. Each is a function of a generator and a level.

Each has a known conditional quantile that follows its formula at the levels listed with it.
"""

import numpy as np
import pandas as pd
from scipy import optimize, stats

from benchmarks.regression.designs import Layout, Table


def _table(formula, columns, coefficients, quantiles, factors=(), **options):
    frame = pd.DataFrame(columns)
    layout = Layout(formula, frame, {}, "", dict.fromkeys(factors), **options)
    return Table(layout, frame, lambda _: (coefficients, np.asarray(quantiles)))


def _two_humps(tau, share, gap):
    def excess(e):
        return (1 - share) * stats.norm.cdf(e) + share * stats.norm.cdf(e - gap) - tau

    return optimize.brentq(excess, -10, gap + 10)


def envelope(rng, tau):
    """30% of 300 rows lie along a line, and the rest are flat below it."""
    x, is_flat = rng.uniform(0, 10, 300), rng.random(300) < 0.7
    y = np.where(is_flat, rng.uniform(0, 8, 300), 50 - 4 * x + rng.normal(size=300))
    top = 50 + stats.norm.ppf((tau - 0.7) / 0.3)
    return _table("y ~ x", {"x": x, "y": y}, {"Intercept": top, "x": -4}, top - 4 * x)


def upper_hump(rng, tau, n_rows=400, share=0.2):
    """A fifth of 400 rows lie 50 standard deviations higher."""
    x = rng.normal(size=n_rows)
    y = 2 * x + rng.normal(size=n_rows) + 50 * (rng.random(n_rows) < share)
    top = _two_humps(tau, share, 50)
    return _table("y ~ x", {"x": x, "y": y}, {"Intercept": top, "x": 2}, top + 2 * x)


def wide_humps(rng, tau):
    """40% of 200 rows do."""
    return upper_hump(rng, tau, 200, 0.4)


def thin_hump(rng, tau):
    """14% of 400 rows do, so the gap is only two standard errors below the 0.9 quantile."""
    return upper_hump(rng, tau, 400, 0.14)


def skewed_covariate(rng, tau):
    """The spread of 2,000 rows is in proportion to a lognormal covariate."""
    x, slope = rng.lognormal(0, 1.5, 2000), 1 + stats.norm.ppf(tau)
    return _table(
        "y ~ x", {"x": x, "y": x + x * rng.normal(size=2000)}, {"Intercept": 0, "x": slope}, slope * x
    )


def tail_groups(rng, tau, n_groups=8, size=200, shift_scale=0.0):
    """8 groups of 200 differ only in their upper tails."""
    group = np.repeat(np.arange(n_groups), size)
    x, e = rng.normal(size=(2, len(group)))
    stretch, shift = rng.uniform(0, 6, n_groups)[group], rng.normal(0, shift_scale, n_groups)[group]
    z = stats.norm.ppf(tau)
    columns = {"x": x, "g": group, "y": x + shift + e + stretch * np.maximum(e - 0.7, 0)}
    coefficients = {"Intercept": z + 3 * max(z - 0.7, 0), "x": 1}
    return _table("y ~ x + (1|g)", columns, coefficients, x + shift + z + stretch * max(z - 0.7, 0), "g")


def small_tail_groups(rng, tau):
    """30 groups of 30 differ in their upper tails and by a shift."""
    return tail_groups(rng, tau, 30, 30, 1.0)


def humps_in_groups(rng, tau):
    """40 groups of 15 have errors with two humps, 6 standard deviations apart."""
    group, x = np.repeat(np.arange(40), 15), rng.normal(size=600)
    middle, top = x + rng.normal(size=40)[group], _two_humps(tau, 0.3, 6)
    y = middle + rng.normal(size=600) + 6 * (rng.random(600) < 0.3)
    return _table(
        "y ~ x + (1|g)", {"x": x, "g": group, "y": y}, {"Intercept": top, "x": 1}, middle + top, "g"
    )


def unlike_arms(rng, tau):
    """Two arms of 250 have survival times of different forms, of which 40% are censored."""
    arm, x = np.arange(500) % 2, rng.normal(size=500)
    laws = stats.weibull_min(2.5), stats.lognorm(1.0)
    time = np.where(arm, *(law.rvs(500, rng) for law in laws[::-1])) * np.exp(0.3 * x)
    limit, (first, second) = rng.exponential(2.0, 500), np.log([law.ppf(tau) for law in laws])
    columns = {"arm": arm, "x": x, "y": np.minimum(time, limit), "event": time <= limit}
    coefficients = {"Intercept": first, "arm": second - first, "x": 0.3}
    quantiles = np.where(arm, second, first) + 0.3 * x
    return _table("y ~ arm + x", columns, coefficients, quantiles, link="log", censored=True)


def _curve(rng, tau, middle, spread=np.ones_like, error=stats.gumbel_r):
    x = rng.random(500)
    y = middle(x) + 0.5 * spread(x) * error.rvs(size=500, random_state=rng)
    return _table("y ~ s(x)", {"x": x, "y": y}, {}, middle(x) + 0.5 * spread(x) * error.ppf(tau))


def wave(rng, tau):
    return _curve(rng, tau, lambda x: np.sin(4 * np.pi * x))


def spurt(rng, tau):
    return _curve(rng, tau, lambda x: 3 * x + 2 / (1 + np.exp(-25 * (x - 0.6))), error=stats.norm)


def straight(rng, tau):
    return _curve(rng, tau, lambda x: 2 * x, error=stats.t(4))


def changing_spread(rng, tau):
    return _curve(rng, tau, lambda x: 4 * (x - 0.5) ** 2, lambda x: 1 + 0.7 * np.sin(2 * np.pi * x))


def wave_in_groups(rng, tau):
    """25 groups of 20 share a wave, on the log scale, and a quarter of the rows are censored."""
    group, x = np.repeat(np.arange(25), 20), rng.random(500)
    middle = np.sin(2 * np.pi * x) + rng.normal(0, 0.4, 25)[group]
    y, limit = middle + 0.5 * rng.normal(size=500), middle + rng.normal(0.75, 1, 500)
    columns = {"x": x, "g": group, "y": np.exp(np.minimum(y, limit)), "event": y <= limit}
    quantiles = middle + 0.5 * stats.norm.ppf(tau)
    return _table("y ~ s(x) + (1|g)", columns, {}, quantiles, "g", link="log", censored=True)


HARD = {
    envelope: (0.9,),
    upper_hump: (0.5, 0.9),
    wide_humps: (0.3, 0.85),
    thin_hump: (0.9,),
    skewed_covariate: (0.1, 0.9),
    tail_groups: (0.9,),
    small_tail_groups: (0.9,),
    humps_in_groups: (0.4, 0.9),
    unlike_arms: (0.25, 0.5),
}
CURVES = dict.fromkeys((wave, spurt, straight, changing_spread, wave_in_groups), (0.5, 0.9))
