"""A regression's tables: of its coefficients, and of its cells' quantiles."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike
from scipy.special import ndtri

from pymc_quantile.aliases import Labels
from pymc_quantile.compat import Result
from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.reading.columns import check_name
from pymc_quantile.data.reading.faults import show
from pymc_quantile.regression.checks import cell_shares, is_off
from pymc_quantile.regression.fitted import Fitted, cell_index, in_blocks, read_fitted
from pymc_quantile.regression.flags import hidden_at, unbounded_coefficients, unbounded_rows
from pymc_quantile.results.blocks import Columns, join_blocks
from pymc_quantile.results.convergence import ess_and_r_hat
from pymc_quantile.results.estimates import tail_probability
from pymc_quantile.results.printing import answer_table


def describe(draws: Floats, tail: float) -> Columns:
    """Columns of a table, from draws by its rows."""
    lower, median, upper = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0)
    return {
        "mean": draws.mean(axis=0),
        "median": median,
        "sd": draws.std(axis=0),
        "lower": lower,
        "upper": upper,
    }


def convergence(draws: Floats, n_chains: int) -> Columns:
    """Bulk ESS and rank R-hat, from all draws in order by series."""
    ranks = scipy.stats.rankdata(draws, "min", axis=0).astype(np.int64) - 1
    ranks = ranks.T.reshape(draws.shape[1], n_chains, -1)
    ess, r_hat = ess_and_r_hat(ranks, ndtri((np.arange(len(draws)) + 0.5) / len(draws)))
    return {"ess": ess, "r_hat": r_hat}


def _quantile_name(levels: Collection[float]) -> str:
    return f"{next(iter(levels)):g} quantile" if len(levels) == 1 else "quantiles"


def finished(
    regression: Fitted,
    tables: dict[float, pd.DataFrame],
    tau: ArrayLike | None,
    ci_prob: float,
    title: str,
    unit: str | None,
) -> pd.DataFrame:
    table = regression.by_level(tables, tau)
    table.attrs = {"n_dropped": regression.table.n_dropped}
    return answer_table(table, title=title, ci_prob=ci_prob, unit=unit)


def _cells_named(regression: Fitted, groups: Labels) -> Ints:
    cells = regression.design.cells
    if groups is None:
        return np.arange(len(cells))
    if not isinstance(groups, Mapping):
        if cells.shape[1] != 1:
            raise TypeError(
                f"In this regression `groups` is a dict of values for some of the columns {list(cells)}."
            )
        groups = {cells.columns[0]: groups}
    chosen = np.ones(len(cells), bool)
    for name, wanted in groups.items():
        check_name(name, list(cells), "groups", "the formula")
        values = pd.Series(wanted if pd.api.types.is_list_like(wanted) else [wanted]).tolist()
        for value in values:
            if not cells[name].isin([value]).any():
                raise ValueError(f"No row has {name} = {show(value)}. For new values use `predict_quantile`.")
        chosen &= cells[name].isin(values).to_numpy()
    if not chosen.any():
        raise ValueError(
            f"No row has all of {dict(groups)!r:.200}. For new combinations use `predict_quantile`."
        )
    return np.flatnonzero(chosen)


def summary(regression: Fitted, ci_prob: float, groups: Labels, tau: ArrayLike | None) -> pd.DataFrame:
    """A row for each distinct combination of the formula's columns, which always make the index."""
    tail = tail_probability(ci_prob)
    rows = regression.table.rows
    chosen = _cells_named(regression, groups)
    cells = regression.design.cells.iloc[chosen]
    at = regression.design.matrices.take(chosen)
    tables = {}
    n_censored = np.bincount(rows.cell, rows.weight * (rows.lower < rows.upper))
    for level in regression.select(tau):
        shares = cell_shares(regression, level.tau)
        blocks = in_blocks(len(cells), len(level.samples))
        found = join_blocks(describe(level.quantiles_in_units(at.take(block)), tail) for block in blocks)
        found |= unbounded_rows(regression, hidden_at(regression, level.tau), cells, found["median"])
        counted = {
            "rows": shares.rows,
            "censored": n_censored,
            "share_below": np.clip(level.tau + shares.excess / shares.rows, 0, 1),
            "off": is_off(shares.excess, shares.rows, level.tau),
        }
        table = pd.DataFrame(
            found | {name: part[chosen] for name, part in counted.items()}, cell_index(cells)
        )
        tables[level.tau] = table if (rows.weight % 1).any() else table.astype({"rows": int, "censored": int})
    return finished(
        regression,
        tables,
        tau,
        ci_prob,
        f"The {_quantile_name(tables)} of {regression.table.value_name}",
        regression.table.unit,
    )


def coefficients(idata: Result, ci_prob: float = 0.9, *, tau: ArrayLike | None = None) -> pd.DataFrame:
    """The common terms of a regression, on the link's scale.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `regress` returned, or ``pm.sample`` on the model from `build_regression`.
    ci_prob : float
        The probability in the equal-tailed interval.
    tau : float or list of float, optional
        One level or several. All by default.

    Returns
    -------
    DataFrame
        Indexed by term, such as ``Intercept``, ``age`` and ``arm[old]``, and with several levels by ``tau`` too.
        It has ``mean``, ``median``, ``sd``, ``lower``, ``upper``, ``ess`` and ``r_hat``. The flags
        ``unbounded_below`` and ``unbounded_above`` say that censoring leaves that end to the model and its priors.
        Under the log link, the exponential of a coefficient is a ratio of quantiles.

    See Also
    --------
    regress, contrast, plot_coefficients

    Examples
    --------
    >>> import pymc_quantile as pmq
    >>> idata = pmq.regress("arr_delay ~ origin", pmq.load_flights(), random_seed=1)
    >>> pmq.coefficients(idata).index.tolist()
    ['Intercept', 'origin[JFK]', 'origin[LGA]']
    """
    tail = tail_probability(ci_prob)
    regression = read_fitted(idata)
    tables = {}
    for level in regression.select(tau):
        draws = level.coefficients
        columns = describe(draws, tail) | convergence(draws, regression.posterior.sizes["chain"])
        columns |= unbounded_coefficients(regression, hidden_at(regression, level.tau))
        tables[level.tau] = pd.DataFrame(columns, pd.Index(regression.design.labels, name="term"))
    scale = "log " * (regression.table.link == "log")
    title = f"Effects on the {_quantile_name(tables)} of {scale}{regression.table.value_name}"
    return finished(regression, tables, tau, ci_prob, title, None)
