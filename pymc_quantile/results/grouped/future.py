"""Future values of fitted groups, and the quantiles and values of new ones."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator

from pymc_quantile.aliases import Labels
from pymc_quantile.core.checks import check_whole
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.likelihood.truncated_dirichlet import draw_log_truncated_dirichlet
from pymc_quantile.data.memory import MemoryLimit, check_memory
from pymc_quantile.progress import with_progress
from pymc_quantile.results.blocks import blocks_of, draw_from_rows
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.selection import as_labels, locate
from pymc_quantile.results.theta import WORKING_COPIES, pick_samples, theta_by_group, theta_prior_of
from pymc_quantile.results.thresholds import fill_cells

# Reusing draws of θ adds at most one part in this many to the variance of predictions.
_MARGIN = 100
# Far into a censored tail few rows are left, so there it may add as much again as there was.
_FEWEST_THETAS = 25


def _new_quantile_cells(mixing: Floats, level: int, samples: Ints, rng: Generator) -> Ints:
    chains, draws = np.divmod(samples, mixing.shape[1])
    return draw_from_rows(mixing[chains, draws, level].astype(np.float64), 1, rng)[:, 0]


def theta_of_new_groups(
    posterior: Posterior, positions: range, samples: Ints, rng: Generator
) -> Iterator[tuple[int, int, Floats]]:
    for group in positions:
        _, mixing = posterior.require_mixing("A new group")
        for level, tau in enumerate(posterior.levels):
            k = _new_quantile_cells(mixing, level, samples, rng)
            prior = theta_prior_of(posterior, level, 0, samples)
            if posterior.theta_prior is not None and posterior.theta_prior.share.ndim > 1:
                prior = replace(prior, share=posterior.theta_prior.share.mean(axis=0, keepdims=True))
            alpha = prior.draw_new_alphas(k, tau, rng)
            yield level, group, np.exp(draw_log_truncated_dirichlet(alpha, k, tau, rng))


def check_new_groups(posterior: Posterior, new_groups: Labels) -> list[Any]:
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
    by_group: Any = [posterior.random_alpha] if prior is None else np.atleast_2d(prior.alpha, prior.share)
    # Where the shapes follow the grouping columns, a new group gets their mean shares.
    by_group = by_group[:1] if posterior.is_coupled and posterior.has_default_prior else by_group
    if any(rows is not None and (rows != rows[..., :1, :]).any() for rows in by_group):
        raise ValueError(
            "`alpha` differs by group in this model, so a new group has none. Fit it as a group with no rows "
            "(see `groups` in `tabulate`), or use `predict_quantile`, which does not need `alpha`."
        )
    return labels


def draw_values(
    fitted: Posterior,
    labels: pd.Index,
    draws: int,
    size: int | None,
    rng: Generator,
    memory_limit: MemoryLimit,
) -> xr.DataArray:
    """``labels`` are those of the fitted groups, and then of any new ones."""
    whole = fitted.peers or fitted
    support = whole.require_data("`predict`").support
    n_values = 1 if size is None else check_whole(size, "size")
    n_levels, n_fitted = len(whole.levels), len(fitted.groups)
    n_groups = len(labels)
    dim = whole.groups.name
    check_memory(
        8 * draws * (n_levels * n_groups * n_values + WORKING_COPIES * max(len(support), n_values)),
        memory_limit,
        f"{draws * n_values:,} predicted values for each of {n_groups:,} groups",
        "Ask for fewer `groups`, `draws` or levels of `tau`, or a smaller `size`.",
    )

    samples = pick_samples(whole, draws, rng)
    # A large group's θ hardly varies. With d draws of it from n rows, a share of the predicted values has an extra
    # variance of 1 / (n d) beside its own 1 / draws, so fewer serve where each gives a single value.
    n_rows = np.maximum(fitted.require_data("`predict`").n_rows, 1)
    n_used = np.maximum(_MARGIN * draws // n_rows, _FEWEST_THETAS).astype(np.int64) if size is None else None
    thetas = chain(
        theta_by_group(fitted, samples, rng, n_used),
        theta_of_new_groups(whole, range(n_fitted, n_groups), samples, rng),
    )
    out = np.empty((draws, n_levels, n_groups, n_values), np.min_scalar_type(len(support)))
    for level, group, theta in with_progress(thetas, n_levels * n_groups, "Predicting"):
        out[:, level, group] = draw_from_rows(np.resize(theta, (draws, len(support))), n_values, rng)
    predicted = np.empty(out.shape, np.float64 if whole.binned else support.dtype)
    for rows in blocks_of(draws, out[0].size):
        predicted[rows] = fill_cells(whole, out[rows], rng) if whole.binned else support[out[rows]]

    values = replace(whole, groups=labels).labelled(predicted, ("draw", "tau", dim, "row"), whole.value_name)
    values = values.assign_coords(
        {"is_new" if dim == "new" else "new": (dim, np.arange(n_groups) >= n_fitted)}
    )
    return values.squeeze("row", drop=True) if size is None else values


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


def draw_new_quantiles(
    posterior: Posterior, draws: int, rng: Generator, memory_limit: MemoryLimit
) -> xr.DataArray:
    """The quantile of a new group, in each arm if the model has several."""
    if (pi := posterior.mixing_by_arm) is None:
        return _new_quantiles(posterior, draws, rng, memory_limit)
    # Arms share their posterior samples, so that differences between them are right.
    samples = pick_samples(posterior, draws, rng)
    arms = [_new_quantiles(arm, draws, rng, memory_limit, samples) for arm in posterior.arms().values()]
    return xr.concat(arms, pi[pi.dims[2]]).transpose("draw", ...)
