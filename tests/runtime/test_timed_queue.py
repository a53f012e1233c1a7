"""Every wait with a timeout goes through this queue, so a wait that never ends would hang any back end."""

import signal
import threading
import time

import pytest

from rsmatmul.runtime.timed_queue import TimedQueue

pytestmark = pytest.mark.timeout(30)


def test_a_timeout_that_has_run_out_before_the_wait_begins():
    for _ in range(50_000):
        assert TimedQueue().get(timeout=1e-9) is None


def test_a_timeout_that_runs_out_in_a_signal_handler():
    before = signal.signal(signal.SIGUSR1, lambda *_: time.sleep(0.2))
    sender = threading.Timer(0.02, signal.pthread_kill, (threading.get_ident(), signal.SIGUSR1))
    try:
        sender.start()
        assert TimedQueue().get(timeout=0.1) is None
    finally:
        sender.join()
        signal.signal(signal.SIGUSR1, before)


def test_items_come_in_order_and_end_the_wait():
    items = TimedQueue()
    sender = threading.Thread(target=lambda: [items.put(x) for x in range(1000)])
    sender.start()
    assert [items.get(timeout=600) for _ in range(1000)] == list(range(1000))
    sender.join()
    assert not items
