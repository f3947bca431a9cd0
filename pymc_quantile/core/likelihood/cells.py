"""The probability c_k that a Dirichlet's quantile falls in cell k.

With masses (below, own, above) around the cell, c_k = G(below) − G(below + own), where G(p) = I_τ(p, total − p).
Kernels take τ as ``x`` and 1 − τ as ``y``, so that mirroring the support loses no digits.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from pymc_quantile.core.checks import check_alpha, check_tau
from pymc_quantile.core.compiled import Floats, Ints, as_floats, kernel
from pymc_quantile.core.special import log_incomplete_beta, log_rising, log_series_head

# Levels and their complements, in two arrays.
Levels = tuple[Floats, Floats]
# Something of the mass below a cell, in it, and above it.
Triple = tuple[float, float, float]

_ROUNDING = math.ulp(2.0)
# The error that a difference of two tails may have, well within that which `log_cell_probabilities` states.
_ALLOWED_ERROR = 3e-10


@kernel
def is_lower_tail(p: float, q: float, x: float) -> bool:
    """Whether I_x(p, q), and not its complement, is the tail to work with."""
    return q == 0.0 or (p > 0.0 and x * (p + q + 2.0) < p + 1.0)


@kernel
def log_tail(p: float, q: float, x: float, y: float, lower: bool) -> float:
    """log I_x(p, q) if ``lower``, else log(1 − I_x(p, q))."""
    return log_incomplete_beta(p, q, x, y) if lower else log_incomplete_beta(q, p, y, x)


@kernel
def log_between_tails(
    start: float, start_lower: bool, end: float, end_lower: bool, own: float, total: float, error: float
) -> float:
    """log c_k from the log tails at the cell's two ends, or NaN where their difference loses too many digits."""
    if start_lower == end_lower:
        larger, smaller = (start, end) if start_lower else (end, start)
        share = -math.expm1(smaller - larger)
    elif end_lower:
        larger, share = 0.0, -math.expm1(max(start, end)) - math.exp(min(start, end))
    else:
        return math.nan
    if not share > 0.0:
        return math.nan
    result = larger + math.log(share)
    error = (error + _ROUNDING * (30.0 + math.sqrt(total) - 4.0 * larger)) / share
    if share < 0.1:
        error += _ROUNDING * total / own  # the ends are rounded sums, so their distance is not quite `own`
    return result if error < _ALLOWED_ERROR * max(1.0, -result) else math.nan


@kernel
def log_cell_by_series(below: float, own: float, above: float, x: float, y: float) -> float:
    """log c_k from the two power series subtracted term by term, which is exact however small ``own`` is."""
    total = below + own + above
    if x * (total + 2.0) > below + 1.0 + 0.5 * own:
        below, above, x, y = above, below, y, x
    share = 1.0
    if above > 0.0:
        share = -math.expm1(own * math.log(x / y) - log_rising(below + 1.0, own) + log_rising(above, own))
    term, result, m = 1.0, 0.0, 0.0
    while True:
        result += term * share
        ratio = x * (total + m) / (below + 1.0 + m)
        term *= ratio
        share += (1.0 - share) * own / (below + 1.0 + m + own)
        m += 1.0
        has_converged = share > 0.0 and not term * abs(share) > 1e-14 * abs(result) * (1.0 - max(ratio, x))
        if has_converged or term == 0.0 or math.isnan(term + share):
            return log_series_head(below, own + above, x, y) + math.log(result)


@kernel
def log_cell(below: float, own: float, above: float, x: float, y: float) -> float:
    """log c_k for one cell."""
    start_lower, end_lower = is_lower_tail(below, own + above, x), is_lower_tail(below + own, above, x)
    start = log_tail(below, own + above, x, y, start_lower)
    end = log_tail(below + own, above, x, y, end_lower)
    result = log_between_tails(start, start_lower, end, end_lower, own, below + own + above, 0.0)
    return log_cell_by_series(below, own, above, x, y) if math.isnan(result) else result


@kernel
def masses_above(mass: Floats) -> Floats:
    """The mass above each cell, as a sum of its own: a subtraction from the total would lose small ones."""
    above = np.zeros(len(mass))
    for cell in range(len(mass) - 2, -1, -1):
        above[cell] = above[cell + 1] + mass[cell + 1]
    return above


@kernel
def log_cell_at(mass: Floats, k: int, x: float, y: float) -> float:
    """log c_k for cell k of one row."""
    return log_cell(sum(mass[:k]), mass[k], sum(mass[k + 1 :]), x, y)


@kernel
def fill_log_cells(mass: Floats, x: float, y: float, out: Floats) -> None:
    """log c_k for every cell of one row. Neighbours share the tail between them."""
    above = masses_above(mass)
    below, start, start_lower = 0.0, -math.inf, False
    for cell in range(len(mass)):
        own = mass[cell]
        end_lower = is_lower_tail(below + own, above[cell], x)
        end = log_tail(below + own, above[cell], x, y, end_lower)
        result = log_between_tails(start, start_lower, end, end_lower, own, mass[0] + above[0], 0.0)
        out[cell] = log_cell_by_series(below, own, above[cell], x, y) if math.isnan(result) else result
        below, start, start_lower = below + own, end, end_lower


@kernel
def _fill_rows(alpha: Floats, tau: Floats, out: Floats) -> None:
    for row in range(len(alpha)):
        fill_log_cells(alpha[row], tau[row], 1.0 - tau[row], out[row])


def log_cell_probabilities(alpha: ArrayLike, tau: ArrayLike) -> Floats:
    """Log probability that the τ-quantile of a Dirichlet(α) draw falls on each support point.

    The error is under 1e-8 × max(1, abs(log c)) for entries of ``alpha`` from 1e-12 to 1e9 and ``tau`` from
    1e-4 to 1 − 1e-4, and the result is finite there.

    Parameters
    ----------
    alpha : array_like
        Positive concentrations, with the support on the last axis.
    tau : float or array_like
        The level, in (0, 1). An array broadcasts against the other axes of ``alpha``.

    Returns
    -------
    ndarray
        log c_k, with the support on the last axis.

    Examples
    --------
    >>> import numpy as np, pymc_quantile as pmq
    >>> np.exp(pmq.log_cell_probabilities([1, 1, 1], 0.4)).round(2)
    array([0.36, 0.48, 0.16])
    """
    mass = check_alpha(alpha)
    level = check_tau(tau)
    try:
        batch = np.broadcast_shapes(mass.shape[:-1], level.shape)
    except ValueError:
        raise ValueError(
            f"`tau` has shape {level.shape}, which does not broadcast against the rows of `alpha`, "
            f"{mass.shape[:-1]}. Give one level, or one for each row."
        ) from None
    out = np.empty((*batch, mass.shape[-1]))
    rows = out.reshape(-1, out.shape[-1])
    _fill_rows(as_floats(mass, out.shape).reshape(rows.shape), as_floats(level, batch).reshape(-1), rows)
    return out


@kernel
def log_normal_weights(counts: Ints, tau: float) -> Floats:
    """The paper's normal approximation: log Σ exp(−n (r / (n − 1) − τ)² / (2 τ (1 − τ))) over each cell's ranks r."""
    n = counts.sum()
    centre = tau * (n - 1)
    scale = n / (2.0 * tau * (1.0 - tau) * max(n - 1.0, 1.0) ** 2)
    out = np.full(len(counts), -math.inf)
    first = 0
    for cell, count in enumerate(counts):
        if count == 0:
            continue
        last = first + count - 1
        peak = min(max(round(centre), first), last)
        # Ranks further than this from the cell's heaviest add less than exp(−40) of it each.
        reach = int(math.sqrt(40.0 / scale)) + 1
        top, total = -scale * (peak - centre) ** 2, 0.0
        for rank in range(max(first, peak - reach), min(last, peak + reach) + 1):
            total += math.exp(-scale * (rank - centre) ** 2 - top)
        out[cell], first = top + math.log(total), last + 1
    return out
