"""A check that any model of quantiles should pass: about τ of the rows lie below their group's."""

import logging
import warnings

import numpy as np

from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.tabulation import Tabulation

# A miss is clear if it is this many standard errors, and this share of a single row's standard deviation.
_STANDARD_ERRORS = 3.0
_LEAST_MISS = 0.05


def warn_if_share_is_off(data: Tabulation, cell_probability: Floats, tau: float) -> None:
    """``cell_probability`` is each group's posterior. Tied and censored rows get the benefit of the doubt."""
    rows = data.censored
    if data.entered is not None or rows.likelihood is not None:
        return
    at_or_above = cell_probability[:, ::-1].cumsum(axis=1)[:, ::-1]
    above = at_or_above - cell_probability
    n_rows = data.n_rows.sum()
    # The posterior favours observed values, so one row at the quantile is no tie, and counts as half below it.
    halves = (np.minimum(data.counts, 1) * cell_probability).sum() / 2
    least = ((data.counts * above).sum() + halves + rows.weight @ above[rows.group, rows.last]) / n_rows
    most = (
        (data.counts * at_or_above).sum() - halves + rows.weight @ at_or_above[rows.group, rows.first]
    ) / n_rows
    share = np.clip(tau, least, most)
    if abs(share - tau) > max(_STANDARD_ERRORS / np.sqrt(n_rows), _LEAST_MISS) * np.sqrt(tau * (1 - tau)):
        warnings.warn(
            f"About {share:.1%} of the rows lie below their group's fitted {tau:g} "
            "quantile, so the coefficients are likely biased. One α for all groups does that: pass "
            "`alpha=learn_shapes(data, covariates=...)` to the likelihood, or use `regress`.",
            stacklevel=3,
        )


def note_doubt_of_the_shapes(data: Tabulation, tau: float) -> None:
    """The tail of short groups comes from shapes that all share, as if those were known."""
    if abs(tau - 0.5) > 0.25 and np.median(data.n_rows[data.n_rows > 0]) * min(tau, 1 - tau) < 2:
        logging.getLogger("pymc").warning(
            f"Most groups have too few rows to show their own {tau:g} quantile, so it rests on the learned shapes, "
            "whose error this model leaves out. With skewed or stretched values, 90% intervals of its coefficients "
            "may cover only 65% to 75%. `regress` allows for that error."
        )
