"""The distribution π of the groups' quantiles."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_quantile.compat import Result
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.results.estimates import tail_probability
from pymc_quantile.results.plots.canvas import (
    AS_TYPED,
    MOST_NAMED,
    add_legend,
    axes_for,
    bulk_limits,
    value_label,
)
from pymc_quantile.results.reading import read_posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 80


def _cell_edges(points: Floats) -> tuple[Floats, bool]:
    """Edges that put each end point in the middle of a whole cell, and whether the cells are all alike."""
    steps = np.diff(points) if len(points) > 1 else np.ones(1)
    padded = np.concatenate([points[:1] - steps[0], points, points[-1:] + steps[-1]])
    return padded[:-1] + np.diff(padded) / 2, np.allclose(steps, steps[0], atol=0)


def _merged_cells(edges: Floats, limits: tuple[float, float]) -> Ints:
    """The first cell of each bar. A sliver of a cell would be a spike that flattens all the rest."""
    narrowest, starts = (limits[1] - limits[0]) / _MOST_BARS, [0]
    for cell in range(1, len(edges) - 1):
        if min(edges[cell] - edges[starts[-1]], edges[-1] - edges[cell]) >= narrowest:
            starts.append(cell)
    return np.array(starts)


def plot_mixing(idata: Result, *, ci_prob: float = 0.9, tau: Any = None, ax: "Axes | None" = None) -> "Axes":
    """How the quantile varies between groups: the posterior mean of π, with a band and its prior mean.

    Where the support is uneven or binned, the plot shows a density, with very narrow cells merged.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result with draws of ``pi``.
    ci_prob : float
        The probability of the band at each point.
    tau : optional
        One level or a list of at most 8. All by default.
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
    tail, posterior = tail_probability(ci_prob), read_posterior(idata).select(tau=tau)
    support, mixing = posterior.require_mixing("`plot_mixing`")
    n_levels, points = len(posterior.levels), support.astype(np.float64)
    if n_levels > MOST_NAMED:
        raise ValueError(
            f"{n_levels} levels are too many to tell apart. Choose up to {MOST_NAMED} with `tau=`."
        )
    edges, even = _cell_edges(points)
    limits = bulk_limits(edges[:-1], edges[1:], mixing.mean(axis=(0, 1)).cumsum(axis=1))
    as_density = posterior.binned or not even
    starts = _merged_cells(edges, limits) if as_density else np.arange(len(points))
    edges = np.append(edges[starts], edges[-1])

    def heights(probability: Floats) -> Floats:
        return np.add.reduceat(probability, starts, axis=-1) / (np.diff(edges) if as_density else 1.0)

    ax = axes_for(ax)
    entries: list[tuple[Any, str]] = []
    highest = 0.0
    for level, value in enumerate(posterior.levels):
        draws = heights(mixing[:, :, level]).reshape(-1, len(starts))
        mean, (low, high) = draws.mean(axis=0), np.quantile(draws, [tail, 1 - tail], axis=0)
        band = ax.stairs(high, edges, baseline=low, fill=True, color=f"C{level}", alpha=0.25, linewidth=0)
        line = ax.stairs(mean, edges, color=f"C{level}", linewidth=1.5)
        name = f"τ = {value:g}" if n_levels > 1 else "posterior mean"
        entries.append(((band, line), f"{name}, {100 * ci_prob:g}% band"))
        highest = max(highest, high.max(), mean.max())
    if posterior.prior is not None:
        priors = [ax.stairs(row, edges, color="0.35", linewidth=0.8) for row in heights(posterior.prior)]
        entries.append((priors[0], "prior mean"))
    ax.set(xlim=limits, ylim=(0, 1.05 * highest))
    ax.set_xlabel(value_label(posterior), **AS_TYPED)
    ax.set_ylabel("density of groups" if as_density else "share of groups")
    add_legend(ax, entries)
    return ax
