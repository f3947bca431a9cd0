"""The dimensions of a result's arrays, some of which a user may have selected away."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_quantile.core.compiled import Floats

# Set on a posterior whose levels were drawn jointly.
JOINT_ATTRIBUTE = "pymc_quantile_joint_levels"
SAMPLE_DIMS = ("chain", "draw")
_OWN_DIMS = (*SAMPLE_DIMS, "tau", "support")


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
