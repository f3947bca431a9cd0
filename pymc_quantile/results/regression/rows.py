"""Rows at which a regression answers: their quantiles, draws of their values, and shares above a threshold."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit, logit, ndtr, ndtri

from pymc_quantile.compat import Result, get_group
from pymc_quantile.core.compiled import Floats, Ints, Mask, Positions
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.formulas.columns import read_new_rows
from pymc_quantile.formulas.design import Matrices
from pymc_quantile.formulas.names import named_variables, variable_name
from pymc_quantile.idata.regression_table import Level, RegressionTable, on_link
from pymc_quantile.results.blocks import ROUNDING, Columns, blocks_of
from pymc_quantile.results.estimates import describe
from pymc_quantile.results.open_ends import Reach
from pymc_quantile.results.regression.checks import LARGE_PATTERN
from pymc_quantile.results.regression.fitted import Fitted, read_fitted, variables_at
from pymc_quantile.results.selection import find_levels
from pymc_quantile.warning import warn_user

# A typical group's distribution is cut into slices at these distances from the level, in normal scores. They are
# close together near the level, so that with no group effects the quantile stays where it was.
_DISTANCES = np.array([0.05, 0.2, 0.4, 0.65, 0.95, 1.3, 1.7, 2.15, 2.7, 3.3, 4.0, 4.8])
CUTS = np.append(-_DISTANCES[::-1], _DISTANCES)
# Enough to narrow the bracket 4,000 times, after which a straight line is exact enough.
_HALVINGS = 12
_TINY = np.finfo(np.float64).tiny
# The residual distribution is worth this many of a large pattern's own rows, and at least as many anywhere.
_PILOT_ROWS = 20


class Population:
    """A mixture of normals for each draw and row: slices of a typical group's values, each widened by the effects."""

    def __init__(self, level: Level, at: Matrices) -> None:
        """``at`` has new groups."""
        typical = replace(level, seed=None)
        quantiles = typical.quantiles(at)
        variances = np.zeros((2, *quantiles.shape))
        for term, slopes in zip(level.design.group_terms, at.slopes.T, strict=True):
            variances += np.square(np.array(level.scales(term)) * slopes)
        shift, tilt = np.sqrt(variances)
        ranks = ndtr(ndtri(level.tau) + CUTS).clip(1e-9, 1 - 1e-9)[:, None, None]
        # A change in the quantile alone moves each slice by its own amount.
        low, high = (typical.law(at, quantiles + sign * tilt).inverse(ranks) for sign in (-1, 1))
        edges, moves = (low + high) / 2, (high - low) / 2
        middles, widths = ndtr((ndtri(ranks[:-1]) + ndtri(ranks[1:])) / 2), np.diff(edges, axis=0)
        self.weights = np.diff([0, *ranks.ravel()[1:-1], 1])
        # These two have the axes slice, draw and row.
        self.means = edges[:-1] + widths * ((middles - ranks[:-1]) / np.diff(ranks, axis=0).clip(_TINY))
        self.sds = np.sqrt(shift**2 + (moves[:-1] + moves[1:]) ** 2 / 4 + widths**2 / 12).clip(_TINY)

    def cdf(self, values: Floats) -> Floats:
        return np.tensordot(self.weights, ndtr((values - self.means) / self.sds), 1)

    def quantile(self, tau: float) -> Floats:
        own = self.means + ndtri(tau) * self.sds
        # The outermost slices may lie very far out, so the bracket stops at those with too little weight to matter.
        through, margin = self.weights.cumsum(), min(tau, 1 - tau) / 4
        kept = own[(through > margin) & (through - self.weights < 1 - margin)]
        spare = 2 * np.median(self.sds, axis=0)
        low, high = kept.min(axis=0) - spare, kept.max(axis=0) + spare
        at_low, at_high = self.cdf(low), self.cdf(high)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_short = (at_middle := self.cdf(middle)) < tau
            low, at_low = np.where(is_short, middle, low), np.where(is_short, at_middle, at_low)
            high, at_high = np.where(is_short, high, middle), np.where(is_short, at_high, at_middle)
        return low + (high - low) * ((tau - at_low) / np.maximum(at_high - at_low, 1e-300)).clip(0, 1)


class Rows(NamedTuple):
    """The formula's columns and its design. For a ``population`` the columns have no groups."""

    fitted: Fitted
    columns: pd.DataFrame
    at: Matrices
    population: bool

    @classmethod
    def new(cls, fitted: Fitted, columns: pd.DataFrame, population: bool) -> "Rows":
        design = fitted.design
        if not population:
            return cls(fitted, columns, design.at(columns), False)
        any_group = {name: own.iloc[0] for name, own in design.patterns.items() if name not in columns}
        codes = {factor: np.full(len(columns), len(groups)) for factor, groups in design.groups.items()}
        return cls(fitted, columns, design.at(columns.assign(**any_group))._replace(codes=codes), True)

    @classmethod
    def set_to(
        cls, fitted: Fitted, others: pd.DataFrame, setting: Mapping[str, Any], population: bool
    ) -> "Rows":
        """The rows of `Fitted.other_columns`, with the rest as in ``setting``."""
        if (columns := others.assign(**setting)).shape[1]:
            columns, _ = read_new_rows(columns, fitted.design, with_groups=not population)
        return cls.new(fitted, columns, population)

    def take(self, rows: Positions) -> "Rows":
        return self._replace(columns=self.columns.iloc[rows], at=self.at.take(rows))

    @property
    def is_new(self) -> Mask:
        """Which rows have a group that was not fitted."""
        is_new = [codes >= len(self.fitted.design.groups[factor]) for factor, codes in self.at.codes.items()]
        return np.logical_or.reduce([np.zeros(len(self.columns), bool), *is_new]) & (not self.population)

    def _of_level(self, level: Level) -> Floats:
        if not self.population:
            return level.quantiles(self.at).T
        blocks = blocks_of(len(self.columns), len(CUTS) * len(level))
        return np.vstack([Population(level, self.at.take(block)).quantile(level.tau).T for block in blocks])

    def quantiles(self, levels: list[Level], wanted: Floats) -> Floats:
        """(wanted level, row, draw), on the link's scale. Each draw's ``levels`` are sorted, so that none cross."""
        taus = np.array([level.tau for level in levels])
        out = np.array([self._of_level(level) for level in levels])
        if self.fitted.is_current and len(levels) > 1:
            out[np.argsort(taus)] = np.sort(out, axis=0)
        return out[find_levels(taus, wanted)]

    def in_units(self, quantiles: Floats, on_lattice: bool = True) -> Floats:
        """The quantile of values that lie on a lattice, or stop at a point mass, does so too."""
        table = self.fitted.table
        if on_lattice and self.fitted.is_current:
            return table.on_lattice(quantiles)
        return table.in_units(quantiles).clip(table.ties.floor, table.ties.ceiling)

    def margins(self, levels: Floats, middle: Floats) -> Floats:
        """`Hiding.margins`, with an axis of levels before that of the rows."""
        pairs = zip(levels, middle, strict=True)
        return np.stack([self.fitted.hiding(tau).margins(self.columns, own) for tau, own in pairs], axis=2)

    def reach(self, middle: Floats, margins: Floats) -> tuple[Reach, Columns]:
        """In the values' units, how far the rows bear on quantiles with these means, and the flags that say so."""
        table, ((below, open_below), (above, open_above)) = self.fitted.table, margins
        floor, ceiling = (np.full(middle.shape, limit) for limit in (table.least, table.ties.ceiling))
        lowest = np.where(np.isinf(below), -np.inf, table.in_units(middle - below))
        highest = table.in_units(middle + above)
        caps = np.where(open_below, floor, highest), np.where(open_above, ceiling, lowest)
        is_open = np.isfinite(margins[:, 0]) | (margins[:, 1] > 0)
        flags = {"unbounded_below": is_open[0], "unbounded_above": is_open[1]}
        return Reach(lowest, highest, *caps, floor, ceiling), flags

    def averaged(
        self, weight: Floats, levels: list[Level], wanted: Floats, on_lattice: bool = True
    ) -> tuple[Floats, Reach, Columns]:
        """(level, 1, draw) averages in the values' units, with the reach and the flags that most of the rows have."""
        total, margins, link = np.zeros((len(wanted), 1, len(levels[0]))), [], self.fitted.table.link
        for block in blocks_of(len(weight), len(levels) * len(levels[0])):
            part = self.take(block)
            quantiles = part.quantiles(levels, wanted)
            total[:, 0] += weight[block] @ part.in_units(quantiles, on_lattice)
            margins.append(part.margins(wanted, quantiles.mean(axis=-1)))
        joined = np.concatenate(margins, axis=-1)
        typical = np.quantile(joined, 0.5, axis=-1, weights=weight, method="inverted_cdf")
        middle = on_link(total.clip(_TINY) if link == "log" else total, link).mean(axis=-1)
        return total, *self.reach(middle, typical[..., None])


def _large_patterns(rows: Rows) -> Iterator[tuple[int, PatternRows]]:
    """The positions that are fitted patterns with many rows and no entry, and those rows."""
    patterns, own = rows.fitted.design.patterns, rows.fitted.table.rows
    is_large = own.sizes >= LARGE_PATTERN
    is_large[own.pattern[np.isfinite(own.entry)]] = False
    if not len(large := np.flatnonzero(is_large)):
        return
    found = np.zeros(len(rows.columns), np.int64)
    if patterns.shape[1]:
        known, wanted = map(pd.MultiIndex.from_frame, (patterns.iloc[large], rows.columns))
        found = known.get_indexer(wanted)
    starts = np.searchsorted(own.pattern, [large, large + 1])
    for position in np.flatnonzero(found >= 0).tolist():
        yield position, own.take(slice(*starts[:, found[position]]))


def _drawn(table: RegressionTable, levels: list[Level], at: Matrices, size: int, rng: Generator) -> Floats:
    """(draw, level, row, value)."""
    out = np.empty((len(levels[0]), len(levels), len(at.common), size))
    for place, level in enumerate(levels):
        for block in blocks_of(len(at.common), len(level) * size):
            values = level.law(at.take(block)).inverse(rng.random((size, len(level), len(at.common[block]))))
            out[:, place, block] = np.moveaxis(table.recorded(values), 0, -1)
    return out


def draw_values(rows: Rows, levels: list[Level], size: int, rng: Generator) -> Floats:
    """The same, but a large pattern of exact values mostly draws from its own."""
    table = rows.fitted.table
    out = _drawn(table, levels, rows.at, size, rng)
    for position, own in _large_patterns(rows):
        if (own.lower == own.upper).all():
            total, drawn = own.weight.sum(), out[:, :, position]
            seen = table.recorded(rng.choice(own.lower, drawn.shape, p=own.weight / total))
            np.copyto(drawn, seen, where=rng.random(drawn.shape) < total / (total + _PILOT_ROWS))
    return out


def _under_prior(idata: Result, level: Level, rng: Generator) -> Level | None:
    """As many draws of this level from the prior: the user's own if they are whole, or else the stored ones."""
    named, fitted = named_variables(level.design)[0].keys(), level.variables
    # A term that has no draws may have been fixed by `pm.do`, of which the stored draws know nothing.
    variables = level.prior if named <= fitted.keys() else {}
    if (sampled := get_group(idata, "prior")) is not None:
        own, needed = variables_at(level.tau, sampled), {*named, *variables} & fitted.keys()
        if all(name in own and own[name].shape[1] == fitted[name].shape[1] for name in needed):
            variables = own
        else:
            warn_user("`idata.prior` is not used: it lacks parameters or is another model's. Draw it again.")
    if not variables:
        return None
    samples = np.resize(rng.permutation(len(next(iter(variables.values())))), len(level))
    # The stored draws have only a smooth's scale. Given that, its coefficients are independent and normal.
    for name, matrix in level.design.smooths.items():
        if (key := variable_name(name)) not in variables:
            scale = variables[variable_name(f"{name}_sigma")]
            variables = {**variables, key: scale * rng.standard_normal((len(scale), matrix.shape[1]))}
    return replace(level, variables=variables, samples=samples, is_prior=bool(level.prior))


def regression_values(
    idata: Result, tau: float | None, draws: int, most_rows: int, rng: Generator
) -> dict[str, Floats]:
    """For each of ArviZ's groups, the table's values or draws of new ones. Only exact values can be compared so."""
    fitted = read_fitted(idata)
    table, rows = fitted.table, fitted.table.rows
    at_an_end = np.isin(rows.rough, on_link(np.array([table.ties.floor, table.ties.ceiling]), table.link))
    if ((rows.lower < rows.upper) & ~at_an_end | np.isfinite(rows.entry) | (rows.weight % 1 > 0)).any():
        raise ValueError(
            "Predictive checks of a regression need exact values with no `entry` or `survey_weight`. "
            "`check_regression` allows for all of those."
        )
    through = np.cumsum(rows.weight)
    n_kept = min(most_rows, int(through[-1]))
    rows = rows.take(np.searchsorted(through, (np.arange(n_kept) + 0.5) * through[-1] / n_kept))
    at = fitted.design.matrices.take(rows.pattern)
    central = fitted.levels[np.abs(fitted.levels - 0.5).argmin()]
    level, *others = fitted.select(central if tau is None else tau, draws, rng)
    if others:
        raise ValueError(f"This checks one level at a time. Choose one, such as `tau={level.tau:g}`.")
    found = {"observed_data": table.recorded(rows.rough)}
    found["posterior_predictive"] = _drawn(table, [level], at, 1, rng)[:, 0, :, 0]
    if (before := _under_prior(idata, level, rng)) is not None:
        return found | {"prior_predictive": _drawn(table, [before], at, 1, rng)[:, 0, :, 0]}
    warn_user(
        "No prior predictive values were added, as this result's priors are not known. Fit it again "
        "with none that is flat, or if you changed the model, add its draws as `idata.prior`."
    )
    return found


def _with_pilot_error(ranks: Floats, levels: list[Level], rows: Rows, rng: Generator) -> Floats:
    """The posterior fixes the pilot's distribution, and so has its error only at the fitted levels.

    Between them, a rank's place gets the binomial error of the rows that lie there, on the logit scale.
    """
    if not rows.fitted.is_current or rows.population:
        return ranks
    bounds = np.array([0, *(level.tau for level in levels), 1])
    at = (np.searchsorted(bounds, ranks) - 1).clip(0, len(levels))
    start, width = bounds[at], np.diff(bounds)[at]
    # The rows that would place each quantile within its distribution as closely as the posterior does.
    level = levels[len(levels) // 2]
    quantiles, shifts = level.quantiles(rows.at), level.shifts(rows.at)
    variance = level.law(rows.at, quantiles).cdf(shifts + (quantiles - shifts).mean(axis=0)).var(axis=0)
    n_rows = width * np.maximum(level.tau * (1 - level.tau) / np.maximum(variance, ROUNDING), _PILOT_ROWS)
    place = ((ranks - start) / width).clip(0, 1)
    # With no row expected on one side, the error is that of one.
    share = place.clip(1 / (n_rows + 2), 1 - 1 / (n_rows + 2))
    error = rng.standard_normal(ranks.shape) / np.sqrt((n_rows + 2) * share * (1 - share))
    return start + width * expit(logit(place) + error)


def _past_the_rows(rows: Rows, level: Level, bounds: Floats, tail: float) -> tuple[Floats, Columns]:
    """Where shares above these bounds are taken, and what their intervals must reach, as for `fit`."""
    own, ends = rows.fitted.table.rows, rows.fitted.hiding(level.tau).ends
    is_cut = {side: np.isinf(far).any() and side in ends for side, far in ((1, own.upper), (-1, own.lower))}
    is_above = np.isfinite(bounds) & (bounds >= np.where(np.isinf(own.upper), own.lower, own.upper).max())
    is_below = np.isfinite(bounds) & (bounds < np.where(np.isinf(own.lower), own.upper, own.lower).min())
    columns = {
        "unbounded_below": (is_above & is_cut[1]) | (is_below & (not is_cut[-1])),
        "unbounded_above": (is_below & is_cut[-1]) | (is_above & (not is_cut[1])),
    }
    if not rows.fitted.is_current:
        return bounds, columns | {"lower": np.ones(1), "upper": np.zeros(1)}
    for side, is_past in ((1, is_above), (-1, is_below)):
        bounds = np.where(is_past, ends[side], bounds) if is_cut[side] else bounds
    missed = 1 - tail ** (1 / own.weight.sum())
    columns["lower"] = np.select([is_above, is_below], [0.0, 1 - missed], 1.0)
    return bounds, columns | {"upper": np.select([is_below, is_above], [1.0, missed], 0.0)}


def draw_shares(rows: Rows, levels: list[Level], thresholds: Floats, tail: float, rng: Generator) -> Columns:
    """(threshold, level, row) columns. A large pattern follows its own rows, if they all lie clearly on one side."""
    table = rows.fitted.table
    bounds, edges = on_link(thresholds, table.link), table.edge_above(thresholds)
    seen = np.zeros((2, len(thresholds), 1, len(rows.columns)))
    for position, own in _large_patterns(rows):
        bound = bounds[:, [position]]
        above = (own.lower > bound) | (own.lower == bound) & (own.upper > bound)
        is_clear = np.isfinite(edges[:, position]) & (above | (own.upper <= bound)).all(axis=1)
        seen[:, :, 0, position] = is_clear * np.array([above @ own.weight, ~above @ own.weight])
    found = []
    for level in levels:
        taken, opened = _past_the_rows(rows, level, edges, tail)
        ranks = level.law(rows.at).cdf(taken[:, None])
        shares = 1 - _with_pilot_error(ranks, [level], rows, rng)
        if seen.any():
            counts = np.maximum(_PILOT_ROWS * np.array([1 - ranks, ranks]) + seen, ROUNDING)
            shares = np.where(seen.any(axis=0), rng.beta(*counts), shares)
        own_columns = describe(shares.swapaxes(1, 2), tail)
        opened["lower"] = np.minimum(own_columns["lower"], opened["lower"])
        opened["upper"] = np.maximum(own_columns["upper"], opened["upper"])
        found.append(own_columns | opened)
    return {name: np.stack([own[name] for own in found], axis=1) for name in found[0]}


def own_shares(table: RegressionTable, patterns: Ints, thresholds: Floats) -> Columns:
    """The patterns' rows, and their Kaplan-Meier shares. Those are NaN past the last row, or for other censoring."""
    rows, bounds = table.rows, on_link(thresholds, table.link)
    is_exact = rows.lower == rows.upper
    starts = np.searchsorted(rows.pattern, [patterns, patterns + 1]).T
    shares = np.full(bounds.shape, np.nan)
    for place, (start, end) in enumerate(starts):
        (_, lower, upper, entry, weight), exact = rows.take(slice(start, end)), is_exact[start:end]
        if (exact | np.isinf(upper)).all():
            times, position = np.unique(lower[exact], return_inverse=True)
            events, by_entry = np.bincount(position, weight[exact], len(times)), np.argsort(entry)
            entered = np.append(0, weight[by_entry].cumsum())[np.searchsorted(entry[by_entry], times)]
            at_risk = entered - np.append(0, weight.cumsum())[np.searchsorted(lower, times)]
            curve = np.append(1, (1 - events / np.maximum(at_risk, events)).cumprod())
            share = curve[np.searchsorted(times, bounds[:, place], "right")]
            shares[:, place] = np.where((bounds[:, place] <= lower[-1]) | (share < ROUNDING), share, np.nan)
    return {"rows": rows.sizes[patterns].round().astype(np.int64), "sample_share": shares[:, None]}


def draw_centiles(rows: Rows, levels: list[Level], values: Floats, tail: float, rng: Generator) -> Columns:
    """``levels`` rise. Between two of them, the lower one's distribution is stretched to reach the next quantile."""
    table, taus = rows.fitted.table, np.array([level.tau for level in levels])
    bounds, opened = _past_the_rows(rows, levels[0], on_link(values, table.link), tail)
    quantiles = rows.quantiles(levels, taus).swapaxes(1, 2)
    nearest = ((quantiles < bounds).sum(axis=0) - 1).clip(min=0)
    scores = np.empty(nearest.shape)
    for place, level in enumerate(levels):
        for block in blocks_of(len(values), len(CUTS) * len(scores) if rows.population else 1):
            at, bound, own = rows.at.take(block), bounds[block], quantiles[:, :, block]
            law = Population(level, at) if rows.population else level.law(at, own[place])
            score, start = ndtri(law.cdf(bound).clip(ROUNDING, 1 - ROUNDING)), ndtri(level.tau)
            if place + 1 < len(levels):
                end = ndtri(law.cdf(own[place + 1]).clip(ROUNDING, 1 - ROUNDING))
                stretch = (ndtri(taus[place + 1]) - start) / np.maximum(end - start, ROUNDING)
                score = np.where(score > start, start + (score - start) * stretch, score)
            np.copyto(scores[:, block], score, where=nearest[:, block] == place)
    found = describe(_with_pilot_error(ndtr(scores), levels, rows, rng).T, tail)
    found["lower"] = np.minimum(found["lower"], 1 - opened["upper"])
    return found | {"upper": np.maximum(found["upper"], 1 - opened["lower"])}
