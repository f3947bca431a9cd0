"""A regression saved in format 4 keeps its meaning."""

import json
from pathlib import Path

import arviz as az
import numpy as np
import pytest

import pymc_quantile as pmq
from tests.idata.saved_results import FOLDER

ESTIMATES = ["mean", "median", "sd", "lower", "upper"]
NEW = {"arm": ["old", "new"], "x": [0.2, 0.9], "centre": ["c01", "c02"]}


def test_a_saved_regression_gives_the_answers_that_it_gave():
    saved = az.from_netcdf(Path(__file__).parent / "format_4.nc")
    quantiles = pmq.predict_quantile(saved, new_data=NEW, draws=20).mean("draw")
    np.testing.assert_allclose(quantiles, [8.89161, 14.8468788], rtol=1e-6)
    np.testing.assert_allclose(
        pmq.exceedance(saved, 11, new_data=NEW)["mean"], [0.00950234, 0.84679348], rtol=1e-5
    )


@pytest.mark.parametrize("path", sorted((FOLDER / "regressions").glob("*.nc")), ids=lambda path: path.stem)
def test_each_link_and_spline_gives_the_answers_that_it_gave(path):
    saved, gave = az.from_netcdf(path), json.loads(path.with_suffix(".json").read_text())
    new = gave["new_data"]
    terms, patterns = pmq.coefficients(saved), pmq.summary(saved).head(12)
    assert list(map(str, terms.index)) == gave["terms"]
    assert list(map(str, patterns.index)) == gave["summary labels"]
    if "tp(" in gave["formula"]:
        # Its basis was not saved, and has other signs on other processors.
        np.testing.assert_allclose(terms[ESTIMATES], gave["coefficients"], rtol=1e-6)
        with pytest.raises(ValueError, match="Fit it again"):
            pmq.predict_quantile(saved, new_data=new)
        return
    found = {
        "coefficients": terms[ESTIMATES],
        "summary": patterns[ESTIMATES],
        "quantiles": np.sort(pmq.predict_quantile(saved, new_data=new, draws=40), axis=0)[::13],
        "contrast": pmq.contrast(saved, *gave["sides"])[ESTIMATES],
        "share_below": pmq.check_regression(saved)["share_below"],
    }
    for name, values in found.items():
        np.testing.assert_allclose(values, gave[name], rtol=1e-6, atol=1e-9, err_msg=name)
    # These come from random draws: 1,000 for a share, and as many as are asked for otherwise.
    shares = pmq.exceedance(saved, gave["threshold"], new_data=new)[ESTIMATES]
    np.testing.assert_allclose(shares, gave["shares"], atol=0.02)
    drawn = {"values": pmq.predict(saved, new_data=new, draws=10_000, random_seed=2)}
    if "new group" in gave:
        drawn["new group"] = pmq.predict_quantile(
            saved, new_data=new | {"centre": "other"}, draws=10_000, random_seed=2
        )
    for name, draws in drawn.items():
        for share, value in zip((0.1, 0.5, 0.9), gave[name], strict=True):
            assert ((draws < value).mean("draw") < share + 0.025).all()
            assert ((draws <= value).mean("draw") > share - 0.025).all()
