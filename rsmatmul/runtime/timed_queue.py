"""A queue whose timeout always holds.

In Python 3.11, `queue.SimpleQueue.get` forgets its timeout if that runs out while the thread is
descheduled or in a signal handler. `queue.Queue` can be left locked by an exception from a handler.
"""

from __future__ import annotations

import queue
import threading
import time
from collections import deque
from typing import Generic, TypeVar

T = TypeVar("T")


class TimedQueue(Generic[T]):
    """Any thread may put, and one at a time may get."""

    def __init__(self) -> None:
        self._items: deque[T] = deque()
        self._bell = threading.Lock()  # unlocked means that it has rung

    def empty(self) -> bool:
        return not self._items

    def put(self, item: T) -> None:
        """Never blocks."""
        self._items.append(item)
        try:
            self._bell.release()
        except RuntimeError:  # it has rung already
            return

    def get(self, timeout: float) -> T:
        """The oldest item. Raises `queue.Empty` if none comes within so many seconds."""
        deadline = time.monotonic() + timeout
        while not self._items:
            remaining = deadline - time.monotonic()
            if remaining <= 0:
                raise queue.Empty
            self._bell.acquire(timeout=remaining)
        return self._items.popleft()
