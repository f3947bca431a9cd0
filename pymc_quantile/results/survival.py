"""Draws of a group's share of values from a few cells on, given its rows alone, with no draw of all of θ.

With exact values, censoring on one side and late entry, the hazards under each Dirichlet are independent betas.
Their product between two cuts is one beta unless rows are lost or enter there, and is then matched to one by its
moments. A *cut* c lies between cells c − 1 and c.
"""

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints, Mask, as_floats, as_ints, kernel
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.results.empirical import row_counts
from pymc_quantile.results.posterior import Posterior

_TINY = 1e-200


@kernel
def _matched_beta(mass: Floats, events: Floats, lost: Floats, stops: Ints) -> tuple[float, float]:
    """The beta of the share that ends between the first stop and the last. Arrays are sums from each cut on."""
    ended, survived, excess = 0.0, 1.0, 0.0  # the last is the variance of `survived` over its square
    for step in range(len(stops) - 1):
        start, end = stops[step], stops[step + 1]
        own = max(mass[start] - mass[end], _TINY) + (events[start] - events[end])
        beyond = max(mass[end], _TINY) + max(events[end] + lost[end], 0.0)
        if len(stops) == 2:
            return own, beyond
        ended += survived * own / (own + beyond)
        survived *= beyond / (own + beyond)
        excess += (1.0 + excess) * own / (beyond * (own + beyond + 1.0))
    total = ended / (survived * excess) - 1.0
    total = total if total > _TINY else _TINY
    return ended * total, survived * total


@kernel
def _thin(own: float, beyond: float, rng: Generator, before: Floats, after: Floats) -> None:
    for draw in range(len(after)):
        kept = rng.standard_gamma(beyond)
        total = kept + rng.standard_gamma(own)
        share = kept / total if total > 0.0 else 1.0 * (rng.random() * (own + beyond) < beyond)
        after[draw] = before[draw] * share


@kernel
def _fill_survival(
    common: Floats, shapes: Floats, chances: Floats, rows: Floats, cuts: Ints, rng: Generator, out: Floats
) -> None:
    """One group's draws, cuts by draws. Each Dirichlet gets its share of them, to the nearest whole one."""
    events, lost = rows[0], rows[1]
    is_stop = np.zeros(len(events), np.bool_)
    is_stop[:-1] = lost[:-1] != lost[1:]
    is_stop[0] = True
    is_stop[cuts] = True
    stops = np.flatnonzero(is_stop)
    places = np.searchsorted(stops, cuts)
    n_draws = out.shape[1]
    whole = np.ones(n_draws)
    through = np.cumsum(chances)
    offset = rng.random()
    first = 0
    for choice in range(len(chances)):
        last = min(int(through[choice] / through[-1] * n_draws + offset), n_draws)
        if last == first:
            continue
        mass = common if choice == 0 else shapes[choice - 1]
        before, start = whole[first:last], 0
        for cut in range(len(cuts)):
            after = out[cut, first:last]
            if places[cut] == start:
                after[:] = before
            elif cuts[cut] == len(events) - 1:
                after[:] = 0.0
            else:
                own, beyond = _matched_beta(mass, events, lost, stops[start : places[cut] + 1])
                _thin(own, beyond, rng, before, after)
            before, start = after, places[cut]
        first = last


def sums_onward(values: Floats) -> Floats:
    """The sums from each cut on, the last of which is zero."""
    out = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values[..., ::-1], axis=-1, out=out[..., -2::-1])
    return out


def cuts_near(probability: Floats, shares: Floats) -> Ints:
    """(..., share): the cut below which the probability is nearest to each share."""
    halfway = probability.cumsum(axis=-1) - probability / 2
    return np.stack([(halfway < share).sum(axis=-1) for share in shares], axis=-1)


def _draw_side(
    prior: ThetaPrior, counts: GroupCounts, cuts: Ints, step: int, size: int, rng: Generator
) -> Floats:
    """A ``step`` of −1 reads the support downwards, for left-censored groups."""
    chances = as_floats(prior.component_chances(counts))
    if step < 0:
        counts, cuts = counts.mirrored(), counts.exact.shape[1] - cuts
    common = sums_onward(np.atleast_2d(prior.alpha)[:, ::step])
    shapes = sums_onward(prior.shapes[:, ::step])
    rows = sums_onward(np.stack([counts.exact, counts.right - counts.entered], axis=1))
    order = cuts.argsort(axis=1)
    rising = as_ints(np.take_along_axis(cuts, order, axis=1))
    out, drawn = np.empty((*cuts.shape, size)), np.empty((cuts.shape[1], size))
    for group, own in enumerate(out):
        _fill_survival(
            common[group % len(common)], shapes, chances[group], rows[group], rising[group], rng, drawn
        )
        own[order[group]] = drawn
    return out if step > 0 else 1 - out


def draw_survival(posterior: Posterior, cuts: Ints, size: int, rng: Generator) -> tuple[Floats, Mask]:
    """(group, cut, draw) shares of values beyond each group's own cuts, and the groups that got them.

    Those with intervals, censoring on both sides, noise or a random α get none.
    """
    data, prior = posterior.require_data("Drawing θ"), posterior.theta_prior
    out = np.zeros((*cuts.shape, size))
    if prior is None:
        return out, np.zeros(len(cuts), bool)
    counts = row_counts(data)
    has_left, has_right = counts.left.any(axis=1), counts.right.any(axis=1) | counts.entered.any(axis=1)
    is_noisy = (data.n_censored > 0) & (data.censored.likelihood is not None)
    is_drawn = ~(counts.opened.any(axis=1) | (has_left & has_right) | is_noisy)
    for step, chosen in ((1, is_drawn & ~has_left), (-1, is_drawn & has_left)):
        if chosen.any():
            out[chosen] = _draw_side(prior.take(chosen), counts.take(chosen), cuts[chosen], step, size, rng)
    return out, is_drawn
