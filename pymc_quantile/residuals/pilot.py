"""The pilot fit. It starts at the median, where the rows say most, and then corrects that fit at τ."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from pymc_quantile.core.compiled import Floats, Ints, as_floats
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.residuals.basis import position_basis, spread_basis
from pymc_quantile.residuals.completion import complete, draw_shifts
from pymc_quantile.residuals.learned import Levels, Residuals, weighted_quantiles
from pymc_quantile.residuals.smoother import Factor, Grouping
from pymc_quantile.residuals.stage import Stage, Terms

# Turns of each stage, and how many times as many when values or shifts must be filled in. The last half is averaged.
_TURNS = 8
_TURNS_IF_INCOMPLETE = 3
_TURNS_AT_TAU = 9
# The first turns only find the position, and go on while the residuals shrink.
_ROUGH_TURNS = 6
# The share of the rows over which the loss is rounded at the median. At τ it is this many times √(τ(1 − τ)).
_WINDOW = 0.6
# Residuals under this share of the values' own spread are rounding error.
_EXACT = 1e-7


class _Pilot:
    """The table in standard units, and the fit so far."""

    def __init__(
        self, design: Floats, rows: PatternRows, factors: Sequence[Factor], blocks: Ints, smooth: bool
    ):
        rough = rows.rough
        self.origin = float(weighted_quantiles(rough, rows.weight, np.array(0.5)))
        away = np.abs(rough - self.origin)
        varied = away > 1e-12 * abs(self.origin)
        self.unit = abs(self.origin) or 1.0
        if varied.any():
            self.unit = float(
                np.quantile(away[varied], 0.5, weights=rows.weight[varied], method="inverted_cdf")
            )
        self.rows = rows.mapped(lambda bound: (bound - self.origin) / self.unit)
        self.n_rows, self.nothing = float(rows.weight.sum()), np.zeros(len(design))
        sizes = as_floats(np.bincount(rows.pattern, rows.weight, len(design)))
        self.groupings = [Grouping(factor, sizes) for factor in factors]
        self.position_basis, penalty = position_basis(design, blocks, smooth)
        self.position = Terms(self.position_basis.features(design), penalty)
        self.spread_basis, penalty = spread_basis(design, blocks)
        self.spread = Terms(self.spread_basis.features(design), penalty)
        is_complete = (rows.lower == rows.upper).all() and np.isinf(rows.entry).all() and not factors
        self.n_turns = _TURNS * (1 if is_complete else _TURNS_IF_INCOMPLETE)
        # The pilot is a function of the table alone, so its draws have a fixed seed.
        self.rng = np.random.default_rng(0)

    def moved_by(self, shifts: list[Floats]) -> Floats:
        return sum((one.spread(own) for one, own in zip(self.groupings, shifts, strict=True)), self.nothing)

    def start(self) -> tuple[Stage, list[Floats]]:
        """A rough position, which takes a censored row at its bound. Returns the groups' effects as shifts."""
        levels, rows = Levels.around(0.5, self.n_rows), self.rows
        stage = Stage(levels, self.position, self.spread, self.groupings, self.nothing, self.nothing, _EXACT)
        position = stage.position
        # Nothing in the rows would later smooth the values within a bucket, so they start evenly spread over it.
        is_open = np.isinf(rows.upper - rows.lower)
        lower, upper = np.where(is_open, rows.rough, [rows.lower, rows.upper])
        stage.knots = levels.heights * 100 * np.max(upper - lower, initial=1.0)
        closed = rows._replace(lower=lower, upper=upper, entry=np.full(len(lower), -np.inf))
        values = complete(closed, stage.curves, 0.5, 0)
        spreads: list[float] = []
        position.limits = [np.ones(1)] * len(self.groupings)
        while len(spreads) < _ROUGH_TURNS or _EXACT < spreads[-1] < 0.9 * spreads[-3]:
            stage.fit_position(values, _WINDOW, is_quantile=False)
            away = np.abs(stage.residuals(values))
            spreads.append(values.weight @ np.minimum(away, np.quantile(away, 0.99)) / self.n_rows)
        # Censored rows that were left at a shared bound would look like a point mass, and imputing would keep it.
        reach = 2 * spreads[-1]
        lower, upper = np.maximum(rows.lower, lower - reach), np.minimum(rows.upper, upper + reach)
        values = complete(closed._replace(lower=lower, upper=upper), stage.curves, 0.5, 0)
        stage.knots = levels.knots(stage.residuals(values) + stage.pulls(values), values.weight, _EXACT)
        shifts = position.effects
        position.fitted = position.fitted - self.moved_by(shifts)
        position.groupings, position.limits, position.effect_errors = [], [], []
        return stage, shifts

    def fit_median(self) -> tuple[Stage, list[list[Floats]], Floats]:
        """Returns the stage, the later turns' draws of the shifts, and their scales."""
        stage, shifts = self.start()
        variances, draws, kept = list(stage.position.effect_variances), [], []
        for turn in range(self.n_turns):
            for term, grouping in enumerate(self.groupings):
                curves = stage.curves().moved(self.moved_by(shifts))
                errors = 1 / (grouping.sums(stage.information * grouping.values) + 1 / variances[term])
                own = draw_shifts(
                    self.rows, curves, 0.5, grouping, shifts[term], variances[term], errors, self.rng
                )
                shifts[term] = stage.position.absorb(grouping, own, variances[term], stage.information)
                variances[term] = float(np.mean(own**2)) + _EXACT**2
            values = complete(
                self.rows.moved(self.moved_by(shifts)[self.rows.pattern]), stage.curves, 0.5, turn
            )
            stage.fit_position(values, _WINDOW, is_quantile=False)
            stage.fit_residuals(values, stage.pulls(values))
            if turn >= self.n_turns // 2:
                draws.append(list(shifts))
                kept.append(variances.copy())
        return stage, draws, np.sqrt(np.mean(kept, axis=0))

    def fit(self, tau: float) -> Residuals:
        median, draws, shift_scales = self.fit_median()
        log_spread = median.logs[:, 0]
        spread, curve = np.exp(log_spread), median.position.coefficients
        levels, start = Levels.around(tau, self.n_rows), cache(median.curves)
        reach = float(np.interp(tau, median.levels.levels, median.knots))
        # Unless the rows near τ say otherwise, the quantile is the median plus a multiple of the spread.
        # Only the spread's variation is in doubt, since the intercept is free.
        variation = reach * np.r_[-spread.mean(), 0 * curve[1:], 1]
        penalty = self.position.penalty.extended(curve).extended(variation)
        position = Terms(np.column_stack([self.position.features, spread]), penalty)
        spreads = self.spread._replace(penalty=self.spread.penalty.extended(median.scale.coefficients))
        offset = median.position.fitted + reach * spread
        stage = Stage(levels, position, spreads, self.groupings, offset, log_spread, _EXACT)
        states = []
        for turn in range(_TURNS_AT_TAU):
            # Values filled in from this stage's own curves could carry a heavily censored tail away with them.
            rows = self.rows.moved(self.moved_by(draws[turn % len(draws)])[self.rows.pattern])
            values = complete(rows, start, 0.5, turn)
            if not turn:
                stage.search_start(values)
            for _ in range(1 if turn else _ROUGH_TURNS):
                stage.fit_position(values, _WINDOW * np.sqrt(tau * (1 - tau)), is_quantile=True)
            stage.fit_residuals(values, stage.pulls(values) + median.pulls(values))
            if turn >= _TURNS_AT_TAU // 3:
                states.append(self._arrays(median, stage, reach))
        knots, coefficients, spreads, *of_groups = (
            np.mean(each, axis=0) for each in zip(*states, strict=True)
        )
        n_terms = len(self.groupings)
        coefficients[0] += self.origin / self.unit
        return Residuals(
            levels.flattened(self._rows_beyond(stage, draws[-1])),
            self.unit * knots,
            self.position_basis,
            self.unit * coefficients[:-1],
            self.unit * float(coefficients[-1]),
            self.spread_basis,
            spreads,
            tilts=[self.unit * tilts for tilts in of_groups[:n_terms]],
            group_spreads=of_groups[n_terms:],
            shifts=[self.unit * np.mean(each, axis=0) for each in zip(*draws, strict=True)],
            shift_scales=self.unit * shift_scales,
            tilt_scales=self.unit * np.sqrt(stage.position.effect_variances),
        )

    def _rows_beyond(self, stage: Stage, shifts: list[Floats]) -> float:
        """How many rows are known to lie on the thinner side of the quantile. Ties and buckets count in part."""
        rows, tau = self.rows, stage.levels.tau
        quantile = (stage.curves().centre + self.moved_by(shifts))[rows.pattern]
        holds = rows.weight @ (
            (rows.lower <= quantile) & (quantile <= rows.upper) & np.isfinite(rows.upper - rows.lower)
        )
        above = rows.weight @ (rows.lower > quantile) + (1 - tau) * holds
        return float(min(above, rows.weight @ (rows.upper < quantile) + tau * holds))

    def _arrays(self, median: Stage, stage: Stage, reach: float) -> list[Floats]:
        """The knots, the position, the spreads, each factor's tilts, and each factor's spreads."""
        smoothers = [median.scale, stage.scale, *stage.zones]

        def joined(parts: list[Floats]) -> Floats:
            return np.column_stack([parts[0], parts[0] + parts[1], *parts[2:]])

        group_spreads = [np.zeros((len(grouping.sizes), len(smoothers))) for grouping in self.groupings]
        for place, term in enumerate(stage.intercepts):
            group_spreads[term] = joined([smoother.effects[place] for smoother in smoothers])
        position = np.append(median.position.coefficients, reach) + stage.position.coefficients
        spreads = joined([smoother.coefficients for smoother in smoothers])
        return [stage.knots, position, spreads, *stage.position.effects, *group_spreads]


def fit_pilot(
    design: Floats,
    rows: PatternRows,
    tau: float,
    factors: Sequence[Factor] = (),
    blocks: Ints | None = None,
    smooth: bool = False,
) -> Residuals:
    """Learn the residual distribution, from a row of ``design`` for each pattern.

    The position is linear in the design unless ``smooth``. Columns that share a number over 0 in ``blocks`` are a
    penalised smooth. Tied values must have been widened already.
    """
    blocks = np.zeros(design.shape[1], int) if blocks is None else blocks
    return _Pilot(design, rows, factors, blocks, smooth).fit(tau)
