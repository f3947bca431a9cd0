"""The paper's cricket example: its data, support and priors."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_quantile.core.compiled import Floats

SUPPORT = np.arange(351)


def _spread(mass: float, shape: Floats) -> Floats:
    """``mass`` in proportion to ``shape``, and one more unit shared evenly."""
    return mass * shape / shape.sum() + 1 / len(SUPPORT)


def paper_alpha() -> Floats:
    """α, the prior on one player's scores."""
    return _spread(4, np.exp(-0.03 * SUPPORT))


def paper_concentration(tau: float, width: float = 15.0) -> Floats:
    """λ, the prior on the players' τ-quantiles: a normal curve with standard deviation ``width``."""
    centre = 15 + 15 * ndtri(tau)
    return _spread(5, np.exp(-0.5 * ((SUPPORT - centre) / width) ** 2))


def load_cricket() -> tuple[pd.DataFrame, list[str]]:
    """The innings (columns ``player``, ``runs`` and ``not_out``), and all 300 players in order of debut."""
    folder = os.environ.get("PYMC_QUANTILE_DATA")
    if not folder:
        raise FileNotFoundError(
            "The cricket data are not bundled. Set PYMC_QUANTILE_DATA to the folder that holds "
            "cricket_innings.csv and cricket_players.csv."
        )
    innings = pd.read_csv(Path(folder) / "cricket_innings.csv")
    return innings, pd.read_csv(Path(folder) / "cricket_players.csv")["player"].tolist()
