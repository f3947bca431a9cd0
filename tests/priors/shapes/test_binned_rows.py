"""Shapes are learned from rows of every kind."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import pymc_quantile as pmq
from pymc_quantile.priors.shapes.family import tempered_likelihoods
from pymc_quantile.priors.statistics import pool

RNG = np.random.default_rng(0)
GROUP = np.repeat(np.arange(60), 100)
CENTRE = 10 + 0.6 * stats.norm.ppf((np.arange(60) + 0.5) / 60)
VALUE = RNG.normal(CENTRE[GROUP], 1)
START, ENTRY = RNG.random(6000), np.where(RNG.random(6000) < 0.2, 0, RNG.uniform(7, 12, 6000))
CHANCE = 0.1 + 0.9 * ndtr(VALUE - 10)
SEEN, SAMPLED = VALUE > ENTRY, RNG.random(6000) < CHANCE
KINDS = {
    "buckets": {"lower": np.floor(VALUE), "upper": np.floor(VALUE) + 1, "bounds": "[)"},
    "crossing": {"lower": np.floor(VALUE - START) + START, "upper": np.floor(VALUE - START) + START + 1},
    "noisy": {"value": VALUE + RNG.normal(0, 0.8, 6000), "noise": stats.norm(0, 0.8)},
    "entry": {"value": VALUE[SEEN], "entry": ENTRY[SEEN], "group": GROUP[SEEN]},
    "survey": {"value": VALUE[SAMPLED], "survey_weight": 1 / CHANCE[SAMPLED], "group": GROUP[SAMPLED]},
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_shapes_have_the_true_centre_and_spread(kind):
    data = pmq.tabulate(**{"group": GROUP} | KINDS[kind])
    prior = pmq.learn_shapes(data)
    cdf = np.cumsum(prior.shapes, axis=1) / prior.shapes[0].sum()
    low, middle, high = np.array([np.interp(ndtr([-1, 0, 1]), row, data.edges[1:]) for row in cdf]).T
    assert np.average(middle, weights=prior.share) == pytest.approx(10, abs=0.15)
    # Taken at face value, the noisy readings have a spread of 1.28.
    assert np.average(high - low, weights=prior.share) / 2 == pytest.approx(1, abs=0.12)


def test_on_bins_of_one_cell_the_likelihood_is_that_of_the_rows():
    rows = {
        "lower": [1, 2, 1, 3],
        "upper": [1, 3, np.inf, 3],
        "entry": [-1, 1.5, 0.5, 2.5],
        "count": [2, 1, 1, 3],
    }
    data, shape = pmq.tabulate(**rows, support=range(5)), np.array([0.1, 0.2, 0.3, 0.25, 0.15])
    expected = 2 * np.log(0.2) + np.log(0.55 / 0.7) + np.log(0.9 / 0.9) + 3 * np.log(0.25 / 0.4)
    untempered = tempered_likelihoods(data, pool(data), shape[None], 1e12)
    assert untempered.item() == pytest.approx(expected)
