"""Each group's quantile with its interval."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Labels, Table
from pymc_quantile.compat import Result
from pymc_quantile.core.checks import check_whole
from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.grouping import as_categorical
from pymc_quantile.results.blocks import spread_out
from pymc_quantile.results.estimates import PointEstimate, leading
from pymc_quantile.results.opening import read_quantiles
from pymc_quantile.results.plots import canvas
from pymc_quantile.results.plots.marks import Marks, draw_intervals, key_to
from pymc_quantile.results.quantiles import Labelled
from pymc_quantile.results.selection import check_column

_INCHES_PER_LABEL = 0.15
_MOST_COLOURS = 20
_MOST_TICKS = 40


# A legend's label, and the level and the groups that it stands for.
_Series = tuple[str, int, Any]


def _column(shown: Labelled, name: Hashable, argument: str) -> pd.Categorical:
    columns = shown.group_columns
    check_column(columns, name, argument)
    return as_categorical(columns[name])


def _series(shown: Labelled, color_by: Hashable) -> list[_Series]:
    """What gets a colour of its own."""
    if color_by is None:
        return [(f"τ = {value:g}", level, slice(None)) for level, value in enumerate(shown.levels)]
    shown.check_one_level()
    column = _column(shown, color_by, "color_by")
    if len(column.categories) > _MOST_COLOURS:
        raise ValueError(
            f"{color_by!r} has {len(column.categories)} values, and only {_MOST_COLOURS} colours can be told apart. "
            f"Choose some with `groups={{{color_by!r}: [...]}}`."
        )
    return [(name, 0, column.codes == code) for code, name in enumerate(canvas.names_of(column.categories))]


def _colours(n: int) -> list[Any]:
    from matplotlib import colormaps

    paired = colormaps["tab20"](np.r_[0:20:2, 1:20:2])
    return [f"C{number}" if n <= 10 else tuple(paired[number]) for number in range(n)]


def _place_against(ax: "canvas.Axes", column: pd.Categorical, name: Hashable) -> tuple[Floats, float]:
    """Set up the horizontal axis, and return each group's place on it and the least gap between places."""
    values = column.categories
    is_number = values.dtype.kind in "iuf" and values.is_monotonic_increasing
    places = values.to_numpy(np.float64) if is_number else np.arange(len(values), dtype=np.float64)
    gap = np.diff(places).min() if len(places) > 1 else 1.0
    ax.set_xlim(places[0] - 0.6 * gap, places[-1] + 0.6 * gap)
    if not is_number or len(values) <= 12:
        step = -(-len(values) // _MOST_TICKS)
        names = canvas.names_of(values[::step])
        is_crowded = len(names) * max(map(len, names)) > 60
        ax.set_xticks(places[::step], names, rotation=90 * is_crowded, fontsize=8, **canvas.AS_TYPED)
    elif values.dtype.kind != "f":
        ax.locator_params(axis="x", integer=True)
    ax.set_xlabel(str(name), **canvas.AS_TYPED)
    return places[column.codes], gap


def _legend_place(n_groups: int, is_busy: bool, sort: bool) -> dict[str, Any]:
    """Many sorted intervals leave a corner free. Others may leave none."""
    if is_busy:
        return canvas.BESIDE
    if sort and n_groups > _MOST_TICKS:
        return {"loc": "lower right"}
    return {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2, "frameon": False}


def _chosen(estimates: Floats, sort: bool, top: int | None) -> Any:
    order = np.argsort(-estimates, kind="stable")
    if top is not None:
        count = check_whole(abs(top) if isinstance(top, int | np.integer) else top, "top")
        order = order[:count] if top > 0 else order[-count:]
    return order if sort else np.sort(order)


def _label_groups(ax: "canvas.Axes", shown: Labelled, n_groups: int) -> None:
    n_shown = len(shown.groups)
    # On the user's own axes, the names shrink to fit. An inch has 72 points.
    size = min(8.0, 72 * ax.bbox.height / ax.figure.dpi / n_shown)
    ax.set_yticks(np.arange(n_shown), canvas.names_of(shown.groups), fontsize=max(size, 1), **canvas.AS_TYPED)
    ax.set_ylim(n_shown - 0.4 + 0.005 * n_shown, -0.6 - 0.005 * n_shown)
    note = f" ({n_shown} of {n_groups:,} drawn)" if n_shown < n_groups else ""
    name = ", ".join("row" if own is None else str(own) for own in shown.index.names)
    ax.set_ylabel(name + note, **canvas.AS_TYPED)


def plot_intervals(
    idata: Result,
    *,
    ci_prob: float = 0.9,
    groups: Labels = None,
    new_data: Table = None,
    tau: ArrayLike | None = None,
    sort: bool = True,
    point_estimate: PointEstimate = None,
    against: Hashable = None,
    color_by: Hashable = None,
    top: int | None = None,
    var_name: str | None = None,
    ax: "canvas.Axes | None" = None,
) -> "canvas.Axes":
    """Each group's estimate and interval.

    A hollow mark is an answer that `summary` flags as ``prior_driven``, and a square one that the rows place only
    within a bucket. An open arrowhead is an end that the rows do not bound, and one on the frame is an
    interval that runs past it, as an infinite one does. Every group that is drawn is named, and the
    figure grows to fit them. Of more than 500, an even selection is drawn.

    Parameters
    ----------
    idata : InferenceData, DataTree or DataArray
        What `fit`, `regress`, ``pm.sample`` or `quantile_posterior` returned.
    groups, tau : optional
        One group or level, or a list. All by default; at most 8 levels.
    sort : bool
        Whether the largest estimate comes first. Otherwise the groups keep their order.
    point_estimate : {"mean", "median"}, optional
        By default the mean, but the median for ordered categories, and where a mean lies outside its interval.
    against : str, optional
        A grouping column for the horizontal axis. The intervals then stand upright.
    color_by : str, optional
        A grouping column, with up to 20 values, that gives the colours. It needs one level of ``tau``.
    top : int, optional
        Draw only this many groups, those with the largest estimates; if negative, those with the smallest.
    ax : Axes, optional
        Where to draw. By default, a new figure.
    ci_prob, new_data, var_name
        As for `summary`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 9 + ["b"] * 9, "score": [*range(9), *range(20, 29)]}
    >>> ax = pmq.plot_intervals(pmq.fit(table, value="score", group="team", tau=0.5, random_seed=1))
    """
    from matplotlib.lines import Line2D

    quantiles = read_quantiles(idata, var_name, groups=groups, tau=tau, new_data=new_data)
    n_levels, n_groups = len(quantiles.levels), len(quantiles.groups)
    canvas.check_few_levels(quantiles, ", or use `plot_quantile_function`")
    estimates, name = leading(quantiles, quantiles.estimates(ci_prob, detail="bare"), point_estimate)
    # An open estimate counts as the furthest of the finite ones.
    finite = estimates[np.isfinite(estimates)]
    heights = estimates.clip(finite.min(initial=0), finite.max(initial=0)) + np.isposinf(estimates)
    order = spread_out(_chosen(heights.mean(axis=0), sort, top), canvas.MOST_GROUPS)
    shown = quantiles.take(order)
    marks = Marks.of(shown.estimates(ci_prob), estimates[:, order], name)
    series = _series(shown, color_by)
    upright = against is not None
    limits = canvas.view_limits(marks.estimate, np.stack([marks.lower, marks.upper]))

    if upright:
        column = _column(shown, against, "against")
        ax = canvas.axes_for(ax, (8.0, 4.8))
        ax.set_ylim(limits)
        places, gap = _place_against(ax, column, against)
        size = float(np.clip(400 / len(column.categories) / len(series), 2.5, 5))
        if len(order) < n_groups:
            ax.set_title(f"{len(order)} of {n_groups:,} groups", fontsize="medium")
    else:
        inches = 1.3 + 0.15 * n_levels + _INCHES_PER_LABEL * len(order) * max(1, n_levels / 2)
        ax = canvas.axes_for(ax, (7.0, max(2.4, inches)))
        ax.set_xlim(limits)
        _label_groups(ax, shown, n_groups)
        places = np.arange(len(order), dtype=np.float64)
        gap = float(color_by is None)
        size = float(np.clip(60 * ax.bbox.height / ax.figure.dpi / len(order), 2.2, 5))
    entries: list[tuple[Any, str]] = []
    for number, ((label, level, members), colour) in enumerate(
        zip(series, _colours(len(series)), strict=True)
    ):
        at = places[members] + 0.6 * gap * (number - (len(series) - 1) / 2) / len(series)
        draw_intervals(ax, marks.take(level, members), at, colour, size, upright)
        has_order = upright and (column.ordered or column.categories.dtype.kind in "iufmM")
        if has_order and len(np.unique(at)) == len(at):
            ax.plot(np.sort(at), marks.estimate[level, members][at.argsort()], color=colour, linewidth=0.7)
        if len(series) > 1:
            entries.append((Line2D([], [], color=colour, marker="o"), label))
    entries += key_to(marks, "C0" if len(series) == 1 else "0.4", upright)
    canvas.add_legend(ax, entries, **_legend_place(len(order), upright or color_by is not None, sort))
    text = ("\n" if upright else ": ").join([shown.title(), f"{name} and {100 * ci_prob:g}% interval"])
    canvas.label_values(ax.yaxis if upright else ax.xaxis, shown, text)
    ax.grid(axis="y" if upright else "x", alpha=0.3)
    return ax
