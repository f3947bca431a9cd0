import arviz as az
import numpy as np
import pytest

from pymc_quantile.core.chains import sample_hierarchy
from pymc_quantile.results.convergence import largest_r_hat
from tests import enumeration
from tests.monte_carlo import assert_frequencies, assert_mean

TABLE = np.random.default_rng(0).gamma(0.5, size=(5, 4))
BASIS = np.array([[0.7, 0.3, 0, 0], [0.1, 0.4, 0.4, 0.1], [0, 0, 0.2, 0.8]])


def run(concentration, basis=None, **options):
    rng = np.random.default_rng(1)
    return sample_hierarchy(
        np.log(TABLE), np.array(concentration), basis, draws=8000, tune=20, rng=rng, **options
    )


@pytest.mark.parametrize("concentration", [[0.5, 1, 0.3, 0.01], [1e-3] * 4, [30, 2, 9, 5]])
def test_against_enumeration(concentration):
    draws = run(concentration)
    expected = enumeration.pooled_posterior(TABLE, enumeration.dirichlet_prior(concentration))
    assert_frequencies(draws.k, expected)
    assert_mean(draws.pi, (concentration + expected.sum(axis=0)) / (sum(concentration) + 5), 1e-4)


def test_with_a_basis_against_enumeration():
    concentration = [0.4, 0.1, 0.7]
    components = enumeration.pooled_posterior(TABLE @ BASIS.T, enumeration.dirichlet_prior(concentration))
    expected = (components / (TABLE @ BASIS.T)) @ BASIS * TABLE
    draws = run(concentration, BASIS)
    assert_frequencies(draws.k, expected)
    np.testing.assert_allclose(draws.cell_probability, expected, atol=4.5 * 0.5 / np.sqrt(8000))


def test_the_comparison_catches_a_slightly_wrong_sampler():
    expected = enumeration.pooled_posterior(TABLE, enumeration.dirichlet_prior([0.5, 1, 0.3, 0.01]))
    with pytest.raises(AssertionError, match="standard errors"):
        assert_frequencies(run([0.65, 1, 0.3, 0.01]).k, expected)


def test_cores_do_not_change_the_draws():
    one, two = (run([0.4, 0.1, 0.7], BASIS, chains=3, cores=cores) for cores in (1, 2))
    for first, second in zip(one, two, strict=True):
        np.testing.assert_array_equal(first, second)


def test_many_cells_against_enumeration():
    """Enough cells for bunches to move inside windows, and enough groups to fill several blocks of slots."""
    rng = np.random.default_rng(2)
    table, concentration = rng.gamma(0.3, size=(2, 80)), rng.gamma(0.5, size=80) / 80
    draws = sample_hierarchy(np.log(table), concentration, None, draws=20_000, tune=20, rng=rng)
    assert_frequencies(
        draws.k, enumeration.pooled_posterior(table, enumeration.dirichlet_prior(concentration))
    )

    # Groups that are each sure of one cell just add to the concentration.
    sure = np.where(np.eye(80, dtype=bool)[rng.integers(80, size=11)], 1.0, 1e-200)
    draws = sample_hierarchy(np.log([*table, *sure]), concentration, None, draws=20_000, tune=20, rng=rng)
    prior = enumeration.dirichlet_prior(concentration + sure.sum(axis=0))
    assert_frequencies(draws.k[:, :2], enumeration.pooled_posterior(table, prior))


def test_r_hat_against_arviz():
    draws = np.random.default_rng(3).normal(size=(4, 2000, 3)) + np.arange(4)[:, None, None] * [0, 0.3, 0.1]
    assert largest_r_hat(draws) == pytest.approx(float(az.rhat(draws[..., 1], method="split")), abs=1e-3)


@pytest.mark.parametrize("basis", [None, BASIS])
@pytest.mark.parametrize("row", [[0, np.nan, 0, 0], [0, np.inf, 0, 0], [-np.inf] * 4])
def test_a_broken_table_never_reaches_the_kernels(row, basis):
    table, concentration = np.vstack([np.log(TABLE), row]), np.ones(4 if basis is None else 3)
    with pytest.raises(FloatingPointError, match="Group 5"):
        sample_hierarchy(table, concentration, basis, draws=5, tune=5, rng=np.random.default_rng(0))
