import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_quantile.data.tabulate import tabulate
from tests.data.forms import FORMS, assert_same, censored_cells
from tests.shared_data import read_data

SUPPORT = range(13)


def cells(data):
    """The first and last cell of a table's only row."""
    if data.counts.any():
        return (int(data.counts.argmax()),) * 2
    return int(data.censored.first[0]), int(data.censored.last[0])


@given(
    lower=st.integers(-4, 28).map(lambda n: n / 2) | st.just(-np.inf),
    width=st.integers(1, 12).map(lambda n: n / 2) | st.just(np.inf),
    bounds=st.sampled_from(["inclusive", "strict", "(]", "[)"]),
)
def test_a_censored_value_may_be_at_any_point_within_its_bounds(lower, width, bounds):
    upper = max(lower, -2) + width
    inside = [
        point
        for point in SUPPORT
        if (point > lower if bounds in ("strict", "(]") else point >= lower)
        and (point < upper if bounds in ("strict", "[)") else point <= upper)
    ]
    options = {"lower": [lower], "upper": [upper], "bounds": bounds, "support": SUPPORT}
    if len(inside) == 1 and np.isfinite([lower, upper]).all():
        with pytest.raises(ValueError, match="too coarse"):
            tabulate(**options)
    elif inside:
        assert cells(tabulate(**options)) == (inside[0], inside[-1])
    else:
        with pytest.raises(ValueError, match=r"holds no point .* row 0 .* Widen or refine `support`"):
            tabulate(**options)


@pytest.mark.parametrize(
    ("bounds", "interval", "right", "left"),
    [
        ("inclusive", (6, 10), (8, 12), (0, 8)),
        ("strict", (7, 9), (9, 12), (0, 7)),
        ("(]", (7, 10), (9, 12), (0, 8)),
        ("[)", (6, 9), (8, 12), (0, 7)),
    ],
)
def test_kinds_of_bounds(bounds, interval, right, left):
    options = {"bounds": bounds, "support": SUPPORT}
    assert cells(tabulate(lower=[6], upper=[10], **options)) == interval
    assert cells(tabulate([8], right_censored=[True], **options)) == right
    assert cells(tabulate([8], event=[False], **options)) == right
    assert cells(tabulate([8], left_censored=[True], **options)) == left
    assert cells(tabulate(lower=[8], upper=[8], **options)) == (8, 8)


@pytest.mark.parametrize("form", FORMS)
def test_values_flags_and_bounds_mix(form):
    table = {
        "x": [1, 2, 3, None, None, None, None, None],
        "right": ["no", "Yes", "no", None, None, None, None, None],
        "left": [0, 0, 1, 0, 0, 0, 0, 0],
        "lo": [None, None, None, 4.0, 5.0, None, 7.0, 7.5],
        "hi": [None, None, None, 6.0, None, 9.0, 7.0, 8.5],
        "n": [1, 2, 3, 4, 5, 6, 7, 8],
    }
    names = {"right_censored": "right", "left_censored": "left", "lower": "lo", "upper": "hi", "count": "n"}
    data = tabulate(FORMS[form](table), "x", support=SUPPORT, **names)
    assert data.counts.tolist() == [[0, 1, 0, 0, 0, 0, 0, 7, 8, 0, 0, 0, 0]]
    assert censored_cells(data) == {(0, 2, 12): 2, (0, 0, 3): 3, (0, 4, 6): 4, (0, 5, 12): 5, (0, 0, 9): 6}


def test_an_interval_that_reaches_an_end_is_one_sided():
    data = tabulate(lower=[3, 0, -np.inf], upper=[12, 4, np.inf], group=list("aba"), support=SUPPORT)
    right, left, latent = data.censoring()
    assert (right[0, 3], right[0, 0], left[1, 4], len(latent)) == (1, 1, 1, 0)


@pytest.mark.parametrize(
    "flags",
    [[1, 0], [1.0, 0.0], ["YES", " no"], ["True", "FALSE"], ["y", "N"], ["T", "f"], ["1", "0"], [True, "no"]],
)
def test_spellings_of_flags(flags):
    expected = tabulate([1, 2], right_censored=[True, False], support=SUPPORT)
    assert_same(tabulate([1, 2], right_censored=flags, support=SUPPORT), expected)


@pytest.mark.parametrize("argument", ["event", "right_censored", "left_censored"])
@pytest.mark.parametrize("flags", [[1, 2], [2, 2], ["1", "2"]])
def test_what_is_not_a_flag(argument, flags):
    with pytest.raises(ValueError, match=rf"`{argument}` is not a flag .*1 \(.*R's status.*`{argument}="):
        tabulate([1, 2], support=SUPPORT, **{argument: flags})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"lower": [1, 5], "upper": [2, 3]},
            r"`lower` is above `upper` in 1 row: row 1 \(lower 5, upper 3\)",
        ),
        ({"lower": [1, None], "upper": [2, None]}, "missing in 1 row: row 1"),
        ({"lower": [1, np.inf], "upper": [2, np.inf]}, "infinite value in 1 row: row 1"),
        ({"lower": [1, 2]}, "`lower` and `upper` go together"),
        ({"lower": [1], "upper": [2], "right_censored": [1]}, "flag opens a side"),
        ({"value": [5], "lower": [1], "upper": [2]}, "outside the row's own bounds"),
        ({"value": [1, 2], "right_censored": [1, 1], "left_censored": [0, 1]}, "both .* row 1. Mark one"),
        ({"value": [1, 2], "event": [1, 0], "left_censored": [1, 1]}, "both .* row 1. Mark one"),
        ({"value": [1, 2], "event": [1, 1], "right_censored": [0, 1]}, "contradict each other .* row 1"),
        ({"value": [13], "right_censored": [1]}, r"holds no point .*\(at least 13\)"),
    ],
)
def test_bad_censoring(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tabulate(support=SUPPORT, **options)


def test_censored_rows_keep_their_labels():
    frame = pd.DataFrame({"x": [1, None, 2, 3], "alive": [0, 0, 1, 1]})
    options = {"value": "x", "right_censored": "alive", "support": SUPPORT, "drop_missing": True}
    with pytest.warns(UserWarning, match="Dropped"):
        labels = [
            tabulate(table, **options).censored.label.tolist()
            for table in (
                frame.to_dict("list"),
                frame.set_axis(list("pqrs")),
                frame.set_axis(pd.MultiIndex.from_product([["a", "b"], [1, 2]])),
            )
        ]
    assert labels == [[2, 3], ["r", "s"], ["('b', 1)", "('b', 2)"]]


@pytest.mark.parametrize("bounds", ["inclusive", "strict"])
def test_a_chosen_support_leaves_room_beyond_every_bound(bounds):
    right = tabulate([2, 4, 7] + [10] * 7, right_censored=[0] * 3 + [1] * 7, bounds=bounds)
    left = tabulate([0.5, 0.5], left_censored=[1, 1], bounds=bounds)
    assert (right.n_censored.tolist(), left.n_censored.tolist()) == ([7], [2])


def test_narrow_intervals_on_a_chosen_grid_keep_their_place():
    values = np.random.default_rng(1).normal(size=5000)
    data = tabulate(lower=values - 1e-4, upper=values + 1e-4, support=50)
    assert data.binned
    np.testing.assert_array_equal(data.counts, tabulate(values, support=data.support).counts)


def test_rounding_bounds_to_a_coarse_grid_does_not_bias_survival():
    rng = np.random.default_rng(2)
    life, follow_up = rng.exponential(size=(2, 200_000))
    data = tabulate(np.minimum(life, follow_up), event=life < follow_up, support=np.arange(0, 20, 0.2))
    deaths = data.counts[0]
    at_risk = (deaths + np.bincount(data.censored.first - 1, minlength=len(deaths)))[::-1].cumsum()[::-1]
    survival = np.prod(1 - deaths[:6] / at_risk[:6])
    # Rounding the bounds outwards, to the cell that holds them, is off by 0.03.
    assert survival == pytest.approx(np.exp(-1.1), abs=0.005)


@pytest.mark.parametrize("form", FORMS)
def test_censoring_marks_in_text(form):
    table = FORMS[form]({"x": ["<5", "<= 5", ">5", "≥5", "5*", "5+", "5", "−0"]})
    data = tabulate(table, "x", parse_text=True, support=SUPPORT)
    assert censored_cells(data) == {(0, 0, 4): 1, (0, 0, 5): 1, (0, 6, 12): 1, (0, 5, 12): 3}
    assert np.flatnonzero(data.counts).tolist() == [0, 5]
    strict = tabulate(table, "x", parse_text=True, support=SUPPORT, bounds="strict")
    assert censored_cells(strict) == {(0, 0, 4): 1, (0, 0, 5): 1, (0, 6, 12): 3, (0, 5, 12): 1}
    with pytest.raises(ValueError, match=r"Column 'x' .* 6 rows: rows \S+ \('<5'\).*`parse_text=True`"):
        tabulate(table, "x")


@pytest.mark.parametrize("parse_text", [False, True])
@pytest.mark.parametrize("text", ["1,5", "1,500", "1 500", "1_5", "<1,5", "<5*", "5 mg", "-", "1.2.3"])
def test_text_that_is_never_guessed_at(text, parse_text):
    with pytest.raises(ValueError, match=r"Column 'x' .* not a number in 1 row: row 1 "):
        tabulate({"x": ["1", text]}, "x", parse_text=parse_text)


def test_real_censored_tables():
    lung = read_data("lung.csv")
    with pytest.warns(UserWarning, match="Dropped 1 of 228 rows"):
        data = tabulate(lung, "days", "institution", right_censored="censored", drop_missing=True)
    by_institution = lung.groupby("institution")["censored"].sum()
    assert data.groups.tolist() == by_institution.index.tolist()
    assert data.n_censored.tolist() == by_institution.tolist()

    breast = read_data("breast_cosmesis.csv")
    data = tabulate(breast, group="treatment", lower="lower", upper="upper", bounds="(]", support=range(80))
    rows = breast.loc[data.censored.label]
    np.testing.assert_array_equal(data.censored.first, rows["lower"] + 1)
    np.testing.assert_array_equal(data.censored.last, rows["upper"].fillna(79))
    assert data.n_rows.sum() == len(breast)
