"""A check that any model of quantiles should pass: about τ of the rows lie below their group's."""

import numpy as np

from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.tabulation import Tabulation

# A miss is clear if it is this many standard errors, and this share of a single row's standard deviation.
_STANDARD_ERRORS = 3.0
_LEAST_MISS = 0.05


def check_share_below(data: Tabulation, cell_probability: Floats, tau: float) -> None:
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
        raise ValueError(
            f"About {share:.1%} of the rows lie below their group's fitted {tau:g} "
            "quantile, so the coefficients are biased. One α for all groups does that: pass "
            "`alpha=learn_shapes(data, covariates=...)` to the likelihood, or use `ConditionalQuantile`."
        )
