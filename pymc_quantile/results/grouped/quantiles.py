"""A posterior on a support as quantiles at rows, with its predictions for fitted groups and for new ones."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from itertools import chain
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import ndtr

from pymc_quantile.aliases import Labels, Table
from pymc_quantile.core.compiled import Floats, Mask
from pymc_quantile.core.edges import midpoints
from pymc_quantile.data.memory import MemoryLimit, check_memory
from pymc_quantile.progress import with_progress
from pymc_quantile.results.blocks import Columns, blocks_of, draw_from_rows
from pymc_quantile.results.convergence import ess_and_r_hat
from pymc_quantile.results.estimates import (
    bounds_of,
    describe,
    estimate,
    flag,
    flagged_estimates,
    percentiles,
    tail_probability,
)
from pymc_quantile.results.grouped.shares import group_centiles, group_shares
from pymc_quantile.results.grouped.sides import compare_groups, population_side, sides_of
from pymc_quantile.results.open_ends import USUAL_PROB, LastRows, warn_of_open_thresholds
from pymc_quantile.results.posterior import Block, Posterior, fill_cells, shares_above
from pymc_quantile.results.quantiles import Comparison, Labelled, Quantiles, Question
from pymc_quantile.results.selection import as_labels, label_index, locate
from pymc_quantile.results.theta import (
    WORKING_COPIES,
    new_quantile_cells,
    pick_samples,
    theta_by_group,
    theta_of_new_group,
)
from pymc_quantile.warning import warn_user

# Reusing draws of θ adds at most one part in this many to the variance of predictions.
_MARGIN = 100
# Far into a censored tail few rows are left, and θ varies more than the group's size suggests.
_FEWEST_THETAS = 25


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

    def estimates(
        self, ci_prob: float, monotone: bool = False, detail: Literal["bare", "flags", "all"] = "flags"
    ) -> Columns:
        if detail == "bare":
            return estimate(self, ci_prob, monotone)
        columns = flagged_estimates(self, ci_prob, monotone, checks=detail == "all")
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
        least, most = bounds_of(columns)
        return (np.isfinite(least) | np.isfinite(most)) & (not self.has_default_prior)

    def _warn_of_hidden(self, columns: Columns, hidden: Mask, advice: str) -> None:
        """Say in words what the rows give for the first of the ``hidden`` (level, group) answers, if any."""
        if not hidden.any():
            return
        level = int(hidden.sum(axis=1).argmax())
        group, count = int(hidden[level].argmax()), hidden[level].sum()
        least, most = (bound[level, group] for bound in bounds_of(columns))
        bound = f"at or below {most:g}" if np.isnan(least) else f"at or beyond {least:g}"
        place = f"{self._name(level, group)} {bound} {self.unit or ''}".rstrip()
        others = f" Censoring hides it in {count} groups in all." if count > 1 else ""
        if self.has_default_prior is None:
            advice += " This result was saved by an earlier version. Fit it again to get open ends."
        warn_user(f"The data only place {place}; how far comes from the prior.{others} {advice}")

    def warn_of_priors(self, columns: Columns) -> None:
        if self.data is None:
            return
        # A flag on half of the groups or more is too grave to leave to a column.
        hidden, late = (
            marked & (2 * marked.sum(axis=1, keepdims=True) >= (columns["rows"] > 0).sum())
            for marked in (self._hidden(columns), flag(columns, "few_at_risk"))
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
        least, most = bounds_of(columns)
        is_beyond = (thresholds.max(axis=0) >= least) | (thresholds.min(axis=0) < most)
        advice = "So does this probability. Pass `flags=True` to see which are affected."
        self._warn_of_hidden(columns, self._hidden(columns) & is_beyond, advice)
        warn_of_open_thresholds(columns, self.reach, thresholds)

    def chance_greater(self, a: Any, b: Any) -> Floats:
        """By level, the probability that the quantile of group ``a`` is strictly greater than that of ``b``."""
        named = {"a": self.members(a, "a"), "b": self.members(b, "b")}
        for argument, members in named.items():
            if len(members) > 1:
                names = list(self.group_columns)
                raise ValueError(
                    f"`{argument}` fits {len(members)} groups. Give a value for each of {names}."
                )
        self.check_joint()
        distinct, (first, second) = np.unique(np.concatenate(list(named.values())), return_inverse=True)
        pair = self.take(distinct)
        columns = pair.estimates(USUAL_PROB)
        hidden, borrowed = pair._hidden(columns), flag(columns, "prior_driven").any(axis=0)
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
            above = shares_above(self, block.points, limits)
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
            [top] = percentiles(high.swapaxes(1, 2), [ndtr(1)])
            [bottom] = percentiles(low.swapaxes(1, 2), [ndtr(-1)])
            with np.errstate(invalid="ignore"):
                return np.maximum(top - bottom, 0)[:, None] / 2

        least, most = half_range(side.least, side.most), half_range(side.most, side.least)
        columns = describe(half_range(side.values, side.values), tail_probability(ci_prob), least, most)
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
        check_memory(
            8 * draws * (n_levels * n_groups * n_values + WORKING_COPIES * max(len(support), n_values)),
            limit,
            f"{draws * n_values:,} predicted values for each of {n_groups:,} groups",
            "Ask for fewer `groups`, `draws` or levels of `tau`, or a smaller `size`.",
        )
        samples = pick_samples(whole, draws, rng)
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
            cells[:, level, group] = draw_from_rows(np.resize(theta, (draws, len(support))), n_values, rng)
        values = np.empty(cells.shape, np.float64 if self.binned else support.dtype)
        for rows in blocks_of(draws, cells[0].size):
            values[rows] = fill_cells(whole, cells[rows], rng) if self.binned else support[cells[rows]]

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
        n_bytes = 8 * draws * (len(self.levels) + WORKING_COPIES * len(support))
        check_memory(n_bytes, limit, f"{draws:,} draws of a new group's quantile", "Ask for fewer `draws`.")
        # Arms share their posterior samples, so that differences between them are right.
        samples, reach, arrays = pick_samples(self, draws, rng), self.reach_of_new_group, []
        for arm in arms:
            _, mixing = arm.require_mixing("`predict_quantile`")
            values = support[[new_quantile_cells(mixing, at, samples, rng) for at in range(len(self.levels))]]
            if not reach.is_closed:
                values, _ = reach.by_draw.for_means(values, 1 / draws)
            arrays.append(self.labelled(values.T, ("draw", "tau"), "beta").assign_coords(new=True))
        pi = self.mixing_by_arm
        return arrays[0] if pi is None else xr.concat(arrays, pi[pi.dims[2]]).transpose("draw", ...)
