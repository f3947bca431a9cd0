"""The default model: as plain arrays, which `fit` hands to the kernels, and written in PyMC."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_quantile.aliases import ColumnLike, Distribution, Table
from pymc_quantile.core.checks import check_levels
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data import memory
from pymc_quantile.data.tabulate import tabulate
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.distributions.discretize import prior_on_support
from pymc_quantile.distributions.likelihoods import QuantileLikelihood
from pymc_quantile.distributions.observations import as_observed
from pymc_quantile.idata.record import add_record_to_model
from pymc_quantile.priors.defaults import (
    EffectsPrior,
    MixingPrior,
    default_effects,
    default_mixing,
    following_terms,
    terms_of,
)
from pymc_quantile.priors.shapes.learning import learned_prior, suited_to
from pymc_quantile.priors.statistics import TableStatistics

QuantilePrior = MixingPrior | EffectsPrior
_TABLES_IN_A_MODEL = 10  # the likelihood table, and the copies of it that a step keeps
SMALLER_TABLES = "use fewer groups or levels, or a coarser support, such as `support=50`"


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """The data, the levels (0-d for a single one), the prior on θ, and each level's prior on the quantiles."""

    data: Tabulation
    tau: Floats
    theta_prior: ThetaPrior
    quantile_priors: Sequence[QuantilePrior]
    has_default_prior: bool = False  # whether the user gave no prior on the quantiles

    @property
    def for_record(self) -> dict[str, Any]:
        """What a result's record says of the model."""
        return {
            "tau": self.tau,
            "alpha": self.theta_prior,
            "prior": np.reshape([prior.mean for prior in self.quantile_priors], (*self.tau.shape, -1)),
            "has_default_prior": self.has_default_prior,
            "is_coupled": isinstance(self.quantile_priors[0], EffectsPrior),
        }


def as_tabulation(
    frame: Table, value: ColumnLike, group: ColumnLike, limit: memory.MemoryLimit, options: dict[str, Any]
) -> Tabulation:
    """Count the table, unless that has been done."""
    if not isinstance(frame, Tabulation):
        return tabulate(frame, value, group, memory_limit=limit, **options)
    for name, option in {"value": value, "group": group, **options}.items():
        if option is not None:
            raise ValueError(f"`frame` is already tabulated, so pass `{name}` to `tabulate` instead.")
    return frame


def _given_prior(prior: Distribution, tau: float, support: Floats) -> Floats | None:
    if prior is None:
        return None
    if isinstance(prior, dict) and tau not in prior:
        raise ValueError(f"`prior` has no entry for tau={tau}. Give one for each level.")
    cells = prior_on_support(prior[tau] if isinstance(prior, dict) else prior, support)
    if cells.ndim > 1:
        raise ValueError(
            f"`prior` has shape {cells.shape}, but pooled groups share one prior. Give one probability for "
            "each support point."
        )
    return cells


def specify(
    data: Tabulation,
    tau: ArrayLike,
    alpha: ThetaPrior | ArrayLike | None,
    prior: Distribution,
    mixing: str,
    concentration: float | None,
) -> ModelSpec:
    """Check the settings, and fill in the defaults."""
    levels, smooth = check_levels(tau), mixing == "smooth"
    if mixing not in ("smooth", "dirichlet"):
        raise ValueError(f"`mixing` must be 'smooth' or 'dirichlet', got {mixing!r}.")
    if concentration is not None and not (np.ndim(concentration) == 0 and 0 < concentration < np.inf):
        raise ValueError(
            f"`concentration` must be one positive number, got {concentration!r:.60}. For the paper's λ, pass "
            '`mixing="dirichlet", prior=lam / lam.sum(), concentration=lam.sum()`.'
        )
    given = [(level, _given_prior(prior, level, data.support)) for level in levels.ravel().tolist()]
    statistics = TableStatistics(data)
    if alpha is not None:
        theta_prior = suited_to(statistics, ThetaPrior.of(alpha, len(data.support)))
    elif prior is None and smooth:
        theta_prior = learned_prior(statistics)
    else:
        # Shapes suggest a prior on the quantile too, so unless asked for they give way to any of the user's.
        theta_prior = ThetaPrior(statistics.common_alpha)
    # A user who says what form or weight π has asks for groups that are all alike beforehand.
    terms = terms_of(statistics) if smooth and concentration is None else None
    if terms is None:
        mixings = [default_mixing(statistics, theta_prior, *one, smooth) for one in given]
        priors = [one.worth(concentration) for one in mixings]
        return ModelSpec(data, levels, theta_prior, priors, prior is None)
    following = following_terms(statistics, theta_prior, terms)
    effects = [default_effects(statistics, theta_prior, *one, terms) for one in given]
    if following is not theta_prior and prior is None:
        effects = list(map(EffectsPrior.centred_on, effects, np.exp(following.log_cells(levels.ravel()))))
    return ModelSpec(data, levels, following, effects, prior is None)


def write_model(spec: ModelSpec, impute: bool) -> pm.Model:
    """Several levels are separate models side by side, with their results stacked."""
    data, pis, ks = spec.data, [], []
    with pm.Model(coords=data.coords, model=None) as model:
        for index, (tau, prior) in enumerate(zip(spec.tau.flat, spec.quantile_priors, strict=True)):
            suffix = f"_{index}" if spec.tau.ndim else ""
            pi = prior.add_to_model(suffix)
            k = pm.Categorical(f"k{suffix}", p=pi, dims=data.group_dim)
            QuantileLikelihood(
                f"y{suffix}", k, spec.theta_prior, tau, observed=data, impute=impute, _is_default=True
            )
            pis.append(pi.mean(axis=0) if isinstance(prior, EffectsPrior) else pi)
            ks.append(k)
        if spec.tau.ndim:
            model.add_coord("tau", spec.tau)
            pm.Deterministic("pi", pt.stack(pis), dims=("tau", "support"))
            k = pm.Deterministic("k", pt.stack(ks), dims=("tau", data.group_dim))
        pm.Deterministic("beta", pt.take(data.support, k), dims=model.named_vars_to_dims["k"])
        add_record_to_model(data, **spec.for_record)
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
    memory_limit: memory.MemoryLimit = memory.DEFAULT_MEMORY_LIMIT,
    **table_options: Any,
) -> pm.Model:
    """The model that `fit` samples, for you to inspect, extend or sample yourself.

    Parameters
    ----------
    frame, value, group, tau, alpha, prior, mixing, concentration, impute, memory_limit, **table_options
        As for `fit`. The further keywords are those of `tabulate`.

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
    with memory.refusing_failed_allocations("`build_model`", SMALLER_TABLES):
        data, levels = as_tabulation(frame, value, group, memory_limit, table_options), check_levels(tau)
        data = replace(as_observed(data, levels), worth=None)
        needed = 8 * _TABLES_IN_A_MODEL * levels.size * data.counts.size
        memory.check_memory(needed, memory_limit, "the model's tables", SMALLER_TABLES)
        return write_model(specify(data, levels, alpha, prior, mixing, concentration), impute)
