import signal
import threading
import time

import pytest

from pymc_quantile.core.threads import interruptibly, map_in_threads, stop_if_abandoned


def forever(_=None):
    while True:
        stop_if_abandoned()
        time.sleep(0.001)


def test_results_keep_their_order_and_no_thread_is_left():
    before = threading.active_count()
    assert map_in_threads(lambda x: x * x, range(50), 3) == [x * x for x in range(50)]
    assert threading.active_count() == before


def test_an_error_stops_the_other_threads_however_deeply_they_nest():
    def work(item):
        return map_in_threads(forever, range(2), 2) if item else 1 / item

    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError):
        map_in_threads(work, [1, 0], 2)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


def test_an_interrupt_does_not_wait_for_work_that_cannot_hear_it():
    released, finished = threading.Event(), threading.Event()

    def deaf():
        signal.raise_signal(signal.SIGINT)
        released.wait(60)
        finished.set()

    # A shell starts its background jobs with the signal ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            interruptibly(deaf)
        assert not finished.is_set()
    finally:
        signal.signal(signal.SIGINT, inherited)
        released.set()
