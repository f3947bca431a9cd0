import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_quantile as pmq
from benchmarks.cricket import SUPPORT, paper_alpha, paper_concentration
from tests.shared_data import REFERENCE, read_data
from tests.small_models import sample


def cricket(**options):
    players = read_data("cricket_players.csv")["player"]
    return pmq.tabulate(
        read_data("cricket_innings.csv"), "runs", "player", support=SUPPORT, groups=players, **options
    )


def gaps(data, tau, table, draws, written_out=False):
    with pm.Model(coords=data.coords):
        k = pm.Categorical("k", pm.Dirichlet("pi", paper_concentration(tau), dims="support"), dims="player")
        pm.Deterministic("beta", pt.take(data.support, k), dims="player")
        if written_out:
            theta = pmq.TruncatedDirichlet("theta", paper_alpha(), k, tau, dims=("player", "support"))
            pm.Multinomial("y", data.n_rows, theta, observed=data.counts)
        else:
            pmq.QuantileLikelihood("y", k=k, alpha=paper_alpha(), tau=tau, observed=data)
        beta = sample(draws=draws, tune=50 if written_out else 200, var_names=["beta"]).posterior["beta"]
    beta = beta.sel(player=table["player"].tolist())
    return beta, abs(beta.mean(("chain", "draw")).values - table["mean"].to_numpy())


def test_table_2():
    beta, gap = gaps(cricket(), 0.5, pd.read_csv(REFERENCE / "table2_medians.csv"), 4000)
    assert len(gap) == 30 and gap.max() < 0.6
    assert np.nanmax(az.rhat(beta.to_dataset())["beta"]) < 1.01


@pytest.mark.long
def test_table_2_from_the_model_written_out():
    _, gap = gaps(cricket(), 0.5, pd.read_csv(REFERENCE / "table2_medians.csv"), 1000, written_out=True)
    assert gap.max() < 0.6


def test_table_3():
    table = pd.read_csv(REFERENCE / "table3_censored_medians.csv")
    _, gap = gaps(cricket(right_censored="not_out"), 0.5, table, 4000)
    assert gap.max() < 1 and gap.mean() < 0.25


@pytest.mark.parametrize("tau", [0.3, 0.5])
def test_table_4(tau):
    table = pd.read_csv(REFERENCE / "table4_ranking.csv").query("tau == @tau")
    assert gaps(cricket(right_censored="not_out"), tau, table, 4000)[1].max() < 0.7
