"""The default model, written in PyMC."""

from dataclasses import replace
from typing import Any, Literal

import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_quantile.aliases import ColumnLike, Distribution, Table
from pymc_quantile.core.checks import check_levels
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.memory import (
    DEFAULT_MEMORY_LIMIT,
    MemoryLimit,
    refusing_failed_allocations,
)
from pymc_quantile.distributions.observations import as_observed
from pymc_quantile.distributions.quantile_likelihood import QuantileLikelihood
from pymc_quantile.grouped.planning import SMALLER_TABLES, check_model
from pymc_quantile.grouped.spec import ModelSpec, as_tabulation, specify
from pymc_quantile.idata.record import add_record_to_model


def _add_level(
    spec: ModelSpec, index: int, suffix: str, impute: bool
) -> tuple[TensorVariable, TensorVariable]:
    pi = spec.quantile_priors[index].add_to_model(suffix)
    k = pm.Categorical(f"k{suffix}", p=pi, dims=spec.data.group_dim)
    QuantileLikelihood(
        f"y{suffix}",
        k,
        spec.theta_prior,
        spec.tau.flat[index],
        observed=spec.data,
        impute=impute,
        _is_default=True,
    )
    return (pi.mean(axis=0) if spec.has_effects else pi), k


def write_model(spec: ModelSpec, impute: bool) -> pm.Model:
    """Several levels are separate models side by side, with their results stacked."""
    data = spec.data
    with pm.Model(coords=data.coords, model=None) as model:
        if spec.tau.ndim:
            model.add_coord("tau", spec.tau)
            levels = [_add_level(spec, index, f"_{index}", impute) for index in range(len(spec.tau))]
            pm.Deterministic("pi", pt.stack([pi for pi, _ in levels]), dims=("tau", "support"))
            k = pm.Deterministic("k", pt.stack([k for _, k in levels]), dims=("tau", data.group_dim))
        else:
            _, k = _add_level(spec, 0, "", impute)
        pm.Deterministic("beta", pt.take(data.support, k), dims=(*spec.level_dims, data.group_dim))
        add_record_to_model(
            data,
            tau=spec.tau,
            alpha=spec.theta_prior,
            prior=spec.prior,
            has_default_prior=spec.has_default_prior,
            is_coupled=spec.has_effects,
        )
    return model


def build_model(
    frame: Table = None,
    value: ColumnLike = None,
    group: ColumnLike = None,
    tau: ArrayLike = 0.5,
    *,
    alpha: ThetaPrior | ArrayLike | None = None,
    prior: Distribution = None,
    mixing: Literal["smooth", "dirichlet"] = "smooth",
    concentration: float | None = None,
    impute: bool = False,
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
    **table_options: Any,
) -> pm.Model:
    """The model that `fit` samples, for you to inspect, extend or sample yourself.

    Parameters
    ----------
    frame, value, group, tau, alpha, prior, mixing, concentration, impute, memory_limit
        As for `fit`.
    **table_options
        The keywords of `tabulate`.

    Returns
    -------
    pymc.Model
        With ``pi``, ``k``, ``beta`` and the likelihood ``y``. What ``pm.sample`` returns for it can go straight
        to `summary`.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> model = pmq.build_model(pmq.load_flights(), value="arr_delay", group="dest", tau=0.9)
    >>> model.free_RVs, model.observed_RVs
    ([weights, k], [y])
    """
    with refusing_failed_allocations("`build_model`", SMALLER_TABLES):
        data = as_tabulation(frame, value, group, memory_limit, table_options)
        data = replace(as_observed(data, check_levels(tau)), worth=None)
        check_model(data, check_levels(tau).size, memory_limit)
        return write_model(specify(data, tau, alpha, prior, mixing, concentration), impute)
