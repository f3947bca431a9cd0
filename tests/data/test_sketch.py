from functools import reduce

import numpy as np
import pytest

from pymc_quantile.data import tables
from pymc_quantile.data.reading.columns import gather
from pymc_quantile.data.reading.rows import Conventions, read_rows
from pymc_quantile.data.tables import MAX_POINTS, distinct_points, sketch
from pymc_quantile.data.tabulate import tabulate

RNG = np.random.default_rng(0)
SIZE = 30_000
SAMPLES = {
    "heavy tails": RNG.standard_cauchy(SIZE),
    "far origin": 1e12 + RNG.normal(size=SIZE),
    "every magnitude": RNG.choice([-1, 1], SIZE) * 10 ** RNG.uniform(-300, 300, SIZE),
    "mostly zeros": RNG.normal(size=SIZE) * (RNG.random(SIZE) < 0.3),
    "integers": RNG.integers(-5000, 5000, SIZE).astype(float),
}


def points_of(values, weight=None):
    arguments = {"value": values} if weight is None else {"value": values, "count": weight}
    return distinct_points(read_rows(gather(None, arguments, None), Conventions()), "exact")


def merged(histograms):
    return reduce(lambda earlier, later: earlier.merge(later).compact(), histograms)


def sketch_whole(values, weight=None):
    blocks, _ = sketch(points_of(values, weight), count_within=None)
    return blocks.low, blocks.weight


def test_few_points_are_kept_whole():
    points, weights = sketch_whole([2, 0.0, -0.0, 2, 7], weight=[1, 2, 3, 4, 0])
    assert (points.tolist(), weights.tolist()) == ([0, 2], [5, 5])


@pytest.mark.parametrize("name", SAMPLES)
def test_a_sketch_keeps_the_tails_and_the_distribution(name):
    values = np.sort(SAMPLES[name])
    points, weights = sketch_whole(values)
    assert len(points) <= MAX_POINTS
    assert weights.sum() == SIZE
    assert np.isin(points, values).all()
    assert np.isin([values[:30], values[-30:]], points).all()
    assert np.abs(weights.cumsum() - np.searchsorted(values, points, side="right")).max() <= SIZE / 4000 + 1


def test_a_sketch_follows_units_and_origin_and_treats_weights_as_repeats():
    values, weight = SAMPLES["heavy tails"], np.arange(SIZE) % 3
    points, weights = sketch_whole(values, weight)
    moved, moved_weights = sketch_whole(np.repeat(values, weight) * 1.8 + 32)
    np.testing.assert_array_equal(moved, points * 1.8 + 32)
    np.testing.assert_array_equal(moved_weights, weights)


@pytest.mark.parametrize("name", SAMPLES)
def test_batches_with_bounded_histograms_give_the_same_sketch(name, monkeypatch):
    monkeypatch.setattr(tables, "MAX_RANGES", 9000)
    batches = [points_of(batch) for batch in np.split(SAMPLES[name], [0, 10, 20_000])]

    def count_within(ranges):
        return merged([batch.within(ranges).compact() for batch in batches])

    first_pass = merged([batch.compact() for batch in batches])
    assert len(first_pass.low) <= 9000
    for found, whole in zip(
        sketch(first_pass, count_within), sketch(points_of(SAMPLES[name]), None), strict=True
    ):
        np.testing.assert_array_equal([found.low, found.weight], [whole.low, whole.weight])


@pytest.mark.parametrize("size", [None, 40])
@pytest.mark.parametrize("name", SAMPLES)
def test_a_chosen_support_holds_every_value(name, size):
    data = tabulate(SAMPLES[name], support=size)
    assert data.binned
    assert data.counts.sum() == SIZE
    assert data.support[0] < SAMPLES[name].min() < SAMPLES[name].max() < data.support[-1]
    assert size is None or size / 2 <= len(data.support) <= 2 * size
