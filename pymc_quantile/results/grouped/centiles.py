"""Where new values lie in their groups' distributions."""

import numpy as np
import pandas as pd
from numpy.random import Generator

from pymc_quantile.aliases import Table
from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.reading.columns import gather
from pymc_quantile.formulas.columns import as_rows
from pymc_quantile.results.blocks import FEWER_DRAWS, Columns, blocks_of
from pymc_quantile.results.grouped.population import pooled_theta
from pymc_quantile.results.grouped.shares import OpenShares
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.selection import find_groups
from pymc_quantile.results.theta import pick_samples, theta_by_group
from pymc_quantile.results.thresholds import read_new_values

_COLUMNS = ("mean", "median", "sd", "lower", "upper")


def _positions(posterior: Posterior, new_data: Table) -> np.ndarray:
    """Each row's group."""
    names = list(posterior.group_columns)
    columns = gather(as_rows(new_data), {"value": posterior.value_name}, names).groups
    keys = [column.entries.tolist() for column in columns]
    codes, labels = pd.factorize(
        pd.Index(list(zip(*keys, strict=True)) if len(keys) > 1 else keys[0], tupleize_cols=False)
    )
    if (codes < 0).any():
        raise ValueError(f"`new_data` lacks {names[0]!r} in some row. Fill it in.")
    return find_groups(
        posterior.groups, labels.tolist(), " For all groups together, pass `population=True`."
    )[codes]


def group_centiles(
    posterior: Posterior, new_data: Table, population: bool, tail: float, rng: Generator
) -> tuple[pd.Index, Columns]:
    """Each row uses the fitted level that is nearest to its own. A tied value takes the middle of its step."""
    data = posterior.require_data("`centiles`")
    values, index = read_new_values(new_data, posterior)
    table = OpenShares(posterior, tail)
    # Position −1 stands for all groups together, whose rows reach as far as a new group's would.
    groups = (
        np.full(len(values), -1) if population or len(data.groups) == 1 else _positions(posterior, new_data)
    )
    shares = np.empty((len(_COLUMNS), len(values)))

    def thetas(group: int) -> Floats:
        if group < 0:
            return pooled_theta(posterior, FEWER_DRAWS, rng)
        own = posterior.take(np.array([group]))
        return np.array(
            [theta for *_, theta in theta_by_group(own, pick_samples(own, FEWER_DRAWS, rng), rng)]
        )

    for group, members in pd.Series(groups).groupby(groups).indices.items():
        theta = thetas(int(group))
        for block in blocks_of(len(members), len(posterior.levels) * FEWER_DRAWS):
            rows = members[block]
            above = (table.above(values[rows]) + table.above(np.nextafter(values[rows], -np.inf))) / 2
            found = table.from_theta(theta, groups[rows], above, values[rows])
            shares[:, rows] = [found[name] for name in _COLUMNS]
    mean, median, sd, lower, upper = shares
    return index, dict(zip(_COLUMNS, (1 - mean, 1 - median, sd, 1 - upper, 1 - lower), strict=True))
