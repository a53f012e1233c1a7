"""The common part of transports whose workers report through a queue in this process.

Injected delays are served here, by starting the worker late, and a hung worker is never started.
So neither takes a core or a thread of someone else's pool, and neither outlives the job.
"""

from __future__ import annotations

import math
import queue
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Collection, Sequence
from typing import Any

from ..runtime.timed_queue import TimedQueue
from .base import Arrival, Assignment, Session


class KeptShares:
    """The shares that workers keep. Each token has a table of them, by whoever keeps each.

    A task takes its tables when it is started, and may fill them much later, on another thread. A table that was
    forgotten in the meantime is no longer reachable from here, so the late share is freed with it.
    """

    def __init__(self) -> None:
        self._tables: dict[int, dict[Any, Any]] = {}

    def tables_for(self, assignment: Assignment) -> dict[int, dict[Any, Any]]:
        """The table of each token of a job. Only the thread that makes the call may ask."""
        tokens = [encoder.token for encoder in assignment.job.encoders if encoder.token is not None]
        return {token: self._tables.setdefault(token, {}) for token in tokens}

    def tables(self) -> list[dict[Any, Any]]:
        """The tables of all tokens."""
        return list(self._tables.values())

    def forget(self, tokens: Collection[int] | None = None) -> None:
        """Drop the shares of these tokens, or of all."""
        for token in list(self._tables if tokens is None else tokens):
            self._tables.pop(token, None)


class QueuedSession(Session):
    def __init__(self) -> None:
        super().__init__()
        #: Arrivals from any thread. A bare assignment says that its worker has stopped computing.
        self.news: TimedQueue[Arrival | Assignment] = TimedQueue()
        #: Assignments whose time has come and that are not started yet.
        self.due: deque[Assignment] = deque()
        self._later: deque[tuple[float, Assignment]] = deque()

    @abstractmethod
    def launch(self, wanted: int) -> bool:
        """Start some of `due`, without waiting. True if it is worth calling again at once."""

    def finished(self, assignment: Assignment) -> None:
        """Record that the worker of an assignment has stopped computing."""

    def is_wanted(self, assignment: Assignment) -> bool:
        """Whether anyone still waits for it. Any thread may ask."""
        return self.lease.locked() and not assignment.withdrawn

    def submit(self, assignments: Sequence[Assignment]) -> None:
        now = time.monotonic()
        starts = []
        for assignment in assignments:
            if assignment.conduct.delay:
                assignment.sent_at = now  # in the report, the delay is the worker's own
                starts.append((now + assignment.conduct.delay, assignment))
            else:
                self.due.append(assignment)
        if starts:
            self._later = deque(sorted([*self._later, *starts], key=lambda start: start[0]))

    def _release_those_due(self) -> float:
        """Gives the time at which the next will be."""
        now = time.monotonic()
        while self._later and self._later[0][0] <= now:
            self.due.append(self._later.popleft()[1])
        return self._later[0][0] if self._later else math.inf

    def push(self) -> None:
        self._release_those_due()
        while self.due and self.launch(len(self.due)):
            pass

    def poll(self, timeout: float, wanted: int) -> Arrival | None:
        deadline = time.monotonic() + timeout
        while True:
            wake = min(deadline, self._release_those_due())
            again = bool(self.due) and self.news.empty() and self.launch(wanted)
            try:
                item = self.news.get(timeout=0 if again else max(wake - time.monotonic(), 0))
            except queue.Empty:
                if time.monotonic() >= deadline:
                    return None
                continue
            if isinstance(item, Arrival):
                self.finished(item.assignment)
                return item
            self.finished(item)

    def withdraw(self, assignments: Sequence[Assignment]) -> None:
        super().withdraw(assignments)
        for assignment in self.due:
            assignment.asked = not assignment.withdrawn or assignment.sent_at is not None
        self.due = deque(assignment for assignment in self.due if not assignment.withdrawn)
        self._later = deque(start for start in self._later if not start[1].withdrawn)
