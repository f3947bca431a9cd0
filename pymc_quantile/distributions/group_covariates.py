"""The covariates behind a prior on the quantiles, which learned shapes must follow."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.sharedvar import TensorSharedVariable
from scipy.spatial import KDTree

from pymc_quantile.core.compiled import Floats
from pymc_quantile.distributions.parameters import current_value


def covariates_behind(p: TensorVariable, n_groups: int, n_cells: int) -> dict[TensorVariable, Floats]:
    """The constants and data that have a row for each group, as groups by columns."""
    found = {}
    for source in ancestors([p]):
        if not isinstance(source, Constant | TensorSharedVariable) or not isinstance(
            source.type, pt.TensorType
        ):
            continue
        values = current_value(source)
        if values.shape[:1] != (n_groups,) or values.shape[1:] == (n_groups,):
            continue
        columns = values.reshape(n_groups, -1).astype(np.float64)
        is_numbering = (
            np.array_equal(np.sort(values.ravel()), np.arange(n_groups)) and values.dtype.kind in "iu"
        )
        # `discretize` adds constants along the support, whose length may happen to be the same.
        may_be_edges = isinstance(source, Constant) and abs(n_groups - n_cells) <= 1
        if not is_numbering and not may_be_edges:
            found[source] = columns
    return found


def is_explained(columns: Floats, given: Floats | None) -> bool:
    """Whether each column is mostly a function of the ``given`` covariates: a linear one, or any that is smooth."""
    columns = columns[:, np.isfinite(columns).all(axis=0)]
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    if given is None or not columns.size:
        return not columns.size
    residuals = columns - given @ np.linalg.lstsq(given, columns)[0]
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in columns.T])
    nearest = KDTree(given).query(given, 2)[1]
    # A group's nearest neighbours are itself and one other. Unrelated values differ by twice their variance.
    jumps = (ranks[nearest[:, 0]] - ranks[nearest[:, 1]]) ** 2 / 2
    unexplained = np.minimum(
        residuals.var(axis=0) / columns.var(axis=0), jumps.mean(axis=0) / ranks.var(axis=0)
    )
    return bool((unexplained < 0.5).all())


def unless_changed(n: TensorVariable, source: TensorVariable, name: str) -> TensorVariable:
    """``n``, which both the logp and the draws use, as long as the ``pm.Data`` keeps its present value."""
    is_same = pt.isclose(source, source.get_value(), rtol=0, atol=0, equal_nan=True).all()
    message = (
        f"The covariate {source.name} has changed since the shapes of {name} were learned, so they no longer match "
        "it. Call learn_shapes with the new covariates, and write the model again. To predict at new covariates, "
        "list such groups in tabulate(groups=...), with no rows."
    )
    return CheckAndRaise(ValueError, message)(pt.switch(is_same, n, -1), is_same)
