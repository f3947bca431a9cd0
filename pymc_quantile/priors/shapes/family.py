"""A smooth family for the groups' distribution functions: Φ(g((h(x) − μ) / σ)).

The rising curves h and g are shared by all groups. A group has a position and a width, standardised numbers that
set its μ and σ. Every parameter is scaled to have a standard normal prior.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.edges import midpoints
from pymc_quantile.priors.pooled import Pooled, normal_cells
from pymc_quantile.priors.tuning import tuning

# g is linear between knots that are evenly spaced in arcsinh(z).
_KNOTS_PER_UNIT, _MIDDLE_KNOT = 20, 80
_KNOTS = np.sinh(np.arange(-_MIDDLE_KNOT, _MIDDLE_KNOT + 1) / _KNOTS_PER_UNIT)


class Members(NamedTuple):
    """Points of the plane of positions and widths, and the log of the area that each stands for."""

    position: Floats
    width: Floats
    log_area: Floats

    def log_shares(self) -> Floats:
        """How common each member is. Positions and widths are Student's t."""
        logs = self.log_area
        for values, freedom in zip((self.position, self.width), tuning().freedoms, strict=True):
            logs = logs - (freedom + 1) / 2 * np.log1p(values**2 / freedom)
        return log_softmax(logs)


def _g_terms() -> Floats:
    """What log g′ is made of: the weight of each tail, and bumps in between."""
    z = (_KNOTS[1:] + _KNOTS[:-1]) / 2
    tails = [-np.log(np.hypot(1, np.maximum(side, 0))) for side in (z, -z)]
    bumps = np.exp(-0.5 * ((z[:, None] - np.linspace(-2, 2, 9)) / 0.45) ** 2)
    terms = np.column_stack([*tails, bumps])
    return terms - np.average(terms, axis=0, weights=normal_cells(_KNOTS))


def _sums_from(steps: Floats, origin: int) -> Floats:
    """Summed outwards, so that a huge step at one end costs the middle no digits."""
    return np.concatenate([-np.cumsum(steps[:origin][::-1])[::-1], [0.0], np.cumsum(steps[origin:])])


def _back_through_sums(slopes: NDArray[Any], origin: int) -> Floats:
    """The gradient in the steps of `_sums_from`, from that in its sums."""
    return np.concatenate([-np.cumsum(slopes[:origin]), np.cumsum(slopes[:origin:-1])[::-1]])


class ShapeFamily:
    """The family on one support. ``location`` is the rough share of the variance that lies between groups."""

    def __init__(self, pooled: Pooled, location: float) -> None:
        x, scores = pooled.edges[1:-1], pooled.scores[1:-1]
        self.steps, self.origin = np.maximum(np.diff(scores), 1e-9), int(np.abs(scores).argmin())
        mass = normal_cells(scores) + 1e-12
        lengths, middles = np.maximum(np.diff(x), 1e-300), midpoints(x)
        log_slopes = np.log(lengths) - np.log(self.steps)
        unit = np.exp(np.average(log_slopes, weights=mass))
        # h starts as the pooled scores. The terms bend it to the identity, to logarithms of the distance from
        # either end, and to arcsinh.
        distances = (
            middles - pooled.edges[0],
            pooled.edges[-1] - middles,
            np.hypot(unit, middles - x[self.origin]),
        )
        terms = np.column_stack([log_slopes, *(-np.log(distance + 1e-3 * unit) for distance in distances)])
        self.h_terms = terms - np.average(terms, axis=0, weights=mass)
        self.g_terms = _g_terms()
        blocks = tuning().h_sds, tuning().g_sds, tuning().spread_sds
        self.sds = np.concatenate(blocks)
        self.block_ends = np.cumsum([len(block) for block in blocks[:-1]])
        self.means = np.zeros(len(self.sds))
        # Over values of many sizes, a small step in a term bends h a long way.
        sizes = np.maximum(np.sqrt(np.average(self.h_terms**2, axis=0, weights=mass)), 1)
        self.sds[: len(sizes)] /= sizes
        self.means[0] = 0.4 / sizes[0] ** 2
        self.means[-5:] = (
            -scores[self.origin],
            np.log(location) / 2,
            np.log1p(-location) / 2,
            0.0,
            np.log(0.25),
        )

    def _blocks(self, parameters: Floats) -> list[Floats]:
        return np.split(self.means + self.sds * parameters, self.block_ends)

    def spreads(self, parameters: Floats) -> tuple[float, float]:
        """The scale of μ in units of a typical σ, and that of log σ given μ."""
        _, log_between, log_within, _, log_variety = self._blocks(parameters)[-1]
        return np.exp(log_between - log_within), np.exp(log_variety)

    def scores(
        self, parameters: Floats, members: Members, edges: Ints
    ) -> tuple[Floats, Callable[[Floats], Floats]]:
        """Φ⁻¹ of each member's distribution function at some inner edges, and a function for gradients.

        That takes an objective's gradient in the scores to the parameters.
        """
        h_part, g_part, (centre, log_between, log_within, widening, log_variety) = self._blocks(parameters)
        h_steps = self.steps * np.exp(np.minimum(self.h_terms @ h_part, 100.0))
        g_steps = np.diff(_KNOTS) * np.exp(self.g_terms @ g_part)
        offset, extra_width = np.exp(log_between) * members.position, np.exp(log_variety) * members.width
        precision = np.exp(-np.clip(log_within + widening * members.position + extra_width, -100.0, 100.0))
        z = (_sums_from(h_steps, self.origin)[edges] - (centre + offset)[:, None]) * precision[:, None]
        place = np.clip(np.arcsinh(z) * _KNOTS_PER_UNIT + _MIDDLE_KNOT, 0, len(g_steps) - 1e-9)
        knot = place.astype(np.int64)
        past_knot, step = place - knot, g_steps[knot]

        def gradient(by_score: Floats) -> Floats:
            by_knot = np.bincount(knot.ravel(), by_score.ravel(), len(_KNOTS))
            by_g_step = np.bincount(knot.ravel(), (by_score * past_knot).ravel(), len(g_steps))
            by_z = by_score * step * _KNOTS_PER_UNIT / np.sqrt(1 + z * z) * (np.abs(z) < _KNOTS[-1])
            by_h = np.bincount(edges, precision @ by_z, len(h_steps) + 1)
            by_mu, by_log_sigma = -by_z.sum(axis=1) * precision, -(by_z * z).sum(axis=1)
            parts = (
                (_back_through_sums(by_h, self.origin) * h_steps) @ self.h_terms,
                ((_back_through_sums(by_knot, _MIDDLE_KNOT) + by_g_step) * g_steps) @ self.g_terms,
                [by_mu.sum(), by_mu @ offset, by_log_sigma.sum()],
                [by_log_sigma @ members.position, by_log_sigma @ extra_width],
            )
            return self.sds * np.concatenate(parts)

        return _sums_from(g_steps, _MIDDLE_KNOT)[knot] + past_knot * step, gradient
