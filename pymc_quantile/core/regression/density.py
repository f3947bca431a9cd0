"""The regression's log posterior and its gradient, compiled."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_quantile.core.compiled import Floats, Ints, as_floats, borrowing_kernel, kernel
from pymc_quantile.core.regression.likelihood import Likelihood, Points, evaluate, new_points
from pymc_quantile.core.variates import dot

Matrix: TypeAlias = sparse.csr_array


class Sparse(NamedTuple):
    """A matrix, row by row."""

    starts: NDArray[np.uint64]
    columns: NDArray[np.uint32]
    values: Floats

    @classmethod
    def of(cls, matrix: Matrix) -> "Sparse":
        rows = sparse.csr_array(matrix)
        rows.sum_duplicates()  # which also puts the columns in order
        return cls(rows.indptr.astype(np.uint64), rows.indices.astype(np.uint32), as_floats(rows.data))

    def for_scipy(self, n_columns: int) -> Matrix:
        return sparse.csr_array(self[::-1], shape=(len(self.starts) - 1, n_columns))


def curvature_of(precision: Matrix) -> Matrix:
    """The upper triangle C for which d · C d is half of d · precision d."""
    return sparse.triu(precision, 1) + sparse.diags_array(precision.diagonal() / 2)


class Density(NamedTuple):
    """All that the log posterior needs. The parameters are the terms' effects, the coefficients, and the log scales.

    The log posterior is kept as a sum over owners. Each group of the largest factor owns its patterns and its effects,
    so that it can be moved by itself, and the last owner has all else.
    """

    likelihood: Likelihood
    # The parameters give each column of the design a weight in the quantile, and then each a weight in the shift.
    loadings: Sparse
    # Columns by patterns.
    design: Sparse
    offset: Floats
    # The normal part of the log posterior is d · (pull − curvature d), where d is the parameters less the anchor.
    anchor: Floats
    pull: Floats
    curvature: Sparse
    # Term t has the effects from ``term_starts[t]``. The root of the sum of its variance and its partner's, if it has
    # a partner, is half-normal with the scale ``term_widths[t]``.
    term_starts: Ints
    term_widths: Floats
    partners: Ints
    # Owners by patterns, and each parameter's owner.
    members: Sparse
    owners: Ints


class Work(NamedTuple):
    """Room for the stages of one evaluation. Each stage's values are later replaced by the scores in them."""

    weights: Floats
    predictors: Floats
    points: Points


@kernel
def new_work(density: Density) -> Work:
    weights = np.empty(len(density.loadings.starts) - 1)
    return Work(weights, np.empty((2, len(density.offset))), new_points(density.likelihood))


@borrowing_kernel
def _multiply(matrix: Sparse, vector: Floats, out: Floats) -> None:
    """Fill ``out`` with the product. A full row needs no looking up, so it vectorises."""
    starts, columns, entries = matrix
    for row in range(len(out)):
        start, end, total = starts[row], starts[row + 1], 0.0
        if end - start == len(vector):
            total = dot(entries[start:end], vector, 0, len(vector))
        else:
            for at in range(start, end):
                total += entries[at] * vector[columns[at]]
        out[row] = total


@borrowing_kernel
def _add_rows(matrix: Sparse, weights: Floats, out: Floats) -> None:
    """Add the product of the matrix's transpose to ``out``."""
    starts, columns, entries = matrix
    for row in range(len(weights)):
        start, end, weight = starts[row], starts[row + 1], weights[row]
        if end - start == len(out):
            full = entries[start:end]
            for at in range(len(out)):
                out[at] += weight * full[at]
        elif weight:
            for at in range(start, end):
                out[columns[at]] += weight * entries[at]


@borrowing_kernel
def _add_priors(density: Density, point: Floats, gradient: Floats, values: Floats) -> None:
    (starts, columns, entries), anchor, owners = density.curvature, density.anchor, density.owners
    for row in range(len(point)):
        away, pull = point[row] - anchor[row], density.pull[row]
        for at in range(starts[row], starts[row + 1]):
            column = columns[at]
            pull -= entries[at] * (point[column] - anchor[column])
            gradient[column] -= entries[at] * away
        gradient[row] += pull
        values[owners[row]] += away * pull
    first_scale = len(point) - len(density.partners)
    for term, partner in enumerate(density.partners):
        log_scale = point[first_scale + term]
        precision, squares = np.exp(-2.0 * log_scale), 0.0
        for effect in range(density.term_starts[term], density.term_starts[term + 1]):
            gradient[effect] -= point[effect] * precision
            values[owners[effect]] -= 0.5 * point[effect] ** 2 * precision
            squares += point[effect] ** 2 * precision
        freedom = density.term_starts[term + 1] - density.term_starts[term] - 1
        relative = 1.0 / (precision * density.term_widths[term] ** 2)
        values[-1] -= 0.5 * relative + freedom * log_scale
        gradient[first_scale + term] += squares - relative - freedom
        # The angle between two partners' scales is uniform, so their joint density is divided by their length.
        if partner >= 0:
            total = 1.0 / precision + np.exp(2.0 * point[first_scale + partner])
            values[-1] -= 0.25 * np.log(total)
            gradient[first_scale + term] -= 1.0 / (precision * total)


@borrowing_kernel
def log_posterior(
    density: Density, point: Floats, gradient: Floats, values: Floats, work: Work, with_value: bool
) -> None:
    """Fill ``gradient`` and, if asked, ``values`` with each owner's part of the log posterior, up to a constant."""
    weights, predictors, points = work
    n_columns = len(density.design.starts) - 1
    sides = weights[:n_columns], weights[n_columns:]
    _multiply(density.loadings, point, weights)
    for at, offset in enumerate(density.offset):
        predictors[0, at], predictors[1, at] = offset, 0.0
    for side in range(1 + density.likelihood.has_shifts):
        _add_rows(density.design, sides[side], predictors[side])
    evaluate(density.likelihood, predictors, points, with_value)
    for side in range(1 + density.likelihood.has_shifts):
        _multiply(density.design, predictors[side], sides[side])
    gradient[:] = 0.0
    _add_rows(density.loadings, weights, gradient)
    if with_value:
        _multiply(density.members, points.value[: len(density.offset)], values)
    _add_priors(density, point, gradient, values)
