"""Completing the result of a user's own model, so that summaries, plots and prediction work from it alone.

Of a `ConditionalQuantile` it keeps only enough of the rows to check the fit and to compare it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pymc import Model
from pymc.distributions.censored import CensoredRV
from pytensor.tensor import TensorVariable

from pymc_quantile.aliases import Seed
from pymc_quantile.compat import Result, get_group, set_group
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.variates import draw_cells, normalised
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.data.tabulation import Tabulation, check_tabulation
from pymc_quantile.distributions.ancestry import is_fixed, made_by, rearranged_source, without_copies
from pymc_quantile.distributions.observations import as_observed
from pymc_quantile.distributions.parameters import UNCOMPILED, current_shape, current_value
from pymc_quantile.distributions.shared_parameters import unpack
from pymc_quantile.distributions.short_groups import refuse_short_groups
from pymc_quantile.distributions.tilted_variable import ConditionalQuantileRV, Parameters
from pymc_quantile.idata.likelihood_view import LikelihoodView, at_draws, data_as_sampled, likelihood_views
from pymc_quantile.idata.record import FORMAT_VERSION, posterior_of, write_record
from pymc_quantile.idata.regression_table import Law, excess_below

GROUP = "conditional_quantile"
# Leaving rows out takes 1,000 draws. Many rows make the posterior narrow, so that fewer do and memory stays small.
_MOST_DRAWS, _FEWEST_DRAWS, _DRAWS_TIMES_ROWS = 1000, 50, 5_000_000
# A miss is clear if it is this many standard errors, and this share of a single row's standard deviation.
_STANDARD_ERRORS, _LEAST_MISS = 3.0, 0.05
_CHOOSE = "Choose one with `var_name`."


class LeftOut(NamedTuple):
    """Rows in the values' units, each with its quantile as predicted without it."""

    tau: float
    rows: PatternRows
    predicted: Floats
    filled: Floats  # values between the bounds, by rows that are incomplete
    covariates: pd.DataFrame  # by pattern


def draws_for(n_rows: int) -> int:
    return int(np.clip(_DRAWS_TIMES_ROWS // n_rows, _FEWEST_DRAWS, _MOST_DRAWS))


def _inner(term: TensorVariable) -> TensorVariable:
    return term.owner.inputs[0] if made_by(term, CensoredRV) else term


def conditional_terms(model: Model) -> list[TensorVariable]:
    return [own for own in dict.fromkeys(model.observed_RVs) if made_by(_inner(own), ConditionalQuantileRV)]


def _rows_of(model: Model, term: TensorVariable) -> PatternRows:
    """As they were recorded."""
    if (observed := _inner(term).owner.op.law.observed) is not None:
        return observed.recorded
    lower = upper = np.asarray(current_value(model.rvs_to_values[term]), float)
    if made_by(term, CensoredRV):
        least, most = map(current_value, term.owner.inputs[1:])
        lower, upper = np.where(lower <= least, -np.inf, lower), np.where(upper >= most, np.inf, upper)
    return PatternRows(np.arange(len(lower)), lower, upper, np.full(len(lower), -np.inf), np.ones(len(lower)))


def _named(model: Model, covariates: Floats | None, n_rows: int) -> dict[str, Floats]:
    """The pilot's columns, under the names of the model's data where they have one."""
    if covariates is None or len(covariates) != n_rows:
        return {}
    names = {np.asarray(current_value(data), float).tobytes(): data.name for data in model.data_vars}
    return {names.get(own.tobytes(), f"covariate {number}"): own for number, own in enumerate(covariates.T)}


def attach_rows(idata: Result, model: Model, term: TensorVariable) -> Result:
    model.logp(term)  # refuses other data than the pilot's
    node, recorded = _inner(term).owner, _rows_of(model, term)
    given, pilot, n_rows = Parameters(node.op, node.inputs), node.op.law, len(recorded.lower)
    both = pt.stack([given.quantile + np.zeros(n_rows), given.curves.centre + np.zeros(n_rows)])
    evaluate, draws = at_draws(model, posterior_of(idata), both, mode=UNCOMPILED)
    chosen = np.unique(np.linspace(0, len(draws) - 1, draws_for(n_rows)).astype(int))
    quantiles, centres = np.stack([evaluate(*draws[sample]) for sample in chosen], axis=1)
    law, rows = Law(given.fixed._replace(centre=centres), pilot.tau, quantiles), pilot.ties.widen(recorded)

    covariates = {"quantile": quantiles.mean(axis=0)} | _named(model, pilot.covariates, n_rows)
    filled = pilot.ties.record(law.fill_in(rows))[:, recorded.lower < recorded.upper]
    variables = {name: ("row", getattr(recorded, name)) for name in recorded._fields[1:]} | {
        "predicted": ("row", law.leave_out(pilot.ties.record(quantiles), rows)),
        "excess": ("row", excess_below(law, rows)),
        "filled": (("filling", "incomplete_row"), filled),
        "covariates": (("covariate", "row"), np.array(list(covariates.values()))),
    }
    settings = {"format": FORMAT_VERSION, "tau": law.tau, "var_name": term.name}
    set_group(idata, GROUP, xr.Dataset(variables, {"covariate": list(covariates)}, settings))
    return idata


def read_rows(idata: Result) -> tuple[LeftOut, Floats] | None:
    """The attached rows, if any, and how much more than τ of each lies below its quantile."""
    if (group := get_group(idata, GROUP)) is None:
        return None
    held = {name: values.to_numpy() for name, values in group.variables.items()}
    rows = PatternRows(np.arange(group.sizes["row"]), *(held[name] for name in PatternRows._fields[1:]))
    covariates = pd.DataFrame(held["covariates"].T, columns=held["covariate"])
    left_out = LeftOut(float(group.attrs["tau"]), rows, held["predicted"], held["filled"], covariates)
    return left_out, held["excess"]


def _view_of(idata: Result, model: Model, data: Any, var_name: str | None) -> tuple[LikelihoodView, Any]:
    """The one likelihood that has this name and observes this table, and the table as it observes it."""
    views = likelihood_views(idata, model)
    names = [view.name for view in views]
    views = [view for view in views if var_name in (None, *(term.name for term in view.own_terms))]
    if not views:
        raise ValueError(f"No likelihood called {var_name!r} is in the model. `var_name` may be {names}.")
    if data is None and len(views) > 1:
        raise ValueError(f"The model has the likelihoods {names}. {_CHOOSE}")
    view = views[0]
    if all(view.counts.ndim > 2 for view in views):
        raise NotImplementedError(
            f"{view.term.name!r} has axes before the groups, which a result cannot record. Give each entry "
            f"of those a likelihood of its own. {_CHOOSE}"
        )
    if data is None:
        if view.table is None:
            raise TypeError(f"Pass `data`, the tabulation that {view.name!r} observes.")
        (dim, labels), support = view.groups, view.table.support if view.support is None else view.support
        data = replace(view.table, support=support, groups=labels, group_dim=dim, value_name=view.name)
    check_tabulation(data)
    tables = {view: as_observed(data, view.parameters["tau"]) for view in views}
    views = [view for view in views if np.array_equal(view.counts, tables[view].counts)]
    if not views:
        which = "No likelihood of the model" if var_name is None else f"No likelihood called {var_name!r}"
        raise ValueError(f"{which} observes the counts in `data`. Pass the tabulation that was sampled.")
    if len(views) > 1:
        raise ValueError(f"The likelihoods {[view.name for view in views]} all observe `data`. {_CHOOSE}")
    [view] = views
    if not is_fixed(tau := view.parameters["tau"]) or len(np.unique(current_value(tau))) > 1:
        raise NotImplementedError(
            "A result can only record one fixed `tau` for all groups of a likelihood. Give each level a likelihood "
            f"of its own. {_CHOOSE}"
        )
    if not view.observes(tables[view]):
        raise ValueError(
            f"{view.name!r} observes the exact values of `data`, but not the same censored rows or entries, "
            "so its posterior is not that of this table. Sample it with `observed=data`."
        )
    return view, tables[view]


def _needed_draws(view: LikelihoodView, data: Tabulation, k: Any) -> dict[str, tuple[Any, list[str]]]:
    """The variables that answers read, each with its dimensions after chain and draw."""
    group, n_cells, p = data.group_dim, len(data.support), view.p
    k = np.broadcast_to(k.reshape(*view.sample_shape, -1), (*view.sample_shape, len(data.groups)))
    needed = {"k": (k, [group]), "beta": (data.support[k], [group])}
    if p is not None and np.prod(current_shape(p)) == n_cells:  # type: ignore[arg-type]
        needed["pi"] = view.stacked(p).reshape(*view.sample_shape, n_cells), ["support"]
    elif p is not None and (pi := rearranged_source(p)) is not without_copies(p) and pi.ndim == 2:
        # The groups pick their priors from the rows of a variable, such as a π for each arm.
        held = view.posterior.get(pi.name)
        needed |= {} if held is None else {"pi": (held.to_numpy(), [str(held.dims[2]), "support"])}
    if not is_fixed(alpha := view.parameters["alpha"]):
        needed["alpha"] = view.stacked(alpha), [group, "support"][-alpha.ndim :]
    return needed


def _complete(idata: Result, view: LikelihoodView, data: Tabulation, k: Any, cell_probability: Any) -> Result:
    """Add the draws that the posterior lacks, and then the record."""
    posterior, names, given = view.posterior, {"pi": ""}, view.parameters
    for dim, labels in data.coords.items():
        if dim in posterior.coords and not np.array_equal(posterior[dim], labels):
            raise ValueError(
                f"The posterior's {dim!r} labels are not those of `data`. Build the model with "
                "`coords=data.coords`, and sample it again."
            )
    for role, (values, dims) in _needed_draws(view, data, k).items():
        draws, held = xr.DataArray(values, dims=("chain", "draw", *dims)), posterior.get(role)
        is_held = held is not None and held.dims == draws.dims and np.allclose(held, draws, rtol=1e-9, atol=0)
        names[role] = role if held is None or is_held else f"{view.name}_{role}"
        if not is_held:
            posterior = posterior.assign({names[role]: draws})
    set_group(idata, "posterior", posterior.assign_coords(data.coords))
    tau, prior = np.asarray(current_value(given["tau"]).flat[0]), None
    if is_fixed(given["alpha"]):
        # Any tilts are left out, as they follow from the rows.
        mixture = (current_value(given[name]) for name in ("shapes", "share", "tempering", "tests_shapes"))
        prior = unpack(view.counts, current_value(given["alpha"]), tau, *mixture, np.empty(0))[0]
    is_coupled = not view.has_own_quantiles or bool(view.further_terms)
    settings = {"alpha_name": names.pop("alpha", None), "names": names, "is_coupled": is_coupled}
    write_record(idata, data, tau=tau, alpha=prior, cell_probability=cell_probability, **settings)
    return idata


def _check_share_below(data: Tabulation, cell_probability: Floats, tau: float) -> None:
    """About τ of the rows lie below their group's quantile. Tied and censored rows get the benefit of the doubt."""
    rows, n_rows = data.censored, data.n_rows.sum()
    if data.entered is not None or rows.likelihood is not None:
        return
    at_or_above = cell_probability[:, ::-1].cumsum(axis=1)[:, ::-1]
    above = at_or_above - cell_probability
    # The posterior favours observed values, so one row at the quantile is no tie, and counts as half below it.
    halves = (np.minimum(data.counts, 1) * cell_probability).sum() / 2
    least = (data.counts * above).sum() + halves + rows.weight @ above[rows.group, rows.last]
    most = (data.counts * at_or_above).sum() - halves + rows.weight @ at_or_above[rows.group, rows.first]
    share = np.clip(tau, least / n_rows, most / n_rows)
    if abs(share - tau) > max(_STANDARD_ERRORS / np.sqrt(n_rows), _LEAST_MISS) * np.sqrt(tau * (1 - tau)):
        raise ValueError(
            f"About {share:.1%} of the rows lie below their group's fitted {tau:g} "
            "quantile, so the coefficients are biased. One α for all groups does that: pass "
            "`alpha=learn_shapes(data, covariates=...)` to the likelihood, or use `ConditionalQuantile`."
        )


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
                raise ValueError(f"The model has the likelihoods {terms}. {_CHOOSE}")
            return attach_rows(idata, model, terms[0])
        view, data = _view_of(idata, model, data, var_name)
        if view.table is not None:
            refuse_short_groups(view.name, view.p, *(view.parameters[name] for name in ("n", "tau", "alpha")))
        if view.k is None:
            raise ValueError(f"{view.name!r} has its quantiles summed out. Call `recover_quantiles` instead.")
        return _complete(idata, view, data, view.stacked(view.k), None)


def recover_quantiles(
    idata: Result, model: Model, data: Tabulation, *, var_name: str | None = None, random_seed: Seed = None
) -> Result:
    """Draw the quantiles that a `MarginalQuantileLikelihood` summed out.

    The posterior gains ``k`` and ``beta``, one exact draw for each draw of the other variables. The result also
    gets all that `attach` stores, and each group's posterior over the support, which `group_posterior` returns.

    Parameters
    ----------
    idata, model, data, var_name
        As for `attach`. ``idata`` is changed in place.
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
        if view.k is not None:
            raise ValueError(f"The quantiles of {view.name!r} were sampled already. Call `attach` instead.")
        k, total, rng = [], np.zeros(data.counts.shape), np.random.default_rng(random_seed)
        for log_joint in view.log_joints():
            k.append(draw_cells(log_joint, rng))
            total += np.exp(normalised(log_joint))
        if np.prod(current_shape(view.p)) > len(data.support):  # type: ignore[arg-type]
            _check_share_below(data, total / len(k), current_value(view.parameters["tau"]).flat[0])
        return _complete(idata, view, data, np.array(k), total / len(k))
