"""Workers as threads of this process.

They share the thread budget, so only as many compute at once as it has room for, and no more are
started than the job still needs. They are daemons: one that hangs holds up nothing.
"""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Collection

from ..field.elementwise import Array
from ..field.machine import threads
from .base import Arrival, Session, Transport
from .queued import QueuedSession
from .work import Work


class _ThreadSession(QueuedSession):
    def __init__(self, work: Work, held: defaultdict[int, dict[int, Array]]) -> None:
        super().__init__(work)
        self._held, self._budget = held, threads.budget()
        self._computing: dict[int, int] = {}  # worker -> its threads

    def launch(self, wanted: int) -> bool:
        free = self._budget - sum(self._computing.values())
        count = min(free, wanted - len(self._computing), len(self.due))
        for _ in range(count):
            worker = self.due.popleft()
            self._computing[worker], self.busy = free // count, True
            arguments = worker, self._held[worker], free // count
            threading.Thread(target=self._serve, args=arguments, name=f"rsmatmul-{worker}", daemon=True).start()
        return False

    def finished(self, worker: int) -> None:
        self._computing.pop(worker, None)
        self.busy = bool(self._computing)

    def _serve(self, worker: int, held: dict[int, Array], share: int) -> None:
        conduct = self.work.conduct(worker)
        try:
            with threads.limited(share):
                result = self.work.order(worker, held).compute(held, lambda: self.closed)
            if conduct.may_block:
                self.news.put(worker)
            self.news.put(Arrival(worker, "answered", conduct.tamper(result)))
        except BaseException as error:
            self.news.put(Arrival.raised(worker, error))


class Threads(Transport):
    def __init__(self, size: int | None = None) -> None:
        self._size = size
        self._held: defaultdict[int, dict[int, Array]] = defaultdict(dict)

    @property
    def size(self) -> int | None:
        return self._size

    def start(self, work: Work) -> Session:
        return _ThreadSession(work, self._held)

    def forget(self, tokens: Collection[int]) -> None:
        for shares in list(self._held.values()):
            for token in tokens:
                shares.pop(token, None)

    def close(self) -> None:
        self._held.clear()
