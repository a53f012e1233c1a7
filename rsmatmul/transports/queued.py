"""The common part of transports whose workers report through a queue in this process.

Injected delays are served here, by starting the worker late, and a hung worker is never started.
So neither takes a core or a thread of someone else's pool, and neither outlives the job.
"""

import itertools
import math
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Collection, Sequence
from typing import Any

from ..runtime.timed_queue import TimedQueue
from .interface import Arrival, Assignment, Session


class ShareTables:
    """The share tables hold what workers have cached: for each cache key, a table of shares by worker.

    A task takes its tables when it is started, and may fill them much later, on another thread. A table that was
    evicted in the meantime is no longer reachable from here, so the late share is freed with it.
    """

    def __init__(self) -> None:
        self._tables: dict[int, dict[Any, Any]] = {}

    def tables_for(self, assignment: Assignment) -> dict[int, dict[Any, Any]]:
        """Return the table for each cache key of an assignment. Only the thread that makes the call may ask."""
        return {key: self._tables.setdefault(key, {}) for keys in assignment.cache_keys for key in keys}

    def tables(self) -> list[dict[Any, Any]]:
        return list(self._tables.values())

    def evict(self, cache_keys: Collection[int] | None = None) -> None:
        for key in list(self._tables if cache_keys is None else cache_keys):
            self._tables.pop(key, None)


class QueuedSession(Session):
    def __init__(self) -> None:
        super().__init__()
        #: Any thread may put arrivals here. A bare assignment says that its worker has stopped computing.
        self.events: TimedQueue[Arrival | Assignment] = TimedQueue()
        #: These assignments are due, and are not started yet.
        self.due: deque[Assignment] = deque()
        self._later: deque[tuple[float, Assignment]] = deque()

    @abstractmethod
    def launch(self, wanted: int) -> bool:
        """Start some of `due`, without waiting. Return whether it is worth calling again at once."""

    def finished(self, assignment: Assignment) -> None:
        """Record that the worker of an assignment has stopped computing."""

    def is_wanted(self, assignment: Assignment) -> bool:
        """Tell whether anyone still waits for an assignment. Any thread may ask."""
        return self.lease.locked() and not assignment.withdrawn

    def submit(self, assignments: Sequence[Assignment]) -> None:
        now, starts = time.monotonic(), list[tuple[float, Assignment]]()
        for assignment in assignments:
            if assignment.fault.delay:
                assignment.sent_at = now  # In the report, the delay is the worker's own.
                earlier = itertools.chain(self._later, starts) if assignment.job.scheme.dealt_to else ()
                free_at = max((at for at, other in earlier if other.worker == assignment.worker), default=now)
                starts.append((free_at + assignment.fault.delay, assignment))
            else:
                self.due.append(assignment)
        if starts:
            self._later = deque(sorted([*self._later, *starts], key=lambda start: start[0]))

    def _release_those_due(self) -> float:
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
            again = bool(self.due) and not self.events and self.launch(wanted)
            item = self.events.get(timeout=0 if again else wake - time.monotonic())
            if item is not None:
                self.finished(item.assignment if isinstance(item, Arrival) else item)
            if isinstance(item, Arrival) or (item is None and time.monotonic() >= deadline):
                return item

    def withdraw(self, assignments: Sequence[Assignment]) -> None:
        super().withdraw(assignments)
        for assignment in self.due:
            assignment.asked = not assignment.withdrawn or assignment.sent_at is not None
        self.due = deque(assignment for assignment in self.due if not assignment.withdrawn)
        self._later = deque(start for start in self._later if not start[1].withdrawn)
