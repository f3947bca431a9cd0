"""The default priors on the groups' quantiles. They look at the data; docs/calibration.md measures the outcome."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import ndtri

from pymc_quantile.core.chains import HierarchyDraws, sample_hierarchy
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.effects import Terms
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.priors.effects import EffectsPrior
from pymc_quantile.priors.pooled import NEGLIGIBLE, normal_cells
from pymc_quantile.priors.shapes.outlying import outlying_quantiles, usual_part
from pymc_quantile.priors.statistics import TableStatistics
from pymc_quantile.priors.tuning import tuning


class MixingPrior(NamedTuple):
    """π = weights @ basis with weights ~ Dirichlet(concentration); without a basis, π is the weights."""

    concentration: Floats
    basis: Floats | None

    @property
    def mean(self) -> Floats:
        totals = self.concentration if self.basis is None else self.concentration @ self.basis
        return totals / totals.sum()

    def worth(self, n_groups: float | None) -> "MixingPrior":
        """The same prior with the weight of so many groups, or with its own."""
        shares = self.concentration * (1 if n_groups is None else n_groups / self.concentration.sum())
        if self.basis is None and not (possible := shares > 0).all():
            # A Dirichlet cannot have a concentration of 0, so it is spread over the possible cells alone.
            return MixingPrior(shares[possible], np.eye(len(shares))[possible])
        return MixingPrior(shares, self.basis)

    def add_to_model(self, suffix: str) -> TensorVariable:
        """π in the model on the context stack. One of several levels has a suffix, and leaves π unnamed."""
        if self.basis is None:
            return pm.Dirichlet(f"pi{suffix}", a=self.concentration, dims="support")
        pi = pt.dot(pm.Dirichlet(f"weights{suffix}", a=self.concentration), self.basis)
        return pi if suffix else pm.Deterministic("pi", pi, dims="support")

    def sample(self, log_table: Floats, **options: Any) -> HierarchyDraws:
        return sample_hierarchy(log_table, self.concentration, self.basis, **options)


def _stretched_scores(statistics: TableStatistics, score: float) -> tuple[Floats, float]:
    """Pooled scores that also rise across gaps in the data, so that no bump spans one; and ``score`` among them."""
    scores, bend = statistics.pooled.scores[1:-1], tuning().linear_spreads
    # This is the log of the distance from the median, for data that are not better seen on a log scale already.
    logs = np.arcsinh(bend * np.sinh(np.clip(statistics.places / bend, -700, 700)) / 1.4)
    steps = np.maximum(np.diff(scores), tuning().score_per_log * np.diff(logs))
    stretched = scores[0] + np.append(0.0, np.cumsum(steps))
    centre = score + np.interp(score, scores, stretched - scores)
    return np.concatenate([[-np.inf], stretched, [np.inf]]), float(centre)


def _bumps(statistics: TableStatistics, tau: float, *, alone: bool = False) -> tuple[Floats, Floats]:
    """The prior shares and the basis of a smooth π: normal curves on the pooled scores, where quantiles should lie.

    ``alone`` spreads them as widely as for one group, however many agree.
    """
    data, tuned, z = statistics.data, tuning(), ndtri(tau)
    if len(data.support) == 1:
        return np.ones(1), np.ones((1, 1))
    location, spread, n_groups = statistics.variance_shares
    # The more of the variance lies between groups, the nearer their quantiles are to the pooled median.
    scores, centre = _stretched_scores(statistics, z * np.sqrt(1 - location))
    # They differ through location and, in the tails, through spread; a few groups leave more in doubt.
    doubt = tuned.few_groups_variance / (1 if alone else max(n_groups, 1)) ** 1.5
    doubt += tuned.few_rows_variance / max(float(data.n_rows.sum()), 2) ** 3
    scale = np.sqrt(tuned.least_variance + tuned.location_variance * location + spread * z**2 + doubt)

    layers = []
    for width, spacing, side, share in tuned.layers:
        offsets = spacing * np.arange(-side, side + 1)
        # Whatever their width, a layer's bumps add up to the same normal curve.
        weights = np.exp(-0.5 * offsets**2 / (1.125 - width**2))
        layers.append((scale * offsets, scale * width, share * weights / weights.sum()))
    # Wide bumps catch outlying groups. None goes to a lone wild value, which would drag every posterior mean.
    cells = statistics.quantile_cells(tau)
    offsets = np.union1d(np.round(np.clip(centre, scores[cells], scores[cells + 1]) - centre), [-1, 0, 1])
    weights = np.maximum(np.exp(-0.5 * offsets**2), tuned.least_wide_weight)
    layers.append((offsets, 1.0, tuned.wide_share * weights / weights.sum()))

    basis = normal_cells(np.concatenate([(scores - centre - at[:, None]) / width for at, width, _ in layers]))
    # Stretching sets how fast a bump falls off; it must not move mass into the gaps.
    steps, stretched = np.diff(statistics.pooled.scores[1:-1]), np.diff(scores[1:-1])
    basis[:, 1:-1] *= np.divide(steps, stretched, out=np.ones_like(steps), where=stretched > steps)
    basis += NEGLIGIBLE
    totals = basis.sum(axis=1)
    shares = np.concatenate([shares for *_, shares in layers]) * totals
    return shares / shares.sum(), basis / totals[:, None]


def _means(
    statistics: TableStatistics, theta_prior: ThetaPrior, tau: float, given: Floats | None
) -> tuple[Floats | None, Floats]:
    """The prior on a usual group's quantile, if the user or the shapes give one, and the `outlying_quantiles`."""
    if given is not None:
        return given, np.zeros_like(given)
    usual = usual_part(theta_prior).suggested_quantiles(tau)
    if usual is not None:
        # The shapes' tails reach a lone wild value. Elsewhere π must follow c_k, as the likelihood divides by that.
        usual = usual * statistics.is_within_reach + NEGLIGIBLE
        usual /= usual.sum()
    return usual, outlying_quantiles(theta_prior, tau)


def default_prior(statistics: TableStatistics, theta_prior: ThetaPrior, tau: float) -> Floats:
    """The prior on an unpooled quantile: what shapes suggest, or else the mean of π for a lone group."""
    usual, outlying = _means(statistics, theta_prior, tau, None)
    if usual is None:
        usual = np.matmul(*_bumps(statistics, tau, alone=True))
    return (1 - outlying.sum()) * usual + outlying


def default_mixing(
    statistics: TableStatistics, theta_prior: ThetaPrior, tau: float, prior: Floats | None, smooth: bool
) -> MixingPrior:
    """The prior on π, with the mean ``prior`` if that is given: bumps if ``smooth``, or else the paper's form.

    The outlying groups' share of π is not learned, as many usual groups would outvote the one that differs.
    """
    usual, outlying = _means(statistics, theta_prior, tau, prior)
    shares, basis = _bumps(statistics, tau)
    if not smooth:
        concentration = tuning().dirichlet_mass * (shares @ basis if usual is None else usual)
        n_groups = statistics.n_groups + concentration.sum()
        return MixingPrior(concentration + n_groups * outlying, None)
    if usual is not None:
        # Deal each cell's prior probability to the bumps, in the proportions in which they cover it.
        joint = shares[:, None] * basis / (shares @ basis) * usual
        joint = joint[joint.sum(axis=1) > NEGLIGIBLE]
        shares = joint.sum(axis=1)
        basis = joint / shares[:, None]
    return MixingPrior(tuning().smooth_mass * shares, (1 - outlying.sum()) * basis + outlying)


def default_effects(
    statistics: TableStatistics, theta_prior: ThetaPrior, tau: float, prior: Floats | None, terms: Terms
) -> EffectsPrior:
    """The prior on quantiles that follow ``terms``, about the mean that π would have."""
    usual, outlying = _means(statistics, theta_prior, tau, prior)
    if usual is None:
        usual = np.matmul(*_bumps(statistics, tau))
    return EffectsPrior.around(usual, tuning().least_width, terms, outlying)
