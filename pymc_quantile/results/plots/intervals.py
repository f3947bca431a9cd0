"""Each group's quantile with its interval."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Labels
from pymc_quantile.compat import Result
from pymc_quantile.results.estimates import Columns, estimate, tail_probability
from pymc_quantile.results.flags import flag_columns
from pymc_quantile.results.plots import canvas
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.reading import read_posterior

_INCHES_PER_LABEL = 0.15
_MOST_INCHES = 16.0


def _draw_level(ax: "canvas.Axes", row: Columns, heights: Any, colour: str, size: float) -> None:
    ax.hlines(heights, row["lower"], row["upper"], colors=colour, linewidth=size / 3, alpha=0.75)
    faces = ["white" if hollow else colour for hollow in row["prior_driven"]]
    ax.scatter(row["mean"], heights, size**2, faces, edgecolors=colour, linewidths=size / 5, zorder=3)
    left, right = ax.get_xlim()
    for limit, beyond, marker in ((left, row["lower"] < left, "<"), (right, row["upper"] > right, ">")):
        if beyond.any():
            at = np.full(beyond.sum(), limit)
            ax.plot(at, heights[beyond], marker, color=colour, markersize=size, clip_on=False)


def _label_groups(ax: "canvas.Axes", shown: Posterior, n_groups: int) -> None:
    n_shown = len(shown.groups)
    inches = ax.bbox.height / ax.figure.dpi
    step = int(np.ceil(n_shown / max(1, 1.45 * inches / _INCHES_PER_LABEL)))
    ticks = np.arange(0, n_shown, step)
    ax.set_yticks(ticks, canvas.names_of(shown.groups[ticks]), fontsize=8, **canvas.AS_TYPED)
    ax.set_ylim(n_shown - 0.4 + 0.005 * n_shown, -0.6 - 0.005 * n_shown)
    notes = [f"{n_shown} of {n_groups:,} drawn"] * (n_shown < n_groups) + [f"1 in {step} named"] * (step > 1)
    ax.set_ylabel(f"{shown.groups.name}" + (f" ({', '.join(notes)})" if notes else ""), **canvas.AS_TYPED)


def plot_intervals(
    idata: Result,
    *,
    ci_prob: float = 0.9,
    groups: Labels = None,
    tau: ArrayLike | None = None,
    sort: bool = True,
    var_name: str | None = None,
    ax: "canvas.Axes | None" = None,
) -> "canvas.Axes":
    """Each group's posterior mean and interval.

    A hollow mark is an answer that `summary` flags as ``prior_driven``. An arrowhead is an interval that runs
    past the axis. Groups are named as space allows; of more than 500, an even selection is drawn.

    Parameters
    ----------
    idata : InferenceData, DataTree or DataArray
        What `fit`, ``pm.sample`` or `quantile_posterior` returned.
    ci_prob : float
        The intervals' probability.
    groups, tau : optional
        One group or level, or a list. All by default; at most 8 levels.
    sort : bool
        Whether the largest mean comes first. Otherwise the groups keep their order.
    var_name : str, optional
        The variable that holds the quantiles, if it is not ``beta`` or ``k``.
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
    from matplotlib.lines import Line2D

    posterior = read_posterior(idata, var_name).select(groups, tau)
    n_levels, n_groups = len(posterior.levels), len(posterior.groups)
    if n_levels > canvas.MOST_NAMED:
        raise ValueError(
            f"{n_levels} levels are too many to tell apart. Choose up to {canvas.MOST_NAMED} with `tau=`, "
            "or use `plot_quantile_function`."
        )
    columns = estimate(posterior, ci_prob)
    order = np.argsort(-columns["mean"].mean(axis=0), kind="stable") if sort else np.arange(n_groups)
    order = canvas.spread_out(order, canvas.MOST_GROUPS)
    shown, columns = posterior.take(order), {name: values[:, order] for name, values in columns.items()}
    columns["prior_driven"] = np.zeros(columns["mean"].shape, bool)
    if shown.data is not None:
        columns |= flag_columns(shown.data, shown.levels, columns, tail_probability(ci_prob))

    inches = 1.3 + _INCHES_PER_LABEL * len(order) * max(1, n_levels / 2)
    ax = canvas.axes_for(ax, (7.0, max(2.2, inches if inches <= _MOST_INCHES else 0.7 * _MOST_INCHES)))
    ax.set_xlim(canvas.view_limits(columns["mean"], np.stack([columns["lower"], columns["upper"]])))
    size = float(np.clip(60 * ax.bbox.height / ax.figure.dpi / len(order), 2.2, 5))
    entries = []
    for level, value in enumerate(shown.levels):
        heights = np.arange(len(order)) + 0.6 * (level - (n_levels - 1) / 2) / n_levels
        _draw_level(
            ax,
            {name: part[level] for name, part in columns.items() if part.ndim == 2},
            heights,
            f"C{level}",
            size,
        )
        if n_levels > 1:
            entries.append((Line2D([], [], color=f"C{level}", marker="o"), f"τ = {value:g}"))
    if columns["prior_driven"].any():
        hollow = Line2D([], [], color="C0" if n_levels == 1 else "0.4", marker="o", markerfacecolor="white")
        entries.append((hollow, "rests on the prior"))
    canvas.add_legend(ax, entries, loc="lower right" if sort else "best")
    _label_groups(ax, shown, n_groups)
    ax.set_xlabel(f"{canvas.value_label(shown)}: mean and {100 * ci_prob:g}% interval", **canvas.AS_TYPED)
    ax.grid(axis="x", alpha=0.3)
    return ax
