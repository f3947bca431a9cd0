"""The plotted numbers, not the pixels."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.path import Path
from matplotlib.text import Text

import pymc_quantile as pmq
from pymc_quantile.core.likelihood.truncated_dirichlet import quantile_cell
from pymc_quantile.idata.record import build_result
from tests.monte_carlo import flat
from tests.results.examples import ALPHA, CONCENTRATION, SUPPORT, fitted, table, three_groups

ONE_LEVEL = ["plot_intervals", "plot_mixing", "plot_cdf", "plot_shrinkage", "plot_predictive"]
AWKWARD = ("$5_a$", "_$5_a", r"$\oops$")

pytestmark = pytest.mark.filterwarnings("error")


def draw(name, idata, **options):
    if name != "plot_quantile_function":
        options["tau"] = 0.4
    if name == "plot_predictive":
        options |= {"draws": 10, "random_seed": 1}
    return getattr(pmq, name)(idata, **options)


@pytest.fixture(scope="module")
def many():
    """300 groups, on an uneven support that reaches far past them, with no draws of each."""
    rng = np.random.default_rng(1)
    counts = np.zeros((300, 34), int)
    for row in counts:
        np.add.at(row, rng.binomial(29, rng.uniform(0.3, 0.7), rng.integers(0, 40)), 1)
    data = table(counts, support=[*range(30), 100, 1e4, 1e8, 1e12], binned=True)
    prior = np.r_[np.ones(30), np.full(4, 1e-14)]
    return fitted(data, [0.4, 0.6], concentration=prior, draws=100, keep_k=False)


@pytest.mark.parametrize("name", [*ONE_LEVEL, "plot_quantile_function"])
def test_draws_on_the_given_axes_with_labels_as_typed(name):
    data = three_groups(AWKWARD, value_name=r"$\cost$", unit="days")
    _, ax = plt.subplots()
    options = {"groups": AWKWARD[0]} if name == "plot_predictive" else {}
    assert draw(name, fitted(data, [0.4, 0.6], ALPHA, CONCENTRATION, draws=20), ax=ax, **options) is ax
    assert len(plt.get_fignums()) == 1
    ax.figure.canvas.draw()
    texts = [text for text in ax.findobj(Text) if "$" in text.get_text()]
    assert not any(text.get_parse_math() for text in texts)
    written = [text.get_text() for text in texts]
    assert any(r"$\cost$ (days)" in text for text in written)
    assert set({"plot_mixing": (), "plot_predictive": AWKWARD[:1]}.get(name, AWKWARD)) <= set(written)


@pytest.mark.parametrize("name", [*ONE_LEVEL, "plot_quantile_function"])
def test_many_groups_and_a_far_support_stay_readable(many, name):
    ax = draw(name, many)
    ax.figure.canvas.draw()
    low, high = ax.get_ylim() if name in ("plot_shrinkage", "plot_quantile_function") else ax.get_xlim()
    assert -10 < low < 11 and 18 < high < 60
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    centres = np.sort([(box.y0 + box.y1) / 2 for box in boxes])
    assert np.diff(centres).min() >= 0.9 * boxes[0].height
    assert len(ax.get_legend().get_texts()) <= 6


@pytest.mark.parametrize("name", ONE_LEVEL)
def test_a_single_support_point(name):
    low, high = draw(name, fitted(table([[3]], support=[12]), 0.4, draws=10)).get_xlim()
    assert low < (3 if name == "plot_shrinkage" else 12) < high


def test_intervals_are_the_summarys(result):
    ax, found = pmq.plot_intervals(result, ci_prob=0.5), pmq.summary(result, 0.5)
    found = found.sort_values("mean", ascending=False)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(found.index)
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], found[["lower", "upper"]])
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 0], found["mean"])


def test_mixing_is_a_density_on_an_uneven_support(result):
    heights, edges, _ = pmq.plot_mixing(result).patches[1].get_data()
    np.testing.assert_allclose(heights * np.diff(edges), flat(result, "pi").mean(axis=0))


def test_cdf_steps_at_the_support(result):
    x, y = pmq.plot_cdf(result, groups="right").lines[0].get_data()
    expected = pmq.group_posterior(result).sel(site="right").cumsum("support")
    np.testing.assert_allclose([y[x == point].max() for point in SUPPORT], expected)


def test_arrows_run_from_the_sample_quantile_to_the_mean(result):
    ax, found = pmq.plot_shrinkage(result), pmq.summary(result)
    ends = sorted(tuple(segment[:, 1]) for lines in ax.collections for segment in lines.get_segments())
    np.testing.assert_allclose(ends, sorted(found[["sample_quantile", "mean"]].dropna().to_numpy().tolist()))


def test_arrows_of_equally_large_groups_do_not_pile_up():
    counts = np.random.default_rng(1).multinomial(20, np.full(10, 0.1), 30)
    ax = pmq.plot_shrinkage(fitted(table(counts), draws=20))
    places = [segment[0, 0] for lines in ax.collections for segment in lines.get_segments()]
    assert sorted(places) == list(range(30))


def test_quantile_function_is_in_order_of_level(levels):
    x, y = pmq.plot_quantile_function(levels, groups="left").lines[0].get_data()
    expected = pmq.summary(levels).loc["left", "mean"].sort_index()
    np.testing.assert_allclose([x, y], [expected.index, expected])


def test_predictive_check_shows_the_data_and_a_misfit():
    data = table([[10, 20, 10, 0]], support=SUPPORT)
    for alpha, fits in ((ALPHA, True), (np.array([1, 1, 1e3, 1e3]), False)):
        replicated, seen = pmq.plot_predictive(fitted(data, 0.9, alpha), random_seed=1).lines[:2]
        np.testing.assert_allclose(seen.get_ydata()[1:-1], [0.25, 0.75, 1, 1])
        assert (abs(replicated.get_ydata() - seen.get_ydata()).max() < 0.1) == fits


def test_each_distribution_falls_in_the_region_of_its_quantile():
    theta = np.random.default_rng(1).dirichlet([1, 1, 1], 200)
    ax = pmq.plot_simplex(0.4, alpha=[1, 1, 1], theta=theta, support=AWKWARD)
    ax.figure.canvas.draw()
    marks = ax.collections[0].get_offsets()
    inside = np.array([Path(patch.get_xy()).contains_points(marks) for patch in ax.patches])
    np.testing.assert_array_equal(inside, quantile_cell(theta, 0.4) == np.arange(3)[:, None])
    assert ax.get_legend().get_texts()[0].get_text() == "quantile = $5_a$: 0.36"


@pytest.mark.parametrize("name", ["plot_intervals", "plot_cdf", "plot_quantile_function"])
def test_results_without_a_record(levels, name):
    beta = levels.posterior["beta"]
    own = build_result({"beta": beta.to_numpy()}, coords=beta.coords, dims={"beta": beta.dims[2:]})
    for idata in (own, pmq.group_posterior(levels)):
        assert "right" in [text.get_text() for text in draw(name, idata).findobj(Text)]


def test_errors_say_what_to_do_and_open_no_figure(result, levels):
    with pytest.raises(ValueError, match=r"Choose one, such as `tau=0\.7`"):
        pmq.plot_cdf(levels)
    with pytest.raises(ValueError, match="several levels"):
        pmq.plot_quantile_function(result)
    with pytest.raises(ValueError, match="attach"):
        pmq.plot_shrinkage(pmq.group_posterior(result).drop_vars("rows_exact"))
    with pytest.raises(ValueError, match="three points"):
        pmq.plot_simplex(support=[1, 2])
    assert not plt.get_fignums()
