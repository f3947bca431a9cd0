import warnings

import numpy as np
import pytest

from pymc_quantile import tabulate
from pymc_quantile.data.row_table import read_table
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
    data = tabulate(values, weight=repeats, survey_weight=PEOPLE)
    repeated = tabulate(np.repeat(values, repeats), survey_weight=np.repeat(PEOPLE, repeats))
    np.testing.assert_allclose(data.counts, repeated.counts)
    np.testing.assert_array_equal(data.support, tabulate(values, weight=repeats).support)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survey_weight": [1, -1]}, r"`survey_weight` is not a finite number .* row 1 \(-1\)"),
        ({"survey_weight": [1, np.inf]}, r"row 1 \(inf\)"),
        ({"survey_weight": [1, None]}, "missing in 1 row: row 1"),
        ({"survey_weight": [0, 0]}, "positive weight"),
        ({"survey_weight": [1, 2], "noise": lambda reading, true: reading + true}, "cannot be combined"),
        ({"weight": [1.5, 2]}, "go to `survey_weight=`"),
    ],
)
def test_bad_weights(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tabulate([1, 2], **options)


@pytest.mark.parametrize(
    "rows",
    [
        {"value": RNG.integers(20, 70, 26)},
        {"value": RNG.lognormal(size=26)},
        {"value": RNG.integers(1, 6, 26), "group": np.arange(26) % 2},
        {"lower": np.arange(26) % 4 * 10, "upper": np.arange(26) % 4 * 10 + 10},
    ],
)
def test_counts_that_look_like_survey_weights_warn(rows):
    with pytest.warns(UserWarning, match="26 rows count as .* `survey_weight=`"):
        tabulate(**rows, weight=PEOPLE)


@pytest.mark.parametrize(
    "table",
    [
        {"value": np.arange(26), "weight": PEOPLE},
        {"value": np.arange(26) % 13, "group": np.arange(26) // 13, "weight": PEOPLE},
        {"lower": np.arange(26), "upper": np.arange(26) + 1, "weight": PEOPLE},
        {"value": np.arange(26) ** 2, "weight": 20 * 2 ** np.arange(26)},
        {"value": np.arange(26) % 5, "weight": np.arange(26) ** 3},
    ],
)
def test_tables_of_counts_do_not_warn(table):
    with warnings.catch_warnings(action="error"):
        tabulate(**table)


def test_rows_can_be_read_without_being_counted():
    with pytest.warns(UserWarning, match="Dropped 1"):
        rows = read_table(
            ["<2", "3", None], parse_text=True, survey_weight=[1.5, 2, 3], entry=1, drop_missing=True
        )
    assert (rows.lower[:2].tolist(), rows.upper[:2].tolist()) == ([1, 3], [2, 3])
    assert rows.weight.tolist() == [1.5, 2, 0] and rows.is_survey and rows.n_dropped == 1
