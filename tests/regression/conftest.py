import pytest

from tests.regression.tables import patients, regress


@pytest.fixture(scope="session")
def trial():
    return regress("y ~ arm + x + (1|centre)", patients())


@pytest.fixture(scope="session")
def levels():
    return regress("y ~ arm + x + (1|centre)", patients(), tau=[0.9, 0.25])
