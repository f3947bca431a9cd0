"""Effects of the grouping columns, and of the groups' sizes, on their quantiles and on their shapes.

Effects add on the scale on which the prior without them is Student's t. So they are in standard deviations of that
prior, and a point mass or a heavy tail keeps the share that it had.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import ndtr, stdtrit

from pymc_quantile.core.chains import HierarchyDraws, sample_hierarchy
from pymc_quantile.core.compiled import Floats, as_floats, as_ints
from pymc_quantile.core.effects import Lattice, Terms, sample_effects
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.priors.shapes.binned_rows import tempered_likelihoods
from pymc_quantile.priors.shapes.covariates import positions_and_widths
from pymc_quantile.priors.shapes.outlying import usual_part
from pymc_quantile.priors.statistics import TableStatistics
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
