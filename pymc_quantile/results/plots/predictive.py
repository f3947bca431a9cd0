"""The data beside data that the fitted model would make."""

from typing import Any

import numpy as np

from pymc_quantile.aliases import Labels, Seed
from pymc_quantile.compat import Result
from pymc_quantile.core.checks import check_whole
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.progress import silenced, with_progress
from pymc_quantile.results.blocks import spread_out
from pymc_quantile.results.empirical import cdf_bounds, life_table, row_counts
from pymc_quantile.results.estimates import tail_probability
from pymc_quantile.results.plots import canvas
from pymc_quantile.results.reading import read_posterior
from pymc_quantile.results.theta import entrants, pick_samples, replicate, theta_by_group, whole_counts

_MOST_REPLICATED = 40


def plot_predictive(
    idata: Result,
    *,
    ci_prob: float = 0.9,
    groups: Labels = None,
    tau: float | None = None,
    draws: int = 200,
    random_seed: Seed = None,
    progressbar: bool = True,
    ax: "canvas.Axes | None" = None,
) -> "canvas.Axes":
    """A predictive check: the CDF of the groups' pooled rows, within a band of replicated data sets.

    Each replicate has as many rows in each group as the data have, with their entries but uncensored; with survey
    weights, as many as they are worth. The data's curve is Kaplan-Meier's, and is shaded where censoring leaves
    it open. Under heavy censoring it is noisier than the band allows for.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `fit` returned, or the result of your own model after `attach`.
    groups : optional
        One group or a list, to pool. By default all, or of more than 40 an even selection by size.
    tau : float, optional
        The level, if the result has several.
    draws : int
        How many data sets to replicate.
    ci_prob : float
        The probability of the band at each point.
    random_seed, progressbar
        As for `predict`.
    ax : Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.fit({"days": [3, 5, 8, 8, 8, 13, 21]}, value="days", tau=0.5, random_seed=1)
    >>> ax = pmq.plot_predictive(idata, random_seed=1)
    """
    tail = tail_probability(ci_prob)
    draws = check_whole(draws, "draws")
    posterior = read_posterior(idata).one_level(tau).select(groups)
    order = canvas.by_size(posterior.require_data("`plot_predictive`").n_rows, "nothing to check")
    shown = posterior.take(spread_out(order, _MOST_REPLICATED) if groups is None else order)
    data = shown.require_data("`plot_predictive`")
    sizes = data.n_rows
    points = data.support.astype(np.float64)

    rng = np.random.default_rng(random_seed)
    counts = np.zeros((draws, len(points)))
    entering = whole_counts(entrants(data))
    thetas = theta_by_group(shown, pick_samples(shown, draws, rng), rng)
    with silenced(not progressbar):
        for _, group, theta in with_progress(thetas, len(sizes), "Replicating"):
            counts += replicate(theta, entering[group], rng)
    replicated = 1 - life_table(GroupCounts.of(counts, entered=entering.sum(axis=0))).survival()
    low, middle, high = np.quantile(replicated, [tail, 0.5, 1 - tail], axis=0)
    (lowest,), (highest,) = cdf_bounds(GroupCounts.of(*(kind.sum(axis=0) for kind in row_counts(data))))

    ax = canvas.axes_for(ax)
    limits = canvas.bulk_limits(points, points, np.stack([middle, highest]))
    x = np.concatenate([[min(limits[0], points[0])], points, [max(limits[1], points[-1])]])
    low, middle, high, lowest, highest = (
        np.concatenate([[0.0], cdf, cdf[-1:]]) for cdf in (low, middle, high, lowest, highest)
    )
    band = ax.fill_between(x, low, high, step="post", color="C0", alpha=0.3, linewidth=0)
    (line,) = ax.step(x, middle, where="post", color="C0", linewidth=1)
    entries: list[tuple[Any, str]] = [((band, line), f"replicated: median and {100 * ci_prob:g}% band")]
    entries.append((ax.step(x, lowest, where="post", color="k", linewidth=1.2)[0], "data"))
    if not np.allclose(lowest, highest):
        room = ax.fill_between(x, lowest, highest, step="post", color="k", alpha=0.12, linewidth=0)
        entries.append((room, "left open by censoring"))
    ax.axhline(shown.levels[0], color="0.6", linestyle=":", linewidth=1)
    ax.set(xlim=limits, ylim=(-0.02, 1.02), ylabel="share of rows at or below")
    canvas.label_values(ax.xaxis, shown, shown.title(quantile=False))
    pooled_groups = f"{len(sizes)}" + f" of {len(order):,}" * (len(sizes) < len(order)) + " groups, pooled"
    ax.set_title(canvas.names_of(shown.groups)[0] if len(sizes) == 1 else pooled_groups, **canvas.AS_TYPED)
    canvas.add_legend(ax, entries, loc="lower right")
    return ax
