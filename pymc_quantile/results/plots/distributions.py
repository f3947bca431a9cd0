"""Distributions: of each quantile, of the groups' quantiles, of the values, and all those on three points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Labels, Seed, Table
from pymc_quantile.compat import Result
from pymc_quantile.core.checks import check_alpha, check_prior, check_tau, check_whole
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.edges import midpoints, padded_points
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.likelihood.cells import log_cell_probabilities
from pymc_quantile.progress import silenced, with_progress
from pymc_quantile.results.blocks import spread_out, whole_counts
from pymc_quantile.results.empirical import cdf_bounds, life_table, row_counts
from pymc_quantile.results.estimates import estimate, flag, flagged_estimates, leading, tail_probability
from pymc_quantile.results.open_ends import USUAL_PROB, Reach
from pymc_quantile.results.opening import read_quantiles
from pymc_quantile.results.plots import canvas
from pymc_quantile.results.plots.canvas import AS_TYPED, Axes, Canvas, Marks, names_of
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.reading import read_posterior
from pymc_quantile.results.selection import read_thresholds
from pymc_quantile.results.theta import entrants, replicate, theta_by_group

# Replicating costs by the group, and this many show a misfit that they share.
_MOST_REPLICATED = 40
_SHARES = (-0.02, 1.02)


def _bulk_limits(low_edges: Floats, high_edges: Floats, cdfs: Floats) -> tuple[float, float]:
    """Limits that leave out the far tails of distributions, whose support may reach a long way."""
    cdfs = cdfs[:, :-1]
    (low, high), (inner_low, inner_high) = (
        (low_edges[(cdfs <= tail).sum(axis=1).min()], high_edges[(cdfs < 1 - tail).sum(axis=1).max()])
        for tail in (0.005, 0.15)
    )
    reach = 2 * (inner_high - inner_low) or np.inf
    return canvas.padded(max(low, inner_low - reach), min(high, inner_high + reach))


def _cdf(posterior: Posterior, points: Floats, probability: Floats, reach: Reach, limits: Any) -> Floats:
    """Vertices of a CDF that jumps at each point, or on binned data rises across each cell. It is flat where open."""
    below = probability[points < reach.lowest].sum()
    cdf = below + np.append(0.0, (probability * (reach.counted(points) == points)).cumsum())
    x = np.column_stack(posterior.edges(points)).ravel()
    return np.column_stack([[min(limits[0], x[0]), *x, max(limits[1], x[-1])], cdf.repeat(2)])


def _cdfs(posterior: Posterior, positions: Ints, limits: Any) -> list[Floats]:
    some = posterior.take(positions)
    rows, reach = [(block.points, row) for block in some.blocks() for row in block.probability[0]], some.reach
    return [_cdf(posterior, *row, reach.take(0, group), limits) for group, row in enumerate(rows)]


def plot_cdf(
    idata: Result,
    *,
    groups: Labels = None,
    tau: float | None = None,
    var_name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The posterior CDF of each group's quantile, and that of a new group if the result has ``pi``.

    Up to 8 groups are named. Of more, the lowest, the middle and the highest are, and the rest are grey.
    A named curve that rests on the prior is dotted, and an open arrowhead marks an end of its 90% interval
    that the rows do not bound. A curve stays flat past all that the rows can show.

    Parameters
    ----------
    idata, groups, tau, var_name, ax
        As for `plot_intervals`, with one level of a result that is not a regression.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 9 + ["b"] * 9, "score": [*range(9), *range(20, 29)]}
    >>> ax = pmq.plot_cdf(pmq.fit(table, value="score", group="team", tau=0.5, random_seed=1))
    """
    posterior = read_posterior(idata, var_name).one_level(tau).select(groups)
    middle = estimate(posterior, 0.8)
    drawn, named = canvas.choose_curves(leading(posterior, middle, None)[0][0])
    marks = Marks.of(flagged_estimates(posterior.take(named), USUAL_PROB))
    wide = estimate(posterior.take(drawn), 0.99)
    low, high = canvas.view_limits(middle["median"][:, drawn], np.stack([wide["lower"], wide["upper"]]))
    # A long thin tail must not squash the curves, and no named curve may be out of sight.
    ends = np.nan_to_num([middle["lower"][0, named], middle["upper"][0, named]], neginf=low, posinf=high)
    left, right, reach = ends.min(), ends.max(), 1.5 * np.ptp(ends) or np.inf
    limits = (np.clip(low, left - reach, left), np.clip(high, right, right + reach))

    plot = Canvas(ax)
    plot.ax.set(xlim=limits, ylim=_SHARES, ylabel="posterior probability at or below")
    marks = marks._replace(lower=marks.lower.clip(*plot.limits), upper=marks.upper.clip(*plot.limits))
    curves = _cdfs(posterior, named, limits)
    for number, name in enumerate(names_of(posterior.groups[named])):
        own, (x, y), colour = marks.take(0, [number]), curves[number].T, f"C{number}"
        plot.line(name, x, y, ":" if own.prior_driven.any() else "-", color=colour, linewidth=1.8)
        plot.arrowheads(own, np.interp([own.lower, own.upper], x, y), colour, 5.5)
    if marks.prior_driven.any():
        plot.key("rests on the prior", "0.4", linestyle=":", linewidth=1.8)
    plot.explain(marks._replace(prior_driven=np.zeros(0, bool), marker=np.array("")))
    if len(others := np.setdiff1d(drawn, named)):
        plot.others(_cdfs(posterior, others, limits), len(posterior.groups) - len(named))
    if posterior.mixing is not None and posterior.support is not None:
        points, mean = posterior.support.astype(np.float64), posterior.mixing[:, :, 0].mean(axis=(0, 1))
        curve = _cdf(posterior, points, mean, posterior.reach_of_new_group.take(0), limits)
        plot.line("a new group", *curve.T, "k--", linewidth=1.2)
    return plot.finish(posterior, corner="lower right")


def _merged_cells(edges: Floats, narrowest: float) -> list[int]:
    """The first cell of each bar. A sliver of a cell would be a spike that flattens all the rest."""
    starts = [0]
    for cell in range(1, len(edges) - 1):
        if min(edges[cell] - edges[starts[-1]], edges[-1] - edges[cell]) >= narrowest:
            starts.append(cell)
    return starts


def plot_mixing(
    idata: Result, *, ci_prob: float = 0.9, tau: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """How the quantile varies between groups: the posterior mean of π, with a band and its prior mean.

    Where the support is uneven or binned, the plot shows a density, with very narrow cells merged. The part of π
    that lies past all that the rows can show is not drawn, and the legend gives its share.

    Parameters
    ----------
    idata, ci_prob, tau, ax
        As for `plot_intervals`, with a result that has draws of ``pi``. If each arm has its own, each gets a curve.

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
    canvas.check_few(len(posterior.levels), "levels", "`tau=`")
    arms = posterior.arms() or {"posterior mean": posterior}
    names = [f"τ = {tau:g}" for tau in posterior.levels] if len(posterior.levels) > 1 else list(arms)
    supports, mixings = zip(*(arm.require_mixing("`plot_mixing`") for arm in arms.values()), strict=True)
    points, mixing = supports[0].astype(np.float64), np.concatenate(mixings, axis=2)
    edges, means = midpoints(padded_points(points)), mixing.mean(axis=(0, 1))
    is_seen = posterior.reach_of_new_group.by_draw.for_means(points, means)[0] == points
    left, right = _bulk_limits(edges[:-1], edges[1:], means.cumsum(axis=1))
    as_density = posterior.binned or not np.allclose(np.diff(edges), edges[1] - edges[0], atol=0)
    starts = _merged_cells(edges, (right - left) / (2 * canvas.MOST_TICKS) if as_density else 0)
    edges = np.append(edges[starts], edges[-1])

    def heights(probability: Floats) -> Floats:
        return np.add.reduceat(probability, starts, axis=-1) / (np.diff(edges) if as_density else 1.0)

    plot, highest = Canvas(ax), 0.0
    for number, name in enumerate(names):
        draws, colour = heights(mixing[:, :, number] * is_seen[number]), f"C{number}"
        mean, (low, high) = draws.mean(axis=(0, 1)), np.quantile(draws, [tail, 1 - tail], axis=(0, 1))
        band = plot.ax.stairs(high, edges, baseline=low, fill=True, color=colour, alpha=0.25, linewidth=0)
        line = plot.ax.stairs(mean, edges, color=colour, linewidth=1.5)
        note = f"; {hidden:.0%} lies past the rows" if (hidden := means[number] @ ~is_seen[number]) else ""
        plot.entries.append(((band, line), f"{name}, {100 * ci_prob:g}% band{note}"))
        highest = max(highest, high.max(), mean.max())
    if posterior.prior is not None:
        priors = [plot.ax.stairs(row, edges, color="0.35", linewidth=0.8) for row in heights(posterior.prior)]
        plot.entries.append((priors[0], "prior mean"))
    some = posterior.take(spread_out(np.arange(len(posterior.groups)), canvas.MOST_GROUPS))
    if share := flag(flagged_estimates(some, ci_prob), "prior_driven").mean():
        plot.ax.set_title(f"{max(share, 0.01):.0%} of the groups' quantiles rest on the prior", size="medium")
    label = "density of groups" if as_density else "share of groups"
    plot.ax.set(xlim=(left, right), ylim=(0, 1.05 * highest or 1.0), ylabel=label)
    return plot.finish(posterior)


def plot_predictive(
    idata: Result,
    *,
    ci_prob: float = 0.9,
    groups: Labels = None,
    tau: float | None = None,
    draws: int = 200,
    random_seed: Seed = None,
    progressbar: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """A predictive check: the CDF of the groups' pooled rows, within a band of replicated data sets.

    Each replicate has as many rows in each group as the data have, with their entries but uncensored; with survey
    weights, as many as they are worth. The data's curve is Kaplan-Meier's, and is shaded where censoring leaves
    it open. Under heavy censoring it is noisier than the band allows for.

    Parameters
    ----------
    idata, ci_prob, tau, ax
        As for `plot_intervals`, with one level of a result of `fit`, or of your own model after `attach`.
    groups : optional
        One group or a list, to pool. By default all, or of more than 40 an even selection by size.
    draws, random_seed, progressbar
        As for `predict`. Each draw is one replicated data set.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.fit({"days": [3, 5, 8, 8, 8, 13, 21]}, value="days", tau=0.5, random_seed=1)
    >>> ax = pmq.plot_predictive(idata, random_seed=1)
    """
    tail, draws = tail_probability(ci_prob), check_whole(draws, "draws")
    posterior = read_posterior(idata).one_level(tau).select(groups)
    order = canvas.by_size(posterior.require_data("`plot_predictive`").n_rows, "nothing to check")
    shown = posterior.take(spread_out(order, _MOST_REPLICATED) if groups is None else order)
    data, n_shown = shown.require_data("`plot_predictive`"), len(shown.groups)
    points, entering = data.support.astype(np.float64), whole_counts(entrants(data))
    counts, rng = np.zeros((draws, len(points))), np.random.default_rng(random_seed)
    thetas = theta_by_group(shown, shown.pick_samples(draws, rng), rng)
    with silenced(not progressbar):
        for _, group, theta in with_progress(thetas, n_shown, "Replicating"):
            counts += replicate(theta, entering[group], rng)
    replicated = 1 - life_table(GroupCounts.of(counts, entered=entering.sum(axis=0))).survival()
    observed = cdf_bounds(GroupCounts.of(*(kind.sum(axis=0) for kind in row_counts(data))))
    cdfs = np.vstack([np.quantile(replicated, [tail, 0.5, 1 - tail], axis=0), *observed])
    left, right = _bulk_limits(points, points, cdfs[[1, -1]])
    x = np.array([min(left, points[0]), *points, max(right, points[-1])])
    *band, lowest, highest = np.column_stack([np.zeros(len(cdfs)), cdfs, cdfs[:, -1]])

    plot, label = Canvas(ax), f"replicated: median and {100 * ci_prob:g}% band"
    plot.band(label, x, band, "C0", 0.3, drawstyle="steps-post", linewidth=1)
    plot.line("data", x, lowest, "k", drawstyle="steps-post", linewidth=1.2)
    if not np.allclose(lowest, highest):
        room = plot.ax.fill_between(x, lowest, highest, step="post", color="k", alpha=0.12, linewidth=0)
        plot.entries.append((room, "left open by censoring"))
    plot.ax.axhline(shown.levels[0], color="0.6", linestyle=":", linewidth=1)
    plot.ax.set(xlim=(left, right), ylim=_SHARES, ylabel="share of rows at or below")
    count = f"{n_shown} of {len(order):,}" if n_shown < len(order) else n_shown
    plot.ax.set_title(names_of(shown.groups)[0] if n_shown == 1 else f"{count} groups, pooled", **AS_TYPED)
    return plot.finish(shown, shown.title(quantile=False), "lower right")


def plot_exceedance(
    idata: Result,
    thresholds: ArrayLike | None = None,
    *,
    ci_prob: float = 0.9,
    groups: Labels = None,
    new_data: Table = None,
    tau: float | None = None,
    random_seed: Seed = 0,
    ax: Axes | None = None,
) -> Axes:
    """Each group's share of values above a threshold, with a band, beside the Kaplan-Meier curve of its own rows.

    Parameters
    ----------
    idata, ci_prob, groups, new_data, random_seed
        As for `exceedance`. There may be 8 curves. New rows have no Kaplan-Meier curve.
    thresholds : list, optional
        Where to work out the curves. By default, 50 that span the values that the rows can show.
    tau : float, optional
        The fitted level to rely on. By default, the one nearest to the median.
    ax : Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"days": [3, 5, 8, 8, 9, 13, 21, 30], "died": [1, 1, 0, 1, 1, 0, 1, 0]}
    >>> ax = pmq.plot_exceedance(pmq.fit(table, value="days", event="died", random_seed=1))
    """
    tail, rng = tail_probability(ci_prob), np.random.default_rng(random_seed)
    quantiles = read_quantiles(idata, groups=groups, new_data=new_data)
    central = quantiles.levels[np.abs(quantiles.levels - 0.5).argmin()]
    quantiles = quantiles.select(tau=central if tau is None else tau)
    quantiles.check_one_level()
    canvas.check_few(len(quantiles.groups), "curves", "`groups=`, or for a regression with `new_data=`")
    if thresholds is None:
        # The far tails of the predicted values are left out: one step's share of them on each side.
        values, outer = quantiles.draw_values(200, 5, rng, None).to_numpy(), 1 / canvas.N_POINTS
        low, high = np.quantile(values, [outer, 1 - outer]).clip(*quantiles.seen_range)
        thresholds = quantiles.support_names or np.unique(np.linspace(low, high, canvas.N_POINTS))
    x = np.sort(read_thresholds(thresholds, quantiles)[0], axis=0)
    _, columns = quantiles.shares(x, tail, rng)
    falling = np.sort([columns[name][:, 0] for name in ("lower", "median", "upper")], axis=1)[:, ::-1]

    plot = Canvas(ax)
    for row, name in enumerate(names_of(quantiles.groups)):
        plot.band(name, x[:, row], falling[..., row], f"C{row}")
        if "sample_share" in columns:
            plot.ax.step(x[:, row], columns["sample_share"][:, 0, row], ":", where="mid", color=f"C{row}")
    if "sample_share" in columns:
        plot.key("Kaplan-Meier", "0.4", linestyle=":")
    plot.ax.set(ylim=_SHARES, ylabel=f"share above, with {100 * ci_prob:g}% band")
    return plot.finish(quantiles, quantiles.title(quantile=False), "lower left")


def plot_simplex(
    tau: float = 0.5,
    *,
    alpha: ArrayLike | None = None,
    theta: ArrayLike | None = None,
    support: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """All distributions on three points, coloured by where their quantile falls.

    Parameters
    ----------
    tau : float
        The level.
    alpha : array_like, optional
        Three concentrations. The legend then gives each region's probability under that Dirichlet.
    theta : array_like, optional
        Distributions to mark, with three probabilities on the last axis, such as draws from `draw_theta`.
    support : sequence, optional
        What to call the three points.
    ax : Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> ax = pmq.plot_simplex(0.4, alpha=[1, 1, 1], support=[-1, 0, 1])
    """
    if (level := check_tau(tau)).ndim:
        raise ValueError(f"`tau` must be one level, got {tau!r}.")
    names = ["s₁", "s₂", "s₃"] if support is None else [str(point) for point in support]
    if len(names) != 3:
        raise ValueError(f"`support` must have three points, got {len(names)}.")
    notes = ["", "", ""]
    if alpha is not None:
        if (mass := check_alpha(alpha, 3)).ndim > 1:
            raise ValueError(f"`alpha` must be one row of three concentrations, got shape {mass.shape}.")
        notes = [f": {chance:.3g}" for chance in np.exp(log_cell_probabilities(mass, level))]
    # Where all of the probability is on one point, and where τ of it is on one and the rest on a later one.
    one, two, three = corners = np.array([[0.0, 0.0], [0.5, np.sqrt(3) / 2], [1.0, 0.0]])
    one_two, one_three, two_three = level * corners[[0, 0, 1]] + (1 - level) * corners[[1, 2, 2]]
    regions = [one, one_two, one_three], [one_two, two, two_three, one_three], [one_three, two_three, three]
    marks = None if theta is None else check_prior(theta, 3, "theta").reshape(-1, 3) @ corners

    from matplotlib.colors import to_rgba

    plot = Canvas(ax, (5.6, 4.6))
    for point, name in enumerate(names):
        [patch] = plot.ax.fill(*np.transpose(regions[point]), fc=to_rgba(f"C{point}", 0.3), ec="0.2")
        plot.entries.append((patch, f"quantile = {name}{notes[point]}"))
        place: Any = {"xytext": (0, 6 if point == 1 else -12), "textcoords": "offset points", "ha": "center"}
        plot.ax.annotate(f"all on {name}", corners[point], **(place | AS_TYPED))
    if marks is not None:
        size = np.clip(2000 / max(1, len(marks)), 2, 25)
        plot.ax.scatter(marks[:, 0], marks[:, 1], size, "k", alpha=0.5, linewidths=0)
    plot.ax.set(xlim=(-0.15, 1.15), ylim=(-0.08, 0.98), aspect="equal")
    plot.ax.set_axis_off()
    return plot.legend("upper left", frameon=False, title=f"τ = {float(level):g}")
