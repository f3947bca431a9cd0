"""Each group's log likelihood with its quantile integrated out, which is what leaving a group out needs."""

import math
from itertools import repeat
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from pymc import Model
from scipy.special import logsumexp

from pymc_quantile.compat import Result, get_group, set_group
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.threads import available_cores, interruptibly
from pymc_quantile.core.variates import normalised
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.memory import (
    DEFAULT_MEMORY_LIMIT,
    MemoryLimit,
    check_memory,
    refusing_failed_allocations,
)
from pymc_quantile.data.tabulation import CensoredRows, Tabulation
from pymc_quantile.distributions.densities import log_of
from pymc_quantile.idata.further_terms import NOT_SEPARABLE, further_tables
from pymc_quantile.idata.likelihood_view import LikelihoodView, likelihood_views
from pymc_quantile.idata.record import read_record
from pymc_quantile.idata.sampled_data import data_as_sampled
from pymc_quantile.priors.shapes.learning import learn_shapes

_THIN = "thin the draws first, as with `idata.sel(draw=slice(None, None, 10))`"
SEVERAL_LEVELS = (
    "Each level is a model of its own. Fit one `tau`, given as a number, to get a log likelihood."
)
SAMPLED_ROWS = (
    "Groups with crossing intervals, noisy readings or imputed values have no closed-form likelihood, so there is "
    "none for `az.loo`. Intervals that share a set of bands or a schedule of visits have one, without `impute=True`."
)


def _labelled(values: Any, dim: str, labels: Any, has_rows: Any, posterior: xr.Dataset) -> xr.DataArray:
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], dim: np.asarray(labels)[has_rows]}
    return xr.DataArray(values[..., has_rows], coords, tuple(coords))


def _scoring_prior(
    alpha: ThetaPrior | ArrayLike | None, counts: GroupCounts, support: NDArray[Any]
) -> ThetaPrior:
    """The prior that was given, or else one that depends on nothing but the counts and their support."""
    if alpha is not None:
        prior = ThetaPrior.of(alpha, len(support))
        prior.check_suits(support, len(counts.exact))
        return prior
    group, first, last, weight = counts._replace(entered=np.zeros_like(counts.entered)).intervals()
    rows = CensoredRows(group, first, last, weight if (weight % 1).any() else weight.astype(np.int64), group)
    entered = counts.entered if counts.entered.any() else None
    return learn_shapes(
        Tabulation(support, counts.exact, np.arange(len(counts.exact)), censored=rows, entered=entered)
    )


def _from_record(
    idata: Result, alpha: ThetaPrior | ArrayLike | None, limit: MemoryLimit
) -> dict[str, xr.DataArray]:
    record = read_record(idata)
    posterior = get_group(idata, "posterior")
    if (
        record is None
        or posterior is None
        or record.is_coupled
        or record.names["pi"] not in posterior
        or posterior[record.names["pi"]].ndim > 3 + record.tau.ndim
    ):
        raise ValueError("This result does not hold all that the likelihood needs. Pass `model` as well.")
    if record.tau.ndim:
        raise ValueError(SEVERAL_LEVELS)
    data = record.data
    pi = posterior[record.names["pi"]].transpose("chain", "draw", "support").to_numpy()
    check_memory(24 * pi[..., 0].size * len(data.groups), limit, "the log likelihood", _THIN)
    counts, latent = group_counts(data)
    if len(latent):
        raise NotImplementedError(SAMPLED_ROWS)
    prior = _scoring_prior(alpha, counts, data.support)
    table = interruptibly(lambda: prior.log_table(counts, record.tau, available_cores()))
    table[:, ~pi.any(axis=(0, 1))] = -np.inf
    top = table.max(axis=1)
    values = np.log(pi @ np.exp(table - top[:, None]).T) + top
    return {"y": _labelled(values, data.group_dim, data.groups, data.n_rows > 0, posterior)}


def _from_view(
    view: LikelihoodView,
    alpha: ThetaPrior | ArrayLike | None,
    support: NDArray[Any] | None,
    limit: MemoryLimit,
) -> xr.DataArray:
    """``support`` is that of the result's record, if it has one."""
    if view.has_sampled_rows:
        raise NotImplementedError(SAMPLED_ROWS)
    if not view.has_own_quantiles:
        raise NotImplementedError(NOT_SEPARABLE.format(view.name))
    n_groups, n_cells = view.counts.shape
    check_memory(24 * math.prod(view.sample_shape) * n_groups, limit, "the log likelihood", _THIN)
    counts = view.group_counts
    known: tuple[Any, ...] = view.support, support, getattr(alpha, "support", None), np.arange(n_cells)
    prior = _scoring_prior(alpha, counts, next(points for points in known if np.shape(points) == (n_cells,)))
    further = further_tables(view) if view.further_terms else repeat(np.zeros((2, 1, 1)))
    has_data = counts.n_rows > 0
    values, table, last_tau = [], np.empty(0), np.empty(0)
    for log_p, tau, (of_prior, of_data) in zip(
        view.each(log_of(view.p)), view.each(view.parameters["tau"]), further, strict=False
    ):
        if not np.array_equal(tau, last_tau):
            table, last_tau = prior.log_table_at_own_levels(counts, np.ravel(tau)), tau
        # A term that is not observed is part of the quantile's prior.
        values.append(logsumexp(normalised(log_p + of_prior) + of_data + table, axis=-1))
        has_data |= of_data.any(axis=-1)
    return _labelled(np.reshape(values, (*view.sample_shape, -1)), *view.groups, has_data, view.posterior)


def add_log_likelihood(
    idata: Result,
    model: Model | None = None,
    *,
    alpha: ThetaPrior | ArrayLike | None = None,
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
) -> Result:
    """Add the log likelihood that ``az.loo`` and ``az.compare`` need. They then leave out whole groups.

    Each group's quantile is integrated out. ``pm.compute_log_likelihood`` conditions on it, which makes
    leave-one-out estimates unreliable. An observed term that depends on a group's own quantile joins that group's
    likelihood. Groups with no data have nothing to predict, and get no entry.

    All models of one table and support are scored under the same prior on θ, whichever they were fitted with.
    Otherwise the scores would mostly say which prior fits the values better, and not which model predicts the
    quantiles.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `fit` or ``pm.sample`` returned. It is changed in place.
    model : pymc.Model, optional
        The model that was sampled. A result of `fit` needs none.
    alpha : ThetaPrior or array_like, optional
        The prior on θ to score under. By default, the shapes that the table teaches without covariates.
    memory_limit : int or str, default "4 GB"
        A larger request is refused.

    Returns
    -------
    InferenceData or DataTree
        ``idata`` itself.

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.fit(pmq.load_flights(), value="arr_delay", group="dest", random_seed=1)
    >>> pmq.add_log_likelihood(idata).log_likelihood["y"].shape
    (4, 1000, 94)
    """
    if "regression_format" in (get_group(idata, "constant_data") or ()):
        raise NotImplementedError(
            "A result of `regress` has no log likelihood that could be compared between formulas, as they form "
            "different cells. Use `check_regression`, or `predict_quantile` on rows that were held out."
        )
    with refusing_failed_allocations("the log likelihood", _THIN):
        if model is None:
            arrays = _from_record(idata, alpha, memory_limit)
        else:
            with data_as_sampled(idata, model):
                # Likelihoods that share their quantiles are further terms of the first.
                views = likelihood_views(idata, model)
                firsts = {view.term if view.source is None else view.source: view for view in views[::-1]}
                record = read_record(idata)
                support = None if record is None else record.data.support
                arrays = {
                    view.name: _from_view(view, alpha, support, memory_limit)
                    for view in reversed(firsts.values())
                }
    existing = get_group(idata, "log_likelihood")
    kept = {} if existing is None else {name: existing[name] for name in existing if name not in arrays}
    set_group(idata, "log_likelihood", xr.Dataset(kept | arrays))
    return idata
