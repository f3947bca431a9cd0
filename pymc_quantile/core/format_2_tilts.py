"""How results saved in format 2 weighed their shapes. Their predictions and likelihoods must do the same."""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import digamma

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.shape_evidence import tilts_for_powers


def _worth_of_a_row(shapes: Floats, chosen: Ints, counts: Ints) -> Floats:
    """For each group, the mean power to which the Dirichlet's evidence raises an exact row's chance."""
    cells, n_rows = csr_array(counts).tocoo(), counts.sum(axis=1)
    worth, tied = np.ones(cells.nnz), cells.data > 1
    mass = shapes[chosen[cells.row[tied]], cells.col[tied]]
    worth[tied] = mass * (digamma(mass + cells.data[tied]) - digamma(mass))
    return np.where(n_rows > 0, np.bincount(cells.row, worth, len(chosen)) / np.maximum(n_rows, 1), 1.0)


def format_2_tilts(
    shapes: Floats, share: Floats, logs: Floats, counts: Ints, right: Ints, left: Ints
) -> Floats:
    """As `log_tilts`, but only for censored groups, whose rows all count as much as an exact one does."""
    powers = _worth_of_a_row(shapes, (logs + np.log(share)).argmax(axis=1), counts)
    is_censored = right[:, 1:].any(axis=1) | left[:, :-1].any(axis=1)
    return np.where(is_censored, tilts_for_powers(shapes, share, logs, counts, right, left, powers).T, 0.0).T
