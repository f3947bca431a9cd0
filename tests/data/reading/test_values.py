"""Values as people have them, and advice that can be followed."""

import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from pymc_quantile import tabulate
from tests.data.forms import FORMS, LAZY, assert_same, censored_cells

WORDS = [
    "ND",
    "n.d.",
    "N/D",
    "<LOD",
    "< loq",
    "BDL",
    "b.d.l.",
    "Not Detected",
    "non-detect",
    "<DL",
    "below limit",
]
LEVELS = ["never", "rarely", "sometimes", "often", "always"]


def refusal(*args, **options):
    with pytest.raises(ValueError) as error:
        tabulate(*args, **options)
    return str(error.value)


@pytest.mark.parametrize("form", FORMS)
def test_words_blanks_and_zeros_take_their_limit(form):
    table = {"x": ["ND", "", "0", "0", "<2", "3", "7"], "low": [0, 1, 1, 0, 0, 1, 0]}
    table["lod"] = [4, 5, 6, None, 9, 9, None]
    options = {"left_censored": "low", "parse_text": True, "support": range(10)}
    data = tabulate(FORMS[form](table), "x", limit="lod", **options)
    assert censored_cells(data) == {(0, 0, last): 1 for last in (4, 5, 1)} | {(0, 0, 3): 2}
    assert np.flatnonzero(data.counts).tolist() == [0, 7]
    assert (
        censored_cells(tabulate(FORMS[form](table), "x", limit=4, bounds="inclusive", **options))[0, 0, 4]
        == 3
    )


@pytest.mark.parametrize("word", WORDS)
def test_a_word_is_a_non_detect_and_never_missing(word):
    assert_same(
        tabulate(["1.2", word], limit=0.5), tabulate([1.2, 0.5], left_censored=[0, 1], bounds="strict")
    )
    message = refusal(["1.2", word], drop_missing=True)
    assert "`limit=`" in message and "drop_missing" not in message and "empty" not in message


def test_a_flagged_blank_needs_a_limit():
    options = {"value": [0.8, None, None], "left_censored": [0, 1, 1], "drop_missing": True}
    assert re.search("no detection limit in 2 rows.*`limit=`", refusal(**options))
    assert re.search("no detection limit in 1 row: row 2", refusal(**options, limit=[1, 1, None]))


def test_advice_on_a_blank_comes_to_dropping_last():
    assert re.search("non-detect is not missing.*`limit=`.*drop_missing", refusal([1, None]))


def test_left_censoring_at_zero_is_refused_unless_values_are_negative():
    assert re.search(
        "below zero in 1 row: row 0.*`limit=`.*`limit=0`", refusal([0, 0.4], left_censored=[1, 0])
    )
    assert tabulate([0, 0.4], left_censored=[1, 0], limit=0).support[0] < 0
    assert re.search("below zero in 1 row.*`-inf`", refusal(lower=[None, 0], upper=[0, 5]))
    assert tabulate(lower=[-np.inf, 0], upper=[0, 5]).support[0] < 0
    assert tabulate(lower=[None, 0], upper=[0, 5], bounds="[)").support[0] < 0
    with warnings.catch_warnings(action="error"):
        tabulate([0, -0.4], left_censored=[1, 0])
        assert tabulate([0, 0.4], left_censored=[1, 0], limit=0.1).support[0] == 0


def test_below_the_first_step_is_not_an_exact_zero():
    data = tabulate(["<1", "1", "2", "5"], parse_text=True)
    assert data.n_censored.item() == 1 and data.support[data.censored.last[0]] < 1


@pytest.mark.parametrize("form", ["dict", *LAZY])
@pytest.mark.parametrize(
    ("argument", "hint"), [("lower", "entry="), ("upper", "right_censored="), ("limit", "flag")]
)
def test_bounds_that_no_row_uses_are_refused(form, argument, hint):
    table = {"x": [5, 6, 7], "lower": [1, 2, 3], "upper": [9, 9, 9], "limit": [1, 1, 1], "low": [0, 0, 1]}
    with pytest.raises(ValueError, match=f"`{argument}` has no effect.*{hint}"):
        tabulate(FORMS[form](table), "x", **{argument: argument})
    with warnings.catch_warnings(action="error"):
        flag = {"left_censored": "low"} if argument == "limit" else {}
        tabulate(FORMS[form](table | {"x": [5, 6, None]}), "x", **{argument: argument}, **flag)


@pytest.mark.parametrize(
    ("text", "marks", "number"),
    [
        ("0,5", {"decimal": ","}, 0.5),
        ("-,5e1", {"decimal": ","}, -5),
        ("1.234,5", {"decimal": ",", "thousands": "."}, 1234.5),
        ("1,234,567.5", {"thousands": ","}, 1234567.5),
        ("12,34,567", {"thousands": ","}, 1234567),
        ("1\u202f234,5", {"decimal": ",", "thousands": " "}, 1234.5),
        ("1’234.5", {"thousands": "'"}, 1234.5),
    ],
)
def test_marks_in_numbers_are_read_as_the_refusal_advises(text, marks, number):
    assert_same(tabulate([text, "7"], **marks), tabulate([number, 7]))
    assert_same(tabulate([f"< {text}"], parse_text=True, **marks), tabulate([f"<{number}"], parse_text=True))
    assert ", ".join(f"{name}={mark!r}" for name, mark in marks.items()) in refusal([text])


@pytest.mark.parametrize(
    ("text", "marks", "advice"),
    [
        ("1.5", {"decimal": ","}, "one way"),
        ("1.5", {"decimal": ",", "thousands": "."}, "one way"),
        ("0,500", {"thousands": ","}, "decimal=','"),
        ("1,500", {}, "decimal=','.*thousands=','"),
        ("5-10", {}, "`lower=` and `upper=`"),
        ("5 mg", {}, "one unit"),
        ("often", {}, "ordered=True"),
        ("1", {"thousands": "."}, "both '.'"),
        ("1", {"decimal": "comma"}, "one mark"),
    ],
)
def test_text_that_does_not_fit_the_marks(text, marks, advice):
    assert re.search(advice, refusal([text], **marks))


@pytest.mark.parametrize("form", ["dict", *LAZY])
@pytest.mark.parametrize("codes", [[1, 2, 0], [1, 2, 3], [0, 2, 2], [1, -1, 1], ["dead", "alive", "dead"]])
def test_only_codes_1_and_2_are_taken_for_r_status(form, codes):
    message = refusal(FORMS[form]({"x": [1, 2, 3], "status": codes}), "x", event="status")
    assert "R's" not in message and "\n" not in message
    assert f"It holds {', '.join(sorted(map(repr, set(codes))))}," in message


def test_advice_to_compare_minds_empty_codes():
    assert re.search("status == 2`. That makes empty entries false", refusal([1, 2, 3], event=[1, 2, None]))


def test_ordered_categories_are_their_own_support():
    answers = ["always", "rarely", "always"]
    frame = pd.DataFrame({"x": pd.Categorical(answers, LEVELS, ordered=True)})
    polars = pl.DataFrame({"x": pl.Series(answers, dtype=pl.Enum(LEVELS))})
    for table in (frame, polars, polars.lazy(), pa.table(frame), LAZY["dask"](frame)):
        data = tabulate(table, "x")
        assert data.support_names == tuple(LEVELS) and not data.binned
        assert data.support.tolist() == [0, 1, 2, 3, 4] and data.counts.tolist() == [[0, 1, 0, 0, 2]]
    assert censored_cells(tabulate(frame, "x", right_censored=[0, 1, 0])) == {(0, 1, 4): 1}
    with pytest.raises(TypeError, match="Leave `support` out"):
        tabulate(frame, "x", support=range(9))
    assert "the same throughout" in refusal(frame, lower="x", upper=[4, 4, 4])


def test_ordered_numbers_keep_their_values_and_levels():
    stars = pd.Categorical([10, 50, 50], [10, 20, 50], ordered=True)
    assert tabulate(stars).support.tolist() == [10, 20, 50]
    assert tabulate(stars, support=range(60)).counts[0, 50] == 2


@pytest.mark.parametrize(
    "twin", ["North\u00a0Wing", "North  Wing", "North Wing\u200b", "\ufeffNorth Wing", "No\xadrth Wing"]
)
def test_labels_that_look_the_same_warn(twin):
    for group in (["North Wing", twin], [["North Wing", twin], [1, 2]]):
        with pytest.warns(UserWarning, match="invisible characters"):
            assert len(tabulate([1, 2], group=group).groups) == 2


@pytest.mark.parametrize("digits", [2, 12])
@pytest.mark.parametrize(("n_rows", "n_tied"), [(3000, 300), (3000, 15), (50_000, 600), (50_000, 60)])
def test_a_heavily_tied_value_has_a_cell_of_its_own(digits, n_rows, n_tied):
    wages = np.random.default_rng(0).lognormal(np.log(712), 0.5, n_rows).round(digits)
    data = tabulate(np.r_[wages, [712.25] * n_tied, [713.0] * n_tied])
    assert data.binned
    for heap in (712.25, 713):
        assert (
            n_tied
            <= data.counts[0, data.support == heap].item()
            <= n_tied + n_rows // 4000 + np.sum(wages == heap)
        )
