"""Groups with latent rows that are small enough to enumerate."""

import numpy as np
from scipy import stats

import pymc_quantile as pmq
from pymc_quantile.core.theta_prior import ThetaPrior
from tests import enumeration
from tests.small_models import tabulate_cases

TAU = 0.6
ALPHAS = np.array([[0.2] * 6, [3, 2, 1, 1, 0.5, 0.5], [0.5, 0.5, 1, 1, 2, 3], [0.3, 0.7, 3, 3, 0.7, 0.3]])
SHARES = np.array([0.2, 0.3, 0.1, 0.4])
SHAPED = ThetaPrior(ALPHAS[0], ALPHAS[1:], SHARES[1:], 16.0)
PRIOR = np.array([8, 1, 4, 1, 2, 4]) / 20
CASES = [
    {"counts": [1, 0, 0, 0, 0, 1], "intervals": [[0, 2], [1, 4], [2, 5], [1, 4]]},
    {"counts": [0, 2, 1, 0, 0, 0], "intervals": [[3, 5]]},
    {"counts": [0, 0, 0, 0, 0, 0], "intervals": [[2, 4], [3, 5], [3, 5]]},
]
CROSSING = tabulate_cases(CASES)
READINGS = np.array([0.4, 3.2, 3.2, 4.9])
NOISY = pmq.tabulate(READINGS, support=range(6), noise=stats.norm(0, 1.2))
GROUPS = {
    "crossing": [
        (np.array(case["counts"]), enumeration.interval_weights(case["intervals"], 6)) for case in CASES
    ],
    "noisy": [(np.zeros(6, int), stats.norm.pdf(READINGS[:, None], range(6), 1.2))],
}
DATA = {"crossing": CROSSING, "noisy": NOISY}


def likelihood(counts, weights, shaped, further=0, tau=TAU):
    if shaped:
        return enumeration.mixture_likelihood(counts, ALPHAS, SHARES, tau, weights, further)
    return enumeration.likelihood(counts + further, ALPHAS[0], tau, weights)


def table(kind, shaped, tau=TAU):
    return np.array([likelihood(*group, shaped, tau=tau) for group in GROUPS[kind]])


def first_value(counts, weights, shaped, factor):
    """The posterior of a group's first latent value; ``factor`` is the rest of the posterior of its k."""
    alphas = ALPHAS if shaped else ALPHAS[:1]
    shares = enumeration.own_shares(counts, ALPHAS, SHARES, weights) if shaped else [1.0]
    cells = np.array([enumeration.cells(alpha, TAU) for alpha in alphas])
    out = np.zeros(6)
    for alpha, share, own in zip(alphas, shares, cells, strict=True):
        for latent, _, term in enumeration.completions(counts, alpha, TAU, weights):
            out[latent[0]] += share * (term * own / (SHARES @ cells if shaped else own)) @ factor
    return out / out.sum()
