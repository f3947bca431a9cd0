"""Every number of the defaults that was chosen by measurement, on the tuning families of the calibration study."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple


class Tuning(NamedTuple):
    """Each comment says what a larger number gains, and then what it costs."""

    # The pooled distribution
    pooled_rows: float = 10.0  # most that a group counts as: less noise; one large group speaks for all
    knot_spacing: float = 0.5  # in normal scores: smoother; blurs humps
    # Ranges beyond which a lone value is ignored: believes more tails; and errors
    gross_distance: float = 20.0
    largest_score: float = 2.5  # in comparing groups: sees their tails; one wild value makes them differ
    # The common α
    heavy_share: float = 0.12  # of twice the width: covers tails; wider intervals
    flat_share: float = 0.04  # even over the support: covers gaps; wider intervals
    least_mass: float = 0.8  # for groups far apart: covers tails; drags them inwards
    most_mass: float = 60.0  # for groups alike: more accurate; hides one that differs
    mass_per_odds: float = 2.1  # of variance within groups: borrows more shape; drags inwards
    # Of variance between groups, taken for a lone one: follows its rows; covers tails less
    lone_share: float = 0.3
    # The bumps of π. A layer has a width, a spacing, a number to a side and a share, in the quantiles' spread.
    layers: tuple[tuple[float, float, int, float], ...] = (
        (0.3, 0.45, 5, 0.1),
        (0.6, 0.6, 3, 0.42),
        (1.0, 0.4, 1, 0.42),
    )
    wide_share: float = 0.06  # for outlying groups: finds them; pulls means outwards
    least_wide_weight: float = 0.2  # of a far bump: the same
    score_per_log: float = 0.7  # across empty stretches: no bump spans one; tails pool less
    least_variance: float = 0.01  # of the quantiles' scores: covers groups alike; pools them less
    location_variance: float = 1.25  # per share of variance between groups: covers; pools less
    few_groups_variance: float = 1.2  # over groups to the power 1.5: covers small tables; pools them less
    few_rows_variance: float = 100.0  # over the cube of all rows: covers the smallest tables; wider intervals
    # How many groups the prior on π is worth: steadier; follows the groups less
    smooth_mass: float = 2.0
    dirichlet_mass: float = 20.0
    # When shapes are learned: safer; fewer tables gain from them
    fewest_groups: int = 8
    fewest_cells: int = 4
    fewest_further_rows: int = 150  # beyond each group's first. With fewer, intervals are too short
    # Fitting their family
    # Most that a group counts as: less noise; a large group's quirks bend all shapes
    shape_rows: float = 60.0
    misfit_groups: float = 0.02  # prior share that the family does not describe: robust; learns less
    wild_rows: float = 0.003  # the same for rows
    # Prior standard deviations of the parameters, by block: follows the data; and their noise
    h_sds: tuple[float, ...] = (0.5, 0.7, 0.4, 0.3)
    g_sds: tuple[float, ...] = (0.7,) * 2 + (0.3,) * 9
    spread_sds: tuple[float, ...] = (1.0, 1.0, 1.0, 0.3, 0.7)
    freedoms: tuple[float, float] = (
        7,
        12,
    )  # of Student's t for position and width: pools more; fewer outliers
    # Shapes for outlying groups
    linear_spreads: float = 3.0  # at which places turn logarithmic: resolves far groups; reaches fewer
    far_spreads: float = (
        2.5  # from which a group teaches nothing: learns tails from more rows; hides near outliers
    )
    reach: float = 4.5  # of a quantile past the attested rows, in places: covers tails; believes wild values
    outlying_share: float = (
        0.1  # their prior share: finds groups that differ a little; wider intervals for others
    )
    outlying_chance: float = 0.25  # of being outlying, from which a group gets any: quicker; misses some
    outlying_chance_alone: float = 0.8  # the same where no shapes are learned
    outlying_distance: float = (
        0.7  # the Cauchy scale of their positions, in spreads: finds far groups; near ones less
    )
    outlying_width: float = 0.3  # that of their log widths: the same
    outlying_widths: float = 1.8  # the largest log ratio to a usual width: finds more spreads; each one less
    outlying_skew: float = 0.15  # covers skewed groups; wider intervals
    # Effects of the grouping columns, in standard deviations of the prior without them
    size_evidence: float = (
        2.5  # standard errors from which size has an effect: fewer false alarms; misses some
    )
    defiant_share: float = 0.05  # of groups that ignore their columns: covers those; wider intervals
    least_width: float = 0.1  # of the quantiles about their effects: covers the shapes' own error; pools less
    corrections: float = (
        0.35  # the prior scale of effects beyond the shapes' own: finds those in one tail; noisier
    )
    few_categories: float = 4.0  # over a column's categories, the least such scale: shrinks less; noisier
    kept_width: float = 0.55  # of the spread that the shapes suggest: covers; pools less
    effects_width_doubt: float = 0.4  # the σ of its log: follows the rows; and their noise
    least_shape_widths: tuple[float, float] = (0.25, 0.5)  # the same for the shapes' positions and widths
    # The light common α beside learned shapes, for a group whose rows reject them all
    light_share: float = 0.01  # its prior share: leaves bad shapes sooner; gains less from good ones
    light_mass: float = 1.0  # its rows' worth: covers tails; follows the rows less
    # From the family to shapes
    position_doubt: float = 2.0  # over the groups, for the fit's own error: covers; wider intervals
    width_doubt: float = 0.4  # over their root: the same
    common_share: float = 0.01  # of the common α in each shape: forgives a wild value; blurs tails
    most_shape_mass: float = 100.0  # however good the fit: borrows more; covers less
    misfit_weight: float = 4.0  # lightens shapes that groups depart from: covers; borrows less
    few_rows_weight: float = 3.0  # lightens shapes that rest on few rows: the same
    # The tempering, over a shape's mass: rows choose firmly; intervals grow too short
    rows_per_mass: float = 2.0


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
