"""The default model as plain arrays, which `build_model` writes in PyMC and `fit` hands to the kernels."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_quantile.aliases import ColumnLike, Distribution, Table
from pymc_quantile.core.chains import HierarchyDraws
from pymc_quantile.core.checks import check_levels
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.memory import MemoryLimit
from pymc_quantile.data.tabulate import tabulate
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.priors.defaults import common_alpha, default_effects, default_mixing
from pymc_quantile.priors.effects import EffectsPrior, following_terms, terms_of
from pymc_quantile.priors.given import prior_on_support
from pymc_quantile.priors.shapes.learning import learned_prior, suited_to
from pymc_quantile.priors.statistics import TableStatistics


class QuantilePrior(Protocol):
    """A prior on the groups' quantiles at one level, such as a `MixingPrior`."""

    @property
    def mean(self) -> Floats: ...
    def add_to_model(self, suffix: str) -> TensorVariable: ...
    def sample(self, log_table: Floats, **options: Any) -> HierarchyDraws: ...


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """The data, the levels (0-d for a single one), the prior on θ, and each level's prior on the quantiles."""

    data: Tabulation
    tau: Floats
    theta_prior: ThetaPrior
    quantile_priors: list[QuantilePrior]
    has_default_prior: bool = False  # whether the user gave no prior on the quantiles
    has_effects: bool = False  # whether effects of their columns or sizes tie the groups' quantiles together

    @property
    def level_dims(self) -> tuple[str, ...]:
        return ("tau",) * self.tau.ndim

    @property
    def prior(self) -> Floats:
        """The prior on a group's quantile, ([tau], support)."""
        return np.reshape([prior.mean for prior in self.quantile_priors], (*self.tau.shape, -1))


def as_tabulation(
    frame: Table, value: ColumnLike, group: ColumnLike, memory_limit: MemoryLimit, options: dict[str, Any]
) -> Tabulation:
    """Count the table, unless that has been done."""
    if not isinstance(frame, Tabulation):
        return tabulate(frame, value, group, memory_limit=memory_limit, **options)
    if given := [
        name for name, option in {"value": value, "group": group, **options}.items() if option is not None
    ]:
        raise ValueError(
            f"`frame` is already tabulated, so `{given[0]}` has no effect. Pass it to `tabulate`."
        )
    return frame


def _priors(prior: Distribution, taus: list[float], support: Floats) -> list[Floats | None]:
    if not isinstance(prior, dict):
        return [None if prior is None else prior_on_support(prior, support)] * len(taus)
    if missing := [level for level in taus if level not in prior]:
        raise ValueError(f"`prior` has no entry for tau={missing[0]}. Give one for each level.")
    return [prior_on_support(prior[level], support) for level in taus]


def specify(
    data: Tabulation,
    tau: ArrayLike,
    alpha: ThetaPrior | ArrayLike | None,
    prior: Distribution,
    mixing: str,
    concentration: float | None,
) -> ModelSpec:
    """Check the settings, and fill in the defaults."""
    levels = check_levels(tau)
    if mixing not in ("smooth", "dirichlet"):
        raise ValueError(f"`mixing` must be 'smooth' or 'dirichlet', got {mixing!r}.")
    if concentration is not None and not (np.ndim(concentration) == 0 and 0 < concentration < np.inf):
        raise ValueError(
            f"`concentration` must be one positive number, got {concentration!r:.60}. For the paper's λ, pass "
            '`mixing="dirichlet", prior=lam / lam.sum(), concentration=lam.sum()`.'
        )
    statistics = TableStatistics(data)
    if alpha is not None:
        theta_prior = suited_to(statistics, ThetaPrior.of(alpha, len(data.support)))
    elif prior is None and mixing == "smooth":
        theta_prior = learned_prior(statistics)
    else:
        # Shapes suggest a prior on the quantile too, so unless asked for they give way to any of the user's.
        theta_prior = ThetaPrior(common_alpha(statistics))
    taus = levels.ravel().tolist()
    means = list(zip(taus, _priors(prior, taus, data.support), strict=True))
    # A user who says what form or weight π has asks for groups that are all alike beforehand.
    terms = terms_of(statistics) if mixing == "smooth" and concentration is None else None
    priors: list[QuantilePrior]
    if terms is None:
        smooth = mixing == "smooth"
        priors = [default_mixing(statistics, theta_prior, *one, smooth).worth(concentration) for one in means]
    else:
        following = following_terms(statistics, theta_prior, terms)
        effects = [default_effects(statistics, theta_prior, *one, terms) for one in means]
        if following is not theta_prior and prior is None:
            effects = list(map(EffectsPrior.centred_on, effects, np.exp(following.log_cells(taus))))
        priors, theta_prior = [*effects], following
    return ModelSpec(data, levels, theta_prior, priors, prior is None, has_effects=terms is not None)
