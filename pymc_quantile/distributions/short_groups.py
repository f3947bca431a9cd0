"""Refusing own models whose coefficients would be biased, or get intervals that are too short.

A group that is too small to show its own quantile takes it partly from the prior on θ, whose error is the same in
every group. The model takes the groups' errors to be independent, so more groups shorten the intervals and leave
the bias as it is.
"""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import DirichletRV

from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.distributions.ancestry import is_fixed, made_by, random_parents
from pymc_quantile.distributions.group_covariates import covariates_behind, is_explained, unless_changed
from pymc_quantile.distributions.observations import prior_shape
from pymc_quantile.distributions.parameters import current_shape, current_value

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
    needed = math.sqrt(n_groups) * (_NEEDED_IF_IGNORED if ignores_covariates else _NEEDED)
    return max(needed, _NEEDED_BY_MANY) if n_groups > _MANY_GROUPS else needed


def _has_coefficients(p: TensorVariable) -> bool:
    """A Dirichlet π, as in the paper, has none."""
    return not all(made_by(parent, DirichletRV) for parent in random_parents(p))


def _differs_by_group(shape: tuple[int | None, ...]) -> bool:
    return any(length != 1 for length in shape[:-1])


def refuse_short_groups(
    name: str, p: TensorVariable | None, n: TensorVariable, tau: TensorVariable, alpha: Any
) -> None:
    """``p`` is the prior on the quantiles of a likelihood that has ``n`` rows in each group."""
    if p is None or is_fixed(p) or not is_fixed(n, tau):
        return
    ignores_covariates = _differs_by_group(current_shape(p)) and not _differs_by_group(prior_shape(alpha))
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


def checked_against_prior(
    name: str, p: TensorVariable | None, tau: TensorVariable, arguments: dict[str, Any]
) -> dict[str, Any]:
    """The arguments of an observed likelihood, whose learned shapes now hold it to its present covariates."""
    alpha, counts = arguments["alpha"], dict(arguments.get("_counts", arguments))
    counts["n"] = pt.as_tensor(counts["n"])
    refuse_short_groups(name, p, counts["n"], tau, alpha)
    if p is None or not _has_coefficients(p) or not isinstance(alpha, ThetaPrior) or not len(alpha.shapes):
        return arguments
    *groups, n_cells = current_shape(pt.as_tensor(arguments["observed"]))
    if not groups or (groups[-1] or 0) < _FEWEST_GROUPS:
        return arguments
    for source, columns in covariates_behind(p, groups[-1] or 0, n_cells or 0).items():
        if not is_explained(columns, alpha.covariates):
            called = repr(source.name) if source.name else f"that starts {columns[:3, 0].round(3).tolist()}"
            by_row = _BY_ROW.format(name=name, tau=current_value(tau).flat[0] if is_fixed(tau) else 0.5)
            raise ValueError(
                f"The quantiles of {name!r} depend on a covariate {called}, which the shapes in `alpha` do not follow, "
                "so its effect would be biased. Pass `alpha=learn_shapes(data, covariates=...)` with all that the "
                f"quantiles depend on. Or {by_row}"
            )
        if isinstance(source, SharedVariable):
            counts["n"] = unless_changed(counts["n"], source, name)
    return arguments | ({"_counts": counts} if "_counts" in arguments else {"n": counts["n"]})
