"""What clustered and stratified rows are worth, and what is refused."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pmq
from pymc_quantile import tabulate
from pymc_quantile.data.reading import batches
from pymc_quantile.data.tables import read_table
from tests.data.forms import FORMS


def clustered(n_clusters, size, correlation=0.4, seed=0):
    rng, cluster = np.random.default_rng(seed), np.repeat(range(n_clusters), size)
    shared = np.sqrt(correlation) * rng.normal(size=n_clusters)[cluster]
    return pd.DataFrame(
        {"y": shared + np.sqrt(1 - correlation) * rng.normal(size=len(cluster)), "c": cluster}
    )


def design_effect(size, correlation, tau):
    """Of the share of normal values below their quantile."""
    both = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]]).cdf([stats.norm.ppf(tau)] * 2)
    return 1 + (size - 1) * (both - tau**2) / (tau * (1 - tau))


@pytest.mark.parametrize("tau", [0.5, 0.8, 0.95])
def test_the_design_effect_is_that_of_theory_at_each_level(tau):
    data = tabulate(clustered(8000, 10), "y", cluster="c")
    assert data.n_surveyed.item() == 80_000
    assert 80_000 / data.effective_rows(tau).item() == pytest.approx(design_effect(10, 0.4, tau), rel=0.07)
    assert data.for_levels(tau).n_rows == pytest.approx(data.effective_rows(tau))


def test_the_variance_of_a_stratified_cluster_sample_is_the_textbooks():
    frame = clustered(12, 10).assign(
        s=lambda frame: frame["c"] // 4, w=lambda frame: 1 + frame["c"] // 4 / 10
    )
    support = np.sort(frame["y"])
    data = tabulate(frame, "y", cluster="c", strata="s", survey_weight="w", support=support)
    shares = np.array([np.average(frame["y"] <= point, weights=frame["w"]) for point in support])
    share, point = shares[np.abs(shares - 0.5).argmin()], support[np.abs(shares - 0.5).argmin()]
    scores = frame["w"] * ((frame["y"] <= point) - share) / frame["w"].sum()
    variance = 4 * scores.groupby([frame["s"], frame["c"]]).sum().groupby("s").var().sum()
    t_factor = (stats.t.ppf(0.95, 9 / 0.9) / stats.norm.ppf(0.95)) ** 2
    assert data.n_rows.item() == pytest.approx(share * (1 - share) / variance / t_factor, rel=0.03)


@pytest.mark.parametrize("kind", ["exact", "event", "entry", "bands"])
def test_copies_of_a_row_are_worth_one_row(kind):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": 1 + rng.exponential(size=400), "c": range(400), "seen": rng.random(400) < 0.7})
    frame = frame.assign(
        came=rng.uniform(0, frame["y"]), a=np.floor(3 * frame["y"]), b=np.floor(3 * frame["y"]) + 1
    )
    options = {"exact": {}, "event": {"event": "seen"}, "entry": {"entry": "came"}}.get(kind)
    options = {"lower": "a", "upper": "b"} if options is None else {"value": "y", **options}
    for table, count in ((pd.concat([frame] * 7), None), (frame, np.full(400, 7))):
        assert tabulate(table, cluster="c", count=count, **options).n_rows.item() == pytest.approx(
            400, rel=0.02
        )


def test_rows_that_are_their_own_clusters_lose_nothing():
    frame = clustered(60, 1).assign(g=lambda frame: frame["c"] // 4)
    np.testing.assert_allclose(tabulate(frame, "y", "g", cluster="c").effective_rows(0.9), 4)
    assert tabulate(range(7), cluster=range(7)).n_rows.item() == 7


def test_strata_that_differ_make_rows_worth_more():
    frame = clustered(2000, 1).assign(s=lambda frame: np.digitize(frame["y"], [-0.43, 0.43]))
    # Only the middle third of the rows can fall on either side of the median.
    assert tabulate(frame, "y", strata="s").n_rows.item() == pytest.approx(6000, rel=0.08)


def test_a_group_in_one_cluster_borrows_its_design_effect():
    frame = clustered(401, 20).assign(g=lambda frame: frame["c"] == 0)
    many, lone = tabulate(frame, "y", "g", cluster="c").effective_rows(0.5)
    assert many / 400 / 2 < lone < many / 400


@pytest.mark.parametrize("form", ["polars", "dask", "polars lazy", "duckdb"])
def test_every_form_of_table_is_worth_the_same(form, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ROWS", 70)
    frame = clustered(12, 20).sample(frac=1, random_state=0)
    frame = frame.assign(
        g=np.arange(240) % 3,
        s=frame["c"] // 3,
        psu=frame["c"] % 3,
        w=1.0 + frame["c"],
        seen=np.arange(240) % 5 > 0,
    )
    options = {"value": "y", "group": "g", "strata": "s", "survey_weight": "w", "event": "seen"}
    expected = tabulate(frame, cluster="c", **options)
    data = tabulate(FORMS[form](frame.to_dict("list")), cluster=["s", "psu"], **options)
    np.testing.assert_allclose(data.counts, expected.counts)
    for found, wanted in zip(data.worth, expected.worth, strict=True):
        np.testing.assert_allclose(found, wanted)


def test_each_cluster_may_have_a_histogram_of_its_own():
    frame = clustered(20, 30).assign(
        le=lambda frame: np.array([-1, 0, 1, np.inf])[np.digitize(frame["y"], [-1, 0, 1])]
    )
    totals = pd.crosstab(frame["c"], frame["le"]).cumsum(axis=1).stack().rename("n").reset_index()
    data = tabulate(totals, upper="le", count="n", cumulative=True, cluster="c")
    rows = tabulate(
        lower=frame["le"].map({-1: -np.inf, 0: -1, 1: 0, np.inf: 1}), upper=frame["le"], cluster=frame["c"]
    )
    assert data.n_surveyed.item() == 600 and data.n_rows == pytest.approx(rows.n_rows)


@pytest.mark.parametrize("read", [tabulate, read_table])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": [1, None, 2, 2]}, "label in `cluster` is missing in 1 row: row 1"),
        ({"strata": ["a", "a", "", "a"]}, "label in `strata` is missing in 1 row: row 2"),
        ({"cluster": [7] * 4}, "only one cluster, which is too few"),
        ({"cluster": [1, 2, 3, 3], "strata": list("aabb")}, "two clusters .* only one: 'b'"),
        ({"strata": list("aaab")}, "two rows .* only one: 'b'"),
        (
            {"cluster": [1, 2, 1, 3], "strata": list("aabb")},
            r"in several: 1\. .*`cluster=\[strata, cluster\]`",
        ),
    ],
)
def test_bad_designs_are_named(read, options, message):
    with pytest.raises(ValueError, match=message):
        read([1, 2, 3, 4], **options)


def test_what_cannot_hold_a_design_is_refused():
    frame = clustered(6, 4).assign(g=np.arange(24) % 2)
    with pytest.raises(ValueError, match="Each group lies in a single cluster"):
        tabulate(frame, "y", "c", cluster="c")
    with pytest.raises(TypeError, match="`cluster` cannot be combined with noisy"):
        tabulate(frame, "y", cluster="c", noise=stats.norm())
    with pytest.raises(NotImplementedError, match="cut across its groups"):
        pmq.build_model(frame, "y", "g", cluster="c")


def test_the_row_reader_hands_on_clusters_and_strata():
    with pytest.warns(UserWarning, match="Dropped 1"):
        rows = read_table(
            range(5), cluster=["z", "y", None, "x", "w"], strata=[1, 1, 1, 2, 2], drop_missing=True
        )
    assert rows.cluster.tolist() == [1, 0, -1, 3, 2] and rows.stratum.tolist() == [0, 0, -1, 1, 1]


@pytest.mark.usefixtures("uncompiled")
def test_an_own_model_observes_what_the_rows_are_worth_at_its_level():
    data = tabulate(clustered(30, 10), "y", cluster="c", support=20)
    with pm.Model(coords=data.coords) as model:
        k = pm.Categorical("k", np.full(len(data.support), 1 / len(data.support)), dims="group")
        pmq.QuantileLikelihood("y", k, pmq.default_alpha(data), 0.9, observed=data)
        idata = pmq.attach(pm.sample(5, tune=0, chains=1, quiet=True), model, data)
    assert idata.observed_data["y"].sum() == pytest.approx(data.effective_rows(0.9).item())
    assert pmq.summary(idata)["effective_rows"].item() == pytest.approx(data.effective_rows(0.9).item())
