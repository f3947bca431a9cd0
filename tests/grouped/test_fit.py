import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pmq
from tests import enumeration
from tests.monte_carlo import assert_frequencies, flat
from tests.shared_data import EXACT
from tests.small_models import ALPHA, COUNTS, LAMBDA, POOLED, TABLE, assigned, sample, tabulate_cases

DATA = tabulate_cases([{"counts": row, "intervals": []} for row in COUNTS])
PAPER = {"alpha": ALPHA, "mixing": "dirichlet", "prior": LAMBDA / LAMBDA.sum(), "concentration": LAMBDA.sum()}


def grouped(n_groups=12, size=8, seed=0):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(n_groups), size)
    return pd.DataFrame({"g": group, "x": rng.lognormal(rng.normal(0, 0.4, n_groups)[group], 0.5)})


def one_group(values, **options):
    return pmq.summary(pmq.fit(values, random_seed=1, **options)).iloc[0]


@pytest.mark.parametrize("case", EXACT["pooled"], ids=lambda case: case["name"])
@pytest.mark.long
def test_reference_posteriors(case):
    shares = np.array(case["lambda"])
    settings = {"alpha": case["alpha"], "prior": shares / shares.sum(), "concentration": shares.sum()}
    idata = pmq.fit(
        tabulate_cases(case["groups"]), mixing="dirichlet", cores=1, draws=1500, random_seed=1, **settings
    )
    assert_frequencies(flat(idata, "k"), case["posterior"])


@pytest.mark.parametrize("engine", ["kernels", "pm.sample"])
def test_several_levels(engine):
    if engine == "kernels":
        idata = pmq.fit(DATA, tau=[0.8, 0.5], draws=1500, random_seed=1, **PAPER)
    else:
        idata = sample(pmq.build_model(DATA, tau=[0.8, 0.5], **PAPER), 1500)
    assert idata.posterior["beta"].dims == ("chain", "draw", "tau", "g")
    assert idata.posterior["pi"].dims == ("chain", "draw", "tau", "support")
    tables = [[enumeration.likelihood(row, ALPHA, 0.8) for row in COUNTS], TABLE]
    assert_frequencies(flat(idata, "k"), [enumeration.pooled_posterior(table, POOLED) for table in tables])
    assert pmq.summary(idata).shape[0] == 6


@pytest.mark.usefixtures("with_and_without_shapes")
def test_build_model_is_the_same_model():
    frame = grouped().assign(cut=lambda frame: frame.index % 5 == 0)
    options = {"value": "x", "group": "g", "right_censored": "cut", "tau": 0.7, "support": 30}
    model, direct = pmq.build_model(frame, **options), pmq.fit(frame, draws=20_000, random_seed=1, **options)
    assert set(assigned(model).values()) == {"CollapsedGibbs"}
    idata = sample(model)
    assert_frequencies(flat(idata, "k"), pmq.group_posterior(direct).values)
    assert list(pmq.summary(idata)) == list(pmq.summary(direct))
    few = direct.isel(draw=slice(5))
    predictive = pm.sample_posterior_predictive(few, model=model, progressbar=False).posterior_predictive
    assert (predictive["y"].sum("support") == 8).all()


@pytest.mark.usefixtures("with_and_without_shapes")
def test_a_seed_gives_one_answer_on_any_number_of_cores():
    one, two, other = (
        pmq.fit(grouped(), "x", "g", [0.3, 0.6], draws=50, cores=cores, random_seed=seed).posterior
        for cores, seed in ((1, 5), (2, 5), (2, 6))
    )
    np.testing.assert_array_equal(one["beta"], two["beta"])
    assert not np.array_equal(one["beta"], other["beta"])


@pytest.mark.usefixtures("with_and_without_shapes")
def test_without_draws_the_answer_is_the_same():
    kept, dropped = (pmq.fit(grouped(), "x", "g", keep_draws=keep, random_seed=1) for keep in (True, False))
    assert "beta" not in dropped.posterior
    assert "beta" not in pmq.fit(grouped(300, 1), "x", "g", support=20, memory_limit="20 MB").posterior
    first, second = pmq.summary(kept), pmq.summary(dropped)
    assert (abs(first["mean"] - second["mean"]) < 4.5 * first["sd"] * np.sqrt(2 / first["ess"])).all()
    assert len(pmq.ranks(dropped)) == 12


@pytest.mark.parametrize("mixing", ["smooth", "dirichlet"])
def test_a_prior_that_rules_out_where_the_data_lie(mixing):
    frame = {"x": np.repeat([5, 20], 3000), "g": np.repeat(["a", "b"], 3000)}
    idata = pmq.fit(
        frame, "x", "g", support=range(30), prior=stats.uniform(0, 10), mixing=mixing, random_seed=1
    )
    beta = flat(idata, "beta")
    assert (beta[:, 0] == 5).all() and (beta[:, 1] <= 10).all()


@pytest.mark.usefixtures("with_and_without_shapes")
def test_answers_follow_units_and_origin():
    frame = grouped().assign(x=lambda frame: frame["x"] - 1)
    first, second = (
        pmq.summary(pmq.fit(frame.assign(x=scale * frame["x"] + shift), "x", "g", random_seed=1))
        for scale, shift in ((1, 0), (1000, -77_777))
    )
    assert (
        abs((second["mean"] + 77_777) / 1000 - first["mean"]) < 4.5 * first["sd"] * np.sqrt(2 / first["ess"])
    ).all()


def test_mostly_censored_says_only_beyond():
    row = one_group([2, 4, 7] + [10] * 7, right_censored=[False] * 3 + [True] * 7)
    assert row["unbounded_above"] and row["at_least"] == 10 and row["median"] == np.inf


def test_an_extreme_level_is_flagged():
    values = np.random.default_rng(0).normal(size=60)
    row = one_group(values, tau=0.99)
    assert row["unbounded_above"] and row["lower"] < values.max() < row["upper"] == np.inf


@pytest.mark.usefixtures("with_and_without_shapes")
def test_one_value():
    alone = one_group([12])
    frame = pd.concat(
        [grouped().assign(x=lambda frame: 10 * frame["x"]), pd.DataFrame({"g": [99], "x": [12]})]
    )
    among = pmq.summary(pmq.fit(frame, "x", "g", random_seed=1)).loc[99]
    assert (alone["lower"], alone["upper"]) == (0, np.inf)
    assert among["lower"] < 11 and 13 < among["upper"] < np.inf and among["prior_driven"]
    assert np.isfinite(among[["mean", "sd", "ess", "r_hat"]].astype(float)).all()


def test_ties_and_symmetry():
    assert pmq.group_posterior(pmq.fit([3, 5, 8, 8, 8, 13, 21], random_seed=1)).sel(support=8) > 0.5
    values = [10, 20, 30, 40]
    even = pmq.group_posterior(pmq.fit(values, support=values, alpha=np.ones(4), prior=np.full(4, 0.25)))
    assert even.sel(support=20).item() == pytest.approx(even.sel(support=30).item())


def test_widths_grow_with_the_spread():
    values = np.random.default_rng(1).normal(0, [[0.5], [2], [8]], (3, 200))
    table = pmq.summary(pmq.fit(values.ravel(), group=np.repeat([0, 1, 2], 200), tau=0.9, random_seed=1))
    assert (abs(table["mean"] - np.quantile(values, 0.9, axis=1)) < 2 * table["sd"]).all()
    assert (np.diff(np.log(table["upper"] - table["lower"])) > np.log(1.5)).all()


def test_durations_keep_their_unit():
    table = pmq.summary(pmq.fit({"wait": pd.to_timedelta([3, 8, 15, 40], unit="D")}, "wait", random_seed=1))
    assert table.attrs["unit"] == "days" and 3 < table["mean"].item() < 40


def test_one_huge_value_barely_moves_the_rest():
    frame = grouped(size=15)
    spoiled = pd.concat([frame, pd.DataFrame({"g": [0], "x": [1e12]})])
    before, after = (
        pmq.summary(pmq.fit(table, "x", "g", random_seed=1)).iloc[1:] for table in (frame, spoiled)
    )
    assert (abs(after["mean"] - before["mean"]) < 0.25 * before["sd"]).all()
    np.testing.assert_allclose(after["sd"], before["sd"], rtol=0.25)


@pytest.mark.parametrize(
    ("needed", "draws", "runs", "warns"),
    [(1, None, [1], False), (4, None, [1, 4], False), (99, None, [1, 4, 16], True), (4, 1000, [1], True)],
)
def test_chains_that_disagree_run_longer_unless_draws_are_given(needed, draws, runs, warns, monkeypatch):
    from pymc_quantile.priors.defaults import MixingPrior

    def stuck_at_first(*arguments, **options):
        made.append(options["thin"])
        found = honest(*arguments, **options)
        if options["thin"] < needed:
            found.k[:1000] = 0
        return found

    honest, made = MixingPrior.sample, []
    monkeypatch.setattr(MixingPrior, "sample", stuck_at_first)
    with pytest.warns(UserWarning, match="R-hat") if warns else warnings.catch_warnings(action="error"):
        idata = pmq.fit(DATA, draws=draws, random_seed=1, **PAPER)
    assert made == runs and idata.posterior.sizes["draw"] == 1000
    if not warns:
        assert_frequencies(flat(idata, "k"), enumeration.pooled_posterior(TABLE, POOLED))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"tau": 90}, ValueError, r"tau=0\.9"),
        ({"tau": [0.5, 0.5]}, ValueError, "distinct"),
        ({"draws": 10**9}, MemoryError, r"about .*B.*fewer draws"),
        ({"draws": 0}, ValueError, "`draws`"),
        ({"memory_limit": "1 kB"}, MemoryError, "memory_limit"),
        ({"right_censor": "x"}, TypeError, "`right_censored`"),
        ({"support": range(4)}, ValueError, "already tabulated"),
        ({"mixing": "bumpy"}, ValueError, "`mixing`"),
        ({"concentration": LAMBDA}, ValueError, "`concentration`"),
        ({"prior": {0.9: stats.norm()}}, ValueError, "tau=0.5"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        pmq.fit(DATA, **options)


@pytest.mark.parametrize(
    "keyword",
    [
        {"blas_cores": 1},
        {"mp_ctx": "spawn"},
        {"step": None},
        {"init": "adapt_diag"},
        {"nuts_sampler": "pymc"},
    ],
    ids=str,
)
def test_a_harmless_keyword_does_not_change_the_engine(keyword):
    plain, other = (pmq.fit(DATA, draws=50, random_seed=1, **options).posterior for options in ({}, keyword))
    assert other.attrs["inference_library"] == "pymc_quantile"
    np.testing.assert_array_equal(other["k"], plain["k"])
