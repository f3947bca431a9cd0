"""The record: what a result holds beside its draws, so that summaries, plots and prediction need no model.

It lives in the ``constant_data`` group. docs/format.md describes the format.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pymc_quantile.compat import Result, get_group, new_result, set_group
from pymc_quantile.core.checks import check_levels
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.grouping import as_categorical
from pymc_quantile.data.reading.labels import as_text
from pymc_quantile.data.tabulation import CensoredRows, Tabulation
from pymc_quantile.data.worth import Worth
from pymc_quantile.idata.migrations.format_2 import prior_before_format_4

FORMAT_VERSION = 5
DEFAULT_NAMES = {"beta": "beta", "k": "k", "pi": "pi"}

_VERSION_ATTRIBUTE = "pymc_quantile_format_version"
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
    """What ``pm.sample`` would return, without copying the draws. Their axes are chain, draw and then ``dims``."""
    variables = {}
    for name, draws in posterior.items():
        unnamed = [f"{name}_dim_{axis}" for axis in range(draws.ndim - 2)]
        variables[name] = (("chain", "draw", *dims.get(name, unnamed)), draws)
    group = xr.Dataset(variables, attrs={"created_at": datetime.now(UTC).isoformat(), **(attrs or {})})
    labels = {dim: np.asarray(coords.get(str(dim), range(size))) for dim, size in group.sizes.items()}
    return new_result({"posterior": group.assign_coords(labels)})


def posterior_of(idata: Result) -> xr.Dataset:
    if (posterior := get_group(idata, "posterior")) is None:
        raise ValueError("`idata` has no posterior group. Pass what `fit`, `regress` or `pm.sample` made.")
    return posterior


def _to_json(value: Any) -> Any:
    """Text, numbers and booleans as they are, and other labels as a list that starts with their kind."""
    if isinstance(value, pd.Timestamp):
        return ["time", value.isoformat(), value.tz and str(value.tz)]
    if isinstance(value, pd.Timedelta):
        return ["duration", value.value]
    if isinstance(value, pd.Period):
        return ["period", str(value), value.freqstr]
    if isinstance(value, pd.Interval):
        return ["interval", _to_json(value.left), _to_json(value.right), value.closed]
    if isinstance(value, tuple):
        return ["tuple", *map(_to_json, value)]
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float) else as_text(value)


def _from_json(value: Any) -> Any:
    match value:
        case ["time", text, zone]:
            try:
                return pd.Timestamp(text, tz=zone)
            except (KeyError, ValueError):  # The zone's name means nothing here, but the text has its offset.
                return pd.Timestamp(text)
        case ["duration", nanoseconds]:
            return pd.Timedelta(np.timedelta64(nanoseconds, "ns"))
        case ["period", text, frequency]:
            return pd.Period(text, frequency)
        case ["interval", left, right, closed]:
            return pd.Interval(_from_json(left), _from_json(right), closed)
        case ["tuple", *items]:
            return tuple(map(_from_json, items))
    return value


def encode_labels(columns: pd.DataFrame) -> tuple[list[dict[str, Any]], NDArray[Any]]:
    """Each column's name and categories in a form that JSON takes, and the codes, rows by columns."""
    described, codes = [], []
    for name, column in columns.items():
        coded = as_categorical(column)
        described.append({"name": _to_json(name), "values": [_to_json(value) for value in coded.categories]})
        if isinstance(column.dtype, pd.CategoricalDtype):
            described[-1]["ordered"] = bool(coded.ordered)
        codes.append(coded.codes)
    return described, np.column_stack(codes)


def decode_labels(described: list[dict[str, Any]], codes: NDArray[Any]) -> pd.DataFrame:
    columns = {}
    for description, own_codes in zip(described, np.atleast_2d(codes).T, strict=True):
        values = pd.Index([_from_json(value) for value in description["values"]], tupleize_cols=False)
        coded = pd.Categorical.from_codes(own_codes, values, description.get("ordered", False))
        is_plain = "ordered" not in description and own_codes.min() >= 0
        columns[_from_json(description["name"])] = values[own_codes] if is_plain else coded
    return pd.DataFrame(columns)


def _compact(values: NDArray[Any] | None) -> NDArray[Any] | None:
    """Whole numbers in the smallest signed type that holds them."""
    if values is None or values.dtype.kind == "f":
        return values
    return values.astype(np.min_scalar_type(-1 - int(values.max(initial=0))))


def _encode(
    data: Tabulation,
    *,
    tau: ArrayLike,
    alpha: ThetaPrior | ArrayLike | None,
    cell_probability: Floats | None = None,
    prior: Floats | None = None,
    **settings: Any,
) -> tuple[xr.Dataset, list[str]]:
    """The record, and the names of all the variables that one may have. ``alpha`` is None if it is random.

    ``cell_probability`` has the axes ([tau], group, support), and ``prior`` ([tau], [group], support). The
    ``settings`` are further fields of `Record`.
    """
    levels, rows, group = check_levels(tau), data.censored, data.group_dim
    settings = {
        "group_dim": group,
        "n_cells": len(data.support),
        "binned": bool(data.binned),
        "unit": data.unit,
        "value_name": str(data.value_name),
        "n_dropped": int(data.n_dropped),
        "tau": levels.tolist(),
        "tempering": getattr(alpha, "tempering", 0.0),
        "tests_shapes": getattr(alpha, "tests_shapes", False),
        "is_coupled": False,
        "has_default_prior": False,
    } | settings
    codes = fields = position = theta = None
    if (columns := data.grouping) is not None:
        # A column that only repeats the groups' labels needs no codes.
        if columns.shape[1] == 1 and columns.iloc[:, 0].equals(pd.Series(data.groups, columns.index)):
            settings["group_columns"] = [{"name": _to_json(columns.columns[0])}]
        else:
            settings["group_columns"], codes = encode_labels(columns)
    if data.support_names is not None:
        settings["support_names"] = list(data.support_names)
    if len(rows):
        fields = np.column_stack([getattr(rows, name) for name in _CENSORED_FIELDS])
        # Rows find their group through this, also after `idata.sel` has dropped or reordered groups.
        position = np.arange(len(data.groups))
    if alpha is not None:
        theta = ThetaPrior.of(alpha, len(data.support))
        theta.check_suits(data.support, len(data.groups))
        theta = theta.flattened(data.groups.shape)
    by_level = ["tau"] * levels.ndim
    by_group = [group] if np.ndim(prior) > 1 + levels.ndim else []  # type: ignore[arg-type]
    # An array with fewer axes than are listed has the last ones.
    parts: dict[str, Any] = {
        "format": (["quantile_settings"], [FORMAT_VERSION]),
        "counts": ([group, "support"], _compact(data.counts)),
        "entered": ([group, "support"], _compact(data.entered)),
        "n_surveyed": ([group], _compact(data.n_surveyed)),
        "weights": ([group], data.weights),
        "worth": ([group, "quantile_level"], data.worth and data.worth.total),
        "group_codes": ([group, "quantile_column"], codes),
        "censored": (["quantile_row", "quantile_field"], _compact(fields)),
        "position": ([group], _compact(position)),
        "noise": (["quantile_row", "support"], rows.likelihood),
        "alpha": ([group, "support"], theta and theta.alpha),
        "shapes": (["quantile_shape", "support"], theta and theta.shapes),
        "shape_share": ([group, "quantile_shape"], theta and theta.share),
        "prior": ([*by_level, *by_group, "support"], prior),
        "cell_probability": ([*by_level, group, "support"], cell_probability),
    }
    variables = {
        f"quantile_{name}": (dims[-np.ndim(values) :], values)
        for name, (dims, values) in parts.items()
        if values is not None and np.size(values)
    }
    record = xr.Dataset(variables, data.coords)
    # A model passes only numbers and coordinates on to its result, so the text travels as a coordinate.
    coords = {"quantile_settings": [json.dumps(settings)], "quantile_field": _CENSORED_FIELDS, "tau": levels}
    record = record.assign_coords({dim: labels for dim, labels in coords.items() if dim in record.dims})
    return record, [f"quantile_{name}" for name in parts]


def write_record(idata: Result, data: Tabulation, **contents: Any) -> None:
    """Store the record in a result, in place, replacing any that it had. `_encode` lists the contents."""
    posterior, existing = posterior_of(idata), get_group(idata, "constant_data")
    sample_shape = [posterior.sizes.get("chain"), posterior.sizes.get("draw")]
    contents = {"alpha_name": None, "names": {}, "sample_shape": sample_shape} | contents
    was_recorded = existing is not None and "quantile_format" in existing
    if was_recorded and _settings(existing).get("has_default_prior"):
        contents["has_default_prior"] = True
    record, names = _encode(data, **contents)
    for name in {"quantile_counts", "quantile_entered"} & set(record):
        record[name].encoding["zlib"] = True
    if existing is not None:
        names += [f"quantile_{dim}" for dim in ("settings", "row", "field", "shape", "column", "level")]
        record = xr.merge([existing.drop_vars(names, errors="ignore"), record], join="exact", compat="equals")
    set_group(idata, "constant_data", record)
    set_group(idata, "posterior", posterior.assign_attrs({_VERSION_ATTRIBUTE: FORMAT_VERSION}))


def add_record_to_model(data: Tabulation, **contents: Any) -> None:
    """Put the record in the model on the context stack, so that ``pm.sample`` copies it to its result."""
    model, (record, _) = pm.modelcontext(None), _encode(data, **contents)
    for dim in record.dims:
        if dim not in model.coords:
            model.add_coord(dim, record[dim].to_numpy())
    for name, part in record.data_vars.items():
        # Constants, as `pm.set_data` on these copies would change the record and not the model.
        model.register_data_var(pt.constant(part.to_numpy(), name=name), dims=part.dims)


def _settings(stored: Any) -> dict[str, Any]:
    return json.loads(stored["quantile_settings"].to_numpy().item())


def _part(stored: xr.Dataset, name: str, ndim: int = 1) -> Any:
    """An array of the record, or None. Selecting one group has dropped its axis, which ``ndim`` brings back."""
    part = stored.get(f"quantile_{name}")
    return None if part is None else np.array(part.to_numpy(), ndmin=ndim, copy=None)


def _censored_rows(stored: xr.Dataset) -> CensoredRows:
    if (fields := _part(stored, "censored")) is None:
        return CensoredRows()
    group, first, last = fields.T[:3].astype(np.int64)
    weight = fields.T[3].astype(np.result_type(fields, np.int64))
    position = pd.Index(_part(stored, "position").astype(np.int64)).get_indexer(pd.Index(group))
    rows = CensoredRows(position, first, last, weight, np.arange(len(group)), _part(stored, "noise"))
    return rows.take(position >= 0)


def _tabulation(stored: xr.Dataset, settings: dict[str, Any]) -> Tabulation:
    groups = np.atleast_1d(stored[settings["group_dim"]].to_numpy())
    n_surveyed, worth, grouping = _part(stored, "n_surveyed"), _part(stored, "worth", 2), None
    if "quantile_group_codes" in stored:
        grouping = decode_labels(settings["group_columns"], _part(stored, "group_codes"))
    elif "group_columns" in settings:
        grouping = pd.DataFrame({_from_json(settings["group_columns"][0]["name"]): groups})
    return Tabulation(
        support=stored["support"].to_numpy(),
        counts=_part(stored, "counts", 2),
        groups=groups,
        censored=_censored_rows(stored),
        entered=_part(stored, "entered", 2),
        n_surveyed=None if n_surveyed is None else n_surveyed.astype(np.int64),
        grouping=grouping,
        worth=None if worth is None else Worth(worth, worth),
        weights=_part(stored, "weights"),
        support_names=tuple(settings.get("support_names", ())) or None,
        **{name: settings[name] for name in ("group_dim", "binned", "unit", "value_name", "n_dropped")},
    )


def _theta_prior(stored: xr.Dataset, settings: dict[str, Any]) -> ThetaPrior | None:
    arrays = [own for name in ("alpha", "shapes", "shape_share") if (own := _part(stored, name)) is not None]
    if not arrays:
        return None
    if "tempering" not in settings:
        return prior_before_format_4(_part(stored, "format").item(), arrays)
    prior = ThetaPrior(*arrays)
    return replace(prior, tempering=settings["tempering"], tests_shapes=settings.get("tests_shapes", False))


def check_format(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This result was saved in format {version}, but this version of pymc_quantile reads "
            f"only up to format {FORMAT_VERSION}. Upgrade pymc_quantile."
        )


def read_record(idata: Result) -> Record | None:
    """The record in a result, or None if it has none."""
    check_format(getattr(get_group(idata, "posterior"), "attrs", {}).get(_VERSION_ATTRIBUTE, 0))
    stored = get_group(idata, "constant_data")
    if stored is None or "quantile_format" not in stored:
        return None
    check_format(_part(stored, "format").item())
    settings = _settings(stored)
    if stored.sizes.get("support") != settings["n_cells"]:
        raise ValueError(
            f"This result was fitted on {settings['n_cells']} support points, and some have since been selected "
            "away. Pass the result with its whole support."
        )
    return Record(
        data=_tabulation(stored, settings),
        tau=np.asarray(settings["tau"], np.float64),
        theta_prior=_theta_prior(stored, settings),
        alpha_name=settings.get("alpha_name"),
        cell_probability=stored.get("quantile_cell_probability"),
        prior=stored.get("quantile_prior"),
        names=DEFAULT_NAMES | settings.get("names", {}),
        sample_shape=tuple(settings.get("sample_shape") or ()) or None,
        is_coupled=settings.get("is_coupled", False),
        has_default_prior=settings.get("has_default_prior"),
    )
