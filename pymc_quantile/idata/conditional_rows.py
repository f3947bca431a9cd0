"""What a result keeps of the rows of a `ConditionalQuantile`: enough to check its fit and to compare it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc import Model
from pymc.distributions.censored import CensoredRV
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_quantile.compat import Result, get_group, set_group
from pymc_quantile.core import tilted
from pymc_quantile.core.compiled import Floats
from pymc_quantile.core.influences import without_each_row
from pymc_quantile.core.tilted import Curves
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.distributions.ancestry import made_by, random_parents
from pymc_quantile.distributions.parameters import UNCOMPILED, current_value
from pymc_quantile.distributions.tilted_variable import ConditionalQuantileRV, Parameters
from pymc_quantile.idata.record import FORMAT_VERSION, posterior_of

GROUP = "conditional_quantile"
# The values that stand for an incomplete row lie at these levels of its distribution between its bounds.
_FILLED_LEVELS = (np.arange(16) + 0.5) / 16
_MOST_DRAWS, _FEWEST_DRAWS, _DRAWS_TIMES_ROWS = 1000, 50, 5_000_000


class LeftOut(NamedTuple):
    """Rows in the values' units, each with its quantile as predicted without it.

    ``filled`` has draws by rows, for the rows that are incomplete. ``covariates`` has a line for each pattern.
    """

    tau: float
    rows: PatternRows
    predicted: Floats
    filled: Floats
    covariates: pd.DataFrame


def draws_for(n_rows: int) -> int:
    """How many draws to work with. Many rows make the posterior narrow, so that fewer draws do."""
    return int(np.clip(_DRAWS_TIMES_ROWS // n_rows, _FEWEST_DRAWS, _MOST_DRAWS))


def leave_out(curves: Curves, tau: float, quantiles: Floats, reported: Floats, rows: PatternRows) -> Floats:
    """The mean of ``reported`` without one of the values that a row stands for. All have an entry for each row."""
    return without_each_row(
        reported, tilted.log_likelihood(curves, tau, quantiles, rows.lower, rows.upper, rows.entry)
    )


def _levels_of(curves: Curves, tau: float, quantiles: Floats, *bounds: Floats) -> list[Floats]:
    return [np.exp(tilted.log_cdf(curves, tau, quantiles, bound)) for bound in bounds]


def fill_in(curves: Curves, tau: float, quantiles: Floats, rows: PatternRows) -> Floats:
    """Evenly spread values between each row's bounds, under the mean of the draws."""
    curves, quantile = (
        curves._replace(centre=np.atleast_2d(curves.centre).mean(axis=0)),
        quantiles.mean(axis=0),
    )
    first, last = _levels_of(curves, tau, quantile, rows.lower, rows.upper)
    levels = np.clip(first + _FILLED_LEVELS[:, None] * (last - first), 1e-12, 1 - 1e-12)
    return np.clip(tilted.inverse_cdf(curves, tau, quantile, levels), rows.lower, rows.upper)


def _inner(term: TensorVariable) -> TensorVariable:
    return term.owner.inputs[0] if made_by(term, CensoredRV) else term


def conditional_terms(model: Model) -> list[TensorVariable]:
    return [
        term
        for term in dict.fromkeys(getattr(model, "observed_RVs", []))
        if made_by(_inner(term), ConditionalQuantileRV)
    ]


def _rows_of(model: Model, term: TensorVariable) -> PatternRows:
    """As they were recorded."""
    if (observed := _inner(term).owner.op.law.observed) is not None:
        return observed.recorded
    lower = upper = np.asarray(current_value(model.rvs_to_values[term]), float)
    if made_by(term, CensoredRV):
        least, most = map(current_value, term.owner.inputs[1:])
        lower, upper = np.where(lower <= least, -np.inf, lower), np.where(upper >= most, np.inf, upper)
    return PatternRows(np.arange(len(lower)), lower, upper, np.full(len(lower), -np.inf), np.ones(len(lower)))


def _draws_of(idata: Result, model: Model, expression: TensorVariable, n_draws: int) -> Floats:
    posterior = posterior_of(idata).stack(sample=("chain", "draw")).transpose("sample", ...)
    seen = {
        term: model.rvs_to_values[term] for term in random_parents(expression) if term in model.observed_RVs
    }
    expression = graph_replace(expression, seen) if seen else expression
    parents = [one for one in model.free_RVs if one in set(ancestors([expression], model.free_RVs))]
    if missing := [parent.name for parent in parents if parent.name not in posterior]:
        raise ValueError(
            f"The posterior has no draws of {missing[0]!r}. Pass the model that was sampled, and keep that variable "
            "in `var_names`."
        )
    evaluate = pytensor.function(parents, expression, UNCOMPILED, allow_input_downcast=True)
    draws = [posterior[parent.name].to_numpy() for parent in parents]
    chosen = np.unique(np.linspace(0, posterior.sizes["sample"] - 1, n_draws).astype(int))
    return np.array([evaluate(*(values[sample] for values in draws)) for sample in chosen])


def _named(model: Model, covariates: Floats | None, n_rows: int) -> dict[str, Floats]:
    """The pilot's columns, under the names of the model's data where they have one."""
    if covariates is None or len(covariates) != n_rows:
        return {}
    names = {np.asarray(current_value(data), float).tobytes(): data.name for data in model.data_vars}
    return {names.get(own.tobytes(), f"covariate {number}"): own for number, own in enumerate(covariates.T)}


def attach_rows(idata: Result, model: Model, term: TensorVariable) -> Result:
    model.logp(term)  # refuses other data than the pilot's
    node, recorded = _inner(term).owner, _rows_of(model, term)
    given, law, n_rows = Parameters(node.op, node.inputs), node.op.law, len(recorded.lower)
    both = pt.stack([given.quantile + np.zeros(n_rows), given.curves.centre + np.zeros(n_rows)])
    quantiles, centres = _draws_of(idata, model, both, draws_for(n_rows)).transpose(1, 0, 2)
    curves, tau, rows = given.fixed._replace(centre=centres), law.tau, law.ties.widen(recorded)

    # A row that its bounds do not place counts by its chance under the fit. So does one on a point mass.
    lower, upper, entry = _levels_of(curves, tau, quantiles, rows.lower, rows.upper, rows.entry)
    below = np.clip((tau - lower) / np.maximum(upper - lower, 1e-12), 0, 1)
    excess = (below - np.maximum(tau - entry, 0) / np.maximum(1 - entry, 1e-12)).mean(axis=0)
    covariates = {"quantile": quantiles.mean(axis=0)} | _named(model, law.covariates, n_rows)
    filled = law.ties.record(fill_in(curves, tau, quantiles, rows))[:, recorded.lower < recorded.upper]
    variables = {name: ("row", getattr(recorded, name)) for name in recorded._fields[1:]} | {
        "predicted": ("row", leave_out(curves, tau, quantiles, law.ties.record(quantiles), rows)),
        "excess": ("row", excess),
        "filled": (("filling", "incomplete_row"), filled),
        "covariates": (("covariate", "row"), np.array(list(covariates.values()))),
    }
    settings = {"format": FORMAT_VERSION, "tau": tau, "var_name": term.name}
    set_group(idata, GROUP, xr.Dataset(variables, {"covariate": list(covariates)}, settings))
    return idata


def read_rows(idata: Result) -> tuple[LeftOut, Floats] | None:
    """The attached rows, if any, and how much more than τ of each lies below its quantile."""
    if (group := get_group(idata, GROUP)) is None:
        return None
    fields = (group[name].to_numpy() for name in PatternRows._fields[1:])
    rows = PatternRows(np.arange(group.sizes["row"]), *fields)
    covariates = pd.DataFrame(group["covariates"].to_numpy().T, columns=group["covariate"].to_numpy())
    left_out = LeftOut(
        float(group.attrs["tau"]), rows, group["predicted"].to_numpy(), group["filled"].to_numpy(), covariates
    )
    return left_out, group["excess"].to_numpy()
