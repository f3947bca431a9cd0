"""The numbers that set the default priors. docs/defaults.md gives the rules, and docs/calibration.md the outcome."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple


class Tuning(NamedTuple):
    """Most trade coverage against the width of intervals, and were set on the calibration study's tuning families."""

    # The pooled distribution
    pooled_rows: float = 10.0  # a group counts as at most this many rows
    knot_spacing: float = 0.5  # of the smoothed distribution function, in normal scores
    gross_distance: float = 20.0  # a lone value this many ranges beyond the rest is ignored
    largest_score: float = 2.5  # normal scores are capped here when groups are compared
    # The common α. Its total is least_mass + mass_per_odds (1 − ρ) / ρ, if ρ of the variance is between groups.
    heavy_share: float = 0.12  # the share of the pooled distribution that is made twice as wide
    flat_share: float = 0.04  # the share that is uniform over the support
    least_mass: float = 0.8
    mass_per_odds: float = 2.1
    most_mass: float = 60.0  # more would hide the one group that differs
    lone_share: float = 0.3  # ρ for a table of one group
    # The variance of the groups' quantiles, in normal scores, is the sum of these terms and one for spread.
    least_variance: float = 0.01
    location_variance: float = 1.25  # times ρ
    few_groups_variance: float = 1.2  # divided by the number of groups to the power 1.5
    few_rows_variance: float = 100.0  # divided by the cube of the number of rows
    # Layers of bumps in π: width and spacing in standard deviations of those quantiles, bumps to a side, and share.
    layers: tuple[tuple[float, ...], ...] = ((0.3, 0.45, 5, 0.1), (0.6, 0.6, 3, 0.42), (1.0, 0.4, 1, 0.42))
    wide_share: float = 0.06  # the share of a further layer of wide bumps, for outlying groups
    least_wide_weight: float = 0.2  # of a distant wide bump, relative to the central one
    score_per_log: float = 0.7  # across gaps in the data, scores rise this much per unit of log distance
    smooth_mass: float = 2.0  # how many groups the prior on a smooth π is worth
    dirichlet_mass: float = 20.0  # the same for the paper's π
    # The least that a table must have for shapes to be learned. With less, intervals would be too short.
    fewest_groups: int = 8
    fewest_cells: int = 4
    fewest_further_rows: int = 150  # beyond each group's first
    # Fitting the family of shapes
    shape_rows: float = 60.0  # a group counts as at most this many rows
    misfit_groups: float = 0.02  # the prior share of groups that the family does not describe
    wild_rows: float = 0.003  # the same for rows
    h_sds: tuple[float, ...] = (0.5, 0.7, 0.4, 0.3)  # prior standard deviations of the parameters of h
    g_sds: tuple[float, ...] = (0.7,) * 2 + (0.3,) * 9  # of those of g
    spread_sds: tuple[float, ...] = (1.0, 1.0, 1.0, 0.3, 0.7)  # of those of the distribution of μ and σ
    freedoms: tuple[float, float] = (7, 12)  # of Student's t, for the groups' positions and widths
    # From the fitted family to shapes, for G groups
    position_doubt: float = 2.0  # positions are spread by a further share of this / G, for the fit's error
    width_doubt: float = 0.4  # log widths get a further standard deviation of this / √G
    common_share: float = 0.01  # the pooled distribution's share in each shape, which forgives a wild value
    light_share: float = 0.01  # the prior share of a light common α, for a group that rejects every shape
    light_mass: float = 1.0  # the total of that α
    rows_per_mass: float = 2.0  # the tempering K over a shape's mass; more makes intervals too short
    # A shape's mass is 1 / (1 / most_shape_mass + misfit_weight / estimated mass + few_rows_weight / rows).
    most_shape_mass: float = 100.0
    misfit_weight: float = 4.0
    few_rows_weight: float = 3.0
    # Outlying groups. Distances are in the places of `TableStatistics`.
    linear_spreads: float = 3.0  # places turn logarithmic this many standard deviations from the median
    far_spreads: float = 2.5  # the defaults learn nothing from a group whose median is this far out
    reach: float = 4.5  # a usual group's quantile may lie this far beyond the rows
    outlying_share: float = 0.1  # the prior share of outlying groups
    outlying_chance: float = 0.25  # a group this likely to be outlying gets shapes of its own
    outlying_chance_alone: float = 0.8  # the same where no shapes are learned
    outlying_distance: float = 0.7  # the Cauchy scale of their positions, in pooled standard deviations
    outlying_width: float = 0.3  # the Cauchy scale of their log widths
    outlying_widths: float = 1.8  # the largest log ratio of their width to the usual one
    outlying_skew: float = 0.15  # their largest sinh-arcsinh skew
    kept_within: float = 5.0  # a group keeps the copies whose log posterior is within this of its best
    most_kept: int = 50  # but only about this many, since each shape costs time in every group
    least_reached: float = 1e-4  # their quantiles may lie in the cells where a kept copy has this mass
    # Effects of the grouping columns, in standard deviations of the prior without them
    size_evidence: float = 2.5  # group size gets an effect if its slope is this many standard errors
    defiant_share: float = 0.05  # the prior share of groups that ignore their columns
    least_width: float = 0.1  # the least scatter of the quantiles about their effects
    corrections: float = 0.35  # the prior scale of effects beyond those that the shapes show
    few_categories: float = 4.0  # that scale is at least this, divided by a column's number of categories
    kept_width: float = 0.55  # the prior median of the scatter, as a share of what the shapes suggest
    effects_width_doubt: float = 0.4  # the prior standard deviation of its log
    least_shape_widths: tuple[float, float] = (0.25, 0.5)  # `least_width` for shapes' positions and widths
    # Covariates of `learn_shapes`, in standard deviations of the shapes' positions and widths
    unmoved_share: float = 0.02  # the share of each group's prior that ignores the covariates
    bandwidth: float = 0.4  # of the kernel estimate of the shapes' density
    least_scatter: tuple[float, float] = (0.05, 0.4)  # about the regression, so that several shapes remain


_current = ContextVar("tuning", default=Tuning())  # noqa: B039 (a tuple cannot change)
tuning = _current.get


@contextmanager
def retuned(**changes: Any) -> Iterator[None]:
    """Use other numbers inside the block, as the calibration study does."""
    token = _current.set(tuning()._replace(**changes))
    try:
        yield
    finally:
        _current.reset(token)
