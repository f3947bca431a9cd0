"""The default priors on the groups' quantiles. They look at the data; docs/calibration.md measures the outcome.

The groups share a distribution π, unless their grouping columns or sizes have effects. Those add on the scale on which
the prior without them is Student's t, so a point mass or a heavy tail keeps the share that it had.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import ndtr, ndtri, stdtrit

from pymc_quantile.core.chains import HierarchyDraws, sample_hierarchy
from pymc_quantile.core.compiled import Floats, as_floats, as_ints
from pymc_quantile.core.effects import Lattice, Terms, sample_effects
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.priors.shapes.family import tempered_likelihoods
from pymc_quantile.priors.shapes.learning import outlying_quantiles, positions_and_widths, usual_part
from pymc_quantile.priors.statistics import NEGLIGIBLE, TableStatistics, normal_cells
from pymc_quantile.priors.tuning import tuning

# The sampler works on a grid of normal curves, whose centres and widths cover those of the t distribution.
_REACH, _WIDEST = 6.0, 1.5
_MOST_CENTRES, _FEWEST_CENTRES, _N_WIDTHS = 161, 33, 8
# Of very many groups, the table of each one's likelihood for each curve gets about this many entries.
_TABLE_SIZE = 2e7
DRAWS_FOR_A_MEAN = 100  # where only a posterior mean is needed


def _size_matters(statistics: TableStatistics, log_sizes: Floats) -> bool:
    """Whether the groups' medians rise or fall with their sizes by more than chance, and by enough to matter."""
    used = (statistics.data.n_rows > 0) & ~statistics.is_far
    x, y, n_rows = log_sizes[used], statistics.medians[used], statistics.data.n_rows[used]
    if len(x) < tuning().fewest_groups or np.ptp(x) == 0:
        return False
    location = statistics.variance_shares.location
    # The variance of a median is π / 2 times that of a mean.
    weights = 1 / (location + np.pi / 2 * (1 - location) / n_rows)
    (slope, _), covariance = np.polyfit(x, y, 1, w=np.sqrt(weights), cov=True)
    # How far that puts a small group from the middle, beside how much groups differ in all.
    offset = slope * (np.quantile(x, 0.1) - np.average(x, weights=weights))
    return bool(abs(slope) > tuning().size_evidence * np.sqrt(covariance[0, 0]) and offset**2 > location)


def terms_of(statistics: TableStatistics) -> Terms | None:
    """The intercept, each grouping column that several groups share, and their log size. None if there is no other."""
    data = statistics.data
    if len(data.support) == 1:
        return None
    columns = data.group_columns if data.group_columns.shape[1] > 1 else []
    factors = [np.unique(data.codes(name), return_inverse=True)[1] for name in columns]
    n_groups, log_sizes = len(data.groups), np.log1p(data.n_rows)
    zeros, ones = np.zeros(n_groups, np.int64), np.ones(n_groups)
    terms = [(codes, ones) for codes in factors if 1 < codes.max() + 1 < n_groups]
    if _size_matters(statistics, log_sizes):
        terms.append((zeros, (log_sizes - log_sizes.mean()) / log_sizes.std()))
    codes, values = zip((zeros, ones), *terms, strict=True)
    return Terms(as_ints(codes), as_floats(values), np.ones(len(codes))) if terms else None


class EffectsPrior(NamedTuple):
    """A group's prior is a normal curve about the sum of its effects, but for the part ``fixed``, which all share."""

    mean: Floats
    scores: Floats  # of the cells' inner edges
    fixed: Floats
    least_width: float
    terms: Terms
    offsets: Floats = np.zeros(1)
    width: float = 0.5  # the median of the width's lognormal prior
    width_doubt: float = 1.0  # and its σ

    @classmethod
    def around(cls, usual: Floats, least_width: float, terms: Terms, outlying: Floats) -> "EffectsPrior":
        """A few groups ignore their columns and keep the ``usual`` prior. See also `outlying_quantiles`."""
        below, above = usual.cumsum()[:-1], usual[::-1].cumsum()[-2::-1]
        tails = np.minimum(below, above).clip(1e-100, 0.5)
        scores = np.maximum.accumulate(np.sign(above - below) * stdtrit(tuning().freedoms[0], tails))
        usual = (1 - outlying.sum()) * usual
        return cls(usual + outlying, scores, tuning().defiant_share * usual + outlying, least_width, terms)

    def centred_on(self, cells: Floats) -> "EffectsPrior":
        """With effects that only correct what each group's shapes suggest: its row of ``cells``."""
        tuned, cdfs = tuning(), cells.cumsum(axis=1)[:, :-1]
        low, middle, high = np.transpose([np.interp(ndtr([-1, 0, 1]), cdf, self.scores) for cdf in cdfs])
        width = max(tuned.kept_width * float(np.median(high - low)) / 2, self.least_width)
        # A column with few categories is often what is compared, and its rows can afford a loose prior.
        spreads = np.maximum(tuned.corrections, tuned.few_categories / (self.terms.codes.max(axis=1) + 1))
        terms = self.terms._replace(spreads=np.append(tuned.corrections, spreads[1:]))
        return self._replace(terms=terms, offsets=middle, width=width, width_doubt=tuned.effects_width_doubt)

    def add_to_model(self, suffix: str) -> TensorVariable:
        """Each group's prior, in the model on the context stack. π is their mean."""
        centre = self.offsets + pm.Normal(f"intercept{suffix}", sigma=self.terms.spreads[0])
        for number, (codes, values, spread) in enumerate(list(zip(*self.terms, strict=True))[1:], 1):
            effects = pm.Normal(f"effect_{number}{suffix}", shape=int(codes.max()) + 1)
            scale = pm.HalfNormal(f"effect_{number}_scale{suffix}", spread)
            centre = centre + scale * effects[codes] * values
        mu, lower, upper = np.log([self.width, self.least_width, _WIDEST])
        log_width = pm.TruncatedNormal(f"log_width{suffix}", mu, self.width_doubt, lower=lower, upper=upper)
        through = pm.math.invprobit((self.scores - centre[:, None]) / pt.exp(log_width))
        ends = pt.zeros_like(through[:, :1])
        curves = pt.diff(pt.concatenate([ends, through, ends + 1], axis=1), axis=1)
        by_group = (1 - self.fixed.sum()) * curves + self.fixed
        if not suffix:
            pm.Deterministic("pi", by_group.mean(axis=0), dims="support")
        return by_group

    def sample(self, log_table: Floats, latent: Any = None, **options: Any) -> HierarchyDraws:
        if latent is not None:
            # Sampled rows have no table, but their posterior under a fixed prior gives one.
            quietly: dict[str, Any] = options | {"report": None}
            alone = sample_hierarchy(log_table, np.ones(1), self.mean[None], latent=latent, **quietly)
            likelihoods = alone.cell_probability[latent.positions] / self.mean
            log_table = log_table.copy()
            log_table[latent.positions] = np.log(likelihoods + 1e-300)
        return self.sample_table(log_table, **options)[0]

    def sample_table(self, log_table: Floats, **options: Any) -> tuple[HierarchyDraws, Floats]:
        n_centres = int(np.clip(_TABLE_SIZE / _N_WIDTHS / len(log_table), _FEWEST_CENTRES, _MOST_CENTRES))
        centres = np.linspace(-_REACH, _REACH, n_centres)
        widths = np.geomspace(max(self.least_width, centres[1] - centres[0]), _WIDEST, _N_WIDTHS)
        through = ndtr((self.scores - centres[:, None]) / widths[:, None, None]).reshape(-1, len(self.scores))
        basis = (1 - self.fixed.sum()) * np.diff(through, prepend=0, append=1) + self.fixed
        lattice = Lattice(centres, widths, -0.5 * (np.log(widths / self.width) / self.width_doubt) ** 2)
        return sample_effects(log_table, basis, lattice, self.terms, self.offsets, **options)


def following_terms(statistics: TableStatistics, prior: ThetaPrior, terms: Terms) -> ThetaPrior:
    """``prior`` with a row of shares for each group, which favours the position and width that its columns suggest.

    Shapes that know nothing of an effect take a shift for a stretch, and so overstate it in the tails.
    """
    usual = usual_part(prior)
    if not len(usual.shapes) or usual.n_groups > 1:
        return prior
    means = usual.shapes / usual.shapes.sum(axis=1, keepdims=True)
    position, log_width = positions_and_widths(means.cumsum(axis=1)[:, :-1], statistics.places, 1e-9)
    # Wider shapes often lie higher. What is left of the width is then independent of the position.
    log_width -= np.polyval(np.polyfit(position, log_width, 1, w=np.sqrt(usual.share)), position)
    logs = tempered_likelihoods(statistics.data, statistics.all_pooled, means, usual.tempering)
    share, tune = np.tile(usual.share, (len(logs), 1)), DRAWS_FOR_A_MEAN // 2
    for feature, least_width in zip((position, log_width), tuning().least_shape_widths, strict=True):
        # The shapes, in the order of this feature, take the place of cells in the model of effects.
        order = np.argsort(feature)
        model = EffectsPrior.around(usual.share[order] / usual.share.sum(), least_width, terms, np.zeros(1))
        table = (logs + np.log(share / usual.share))[:, order]
        rng = np.random.default_rng(0)  # fixed, so that the prior depends on the table alone
        _, others = model.sample_table(table, draws=DRAWS_FOR_A_MEAN, tune=tune, rng=rng, keep_k=False)
        share[:, order] *= others / model.mean
    every = np.tile(prior.share, (len(logs), 1))
    every[:, : len(means)] = share * (every[:, : len(means)].sum(axis=1) / share.sum(axis=1))[:, None]
    return replace(prior, share=every)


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
    usual = None  # a lone α says where values lie, and not how groups differ
    if len((shaped := usual_part(theta_prior)).shapes):
        # The shapes' tails reach a lone wild value. Elsewhere π must follow c_k, as the likelihood divides by that.
        usual = np.exp(shaped.log_cells(tau)).mean(axis=0) * statistics.is_within_reach + NEGLIGIBLE
        usual /= usual.sum()
    return usual, outlying_quantiles(theta_prior, tau)


def default_prior(statistics: TableStatistics, theta_prior: ThetaPrior, tau: float) -> Floats:
    """The prior on an unpooled quantile: what shapes suggest, or else the mean of π for a lone group."""
    usual, outlying = _means(statistics, theta_prior, tau, None)
    usual = np.matmul(*_bumps(statistics, tau, alone=True)) if usual is None else usual
    return (1 - outlying.sum()) * usual + outlying


def default_effects(
    statistics: TableStatistics, theta_prior: ThetaPrior, tau: float, prior: Floats | None, terms: Terms
) -> EffectsPrior:
    """The prior on quantiles that follow ``terms``, about the mean that π would have."""
    usual, outlying = _means(statistics, theta_prior, tau, prior)
    usual = np.matmul(*_bumps(statistics, tau)) if usual is None else usual
    return EffectsPrior.around(usual, tuning().least_width, terms, outlying)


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
