"""The likelihood of a group's quantile, with θ and one-sided censored values integrated out."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_quantile.core.cells import fill_log_cells, log_cell, log_cell_probabilities, masses_around
from pymc_quantile.core.censored_cells import fill_censored_log_cells
from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints, kernel
from pymc_quantile.core.special import log_rising
from pymc_quantile.core.threads import available_cores, map_in_threads

# Below this many cells, starting threads costs more than it saves.
_CELLS_PER_TASK = 20_000


@kernel
def log_evidence(alpha: Floats, counts: Ints, censored: Ints) -> float:
    """log Pr(values in order) under the plain Dirichlet, with right-censored values; ``censored`` may be empty."""
    result = alpha_total = at_risk = n = 0.0
    for cell in range(len(alpha) - 1, -1, -1):
        alpha_total += alpha[cell]
        at_risk += alpha[cell] + counts[cell]
        if counts[cell] > 0:
            result += log_rising(alpha[cell], float(counts[cell]))
            n += counts[cell]
        if len(censored) and censored[cell] > 0:
            result += log_rising(at_risk, float(censored[cell]))
            at_risk += censored[cell]
            n += censored[cell]
    return result - log_rising(alpha_total, n)


@kernel
def _fill_exact(rows: Ints, counts: Ints, alpha: Floats, levels: Floats, only: Ints, out: Floats) -> None:
    mass = np.empty(counts.shape[1])
    for row in rows:
        prior = alpha[row % len(alpha)]
        for cell in range(len(mass)):
            mass[cell] = prior[cell] + counts[row, cell]
        evidence = log_evidence(prior, counts[row], only[:0])
        for level in range(len(levels)):
            x, target = levels[level], out[level, row]
            if only[row] < 0:
                fill_log_cells(mass, x, 1.0 - x, target)
            else:
                below, above = masses_around(mass, only[row])
                target[0] = log_cell(below, mass[only[row]], above, x, 1.0 - x)
            for cell in range(len(target)):
                target[cell] += evidence


@kernel
def _fill_censored(
    rows: Ints,
    counts: Ints,
    alpha: Floats,
    levels: Floats,
    only: Ints,
    out: Floats,
    censored: Ints,
    left: bool,
) -> None:
    n_cells = counts.shape[1]
    prior, mass, cells = np.empty(n_cells), np.empty(n_cells), np.empty((len(levels), n_cells))
    exact, bounded = np.empty(n_cells, np.int64), np.empty(n_cells, np.int64)
    # Left-censoring is right-censoring on the mirrored support.
    order, xs, ys = np.empty(n_cells, np.int64), np.empty(len(levels)), np.empty(len(levels))
    for cell in range(n_cells):
        order[cell] = n_cells - 1 - cell if left else cell
    for level in range(len(levels)):
        tau = levels[level]
        xs[level], ys[level] = (1.0 - tau, tau) if left else (tau, 1.0 - tau)
    for row in rows:
        for cell in range(n_cells):
            source = order[cell]
            prior[cell], exact[cell] = alpha[row % len(alpha), source], counts[row, source]
            mass[cell], bounded[cell] = prior[cell] + exact[cell], censored[row, source]
        k = -1 if only[row] < 0 else order[only[row]]
        fill_censored_log_cells(mass, bounded, xs, ys, k, cells)
        evidence = log_evidence(prior, exact, bounded)
        for level in range(len(levels)):
            for cell in range(out.shape[2]):
                out[level, row, cell] = evidence + cells[level, order[cell] if k < 0 else k]


def log_joint_table(
    counts: Ints,
    alpha: Floats,
    levels: Floats,
    right: Ints | None,
    left: Ints | None,
    k: Ints | None,
    cores: int,
) -> Floats:
    """log Pr(values, quantile in cell) under the plain Dirichlet: levels by groups by cells, or at k alone."""
    n_groups, n_cells = counts.shape
    out = np.empty((len(levels), n_groups, n_cells if k is None else 1))
    only = np.full(n_groups, -1) if k is None else k
    has_right, has_left = (
        np.zeros(n_groups, bool) if side is None else np.asarray(side.any(axis=1)) for side in (right, left)
    )
    if (has_right & has_left).any():
        raise ValueError(
            f"Group {np.argmax(has_right & has_left)} has both `right_censored` and `left_censored` counts, which "
            "cannot be integrated out together. Pass the result of `tabulate`, and they will be sampled."
        )

    def fill(rows: Ints) -> None:
        exact = rows[~(has_right | has_left)[rows]]
        _fill_exact(exact, counts, alpha, levels, only, out)
        for side, has_side, is_left in ((right, has_right, False), (left, has_left, True)):
            if side is not None and has_side[rows].any():
                _fill_censored(rows[has_side[rows]], counts, alpha, levels, only, out, side, is_left)

    n_tasks = max(1, min(out.size // _CELLS_PER_TASK, n_groups, 64))
    map_in_threads(fill, np.array_split(np.arange(n_groups), n_tasks), cores)
    return out


def _prepare(
    counts: ArrayLike, alpha: ArrayLike, right: ArrayLike | None, left: ArrayLike | None
) -> tuple[Ints, Floats, Ints | None, Ints | None]:
    table = as_ints(counts)
    sides = [
        None if side is None or not np.any(side) else as_ints(side, table.shape) for side in (right, left)
    ]
    return table, as_floats(np.atleast_2d(alpha)), sides[0], sides[1]


def log_likelihood_table(
    counts: ArrayLike,
    alpha: ArrayLike,
    tau: ArrayLike,
    right: ArrayLike | None = None,
    left: ArrayLike | None = None,
    cores: int | None = None,
) -> Floats:
    """log Pr(a group's values in order | its quantile is in cell k), groups by cells.

    ``counts``, ``right`` and ``left`` are groups by cells, and ``alpha`` has one row or one for each group.
    A list of levels adds a first axis; they share one pass of the censoring chain.
    """
    table, mass, right, left = _prepare(counts, alpha, right, left)
    levels = as_floats(np.atleast_1d(tau))
    prior_cells = [log_cell_probabilities(mass, level) for level in levels]
    out = log_joint_table(table, mass, levels, right, left, None, cores or available_cores())
    for joint, prior in zip(out, prior_cells, strict=True):
        joint -= prior
    return out if np.ndim(tau) else out[0]


def log_likelihood_at(
    k: ArrayLike,
    counts: ArrayLike,
    alpha: ArrayLike,
    tau: float,
    right: ArrayLike | None = None,
    left: ArrayLike | None = None,
) -> Floats:
    """One entry from each row of `log_likelihood_table`, at a fraction of its cost."""
    table, mass, right, left = _prepare(counts, alpha, right, left)
    levels, cells = np.array([tau], dtype=np.float64), as_ints(k, table.shape[:1])
    joint = log_joint_table(table, mass, levels, right, left, cells, 1)
    return (joint - log_joint_table(np.zeros_like(table), mass, levels, None, None, cells, 1))[0, :, 0]


def broadcast_log_likelihood(
    counts: ArrayLike,
    alpha: ArrayLike,
    tau: ArrayLike,
    right: ArrayLike,
    left: ArrayLike,
    k: ArrayLike | None = None,
) -> Floats:
    """The table, or its entries at ``k``, for counts with any batch shape. The rest broadcast against them."""
    shape = np.shape(counts)

    def rows(values: ArrayLike) -> NDArray[Any]:
        return np.broadcast_to(values, shape).reshape(-1, shape[-1])

    shared_alpha = np.size(alpha) == shape[-1]
    levels = np.broadcast_to(tau, shape[:-1]).reshape(-1)
    out = np.empty((len(levels), shape[-1]) if k is None else len(levels))
    for level in np.unique(levels):
        chosen = slice(None) if np.size(tau) == 1 else levels == level
        sides = [rows(side)[chosen] if np.any(side) else None for side in (right, left)]
        inputs = rows(counts)[chosen], np.ravel(alpha) if shared_alpha else rows(alpha)[chosen], level
        if k is None:
            out[chosen] = log_likelihood_table(*inputs, right=sides[0], left=sides[1])
        else:
            out[chosen] = log_likelihood_at(np.ravel(k)[chosen], *inputs, right=sides[0], left=sides[1])
    return out.reshape(shape if k is None else shape[:-1])
