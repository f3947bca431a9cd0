"""What a group's rows say about which of many shapes is its α."""

import math

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints, kernel
from pymc_quantile.core.group_counts import GroupCounts

# So many factors between 1e-12 and 1e12 stay within a double.
_FACTORS = 24


@kernel
def _times_rising(base: Floats, offset: float, count: int, held: int, product: Floats, logs: Floats) -> int:
    """Multiply by (base + offset)(base + offset + 1)…, and return how many factors ``product`` then holds."""
    if count > _FACTORS:
        for c in range(len(base)):
            logs[c] += math.lgamma(base[c] + offset + count) - math.lgamma(base[c] + offset)
        return held
    if held + count > _FACTORS:
        held = 0
        for c in range(len(base)):
            logs[c] += math.log(product[c])
            product[c] = 1.0
    for step in range(count):
        for c in range(len(base)):
            product[c] *= base[c] + (offset + step)
    return held + count


@kernel
def _fill_log_evidences(own: Floats, onward: Floats, counts: Ints, censored: Ints, out: Floats) -> None:
    """log Pr(values in order), groups by components. α and its sums from each cell on are cells by components."""
    product = np.empty(own.shape[1])
    for row in range(len(counts)):
        logs, held, n = out[row], 0, 0.0
        for c in range(len(logs)):
            logs[c], product[c] = 0.0, 1.0
        for cell in range(len(own) - 1, -1, -1):
            if counts[row, cell] > 0:
                held = _times_rising(own[cell], 0.0, counts[row, cell], held, product, logs)
                n += counts[row, cell]
            if censored[row, cell] > 0:
                held = _times_rising(onward[cell], n, censored[row, cell], held, product, logs)
                n += censored[row, cell]
        shared = math.lgamma(onward[0, 0] + n) - math.lgamma(onward[0, 0])
        for c in range(len(logs)):
            logs[c] += math.log(product[c]) - shared


def by_cell(shapes: Floats) -> tuple[Floats, Floats]:
    """α and its sums from each cell on, as cells by shapes."""
    return as_floats(shapes.T), as_floats(np.cumsum(shapes.T[::-1], axis=0)[::-1])


def log_evidences(shapes: Floats, counts: GroupCounts) -> Floats:
    """log Pr(values in order), groups by rows of α. The rows have one total."""
    out = np.empty((len(counts.exact), len(shapes)))
    _fill_log_evidences(*by_cell(shapes), as_ints(counts.exact), as_ints(counts.right), out)
    return out


def tempered_tilts(
    shapes: Floats, share: Floats, counts: GroupCounts, evidences: Floats, powers: Floats
) -> Floats:
    """Log factors on the prior shares that weigh each shape by a power of the rows' chance under its mean.

    The factors leave a group's total evidence as it is.
    """
    # Sparse products are quick, and give a group the same digits whichever others are beside it.
    after = csr_array(counts.exact) @ np.log(shapes.T)
    if counts.right.any():
        after += csr_array(counts.right) @ np.log(by_cell(shapes)[1])
    after *= powers[:, None]
    after += (logsumexp(evidences + np.log(share), axis=1) - logsumexp(after + np.log(share), axis=1))[
        :, None
    ]
    return after - evidences
