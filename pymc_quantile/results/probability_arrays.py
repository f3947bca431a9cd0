"""A posterior as one DataArray of probabilities, whose coordinates carry the rows that flags and open ends need."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_quantile.core.checks import check_prior
from pymc_quantile.core.compiled import Floats, as_floats
from pymc_quantile.core.intervals import pair_ends
from pymc_quantile.data.tabulation import CensoredRows, Tabulation
from pymc_quantile.results.dimensions import group_dim, levels_of, with_dims
from pymc_quantile.results.empirical import row_counts
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.selection import label_index

_KINDS = ("exact", "right", "left", "opened", "closed", "entered")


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
    about = {
        "has_default_prior": int(bool(posterior.has_default_prior)),
        "borrows": int(posterior.borrows),
        "is_coupled": int(posterior.is_coupled),
    }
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
            "A DataArray must hold probabilities over a `support` coordinate, like that of "
            f"`quantile_posterior`, but this one has the dimensions {array.dims}. "
            "For draws, pass the whole result."
        )
    if not array.indexes["support"].is_monotonic_increasing:
        array = array.sortby("support")
    dim = group_dim(array.drop_vars("rows_surveyed", errors="ignore"), "group")
    table = with_dims(array, "tau", dim, "support")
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
        has_default_prior=bool(array.attrs.get("has_default_prior", False)),
        is_coupled=bool(array.attrs.get("is_coupled", False)),
        borrows=bool(array.attrs.get("borrows", True)),
    )
    has_rows = "rows_exact" in array.coords and not np.isnan(found.levels).any()
    return replace(found, data=_tabulation(array, found)) if has_rows else found
