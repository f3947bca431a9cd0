import numpy as np
import pandas as pd
import pytest

from pymc_quantile import tabulate
from tests.data.forms import FORMS, assert_same

TABLE = {"g": list("aabbb"), "x": [3, 5, 4, 6, 2], "e": [-1.0, 2.0, 3.5, 0.0, 1.0], "died": [1, 0, 1, 1, 1]}


def survival(data):
    """The product-limit curve of a table's only group."""
    deaths, rows = data.counts[0], data.censored
    leaving = deaths + np.bincount(rows.first - 1, rows.weight, len(deaths))
    later = data.entered[0].sum() - data.entered[0].cumsum()
    return np.cumprod(1 - deaths / np.maximum(leaving[::-1].cumsum()[::-1] - later, 1))


@pytest.mark.parametrize("form", FORMS)
def test_a_row_enters_at_the_first_point_above_its_entry(form):
    data = tabulate(FORMS[form](TABLE), "x", "g", entry="e", event="died", support=range(7))
    assert data.entered.tolist() == [[0, 0, 0, 1, 0, 0, 0], [0, 1, 1, 0, 1, 0, 0]]
    assert data.n_rows.tolist() == [2, 3]


@pytest.mark.parametrize("entry", [0, -np.inf, [0, -5, 0]])
def test_an_entry_at_the_start_is_no_truncation(entry):
    assert_same(tabulate([0.7, 2.2, 9.13], entry=entry), tabulate([0.7, 2.2, 9.13]))


def test_an_entry_of_zero_truncates_if_others_are_zero():
    assert tabulate([0, 1, 2, 3], entry=[-1, 0, 0, -1]).entered[0, 1] == 2


def test_an_interval_starts_no_earlier_than_its_entry():
    data = tabulate(lower=[0, None, 4], upper=[6, 6, None], entry=[2, 3, 4], support=range(9))
    assert data.censored.first.tolist() == [3, 4, 5]


def test_entries_may_be_durations():
    days = {"x": pd.to_timedelta([3, 5], unit="D"), "e": pd.to_timedelta([36, 96], unit="h")}
    assert tabulate(days, "x", entry="e", support=range(6), unit="days").entered.tolist() == [
        [0, 0, 1, 0, 0, 1]
    ]
    with pytest.raises(TypeError, match="plain numbers in `entry`"):
        tabulate(days, "x", entry=[1, 2])


@pytest.mark.parametrize(
    "options",
    [
        {"value": [5, 3]},
        {"value": [5, 2]},
        {"value": [5, 3], "event": [1, 0]},
        {"value": [5, 3], "left_censored": [0, 1]},
        {"lower": [5, 1], "upper": [6, 3]},
        {"lower": [5, 1], "upper": [6, None]},
    ],
)
def test_an_entry_at_or_after_its_value_is_refused(options):
    with pytest.raises(ValueError, match=r"`entry` is at or after the value in 1 row: row 1 \(.*entry 3\)"):
        tabulate(**options, entry=[3, 3], drop_missing=True)


def test_a_missing_entry_is_not_guessed_at():
    with pytest.raises(ValueError, match=r"entry in `entry` is missing in 1 row: row 1.*from the start"):
        tabulate([4, 5], entry=[1, None])


@pytest.mark.parametrize("is_common", [False, True])
def test_rounding_to_a_grid_leaves_survival_as_it_is(is_common):
    rng = np.random.default_rng(0)
    entry = np.full(100_000, 0.521) if is_common else 0.521 + rng.random(100_000)
    life, follow_up = entry + rng.exponential(size=(2, len(entry)))
    support = np.arange(0, 20, 0.05)
    data = tabulate(np.minimum(life, follow_up), event=life < follow_up, entry=entry, support=support)
    # The standard error is 0.004. An entry just after a point must not leave only the dying at risk there.
    assert survival(data)[30] == pytest.approx(np.exp(0.521 - 1.525), abs=0.012)
