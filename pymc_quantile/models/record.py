"""The record: what a result holds beside its draws, so that summaries, plots and prediction need no model.

It lives in the ``constant_data`` group. docs/results.md describes the format.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pymc_quantile.compat import Result, get_group, new_result, set_group
from pymc_quantile.core.checks import check_alpha, check_levels, check_rows
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.shape_mixture import Shapes
from pymc_quantile.data.tabulation import CensoredRows, Tabulation

FORMAT_VERSION = 3
DEFAULT_NAMES = {"beta": "beta", "k": "k", "pi": "pi"}

_VERSION_ATTRIBUTE = "pymc_quantile_format_version"
_PARTS = (
    "format",
    "counts",
    "censored",
    "position",
    "noise",
    "alpha",
    "shapes",
    "shape_share",
    "prior",
    "cell_probability",
)
_CENSORED_FIELDS = ["group", "first", "last", "weight"]


@dataclass(frozen=True, eq=False)
class Record:
    """A record, read back.

    Attributes
    ----------
    data : Tabulation
        Its counts have the smallest integer type that holds them, and its censored rows have no labels.
    tau : ndarray
        The levels as they were fitted: 0-d for a single one.
    alpha : ndarray or None
        One row, or one for each group. None if it is random; ``alpha_name`` then names its draws.
    shapes : Shapes or None
        The other α's that a group may have. Format 1 had none, and format 2 weighed them otherwise.
    cell_probability, prior : DataArray or None
        Each group's posterior, and the prior mean of π. ``"support"`` is the last dimension.
    names : dict
        What ``beta``, ``k`` and ``pi`` are called in the posterior.
    sample_shape : tuple of int or None
        The numbers of chains and draws that ``cell_probability`` averages.
    """

    data: Tabulation
    tau: Floats
    alpha: Floats | None
    alpha_name: str | None
    shapes: Shapes | None
    cell_probability: xr.DataArray | None
    prior: xr.DataArray | None
    names: dict[str, str]
    sample_shape: tuple[int, ...] | None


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


def _compact(values: NDArray[np.int64]) -> NDArray[Any]:
    return values.astype(np.min_scalar_type(-1 - int(values.max(initial=0))))


def _encode(
    data: Tabulation,
    tau: ArrayLike,
    alpha: ArrayLike | None,
    shapes: Shapes | None,
    cell_probability: ArrayLike | None,
    prior: ArrayLike | None,
    **more_settings: Any,
) -> xr.Dataset:
    levels, rows = check_levels(tau), data.censored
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
        **more_settings,
    }
    coords: dict[str, Any] = {**data.coords, "quantile_settings": [json.dumps(settings)]}
    parts: dict[str, Any] = {
        "format": ("quantile_settings", [FORMAT_VERSION]),
        "counts": (table, _compact(data.counts)),
    }
    if len(rows):
        fields = np.column_stack([getattr(rows, name) for name in _CENSORED_FIELDS])
        parts["censored"] = (("quantile_row", "quantile_field"), _compact(fields))
        coords["quantile_field"] = _CENSORED_FIELDS
        # Rows find their group through this, also after `idata.sel` has dropped or reordered groups.
        parts["position"] = (data.group_dim, _compact(np.arange(len(data.groups))))
        if rows.likelihood is not None:
            parts["noise"] = (("quantile_row", "support"), rows.likelihood)
    if alpha is not None:
        mass = check_alpha(alpha, len(data.support))
        check_rows(mass, len(data.groups), "alpha")
        parts["alpha"] = (table, mass) if mass.size > mass.shape[-1] else ("support", mass.reshape(-1))
    if shapes is not None:
        parts["shapes"] = (("quantile_shape", "support"), shapes.alpha)
        parts["shape_share"] = ("quantile_shape", shapes.share)
    if prior is not None:
        dims = {1: ("support",), 1 + levels.ndim: (*by_level, "support")}
        parts["prior"] = (dims.get(np.ndim(prior), (*by_level, *table)), np.asarray(prior, np.float64))
    if cell_probability is not None:
        parts["cell_probability"] = ((*by_level, *table), np.asarray(cell_probability))
    record = xr.Dataset({f"quantile_{name}": part for name, part in parts.items()}, coords)
    return record.assign_coords(tau=levels) if "tau" in record.dims else record


def write_record(
    idata: Result,
    data: Tabulation,
    *,
    tau: ArrayLike,
    alpha: ArrayLike | None,
    shapes: Shapes | None = None,
    cell_probability: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    alpha_name: str | None = None,
    names: Mapping[str, str] | None = None,
) -> None:
    """Store the record in a result, in place, replacing any that it had.

    ``cell_probability`` has the axes ([tau], group, support), and ``prior`` ([tau], [group], support). With a
    random α, pass ``alpha=None`` and name its draws with ``alpha_name``.
    """
    posterior = get_group(idata, "posterior")
    if posterior is None:
        raise ValueError("`idata` has no posterior group. Pass what `pm.sample` returned.")
    if alpha is None and alpha_name is not None and alpha_name not in posterior:
        raise ValueError(f"`alpha_name` is {alpha_name!r}, but the posterior has no such variable.")
    record = _encode(
        data,
        tau,
        alpha,
        shapes,
        cell_probability,
        prior,
        alpha_name=alpha_name,
        names=dict(names or {}),
        sample_shape=[posterior.sizes.get("chain"), posterior.sizes.get("draw")],
    )
    record["quantile_counts"].encoding["zlib"] = True
    existing = get_group(idata, "constant_data")
    if existing is not None:
        old = [f"quantile_{name}" for name in (*_PARTS, "settings", "row", "field", "shape")]
        record = xr.merge([existing.drop_vars(old, errors="ignore"), record], join="exact", compat="equals")
    set_group(idata, "constant_data", record)
    set_group(idata, "posterior", posterior.assign_attrs({_VERSION_ATTRIBUTE: FORMAT_VERSION}))


def add_record_to_model(
    data: Tabulation,
    *,
    tau: ArrayLike,
    alpha: ArrayLike | None,
    shapes: Shapes | None = None,
    prior: ArrayLike | None = None,
) -> None:
    """Put the record in the model on the context stack, so that ``pm.sample`` copies it to its result."""
    import pymc as pm
    import pytensor.tensor as pt

    model = pm.modelcontext(None)
    record = _encode(data, tau, alpha, shapes, None, prior)
    for dim in record.dims:
        if dim not in model.coords:
            model.add_coord(dim, record[dim].to_numpy())
    for name, part in record.data_vars.items():
        # Constants, as `pm.set_data` on these copies would change the record and not the model.
        model.register_data_var(pt.constant(part.to_numpy(), name=name), dims=part.dims)


def _censored_rows(stored: xr.Dataset) -> CensoredRows:
    if "quantile_censored" not in stored:
        return CensoredRows()
    group, first, last, weight = stored["quantile_censored"].to_numpy().T.astype(np.int64)
    kept = np.atleast_1d(stored["quantile_position"].to_numpy())
    position = np.full(max(group.max(), int(kept.max())) + 1, -1)
    position[kept] = np.arange(len(kept))
    noise = stored["quantile_noise"].to_numpy() if "quantile_noise" in stored else None
    rows = CensoredRows(position[group], first, last, weight, np.arange(len(group)), noise)
    return rows.take(rows.group >= 0)


def _shapes(stored: xr.Dataset) -> Shapes | None:
    if "quantile_shapes" not in stored:
        return None
    alpha = stored["quantile_shapes"].transpose("quantile_shape", "support")
    is_format_2 = stored["quantile_format"].to_numpy().item() == 2
    return Shapes(alpha.to_numpy(), stored["quantile_shape_share"].to_numpy(), from_format_2=is_format_2)


def read_record(idata: Result) -> Record | None:
    """The record in a result, or None if it has none."""
    stored, posterior = get_group(idata, "constant_data"), get_group(idata, "posterior")
    versions = [] if posterior is None else [posterior.attrs.get(_VERSION_ATTRIBUTE, 0)]
    if stored is not None and "quantile_format" in stored:
        versions.append(stored["quantile_format"].to_numpy().item())
    if max(versions, default=0) > FORMAT_VERSION:
        raise ValueError(
            f"This result was saved in format {max(versions)}, but this version of pymc_quantile reads "
            f"only up to format {FORMAT_VERSION}. Upgrade pymc_quantile."
        )
    if stored is None or "quantile_format" not in stored:
        return None
    settings = json.loads(stored["quantile_settings"].to_numpy().item())
    n_cells = settings["n_cells"]
    if stored.sizes.get("support") != n_cells:
        raise ValueError(
            f"This result was fitted on {n_cells} support points, and some have since been selected away. "
            "Pass the result with its whole support."
        )
    alpha, sample_shape = stored.get("quantile_alpha"), settings.get("sample_shape")
    data = Tabulation(
        support=stored["support"].to_numpy(),
        counts=stored["quantile_counts"].to_numpy().reshape(-1, n_cells),
        groups=np.atleast_1d(stored[settings["group_dim"]].to_numpy()),
        censored=_censored_rows(stored),
        **{name: settings[name] for name in ("group_dim", "binned", "unit", "value_name", "n_dropped")},
    )
    return Record(
        data=data,
        tau=np.asarray(settings["tau"], np.float64),
        alpha=None if alpha is None else alpha.to_numpy(),
        alpha_name=settings.get("alpha_name"),
        shapes=_shapes(stored),
        cell_probability=stored.get("quantile_cell_probability"),
        prior=stored.get("quantile_prior"),
        names=DEFAULT_NAMES | settings.get("names", {}),
        sample_shape=None if sample_shape is None else tuple(sample_shape),
    )
