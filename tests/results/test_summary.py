import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from pymc_quantile import group_posterior, predict, ranks, summary
from pymc_quantile.compat import get_group, set_group
from pymc_quantile.idata.record import build_result
from pymc_quantile.results import blocks
from tests import enumeration
from tests.monte_carlo import flat, mean_and_error
from tests.results.examples import SUPPORT, exact_joint, fitted, table, three_groups, with_posterior

ESTIMATES = ["mean", "median", "sd", "lower", "upper"]


def exact(probability, support, **attrs):
    return xr.DataArray([probability], {"g": ["a"], "support": support}, ("g", "support"), attrs=attrs)


def test_means_match_enumeration_and_the_table_is_numeric(result):
    found = summary(result)
    _, error = mean_and_error(flat(result, "beta"))
    expected = enumeration.marginals(exact_joint(three_groups(), 0.4)) @ SUPPORT
    assert (abs(found["mean"] - expected) < 4.5 * error).all()
    assert found.index.name == "site" and list(found.index) == ["exact", "right", "left"]
    assert list(found["rows"]) == [4, 4, 3] and list(found["censored"]) == [0, 2, 1]
    assert all(dtype.kind in "fib" for dtype in found.dtypes)


def test_interval_is_on_points_or_on_the_edges_of_binned_cells():
    probability, support = [0.05, 0.25, 0.2, 0.45, 0.05], [0, 10, 20, 40, 100]
    row = summary(exact(probability, support)).iloc[0]
    assert list(row[ESTIMATES]) == pytest.approx([29.5, 20, np.sqrt(1325 - 29.5**2), 10, 40])
    assert not row["at_edge"]
    row = summary(exact(probability, support, binned=1)).iloc[0]
    assert (row["lower"], row["upper"]) == (5, 70)
    row = summary(exact(probability, support, binned=1), ci_prob=0.91).iloc[0]
    assert (row["lower"], row["upper"], row["at_edge"]) == (0, 100, True)


@given(st.lists(st.integers(0, 20), min_size=1, max_size=8).filter(any), st.floats(0.01, 0.999))
def test_interval_is_the_shortest_with_equal_tails(weights, ci_prob):
    probability, tail = np.divide(weights, sum(weights)), (1 - ci_prob) / 2
    row = summary(exact(probability, np.arange(len(weights))), ci_prob).iloc[0]
    low, high = int(row["lower"]), int(row["upper"])
    assert probability[:low].sum() - 1e-9 <= tail < probability[: low + 1].sum()
    assert probability[high + 1 :].sum() - 1e-9 <= tail < probability[high:].sum()


def test_sd_keeps_its_digits_far_from_zero():
    assert summary(exact([0.5, 0.5], [1e12, 1e12 + 2]))["sd"].item() == 1


def test_levels_index_the_table_and_the_unit_heads_it(levels):
    found = summary(levels)
    assert found.index.names == ["site", "tau"] and len(found) == 9
    assert "days" in str(found) and found.attrs["unit"] == "days"
    one = summary(levels, tau=0.2, groups=["left", "exact"])
    pd.testing.assert_frame_equal(one, found.xs(0.2, level="tau").loc[["left", "exact"]])
    assert one.loc["left", "mean"] == pytest.approx(
        levels.posterior["beta"].sel(tau=0.2, site="left").mean().item(), abs=1e-9
    )


def test_monotone_sorts_the_levels_and_leaves_ordered_ones_alone():
    probability = np.random.default_rng(2).dirichlet(np.ones(9), (4, 5))
    probability[:, 0] = np.eye(9)[[5, 1, 7, 3]]
    coords = {"tau": [0.6, 0.1, 0.9, 0.3], "g": range(5), "support": np.arange(9) ** 2}
    array = xr.DataArray(probability, coords, tuple(coords))
    plain, ordered = summary(array), summary(array, monotone=True)
    assert (np.diff(plain["mean"].unstack().sort_index(axis=1)) < 0).any()
    assert (np.diff(ordered["mean"].unstack().sort_index(axis=1)) >= -1e-12).all()
    for name in ("median", "lower", "upper"):
        np.testing.assert_array_equal(
            ordered[name].unstack().sort_index(axis=1), np.sort(plain[name].unstack())
        )
    pd.testing.assert_frame_equal(ordered.loc[0], plain.loc[0])


def test_a_posterior_on_one_cell_has_converged():
    row = summary(fitted(table([0, 0, 5000, 0, 0]))).iloc[0]
    assert list(row[[*ESTIMATES, "ess", "r_hat"]]) == [2, 2, 0, 2, 2, 1000, 1]


def test_a_result_without_draws_of_the_groups_is_judged_by_pi(result, without_draws):
    found = summary(without_draws)
    assert list(found.columns) == list(summary(result).columns)
    np.testing.assert_allclose(found["mean"], summary(result)["mean"], atol=0.1)
    assert found["ess"].nunique() == 1 and (found["r_hat"] < 1.01).all()


def test_blocks_do_not_change_any_answer(levels, monkeypatch):
    def answers():
        return summary(levels), ranks(levels), predict(levels, tau=0.2, draws=9, random_seed=1).to_pandas()

    whole = answers()
    monkeypatch.setattr(blocks, "BLOCK_SIZE", 1)
    for first, second in zip(whole, answers(), strict=True):
        pd.testing.assert_frame_equal(first, second)


def test_selecting_from_the_result_keeps_rows_with_their_groups(levels):
    expected = summary(levels, groups=["left", "right"], tau=0.4)
    pd.testing.assert_frame_equal(summary(levels.sel(site=["left", "right"], tau=0.4)), expected)
    pd.testing.assert_frame_equal(summary(levels.sel(site="right", tau=0.4)), expected.loc[["right"]])
    only_posterior = levels.copy()
    set_group(
        only_posterior, "posterior", get_group(levels, "posterior").sel(site=["left", "right"], tau=0.4)
    )
    pd.testing.assert_frame_equal(summary(only_posterior), expected)


def test_dropping_draws_drops_them_from_the_summary(result):
    few = result.isel(draw=slice(10))
    np.testing.assert_allclose(summary(few)["mean"], flat(few, "beta").mean(axis=0))


@pytest.mark.parametrize("kept", [["beta"], ["beta", "pi"], ["k", "pi"]])
def test_own_model_without_a_record(result, kept):
    group = get_group(result, "posterior")
    dims = {name: group[name].dims[2:] for name in kept}
    own = build_result({name: group[name].to_numpy() for name in kept}, coords=group.coords, dims=dims)
    found = summary(own)
    shared = [*ESTIMATES, "ess", "r_hat"]
    pd.testing.assert_frame_equal(found[shared], summary(result)[shared])
    assert "rows" not in found
    pd.testing.assert_frame_equal(ranks(own).iloc[:, :10], ranks(result).iloc[:, :10])
    with pytest.raises(ValueError, match=r"pmq\.attach\(idata, model, data\)"):
        predict(own)


def test_any_variable_by_name_even_a_continuous_one():
    draws = np.random.default_rng(1).normal([0, 5], size=(2, 500, 2))
    own = build_result({"mu": draws, "one": draws[..., 0]}, coords={}, dims={})
    found = summary(own, var_name="mu")
    np.testing.assert_allclose(found["mean"], draws.mean(axis=(0, 1)))
    np.testing.assert_allclose(found["upper"], np.quantile(draws, 0.95, axis=(0, 1), method="inverted_cdf"))
    np.testing.assert_array_equal(summary(own, var_name="one").iloc[0], found.iloc[0])
    with pytest.raises(ValueError, match="var_name="):
        summary(own)
    with pytest.raises(ValueError, match="attach"):
        group_posterior(own, var_name="mu")


def test_coefficients_called_beta_are_not_taken_for_quantiles():
    draws = {"beta": np.zeros((1, 8, 2)), "k": np.full((1, 8, 3), 2), "pi": np.full((1, 8, 4), 0.25)}
    own = build_result(draws, coords={"support": SUPPORT}, dims={"pi": ["support"]})
    assert list(summary(own)["mean"]) == [4, 4, 4]


def test_another_variable_does_not_borrow_the_record(result):
    both = result.copy()
    group = get_group(result, "posterior")
    set_group(both, "posterior", group.assign(other=group["beta"] * 0 + 9))
    found = summary(both, var_name="other")
    assert list(found["mean"]) == [9, 9, 9] and "rows" not in found


def test_group_posterior_is_accepted_back(levels):
    probabilities = group_posterior(levels)
    assert probabilities.dims == ("tau", "site", "support")
    pd.testing.assert_frame_equal(summary(probabilities)[ESTIMATES], summary(levels)[ESTIMATES])


@pytest.mark.parametrize(
    ("labels", "asked", "position"),
    [
        (np.array(["2024-01-01", "2024-02-01"], "datetime64[ns]"), "2024-02-01", 1),
        (np.array(["2024-01-01", "2024-02-01"], "datetime64[ns]"), np.datetime64("2024-02-01"), 1),
        ([7, 0], 0, 1),
        (["JFK, 1", "JFK, 2"], [("JFK", 2)], 1),
        (["a", "b"], xr.DataArray("a"), 0),
    ],
)
def test_groups_are_found_by_label(labels, asked, position):
    idata = with_posterior(table(np.eye(2), groups=labels), np.eye(2))
    assert summary(idata, groups=asked)["mean"].item() == position


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ci_prob": 90}, "ci_prob=0.9"),
        ({"ci_prob": float("nan")}, "`ci_prob`"),
        ({"groups": "Rigth"}, "'Rigth' is not among .* Did you mean 'right'"),
        ({"groups": ["left", "left"]}, "more than once"),
        ({"groups": []}, "`groups` is empty"),
        ({"tau": 0.5}, r"fitted levels are \[0.4\]"),
        ({"var_name": "mu"}, "`var_name` is 'mu'"),
    ],
)
def test_bad_arguments(result, options, message):
    with pytest.raises(ValueError, match=message):
        summary(result, **options)


def test_bad_results(result):
    with pytest.raises(TypeError, match="got a DataFrame"):
        summary(pd.DataFrame())
    with pytest.raises(ValueError, match="pass the whole result"):
        summary(result.posterior["beta"])
    with pytest.raises(ValueError, match="sum to 1"):
        summary(exact([0.5, 0.2], [0, 1]))
    with pytest.raises(ValueError, match="whole support"):
        summary(result.isel(support=slice(2)))
