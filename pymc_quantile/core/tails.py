"""How fast a distribution's tail grows, which sets how far the support and the default priors reach."""

import numpy as np
from scipy.special import ndtri

from pymc_quantile.core.compiled import Floats

_QUARTILE = 0.6745  # of the standard normal distribution
# That of a lognormal with σ = 0.5. Lighter tails are not believed, as few rows cannot show them.
LEAST_GROWTH = 0.5
# The logs of a gamma or Weibull sample rise about this much faster than its tail grows.
_SLOPE_OF_LIGHT_TAILS = 0.6


def tail_growth(values: Floats, scores: Floats, n_rows: float) -> float:
    """About the σ of a lognormal whose upper tail is as long as that of ``values``, at these normal scores.

    It compares the distances from the lower quartile to the top and to the median with a normal distribution's, less
    a margin for chance. Positive values show it with less noise, in the slope of their logs.
    """
    top = min(scores[-1], max(-ndtri(1 / (n_rows + 2)), _QUARTILE))
    low, middle, high = np.interp([-_QUARTILE, 0.0, top], scores, values)
    if top <= 0 or not low < middle:
        return LEAST_GROWTH
    excess = np.log(high - low) - np.log(middle - low) - np.log1p(top / _QUARTILE)
    growth = excess / top - 3 / np.sqrt(n_rows)
    if values[0] >= 0 and low > 0:
        slope = np.log(high / low) / (top + _QUARTILE)
        growth = max(growth, slope - _SLOPE_OF_LIGHT_TAILS)
    return float(max(growth, LEAST_GROWTH))
