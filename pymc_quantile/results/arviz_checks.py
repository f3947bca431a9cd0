"""The groups that ArviZ's checks read: observed and replicated values, and the log prior."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.random import Generator
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import DirichletRV

from pymc_quantile.aliases import Labels, Seed
from pymc_quantile.compat import Result, get_group, set_group
from pymc_quantile.core.checks import check_whole
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.distributions.ancestry import is_fixed, made_by, random_parents
from pymc_quantile.distributions.latent_cells import LatentCellsRV
from pymc_quantile.distributions.parameters import current_value
from pymc_quantile.idata.record import posterior_of, read_record
from pymc_quantile.idata.regression_record import is_regression
from pymc_quantile.progress import silenced, with_progress
from pymc_quantile.results.blocks import Columns, draw_from_rows, shuffled_cells, whole_counts
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.reading import read_posterior
from pymc_quantile.results.regression.rows import regression_values
from pymc_quantile.results.selection import find_levels, refuse_near_misses, refuse_unused
from pymc_quantile.results.theta import entrants, replicate, theta_by_group, theta_given_quantile

# By default, values are replicated for at most this many groups.
_MOST_GROUPS = 200
# Groups that share a prior take their θ from one pool, of so many for each draw.
_POOL = 10
# No likelihood tells smaller weights apart, so their logs are noise, and often underflow.
_NEGLIGIBLE = 1e-7
_DIM = "row"

# The values for each of ArviZ's groups, and their rows' coordinates.
_Values = tuple[Columns, Columns]


def _observed_cells(data: Tabulation, size: int, theta: Floats, rng: Generator) -> Ints:
    """An even selection of one group's rows, as three arrays: their cells, which are imputed, and their status.

    A right-censored row stands just below its first possible cell, with a status of 0, as ArviZ's Kaplan-Meier
    curve wants it. That curve knows no other censoring and no entry, so other rows are drawn from θ in their bounds.
    """
    n_cells, rows = len(data.support), data.censored
    weights = np.append(data.counts[0], rows.weight)
    chosen = np.repeat(np.arange(len(weights)), whole_counts(weights * (size / weights.sum())))
    takes_curve = rows.likelihood is None and data.entered is None
    is_open = (rows.last == n_cells - 1) & (rows.first > 0) & takes_curve
    has_survived = np.append(np.zeros(n_cells, bool), is_open)[chosen]
    is_imputed = (chosen >= n_cells) & ~has_survived
    chosen[has_survived] = rows.first[chosen[has_survived] - n_cells] - 1
    if is_imputed.any():
        tiny = np.finfo(np.float64).tiny
        chances = rows.take(chosen[is_imputed] - n_cells).cell_weights(n_cells) * (theta + tiny)
        chosen[is_imputed] = draw_from_rows(chances, 1, rng)[:, 0]
    return np.array([chosen, is_imputed, ~has_survived])


def _in_units(cells: Ints, data: Tabulation) -> NDArray[Any]:
    """Whole numbers get an integer type, which ArviZ's plots for counts ask for."""
    points = data.support
    is_whole = not data.binned and (points == points.round()).all() and abs(points).max() < 2**53
    return points.astype(np.int64 if is_whole else np.float64)[cells]


def _prior_thetas(idata: Result, posterior: Posterior, draws: int, rng: Generator) -> Iterator[Floats]:
    """For each group, draws of θ before any data; nothing if the result does not know the prior of the quantiles."""
    prior, tau, dim = posterior.theta_prior, posterior.levels[0], posterior.groups.name
    if prior is None:
        return iter(())
    sampled = get_group(idata, "prior")
    if sampled is not None and "k" in sampled and set(sampled["k"].dims) == {"chain", "draw", dim}:
        cells = sampled["k"].sel({dim: posterior.groups}).transpose(dim, ...).to_numpy()
        cells = np.array([np.resize(own, draws) for own in cells])
    elif posterior.prior is None:
        return iter(())
    elif prior.n_groups == 1:
        pool = theta_given_quantile(prior, draw_from_rows(posterior.prior, _POOL * draws, rng)[0], tau, rng)
        return (rng.choice(pool, draws) for _ in posterior.groups)
    else:
        cells = draw_from_rows(posterior.prior.repeat(len(posterior.groups), axis=0), draws, rng)
    return (theta_given_quantile(prior.take([group]), k, tau, rng) for group, k in enumerate(cells))


def _values(idata: Result, posterior: Posterior, draws: int, most_rows: int, rng: Generator) -> _Values:
    n_rows = posterior.require_data("`add_predictive`").n_rows
    sizes = whole_counts(n_rows * min(1.0, most_rows / max(n_rows.sum(), 1)))
    if not sizes.any():
        raise ValueError("None of these groups has any rows, so there is nothing to check.")
    posterior = posterior.take(np.flatnonzero(sizes))
    sizes = sizes[sizes > 0]
    data = posterior.require_data("`add_predictive`")
    entering = whole_counts(entrants(data) * (sizes / data.n_rows)[:, None])

    observed, predicted = [], []
    thetas = theta_by_group(posterior, posterior.pick_samples(draws + 1, rng), rng)
    for _, group, theta in with_progress(thetas, len(sizes), "Replicating"):
        observed.append(_observed_cells(data.take([group]), sizes[group], theta[-1], rng))
        predicted.append(shuffled_cells(replicate(theta[:-1], entering[group], rng), rng))
    cells, is_imputed, status = np.hstack(observed)
    found = {"observed_data": cells, "posterior_predictive": np.hstack(predicted)}
    before = zip(_prior_thetas(idata, posterior, draws, rng), entering, strict=False)
    if expected := [shuffled_cells(replicate(theta, own, rng), rng) for theta, own in before]:
        found["prior_predictive"] = np.hstack(expected)
    coords = {f"row_{data.group_dim}": data.groups.repeat(sizes), "row_imputed": is_imputed > 0}
    values = {name: _in_units(part, data) for name, part in found.items()}
    if not status.all() and data.binned:
        # ArviZ's survival curves count tied replicates once, so these fill their cells.
        for name in sorted(found.keys() - {"observed_data"}):
            values[name] = posterior.fill_cells(found[name], rng)
    return values | ({"constant_data": status} if len(data.censored) else {}), coords


def _prior_counts(idata: Result, tau: float | None) -> tuple[Tabulation, NDArray[Any]]:
    """The data, and the (draw, group, cell) counts that ``pm.sample_prior_predictive`` drew at one level."""
    record, predicted = read_record(idata), get_group(idata, "prior_predictive")
    tables = [own for own in getattr(predicted, "data_vars", {}).values() if own.dims[3:] == ("support",)]
    if len(tables) != (1 if record is None else record.tau.size):
        raise ValueError(
            "`idata` has no posterior, so it needs the prior predictive counts of one likelihood. Pass what "
            "`pm.sample_prior_predictive` returned, for a model with `coords=data.coords`."
        )
    if record is None:
        [table] = tables
        seen: Any = get_group(idata, "observed_data")
        name, dim = str(table.name), str(table.dims[2])
        data = Tabulation(table["support"].values, seen[name].values, table[dim].values, dim, value_name=name)
    else:
        data, levels = record.data, np.atleast_1d(record.tau)
        [level] = [np.abs(levels - 0.5).argmin()] if tau is None else find_levels(levels, tau)
        [table] = [table for table in tables if table.name in ("y", f"y_{level}")]
    return data, table.to_numpy().reshape(-1, *table.shape[2:])


def _prior_values(data: Tabulation, counts: NDArray[Any], most_rows: int, rng: Generator) -> _Values:
    """As `_values`, before any sampling."""
    n_rows = counts[0].sum(axis=1)
    sizes = whole_counts(n_rows * min(1.0, most_rows / n_rows.sum()))
    kept = np.divide(sizes, n_rows, out=np.zeros(len(sizes)), where=sizes > 0)
    cells = [shuffled_cells(whole_counts(counts[:, at] * kept[at]), rng) for at in np.flatnonzero(sizes)]
    found = {"prior_predictive": _in_units(np.hstack(cells), data)}
    # Without a posterior there is nothing to impute from, and the exact values alone would mislead.
    if np.allclose(data.counts.sum(axis=1), n_rows):
        exact = whole_counts(data.counts * kept[:, None])
        found["observed_data"] = _in_units(np.indices(exact.shape)[1].repeat(exact.ravel()), data)
    return found, {f"row_{data.group_dim}": data.groups.repeat(sizes)}


def _variable_name(data: Tabulation) -> str:
    name = re.sub(r"[/\x00-\x1f]", "_", data.value_name).strip()
    return "value" if name in ("", "chain", "draw", _DIM) else name


def _store(idata: Result, group: str, name: str, values: Floats, coords: Columns) -> None:
    """Put the values in place of tables of counts and of earlier values. Other variables stay."""
    replaced = [_DIM] if group == "constant_data" else ["support", _DIM]
    old = (get_group(idata, group) or xr.Dataset()).drop_dims(replaced, errors="ignore")
    dims = ("chain", "draw", _DIM) if values.ndim > 1 else (_DIM,)
    if values.ndim > 1:
        # The model's other predictions have draws of their own, which these are repeated or cut to match.
        shape = (old.sizes["chain"], old.sizes["draw"]) if old else (1, len(values))
        values = np.resize(values, (*shape, values.shape[-1]))
    new = xr.Dataset({name: (dims, values)}, {key: (_DIM, own) for key, own in coords.items()})
    new = new.assign_coords({dim: np.arange(new.sizes[dim]) for dim in ([_DIM] if old else dims)})
    set_group(idata, group, old.merge(new) if old else new)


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
        An own model gets prior predictive values if ``idata.prior`` has draws of ``k``. A regression gets them from
        ``idata.prior`` if that has all of its parameters, or else from the priors it was fitted with, or a warning.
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

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.fit({"days": [3, 5, 8, 8, 8, 13, 21]}, value="days", random_seed=1)
    >>> pmq.add_predictive(idata, random_seed=1).posterior_predictive["days"].shape
    (1, 200, 7)
    """
    draws, rows = check_whole(draws, "draws"), check_whole(rows, "rows")
    coords: Columns = {}
    rng = np.random.default_rng(random_seed)
    refuse_near_misses(idata)
    if get_group(idata, "posterior") is None:
        data, counts = _prior_counts(idata, tau)
        chosen = slice(None) if groups is None else Posterior.of_data(data, np.ones(1), False).find(groups)
        found, coords = _prior_values(data.take(chosen), counts[:draws, chosen], rows, rng)
        name = _variable_name(data)
    elif is_regression(idata):
        refuse_unused("Leave it out for a regression.", groups=groups)
        name, found = "y", regression_values(idata, tau, draws, rows, rng)
    else:
        posterior = read_posterior(idata).select(groups)
        data = posterior.require_data("`add_predictive`")
        central = posterior.levels[np.abs(posterior.levels - 0.5).argmin()]
        posterior = posterior.one_level(central if tau is None else tau)
        if groups is None and len(filled := np.flatnonzero(data.n_rows)) > _MOST_GROUPS:
            posterior = posterior.take(np.sort(rng.choice(filled, _MOST_GROUPS, replace=False)))
        name = _variable_name(data)
        with silenced(not progressbar):
            found, coords = _values(idata, posterior, draws, rows, rng)
    if "constant_data" not in found and (held := get_group(idata, "constant_data")) is not None and coords:
        # An earlier call may have left the status of other rows.
        set_group(idata, "constant_data", held.drop_dims(_DIM, errors="ignore"))
    for group, values in found.items():
        _store(idata, group, name, values, coords)
    return idata


def _log_dirichlet(variable: TensorVariable, draws: xr.DataArray) -> xr.DataArray:
    """The density of the log ratios, up to a constant: a power of it is the Dirichlet with that much more weight.

    A power of the density on the simplex is improper if a concentration is small.
    """
    concentration = current_value(variable.owner.inputs[-1])
    # A negligible weight's term is that of the limit less a standard exponential, so it gets the mean of that.
    terms = concentration * np.log(draws.clip(min=_NEGLIGIBLE)) - (draws < _NEGLIGIBLE)
    return terms.sum(draws.dims[-1])


def add_log_prior(idata: Result, model: pm.Model, *, var_names: Sequence[str] | None = None) -> Result:
    """Add the log prior for a check of prior sensitivity by power-scaling, such as ``az.psense_summary``.

    Only priors that depend on nothing random count. ``pm.compute_log_prior`` also counts each group's ``k``
    given π, which the other groups' data decide, and so reports a conflict where there is none.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What ``pm.sample`` or, for one level, `fit` returned. It is changed in place.
    model : pymc.Model
        The model that was sampled. For a result of `fit`, pass what `build_model` makes of the same arguments.
    var_names : list of str, optional
        The variables whose priors count. Name them to leave out the standard normals of a non-centred model.

    Returns
    -------
    InferenceData or DataTree
        ``idata`` itself, with a ``log_prior`` group. A Dirichlet's entry is the density of its log ratios, up to
        a constant, so that scaling it scales the concentration.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> data = pmq.tabulate([3, 5, 8, 8, 8, 13, 21])
    >>> idata = pmq.add_log_prior(pmq.fit(data, random_seed=1), pmq.build_model(data))
    >>> idata.log_prior["weights"].shape
    (4, 1000)
    """
    if not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be the `pm.Model` that was sampled, got {type(model).__name__}.")
    posterior = posterior_of(idata)
    free = {variable.name: variable for variable in model.free_RVs}
    if var_names is None:
        roots = [name for name, variable in free.items() if not random_parents(*variable.owner.inputs)]
        var_names = [name for name in roots if not made_by(free[name], LatentCellsRV)]
    names = list(var_names)
    if not names or not set(names) <= set(free):
        raise ValueError(f"`var_names` must be among the model's free variables, {list(free)}; got {names}.")
    if missing := [name for name in names if name not in posterior]:
        raise ValueError(
            f"The posterior has no draws of {missing[0]!r}. Pass the model that was sampled. If `fit` had several "
            "levels, fit and build the model at one `tau`."
        )
    logs = {
        name: _log_dirichlet(free[name], posterior[name])
        for name in names
        if made_by(free[name], DirichletRV) and is_fixed(free[name].owner.inputs[-1])
    }
    if others := [name for name in names if name not in logs]:
        logs |= pm.stats.compute_log_prior(
            idata, var_names=others, extend_inferencedata=False, model=model, progressbar=False
        )
    set_group(idata, "log_prior", xr.Dataset(logs))
    return idata
