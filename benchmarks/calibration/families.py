"""Simulated tables. A family draws each group's parameters and returns its quantile function."""

import enum
import zlib
from typing import NamedTuple

import numpy as np
from scipy import special, stats

N_GROUPS = 60
# From 1 to 1,000 rows, with a median of 10.
SIZES = np.exp(np.log(10) + 1.3 * special.ndtri((np.arange(N_GROUPS) + 0.5) / N_GROUPS)).round().astype(int)
SIZES[0], SIZES[-1] = 1, 1000


def lognormal(rng):
    centre, spread = rng.normal(0, 0.5), rng.uniform(0.4, 1.0)
    return lambda u: np.exp(centre + spread * special.ndtri(u))


def student(rng):
    centre, scale, freedom = rng.normal(0, 1), rng.lognormal(0, 0.3), rng.uniform(2.5, 5)
    return lambda u: centre + scale * special.stdtrit(freedom, u)


def two_humps(rng):
    centre, gap, share, scale = (
        rng.normal(0, 1),
        rng.uniform(3, 6),
        rng.uniform(0.2, 0.5),
        rng.lognormal(0, 0.2),
    )
    x = np.linspace(-7, gap + 7, 4000)
    cdf = (1 - share) * special.ndtr(x) + share * special.ndtr(x - gap)
    return lambda u: centre + scale * np.interp(u, cdf, x)


def negative(rng):
    top, shape, scale = rng.normal(-20, 2), rng.uniform(1.5, 4), rng.lognormal(0.7, 0.3)
    return lambda u: top - scale * special.gammainccinv(shape, u)


def many_zeros(rng):
    zeros, mean, shape = rng.uniform(0.2, 0.6), rng.lognormal(1.5, 0.5), rng.uniform(1, 3)
    cdf = zeros + (1 - zeros) * stats.nbinom.cdf(np.arange(2000), shape, shape / (shape + mean))
    return lambda u: np.searchsorted(cdf, u).astype(float)


def far_apart(rng):
    centre, scale = rng.normal(50, 3), rng.lognormal(0, 0.3)
    return lambda u: centre + scale * special.ndtri(u)


def alike(rng):
    scale, shape = rng.lognormal(0, 0.15), rng.uniform(1.6, 2.4)
    return lambda u: scale * special.gammaincinv(shape, u)


def skewed_apart(rng):
    centre, spread = rng.normal(0, 0.8), rng.uniform(0.3, 0.8)
    return lambda u: np.exp(centre + spread * special.ndtri(u))


def mixed_scales(rng):
    centre, scale = rng.normal(0, 0.5), rng.lognormal(0, 0.8)
    return lambda u: centre + scale * special.logit(u)


def weibull(rng):
    scale, shape = rng.lognormal(5, 0.4), rng.uniform(0.8, 2)
    return lambda u: scale * (-np.log1p(-u)) ** (1 / shape)


def pareto(rng):
    scale, index = rng.lognormal(0, 0.4), rng.uniform(2, 4)
    return lambda u: scale * ((1 - u) ** (-1 / index) - 1)


def bounded(rng):
    a, b = rng.lognormal(0.7, 0.4, 2)
    return lambda u: special.betaincinv(a, b, u)


def two_kinds(rng):
    centre, scale = rng.normal(3 * (rng.random() < 0.3), 0.4), rng.lognormal(0, 0.25)
    return lambda u: centre - scale * np.log(-np.log(u))


def uniform(rng):
    start, width = rng.normal(0, 0.3), rng.lognormal(0, 0.3)
    return lambda u: start + width * u


def poisson(rng):
    cdf = stats.poisson.cdf(np.arange(300), rng.lognormal(1.2, 0.5))
    return lambda u: np.searchsorted(cdf, u).astype(float)


def log_logistic(rng):
    scale, shape = rng.lognormal(3, 0.5), rng.uniform(2.5, 5)
    return lambda u: scale * (u / (1 - u)) ** (1 / shape)


def delays(rng):
    centre, scale = rng.normal(-5, 4), rng.lognormal(2.3, 0.25)
    late, wait = rng.uniform(0.1, 0.35), rng.lognormal(3.7, 0.3)
    x = np.linspace(-7 * scale, 14 * wait, 8000)
    cdf = (1 - late) * special.ndtr(x / scale) - late * np.expm1(-np.maximum(x, 0) / wait)
    return lambda u: centre + np.interp(u, cdf, x)


def either_skew(rng):
    centre, scale, skew = rng.normal(0, 1), rng.lognormal(0, 0.3), rng.normal(0, 0.5)
    return lambda u: centre + scale * np.sinh(np.arcsinh(special.ndtri(u)) + skew)


def fixed_humps(rng):
    slow, low, high = rng.beta(3, 5), rng.normal(0, 0.15), rng.normal(2, 0.2)
    x = np.linspace(-4, 6, 4000)
    cdf = (1 - slow) * special.ndtr((x - low) / 0.35) + slow * special.ndtr((x - high) / 0.45)
    return lambda u: np.exp(np.interp(u, cdf, x))


def stray_groups(rng):
    centre, scale = 0.7 * rng.standard_t(3), rng.lognormal(0, 0.4)
    return lambda u: centre - scale * np.sign(u - 0.5) * np.log1p(-np.abs(2 * u - 1))


def wearing_out(rng):
    rate, ageing = rng.lognormal(-4, 0.7), rng.uniform(0.06, 0.12)
    return lambda u: np.log1p(-ageing / rate * np.log1p(-u)) / ageing


def overdispersed(rng):
    mean, shape = rng.lognormal(2, 0.6), rng.uniform(0.7, 4)
    cdf = stats.nbinom.cdf(np.arange(5000), shape, shape / (shape + mean))
    return lambda u: np.searchsorted(cdf, u).astype(float)


def waiting(rng):
    mean, shape = rng.lognormal(3, 0.45), rng.lognormal(0.7, 0.6)
    return lambda u: mean / shape * special.gammaincinv(shape, u)


def contaminated(rng):
    centre, scale, wild = rng.normal(0, 0.8), rng.lognormal(0, 0.25), rng.uniform(0.03, 0.15)
    x = np.linspace(-35, 35, 14001)
    cdf = (1 - wild) * special.ndtr(x) + wild * special.ndtr(x / 5)
    return lambda u: centre + scale * np.interp(u, cdf, x)


def marks(rng):
    centre, spread = rng.normal(1, 0.6), rng.uniform(0.6, 1.3)
    return lambda u: 100 * special.expit(centre + spread * special.ndtri(u))


def incomes(rng):
    scale, c, k = rng.lognormal(10.5, 0.35), rng.uniform(2, 3.5), rng.uniform(1, 2)
    return lambda u: scale * ((1 - u) ** (-1 / k) - 1) ** (1 / c)


def triangular(rng):
    start, width, peak = rng.normal(0, 0.25), rng.lognormal(0, 0.25), rng.uniform(0.1, 0.9)
    return lambda u: start + width * stats.triang.ppf(u, peak)


def successes(rng):
    chance, evenness = rng.beta(4, 6), rng.uniform(5, 30)
    cdf = stats.betabinom.cdf(np.arange(20), 20, evenness * chance, evenness * (1 - chance))
    return lambda u: np.searchsorted(cdf, u).astype(float)


TUNING = (
    *(lognormal, student, two_humps, negative, many_zeros, far_apart, alike, skewed_apart, mixed_scales),
    *(weibull, pareto, bounded, two_kinds, uniform, poisson),
    *(log_logistic, delays, either_skew, fixed_humps, stray_groups, wearing_out, overdispersed),
)
# No default is chosen on these.
HELD_OUT = (waiting, contaminated, marks, incomes, triangular, successes)
FAMILIES = {family.__name__: family for family in TUNING + HELD_OUT}
COUNTS = ("many_zeros", "poisson", "overdispersed", "successes")


class Censoring(enum.IntEnum):
    """Where a row's limit comes from. Either way, a continuous value passes it with probability 0.3."""

    NONE = 0
    OWN = 1  # its own group's distribution, so every group loses its upper tail
    SHARED = 2  # all groups together, as with staggered entry to one trial, so high groups lose most


class Table(NamedTuple):
    """Rows of one replicate, and each group's true quantile function."""

    value: np.ndarray
    group: np.ndarray
    censored: np.ndarray
    quantile_functions: list

    def truth(self, tau):
        return np.array([quantile(tau) for quantile in self.quantile_functions])


def simulate(family, replicate, censoring, sizes=SIZES):
    """One table, which depends on nothing but the arguments."""
    rng = np.random.default_rng([zlib.crc32(family.encode()), replicate])
    functions = [FAMILIES[family](rng) for _ in sizes]
    values, limits = [], []
    for quantile, size in zip(functions, sizes, strict=True):
        values.append(quantile(rng.random(size)))
        limits.append(quantile(rng.random(size) ** (3 / 7)))
    value, limit = np.concatenate(values), np.concatenate(limits)
    if censoring == Censoring.SHARED:
        pool = np.concatenate([q(rng.random(20 * size)) for q, size in zip(functions, sizes, strict=True)])
        limit = np.quantile(pool, rng.random(len(value)) ** (3 / 7), method="inverted_cdf")
    limit = limit + (family in COUNTS)
    censored = (value >= limit) & (censoring != Censoring.NONE)
    return Table(
        np.where(censored, limit, value), np.repeat(np.arange(len(sizes)), sizes), censored, functions
    )
