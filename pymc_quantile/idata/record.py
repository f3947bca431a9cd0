"""The record: what a result holds beside its draws, so that summaries, plots and prediction need no model.

It lives in the ``constant_data`` group. docs/format.md describes the format.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pymc_quantile.compat import Result, get_group, new_result, set_group
from pymc_quantile.core.checks import check_levels
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.tabulation import CensoredRows, Tabulation
from pymc_quantile.data.worth import Worth
from pymc_quantile.idata.grouping import decode_grouping, encode_grouping
from pymc_quantile.idata.migrations.format_2 import Format2Prior

FORMAT_VERSION = 5
DEFAULT_NAMES = {"beta": "beta", "k": "k", "pi": "pi"}

_VERSION_ATTRIBUTE = "pymc_quantile_format_version"
_PARTS = ("format", "counts", "censored", "position", "noise", "prior", "cell_probability")
_TABLE_PARTS = ("entered", "n_surveyed", "group_codes", "worth", "weights")
_DIMENSIONS = ("settings", "row", "field", "shape", "column", "level")
_PRIOR_PARTS = ("alpha", "shapes", "shape_share")
# Format 3 did not save the tempering, which was this many times the shapes' mass.
_TEMPERING_OF_FORMAT_3 = 2
_CENSORED_FIELDS = ["group", "first", "last", "weight"]


@dataclass(frozen=True, eq=False)
class Record:
    """A record, read back."""

    data: Tabulation  # its counts have the smallest integer type that holds them, and its rows no labels
    tau: Floats  # the levels as they were fitted: 0-d for a single one
    theta_prior: ThetaPrior | None
    alpha_name: str | None  # the draws of α, if it is random; there is then no `theta_prior`
    cell_probability: xr.DataArray | None  # each group's posterior, with "support" last
    prior: xr.DataArray | None  # the prior mean of π, likewise
    names: dict[str, str]  # what `beta`, `k` and `pi` are called in the posterior
    sample_shape: tuple[int, ...] | None  # the numbers of chains and draws that `cell_probability` averages
    is_coupled: bool  # whether an own model ties the groups' quantiles together, given π
    has_default_prior: bool | None  # on the quantiles; formats before 5 do not say


def build_result(
    posterior: Mapping[str, NDArray[Any]],
    *,
    coords: Mapping[str, Any],
    dims: Mapping[str, Sequence[str]],
    attrs: Mapping[str, Any] | None = None,
) -> Result:
    """What ``pm.sample`` would return for these draws, without copying them.

    Each array has the axes chain, draw and then its ``dims``.
    """
    variables = {}
    for name, draws in posterior.items():
        unnamed = [f"{name}_dim_{axis}" for axis in range(draws.ndim - 2)]
        variables[name] = (("chain", "draw", *dims.get(name, unnamed)), draws)
    group = xr.Dataset(variables, attrs={"created_at": datetime.now(UTC).isoformat(), **(attrs or {})})
    labels = {dim: np.asarray(coords.get(str(dim), range(size))) for dim, size in group.sizes.items()}
    return new_result({"posterior": group.assign_coords(labels)})


def posterior_of(idata: Result) -> xr.Dataset:
    posterior = get_group(idata, "posterior")
    if posterior is None:
        raise ValueError(
            "`idata` has no posterior group. Pass what `fit`, `regress` or `pm.sample` returned."
        )
    return posterior


def _compact(values: NDArray[Any]) -> NDArray[Any]:
    if values.dtype.kind == "f":
        return values
    return values.astype(np.min_scalar_type(-1 - int(values.max(initial=0))))


def _encode(
    data: Tabulation,
    tau: ArrayLike,
    alpha: ThetaPrior | ArrayLike | None,
    cell_probability: ArrayLike | None,
    prior: ArrayLike | None,
    **more_settings: Any,
) -> xr.Dataset:
    levels = check_levels(tau)
    rows = data.censored
    table = (data.group_dim, "support")
    by_level = ("tau",) * levels.ndim
    # A model passes only numbers and coordinates on to its result, so the text travels as a coordinate.
    settings = {
        "group_dim": data.group_dim,
        "n_cells": len(data.support),
        "binned": bool(data.binned),
        "unit": data.unit,
        "value_name": str(data.value_name),
        "n_dropped": int(data.n_dropped),
        "tau": levels.tolist(),
        "tempering": getattr(alpha, "tempering", 0.0),
        "tests_shapes": getattr(alpha, "tests_shapes", False),
        **more_settings,
    }
    codes = None
    if data.grouping is not None:
        settings["group_columns"], codes = encode_grouping(data.grouping, data.groups)
    if data.support_names is not None:
        settings["support_names"] = list(data.support_names)
    coords: dict[str, Any] = {**data.coords, "quantile_settings": [json.dumps(settings)]}
    parts: dict[str, Any] = {
        "format": ("quantile_settings", [FORMAT_VERSION]),
        "counts": (table, _compact(data.counts)),
    }
    if data.entered is not None:
        parts["entered"] = (table, _compact(data.entered))
    if data.n_surveyed is not None:
        parts["n_surveyed"] = (data.group_dim, _compact(data.n_surveyed))
    if data.weights is not None:
        parts["weights"] = (data.group_dim, data.weights)
    if data.worth is not None:
        parts["worth"] = ((data.group_dim, "quantile_level"), data.worth.total)
    if codes is not None:
        parts["group_codes"] = ((data.group_dim, "quantile_column"), codes)
    if len(rows):
        fields = np.column_stack([getattr(rows, name) for name in _CENSORED_FIELDS])
        parts["censored"] = (("quantile_row", "quantile_field"), _compact(fields))
        coords["quantile_field"] = _CENSORED_FIELDS
        # Rows find their group through this, also after `idata.sel` has dropped or reordered groups.
        parts["position"] = (data.group_dim, _compact(np.arange(len(data.groups))))
        if rows.likelihood is not None:
            parts["noise"] = (("quantile_row", "support"), rows.likelihood)
    if alpha is not None:
        theta_prior = ThetaPrior.of(alpha, len(data.support))
        theta_prior.check_suits(data.support, len(data.groups))
        theta_prior = theta_prior.flattened(data.groups.shape)
        arrays = {
            "alpha": (table, theta_prior.alpha),
            "shapes": (("quantile_shape", "support"), theta_prior.shapes),
            "shape_share": ((data.group_dim, "quantile_shape"), theta_prior.share),
        }
        parts |= {name: (dims[-array.ndim :], array) for name, (dims, array) in arrays.items() if array.size}
    if prior is not None:
        dims = {1: ("support",), 1 + levels.ndim: (*by_level, "support")}
        parts["prior"] = (dims.get(np.ndim(prior), (*by_level, *table)), np.asarray(prior, np.float64))
    if cell_probability is not None:
        parts["cell_probability"] = ((*by_level, *table), np.asarray(cell_probability))
    record = xr.Dataset({f"quantile_{name}": part for name, part in parts.items()}, coords)
    return record.assign_coords(tau=levels) if "tau" in record.dims else record


def _settings(stored: xr.Dataset) -> dict[str, Any]:
    return json.loads(stored["quantile_settings"].to_numpy().item())


def write_record(
    idata: Result,
    data: Tabulation,
    *,
    tau: ArrayLike,
    alpha: ThetaPrior | ArrayLike | None,
    cell_probability: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    alpha_name: str | None = None,
    names: Mapping[str, str] | None = None,
    is_coupled: bool = False,
    has_default_prior: bool = False,
) -> None:
    """Store the record in a result, in place, replacing any that it had.

    ``cell_probability`` has the axes ([tau], group, support), and ``prior`` ([tau], [group], support). With a
    random α, pass ``alpha=None`` and name its draws with ``alpha_name``. Answers get open ends if the quantiles
    have the default prior, which a record that is replaced may also say.
    """
    posterior = posterior_of(idata)
    if alpha is None and alpha_name is not None and alpha_name not in posterior:
        raise ValueError(f"`alpha_name` is {alpha_name!r}, but the posterior has no such variable.")
    sample_shape = [posterior.sizes.get("chain"), posterior.sizes.get("draw")]
    settings: dict[str, Any] = {
        "alpha_name": alpha_name,
        "names": dict(names or {}),
        "sample_shape": sample_shape,
    }
    existing = get_group(idata, "constant_data")
    if existing is not None and "quantile_format" in existing:
        has_default_prior |= _settings(existing).get("has_default_prior", False)
    settings |= {"is_coupled": is_coupled, "has_default_prior": has_default_prior}
    record = _encode(data, tau, alpha, cell_probability, prior, **settings)
    for name in {"quantile_counts", "quantile_entered"} & set(record):
        record[name].encoding["zlib"] = True
    if existing is not None:
        old = [f"quantile_{name}" for name in (*_PARTS, *_TABLE_PARTS, *_PRIOR_PARTS, *_DIMENSIONS)]
        record = xr.merge([existing.drop_vars(old, errors="ignore"), record], join="exact", compat="equals")
    set_group(idata, "constant_data", record)
    set_group(idata, "posterior", posterior.assign_attrs({_VERSION_ATTRIBUTE: FORMAT_VERSION}))


def add_record_to_model(
    data: Tabulation,
    *,
    tau: ArrayLike,
    alpha: ThetaPrior | ArrayLike | None,
    prior: ArrayLike | None = None,
    has_default_prior: bool = False,
    is_coupled: bool = False,
) -> None:
    """Put the record in the model on the context stack, so that ``pm.sample`` copies it to its result."""
    model = pm.modelcontext(None)
    record = _encode(
        data, tau, alpha, None, prior, has_default_prior=has_default_prior, is_coupled=is_coupled
    )
    for dim in record.dims:
        if dim not in model.coords:
            model.add_coord(dim, record[dim].to_numpy())
    for name, part in record.data_vars.items():
        # Constants, as `pm.set_data` on these copies would change the record and not the model.
        model.register_data_var(pt.constant(part.to_numpy(), name=name), dims=part.dims)


def _censored_rows(stored: xr.Dataset) -> CensoredRows:
    if "quantile_censored" not in stored:
        return CensoredRows()
    fields = stored["quantile_censored"].to_numpy().T
    group, first, last = fields[:3].astype(np.int64)
    weight = fields[3].astype(np.result_type(fields, np.int64))
    kept = np.atleast_1d(stored["quantile_position"].to_numpy())
    position = np.full(max(group.max(), int(kept.max())) + 1, -1)
    position[kept] = np.arange(len(kept))
    noise = stored["quantile_noise"].to_numpy() if "quantile_noise" in stored else None
    rows = CensoredRows(position[group], first, last, weight, np.arange(len(group)), noise)
    return rows.take(rows.group >= 0)


def _tabulation(stored: xr.Dataset, settings: dict[str, Any]) -> Tabulation:
    groups = np.atleast_1d(stored[settings["group_dim"]].to_numpy())
    entered, n_surveyed, codes, worth, weights = (
        stored[f"quantile_{name}"].to_numpy() if f"quantile_{name}" in stored else None
        for name in _TABLE_PARTS
    )
    columns = settings.get("group_columns")
    return Tabulation(
        support=stored["support"].to_numpy(),
        counts=stored["quantile_counts"].to_numpy().reshape(len(groups), settings["n_cells"]),
        groups=groups,
        censored=_censored_rows(stored),
        entered=None if entered is None else entered.reshape(len(groups), settings["n_cells"]),
        n_surveyed=None if n_surveyed is None else np.atleast_1d(n_surveyed).astype(np.int64),
        grouping=None if columns is None else decode_grouping(columns, codes, groups),
        worth=None if worth is None else Worth.of(np.atleast_2d(worth)),
        weights=None if weights is None else np.atleast_1d(weights),
        support_names=tuple(settings.get("support_names", ())) or None,
        **{name: settings[name] for name in ("group_dim", "binned", "unit", "value_name", "n_dropped")},
    )


def _theta_prior(stored: xr.Dataset, settings: dict[str, Any]) -> ThetaPrior | None:
    names = [f"quantile_{name}" for name in _PRIOR_PARTS if f"quantile_{name}" in stored]
    if not names:
        return None
    kind = Format2Prior if stored["quantile_format"].to_numpy().item() == 2 else ThetaPrior
    arrays: list[Any] = [stored[name].to_numpy() for name in names]
    prior = replace(kind(*arrays), tests_shapes=settings.get("tests_shapes", False))
    return replace(
        prior, tempering=settings.get("tempering", _TEMPERING_OF_FORMAT_3 * round(prior.shapes[:1].sum()))
    )


def check_format(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This result was saved in format {version}, but this version of pymc_quantile reads "
            f"only up to format {FORMAT_VERSION}. Upgrade pymc_quantile."
        )


def read_record(idata: Result) -> Record | None:
    """The record in a result, or None if it has none."""
    stored = get_group(idata, "constant_data")
    posterior = get_group(idata, "posterior")
    versions = [] if posterior is None else [posterior.attrs.get(_VERSION_ATTRIBUTE, 0)]
    if stored is not None and "quantile_format" in stored:
        versions.append(stored["quantile_format"].to_numpy().item())
    check_format(max(versions, default=0))
    if stored is None or "quantile_format" not in stored:
        return None
    settings = _settings(stored)
    n_cells = settings["n_cells"]
    if stored.sizes.get("support") != n_cells:
        raise ValueError(
            f"This result was fitted on {n_cells} support points, and some have since been selected away. "
            "Pass the result with its whole support."
        )
    sample_shape = settings.get("sample_shape")
    return Record(
        data=_tabulation(stored, settings),
        tau=np.asarray(settings["tau"], np.float64),
        theta_prior=_theta_prior(stored, settings),
        alpha_name=settings.get("alpha_name"),
        cell_probability=stored.get("quantile_cell_probability"),
        prior=stored.get("quantile_prior"),
        names=DEFAULT_NAMES | settings.get("names", {}),
        sample_shape=None if sample_shape is None else tuple(sample_shape),
        is_coupled=settings.get("is_coupled", False),
        has_default_prior=settings.get("has_default_prior"),
    )
