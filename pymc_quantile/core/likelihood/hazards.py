"""Independent draws of θ under the plain Dirichlet, given the data alone."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.nested.theta import NestedDraws
from pymc_quantile.core.variates import draw_log_gammas


def draw_log_theta_by_hazards(mass: Floats, right: Ints, n_draws: int, rng: Generator) -> Floats:
    """Draws of log θ for one group, where ``mass`` is α plus the exact counts.

    Given right-censored values the hazards θ_j / Σ_{l≥j} θ_l are independent betas. This replaces the paper's
    Algorithm 3, which is biased once there are two censoring points.
    """
    beyond = (mass + right)[:0:-1].cumsum()[::-1]
    shape = (n_draws, len(beyond))
    log_odds = draw_log_gammas(np.broadcast_to(mass[:-1], shape), rng)
    log_odds -= draw_log_gammas(np.broadcast_to(beyond, shape), rng)
    out = np.zeros((n_draws, len(mass)))
    out[:, 1:] = -np.logaddexp(0, log_odds).cumsum(axis=1)
    out[:, :-1] -= np.logaddexp(0, -log_odds)
    return out


def free_sampler(counts: GroupCounts) -> Callable[[Floats, int, Generator], Floats]:
    """For one group, a function from α, a number of draws and a generator to draws of log θ."""
    if not counts.is_one_sided[0]:
        return NestedDraws(counts).free
    return lambda alpha, size, rng: draw_log_theta_by_hazards(
        alpha + counts.exact[0], counts.right[0], size, rng
    )
