"""Future values of fitted groups, and the quantiles and values of new ones."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator
from numpy.typing import ArrayLike

from pymc_quantile.aliases import Labels, Seed, Table
from pymc_quantile.compat import Result
from pymc_quantile.core.checks import check_whole
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.likelihood.truncated_dirichlet import draw_log_truncated_dirichlet
from pymc_quantile.data.memory import DEFAULT_MEMORY_LIMIT, MemoryLimit, check_memory
from pymc_quantile.progress import silenced, with_progress
from pymc_quantile.results.blocks import blocks_of
from pymc_quantile.results.drawing import draw_from_rows
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.reading import read_posterior
from pymc_quantile.results.regressions import refuse_new_data, refuse_unused, regression_of
from pymc_quantile.results.selection import as_labels, label_index, locate
from pymc_quantile.results.theta import WORKING_COPIES, pick_samples, theta_by_group, theta_prior_of
from pymc_quantile.results.thresholds import fill_cells


def _new_quantile_cells(mixing: Floats, level: int, samples: Ints, rng: Generator) -> Ints:
    chains, draws = np.divmod(samples, mixing.shape[1])
    return draw_from_rows(mixing[chains, draws, level].astype(np.float64), 1, rng)[:, 0]


def _theta_of_new_groups(
    posterior: Posterior, positions: range, samples: Ints, rng: Generator
) -> Iterator[tuple[int, int, Floats]]:
    for group in positions:
        _, mixing = posterior.require_mixing("A new group")
        for level, tau in enumerate(posterior.levels):
            k = _new_quantile_cells(mixing, level, samples, rng)
            alpha = theta_prior_of(posterior, level, 0, samples).draw_new_alphas(k, tau, rng)
            yield level, group, np.exp(draw_log_truncated_dirichlet(alpha, k, tau, rng))


def _check_new_groups(posterior: Posterior, new_groups: Labels) -> list[Any]:
    labels = as_labels(new_groups, "new_groups")
    fitted = locate(posterior.groups, labels) >= 0
    if fitted.any():
        raise ValueError(
            f"`new_groups` names {labels[fitted.argmax()]!r}, which was fitted. Pass it in `groups`."
        )
    posterior.require_mixing("A new group")
    columns = list(posterior.group_columns)
    if (isinstance(new_groups, Mapping) and set(new_groups) <= set(columns)) or (
        isinstance(new_groups, tuple) and len(labels) == len(columns) > 1
    ):
        raise ValueError(
            f"`new_groups` lists labels, and these look like column values: {labels}. For one new group, give one "
            "label. Its values in the grouping columns play no part; for those, use `regress`."
        )
    prior = posterior.theta_prior
    by_group = [posterior.random_alpha] if prior is None else np.atleast_2d(prior.alpha, prior.share)
    if any(rows is not None and (rows != rows[..., :1, :]).any() for rows in by_group):
        raise ValueError(
            "`alpha` differs by group in this model, so a new group has none. Fit it as a group with no rows "
            "(see `groups` in `tabulate`), or use `predict_quantile`, which does not need `alpha`."
        )
    return labels


def predict(
    idata: Result,
    *,
    groups: Labels = None,
    new_groups: Labels = None,
    new_data: Table = None,
    tau: ArrayLike | None = None,
    draws: int = 1000,
    size: int | None = None,
    random_seed: Seed = None,
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
    progressbar: bool = True,
) -> xr.DataArray:
    """Future values, uncensored, of fitted groups and of new ones.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `fit` or `regress` returned, or the result of your own model after `attach`.
    groups : optional
        One fitted group or a list; an unknown label is an error. By default all, or none if ``new_groups``
        is given.
    new_groups : optional
        One label or a list, for groups that were not fitted. Each draws its quantile from π.
    new_data : table, optional
        For a result of `regress`, in place of both: the rows to predict.
    tau : optional
        One level or a list. All by default. Each level is a fit of its own, with its own predictions.
    draws : int
        How many draws to make, each with its own θ.
    size : int, optional
        Draw this many values from each θ, along a last dimension ``"row"``.
    random_seed : int or Generator, optional
        The same seed and arguments give the same draws.
    memory_limit : float, str or None
        A request that would need more is refused. Bytes, text such as ``"8 GB"``, or None for no limit.
    progressbar : bool
        Whether to show progress once the work has taken a few seconds.

    Returns
    -------
    DataArray
        Values over (draw, [tau], group, [row]): support points, or on binned data anywhere in their cells. The
        coordinate ``new`` marks new groups.

    See Also
    --------
    predict_quantile, draw_theta

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 9 + ["b"] * 9, "score": [*range(9), *range(20, 29)]}
    >>> idata = pmq.fit(table, value="score", group="team", tau=0.5, random_seed=1)
    >>> future = pmq.predict(idata, groups="a", new_groups="c", random_seed=1)
    >>> future.shape, future.new.to_series().to_dict()
    ((1000, 2), {'a': False, 'c': True})
    """
    if (regression := regression_of(idata)) is not None:
        refuse_unused("Give a regression its rows in `new_data`.", groups=groups, new_groups=new_groups)
        return regression.predict(new_data, tau, draws, size, random_seed, memory_limit)
    refuse_new_data(new_data)
    whole = read_posterior(idata).select(tau=tau)
    support = whole.require_data("`predict`").support
    new = [] if new_groups is None else _check_new_groups(whole, new_groups)
    if groups is not None:
        remedy = " To predict a group that was not fitted, pass it in `new_groups`."
        fitted = whole.take(whole.find(groups, remedy))
    else:
        fitted = whole.take(np.empty(0, np.int64)) if new else whole
    draws = check_whole(draws, "draws")
    n_values = 1 if size is None else check_whole(size, "size")
    n_levels, n_fitted = len(whole.levels), len(fitted.groups)
    n_groups = n_fitted + len(new)
    dim = whole.groups.name
    check_memory(
        8 * draws * (n_levels * n_groups * n_values + WORKING_COPIES * max(len(support), n_values)),
        memory_limit,
        f"{draws * n_values:,} predicted values for each of {n_groups:,} groups",
        "Ask for fewer `groups`, `draws` or levels of `tau`, or a smaller `size`.",
    )

    rng = np.random.default_rng(random_seed)
    samples = pick_samples(whole, draws, rng)
    thetas = chain(
        theta_by_group(fitted, samples, rng),
        _theta_of_new_groups(whole, range(n_fitted, n_groups), samples, rng),
    )
    out = np.empty((draws, n_levels, n_groups, n_values), np.min_scalar_type(len(support)))
    with silenced(not progressbar):
        for level, group, theta in with_progress(thetas, n_levels * n_groups, "Predicting"):
            out[:, level, group] = draw_from_rows(theta, n_values, rng)
    predicted = np.empty(out.shape, np.float64 if whole.binned else support.dtype)
    for rows in blocks_of(draws, out[0].size):
        predicted[rows] = fill_cells(whole, out[rows], rng) if whole.binned else support[out[rows]]

    labels = label_index([*fitted.groups, *new], dim) if new else fitted.groups
    values = replace(whole, groups=labels).labelled(predicted, ("draw", "tau", dim, "row"), whole.value_name)
    values = values.assign_coords(
        {"is_new" if dim == "new" else "new": (dim, np.arange(n_groups) >= n_fitted)}
    )
    return values.squeeze("row", drop=True) if size is None else values


def predict_quantile(
    idata: Result,
    *,
    new_data: Table = None,
    tau: ArrayLike | None = None,
    draws: int = 1000,
    random_seed: Seed = None,
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
) -> xr.DataArray:
    """The quantile of a new group, of which no value has been seen, or that of a regression at new rows.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result with draws of ``pi``, or one of `regress`.
    new_data : table, optional
        For a result of `regress`: the rows at which to give the quantile, along a last dimension ``"row"``.
    tau : optional
        One level or a list. All by default. Each level's draws are made on their own, so they may cross.
    draws : int
        How many to make.
    random_seed : int or Generator, optional
        The same seed and arguments give the same draws.
    memory_limit : float, str or None
        A request that would need more is refused. Bytes, text such as ``"8 GB"``, or None for no limit.

    Returns
    -------
    DataArray
        Support points, over (draw, [tau]), with the coordinate ``new`` set to True. If over 5% of the draws lie
        past all that the rows can show, those are infinite, or the scale's limit. A model with a π for each arm has
        that dimension too.

    See Also
    --------
    predict, plot_mixing

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> table = {"team": ["a"] * 9 + ["b"] * 9, "score": [*range(9), *range(20, 29)]}
    >>> idata = pmq.fit(table, value="score", group="team", tau=0.5, random_seed=1)
    >>> pmq.predict_quantile(idata, draws=500, random_seed=1).shape
    (500,)
    """
    if (regression := regression_of(idata)) is not None:
        return regression.predict_quantile(new_data, tau, draws, random_seed, memory_limit)
    refuse_new_data(new_data)
    posterior = read_posterior(idata).select(tau=tau)
    rng = np.random.default_rng(random_seed)
    draws = check_whole(draws, "draws")
    if (pi := posterior.mixing_by_arm) is None:
        return _new_quantiles(posterior, draws, rng, memory_limit)
    # Arms share their posterior samples, so that differences between them are right.
    samples = pick_samples(posterior, draws, rng)
    arms = [_new_quantiles(arm, draws, rng, memory_limit, samples) for arm in posterior.arms().values()]
    return xr.concat(arms, pi[pi.dims[2]]).transpose("draw", ...)


def _new_quantiles(
    posterior: Posterior, draws: int, rng: Generator, memory_limit: MemoryLimit, samples: Ints | None = None
) -> xr.DataArray:
    support, mixing = posterior.require_mixing("`predict_quantile`")
    n_levels = len(posterior.levels)
    check_memory(
        8 * draws * (n_levels + WORKING_COPIES * len(support)),
        memory_limit,
        f"{draws:,} draws of a new group's quantile",
        "Ask for fewer `draws`.",
    )
    samples = pick_samples(posterior, draws, rng) if samples is None else samples
    cells = np.column_stack([_new_quantile_cells(mixing, level, samples, rng) for level in range(n_levels)])
    quantiles, reach = support[cells], posterior.reach_of_new_group
    if not reach.is_closed:
        quantiles = reach.by_draw.for_means(quantiles.T, 1 / draws)[0].T
    return posterior.labelled(quantiles, ("draw", "tau"), "beta").assign_coords(new=True)
