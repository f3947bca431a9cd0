"""The cells U of values that are known only through an interval or a noisy reading."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.core.latent.groups import lay_out
from pymc_quantile.core.latent.posterior import pilot_log_tilts
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.threads import available_cores
from pymc_quantile.core.variates import draw_cells
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.memory import DEFAULT_MEMORY_LIMIT, MemoryLimitError, limit_in_bytes
from pymc_quantile.data.tabulation import CensoredRows, Tabulation
from pymc_quantile.distributions.random_variable import KernelRV, at_cell, log_of


class LatentCellsRV(KernelRV):
    cores: ClassVar = {"weights": "j", "row": ""}
    core_of_draws = ""

    @staticmethod
    def draw(shape: tuple[int, ...], rng: np.random.Generator, weights: Floats, row: Ints) -> Ints:
        with np.errstate(divide="ignore"):
            return draw_cells(np.broadcast_to(np.log(weights), (*shape, weights.shape[-1])), rng)

    @staticmethod
    def template(batch: Sequence[Any], parameters: dict[str, TensorVariable]) -> TensorVariable:
        return pt.broadcast_to(parameters["row"], batch)


class LatentCells(pm.Discrete):
    """Its logp is that of what was seen given U. The probability of U itself is in the likelihood's logp.

    ``row`` is each value's position among the likelihood's flattened groups.
    """

    rv_type = LatentCellsRV
    rv_op = LatentCellsRV.rv_op

    def support_point(rv: TensorVariable, size: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        weights, row = inputs
        running = weights.cumsum(axis=-1)
        return pt.broadcast_to((running < running[..., -1:] / 2).sum(axis=-1), row.shape)

    def logp(value: TensorVariable, weights: TensorVariable, row: TensorVariable) -> TensorVariable:
        return pt.switch((value >= 0) & (value < weights.shape[-1]), at_cell(log_of(weights), value), -np.inf)


def add_latent_cells(
    name: str, data: Tabulation, rows: CensoredRows, copies: tuple[int, ...], dims: Any, impute: bool
) -> TensorVariable:
    """Add U to the model, with ``impute`` in the data's units too, and return the counts of U by group and cell.

    ``copies`` is the shape of any axes before the groups, and ``dims`` are the likelihood's.
    """
    model = pm.modelcontext(None)
    n_groups, n_cells = data.counts.shape
    n_values = rows.weight.sum()
    if 24.0 * n_values * n_cells > limit_in_bytes(DEFAULT_MEMORY_LIMIT):
        raise MemoryLimitError(
            f"A PyMC model of {n_values:,.0f} latent values would take over {DEFAULT_MEMORY_LIMIT}. Call `fit`, which "
            "samples them as counts, and leave out `impute=True`."
        )
    rows = rows.take(np.repeat(np.arange(len(rows)), rows.weight.astype(np.int64)))
    row_dim = f"{model.name_for(name)}_row"
    model.add_coord(row_dim, rows.label)
    leading = [dims[axis] if dims else f"{model.name_for(name)}_dim_{axis}" for axis in range(len(copies))]
    dims, n_copies = (*leading, row_dim), int(np.prod(copies))
    row = np.arange(n_copies).reshape(*copies, 1) * n_groups + rows.group
    cells = LatentCells(f"{name}_cell", [rows.cell_weights(n_cells), row], shape=row.shape, dims=dims)
    if impute:
        pm.Deterministic(f"{name}_imputed", pt.take(data.support, cells), dims=dims)
    counts = pt.zeros(n_copies * n_groups * n_cells, "int64")
    position = (row * n_cells + pt.clip(cells, 0, n_cells - 1)).ravel()
    return pt.inc_subtensor(counts[position], 1).reshape((*copies, n_groups, n_cells))


def pinned_tilts(prior: ThetaPrior, data: Tabulation) -> Floats:
    """The ``tilts`` of a `PinnedPrior` for these data. Empty if it needs none."""
    if not len(prior.shapes) or not len(rows := group_counts(data)[1]):
        return np.empty(0)
    positions, out = np.unique(rows.group), np.zeros((len(data.groups), len(prior.shapes)))
    own = prior.take(positions)
    out[positions] = pilot_log_tilts(lay_out(rows, data.counts[positions], own.alpha), own, available_cores())
    return out
