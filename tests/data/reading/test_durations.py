import datetime as dt

import duckdb
import numpy as np
import pandas as pd
import pytest

from pymc_quantile.data.tabulate import tabulate
from tests.data.forms import FORMS, censored_cells

DAYS = [3, 8, 15, 40]
STAYS = [dt.timedelta(days=days) for days in DAYS]


@pytest.mark.parametrize("form", FORMS)
def test_durations_carry_their_unit(form):
    with pytest.warns(UserWarning, match="Dropped 1 of 5"):
        data = tabulate(FORMS[form]({"stay": [*STAYS, None]}), "stay", drop_missing=True)
    assert data.unit == "days"
    np.testing.assert_array_equal(data.support, tabulate(DAYS).support)
    assert data.support[data.counts[0] > 0].tolist() == DAYS


@pytest.mark.parametrize("resolution", ["D", "s", "ms", "us", "ns"])
def test_the_resolution_does_not_matter(resolution):
    data = tabulate(np.array(DAYS, "m8[D]").astype(f"m8[{resolution}]"), unit="h")
    assert data.unit == "hours"
    assert data.support[data.counts[0] > 0].tolist() == [72, 192, 360, 960]


def test_the_unit_suits_the_typical_duration():
    assert tabulate(pd.to_timedelta(["0s", "12ms", "30ms", "2 days"])).unit == "milliseconds"


def test_a_support_for_durations():
    for options in ({"support": pd.to_timedelta(range(41), unit="D")}, {"support": range(41), "unit": "day"}):
        data = tabulate(STAYS, **options)
        assert (data.unit, data.binned) == ("days", False)
        assert data.support.tolist() == list(range(41))
        assert np.flatnonzero(data.counts).tolist() == DAYS


def test_durations_as_bounds():
    data = tabulate(lower=STAYS[:2], upper=[STAYS[1], None], support=range(10), unit="days")
    assert censored_cells(data) == {(0, 3, 8): 1, (0, 8, 9): 1}


def test_a_unit_for_plain_numbers_is_a_label():
    data = tabulate([1, 2], support=[1, 2], unit="mg/L")
    assert (data.unit, data.support.tolist()) == ("mg/L", [1, 2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"value": STAYS, "support": range(50)}, "durations in the values .* `unit='days'`"),
        ({"value": DAYS, "support": STAYS}, "durations in `support` .* `unit='days'`"),
        ({"value": STAYS, "unit": "months"}, "`unit` for durations must be one of"),
        ({"lower": DAYS, "upper": STAYS}, "durations in `upper` but plain numbers in `lower`"),
        ({"value": [STAYS[0], 5.0]}, "row 1"),
        ({"value": DAYS, "count": STAYS}, "`count` is not a count"),
    ],
)
def test_durations_and_numbers_do_not_mix_in_silence(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tabulate(**options)


def test_months_have_no_fixed_length():
    with pytest.raises(ValueError, match="`value` holds intervals of months"):
        tabulate(duckdb.connect().sql("select interval 1 month as stay"), "stay")
