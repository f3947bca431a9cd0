"""Kernels compile when needed, say so, and are never older than their source."""

import gc
import pickle
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy.special import betainc

from pymc_quantile import progress
from pymc_quantile.core import compiled, special
from pymc_quantile.core.likelihood import cells

HEAD = "from pymc_quantile.compiled import kernel\n"


def run(folder, code):
    return subprocess.run([sys.executable, "-B", "-c", code], cwd=folder, capture_output=True, text=True)


@pytest.fixture
def folder(tmp_path):
    """Two kernels beside a copy of the module, which spares each process the import of PyMC."""
    package = tmp_path / "pymc_quantile"
    package.mkdir()
    (package / "__init__.py").touch()
    for module in (compiled, progress):
        shutil.copy(module.__file__, package)
    (package / "caller.py").write_text(
        f"{HEAD}from pymc_quantile.callee import one\n@kernel\ndef twice(): return 2 * one()\n"
    )
    (package / "callee.py").write_text(f"{HEAD}@kernel\ndef one(): return 1\n")
    return tmp_path


def test_a_kernel_is_compiled_again_when_one_that_it_calls_changes(folder):
    code = (
        "import pymc_quantile.caller as c, logging; logging.basicConfig(level=logging.INFO); print(c.twice())"
    )

    def answer_and_compilations():
        result = run(folder, code)
        return int(result.stdout), result.stderr.count("Compiling")

    assert [answer_and_compilations() for _ in range(2)] == [(2, 1), (2, 0)]
    (folder / "pymc_quantile/callee.py").write_text(f"{HEAD}@kernel\ndef one(): return 5\n")
    assert answer_and_compilations() == (10, 1)


def test_compiling_is_announced_once_and_only_when_it_happens(folder):
    code = "import logging, pymc_quantile.caller as c; logging.basicConfig(level=logging.INFO); c.twice(); c.one()"
    assert [run(folder, code).stderr.count("Compiling") for _ in range(2)] == [1, 0]


def test_a_kernel_serves_python_and_other_kernels_alike():
    assert special.log_incomplete_beta(2.0, 3.0, 0.25, 0.75) == pytest.approx(np.log(betainc(2, 3, 0.25)))
    assert cells.log_tail(2.0, 3.0, 0.25, 0.75, True) == special.log_incomplete_beta(2.0, 3.0, 0.25, 0.75)
    assert gc.isenabled()
    assert pickle.loads(pickle.dumps(cells.log_tail)) is cells.log_tail


def test_other_code_compiles_unannounced_even_if_it_has_no_module(caplog, monkeypatch):
    """PyTensor makes its functions in this way."""
    monkeypatch.setattr(progress, "_last_note", 0.0)
    with caplog.at_level("INFO", "pymc"):
        assert numba.njit(eval("lambda: 1", {}))() == 1
    assert not caplog.text
