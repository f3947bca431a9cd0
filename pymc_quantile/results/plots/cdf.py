"""The posterior CDF of each group's quantile."""

from typing import Any

import numpy as np

from pymc_quantile.aliases import Labels
from pymc_quantile.compat import Result
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.results.estimates import estimate, flagged_estimates, leading
from pymc_quantile.results.open_ends import Reach
from pymc_quantile.results.plots import canvas
from pymc_quantile.results.plots.marks import Marks, key_to
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.reading import read_posterior


def _curve(
    posterior: Posterior, points: Floats, probability: Floats, reach: Reach, limits: tuple[float, float]
) -> Floats:
    """Vertices of a CDF that jumps at each point, or on binned data rises across each cell. It is level where open."""
    below = probability[points < reach.lowest].sum()
    cdf = below + np.concatenate([[0.0], (probability * (reach.counted(points) == points)).cumsum()])
    x = np.column_stack(posterior.edges(points)).ravel()
    y = np.column_stack([cdf[:-1], cdf[1:]]).ravel()
    return np.column_stack([[min(limits[0], x[0]), *x, max(limits[1], x[-1])], [cdf[0], *y, cdf[-1]]])


def _curves(posterior: Posterior, positions: Ints, limits: tuple[float, float]) -> list[Floats]:
    some = posterior.take(positions)
    rows = [(block.points, row) for block in some.blocks() for row in block.probability[0]]
    reach = some.reach
    return [_curve(posterior, *row, reach.take(0, group), limits) for group, row in enumerate(rows)]


def plot_cdf(
    idata: Result,
    *,
    groups: Labels = None,
    tau: float | None = None,
    var_name: str | None = None,
    ax: "canvas.Axes | None" = None,
) -> "canvas.Axes":
    """The posterior CDF of each group's quantile, and that of a new group if the result has ``pi``.

    Up to 8 groups are named. Of more, the lowest, the middle and the highest are, and the rest are grey.
    A named curve that rests on the prior is dotted, and an open arrowhead marks an end of its 90% interval
    that the rows do not bound. A curve stays level past all that the rows can show.

    Parameters
    ----------
    idata : InferenceData, DataTree or DataArray
        What `fit`, ``pm.sample`` or `quantile_posterior` returned.
    tau : float, optional
        The level, if the result has several.
    groups, var_name
        As for `summary`.
    ax : Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 9 + ["b"] * 9, "score": [*range(9), *range(20, 29)]}
    >>> ax = pmq.plot_cdf(pmq.fit(table, value="score", group="team", tau=0.5, random_seed=1))
    """
    from matplotlib.lines import Line2D

    posterior = read_posterior(idata, var_name).one_level(tau).select(groups)
    middle = estimate(posterior, 0.8)
    estimates = leading(posterior, middle, None)[0][0]
    shown = canvas.drawn_groups(estimates)
    named = canvas.named_groups(estimates)
    columns = flagged_estimates(posterior.take(named), 0.9)
    marks = Marks.of(columns, columns["median"], "median")
    wide = estimate(posterior.take(shown), 0.99)
    low, high = canvas.view_limits(middle["median"][:, shown], np.stack([wide["lower"], wide["upper"]]))
    # A long thin tail must not squash the curves, and no named curve may be out of sight.
    ends = np.nan_to_num([middle["lower"][0, named], middle["upper"][0, named]], neginf=low, posinf=high)
    left, right = ends.min(), ends.max()
    reach = 1.5 * (right - left) or np.inf
    limits = (np.clip(low, left - reach, left), np.clip(high, right, right + reach))

    ax = canvas.axes_for(ax)
    entries: list[tuple[Any, str]] = []
    names = canvas.names_of(posterior.groups[named])
    for number, (name, curve) in enumerate(zip(names, _curves(posterior, named, limits), strict=True)):
        own = marks.take(0, [number])
        style = ":" if own.prior_driven.any() else "-"
        entries.append((ax.plot(*curve.T, style, color=f"C{number}", linewidth=1.8)[0], name))
        for end, is_open, head in (
            (own.lower, own.unbounded_below, "<"),
            (own.upper, own.unbounded_above, ">"),
        ):
            if is_open.any():
                at = np.clip(end, *limits)
                ax.plot(
                    at,
                    np.interp(at, *curve.T),
                    head,
                    color=f"C{number}",
                    markerfacecolor="white",
                    clip_on=False,
                )
    if marks.prior_driven.any():
        entries.append((Line2D([], [], color="0.4", linestyle=":", linewidth=1.8), "rests on the prior"))
    entries += key_to(marks._replace(prior_driven=np.zeros(1, bool), in_bucket=np.zeros(1, bool)), "0.4")
    if len(others := np.setdiff1d(shown, named)):
        entries.append(
            canvas.draw_others(ax, _curves(posterior, others, limits), len(posterior.groups) - len(named))
        )
    if posterior.mixing is not None and posterior.support is not None:
        points, mean = posterior.support.astype(np.float64), posterior.mixing[:, :, 0].mean(axis=(0, 1))
        entries.append(
            (
                ax.plot(
                    *_curve(posterior, points, mean, posterior.reach_of_new_group.take(0), limits).T,
                    "k--",
                    linewidth=1.2,
                )[0],
                "a new group",
            )
        )
    ax.set(xlim=limits, ylim=(-0.02, 1.02), ylabel="posterior probability at or below")
    canvas.label_values(ax.xaxis, posterior, posterior.title())
    canvas.add_legend(ax, entries, **canvas.corner_or_beside("lower right", len(entries)))
    return ax
