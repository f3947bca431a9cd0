"""A regression's fitted quantile against a covariate, and its coefficients against the level."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_quantile.compat import Result
from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.reading.faults import listing
from pymc_quantile.idata.regression_table import RegressionTable
from pymc_quantile.results.blocks import ENOUGH_DRAWS, FEWER_DRAWS, join_blocks, spread_out
from pymc_quantile.results.estimates import describe, tail_probability
from pymc_quantile.results.open_ends import with_open_ends
from pymc_quantile.results.plots.canvas import AS_TYPED, N_COLOURS, N_POINTS, Axes, Canvas, Marks, view_limits
from pymc_quantile.results.quantiles import Labelled
from pymc_quantile.results.regression.fitted import Fitted, coefficients, read_fitted
from pymc_quantile.results.regression.rows import Rows

# A curve is averaged over so many of the table's rows. A population's quantile costs more, so it has fewer.
_AVERAGED_ROWS, _POPULATION_ROWS = 200, 12
# As many dots and panels as a figure can show.
_MOST_DOTS, _MOST_PANELS = 3000, 24


def _set_limits(ax: Axes, marks: Marks, values: Floats, room: float = 0.0) -> None:
    """Show every finite estimate, and the intervals and values but for far ones. ``room`` is a share to add on top."""
    estimates = marks.estimate[np.isfinite(marks.estimate)]
    low, high = view_limits(estimates, np.append([marks.lower, marks.upper], values))
    low, high = estimates.min(initial=low), estimates.max(initial=high)
    if ax.get_yscale() == "log" and low <= 0:
        shown = np.append(marks.lower, values)
        low = 0.9 * shown[shown > 0].min(initial=high)
    ax.set_ylim(low, high + room * (high - low))


def _curves(fitted: Fitted, levels: Floats, settings: list[Any], population: bool, tail: float) -> Marks:
    """By level and setting."""
    drawn = fitted.select(None, min(FEWER_DRAWS if population else ENOUGH_DRAWS, fitted.n_samples))
    most = _POPULATION_ROWS if population else _AVERAGED_ROWS
    others, weight = fitted.other_columns(settings[0], population, most)
    found = []
    for setting in settings:
        rows = Rows.set_to(fitted, others, setting, population)
        # Steps of a fine lattice would only make the curves ragged.
        draws, reach, flags = rows.averaged(weight, drawn, levels, on_lattice=fitted.table.ties.coarse)
        columns = describe(draws, tail) | flags
        opened = with_open_ends(columns, reach, draws, 1 / draws.shape[-1])
        found.append(opened if fitted.is_current else columns)
    return Marks.of(join_blocks(found))


def _draw_rows(ax: Axes, table: RegressionTable, x: str) -> Floats:
    """Exact values as dots, and one-sided bounds as arrowheads. Returns the values."""
    rows = table.rows.take(spread_out(np.arange(len(table.rows.pattern)), _MOST_DOTS))
    at, values = table.design.patterns[x].to_numpy()[rows.pattern], table.in_units(rows.rough)
    kinds = {".": np.isfinite(rows.upper - rows.lower), "2": np.isinf(rows.upper), "1": np.isinf(rows.lower)}
    for marker, kind in kinds.items():
        ax.scatter(at[kind], values[kind], 12, "0.6", marker=marker, alpha=0.5, linewidths=0.6, zorder=0)
    return values


def _name_curves(ax: Axes, ends: Floats, levels: Floats) -> None:
    """Each curve's centile, such as "3rd" or "99.6th", at the height of its end. Names that would overlap move up."""
    style: Any = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points", "va": "center"}
    ends, taken = ends.ravel().clip(*ax.get_ylim()), -np.inf
    for place in np.argsort(ends):
        shade, level = divmod(place, len(levels))
        number = f"{100 * levels[level]:g}"
        is_plain = "." in number or number[-2:-1] == "1"
        name = number + ("th" if is_plain else {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th"))
        # An inch has 72 points, and a line of these names takes 9.
        height = ax.transData.transform((0, ends[place]))[1] * 72 / ax.figure.dpi
        taken = max(taken + 9, height)
        ax.annotate(name, (1, ends[place]), (3, taken - height), fontsize=8, color=f"C{shade}", **style)


def plot_regression(
    idata: Result,
    x: str,
    by: str | None = None,
    *,
    tau: ArrayLike | None = None,
    population: bool = False,
    ci_prob: float = 0.9,
    show_rows: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The fitted quantile against a covariate, with a band, averaged over the table's other columns.

    Several levels make a centile chart, with each curve named at its end. If the formula has group terms, the title
    says whether the curves are those within one group or over all groups together. An open arrowhead marks an end
    that censoring leaves unbounded.

    Parameters
    ----------
    idata, tau, ci_prob, ax
        As for `plot_intervals`, with a result of `regress` and any number of levels.
    x : str
        A column of the formula. Numbers give a curve, and labels an interval for each.
    by : str, optional
        Another column, with a colour for each of its values, of which there may be ten.
    population : bool
        Whether to draw the quantiles over all groups together, as a reference chart from repeated measures needs.
    show_rows : bool
        Whether to show the exact values as dots, and one-sided bounds as small arrowheads, behind a curve.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np, pymc_quantile as pmq
    >>> x = np.linspace(0, 1, 200)
    >>> table = {"x": x, "y": x + np.random.default_rng(1).normal(size=200)}
    >>> ax = pmq.plot_regression(pmq.regress("y ~ x", table, tau=0.9, random_seed=1), "x")
    """
    tail, fitted = tail_probability(ci_prob), read_fitted(idata)
    design, table = fitted.design, fitted.table
    population = population and bool(design.group_terms)
    fitted.check_column(x, "x", population)
    shades: dict[str, dict[str, Any]] = {"": {}}
    if by is not None:
        fitted.check_column(by, "by", population, without=[x])
        shades = {f"{by} = {own}": {by: own} for own in design.patterns[by].drop_duplicates().sort_values()}
    if len(shades) > N_COLOURS:
        raise ValueError(f"`by` has {len(shades):,} values. Choose a column with up to {N_COLOURS}.")
    grid = design.patterns[x].drop_duplicates().sort_values()
    if is_curve := x in design.numeric and len(grid) > 2:
        grid = grid.min() + (grid.max() - grid.min()) * pd.Series(np.linspace(0, 1, N_POINTS))
    levels = np.array([level.tau for level in fitted.select(tau)])
    settings = [{x: at} | own for own in shades.values() for at in grid]
    marks = _curves(fitted, levels, settings, population, tail)
    marks = marks.take(slice(None), np.arange(len(settings)).reshape(len(shades), len(grid)))

    plot, n_series = Canvas(ax, upright=True), len(shades) * len(levels)
    # Matplotlib keeps a legend clear of curves, but not of upright intervals, so there it gets room above them.
    room = 0 if is_curve or n_series == 1 else 0.1 * np.ceil(n_series / 3)
    values = _draw_rows(plot.ax, table, x) if is_curve and show_rows else np.empty(0)
    _set_limits(plot.ax, marks, values, room)
    series = []
    for shade, level in np.ndindex(len(shades), len(levels)):
        own, name, colour = marks.take(level, shade), list(shades)[shade], f"C{shade}"
        if is_curve:
            name, width = (name, 1.8) if level == np.abs(levels - 0.5).argmin() else ("", 0.9)
            own = plot.curve(name, grid.to_numpy(), own, colour, alpha=0.12, linewidth=width)
            plot.arrowheads(own, grid.to_numpy(), colour, 4)
        else:
            names = [name, f"τ = {levels[level]:g}" if len(levels) > 1 else ""]
            series.append((", ".join(filter(None, names)), own, np.arange(len(grid))))
    if not is_curve:
        plot.intervals(series, 1, 5)
        plot.name_places(np.arange(len(grid), dtype=np.float64), pd.Index(grid, tupleize_cols=False))
    elif len(levels) > 1:
        plot.ax.margins(x=0)
        _name_curves(plot.ax, marks.estimate[..., -1].T, levels)
    if factors := ", ".join(factor for factor in design.groups if factor not in (x, by)):
        whose = f"population: over every {factors} together" if population else f"within one {factors}"
        plot.ax.set_title(whose, fontsize="medium", **AS_TYPED)
    plot.ax.set_xlabel(x, **AS_TYPED)
    labels = Labelled(pd.Index([]), levels, True, value_name=table.value_name, unit=table.unit)
    place: Any = {} if is_curve else {"loc": "upper center", "ncols": min(n_series, 3)}
    return plot.finish(labels, **place)


def plot_coefficients(
    idata: Result, terms: str | Sequence[str] | None = None, *, ci_prob: float = 0.9
) -> np.ndarray:
    """Each coefficient against the level, with its interval: how an effect changes along the distribution.

    Parameters
    ----------
    idata, ci_prob
        As for `coefficients`. An open arrowhead marks an end that censoring leaves unbounded.
    terms : str or list of str, optional
        Terms such as ``"arm"``, or coefficients such as ``"arm[old]"``. By default all, of which there may be 24.

    Returns
    -------
    ndarray of Axes
        One for each coefficient.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.regress("arr_delay ~ origin", pmq.load_flights(), tau=[0.5, 0.9], random_seed=1)
    >>> len(pmq.plot_coefficients(idata, "origin"))
    2
    """
    import matplotlib.pyplot as plt

    fitted, labels = read_fitted(idata), []
    known, common, levels = fitted.design.labels, fitted.design.common_terms, np.sort(fitted.levels)
    for term in known if terms is None else [terms] if isinstance(terms, str) else terms:
        if term not in common and term not in known:
            raise ValueError(f"`terms` names {term!r}, which is not a term. Try {listing(known, limit=20)}.")
        labels += known[common[term].columns] if term in common else [term]
    if not 0 < len(labels) <= _MOST_PANELS:
        raise ValueError(f"There are {len(labels)} coefficients. Choose 1 to {_MOST_PANELS} with `terms`.")

    table = coefficients(idata, ci_prob, tau=levels)
    n_columns = min(len(labels), 3 if len(labels) != 4 else 2)
    n_rows = -(-len(labels) // n_columns)
    figure = plt.figure(figsize=(3.0 * n_columns + 0.5, 2.4 * n_rows + 0.3), layout="constrained")
    for place, label in enumerate(labels):
        plot = Canvas(figure.add_subplot(n_rows, n_columns, place + 1), upright=True)
        marks = Marks.of({name: column.to_numpy() for name, column in table.loc[[label]].items()})
        _set_limits(plot.ax, marks, np.array([] if label == "Intercept" else [0.0]))
        plot.curve("", levels, marks, "C0", alpha=0.12)
        plot.intervals([("", marks, levels)], 0, 4)
        if label != "Intercept":
            plot.ax.axhline(0, color="0.5", linewidth=0.8, zorder=0)
        plot.ax.set(xlim=(max(levels[0] - 0.1, 0), min(levels[-1] + 0.1, 1)), xlabel="τ")
        plot.ax.set_title(label, fontsize="medium", **AS_TYPED)
    figure.supylabel(f"effect on the quantile of {fitted.linked_name}", fontsize="medium", **AS_TYPED)
    return np.array(figure.axes)
