"""How long a run of MCMC is, and how it goes on when its chains disagree."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from pymc_quantile.core.checks import check_whole

Draws = TypeVar("Draws")

# Thinning makes a run longer without making its result larger. The last entry is the limit that the manual states.
_THINNINGS = (1, 4, 16)
# Split R-hat is about 1 + t / draws for chains whose autocorrelation time is t.
_LONGEST_AUTOCORRELATION = 20
# Chains with a larger R-hat are said to disagree.
R_HAT_LIMIT = 1.05
# By default a chain has as many draws as make this many values, within the two bounds.
_VALUES_PER_CHAIN, _FEWEST_DRAWS, _MOST_DRAWS = 3_000_000, 250, 1000


class Run(NamedTuple):
    """How much to sample. A chain makes ``thin`` steps for each of its ``tune`` and ``draws``."""

    draws: int
    tune: int
    chains: int
    cores: int
    keep_k: bool = True
    thin: int = 1
    persists: bool = False  # whether to go on if the chains disagree

    def given(self, sizes: Mapping[str, Any]) -> "Run":
        """These defaults, with the user's ``draws``, ``tune``, ``chains`` and ``cores`` where they are not None."""
        own: dict[str, Any] = {
            name: check_whole(size, name, int(name != "tune"))
            for name, size in sizes.items()
            if size is not None
        }
        return self._replace(**own, persists="draws" not in own)


def default_draws(values_per_draw: int) -> int:
    return min(max(_VALUES_PER_CHAIN // values_per_draw, _FEWEST_DRAWS), _MOST_DRAWS)


def until_chains_agree(
    sample: Callable[[Run], Draws], r_hat: Callable[[Draws], float], run: Run
) -> tuple[Draws, float]:
    """Sample ever longer chains, if ``run`` persists. Returns the last draws and their largest R-hat."""
    target = min(1 + _LONGEST_AUTOCORRELATION / run.draws, R_HAT_LIMIT)
    for thin in _THINNINGS if run.persists else _THINNINGS[:1]:
        draws = sample(run._replace(thin=thin))
        reached = r_hat(draws)
        if reached <= target:
            break
    return draws, reached
