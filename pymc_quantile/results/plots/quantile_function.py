"""Each group's quantile against the level."""

from typing import Any

import numpy as np

from pymc_quantile.aliases import Labels, Table
from pymc_quantile.compat import Result
from pymc_quantile.results.estimates import PointEstimate, leading
from pymc_quantile.results.opening import read_quantiles
from pymc_quantile.results.plots import canvas
from pymc_quantile.results.plots.marks import Marks, draw_points, key_to


def plot_quantile_function(
    idata: Result,
    *,
    ci_prob: float = 0.9,
    groups: Labels = None,
    new_data: Table = None,
    monotone: bool = False,
    point_estimate: PointEstimate = None,
    var_name: str | None = None,
    ax: "canvas.Axes | None" = None,
) -> "canvas.Axes":
    """Each group's estimate against the level, with a band that holds level by level.

    Up to 8 groups are named and get bands. Of more, the lowest, the middle and the highest do, and the rest
    are grey. Their flags are marked as in `plot_intervals`.

    Parameters
    ----------
    idata : InferenceData, DataTree or DataArray
        A result with several levels, from ``tau=[...]``.
    ci_prob, groups, new_data, monotone, var_name
        As for `summary`.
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
        raise ValueError(
            "A quantile function needs several levels. Fit with a list, as `tau=[0.1, 0.5, 0.9]`."
        )
    by_level = np.argsort(quantiles.levels)
    levels = quantiles.levels[by_level]
    estimates, kind = leading(quantiles, quantiles.estimates(ci_prob, monotone, "bare"), point_estimate)
    heights = estimates.mean(axis=0)
    named = canvas.named_groups(heights)
    marks = Marks.of(quantiles.take(named).estimates(ci_prob, monotone), estimates[:, named], kind)

    ax = canvas.axes_for(ax)
    ends = np.concatenate([marks.lower, marks.upper, estimates[:, canvas.drawn_groups(heights)]], axis=1)
    limits = canvas.view_limits(estimates, ends)
    ax.set_ylim(limits)
    entries: list[tuple[Any, str]] = []
    for number, name in enumerate(canvas.names_of(quantiles.groups[named])):
        own = marks.take(by_level, number)
        colour = f"C{number}"
        lower, upper = np.clip([own.lower, own.upper], *limits)
        band = ax.fill_between(levels, lower, upper, color=colour, alpha=0.2, linewidth=0, zorder=2)
        (line,) = ax.plot(levels, own.estimate, color=colour, zorder=2.8)
        draw_points(ax, own, levels, colour, 4.5 if len(levels) <= 25 else 2.5, upright=True)
        entries.append(((band, line), name))
    if len(others := np.setdiff1d(canvas.drawn_groups(heights), named)):
        curves = [np.column_stack([levels, mean]) for mean in estimates[by_level].T[others]]
        entries.append(canvas.draw_others(ax, curves, len(heights) - len(named)))
    ax.set_xlabel("level τ")
    canvas.label_values(ax.yaxis, quantiles, quantiles.title())
    entries += key_to(marks, "0.4", upright=True)
    place = canvas.corner_or_beside("upper left", len(entries))
    canvas.add_legend(
        ax, entries, title=f"{kind} and {100 * ci_prob:g}% band", title_fontsize="small", **place
    )
    return ax
