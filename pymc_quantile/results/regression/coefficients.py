"""The table of a regression's coefficients."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_quantile.compat import Result
from pymc_quantile.results.convergence import convergence_of_values
from pymc_quantile.results.coupling import couple_values
from pymc_quantile.results.estimates import describe, tail_probability
from pymc_quantile.results.printing import answer_table
from pymc_quantile.results.quantiles import Labelled
from pymc_quantile.results.regression.fitted import read_fitted
from pymc_quantile.results.selection import find_levels


def coefficients(
    idata: Result, ci_prob: float = 0.9, *, tau: ArrayLike | None = None, relative_to: float | None = None
) -> pd.DataFrame:
    """The common terms of a regression, on the link's scale.

    Parameters
    ----------
    idata : InferenceData or DataTree
        What `regress` returned, or ``pm.sample`` on the model from `build_regression`.
    relative_to : float, optional
        A fitted level. Each coefficient is then given minus its value at that level, which shows how an effect
        changes along the distribution.
    ci_prob, tau
        As for `summary`.

    Returns
    -------
    DataFrame
        Indexed by term, such as ``Intercept``, ``age`` and ``arm[old]``, and with several levels by ``tau`` too.
        It has ``mean``, ``median``, ``sd``, ``lower``, ``upper``, ``ess`` and ``r_hat``. Where censoring hides a
        coefficient on one side, that end is infinite and has the flag ``unbounded_below`` or ``unbounded_above``.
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
    fitted = read_fitted(idata)
    if relative_to is not None and np.ndim(relative_to):
        raise TypeError(f"`relative_to` must be one fitted level, got {relative_to!r:.60}.")
    shown = find_levels(fitted.levels, fitted.levels if tau is None else tau)
    # The stored draws, what they count as, and the least and most they may be: each by level, term and draw.
    drawn, counted, least, most = np.stack(
        [
            [level.parameters.coefficients.T, *fitted.hiding(level.tau).coefficient_bounds()]
            for level in fitted.select(None)
        ],
        axis=1,
    )
    title = f"of {'log ' if fitted.table.link == 'log' else ''}{fitted.table.value_name}"
    if relative_to is not None:
        [base] = find_levels(fitted.levels, relative_to, "relative_to")
        title += f", minus those at {relative_to:g}"
        if not fitted.is_joint:
            order = np.take_along_axis(
                drawn.argsort(), couple_values(drawn, fitted.levels).argsort().argsort(), -1
            )
            drawn, counted, least, most = (
                np.take_along_axis(own, order, -1) for own in (drawn, counted, least, most)
            )
        with np.errstate(invalid="ignore"):
            changes = np.array(
                [drawn - drawn[base], counted - counted[base], least - most[base], most - least[base]]
            )
        changes[:, base] = 0
        drawn, counted, least, most = changes
    columns = describe(counted, tail, least, most)
    flags = {"unbounded_below": np.isinf(columns["lower"]), "unbounded_above": np.isinf(columns["upper"])}
    if not fitted.record.is_current:
        columns = describe(drawn, tail)
    checks = convergence_of_values(drawn.reshape(-1, fitted.n_samples).T, fitted.n_chains)
    columns |= {name: part.reshape(drawn.shape[:2]) for name, part in checks.items()} | flags
    by_level = fitted.by_level and (tau is None or np.ndim(tau) > 0)
    labels = Labelled(pd.Index(fitted.design.labels, name="term"), fitted.levels[shown], by_level)
    name = f"{labels.levels[0]:g} quantile" if len(shown) == 1 else "quantiles"
    return answer_table(
        labels.frame({part: values[shown] for part, values in columns.items()}),
        title=f"Effects on the {name} {title}",
        ci_prob=ci_prob,
        n_dropped=fitted.table.n_dropped,
    )
