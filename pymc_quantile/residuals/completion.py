"""The steps of a stochastic EM algorithm that fill in what was not seen: censored values and groups' shifts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_quantile.core import tilted
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.tilted import Curves
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.residuals.smoother import Grouping

# An incomplete row is split into copies, as many as the table would have if all its rows were.
_COPIES = 2000
_GOLDEN = (np.sqrt(5) - 1) / 2
# A row with delayed entry stands for at most this many that never entered.
_MOST_UNSEEN = 20.0
_METROPOLIS_STEPS = 4


class Values(NamedTuple):
    """Rows whose values are all known."""

    pattern: Ints
    value: Floats
    weight: Floats


def _heights_between(tau: float, start: Floats, end: Floats, share: Floats) -> Floats:
    """Quantiles of the Laplace law cut to intervals. Its tails have no memory, so remote ones are first moved in."""
    moved = np.maximum(start, 0) + np.minimum(end, 0)
    first, last = tilted.laplace_cdf(tau, start - moved), tilted.laplace_cdf(tau, end - moved)
    return moved + tilted.laplace_height(tau, first + share * (last - first))


def complete(rows: PatternRows, make_curves: Callable[[], Curves], tau: float, turn: int) -> Values:
    """Replace incomplete rows by evenly spread draws from their curves, and add the rows that entry kept out."""
    exact, entered = rows.lower == rows.upper, rows.take(np.isfinite(rows.entry))
    seen = Values(rows.pattern[exact], rows.lower[exact], rows.weight[exact])
    if exact.all() and not len(entered.pattern):
        return seen
    curves = make_curves()
    early = tilted.laplace_cdf(tau, tilted.height(curves.take(entered.pattern), tau, entered.entry)[0])
    odds = early / np.maximum(1 - early, 1 / _MOST_UNSEEN)
    never = np.full(len(odds), -np.inf)
    unseen = rows.take(~exact).followed_by(
        PatternRows(entered.pattern, never, entered.entry, never, entered.weight * odds)
    )
    own = curves.take(unseen.pattern)
    start, end = tilted.height(own, tau, unseen.lower)[0], tilted.height(own, tau, unseen.upper)[0]
    # Neighbours get shares that are far apart, which leaves much less noise than random ones would.
    order = np.lexsort((end, start))
    copies = np.ceil(unseen.weight * _COPIES / rows.weight.sum()).astype(int)
    row = np.repeat(order, copies[order])
    share = ((np.arange(len(row)) + 0.5) * _GOLDEN + turn * np.sqrt(2)) % 1
    value = tilted.value_at(own.take(row), tau, _heights_between(tau, start[row], end[row], share))
    drawn = Values(unseen.pattern[row], value, unseen.weight[row] / copies[row])
    return Values(*map(np.concatenate, zip(seen, drawn, strict=True)))  # type: ignore[arg-type]


def draw_shifts(
    rows: PatternRows,
    curves: Curves,
    tau: float,
    grouping: Grouping,
    shifts: Floats,
    variance: float,
    errors: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Metropolis steps for one factor's shifts, which ``curves`` include. ``errors`` are their rough variances."""
    own = curves.take(rows.pattern)
    codes, values = grouping.codes[rows.pattern], grouping.values[rows.pattern]
    is_complete = (rows.lower == rows.upper).all() and np.isinf(rows.entry).all()

    def log_posterior(proposal: Floats) -> Floats:
        moved = own.moved((proposal - shifts)[codes] * values)
        if is_complete:
            height, slope = tilted.height(moved, tau, rows.lower)
            terms = np.log(slope) - tilted.check_loss(tau, height)
        else:
            terms = tilted.log_likelihood(moved, tau, moved.centre, rows.lower, rows.upper, rows.entry)
        return np.bincount(codes, terms * rows.weight, len(shifts)) - proposal**2 / (2 * variance)

    current, logs = shifts, log_posterior(shifts)
    for _ in range(_METROPOLIS_STEPS):
        # 2.4 standard deviations is the best step for a normal target (Gelman, Roberts and Gilks, 1996).
        proposal = current + 2.4 * np.sqrt(errors) * rng.normal(size=len(shifts))
        proposed = log_posterior(proposal)
        accepted = proposed - logs > -rng.exponential(size=len(shifts))
        current, logs = np.where(accepted, proposal, current), np.where(accepted, proposed, logs)
    return current
