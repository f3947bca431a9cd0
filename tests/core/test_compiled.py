"""Kernels on disk are never older than their source."""

import shutil
import subprocess
import sys

from pymc_quantile.core import compiled


def test_a_kernel_is_compiled_again_when_one_that_it_calls_changes(tmp_path):
    def run():
        code = "import caller; print(caller.twice(), len(caller.twice.stats.cache_hits))"
        return subprocess.run(
            [sys.executable, "-B", "-c", code], cwd=tmp_path, capture_output=True, text=True
        ).stdout

    head = "from compiled import kernel\n"
    shutil.copy(compiled.__file__, tmp_path)
    (tmp_path / "caller.py").write_text(
        f"{head}from callee import one\n@kernel\ndef twice(): return 2 * one()\n"
    )
    (tmp_path / "callee.py").write_text(f"{head}@kernel\ndef one(): return 1\n")
    assert [run(), run()] == ["2 0\n", "2 1\n"]
    (tmp_path / "callee.py").write_text(f"{head}@kernel\ndef one(): return 5\n")
    assert run() == "10 0\n"
