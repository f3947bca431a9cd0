"""Where the learned shapes expect the groups' quantiles to lie, which becomes the mean of π."""

import numpy as np

from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.priors.bumps import bumps
from pymc_quantile.priors.statistics import TableStatistics
from pymc_quantile.priors.tuning import tuning


def firming(data: Tabulation, tau: float) -> float:
    """What to take off 1 / mass, so that a shape's quantile scatters about as much as those of real groups do.

    A shape's own mass is kept low so that a group can depart from it. In the tails that scatters its quantile
    too widely. Few groups, or censoring on that side, leave the tail in doubt, and then the scatter stays.
    """
    rows, odds = data.censored, tau / (1 - tau)
    right, left = rows.weight[rows.last == len(data.support) - 1].sum(), rows.weight[rows.first == 0].sum()
    hidden = (right * odds + left / odds) / max(data.n_rows.sum(), 1)
    enough = 1 - tuning().fewest_groups / max(int((data.n_rows > 1).sum()), tuning().fewest_groups)
    return tuning().excess_scatter * abs(2 * tau - 1) * enough / (1 + tuning().hiding * hidden)


def suggested_quantiles(statistics: TableStatistics, theta_prior: ThetaPrior, tau: float) -> Floats | None:
    """The chance of each cell for a new group's quantile, if the prior on θ suggests any."""
    cells = theta_prior.suggested_quantiles(tau, firming(statistics.data, tau), tuning().firmest_mass)
    if cells is None:
        return None
    # The shapes' tails reach a lone outlier, and the bumps do not.
    cells = np.minimum(cells, tuning().most_over_bumps * np.matmul(*bumps(statistics, tau)))
    return cells / cells.sum()
