"""The rivals' answers: for each group an estimate and the two ends of a 90% interval."""

import functools

import numpy as np
from scipy.special import ndtri

from benchmarks.laplace import laplace_data, laplace_model


def sample_quantile(value, group, censored, n_groups, tau):
    """The sample quantile, or Kaplan-Meier's with censoring; a group with no rows gets the pooled one.

    The interval inverts a binomial test, and stops at the group's extreme values.
    """
    rows = [group == index for index in range(n_groups)]
    return np.transpose([_one_sample(value[own], censored[own], tau) for own in (r | ~r.any() for r in rows)])


def _one_sample(value, censored, tau):
    order = np.lexsort((~censored, value))  # a bound is inclusive, so it leaves before an equal value
    value, exact, n = value[order], ~censored[order], len(value)
    cdf = 1 - np.cumprod(1 - exact / np.arange(n, 0, -1))
    margin = ndtri(0.95) * np.sqrt(tau * (1 - tau) / max(exact.sum(), 1))
    levels = np.array([tau, tau - margin, tau + margin + 0.5 / n]) - 1e-12
    answer = value[np.minimum(np.searchsorted(cdf, levels), n - 1)]
    if exact.all():
        answer[0] = np.quantile(value, tau)
    return answer


@functools.cache
def _compiled(n_rows, n_groups, censoring):
    import nutpie

    blank = np.zeros(n_rows)
    model = laplace_model(blank, blank, n_groups, 0.5, right_censored=blank if censoring else None)
    return nutpie.compile_pymc_model(model)


def laplace(value, group, censored, n_groups, tau, seed=0, draws=400):
    """Posterior means and intervals of the asymmetric Laplace model, compiled once for each shape."""
    import nutpie

    data = laplace_data(value, group, tau)
    if censored.any():
        data["censored"] = censored.astype(np.float64)
    model = _compiled(len(value), n_groups, bool(censored.any())).with_data(**data)
    trace = nutpie.sample(model, draws=draws, tune=300, chains=1, seed=seed, maxdepth=8, progress_bar=False)
    beta = trace.posterior["beta"].values[0]
    return np.array([beta.mean(axis=0), *np.quantile(beta, [0.05, 0.95], axis=0)])
