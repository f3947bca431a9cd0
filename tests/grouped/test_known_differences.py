"""`fit` says when pooling would shrink away the differences of one grouping column."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from pymc_quantile.grouped.known_differences import warn_if_a_column_matters


def trial(ratio, size=8, seed=0):
    frame = pd.DataFrame({"centre": np.repeat(range(30), 2 * size), "arm": [0, 1] * 30 * size})
    return frame.assign(days=np.random.default_rng(seed).exponential(ratio ** frame["arm"]))


def warns(frame):
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_if_a_column_matters(pmq.tabulate(frame, "days", ["centre", "arm"]), np.array(0.5))
    return bool(caught)


def test_the_warning_gives_a_call_that_works():
    with pytest.warns(UserWarning, match="differ by 'arm'") as caught:
        pmq.fit(trial(1.5), "days", ["centre", "arm"], draws=20, progressbar=False)
    [formula] = re.findall(r'regress\("(.*?)"', " ".join(str(warning.message) for warning in caught))
    assert formula == "days ~ C(arm) + (1|centre)"
    table = pmq.coefficients(pmq.regress(formula, trial(1.5), draws=200, chains=1, random_seed=1))
    assert table.loc["C(arm)[1]", "lower"] < 0.5 * np.log(2) < table.loc["C(arm)[1]", "upper"]


def test_it_is_seldom_wrong():
    assert np.mean([warns(trial(1.5, seed=seed)) for seed in range(40)]) > 0.75
    assert np.mean([warns(trial(1.0, seed=seed)) for seed in range(60)]) < 0.1
    assert not warns(trial(1.5, size=1000))
