"""One level's residual distribution, improved a turn at a time from rows whose values are known."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.core import tilted
from pymc_quantile.core.compiled import Floats, as_floats
from pymc_quantile.core.tilted import Curves
from pymc_quantile.residuals.basis import Penalty
from pymc_quantile.residuals.completion import Values
from pymc_quantile.residuals.learned import LOG_RANGE, ROWS_TO_SHOW, Levels, curves_of, weighted_quantiles
from pymc_quantile.residuals.smoother import Grouping, Smoother

# Reweighted least squares converges with down to half its usual curvature, and the true one is often less.
_LEAST_CURVATURE = 0.6


def self_reliance(sizes: Floats, tau: float) -> Floats:
    """From 0 for a group that can only shift the common distribution, to 1 for one that shows its own quantile."""
    rows = np.maximum(sizes * min(tau, 1 - tau), ROWS_TO_SHOW)
    return (1 - (ROWS_TO_SHOW / rows) ** 2) ** 2


class Terms(NamedTuple):
    """The features of a regression, with their prior."""

    features: Floats
    penalty: Penalty


class Stage:
    """A position, a scale, common knots, and a multiple of H' in each zone.

    The position and the log scale are corrections to ``offset`` and ``log_offset``. Each of the three regressions
    has a bounded score, so a wild value counts as one row.
    """

    def __init__(
        self,
        levels: Levels,
        position: Terms,
        spread: Terms,
        groupings: list[Grouping],
        offset: Floats,
        log_offset: Floats,
        least: float,
    ) -> None:
        self.levels, self.offset, self.log_offset, self.least = levels, offset, log_offset, least
        limits = [self_reliance(grouping.sizes, levels.tau) for grouping in groupings]
        self.intercepts = [term for term, grouping in enumerate(groupings) if (grouping.values == 1).all()]
        own = [groupings[term] for term in self.intercepts], [limits[term] for term in self.intercepts]
        self.position = Smoother(*position, groupings, limits)
        self.scale = Smoother(*spread, *own)
        self.zones = [Smoother(*spread, *own) for _ in range(levels.zones[-1] + 1)]
        self.knots = levels.heights
        self.information = np.ones(len(offset))

    @property
    def logs(self) -> Floats:
        logs = np.column_stack([self.log_offset + self.scale.fitted, *(zone.fitted for zone in self.zones)])
        return np.clip(logs, -LOG_RANGE, LOG_RANGE)

    def curves(self) -> Curves:
        return curves_of(self.levels, self.knots, self.offset + self.position.fitted, self.logs)

    def _by_pattern(self, rows: Values, terms: Floats | float) -> Floats:
        return as_floats(np.bincount(rows.pattern, rows.weight * terms, len(self.offset)))

    def residuals(self, rows: Values) -> Floats:
        return rows.value - (self.offset + self.position.fitted)[rows.pattern]

    def search_start(self, rows: Values) -> None:
        """Choose the intercept, and how much of the position's last term to undo, by the least check loss.

        Beside a gap in the values, a poor start blurs the residuals, and the iteration would not recover.
        """
        tau, position, residuals = self.levels.tau, self.position, self.residuals(rows)
        term, tried = position.features @ position.penalty.loadings[:, -1], []
        for weight in (0.0, -0.5, -1.0):
            moved = residuals - weight * term[rows.pattern]
            intercept = weighted_quantiles(moved, rows.weight, np.array(tau))
            tried.append((rows.weight @ tilted.check_loss(tau, moved - intercept), intercept, weight))
        _, intercept, weight = min(tried, key=lambda one: one[0])
        position.weights[[0, -1]], position.fitted = (intercept, weight), intercept + weight * term
        position.variances[-1] = weight**2 or np.nan

    def fit_position(self, rows: Values, window: float, is_quantile: bool) -> None:
        """A step on a check loss that is rounded over the nearest ``window`` of the rows."""
        logs, residuals = self.logs, self.residuals(rows)
        local = logs[:, 0] - (logs[:, 1 + self.levels.zones[self.levels.middle]] if is_quantile else 0)
        unit = np.exp(local)[rows.pattern]
        scaled = residuals / unit
        # The loss is balanced at the residuals' quantile, so that rounding it moves the fit by nothing.
        centre = weighted_quantiles(scaled, rows.weight, np.array(self.levels.tau)) if is_quantile else 0.0
        # Narrower windows keep the width from jumping across a gap in the values.
        reaches = weighted_quantiles(
            np.abs(scaled - centre), rows.weight, window * np.array([1, 1 / 2, 1 / 4])
        )
        width = max(float(np.min(reaches * [1, 2.5, 5])), self.least)
        damping = 1 / np.hypot(1, scaled / width)
        side = scaled / width * damping
        shares = rows.weight / rows.weight.sum()
        balance = shares @ ((scaled - centre) / np.hypot(width, scaled - centre)) if is_quantile else 0.0
        curvature = damping * (1 - balance * side)
        curvature *= max(shares @ damping**3 / (shares @ curvature), _LEAST_CURVATURE) / width
        # In these units the score's variance is its information, as the marginal likelihood takes it to be.
        precision = shares @ curvature / max(shares @ (side - balance) ** 2, 1e-6)
        score = precision * (side - balance) / unit
        self.information = self._by_pattern(rows, precision * curvature / unit**2)
        self.position.step(self._by_pattern(rows, score), self.information)
        self._pull = (precision * self.position.errors() / np.exp(local), width * np.exp(local), balance)

    def pulls(self, rows: Values) -> Floats:
        """How far each row has pulled its own pattern's position."""
        leverage, width, balance = self._pull
        residuals = self.residuals(rows)
        return leverage[rows.pattern] * (residuals / np.hypot(width[rows.pattern], residuals) - balance)

    def fit_residuals(self, rows: Values, pulls: Floats) -> None:
        """From each residual as it would be had its row been left out, since a fit crowds them near zero."""
        residuals = self.residuals(rows) + pulls
        self._fit_scale(rows, residuals / np.exp(self.logs[:, 0])[rows.pattern])
        scaled = residuals / np.exp(self.logs[:, 0])[rows.pattern]
        self.knots = self.levels.knots(scaled, rows.weight, self.least)
        self._fit_zones(rows, scaled)

    def _fit_scale(self, rows: Values, scaled: Floats) -> None:
        tau = self.levels.tau
        low, middle, high = weighted_quantiles(
            scaled, rows.weight, np.array([0.2 * tau, tau, 0.8 + 0.2 * tau])
        )
        usual = np.maximum(np.where(scaled < middle, middle - low, high - middle), self.least)
        size = 1 - 1 / (1 + ((scaled - middle) / usual) ** 2)
        shares = rows.weight / rows.weight.sum()
        score, slope = size - shares @ size, max(shares @ (2 * size * (1 - size)), 0.1)
        precision = slope / max(shares @ score**2, 1e-6)
        self.scale.step(self._by_pattern(rows, precision * score), self._by_pattern(rows, precision * slope))

    def _fit_zones(self, rows: Values, scaled: Floats) -> None:
        """H is exponential on either side of the quantile, so a zone's multiple is a Poisson regression."""
        levels = self.levels
        common = curves_of(levels, self.knots, np.zeros(1), np.zeros((1, 1 + len(self.zones))))
        height = tilted.height(common, levels.tau, scaled)[0]
        for zone, (start, end) in zip(self.zones, levels.borders(self.knots), strict=True):
            crossed = np.clip(height, start, end) - np.clip(0, start, end)
            expected = self._by_pattern(rows, tilted.check_loss(levels.tau, crossed))
            expected *= np.exp(np.clip(zone.fitted, -LOG_RANGE, LOG_RANGE))
            found = self._by_pattern(rows, (height > start) & (height <= end))
            zone.step(found - expected, (found + expected) / 2)
