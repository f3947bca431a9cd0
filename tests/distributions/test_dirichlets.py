import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc import testing
from pymc.logprob.utils import ParameterValueError
from scipy import integrate, stats

import pymc_quantile as pmq
from pymc_quantile.core.likelihood.truncated_dirichlet import draw_log_truncated_dirichlet, quantile_cell
from pymc_quantile.core.sticks import region_coordinates, stick_coordinates
from pymc_quantile.distributions.dirichlets import QuantileRegion, StickBreaking
from tests import enumeration
from tests.monte_carlo import assert_frequencies, assert_mean

pytestmark = pytest.mark.filterwarnings("error")
ALPHA, PRIOR = np.array([1.5, 2.0, 1.2]), np.array([0.2, 0.1, 0.7])
LEVELS = testing.Domain([0, 0.13, 0.77, 1])
ALPHAS = testing.Vector(testing.Domain([0, 0.4, 2.5, np.inf]), 3)
POINTS = testing.Domain(
    [np.array(p) for p in ([0.1, 0.2, 0.7], [0.8, 0.15, 0.05], [0.3, 0.6, 0.1])], edges=(None, None)
)


def reference_logp(value, alpha, k, tau):
    if np.searchsorted(value.cumsum(), tau) != k:
        return -np.inf
    return stats.dirichlet.logpdf(value, alpha) - np.log(enumeration.cells(alpha, tau)[k])


def test_truncated_logp():
    domains = {"alpha": ALPHAS, "k": testing.Domain([-1, 0, 1, 2, 3], "int64", edges=(0, 2)), "tau": LEVELS}
    domains["k"].vals = domains["k"].vals[1:-1]
    testing.check_logp(pmq.TruncatedDirichlet, POINTS, domains, reference_logp)


def test_weighted_logp():
    def reference(value, alpha, prior, tau):
        k = np.searchsorted(value.cumsum(), tau)
        return np.log(prior[k]) + reference_logp(value, alpha, k, tau)

    priors = testing.Domain([PRIOR, PRIOR[::-1].copy()], edges=(None, None))
    testing.check_logp(
        pmq.QuantileDirichlet, POINTS, {"alpha": ALPHAS, "prior": priors, "tau": LEVELS}, reference
    )


def test_density_integrates_to_one_and_vanishes_off_the_simplex():
    value = pt.vector(shape=(3,))
    logp = pytensor.function([value], pm.logp(pmq.TruncatedDirichlet.dist(ALPHA, 1, 0.4), value))
    total, _ = integrate.dblquad(lambda b, a: np.exp(logp([a, 1 - a - b, b])), 0, 0.4, 0, 0.6, epsabs=1e-5)
    assert total == pytest.approx(1, abs=1e-5)
    assert logp([0.2, 0.5, 0.5]) == logp([-0.1, 0.6, 0.5]) == -np.inf


class TestTruncatedDraws(testing.BaseTestDistributionRandom):
    pymc_dist = pmq.TruncatedDirichlet
    pymc_dist_params = expected_rv_op_params = {"alpha": ALPHA, "k": 1, "tau": 0.4}  # noqa: RUF012
    sizes_to_check = (None, 1, (4,), (3, 4))
    sizes_expected = ((3,), (1, 3), (4, 3), (3, 4, 3))
    checks_to_run = ("check_pymc_params_match_rv_op", "check_rv_size")


class TestWeightedDraws(TestTruncatedDraws):
    pymc_dist = pmq.QuantileDirichlet
    pymc_dist_params = expected_rv_op_params = {"alpha": ALPHA, "prior": PRIOR, "tau": 0.4}  # noqa: RUF012


@pytest.mark.parametrize("mode", [None, "NUMBA"])
def test_batched_draws(mode):
    theta = pm.draw(
        pmq.TruncatedDirichlet.dist(ALPHA, [0, 1, 2], 0.4, size=(4000, 3)), random_seed=1, mode=mode
    )
    assert_mean(theta, enumeration.theta_mean_given_cell(ALPHA, 0.4))
    priors = np.array([PRIOR, [0, 0.5, 0.5]])
    theta = pm.draw(pmq.QuantileDirichlet.dist(ALPHA, priors, 0.4), draws=2000, random_seed=1, mode=mode)
    assert_frequencies(quantile_cell(theta, 0.4), priors, 0.05)


@pytest.mark.usefixtures("uncompiled")
def test_support_points_lie_in_their_regions():
    alpha = np.array([[1e-12, 1e9, 1e-3], [1e9, 1e-12, 1e9], [1, 1, 1]])
    with pm.Model(coords={"case": range(3), "row": range(3), "support": range(3)}) as model:
        pmq.TruncatedDirichlet("a", alpha, np.arange(3)[:, None], 0.3, dims=("case", "row", "support"))
        pmq.QuantileDirichlet("b", alpha, PRIOR, 0.3)
    assert np.isfinite(list(model.point_logps().values())).all()
    with pm.Model() as model:
        pmq.TruncatedDirichlet("x", [1, 1], 1, 0.42, size=2)
    testing.assert_support_point_is_expected(model, np.full((2, 2), [0.0021, 0.9979]))


@pytest.mark.parametrize("k", [0, 1, 3, 4, None])
def test_transforms_invert_and_have_the_stated_jacobian(k):
    logs = draw_log_truncated_dirichlet(np.ones(5), k or 0, 0.3, np.random.default_rng(0))
    transform, inputs = (
        StickBreaking() if k is None else QuantileRegion(),
        (pt.constant(k or 0), pt.constant(0.3, dtype="float64")),
    )
    z = (
        stick_coordinates(logs[None])
        if k is None
        else region_coordinates(logs[None], np.array([k]), np.array([0.3]))
    )[0]
    value = pt.vector(shape=(4,))
    outputs = [transform.backward(value, *inputs), transform.log_jac_det(value, *inputs)]
    evaluate = pytensor.function(
        [value], [*outputs, transform.forward(outputs[0], *inputs)], mode="FAST_COMPILE"
    )
    with np.errstate(all="ignore"):
        theta, log_jacobian, again = evaluate(z)
        slopes = np.array([evaluate(z + step)[0] - evaluate(z - step)[0] for step in 1e-6 * np.eye(4)]) / 2e-6
    np.testing.assert_allclose(theta, np.exp(logs))
    np.testing.assert_allclose(again, z)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(slopes[:, :-1])[1], abs=1e-6)


@pytest.mark.usefixtures("uncompiled")
def test_logp_is_finite_where_theta_underflows():
    with pm.Model() as model:
        pmq.TruncatedDirichlet("theta", np.full(4, 1e-4), 1, 0.5)
    point = {"theta_region__": np.array([-5e3, -9e3, 2e4])}
    assert np.isfinite(model.compile_logp()(point))
    assert np.isfinite(model.compile_dlogp()(point)).all()


def test_repr_and_graph():
    with pm.Model() as model:
        k = pm.Categorical("k", PRIOR)
        theta = pmq.TruncatedDirichlet("theta", ALPHA, k, 0.4)
    assert theta.str_repr() == "theta ~ TruncatedDirichlet(<constant>, k, 0.4)"
    assert "k -> theta" in pm.model_to_graphviz(model).source


def test_symbolic_parameters_are_checked():
    k = pt.lscalar()
    with pytest.raises(ParameterValueError):
        pm.logp(pmq.TruncatedDirichlet.dist(ALPHA, k, 0.4), PRIOR).eval({k: 3})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pmq.TruncatedDirichlet.dist(ALPHA, 1, 90), r"tau=0\.9"),
        (lambda: pmq.TruncatedDirichlet.dist([1, np.nan], 1, 0.5), "`alpha`"),
        (lambda: pmq.TruncatedDirichlet.dist(ALPHA, 3, 0.5), "`k`.*0 to 2"),
        (lambda: pmq.TruncatedDirichlet.dist(ALPHA, 0.5, 0.5), "`k`"),
        (lambda: pmq.TruncatedDirichlet.dist([ALPHA] * 2, [0, 1, 2], 0.5), "`k` is given for .*`alpha` has"),
        (lambda: pmq.QuantileDirichlet.dist(ALPHA, [0.5, 0.6, -0.1], 0.5), "`prior`.*negative"),
        (lambda: pmq.QuantileDirichlet.dist(ALPHA, [1, 1, 1], 0.5), "`prior` must sum to 1"),
        (lambda: pmq.QuantileDirichlet.dist(ALPHA, [0.5, 0.5], 0.5), "`prior` has length 2"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
