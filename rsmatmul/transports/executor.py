"""Workers as tasks on a `concurrent.futures.Executor`."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from functools import partial

from ..runtime import threads
from .base import Arrival, Assignment, Session, Transport
from .faults import Conduct
from .queued import QueuedSession
from .task import Task


def _serve(task: Task, conduct: Conduct, budget: int) -> object:
    with threads.limited(budget):
        return conduct.tamper(task.compute())


class _ExecutorSession(QueuedSession):
    def __init__(self, executor: Executor) -> None:
        super().__init__()
        self._executor = executor
        self._futures: dict[Assignment, Future[object]] = {}

    def launch(self, wanted: int) -> bool:
        assignment = self.due.popleft()
        budget = max(threads.budget() // assignment.job.scheme.workers, 1)
        try:
            future = self._executor.submit(_serve, assignment.task(), assignment.conduct, budget)
        except BrokenExecutor as error:
            self.news.put(Arrival.raised(assignment, error))
        else:
            self._futures[assignment] = future
            future.add_done_callback(partial(self._done, assignment))
        return True

    def _done(self, assignment: Assignment, future: Future[object]) -> None:
        if assignment.withdrawn:
            return
        error = CancelledError("by the executor") if future.cancelled() else future.exception()
        if error is None:
            self.news.put(Arrival(assignment, "answered", future.result()))
        else:
            self.news.put(Arrival.raised(assignment, error))

    def finished(self, assignment: Assignment) -> None:
        self._futures.pop(assignment, None)

    def withdraw(self, assignments: Sequence[Assignment]) -> None:
        super().withdraw(assignments)
        for assignment in assignments:
            if future := self._futures.pop(assignment, None):
                future.cancel()

    def close(self) -> None:
        self.withdraw(list(self._futures))


class OnExecutor(Transport):
    can_keep = False

    def __init__(self, executor: Executor) -> None:
        super().__init__()
        self._executor = executor

    def tasks_in_memory(self, workers: int) -> int:
        return 3 * workers  # those of two jobs, and the pickles or the scratch of those that run

    def open(self) -> Session:
        return _ExecutorSession(self._executor)
