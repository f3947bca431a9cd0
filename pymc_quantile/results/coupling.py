"""Joint draws of several levels from draws that were made level by level.

Each level keeps its draws, and only their order changes (Iman and Conover 1982): the normal scores of a group's
draws are mixed across levels so that they correlate as the quantiles of its θ do, and the draws follow their ranks.
Mixing the draws' own scores keeps what ties groups to each other, and a draw to the next.
"""

import itertools

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from pymc_quantile.compat import Result, get_group, set_group
from pymc_quantile.core.compiled import Floats, Ints, as_floats, as_ints, kernel
from pymc_quantile.core.threads import map_in_threads, single_threaded_blas
from pymc_quantile.results.blocks import FEWEST_DRAWS, blocks_of, cuts_near, sums_onward
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.reading import JOINT_ATTRIBUTE, read_posterior
from pymc_quantile.results.theta import draw_survival, theta_by_group

# Of so many later draws, the best one trades places with a draw that crosses.
_PARTNERS = 48
# Normal scores are looked up in a table of about one for each draw of a default run.
_SCORES = 4096
# Levels that share a cut have a correlation of 1, which no Cholesky factor allows.
_RIDGE = 1e-6


def _normal_scores(n: int) -> Floats:
    return ndtri((np.arange(n) + 0.5) / n)


@kernel
def _running_counts(values: Ints, size: int) -> Ints:
    """Entry v counts the values below v."""
    counts = np.zeros(size + 1, np.int64)
    for value in values:
        counts[value + 1] += 1
    for value in range(size):
        counts[value + 1] += counts[value]
    return counts


@kernel
def _follow(bins: Ints, below: Ints, out: Ints) -> None:
    """Hand out the cells that ``below`` counts in the order of the draws' bins, by a counting sort."""
    starts = _running_counts(bins, len(bins))
    ordered = np.zeros(len(bins), np.int64)
    for cell in range(len(below) - 1):
        for rank in range(below[cell], below[cell + 1]):
            ordered[rank] = cell
    for draw in range(len(bins)):
        out[draw] = ordered[starts[bins[draw]]]
        starts[bins[draw]] += 1


@kernel
def _trade(below: Ints, above: Ints) -> None:
    """Where ``above`` falls short of ``below``, swap it with that of a draw which can spare the difference."""
    n = len(below)
    for draw in range(n):
        if above[draw] < below[draw]:
            best = -1
            for step in range(1, min(_PARTNERS, n)):
                other = draw + step - n * (draw + step >= n)
                fits = below[other] <= above[draw] and above[other] >= below[draw]
                if fits and (best < 0 or above[other] - below[other] < above[best] - below[best]):
                    best = other
            if best >= 0:
                above[draw], above[best] = above[best], above[draw]


@kernel
def _sort_levels(cells: Ints) -> None:
    for level in range(1, len(cells)):
        for draw in range(cells.shape[1]):
            at = level
            while at > 0 and cells[at, draw] < cells[at - 1, draw]:
                cells[at, draw], cells[at - 1, draw] = cells[at - 1, draw], cells[at, draw]
                at -= 1


@kernel
def _reorder_series(cells: Ints, n_cells: int, factor: Floats, table: Floats, rng: Generator) -> None:
    n_levels, n = cells.shape
    scores = np.empty((n_levels + 1, n))
    mixed, bins = scores[n_levels], np.zeros(n, np.int64)
    for level in range(n_levels):
        below = _running_counts(cells[level], n_cells)
        for draw in range(n):
            cell = cells[level, draw]
            rank = below[cell] + rng.random() * (below[cell + 1] - below[cell])
            scores[level, draw] = table[min(int(rank / n * len(table)), len(table) - 1)]
            mixed[draw] = 0.0
        if level == 0:
            continue
        for other in range(level + 1):
            weight = factor[level, other] / (2.4 * table[-1])  # so that nearly all lie within ±½
            for draw in range(n):
                mixed[draw] += weight * scores[other, draw]
        for draw in range(n):
            bins[draw] = min(max(int((mixed[draw] + 0.5) * n), 0), n - 1)
        _follow(bins, below, cells[level])
        _trade(cells[level - 1], cells[level])
    _sort_levels(cells)


def reorder(cells: Ints, correlation: Floats, rng: Generator) -> None:
    """Couple (level, series, sample) cells in place. Levels rise, and ``correlation`` is ([series], level, level).

    No draw crosses afterwards. The few that no swap can mend are sorted, which alone changes a level's draws.
    """
    n_levels, n_series, _ = cells.shape
    factors = np.linalg.cholesky((correlation + _RIDGE * np.eye(n_levels)) / (1 + _RIDGE))
    factors = as_floats(factors, (n_series, n_levels, n_levels))
    table = _normal_scores(_SCORES)
    for series in range(n_series):
        own = as_ints(cells[:, series])
        _reorder_series(own, int(own.max()) + 1, factors[series], table, rng)
        cells[:, series] = own


def bridge_correlation(levels: Floats) -> Floats:
    """The correlation of sample quantiles from many exact rows."""
    odds = levels / (1 - levels)
    return np.sqrt(np.minimum.outer(odds, odds) / np.maximum.outer(odds, odds))


def _correlations(posterior: Posterior, rng: Generator) -> Floats:
    """A quantile lies above a cut exactly when over 1 − τ of θ does, so those shares' ranks correlate as it does."""
    if posterior.data is None:
        return bridge_correlation(posterior.levels)
    n_cells = len(posterior.data.support)
    cuts = np.hstack([cuts_near(block.probability, np.array([0.5]))[..., 0] for block in posterior.blocks()])
    cuts = np.clip(cuts.T, 1, max(n_cells - 1, 1))
    size = max(FEWEST_DRAWS, 4 * len(posterior.levels))
    shares, is_drawn = draw_survival(posterior, cuts, size, rng)
    if len(rest := np.flatnonzero(~is_drawn)):
        slow = posterior.take(rest).select(tau=posterior.levels[len(posterior.levels) // 2])
        for _, group, theta in theta_by_group(slow, slow.pick_samples(size, rng), rng):
            shares[rest[group]] = sums_onward(theta).T[cuts[rest[group]]]
    scores = np.empty_like(shares)
    np.put_along_axis(scores, shares.argsort(axis=-1), _normal_scores(size), axis=-1)
    return scores @ scores.swapaxes(1, 2) / np.square(_normal_scores(size)).sum()


def couple(posterior: Posterior, cells: Ints, rng: Generator, correlation: Floats | None = None) -> Ints:
    """The posterior's (level, group, sample) cells, made joint. By default each group's θ gives its correlations."""
    correlation = _correlations(posterior, rng) if correlation is None else correlation
    rising = np.argsort(posterior.levels)
    ordered = cells[rising]
    reorder(ordered, correlation[..., rising[:, None], rising], rng)
    return ordered[rising.argsort()]


def join_levels(idata: Result, rng: Generator, cores: int = 1) -> None:
    """Make the draws of ``k`` and ``beta`` in a result of `fit` joint across its levels, in place."""
    group = get_group(idata, "posterior")
    if group is None or "k" not in group or group.sizes.get("tau", 1) < 2:
        return
    posterior = read_posterior(idata)
    k, support = group["k"].to_numpy(), posterior.require_data("Joining levels").support
    beta = group["beta"].to_numpy() if "beta" in group else None
    n_chains, n_draws, n_levels, n_groups = k.shape

    def join(task: tuple[slice, int]) -> None:
        rows, seed = task
        cells = np.moveaxis(k[..., rows], (0, 1), (2, 3)).reshape(n_levels, -1, n_chains * n_draws)
        cells = couple(posterior.take(np.r_[rows]), cells, np.random.default_rng(seed))
        k[..., rows] = np.moveaxis(cells.reshape(n_levels, -1, n_chains, n_draws), (2, 3), (0, 1))
        if beta is not None:
            beta[..., rows] = support[k[..., rows]]

    # Each block pays for weighing the shapes, so these are larger than usual.
    blocks = list(blocks_of(n_groups, n_levels * max(n_chains * n_draws // 4, len(support))))
    seeds = rng.integers(2**63, size=len(blocks))
    with single_threaded_blas():
        map_in_threads(join, zip(blocks, seeds, strict=True), cores)
    # A trace that is kept on disk has handed out copies.
    joined = {name: group[name].copy(data=own) for name, own in (("k", k), ("beta", beta)) if own is not None}
    set_group(idata, "posterior", group.assign(joined).assign_attrs({JOINT_ATTRIBUTE: 1}))


def couple_values(draws: Floats, levels: Floats) -> Floats:
    """(level, row, sample) draws of separate fits, reordered to go together as sample quantiles would."""
    out, rising = draws.copy(), np.argsort(levels)
    scores = _normal_scores(draws.shape[-1])
    for below, level in itertools.pairwise(rising):
        correlation = bridge_correlation(levels[[below, level]])[0, 1]
        own, other = (scores[part.argsort().argsort()] for part in (out[level], out[below]))
        mixed = correlation * other + np.sqrt(1 - correlation**2) * own
        out[level] = np.take_along_axis(np.sort(out[level]), mixed.argsort().argsort(), axis=-1)
    return out
