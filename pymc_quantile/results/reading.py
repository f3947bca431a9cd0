"""Finding the groups' quantiles in a result: ours, that of a user's own model, or an array of probabilities.

Such an array carries in its coordinates the rows that flags and open ends need.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_quantile.compat import Result, get_group
from pymc_quantile.core.checks import check_index, check_prior
from pymc_quantile.core.compiled import Floats, as_floats
from pymc_quantile.core.group_counts import pair_ends
from pymc_quantile.data.tabulation import CensoredRows, Tabulation
from pymc_quantile.idata.record import DEFAULT_NAMES, Record, posterior_of, read_record
from pymc_quantile.idata.regression_record import is_regression
from pymc_quantile.results.empirical import row_counts
from pymc_quantile.results.posterior import ATTACH, Posterior
from pymc_quantile.results.selection import find_levels, label_index, refuse_near_misses

# Set on a posterior whose levels were drawn jointly.
JOINT_ATTRIBUTE = "pymc_quantile_joint_levels"
SAMPLE_DIMS = ("chain", "draw")
_OWN_DIMS = (*SAMPLE_DIMS, "tau", "support")
# The fields of a `Posterior` that such an array has as attributes, and the counts that it has as coordinates.
_ABOUT = ("has_default_prior", "borrows", "is_coupled")
_KINDS = ("exact", "right", "left", "opened", "closed", "entered")


def with_dims(array: xr.DataArray, *dims: str) -> xr.DataArray:
    """These dimensions in this order, with length 1 for those that it lacks."""
    return array.expand_dims([dim for dim in dims if dim not in array.dims]).transpose(*dims)


def group_dim(array: xr.DataArray, default: str) -> str:
    others = [str(dim) for dim in array.dims if dim not in _OWN_DIMS]
    if len(others) > 1:
        raise ValueError(
            f"{array.name!r} has the dimensions {others}, but only one can run over groups. "
            f"Select along the rest, as in `idata.isel({others[0]}=0)`."
        )
    # Selecting a single group leaves its label behind as a scalar coordinate.
    scalars = [str(name) for name, coord in array.coords.items() if name not in _OWN_DIMS and not coord.ndim]
    return others[0] if others else scalars[0] if len(scalars) == 1 else default


def levels_of(array: xr.DataArray, otherwise: Any = np.nan) -> Floats:
    return np.atleast_1d(np.asarray(array.coords.get("tau", otherwise), np.float64))


def probability_array(posterior: Posterior, table: Floats, name: str) -> xr.DataArray:
    """Label an array of levels by groups by cells. A single level becomes a scalar coordinate."""
    dim, data = posterior.groups.name, posterior.data
    array = posterior.labelled(table, ("tau", dim, "support"), name)
    array.attrs["value_name"] = str(posterior.value_name)
    if posterior.unit:
        array["support"].attrs["units"] = posterior.unit
    if (columns := posterior.group_columns).shape[1] > 1:
        array.attrs["group_columns"] = list(map(str, columns))
    if data is None:
        return array
    counts = row_counts(data)._asdict()
    kinds = [kind for kind in _KINDS if kind == "exact" or counts[kind].any()]
    coords: dict[str, Any] = {f"rows_{kind}": ((dim, "support"), counts[kind]) for kind in kinds}
    if data.n_surveyed is not None:
        coords["rows_surveyed"] = (dim, data.n_surveyed)
    about = {name: int(bool(getattr(posterior, name))) for name in _ABOUT}
    return array.assign_coords(coords).assign_attrs(about)


def _tabulation(array: xr.DataArray, found: Posterior) -> Tabulation:
    """Rows with the bounds that the array carries. Intervals that crossed come back nested."""
    assert found.support is not None
    shape = (len(found.groups), len(found.support))
    exact, right, left, opened, closed, entered = (
        with_dims(array[name].reset_coords(drop=True), str(found.groups.name), "support").to_numpy()
        if (name := f"rows_{kind}") in array.coords
        else np.zeros(shape, np.int64)
        for kind in _KINDS
    )
    (right_group, first), (left_group, last) = np.nonzero(right), np.nonzero(left)
    parts = [
        (right_group, first, np.full_like(first, shape[1] - 1), right[right_group, first]),
        (left_group, np.zeros_like(last), last, left[left_group, last]),
        pair_ends(as_floats(opened), as_floats(closed)),
    ]
    group, first, last, weight = map(np.concatenate, zip(*parts, strict=True))
    weight = weight.astype(np.result_type(right, left, opened))
    return Tabulation(
        found.support,
        exact,
        found.groups.to_numpy(),
        str(found.groups.name),
        CensoredRows(group, first, last, weight, np.arange(len(group))),
        binned=found.binned,
        entered=entered if entered.any() else None,
        n_surveyed=np.atleast_1d(array["rows_surveyed"]) if "rows_surveyed" in array.coords else None,
        grouping=found.group_columns,
        support_names=found.support_names,
    )


def read_probability_array(array: xr.DataArray) -> Posterior:
    if "support" not in array.dims or "support" not in array.coords or "draw" in array.dims:
        raise ValueError(
            "A DataArray must hold probabilities over a `support` coordinate, like that of `quantile_posterior`, "
            f"but this one has the dimensions {array.dims}. For draws, pass the whole result."
        )
    if not array.indexes["support"].is_monotonic_increasing:
        array = array.sortby("support")
    dim = group_dim(array.drop_vars("rows_surveyed", errors="ignore"), "group")
    table = with_dims(array, "tau", dim, "support")
    about: dict[str, Any] = {name: bool(array.attrs[name]) for name in _ABOUT if name in array.attrs}
    found = Posterior(
        groups=label_index(table[dim].to_numpy(), dim),
        levels=levels_of(array),
        by_level="tau" in array.dims,
        support=table["support"].to_numpy(),
        table=check_prior(table.to_numpy(), name="idata"),
        binned=bool(array.attrs.get("binned", False)),
        unit=array.attrs.get("unit") or array["support"].attrs.get("units"),
        value_name=array.attrs.get("value_name", "value"),
        support_names=tuple(array.attrs.get("support_names", ())) or None,
        column_names=tuple(array.attrs.get("group_columns", ())),
        **about,
    )
    has_rows = "rows_exact" in array.coords and not np.isnan(found.levels).any()
    return replace(found, data=_tabulation(array, found)) if has_rows else found


def _support_coordinate(idata: Result) -> NDArray[Any] | None:
    for name in ("posterior", "constant_data", "observed_data"):
        group = get_group(idata, name)
        if group is not None and "support" in group.variables and group["support"].ndim == 1:
            points = group["support"].to_numpy()
            if points.dtype.kind in "iuf" and (points[1:] > points[:-1]).all():
                return points
    return None


def _find_draws(
    posterior: xr.Dataset, record: Record | None, support: NDArray[Any] | None, var_name: str | None
) -> tuple[xr.DataArray | None, bool]:
    """The draws of the quantiles, and whether they are positions on the support."""
    names = DEFAULT_NAMES if record is None else record.names
    if var_name is not None and var_name not in posterior:
        raise ValueError(f"`var_name` is {var_name!r}, but the posterior holds {list(posterior.data_vars)}.")
    k, beta = posterior.get(names["k"]), posterior.get(var_name or names["beta"])
    if k is not None and support is not None and k.dtype.kind in "iu":
        # Beside a record, or in another shape than k, a `beta` may well be a regression's coefficients.
        prefers_k = record is not None or beta is None or k.shape != beta.shape
        if var_name == names["k"] or (var_name is None and prefers_k):
            check_index([k.min(), k.max()], len(support))
            return k, True
    if beta is not None and var_name != names["k"]:
        if support is not None:
            cells = np.minimum(np.searchsorted(support, beta.to_numpy()), len(support) - 1)
            if np.array_equal(support[cells], beta):
                return beta.copy(data=cells), True
        if record is None or var_name is not None:
            if beta.dtype.kind not in "iuf" or not np.isfinite(beta).all():
                raise ValueError(f"The draws of {beta.name!r} must all be finite numbers.")
            return beta, False
    if record is not None and record.cell_probability is not None:
        return None, True
    raise ValueError(
        f"The posterior holds {list(posterior.data_vars)}, but no `beta` with the groups' quantiles, and "
        f"no `k` with a `support` coordinate. Name the quantiles with `var_name=`, or call {ATTACH}."
    )


def _over_support(posterior: xr.Dataset, name: str | None, n_cells: int) -> xr.DataArray | None:
    """A variable whose last axis is the support, under whichever name."""
    if name is None or name not in posterior or posterior[name].shape[-1] != n_cells:
        return None
    last = posterior[name].dims[-1]
    return None if last in (*SAMPLE_DIMS, "tau") else posterior[name].rename({last: "support"})


def _at_levels(array: xr.DataArray, levels: NDArray[np.float64], *dims: str) -> NDArray[Any]:
    if "tau" in array.dims and not np.array_equal(levels_of(array), levels):
        array = array.isel(tau=find_levels(levels_of(array), levels))
    return with_dims(array, "tau", *dims).to_numpy()


def _check_observed(idata: Result, data: Tabulation) -> None:
    """`pm.observe` gives a model other data, and leaves it its old record."""
    observed = get_group(idata, "observed_data")
    arrays = [] if observed is None else observed.data_vars.values()
    tables = [array.to_numpy() for array in arrays if array.dims[-2:] == (data.group_dim, "support")]
    if tables and not any(t.shape[-2:] == data.counts.shape and (t == data.counts).all() for t in tables):
        raise ValueError(
            "The model was sampled with other data than it was built with, so the record in this result is "
            "out of date. Call `pmq.attach(idata, model, data)` with the model and the tabulation that were sampled."
        )


def _with_record(found: Posterior, record: Record, posterior: xr.Dataset) -> Posterior:
    """Add what the record knows, for the groups and levels that the draws have."""
    data, dim = record.data, record.data.group_dim
    recorded = label_index(data.groups, dim)
    at: Any = slice(None)
    if found.groups.name == dim and not found.groups.equals(recorded):
        at = recorded.get_indexer(found.groups)
    if len(recorded[at]) != len(found.groups) or (not isinstance(at, slice) and (at < 0).any()):
        raise ValueError(
            f"The draws are for other groups than the {len(recorded)} in this result's record. "
            "Pass the result as it was sampled, and choose among its groups with `groups=`."
        )
    table = prior = alpha = None
    # An average over all the draws no longer holds once the user has dropped some.
    same_draws = record.sample_shape == (posterior.sizes.get("chain"), posterior.sizes.get("draw"))
    if record.cell_probability is not None and (same_draws or found.draws is None):
        table = _at_levels(record.cell_probability, found.levels, dim, "support")[:, at]
    if record.prior is not None and dim not in record.prior.dims:
        prior = _at_levels(record.prior, found.levels, "support")
    if (random := _over_support(posterior, record.alpha_name, len(data.support))) is not None:
        alpha = with_dims(random, *SAMPLE_DIMS, "tau", group_dim(random, dim), "support").to_numpy()
        alpha = alpha.reshape(-1, *alpha.shape[2:])
    return Posterior.of_data(
        data if isinstance(at, slice) else data.take(at),
        found.levels,
        found.by_level,
        draws=found.draws,
        table=table,
        prior=prior,
        theta_prior=record.theta_prior and record.theta_prior.take(at),
        random_alpha=alpha,
        has_default_prior=record.has_default_prior,
        is_coupled=record.is_coupled,
        joint=bool(posterior.attrs.get(JOINT_ATTRIBUTE, 0)),
    )


def read_posterior(idata: Result, var_name: str | None = None) -> Posterior:
    """The posterior in a result, or in the DataArray that `quantile_posterior` returns."""
    if isinstance(idata, xr.DataArray):
        return read_probability_array(idata)
    refuse_near_misses(idata)
    if is_regression(idata):
        raise ValueError(
            "This needs a posterior on a support, and a result of `regress` has none. Use `coefficients`, "
            "`summary`, `contrast`, `ranks`, `exceedance`, `predict_quantile`, `plot_intervals` or `plot_regression`."
        )
    record = read_record(idata)
    posterior = posterior_of(idata)
    if record is not None and var_name not in (None, record.names["beta"], record.names["k"]):
        record = None  # it describes another variable
    if record is not None:
        _check_observed(idata, record.data)
    support = _support_coordinate(idata) if record is None else record.data.support
    draws, on_support = _find_draws(posterior, record, support, var_name)
    if not on_support:
        support = record = None

    if draws is None:
        assert record is not None and record.cell_probability is not None
        found = read_probability_array(record.cell_probability)
    else:
        dim = group_dim(draws, "group")
        arranged = with_dims(draws, *SAMPLE_DIMS, "tau", dim)
        levels = levels_of(draws, np.nan if record is None else record.tau)
        if len(levels) != arranged.sizes["tau"]:
            raise ValueError(f"{draws.name!r} needs a `tau` coordinate that gives each of its levels.")
        groups = label_index(arranged[dim].to_numpy(), dim)
        found = Posterior(groups, levels, "tau" in draws.dims, support, arranged.to_numpy(), joint=True)
    if record is not None:
        if np.isnan(found.levels).any():
            found = replace(found, levels=np.atleast_1d(record.tau))
        found = _with_record(found, record, posterior)

    pi_name = (DEFAULT_NAMES if record is None else record.names)["pi"]
    pi = None if support is None else _over_support(posterior, pi_name, len(support))
    if pi is not None and set(pi.dims) <= {*SAMPLE_DIMS, "tau", "support"}:
        mixing = _at_levels(pi, found.levels, *SAMPLE_DIMS, "support").transpose(1, 2, 0, 3)
        shape = (*mixing.shape[:2], len(found.levels), mixing.shape[-1])
        found = replace(found, mixing=np.broadcast_to(mixing, shape))
    elif pi is not None and pi.ndim == 4 and found.groups.name not in pi.dims:
        found = replace(found, mixing_by_arm=pi)
    return found
