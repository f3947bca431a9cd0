"""The default model, written in PyMC."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_quantile.data.memory import DEFAULT_MEMORY_LIMIT, MemoryLimit, check_memory
from pymc_quantile.distributions.mixture_likelihood import MixtureLikelihood
from pymc_quantile.distributions.quantile_likelihood import QuantileLikelihood
from pymc_quantile.models.planning import TABLES_IN_A_MODEL
from pymc_quantile.models.problem import Problem, as_tabulation, make_problem
from pymc_quantile.models.record import add_record_to_model


def _likelihood(problem: Problem, impute: bool) -> Callable[..., TensorVariable]:
    """The likelihood that all levels share, still to be given its name, k, α and τ."""
    data, shapes = problem.data, problem.shapes
    if shapes is None:
        return partial(QuantileLikelihood, observed=data, impute=impute)
    sides = data.censoring()[:2] if impute else None
    return partial(MixtureLikelihood, shapes=shapes, imputed_sides=sides, observed=data, impute=impute)


def _add_level(
    problem: Problem, index: int, suffix: str, likelihood: Callable[..., TensorVariable]
) -> tuple[TensorVariable, TensorVariable]:
    data, (shares, basis), name = problem.data, problem.mixings[index], problem.weight_names[index]
    if basis is None:
        pi = pm.Dirichlet(name, a=shares, dims="support")
    else:
        weights = pm.Dirichlet(name, a=shares)
        pi = (
            pt.dot(weights, basis)
            if suffix
            else pm.Deterministic("pi", pt.dot(weights, basis), dims="support")
        )
    k = pm.Categorical(f"k{suffix}", p=pi, dims=data.group_dim)
    likelihood(f"y{suffix}", k, problem.alpha, problem.tau.flat[index])
    return pi, k


def write_model(problem: Problem, impute: bool) -> pm.Model:
    """The problem as a model. Several levels are separate models side by side, with their results stacked."""
    data, likelihood = problem.data, _likelihood(problem, impute)
    with pm.Model(coords=data.coords, model=None) as model:
        if problem.tau.ndim:
            model.add_coord("tau", problem.tau)
            levels = [
                _add_level(problem, index, f"_{index}", likelihood) for index in range(len(problem.tau))
            ]
            pm.Deterministic("pi", pt.stack([pi for pi, _ in levels]), dims=("tau", "support"))
            k = pm.Deterministic("k", pt.stack([k for _, k in levels]), dims=("tau", data.group_dim))
        else:
            _, k = _add_level(problem, 0, "", likelihood)
        pm.Deterministic("beta", pt.take(data.support, k), dims=(*problem.level_dims, data.group_dim))
        add_record_to_model(
            data, tau=problem.tau, alpha=problem.alpha, shapes=problem.shapes, prior=problem.prior
        )
    return model


def build_model(
    frame: Any = None,
    value: Any = None,
    group: Any = None,
    tau: ArrayLike = 0.5,
    *,
    alpha: ArrayLike | None = None,
    prior: Any = None,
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
    data = as_tabulation(frame, value, group, memory_limit, table_options)
    problem = make_problem(data, tau, alpha, prior, mixing, concentration)
    needed = 8 * TABLES_IN_A_MODEL * data.counts.size * problem.tau.size
    check_memory(needed, memory_limit, "the model's tables", "use fewer levels, groups or support points")
    return write_model(problem, impute)
