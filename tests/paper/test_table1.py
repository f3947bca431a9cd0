import itertools

import numpy as np
import pandas as pd
import pytest

from benchmarks import table1
from benchmarks.table1_methods import neighbour_distribution
from tests.monte_carlo import Z_LIMIT

REPLICATIONS = 1500


@pytest.fixture(scope="module")
def results():
    return table1.simulate(REPLICATIONS, sizes=(10, 40, 160, 320, 640), seed=1)


def four_methods(table):
    return table[~table["method"].str.endswith("literal")].dropna()


@pytest.mark.long
def test_a_short_study_matches_every_printed_figure(results):
    table = four_methods(table1.compare(results, REPLICATIONS))
    assert len(table) == 128
    assert table["gap"].abs().max() < Z_LIMIT


def test_the_block_headed_320_is_not_that_size(results):
    table = four_methods(table1.compare(results, REPLICATIONS, last_block=320))
    assert table.query("n == 320 and statistic == 'rmse'")["gap"].min() > 2 * Z_LIMIT


def test_the_printed_bootstrap_formula_does_not_give_the_boot_column(results):
    table = table1.compare(results, REPLICATIONS)
    bias = table.query("n == 10 and method == 'Boot, literal' and statistic == 'bias'")
    assert bias["gap"].max() < -2 * Z_LIMIT


def test_the_bootstrap_weights_match_all_resamples():
    resamples = np.sort(list(itertools.product(range(5), repeat=5)), axis=1)
    pairs, counts = np.unique(resamples[:, 1:3], axis=0, return_counts=True)
    first, second, probability = neighbour_distribution(5, 2)
    np.testing.assert_array_equal(np.column_stack([first, second]), pairs)
    np.testing.assert_allclose(probability, counts / 5**5)


def test_the_page_shows_the_saved_figures():
    saved = table1.to_markdown(pd.read_csv(table1.RESULTS))
    assert table1.PAGE.read_text(encoding="utf-8").endswith(saved)


@pytest.mark.long
def test_a_cluster_gives_the_same_answer():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, processes=True
    )
    with cluster, distributed.Client(cluster) as client:
        spread = table1.simulate(1100, sizes=[10], client=client)
    pd.testing.assert_frame_equal(spread, table1.simulate(1100, sizes=[10]), check_exact=True)
