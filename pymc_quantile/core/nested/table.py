"""The joint chance of a group's values and its quantile's cell, for groups that the censoring chain does not take.

A kernel is called for one group at a time, so that an interrupt is heard.
"""

import numpy as np

from pymc_quantile.core.compiled import Floats, Ints, as_floats, kernel
from pymc_quantile.core.nested.cells import fill_nested_log_cells
from pymc_quantile.core.nested.quick_cells import LEAST_CHANCE, MOST_TERMS, fill_quick_cells
from pymc_quantile.core.nested.tree import Group, log_evidence, masses_of, tree_of
from pymc_quantile.core.threads import stop_if_abandoned

# Shapes times cells in one call of a kernel.
_CELLS_PER_CALL = 2**17
# A shape's tails are followed until they hold this share of the whole mixture.
_LEAST_SHARE = 1e-8


@kernel
def _log_joint(
    firsts: Ints,
    lasts: Ints,
    weights: Floats,
    exact: Floats,
    alpha: Floats,
    x: float,
    y: float,
    quickly: bool,
) -> Floats:
    tree, out = tree_of(firsts, lasts, weights, len(alpha)), np.empty(len(alpha))
    masses = masses_of(tree, alpha, exact)
    fill_nested_log_cells(tree, masses, alpha + exact, x, y, quickly, out)
    return out + log_evidence(tree, masses, alpha, exact)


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
) -> None:
    tree = tree_of(firsts, lasts, weights, len(exact))
    series = np.empty((tree.n_layers, MOST_TERMS))
    for row in range(len(alphas)):
        fill_quick_cells(tree, masses_of(tree, alphas[row], exact), x, y, least[row], series, out[row])


def log_joint(group: Group, alpha: Floats, x: float, y: float, quickly: bool) -> Floats:
    """log Pr(values, quantile in cell) under one α, with a small relative error."""
    stop_if_abandoned()
    return _log_joint(*group, as_floats(alpha), x, y, quickly)


def quick_cells(group: Group, alphas: Floats, shares: Floats, x: float, y: float) -> Floats:
    """Pr(quantile in cell | data) under each α, with an absolute error that suits its share of a mixture."""
    alphas, out = as_floats(alphas), np.empty(alphas.shape)
    least = np.clip(_LEAST_SHARE / shares, LEAST_CHANCE, 1e-4)
    size = max(1, _CELLS_PER_CALL // alphas.shape[1])
    for start in range(0, len(alphas), size):
        stop_if_abandoned()
        rows = slice(start, start + size)
        _fill_quick(*group, alphas[rows], least[rows], x, y, out[rows])
    return out
