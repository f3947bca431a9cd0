"""The joint chance of a group's values and its quantile's cell, with θ and censored values integrated out.

Exact values have a closed form, a few right-censored ones go through `recursion.py`, and the rest through `nested/`.
"""

import numpy as np

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints, kernel
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.likelihood.cells import Levels, fill_log_cells, log_cell_at
from pymc_quantile.core.likelihood.recursion import fill_censored_log_cells
from pymc_quantile.core.nested.cells import fill_nested_log_cells
from pymc_quantile.core.nested.quick_cells import LEAST_CHANCE, MOST_TERMS, fill_quick_cells, series_suffice
from pymc_quantile.core.nested.tree import Group, each_group, log_evidence_of_tree, masses_of, tree_of
from pymc_quantile.core.special import log_rising
from pymc_quantile.core.threads import batches, map_in_threads, stop_if_abandoned

# A shape, or a shape's tail, with less of a group's posterior than this is left out for that group.
NEGLIGIBLE_SHARE = 1e-8
# From this chance on, the error of the quick route is at most a hundredth of it.
TRUSTED_CHANCE = 100 * LEAST_CHANCE


@kernel
def log_evidence(alpha: Floats, counts: Ints | Floats, censored: Ints | None) -> float:
    """log Pr(values in order) under the plain Dirichlet, with any right-censored values."""
    result = alpha_total = at_risk = n = 0.0
    for cell in range(len(alpha) - 1, -1, -1):
        alpha_total += alpha[cell]
        at_risk += alpha[cell] + counts[cell]
        if counts[cell] > 0:
            result += log_rising(alpha[cell], float(counts[cell]))
            n += counts[cell]
        if censored is not None and censored[cell] > 0:
            result += log_rising(at_risk, float(censored[cell]))
            at_risk += censored[cell]
            n += censored[cell]
    return result - log_rising(alpha_total, n)


@kernel
def _fill_rows(
    rows: Ints,
    exact: Floats | Ints,
    right: Ints | None,
    alpha: Floats,
    levels: Levels,
    k: Ints | None,
    out: Floats,
) -> None:
    """The routes for ``right`` and ``k`` are not even compiled while these are None."""
    (xs, ys), n_cells = levels, exact.shape[1]
    mass, cells = np.empty(n_cells), np.empty((len(xs), n_cells))
    for row in rows:
        prior, only = alpha[row % len(alpha)], -1 if k is None else k[row]
        for cell in range(n_cells):
            mass[cell] = prior[cell] + exact[row, cell]
        if right is None:
            evidence = log_evidence(prior, exact[row], None)
        else:
            evidence = log_evidence(prior, exact[row], right[row])
            fill_censored_log_cells(mass, right[row], levels, only, cells)
        for level in range(len(xs)):
            if right is None and k is None:
                fill_log_cells(mass, xs[level], ys[level], cells[level])
            elif right is None:
                cells[level, only] = log_cell_at(mass, only, xs[level], ys[level])
            for cell in range(out.shape[2]):
                out[level, row, cell] = evidence + cells[level, cell if k is None else only]


@kernel
def _fill_nested(group: Group, alpha: Floats, x: float, y: float, quickly: bool, out: Floats) -> float:
    """Returns the log evidence."""
    tree = tree_of(group)
    masses = masses_of(tree, alpha, group.exact)
    fill_nested_log_cells(tree, masses, alpha + group.exact, x, y, quickly, out)
    return log_evidence_of_tree(tree, masses, alpha, group.exact)


@kernel
def _fill_quick(group: Group, alphas: Floats, least: Floats, x: float, y: float, out: Floats) -> bool:
    """Returns False for a group that the quick route cannot resolve."""
    tree = tree_of(group)
    series = np.empty((tree.n_layers, MOST_TERMS))
    for row in range(len(alphas)):
        masses = masses_of(tree, alphas[row], group.exact)
        if not series_suffice(tree, masses):
            return False
        fill_quick_cells(tree, masses, x, y, least[row], series, out[row])
    return True


def _log_joint_nested(group: Group, alpha: Floats, x: float, y: float, quickly: bool) -> Floats:
    """log Pr(values, quantile in cell) under one α. ``quickly`` gives the likely cells an absolute error."""
    stop_if_abandoned()
    alpha, logs, chances = as_floats(alpha), np.full(len(alpha), np.nan), np.empty((1, len(alpha)))
    has_intervals = (group.lasts < len(alpha) - 1).any()
    if quickly and has_intervals and _fill_quick(group, alpha[None], np.full(1, LEAST_CHANCE), x, y, chances):
        np.log(chances[0], out=logs, where=chances[0] > TRUSTED_CHANCE)
    evidence = _fill_nested(group, alpha, x, y, quickly, logs)
    return logs + evidence


def quick_cells(group: Group, alphas: Floats, shares: Floats, x: float, y: float) -> Floats:
    """Pr(quantile in cell | data) under each α, with an absolute error that suits its share of a mixture."""
    alphas, out = as_floats(alphas), np.empty(alphas.shape)
    least = np.clip(NEGLIGIBLE_SHARE / shares, LEAST_CHANCE, 1e-3)
    for rows in batches(*alphas.shape):
        stop_if_abandoned()
        if not _fill_quick(group, alphas[rows], least[rows], x, y, out[rows]):
            for alpha, cells in zip(alphas[rows], out[rows], strict=True):
                stop_if_abandoned()
                cells[:] = np.nan
                _fill_nested(group, alpha, x, y, True, cells)
                np.exp(cells, out=cells)
    return out


def log_joint_table(
    counts: GroupCounts,
    alpha: Floats,
    levels: Levels,
    k: Ints | None = None,
    cores: int = 1,
    quickly: bool = False,
) -> Floats:
    """log Pr(values, quantile in cell) under the plain Dirichlet: levels by groups by cells, or at k alone.

    ``quickly`` allows rough logs in tails that no mixture would notice, where that saves time.
    """
    n_groups, n_cells = counts.exact.shape
    out = np.empty((len(levels[0]), n_groups, n_cells if k is None else 1))
    alpha, k = as_floats(np.atleast_2d(alpha)), None if k is None else as_ints(k)
    is_exact = counts.is_exact
    is_censored = ~is_exact if is_exact.all() else counts.suits_recursion & ~is_exact
    exact = as_floats(counts.exact) if counts.exact.dtype.kind == "f" else as_ints(counts.exact)
    right = as_ints(counts.right) if is_censored.any() else None

    def fill(batch: slice) -> None:
        rows = np.arange(*batch.indices(n_groups))
        _fill_rows(rows[is_exact[rows]], exact, None, alpha, levels, k, out)
        if is_censored[rows].any():
            _fill_rows(rows[is_censored[rows]], exact, right, alpha, levels, k, out)
        if len(rows := rows[~is_exact[rows] & ~is_censored[rows]]):
            for row, group in zip(rows, each_group(counts.take(rows)), strict=True):
                for level, (x, y) in enumerate(zip(*levels, strict=True)):
                    joint = _log_joint_nested(group, alpha[row % len(alpha)], x, y, quickly)
                    out[level, row] = joint if k is None else joint[k[row]]

    map_in_threads(fill, batches(n_groups, len(out) * out.shape[2]), cores)
    return out
