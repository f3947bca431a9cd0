"""Bars go to terminals and stay out of pipes, and compiling is explained."""

import io
import sys
import time

import pytest

import pymc_quantile as pmq
from pymc_quantile import progress
from pymc_quantile.core.threads import map_in_threads


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def shown(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)

    def written_by(work, stream):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stream)
            work()
        return stream.getvalue()

    return written_by


def small_fit(**options):
    pmq.fit([3, 5, 8, 8, 13, 21], group=[0, 0, 0, 1, 1, 1], draws=20, **options)


@pytest.mark.parametrize(("stream", "has_bar"), [(Terminal, True), (io.StringIO, False)])
def test_bars_show_only_where_someone_watches(shown, stream, has_bar):
    assert ("Sampling" in shown(small_fit, stream())) == has_bar


@pytest.mark.parametrize("options", [{"progressbar": False}, {"quiet": True}])
def test_a_silenced_fit_shows_nothing(shown, options):
    assert shown(lambda: small_fit(**options), Terminal()) == ""


def test_short_work_shows_no_bar_and_passes_every_item_once(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert list(progress.with_progress(range(5), 5, "Counting")) == list(range(5))
    assert terminal.getvalue() == ""


def test_silence_reaches_other_threads(shown):
    def work():
        with progress.silenced(True), progress.silenced(False):
            map_in_threads(lambda _: list(progress.with_progress([1], 1, "Working")), range(2), 2)

    assert shown(work, Terminal()) == ""


def test_a_later_wait_is_explained_again(monkeypatch, caplog):
    clock = [time.time()]
    monkeypatch.setattr(time, "time", lambda: clock[0])
    monkeypatch.setattr(progress, "_last_note", 0.0)
    counts = []
    with caplog.at_level("INFO", "pymc"):
        for pause in (0, 10, 600):
            clock[0] += pause
            progress.note_compiling()
            counts.append(caplog.text.count("Compiling"))
    assert counts == [1, 1, 2]
