from functools import partial

import numpy as np
import pytest

import pymc_quantile as pmq
from pymc_quantile import tabulate
from pymc_quantile.data.tables import read_table
from tests.data.forms import FORMS, censored_cells

TABLE = {"g": list("aaabbb"), "x": [1, 1, 2, 1, 3, 3], "cut": [0, 0, 1, 0, 0, 0], "e": [0, -1, 1, -1, -1, -1]}
WEIGHTS = np.array([1, 2, 3, 7, 7, 0])
RNG = np.random.default_rng(0)
PEOPLE = RNG.integers(1500, 4000, 26)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
@pytest.mark.parametrize("form", ["dict", "dask", "polars lazy", "duckdb"])
def test_each_group_has_its_weighted_distribution_at_its_effective_size(form, scale):
    table = FORMS[form](TABLE | {"w": (scale * WEIGHTS).astype(float).tolist()})
    options = {"right_censored": "cut", "entry": "e", "support": range(4), "groups": list("abc")}
    data = tabulate(table, "x", "g", survey_weight="w", **options)
    size = 6**2 / (1 + 4 + 9)
    np.testing.assert_allclose(data.counts, [[0, size / 2, 0, 0], [0, 1, 0, 1], [0] * 4])
    np.testing.assert_allclose(data.entered[0], [0, size / 6, size / 2, 0])
    assert censored_cells(data) == {(0, 2, 3): pytest.approx(size / 2)}
    assert data.n_rows[1] == 2 and data.n_surveyed.tolist() == [3, 2, 0]


def test_counts_repeat_respondents_and_weights_leave_the_support_alone():
    values, repeats = RNG.normal(size=26), RNG.integers(1, 4, 26)
    data = tabulate(values, count=repeats, survey_weight=PEOPLE)
    repeated = tabulate(np.repeat(values, repeats), survey_weight=np.repeat(PEOPLE, repeats))
    np.testing.assert_allclose(data.counts, repeated.counts)
    np.testing.assert_array_equal(data.support, tabulate(values, count=repeats).support)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survey_weight": [1, -1]}, r"`survey_weight` is not a finite number .* row 1 \(-1\)"),
        ({"survey_weight": [1, np.inf]}, r"row 1 \(inf\)"),
        ({"survey_weight": [1, None]}, "missing in 1 row: row 1"),
        ({"survey_weight": [0, 0]}, "positive weight"),
        ({"survey_weight": [1, 2], "noise": lambda reading, true: reading + true}, "cannot be combined"),
        ({"count": [1.5, 2]}, "go to `survey_weight=`"),
    ],
)
def test_bad_weights(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tabulate([1, 2], **options)


@pytest.mark.parametrize(
    "call",
    [
        tabulate,
        pmq.fit,
        pmq.build_model,
        partial(pmq.regress, "y ~ 1"),
        partial(pmq.build_regression, "y ~ 1"),
    ],
)
def test_a_plain_weight_is_refused_with_both_meanings(call):
    with pytest.raises(TypeError, match=r"no keyword `weight`.*`count=`.*`survey_weight=`"):
        call({"y": [1, 2, 3], "n": [10, 20, 30]}, weight="n")


def test_rows_can_be_read_without_being_counted():
    with pytest.warns(UserWarning, match="Dropped 1"):
        rows = read_table(
            ["<2", "3", None], parse_text=True, survey_weight=[1.5, 2, 3], entry=1, drop_missing=True
        )
    assert (rows.lower[:2].tolist(), rows.upper[:2].tolist()) == ([1, 3], [2, 3])
    assert rows.weight.tolist() == [1.5, 2, 0] and rows.is_survey and rows.n_dropped == 1
