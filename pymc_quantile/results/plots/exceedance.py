"""Survival curves beside Kaplan-Meier's."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Labels, Seed, Table
from pymc_quantile.compat import Result
from pymc_quantile.results.estimates import tail_probability
from pymc_quantile.results.opening import read_quantiles
from pymc_quantile.results.plots import canvas
from pymc_quantile.results.selection import read_thresholds

# The default thresholds span the predicted values, but for this share on each side.
_LEFT_OUT = 0.02


def plot_exceedance(
    idata: Result,
    thresholds: ArrayLike | None = None,
    *,
    ci_prob: float = 0.9,
    groups: Labels = None,
    new_data: Table = None,
    tau: float | None = None,
    random_seed: Seed = 0,
    ax: "canvas.Axes | None" = None,
) -> "canvas.Axes":
    """Each group's share of values above a threshold, with a band, beside the Kaplan-Meier curve of its own rows.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `fit` or `regress` returned, or the result of your own model after `attach`.
    thresholds : list, optional
        Where to work out the curves. By default, 50 that span the values that the rows can show.
    groups, new_data : optional
        As for `exceedance`. There may be 8 curves. New rows have no Kaplan-Meier curve.
    tau : float, optional
        The fitted level to rely on. By default, the one nearest to the median.
    ci_prob : float
        The probability of the band at each threshold.
    random_seed : int or Generator, optional
        The same seed gives the same curves.
    ax : Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    Axes

    See Also
    --------
    exceedance

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"days": [3, 5, 8, 8, 9, 13, 21, 30], "died": [1, 1, 0, 1, 1, 0, 1, 0]}
    >>> ax = pmq.plot_exceedance(pmq.fit(table, value="days", event="died", random_seed=1))
    """
    from matplotlib.lines import Line2D

    tail, rng = tail_probability(ci_prob), np.random.default_rng(random_seed)
    quantiles = read_quantiles(idata, groups=groups, new_data=new_data)
    quantiles = quantiles.select(
        tau=quantiles.levels[np.abs(quantiles.levels - 0.5).argmin()] if tau is None else tau
    )
    quantiles.check_one_level()
    if len(quantiles.groups) > canvas.MOST_NAMED:
        raise ValueError(
            f"{len(quantiles.groups):,} curves are too many to tell apart. Choose up to {canvas.MOST_NAMED} with "
            "`groups=`, or for a regression with `new_data=`."
        )
    if thresholds is None:
        values = quantiles.draw_values(200, 5, rng, None).to_numpy()
        low, high = np.quantile(values, [_LEFT_OUT, 1 - _LEFT_OUT]).clip(*quantiles.seen_range)
        thresholds = quantiles.support_names or np.unique(np.linspace(low, high, canvas.N_POINTS))
    limits = np.sort(read_thresholds(thresholds, quantiles)[0], axis=0)
    _, columns = quantiles.shares(limits, tail, rng)
    lower, median, upper = (-np.sort(-columns[name][:, 0], axis=0) for name in ("lower", "median", "upper"))

    ax = canvas.axes_for(ax)
    entries: list[tuple[Any, str]] = []
    for row, name in enumerate(canvas.names_of(quantiles.groups)):
        x, colour = limits[:, row], f"C{row}"
        band = ax.fill_between(x, lower[:, row], upper[:, row], color=colour, alpha=0.2, linewidth=0)
        entries.append(((band, ax.plot(x, median[:, row], color=colour)[0]), name))
        if "sample_share" in columns:
            ax.step(x, columns["sample_share"][:, 0, row], ":", where="mid", color=colour)
    if "sample_share" in columns:
        entries.append((Line2D([], [], color="0.4", linestyle=":"), "Kaplan-Meier"))
    ax.set(ylim=(-0.02, 1.02), ylabel=f"share above, with {100 * ci_prob:g}% band")
    canvas.label_values(ax.xaxis, quantiles, quantiles.title(quantile=False))
    canvas.add_legend(ax, entries, **canvas.corner_or_beside("upper right", len(entries)))
    return ax
