"""What the rows of a clustered or stratified sample are worth: design effects of quantiles, by linearisation.

A row's score says whether it lies below its group's sample quantile. The design effect is the variance of the
scores' total under the sampling design, over their variance for independent rows. docs/surveys.md has the method.
"""

from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import logit, ndtri, stdtrit

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.reading.faults import count_of, show_some
from pymc_quantile.data.reading.labels import ONLY_GROUP, in_order

# Design effects are estimated at these levels. They are smooth in the level, and flat beyond the ends.
LEVELS = np.array([0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99])
# The degrees of freedom that a borrowed variance counts for: it is trusted to within about 70%.
_BORROWED_FREEDOM = 4.0
# Student's t is matched at the ends of the usual 90% interval.
_MATCHED_AT = 0.95
# An error that all groups share is left in their own if it adds less than this to the variance of their mean.
_NEGLIGIBLE = 0.1


class Units(NamedTuple):
    """Each unit's key is its stratum's label and its cluster's. Without clusters, a unit is a whole stratum."""

    position: dict[Hashable, int]
    stratum: Ints  # by position
    strata: list[Hashable]
    are_clusters: bool

    @classmethod
    def of(cls, keys: Collection[Any], are_clusters: bool = True) -> Self:
        """Refuses clusters that could show no variance, or that are in two strata."""
        keys = in_order(keys)
        strata = {label: place for place, label in enumerate(dict.fromkeys(key[0] for key in keys))}
        stratum = np.array([strata[key[0]] for key in keys], np.int64)
        units = cls({key: place for place, key in enumerate(keys)}, stratum, list(strata), are_clusters)
        if are_clusters:
            if shared := [label for label, n in Counter(key[1] for key in keys).items() if n > 1]:
                raise ValueError(
                    "A cluster must lie in one stratum, but `cluster` has labels that are in several: "
                    f"{show_some(shared)}. If clusters are numbered afresh in each stratum, give both columns, as "
                    "`cluster=[strata, cluster]`."
                )
            units.check_sizes(np.bincount(stratum), "cluster")
        return units

    def check_sizes(self, sizes: Floats | Ints, noun: str) -> None:
        """``sizes`` has each stratum's number of clusters, or of rows."""
        lonely = [self.strata[stratum] for stratum in np.flatnonzero(sizes == 1)]
        if lonely and self.strata == [ONLY_GROUP]:
            raise ValueError(
                f"The table has only one {noun}, which is too few for any interval. To learn about that {noun} "
                "alone, leave out `cluster`."
            )
        if lonely:
            raise ValueError(
                f"A stratum needs two {noun}s to show its variance, but `strata` has {count_of(len(lonely), 'label')} "
                f"with only one: {show_some(lonely)}. Merge each such stratum with a similar one."
            )

    def positions(self, keys: Sequence[Hashable]) -> Ints:
        """Each key's unit, and then -1 for dropped rows."""
        return np.array([*map(self.position.__getitem__, keys), -1], np.int64)


def at_level(values: Floats, tau: float) -> Floats:
    """Interpolate along the last axis, which runs over `LEVELS`."""
    return values @ np.array([np.interp(logit(tau), logit(LEVELS), one) for one in np.eye(len(LEVELS))])


class Worth(NamedTuple):
    """Factors that take a tabulation's counts to their effective size, as groups by `LEVELS`.

    Clusters that cut across groups move them all together. ``within`` leaves that error out, and ``shared`` is
    its variance, as a multiple of τ(1 − τ), in the share of rows below the quantile.
    """

    total: Floats
    within: Floats
    shared: Floats = np.zeros(len(LEVELS))
    cuts_across: bool = False

    def take(self, groups: Any) -> Self:
        return self._replace(total=self.total[groups], within=self.within[groups])

    def after_scaling(self, factor: Floats) -> Self:
        return self._replace(total=self.total / factor[:, None], within=self.within / factor[:, None])


def _sums(index: Ints, values: Floats, size: int = 0) -> Floats:
    return np.asarray(np.bincount(index, values, size), np.float64)


def _ratio(top: ArrayLike, bottom: NDArray[Any], otherwise: float = 0.0) -> Floats:
    return np.divide(top, bottom, out=np.full(np.shape(bottom), otherwise), where=bottom > 1e-300)


def _t_factor(freedom: Floats) -> Floats:
    """The factor on a variance that gives a normal interval the width of Student's."""
    return np.asarray(stdtrit(np.maximum(freedom, 1), _MATCHED_AT) / ndtri(_MATCHED_AT)) ** 2


def _pairs(one: Ints, other: Ints) -> tuple[Ints, Ints, Ints]:
    """Each entry's position among the distinct pairs, and the two members of each."""
    size = other.max() + 1
    keys, which = np.unique(one * size + other, return_inverse=True)
    return which, keys // size, keys % size


class _Scores:
    """The tally's rows, with each group's weights adding up to 1."""

    def __init__(self, tally: pd.DataFrame, shape: tuple[int, int]) -> None:
        self.group, self.unit, self.first, self.last, self.entry = (
            tally[name].to_numpy(np.int64) for name in ("group", "unit", "first", "last", "entry")
        )
        self.n_groups, n_cells = shape
        self.rows, weight, squares = tally[["rows", "weight", "squares"]].to_numpy(np.float64).T
        total = self.by_group(weight)[self.group]
        self.weight, self.squares = weight / total, squares / total**2

        def table(cells: Ints, weights: Floats) -> Floats:
            return _sums(self.group * n_cells + cells, weights, shape[0] * n_cells).reshape(shape)

        # Kaplan-Meier, with an interval counted at its upper end. Column j is the chance of the cells before j.
        is_open = (self.last == n_cells - 1) & (self.first < self.last)
        leaving = table(np.where(is_open, np.maximum(self.first - 1, 0), self.last), self.weight)
        at_risk = table(self.entry, self.weight).cumsum(axis=1) - leaving.cumsum(axis=1) + leaving
        hazard = _ratio(table(self.last, self.weight * ~is_open), at_risk).clip(0, 1)
        self.below = np.pad(1 - (1 - hazard).cumprod(axis=1), [(0, 0), (1, 0)])
        self.below[:, -1] = 1

    def by_group(self, values: Floats) -> Floats:
        return _sums(self.group, values, self.n_groups)

    def at(self, tau: float) -> Floats:
        """Each row's chance of lying below the edge nearest to its group's quantile, less what was expected of it.

        A group's scores have mean 0 and variance 1, or are all 0 if no edge divides its rows.
        """
        divides = (self.below > 1e-9) & (self.below < 1 - 1e-9)
        edge = np.where(divides, np.abs(self.below - tau), np.inf).argmin(axis=1)
        share = self.below[np.arange(self.n_groups), edge][self.group]

        def chance(start: Floats, end: Floats) -> Floats:
            return _ratio(np.clip(share, start, end) - start, end - start)

        start, end, entered = (self.below[self.group, at] for at in (self.first, self.last + 1, self.entry))
        scores = chance(start, end) - chance(entered, np.ones_like(entered))
        scores -= self.by_group(self.weight * scores)[self.group]
        variance = self.by_group(self.weight * scores**2)
        return scores * _ratio(np.ones_like(variance), np.sqrt(variance) * (variance > 1e-20))[self.group]


class _Strata:
    """The pairs of a group and a stratum, for parts of the table that each lie in one such pair."""

    def __init__(self, group: Ints, stratum: Ints) -> None:
        self.pair, self.group, self.stratum = _pairs(group, stratum)

    def variance(self, totals: Floats, squares: Floats, sizes: Floats, n_groups: int) -> Floats:
        """The usual variance of each group's total, from ``sizes`` independent units in each stratum."""
        n = sizes[self.stratum]
        spread = _sums(self.pair, squares) - _sums(self.pair, totals) ** 2 / n
        return _sums(self.group, spread * n / np.maximum(n - 1, 1), n_groups).clip(0)


class _Clusters:
    """The part of each group that lies in each cluster."""

    def __init__(self, scores: _Scores, units: Units) -> None:
        self.n_groups = scores.n_groups
        self.part, self.group, self.cluster = _pairs(scores.group, scores.unit)
        self.sizes = np.bincount(units.stratum).astype(np.float64)
        self.stratum_of = units.stratum
        self.strata = _Strata(self.group, units.stratum[self.cluster])
        share, squares = (_sums(self.part, part) for part in (scores.weight, scores.squares))
        self.number = np.bincount(self.group, minlength=self.n_groups)
        if self.number.max() < 2:
            raise ValueError(
                "Each group lies in a single cluster, which is too few for any interval. If you want the quantiles "
                "of these very clusters, leave out `cluster`."
            )
        self.typical_size = _ratio(self.by_group(share**2), self.by_group(squares), 1.0).clip(1)
        n = self.sizes[units.stratum[self.cluster]]
        # A large cluster pulls the estimate towards itself. This is Bell and McCaffrey's correction for that.
        self.leverage = np.maximum(_ratio((n - 1) / n, (1 - share) * (self.number > 1)[self.group]), 1)
        self.freedom = np.minimum(self.by_group(1 - 1 / n), (self.number - 1).clip(0))
        self.most_freedom = self.sizes.sum() - len(self.sizes)
        self.cuts_across = bool(np.bincount(self.cluster).max() > 1)

    def by_group(self, values: Floats) -> Floats:
        return _sums(self.group, values, self.n_groups)

    def effects(self, totals: Floats, independent: Floats) -> tuple[Floats, Floats]:
        """Each group's design effect, drawn towards what the table's correlation predicts, and its factor for t."""
        adjusted = totals * np.sqrt(self.leverage)
        own = _ratio(self.strata.variance(adjusted, adjusted**2, self.sizes, self.n_groups), independent)
        excess, correlation, freedom = self.typical_size - 1, 0.0, self.freedom * (independent > 0)
        for _ in range(3):  # The weights depend on the correlation, and settle at once.
            weights = freedom * excess / (1 + correlation * excess) ** 2
            # If nothing shows the correlation, a cluster counts as one row.
            correlation = float(_ratio(weights @ (own - 1), weights @ excess, 1.0).clip(0, 1))
        others = freedom.sum() - freedom
        borrowed = others * _BORROWED_FREEDOM / (others + _BORROWED_FREEDOM)
        expected = 1 + correlation * excess
        effect = expected + _ratio(freedom, freedom + borrowed) * (own - expected)
        # Only the part of the variance that comes from pairs of rows is uncertain.
        freedom = _ratio(np.minimum(freedom + borrowed, self.most_freedom), excess / self.typical_size, 1e15)
        return effect, _t_factor(freedom)

    def shared_variance(self, totals: Floats, weights: Floats) -> float:
        """The mean covariance between two groups' totals, with these weights on the groups."""
        totals = totals * weights[self.group]
        together = _sums(self.cluster, totals, len(self.stratum_of))
        whole = _Strata(np.zeros_like(self.stratum_of), self.stratum_of)
        covariances = whole.variance(together, together**2, self.sizes, 1).sum()
        covariances -= self.strata.variance(totals, totals**2, self.sizes, self.n_groups).sum()
        return float(_ratio(covariances, weights.sum() ** 2 - weights @ weights).clip(0))


def estimate_worth(tally: pd.DataFrame, units: Units, shape: tuple[int, int]) -> Worth:
    """What the rows are worth, as factors on Kish's effective size. ``shape`` is that of the counts."""
    scores = _Scores(tally, shape)
    stratum = units.stratum[scores.unit]
    rows = _sums(stratum, scores.rows, len(units.strata))
    if not units.are_clusters:
        units.check_sizes(rows, "row")
    strata = _Strata(scores.group, stratum)
    clusters = _Clusters(scores, units) if units.are_clusters else None
    kish = scores.by_group(scores.squares)  # the variance of a mean at Kish's effective size
    total, within = np.ones((2, shape[0], len(LEVELS)))
    shared = np.zeros(len(LEVELS))
    for index, tau in enumerate(LEVELS):
        score = scores.at(tau)
        independent = strata.variance(scores.weight * score, scores.squares * score**2, rows, shape[0])
        independent *= 1 - 1 / max(rows.sum(), 2)  # The scores' overall variance is known to be 1.
        # The rows on the quantile's far side show how far strata and weights take the variance from Kish's.
        seen = _ratio(np.ones_like(kish), kish) * min(tau, 1 - tau) * (independent > 0)
        variance = kish + seen / (seen + _BORROWED_FREEDOM) * (independent - kish)
        apart = variance
        if clusters is not None:
            totals = _sums(clusters.part, scores.weight * score)
            # The clusters' variance allows for the estimated mean, so that of the rows must too.
            effect, t_factor = clusters.effects(totals, _ratio(independent, 1 - kish))
            weights = _ratio(independent > 0, variance * effect.clip(1))
            common = clusters.shared_variance(totals, weights) if clusters.cuts_across else 0.0
            common *= common * weights.sum() > _NEGLIGIBLE
            # Clusters are taken never to make rows worth more than independent ones.
            apart = np.maximum((variance * effect - common) * t_factor, variance)
            variance = np.maximum(variance * effect * t_factor, variance)
            shared[index] = common * _t_factor(clusters.most_freedom)
        total[:, index], within[:, index] = _ratio(kish, variance, 1.0), _ratio(kish, apart, 1.0)
    return Worth(total, within, shared, clusters is not None and clusters.cuts_across)
