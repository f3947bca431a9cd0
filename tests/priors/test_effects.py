"""Each grouping column, and a group's size, has an effect on the prior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_quantile as pmq
from benchmarks.calibration import columns
from pymc_quantile.core.effects import Lattice, Terms, sample_effects
from pymc_quantile.priors.defaults import terms_of
from pymc_quantile.priors.statistics import TableStatistics

LATTICE = Lattice(np.linspace(-3, 3, 13), np.array([0.5, 1.0]), np.log([0.7, 0.3]))
TERMS = Terms(
    np.array([[0] * 4, [0, 0, 1, 1], [0] * 4]),
    np.array([[1.0] * 4, [1.0] * 4, [-1, 0.5, 0, 1]]),
    np.array([0.7, 2, 1]),
)


def test_the_sampler_agrees_with_importance_sampling_from_the_prior():
    rng, cells = np.random.default_rng(0), np.arange(-2, 3)
    basis = softmax(-0.5 * ((cells - LATTICE.centres[:, None]) / LATTICE.widths[:, None, None]) ** 2, axis=-1)
    table = np.exp(-0.5 * (cells - np.array([[-2], [-1], [2], [1]])) ** 2)
    offsets, size = np.array([0.3, 0, 0, -0.3]), 400_000

    def expected(slope_scale):
        arms = 2 * rng.normal(size=(size, 2)) * np.abs(rng.normal(size=(size, 1)))
        slope = slope_scale * rng.normal(size=(size, 1)) * np.abs(rng.normal(size=(size, 1)))
        sums = offsets + 0.7 * rng.normal(size=(size, 1)) + arms[:, TERMS.codes[1]] + slope * TERMS.values[2]
        joint = (
            basis[(rng.random((size, 1)) < 0.3).astype(int), np.round(2 * sums + 6).astype(int).clip(0, 12)]
            * table
        )
        return np.average(joint @ cells / joint.sum(axis=2), axis=0, weights=joint.sum(axis=2).prod(axis=1))

    options = {"draws": 500, "tune": 50, "chains": 20, "rng": rng}
    draws, _ = sample_effects(np.log(table), basis.reshape(-1, 5), LATTICE, TERMS, offsets, **options)
    by_chain = cells[draws.k].reshape(20, 500, 4).mean(axis=1)
    error = np.hypot(stats.sem(by_chain), 0.004)
    for found in (by_chain.mean(axis=0), draws.cell_probability @ cells):
        assert (np.abs(found - expected(1)) < 4 * error).all()
        assert not (np.abs(found - expected(5)) < 4 * error).all()


@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_a_treatment_is_not_shrunk_away(tau):
    rows = pd.DataFrame([columns.run_table("60 like centres", 5, "shift", tau, seed) for seed in range(6)])
    assert abs(rows["effect"].mean() - columns.EFFECT) < 0.06 + 2 * rows["effect"].sem()
    assert rows["effect covered"].sum() >= stats.binom.ppf(0.01, 6, 0.85)
    assert rows["squared error"].mean() < rows["as if alike"].mean()


def test_small_groups_that_differ_from_the_large_are_covered():
    assert np.mean([columns.run_sizes(20, seed)["groups covered"] for seed in range(5)]) >= 0.8


def test_only_columns_that_groups_share_have_effects():
    frame, _ = columns.simulate("20 centres", 5, "shift", 0.5, np.random.default_rng(0))
    frame = frame.assign(same="all", own=2 * frame["a"] + frame["arm"])
    terms = terms_of(TableStatistics(pmq.tabulate(frame, "y", ["a", "arm", "same", "own"])))
    assert terms.codes.max(axis=1).tolist() == [0, 19, 1]
    assert terms_of(TableStatistics(pmq.tabulate(frame, "y", "own"))) is None


def test_intervals_that_cross_have_effects_too():
    rng = np.random.default_rng(0)
    frame, _ = columns.simulate("20 centres", 10, "shift", 0.5, rng)
    lower = frame["y"].to_numpy() - rng.random(len(frame))
    exact, bounded = (
        pmq.summary(pmq.fit(frame, group=["a", "arm"], draws=200, chains=1, random_seed=1, **values))[
            "mean"
        ].to_numpy()
        for values in ({"value": "y"}, {"lower": lower, "upper": lower + 1})
    )
    assert np.mean(bounded[1::2] - bounded[::2]) == pytest.approx(np.mean(exact[1::2] - exact[::2]), abs=0.1)


@pytest.mark.long
def test_the_written_model_has_the_same_effects():
    frame, _ = columns.simulate("20 centres", 5, "shift", 0.5, np.random.default_rng(0))
    data = pmq.tabulate(frame, "y", ["a", "arm"], support=40)
    quick = pmq.fit(data, random_seed=1)
    written = pm.sample(250, tune=150, chains=2, cores=1, model=pmq.build_model(data), random_seed=1)
    first, second = (pmq.summary(idata) for idata in (quick, written))
    error = first["sd"] * np.sqrt(1 / first["ess"] + 1 / second["ess"])
    assert (np.abs(first["mean"] - second["mean"]) < 4.5 * error).all()
