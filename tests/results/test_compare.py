"""`compare` on regressions, against real cross-validation."""

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from pymc_quantile.core.tilted import check_loss

QUICK = {"chains": 2, "draws": 300, "cores": 1, "progressbar": False, "random_seed": 1}
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RNG.random(240), "g": np.arange(240) // 6})
FRAME["y"] = np.exp(FRAME["x"] + RNG.normal(0, 0.4, 40)[FRAME["g"]] + 0.3 * RNG.normal(size=240))
FORMULAS = ("y ~ x", "y ~ x + (1|g)")


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_it_agrees_with_cross_validation():
    losses = {}
    for formula in FORMULAS:
        predicted = np.empty(240)
        for fold in range(12):
            is_held = np.arange(240) % 12 == fold
            idata = pmq.regress(formula, FRAME[~is_held], tau=0.75, link="log", **QUICK)
            draws = pmq.predict_quantile(idata, new_data=FRAME.loc[is_held, ["x", "g"]])
            predicted[is_held] = draws.to_numpy().reshape(-1, is_held.sum()).mean(axis=0)
        losses[formula] = check_loss(0.75, FRAME["y"].to_numpy() - predicted)
    table = pmq.compare({text: pmq.regress(text, FRAME, tau=0.75, link="log", **QUICK) for text in FORMULAS})
    away = losses["y ~ x"] - losses["y ~ x + (1|g)"]
    assert list(table.index) == ["y ~ x + (1|g)", "y ~ x"]
    assert abs(table.loc["y ~ x", "difference"] - away.mean()) < table.loc["y ~ x", "se"]
    assert table.loc["y ~ x", "se"] == pytest.approx(away.std() / 240**0.5, rel=0.2)
    np.testing.assert_allclose(table["loss"], [losses[name].mean() for name in table.index], rtol=0.06)


def test_links_levels_and_censored_rows_are_matched_whatever_their_order():
    frame = FRAME.assign(y=FRAME["y"].round(1).clip(0.1, 4), seen=FRAME["y"] < 4)
    options = {"tau": [0.25, 0.5], "event": "seen"} | QUICK
    results = {
        "flat": pmq.regress("y ~ 1", frame, **options),
        "log": pmq.regress("y ~ x", frame[::-1], link="log", **options),
    }
    table = pmq.compare(results)
    assert list(table.index) == [("log", 0.25), ("log", 0.5), ("flat", 0.25), ("flat", 0.5)]
    assert (table.loc["log", ["difference", "se"]] == 0).all(axis=None) and (table.loc["flat"] > 0).all(
        axis=None
    )
    with pytest.raises(ValueError, match="different rows"):
        pmq.compare(results | {"short": pmq.regress("y ~ 1", frame[1:], **options)})
    with pytest.raises(ValueError, match="same levels"):
        pmq.compare(results | {"median": pmq.regress("y ~ 1", frame, **options | {"tau": 0.5})})
