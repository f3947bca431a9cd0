"""Each group's log likelihood with its quantile integrated out, which is what leaving a group out needs."""

import math
from collections.abc import Iterator
from itertools import repeat
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.special import logsumexp

from pymc_quantile.compat import Result, get_group, set_group
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.group_counts import GroupCounts
from pymc_quantile.core.theta_prior import ThetaPrior
from pymc_quantile.core.threads import available_cores, interruptibly
from pymc_quantile.core.variates import normalised
from pymc_quantile.data import memory
from pymc_quantile.data.counting import group_counts
from pymc_quantile.data.memory import DEFAULT_MEMORY_LIMIT, MemoryLimit
from pymc_quantile.data.tabulation import CensoredRows, Tabulation
from pymc_quantile.distributions.parameters import current_value
from pymc_quantile.distributions.random_variable import log_of
from pymc_quantile.distributions.shared_parameters import KINDS
from pymc_quantile.idata.likelihood_view import LikelihoodView, at_draws, data_as_sampled, likelihood_views
from pymc_quantile.idata.record import Record, posterior_of, read_record
from pymc_quantile.idata.regression_record import is_regression
from pymc_quantile.priors.shapes.learning import learn_shapes

Alpha = ThetaPrior | ArrayLike | None

SEVERAL_LEVELS = "Each level is a model of its own. For a log likelihood, fit one `tau`, given as a number."
SAMPLED_ROWS = (
    "Groups with crossing intervals, noisy readings or imputed values have no closed-form likelihood, so there is "
    "none for `az.loo`. Intervals that share a set of bands or a schedule of visits have one, without `impute=True`."
)
_NOT_SEPARABLE = (
    "The quantiles of {!r} cannot be integrated out group by group. That needs a `pm.Categorical` with one entry for "
    "each group, and no term that ties two of them together. For other models, `pm.compute_log_likelihood` gives "
    "the likelihood given the quantiles."
)
_THIN = "thin the draws first, as with `idata.sel(draw=slice(None, None, 10))`"


def _labelled(values: Any, dim: str, labels: Any, has_rows: Any, posterior: xr.Dataset) -> xr.DataArray:
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], dim: np.asarray(labels)[has_rows]}
    return xr.DataArray(values[..., has_rows], coords, tuple(coords))


def _scoring_prior(alpha: Alpha, counts: GroupCounts, support: NDArray[Any]) -> ThetaPrior:
    """The prior that was given, or else one that depends on nothing but the counts and their support."""
    if alpha is not None:
        prior = ThetaPrior.of(alpha, len(support))
        prior.check_suits(support, len(counts.exact))
        return prior
    group, first, last, weight = counts._replace(entered=np.zeros_like(counts.entered)).intervals()
    rows = CensoredRows(group, first, last, weight if (weight % 1).any() else weight.astype(np.int64), group)
    labels, entered = np.arange(len(counts.exact)), counts.entered if counts.entered.any() else None
    return learn_shapes(Tabulation(support, counts.exact, labels, censored=rows, entered=entered))


def _from_record(posterior: xr.Dataset, record: Record | None, alpha: Alpha, limit: MemoryLimit) -> Any:
    held = None if record is None else posterior.get(record.names["pi"])
    if record is None or record.is_coupled or held is None or held.ndim > 3 + record.tau.ndim:
        raise ValueError("This result does not hold all that the likelihood needs. Pass `model` as well.")
    if record.tau.ndim:
        raise ValueError(SEVERAL_LEVELS)
    data, pi = record.data, held.transpose("chain", "draw", "support").to_numpy()
    memory.check_memory(24 * pi[..., 0].size * len(data.groups), limit, "the log likelihood", _THIN)
    counts, latent = group_counts(data)
    if len(latent):
        raise NotImplementedError(SAMPLED_ROWS)
    prior = _scoring_prior(alpha, counts, data.support)
    table = interruptibly(lambda: prior.log_table(counts, record.tau, available_cores()))
    table[:, ~pi.any(axis=(0, 1))] = -np.inf
    top = table.max(axis=1)
    values = np.log(pi @ np.exp(table - top[:, None]).T) + top
    return _labelled(values, data.group_dim, data.groups, data.n_rows > 0, posterior)


def _further_tables(view: LikelihoodView) -> Iterator[Floats]:
    """At every draw, two tables of the further terms' log densities: those that are not observed, and the rest.

    Each entry of a term must depend on one group's quantile at most. Which one is found by trial, and is checked
    at every draw.
    """
    model, terms, (n_groups, n_cells) = view.model, view.further_terms, view.counts.shape
    if view.source is not view.k or view.k is None:
        raise NotImplementedError(_NOT_SEPARABLE.format(view.name))
    logps = [(own if own in model.potentials else pm.logp(own, own, warn_rvs=False)).ravel() for own in terms]
    kinds = [pt.full_like(logps[place], float(own in model.observed_RVs)) for place, own in enumerate(terms)]
    joined = pt.stack([pt.concatenate(logps), pt.concatenate(kinds)])
    evaluate, draws = at_draws(model, view.posterior, joined, view.k)
    owner = None
    for k, others in zip(view.each(view.k), draws, strict=True):
        sampled, is_observed = evaluate(k, *others)
        if owner is None or others:
            by_cell = np.array([evaluate(np.full_like(k, cell), *others)[0] for cell in range(n_cells)]).T
        if owner is None:
            # An entry changes with its own group at the cell where it is least, or at that where it is greatest.
            changes = np.zeros((n_groups, len(sampled)), bool)
            for cell in np.union1d(by_cell.argmin(axis=1), by_cell.argmax(axis=1)):
                for group in range(n_groups):
                    moved = k.copy()
                    moved.flat[group] = cell
                    changes[group] |= evaluate(moved, *others)[0] != sampled
            owner, is_owned = changes.argmax(axis=0), changes.sum(axis=0) == 1
            is_tied = (changes.sum(axis=0) > 1).any()
        is_constant = (by_cell == by_cell[:, :1]).all(axis=1)
        at_own = by_cell[np.arange(len(owner)), k.ravel()[owner]]
        if is_tied or not (is_owned | is_constant).all() or not np.allclose(at_own, sampled):
            raise NotImplementedError(_NOT_SEPARABLE.format(view.name))
        tables = np.zeros((2, n_groups, n_cells))
        np.add.at(tables, (is_observed[is_owned].astype(np.int64), owner[is_owned]), by_cell[is_owned])
        yield tables


def _from_view(view: LikelihoodView, record: Record | None, alpha: Alpha, limit: MemoryLimit) -> xr.DataArray:
    if view.has_sampled_rows:
        raise NotImplementedError(SAMPLED_ROWS)
    if not view.has_own_quantiles:
        raise NotImplementedError(_NOT_SEPARABLE.format(view.name))
    n_groups, n_cells = view.counts.shape
    memory.check_memory(24 * math.prod(view.sample_shape) * n_groups, limit, "the log likelihood", _THIN)
    counts = GroupCounts.of(view.counts, *(current_value(view.parameters[kind]) for kind in KINDS))
    known: Any = [view.support, record and record.data.support, getattr(alpha, "support", None)]
    support = next((points for points in known if np.shape(points) == (n_cells,)), np.arange(n_cells))
    prior = _scoring_prior(alpha, counts, support)
    further = _further_tables(view) if view.further_terms else repeat(np.zeros((2, 1, 1)))
    values, table, last_tau, has_data = [], np.empty(0), np.empty(0), counts.n_rows > 0
    draws = zip(view.each(log_of(view.p)), view.each(view.parameters["tau"]), further, strict=False)
    for log_p, tau, (of_prior, of_data) in draws:
        if not np.array_equal(tau, last_tau):
            table, last_tau = prior.log_table_at_own_levels(counts, np.ravel(tau)), tau
        # A term that is not observed is part of the quantile's prior.
        values.append(logsumexp(normalised(log_p + of_prior) + of_data + table, axis=-1))
        has_data |= of_data.any(axis=-1)
    return _labelled(np.reshape(values, (*view.sample_shape, -1)), *view.groups, has_data, view.posterior)


def add_log_likelihood(
    idata: Result,
    model: pm.Model | None = None,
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
    if is_regression(idata):
        raise NotImplementedError(
            "A result of `regress` has no log likelihood by group that could be compared between formulas. Use "
            "`compare` or `check_regression`."
        )
    record, arrays = read_record(idata), dict(get_group(idata, "log_likelihood") or {})
    with memory.refusing_failed_allocations("the log likelihood", _THIN):
        if model is None:
            arrays["y"] = _from_record(posterior_of(idata), record, alpha, memory_limit)
        else:
            with data_as_sampled(idata, model):
                # Likelihoods that share their quantiles are further terms of the first.
                views = likelihood_views(idata, model)
                firsts = {view.term if view.source is None else view.source: view for view in views[::-1]}
                for view in reversed(firsts.values()):
                    arrays[view.name] = _from_view(view, record, alpha, memory_limit)
    set_group(idata, "log_likelihood", xr.Dataset(arrays))
    return idata
