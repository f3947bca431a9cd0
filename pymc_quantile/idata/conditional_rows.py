"""What a result keeps of the rows of a `ConditionalQuantile`: enough to check its fit and to compare it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pymc import Model
from pymc.distributions.censored import CensoredRV
from pytensor.tensor import TensorVariable

from pymc_quantile.compat import Result, get_group, set_group
from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.distributions.ancestry import made_by
from pymc_quantile.distributions.parameters import UNCOMPILED, current_value
from pymc_quantile.distributions.tilted_variable import ConditionalQuantileRV, Parameters
from pymc_quantile.idata.record import FORMAT_VERSION, posterior_of
from pymc_quantile.idata.regression_table import Law, excess_below
from pymc_quantile.idata.sampled_data import at_draws

GROUP = "conditional_quantile"
# Leaving rows out takes 1,000 draws. Many rows make the posterior narrow, so that fewer do and memory stays small.
_MOST_DRAWS, _FEWEST_DRAWS, _DRAWS_TIMES_ROWS = 1000, 50, 5_000_000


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
