"""Observed and replicated values, in the form that ArviZ's predictive checks read."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_quantile.aliases import Labels, Seed
from pymc_quantile.compat import Result, get_group, set_group
from pymc_quantile.core.checks import check_whole
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.likelihood.truncated_dirichlet import draw_log_truncated_dirichlet
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.idata.record import read_record
from pymc_quantile.idata.regression_record import is_regression
from pymc_quantile.progress import silenced, with_progress
from pymc_quantile.results.blocks import draw_from_rows, shuffled_cells
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.reading import read_posterior
from pymc_quantile.results.regression.replicates import regression_values
from pymc_quantile.results.selection import find_levels, label_index, refuse_near_misses, refuse_unused
from pymc_quantile.results.theta import entrants, pick_samples, replicate, theta_by_group, whole_counts
from pymc_quantile.results.thresholds import fill_cells

_MOST_GROUPS = 200
# Groups that share a prior take their θ from one pool, of so many for each draw.
_POOL = 10
_DIM = "row"


def _observed_cells(data: Tabulation, size: int, theta: Floats, rng: Generator) -> Ints:
    """An even selection of one group's rows, in three rows: their cells, whether each is imputed, and its status.

    A right-censored row stands just below its first possible cell, with a status of 0, as ArviZ's Kaplan-Meier
    curve wants it. That curve knows no other censoring and no entry, so other rows are drawn from θ in their bounds.
    """
    n_cells, rows = len(data.support), data.censored
    weights = np.append(data.counts[0], rows.weight)
    chosen = np.repeat(np.arange(len(weights)), whole_counts(weights * (size / weights.sum())))
    is_open = (
        (rows.last == n_cells - 1) & (rows.first > 0) & (rows.likelihood is None and data.entered is None)
    )
    has_survived = np.append(np.zeros(n_cells, bool), is_open)[chosen]
    is_imputed = (chosen >= n_cells) & ~has_survived
    chosen[has_survived] = rows.first[chosen[has_survived] - n_cells] - 1
    if is_imputed.any():
        chances = rows.take(chosen[is_imputed] - n_cells).cell_weights(n_cells) * (theta + 1e-300)
        chosen[is_imputed] = draw_from_rows(chances, 1, rng)[:, 0]
    return np.array([chosen, is_imputed, ~has_survived])


def _in_units(cells: Ints, data: Tabulation) -> NDArray[Any]:
    """Whole numbers get an integer type, which ArviZ's plots for counts ask for."""
    is_whole = (
        not data.binned and (data.support == data.support.round()).all() and abs(data.support).max() < 2**53
    )
    return data.support.astype(np.int64 if is_whole else np.float64)[cells]


def _prior_thetas(idata: Result, posterior: Posterior, draws: int, rng: Generator) -> Iterator[Floats]:
    """For each group, draws of θ before any data; nothing if the result does not know the prior of the quantiles."""
    prior = posterior.theta_prior
    sampled = get_group(idata, "prior")
    tau = posterior.levels[0]
    if prior is None:
        return

    def given(own: ThetaPrior, k: Ints) -> Floats:
        return np.exp(draw_log_truncated_dirichlet(own.draw_new_alphas(k, tau, rng), k, tau, rng))

    dim = posterior.groups.name
    if sampled is not None and "k" in sampled and set(sampled["k"].dims) == {"chain", "draw", dim}:
        cells = sampled["k"].sel({dim: posterior.groups}).transpose(dim, ...).to_numpy()
        cells = np.array([np.resize(own, draws) for own in cells])
    elif posterior.prior is None:
        return
    elif prior.n_groups == 1:
        pool = given(prior, draw_from_rows(posterior.prior, _POOL * draws, rng)[0])
        yield from (rng.choice(pool, draws) for _ in posterior.groups)
        return
    else:
        cells = draw_from_rows(posterior.prior.repeat(len(posterior.groups), axis=0), draws, rng)
    yield from (given(prior.take([group]), k) for group, k in enumerate(cells))


def _values(
    idata: Result, posterior: Posterior, draws: int, most_rows: int, rng: Generator, show: bool
) -> tuple[dict[str, NDArray[Any]], dict[str, Any]]:
    """The values for each of ArviZ's groups, and the rows' coordinates."""
    n_rows = posterior.require_data("`add_predictive`").n_rows
    sizes = whole_counts(n_rows * min(1.0, most_rows / max(n_rows.sum(), 1)))
    if not sizes.any():
        raise ValueError("None of these groups has any rows, so there is nothing to check.")
    posterior = posterior.take(np.flatnonzero(sizes))
    sizes = sizes[sizes > 0]
    data = posterior.require_data("`add_predictive`")
    entering = whole_counts(entrants(data) * (sizes / data.n_rows)[:, None])

    observed, predicted = [], []
    thetas = theta_by_group(posterior, pick_samples(posterior, draws + 1, rng), rng)
    with silenced(not show):
        for _, group, theta in with_progress(thetas, len(sizes), "Replicating"):
            observed.append(_observed_cells(data.take([group]), sizes[group], theta[-1], rng))
            predicted.append(shuffled_cells(replicate(theta[:-1], entering[group], rng), rng))
    cells, is_imputed, status = np.hstack(observed)
    found = {"observed_data": cells, "posterior_predictive": np.hstack(predicted)}
    before = zip(_prior_thetas(idata, posterior, draws, rng), entering, strict=False)
    if expected := [shuffled_cells(replicate(theta, own, rng), rng) for theta, own in before]:
        found["prior_predictive"] = np.hstack(expected)
    coords = {
        f"row_{data.group_dim}": (_DIM, data.groups.repeat(sizes)),
        "row_imputed": (_DIM, is_imputed > 0),
    }
    values = {name: _in_units(part, data) for name, part in found.items()}
    if not status.all() and data.binned:
        # ArviZ's survival curves count tied replicates once, so these fill their cells.
        for name in sorted(found.keys() - {"observed_data"}):
            values[name] = fill_cells(posterior, found[name], rng)
    return values | ({"constant_data": status} if len(data.censored) else {}), coords


def _values_before_sampling(
    idata: Result, groups: Labels, tau: float | None, draws: int, most_rows: int, rng: Generator
) -> tuple[Tabulation, dict[str, NDArray[Any]], dict[str, Any]]:
    """As `_values`, from the tables of counts that ``pm.sample_prior_predictive`` drew, with the data."""
    record, predicted = read_record(idata), get_group(idata, "prior_predictive")
    tables = [
        table for table in getattr(predicted, "data_vars", {}).values() if table.dims[3:] == ("support",)
    ]
    if len(tables) != (1 if record is None else record.tau.size):
        raise ValueError(
            "`idata` has no posterior, so it needs the prior predictive counts of one likelihood. Pass what "
            "`pm.sample_prior_predictive` returned, for a model with `coords=data.coords`."
        )
    if record is None:
        [table] = tables
        seen: Any = get_group(idata, "observed_data")
        dim = str(table.dims[2])
        data = Tabulation(
            table["support"].to_numpy(),
            seen[table.name].to_numpy(),
            table[dim].to_numpy(),
            dim,
            value_name=str(table.name),
        )
    else:
        data, levels = record.data, np.atleast_1d(record.tau)
        [level] = [np.abs(levels - 0.5).argmin()] if tau is None else find_levels(levels, tau)
        [table] = [table for table in tables if table.name in ("y", f"y_{level}")]
    chosen = np.arange(len(data.groups))
    if groups is not None:
        chosen = Posterior(label_index(data.groups, data.group_dim), np.ones(1), False, None, data=data).find(
            groups
        )
    data = data.take(chosen)
    counts = table.to_numpy().reshape(-1, *table.shape[2:])[:draws, chosen]
    n_rows = counts[0].sum(axis=1)
    sizes = whole_counts(n_rows * min(1.0, most_rows / n_rows.sum()))
    kept = [
        shuffled_cells(whole_counts(counts[:, group] * (size / n_rows[group])), rng)
        for group, size in enumerate(sizes)
        if size
    ]
    found = {"prior_predictive": _in_units(np.hstack(kept), data)}
    # Without a posterior there is nothing to impute from, and the exact values alone would mislead.
    if np.allclose(data.counts.sum(axis=1), n_rows):
        exact = whole_counts(data.counts * (sizes / np.maximum(n_rows, 1e-300))[:, None])
        found["observed_data"] = _in_units(
            np.repeat(np.tile(np.arange(len(data.support)), len(exact)), exact.ravel()), data
        )
    return data, found, {f"row_{data.group_dim}": (_DIM, data.groups.repeat(sizes))}


def _variable_name(data: Tabulation) -> str:
    name = re.sub(r"[/\x00-\x1f]", "_", data.value_name).strip()
    return "value" if name in ("", "chain", "draw", _DIM) else name


def _store(idata: Result, group: str, name: str, values: Floats, coords: dict[str, Any]) -> None:
    """In place of tables of counts and of earlier values. Other variables stay."""
    dims = ("chain", "draw", _DIM) if values.ndim > 1 else (_DIM,)
    values = values[None] if values.ndim > 1 else values
    positions = {dim: np.arange(size) for dim, size in zip(dims, values.shape, strict=True)}
    new = xr.Dataset({name: (dims, values)}, positions | coords)
    old = get_group(idata, group)
    if old is not None:
        old = old.drop_dims([_DIM] if group == "constant_data" else ["support", _DIM], errors="ignore")
        if len(old.data_vars) and values.ndim > 1:
            # The model's other predictions have draws of their own, which these are repeated or cut to match.
            shape = (old.sizes["chain"], old.sizes["draw"], values.shape[-1])
            new = xr.Dataset({name: (dims, np.resize(values, shape))}, {_DIM: positions[_DIM]} | coords)
        new = old.merge(new) if len(old.data_vars) else new
    set_group(idata, group, new)


def add_predictive(
    idata: Result,
    *,
    groups: Labels = None,
    tau: float | None = None,
    draws: int = 200,
    rows: int = 5000,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Result:
    """Add observed, posterior predictive and prior predictive values, for ArviZ's own checks.

    They are in the data's units, under the name of the values, and replace the tables of counts in
    ``observed_data`` and the predictive groups. Replicates are uncensored, and keep the rows' entries.

    A right-censored row is observed at its bound, with a status of 0 in ``constant_data``, for
    ``az.plot_ppc_censored``. Other censored rows, and all in a table with delayed entry, are observed as one draw
    within their bounds, and are marked in the coordinate ``row_imputed``.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `fit` or `regress` returned, or the result of your own model after `attach`. It is changed in place.
        Before any sampling, it may be what ``pm.sample_prior_predictive`` returned for a grouped model.
        An own model gets prior predictive values if ``idata.prior`` has draws of ``k``. A regression gets them
        from ``idata.prior`` if that has all of its parameters, or else from the priors it was fitted with.
    groups : optional
        One group, a list, or a dict of values of the grouping columns. By default all, or 200 at random.
    tau : float, optional
        The level whose fit is checked. By default, the one nearest to the median.
    draws : int
        How many data sets to replicate.
    rows : int
        Of more rows than this, an even selection is kept. Survey weights decide how often a row is.
    random_seed, progressbar
        As for `predict`.

    Returns
    -------
    InferenceData or DataTree
        ``idata`` itself.

    Warns
    -----
    UserWarning
        If a regression's ``idata.prior`` does not suit it. Also if its priors are unknown or flat, so that it gets
        no prior predictive values.

    See Also
    --------
    plot_predictive

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.fit({"days": [3, 5, 8, 8, 8, 13, 21]}, value="days", random_seed=1)
    >>> pmq.add_predictive(idata, random_seed=1).posterior_predictive["days"].shape
    (1, 200, 7)
    """
    draws, rows = check_whole(draws, "draws"), check_whole(rows, "rows")
    coords: dict[str, Any] = {}
    rng = np.random.default_rng(random_seed)
    refuse_near_misses(idata)
    if get_group(idata, "posterior") is None:
        data, found, coords = _values_before_sampling(idata, groups, tau, draws, rows, rng)
        name = _variable_name(data)
    elif is_regression(idata):
        refuse_unused("Leave it out for a regression.", groups=groups)
        name = "y"
        found = regression_values(idata, tau, draws, rows, rng)
    else:
        posterior = read_posterior(idata).select(groups)
        data = posterior.require_data("`add_predictive`")
        central = posterior.levels[np.abs(posterior.levels - 0.5).argmin()]
        posterior = posterior.one_level(central if tau is None else tau)
        if groups is None and len(filled := np.flatnonzero(data.n_rows)) > _MOST_GROUPS:
            posterior = posterior.take(np.sort(rng.choice(filled, _MOST_GROUPS, replace=False)))
        name = _variable_name(data)
        found, coords = _values(idata, posterior, draws, rows, rng, progressbar)
    if "constant_data" not in found and (held := get_group(idata, "constant_data")) is not None and coords:
        set_group(
            idata, "constant_data", held.drop_dims(_DIM, errors="ignore")
        )  # the status of an earlier call
    for group, values in found.items():
        _store(idata, group, name, values, coords)
    return idata
