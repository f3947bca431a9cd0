import pytest

from pymc_quantile.priors.tuning import retuned
from tests.results.examples import ALPHA, CONCENTRATION, fitted, three_groups


@pytest.fixture(scope="session")
def result():
    """Three groups at τ = 0.4, with enough draws to compare with enumeration."""
    return fitted(three_groups(), 0.4, ALPHA, CONCENTRATION, draws=10_000)


@pytest.fixture(scope="session")
def levels():
    return fitted(three_groups(unit="days"), [0.7, 0.2, 0.4], ALPHA, CONCENTRATION)


@pytest.fixture(scope="session")
def without_draws():
    """The form of a very large fit."""
    return fitted(three_groups(), 0.4, ALPHA, CONCENTRATION, draws=10_000, keep_k=False)


@pytest.fixture(params=["one alpha", "shapes"])
def with_and_without_shapes(request):
    """Runs a test of a small table as it is, and again with the shapes that a larger one would get."""
    with retuned(**{"fewest_further_rows": 0} if request.param == "shapes" else {}):
        yield
