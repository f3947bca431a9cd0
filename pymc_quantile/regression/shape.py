"""The shape that small cells share: a smooth density for standardised residuals, learned from them."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.regression.density import ROUNDING

# The nodes are evenly spaced in z / (1 + |z|).
N_STEPS = 1024
_SQUEEZED = np.linspace(-1, 1, N_STEPS + 1)
# This share of the rows follows a Cauchy-like law, so that no single row can move the fit far.
_STRAYS = 0.002
_NORMAL_IQR = 1.349


def squeeze(z: Floats) -> Floats:
    """The line onto [−1, 1]."""
    return np.sign(z) * (1 - 1 / (1 + np.abs(z)))


def _widen(squeezed: Floats) -> Floats:
    return squeezed / np.maximum(1 - np.abs(squeezed), 0.25 / N_STEPS)


class Shape(NamedTuple):
    """The distribution function at the nodes."""

    cdf: Floats

    def rank(self, z: Floats) -> Floats:
        return np.interp(squeeze(z), _SQUEEZED, self.cdf)

    def quantile(self, rank: Floats | float) -> Floats:
        return _widen(np.asarray(np.interp(rank, self.cdf, _SQUEEZED)))

    @property
    def log_density(self) -> Floats:
        """At the nodes."""
        return np.log(np.gradient(self.cdf, _SQUEEZED)) - 2 * np.log1p(np.abs(_widen(_SQUEEZED)))

    def _cut(self, gap: Floats, tau: float) -> tuple[Floats, Floats, Floats, Floats]:
        """The kink, the half-width of its rounding, the slope below it, and the change of slope."""
        kink = np.clip(self.rank(self.quantile(tau) + gap), 1e-12, 1 - 1e-12)
        share = ROUNDING * tau * (1 - tau) / (tau * (1 - tau) + np.abs(kink - tau))
        turn = (kink - tau) / (1 - share / 4) / (kink * (1 - kink))
        return kink, share * kink * (1 - kink), 1 - turn * (1 - kink), turn

    def cut_rank(self, residual: Floats, gap: Floats, tau: float) -> Floats:
        """The distribution function of a cell's standardised residuals, which is τ at 0."""
        kink, half, below, turn = self._cut(gap, tau)
        rank = self.rank(residual + gap + self.quantile(tau))
        turned = np.clip((rank - kink) / (2 * half) + 0.5, 0, 1)
        return below * rank + turn * (half * turned**2 + np.maximum(rank - kink - half, 0))

    def cut_quantile(self, level: Floats, gap: Floats, tau: float) -> Floats:
        """The inverse of `cut_rank`."""
        kink, half, below, turn = self._cut(gap, tau)
        start, end = below * (kink - half), below * (kink + half) + turn * half
        within = np.clip(level, start, end) - start
        rank = np.minimum(level, start) / below + np.maximum(level - end, 0) / (below + turn)
        rank = rank + 2 * within / (below + np.sqrt(below**2 + turn * within / half))
        return self.quantile(rank) - gap - self.quantile(tau)


@cache
def _family() -> tuple[Floats, Floats]:
    """Log chances of the steps under Student's t, and terms that bend them, each with a standard normal prior."""
    z = _widen((_SQUEEZED[1:] + _SQUEEZED[:-1]) / 2)
    base = -3.5 * np.log1p(z**2 / 5.3) + 2 * np.log1p(np.abs(z))
    position = np.arcsinh(z)[:, None]
    narrow = 0.35 * np.exp(-0.5 * ((position - np.linspace(-2.4, 2.4, 17)) / 0.25) ** 2)
    wide = 1.0 * np.exp(-0.5 * ((position - np.linspace(-3.2, 3.2, 9)) / 0.7) ** 2)
    tails = [2.0 * np.logaddexp(0, 4 * (side * position - 1.2)) / 4 for side in (-1, 1)]
    return base, np.hstack([narrow, wide, *tails])


def _chances(parameters: Floats) -> Floats:
    base, terms = _family()
    return softmax(base + terms @ parameters)


def _shape(chances: Floats) -> Shape:
    cdf = np.append(0, np.cumsum((1 - _STRAYS) * chances + _STRAYS / N_STEPS))
    return Shape(cdf / cdf[-1])


def first_shape() -> Shape:
    return _shape(softmax(_family()[0]))


def _steps(z: Floats) -> Ints:
    return np.minimum((squeeze(z) + 1) * (N_STEPS / 2), N_STEPS - 1).astype(np.int64)


def fit_shape(lower: Floats, upper: Floats, entry: Floats, weight: Floats) -> Shape:
    """The shape of greatest posterior density, given bounds on residuals that `standard_units` have scaled."""
    # Entry divides by the chance of the steps from it on, which is an interval with a negative weight.
    late = np.isfinite(entry)
    spans = np.append(_steps(lower) * N_STEPS + _steps(upper), _steps(entry[late]) * N_STEPS + N_STEPS - 1)
    spans, span_of = np.unique(spans, return_inverse=True)
    counts = np.bincount(span_of, np.append(weight, -weight[late]))
    first, last = np.divmod(spans, N_STEPS)
    _, terms = _family()
    # The optimiser works in units of the curvature that exact rows would give.
    start = _chances(np.zeros(terms.shape[1]))
    centred = terms - start @ terms
    curvature = weight.sum() * (centred.T * start) @ centred + np.eye(terms.shape[1])
    units = np.linalg.inv(np.linalg.cholesky(curvature)).T

    def objective(scaled: Floats) -> tuple[float, Floats]:
        parameters = units @ scaled
        chances = _chances(parameters)
        cdf = _shape(chances).cdf
        within = cdf[last + 1] - cdf[first]
        ratio = (1 - _STRAYS) * counts / within
        by_chance = np.cumsum(
            np.bincount(first, ratio, N_STEPS + 1) - np.bincount(last + 1, ratio, N_STEPS + 1)
        )
        by_log = chances * (by_chance[:-1] - chances @ by_chance[:-1])
        return parameters @ parameters / 2 - counts @ np.log(within), (parameters - by_log @ terms) @ units

    found = minimize(
        objective, np.zeros(len(units)), jac=True, method="L-BFGS-B", options={"maxiter": 40, "gtol": 0.02}
    )
    return _shape(_chances(units @ found.x))


def standard_units(shape: Shape) -> tuple[float, float]:
    """The shape's median and spread. The family's prior suits residuals for which they are 0 and 1."""
    low, middle, high = shape.quantile(np.array([0.25, 0.5, 0.75]))
    return middle, (high - low) / _NORMAL_IQR
