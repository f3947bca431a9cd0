import importlib
import itertools
import os
import sys

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from dask.distributed import Client, LocalCluster

from pymc_quantile import regress
from pymc_quantile.data import tables
from pymc_quantile.data.reading import batches
from pymc_quantile.data.tabulate import tabulate
from tests.data.forms import LAZY, assert_same, censored_cells

N_ROWS, N_FILES = 150_000, 10
OPTIONS = {"value": "x", "group": ["site", "shift"], "right_censored": "cut", "count": "n"}
INTERVALS = {"lower": "x", "upper": "then", "entry": "came", "survey_weight": "w", "group": "site"}
SCANS = {
    "dask": dd.read_parquet,
    "polars": lambda folder: pl.scan_parquet(folder / "*.parquet"),
    "duckdb": lambda folder: duckdb.connect().read_parquet(str(folder / "*.parquet")),
}


@pytest.fixture(scope="module")
def table():
    """More distinct values than one pass keeps, and groups that appear in only some files."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "site": np.sort(rng.choice(list("abcde"), N_ROWS))[::-1],
            "shift": rng.integers(0, 3, N_ROWS),
            "x": rng.lognormal(size=N_ROWS),
            "cut": rng.random(N_ROWS) < 0.1,
            "n": rng.integers(1, 4, N_ROWS),
        }
    )
    frame = frame.assign(
        came=frame["x"] * rng.random(N_ROWS), then=frame["x"] + 0.3, w=rng.lognormal(size=N_ROWS)
    )
    return frame.assign(gappy=frame["x"].mask(frame.index % 20_000 == 19_999))


@pytest.fixture(scope="module")
def folder(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("parquet")
    for number, rows in enumerate(np.array_split(np.arange(N_ROWS), N_FILES)):
        table.iloc[rows].to_parquet(path / f"part-{number}.parquet", index=False)
    return path


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ROWS", 40_000)


@pytest.mark.parametrize("scan", SCANS)
def test_a_parquet_folder_gives_the_answer_in_memory_without_being_held(scan, table, folder, monkeypatch):
    sizes, read_rows = [], tables.read_rows

    def watched(columns, *options):
        sizes.append(columns.n_rows)
        return read_rows(columns, *options)

    expected = tabulate(table, **OPTIONS)
    monkeypatch.setattr(tables, "read_rows", watched)
    data = tabulate(SCANS[scan](folder), **OPTIONS)
    assert_same(data, expected)
    assert 0 < max(sizes) <= 40_000
    # Censored rows that are alike are joined, under the position of the first.
    rows = expected.censored
    alike = pd.DataFrame({"group": rows.group, "first": rows.first}).duplicated()
    np.testing.assert_array_equal(data.censored.label, rows.label[~alike])


def assert_close(data, expected):
    np.testing.assert_array_equal(data.support, expected.support)
    for name in ("counts", "entered", "n_rows", "n_surveyed"):
        np.testing.assert_allclose(getattr(data, name), getattr(expected, name), rtol=1e-9)
    assert censored_cells(data) == pytest.approx(censored_cells(expected), rel=1e-9)


@pytest.mark.parametrize("scan", SCANS)
def test_very_many_bounds_and_entries_give_the_answer_in_memory(scan, table, folder):
    assert_close(tabulate(SCANS[scan](folder), **INTERVALS), tabulate(table, **INTERVALS))


@pytest.mark.parametrize("options", [{"value": "gappy"}, {"value": "x", "support": range(40)}])
@pytest.mark.parametrize("scan", SCANS)
def test_errors_name_the_same_rows_as_in_memory(scan, options, table, folder):
    with pytest.raises(ValueError, match="rows") as in_memory:
        tabulate(table, **options)
    with pytest.raises(ValueError, match="rows") as in_batches:
        tabulate(SCANS[scan](folder), **options)
    assert str(in_batches.value) == str(in_memory.value)


@pytest.mark.long
def test_on_a_cluster_the_workers_read_the_rows(table, folder, tmp_path):
    client_process = os.getpid()

    def only_on_workers(part):
        assert os.getpid() != client_process
        return part

    scan = dd.read_parquet(folder)
    scan = scan.map_partitions(only_on_workers, meta=table.head(0))
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **settings) as cluster,
        Client(cluster),
    ):
        data = tabulate(scan, **OPTIONS)
        assert_close(tabulate(scan, **INTERVALS), tabulate(table, **INTERVALS))
        with pytest.raises(ValueError, match="It holds 0, 1, 2, and"):
            tabulate(scan, "x", event="shift")
        with pytest.raises(ValueError, match="missing in 7 rows: rows 19999, 39999"):
            tabulate(scan, "gappy")
    assert_same(data, tabulate(table, **OPTIONS))


def test_a_dask_series():
    values = pd.Series([1, 2, 2], name="x")
    assert_same(tabulate(dd.from_pandas(values, npartitions=2)), tabulate(values))


@pytest.mark.parametrize("form", LAZY)
def test_arrays_cannot_stand_beside_a_lazy_table(form):
    with pytest.raises(TypeError, match="With a lazy table, `count` must name a column"):
        tabulate(LAZY[form]({"x": [1, 2]}), "x", count=[1, 1])


def test_a_table_that_changes_between_passes_is_refused():
    sizes = itertools.count(1)
    growing = pl.LazyFrame({"x": [1] * 9}).map_batches(lambda rows: rows.head(next(sizes)))
    with pytest.raises(ValueError, match="gave other rows when it was read again"):
        tabulate(growing, "x")


def test_duckdb_without_pyarrow_says_what_to_install(monkeypatch):
    relation = duckdb.connect().sql("select * from range(9) t(x)")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r"DuckDB relation .* `pip install pyarrow`"):
        tabulate(relation, "x")
    with pytest.raises(ImportError, match="needs pyarrow"):
        regress("x ~ 1", relation)


def test_an_old_polars_says_which_version_reads_batches(monkeypatch):
    monkeypatch.delattr(pl.LazyFrame, "collect_batches")
    frame = pl.LazyFrame({"x": [1, 2, 2]})
    with pytest.raises(ImportError, match=rf"Polars 1\.34 or later, and this is {pl.__version__}"):
        tabulate(frame, "x")
    assert tabulate(frame.collect(), "x").n_rows.tolist() == [3]


@pytest.mark.parametrize("api", ["narwhals", "narwhals.stable.v1", "narwhals.stable.v2"])
def test_a_table_that_narwhals_wraps_is_read_like_its_own(api):
    wrap = importlib.import_module(api).from_native
    columns = {"x": [1, 2, 2], "g": ["a", "b", "b"]}
    expected = tabulate(columns, "x", "g")
    for form in (pd.DataFrame, pl.DataFrame, pl.LazyFrame):
        assert_same(tabulate(wrap(form(columns)), "x", "g"), expected)
    frame = wrap(pl.DataFrame(columns))
    assert_same(tabulate(frame["x"], group=frame["g"]), expected)
