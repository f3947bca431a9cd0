"""Refusing own models whose coefficients would be biased, or get intervals that are too short.

A group that is too small to show its own quantile takes it partly from the prior on θ, whose error is the same in
every group. The model takes the groups' errors to be independent, so more groups shorten the intervals and leave
the bias as it is.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import DirichletRV
from scipy.spatial import KDTree

from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.distributions.ancestry import is_fixed, made_by, random_parents
from pymc_quantile.distributions.parameters import current_shape, current_value
from pymc_quantile.distributions.shared_parameters import prior_shape

# The rows that a typical group needs beyond its quantile, over the root of the number of groups: if its prior on θ
# follows the covariates or there are none, and if it ignores them. `benchmarks/own_models.py` measures both.
_NEEDED = 1 / 16
_NEEDED_IF_IGNORED = 1 / 4
# With 800 groups the intercept covered too little at every size measured, up to 25 rows beyond; with 200 it did not.
_MANY_GROUPS = 400
_NEEDED_BY_MANY = 30.0
# Fewer groups teach no shapes, and their intervals rest on the priors that the user chose.
_FEWEST_GROUPS = 8
_BY_ROW = (
    "model the rows themselves, with `g` as each row's group: `pmq.ConditionalQuantile({name!r}, "
    "quantile=centre[g] + u[g], tau={tau:g}, group=g, shift=u[g], observed=values)`, or `pmq.regress`."
)


def needed_beyond(n_groups: int, ignores_covariates: bool) -> float:
    needed = n_groups**0.5 * (_NEEDED_IF_IGNORED if ignores_covariates else _NEEDED)
    return max(needed, _NEEDED_BY_MANY) if n_groups > _MANY_GROUPS else needed


def _has_coefficients(p: TensorVariable) -> bool:
    """A Dirichlet π, as in the paper, has none."""
    return not all(made_by(parent, DirichletRV) for parent in random_parents(p))


def refuse_short_groups(name: str, p: Any, n: TensorVariable, tau: TensorVariable, alpha: Any) -> None:
    """``p`` is the prior, if there is one, on the quantiles of a likelihood that has ``n`` rows in each group."""
    if p is None or is_fixed(p) or not is_fixed(n, tau):
        return
    p_differs, alpha_differs = (set(shape[:-1]) - {1} for shape in (current_shape(p), prior_shape(alpha)))
    ignores_covariates = bool(p_differs and not alpha_differs)
    n_rows, levels = np.broadcast_arrays(current_value(n), current_value(tau))
    n_groups = int(np.count_nonzero(n_rows))
    if n_groups < _FEWEST_GROUPS or not (ignores_covariates or _has_coefficients(p)):
        return
    beyond = np.median((n_rows * np.minimum(levels, 1 - levels))[n_rows > 0])
    if beyond >= needed_beyond(n_groups, ignores_covariates):
        return
    remedy = "Instead, "
    if beyond >= needed_beyond(n_groups, False):
        remedy = "Pass `alpha=learn_shapes(data, covariates=...)` with all that the quantiles depend on. Or "
    raise ValueError(
        f"The groups of {name!r} are too small for this model, whose intervals would be too short. A typical one has "
        f"{np.median(n_rows[n_rows > 0]):,.0f} rows, so its quantile rests partly on `alpha`, whose error does not "
        f"average out over the {n_groups:,} groups. {remedy}{_BY_ROW.format(name=name, tau=levels.flat[0])}"
    )


def _covariates_behind(p: TensorVariable, n_groups: int, n_cells: int) -> dict[TensorVariable, Floats]:
    """The constants and data that have a row for each group, as groups by columns."""
    found = {}
    for source in ancestors([p]):
        if not isinstance(source, TensorVariable) or not isinstance(source, Constant | SharedVariable):
            continue
        values = current_value(source)
        if values.shape[:1] != (n_groups,) or values.shape[1:] == (n_groups,):
            continue
        is_numbering = values.dtype.kind in "iu" and np.array_equal(np.sort(values, None), range(n_groups))
        # `discretize` adds constants along the support, whose length may happen to be the same.
        may_be_edges = isinstance(source, Constant) and abs(n_groups - n_cells) <= 1
        if not is_numbering and not may_be_edges:
            found[source] = values.reshape(n_groups, -1).astype(np.float64)
    return found


def _is_explained(columns: Floats, given: Floats | None) -> bool:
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
    is_linear = residuals.var(axis=0) < columns.var(axis=0) / 2
    is_smooth = jumps.mean(axis=0) < ranks.var(axis=0) / 2
    return bool((is_linear | is_smooth).all())


def tie_to_covariates(
    name: str, p: TensorVariable, n: TensorVariable, tau: TensorVariable, alpha: Any, shape: Any
) -> TensorVariable:
    """Refuse covariates of ``p`` that learned shapes do not follow. ``shape`` is that of the observed counts.

    Returns ``n``, which both the logp and the draws use, with a check that those covariates keep their present values.
    """
    has_shapes = isinstance(alpha, ThetaPrior) and len(alpha.shapes)
    if not has_shapes or not _has_coefficients(p) or len(shape) < 2 or (shape[-2] or 0) < _FEWEST_GROUPS:
        return n
    for source, columns in _covariates_behind(p, shape[-2], shape[-1] or 0).items():
        if not _is_explained(columns, alpha.covariates):
            called = repr(source.name) if source.name else f"that starts {columns[:3, 0].round(3).tolist()}"
            by_row = _BY_ROW.format(name=name, tau=current_value(tau).flat[0] if is_fixed(tau) else 0.5)
            raise ValueError(
                f"The quantiles of {name!r} depend on a covariate {called}, which the shapes in `alpha` do not follow, "
                "so its effect would be biased. Pass `alpha=learn_shapes(data, covariates=...)` with all that the "
                f"quantiles depend on. Or {by_row}"
            )
        if isinstance(source, SharedVariable):
            is_same = pt.isclose(source, source.get_value(), rtol=0, atol=0, equal_nan=True).all()
            message = (
                f"The covariate {source.name} has changed since the shapes of {name} were learned, so they no longer "
                "match it. Call learn_shapes with the new covariates, and write the model again. To predict at new "
                "covariates, list such groups in tabulate(groups=...), with no rows."
            )
            # JAX samplers leave out checks, so a negative `n` marks the failure too.
            n = CheckAndRaise(ValueError, message)(pt.switch(is_same, n, -1), is_same)
    return n
