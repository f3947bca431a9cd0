"""Draws of each group's distribution θ (the paper's Remark 1): whole, or only its shares beyond a few cuts.

A *cut* c lies between cells c − 1 and c. Drawing only those shares takes a small part of the time.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints, Mask, as_floats, as_ints, kernel
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.latent.posterior import draw_group_log_theta
from pymc_quantile.core.likelihood.truncated_dirichlet import draw_log_truncated_dirichlet
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.counting import group_counts, sampled_groups
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.results.blocks import blocks_of, draw_from_rows, sums_onward
from pymc_quantile.results.posterior import ATTACH, Posterior

# Stands in for a Dirichlet weight of 0, and can be multiplied by a count without underflow.
_TINY = 1e-200

# For each group: the Dirichlets that it uses, as sums from each cut on, and where the draws of each one end.
_Choices = Iterator[tuple[Floats, Ints]]


def theta_prior_of(posterior: Posterior, level: int, group: int, samples: Ints) -> ThetaPrior:
    """One group's prior. A random α has a row for each sample."""
    if posterior.theta_prior is not None:
        return posterior.theta_prior.take([group])
    if posterior.random_alpha is None and posterior.draws is None:
        raise ValueError("Drawing θ needs the whole result of `pmq.fit`, not a table of its probabilities.")
    if posterior.random_alpha is None or posterior.draws is None:
        raise ValueError(
            "Drawing θ needs `alpha`, which is random in this model, and its draws are not in the result "
            f"beside those of `k`. To store both, call {ATTACH}."
        )
    _, n_levels, n_groups, _ = posterior.random_alpha.shape
    return ThetaPrior(posterior.random_alpha[samples, level % n_levels, group % n_groups])


def theta_by_group(
    posterior: Posterior, samples: Ints, rng: Generator, n_used: Ints | None = None
) -> Iterator[tuple[int, int, Floats]]:
    """For each group and level: their positions, and θ as samples by support. A group may use only its first few."""
    data = posterior.require_data("Drawing θ")
    for rows in blocks_of(*data.counts.shape):
        part = data.take(rows)
        counts, latent = group_counts(part)
        starts = np.searchsorted(latent.group, np.arange(len(part.groups) + 1))
        for row, group in enumerate(range(rows.start, rows.stop)):
            own = latent.take(np.arange(starts[row], starts[row + 1]))
            used = samples if n_used is None else samples[: n_used[group]]
            for level, tau in enumerate(posterior.levels):
                if posterior.draws is not None:
                    k = posterior.draws[:, :, level, group].ravel()[used]
                else:
                    assert posterior.table is not None
                    [k] = draw_from_rows(posterior.table[level, [group]].astype(np.float64), len(used), rng)
                prior = theta_prior_of(posterior, level, group, used)
                yield level, group, np.exp(draw_group_log_theta(prior, counts.take([row]), own, k, tau, rng))


def new_quantile_cells(mixing: Floats, level: int, samples: Ints, rng: Generator) -> Ints:
    """The quantile of a new group, drawn from each of these samples of π."""
    chains, draws = np.divmod(samples, mixing.shape[1])
    return draw_from_rows(mixing[chains, draws, level].astype(np.float64), 1, rng)[:, 0]


def theta_given_quantile(prior: ThetaPrior, k: Ints, tau: float, rng: Generator) -> Floats:
    """One draw of θ from its prior for each cell of the quantile in ``k``."""
    return np.exp(draw_log_truncated_dirichlet(prior.draw_new_alphas(k, tau, rng), k, tau, rng))


def theta_of_new_group(posterior: Posterior, level: int, samples: Ints, rng: Generator) -> Floats:
    """Samples by support. If the shapes' shares differ by group, a new group gets their mean."""
    k = new_quantile_cells(posterior.require_mixing("A new group")[1], level, samples, rng)
    prior = theta_prior_of(posterior, level, 0, samples)
    if posterior.theta_prior is not None and posterior.theta_prior.share.ndim > 1:
        prior = replace(prior, share=posterior.theta_prior.share.mean(axis=0, keepdims=True))
    return theta_given_quantile(prior, k, posterior.levels[level], rng)


def pooled_theta(posterior: Posterior, draws: int, rng: Generator) -> Floats:
    """(level, draw, support): the distribution of all these groups' values."""
    data = posterior.require_data("`population=True`")
    if data.n_surveyed is not None and data.weights is None and len(data.groups) > 1:
        raise ValueError("`population=True` needs total survey weights, which this result lacks. Fit again.")
    if not data.n_rows.any():
        raise ValueError("`population=True` weighs the groups by their rows, and these have none.")
    out = np.zeros((len(posterior.levels), draws, len(data.support)))
    sizes = data.n_rows if data.weights is None else data.weights
    shares = sizes / sizes.sum()
    for level, group, theta in theta_by_group(posterior, posterior.pick_samples(draws, rng), rng):
        out[level] += shares[group] * theta
    return out


def entrants(data: Tabulation) -> Floats:
    """Groups by cells: the rows that are at risk from each cell on. Without delayed entry, all are from the first."""
    entering = np.zeros(data.counts.shape) if data.entered is None else data.entered.astype(np.float64)
    entering[:, 0] = np.maximum(data.n_rows - entering.sum(axis=1), 0)
    return entering


def replicate(theta: Floats, entering: Ints, rng: Generator) -> Ints:
    """Draws by cells: the uncensored counts of one group's rows, each above its own entry."""
    if not entering[1:].any():
        return rng.multinomial(entering[0], theta / theta.sum(axis=1, keepdims=True))
    onward = sums_onward(theta)[:, :-1]
    hazards = np.divide(theta, onward, out=np.ones_like(theta), where=onward > 0)
    counts = np.empty(theta.shape, np.int64)
    at_risk = np.zeros(len(theta), np.int64)
    for cell, new in enumerate(entering):
        counts[:, cell] = rng.binomial(at_risk + new, hazards[:, cell])
        at_risk += new - counts[:, cell]
    return counts


def _choices(prior: ThetaPrior, counts: GroupCounts, step: int, size: int, rng: Generator) -> _Choices:
    """Each Dirichlet gets its share of the draws, to a whole one. A ``step`` of −1 reads the support downwards."""
    through = prior.component_chances(counts).cumsum(axis=1)
    ends = np.minimum(through / through[:, -1:] * size + rng.random((len(through), 1)), size).astype(np.int64)
    common = sums_onward(np.atleast_2d(prior.alpha)[:, ::step])
    masses = np.vstack([common[0], sums_onward(prior.shapes.reshape(-1, prior.alpha.shape[-1])[:, ::step])])
    for group, used in enumerate(np.diff(ends, prepend=0) > 0):
        masses[0] = common[group % len(common)]
        yield masses[used], ends[group, used]


@kernel
def _matched_beta(mass: Floats, events: Floats, lost: Floats, stops: Ints) -> tuple[float, float]:
    """The beta of the share that ends between the first stop and the last. The arrays are sums from each cut on."""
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
def _draw_hazards(
    masses: Floats, ends: Ints, events: Floats, lost: Floats, stops: Ints, places: Ints, rng: Generator
) -> Floats:
    """One group's (cut, draw) shares under right-censoring and entry, at the rising cuts ``stops[places]``.

    The hazards are independent betas, and merge into one between two stops, which is where rows are lost or enter.
    Over several stops their product is matched to one beta by its moments.
    """
    out = np.empty((len(places), ends[-1]))
    first = 0
    for choice in range(len(ends)):
        start = 0
        for cut in range(len(places)):
            own, beyond = 0.0, 0.0
            is_inside = start < places[cut] and stops[places[cut]] < len(events) - 1
            if is_inside:
                own, beyond = _matched_beta(masses[choice], events, lost, stops[start : places[cut] + 1])
            for draw in range(first, ends[choice]):
                share = 1.0 * (start == places[cut])
                if is_inside:
                    kept = rng.standard_gamma(beyond)
                    total = kept + rng.standard_gamma(own)
                    share = kept / total if total > 0.0 else 1.0 * (rng.random() * (own + beyond) < beyond)
                out[cut, draw] = share * out[cut - 1, draw] if cut else share
            start = places[cut]
        first = ends[choice]
    return out


def _by_hazards(choices: _Choices, counts: GroupCounts, cuts: Ints, size: int, rng: Generator) -> Floats:
    changes = counts.right - counts.entered
    events, lost = sums_onward(counts.exact), sums_onward(changes)
    is_stop = np.pad(changes != 0, [(0, 0), (0, 1)])
    is_stop[:, 0] = True
    np.put_along_axis(is_stop, cuts, True, axis=1)
    out = np.empty((*cuts.shape, size))
    for group, (masses, ends) in enumerate(choices):
        stops = as_ints(np.flatnonzero(is_stop[group]))
        order = cuts[group].argsort()
        places = np.searchsorted(stops, cuts[group, order])
        out[group, order] = _draw_hazards(masses, ends, events[group], lost[group], stops, places, rng)
    return out


@kernel
def _rescale(parts: Floats, mass: Floats, start: int, end: int, total: float, rng: Generator) -> None:
    found = prior = 0.0
    for part in range(start, end):
        found += parts[part]
        prior += mass[part]
    if found < _TINY:
        # Gammas this small differ so widely that one takes all.
        remaining = rng.random() * prior
        for part in range(start, end):
            parts[part] = 1.0 * (remaining >= 0.0 and (remaining < mass[part] or part == end - 1))
            remaining -= mass[part]
        found = 1.0
    for part in range(start, end):
        parts[part] *= total / found


@kernel
def _draw_nested(masses: Floats, ends: Ints, spans: Ints, totals: Floats, rng: Generator) -> Floats:
    """One group's (cut, draw) shares beyond the start of each part, and a last row of zeros.

    ``masses`` has each part's weight, rows included. Each of ``spans``, inner ones first, keeps the proportions of its
    parts and gets a new total.
    """
    out = np.zeros((masses.shape[1] + 1, ends[-1]))
    parts = np.empty(masses.shape[1])
    first = 0
    for choice in range(len(ends)):
        mass = masses[choice]
        for draw in range(first, ends[choice]):
            for part in range(len(parts)):
                parts[part] = rng.standard_gamma(mass[part])
            for span in range(len(spans)):
                total = rng.standard_gamma(totals[choice, span])
                _rescale(parts, mass, spans[span, 0], spans[span, 1], total, rng)
            _rescale(parts, mass, 0, len(parts), 1.0, rng)
            for part in range(len(parts) - 1, -1, -1):
                out[part, draw] = out[part + 1, draw] + parts[part]
        first = ends[choice]
    return out


def _by_nesting(choices: _Choices, counts: GroupCounts, cuts: Ints, size: int, rng: Generator) -> Floats:
    """For intervals that do not cross. Only those with a cut inside matter: the others' rows count as exact."""
    every = counts.intervals()
    starts = np.searchsorted(every.group, np.arange(len(cuts) + 1))
    events = sums_onward(counts.exact)
    n_cells = counts.exact.shape[1]
    out = np.empty((*cuts.shape, size))
    for group, (onward, ends) in enumerate(choices):
        first, last, weight = (field[starts[group] : starts[group + 1]][::-1] for field in every[1:])
        is_cut = ((first[:, None] < cuts[group]) & (cuts[group] <= last[:, None])).any(axis=1)
        ranges = np.column_stack([first, last + 1])[is_cut]
        stops = np.unique(np.concatenate([[0, n_cells], cuts[group], ranges.ravel()]))
        parts = np.searchsorted(stops, first[~is_cut], "right") - 1
        rows = np.bincount(parts, weight[~is_cut], len(stops) - 1) - np.diff(events[group, stops])
        masses = np.maximum(-np.diff(onward[:, stops]), 0) + np.maximum(rows, 0)
        spans = np.searchsorted(stops, ranges)
        holds = (spans[:, None, 0] <= spans[:, 0]) & (spans[:, 1] <= spans[:, None, 1])
        totals = -np.diff(sums_onward(masses)[:, spans])[..., 0] + holds @ weight[is_cut]
        shares = _draw_nested(as_floats(masses), ends, as_ints(spans), as_floats(totals.clip(0)), rng)
        out[group] = shares[np.searchsorted(stops, cuts[group])]
    return out


def draw_survival(posterior: Posterior, cuts: Ints, size: int, rng: Generator) -> tuple[Floats, Mask]:
    """(group, cut, draw) shares of values beyond each group's own cuts, and the groups that got them.

    Those whose rows must be sampled get none, nor does any under a random α.
    """
    data = posterior.require_data("Drawing θ")
    prior = posterior.theta_prior
    out = np.zeros((*cuts.shape, size))
    if prior is None:
        return out, np.zeros(len(cuts), bool)
    counts, _ = group_counts(data)
    is_drawn = ~sampled_groups(data)
    has_left, has_right = counts.left.any(axis=1), counts.right.any(axis=1) | counts.entered.any(axis=1)
    is_nested = counts.opened.any(axis=1) | (has_left & has_right)
    for draw, step, is_kind in (
        (_by_hazards, 1, ~is_nested & ~has_left),
        (_by_hazards, -1, ~is_nested & has_left),
        (_by_nesting, 1, is_nested),
    ):
        if (chosen := is_kind & is_drawn).any():
            part = counts.take(chosen)
            choices = _choices(prior.take(chosen), part, step, size, rng)
            if step > 0:
                out[chosen] = draw(choices, part, cuts[chosen], size, rng)
            else:
                out[chosen] = 1 - draw(choices, part.mirrored(), len(data.support) - cuts[chosen], size, rng)
    return out, is_drawn
