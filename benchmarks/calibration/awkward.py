"""Tables that break what the defaults expect, each judged by itself."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import pymc_quantile as pmq


class Design(NamedTuple):
    """``law`` draws one group's quantile function, and ``record`` turns true values into what a table holds."""

    law: Callable
    sizes: list[int]
    levels: tuple[float, ...] = (0.1, 0.5, 0.9)
    record: Callable = lambda value, rng: {"value": value}
    wrong_law: Callable | None = None  # of another table, from which the shapes are learned


def lognormal(sigma, between=0.5, digits=None):
    def law(rng):
        centre = rng.normal(9, between)
        if digits is None:
            return lambda u: np.exp(centre + sigma * special.ndtri(u))
        return lambda u: np.exp(centre + sigma * special.ndtri(u)).round(digits)

    return law


def normal(between, within=1.0, digits=15):
    def law(rng):
        centre = rng.normal(0, between)
        return lambda u: (centre + within * special.ndtri(u)).round(digits)

    return law


def narrow(rng):
    centre = rng.uniform(0, 1000)
    return lambda u: centre + 0.1 * special.ndtri(u)


def log_uniform(rng):
    start = rng.uniform(-12, -8)
    return lambda u: 10 ** (start + 20 * u)


def both_signs(rng):
    centre = rng.normal(0, 1)
    return lambda u: np.sinh(centre + 6 * special.ndtri(u))


def u_shaped(rng):
    a, b = rng.uniform(0.15, 0.5, 2)
    return lambda u: special.betaincinv(a, b, u)


def cauchy(rng):
    centre, scale = rng.normal(0, 1), rng.lognormal(0, 0.5)
    return lambda u: centre + scale * np.tan(np.pi * (u - 0.5))


def rainfall(rng):
    dry, scale = rng.uniform(0.1, 0.7), rng.uniform(1.5, 6)
    return lambda u: (scale * special.gammaincinv(0.7, np.maximum(u - dry, 0) / (1 - dry))).round(1)


def any_form(rng):
    """Groups of one table that share no form."""
    centre, scale = rng.normal(0, 1), rng.lognormal(0, 0.5)
    form = [stats.norm.ppf, stats.expon.ppf, stats.arcsine.ppf, lambda u: special.ndtri(u) + 8 * (u > 0.7)]
    chosen, sign = form[rng.integers(4)], rng.choice([-1, 1])
    return lambda u: centre + scale * sign * chosen(0.5 + sign * (u - 0.5))


def cured(rng):
    share, mean = rng.uniform(0.3, 0.8), rng.lognormal(4, 0.3)
    return lambda u: stats.expon.ppf(np.minimum(u / (1 - share), 1), scale=mean)


def as_differences(value, rng):
    before = rng.uniform(50, 100, len(value)).round(1)
    return {"value": (before + value).round(1) - before}


def with_noisy_zeros(value, rng):
    return {"value": np.where(value == 0, rng.choice([0, 5e-17, -5e-17], len(value)), value)}


def cut_off_at(limit):
    return lambda value, rng: {"value": value.clip(max=limit), "event": value < limit}


MIXED = [2, 5, 10, 20, 50, 200] * 4
TUNING = {
    "file sizes": Design(lognormal(3, digits=0), [200] * 20),
    "lognormal, σ = 2, groups of 1,000": Design(lognormal(2), [1000] * 20),
    "lognormal, σ = 10": Design(lognormal(10), [200] * 20),
    "lognormal, σ = 10, mixed sizes": Design(lognormal(10, 3), MIXED),
    "lognormal, σ = 10, 4 groups of 10": Design(lognormal(10, 3), [10] * 4),
    "lognormal, σ = 3, 10 rows alone": Design(lognormal(3), [10]),
    "differences of readings": Design(normal(0.2, 0.5, 1), [2000] * 12, record=as_differences),
    "rainfall with noisy zeros": Design(rainfall, [60] * 12, record=with_noisy_zeros),
    "narrow groups far apart": Design(narrow, [30] * 100),
    "U-shaped shares": Design(u_shaped, [100] * 20),
    "groups of 10,000": Design(lognormal(1), [10_000] * 10),
    "most are cured": Design(cured, [100] * 12, record=cut_off_at(365)),
    "time-outs": Design(lognormal(2), [200] * 10, (0.5, 0.9, 0.99), cut_off_at(np.exp(11.3))),
    "the 0.999 quantile of 50 rows": Design(lognormal(1.5), [50], (0.999,)),
    "the 0.99 quantile of 100 rows": Design(lognormal(1.5), [100], (0.99,)),
    "shapes from a normal table": Design(any_form, [40, 100, 400] * 6, wrong_law=normal(1)),
    "shapes from a narrower table": Design(normal(1, 2), [20, 100] * 8, wrong_law=normal(0.3, 0.5)),
}
# No default is chosen on these.
HELD_OUT = {
    "20 powers of ten, evenly": Design(log_uniform, [100] * 15),
    "both signs, 14 powers of ten": Design(both_signs, [30, 300] * 8),
    "U-shaped shares, groups of 10,000": Design(u_shaped, [10_000] * 8),
    "U-shaped shares, mixed sizes": Design(u_shaped, MIXED),
    "Cauchy": Design(cauchy, MIXED),
    "groups of any form": Design(any_form, MIXED),
    "narrow groups of 5 far apart": Design(narrow, [5] * 60),
    "the 0.999 quantile of 1,000 rows": Design(lognormal(1), [1000], (0.999,)),
}
DESIGNS = TUNING | HELD_OUT


def _table(design, law, rng):
    functions = [law(rng) for _ in design.sizes]
    value = np.concatenate([f(rng.random(size)) for f, size in zip(functions, design.sizes, strict=True)])
    return design.record(value, rng) | {"group": np.repeat(range(len(functions)), design.sizes)}, functions


def ends(data, levels, seed, **options):
    """The reported median, lower end and upper end, each as levels by groups."""
    quickly = {"draws": 400, "chains": 1, "cores": 1, "keep_draws": False, "progressbar": False}
    idata = pmq.fit(data, tau=list(levels), random_seed=seed, **quickly, **options)
    table = pmq.summary(idata, ci_prob=0.9)
    return np.array(
        [[table.xs(tau, level="tau")[end] for tau in levels] for end in ("median", "lower", "upper")]
    )


def _fit(design, rng, seed):
    columns, functions = _table(design, design.law, rng)
    data, alpha = pmq.tabulate(**columns), None
    if design.wrong_law:
        other, _ = _table(design._replace(sizes=[100] * 20), design.wrong_law, rng)
        other["value"] = other["value"].clip(*data.support[[0, -1]])
        alpha = pmq.learn_shapes(pmq.tabulate(**other, support=data.support))
    return columns, functions, ends(data, design.levels, seed, alpha=alpha)


def run_table(name, replicate):
    """A row for each level: the share of the groups that are covered, and of those with an open end."""
    design, rng = DESIGNS[name], np.random.default_rng([zlib.crc32(name.encode()), replicate])
    _, functions, (_, lower, upper) = _fit(design, rng, replicate)
    truth = np.array([f(np.array(design.levels)) for f in functions]).T
    slack = np.where(np.isfinite(truth), 1e-12 * np.abs(truth), 0)
    covered = (lower <= truth + slack) & (truth - slack <= upper)
    scores = {
        "tau": design.levels,
        "covered": covered.mean(axis=1),
        "open": np.isinf(upper - lower).mean(axis=1),
    }
    return pd.DataFrame({"design": name, "replicate": replicate, **scores})


def run(replicates, names=tuple(DESIGNS)):
    """Tables of few groups are cheap and noisy, so they get more replicates. One of 20 groups gets ``replicates``."""
    times = {name: max(replicates * 20 // max(len(DESIGNS[name].sizes), 2), 2) for name in names}
    return pd.concat([run_table(name, r) for name in names for r in range(times[name])], ignore_index=True)


def score(rows):
    """Coverage for each design and level."""
    by_level = rows.groupby(["design", "tau"], sort=False)
    return by_level.agg(
        coverage=("covered", "mean"), coverage_error=("covered", "sem"), open=("open", "mean")
    ).reset_index()


def _sign_test(replicate):
    """A table of any law and sizes, half of the time under the shapes of another law."""
    rng = np.random.default_rng([200, replicate])
    laws = [
        lognormal(3),
        normal(0.1),
        normal(3),
        log_uniform,
        both_signs,
        u_shaped,
        cauchy,
        rainfall,
        any_form,
    ]
    law, wrong_law = (laws[index] for index in rng.integers(len(laws), size=2))
    sizes = np.exp(rng.uniform(np.log(30), np.log(2000), rng.integers(2, 30))).astype(int)
    design = Design(law, sizes, wrong_law=wrong_law if replicate % 2 else None)
    columns, _, (_, lower, upper) = _fit(design, rng, replicate)
    n_groups = n_rejected = 0
    for group, size in enumerate(sizes):
        rows = columns["value"][columns["group"] == group]
        for level, tau in enumerate(design.levels):
            if size * min(tau, 1 - tau) >= 20:
                too_low = stats.binom.cdf((rows <= upper[level, group]).sum(), size, tau)
                too_high = stats.binom.sf((rows < lower[level, group]).sum() - 1, size, tau)
                n_groups, n_rejected = n_groups + 1, n_rejected + (2 * min(too_low, too_high) < 0.001)
    return {"wrong shapes": bool(design.wrong_law), "groups": n_groups, "rejected": n_rejected}


def sign_tests(replicates):
    """How many groups have 20 rows on each side of a quantile, and how many reject their whole interval at 0.001."""
    return pd.DataFrame(map(_sign_test, range(replicates))).groupby("wrong shapes").sum()
