import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_quantile as pmq
from tests import enumeration
from tests.monte_carlo import assert_frequencies, assert_mean, flat
from tests.small_models import (
    ALPHA,
    COUNTS,
    LAMBDA,
    POOLED,
    PRIOR,
    TABLE,
    TAU,
    assigned,
    hierarchy,
    sample,
    tabulate_cases,
)


def model_with_data():
    with pm.Model(coords={"g": range(3)}) as model:
        k = pm.Categorical("k", pm.Dirichlet("pi", pm.Data("lambda", LAMBDA)), dims="g")
        alpha, tau, counts = pm.Data("alpha", ALPHA), pm.Data("tau", TAU), pm.Data("counts", COUNTS * 1.0)
        pmq.QuantileLikelihood("y", k, alpha, tau, observed=counts)
    return model


@pytest.mark.parametrize("by_hand", [False, True])
def test_new_data_reach_even_a_step_made_earlier(by_hand):
    counts = np.array([[0, 0, 1, 3], [2, 0, 0, 0]])
    with model_with_data() as model:
        step = [pmq.QuantileGibbs(), pmq.MixingGibbs()] if by_hand else None
        sample(draws=5, step=step)
        pm.set_data({"counts": counts, "alpha": ALPHA * 3, "tau": 0.3, "lambda": LAMBDA[::-1]})
        model.set_dim("g", 2, coord_values=range(2))
        idata = sample(step=step)
        table = np.array([enumeration.likelihood(row, ALPHA * 3, 0.3) for row in counts])
        assert_frequencies(
            flat(idata, "k"), enumeration.pooled_posterior(table, enumeration.dirichlet_prior(LAMBDA[::-1]))
        )
        pm.set_data({"counts": counts / 2})
        with pytest.raises(ValueError, match="`observed` must hold counts"):
            sample(step=step)


def test_the_logp_follows_new_data():
    with model_with_data() as model:
        logp, point = model.compile_logp(model["y"]), {"k": np.array([0, 1, 2]), "pi_simplex__": np.zeros(3)}
        assert logp(point) == pytest.approx(np.log(TABLE.diagonal()).sum())
        pm.set_data({"counts": COUNTS[::-1]})
        assert logp(point) == pytest.approx(np.log(TABLE[::-1].diagonal()).sum())


@pytest.mark.parametrize(
    "copy",
    [pm.Model.copy, freeze_dims_and_data, lambda model: cloudpickle.loads(cloudpickle.dumps(model))],
    ids=["copy", "freeze", "pickle"],
)
def test_copies_keep_the_fast_step_and_their_own_data(copy):
    model = model_with_data()
    copied = copy(model)
    model.set_data("counts", COUNTS[::-1])
    assert set(assigned(copied).values()) == {"CollapsedGibbs"}
    assert_frequencies(flat(sample(copied), "k"), enumeration.pooled_posterior(TABLE, POOLED))


def test_do_and_observe():
    with pm.Model() as model:
        hierarchy()
    for fixed in (pm.do(model, {"pi": PRIOR}), pm.observe(model, {"pi": PRIOR})):
        assert_frequencies(flat(sample(fixed), "k"), PRIOR * TABLE / (TABLE @ PRIOR)[:, None])
    k = np.array([3, 3, 0])
    assert_mean(
        flat(sample(pm.observe(model, {"k": k})), "pi"), (LAMBDA + np.bincount(k)) / (LAMBDA.sum() + 3)
    )
    assert assigned(pm.do(model, {"k": k})) == {"pi": "NUTS"}
    other = pm.observe(model, {"y": COUNTS[::-1].astype(model["y"].dtype)})
    assert_frequencies(flat(sample(other), "k"), enumeration.pooled_posterior(TABLE[::-1], POOLED))


def test_nested_models():
    with pm.Model() as model:
        for name, counts in (("first", COUNTS), ("second", COUNTS[::-1])):
            with pm.Model(name):
                hierarchy(counts=counts)
    idata, expected = sample(model), enumeration.pooled_posterior(TABLE, POOLED)
    assert_frequencies(flat(idata, "first::k"), expected)
    assert_frequencies(flat(idata, "second::k"), expected[::-1])


@pytest.mark.parametrize("random_mass", [False, True])
def test_after_do_on_k_pi_belongs_to_nuts_from_the_start(random_mass):
    with pm.Model() as model:
        hierarchy(LAMBDA * 4 * (1 + pm.Exponential("mass", 1) if random_mass else 1))
    done = pm.do(model, {"k": np.array([3, 3, 0])})
    assert list(pm.sampling.mcmc.assign_step_methods(done)[1]) == [pm.NUTS]
    assert set(assigned(model).values()) == {"CollapsedGibbs"}


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_nuts_takes_its_keywords_after_do_on_k(sampler):
    pytest.importorskip(sampler)
    with pm.Model() as model:
        hierarchy(LAMBDA * 4)
    done = pm.do(model, {"k": np.array([3, 3, 0])})
    idata = sample(done, 500, tune=400, chains=1, target_accept=0.99, nuts_sampler=sampler)
    assert idata.sample_stats["acceptance_rate" if sampler == "pymc" else "mean_tree_accept"].mean() > 0.95
    assert_mean(flat(idata, "pi"), LAMBDA / LAMBDA.sum())


def plain_model():
    hierarchy()


def model_with_a_hyperprior():
    hierarchy(LAMBDA * pm.Gamma("mass", 2, 1))


def model_with_a_further_term():
    pm.Potential("order", -abs(hierarchy()[1].sum() - 3.0))


def model_with_latent_values():
    data = tabulate_cases([{"counts": [1, 0, 0, 1], "intervals": [[0, 1], [1, 2], [2, 3]]}])
    k = pm.Categorical("k", pm.Dirichlet("pi", LAMBDA), shape=1)
    pmq.QuantileLikelihood("y", k, ALPHA, TAU, observed=data)


@pytest.mark.parametrize(
    "write", [plain_model, model_with_a_hyperprior, model_with_a_further_term, model_with_latent_values]
)
def test_sampling_state_restores_a_step_exactly(write):
    def new_step():
        step = pm.sampling.mcmc.instantiate_steppers(model, *pm.sampling.mcmc.assign_step_methods(model))
        return pm.CompoundStep(step) if isinstance(step, list) else step

    def run(step, point, n_draws):
        return [point := step.step(point)[0] for _ in range(n_draws)]

    with pm.Model() as model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        write()
        step = new_step()
        point = run(step, model.initial_point(), 4)[-1]
        step.stop_tuning()
        state = step.sampling_state
        expected = run(step, point, 6)
        for restored in (step, new_step()):
            restored.sampling_state = cloudpickle.loads(cloudpickle.dumps(state))
            np.testing.assert_equal(run(restored, point, 6), expected)
