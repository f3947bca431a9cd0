from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_quantile as pmq
from pymc_quantile.data.tabulation import CensoredRows
from pymc_quantile.idata.record import add_record_to_model, build_result, read_record, write_record
from tests.data.forms import FORMS

DOSES = ["low", "mid", "high"]
FRAME = pd.DataFrame(
    {
        "dose": pd.Categorical(["high", "low", "low", "high"], DOSES, ordered=True),
        "week": [10, 2, 10, 10],
        "site": ["a, b", "c", "c", "a, b"],
        "height": [7.5, 1.5, 1.5, 7.5],
        "x": [1, 2, 3, 4],
    }
)
COLUMNS = {
    "floats": [2.0, 1.0, 3.0],
    "flags": [True, False, True],
    "text": ["b", "Å", "10"],
    "dates": pd.to_datetime(["2024-03-01", "2024-01-01", "2024-02-01"]),
    "zoned": pd.date_range("2024-03-30", periods=3, tz="Europe/Paris"),
    "durations": pd.to_timedelta([3, 1, 2], unit="h"),
    "months": pd.period_range("2024-11", periods=3, freq="M"),
    "bands": pd.cut([15, 2, 7], [0, 5, 10, 20]),
    "unordered": pd.Categorical(["z", "a", "m"], ["m", "z", "a"]),
}


def recorded(data):
    k = np.zeros((1, 2, len(data.groups)), int)
    idata = build_result({"k": k}, coords=data.coords, dims={"k": [data.group_dim]})
    write_record(idata, data, tau=0.5, alpha=np.ones(len(data.support)))
    return idata


def test_columns_keep_their_own_type_and_order():
    data = pmq.tabulate(FRAME, "x", ["dose", "week"])
    assert data.groups.tolist() == ["low, 2", "low, 10", "high, 10"]
    assert data.group_columns.to_dict("list") == {"dose": ["low", "low", "high"], "week": [2, 10, 10]}
    assert data.categories("dose").tolist() == ["low", "high"]
    assert data.codes("dose").tolist() == [0, 0, 1]
    assert data.codes("week").tolist() == [0, 1, 1]
    with pytest.raises(KeyError, match="Did you mean 'dose'"):
        data.codes("doses")


def test_categories_of_other_libraries_keep_their_order():
    pl, pa, dd = (pytest.importorskip(name) for name in ("polars", "pyarrow", "dask.dataframe"))
    polars = pl.DataFrame({"dose": pl.Series(list(FRAME["dose"]), dtype=pl.Enum(DOSES)), "x": [1, 2, 3, 4]})
    for frame in (polars, polars.lazy(), pa.table(FRAME), dd.from_pandas(FRAME, npartitions=2)):
        assert pmq.tabulate(frame, "x", "dose").categories("dose").tolist() == ["low", "high"]


def test_groups_named_by_their_labels_get_columns_too():
    data = pmq.tabulate(FRAME, "x", ["site", "week"], groups=["c, 10", '"a, b", 2', '"a, b", 10', "c, 2"])
    assert data.group_columns.to_dict("list") == {"site": ["c", "a, b", "a, b", "c"], "week": [10, 2, 10, 2]}


def test_labels_alone_give_numbered_columns():
    data = pmq.tabulate(FRAME, "x", ["site", "week", "height"])
    found = replace(data, grouping=None).group_columns
    pd.testing.assert_frame_equal(
        found, data.group_columns.set_axis(["group_0", "group_1", "group_2"], axis=1)
    )


@pytest.mark.parametrize("form", FORMS)
def test_align(form):
    data = pmq.tabulate(FRAME, "x", "site", groups=["c", "a, b"])
    frame = FORMS[form](FRAME.drop(columns="dose").to_dict("list"))
    assert data.align(frame, "height").tolist() == [1.5, 7.5]
    assert data.take([1]).align(frame, ["height", "week"]).tolist() == [[7.5, 10]]
    with pytest.raises(ValueError, match="'week' is not constant within 1 group: 'c' has 2, 10"):
        data.align(frame, "week")


def test_align_takes_a_table_of_groups_and_needs_them_all():
    data = pmq.tabulate(FRAME, "x", "week")
    weeks = pd.DataFrame({"week": [10.0, 3.0, 2.0], "rain": [5, 6, 7]})
    assert data.align(weeks.set_index("week"), "rain").tolist() == [7, 5]
    assert data.align(weeks.rename(columns={"week": "w"}), "rain", group="w").tolist() == [7, 5]
    with pytest.raises(ValueError, match="no value for 1 group: '2'"):
        data.align(weeks[:2], "rain")


@pytest.mark.parametrize("names", [list(COLUMNS), *([name] for name in COLUMNS)], ids="+".join)
def test_columns_survive_a_file_and_a_selection(names, tmp_path):
    frame = pd.DataFrame({**COLUMNS, "x": [1, 2, 3]})
    data = pmq.tabulate(frame, "x", names)
    assert [dtype.kind for dtype in data.grouping.dtypes] == [dtype.kind for dtype in frame[names].dtypes]
    recorded(data).to_netcdf(str(tmp_path / "saved.nc"))
    idata = az.from_netcdf(str(tmp_path / "saved.nc"))
    for positions in ([1, 0], 1):
        found = read_record(idata.isel(**{data.group_dim: positions})).data
        expected = data.take(np.atleast_1d(positions))
        assert found.grouping.to_dict("list") == expected.grouping.to_dict("list")
        assert all(found.codes(name).tolist() == expected.codes(name).tolist() for name in names)


def test_entries_weights_and_names_travel_through_files_and_models(tmp_path):
    plain = pmq.tabulate(FRAME, "x", ["dose", "week"], support=[1, 2, 3, 4]).take([2, 0, 1])
    rows = CensoredRows(*np.array([[2], [1], [3]]), np.array([0.25]), np.array([0]))
    data = replace(
        plain,
        counts=plain.counts * 0.7,
        censored=rows,
        entered=np.array([[0, 0.7, 0, 0], [0, 0, 0, 0], [0, 0.25, 0.7, 0]]),
        n_surveyed=np.array([2, 1, 2]),
        support_names=tuple("abcd"),
    )
    with pm.Model(coords=data.coords):
        pm.Categorical("k", np.full(4, 0.25), dims="group")
        add_record_to_model(data, tau=0.5, alpha=np.ones(4))
        sampled = pm.sample(5, tune=0, chains=1, progressbar=False, compute_convergence_checks=False)
    for number, idata in enumerate([sampled, recorded(data)]):
        idata.to_netcdf(str(tmp_path / f"{number}.nc"))
        found = read_record(az.from_netcdf(str(tmp_path / f"{number}.nc")).isel(group=[2, 0])).data
        for part in (found, data.take([2, 0])):
            np.testing.assert_allclose(part.n_rows, [0.95, 1.4])
            np.testing.assert_array_equal(part.entered, data.entered[[2, 0]])
            assert part.n_surveyed.tolist() == [2, 2]
            assert part.support_names == tuple("abcd")
            assert part.codes("dose").tolist() == [0, 1]
