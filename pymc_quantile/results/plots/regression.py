"""A regression's fitted quantile against a covariate, and its coefficients against the level."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_quantile.compat import Result
from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.reading.columns import check_name
from pymc_quantile.data.reading.faults import listing
from pymc_quantile.idata.regression_table import RegressionTable
from pymc_quantile.results.blocks import ENOUGH_DRAWS, FEWER_DRAWS, Columns, join_blocks, spread_out
from pymc_quantile.results.estimates import describe, tail_probability
from pymc_quantile.results.open_ends import with_open_ends
from pymc_quantile.results.plots.canvas import AS_TYPED, N_POINTS, add_legend, axes_for, view_limits
from pymc_quantile.results.plots.marks import Marks, draw_intervals, draw_open_ends
from pymc_quantile.results.quantiles import Labelled
from pymc_quantile.results.regression.averaging import averaged, columns_of, other_columns, rows_with
from pymc_quantile.results.regression.coefficients import coefficients
from pymc_quantile.results.regression.fitted import Fitted, read_fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A curve is averaged over so many of the table's rows. A population's quantile costs more, so it has fewer.
_AVERAGED_ROWS, _POPULATION_ROWS = 200, 12
_MOST_CURVES = 10
_MOST_DOTS = 3000
_MOST_PANELS = 24


def _set_limits(ax: "Axes", marks: Marks, values: Floats, room: float = 0.0) -> None:
    """Show every finite estimate, and the intervals and values but for far ones. ``room`` is a share to add on top."""
    estimates = marks.estimate[np.isfinite(marks.estimate)]
    low, high = view_limits(estimates, np.append([marks.lower, marks.upper], values))
    low, high = estimates.min(initial=low), estimates.max(initial=high)
    if ax.get_yscale() == "log" and low <= 0:
        shown = np.append(marks.lower, values)
        low = 0.9 * shown[shown > 0].min(initial=high)
    ax.set_ylim(low, high + room * (high - low))


def _draw_curve(ax: "Axes", x: Floats, marks: Marks, colour: str, width: float) -> Any:
    """A line in its band, with an arrowhead on each end that the rows do not bound. Returns the line."""
    lower, upper = np.clip([marks.lower, marks.upper], *ax.get_ylim())
    ax.fill_between(x, lower, upper, color=colour, alpha=0.12, linewidth=0)
    [line] = ax.plot(x, marks.estimate, color=colour, linewidth=width)
    draw_open_ends(ax, marks._replace(lower=lower, upper=upper), x, colour, 4, upright=True)
    return line


def _grid(column: pd.Series, is_numeric: bool) -> pd.Series:
    if is_numeric and column.nunique() > 2:
        return column.min() + (column.max() - column.min()) * pd.Series(np.linspace(0, 1, N_POINTS))
    return column.drop_duplicates().sort_values()


def _centile_name(tau: float) -> str:
    """Such as "3rd" or "99.6th"."""
    number = f"{100 * tau:g}"
    is_plain = "." in number or number[-2:-1] == "1"
    return number + ("th" if is_plain else {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th"))


def _curves(
    fitted: Fitted, levels: Floats, settings: list[dict[str, Any]], population: bool, tail: float
) -> Marks:
    """By level and setting."""
    drawn = fitted.select(None, min(FEWER_DRAWS if population else ENOUGH_DRAWS, fitted.n_samples))
    names = [name for name in columns_of(fitted, population) if name not in settings[0]]
    others, weight = other_columns(fitted, names, _POPULATION_ROWS if population else _AVERAGED_ROWS)

    def point(setting: dict[str, Any]) -> Columns:
        rows = rows_with(fitted, others, setting, population)
        # Steps of a fine lattice would only make the curves ragged.
        draws, reach, flags = averaged(rows, weight, drawn, levels, on_lattice=fitted.table.ties.coarse)
        found = describe(draws, tail)
        return flags | (
            with_open_ends(found, reach, draws, 1 / draws.shape[-1]) if fitted.record.is_current else found
        )

    columns = join_blocks(map(point, settings))
    return Marks.of(columns, columns["median"], "median")


def _draw_rows(ax: "Axes", table: RegressionTable, x: str) -> Floats:
    """Exact values as dots, and one-sided bounds as arrowheads. Returns the values."""
    rows = table.rows.take(spread_out(np.arange(len(table.rows.pattern)), _MOST_DOTS))
    at, values = table.design.patterns[x].to_numpy()[rows.pattern], table.in_units(rows.rough)
    kinds = (
        (".", np.isfinite(rows.upper - rows.lower)),
        ("2", np.isinf(rows.upper)),
        ("1", np.isinf(rows.lower)),
    )
    for marker, kind in kinds:
        ax.scatter(
            at[kind], values[kind], s=12, marker=marker, color="0.6", alpha=0.5, linewidths=0.6, zorder=0
        )
    return values


def _name_curves(ax: "Axes", ends: Floats, levels: Floats) -> None:
    """Each curve's centile, beside the frame at the height of its end. Names that would overlap move up."""
    ends = ends.ravel().clip(*ax.get_ylim())
    # An inch has 72 points, and a line of these names takes 9.
    heights = ax.transData.transform(np.column_stack([np.zeros(len(ends)), ends]))[:, 1] * 72 / ax.figure.dpi
    taken = -np.inf
    for place in np.argsort(ends):
        shade, level = divmod(place, len(levels))
        taken = max(taken + 9, heights[place])
        ax.annotate(
            _centile_name(levels[level]),
            (1, ends[place]),
            (3, taken - heights[place]),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            va="center",
            fontsize=8,
            color=f"C{shade}",
        )


def plot_regression(
    idata: Result,
    x: str,
    by: str | None = None,
    *,
    tau: ArrayLike | None = None,
    population: bool = False,
    ci_prob: float = 0.9,
    show_rows: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """The fitted quantile against a covariate, with a band, averaged over the table's other columns.

    Several levels make a centile chart, with each curve named at its end. If the formula has group terms, the title
    says whether the curves are those within one group or over all groups together.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `regress` returned.
    x : str
        A column of the formula. Numbers give a curve, and labels an interval for each.
    by : str, optional
        Another column, with a colour for each of its values, of which there may be ten.
    population : bool
        Whether to draw the quantiles over all groups together, as a reference chart from repeated measures needs.
    ci_prob : float
        The probability in the band. An open arrowhead marks an end that censoring leaves unbounded.
    show_rows : bool
        Whether to show the exact values as dots, and one-sided bounds as small arrowheads, behind a curve.
    tau : float or list of float, optional
        One level or several. All by default.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    See Also
    --------
    plot_coefficients, check_regression

    Examples
    --------
    >>> import numpy as np, pymc_quantile as pmq
    >>> x = np.linspace(0, 1, 200)
    >>> table = {"x": x, "y": x + np.random.default_rng(1).normal(size=200)}
    >>> ax = pmq.plot_regression(pmq.regress("y ~ x", table, tau=0.9, random_seed=1), "x")
    """
    from matplotlib.lines import Line2D

    tail = tail_probability(ci_prob)
    fitted = read_fitted(idata)
    design, table = fitted.design, fitted.table
    population = population and bool(design.group_terms)
    names = columns_of(fitted, population)
    check_name(x, names, "x", "the formula's covariates" if population else "the formula")
    if by is not None:
        check_name(by, [name for name in names if name != x], "by", "the rest of the formula")
    colours = [{}] if by is None else [{by: value} for value in _grid(design.patterns[by], False)]
    if len(colours) > _MOST_CURVES:
        raise ValueError(
            f"`by` has {len(colours):,} values, and a plot can tell {_MOST_CURVES} apart. Leave it out."
        )
    grid = _grid(design.patterns[x], x in design.numeric)
    is_curve = x in design.numeric and len(grid) > 2
    levels = np.array([level.tau for level in fitted.select(tau)])
    settings = [{x: point} | own for own in colours for point in grid]
    marks = _curves(fitted, levels, settings, population, tail)

    ax = axes_for(ax)
    n_entries, middle = len(colours) * len(levels), np.abs(levels - 0.5).argmin()
    # Matplotlib keeps a legend clear of curves, but not of upright intervals, so there it gets room above them.
    room = 0 if is_curve or n_entries == 1 else 0.1 * np.ceil(n_entries / 3)
    _set_limits(ax, marks, _draw_rows(ax, table, x) if is_curve and show_rows else np.empty(0), room)
    legend: list[tuple[Any, str]] = []
    for entry, (shade, level) in enumerate(np.ndindex(len(colours), len(levels))):
        own = marks.take(level, slice(shade * len(grid), (shade + 1) * len(grid)))
        names = [f"{by} = {value}" for value in colours[shade].values()]
        if is_curve:
            line = _draw_curve(ax, grid.to_numpy(), own, f"C{shade}", 1.8 if level == middle else 0.9)
            legend += [(line, name) for name in names if level == middle]
        else:
            draw_intervals(
                ax, own, np.arange(len(grid)) + 0.6 * ((entry + 0.5) / n_entries - 0.5), f"C{entry}", 5, True
            )
            names += [f"τ = {levels[level]:g}"] if len(levels) > 1 else []
            legend += [(Line2D([], [], color=f"C{entry}", marker="o"), ", ".join(names))] if names else []
    if not is_curve:
        ticks = spread_out(np.arange(len(grid)), 30)
        ax.set_xticks(
            ticks, [str(grid.iloc[tick]) for tick in ticks], rotation=90 * (len(grid) > 8), **AS_TYPED
        )
    elif len(levels) > 1:
        ax.margins(x=0)
        _name_curves(ax, marks.estimate[:, len(grid) - 1 :: len(grid)].T, levels)
    if factors := [factor for factor in design.groups if factor not in (x, by)]:
        whose = (
            f"population: over every {', '.join(factors)} together"
            if population
            else f"within one {', '.join(factors)}"
        )
        ax.set_title(whose, fontsize="medium", **AS_TYPED)
    ax.set_xlabel(x, **AS_TYPED)
    labels = Labelled(pd.Index([]), levels, True, value_name=table.value_name, unit=table.unit)
    ax.set_ylabel(labels.title(), **AS_TYPED)
    add_legend(ax, legend, **{} if is_curve else {"loc": "upper center", "ncols": min(n_entries, 3)})
    return ax


def plot_coefficients(
    idata: Result, terms: str | Sequence[str] | None = None, *, ci_prob: float = 0.9
) -> np.ndarray:
    """Each coefficient against the level, with its interval: how an effect changes along the distribution.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `regress` returned, best with several levels.
    terms : str or list of str, optional
        Terms such as ``"arm"``, or coefficients such as ``"arm[old]"``. By default all, of which there may be 24.
    ci_prob : float
        The probability in the intervals. An open arrowhead marks an end that censoring leaves unbounded.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        One for each coefficient.

    See Also
    --------
    coefficients, plot_regression

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.regress("arr_delay ~ origin", pmq.load_flights(), tau=[0.5, 0.9], random_seed=1)
    >>> len(pmq.plot_coefficients(idata, "origin"))
    2
    """
    import matplotlib.pyplot as plt

    fitted = read_fitted(idata)
    design = fitted.design
    labels = []
    for term in design.labels if terms is None else [terms] if isinstance(terms, str) else terms:
        if term not in design.common_terms and term not in design.labels:
            raise ValueError(
                f"`terms` names {term!r}, which is not a term. They are: {listing(design.labels, limit=20)}."
            )
        labels += design.labels[design.common_terms[term].columns] if term in design.common_terms else [term]
    if not 0 < len(labels) <= _MOST_PANELS:
        raise ValueError(
            f"There are {len(labels)} coefficients to draw. Choose 1 to {_MOST_PANELS} with `terms`."
        )

    levels = np.sort(fitted.levels)
    table = coefficients(idata, ci_prob, tau=levels)
    n_columns = min(len(labels), 3 if len(labels) != 4 else 2)
    n_rows = -(-len(labels) // n_columns)
    figure = plt.figure(figsize=(3.0 * n_columns + 0.5, 2.4 * n_rows + 0.3), layout="constrained")
    axes = np.array([figure.add_subplot(n_rows, n_columns, place + 1) for place in range(len(labels))])
    for ax, label in zip(axes, labels, strict=True):
        columns = {name: column.to_numpy() for name, column in table.loc[[label]].items()}
        marks = Marks.of(columns, columns["median"], "median")
        _set_limits(ax, marks, np.zeros(int(label != "Intercept")))
        _draw_curve(ax, levels, marks, "C0", 1.5)
        draw_intervals(ax, marks, levels, "C0", 4, upright=True)
        if label != "Intercept":
            ax.axhline(0, color="0.5", linewidth=0.8, zorder=0)
        ax.set(xlim=(max(levels[0] - 0.1, 0), min(levels[-1] + 0.1, 1)), xlabel="τ")
        ax.set_title(label, fontsize="medium", **AS_TYPED)
    value = fitted.table.value_name
    figure.supylabel(
        f"effect on the quantile of {'log ' if fitted.table.link == 'log' else ''}{value}",
        fontsize="medium",
        **AS_TYPED,
    )
    return axes
