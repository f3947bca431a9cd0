import os

import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import pymc_quantile as pmq
from tests.core.latent.cases import CROSSING, SHAPED


class LeaveOnce(WorkerPlugin):
    """Ends the process of the first worker to start on a level, when it holds blocks of the table."""

    def __init__(self, marker):
        self.marker = marker

    def transition(self, key, start, finish, **_):
        if finish == "executing" and "sample_level" in key:
            try:
                self.marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(1)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.long
def test_a_cluster_gives_the_same_answer_even_when_a_worker_is_lost(tmp_path):
    flights = pmq.load_flights().assign(cut=lambda frame: frame["day"] == 1)
    data = pmq.tabulate(flights, "arr_delay", "dest", right_censored="cut")
    settings = {"tau": [0.2, 0.5, 0.9], "draws": 50, "random_seed": 3}
    latent = settings | {"alpha": SHAPED, "keep_draws": False}
    alone = pmq.fit(data, **settings)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(local_directory=tmp_path, silence_logs=50, **options) as cluster,
        Client(cluster) as client,
    ):
        whole = pmq.fit(data, client=client, **settings)
        sampled = pmq.fit(CROSSING, client=client, **latent)
        client.register_plugin(LeaveOnce(tmp_path / "lost"))
        interrupted = pmq.fit(data, client=client, **settings)
    assert (tmp_path / "lost").exists()
    np.testing.assert_array_equal(
        pmq.group_posterior(sampled), pmq.group_posterior(pmq.fit(CROSSING, **latent))
    )
    for idata in (whole, interrupted):
        np.testing.assert_array_equal(idata.posterior["beta"], alone.posterior["beta"])
        np.testing.assert_allclose(pmq.group_posterior(idata), pmq.group_posterior(alone), atol=1e-12)
