"""Where the learned shapes expect the groups' quantiles to lie, which becomes the mean of π."""

import numpy as np

from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.shape_mixture import Shapes, log_mixture_cells
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.models.shapes import FEWEST_GROUPS

# The numbers in this file were chosen on the tuning families of benchmarks/calibration.
_EXCESS_SCATTER, _MOST_MASS, _HIDING = 0.03, 500, 0.5


def firmer_mass(data: Tabulation, mass: int, tau: float) -> int:
    """The mass at which a shape's quantile scatters about as much as those of real groups do.

    A shape's own mass is kept low so that a group can depart from it. In the tails that scatters its quantile
    too widely. Few groups, or censoring on that side, leave the tail in doubt, and then the scatter stays.
    """
    rows, odds = data.censored, tau / (1 - tau)
    right, left = rows.weight[rows.last == len(data.support) - 1].sum(), rows.weight[rows.first == 0].sum()
    hidden = (right * odds + left / odds) / data.n_rows.sum()
    trust = (1 - FEWEST_GROUPS / np.count_nonzero(data.n_rows > 1)) / (1 + _HIDING * hidden)
    return round(1 / max(1 / mass - _EXCESS_SCATTER * abs(2 * tau - 1) * trust, 1 / _MOST_MASS))


def quantiles_of_shapes(data: Tabulation, shapes: Shapes, alpha: Floats, tau: float) -> Floats:
    """The chance of each cell for a new group's quantile, with the shapes at their `firmer_mass`."""
    mass = round(shapes.alpha[0].sum())
    firmer = shapes._replace(alpha=shapes.alpha * (firmer_mass(data, mass, tau) / mass))
    return np.exp(log_mixture_cells(firmer, alpha, tau))
