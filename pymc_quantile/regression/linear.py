"""Sparse matrices as the kernels take them, and the few pieces of linear algebra that a regression's parts share."""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from pymc_quantile.core.compiled import Floats, as_floats
from pymc_quantile.core.regression.density import Sparse

Matrix: TypeAlias = sparse.csr_array


def as_sparse(matrix: Matrix) -> Sparse:
    rows = sparse.csr_array(matrix)
    rows.sum_duplicates()
    return Sparse(rows.indptr.astype(np.uint64), rows.indices.astype(np.uint32), as_floats(rows.data))


def as_scipy(matrix: Sparse, n_columns: int) -> Matrix:
    return sparse.csr_array(matrix[::-1], shape=(len(matrix.starts) - 1, n_columns))


def as_curvature(precision: Matrix) -> Sparse:
    """The upper triangle C for which d · C d is half of d · precision d."""
    return as_sparse(sparse.triu(precision, 1) + sparse.diags_array(precision.diagonal() / 2))


def triangular_root(columns: Floats) -> Floats:
    """The upper triangle R for which RᵀR is columnsᵀ columns. Forming that product would lose half of the digits."""
    return np.asarray(np.linalg.qr(columns, mode="r"))
