"""The components of a smooth π: normal bumps on the scale of the pooled scores."""

import numpy as np
from scipy.special import ndtri

from pymc_quantile.core.compiled import Floats
from pymc_quantile.priors.pooled import Pooled, normal_cells
from pymc_quantile.priors.statistics import TableStatistics
from pymc_quantile.priors.tuning import tuning

# Leaves no cell impossible, yet adds nothing to a mean.
_FLOOR = 1e-200


def bumps(statistics: TableStatistics, tau: float, *, alone: bool = False) -> tuple[Floats, Floats]:
    """Each bump's prior share, and the bumps, one to a row, set where the groups' quantiles should lie.

    ``alone`` spreads them as widely as for one group, however many agree.
    """
    data = statistics.data
    if len(data.support) == 1:
        return np.ones(1), np.ones((1, 1))
    pooled = statistics.pooled
    tuned = tuning()
    level = ndtri(tau)
    location, spread, n_groups = statistics.variance_shares
    # The more of the variance lies between groups, the nearer their quantiles are to the pooled median.
    scores, centre = _stretched(pooled, statistics.places, level * np.sqrt(1 - location))
    # They differ through location and, in the tails, through spread; a few groups leave more in doubt.
    doubt = tuned.few_groups_variance / (1 if alone else max(n_groups, 1)) ** 1.5
    doubt += tuned.few_rows_variance / max(float(data.n_rows.sum()), 2) ** 3
    scale = np.sqrt(tuned.least_variance + tuned.location_variance * location + spread * level**2 + doubt)

    layers = []
    for width, spacing, side, share in tuned.layers:
        offsets = spacing * np.arange(-side, side + 1)
        # Whatever their width, a layer's bumps add up to the same normal curve.
        weights = np.exp(-0.5 * offsets**2 / (1.125 - width**2))
        layers.append((scale * offsets, scale * width, share * weights / weights.sum()))
    # Wide bumps catch outlying groups. None goes to a lone wild value, which would drag every posterior mean.
    cells = statistics.attested_cells(tau)
    offsets = np.union1d(np.round(np.clip(centre, scores[cells], scores[cells + 1]) - centre), [-1, 0, 1])
    weights = np.maximum(np.exp(-0.5 * offsets**2), tuned.least_wide_weight)
    layers.append((offsets, 1.0, tuned.wide_share * weights / weights.sum()))

    standard = np.concatenate([(scores - centre - at[:, None]) / width for at, width, _ in layers])
    basis = normal_cells(standard)
    # Stretching sets how fast a bump falls off; it must not move mass into the empty stretches.
    steps, stretched_steps = np.diff(pooled.scores[1:-1]), np.diff(scores[1:-1])
    basis[:, 1:-1] *= np.divide(
        steps, stretched_steps, out=np.ones_like(steps), where=stretched_steps > steps
    )
    basis += _FLOOR
    totals = basis.sum(axis=1)
    shares = np.concatenate([shares for *_, shares in layers]) * totals
    return shares / shares.sum(), basis / totals[:, None]


def _stretched(pooled: Pooled, places: Floats, level: float) -> tuple[Floats, float]:
    """Scores that also grow across empty stretches, so that no bump spans one; and ``level`` among them."""
    scores, bend = pooled.scores[1:-1], tuning().linear_spreads
    # This is the log of the distance from the median, for data that are not better seen on a log scale already.
    logs = np.arcsinh(bend * np.sinh(np.clip(places / bend, -700, 700)) / 1.4)
    steps = np.maximum(np.diff(scores), tuning().score_per_log * np.diff(logs))
    stretched = scores[0] + np.concatenate([[0.0], np.cumsum(steps)])
    centre = level + np.interp(level, scores, stretched - scores)
    return np.concatenate([[-np.inf], stretched, [np.inf]]), float(centre)
