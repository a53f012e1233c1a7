"""Workers as threads of this process.

They share the thread budget, so only as many compute at once as it has room for, and no more are
started than the job still needs. They are daemons: one that hangs holds up nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from functools import partial

from ..field.elementwise import Array
from ..runtime import floating, scratch, threads
from .base import Arrival, Assignment, Session, Transport
from .faults import HONEST
from .queued import KeptShares, QueuedSession

# Multiply-adds, in all lanes, of a task that is over before a thread has started and reported back.
_SMALL_TASK = 1 << 26


def _is_small(assignment: Assignment) -> bool:
    operation = assignment.job.operation
    height, terms = operation.left.block
    return len(assignment.job.lanes) * height * terms * operation.right.block[1] <= _SMALL_TASK


class _ThreadSession(QueuedSession):
    def __init__(self, kept: KeptShares) -> None:
        super().__init__()
        self._kept = kept
        self._computing: dict[Assignment, int] = {}  # and its threads

    @property
    def busy(self) -> bool:
        return bool(self._computing)

    def launch(self, wanted: int) -> bool:
        free = threads.budget() - sum(self._computing.values())
        count = min(free, wanted - sum(not other.withdrawn for other in self._computing), len(self.due))
        for _ in range(count):
            assignment = self.due.popleft()
            self._computing[assignment] = free // count
            # An exception on the caller's thread is the caller's own: it may come from a signal handler.
            runs_here = _is_small(assignment) and assignment.conduct == HONEST
            serve = partial(self._serve, assignment, free // count, self._kept.tables_for(assignment))
            if runs_here or not self._start_thread(assignment, serve):
                serve()
        return False

    def _start_thread(self, assignment: Assignment, serve: Callable[[], None]) -> bool:
        def serve_or_report() -> None:
            try:
                serve()
            except BaseException as error:
                self.news.put(Arrival.raised(assignment, error))

        try:
            threads.start(serve_or_report, name="rsmatmul-worker")
        except threads.NoThreadError:
            return False
        return True

    def finished(self, assignment: Assignment) -> None:
        self._computing.pop(assignment, None)

    def _serve(self, assignment: Assignment, budget: int, tables: dict[int, dict[Hashable, Array]]) -> None:
        worker = assignment.worker
        kept = {token: table[worker] for token, table in tables.items() if worker in table}
        with threads.limited(budget), scratch.limited(assignment.scratch_budget), floating.standard(subnormals=False):
            task = assignment.task(kept).completed(kept)
            for token, share in kept.items():
                tables[token][worker] = share
            result = task.compute(lambda: not self.is_wanted(assignment))
        if assignment.conduct.may_block:
            self.news.put(assignment)
        self.news.put(Arrival(assignment, "answered", assignment.conduct.tamper(result)))


class Threads(Transport):
    is_remote = False

    def __init__(self, size: int | None = None) -> None:
        super().__init__()
        self._size = size
        self._kept = KeptShares()

    @property
    def size(self) -> int | None:
        return self._size

    def addresses(self) -> dict[int, str]:
        return dict.fromkeys(range(self._size or 0), "a thread of this process")

    def tasks_in_memory(self, workers: int) -> int:
        return min(workers, threads.budget())

    def open(self) -> Session:
        return _ThreadSession(self._kept)

    def forget(self, tokens: Collection[int]) -> None:
        self._kept.forget(tokens)

    def close(self) -> None:
        self._kept.forget()
