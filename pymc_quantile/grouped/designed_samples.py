"""Sampling a table with clusters or strata, whose rows are worth more at some levels than at others.

Clusters that cut across groups, as days do across routes, give all groups an error in common, which pooling cannot
average out. So the groups are pooled with their own errors alone, and the common one is added afterwards. It changes
the share of the sample that lies below the true quantile, so its effect is that of a change in the level.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.special import expit, logit, ndtri

from pymc_quantile.aliases import Client
from pymc_quantile.core.chains import HierarchyDraws
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.runs import Run
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.worth import Worth, at_level
from pymc_quantile.grouped.assembly import Assembly
from pymc_quantile.grouped.kernel_sampling import sample_in_kernels
from pymc_quantile.grouped.spec import ModelSpec

# The effect of the common error is measured at the ends of its 90% interval, and is straight on each side.
_REACH = ndtri(0.95)
# A posterior mean needs few draws.
_DRAWS_FOR_A_MEAN = 100
# Equally likely values of a standard normal error.
_ERRORS = ndtri((np.arange(200) + 0.5) / 200)


def _moved(probability: Floats, by: Floats) -> Floats:
    """Each row's probabilities, moved up by its own number of cells. The two end cells keep what passes them."""
    n_cells = probability.shape[1]
    cumulative = np.pad(probability.cumsum(axis=1), [(0, 0), (1, 0)])
    edges = np.clip(np.arange(1, n_cells) - by[:, None], 0, n_cells)
    cell = np.minimum(edges.astype(np.int64), n_cells - 1)
    inner = np.take_along_axis(cumulative, cell, 1) + (edges - cell) * np.take_along_axis(
        probability, cell, 1
    )
    return np.diff(inner, prepend=0, append=cumulative[:, -1:]).clip(0)


def _with_common_error(draws: HierarchyDraws, beside: Floats, rng: Generator) -> HierarchyDraws:
    """``beside`` has the groups' posteriors at the lower and the higher level."""
    cells = np.arange(beside.shape[-1])
    centre = draws.cell_probability @ cells
    down, up = (centre - beside[0] @ cells).clip(0) / _REACH, (beside[1] @ cells - centre).clip(0) / _REACH

    def shift(error: Floats) -> Floats:
        return np.where(error > 0, up, down) * error

    errors = rng.standard_normal((len(draws.pi), 1))
    # Rounding at random keeps the mean. One variate serves all groups, so that it adds little to their differences.
    k = (
        draws.k + np.floor(shift(errors) + rng.random(errors.shape)).astype(np.int64)
        if len(draws.k)
        else draws.k
    )
    typical = np.where(errors[:, 0] > 0, np.median(up), np.median(down)) * errors[:, 0]
    probability = np.zeros_like(draws.cell_probability)
    for error in _ERRORS:
        probability += _moved(draws.cell_probability, shift(error)) / len(_ERRORS)
    return draws._replace(
        k=k.clip(0, cells[-1]),
        pi=_moved(draws.pi, typical),
        cell_probability=probability,
        weights=None,
    )


def sample_by_level(spec: ModelSpec, worth: Worth, run: Run, rng: Generator, client: Client) -> Assembly:
    """As `sample_in_kernels`, with each level's own effective counts."""
    assembly = Assembly(spec, run)
    for index, (tau, prior) in enumerate(zip(spec.tau.ravel().tolist(), spec.quantile_priors, strict=True)):
        data = spec.data.scaled(at_level(worth.within, tau))
        rows = group_counts(data)
        own = replace(spec, data=data, tau=np.array(tau), quantile_priors=[prior])
        draws = sample_in_kernels(own, *rows, run, rng, client).level(0)
        if shared := at_level(worth.shared, tau):
            step = _REACH * np.sqrt(shared / (tau * (1 - tau)))
            beside = replace(
                own, tau=expit(logit(tau) + np.array([-step, step])), quantile_priors=[prior] * 2
            )
            brief = run._replace(draws=_DRAWS_FOR_A_MEAN, keep_k=False, persists=False)
            draws = _with_common_error(
                draws, sample_in_kernels(beside, *rows, brief, rng, client).probability, rng
            )
        assembly.store(index, draws)
    return assembly
