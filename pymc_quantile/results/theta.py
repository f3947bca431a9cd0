"""Draws of each group's whole distribution θ, which is the paper's Remark 1, and of data sets from them."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.random import Generator
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Labels, Seed
from pymc_quantile.compat import Result
from pymc_quantile.core.checks import check_whole
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.latent.posterior import draw_group_log_theta
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.memory import DEFAULT_MEMORY_LIMIT, MemoryLimit, check_memory
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.progress import silenced, with_progress
from pymc_quantile.results.blocks import blocks_of, draw_from_rows, sums_onward
from pymc_quantile.results.posterior import ATTACH, Posterior
from pymc_quantile.results.reading import read_posterior

# Arrays of draws by support that are alive at once while one group is drawn.
WORKING_COPIES = 6


def pick_samples(posterior: Posterior, draws: int, rng: Generator) -> Ints:
    """The posterior sample behind each new draw; none is used twice before all have been used."""
    source = posterior.mixing if posterior.draws is None else posterior.draws
    available = 1 if source is None else source.shape[0] * source.shape[1]
    return np.resize(rng.permutation(available), draws)


def theta_prior_of(posterior: Posterior, level: int, group: int, samples: Ints) -> ThetaPrior:
    """One group's prior. A random α has a row for each sample."""
    if posterior.theta_prior is not None:
        return posterior.theta_prior.take([group])
    if posterior.random_alpha is None and posterior.draws is None:
        raise ValueError(
            "Drawing θ needs the whole result of `pmq.fit`, and not a table of its probabilities."
        )
    if posterior.random_alpha is None or posterior.draws is None:
        raise ValueError(
            "Drawing θ needs `alpha`, which is random in this model, and its draws are not in the result "
            f"beside those of `k`. To store both, call {ATTACH}."
        )
    _, n_levels, n_groups, _ = posterior.random_alpha.shape
    return ThetaPrior(posterior.random_alpha[samples, level % n_levels, group % n_groups])


def _quantile_cells(posterior: Posterior, level: int, group: int, samples: Ints, rng: Generator) -> Ints:
    if posterior.draws is not None:
        return posterior.draws[:, :, level, group].ravel()[samples]
    assert posterior.table is not None
    return draw_from_rows(posterior.table[level, [group]].astype(np.float64), len(samples), rng)[0]


def theta_by_group(
    posterior: Posterior, samples: Ints, rng: Generator, n_used: Ints | None = None
) -> Iterator[tuple[int, int, Floats]]:
    """For each group and level: their positions, and θ as samples by support. A group may use only its first few."""
    data = posterior.require_data("Drawing θ")
    for rows in blocks_of(*data.counts.shape):
        part = data.take(rows)
        counts, latent = group_counts(part)
        starts = np.searchsorted(latent.group, np.arange(len(part.groups) + 1))
        for row, group in enumerate(range(rows.start, rows.stop)):
            own = latent.take(np.arange(starts[row], starts[row + 1]))
            used = samples if n_used is None else samples[: n_used[group]]
            for level, tau in enumerate(posterior.levels):
                k = _quantile_cells(posterior, level, group, used, rng)
                prior = theta_prior_of(posterior, level, group, used)
                yield level, group, np.exp(draw_group_log_theta(prior, counts.take([row]), own, k, tau, rng))


def draw_theta(
    idata: Result,
    *,
    groups: Labels = None,
    tau: ArrayLike | None = None,
    draws: int = 1000,
    random_seed: Seed = None,
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
    progressbar: bool = True,
) -> xr.DataArray:
    """Draws of θ, each group's probabilities over the support, given the data.

    Any feature of a group's distribution follows from them, such as a tail probability or the mean. The draws
    are exact given those of the quantile. Only for a group with intervals that cross, or noisy readings, do they
    come from a short Markov chain.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `fit` returned, or the result of your own model after `attach`.
    groups, tau : optional
        One group or level, or a list. All by default. Each level is a fit of its own, with its own θ.
    draws : int
        How many to make.
    random_seed, memory_limit, progressbar
        As for `predict`.

    Returns
    -------
    DataArray
        Over (draw, [tau], group, support).

    See Also
    --------
    exceedance, predict

    Examples
    --------
    The probability that the next value is above 10:

    >>> import pymc_quantile as pmq
    >>> idata = pmq.fit({"days": [3, 5, 8, 8, 8, 13, 21]}, value="days", tau=0.5, random_seed=1)
    >>> theta = pmq.draw_theta(idata, random_seed=1)
    >>> tail = theta.where(theta.support > 10).sum("support")
    >>> bool(0.2 < tail.mean() < 0.4)
    True
    """
    posterior = read_posterior(idata).select(groups, tau)
    n_groups, n_cells = posterior.require_data("`draw_theta`").counts.shape
    draws = check_whole(draws, "draws")
    n_levels = len(posterior.levels)
    check_memory(
        8 * draws * n_cells * (n_levels * n_groups + WORKING_COPIES),
        memory_limit,
        f"{draws:,} draws of θ for {n_groups:,} groups",
        "Ask for fewer `groups`, `draws` or levels of `tau`.",
    )
    rng = np.random.default_rng(random_seed)
    out = np.empty((draws, n_levels, n_groups, n_cells))
    thetas = theta_by_group(posterior, pick_samples(posterior, draws, rng), rng)
    with silenced(not progressbar):
        for level, group, theta in with_progress(thetas, n_levels * n_groups, "Drawing θ"):
            out[:, level, group] = theta
    return posterior.labelled(out, ("draw", "tau", posterior.groups.name, "support"), "theta")


def whole_counts(counts: Floats) -> Ints:
    """Whole numbers whose running sums are the nearest to those of ``counts``."""
    return np.diff(np.floor(np.cumsum(counts, axis=-1) + 0.5), prepend=0).astype(np.int64)


def entrants(data: Tabulation) -> Floats:
    """Groups by cells: the rows that are at risk from each cell on. Without late entry, all are from the first."""
    entering = np.zeros(data.counts.shape) if data.entered is None else data.entered.astype(np.float64)
    entering[:, 0] = np.maximum(data.n_rows - entering.sum(axis=1), 0)
    return entering


def replicate(theta: Floats, entering: Ints, rng: Generator) -> Ints:
    """Draws by cells: the uncensored counts of one group's rows, each above its own entry."""
    if not entering[1:].any():
        return rng.multinomial(entering[0], theta / theta.sum(axis=1, keepdims=True))
    onward = sums_onward(theta)[:, :-1]
    hazards = np.divide(theta, onward, out=np.ones_like(theta), where=onward > 0)
    counts = np.empty(theta.shape, np.int64)
    at_risk = np.zeros(len(theta), np.int64)
    for cell, new in enumerate(entering):
        counts[:, cell] = rng.binomial(at_risk + new, hazards[:, cell])
        at_risk += new - counts[:, cell]
    return counts
