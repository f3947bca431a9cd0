"""What is asked of groups with latent rows, apart from the hierarchy: their shapes, k, θ given k, and their values.

As for any group, the shapes' posterior is to follow the tempered likelihood of the rows under each shape's mean. The
tilts that bring this about divide by each shape's evidence, which here has no closed form. A pilot chain estimates
it. Its seed is fixed, so that a group's prior depends on its own rows alone, and is the same whenever it is made.
"""

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints, kernel
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.latent.chains import LatentChains
from pymc_quantile.core.latent.groups import LatentGroups, Rows, lay_out
from pymc_quantile.core.likelihood.table import NEGLIGIBLE_SHARE
from pymc_quantile.core.shapes.evidence import log_risings
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.threads import batches, map_in_threads
from pymc_quantile.core.variates import dot, draw_cells, normalised, pick_product

# How often the common α is proposed, against 1 for all shapes together.
_COMMON_PROPOSED = 0.1
# The pilot's rounds, each under the tilts that those before it suggest. Those after the fourth are run only while
# the last one changed the log tilts by more than this, as a standard deviation over the shapes.
_PILOT_DRAWS = (8, 24, 48, 80, 160, 320, 640)
_SETTLED = 0.1
# A draw that costs less than this, in rows, atoms and shapes, is so cheap that the rounds are made longer.
_USUAL_WORK = 400
# Independent chains, so that their spread also shows any that is stuck.
_CHAINS = 20
_LEAST_TUNING = 50
# A chain that is held at one cell gives up to so many draws of θ, after so many steps of burn-in.
_THETAS_A_CHAIN = 25
_STEPS_BEFORE_THETA = 8


def _log_exact(alphas: Floats, exact: Floats) -> Floats:
    """The part of the evidence under each α that the latent values leave alone."""
    seen = exact > 0
    return log_risings(alphas.T[seen], exact[None, seen])[0] + gammaln(alphas.sum(axis=1))


def _by_atom(group: LatentGroups, masses: Floats) -> Floats:
    return as_floats(np.add.reduceat(masses, group.edges[0, : group.n_atoms[0]], axis=1).T)


def _tempered_posterior(group: LatentGroups, prior: ThetaPrior) -> Floats:
    """The log chance of each shape for a lone group, −inf where it is negligible."""
    [exact] = group.exact
    by_atom = _by_atom(group, prior.shapes)
    atoms = np.arange(len(by_atom))
    logs = np.log(prior.shapes[:, exact > 0]) @ exact[exact > 0]
    n_rows = exact.sum()
    for rows in batches(len(group.rows), len(atoms)):
        (first, end, weight), seen = group.rows[rows].T, group.likelihood[rows]
        if not len(seen):
            seen = ((atoms >= first[:, None]) & (atoms < end[:, None])).astype(np.float64)
        logs += weight @ np.log(seen @ by_atom)
        n_rows += weight @ (seen < 1).any(axis=1)
    with np.errstate(divide="ignore"):
        logs = np.log(prior.share.ravel()) + logs * (prior.tempering + 1) / max(prior.tempering + n_rows, 1)
    return normalised(np.where(logs > logs.max() + np.log(NEGLIGIBLE_SHARE), logs, -np.inf))


def _with_choices(
    groups: LatentGroups, shapes: Floats, log_weights: Floats, proposals: Floats
) -> LatentGroups:
    running = as_floats(np.pad(shapes.cumsum(axis=1), [(0, 0), (1, 0)]))
    return groups._replace(shapes=shapes, running=running, log_weights=log_weights, proposals=proposals)


def _proposals(wanted: Floats, common: float) -> Floats:
    return np.cumsum([0.0, common, *np.exp(wanted)])


def _reweighed(logs: Floats, rounds: Floats, sizes: Ints, evidences: Floats) -> Floats:
    """Better log evidences, up to a constant, by importance sampling from all rounds at once (Vardi 1985).

    ``logs`` holds each shape's evidence for the counts of each draw, and ``rounds`` each round's log shares.
    """
    relative = np.exp(np.maximum(normalised(logs - evidences), -300))
    change = np.zeros(len(evidences))
    for _ in range(8):
        mixed = sizes @ np.exp(normalised(rounds + evidences + change) - change)
        change = np.log((1 / (relative @ mixed)) @ relative)
    return evidences + change


def _pilot_evidences(group: LatentGroups, shapes: Floats, wanted: Floats, seed: int) -> Floats:
    """Each shape's log evidence for a lone group, up to a constant."""
    fixed = _log_exact(shapes, group.exact[0])
    masses = _by_atom(group, shapes + group.exact)
    weights = np.append(-np.inf, wanted + fixed)
    group = _with_choices(group, shapes, weights[None], _proposals(wanted, 0)[None])
    chain = LatentChains(group, np.zeros(1, np.int64), 0.5, np.random.default_rng(seed))
    chain.start()
    logs, rounds = np.empty((0, len(shapes))), []
    sizes = np.array(_PILOT_DRAWS) * max(int(_USUAL_WORK / (chain.work + len(shapes))), 1)
    for size in sizes:
        rounds.append(weights[1:] - fixed)
        logs = np.vstack([logs, fixed + log_risings(masses, chain.placements(size))])
        if len(rounds) == 1:
            evidences = logs.mean(axis=0)
        before = evidences
        evidences = _reweighed(logs, np.array(rounds), sizes[: len(rounds)], before)
        weights[1:] = wanted - evidences + fixed
        change = evidences - before - np.exp(wanted) @ (evidences - before)
        if len(rounds) >= 4 and np.exp(wanted) @ change**2 < _SETTLED**2:
            break
    return evidences


def pilot_log_tilts(groups: LatentGroups, prior: ThetaPrior, cores: int = 1, seed: int = 0) -> Floats:
    """Groups by shapes: `ThetaPrior.log_tilts` for groups with latent rows. A negligible shape gets −inf."""

    def of_group(index: int) -> Floats:
        group, own = groups.take(index), prior.take([index])
        wanted = _tempered_posterior(group, own)
        used = wanted > -np.inf
        evidences = _pilot_evidences(group, as_floats(own.shapes[used]), wanted[used], seed)
        wanted[used] -= normalised(np.log(own.share.ravel()[used]) + evidences)
        return wanted

    if not len(prior.shapes):
        return np.empty((len(groups.exact), 0))
    return np.array(map_in_threads(of_group, range(len(groups.exact)), cores))


def with_shapes(groups: LatentGroups, prior: ThetaPrior, log_tilts: Floats) -> LatentGroups:
    """The groups under all of their prior, and not its common α alone."""
    if not len(prior.shapes):
        return groups
    weights = np.empty((len(log_tilts), 1 + len(prior.shapes)))
    proposals = np.empty((len(log_tilts), 2 + len(prior.shapes)))
    for index, exact in enumerate(groups.exact):
        own = prior.take([index])
        wanted = _tempered_posterior(groups.take(index), own)
        with np.errstate(divide="ignore"):
            logs = np.append(np.log1p(-own.share.sum()), np.log(own.share) + log_tilts[index])
        logs[1:][wanted == -np.inf] = -np.inf
        weights[index] = logs + _log_exact(np.vstack([own.alpha, own.shapes]), exact)
        proposals[index] = _proposals(wanted, _COMMON_PROPOSED)
    return _with_choices(groups, as_floats(prior.shapes), weights, proposals)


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
