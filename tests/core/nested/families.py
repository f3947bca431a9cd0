"""Groups with intervals that do not cross. An interval is (first cell, last cell, weight); an entry's is negative."""

import numpy as np

from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.theta_prior import ThetaPrior
from tests import enumeration


def counts_of(exact, intervals):
    n_cells = len(exact)
    kinds = {name: np.zeros(n_cells) for name in ("right", "left", "opened", "closed", "entered")}
    for first, last, weight in intervals:
        if last == n_cells - 1:
            kinds["right" if weight > 0 else "entered"][first] += abs(weight)
        elif first == 0:
            kinds["left"][last] += weight
        else:
            kinds["opened"][first] += weight
            kinds["closed"][last] += weight
    return GroupCounts.of(exact, **kinds)


def cross(one, other):
    (a, b), (c, d) = sorted([one, other])
    return a < c <= b < d


def random_ranges(rng, n_cells, size):
    """Up to ``size`` distinct ranges, about a third of them reaching the top."""
    ranges = []
    for _ in range(5 * size):
        first, last = sorted(rng.integers(n_cells, size=2).tolist())
        new = (first, n_cells - 1 if rng.random() < 0.3 else last)
        if len(ranges) < size and new != (0, n_cells - 1) and not any(cross(new, old) for old in ranges):
            ranges.append(new)
    return sorted(set(ranges))


def row_weights(intervals, n_cells):
    rows = [(first, last) for first, last, weight in intervals for _ in range(weight)]
    return enumeration.interval_weights(rows, n_cells)


def log_posterior(prior, counts, tau):
    """Of the quantile's cell, with no prior on it but the one that ``prior`` implies."""
    prior = ThetaPrior.of(prior)
    joint = (prior.log_table(counts, tau) + prior.log_cells(tau))[0]
    return joint - joint.max() - np.log(np.exp(joint - joint.max()).sum())


def design(name, n_rows, rng, n_cells=48):
    """Exact counts and intervals of a bell-shaped sample, as a study of this kind would record it."""
    chances = np.exp(-0.5 * np.linspace(-3, 3, n_cells) ** 2)
    values, top = rng.multinomial(n_rows, chances / chances.sum()), n_cells - 1
    hidden, starts = rng.binomial(values, 0.4), np.arange(0, n_cells, 6)
    exact, buckets = values - hidden, np.add.reduceat(hidden, starts)
    limits = np.maximum(np.arange(n_cells) - 5, 0)
    histogram = [(start, start + 5, size) for start, size in zip(starts, buckets, strict=True)]
    censored = [(limit, top, size) for limit, size in zip(limits, hidden, strict=True)]
    entries = [(max(cell - 14, 0), top, -size) for cell, size in enumerate(values)]
    drop_outs = [(start, top, size // 2) for start, size in zip(starts[:-2], buckets[2:], strict=True)]
    return {
        "histogram": (0 * exact, histogram),
        "visits": (0 * exact, histogram + drop_outs),
        "bands within bands": (exact // 50, [*histogram, (19, 22, 2), (18, 29, n_rows // 5), (20, 21, 1)]),
        "two limits": (exact, [(0, 21, hidden[:22].sum()), (0, 12, 3), (26, top, hidden[26:].sum())]),
        "censored": (exact, censored),
        "entry": (exact, censored + entries),
    }[name]


DESIGNS = ["histogram", "visits", "bands within bands", "two limits", "censored", "entry"]
