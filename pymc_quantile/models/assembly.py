"""Turning the kernels' draws into what ``pm.sample`` would have returned, and checking the chains."""

import time
import warnings

import numpy as np
import xarray as xr

from pymc_quantile.compat import Result, get_group, set_group
from pymc_quantile.core.chains import HierarchyDraws, largest_r_hat
from pymc_quantile.core.compiled import Floats
from pymc_quantile.models.planning import Run
from pymc_quantile.models.problem import Problem
from pymc_quantile.models.record import build_result, write_record

_R_HAT_LIMIT = 1.05
_FEWEST_TO_CHECK = 100


class Assembly:
    """Collects the levels' draws, from any thread. Each level fills a block of its own."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self.run, self.start = problem, run, time.monotonic()
        data, by_draw = problem.data, (problem.tau.size, run.chains * run.draws)
        self.pi = np.empty((*by_draw, len(data.support)))
        self.k = np.empty((*by_draw, len(data.groups) * run.keep_k), np.int64)
        self.beta = np.empty(self.k.shape, data.support.dtype)
        self.probability = np.empty((problem.tau.size, *data.counts.shape))
        self.weights: Floats | None = None

    def store(self, level: int, draws: HierarchyDraws) -> None:
        """Take one level's draws."""
        self.k[level], self.probability[level] = draws.k.reshape(self.k.shape[1:]), draws.cell_probability
        self.beta[level] = self.problem.data.support[self.k[level]]
        basis = self.problem.mixings[level].basis
        self.pi[level] = draws.weights if basis is None else draws.weights @ basis
        if basis is not None and not self.problem.tau.ndim:
            self.weights = draws.weights[None]

    def _laid_out(self, values: np.ndarray) -> np.ndarray:
        by_chain = values.reshape(len(values), self.run.chains, self.run.draws, -1)
        return np.moveaxis(by_chain, 0, 2) if self.problem.tau.ndim else by_chain[0]

    def result(self) -> Result:
        """The result, with its record."""
        problem, data, run = self.problem, self.problem.data, self.run
        variables = {"beta": self.beta, "k": self.k, "pi": self.pi, "weights": self.weights}
        groups, elapsed = (*problem.level_dims, data.group_dim), time.monotonic() - self.start
        idata = build_result(
            {
                name: self._laid_out(draws)
                for name, draws in variables.items()
                if draws is not None and draws.size
            },
            coords={**data.coords, "tau": problem.tau},
            dims={"beta": groups, "k": groups, "pi": (*problem.level_dims, "support")},
            attrs={"inference_library": "pymc_quantile", "sampling_time": elapsed, "tuning_steps": run.tune},
        )
        probability = self.probability.reshape(*problem.tau.shape, *data.counts.shape)
        write_record(
            idata,
            data,
            tau=problem.tau,
            alpha=problem.alpha,
            shapes=problem.shapes,
            cell_probability=probability,
            prior=problem.prior,
        )
        if run.keep_k and not problem.tau.ndim:
            set_group(
                idata, "observed_data", xr.Dataset({"y": (tuple(data.coords), data.counts)}, data.coords)
            )
        return idata


def warn_if_chains_disagree(idata: Result) -> None:
    """A quick check of the quantiles, or without their draws, of π's CDF. PyMC's own takes longer than sampling."""
    posterior = get_group(idata, "posterior")
    if posterior is None or posterior.sizes["draw"] < _FEWEST_TO_CHECK or not {"k", "pi"} & set(posterior):
        return
    draws = posterior["k"] if "k" in posterior else posterior["pi"].cumsum("support")
    by_level = draws.transpose("tau", ...).to_numpy() if "tau" in draws.dims else [draws.to_numpy()]
    r_hats = [largest_r_hat(np.ascontiguousarray(level)) for level in by_level]
    if max(r_hats) > _R_HAT_LIMIT:
        where = f" at tau={draws['tau'].to_numpy()[np.argmax(r_hats)]:g}" if "tau" in draws.dims else ""
        message = f"The chains disagree: R-hat reaches {max(r_hats):.2f}{where}. Raise `tune` and `draws`."
        warnings.warn(message, stacklevel=3)
