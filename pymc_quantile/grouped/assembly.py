"""Turning the kernels' draws into what ``pm.sample`` would have returned."""

import time

import numpy as np
import xarray as xr

from pymc_quantile.compat import Result, set_group
from pymc_quantile.core.chains import HierarchyDraws
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.runs import Run
from pymc_quantile.grouped.spec import ModelSpec
from pymc_quantile.idata.record import build_result, write_record


class Assembly:
    """Collects the levels' draws, from any thread. Each level fills a block of its own."""

    def __init__(self, spec: ModelSpec, run: Run) -> None:
        self.spec = spec
        self.run = run
        self.start = time.monotonic()
        data, by_draw = spec.data, (spec.tau.size, run.chains * run.draws)
        self.pi = np.empty((*by_draw, len(data.support)))
        self.k = np.empty((*by_draw, len(data.groups) * run.keep_k), np.int64)
        self.beta = np.empty(self.k.shape, data.support.dtype)
        self.probability = np.empty((spec.tau.size, *data.counts.shape))
        self.weights: Floats | None = None
        self.r_hats = np.ones(spec.tau.size)

    def store(self, level: int, draws: HierarchyDraws) -> None:
        """Take one level's draws."""
        self.k[level], self.probability[level] = draws.k.reshape(self.k.shape[1:]), draws.cell_probability
        self.beta[level] = self.spec.data.support[self.k[level]]
        self.pi[level] = draws.pi
        self.r_hats[level] = draws.r_hat
        if draws.weights is not None and not self.spec.tau.ndim:
            self.weights = draws.weights[None]

    def level(self, level: int) -> HierarchyDraws:
        """What was stored for one level."""
        k = self.k[level] if self.run.keep_k else self.k[level, :0]
        weights = None if self.weights is None else self.weights[0]
        return HierarchyDraws(k, self.pi[level], self.probability[level], weights, self.r_hats[level])

    def _laid_out(self, values: np.ndarray) -> np.ndarray:
        by_chain = values.reshape(len(values), self.run.chains, self.run.draws, -1)
        return np.moveaxis(by_chain, 0, 2) if self.spec.tau.ndim else by_chain[0]

    def result(self) -> Result:
        """The result, with its record."""
        spec, data, run = self.spec, self.spec.data, self.run
        variables = {"beta": self.beta, "k": self.k, "pi": self.pi, "weights": self.weights}
        groups, elapsed = (*spec.level_dims, data.group_dim), time.monotonic() - self.start
        attrs = {"inference_library": "pymc_quantile", "sampling_time": elapsed, "tuning_steps": run.tune}
        idata = build_result(
            {
                name: self._laid_out(draws)
                for name, draws in variables.items()
                if draws is not None and draws.size
            },
            coords={**data.coords, "tau": spec.tau},
            dims={"beta": groups, "k": groups, "pi": (*spec.level_dims, "support")},
            attrs=attrs,
        )
        probability = self.probability.reshape(*spec.tau.shape, *data.counts.shape)
        write_record(
            idata,
            data,
            tau=spec.tau,
            alpha=spec.theta_prior,
            cell_probability=probability,
            prior=spec.prior,
            has_default_prior=spec.has_default_prior,
            is_coupled=spec.has_effects,
        )
        if run.keep_k and not spec.tau.ndim:
            set_group(
                idata, "observed_data", xr.Dataset({"y": (tuple(data.coords), data.counts)}, data.coords)
            )
        return idata
