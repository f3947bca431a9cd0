"""A rough fit to start from, by reweighted least squares on a rounded check loss. Bounds count as values."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_quantile.core.compiled import Floats
from pymc_quantile.regression.linear import Matrix, block_diagonal, factorise
from pymc_quantile.regression.priors import Priors
from pymc_quantile.regression.rows import CellRows, weighted_quantile

_ROUNDS = 12
_ROWS_FOR_SPREAD = 20_000
# The loss is quadratic within this share of the rows' spread.
_ROUNDING = 0.3


class RoughFit(NamedTuple):
    """The rows' spread, each cell's quantile less its offset, and the parameters and log scales by name."""

    unit: float
    quantiles: Floats
    values: dict[str, Floats]
    log_scales: dict[str, float]


def _spread(residual: Floats, weight: Floats) -> float:
    """Like a standard deviation, but deaf to wild values, unless most of the others are tied."""
    some = slice(None, None, 1 + len(residual) // _ROWS_FOR_SPREAD)
    away = np.abs(residual[some] - weighted_quantile(residual[some], weight[some], 0.5))
    robust = weighted_quantile(away, weight[some], 0.68)
    return robust if robust > 1e-14 * away.max() else float(np.average(away, weights=weight[some]))


def fit_roughly(
    terms: dict[str, Matrix], common: Floats, rows: CellRows, tau: float, priors: Priors
) -> RoughFit:
    """``terms`` has each group term's columns, the largest first. Each is taken to vary as much as the rows do."""
    location = sparse.hstack([*terms.values(), sparse.csr_array(common)], "csr")
    squares = {name: np.mean(columns.data**2) for name, columns in terms.items()}
    sizes = [columns.shape[1] for columns in terms.values()]
    penalty = np.repeat(list(squares.values()), sizes)
    values = rows.rough
    point = np.append(np.zeros(len(penalty)), priors.mean)
    pull = np.append(np.zeros(len(penalty)), priors.precision @ priors.mean)
    least = 1e-3 * (_spread(values, rows.weight) or float(values.std()) or 1.0)
    for _ in range(_ROUNDS):
        residual = values - (location @ point)[rows.cell]
        unit = max(_spread(residual, rows.weight), least)
        least /= 4
        side = np.where(residual > 0, tau, 1 - tau) / np.sqrt(tau * (1 - tau))
        weight = rows.weight * side / (unit * np.maximum(np.abs(residual), _ROUNDING * unit))
        precision = location.T @ sparse.diags_array(np.bincount(rows.cell, weight)) @ location
        factor = factorise(precision + block_diagonal(penalty / unit**2, priors.precision))
        point = factor.solve(location.T @ np.bincount(rows.cell, weight * values) + pull)
    parts = dict(zip([*terms, "common"], np.split(point, np.cumsum(sizes, dtype=int)), strict=True))
    log_scales = {
        name: np.log(np.mean(parts[name] ** 2) + 0.01 * unit**2 / squares[name]) / 2 for name in terms
    }
    return RoughFit(unit, location @ point, parts, log_scales)
