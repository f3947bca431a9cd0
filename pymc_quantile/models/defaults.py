"""Default priors. All of them look at the pooled data; docs/calibration.md measures the outcome."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from pymc_quantile.core.checks import check_prior
from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.models.pooled import Pooled, blocks, bounds, pool

_ALPHA_MASS = 4.0
_ALPHA_FLOOR = 0.3
_SMOOTH_MASS = 2.0
_DIRICHLET_MASS = 20.0
_WIDTHS = (0.05, 0.12, 0.25, 0.5)
_WIDEST = 1.0
_SPACING = 1.0
_SIDE = 3
_SPREAD = 0.5
_SCORE_PER_LOG = 0.7
_NEGLIGIBLE = 1e-200


class Mixing(NamedTuple):
    """π = weights @ basis with weights ~ Dirichlet(concentration); without a basis, π is the weights."""

    concentration: Floats
    basis: Floats | None


def default_alpha(data: Tabulation) -> Floats:
    """A few rows' worth of the smoothed pooled distribution, and a little on every cell. Shape (J,)."""
    return _ALPHA_MASS * _normal_cells(pool(data).scores) + _ALPHA_FLOOR / len(data.support)


def default_prior(data: Tabulation, tau: float) -> Floats:
    """The prior on one group's quantile: the mean of π under `default_mixing`. Shape (J,)."""
    shares, basis = _bumps(data, tau)
    return shares @ basis


def default_mixing(
    data: Tabulation, tau: float, prior: ArrayLike | None = None, kind: str = "smooth"
) -> Mixing:
    """The prior on π, the distribution of the groups' quantiles; its mean is ``prior`` if that is given.

    ``kind="smooth"`` mixes bumps of several widths, and ``kind="dirichlet"`` is the paper's form.
    """
    if kind not in ("smooth", "dirichlet"):
        raise ValueError(f"The kind of mixing must be 'smooth' or 'dirichlet', got {kind!r}.")
    mean = None if prior is None else check_prior(prior, len(data.support))
    if mean is not None and mean.ndim > 1:
        raise ValueError(
            f"`prior` has shape {mean.shape}, but pooled groups share one prior. Give one probability for "
            "each support point."
        )
    if kind == "dirichlet":
        return Mixing(_DIRICHLET_MASS * (default_prior(data, tau) if mean is None else mean), None)
    shares, basis = _bumps(data, tau)
    if mean is not None:
        # Each cell's prior mass is dealt to the bumps in the proportions in which they cover it.
        joint = shares[:, None] * basis / (shares @ basis) * mean
        joint = joint[joint.sum(axis=1) > _NEGLIGIBLE]
        shares = joint.sum(axis=1)
        basis = joint / shares[:, None]
    return Mixing(_SMOOTH_MASS * shares, basis)


def _normal_cells(scores: Floats) -> Floats:
    """Standard normal mass between successive scores, accurate in both tails."""
    tails = ndtr(-np.abs(scores))
    start, end = tails[..., :-1], tails[..., 1:]
    return np.where((scores[..., :-1] < 0) & (scores[..., 1:] > 0), 1 - start - end, np.abs(end - start))


def _stretched(pooled: Pooled, tau: float) -> tuple[Floats, float]:
    """Scores that also grow across empty stretches, so that no bump spans one; and the pooled quantile's."""
    places, scores = pooled.edges[1:-1], pooled.scores[1:-1]
    low, middle, high = np.interp([-0.7, 0.0, 0.7], scores, places)
    scale = high - low or pooled.edges[-1] - pooled.edges[0]
    steps = np.maximum(np.diff(scores), _SCORE_PER_LOG * np.diff(np.arcsinh((places - middle) / scale)))
    stretched = scores[0] + np.concatenate([[0.0], np.cumsum(steps)])
    level = ndtri(tau)
    centre = level + np.interp(level, scores, stretched - scores)
    return np.concatenate([[-np.inf], stretched, [np.inf]]), float(centre)


def _attested_cells(data: Tabulation, tau: float) -> Floats:
    """The cells of the groups' rough quantiles, never resting on a group's single most extreme value."""
    n_cells, rows = len(data.support), data.censored
    first, last = bounds(data)
    nearest = np.where(first == 0, last, np.where(last == n_cells - 1, first, (first + last) // 2))
    found = np.zeros(n_cells, bool)
    for block in blocks(data):
        counts = data.counts[block].copy()
        inside = (rows.group >= block.start) & (rows.group < block.stop)
        np.add.at(counts, (rows.group[inside] - block.start, nearest[inside]), rows.weight[inside])
        running = np.cumsum(counts, axis=1, out=counts)
        n = running[:, -1]
        rank = np.minimum(np.maximum(np.ceil(tau * n), 2), n - 1)
        found[(running < rank[:, None]).sum(axis=1)[n >= 3]] = True
    return np.flatnonzero(found)


def _bumps(data: Tabulation, tau: float) -> tuple[Floats, Floats]:
    """Normal bumps on the scale of scores, narrow near the pooled quantile and wide further out; their shares."""
    if len(data.support) == 1:
        return np.ones(1), np.ones((1, 1))
    scores, centre = _stretched(pool(data), tau)
    offsets = _SPACING * np.arange(-_SIDE, _SIDE + 1)
    widths = np.repeat(_WIDTHS, len(offsets))
    centres = centre + widths * np.tile(offsets, len(_WIDTHS))
    shares = np.tile(np.exp(-0.5 * (offsets / 2) ** 2), len(_WIDTHS))
    shares /= shares.sum()

    cells = _attested_cells(data, tau)
    nearest = np.clip(centre, scores[cells], scores[cells + 1])
    steps = np.union1d(np.round((nearest - centre) / _WIDEST), [-1, 0, 1])
    wide = np.maximum(np.exp(-0.5 * steps**2), 0.05)
    shares = np.concatenate([(1 - _SPREAD) * shares, _SPREAD * wide / wide.sum()])
    centres = np.concatenate([centres, centre + _WIDEST * steps])
    widths = np.concatenate([widths, np.full(len(steps), _WIDEST)])
    return shares, _normal_cells((scores - centres[:, None]) / widths[:, None]) + _NEGLIGIBLE
