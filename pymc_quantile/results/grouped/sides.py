"""Joint draws of the groups' quantiles, and the sides of a contrast between groups or sets of them."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.grouping import as_categorical
from pymc_quantile.formulas.columns import pattern_codes
from pymc_quantile.results.blocks import ENOUGH_DRAWS, MOST_DRAWS, ROUNDING, blocks_of
from pymc_quantile.results.coupling import bridge_correlation, couple
from pymc_quantile.results.estimates import bounds_of, flagged_estimates, order_statistic, tail_probability
from pymc_quantile.results.posterior import Posterior, point_mass_shares
from pymc_quantile.results.quantiles import Comparison, Question, Side
from pymc_quantile.results.selection import check_column
from pymc_quantile.results.theta import pooled_theta

_Pair = tuple[Side, Side]
_FLAGS = ("prior_driven", "unbounded_below", "unbounded_above", "at_edge", "in_bucket", "few_at_risk")


def _spread(posterior: Posterior, cells: Ints, rng: Generator) -> Floats:
    """Values within binned cells: half on each side of the point, but for those that are tied on it."""
    points = posterior.points
    if not posterior.binned:
        return points[cells]
    low, high = posterior.edges(points)
    place = rng.uniform(-1, 1, cells.shape)
    tied = point_mass_shares(posterior)[cells]
    place = np.sign(place) * np.maximum(np.abs(place) - tied, 0) / np.maximum(1 - tied, ROUNDING)
    values = points[cells] + place * np.where(place < 0, (points - low)[cells], (high - points)[cells])
    # Levels that share a cell keep their order.
    values[np.argsort(posterior.levels)] = np.sort(values, axis=0)
    return values


def sides_of(posterior: Posterior, ci_prob: float, rng: Generator) -> Side:
    """Every level and group, with joint draws."""
    draws = np.array([posterior.samples(level, rng) for level in range(len(posterior.levels))])
    if posterior.support is None:
        points = values = draws.astype(np.float64)
    else:
        if len(posterior.levels) > 1 and (posterior.draws is None or not posterior.joint):
            draws = couple(posterior, draws, rng)
        points, values = posterior.points[draws], _spread(posterior, draws, rng)
    columns = flagged_estimates(posterior, ci_prob)
    reach = posterior.reach
    if posterior.has_default_prior is None:
        # This result does not say whose prior it has, so a quantile that censoring hides is only bounded.
        at_least, at_most = bounds_of(columns)
        reach = reach._replace(
            lower_cap=np.where(np.isnan(at_most), np.fmin(at_least, np.inf), -np.inf),
            upper_cap=np.where(np.isnan(at_least), np.fmax(at_most, -np.inf), np.inf),
        )
    return Side.of(points, values, reach, {name: columns[name] for name in _FLAGS if name in columns})


def population_side(posterior: Posterior, draws: int, ci_prob: float, rng: Generator) -> Side:
    """The quantile of all these groups' values together, with the flags of one group that held all their rows."""
    cdf = pooled_theta(posterior, draws, rng).cumsum(axis=-1)
    cells = (cdf[..., :-1] < posterior.levels[:, None, None] - ROUNDING).sum(axis=-1)[:, None]
    cells = couple(posterior, cells, rng, bridge_correlation(posterior.levels))
    data = posterior.require_data("`population=True`")
    together = replace(
        data.take([0]),
        counts=data.counts.sum(axis=0, keepdims=True),
        censored=replace(data.censored, group=np.zeros_like(data.censored.group)),
        entered=None if data.entered is None else data.entered.sum(axis=0, keepdims=True),
    )
    known = {"draws": cells.transpose(2, 0, 1)[None], "has_default_prior": posterior.has_default_prior}
    return sides_of(Posterior.of_data(together, posterior.levels, True, joint=True, **known), ci_prob, rng)


def _is_empty(side: Any) -> bool:
    return isinstance(side, Mapping) and not side


def _check_average(posterior: Posterior, question: Question, members: list[Ints]) -> None:
    """Pooling towards one centre shrinks the difference between sets of groups, unless their columns have effects."""
    if posterior.mixing is None or max(map(len, members)) == 1 or np.array_equal(members[0], members[1]):
        return
    if not posterior.has_column_effects or any(_is_empty(side) for side in question[:2]):
        columns = list(posterior.group_columns)
        raise ValueError(
            f"This would average over {max(map(len, members))} groups that were pooled towards one centre, which "
            "shrinks the very difference that you ask for. Name one group on each side, with a value for each of "
            f"{columns}. Or put a column that tells the sets apart in the formula of `pmq.regress`, such as "
            f'"{posterior.value_name} ~ side + (1|{columns[-1]})", and contrast its result.'
        )


def _averages(posterior: Posterior, question: Question, members: list[Ints], rng: Generator) -> _Pair:
    """Each side's mean over its groups. If the sides share values of the other columns, only those count."""
    named = [name for side in question[:2] if isinstance(side, Mapping) for name in side]
    others = [name for name in posterior.group_columns if name not in [*named, question.by]]
    keys = pattern_codes(posterior.group_columns[others])
    shared: Any = np.intersect1d(keys[members[0]], keys[members[1]]) if others else []
    if len(shared):
        members = [own[np.isin(keys[own], shared)] for own in members]
    needed = np.union1d(*members)
    if len(needed) > 1:
        posterior.check_joint()

    def sides(some: Posterior) -> list[Side]:
        every = sides_of(some, question.ci_prob, rng)
        pairs = zip((question.first, question.second), members, strict=True)
        return [every.take(levels[:, None], np.searchsorted(needed, own)) for levels, own in pairs]

    found, tail = sides(posterior.take(needed)), tail_probability(question.ci_prob)
    are_open = [
        np.isinf(order_statistic(side.least, tail)) | np.isinf(order_statistic(side.most, 1 - tail))
        for side in found
    ]
    kept = [np.ones_like(is_open) for is_open in are_open]
    # A few hidden groups must not leave the average unbounded. Matched ones are left out, with their partners.
    if len(shared):
        keys_a, keys_b = keys[members[0]], keys[members[1]]
        for pair in range(len(question.first)):
            hidden = np.union1d(keys_a[are_open[0][pair]], keys_b[are_open[1][pair]])
            if len(hidden) < len(shared) / 2:
                kept[0][pair], kept[1][pair] = ~np.isin(keys_a, hidden), ~np.isin(keys_b, hidden)
    elif 0 < max(is_open.mean(axis=1).max() for is_open in are_open) < 0.5:
        found = sides(posterior.take(needed).without_open_ends)
    one, other = found[0].averaged(kept[0]), found[1].averaged(kept[1])
    if max(map(len, members)) > 1:
        one.flags["groups"] = other.flags["groups"] = np.maximum(*(own.sum(axis=1)[:, None] for own in kept))
    return one, other


def _populations(posterior: Posterior, question: Question, members: list[Ints], rng: Generator) -> _Pair:
    """The quantile of all the values in each side's groups."""
    one = other = population_side(posterior.take(members[0]), ENOUGH_DRAWS, question.ci_prob, rng)
    if not np.array_equal(members[0], members[1]):
        other = population_side(posterior.take(members[1]), ENOUGH_DRAWS, question.ci_prob, rng)
    return one.take(question.first), other.take(question.second)


def _within_groups(posterior: Posterior, question: Question, rng: Generator) -> Iterator[_Pair]:
    n_samples = MOST_DRAWS if posterior.draws is None else posterior.draws[..., 0, 0].size
    for rows in blocks_of(len(posterior.groups), n_samples):
        sides = sides_of(posterior.take(np.r_[rows]), question.ci_prob, rng)
        yield sides.take(question.first), sides.take(question.second)


def compare_groups(posterior: Posterior, question: Question, population: bool) -> Comparison:
    rng = np.random.default_rng(0)
    a, b, by = question[:3]
    if _is_empty(a) and _is_empty(b) and by is None and not population:
        index = posterior.index if len(posterior.groups) > 1 else None
        return Comparison(index, _within_groups(posterior, question, rng))
    members = [posterior.members(a, "a"), posterior.members(b, "b")]
    index, sets = None, [members]
    if by is not None:
        check_column(posterior.group_columns, by, "by")
        column = as_categorical(posterior.group_columns[by])
        codes = np.intersect1d(*(column.codes[own] for own in members))
        if not len(codes):
            raise ValueError(f"No category of {by!r} has groups on both sides. Give `by` another column.")
        index = column.categories[codes].rename(by)
        sets = [[own[column.codes[own] == code] for own in members] for code in codes]
    for own in sets:
        _check_average(posterior, question, own)
    blocks = [(_populations if population else _averages)(posterior, question, own, rng) for own in sets]
    if any("groups" in one.flags for one, _ in blocks):
        for side in itertools.chain(*blocks):
            side.flags.setdefault("groups", np.ones((len(question.first), 1), np.int64))
    return Comparison(index, iter(blocks))
