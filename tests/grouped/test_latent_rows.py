"""Crossing intervals and noisy readings, by every way in."""

import itertools

import numpy as np
import pymc as pm
import pytest

import pymc_quantile as pmq
from pymc_quantile.data.memory import MemoryLimitError
from tests import enumeration
from tests.core.latent.cases import ALPHAS, CROSSING, DATA, GROUPS, PRIOR, SHAPED, TAU, first_value, table
from tests.monte_carlo import Z_LIMIT, assert_frequencies, assert_mean, flat
from tests.small_models import sample

POOLED = enumeration.dirichlet_prior(2 * PRIOR)
EVERY_CASE = pytest.mark.parametrize(
    ("kind", "shaped"), [(kind, shaped) for kind in GROUPS for shaped in (False, True)]
)


def fit(data=CROSSING, shaped=True, **options):
    defaults = {
        "tau": TAU,
        "mixing": "dirichlet",
        "prior": PRIOR,
        "concentration": 2,
        "random_seed": 1,
        "cores": 1,
    }
    return pmq.fit(data, alpha=SHAPED if shaped else ALPHAS[0], quiet=True, **defaults | options)


@EVERY_CASE
def test_fit_matches_enumeration(kind, shaped):
    idata = fit(DATA[kind], shaped, impute=True)
    assert idata.posterior.attrs["inference_library"] == "pymc_quantile"
    likelihoods = table(kind, shaped)
    expected = enumeration.pooled_posterior(likelihoods, POOLED)
    assert_frequencies(flat(idata, "k"), expected)
    np.testing.assert_allclose(pmq.group_posterior(idata), expected, atol=0.03)
    values = first_value(*GROUPS[kind][0], shaped, expected[0] / likelihoods[0])
    assert_frequencies(flat(idata, "y_cell")[:, 0], values)


@pytest.mark.parametrize("seldom", [False, True], ids=["always released", "seldom released"])
def test_a_smooth_pi(seldom, monkeypatch):
    from pymc_quantile.core.chains import LatentLevel, sample_hierarchy
    from pymc_quantile.core.latent import posterior
    from pymc_quantile.data.counting import group_counts

    monkeypatch.setattr("pymc_quantile.core.chains._FREE_RELEASES", 0 if seldom else 5)
    basis = np.array([[5, 3, 1, 1, 0, 0], [0, 1, 4, 4, 1, 0], [1, 0, 0, 1, 3, 5]]) / 10
    mass = np.array([0.5, 0.2, 0.8])
    counts, rows = group_counts(CROSSING)
    positions, groups = posterior.prepare(SHAPED, counts.exact, rows)
    latent = LatentLevel(groups, positions, TAU, SHAPED.log_cells(TAU))
    options = {"draws": 5000, "tune": 50, "rng": np.random.default_rng(0), "latent": latent}
    draws = sample_hierarchy(SHAPED.log_table(counts, TAU), mass, basis, **options)
    components = enumeration.joint(np.ones((3, 3)), enumeration.dirichlet_prior(mass))
    prior = np.einsum("abc,ai,bj,ck->ijk", components, basis, basis, basis)
    assert_frequencies(
        draws.k, enumeration.pooled_posterior(table("crossing", True), lambda k: prior[tuple(k)])
    )


@EVERY_CASE
def test_quantile_posterior_is_within_its_own_error(kind, shaped):
    alpha = SHAPED if shaped else ALPHAS[0]
    posterior = pmq.quantile_posterior(DATA[kind], [TAU, 0.3], alpha, PRIOR, draws=3000, random_seed=1)
    expected = PRIOR * np.array([table(kind, shaped, tau) for tau in (TAU, 0.3)])
    expected /= expected.sum(axis=-1, keepdims=True)
    assert (abs(posterior - expected) < Z_LIMIT * posterior["mcse"] + 1e-5).all()
    assert posterior["mcse"].max() < 0.02


@pytest.mark.long
def test_own_model_under_shapes_and_its_predictions():
    with pm.Model(coords=CROSSING.coords) as model:
        k = pm.Categorical("k", PRIOR, dims="g")
        pmq.QuantileLikelihood("y", k, SHAPED, TAU, observed=CROSSING)
    idata = pmq.attach(sample(model, 800, tune=30), model, CROSSING)
    likelihoods = table("crossing", True)
    assert_frequencies(flat(idata, "k"), PRIOR * likelihoods / (likelihoods @ PRIOR)[:, None], 0.04)
    assert_frequencies(flat(idata, "y_cell")[:, 0], first_value(*GROUPS["crossing"][0], True, PRIOR), 0.04)
    assert pmq.predict(idata, draws=50, random_seed=1).sizes["g"] == 3


def test_the_logp_under_shapes_sums_over_the_latent_values_to_the_likelihood():
    data = CROSSING.take([1, 2])
    with pm.Model(coords=data.coords) as model:
        y = pmq.QuantileLikelihood("y", pm.Categorical("k", PRIOR, dims="g"), SHAPED, TAU, observed=data)
    logp = model.compile_logp(y, sum=False, mode="FAST_COMPILE")
    places = list(itertools.product([2, 3, 4], [3, 4, 5], [3, 4, 5]))
    terms = np.exp([logp({"k": np.array([0, 4]), "y_cell": np.array(cells)})[0] for cells in places])
    expected = table("crossing", True)
    np.testing.assert_allclose(terms[:, 0], expected[1, 0], rtol=1e-4)
    # The pilot's tilts are good to a few parts in a hundred, and their errors partly cancel.
    np.testing.assert_allclose(terms[:, 1].sum(), expected[2, 4], rtol=0.02)


def test_draws_of_theta_under_shapes():
    from tests.core.latent.cases import likelihood

    theta = pmq.draw_theta(fit(DATA["noisy"]), draws=3000, random_seed=1)
    joint = np.array([likelihood(*GROUPS["noisy"][0], True, unit) @ PRIOR for unit in np.eye(6, dtype=int)])
    assert_mean(theta[:, 0], joint / joint.sum())


def test_draws_depend_on_the_seed_alone():
    options = {"tau": [0.3, TAU], "draws": 30, "tune": 5, "mixing": "smooth"}
    first = fit(**options)
    assert first.posterior.equals(fit(**options, cores=3).posterior)
    lean = fit(**options, keep_draws=False)
    assert "k" not in lean.posterior
    np.testing.assert_array_equal(pmq.group_posterior(lean), pmq.group_posterior(first))


def test_imputed_values_have_an_entry_for_each_value_and_level():
    frame = {"a": [10, 20, 40], "b": [30, 50, 60], "n": [2, 1, 3]}
    data = pmq.tabulate(frame, lower="a", upper="b", count="n", support=range(10, 70, 10))
    assert "y_1_imputed" not in fit(data, tau=[0.3, 0.7], draws=10).posterior
    idata = fit(data, tau=[0.3, 0.7], draws=100, impute=True)
    values = idata.posterior["y_1_imputed"]
    assert values["y_1_row"].values.tolist() == [0, 0, 1, 2, 2, 2]
    assert values.min(["chain", "draw"]).values.tolist() == [10, 10, 20, 40, 40, 40]
    assert values.max(["chain", "draw"]).values.tolist() == [30, 30, 50, 60, 60, 60]
    np.testing.assert_array_equal(values, 10 + 10 * idata.posterior["y_1_cell"])


def test_impute_leaves_the_quantiles_as_they_are_and_draws_one_sided_values():
    data = CROSSING.take([1])
    idata = fit(data, impute=True)
    plain = fit(data)
    assert "y_imputed" not in plain.posterior
    np.testing.assert_array_equal(idata.posterior["k"], plain.posterior["k"])
    assert_frequencies(flat(idata, "y_cell")[:, 0], first_value(*GROUPS["crossing"][1], True, PRIOR))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"impute": True, "keep_draws": False}, ValueError, "Leave one of them out"),
        ({"idata_kwargs": {"log_likelihood": True}}, NotImplementedError, "no closed-form likelihood"),
        ({"callback": print}, TypeError, r"pm.sample\(model=pmq.build_model\(...\), callback="),
        (
            {"impute": True, "draws": 10**5, "memory_limit": "70 MB"},
            MemoryLimitError,
            "Leave out `impute=True`",
        ),
    ],
)
def test_what_cannot_work_is_refused_before_sampling(options, error, words):
    with pytest.raises(error, match=words):
        fit(**options)


def test_chains_that_disagree_are_noticed_without_their_draws(monkeypatch):
    from pymc_quantile.core.latent import chains

    # Without the moves that sum the rows out, so many rows hold each chain where it began.
    monkeypatch.setattr(chains, "_MOST_MOVES", 0)
    data = pmq.tabulate(
        {"a": [0, 2], "b": [4, 5], "n": [1e9, 1]}, lower="a", upper="b", count="n", support=range(6)
    )
    with pytest.warns(UserWarning, match="The chains disagree"):
        fit(data, False, keep_draws=False, draws=100, chains=8)
