"""Requests that are too large, and Ctrl-C. They run in processes of their own, which may be capped and signalled."""

import subprocess
import sys
import textwrap

import numpy as np
import pytest

import pymc_quantile as pmq
from pymc_quantile.data.memory import MemoryLimitError

START = """
import os, resource, signal, threading, time
import numpy as np, pymc_quantile as pmq
from pymc_quantile.data.memory import MemoryLimitError

def cap(extra):
    size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + int(extra)
    resource.setrlimit(resource.RLIMIT_AS, (size, resource.getrlimit(resource.RLIMIT_AS)[1]))

def median(*given, **options):
    try:
        idata = pmq.fit(*given, **{"draws": 100, "chains": 2, "cores": 2, "quiet": True, "random_seed": 1} | options)
    except MemoryLimitError as error:
        return f"refused: {error}"
    return float(idata.posterior["beta"].median())

CROSSING = {"frame": {"a": [0, 2, 3], "b": [4, 6, 9], "n": [3e7] * 3}, "lower": "a", "upper": "b", "count": "n"}
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def run(code):
    script = START + textwrap.dedent(code)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@on_linux
@pytest.mark.long
def test_huge_requests_get_an_answer_or_our_refusal_under_a_cap():
    lines = run("""
        cap(1.5e9)
        print(median(**CROSSING, memory_limit="200 MB"))
        print(median(**CROSSING, memory_limit="200 MB", impute=True))
        try:
            pmq.build_model(**CROSSING, memory_limit="200 MB")
        except MemoryLimitError as error:
            print(error)
        print(median(np.arange(1.0, 51), right_censored=np.arange(50) % 5 > 0, count=np.full(50, 1e9)))
        many = {"group": np.arange(2 * 10**6) // 2, "frame": np.random.default_rng(0).normal(size=2 * 10**6)}
        print(median(**many, memory_limit=None))
        print(median(**many, memory_limit=None, support=40))
    """)
    assert 3 <= float(lines[0]) <= 4
    assert "Leave out `impute=True`" in lines[1]
    assert "90,000,000 latent values" in lines[2]
    assert float(lines[3]) > 46
    assert all(line.startswith("refused") and "ran out of memory" in line for line in lines[4:])
    assert len(lines) == 6


@on_linux
@pytest.mark.long
def test_ctrl_c_ends_a_fit_and_its_threads():
    """Each fit would take hours, so one which did not stop would meet the time-out."""
    lines = run("""
        from pymc_quantile.grouped import fit as fitting
        sample_level = fitting._sample_level
        # A shell starts its background jobs with the signal ignored.
        signal.signal(signal.SIGINT, signal.default_int_handler)

        def interrupted(blocks, task, run, report):
            once = threading.Lock()
            press = lambda _: once.acquire(blocking=False) and os.kill(os.getpid(), signal.SIGINT)
            return sample_level(blocks, task, run, press)

        fitting._sample_level = interrupted
        for options in (CROSSING, {"frame": np.arange(6000.0), "group": np.arange(6000) % 3000}):
            try:
                median(**options, tune=10**8)
            except KeyboardInterrupt:
                for thread in set(threading.enumerate()) - {threading.current_thread()}:
                    thread.join(60)
                print(threading.active_count())
    """)
    assert lines == ["1", "1"]


def test_an_allocation_that_fails_becomes_our_refusal(monkeypatch):
    monkeypatch.setattr(sys.modules[pmq.fit.__module__], "specify", lambda *_: np.empty(2**56))
    with pytest.raises(MemoryLimitError, match=r"ran out of memory.*coarser support"):
        pmq.fit([1.0, 2.0])


def test_fit_starts_no_process_unasked(monkeypatch):
    monkeypatch.setattr("multiprocessing.process.BaseProcess.start", lambda _: pytest.fail("a process"))
    idata = pmq.fit(
        {"a": [0, 2], "b": [4, 6]}, lower="a", upper="b", draws=3, tune=0, quiet=True, impute=True
    )
    assert idata.posterior["y_imputed"].shape == (4, 3, 2)
