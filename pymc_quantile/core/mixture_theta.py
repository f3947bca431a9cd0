"""Draws of one group's α and θ under a mixture of shapes, given its data and its quantile's cell."""

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from pymc_quantile.core.bootstrap import draw_log_theta_by_hazards
from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.likelihood import log_joint_table
from pymc_quantile.core.posterior_theta import draw_posterior_log_theta
from pymc_quantile.core.shape_mixture import Shapes, plausible_alphas
from pymc_quantile.core.variates import draw_cells, normalised

# Free draws are made in rounds, until so few are still wanted that the slow way is quicker.
_ROUNDS, _LEAST_IN_A_ROUND, _FEW = 8, 200, 2
# With more censored rows than this, another round is always the quicker.
_MANY_CENSORED = 1000


def _log_joint_by_alpha(
    choices: Floats, tau: float, counts: Ints, right: ArrayLike = 0, left: ArrayLike = 0, k: int | None = None
) -> Floats:
    """log Pr(one group's values, quantile in cell) under each α: at every cell, or at k."""
    counts, right, left = (as_ints(row, choices.shape) for row in (counts, right, left))
    only = None if k is None else np.full(len(choices), k, np.int64)
    return log_joint_table(counts, as_floats(choices), np.array([tau], np.float64), right, left, only, 1)[0]


def draw_alpha(shapes: Shapes, alpha: Floats, k: int, tau: float, counts: Ints, rng: Generator) -> Floats:
    """The α of a group whose values are all exact."""
    choices, log_shares, _ = plausible_alphas(shapes, alpha, counts, 0 * counts, 0 * counts)
    return choices[draw_cells(log_shares + _log_joint_by_alpha(choices, tau, counts, k=k)[:, 0], rng)]


def _draw_freely(
    masses: Floats, chances: Floats, right: Ints, left: Ints, size: int, rng: Generator
) -> Floats:
    """log θ given the data alone, in random order."""
    way = -1 if left.any() else 1
    parts = [
        draw_log_theta_by_hazards(mass[::way], (right + left)[::way], count, rng)[:, ::way]
        for mass, count in zip(masses, rng.multinomial(size, chances), strict=True)
        if count
    ]
    return rng.permutation(np.vstack(parts))


def draw_mixture_log_theta(
    shapes: Shapes,
    k: Ints,
    counts: ArrayLike,
    alpha: Floats,
    tau: float,
    rng: Generator,
    right: ArrayLike = 0,
    left: ArrayLike = 0,
) -> Floats:
    """One exact draw of log θ for each draw of k."""
    counts, right, left = (as_ints(row, alpha.shape) for row in (counts, right, left))
    choices, log_shares, log_chances = plausible_alphas(shapes, alpha, counts, right, left)

    def draw_choices(cells: Ints) -> Ints:
        return draw_cells(log_shares + _log_joint_by_alpha(choices, tau, counts, right, left).T[cells], rng)

    if not right.any() and not left.any():
        return draw_posterior_log_theta(k, counts, choices[draw_choices(k)], tau, rng)

    # Conditioning on k is slow for each new α. A free draw whose quantile falls on k serves as well.
    chances, few = np.exp(normalised(log_chances)), _FEW if (right + left).sum() <= _MANY_CENSORED else 0
    out, wanted = np.empty((len(k), len(alpha))), np.ones(len(k), bool)
    for _ in range(_ROUNDS):
        if wanted.sum() <= few:
            break
        free = _draw_freely(choices + counts, chances, right, left, max(len(k), _LEAST_IN_A_ROUND), rng)
        cells = (np.exp(free).cumsum(axis=1)[:, :-1] < tau).sum(axis=1)
        for cell in np.unique(k[wanted]):
            found = np.flatnonzero(cells == cell)
            served = np.flatnonzero(wanted & (k == cell))[: len(found)]
            out[served], wanted[served] = free[found[: len(served)]], False
    if not wanted.any():
        return out
    rest = np.flatnonzero(wanted)
    chosen = draw_choices(k[rest])
    for choice in np.unique(chosen):
        rows = rest[chosen == choice]
        out[rows] = draw_posterior_log_theta(k[rows], counts, choices[choice], tau, rng, right, left)
    return out
