"""The best that any method could do: Bayes' rule for one who knows how the family draws its groups."""

import functools
import zlib

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, softmax

from benchmarks.calibration.families import FAMILIES

N_MEMBERS = 6000
SCORES = np.linspace(-5.5, 5.5, 177)
_IMPOSSIBLE = -50.0


@functools.lru_cache(maxsize=1)
def _members(family):
    """Fresh groups of the family, each as its quantiles at `SCORES`."""
    rng, levels = np.random.default_rng(zlib.crc32(f"oracle {family}".encode())), ndtr(SCORES)
    return np.array([FAMILIES[family](rng)(levels) for _ in range(N_MEMBERS)])


def _log_likelihoods(quantiles, value, censored):
    """Each row's log density under one member, or its log chance of passing its limit."""
    log_slopes = np.log(np.maximum(np.gradient(quantiles, SCORES), 1e-300))
    logs = np.interp(value, quantiles, -(SCORES**2) / 2 - log_slopes, _IMPOSSIBLE, _IMPOSSIBLE)
    logs[censored] = log_ndtr(-np.interp(value[censored], quantiles, SCORES, right=10.0))
    return logs


def posterior_answers(members, value, group, censored, n_groups, levels):
    """For each level, the groups' posterior means and 90% intervals if each is one of the ``members``."""
    order = np.argsort(value)  # interpolation is several times quicker in order
    value, group, censored = value[order], group[order], censored[order]
    logs = [np.bincount(group, _log_likelihoods(member, value, censored), n_groups) for member in members]
    weights, answers = softmax(logs, axis=0), []
    for tau in levels:
        quantiles = np.array([np.interp(ndtri(tau), SCORES, member) for member in members])
        ranks = np.argsort(quantiles)
        cdf = np.cumsum(weights[ranks], axis=0)
        ends = [quantiles[ranks][(cdf < chance).sum(axis=0)] for chance in (0.05, 0.95)]
        answers.append(np.array([quantiles @ weights, *ends]))
    return answers


def oracle(family, value, group, censored, n_groups, levels):
    """`posterior_answers` under a continuous family, by importance sampling from the family itself."""
    return posterior_answers(_members(family), value, group, censored, n_groups, levels)
