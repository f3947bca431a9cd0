"""What a group's rows say about which of many shapes is its α."""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints
from pymc_quantile.core.mixed_cells import fill_log_evidences

# K over the shapes' mass. The Dirichlet's variance implies 1, but real groups depart less than the mass allows.
# Saved results do not hold it, so another value needs a new format.
_ROWS_PER_MASS = 2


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


def tilts_for_powers(
    shapes: Floats, share: Floats, logs: Floats, counts: Ints, right: Ints, left: Ints, powers: Floats
) -> Floats:
    """Log factors on the prior shares that weigh each shape by a power of the rows' chance under its mean.

    ``logs`` holds the `log_evidences`. The factors leave a group's total evidence as it is.
    """
    # Sparse products are quick, and give a group the same digits whichever others are beside it.
    after = csr_array(counts) @ np.log(shapes.T)
    for censored, way in ((right, 1), (left, -1)):
        if censored.any():
            after += csr_array(censored[:, ::way]) @ np.log(by_cell(shapes[:, ::way])[1])
    after *= powers[:, None]
    after += (logsumexp(logs + np.log(share), axis=1) - logsumexp(after + np.log(share), axis=1))[:, None]
    return after - logs


def log_tilts(shapes: Floats, share: Floats, logs: Floats, counts: Ints, right: Ints, left: Ints) -> Floats:
    """`tilts_for_powers` such that n rows count as n (K + 1) / (K + n) independent draws from a shape.

    They are worth less than n, since they share their group's departure from its shape. The evidence learns
    that from ties alone, so on a fine grid it would count every exact row fully, and a censored one less.
    """
    most_rows = _ROWS_PER_MASS * round(shapes[0].sum())
    n_rows = counts.sum(axis=1) + right[:, 1:].sum(axis=1) + left[:, :-1].sum(axis=1)
    return tilts_for_powers(shapes, share, logs, counts, right, left, (most_rows + 1) / (most_rows + n_rows))
