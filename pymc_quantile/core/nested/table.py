"""The joint chance of a group's values and its quantile's cell, for groups that the censoring chain does not take.

A kernel is called for one group at a time, so that an interrupt is heard.
"""

import numpy as np

from pymc_quantile.core.compiled import Floats, Ints, as_floats, kernel
from pymc_quantile.core.nested.cells import fill_nested_log_cells
from pymc_quantile.core.nested.quick_cells import LEAST_CHANCE, MOST_TERMS, fill_quick_cells, series_suffice
from pymc_quantile.core.nested.tree import Group, log_evidence, masses_of, tree_of
from pymc_quantile.core.threads import stop_if_abandoned

# Shapes times cells in one call of a kernel.
_CELLS_PER_CALL = 2**15
# A shape's tails are followed until they hold this share of the whole mixture.
_LEAST_SHARE = 2e-8
_TRUSTED_CHANCE = 30 * LEAST_CHANCE


@kernel
def _fill_log_cells(
    firsts: Ints,
    lasts: Ints,
    weights: Floats,
    exact: Floats,
    alpha: Floats,
    x: float,
    y: float,
    quickly: bool,
    out: Floats,
) -> float:
    """Returns the log evidence."""
    tree = tree_of(firsts, lasts, weights, len(alpha))
    masses = masses_of(tree, alpha, exact)
    fill_nested_log_cells(tree, masses, alpha + exact, x, y, quickly, out)
    return log_evidence(tree, masses, alpha, exact)


@kernel
def _fill_quick(
    firsts: Ints,
    lasts: Ints,
    weights: Floats,
    exact: Floats,
    alphas: Floats,
    least: Floats,
    x: float,
    y: float,
    out: Floats,
) -> bool:
    """Returns False, for a group that the quick way cannot resolve."""
    tree = tree_of(firsts, lasts, weights, len(exact))
    series = np.empty((tree.n_layers, MOST_TERMS))
    for row in range(len(alphas)):
        masses = masses_of(tree, alphas[row], exact)
        if not series_suffice(tree, masses):
            return False
        fill_quick_cells(tree, masses, x, y, least[row], series, out[row])
    return True


def log_joint(group: Group, alpha: Floats, x: float, y: float, quickly: bool) -> Floats:
    """log Pr(values, quantile in cell) under one α. ``quickly`` gives the likely cells an absolute error."""
    stop_if_abandoned()
    alpha, logs, chances = as_floats(alpha), np.full(len(alpha), np.nan), np.empty((1, len(alpha)))
    has_intervals = (group.lasts < len(alpha) - 1).any()
    if (
        quickly
        and has_intervals
        and _fill_quick(*group, alpha[None], np.full(1, LEAST_CHANCE), x, y, chances)
    ):
        np.log(chances[0], out=logs, where=chances[0] > _TRUSTED_CHANCE)
    evidence = _fill_log_cells(*group, alpha, x, y, quickly, logs)
    return logs + evidence


def quick_cells(group: Group, alphas: Floats, shares: Floats, x: float, y: float) -> Floats:
    """Pr(quantile in cell | data) under each α, with an absolute error that suits its share of a mixture."""
    alphas, out = as_floats(alphas), np.empty(alphas.shape)
    least = np.clip(_LEAST_SHARE / shares, LEAST_CHANCE, 1e-3)
    size = max(1, _CELLS_PER_CALL // alphas.shape[1])
    for start in range(0, len(alphas), size):
        stop_if_abandoned()
        rows = slice(start, start + size)
        if _fill_quick(*group, alphas[rows], least[rows], x, y, out[rows]):
            continue
        for alpha, cells in zip(alphas[rows], out[rows], strict=True):
            stop_if_abandoned()
            cells[:] = np.nan
            _fill_log_cells(*group, alpha, x, y, True, cells)
            np.exp(cells, out=cells)
    return out
