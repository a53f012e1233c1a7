from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from functools import partial

from ..adversary import Fault
from ..runtime import threads
from .interface import Arrival, Assignment, Session, Transport
from .queued import QueuedSession
from .task import WorkerTask


def _serve(task: WorkerTask, fault: Fault, budget: int) -> object:
    task.show_to(fault)
    with threads.limited(budget):
        return fault.tamper(task.compute())


class _ExecutorSession(QueuedSession):
    def __init__(self, executor: Executor) -> None:
        super().__init__()
        self._executor = executor
        self._futures: dict[Assignment, Future[object]] = {}

    def launch(self, wanted: int) -> bool:
        assignment = self.due.popleft()
        budget = max(threads.budget() // assignment.job.scheme.workers, 1)
        try:
            future = self._executor.submit(_serve, assignment.task(), assignment.fault, budget)
        except BrokenExecutor as error:
            self.events.put(Arrival.raised(assignment, error))
        else:
            self._futures[assignment] = future
            future.add_done_callback(partial(self._done, assignment))
        return True

    def _done(self, assignment: Assignment, future: Future[object]) -> None:
        if assignment.withdrawn:
            return
        error = CancelledError("by the executor") if future.cancelled() else future.exception()
        if error is None:
            self.events.put(Arrival(assignment, "answered", future.result()))
        else:
            self.events.put(Arrival.raised(assignment, error))

    def finished(self, assignment: Assignment) -> None:
        self._futures.pop(assignment, None)

    def withdraw(self, assignments: Sequence[Assignment]) -> None:
        super().withdraw(assignments)
        for assignment in assignments:
            if future := self._futures.pop(assignment, None):
                future.cancel()

    def close(self) -> None:
        self.withdraw(list(self._futures))


class ExecutorTransport(Transport):
    can_cache = False

    def __init__(self, executor: Executor) -> None:
        super().__init__()
        self._executor = executor

    def tasks_in_memory(self, workers: int) -> int:
        return 3 * workers  # Two jobs' tasks are held, and the pickles or the scratch of those that run.

    def open(self) -> Session:
        return _ExecutorSession(self._executor)
