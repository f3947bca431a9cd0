"""What is asked of groups with latent rows, apart from the hierarchy: k under a fixed prior, θ given k, and values."""

import numpy as np
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints, kernel
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.latent.chains import LatentChains
from pymc_quantile.core.latent.groups import LatentGroups, Rows, lay_out
from pymc_quantile.core.latent.shapes import pilot_log_tilts, with_shapes
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.variates import dot, draw_cells, normalised, pick_product

# Independent chains, so that their spread also shows any that is stuck.
_CHAINS = 20
_LEAST_TUNING = 50
# A chain that is held at one cell gives up to so many draws of θ, after so many steps of burn-in.
_THETAS_A_CHAIN = 25
_STEPS_BEFORE_THETA = 8


def prepare(prior: ThetaPrior, exact: Floats | Ints, rows: Rows, cores: int = 1) -> tuple[Ints, LatentGroups]:
    """The positions of the groups that have ``rows``, and those groups as the chains take them."""
    positions = np.unique(rows.group)
    prior = prior.take(positions)
    groups = lay_out(rows, exact[positions], prior.alpha)
    return positions, with_shapes(groups, prior, pilot_log_tilts(groups, prior, cores))


def sample_quantile(
    groups: LatentGroups, index: int, log_rest: Floats, tau: float, draws: int, rng: Generator
) -> tuple[Floats, Floats]:
    """One group's posterior of k, and its standard error. ``log_rest`` is the log of its prior over c_k."""
    chains = LatentChains(groups, np.full(_CHAINS, index), tau, rng)
    chains.start()
    kept = -(-draws // _CHAINS)
    means = np.zeros((_CHAINS, chains.n_cells))
    for draw in range(-max(_LEAST_TUNING, kept // 10), kept):
        counts, logs = chains.release(chains.all)
        logs = normalised(logs + log_rest)
        if draw >= 0:
            means += np.exp(logs) / kept
        chains.resume(chains.all, counts, draw_cells(logs, rng))
        chains.advance(log_rest[None])
    return means.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(_CHAINS)


def _draw_given_cells(group: LatentGroups, k: Ints, length: int, tau: float, rng: Generator) -> Floats:
    """``length`` draws of log θ from a chain for each entry of k."""
    chains = LatentChains(group, np.zeros(len(k), np.int64), tau, rng)
    distance = np.abs(np.arange(chains.n_cells) - k[:, None])
    # Drawn towards its cell from the start, a chain has less far to go once it is held there.
    chains.start(-2.0 * distance)
    held = np.where(distance == 0, 0.0, -np.inf)
    out = np.empty((len(k), length, chains.n_cells))
    for draw in range(-_STEPS_BEFORE_THETA, length):
        chains.resume(chains.all, chains.release(chains.all, with_cells=False)[0], k)
        chains.advance(held)
        if draw >= 0:
            out[:, draw] = chains.log_theta()
    return out


def draw_group_log_theta(
    prior: ThetaPrior, counts: GroupCounts, rows: Rows, k: Ints, tau: float, rng: Generator
) -> Floats:
    """`ThetaPrior.draw_log_theta` for one group that may have latent ``rows``, which need short Markov chains."""
    if not len(rows.group):
        return prior.draw_log_theta(k, counts, tau, rng)
    group = lay_out(rows, counts.exact, prior.alpha)
    if not len(k):
        return np.empty((0, group.exact.shape[1]))
    if len(group.alpha) > 1:
        return _draw_given_cells(group, k, 1, tau, rng)[:, 0]
    group = with_shapes(group, prior, pilot_log_tilts(group, prior))
    order = np.argsort(k, kind="stable")
    turn = (np.arange(len(k)) - np.searchsorted(k[order], k[order])) % _THETAS_A_CHAIN
    drawn = _draw_given_cells(group, k[order][turn == 0], turn.max() + 1, tau, rng)
    # Shuffled within each cell, or neighbouring draws would be as alike as the chain made them.
    out = np.empty((len(k), group.exact.shape[1]))
    out[np.lexsort([rng.random(len(k)), k])] = drawn[np.cumsum(turn == 0) - 1, turn]
    return out


@kernel
def _fill_values(
    likelihood: Floats, rows: Ints, theta: Floats, owners: Ints, rng: Generator, out: Ints
) -> None:
    for draw in range(len(theta)):
        for value, row in enumerate(rows):
            seen, masses = likelihood[row], theta[draw, owners[value]]
            out[draw, value] = pick_product(seen, masses, rng.random() * dot(seen, masses, 0, len(seen)))


def draw_values(likelihood: Floats, rows: Ints, log_theta: Floats, owners: Ints, rng: Generator) -> Ints:
    """The cell of each value at each draw, given its row of ``likelihood`` and its owner's θ.

    ``log_theta`` has the axes draw, owner and cell.
    """
    out = np.empty((len(log_theta), len(rows)), np.int64)
    # The floor keeps a value inside its bounds, whatever has underflowed.
    theta = as_floats(np.exp(np.maximum(log_theta, -400.0)))
    _fill_values(as_floats(likelihood), as_ints(rows), theta, as_ints(owners), rng, out)
    return out
