"""A regression's result, read back: its draws at each level, what its rows cannot show, and its coefficients.

A *part* is the whole table, a category of a common term, or a group. It is hidden above if its highest row is
censored, and the posterior may well put every one of its rows below its quantile. docs/diagnostics.md has the rules.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import linalg, optimize

from pymc_quantile.aliases import Seed
from pymc_quantile.compat import Result, get_group
from pymc_quantile.core.compiled import Floats, Ints, Mask, as_floats
from pymc_quantile.data.grid import ROUNDING
from pymc_quantile.data.reading.columns import check_name
from pymc_quantile.data.reading.faults import show
from pymc_quantile.formulas.columns import pattern_codes
from pymc_quantile.formulas.design import Design
from pymc_quantile.formulas.names import named_variables
from pymc_quantile.idata.regression_record import RegressionRecord, is_regression, read_regression_record
from pymc_quantile.idata.regression_table import Level, RegressionTable
from pymc_quantile.results.blocks import ENOUGH_DRAWS, blocks_of, spread_out
from pymc_quantile.results.convergence import convergence_of_values
from pymc_quantile.results.coupling import couple_values
from pymc_quantile.results.empirical import FEW, USUAL_TAIL
from pymc_quantile.results.estimates import describe, tail_probability
from pymc_quantile.results.open_ends import rows_needed
from pymc_quantile.results.printing import answer_table
from pymc_quantile.results.quantiles import Labelled
from pymc_quantile.results.reading import JOINT_ATTRIBUTE, SAMPLE_DIMS
from pymc_quantile.results.selection import find_levels, refuse_near_misses


class Part(NamedTuple):
    """Rows with these values in some columns, whose quantile is hidden above (side 1) or below (side −1)."""

    values: dict[str, object]
    side: int
    pattern: int  # of the row that lies furthest out
    margin: float  # how far out from its mean quantile that row lies
    excess: Floats  # how far out from that row each draw puts its quantile
    direction: Floats | None  # the coefficients' step that moves these rows alone by 1; None for a group

    def among(self, columns: pd.DataFrame) -> Mask:
        matches = np.ones(len(columns), bool)
        for name, value in self.values.items():
            matches &= name in columns and np.asarray(columns[name] == value)
        return matches

    def __str__(self) -> str:
        where = " and ".join(f"{name} = {show(value)}" for name, value in self.values.items())
        return f"from {'above' if self.side > 0 else 'below'}" + (f" where {where}" if where else "")


def _largest(values: Floats, codes: Ints) -> Floats:
    out = np.full(codes.max() + 1, -np.inf)
    np.maximum.at(out, codes, values)
    return out


class Hiding:
    """For one level, from all of its draws. Values are on the link's scale."""

    def __init__(self, table: RegressionTable, level: Level, given_priors: Sequence[int]) -> None:
        self.table, self.design, self.level = table, table.design, level
        self._given_priors = list(given_priors)
        rows, tau = table.rows, level.tau
        self.parts: list[Part] = []
        # For each side whose furthest row is censored, or has too few rows beyond the quantile: that row's value.
        self.ends: dict[int, float] = {}
        self.too_few: list[int] = []
        sides = (1, rows.lower, rows.upper, tau), (-1, rows.upper, rows.lower, 1 - tau)
        for side, near, far, share in sides:
            limit = self._limit(side)
            is_open = np.isinf(far) | (table.in_units(near) == limit) & (not table.ties.coarse)
            reached = side * np.where(np.isinf(far), near, far)
            if rows.weight.sum() * (1 - share) < rows_needed(share) and np.isinf(limit):
                self.too_few.append(side)
            if np.isinf(limit) and (side in self.too_few or is_open[reached == reached.max()].any()):
                self.ends[side] = side * reached.max()
            if side in self.too_few or is_open.any():
                self.parts += self._hidden_parts(side, reached, is_open)
        self.open_parts = [part for part in self.parts if np.isinf(self._limit(part.side))]
        self.open_terms = [part for part in self.open_parts if part.direction is not None]

    def _limit(self, side: int) -> float:
        """A point mass at an end hides the formula's line as censoring does, but there the quantile truly stops."""
        return self.table.ties.ceiling if side > 0 else self.table.ties.floor

    @cached_property
    def _middle(self) -> Floats:
        """The patterns' posterior mean quantiles."""
        return self.level.mean.quantiles(self.design.matrices)[0]

    @cached_property
    def _scaled(self) -> tuple[Floats, Floats]:
        """The columns scaled to 1, so that less than `ROUNDING` is rounding error, and their units."""
        common = self.design.matrices.common
        units = np.maximum(np.abs(common).max(axis=0), np.finfo(np.float64).tiny)
        return common / units, units

    def _free(self, inside: Mask) -> Floats:
        """A basis of the coefficients' steps that move no other pattern, and that no prior of the user's resists."""
        outside = self._scaled[0][~inside]
        held = outside.T @ outside
        held[self._given_priors, self._given_priors] += len(inside)
        return linalg.null_space(held, ROUNDING**2) if len(held) else held

    def _direction(self, inside: Mask) -> Floats:
        (scaled, units), free = self._scaled, self._free(inside)
        step = free @ np.linalg.lstsq(scaled[inside] @ free, np.ones(inside.sum()), rcond=None)[0]
        return np.where(np.abs(step) > ROUNDING, step, 0.0) / units

    def _hidden_parts(self, side: int, reached: Floats, is_open: Mask) -> Iterator[Part]:
        rows, patterns, at = self.table.rows, self.design.patterns, self.design.matrices
        residuals = reached - side * self._middle[rows.pattern]
        common = self.design.discrete_terms
        for names in [*common, *(own for own in self.design.formula.factors.values() if own not in common)]:
            by_pattern = pattern_codes(patterns[names])
            codes = by_pattern[rows.pattern]
            is_left = is_open & (reached >= _largest(np.where(is_open, -np.inf, reached), codes)[codes])
            n_left = np.bincount(codes, rows.weight * is_left)
            # A group with only a few censored rows at its end borrows from the others.
            is_cut = n_left > 0 if names in common else n_left >= FEW
            is_cut |= not names and side in self.too_few
            furthest = np.flatnonzero(is_cut[codes] & (residuals == _largest(residuals, codes)[codes]))
            furthest = furthest[np.unique(codes[furthest], return_index=True)[1]]
            for block in blocks_of(len(furthest), len(self.level)):
                some = furthest[block]
                excesses = side * self.level.quantiles(at.take(rows.pattern[some])) - reached[some]
                for row, excess in zip(some, excesses.T, strict=True):
                    if (excess > 0).mean() <= USUAL_TAIL and (names or side not in self.too_few):
                        continue
                    direction = self._direction(by_pattern == codes[row]) if names in common else None
                    if direction is None or direction.any():
                        values = {name: patterns[name].iloc[rows.pattern[row]] for name in names}
                        yield Part(values, side, rows.pattern[row], residuals[row], excess, direction)

    def margins(self, columns: pd.DataFrame, middle: Floats) -> Floats:
        """(2, 2, row), below and then above: how far out from ``middle`` rows bear on the quantile, and whether
        nothing but the formula bounds that end."""
        out = np.zeros((2, 2, len(middle)))
        out[:, 0] = np.inf
        for part in self.open_parts:
            margin = out[int(part.side > 0), 0]
            np.minimum(margin, part.margin, out=margin, where=part.among(columns))
        for side, end in self.ends.items():
            if len(self._given_priors) < max(len(self.design.labels), 1):
                out[int(side > 0), 1] = (side * middle > side * end) | (side in self.too_few)
        return out

    def _partly_hidden(self, side: int) -> Iterator[Floats]:
        """The directions of the categories in which most rows' quantiles lie past the table's last value."""
        is_past = side * self._middle > side * self.ends[side]
        for names in self.design.discrete_terms[1:]:
            codes = pattern_codes(self.design.patterns[names])
            past, whole = (np.bincount(codes, self.table.shares * own) for own in (is_past, 1))
            yield from (self._direction(codes == code) for code in np.flatnonzero(past > whole / 2))

    def _unbounded(self, parts: list[Part]) -> Mask:
        """(2, coefficient), below and then above: some step moves it that way, and hidden rows only outwards.

        By Farkas's lemma there is none just if the coefficient is a positive combination of those rows.
        """
        inside = {side: np.zeros(len(self.design.patterns), bool) for side in (-1, 1)}
        for part in parts:
            inside[part.side] |= part.among(self.design.patterns)
        free = self._free(inside[-1] | inside[1])
        found = np.zeros((2, len(free)), bool)
        rows = np.vstack([side * self._scaled[0][own] for side, own in inside.items()]) @ free
        # Leaving some of the hidden patterns out can only open more ends.
        rows = rows[spread_out(np.arange(len(rows)), ENOUGH_DRAWS)]
        for place in np.flatnonzero(np.abs(free).max(axis=1, initial=0) > ROUNDING):
            found[:, place] = [optimize.nnls(rows.T, sign * free[place])[1] > ROUNDING for sign in (1, -1)]
        return found

    def _pulled(self, drawn: Floats, parts: list[Part]) -> Floats:
        """The coefficients, with each of these parts no further out than its rows. The smallest parts go first."""
        stored = self.level.coefficients
        for part in parts[::-1]:
            moved = (drawn - stored) @ self.design.matrices.common[part.pattern]
            excess = np.maximum(part.excess + part.side * moved, 0)
            drawn = drawn - part.side * excess[:, None] * part.direction
        return drawn

    def coefficients(self) -> Floats:
        """(4, coefficient, draw): each draw, what it counts as, and the least and the most that it may stand for."""
        stored = self.level.coefficients
        parts = [part for part in self.parts if part.direction is not None]
        if not parts and not self.ends:
            return np.array([stored.T] * 4)
        down, up = self._unbounded(self.open_terms)
        for side in self.ends:
            for direction in self._partly_hidden(side):
                down, up = down | (side * direction < 0), up | (side * direction > 0)
        drawn = self._pulled(stored, [part for part in parts if np.isfinite(self._limit(part.side))])
        pulled = self._pulled(drawn, self.open_terms)
        is_down, is_up = self._unbounded([part for part in self.open_terms if np.median(part.excess) > 0])
        counted = np.select([is_down & is_up, is_down, is_up], [np.nan, -np.inf, np.inf], drawn)
        least, most = np.minimum(drawn, pulled), np.maximum(drawn, pulled)
        return np.array([stored, counted, np.where(down, -np.inf, least), np.where(up, np.inf, most)]).mT


def _as_fitted(group: xr.Dataset, design: Design) -> xr.Dataset:
    """Coefficients and effects are read by position, so any that were reordered since are put back."""
    for dim, labels in named_variables(design)[1].items():
        if dim in group.coords and (present := np.ravel(group[dim]).tolist()) != labels.tolist():
            if not set(labels.tolist()) <= set(present):
                raise ValueError(
                    f"Some of {dim!r} have been selected away from this result. Pass the whole result, and choose "
                    "rows with `groups=` or `new_data=`."
                )
            group = group.sel({dim: labels})
    return group.expand_dims([dim for dim in SAMPLE_DIMS if dim not in group.dims and dim in group.coords])


def variables_at(tau: float, *groups: xr.Dataset) -> dict[str, Floats]:
    """Every draw of each variable at one level, by its entries."""
    variables = {}
    for group in groups:
        for name, values in (group.sel(tau=tau) if "tau" in group.dims else group).items():
            by_draw = values.transpose(*SAMPLE_DIMS, ...).to_numpy()
            variables[str(name)] = by_draw.reshape(by_draw.shape[0] * by_draw.shape[1], -1)
    return variables


class Fitted:
    """The record and the draws of a result of `regress`, or of sampling `build_regression`'s model."""

    def __init__(self, record: RegressionRecord) -> None:
        self.record, self.is_current = record, record.is_current
        self.table, self.design = record.table, record.table.design
        self._groups = [posterior := _as_fitted(record.posterior, self.design)]
        if record.parts is not None:
            # The posterior alone may have lost chains or draws.
            parts = _as_fitted(record.parts, self.design)
            kept = {dim: posterior[dim] for dim in SAMPLE_DIMS if posterior.sizes[dim] != parts.sizes[dim]}
            self._groups.append(parts.sel(kept))
        # Levels may have been selected away since.
        self.levels = np.atleast_1d(posterior["tau"].to_numpy() if record.tau.ndim else record.tau)
        self.by_level = "tau" in posterior.dims
        self.is_joint = bool(posterior.attrs.get(JOINT_ATTRIBUTE, 0))
        self.n_chains = posterior.sizes["chain"]
        self.n_samples = self.n_chains * posterior.sizes["draw"]
        self.linked_name = ("log " if self.table.link == "log" else "") + self.table.value_name
        self._hiding: dict[float, Hiding] = {}

    @cached_property
    def _levels(self) -> list[Level]:
        levels = {tau: self.record.levels[np.abs(self.record.tau - tau).argmin()] for tau in self.levels}
        return [replace(level, variables=variables_at(tau, *self._groups)) for tau, level in levels.items()]

    def select(self, tau: ArrayLike | None, draws: int | None = None, random_seed: Seed = 0) -> list[Level]:
        """The levels that ``tau`` names, or all, with ``draws`` draws each, or with all of them in order."""
        rng, samples = np.random.default_rng(random_seed), np.arange(self.n_samples)
        if draws is not None:
            samples = np.resize(rng.permutation(samples), draws)
        seed, chosen = int(rng.integers(2**63)), find_levels(self.levels, self.levels if tau is None else tau)
        return [replace(self._levels[at], samples=samples, seed=seed) for at in chosen]

    def columns(self, population: bool, without: Collection[str] = ()) -> list[str]:
        """The formula's columns. A population has none of groups."""
        names = self.design.formula.covariates if population else self.design.formula.columns
        return [name for name in names if name not in without]

    def other_columns(
        self, setting: Mapping[str, Any], population: bool, most: int, within: Mask | bool = True
    ) -> tuple[pd.DataFrame, Floats]:
        """At most so many distinct rows of the columns that are not set, and the share of the table that each has."""
        columns = self.design.patterns[self.columns(population, without=setting)]
        codes = pattern_codes(columns)
        weight = as_floats(np.bincount(codes, self.table.shares * within))
        first = np.unique(codes, return_index=True)[1][weight > 0]
        weight = weight[weight > 0] / weight.sum()
        if len(first) > most:
            first, weight = np.random.default_rng(0).choice(first, most, p=weight), np.full(most, 1 / most)
        return columns.iloc[first].reset_index(drop=True), weight

    def check_column(self, name: Any, argument: str, population: bool, without: Collection[str] = ()) -> None:
        where = "the formula's covariates" if population else "the formula"
        where = "the rest of the formula" if without else where
        check_name(name, self.columns(population, without), argument, where)

    def hiding(self, tau: float) -> Hiding:
        """What the rows cannot show at this level."""
        if tau not in self._hiding:
            self._hiding[tau] = Hiding(self.table, self.select(tau)[0], self.record.given_priors)
        return self._hiding[tau]


def read_fitted(idata: Result) -> Fitted:
    refuse_near_misses(idata)
    if is_regression(idata):
        return Fitted(read_regression_record(idata))
    for name in () if isinstance(idata, xr.DataArray) else get_group(idata, "constant_data") or ():
        if (model := str(name).removesuffix("::regression_format")) != name:
            raise ValueError(f"This is a named model's result. Pass `pmq.regression_of(idata, {model!r})`.")
    raise ValueError(
        "`idata` is not the result of `regress`, nor of sampling the model from `build_regression`. For a "
        "result of `fit`, use `summary` and `plot_intervals`. For a model with a `ConditionalQuantile`, "
        "`check_regression` and `compare` work after `pmq.attach(idata, model)`."
    )


def coefficients(
    idata: Result, ci_prob: float = 0.9, *, tau: ArrayLike | None = None, relative_to: float | None = None
) -> pd.DataFrame:
    """The common terms of a regression, on the link's scale.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `regress` returned, or ``pm.sample`` on the model from `build_regression`.
    relative_to : float, optional
        A fitted level. Each coefficient is then given minus its value at that level, which shows how an effect
        changes along the distribution.
    ci_prob, tau
        As for `summary`.

    Returns
    -------
    DataFrame
        Indexed by term, such as ``Intercept``, ``age`` and ``arm[old]``, and with several levels by ``tau`` too.
        It has ``mean``, ``median``, ``sd``, ``lower``, ``upper``, ``ess`` and ``r_hat``. Where censoring hides a
        coefficient on one side, that end is infinite and has the flag ``unbounded_below`` or ``unbounded_above``.
        Under the log link, the exponential of a coefficient is a ratio of quantiles.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.regress("arr_delay ~ origin", pmq.load_flights(), random_seed=1)
    >>> pmq.coefficients(idata).index.tolist()
    ['Intercept', 'origin[JFK]', 'origin[LGA]']
    """
    tail, fitted = tail_probability(ci_prob), read_fitted(idata)
    if relative_to is not None and np.ndim(relative_to):
        raise TypeError(f"`relative_to` must be one fitted level, got {relative_to!r:.60}.")
    shown, title = find_levels(fitted.levels, fitted.levels if tau is None else tau), fitted.linked_name
    # The stored draws, what they count as, and the least and most they may be: each by level, term and draw.
    draws = np.stack([fitted.hiding(level).coefficients() for level in fitted.levels], axis=1)
    if relative_to is not None:
        [base] = find_levels(fitted.levels, relative_to, "relative_to")
        title += f", minus those at {relative_to:g}"
        if not fitted.is_joint:
            ranks = couple_values(draws[0], fitted.levels).argsort().argsort()
            draws = np.take_along_axis(draws, np.take_along_axis(draws[0].argsort(), ranks, -1)[None], -1)
        # The least difference is taken from the most at the base, and the reverse.
        with np.errstate(invalid="ignore"):
            draws = draws - draws[[0, 1, 3, 2], base, None]
        draws[:, base] = 0
    drawn, counted, least, most = draws
    columns = describe(counted, tail, least, most)
    flags = {"unbounded_below": np.isinf(columns["lower"]), "unbounded_above": np.isinf(columns["upper"])}
    columns = columns if fitted.is_current else describe(drawn, tail)
    checks = convergence_of_values(drawn.reshape(-1, fitted.n_samples).T, fitted.n_chains)
    columns |= {name: part.reshape(drawn.shape[:2]) for name, part in checks.items()} | flags
    by_level = fitted.by_level and (tau is None or np.ndim(tau) > 0)
    labels = Labelled(pd.Index(fitted.design.labels, name="term"), fitted.levels[shown], by_level)
    table = labels.frame({name: part[shown] for name, part in columns.items()})
    title = f"{labels.levels[0]:g} quantile of {title}" if len(shown) == 1 else f"quantiles of {title}"
    title = f"Effects on the {title}"
    return answer_table(table, title=title, ci_prob=ci_prob, n_dropped=fitted.table.n_dropped)
