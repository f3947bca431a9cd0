"""The package works where numba has no folder to keep its kernels in."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import pymc_quantile as pmq
from tests import enumeration
from tests.monte_carlo import assert_frequencies
from tests.small_models import ALPHA, COUNTS, LAMBDA, POOLED, TABLE

FIT = f"""
import json, numpy as np, pymc_quantile as pmq

counts = np.array({COUNTS.tolist()})
group, value = np.indices(counts.shape).reshape(2, -1)
data = pmq.tabulate(value, group=group, count=counts.ravel(), support=range(4))
idata = pmq.fit(
    data, alpha={ALPHA.tolist()}, prior={(LAMBDA / LAMBDA.sum()).tolist()}, concentration={LAMBDA.sum()},
    mixing="dirichlet", draws=2000, chains=2, cores=1, random_seed=1, progressbar=False,
)
print(json.dumps([pmq.__file__, idata.posterior["k"].values.tolist()]))
"""


def block(folder):
    """Permissions do not stop root, but nobody can make a folder where a file is."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    folder.touch()


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="blocks the folders that numba uses on Linux")
def test_a_fit_needs_no_writable_install_or_home(tmp_path):
    package = tmp_path / "pymc_quantile"
    shutil.copytree(Path(pmq.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(package.rglob("__init__.py")):
        block(module.parent / "__pycache__")
    block(tmp_path / "home")
    block(tmp_path / "cache" / "numba")
    environment = os.environ | {
        "HOME": str(tmp_path / "home"),
        "PYTHONPATH": str(tmp_path),
        "NUMBA_CACHE_DIR": "",
        "NUMBA_OPT": "0",
        # PyMC cannot be imported unless PyTensor and ArviZ 0.23 have these two.
        "PYTENSOR_FLAGS": f"base_compiledir={tmp_path / 'pytensor'}",
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
        # This only saves the search for fonts.
        "MPLCONFIGDIR": matplotlib.get_cachedir(),
    }
    done = subprocess.run(
        [sys.executable, "-c", FIT], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    imported, k = json.loads(done.stdout)
    assert Path(imported).parent == package
    assert not list(tmp_path.rglob("*.nbi"))
    assert_frequencies(np.concatenate(k), enumeration.pooled_posterior(TABLE, POOLED))
