"""What a group's rows say about which of many shapes is its α, and whether any of them fits."""

import math

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammaln

from pymc_quantile.core import vector_math
from pymc_quantile.core.compiled import Floats, Ints, as_floats, kernel
from pymc_quantile.core.group_counts import GroupCounts, Intervals
from pymc_quantile.core.nested.tree import Group, masses_of, tree_of
from pymc_quantile.core.variates import log_sum_exp

# So many factors between 1e-12 and 1e12 stay within a double.
_FACTORS = 24
# Taking off this much leaves the factor a mean under 1 where the shapes are right. Otherwise the likelihood would
# favour remote quantiles, which only the light α reaches.
_USUAL_MISFIT = 4.0


@kernel
def _times_rising(base: Floats, start: float, end: float, held: int, product: Floats, logs: Floats) -> int:
    """Multiply by Γ(base + end) / Γ(base + start), and return how many factors ``product`` then holds."""
    count = int(end - start)
    if count != end - start or not 0 <= count <= _FACTORS or end > 1e12:
        for c in range(len(base)):
            logs[c] += vector_math.log_gamma(base[c] + end) - vector_math.log_gamma(base[c] + start)
        return held
    if held + count > _FACTORS:
        held = 0
        for c in range(len(base)):
            logs[c] += math.log(product[c])
            product[c] = 1.0
    for step in range(count):
        for c in range(len(base)):
            product[c] *= base[c] + (start + step)
    return held + count


@kernel
def _fill_range(own: Floats, onward: Floats, first: int, last: int, out: Floats) -> None:
    """Each component's mass in a range of cells."""
    beyond = min(last + 1, len(own) - 1)
    share = 1.0 if last < beyond else 0.0
    for c in range(len(out)):
        out[c] = max(onward[first, c] - share * onward[beyond, c], own[first, c])


@kernel
def _log_numerators(
    own: Floats, onward: Floats, exact: Floats, intervals: Intervals | None, starts: Ints
) -> tuple[Floats, Floats]:
    """The log evidences, groups by components, less the part that follows from each group's total; and that total.

    ``own`` and ``onward`` come from `by_cell`. With None for ``intervals``, their part is not even compiled.
    """
    out, totals = np.zeros((len(exact), own.shape[1])), np.empty(len(exact))
    product, within, nothing = np.empty(own.shape[1]), np.empty(own.shape[1]), np.zeros(len(own))
    for row in range(len(exact)):
        logs, held, totals[row] = out[row], 0, sum(exact[row])
        product[:] = 1.0
        for cell in range(len(own)):
            if exact[row, cell] > 0:
                held = _times_rising(own[cell], 0.0, exact[row, cell], held, product, logs)
        if intervals is not None and starts[row + 1] > starts[row]:
            start, end = starts[row], starts[row + 1]
            firsts, lasts = intervals.first[start:end], intervals.last[start:end]
            tree = tree_of(Group(firsts, lasts, intervals.weight[start:end], exact[row]))
            rows = masses_of(tree, nothing, exact[row])
            for node in range(1, len(tree.first)):
                _fill_range(own, onward, tree.first[node], tree.last[node], within)
                held = _times_rising(within, rows.inner[node], rows.outer[node], held, product, logs)
            totals[row] = rows.inner[0]
        for c in range(len(logs)):
            logs[c] += math.log(product[c])
    return out, totals


@kernel
def _add_log_chances(own: Floats, onward: Floats, intervals: Intervals, out: Floats) -> None:
    """Add the log of each component's mass in each interval, times its weight, to its group's row."""
    within = np.empty(own.shape[1])
    for row, group in enumerate(intervals.group):
        _fill_range(own, onward, intervals.first[row], intervals.last[row], within)
        logs, weight = out[group], intervals.weight[row]
        for c in range(len(logs)):
            logs[c] += weight * vector_math.log(within[c])


def by_cell(shapes: Floats) -> tuple[Floats, Floats]:
    """α and its sums from each cell on, as cells by shapes."""
    return as_floats(shapes.T), as_floats(np.cumsum(shapes.T[::-1], axis=0)[::-1])


def log_evidences(shapes: Floats, counts: GroupCounts) -> Floats:
    """log Pr(values in order), groups by rows of α. The rows have one total."""
    intervals, (own, onward) = counts.intervals(), by_cell(shapes)
    given, starts = intervals if len(intervals.group) else None, intervals.starts(len(counts.exact))
    logs, totals = _log_numerators(own, onward, as_floats(counts.exact), given, starts)
    logs -= (gammaln(onward[0, 0] + totals) - gammaln(onward[0, 0]))[:, None]
    return logs


def log_risings(masses: Floats, counts: Floats | Ints) -> Floats:
    """Σ log Γ(mass + count) − log Γ(mass), for each row of ``counts`` and each column of ``masses``."""
    masses = as_floats(masses)
    return _log_numerators(masses, masses, as_floats(counts), None, np.empty(0, np.int64))[0]


def own_log_evidences(alpha: Floats, counts: GroupCounts) -> Floats:
    """log Pr(values in order) for each group, under one α or one for each group."""
    rows = np.atleast_2d(alpha)
    if len(rows) == 1:
        return log_evidences(rows, counts)[:, 0]
    return np.array([log_evidences(row[None], counts.take([group]))[0, 0] for group, row in enumerate(rows)])


def tempered_tilts(
    shapes: Floats, share: Floats, counts: GroupCounts, evidences: Floats, powers: Floats
) -> Floats:
    """Log factors on the prior shares that weigh each shape by a power of the rows' chance under its mean.

    The factors leave a group's total evidence as it is.
    """
    # Sparse products are quick, and give a group the same digits whichever others are beside it.
    after = csr_array(counts.exact) @ np.log(shapes.T)
    if not counts.is_exact.all():
        _add_log_chances(*by_cell(shapes), counts.intervals(), after)
    after *= powers[:, None]
    after += (log_sum_exp(evidences + np.log(share)) - log_sum_exp(after + np.log(share)))[:, None]
    return after - evidences


def _surplus(means: Floats, through: Floats, counts: GroupCounts) -> Floats:
    """Rows in each cell less those expected. A censored row is spread over its cells as the shape has it."""
    per_mass = np.broadcast_to(-counts.exact.sum(axis=1, keepdims=True), means.shape)
    if not counts.is_exact.all():
        group, first, last, weight = counts.intervals()
        own = means[group, first]
        density = weight / np.maximum(through[group, last] - through[group, first] + own, own)
        steps = np.zeros((len(means), means.shape[1] + 1))
        np.add.at(steps, (group, first), density)
        np.add.at(steps, (group, last + 1), -density)
        per_mass = per_mass + steps[:, :-1].cumsum(axis=1) - np.bincount(group, weight, len(means))[:, None]
    return np.asarray(counts.exact + per_mass * means)


def squared_misfit(shapes: Floats, counts: GroupCounts) -> Floats:
    """For each group and its own row of ``shapes``: the squared Kolmogorov-Smirnov distance, in standard errors.

    The variance allows for the Dirichlet's own scatter. It is taken midway between the two functions, so that one
    wild row, however unlikely under the shape, counts as one row.
    """
    mass, n_rows = shapes.sum(axis=1), counts.n_rows
    means = shapes / mass[:, None]
    expected = means.cumsum(axis=1)
    gap = _surplus(means, expected, counts).cumsum(axis=1) / np.where(n_rows > 0, n_rows, 1)[:, None]
    middle = expected + gap / 2
    variance = np.maximum(middle * (1 - middle), np.abs(gap) / 4 + 1e-12)
    return np.asarray((gap**2 / variance).max(axis=1) * n_rows * (mass + 1) / (mass + n_rows))


def log_odds_against(shapes: Floats, counts: GroupCounts) -> Floats:
    """The log of a factor that grows as a normal likelihood ratio does, and is 1 for a group with no rows."""
    return np.asarray(squared_misfit(shapes, counts) - _USUAL_MISFIT * np.minimum(counts.n_rows, 1)) / 2
