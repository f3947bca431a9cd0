"""The censored values themselves, drawn given the quantiles once these have been sampled.

They can be far larger than the rest of a result, and slower to draw, so they wait until somebody looks at them.
"""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator, SeedSequence
from numpy.typing import NDArray
from xarray.core import indexing

from pymc_quantile.compat import Result, get_group, set_group
from pymc_quantile.core.compiled import Floats, Ints, Mask
from pymc_quantile.core.latent.posterior import draw_group_log_theta, draw_values
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.data.counting import group_counts, two_sided_rows
from pymc_quantile.data.memory import MemoryLimit, usable_bytes
from pymc_quantile.data.tabulation import Tabulation

# Imputed values that nobody asked for are left out beyond this size.
_MOST_UNASKED_BYTES = 5e8


def imputed_rows(data: Tabulation, impute: bool) -> Mask:
    """Which censored rows get values: all if asked, and else those of groups not censored on one side alone."""
    rows = data.censored
    if data.n_surveyed is not None:
        if impute:
            raise ValueError("`impute=True` cannot be combined with `survey_weight`. Leave `impute` out.")
        return np.zeros(len(rows), bool)
    if impute or rows.likelihood is not None:
        return np.ones(len(rows), bool)
    return two_sided_rows(data)


def imputed_bytes(data: Tabulation, chosen: Mask, n_draws: int) -> float:
    """The size of these rows' draws, as cells and as values, with their labels."""
    return 16.0 * (n_draws + 2) * float(data.censored.weight[chosen].sum())


class _Imputation:
    """One level's values. ``rows`` lists a censored row for each, and ``k`` has the axes chain, draw and group."""

    def __init__(
        self, data: Tabulation, prior: ThetaPrior, tau: float, rows: Ints, k: Ints, seed: SeedSequence
    ) -> None:
        self.data = data
        self.prior = prior
        self.tau = tau
        self.rows = rows
        self.k = k
        self.seed = seed

    @cached_property
    def cells(self) -> Ints:
        rng = np.random.default_rng(self.seed)
        counts, latent = group_counts(self.data)
        group_of = self.data.censored.group[self.rows]
        out = np.empty((*self.k.shape[:2], len(self.rows)), np.int64)
        for group in np.unique(group_of):
            k = self.k[..., group].ravel()
            own = self.prior.take([group]), counts.take([group]), latent.take(latent.group == group)
            logs = draw_group_log_theta(*own, k, self.tau, rng)
            rows, row_of = np.unique(self.rows[group_of == group], return_inverse=True)
            likelihood = self.data.censored.take(rows).cell_weights(len(self.data.support))
            drawn = draw_values(likelihood, row_of, logs[:, None], np.zeros_like(row_of), rng)
            out[..., group_of == group] = drawn.reshape(*out.shape[:2], -1)
        return out


class _Waiting(xr.backends.BackendArray):
    """The imputed cells, translated by ``labels``, as an array that xarray reads when it needs to."""

    def __init__(self, imputation: _Imputation, labels: NDArray[Any]) -> None:
        self.imputation = imputation
        self.labels = labels
        self.shape = (*imputation.k.shape[:2], len(imputation.rows))
        self.dtype = labels.dtype

    def _read(self, key: tuple[Any, ...]) -> NDArray[Any]:
        return np.asarray(self.labels[self.imputation.cells[key]])

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)


def _variables(
    name: str, data: Tabulation, prior: ThetaPrior, tau: float, chosen: Mask, k: Ints, seed: SeedSequence
) -> xr.Dataset:
    """``<name>_cell`` and ``<name>_imputed`` for the chosen rows, as `QuantileLikelihood` names and orders them."""
    rows = np.flatnonzero(chosen)
    rows = rows[np.argsort(data.censored.group[rows], kind="stable")]
    rows = np.repeat(rows, data.censored.weight[rows].astype(np.int64))
    imputation = _Imputation(data, prior, tau, rows, k, seed)
    dims = ("chain", "draw", f"{name}_row")
    variables = {
        f"{name}_{kind}": xr.Variable(
            dims, indexing.MemoryCachedArray(indexing.LazilyIndexedArray(_Waiting(imputation, labels)))
        )
        for kind, labels in (("cell", np.arange(len(data.support))), ("imputed", data.support))
    }
    return xr.Dataset(variables, {dims[-1]: data.censored.label[rows]})


def add_imputed(
    idata: Result,
    names: list[str],
    k_name: str,
    data: Tabulation,
    prior: ThetaPrior,
    tau: Floats,
    impute: bool,
    rng: Generator,
    limit: MemoryLimit,
) -> None:
    """Give each level's likelihood, by name, its imputed values, unless it sampled some. ``impute`` draws them now."""
    posterior = get_group(idata, "posterior")
    chosen = imputed_rows(data, impute)
    if posterior is None or k_name not in posterior or not chosen.any():
        return
    size = imputed_bytes(data, chosen, posterior.sizes["chain"] * posterior.sizes["draw"] * tau.size)
    if not impute and size > min(_MOST_UNASKED_BYTES, usable_bytes(limit) / 4):
        return
    k = posterior[k_name].to_numpy().reshape(posterior.sizes["chain"], posterior.sizes["draw"], tau.size, -1)
    for level, name in enumerate(names):
        if not {f"{name}_cell", f"{name}_imputed", f"{name}_row"} & set(posterior.variables):
            seed = SeedSequence(rng.integers(2**63, size=2).tolist())
            variables = _variables(name, data, prior, float(tau.flat[level]), chosen, k[:, :, level], seed)
            posterior = posterior.assign(variables.load() if impute else variables)
    set_group(idata, "posterior", posterior)
