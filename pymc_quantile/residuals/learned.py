"""What the pilot learns: quantiles of the scaled residuals, and arrays from which any row's distribution follows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.tilted import Array, Curves, laplace_cdf, laplace_height
from pymc_quantile.residuals.basis import Basis, clipped
from pymc_quantile.residuals.smoother import Factor
from pymc_quantile.residuals.ties import Ties

# No pattern's scale, or multiple of H', is further than this from the common one, in logs.
LOG_RANGE = 9.0
# Levels are evenly spaced in arcsin √p, where a sample quantile's error is the same at every level. The step shrinks
# as n^(−1/5), like a bandwidth, until that would take too many knots.
_STEP_AT_ONE_ROW = 0.33
_LEAST_STEP = 0.09
_LEAST_TAIL = 0.001
_PIECES_A_ZONE = 4
# A group needs over this many rows on the thinner side of its quantile to show anything of that quantile itself.
ROWS_TO_SHOW = 3.0
# Chosen for 90% coverage on the tuning designs of `benchmarks.conditional`.
_ALLOWANCE = 3.5
# A piece is a gap if it is this many times as wide, for its share of the rows, as the narrower one next to τ.
_GAP = 4.0
# No piece is narrower than this share of a typical one. A point mass at the quantile pins it at any such width.
_NARROWEST = 1e-3


def weighted_quantiles(values: Floats, weight: Floats, levels: Floats) -> Floats:
    """Hazen's quantiles, which are the same whether equal rows are repeated or summed."""
    if (weight == 1).all():
        return np.interp(levels * len(values), np.arange(0.5, len(values)), np.sort(values))
    order = np.argsort(values)
    weight = weight[order]
    ends, half = np.cumsum(weight), np.minimum(weight, 1) / 2
    ranks = np.column_stack([ends - weight + half, ends - half]).ravel()
    return np.interp(levels * ends[-1], ranks, np.repeat(values[order], 2))


class Levels(NamedTuple):
    """The levels of the knots, of which τ is the one at ``middle``.

    The pieces between knots are joined into zones, in each of which a pattern has its own multiple of H'.
    """

    levels: Floats
    middle: int

    @classmethod
    def around(cls, tau: float, n_rows: float) -> "Levels":
        step = max(_STEP_AT_ONE_ROW * n_rows**-0.2, _LEAST_STEP)
        last = np.sqrt(max(1 / n_rows, _LEAST_TAIL))

        def downwards(level: float) -> Floats:
            angles = [np.arcsin(np.sqrt(level))]
            while len(angles) < 3 or angles[-1] > 2 * last:
                angles.append(angles[-1] - min(step, angles[-1] / 2, np.pi / 2 - angles[-1]))
            # The piece next to τ is halved, so that a gap in the values nearby leaves the density at τ alone.
            angles.insert(1, (angles[0] + angles[1]) / 2)
            return np.sin(angles[1:]) ** 2

        below = downwards(tau)[::-1]
        return cls(np.r_[below, tau, 1 - downwards(1 - tau)], len(below))

    @property
    def tau(self) -> float:
        return float(self.levels[self.middle])

    @property
    def heights(self) -> Floats:
        return laplace_height(self.tau, self.levels)

    @property
    def zones(self) -> Ints:
        """Each piece's zone. One zone has τ at its middle, and a short one at an end joins its neighbour."""
        pieces = np.arange(len(self.levels) - 1)
        inner = np.clip(pieces, 1, len(pieces) - 2) - self.middle
        inner = inner - (inner > 0) + (inner < -1) + _PIECES_A_ZONE // 2
        return inner // _PIECES_A_ZONE - inner[0] // _PIECES_A_ZONE

    def borders(self, knots: Floats) -> Floats:
        """The heights between which each zone's multiple is learned.

        That of τ's zone stops at a gap in the values, since rows beyond it say nothing of the density at τ.
        """
        firsts = np.flatnonzero(np.diff(self.zones, prepend=-1, append=-1))
        borders, own = np.column_stack([firsts[:-1], firsts[1:]]), self.zones[self.middle]
        paces = np.diff(knots) / np.diff(logit(self.levels))
        gaps = np.flatnonzero(paces > _GAP * paces[self.middle - 1 : self.middle + 1].min())
        borders[own, 0] = np.max(gaps[gaps < self.middle] + 1, initial=borders[own, 0])
        borders[own, 1] = np.min(gaps[gaps >= self.middle], initial=borders[own, 1])
        return self.heights[borders]

    def flattened(self, rows_beyond: float) -> "Levels":
        """With less of the distribution near τ, which widens intervals to allow for the pilot's own error.

        That error goes as one over the root of the rows beyond the quantile. It does most harm on the side of the
        bulk, where H' rises and would rule out a true quantile that the sample happened to overshoot.
        """
        sides = np.where(np.arange(len(self.zones)) < self.middle, self.tau, 1 - self.tau)
        is_near = self.zones == self.zones[self.middle]
        rises = np.diff(self.heights) * np.exp(
            -_ALLOWANCE * sides * is_near / np.sqrt(rows_beyond + ROWS_TO_SHOW)
        )
        heights = np.cumsum(np.r_[0, rises])
        levels = laplace_cdf(self.tau, heights - heights[self.middle])
        levels[self.middle] = self.tau
        return self._replace(levels=levels)

    def knots(self, residuals: Floats, weight: Floats, least: float) -> Floats:
        """Smoothed quantiles of the residuals, extended as a logistic law's to levels that they do not reach."""
        n_rows = weight.sum()
        reach = 0.5 / max(n_rows, 2)
        seen = np.clip(self.levels, reach, 1 - reach)
        quantiles, spans = weighted_quantiles(residuals, weight, seen), np.diff(logit(seen))
        rows = np.diff(seen) * n_rows + 1e-9
        paces = np.diff(quantiles) / np.maximum(spans, 1e-9)
        paces = np.maximum(paces, max(_NARROWEST * np.quantile(paces, 0.8), least))
        # Each piece is averaged with those neighbours that differ from it by no more than chance. That keeps the
        # gap between two humps, and a point mass.
        angles, logs = np.arcsin(np.sqrt(self.levels)), np.log(paces)
        pieces = (angles[1:] + angles[:-1]) / (2 * np.diff(angles).max())
        errors = 1 / rows[:, None] + 1 / rows
        unlike = (pieces[:, None] - pieces) ** 2 / 1.5**2 + (logs[:, None] - logs) ** 2 / (2.0**2 * errors)
        shares = np.exp(-unlike / 2) * rows
        knots = np.cumsum(np.r_[0, shares @ paces / shares.sum(axis=1) * np.diff(logit(self.levels))])
        anchor = np.argmin(np.abs(self.levels - self.tau) + (seen != self.levels))
        return knots - knots[anchor] + quantiles[anchor]

    def slopes(self, knots: Floats) -> Floats:
        """dH/dz at the knots, from the geometric mean of the slopes of logit G on either side.

        It is at least half of the steeper one, so that a piece that spans a gap has its values near its ends.
        """
        secants = np.pad(np.diff(logit(self.levels)) / np.diff(knots), 1, mode="edge")
        by_logit = np.where(
            self.levels < self.tau, (1 - self.levels) / (1 - self.tau), self.levels / self.tau
        )
        steeper = np.maximum(secants[1:], secants[:-1])
        return np.maximum(np.sqrt(secants[1:] * secants[:-1]), steeper / 2) * by_logit

    def by_zone(self) -> tuple[Floats, Floats]:
        """Zones by knots: each zone's part of the height, and its share in the log of the slope."""
        member = self.zones == np.arange(self.zones[-1] + 1)[:, None]
        parts = np.cumsum(np.pad(member * np.diff(self.heights), ((0, 0), (1, 0))), axis=1)
        padded = np.pad(member, ((0, 0), (1, 1)), mode="edge") / 2
        return parts - parts[:, [self.middle]], padded[:, 1:] + padded[:, :-1]


def curves_of(levels: Levels, knots: Floats, position: Array, logs: Array, xp: Any = np) -> Curves:
    """``logs`` has each pattern's log scale, and then its log multiple of H' in each zone."""
    logs = clipped(logs, -LOG_RANGE, LOG_RANGE, xp)
    scale, (parts, shares) = xp.exp(logs[:, 0]), levels.by_zone()
    slopes = xp.exp(logs[:, 1:] @ shares) * levels.slopes(knots)
    centre = knots[levels.middle]
    return Curves(knots - centre, position + scale * centre, scale, xp.exp(logs[:, 1:]) @ parts, slopes)


def at_groups(of_groups: Floats, codes: Array, xp: Any = np) -> Array:
    """Each pattern's entry, or zeros if its group is new."""
    padded = np.concatenate([of_groups, np.zeros_like(of_groups[:1])])
    known = xp.where((codes >= 0) & (codes < len(of_groups)), codes, len(of_groups))
    return padded[known] if xp is np else xp.constant(padded)[known]


@dataclass(frozen=True, eq=False)
class Residuals:
    """A residual distribution for each row, as a function of its covariates and groups.

    A row's position is ``position`` times its features, plus ``reach`` times the spread about the median, plus its
    groups' ``tilts``. The columns of ``spreads`` give the logs of that spread, of the scale, and of the zones'
    multiples, and ``group_spreads`` add to them. ``shifts`` move a group's whole distribution, and are left out of
    `curves`.
    """

    levels: Levels
    knots: Floats
    position_basis: Basis
    position: Floats
    reach: float
    spread_basis: Basis
    spreads: Floats
    tilts: list[Floats]
    group_spreads: list[Floats]
    shifts: list[Floats]
    shift_scales: Floats
    tilt_scales: Floats
    ties: Ties = field(default_factory=Ties)

    @property
    def tau(self) -> float:
        return self.levels.tau

    def curves(self, design: Array, factors: Sequence[Factor] = (), xp: Any = np) -> Curves:
        position = self.position_basis.features(design, xp) @ self.position
        logs = self.spread_basis.features(design, xp) @ self.spreads
        for term, (codes, values) in enumerate(factors):
            position = position + at_groups(self.tilts[term], codes, xp) * values
            logs = logs + at_groups(self.group_spreads[term], codes, xp)
        position = position + self.reach * xp.exp(clipped(logs[:, 0], -LOG_RANGE, LOG_RANGE, xp))
        return curves_of(self.levels, self.knots, position, logs[:, 1:], xp)

    def to_arrays(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {}
        for name, value in vars(self).items():
            parts = enumerate(value) if isinstance(value, list | tuple) else [("", value)]
            arrays |= {f"{name}{number}": np.asarray(part) * 1 for number, part in parts}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Residuals":
        def parts(name: str) -> list[Any]:
            count = sum(key.rstrip("0123456789") == name for key in arrays)
            return [np.asarray(arrays[f"{name}{number}"])[()] for number in range(count)]

        whole = ("knots", "position", "reach", "spreads", "shift_scales", "tilt_scales")
        fields: dict[str, Any] = {name: np.asarray(arrays[name])[()] for name in whole}
        fields |= {name: parts(name) for name in ("tilts", "group_spreads", "shifts")}
        fields |= {name: Basis(*parts(name)) for name in ("position_basis", "spread_basis")}
        return cls(levels=Levels(*parts("levels")), ties=Ties(*parts("ties")), **fields)
