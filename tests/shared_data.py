"""Reference figures, and the data sets that are not bundled."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

REFERENCE = Path(__file__).parent / "reference"
EXACT = json.loads((REFERENCE / "exact.json").read_text())


def read_data(name):
    folder = os.environ.get("PYMC_QUANTILE_DATA")
    if not folder:
        pytest.skip(f"{name} is not bundled: set PYMC_QUANTILE_DATA to the folder that holds it")
    return pd.read_csv(Path(folder) / name)
