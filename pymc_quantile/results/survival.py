"""Draws of each group's share of values beyond a few cuts, given its rows alone, with no draw of all of θ."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints, Mask, as_floats, as_ints
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.counting import group_counts, sampled_groups
from pymc_quantile.results.blocks import sums_onward
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.survival_kernels import fill_by_hazards, fill_by_nesting

# For each group: the Dirichlets that it uses, as sums from each cut on, and where the draws of each one end.
_Choices = Iterator[tuple[Floats, Ints]]


def cuts_near(probability: Floats, shares: Floats) -> Ints:
    """(..., share): the cut below which the probability is nearest to each share."""
    halfway = probability.cumsum(axis=-1) - probability / 2
    return np.stack([(halfway < share).sum(axis=-1) for share in shares], axis=-1)


def _choices(prior: ThetaPrior, counts: GroupCounts, step: int, size: int, rng: Generator) -> _Choices:
    """Each Dirichlet gets its share of the draws, to a whole one. A ``step`` of −1 reads the support downwards."""
    through = prior.component_chances(counts).cumsum(axis=1)
    ends = np.minimum(through / through[:, -1:] * size + rng.random((len(through), 1)), size).astype(np.int64)
    common = sums_onward(np.atleast_2d(prior.alpha)[:, ::step])
    masses = np.vstack([common[0], sums_onward(prior.shapes.reshape(-1, prior.alpha.shape[-1])[:, ::step])])
    for group, used in enumerate(np.diff(ends, prepend=0) > 0):
        masses[0] = common[group % len(common)]
        yield masses[used], ends[group, used]


def _by_hazards(choices: _Choices, counts: GroupCounts, cuts: Ints, size: int, rng: Generator) -> Floats:
    changes = counts.right - counts.entered
    events, lost = sums_onward(counts.exact), sums_onward(changes)
    is_stop = np.pad(changes != 0, [(0, 0), (0, 1)])
    is_stop[:, 0] = True
    np.put_along_axis(is_stop, cuts, True, axis=1)
    out = np.empty((*cuts.shape, size))
    drawn = np.empty((cuts.shape[1], size))
    for group, (masses, ends) in enumerate(choices):
        stops = as_ints(np.flatnonzero(is_stop[group]))
        order = cuts[group].argsort()
        places = np.searchsorted(stops, cuts[group, order])
        fill_by_hazards(masses, ends, events[group], lost[group], stops, rng, places, drawn)
        out[group, order] = drawn
    return out


def _by_nesting(choices: _Choices, counts: GroupCounts, cuts: Ints, size: int, rng: Generator) -> Floats:
    """Only an interval with a cut inside matters. The rows of any other are as good as exact."""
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
        places = np.searchsorted(stops, cuts[group])
        fill_by_nesting(
            as_floats(masses), ends, as_ints(spans), as_floats(totals.clip(0)), rng, places, out[group]
        )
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
