import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from pymc_quantile.data.tabulate import tabulate
from tests.data.forms import FORMS, IN_MEMORY, assert_same

TABLE = {"site": ["a", "b", "a"], "delay": [1, 2, 3]}
GAPS = {
    "site": ["a", None, "b", "c", "a", " ", "b", "b"],
    "x": [1.0, 2.0, None, np.inf, 2.0, 1.0, 3.0, 1.0],
    "flag": [False, False, False, False, None, False, True, False],
    "n": [1, 1, 1, 1, 1, 1, 2, None],
}
GAP_OPTIONS = {"right_censored": "flag", "count": "n", "support": range(5)}


@pytest.mark.parametrize("form", [form for form in FORMS if form != "pandas odd index"])
def test_missing_entries_are_named(form):
    with pytest.raises(ValueError, match="drop_missing=True") as error:
        tabulate(FORMS[form](GAPS), "x", "site", **GAP_OPTIONS)
    assert [line.split(" Fill")[0] for line in str(error.value).splitlines()] == [
        "The label in column 'site' (`group`) is missing in 2 rows: rows 1, 5.",
        "The value in column 'x' (`value`) is missing in 1 row: row 2.",
        "The value in column 'x' (`value`) is infinite in 1 row: row 3.",
        "The flag in column 'flag' (`right_censored`) is missing in 1 row: row 4.",
        "The number in column 'n' (`count`) is missing in 1 row: row 7.",
    ]


@pytest.mark.parametrize("form", FORMS)
def test_missing_entries_are_dropped_with_a_count(form):
    with pytest.warns(UserWarning, match="Dropped 6 of 8 rows"):
        data = tabulate(FORMS[form](GAPS), "x", "site", drop_missing=True, **GAP_OPTIONS)
    assert data.n_dropped == 6
    assert data.groups.tolist() == ["a", "b"]
    assert data.n_rows.tolist() == [1, 2]


def test_dropping_does_not_hide_other_faults():
    with pytest.raises(ValueError, match=r"not a number in 1 row: row 1 \('1,5'\)"):
        tabulate(["1", "1,5", None], drop_missing=True)


def test_dropping_nothing_is_silent(recwarn):
    assert_same(tabulate(TABLE, "delay", drop_missing=True), tabulate(TABLE, "delay"))
    assert not recwarn


def test_rows_are_named_by_the_pandas_index():
    with pytest.raises(ValueError, match="missing in 1 row: row 'Tue'"):
        tabulate(pd.Series([1, None], index=["Mon", "Tue"]))


def test_masked_entries_are_missing():
    with pytest.raises(ValueError, match="missing in 1 row: row 1"):
        tabulate(np.ma.array([1, -999, 3], mask=[0, 1, 0]))


@pytest.mark.parametrize("form", FORMS)
def test_values_beyond_the_support_are_counted_and_shown(form):
    table = FORMS[form]({"x": [-1, 2, 11, 12, 13, 14, 15, 16]})
    with pytest.raises(
        ValueError, match=r"outside the support \(0 to 9\) in 7 rows: .*\(-1\), .*\(11\).* 2 more"
    ):
        tabulate(table, "x", support=range(10))


@pytest.mark.parametrize("form", FORMS)
def test_a_misspelt_column(form):
    with pytest.raises(ValueError, match=r"`value`: the table has no column 'Dealy'. Did you mean 'delay'\?"):
        tabulate(FORMS[form](TABLE), "Dealy")
    with pytest.raises(KeyError, match=r"`group`: .* no column 'sight'. Did you mean 'site'\?"):
        tabulate(FORMS[form](TABLE), "delay", ["delay", "sight"])


@pytest.mark.parametrize("form", [form for form in FORMS if form != "records"])
def test_an_empty_table(form):
    with pytest.raises(ValueError, match="The table is empty"):
        tabulate(FORMS[form]({"x": [], "g": []}), "x", "g")


@pytest.mark.parametrize("form", FORMS)
def test_dates_are_not_values(form):
    with pytest.raises(ValueError, match=r"Column 'x' .* a date .* Subtract a start"):
        tabulate(FORMS[form]({"x": [dt.datetime(2020, 1, 1), dt.datetime(2020, 1, 2)]}), "x")


@pytest.mark.parametrize(
    "values",
    [
        [1, 2**53 + 1],
        [1, 2**53 + 1, None],
        [1, 10**400],
        ["1", str(2**53 + 1)],
        np.array([1, 2**64 - 1], np.uint64),
        pd.array([1, 2**53 + 1, None]),
        pl.Series([1, 2**53 + 1, None]),
        pl.Series([1, 2**53 + 1], dtype=pl.Int128),
        pa.array([1, -(2**53) - 1, None]),
    ],
)
def test_integers_that_floats_cannot_hold(values):
    with pytest.raises(ValueError, match=r"too large for a float .* row 1 .* Subtract an origin"):
        tabulate(values)


@pytest.mark.parametrize("form", IN_MEMORY)
def test_mismatched_lengths(form):
    with pytest.raises(ValueError, match=r"`count` has 2 rows, but .* has 3"):
        tabulate(IN_MEMORY[form](TABLE), "delay", count=[1, 1])


def test_a_reordered_series_is_not_paired_by_position():
    frame = pd.DataFrame(TABLE)
    with pytest.raises(ValueError, match="another order"):
        tabulate(frame.sort_values("site"), "delay", frame["site"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"support": [1, 3, 2]}, r"not sorted at support\[1\] = 3"),
        ({"support": [1, 2, 2, 3]}, r"repeats support\[1\] = 2"),
        ({"support": [1, 2, np.inf]}, r"finite .* support\[2\] is inf"),
        ({"support": [1, np.nan, 3]}, r"support\[1\] is nan"),
        ({"support": ["low", "high"]}, r"support\[0\] is 'low'"),
        ({"support": [1, 2**53 + 1]}, r"holds exactly, but support\[1\]"),
        ({"support": []}, "`support` is empty"),
        ({"support": [[1, 2], [3, 4]]}, "`support`"),
        ({"support": np.ones((2, 2))}, "`support`"),
        ({"support": 1}, "`support` must be"),
        ({"support": 2.5}, "`support` must be"),
        ({"support": "auto"}, "`support` must be"),
        ({"support": {1, 2, 3}}, "`support` must be"),
        ({"count": [1, -1, 1]}, r"`count` is not a count in 1 row: row 1 \(-1\)"),
        ({"count": [1, 0.5, np.inf]}, r"`count` is not a count in 2 rows: rows 1 \(0.5\), 2 \(inf\)"),
        ({"count": [2**52] * 3}, "`count` adds up"),
        ({"count": [0, 0, 0]}, "positive weight"),
        ({"count": 2.0}, "`count` must be a column's name or"),
        ({"right_censored": True}, "`right_censored` must be a column's name or"),
        ({"group": ["a", "b", "c", "d"]}, "`group` has 4 rows"),
        ({"group": np.ones((3, 2))}, r"`group` .* shape \(3, 2\)"),
        ({"groups": ["a", "b"]}, "`group=` must also say"),
        ({"group": "site", "groups": "site"}, "To name a column, use `group=`"),
        ({"bounds": "open"}, "`bounds` must be one of 'inclusive', 'strict'"),
        ({"drop_missing": "no"}, "`drop_missing` must be True or False"),
        ({"unit": 7}, "`unit` must be text"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tabulate(TABLE, "delay", **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "Say where the values are"),
        ((TABLE,), "`value=` .* columns are: 'site', 'delay'"),
        (("delays.csv", "delay"), "Read a file first"),
        (([1, 2], "delay"), "not a table"),
        ((None, "delay"), "there is no table"),
        (([],), "The table is empty"),
        (({}, "delay"), "The table is empty"),
        ((pd.DataFrame(), "delay"), "The table is empty"),
        (([[1, 2], [3, 4]],), "single entry"),
        (([1j],), "not a number"),
        ((pd.DataFrame([[1, 2]], columns=["x", "x"]), "x"), "several columns called 'x'"),
        ((pd.DataFrame({"site;delay": ["a;1"]}), "delay"), "wrong separator"),
        ((pd.DataFrame(columns=["Report", "Unnamed: 1"]), "delay"), "header may not be on the first line"),
    ],
)
def test_bad_tables(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tabulate(*arguments)


def test_nothing_is_left_after_dropping():
    with pytest.raises(ValueError, match="empty once incomplete rows are dropped"):
        tabulate([None, np.nan], group=["a", None], drop_missing=True)
