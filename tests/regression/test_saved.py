"""A regression saved in format 4 keeps its meaning."""

from pathlib import Path

import arviz as az
import numpy as np

import pymc_quantile as pmq

NEW = {"arm": ["old", "new"], "x": [0.2, 0.9], "centre": ["c01", "c02"]}


def test_a_saved_regression_gives_the_answers_that_it_gave():
    saved = az.from_netcdf(Path(__file__).parent / "format_4.nc")
    quantiles = pmq.predict_quantile(saved, new_data=NEW, draws=20).mean("draw")
    np.testing.assert_allclose(quantiles, [8.89161, 14.8468788], rtol=1e-6)
    np.testing.assert_allclose(
        pmq.exceedance(saved, 11, new_data=NEW)["mean"], [0.00950234, 0.84679348], rtol=1e-5
    )
