"""Each group's estimate: with its interval, against the level, and against its sample quantile."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.constants import golden

from pymc_quantile.aliases import Labels, Table
from pymc_quantile.compat import Result
from pymc_quantile.core.checks import check_whole
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.results.blocks import spread_out
from pymc_quantile.results.empirical import real_rows
from pymc_quantile.results.estimates import PointEstimate, flagged_estimates, leading
from pymc_quantile.results.open_ends import USUAL_PROB
from pymc_quantile.results.opening import read_quantiles
from pymc_quantile.results.plots import canvas
from pymc_quantile.results.plots.canvas import AS_TYPED, Axes, Canvas, Marks, names_of
from pymc_quantile.results.quantiles import Labelled
from pymc_quantile.results.reading import read_posterior
from pymc_quantile.results.selection import grouping_column


def _place_against(plot: Canvas, column: pd.Categorical) -> tuple[Floats, float]:
    """Set up the horizontal axis, and return each group's place on it and the least gap between places."""
    values = column.categories
    is_number = values.dtype.kind in "iuf" and values.is_monotonic_increasing
    places = values.to_numpy(np.float64) if is_number else np.arange(len(values), dtype=np.float64)
    gap = np.diff(places).min() if len(places) > 1 else 1.0
    plot.ax.set_xlim(places[0] - 0.6 * gap, places[-1] + 0.6 * gap)
    if not is_number or len(values) <= 12:
        plot.name_places(places, values)
    elif values.dtype.kind != "f":
        plot.ax.locator_params(axis="x", integer=True)
    return places[column.codes], gap


def _ranked(estimates: Floats, sort: bool, top: int | None) -> Ints:
    # An open estimate counts as the furthest of the finite ones.
    finite = estimates[np.isfinite(estimates)]
    heights = estimates.clip(finite.min(initial=0), finite.max(initial=0)) + np.isposinf(estimates)
    order = np.argsort(-heights.mean(axis=0), kind="stable")
    if top is not None:
        count = check_whole(abs(top) if isinstance(top, int | np.integer) else top, "top")
        order = order[:count] if top > 0 else order[-count:]
    return spread_out(order if sort else np.sort(order), canvas.MOST_GROUPS)


def _name_groups(ax: Axes, shown: Labelled, n_groups: int) -> float:
    """Set up the vertical axis, and return the size of marks that fit. An inch has 72 points."""
    n_shown = len(shown.groups)
    inches_each = ax.bbox.height / ax.figure.dpi / n_shown
    size = np.clip(72 * inches_each, 1, 8)
    ax.set_yticks(range(n_shown), names_of(shown.groups), fontsize=size, **AS_TYPED)
    ax.set_ylim(n_shown - 0.4 + 0.005 * n_shown, -0.6 - 0.005 * n_shown)
    note = f" ({n_shown} of {n_groups:,} drawn)" if n_shown < n_groups else ""
    name = ", ".join("row" if own is None else str(own) for own in shown.index.names)
    ax.set_ylabel(name + note, **AS_TYPED)
    return float(np.clip(60 * inches_each, 2.2, 5))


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
    ax: Axes | None = None,
) -> Axes:
    """Each group's estimate and interval.

    A hollow mark is an answer that `summary` flags as ``prior_driven``, and a square one that the rows place only
    within a bucket. An open arrowhead is an end that the rows do not bound, and one on the frame is an
    interval that runs past it, as an infinite one does. Every group that is drawn is named, and the
    figure grows to fit them. Of more than 500, an even selection is drawn.

    Parameters
    ----------
    idata, ci_prob, groups, new_data, tau, var_name
        As for `summary`. There may be 8 levels.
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

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 9 + ["b"] * 9, "score": [*range(9), *range(20, 29)]}
    >>> ax = pmq.plot_intervals(pmq.fit(table, value="score", group="team", tau=0.5, random_seed=1))
    """
    quantiles = read_quantiles(idata, var_name, groups=groups, tau=tau, new_data=new_data)
    n_levels, n_groups = len(quantiles.levels), len(quantiles.groups)
    canvas.check_few(n_levels, "levels", "`tau=`, or use `plot_quantile_function`")
    estimates, kind = leading(quantiles, quantiles.estimates(ci_prob, detail="bare"), point_estimate)
    order = _ranked(estimates, sort, top)
    shown = quantiles.take(order)
    marks = Marks.of(shown.estimates(ci_prob), estimates[:, order], kind)
    limits = canvas.view_limits(marks.estimate, np.stack([marks.lower, marks.upper]))
    # What gets a colour of its own: a label, and the level and the groups that it stands for.
    series: list[Any] = [(f"τ = {value:g}", level, slice(None)) for level, value in enumerate(shown.levels)]
    if color_by is not None:
        shown.check_one_level()
        column = grouping_column(shown.group_columns, color_by, "color_by")
        remedy = f"`groups={{{color_by!r}: [...]}}`"
        canvas.check_few(len(column.categories), f"values of {color_by!r}", remedy, 2 * canvas.N_COLOURS)
        series = [(name, 0, column.codes == code) for code, name in enumerate(names_of(column.categories))]

    if against is None:
        inches = 1.3 + 0.15 * (n_levels + len(order) * max(1, n_levels / 2))
        plot = Canvas(ax, (7.0, max(2.4, inches)))
        plot.ax.set_xlim(limits)
        size = _name_groups(plot.ax, shown, n_groups)
        places, gap, joined = np.arange(len(order), dtype=np.float64), float(color_by is None), False
    else:
        column = grouping_column(shown.group_columns, against, "against")
        plot = Canvas(ax, (8.0, 4.8), upright=True)
        plot.ax.set_ylim(limits)
        plot.ax.set_xlabel(str(against), **AS_TYPED)
        places, gap = _place_against(plot, column)
        size = float(np.clip(400 / len(column.categories) / len(series), 2.5, 5))
        joined = bool(column.ordered) or column.categories.dtype.kind in "iufmM"
        if len(order) < n_groups:
            plot.ax.set_title(f"{len(order)} of {n_groups:,} groups", fontsize="medium")
    series = [(name, marks.take(level, members), places[members]) for name, level, members in series]
    plot.intervals(series, gap, size, joined)
    plot.explain(marks, "C0" if len(series) == 1 else "0.4")
    plot.ax.grid(axis="y" if plot.upright else "x", alpha=0.3)
    text = ("\n" if plot.upright else ": ").join([shown.title(), f"{kind} and {100 * ci_prob:g}% interval"])
    if plot.upright or color_by is not None:
        return plot.finish(shown, text, **canvas.BESIDE)
    if sort and len(order) > canvas.MOST_TICKS:  # Many sorted intervals leave a corner free.
        return plot.finish(shown, text, loc="lower right")
    return plot.finish(shown, text, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def plot_quantile_function(
    idata: Result,
    *,
    ci_prob: float = 0.9,
    groups: Labels = None,
    new_data: Table = None,
    monotone: bool = False,
    point_estimate: PointEstimate = None,
    var_name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each group's estimate against the level, with a band that holds level by level.

    Up to 8 groups are named and get bands. Of more, the lowest, the middle and the highest do, and the rest
    are grey. Their flags are marked as in `plot_intervals`.

    Parameters
    ----------
    idata, ci_prob, groups, new_data, monotone, var_name
        As for `summary`. The result needs several levels, from ``tau=[...]``.
    point_estimate, ax
        As for `plot_intervals`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.fit({"score": list(range(40))}, value="score", tau=[0.2, 0.5, 0.8], random_seed=1)
    >>> ax = pmq.plot_quantile_function(idata)
    """
    quantiles = read_quantiles(idata, var_name, groups=groups, new_data=new_data)
    if len(quantiles.levels) < 2:
        raise ValueError("A quantile function needs several levels. Fit a list, as `tau=[0.1, 0.5, 0.9]`.")
    levels, rising = np.sort(quantiles.levels), np.argsort(quantiles.levels)
    estimates, kind = leading(quantiles, quantiles.estimates(ci_prob, monotone, "bare"), point_estimate)
    drawn, named = canvas.choose_curves(estimates.mean(axis=0))
    marks = Marks.of(quantiles.take(named).estimates(ci_prob, monotone), estimates[:, named], kind)

    plot = Canvas(ax, upright=True)
    limits = canvas.view_limits(estimates, np.hstack([marks.lower, marks.upper, estimates[:, drawn]]))
    plot.ax.set(ylim=limits, xlabel="level τ")
    for number, name in enumerate(names_of(quantiles.groups[named])):
        plot.curve(name, levels, marks.take(rising, number), f"C{number}", zorder=2.8)
        plot.points(marks.take(rising, number), levels, f"C{number}", 4.5 if len(levels) <= 25 else 2.5)
    if len(others := np.setdiff1d(drawn, named)):
        curves = [np.column_stack([levels, own]) for own in estimates[rising].T[others]]
        plot.others(curves, len(quantiles.groups) - len(named))
    plot.explain(marks)
    return plot.finish(quantiles, corner="upper left", title=f"{kind} and {100 * ci_prob:g}% band")


def _place_by_size(ax: Axes, sizes: Ints, estimates: Floats, n_groups: int) -> Floats:
    """Set up the horizontal axis for these increasing sizes, and return each group's place on it."""
    note = f" ({len(sizes)} of {n_groups:,} groups)" if len(sizes) < n_groups else ""
    if sizes[0] == sizes[-1] and len(sizes) > 1:
        label = f"groups of {sizes[0]:,} rows, in order of estimate{note}"
        ax.set(xticks=[], xlim=canvas.padded(-0.5, len(sizes) - 0.5), xlabel=label)
        return estimates.argsort().argsort().astype(np.float64)
    # Steps of the golden ratio spread groups of one size evenly, with no randomness.
    among_equals = np.arange(len(sizes)) - np.searchsorted(sizes, sizes)
    x = sizes + 0.6 * ((among_equals * golden + 0.5) % 1 - 0.5)
    if sizes[-1] < 10 * sizes[0]:
        ax.set_xlim(canvas.padded(sizes[0] - 0.5, sizes[-1] + 0.5))
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    else:
        ax.set(xscale="log", xlim=(x.min() / 1.3, x.max() * 1.3))
        ax.locator_params(axis="x", subs=(1, 2, 5) if sizes[-1] < 2000 * sizes[0] else (1,))
        ax.xaxis.set_minor_formatter("")
    ax.xaxis.set_major_formatter("{x:,.10g}")
    ax.set_xlabel(f"rows in the group{note}")
    return x


def plot_shrinkage(
    idata: Result,
    *,
    groups: Labels = None,
    tau: float | None = None,
    point_estimate: PointEstimate = None,
    ax: Axes | None = None,
) -> Axes:
    """An arrow from each group's sample quantile to its estimate, against its number of rows.

    A group whose sample quantile is hidden by censoring gets a cross at its estimate, and one that rests on the
    prior a ring. Groups with no rows are left out, and those of one size are set slightly apart. Up to 8 are named,
    and of more than 500 a selection is drawn.

    Parameters
    ----------
    idata, groups, tau, point_estimate, ax
        As for `plot_intervals`, with one level of a result of `fit`, or of your own model after `attach`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 3 + ["b"] * 9, "score": [1, 5, 6, *range(10, 19)]}
    >>> ax = pmq.plot_shrinkage(pmq.fit(table, value="score", group="team", tau=0.5, random_seed=1))
    """
    posterior = read_posterior(idata).one_level(tau).select(groups)
    data = posterior.require_data("`plot_shrinkage`")
    order = canvas.by_size(real_rows(data), "no sample quantile to draw")
    shown = posterior.take(chosen := spread_out(order, canvas.MOST_GROUPS))
    columns = flagged_estimates(shown, USUAL_PROB)
    [y], kind = leading(shown, columns, point_estimate)
    [sample], [is_ringed] = columns["sample_quantile"], Marks.of(columns).prior_driven
    seen = np.isfinite(sample)
    limits = canvas.view_limits(y, np.append(sample[seen], y))
    y = np.where(np.isinf(y), y.clip(*limits), y)  # An open estimate lies on the frame.

    plot = Canvas(ax, (7.0, 4.8), upright=True)
    x, up = _place_by_size(plot.ax, real_rows(data)[chosen], y, len(order)), y > sample
    for at, colour, head, name in ((seen & up, "C0", "^", "moved up"), (seen & ~up, "C3", "v", "moved down")):
        if at.any():
            plot.ax.vlines(x[at], sample[at], y[at], colors=colour, linewidth=0.8, alpha=0.7)
            plot.ax.plot(x[at], sample[at], "_", color=colour, markersize=4)
            plot.line(name, x[at], y[at], head, color=colour, markersize=3.5)
    if not seen.all():
        plot.line("no sample quantile", x[~seen], y[~seen], "x", color="0.3", markersize=4)
    if is_ringed.any():
        ring = {"color": "0.4", "markerfacecolor": "none", "markersize": 8, "markeredgewidth": 0.6}
        plot.line("rests on the prior", x[is_ringed], y[is_ringed], "o", **ring)
    if shown.mixing is not None:
        pi = shown.mixing[:, :, 0].mean(axis=(0, 1))
        points, _ = shown.reach_of_new_group.take(0).for_means(data.support, pi)
        centre = pi[pi > 0] @ points[pi > 0] if kind == "mean" else points[(pi.cumsum()[:-1] < 0.5).sum()]
        if np.isfinite(centre):
            line = plot.ax.axhline(centre, color="k", linestyle="--", linewidth=1)
            plot.entries.append((line, f"{'mean' if kind == 'mean' else 'median'} of a new group"))
    if len(chosen) <= canvas.MOST_NAMED:
        for name, place in zip(names_of(shown.groups), zip(x, y, strict=True), strict=True):
            plot.ax.annotate(name, place, (5, 2), textcoords="offset points", fontsize=8, **AS_TYPED)
    plot.ax.set_ylim(limits)
    return plot.finish(shown, title=f"sample quantile to posterior {kind}")
