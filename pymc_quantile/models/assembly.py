"""Turning the kernels' draws into what ``pm.sample`` would have returned, and checking the chains."""

import time
import warnings
from collections.abc import Iterable

import numpy as np
import xarray as xr

from pymc_quantile.compat import Result, get_group, set_group
from pymc_quantile.core.chains import HierarchyDraws, largest_r_hat
from pymc_quantile.models.planning import Run
from pymc_quantile.models.problem import Problem
from pymc_quantile.models.record import build_result, write_record

_R_HAT_LIMIT = 1.05
_FEWEST_TO_CHECK = 100


def assemble(problem: Problem, run: Run, levels: Iterable[HierarchyDraws]) -> Result:
    """The result, with its record."""
    start, data, shape = time.monotonic(), problem.data, (run.chains, run.draws)
    # Each level fills a block of its own; the result sees the level axis after chain and draw.
    pi = np.empty((problem.tau.size, run.chains * run.draws, len(data.support)))
    k = np.empty((*pi.shape[:2], len(data.groups) * run.keep_k), np.int64)
    probability = np.empty((problem.tau.size, *data.counts.shape))
    weights = {}
    for level, (draws, (_, basis)) in enumerate(zip(levels, problem.mixings, strict=True)):
        k[level], probability[level] = draws.k.reshape(k.shape[1:]), draws.cell_probability
        if basis is None:
            pi[level] = draws.weights
        else:
            np.matmul(draws.weights, basis, out=pi[level])
            weights = {} if problem.tau.ndim else {"weights": draws.weights.reshape(*shape, -1)}

    def laid_out(values: np.ndarray) -> np.ndarray:
        by_chain = values.reshape(len(values), *shape, -1)
        return np.moveaxis(by_chain, 0, 2) if problem.tau.ndim else by_chain[0]

    posterior = {"beta": laid_out(data.support.take(k)), "k": laid_out(k)} if run.keep_k else {}
    groups = (*problem.level_dims, data.group_dim)
    idata = build_result(
        posterior | {"pi": laid_out(pi)} | weights,
        coords={**data.coords, "tau": problem.tau},
        dims={"beta": groups, "k": groups, "pi": (*problem.level_dims, "support")},
        attrs={
            "inference_library": "pymc_quantile",
            "sampling_time": time.monotonic() - start,
            "tuning_steps": run.tune,
        },
    )
    probability = probability.reshape(*problem.tau.shape, *data.counts.shape)
    write_record(
        idata, data, tau=problem.tau, alpha=problem.alpha, cell_probability=probability, prior=problem.prior
    )
    if run.keep_k and not problem.tau.ndim:
        set_group(idata, "observed_data", xr.Dataset({"y": (tuple(data.coords), data.counts)}, data.coords))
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
