"""Comparisons whose tolerance is the Monte Carlo error of the draws."""

import numpy as np

Z_LIMIT = 4.5
N_BATCHES = 50


def mean_and_error(draws):
    """Mean over the first axis, with its standard error from batch means."""
    draws = np.asarray(draws, float)
    batches = np.array([batch.mean(axis=0) for batch in np.array_split(draws, N_BATCHES)])
    return draws.mean(axis=0), batches.std(axis=0, ddof=1) / np.sqrt(N_BATCHES)


def assert_mean(draws, expected, least_error=1e-12):
    mean, error = mean_and_error(draws)
    z = np.abs(mean - expected) / np.maximum(error, least_error)
    assert z.max() < Z_LIMIT, f"{z.max():.1f} standard errors off:\n{mean}\nagainst\n{expected}"


def assert_frequencies(draws, expected, within=0.03):
    """``within`` keeps a chain that hardly moves from passing on the strength of its large error."""
    expected = np.asarray(expected)
    hits = np.asarray(draws)[..., None] == np.arange(expected.shape[-1])
    # Batch means cannot measure the error of a cell that is seldom or never visited.
    assert_mean(hits, expected, np.sqrt(expected * (1 - expected) / len(hits)) + 2 / len(hits))
    np.testing.assert_allclose(hits.mean(axis=0), expected, atol=within)


def flat(idata, name):
    values = idata.posterior[name].to_numpy()
    return values.reshape(-1, *values.shape[2:])
