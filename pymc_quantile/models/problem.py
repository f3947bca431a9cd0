"""The default model as plain arrays, which `build_model` writes in PyMC and `fit` hands to the kernels."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_quantile.core.checks import check_alpha, check_levels, check_rows
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.shape_mixture import Shapes
from pymc_quantile.data.memory import MemoryLimit
from pymc_quantile.data.tabulate import tabulate
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.models.bumps import Overview
from pymc_quantile.models.defaults import Mixing, alpha_from, default_mixing, shaped_mixing
from pymc_quantile.models.priors import prior_on_support
from pymc_quantile.models.shape_quantiles import quantiles_of_shapes
from pymc_quantile.models.shapes import learn_shapes

TABLE_KEYWORDS = frozenset(inspect.signature(tabulate).parameters)


@dataclass(frozen=True, eq=False)
class Problem:
    """The data, the levels (0-d for a single one), α and any other shapes, and each level's prior on π."""

    data: Tabulation
    tau: Floats
    alpha: Floats
    shapes: Shapes | None
    mixings: list[Mixing]

    @property
    def level_dims(self) -> tuple[str, ...]:
        return ("tau",) * self.tau.ndim

    @property
    def weight_names(self) -> list[str]:
        """Each level's Dirichlet variable. Levels may differ in its length, so each has its own."""
        stems = ["pi" if basis is None else "weights" for _, basis in self.mixings]
        return [f"{stem}_{index}" for index, stem in enumerate(stems)] if self.tau.ndim else stems

    @property
    def prior(self) -> Floats:
        """The prior mean of π, ([tau], support)."""
        totals = np.array([shares if basis is None else shares @ basis for shares, basis in self.mixings])
        return (totals / totals.sum(axis=1, keepdims=True)).reshape(*self.tau.shape, -1)


def as_tabulation(
    frame: Any, value: Any, group: Any, memory_limit: MemoryLimit, options: dict[str, Any]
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


def _adjusted(mixing: Mixing, concentration: float | None) -> Mixing:
    shares, basis = mixing
    if concentration is not None:
        shares = shares * (concentration / shares.sum())
    if basis is None and not (possible := shares > 0).all():
        # A Dirichlet cannot have a concentration of 0, so it is spread over the possible cells alone.
        return Mixing(shares[possible], np.eye(len(shares))[possible])
    return Mixing(shares, basis)


def _priors(prior: Any, taus: list[float], support: Floats) -> list[Floats | None]:
    if not isinstance(prior, dict):
        return [None if prior is None else prior_on_support(prior, support)] * len(taus)
    if missing := [level for level in taus if level not in prior]:
        raise ValueError(f"`prior` has no entry for tau={missing[0]}. Give one for each level.")
    return [prior_on_support(prior[level], support) for level in taus]


def make_problem(
    data: Tabulation, tau: Any, alpha: Any, prior: Any, mixing: str, concentration: Any
) -> Problem:
    """Check the settings, and fill in the defaults."""
    levels = check_levels(tau)
    if mixing not in ("smooth", "dirichlet"):
        raise ValueError(f"`mixing` must be 'smooth' or 'dirichlet', got {mixing!r}.")
    if concentration is not None and not (np.ndim(concentration) == 0 and 0 < concentration < np.inf):
        raise ValueError(
            f"`concentration` must be one positive number, got {concentration!r:.60}. For the paper's λ, pass "
            '`mixing="dirichlet", prior=lam / lam.sum(), concentration=lam.sum()`.'
        )
    overview = Overview(data)
    mass = alpha_from(overview) if alpha is None else check_alpha(alpha, len(data.support))
    check_rows(mass, len(data.groups), "alpha")
    taus = levels.ravel().tolist()
    # The shapes set the prior on the quantile too, so they give way to any prior of the user's.
    has_defaults = alpha is None and prior is None and mixing == "smooth"
    shapes = learn_shapes(overview, mass) if has_defaults else None
    if shapes is None:
        pairs = zip(taus, _priors(prior, taus, data.support), strict=True)
        mixings = [default_mixing(data, level, mean, mixing, overview) for level, mean in pairs]
    else:
        implied = [quantiles_of_shapes(data, shapes, mass, level) for level in taus]
        mixings = [shaped_mixing(overview, *pair) for pair in zip(taus, implied, strict=True)]
    return Problem(data, levels, mass, shapes, [_adjusted(each, concentration) for each in mixings])
