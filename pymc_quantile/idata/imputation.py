"""The censored values themselves, drawn given the quantiles once these have been sampled."""

import numpy as np
from numpy.random import Generator

from pymc_quantile.compat import Result, set_group
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.latent.posterior import draw_group_log_theta, draw_values
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.counting import NOT_IMPUTED, group_counts
from pymc_quantile.data.memory import MemoryLimit, check_memory
from pymc_quantile.data.tabulation import Tabulation
from pymc_quantile.idata.record import posterior_of


def check_imputation(data: Tabulation, n_draws: int, limit: MemoryLimit) -> None:
    """Refuse rows that stand for no whole number of values, and draws that would not fit in memory."""
    if data.n_surveyed is not None:
        raise ValueError(NOT_IMPUTED)
    # Each value is held as a cell and as a number, and is copied once.
    needed = 24.0 * (n_draws + 2) * float(data.censored.weight.sum())
    check_memory(needed, limit, "the imputed values", "leave out `impute=True`")


def _draw_cells(data: Tabulation, prior: ThetaPrior, tau: float, rows: Ints, k: Ints, rng: Generator) -> Ints:
    """A cell for each entry of ``rows``, at each draw of ``k``, whose axes are chain, draw and group."""
    counts, latent = group_counts(data)
    group_of = data.censored.group[rows]
    cells = np.empty((*k.shape[:2], len(rows)), np.int64)
    for group in np.unique(group_of):
        own = prior.take([group]), counts.take([group]), latent.take(latent.group == group)
        logs = draw_group_log_theta(*own, k[..., group].ravel(), tau, rng)
        distinct, row_of = np.unique(rows[group_of == group], return_inverse=True)
        likelihood = data.censored.take(distinct).cell_weights(len(data.support))
        drawn = draw_values(likelihood, row_of, logs[:, None], np.zeros_like(row_of), rng)
        cells[..., group_of == group] = drawn.reshape(*k.shape[:2], -1)
    return cells


def add_imputed(idata: Result, data: Tabulation, prior: ThetaPrior, tau: Floats, rng: Generator) -> None:
    """Add each level's ``y_cell`` and ``y_imputed``, as `QuantileLikelihood` names and orders them."""
    if not len(data.censored):
        return
    posterior = posterior_of(idata)
    rows = np.argsort(data.censored.group, kind="stable")
    rows = np.repeat(rows, data.censored.weight[rows])
    k = posterior["k"].to_numpy().reshape(posterior.sizes["chain"], posterior.sizes["draw"], tau.size, -1)
    for index, level in enumerate(tau.ravel().tolist()):
        name = f"y_{index}" if tau.ndim else "y"
        cells = _draw_cells(data, prior, level, rows, k[:, :, index], rng)
        dims = ("chain", "draw", f"{name}_row")
        posterior = posterior.assign_coords({dims[-1]: data.censored.label[rows]})
        posterior[f"{name}_cell"], posterior[f"{name}_imputed"] = (dims, cells), (dims, data.support[cells])
    set_group(idata, "posterior", posterior)
