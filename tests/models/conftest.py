import pytest

from pymc_quantile.models import shapes


@pytest.fixture(params=["one alpha", "shapes"])
def with_and_without_shapes(request, monkeypatch):
    """Runs a test of a small table as it is, and again with the shapes that a larger one would get."""
    if request.param == "shapes":
        monkeypatch.setattr(shapes, "_FEWEST_FURTHER_ROWS", 0)
