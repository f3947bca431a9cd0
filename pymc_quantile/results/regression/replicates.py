"""A regression's values beside data sets drawn from the posterior and from the prior, for predictive checks."""

import numpy as np
from numpy.random import Generator

from pymc_quantile.compat import Result, get_group
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.formulas.names import named_variables
from pymc_quantile.idata.regression_table import RegressionTable, on_link
from pymc_quantile.results.blocks import blocks_of
from pymc_quantile.results.regression.fitted import Level, read_fitted, variables_at
from pymc_quantile.warning import warn_user


def _before_data(idata: Result, level: Level, rng: Generator) -> Level | None:
    """As many draws of this level from the prior: the user's own if they are whole, or else the stored ones."""
    parameters = level.parameters
    named = named_variables(parameters.design)[0].keys()
    residuals, variables = level.fitted.prior or (level.fitted.residuals, {})
    # A term that has no draws may have been fixed by `pm.do`, of which the stored draws know nothing.
    variables = variables if named <= parameters.variables.keys() else {}
    if (sampled := get_group(idata, "prior")) is not None:
        own = variables_at(level.tau, sampled)
        needed = {*named, *variables} & parameters.variables.keys()
        if all(name in own and own[name].shape[1] == parameters.variables[name].shape[1] for name in needed):
            variables = own
        else:
            warn_user(
                "`idata.prior` is not used: it lacks some parameters, or is from another model. Sample it again."
            )
    if not variables:
        return None
    samples = np.resize(rng.permutation(len(next(iter(variables.values())))), len(parameters.samples))
    return Level(
        parameters._replace(variables=variables, samples=samples), level.fitted._replace(residuals=residuals)
    )


def _replicates(table: RegressionTable, level: Level, patterns: Ints, rng: Generator) -> Floats:
    out = np.empty((len(level.parameters.samples), len(patterns)))
    for block in blocks_of(len(patterns), len(out)):
        law = level.law(table.design.matrices.take(patterns[block]))
        out[:, block] = table.recorded(law.inverse(rng.random(out[:, block].shape)))
    return out


def regression_values(
    idata: Result, tau: float | None, draws: int, most_rows: int, rng: Generator
) -> dict[str, Floats]:
    """For each of ArviZ's groups, the table's values or draws of new ones. Only exact values can be compared so."""
    fitted = read_fitted(idata)
    table, rows = fitted.table, fitted.table.rows
    at_an_end = np.isin(rows.rough, on_link(np.array([table.ties.floor, table.ties.ceiling]), table.link))
    if (
        ((rows.lower < rows.upper) & ~at_an_end).any()
        or np.isfinite(rows.entry).any()
        or (rows.weight % 1).any()
    ):
        raise ValueError(
            "Predictive checks of a regression need exact values with no `entry` or `survey_weight`. "
            "`check_regression` allows for all of those."
        )
    through = np.cumsum(rows.weight)
    n_kept = min(most_rows, int(through[-1]))
    rows = rows.take(np.searchsorted(through, (np.arange(n_kept) + 0.5) * through[-1] / n_kept))
    central = fitted.levels[np.abs(fitted.levels - 0.5).argmin()]
    level, *others = fitted.select(central if tau is None else tau, draws, rng)
    if others:
        raise ValueError(f"This checks one level at a time. Choose one, such as `tau={level.tau:g}`.")
    found = {
        "observed_data": table.recorded(rows.rough),
        "posterior_predictive": _replicates(table, level, rows.pattern, rng),
    }
    if (before := _before_data(idata, level, rng)) is not None:
        return found | {"prior_predictive": _replicates(table, before, rows.pattern, rng)}
    warn_user(
        "No prior predictive values were added, as this result's priors are not known. Fit it again "
        "with none that is flat, or if you changed the model, add its draws as `idata.prior`."
    )
    return found
