"""From a tabulation to what a likelihood takes: the counts that integrate out, and the rows that are sampled."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_quantile.core.compiled import Ints, Mask
from pymc_quantile.core.group_counts import GroupCounts, Intervals
from pymc_quantile.data.reading.faults import name_groups
from pymc_quantile.data.tabulation import CensoredRows, Tabulation

NOT_IMPUTED = (
    "`impute=True` cannot be combined with `survey_weight`, `cluster` or `strata`. Leave `impute` out."
)


def _entered(data: Tabulation) -> NDArray[Any]:
    return np.broadcast_to(0, data.counts.shape) if data.entered is None else data.entered


def sampled_groups(data: Tabulation) -> Mask:
    """The groups whose censored rows do not integrate out: those with noisy readings, or with ranges that cross."""
    rows = data.censored
    n_groups, n_cells = data.counts.shape
    if rows.likelihood is not None or not len(rows):
        return np.bincount(rows.group, minlength=n_groups) > 0
    # An entry is a range from its cell to the top.
    entering, cell = np.nonzero(_entered(data))
    group, first = np.append(rows.group, entering), np.append(rows.first, cell)
    last = np.append(rows.last, np.full(len(cell), n_cells - 1))
    return Intervals.of(group, first, last, np.ones(len(group)), n_cells).crossing(n_groups)


def _refuse_to_sample(data: Tabulation, is_sampled: Mask, impute: bool) -> None:
    """Sampled rows are whole values, each free to lie anywhere in its bounds."""
    rows = data.censored
    reason = "intervals that overlap, neither holding the other, or noisy readings"
    if (refused := is_sampled & _entered(data).any(axis=1)).any():
        if impute:
            raise ValueError("`impute=True` cannot be combined with `entry`. Leave `impute` out.")
        raise ValueError(
            f"`entry` cannot be integrated out in {name_groups(data.groups[refused])}, where an entry lies inside "
            f"an interval or below a detection limit, or there are {reason}. Entry works with right-censoring, "
            "and with intervals on a common schedule that the entries share. Move each entry up to the next time "
            "on that schedule, keeping only the rows that were still going then."
        )
    is_fractional = np.bincount(rows.group, rows.weight % 1, len(is_sampled)) > 0
    is_fractional[is_sampled] |= (data.counts[is_sampled] % 1).any(axis=1)
    if (refused := is_sampled & is_fractional).any():
        if impute:
            raise ValueError(NOT_IMPUTED)
        raise ValueError(
            f"`survey_weight`, `cluster` and `strata` cannot be combined with {reason}, as in "
            f"{name_groups(data.groups[refused])}. Widen the intervals to a common set of bands."
        )


def count_rows(data: Tabulation, chosen: Mask, cells: Ints) -> NDArray[Any] | int:
    """The weights of the chosen censored rows, by group and by their entry in ``cells``. No rows take no memory."""
    if not chosen.any():
        return 0
    rows = data.censored
    out = np.zeros(data.counts.shape, rows.weight.dtype)
    np.add.at(out, (rows.group[chosen], cells[chosen]), rows.weight[chosen])
    return out


def group_counts(data: Tabulation, impute: bool = False) -> tuple[GroupCounts, CensoredRows]:
    """The counts, and the rows of `sampled_groups` in the order of their groups.

    ``impute`` samples all censored rows. Any that could integrate out stay in the counts too.
    """
    rows = data.censored
    is_sampled = sampled_groups(data)
    is_latent = is_sampled[rows.group] | impute
    if is_latent.any():
        _refuse_to_sample(data, np.bincount(rows.group[is_latent], minlength=len(is_sampled)) > 0, impute)
    is_counted = ~is_sampled[rows.group]
    reaches_top, reaches_bottom = rows.last == len(data.support) - 1, rows.first == 0
    # A row that spans the support goes with the other rows of its group.
    has_left = np.bincount(rows.group[reaches_bottom & ~reaches_top], minlength=len(is_sampled)) > 0
    is_left = is_counted & reaches_bottom & has_left[rows.group]
    is_right = is_counted & reaches_top & ~is_left
    is_inside = is_counted & ~is_right & ~is_left
    counts = GroupCounts.of(
        data.counts,
        right=count_rows(data, is_right, rows.first),
        left=count_rows(data, is_left, rows.last),
        opened=count_rows(data, is_inside, rows.first),
        closed=count_rows(data, is_inside, rows.last),
        entered=_entered(data),
    )
    if counts.entered.any():
        # From each cell up, no more rows can have entered than there are.
        at_risk = (counts.exact + counts.right + counts.opened - counts.entered)[:, :0:-1].cumsum(axis=1)
        if (refused := (at_risk < -1e-9 * counts.n_rows[:, None]).any(axis=1)).any():
            raise ValueError(
                f"Some rows of {name_groups(data.groups[refused])} may lie below their own `entry`. "
                "Give each such row its entry as its lower bound."
            )
    latent = np.flatnonzero(is_latent)
    latent = latent[np.argsort(rows.group[latent], kind="stable")]
    return counts, rows.take(latent)
