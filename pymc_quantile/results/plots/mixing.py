"""The distribution π of the groups' quantiles."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_quantile.compat import Result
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


def plot_mixing(idata: Result, *, ci_prob: float = 0.9, tau: Any = None, ax: "Axes | None" = None) -> "Axes":
    """How the quantile varies between groups: the posterior mean of π, with a band and its prior mean.

    Where the support is uneven or binned, each probability is divided by the width of its cell.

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
    steps = np.diff(points) if len(points) > 1 else np.ones(1)
    edges = np.concatenate(
        [points[:1] - steps[0] / 2, points[:-1] + np.diff(points) / 2, points[-1:] + steps[-1] / 2]
    )
    as_density = posterior.binned or not np.allclose(steps, steps[0])
    widths = np.diff(edges) if as_density else 1.0
    means = mixing.mean(axis=(0, 1))

    ax = axes_for(ax)
    entries: list[tuple[Any, str]] = []
    highest = 0.0
    for level, value in enumerate(posterior.levels):
        low, high = np.quantile(mixing[:, :, level], [tail, 1 - tail], axis=(0, 1)) / widths
        band = ax.stairs(high, edges, baseline=low, fill=True, color=f"C{level}", alpha=0.25, linewidth=0)
        line = ax.stairs(means[level] / widths, edges, color=f"C{level}", linewidth=1.5)
        name = f"τ = {value:g}" if n_levels > 1 else "posterior mean"
        entries.append(((band, line), f"{name}, {100 * ci_prob:g}% band"))
        highest = max(highest, high.max(), (means[level] / widths).max())
    if posterior.prior is not None:
        priors = [ax.stairs(row / widths, edges, color="0.35", linewidth=0.8) for row in posterior.prior]
        entries.append((priors[0], "prior mean"))
    ax.set_xlim(bulk_limits(edges[:-1], edges[1:], means.cumsum(axis=1)))
    ax.set_ylim(0, 1.05 * highest)
    ax.set_xlabel(value_label(posterior), **AS_TYPED)
    ax.set_ylabel("density of groups" if as_density else "share of groups")
    add_legend(ax, entries)
    return ax
