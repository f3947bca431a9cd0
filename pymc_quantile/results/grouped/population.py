"""The values of several groups together, each group counting by its rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.random import Generator

from pymc_quantile.core.compiled import Floats
from pymc_quantile.results.blocks import ROUNDING
from pymc_quantile.results.coupling import bridge_correlation, reorder
from pymc_quantile.results.posterior import Posterior
from pymc_quantile.results.theta import pick_samples, theta_by_group


def pooled_theta(posterior: Posterior, draws: int, rng: Generator) -> Floats:
    """(level, draw, support): the distribution of all these groups' values."""
    data = posterior.require_data("`population=True`")
    if data.n_surveyed is not None and data.weights is None and len(data.groups) > 1:
        raise ValueError(
            "This result does not hold the groups' total survey weights, which `population=True` needs. Fit the "
            "table again."
        )
    if not data.n_rows.any():
        raise ValueError("`population=True` weighs the groups by their rows, and these have none.")
    out = np.zeros((len(posterior.levels), draws, len(data.support)))
    sizes = data.n_rows if data.weights is None else data.weights
    shares = sizes / sizes.sum()
    for level, group, theta in theta_by_group(posterior, pick_samples(posterior, draws, rng), rng):
        out[level] += shares[group] * theta
    return out


def pooled(posterior: Posterior, draws: int, rng: Generator) -> Posterior:
    """The posterior of one group that holds all these groups' rows."""
    cdf = pooled_theta(posterior, draws, rng).cumsum(axis=-1)
    cells = (cdf[..., :-1] < posterior.levels[:, None, None] - ROUNDING).sum(axis=-1)[:, None]
    rising = np.argsort(posterior.levels)
    ordered = cells[rising]
    reorder(ordered, bridge_correlation(posterior.levels[rising]), rng)
    data = posterior.require_data("`population=True`")
    together = replace(
        data.take([0]),
        counts=data.counts.sum(axis=0, keepdims=True),
        censored=replace(data.censored, group=np.zeros_like(data.censored.group)),
        entered=None if data.entered is None else data.entered.sum(axis=0, keepdims=True),
    )
    return Posterior(
        pd.Index(["all"], name=posterior.groups.name),
        posterior.levels,
        posterior.by_level,
        data.support,
        ordered[rising.argsort()].transpose(2, 0, 1)[None],
        data=together,
        joint=True,
        has_default_prior=posterior.has_default_prior,
        binned=data.binned,
        unit=data.unit,
        support_names=data.support_names,
    )
