"""Completing the result of a user's own model, so that summaries, plots and prediction work from it alone."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model

from pymc_quantile.aliases import Seed
from pymc_quantile.compat import Result, set_group
from pymc_quantile.core.variates import draw_cells, normalised
from pymc_quantile.data.tabulation import Tabulation, check_tabulation
from pymc_quantile.distributions.ancestry import is_fixed, rearranged_source, without_copies
from pymc_quantile.distributions.observations import as_observed
from pymc_quantile.distributions.parameters import current_shape, current_value
from pymc_quantile.distributions.shared_parameters import unpack
from pymc_quantile.distributions.short_groups import refuse_short_groups
from pymc_quantile.idata.conditional_rows import attach_rows, conditional_terms
from pymc_quantile.idata.likelihood_view import LikelihoodView, ThetaView, likelihood_views
from pymc_quantile.idata.record import write_record
from pymc_quantile.idata.sampled_data import data_as_sampled
from pymc_quantile.idata.share_below import check_share_below


def _own_table(view: LikelihoodView) -> Tabulation:
    """What a model written out observes, under its own labels."""
    if not isinstance(view, ThetaView):
        raise TypeError(f"Pass `data`, the tabulation that {view.name!r} observes.")
    dim, labels = view.groups
    support = view.table.support if view.support is None else view.support
    return replace(view.table, support=support, groups=labels, group_dim=dim, value_name=view.name)


def _view_of(
    idata: Result, model: Model, data: Tabulation | None, var_name: str | None
) -> tuple[LikelihoodView, Tabulation]:
    views = likelihood_views(idata, model)
    names = [view.name for view in views]
    views = [view for view in views if var_name in (None, *(term.name for term in view.own_terms))]
    if not views:
        raise ValueError(
            f"No likelihood called {var_name!r} is in the model. `var_name` must be among {names}."
        )
    if data is None and len(views) > 1:
        raise ValueError(f"The model has the likelihoods {names}. Choose one with `var_name`.")
    if all(view.counts.ndim > 2 for view in views):
        raise NotImplementedError(
            f"{views[0].term.name!r} has axes before the groups, which a result cannot record. Give each entry "
            "of those a likelihood of its own, and choose among them with `var_name`."
        )
    data = _own_table(views[0]) if data is None else data
    check_tabulation(data)
    tables = {view: as_observed(data, view.parameters["tau"]) for view in views}
    views = [view for view in views if np.array_equal(view.counts, tables[view].counts)]
    if not views:
        which = "No likelihood of the model" if var_name is None else f"No likelihood called {var_name!r}"
        raise ValueError(f"{which} observes the counts in `data`. Pass the tabulation that was sampled.")
    if len(views) > 1:
        names = [view.name for view in views]
        raise ValueError(f"The likelihoods {names} all observe `data`. Choose one with `var_name`.")
    tau = views[0].parameters["tau"]
    if not is_fixed(tau) or len(np.unique(current_value(tau))) > 1:
        raise NotImplementedError(
            "A result can only record one fixed `tau` for all groups of a likelihood. Give each level a likelihood "
            "of its own, and choose among them with `var_name`."
        )
    data = tables[views[0]]
    if not views[0].observes(data):
        raise ValueError(
            f"{views[0].name!r} observes the exact values of `data`, but not the same censored rows or entries, "
            "so its posterior is not that of this table. Sample it with `observed=data`."
        )
    return views[0], data


def _table_of_priors(view: LikelihoodView) -> xr.DataArray | None:
    """The draws of a variable from which the groups pick their rows of probabilities, such as a π for each arm."""
    if view.p is None or (pi := rearranged_source(view.p)) is without_copies(view.p) or pi.ndim != 2:
        return None
    return view.posterior.get(pi.name)


def _complete(idata: Result, view: LikelihoodView, data: Tabulation, k: Any, cell_probability: Any) -> Result:
    """Add the draws that results need and the posterior lacks, and then the record."""
    group = data.group_dim
    n_cells = len(data.support)
    k = np.broadcast_to(k.reshape(*view.sample_shape, -1), (*view.sample_shape, len(data.groups)))
    wanted = {"k": (k, [group]), "beta": (data.support[k], [group])}
    if view.p is not None and np.prod(current_shape(view.p)) == n_cells:  # type: ignore[arg-type]
        wanted["pi"] = view.stacked(view.p).reshape(*view.sample_shape, n_cells), ["support"]
    elif (held := _table_of_priors(view)) is not None:
        wanted["pi"] = held.to_numpy(), [str(held.dims[2]), "support"]
    alpha = view.parameters["alpha"]
    if not is_fixed(alpha):
        wanted["alpha"] = view.stacked(alpha), [group, "support"][-alpha.ndim :]

    posterior = view.posterior
    names = {"pi": ""}
    for dim, labels in data.coords.items():
        if dim in posterior.coords and not np.array_equal(posterior[dim], labels):
            raise ValueError(
                f"The posterior's {dim!r} labels are not those of `data`. Build the model with "
                "`coords=data.coords`, and sample it again."
            )
    for role, (values, dims) in wanted.items():
        draws = xr.DataArray(values, dims=("chain", "draw", *dims))
        held = posterior.get(role)
        is_held = held is not None and held.dims == draws.dims and np.allclose(held, draws, rtol=1e-9, atol=0)
        names[role] = role if held is None or is_held else f"{view.name}_{role}"
        if not is_held:
            posterior = posterior.assign({names[role]: draws})
    set_group(idata, "posterior", posterior.assign_coords(data.coords))
    tau = np.asarray(current_value(view.parameters["tau"]).flat[0])
    prior = None
    if is_fixed(alpha):
        # Any tilts are left out, as they follow from the rows.
        mixture = (
            current_value(view.parameters[name]) for name in ("shapes", "share", "tempering", "tests_shapes")
        )
        prior = unpack(view.counts, current_value(alpha), tau, *mixture, np.empty(0))[0]
    alpha_name = names.pop("alpha", None)
    write_record(
        idata,
        data,
        tau=tau,
        alpha=prior,
        alpha_name=alpha_name,
        cell_probability=cell_probability,
        names=names,
        is_coupled=view.is_coupled,
    )
    return idata


def attach(
    idata: Result, model: Model, data: Tabulation | None = None, *, var_name: str | None = None
) -> Result:
    """Store in the result of your own model all that `summary`, the plots and prediction need.

    The posterior gains ``k``, ``beta`` and, if the groups share one prior or a few, ``pi``, unless it has them. Where
    one of these names means something else, the new variable is called ``<likelihood>_<name>``.

    For a model with a `ConditionalQuantile`, leave out ``data``. The result then serves `check_regression` and
    `compare`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What ``pm.sample`` returned. It is changed in place.
    model : pymc.Model
        The model that was sampled, with a `QuantileLikelihood`, or with values drawn from a `TruncatedDirichlet` or
        `QuantileDirichlet`.
    data : Tabulation, optional
        What that likelihood observes. If θ is a variable, the model's own values and coordinates serve by default.
    var_name : str, optional
        The likelihood's name, if several observe ``data``.

    Returns
    -------
    InferenceData or DataTree
        ``idata`` itself.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_quantile as pmq
    >>> data = pmq.tabulate([1, 2, 2, 4], support=range(5))
    >>> with pm.Model(coords=data.coords) as model:
    ...     k = pm.Categorical("k", p=np.full(5, 0.2), dims="group")
    ...     y = pmq.QuantileLikelihood("y", k=k, alpha=np.full(5, 0.2), tau=0.5, observed=data)
    ...     idata = pm.sample(cores=1, random_seed=1, quiet=True)
    >>> pmq.summary(pmq.attach(idata, model, data))["median"].tolist()
    [2.0]
    """
    with data_as_sampled(idata, model):
        terms = [term for term in conditional_terms(model) if var_name in (None, term.name)]
        if data is None and terms:
            if len(terms) > 1:
                raise ValueError(f"The model has the likelihoods {terms}. Choose one with `var_name`.")
            return attach_rows(idata, model, terms[0])
        view, data = _view_of(idata, model, data, var_name)
        if isinstance(view, ThetaView):
            given = view.parameters
            refuse_short_groups(view.name, view.p, given["n"], given["tau"], given["alpha"])
        if view.k is None:
            raise ValueError(
                f"{view.term.name!r} has its quantiles summed out. Call `recover_quantiles` instead."
            )
        return _complete(idata, view, data, view.stacked(view.k), None)


def recover_quantiles(
    idata: Result, model: Model, data: Tabulation, *, var_name: str | None = None, random_seed: Seed = None
) -> Result:
    """Draw the quantiles that a `MarginalQuantileLikelihood` summed out.

    The posterior gains ``k`` and ``beta``, one exact draw for each draw of the other variables. The result also
    gets all that `attach` stores, and each group's posterior over the support, which `group_posterior` returns.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What ``pm.sample`` returned. It is changed in place.
    model : pymc.Model
        The model that was sampled.
    data : Tabulation
        What its likelihood observes.
    var_name : str, optional
        The likelihood's name, if several observe ``data``.
    random_seed : int or Generator, optional
        The seed.

    Returns
    -------
    InferenceData or DataTree
        ``idata`` itself.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_quantile as pmq
    >>> data = pmq.tabulate([1, 2, 2, 4], support=range(5))
    >>> with pm.Model(coords=data.coords) as model:
    ...     pi = pm.Dirichlet("pi", a=np.ones(5), dims="support")
    ...     y = pmq.MarginalQuantileLikelihood("y", p=pi, alpha=np.full(5, 0.2), tau=0.5, observed=data)
    ...     idata = pm.sample(200, tune=200, cores=1, random_seed=1, quiet=True)
    >>> pmq.recover_quantiles(idata, model, data, random_seed=1).posterior["beta"].shape
    (2, 200, 1)
    """
    with data_as_sampled(idata, model):
        view, data = _view_of(idata, model, data, var_name)
        rng = np.random.default_rng(random_seed)
        if view.k is not None:
            raise ValueError(
                f"The quantiles of {view.term.name!r} were sampled already. Call `attach` instead."
            )
        k = []
        total = np.zeros(data.counts.shape)
        for log_joint in view.log_joints():
            k.append(draw_cells(log_joint, rng))
            total += np.exp(normalised(log_joint))
        if np.prod(current_shape(view.p)) > len(data.support):  # type: ignore[arg-type]
            tau = current_value(view.parameters["tau"]).flat[0]
            check_share_below(data, total / len(k), tau)
        return _complete(idata, view, data, np.array(k), total / len(k))
