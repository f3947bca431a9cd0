"""Default priors. All of them look at the pooled data; docs/calibration.md measures the outcome."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from pymc_quantile.core.checks import check_prior
from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.models.differences import measure_differences
from pymc_quantile.models.pooled import Pooled, blocks, bounds, normal_cells, pool

_LEAST_MASS, _MOST_MASS, _MASS_PER_ODDS = 0.35, 60.0, 2.3
_LONE_DIFFERENCE, _LONE_WEIGHT = 0.3, 2.0
_HEAVY_SHARE, _FLAT_SHARE = 0.12, 0.04
_SMOOTH_MASS, _DIRICHLET_MASS = 2.0, 20.0
# Layers of bumps, in units of the quantiles' expected spread: width, spacing, number to a side, share.
_LAYERS = ((0.3, 0.45, 5, 0.1), (0.6, 0.6, 3, 0.42), (1.0, 0.4, 1, 0.42))
_WIDE_SHARE = 0.06
_SCORE_PER_LOG = 0.7
_NEGLIGIBLE = 1e-200
_K1, _K2, _K3, _K4 = 0.7, 0.02, 1.0, 1.0


class Mixing(NamedTuple):
    """π = weights @ basis with weights ~ Dirichlet(concentration); without a basis, π is the weights."""

    concentration: Floats
    basis: Floats | None


def default_alpha(data: Tabulation) -> Floats:
    """The smoothed pooled distribution with heavier tails, worth more rows the more alike the groups are.

    Under a Dirichlet of mass M, groups account for 1 / (1 + M) of the variance; the mass follows that rule.
    """
    pooled = pool(data)
    location, spread, n_groups = measure_differences(data, pooled)
    others = max(n_groups - 1, 0)
    share = (others * min(location + _K1 * spread, 1.0) + _LONE_WEIGHT * _LONE_DIFFERENCE) / (others + _LONE_WEIGHT)
    mass = min(_LEAST_MASS + _MASS_PER_ODDS * (1 - share) / share, _MOST_MASS)
    return mass * (
        (1 - _HEAVY_SHARE - _FLAT_SHARE) * normal_cells(pooled.scores)
        + _HEAVY_SHARE * normal_cells(pooled.scores / 2)
        + _FLAT_SHARE / len(data.support)
    )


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


def _stretched(pooled: Pooled, level: float) -> tuple[Floats, float]:
    """Scores that also grow across empty stretches, so that no bump spans one; and ``level`` on them."""
    places, scores = pooled.edges[1:-1], pooled.scores[1:-1]
    low, middle, high = np.interp([-0.7, 0.0, 0.7], scores, places)
    scale = high - low or pooled.edges[-1] - pooled.edges[0]
    steps = np.maximum(np.diff(scores), _SCORE_PER_LOG * np.diff(np.arcsinh((places - middle) / scale)))
    stretched = scores[0] + np.concatenate([[0.0], np.cumsum(steps)])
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
    """Normal bumps on the scale of scores, set where the groups' quantiles should lie, and their shares."""
    if len(data.support) == 1:
        return np.ones(1), np.ones((1, 1))
    pooled, level = pool(data), ndtri(tau)
    location, spread, n_groups = measure_differences(data, pooled)
    # The more of the variance lies between groups, the nearer their quantiles are to the pooled median.
    scores, centre = _stretched(pooled, level * (1 - location) ** 0.6)
    scale = np.sqrt(0.02 + 1.25 * location + (_K2 + _K3 * spread) * level**2 + _K4 / max(n_groups, 1))

    layers = []
    for width, spacing, side, share in _LAYERS:
        offsets = spacing * np.arange(-side, side + 1)
        layers.append((scale * offsets, scale * width, share, np.exp(-0.5 * offsets**2 / (1.125 - width**2))))
    # Wide bumps catch stray groups. None goes to a lone outlier, which would drag every posterior mean.
    cells = _attested_cells(data, tau)
    offsets = np.union1d(np.round(np.clip(centre, scores[cells], scores[cells + 1]) - centre), [-1, 0, 1])
    layers.append((offsets, 1.0, _WIDE_SHARE, np.maximum(np.exp(-0.5 * offsets**2), 0.05)))

    shares = np.concatenate([share * weights / weights.sum() for _, _, share, weights in layers])
    standard = np.concatenate([(scores - centre - at[:, None]) / width for at, width, _, _ in layers])
    return shares, normal_cells(standard) + _NEGLIGIBLE
