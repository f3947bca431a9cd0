"""What a group's rows say about which of many shapes is its α."""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import digamma, logsumexp

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.mixed_cells import fill_log_evidences


def by_cell(shapes: Floats) -> tuple[Floats, Floats]:
    """α and its sums from each cell on, as cells by shapes."""
    return as_floats(shapes.T), as_floats(np.cumsum(shapes.T[::-1], axis=0)[::-1])


def log_evidences(shapes: Floats, counts: Ints, right: Ints, left: Ints) -> Floats:
    """log Pr(values in order), groups by rows of α. The rows have one total."""
    out, is_left = np.empty((len(counts), len(shapes))), left.any(axis=1)
    for rows, censored, way in ((~is_left, right, 1), (is_left, left, -1)):
        if rows.any():
            part, exact, bounded = out[rows], as_ints(counts[rows, ::way]), as_ints(censored[rows, ::way])
            fill_log_evidences(*by_cell(shapes[:, ::way]), exact, bounded, part)
            out[rows] = part
    return out


def _worth_of_a_row(shapes: Floats, chosen: Ints, exact: csr_array) -> Floats:
    """For each group, the mean power to which the Dirichlet's evidence raises an exact row's chance."""
    cells = exact.tocoo()
    worth, tied = np.ones(cells.nnz), cells.data > 1
    mass = shapes[chosen[cells.row[tied]], cells.col[tied]]
    worth[tied] = mass * (digamma(mass + cells.data[tied]) - digamma(mass))
    n_rows = exact.sum(axis=1)
    return np.where(n_rows > 0, np.bincount(cells.row, worth, len(chosen)) / np.maximum(n_rows, 1), 1.0)


def log_tilts(shapes: Floats, share: Floats, logs: Floats, counts: Ints, right: Ints, left: Ints) -> Floats:
    """Log factors on the shapes' prior shares that make a censored row count as much as an exact one.

    ``logs`` holds the `log_evidences`. In those, an exact row in a cell of its own counts fully however long the
    group, while a censored row counts ever less. Right-censoring would thus favour shapes that lie too low. The
    factors leave a group's total evidence as it is, and are 1 if it has no censored row.
    """
    out = np.zeros_like(logs)
    for censored, way in ((right, 1), (left, -1)):
        rows = np.flatnonzero(censored[:, ::way][:, 1:].any(axis=1))
        if len(rows):
            alpha, before = shapes[:, ::way], logs[rows] + np.log(share)
            # Sparse products are quick, and give a group the same digits whichever others are beside it.
            exact, bounded = csr_array(counts[rows, ::way]), csr_array(censored[rows, ::way])
            log_own, log_onward = map(np.log, by_cell(alpha))
            worth = _worth_of_a_row(alpha, before.argmax(axis=1), exact)
            after = worth[:, None] * (exact @ log_own + bounded @ log_onward) + np.log(share)
            out[rows] = after - before + (logsumexp(before, axis=1) - logsumexp(after, axis=1))[:, None]
    return out
