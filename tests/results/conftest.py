import pytest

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
