"""What the pilot learned: plain arrays, from which any row's residual distribution follows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.tilted import Array, Curves
from pymc_quantile.residuals.basis import Basis, clipped
from pymc_quantile.residuals.shape import Levels
from pymc_quantile.residuals.smoother import Factor
from pymc_quantile.residuals.ties import Ties

# No pattern's scale, or multiple of H', is further than this from the common one, in logs.
LOG_RANGE = 9.0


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
