"""A posterior on a support as quantiles at rows: estimates, contrasts between groups, and predictions."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import ndtr

from pymc_quantile.aliases import Labels, Table
from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.core.edges import midpoints
from pymc_quantile.data.memory import MemoryLimit, check_memory
from pymc_quantile.formulas.columns import pattern_codes
from pymc_quantile.progress import with_progress
from pymc_quantile.results import blocks, estimates
from pymc_quantile.results.blocks import ROUNDING, Columns, blocks_of
from pymc_quantile.results.convergence import ess_and_r_hat
from pymc_quantile.results.coupling import bridge_correlation, couple
from pymc_quantile.results.estimates import tail_probability
from pymc_quantile.results.grouped.shares import group_centiles, group_shares
from pymc_quantile.results.open_ends import USUAL_PROB, LastRows, warn_of_open_thresholds
from pymc_quantile.results.posterior import Block, Posterior
from pymc_quantile.results.quantiles import Comparison, Detail, Labelled, Quantiles, Question, Side
from pymc_quantile.results.selection import as_labels, grouping_column, label_index, locate
from pymc_quantile.results.theta import new_quantile_cells, pooled_theta, theta_by_group, theta_of_new_group
from pymc_quantile.warning import warn_user

_Pair = tuple[Side, Side]
_FLAGS = ("prior_driven", "unbounded_below", "unbounded_above", "at_edge", "in_bucket", "few_at_risk")
# Reusing draws of θ adds at most one part in this many to the variance of predictions.
_MARGIN = 100
# Far into a censored tail few rows are left, and θ varies more than the group's size suggests.
_FEWEST_THETAS = 25


def _spread(posterior: Posterior, cells: Ints, rng: Generator) -> Floats:
    """Values within binned cells: half on each side of the point, but for those that are tied on it."""
    points = posterior.points
    if not posterior.binned:
        return points[cells]
    low, high = posterior.edges(points)
    place = rng.uniform(-1, 1, cells.shape)
    tied = posterior.point_mass_shares[cells]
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
    columns = estimates.flagged_estimates(posterior, ci_prob)
    reach = posterior.reach
    if posterior.has_default_prior is None:
        # This result does not say whose prior it has, so a quantile that censoring hides is only bounded.
        at_least, at_most = estimates.bounds_of(columns)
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
        np.isinf(estimates.order_statistic(side.least, tail))
        | np.isinf(estimates.order_statistic(side.most, 1 - tail))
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
    one = other = population_side(posterior.take(members[0]), blocks.ENOUGH_DRAWS, question.ci_prob, rng)
    if not np.array_equal(members[0], members[1]):
        other = population_side(posterior.take(members[1]), blocks.ENOUGH_DRAWS, question.ci_prob, rng)
    return one.take(question.first), other.take(question.second)


def _within_groups(posterior: Posterior, question: Question, rng: Generator) -> Iterator[_Pair]:
    n_samples = blocks.MOST_DRAWS if posterior.draws is None else posterior.draws[..., 0, 0].size
    for rows in blocks_of(len(posterior.groups), n_samples):
        sides = sides_of(posterior.take(np.r_[rows]), question.ci_prob, rng)
        yield sides.take(question.first), sides.take(question.second)


def compare_groups(posterior: Posterior, question: Question, population: bool) -> Comparison:
    rng = np.random.default_rng(0)
    a, b, by = question[:3]
    if _is_empty(a) and _is_empty(b) and by is None and not population:
        index = posterior.index if len(posterior.groups) > 1 else None
        return index, _within_groups(posterior, question, rng)
    members = [posterior.members(a, "a"), posterior.members(b, "b")]
    index, sets = None, [members]
    if by is not None:
        column = grouping_column(posterior.group_columns, by, "by")
        codes = np.intersect1d(*(column.codes[own] for own in members))
        if not len(codes):
            raise ValueError(f"No category of {by!r} has groups on both sides. Give `by` another column.")
        index = column.categories[codes].rename(by)
        sets = [[own[column.codes[own] == code] for own in members] for code in codes]
    for own in sets:
        _check_average(posterior, question, own)
    pairs = [(_populations if population else _averages)(posterior, question, own, rng) for own in sets]
    if any("groups" in one.flags for one, _ in pairs):
        for side in itertools.chain(*pairs):
            side.flags.setdefault("groups", np.ones((len(question.first), 1), np.int64))
    return index, iter(pairs)


def _check_new_groups(posterior: Posterior, new_groups: Labels) -> list[Any]:
    labels = as_labels(new_groups, "new_groups")
    fitted = locate(posterior.groups, labels) >= 0
    if fitted.any():
        raise ValueError(f"`new_groups` names {labels[fitted.argmax()]!r}, which was fitted. Use `groups`.")
    posterior.require_mixing("A new group")
    columns = list(posterior.group_columns)
    names_columns = isinstance(new_groups, Mapping) and set(new_groups) <= set(columns)
    if names_columns or (isinstance(new_groups, tuple) and len(labels) == len(columns) > 1):
        raise ValueError(
            f"`new_groups` lists labels, and these look like column values: {labels}. For one new group, give one "
            "label. Its values in the grouping columns play no part; for those, use `regress`."
        )
    prior = posterior.theta_prior
    by_group: Any = [posterior.random_alpha] if prior is None else np.atleast_2d(prior.alpha, prior.share)
    # Where the shapes follow the grouping columns, a new group gets their mean shares.
    by_group = by_group[:1] if posterior.is_coupled and posterior.has_default_prior else by_group
    if any(rows is not None and (rows != rows[..., :1, :]).any() for rows in by_group):
        raise ValueError(
            "`alpha` differs by group in this model, so a new group has none. Fit it as a group with no rows "
            "(see `groups` in `tabulate`), or use `predict_quantile`, which does not need `alpha`."
        )
    return labels


@dataclass(frozen=True, eq=False)
class GroupQuantiles(Posterior, Quantiles):
    """Its rows are the groups."""

    new_groups: tuple[Any, ...] = ()
    population: bool = False

    @classmethod
    def of(cls, posterior: Posterior, groups: Labels, new_groups: Labels, population: bool) -> Self:
        new = () if new_groups is None else tuple(_check_new_groups(posterior, new_groups))
        known = {field.name: getattr(posterior, field.name) for field in fields(posterior)}
        whole = cls(**known, new_groups=new, population=population)
        if groups is None:
            return whole.take(np.empty(0, np.int64)) if new else whole
        return whole.take(whole.find(groups, " Where a function takes `new_groups`, pass a new group there."))

    @property
    def with_new_groups(self) -> Labelled:
        if not self.new_groups:
            return self
        labels = label_index([*self.groups, *self.new_groups], str(self.groups.name))
        return replace(self, groups=labels, data=None)

    @property
    def seen_range(self) -> tuple[float, float]:
        data = self.whole.require_data("This")
        low, high = (data.support[::step][LastRows.of(data, step).cells[0].max()] for step in (-1, 1))
        return low, high

    def estimates(self, ci_prob: float, monotone: bool = False, detail: Detail = "flags") -> Columns:
        if detail == "bare":
            return estimates.estimate(self, ci_prob, monotone)
        columns = estimates.flagged_estimates(self, ci_prob, monotone, checks=detail == "all")
        if detail == "all" and self.draws is None and self.mixing is not None:
            # Without the groups' own draws, the chains are judged by the mean position of π, which all share.
            checks = np.empty((2, len(self.levels), 1))
            for level, draws in enumerate(np.moveaxis(self.mixing @ np.arange(len(self.points)), -1, 0)):
                points, cells = np.unique(draws, return_inverse=True)
                checks[:, level] = ess_and_r_hat(cells.reshape(1, *draws.shape), points)
            columns["ess"], columns["r_hat"] = checks
        return columns

    def _name(self, level: int, group: int) -> str:
        whose = f" of group {self.groups[[group]].tolist()[0]!r}" if len(self.whole.groups) > 1 else ""
        return f"the {self.levels[level]:g} quantile{whose}"

    def _hidden(self, columns: Columns) -> Mask:
        """Where censoring hides a quantile on one side, and a prior that is not known to be the default closes it."""
        least, most = estimates.bounds_of(columns)
        return (np.isfinite(least) | np.isfinite(most)) & (not self.has_default_prior)

    def _warn_of_hidden(self, columns: Columns, hidden: Mask, advice: str) -> None:
        """Say in words what the rows give for the first of the ``hidden`` (level, group) answers, if any."""
        if not hidden.any():
            return
        level = int(hidden.sum(axis=1).argmax())
        group, count = int(hidden[level].argmax()), hidden[level].sum()
        least, most = (bound[level, group] for bound in estimates.bounds_of(columns))
        bound = f"at or below {most:g}" if np.isnan(least) else f"at or beyond {least:g}"
        place = f"{self._name(level, group)} {bound} {self.unit or ''}".rstrip()
        others = f" Censoring hides it in {count} groups in all." if count > 1 else ""
        if self.has_default_prior is None:
            advice += " This result was saved by an earlier version. Fit it again to get open ends."
        warn_user(f"The data only place {place}; how far comes from the prior.{others} {advice}")

    def warn_of_priors(self, columns: Columns) -> None:
        if self.data is None:
            return
        # A estimates.flag on half of the groups or more is too grave to leave to a column.
        hidden, late = (
            marked & (2 * marked.sum(axis=1, keepdims=True) >= (columns["rows"] > 0).sum())
            for marked in (self._hidden(columns), estimates.flag(columns, "few_at_risk"))
        )
        self._warn_of_hidden(columns, hidden, "See the columns `at_least` and `at_most`.")
        if late.any():
            level, group = np.argwhere(late)[0]
            others = f" That holds for {late[level].sum()} groups in all." if late[level].sum() > 1 else ""
            warn_user(
                f"Few rows or none are at risk early on, so the data cannot tell {self._name(level, group)}.{others} "
                "Ask for it given survival to an age `a` at which enough have entered: keep the rows whose value "
                "exceeds `a`, fit `value - a` with `entry` as `(entry - a).clip(0)`, and add `a` to the answer."
            )

    def warn_of_thresholds(self, columns: Columns, thresholds: Floats) -> None:
        least, most = estimates.bounds_of(columns)
        is_beyond = (thresholds.max(axis=0) >= least) | (thresholds.min(axis=0) < most)
        advice = "So does this probability. Pass `flags=True` to see which are affected."
        self._warn_of_hidden(columns, self._hidden(columns) & is_beyond, advice)
        warn_of_open_thresholds(columns, self.reach, thresholds)

    def chance_greater(self, a: Any, b: Any) -> Floats:
        """By level, the probability that the quantile of group ``a`` is strictly greater than that of ``b``."""
        named = {"a": self.members(a, "a"), "b": self.members(b, "b")}
        for argument, members in named.items():
            if len(members) > 1:
                remedy = f"Give a value for each of {list(self.group_columns)}."
                raise ValueError(f"`{argument}` fits {len(members)} groups. {remedy}")
        self.check_joint()
        distinct, (first, second) = np.unique(np.concatenate(list(named.values())), return_inverse=True)
        pair = self.take(distinct)
        columns = pair.estimates(USUAL_PROB)
        hidden, borrowed = pair._hidden(columns), estimates.flag(columns, "prior_driven").any(axis=0)
        pair._warn_of_hidden(columns, hidden, "This probability may rest on it too.")
        if np.isinf([columns["lower"], columns["upper"]]).any():
            sides = sides_of(pair, USUAL_PROB, np.random.default_rng(0))
            return sides.take(slice(None), first).chance_greater(sides.take(slice(None), second))
        if borrowed.any() and not hidden.any():
            warn_user(
                f"This probability rests on the prior or on other groups more than on the rows of "
                f"{' and '.join(map(repr, pair.groups[borrowed].tolist()))}. See the flags in `summary`."
            )
        if pair.draws is not None:
            return (pair.draws[..., first] > pair.draws[..., second]).mean(axis=(0, 1))
        assert pair.table is not None
        chances = pair.table[:, first, 1:] * pair.table[:, second, :-1].cumsum(axis=1)
        return np.minimum(chances.sum(axis=1), 1.0) * (first != second)

    def chance_above(self, thresholds: Floats) -> Floats:
        reach = self.reach

        def chance(block: Block, limits: Floats) -> Floats:
            above = self.shares_above(block.points, limits)
            if not reach.is_closed:
                counted = reach.take(slice(None), block.rows).by_draw.counted(block.points)
                above = np.where(counted == block.points, above, counted > limits[:, None])
            return np.minimum((block.probability * above).sum(axis=-1), 1.0)

        parts = [[chance(block, limits[block.rows]) for limits in thresholds] for block in self.blocks()]
        return np.concatenate(parts, axis=-1)

    def places(self, level: int, rng: Generator) -> list[NDArray[Any]]:
        self.check_joint()
        cells = self.samples(level, rng)
        if self.support is None:
            return [pd.DataFrame(cells).rank(method="dense").to_numpy(np.int64)]
        reach = self.reach.take(level).by_draw
        if reach.is_closed:
            return [cells]
        points = self.points
        # A cap is the edge of a cell, and takes that cell's place. The limits come before and after all cells.
        edges = np.concatenate([[np.nextafter(points[0], -np.inf)], midpoints(points), points[-1:]])
        moves: Any = (reach.counted, "left"), (reach.least, "right"), (reach.most, "left")
        return [
            np.take_along_axis(np.searchsorted(edges, move(points), side).astype(np.int32), cells, axis=1)
            for move, side in moves
        ]

    def compare(self, question: Question) -> Comparison:
        return compare_groups(self, question, self.population)

    def spread(self, ci_prob: float) -> tuple[pd.Index, Columns]:
        if len(self.groups) < 2:
            raise ValueError("There is only one group, so nothing can differ between groups.")
        side = sides_of(self.thinned(), ci_prob, np.random.default_rng(0))

        def half_range(high: Floats, low: Floats) -> Floats:
            [top] = estimates.percentiles(high.swapaxes(1, 2), [ndtr(1)])
            [bottom] = estimates.percentiles(low.swapaxes(1, 2), [ndtr(-1)])
            with np.errstate(invalid="ignore"):
                return np.maximum(top - bottom, 0)[:, None] / 2

        least, most = half_range(side.least, side.most), half_range(side.most, side.least)
        columns = estimates.describe(
            half_range(side.values, side.values), tail_probability(ci_prob), least, most
        )
        return pd.Index([self.index.name], name="between"), columns

    def shares(self, thresholds: Floats, tail: float, rng: Generator) -> tuple[Labelled, Columns]:
        columns = group_shares(self, thresholds, tail, rng)
        return replace(self.with_new_groups, levels=self.levels[:1], by_level=False), columns

    def centiles(self, new_data: Table, tail: float, rng: Generator) -> tuple[pd.Index, Columns]:
        return group_centiles(self, new_data, self.population, tail, rng)

    def draw_values(self, draws: int, size: int | None, rng: Generator, limit: MemoryLimit) -> xr.DataArray:
        whole, labels = self.whole, self.with_new_groups.groups
        support = whole.require_data("`predict`").support
        n_values, n_levels, n_fitted, n_groups = size or 1, len(self.levels), len(self.groups), len(labels)
        per_draw = n_levels * n_groups * n_values + blocks.WORKING_COPIES * max(len(support), n_values)
        what = f"{draws * n_values:,} predicted values for each of {n_groups:,} groups"
        remedy = "Ask for fewer `groups`, `draws` or levels of `tau`, or a smaller `size`."
        check_memory(8 * draws * per_draw, limit, what, remedy)
        samples = whole.pick_samples(draws, rng)
        # A large group's θ hardly varies. With d draws of it from n rows, a share of the predicted values has an
        # extra variance of 1 / (n d) beside its own 1 / draws, so fewer serve where each gives a single value.
        n_rows = np.maximum(self.require_data("`predict`").n_rows, 1)
        n_used = np.maximum(_MARGIN * draws // n_rows, _FEWEST_THETAS).astype(np.int64)
        new = (
            (level, group, theta_of_new_group(whole, level, samples, rng))
            for group in range(n_fitted, n_groups)
            for level in range(n_levels)
        )
        thetas = chain(theta_by_group(self, samples, rng, None if size else n_used), new)
        cells = np.empty((draws, n_levels, n_groups, n_values), np.min_scalar_type(len(support)))
        for level, group, theta in with_progress(thetas, n_levels * n_groups, "Predicting"):
            cells[:, level, group] = blocks.draw_from_rows(
                np.resize(theta, (draws, len(support))), n_values, rng
            )
        values = np.empty(cells.shape, np.float64 if self.binned else support.dtype)
        for rows in blocks_of(draws, cells[0].size):
            values[rows] = whole.fill_cells(cells[rows], rng) if self.binned else support[cells[rows]]

        dim = self.groups.name
        array = replace(whole, groups=labels).labelled(values, ("draw", "tau", dim, "row"), self.value_name)
        array.coords["is_new" if dim == "new" else "new"] = dim, np.arange(n_groups) >= n_fitted
        return array if size else array.squeeze("row", drop=True)

    def draw_quantiles(self, draws: int, rng: Generator, limit: MemoryLimit) -> xr.DataArray:
        if self.population:
            side = population_side(self, draws, USUAL_PROB, rng)
            values = np.where(side.openness, side.points, side.values)
            return self.labelled(values[:, 0].T, ("draw", "tau"), "beta")
        arms = list(self.arms().values()) or [self]
        support, _ = arms[0].require_mixing("`predict_quantile`")
        n_bytes = 8 * draws * (len(self.levels) + blocks.WORKING_COPIES * len(support))
        check_memory(n_bytes, limit, f"{draws:,} draws of a new group's quantile", "Ask for fewer `draws`.")
        # Arms share their posterior samples, so that differences between them are right.
        samples, reach, arrays = self.pick_samples(draws, rng), self.reach_of_new_group, []
        for arm in arms:
            _, mixing = arm.require_mixing("`predict_quantile`")
            values = support[[new_quantile_cells(mixing, at, samples, rng) for at in range(len(self.levels))]]
            if not reach.is_closed:
                values, _ = reach.by_draw.for_means(values, 1 / draws)
            arrays.append(self.labelled(values.T, ("draw", "tau"), "beta").assign_coords(new=True))
        pi = self.mixing_by_arm
        return arrays[0] if pi is None else xr.concat(arrays, pi[pi.dims[2]]).transpose("draw", ...)
