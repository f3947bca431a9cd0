import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_quantile as pmq
from pymc_quantile import summary
from pymc_quantile.compat import get_group, set_group
from pymc_quantile.idata.record import (
    FORMAT_VERSION,
    add_record_to_model,
    build_result,
    read_record,
    write_record,
)
from tests.idata.saved_results import (
    FOLDER,
    answers,
    assert_same,
    assert_same_meaning,
    example,
    example_with_shapes,
)
from tests.results.examples import ALPHA, SHAPES, assert_same_prior, table, three_groups, with_posterior

LABELS = [
    np.array(["b", "$5_a$", "Å"], object),
    np.array([30, 10, 20]),
    np.array([0.5, 1.5, -2]),
    np.array(["2024-03-01", "2024-01-01", "2024-02-01"], "datetime64[ns]"),
]


def test_a_fresh_process_gives_the_same_answers(tmp_path):
    made = [*(example(labels) for labels in LABELS), example_with_shapes()]
    paths = [str(tmp_path / f"{number}.nc") for number in range(len(made))]
    for idata, path in zip(made, paths, strict=True):
        idata.to_netcdf(path)
        pd.testing.assert_frame_equal(summary(az.from_netcdf(path)), summary(idata))
    command = [sys.executable, "-m", "tests.idata.saved_results", *paths]
    output = subprocess.run(command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, check=True).stdout
    for loaded, idata in zip(json.loads(output), made, strict=True):
        assert_same(loaded, answers(idata))


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.nc")), ids=lambda path: path.stem)
def test_files_from_either_arviz_line_keep_their_meaning(path):
    idata = az.from_netcdf(str(path))
    assert_same_meaning(idata, path)
    assert pmq.plot_intervals(idata).collections


def test_every_format_has_saved_files():
    assert {int(path.stem.split("_")[1]) for path in FOLDER.glob("*.nc")} == set(range(1, FORMAT_VERSION + 1))


def test_a_file_of_format_2_would_mean_something_else_if_it_were_read_as_format_3():
    path = FOLDER / "format_2_arviz_0.nc"
    idata = az.from_netcdf(str(path))
    stored = get_group(idata, "constant_data")
    set_group(idata, "constant_data", stored.assign(quantile_format=stored["quantile_format"] + 1))
    with pytest.raises(AssertionError, match="likelihood"):
        assert_same_meaning(idata, path)


def test_a_later_format_is_refused(result):
    later = result.copy()
    stored = get_group(later, "constant_data")
    set_group(later, "constant_data", stored.assign(quantile_format=stored["quantile_format"] + 1))
    with pytest.raises(ValueError, match=rf"format {FORMAT_VERSION + 1}.*Upgrade"):
        summary(later)


def test_a_record_of_other_data_than_were_observed_is_refused(result):
    idata, data = result.copy(), three_groups()
    observed = xr.Dataset({"y": (("site", "support"), data.counts)}, data.coords)
    set_group(idata, "observed_data", observed)
    pd.testing.assert_frame_equal(summary(idata), summary(result))
    set_group(idata, "observed_data", observed + 1)
    with pytest.raises(ValueError, match="out of date"):
        summary(idata)


@pytest.mark.parametrize("largest", [127, 128, 2**31, 2**40])
def test_counts_are_compact_and_never_overflow(largest):
    data = table([[largest, 1, largest]], [(0, 1, 2, largest)])
    found = read_record(with_posterior(data, [[0, 0, 1]])).data
    assert found.n_rows.item() == 3 * largest + 1
    assert (found.counts.itemsize == 1) == (largest == 127)


def test_everything_is_read_back_and_other_data_are_kept():
    data = three_groups(unit="days", binned=True, value_name="wait", n_dropped=2)
    data = replace(data, censored=replace(data.censored, likelihood=np.arange(12.0).reshape(3, 4)))
    k = np.zeros((1, 4, 3), int)
    idata = build_result({"k": k}, coords=data.coords, dims={"k": ["site"]})
    assert read_record(idata) is None and np.shares_memory(idata.posterior["k"].to_numpy(), k)
    set_group(idata, "constant_data", xr.Dataset({"x": ("site", [1, 2, 3])}, {"site": data.groups}))
    write_record(idata, replace(data, censored=data.censored.take([0])), tau=0.1, alpha=ALPHA)
    write_record(idata, data, tau=0.4, alpha=SHAPES, prior=ALPHA / ALPHA.sum())
    record = read_record(idata)
    assert_same_prior(record.theta_prior, SHAPES)
    for name, value in vars(data).items():
        if name != "censored":
            np.testing.assert_array_equal(getattr(record.data, name), value)
    np.testing.assert_equal(vars(record.data.censored), vars(data.censored))
    assert record.tau == 0.4 and list(idata.constant_data["x"]) == [1, 2, 3]


def test_pm_sample_carries_the_record_out_of_a_model():
    data = three_groups(unit="days")
    with pm.Model(coords=data.coords) as model:
        pm.Categorical("k", ALPHA / ALPHA.sum(), dims="site")
        add_record_to_model(data, tau=0.4, alpha=ALPHA)
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
    idata = pm.sample(100, tune=0, model=model, **options)
    found = summary(idata)
    assert list(found["censored"]) == [0, 2, 1] and found.attrs["unit"] == "days"
    assert type(idata) is type(example(LABELS[0]))


def test_a_result_keeps_the_tempering_and_shares_by_group_that_it_was_fitted_with():
    data = three_groups()
    prior = replace(SHAPES, share=np.outer([0.2, 0.5, 1], SHAPES.share), tempering=3.5)
    idata = with_posterior(data, np.full((3, 4), 0.25), alpha=prior)
    assert_same_prior(read_record(idata).theta_prior, prior)
    assert_same_prior(
        read_record(idata.isel(site=[2, 0], missing_dims="ignore")).theta_prior, prior.take([2, 0])
    )
