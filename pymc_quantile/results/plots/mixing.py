"""The distribution π of the groups' quantiles."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_quantile.compat import Result
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.edges import midpoints, padded_points
from pymc_quantile.results.blocks import spread_out
from pymc_quantile.results.estimates import flag, flagged_estimates, tail_probability
from pymc_quantile.results.plots import canvas
from pymc_quantile.results.reading import read_posterior

_MOST_BARS = 80


def _merged_cells(edges: Floats, limits: tuple[float, float]) -> Ints:
    """The first cell of each bar. A sliver of a cell would be a spike that flattens all the rest."""
    narrowest = (limits[1] - limits[0]) / _MOST_BARS
    starts = [0]
    for cell in range(1, len(edges) - 1):
        if min(edges[cell] - edges[starts[-1]], edges[-1] - edges[cell]) >= narrowest:
            starts.append(cell)
    return np.array(starts)


def plot_mixing(
    idata: Result, *, ci_prob: float = 0.9, tau: ArrayLike | None = None, ax: "canvas.Axes | None" = None
) -> "canvas.Axes":
    """How the quantile varies between groups: the posterior mean of π, with a band and its prior mean.

    Where the support is uneven or binned, the plot shows a density, with very narrow cells merged. The part of π
    that lies past all that the rows can show is not drawn, and the legend gives its share.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result with draws of ``pi``. If a model has one for each arm, each gets a curve.
    tau : optional
        One level or a list of at most 8. All by default.
    ci_prob : float
        The probability of the band at each point.
    ax : Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 9 + ["b"] * 9, "score": [*range(9), *range(20, 29)]}
    >>> ax = pmq.plot_mixing(pmq.fit(table, value="score", group="team", tau=0.5, random_seed=1))
    """
    tail = tail_probability(ci_prob)
    posterior = read_posterior(idata).select(tau=tau)
    canvas.check_few_levels(posterior)
    if arms := posterior.arms():
        supports, mixings = zip(*(arm.require_mixing("`plot_mixing`") for arm in arms.values()), strict=True)
        support, mixing, names = supports[0], np.concatenate(mixings, axis=2), list(map(str, arms))
    else:
        support, mixing = posterior.require_mixing("`plot_mixing`")
        names = (
            [f"τ = {tau:g}" for tau in posterior.levels] if len(posterior.levels) > 1 else ["posterior mean"]
        )
    points = support.astype(np.float64)
    edges = midpoints(padded_points(points))
    even = np.allclose(np.diff(edges), edges[1] - edges[0], atol=0)
    reach, means = posterior.reach_of_new_group.by_draw, mixing.mean(axis=(0, 1))
    is_seen = reach.for_means(points, means)[0] == points
    limits = canvas.bulk_limits(edges[:-1], edges[1:], means.cumsum(axis=1))
    as_density = posterior.binned or not even
    starts = _merged_cells(edges, limits) if as_density else np.arange(len(points))
    edges = np.append(edges[starts], edges[-1])

    def heights(probability: Floats) -> Floats:
        return np.add.reduceat(probability, starts, axis=-1) / (np.diff(edges) if as_density else 1.0)

    ax = canvas.axes_for(ax)
    entries: list[tuple[Any, str]] = []
    highest = 0.0
    for level, name in enumerate(names):
        draws = heights(mixing[:, :, level] * is_seen[level]).reshape(-1, len(starts))
        mean = draws.mean(axis=0)
        low, high = np.quantile(draws, [tail, 1 - tail], axis=0)
        band = ax.stairs(high, edges, baseline=low, fill=True, color=f"C{level}", alpha=0.25, linewidth=0)
        line = ax.stairs(mean, edges, color=f"C{level}", linewidth=1.5)
        entries.append(((band, line), f"{name}, {100 * ci_prob:g}% band"))
        if hidden := means[level] @ ~is_seen[level]:
            entries[-1] = (band, line), f"{entries[-1][1]}; {hidden:.0%} lies past the rows"
        highest = max(highest, high.max(), mean.max())
    if posterior.prior is not None:
        priors = [ax.stairs(row, edges, color="0.35", linewidth=0.8) for row in heights(posterior.prior)]
        entries.append((priors[0], "prior mean"))
    ax.set(xlim=limits, ylim=(0, 1.05 * highest or 1.0))
    canvas.label_values(ax.xaxis, posterior, posterior.title())
    some = posterior.take(spread_out(np.arange(len(posterior.groups)), canvas.MOST_GROUPS))
    if borrowed := flag(flagged_estimates(some, ci_prob), "prior_driven").mean():
        ax.set_title(
            f"{max(borrowed, 0.01):.0%} of the groups' quantiles rest on the prior", fontsize="medium"
        )
    ax.set_ylabel("density of groups" if as_density else "share of groups")
    canvas.add_legend(ax, entries)
    return ax
