"""The common part of transports whose workers report through a queue in this process.

Injected delays are served here, by starting the worker late, and a hung worker is never started.
So neither takes a core or a thread of someone else's pool, and neither outlives the job.
"""

from __future__ import annotations

import queue
import time
from abc import abstractmethod
from collections import deque

from .base import Arrival, Session
from .work import Work


class QueuedSession(Session):
    def __init__(self, work: Work) -> None:
        self.work, self.closed = work, False
        #: Arrivals from any thread. A plain worker index says that it has stopped computing.
        self.news: queue.SimpleQueue[Arrival | int] = queue.SimpleQueue()
        #: Workers whose time has come and that are not started yet.
        self.due: deque[int] = deque()
        self._began = time.monotonic()
        self._later = deque(sorted(work.sequence(), key=lambda worker: work.conduct(worker).delay))

    @abstractmethod
    def launch(self, wanted: int) -> bool:
        """Start some of `due`, without waiting. True if it is worth calling again at once."""

    def finished(self, worker: int) -> None:
        """A worker no longer computes."""

    def poll(self, timeout: float, wanted: int) -> Arrival | None:
        deadline = time.monotonic() + timeout
        while True:
            now = time.monotonic()
            while self._later and self._next_start() <= now:
                self.due.append(self._later.popleft())
            again = bool(self.due) and self.news.empty() and self.launch(wanted)
            wake = min(deadline, self._next_start()) if self._later else deadline
            try:
                item = self.news.get(timeout=0 if again else max(wake - time.monotonic(), 0))
            except queue.Empty:
                if time.monotonic() >= deadline:
                    return None
                continue
            self.finished(item if isinstance(item, int) else item.worker)
            if isinstance(item, Arrival):
                return item

    def _next_start(self) -> float:
        return self._began + self.work.conduct(self._later[0]).delay

    def close(self) -> None:
        self.closed = True
