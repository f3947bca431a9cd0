"""Bulk ESS and rank-normalised R-hat (Vehtari et al. 2021), as in ArviZ, for many discrete chains at once.

Draws on a support can be ranked by counting them, which is many times faster than sorting.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.runs import R_HAT_LIMIT
from pymc_quantile.results.blocks import count_cells
from pymc_quantile.warning import warn_user

# In shorter chains, noise alone takes some R-hat past the limit, so `fit` and `regress` do not warn of it.
FEWEST_TO_CHECK = 100


def _normal_scores(values: Floats, counts: Ints) -> Floats:
    """The normal score of each value's mean rank, where a row holds each value ``counts`` times."""
    order = np.argsort(values, axis=1, kind="stable")
    ordered, sizes = np.take_along_axis(values, order, axis=1), np.take_along_axis(counts, order, axis=1)
    through = sizes.cumsum(axis=1)
    total = through[0, -1]
    starts, ends = np.diff(ordered, prepend=-np.inf) > 0, np.diff(ordered, append=np.inf) > 0
    below = np.maximum.accumulate(np.where(starts, through - sizes, 0), axis=1)
    up_to = np.minimum.accumulate(np.where(ends, through, total)[:, ::-1], axis=1)[:, ::-1]
    scores = np.empty(values.shape)
    ranks = (below + up_to + 1) / 2
    np.put_along_axis(scores, order, special.ndtri((ranks - 3 / 8) / (total + 1 / 4)), axis=1)
    return scores


def _r_hat(chains: Floats) -> Floats:
    n = chains.shape[-1]
    within, between = chains.var(axis=2, ddof=1).mean(axis=1), chains.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt(between / within + (n - 1) / n)


def _ess(chains: Floats) -> Floats:
    n_series, n_chains, n = chains.shape
    means = chains.mean(axis=2, keepdims=True)
    length = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(chains - means, length)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), length)[:, :n] / n
    variance = covariance[:, :1]
    rho = 1 - (variance * n / (n - 1) - covariance) / (variance + means.var(axis=1, ddof=1))
    rho[:, 0] = 1
    # Geyer's sequence: sum pairs of lags while they stay positive, and let none exceed the one before.
    n_pairs = max(1, (n - 1) // 2)
    pairs = rho[:, : 2 * n_pairs].reshape(n_series, n_pairs, 2).sum(axis=2)
    kept = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    series = np.arange(n_series)
    stop = kept.sum(axis=1)
    last = rho[series, 2 * stop]
    last = np.where((last > 0) | (pairs[series, stop] >= 0), last, 0)
    time = 2 * (np.minimum.accumulate(pairs[:, :-1], axis=1) * kept).sum(axis=1) - 1 + last
    return n_chains * n / np.maximum(time, 1 / np.log10(n_chains * n))


def ess_and_r_hat(cells: Ints, points: Floats) -> tuple[Floats, Floats]:
    """Both diagnostics for draws ``points[cells]``, whose last two axes are chain and draw.

    A series that never leaves one cell gets the number of draws and 1. One chain is judged by its two halves.
    """
    *batch, n_chains, n_draws = cells.shape
    half = n_draws // 2
    if half < 2:
        return np.full(batch, np.nan), np.full(batch, np.nan)
    if n_draws % 2:
        cells = np.delete(cells, half, axis=-1)
    total = 2 * n_chains * half
    flat = cells.reshape(-1, total)
    counts = count_cells(flat, len(points))
    through = counts.cumsum(axis=1)
    median = sum(points[(through < rank).sum(axis=1)] for rank in (total // 2, total // 2 + 1)) / 2
    index = (flat + len(points) * np.arange(len(flat))[:, None]).reshape(-1, 2 * n_chains, half)
    scores = _normal_scores(np.broadcast_to(points, counts.shape), counts)
    folded_scores = _normal_scores(np.abs(points - np.reshape(median, (-1, 1))), counts)
    # Scores are centred on one draw, so that a constant series has a variance of exactly 0.
    bulk, folded = ((own - own.take(index[:, 0, :1])).take(index) for own in (scores, folded_scores))
    constant = counts.max(axis=1) == total
    with np.errstate(divide="ignore", invalid="ignore"):
        ess, r_hat = _ess(bulk), np.fmax(_r_hat(bulk), _r_hat(folded))
    return np.where(constant, total, ess).reshape(batch), np.where(constant, 1.0, r_hat).reshape(batch)


def convergence_of_values(draws: Floats, n_chains: int) -> dict[str, Floats]:
    """Both diagnostics for draws that lie on no support. The axes are sample, chain after chain, and series."""
    ranks = np.column_stack([np.searchsorted(np.sort(series), series) for series in draws.T])
    scores = special.ndtri((np.arange(len(draws)) + 0.5) / len(draws))
    ess, r_hat = ess_and_r_hat(ranks.T.reshape(draws.shape[1], n_chains, -1), scores)
    return {"ess": ess, "r_hat": r_hat}


def largest_r_hat(draws: NDArray[Any]) -> float:
    """The largest split R-hat; the axes are chain, draw and series. Differences under 0.01 count for little."""
    half = draws.shape[1] // 2
    parts = [chain[start : start + half] for chain in draws for start in (0, half)]
    # These sums make no copy of the draws, which may be very many.
    means = np.array([part.sum(axis=0, dtype=float) for part in parts]) / half
    squares = np.array([np.einsum("ij,ij->j", part, part, dtype=float) for part in parts]) / half
    within = (squares - means**2).mean(axis=0)
    return float(np.sqrt(1 + np.max(means.var(axis=0, ddof=1) / (within + 1e-4))))


def warn_of_r_hat(r_hat: float, tau: float | None) -> None:
    if r_hat > R_HAT_LIMIT:
        where = "" if tau is None else f" at tau={tau:g}"
        warn_user(f"The chains disagree: R-hat reaches {r_hat:.2f}{where}. Raise `tune` and `draws`.")
