"""The cells U of values that are known only through an interval or a noisy reading."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.distribution import Discrete
from pytensor.tensor import TensorVariable

from pymc_quantile.core.variates import draw_cells
from pymc_quantile.data.memory import DEFAULT_MEMORY_LIMIT, MemoryLimitError, limit_in_bytes
from pymc_quantile.data.tabulation import CensoredRows, Tabulation
from pymc_quantile.distributions.array_op import ArrayOp
from pymc_quantile.distributions.densities import at_cell, log_of
from pymc_quantile.distributions.random_variable import KernelRV, generator_from


def _latent_cell_draws(
    rows: np.ndarray, uniforms: np.ndarray, weights: np.ndarray, _: np.ndarray
) -> NDArray[Any]:
    with np.errstate(divide="ignore"):
        logs = np.broadcast_to(np.log(weights), (*rows.shape, weights.shape[-1]))
    return draw_cells(logs, generator_from(uniforms))


class LatentCellsRV(KernelRV):
    name = "latent_cells"
    extended_signature = "[rng],[size],(j),()->[rng],()"
    parameter_names = ("weights", "row")
    draw = ArrayOp(_latent_cell_draws, "int64")
    _print_name = ("LatentCells", "\\operatorname{LatentCells}")

    @classmethod
    def template(cls, batch: Sequence[Any], *parameters: TensorVariable) -> TensorVariable:
        return pt.broadcast_to(parameters[1], batch)


class LatentCells(Discrete):
    """Its logp is that of what was seen given U. The probability of U itself is in the likelihood's logp.

    ``row`` is each value's position among the likelihood's flattened groups.
    """

    rv_type = LatentCellsRV
    rv_op = LatentCellsRV.rv_op

    def support_point(
        rv: TensorVariable, size: TensorVariable, weights: TensorVariable, row: TensorVariable
    ) -> TensorVariable:
        running = weights.cumsum(axis=-1)
        return pt.broadcast_to((running < running[..., -1:] / 2).sum(axis=-1), row.shape)

    def logp(value: TensorVariable, weights: TensorVariable, row: TensorVariable) -> TensorVariable:
        return pt.switch((value >= 0) & (value < weights.shape[-1]), at_cell(log_of(weights), value), -np.inf)


def add_latent_cells(
    name: str,
    data: Tabulation,
    rows: CensoredRows,
    copies: tuple[int, ...],
    dims: Sequence[str | None],
    impute: bool,
) -> TensorVariable:
    """Add U to the model, with ``impute`` in the data's units too, and return the counts of U by group and cell."""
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
    row = np.arange(int(np.prod(copies))).reshape(*copies, 1) * n_groups + rows.group
    cells = LatentCells(
        f"{name}_cell", [rows.cell_weights(n_cells), row], shape=row.shape, dims=(*dims, row_dim)
    )
    if impute:
        pm.Deterministic(f"{name}_imputed", pt.take(data.support, cells), dims=(*dims, row_dim))
    counts = pt.zeros(int(np.prod(copies)) * n_groups * n_cells, "int64")
    position = (row * n_cells + pt.clip(cells, 0, n_cells - 1)).ravel()
    return pt.inc_subtensor(counts[position], 1).reshape((*copies, n_groups, n_cells))
