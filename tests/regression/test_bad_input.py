"""Each mistake gets an error that names it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_quantile as pmq
from tests.regression.tables import patients, regress

FRAME = patients().assign(
    twice=lambda frame: 2 * frame["x"],
    gappy=lambda frame: frame["x"].mask(frame.index == 7),
    site=lambda frame: frame["centre"].mask(frame.index == 3),
    low=lambda frame: frame["y"].mask(frame.index == 5, 0),
    day=pd.date_range("2020-01-01", periods=240),
    one="same",
    five=5.0,
    tau=np.arange(240),
)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ amr", {}, "no column 'amr'. Did you mean 'arm'"),
        ("yy ~ arm", {}, "no column 'yy'"),
        ("y ~ gappy", {}, "'gappy' of the formula is missing in 1 row: row 7.*drop_missing"),
        ("y ~ (1|site)", {}, "'site' of the formula is missing in 1 row: row 3"),
        ("y ~ x + arm + twice", {}, "collinear: `twice` is a combination of `x`,"),
        ("y ~ five", {}, "collinear: `five` is a combination of `Intercept`"),
        ("y ~ one", {}, "`one` has only the category 'same'"),
        ("y ~ (1|one)", {}, "`one` has only one group"),
        ("low ~ x", {"link": "log"}, "at or below zero in 1 row: row 5"),
        ("y ~ np.log(low)", {}, "`np.log\\(low\\)` is not finite where low = 0"),
        ("y ~ x arm", {}, "`arm` is out of place"),
        ("y ~ x, arm", {}, "`,` is out of place"),
        ("y ~ x + 1|centre", {}, "`\\|` is out of place"),
        ("y ~ x > 0.5", {}, "`>` is out of place"),
        ("y ~ x + arm)", {}, "`\\)` is out of place"),
        ("y ~ x + x**2", {}, "`\\*\\*` changes no term"),
        ("y ~ x*x", {}, "`\\*` changes no term"),
        ("y ~ x + x:x", {}, "`:` changes no term"),
        ("y ~ x - 70", {}, "`-` changes no term"),
        ("y ~ x + (x - twice|centre)", {}, "`-` changes no term"),
        ("y ~ arm:I(0.2 < x < 1)", {}, "cannot be chained"),
        ("y ~ I((x - 2)**2) + I(x - 2**2)", {}, "Two terms are both called"),
        ("y ~ arm[old]", {}, "I\\(arm == 'old'\\)"),
        ("y ~ x", {"q": 0.9}, "The level is `tau`"),
        ("y ~ (1|I(x > 0.5))", {}, "the groups must be a column"),
        ("y ~ 0 + (1|centre)", {}, "needs an intercept"),
        ("y ~ (1|day)", {}, "Each group of `day` has one row"),
        ("y ~ tau", {}, "Rename"),
        ("y ~ y + x", {}, "both sides"),
        ("np.log(y) ~ x", {}, 'link="log"'),
        ("y + x", {}, "needs a `~`"),
        ("~ x", {}, "column of values"),
        ("five ~ x", {}, "All the values are the same"),
        ("y ~ x", {"link": "logit"}, "`link` must be"),
        ("y ~ x", {"tau": 90}, "tau=0.9"),
        ("y ~ x", {"group": "centre"}, "\\(1\\|column\\)"),
        ("y ~ x", {"evnt": "x"}, "Did you mean `event`"),
        ("y ~ x", {"support": 100}, "Leave out `support`"),
        ("y ~ x", {"priors": {"z": pm.Normal.dist()}}, "names 'z'.*Intercept, x"),
        ("y ~ x", {"priors": {"x": 3}}, "must be a PyMC distribution"),
        ("y ~ (1|centre)", {"priors": {"1|centre": pm.Normal.dist()}}, "must be positive"),
        ("y ~ x", {"draws": 10**9}, "memory limit"),
    ],
)
def test_the_error_names_the_mistake(formula, options, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        regress(formula, FRAME, **options)


def test_a_level_beyond_the_tables_rows_is_warned_of():
    with pytest.warns(UserWarning, match="240 rows are too few to show the 0.999 quantile") as seen:
        regress("y ~ x", FRAME, [0.98, 0.999], draws=20)
    assert sum("too few" in str(warning.message) for warning in seen) == 1


def test_rows_are_dropped_only_on_request_and_with_a_count():
    with pytest.warns(UserWarning, match="Dropped 2 of 240 rows"):
        idata = regress("y ~ gappy + (1|site)", FRAME, drop_missing=True, draws=20)
    table = pmq.summary(idata)
    assert (table["rows"].sum(), table.attrs["n_dropped"]) == (238, 2)


def test_other_results_are_refused():
    with pytest.raises(ValueError, match="not the result of `regress`"):
        pmq.coefficients(pmq.fit([1, 2, 3], draws=10, progressbar=False))
