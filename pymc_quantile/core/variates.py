"""Random variates in log space, where concentrations near zero cannot underflow."""

import math

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, borrowing_kernel, kernel, vector_kernel

# A term this far below the largest, in logs, is lost in a sum of doubles, and no uniform variate could land on it.
_LOST = -45.0


@kernel
def draw_log_gamma(shape: float, rng: Generator) -> float:
    """The log of a Gamma(shape) variate; −inf for shape 0."""
    if shape > 1.0:
        return math.log(rng.standard_gamma(shape))
    return math.log(rng.standard_gamma(shape + 1.0)) - rng.standard_exponential() / shape


@borrowing_kernel
def draw_gamma(shape: float, rng: Generator) -> float:
    """A gamma variate (Marsaglia and Tsang 2000), in half the time of numba's own. It may underflow to 0."""
    centre = shape + (2 / 3 if shape < 1.0 else -1 / 3)
    spread = 1.0 / math.sqrt(9.0 * centre)
    while True:
        normal = rng.standard_normal()
        cube = (1.0 + spread * normal) ** 3
        uniform = rng.random()
        square = normal * normal
        if cube > 0.0 and (
            uniform < 1.0 - 0.0331 * square * square
            or math.log(uniform) < 0.5 * square + centre * (1.0 - cube + math.log(cube))
        ):
            return centre * cube * (math.exp(-rng.standard_exponential() / shape) if shape < 1.0 else 1.0)


@kernel
def to_dirichlet(concentration: Floats, rng: Generator) -> None:
    """Replace a concentration, some entry of which is at least 1, by a Dirichlet draw. Entries may underflow."""
    # The small shapes are listed without a branch, which would be mispredicted half the time.
    small = np.empty(len(concentration), np.int64)
    shapes = concentration.copy()
    n_small = 0
    for index in range(len(shapes)):
        small[n_small] = index
        n_small += shapes[index] < 1.0
        concentration[index] += shapes[index] < 1.0
    for index in range(len(shapes)):
        concentration[index] = draw_gamma(concentration[index], rng)
    for at in range(n_small):
        concentration[small[at]] *= math.exp(-rng.standard_exponential() / shapes[small[at]])
    total = sum(concentration)
    for index in range(len(shapes)):
        concentration[index] /= total


@kernel
def normalise_logs(logs: Floats, log_sum: float) -> None:
    """Shift ``logs`` in place, so that the log of the sum of their exponentials is ``log_sum``."""
    if not len(logs):
        return
    top, total = max(logs), 0.0
    for value in logs:
        if value - top > _LOST:
            total += math.exp(value - top)
    log_total = math.log(total)
    for cell in range(len(logs)):
        logs[cell] = (logs[cell] - top) - log_total + log_sum


@kernel
def fill_log_dirichlet(concentration: Floats, log_sum: float, rng: Generator, out: Floats) -> None:
    """The log of one Dirichlet draw, scaled to sum to exp(``log_sum``)."""
    for cell in range(len(out)):
        out[cell] = draw_log_gamma(concentration[cell], rng)
    normalise_logs(out, log_sum)


@kernel
def pick(weights: Floats, total: float, rng: Generator) -> int:
    """An index with probability proportional to ``weights``, which sum to ``total``."""
    remaining, chosen = rng.random() * total, 0
    for index in range(len(weights)):
        if weights[index] > 0.0:
            chosen = index
            remaining -= weights[index]
            if remaining < 0.0:
                break
    return chosen


@kernel
def pick_by_logs(logs: Floats, rng: Generator) -> int:
    """An index with probability proportional to exp(``logs``), which is overwritten."""
    top, total = max(logs), 0.0
    for index in range(len(logs)):
        logs[index] = math.exp(logs[index] - top) if logs[index] - top > _LOST else 0.0
        total += logs[index]
    return pick(logs, total, rng)


@vector_kernel
def dot(first: Floats, second: Floats, start: int, end: int) -> float:
    total = 0.0
    for index in range(np.uint64(start), np.uint64(end)):
        total += first[index] * second[index]
    return total


@kernel
def pick_product(first: Floats, second: Floats, remaining: float) -> int:
    """The index at which the running sum of products passes ``remaining``."""
    start, n = 0, len(first)
    while start + 32 < n:
        block = dot(first, second, start, start + 32)
        if block > remaining:
            break
        remaining, start = remaining - block, start + 32
    for index in range(start, n):
        remaining -= first[index] * second[index]
        if remaining < 0.0:
            return index
    index = n - 1  # only rounding leads here
    while index > 0 and first[index] * second[index] == 0.0:
        index -= 1
    return index


def draw_log_gammas(shapes: Floats, rng: Generator) -> Floats:
    """The logs of independent gamma variates; −inf for shape 0."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(rng.standard_gamma(shapes + 1.0)) - rng.standard_exponential(shapes.shape) / shapes


def log_sum_exp(logs: Floats) -> Floats:
    """Along the last axis, for rows whose largest entry is finite. SciPy's takes several times as long."""
    top = logs.max(axis=-1)
    return top + np.log(np.exp(logs - top[..., None]).sum(axis=-1))


def normalised(logs: Floats) -> Floats:
    """``logs`` less the log of the sum of their exponentials along the last axis."""
    shifted = logs - logs.max(axis=-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True))


def draw_log_dirichlet(concentration: Floats, rng: Generator) -> Floats:
    """The logs of Dirichlet draws, one for each row."""
    return normalised(draw_log_gammas(concentration, rng))


def draw_cells(log_weights: Floats, rng: Generator) -> np.ndarray:
    """An index along the last axis for each row, with probability proportional to exp(``log_weights``)."""
    running = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True)).cumsum(axis=-1)
    return (running <= rng.random((*running.shape[:-1], 1)) * running[..., -1:]).sum(axis=-1)


def nudge_log_dirichlet(log_point: Floats, concentration: Floats, rng: Generator) -> Floats:
    """A proposal, of a random size, that is reversible with respect to Dirichlet(``concentration``).

    The point is scaled back to gamma variates; each keeps a beta-distributed share and gains a fresh part.
    """
    share = 10.0 ** (-4.0 * rng.random()) * 0.999
    log_total = draw_log_gammas(concentration.sum(keepdims=True), rng)
    kept, lost, fresh = draw_log_gammas(np.outer([1 - share, share, share], concentration), rng)
    return normalised(np.logaddexp(log_point + log_total + kept - np.logaddexp(kept, lost), fresh))
