"""The default model as plain arrays, which `build_model` writes in PyMC and `fit` hands to the kernels."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_quantile.core.checks import check_alpha, check_levels, check_rows
from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.memory import MemoryLimit
from pymc_quantile.data.tabulate import tabulate
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.models.bumps import Overview
from pymc_quantile.models.defaults import Mixing, alpha_from, default_mixing
from pymc_quantile.models.priors import prior_on_support

TABLE_KEYWORDS = frozenset(inspect.signature(tabulate).parameters)


@dataclass(frozen=True, eq=False)
class Problem:
    """The data, the levels (0-d for a single one), α, and for each level the prior on π."""

    data: Tabulation
    tau: Floats
    alpha: Floats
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


def _mixing(
    overview: Overview, tau: float, prior: Floats | None, kind: str, concentration: float | None
) -> Mixing:
    shares, basis = default_mixing(overview.data, tau, prior, kind, overview)
    if concentration is not None:
        shares = shares * (concentration / shares.sum())
    if basis is None and not (possible := shares > 0).all():
        # A Dirichlet cannot have a concentration of 0, so it is spread over the possible cells alone.
        return Mixing(shares[possible], np.eye(len(shares))[possible])
    return Mixing(shares, basis)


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
    priors: list[Floats | None] = [None] * levels.size
    if isinstance(prior, dict):
        if missing := [level for level in levels.ravel().tolist() if level not in prior]:
            raise ValueError(f"`prior` has no entry for tau={missing[0]}. Give one for each level.")
        priors = [prior_on_support(prior[level], data.support) for level in levels.ravel().tolist()]
    elif prior is not None:
        priors = [prior_on_support(prior, data.support)] * levels.size
    pairs = zip(levels.ravel().tolist(), priors, strict=True)
    return Problem(data, levels, mass, [_mixing(overview, *pair, mixing, concentration) for pair in pairs])
