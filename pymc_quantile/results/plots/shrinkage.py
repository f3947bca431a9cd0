"""How far pooling moves each group's estimate."""

from typing import Any

import numpy as np
from scipy.constants import golden

from pymc_quantile.aliases import Labels
from pymc_quantile.compat import Result
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.results.blocks import spread_out
from pymc_quantile.results.empirical import real_rows
from pymc_quantile.results.estimates import PointEstimate, flagged_estimates, leading
from pymc_quantile.results.plots import canvas
from pymc_quantile.results.plots.marks import Marks, key_to
from pymc_quantile.results.reading import read_posterior


def _place_groups(ax: "canvas.Axes", sizes: Ints, means: Floats, n_groups: int) -> Floats:
    """Set up the horizontal axis for these increasing sizes, and return each group's place on it."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

    note = f" ({len(sizes)} of {n_groups:,} groups)" * (len(sizes) < n_groups)
    if sizes[0] == sizes[-1] and len(sizes) > 1:
        label = f"groups of {sizes[0]:,} rows, in order of estimate{note}"
        ax.set(xticks=[], xlim=canvas.padded(-0.5, len(sizes) - 0.5), xlabel=label)
        return means.argsort().argsort().astype(np.float64)
    among_equals = np.arange(len(sizes)) - np.searchsorted(sizes, sizes)
    # Steps of the golden ratio spread groups of one size evenly, with no randomness.
    x = sizes + 0.6 * ((among_equals * golden + 0.5) % 1 - 0.5)
    if sizes[-1] < 10 * sizes[0]:
        ax.set_xlim(canvas.padded(sizes[0] - 0.5, sizes[-1] + 0.5))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    else:
        ax.set(xscale="log", xlim=(x.min() / 1.3, x.max() * 1.3))
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if sizes[-1] < 2000 * sizes[0] else (1,)))
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    ax.set_xlabel(f"rows in the group{note}")
    return x


def plot_shrinkage(
    idata: Result,
    *,
    groups: Labels = None,
    tau: float | None = None,
    point_estimate: PointEstimate = None,
    ax: "canvas.Axes | None" = None,
) -> "canvas.Axes":
    """An arrow from each group's sample quantile to its estimate, against its number of rows.

    A group whose sample quantile is hidden by censoring gets a cross at its estimate, and one that rests on the
    prior a ring. Groups with no rows are left out, and those of one size are set slightly apart. Of more than
    500, a selection is drawn.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `fit` returned, or the result of your own model after `attach`.
    groups : optional
        One group or a list. All by default. Up to 8 are named.
    tau : float, optional
        The level, if the result has several.
    point_estimate, ax
        As for `plot_intervals`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 3 + ["b"] * 9, "score": [1, 5, 6, *range(10, 19)]}
    >>> ax = pmq.plot_shrinkage(pmq.fit(table, value="score", group="team", tau=0.5, random_seed=1))
    """
    from matplotlib.lines import Line2D

    posterior = read_posterior(idata).one_level(tau).select(groups)
    data = posterior.require_data("`plot_shrinkage`")
    sizes = real_rows(data)
    order = canvas.by_size(sizes, "no sample quantile to draw")
    chosen = spread_out(order, canvas.MOST_GROUPS)
    shown = posterior.take(chosen)
    sizes = sizes[chosen]
    columns = flagged_estimates(shown, 0.9)
    estimates, kind = leading(shown, columns, point_estimate)
    marks = Marks.of(columns, estimates, kind).take(0)
    means, sample = marks.estimate, columns["sample_quantile"][0]
    seen = np.isfinite(sample)
    limits = canvas.view_limits(means, np.append(sample[seen], means))
    # An open estimate is drawn on the frame.
    means = np.nan_to_num(means, nan=np.nan, neginf=limits[0], posinf=limits[1])

    ax = canvas.axes_for(ax, (7.0, 4.8))
    x = _place_groups(ax, sizes, means, len(order))
    entries: list[tuple[Any, str]] = []
    up = means > sample
    for moved, colour, head, name in ((up, "C0", "^", "moved up"), (~up, "C3", "v", "moved down")):
        if (at := seen & moved).any():
            ax.vlines(x[at], sample[at], means[at], colors=colour, linewidth=0.8, alpha=0.7)
            ax.plot(x[at], sample[at], "_", color=colour, markersize=4)
            ax.plot(x[at], means[at], head, color=colour, markersize=3.5)
            entries.append((Line2D([], [], color=colour, marker=head, linestyle=""), name))
    if not seen.all():
        entries.append(
            (ax.plot(x[~seen], means[~seen], "x", color="0.3", markersize=4)[0], "no sample quantile")
        )
    if (ringed := marks.prior_driven).any():
        ax.plot(
            x[ringed],
            means[ringed],
            "o",
            color="0.4",
            markerfacecolor="none",
            markersize=8,
            markeredgewidth=0.6,
        )
        entries.append(key_to(marks, "0.4")[0])
    if shown.mixing is not None:
        pi = shown.mixing[:, :, 0].mean(axis=(0, 1))
        points, _ = shown.reach_of_new_group.take(0).for_means(data.support, pi)
        centre = pi[pi > 0] @ points[pi > 0] if kind == "mean" else points[(pi.cumsum()[:-1] < 0.5).sum()]
        label = f"{'mean' if kind == 'mean' else 'median'} of a new group"
        if np.isfinite(centre):
            entries.append((ax.axhline(centre, color="k", linestyle="--", linewidth=1), label))
    if len(chosen) <= canvas.MOST_NAMED:
        for name, *place in zip(canvas.names_of(shown.groups), x, means, strict=True):
            ax.annotate(
                name, (place[0], place[1]), (5, 2), textcoords="offset points", fontsize=8, **canvas.AS_TYPED
            )

    ax.set_ylim(limits)
    canvas.label_values(ax.yaxis, shown, shown.title())
    canvas.add_legend(ax, entries, title=f"sample quantile to posterior {kind}", title_fontsize="small")
    return ax
