import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_quantile as pmq
from pymc_quantile.data.counting import group_counts
from tests import enumeration
from tests.monte_carlo import assert_mean
from tests.shared_data import EXACT
from tests.small_models import ALPHA, COUNTS, PRIOR, TABLE, TAU, hierarchy, sample, tabulate_cases

pytestmark = pytest.mark.filterwarnings(
    "error",
    "ignore:PyTensor could not link to a BLAS",
    # PyTensor 3.0 hides this for its own dot product, with a filter that "error" overrides.
    "ignore:.*np.dot.. is faster on contiguous arrays",
)


@pytest.mark.parametrize("case", EXACT["single"], ids=lambda case: case["name"])
def test_reference_likelihoods(case):
    data, n_cells = tabulate_cases([case]), len(case["alpha"])
    with pm.Model(coords=data.coords) as model:
        k = pm.Categorical("k", case["prior"], dims="g")
        pmq.QuantileLikelihood("y", k, case["alpha"], case["tau"], observed=data)
    logp = model.compile_logp(vars=model.basic_RVs[1:])
    latent = group_counts(data)[1]
    values = list(itertools.product(*map(range, latent.first, latent.last + 1)))
    points = [{"y_cell": np.array(value)} if len(latent) else {} for value in values]
    actual = [
        special.logsumexp([logp({"k": [cell], **point}) for point in points]) for cell in range(n_cells)
    ]
    np.testing.assert_allclose(actual, case["log_likelihood"], rtol=0, atol=1e-8)


def test_logp_with_symbolic_and_batched_parameters():
    alpha, k, tau = pt.matrix(), np.array([0, 3, 1]), np.array([0.5, 0.2, 0.5])
    values = ALPHA * [[1], [2], [3]]
    expected = [enumeration.likelihood(*row)[cell] for *row, cell in zip(COUNTS, values, tau, k, strict=True)]
    for given, inputs in ((alpha, {alpha: values}), (values, {})):
        logp = pm.logp(pmq.QuantileLikelihood.dist(k, given, tau), COUNTS)
        np.testing.assert_allclose(logp.eval(inputs), np.log(expected))
    assert pm.logp(pmq.QuantileLikelihood.dist(0, ALPHA, TAU), [1, -1, 0, 0]).eval() == -np.inf


@pytest.mark.parametrize("form", ["p", "logit_p"])
def test_marginal_logp_and_gradient(form):
    p = pt.vector(shape=(4,))
    logp = pm.logp(pmq.MarginalQuantileLikelihood.dist(alpha=ALPHA, tau=TAU, **{form: p}), COUNTS)
    value, slope = (
        (PRIOR if form == "p" else np.log(PRIOR) + 3),
        (TABLE / (TABLE @ PRIOR)[:, None]).sum(axis=0),
    )
    np.testing.assert_allclose(logp.eval({p: value}), np.log(TABLE @ PRIOR))
    expected = slope if form == "p" else PRIOR * (slope - 3)
    np.testing.assert_allclose(pt.grad(logp.sum(), p).eval({p: value}), expected)


def test_marginal_logp_where_the_prior_underflows():
    counts, logits = np.array([0, 0, 0, 5000]), np.array([0, -1000.0, -2000, -1500])
    logp = pm.logp(pmq.MarginalQuantileLikelihood.dist(logit_p=logits, alpha=ALPHA, tau=TAU), counts).eval()
    top = pm.logp(pmq.QuantileLikelihood.dist(3, ALPHA, TAU), counts).eval()
    assert logp == pytest.approx(top - 1500)


def test_draws_have_the_right_mean():
    means = 5 * enumeration.theta_mean_given_cell(ALPHA, TAU)
    assert_mean(
        pm.draw(pmq.QuantileLikelihood.dist(np.arange(4), ALPHA, TAU, n=5, size=(5000, 4)), 1, 0), means
    )
    marginal = pmq.MarginalQuantileLikelihood.dist(PRIOR, ALPHA, TAU, n=5, size=5000)
    assert_mean(pm.draw(marginal, random_seed=0), PRIOR @ means)


def test_it_is_a_real_observed_variable():
    groups = [{"counts": row, "intervals": [[2, 3]]} for row in COUNTS]
    data = tabulate_cases(groups)
    with pm.Model(coords=data.coords) as model:
        k = pm.Categorical("k", PRIOR, dims="g")
        y = pmq.QuantileLikelihood("y", k, ALPHA, TAU, observed=data)
        idata = sample(draws=20)
        pm.compute_log_likelihood(idata, progressbar=False)
        predictive = pm.sample_posterior_predictive(idata, progressbar=False).posterior_predictive["y"]
        prior = pm.sample_prior_predictive(5).prior_predictive["y"]
    assert set(model.observed_RVs) == {y} and not model.potentials
    assert predictive.dims == prior.dims == ("chain", "draw", "g", "support")
    assert (predictive.sum("support") == data.n_rows).all()
    table = np.array([enumeration.likelihood(row, ALPHA, TAU, [[0, 0, 1, 1]]) for row in COUNTS])
    np.testing.assert_allclose(
        idata.log_likelihood["y"], np.log(table[range(3), idata.posterior["k"].values])
    )
    assert idata.log_likelihood["y"].dims == ("chain", "draw", "g")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tau": 50}, r"tau=0\.5"),
        ({"alpha": -ALPHA}, "`alpha` must be positive"),
        ({"alpha": ALPHA[:3]}, "`alpha` has length 3"),
        ({"alpha": [ALPHA] * 2}, "`alpha` is given for groups"),
        ({"observed": -COUNTS}, r"observed\[0, 0\] is -3"),
        ({"observed": COUNTS / 2}, r"observed\[0, 0\] is 1.5"),
        ({"k": [0, 1, 4]}, r"k\[2\] is 4"),
        ({"k": [0, 1]}, "`k` is given for groups"),
        ({"k": pm.Categorical.dist([0.5, 0.5])}, "`k` has 2 categories"),
        ({"right_censored": [1, 0]}, "censored.* has length 2"),
        ({"n": [1, 2]}, "`n` is given for groups"),
        ({"impute": True}, "`impute=True`"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pmq.QuantileLikelihood(
            "y", **{"k": [0, 1, 2], "alpha": ALPHA, "tau": TAU, "observed": COUNTS} | changes
        )


def test_labels_in_another_order_are_refused():
    data = tabulate_cases([{"counts": row, "intervals": []} for row in COUNTS])
    with pm.Model(coords={"g": [2, 1, 0]}), pytest.raises(ValueError, match="another order"):
        pmq.QuantileLikelihood("y", [0, 1, 2], ALPHA, TAU, observed=data)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(("declared", "leading"), [("support", ()), ("g", ()), ("g", (2,))])
def test_a_model_need_not_declare_every_dimension(declared, leading):
    data = tabulate_cases([{"counts": row, "intervals": [[1, 2], [2, 3]]} for row in COUNTS])
    with pm.Model(coords={declared: data.coords[declared]}):
        pmq.QuantileLikelihood(
            "y", pm.Categorical("k", PRIOR, shape=(*leading, 3)), ALPHA, TAU, observed=data
        )
        drawn = pm.sample_prior_predictive(2, random_seed=1).prior_predictive["y"]
    assert drawn.shape[2:] == (*leading, 3, 4) and (leading or declared in drawn.dims)
    assert (drawn.to_numpy().sum(axis=-1) == data.n_rows).all()


@pytest.mark.usefixtures("uncompiled")
def test_replicates_follow_counts_that_are_held_as_floats():
    with pm.Model() as model:
        pmq.MarginalQuantileLikelihood("y", PRIOR, ALPHA, TAU, observed=pm.Data("counts", 1.0 * COUNTS))
    model.set_data("counts", 2.0 * COUNTS)
    with pytensor.config.change_flags(on_opt_error="raise"):
        assert (pm.draw(model["y"], random_seed=1).sum(axis=-1) == 2 * COUNTS.sum(axis=1)).all()


def test_the_marginal_likelihood_refuses_intervals_that_cross():
    data = tabulate_cases([{"counts": COUNTS[0], "intervals": [[1, 2], [2, 3]]}])
    with pm.Model(), pytest.raises(ValueError, match="use `QuantileLikelihood`"):
        pmq.MarginalQuantileLikelihood("y", PRIOR, ALPHA, TAU, observed=data)


def test_graph():
    with pm.Model() as model:
        hierarchy()
    assert "k -> y" in pm.model_to_graphviz(model).source
    assert model["y"].str_repr().startswith("y ~ QuantileLikelihood(k, ")


@pytest.mark.parametrize("tabulated", [False, True])
def test_replicates_have_as_many_rows_as_are_now_observed(tabulated):
    data = tabulate_cases([{"counts": row, "intervals": [[2, 3]]} for row in COUNTS])
    censored = {"observed": COUNTS, "right_censored": data.censoring().right}
    with pm.Model() as model:
        pmq.MarginalQuantileLikelihood(
            "y", PRIOR, ALPHA, TAU, **{"observed": data} if tabulated else censored
        )
    drawn = pm.sample_prior_predictive(2, model=pm.observe(model, {"y": 3 * COUNTS})).prior_predictive["y"]
    assert (drawn.to_numpy().sum(axis=-1) == 3 * COUNTS.sum(axis=1) + 1).all()


def test_minibatches_and_masks_are_refused():
    with pm.Model(), pytest.raises(NotImplementedError, match="no minibatches"):
        pmq.MarginalQuantileLikelihood("y", PRIOR, ALPHA, TAU, observed=pm.Minibatch(COUNTS, batch_size=2))
    with pm.Model(), pytest.raises(ValueError, match="`observed` has masked entries"):
        pmq.MarginalQuantileLikelihood("y", PRIOR, ALPHA, TAU, observed=np.ma.masked_equal(COUNTS, 3))
