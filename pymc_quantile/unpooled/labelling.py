"""Probabilities over the support as the DataArray that `summary` and the plots take."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.probability_arrays import probability_array


def labelled(
    data: Tabulation,
    levels: Floats,
    values: Floats,
    name: str,
    has_default_prior: bool,
    borrows: bool = False,
) -> xr.DataArray:
    """Label an array of levels by groups by cells. The last two arguments are those of `Posterior`."""
    posterior = Posterior(
        pd.Index(data.groups, name=data.group_dim),
        np.atleast_1d(levels),
        levels.ndim > 0,
        data.support,
        data=data,
        binned=data.binned,
        unit=data.unit,
        value_name=data.value_name,
        support_names=data.support_names,
        has_default_prior=has_default_prior,
        borrows=borrows,
    )
    return probability_array(posterior, values, name)
