"""Workers as tasks on a `concurrent.futures.Executor`."""

from __future__ import annotations

from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from functools import partial

from ..field.machine import threads
from .base import Arrival, Session, Transport
from .queued import QueuedSession
from .work import Conduct, Order, Work


def _serve(order: Order, conduct: Conduct, share: int) -> object:
    with threads.limited(share):
        return conduct.tamper(order.compute({}))


class _ExecutorSession(QueuedSession):
    def __init__(self, work: Work, executor: Executor) -> None:
        super().__init__(work)
        self._executor = executor
        self._futures: list[Future[object]] = []
        self._share = max(threads.budget() // work.workers, 1)

    def launch(self, wanted: int) -> bool:
        worker = self.due.popleft()
        try:
            future = self._executor.submit(_serve, self.work.order(worker), self.work.conduct(worker), self._share)
        except BrokenExecutor as error:
            self.news.put(Arrival.raised(worker, error))
        else:
            self._futures.append(future)
            future.add_done_callback(partial(self._done, worker))
        return True

    def _done(self, worker: int, future: Future[object]) -> None:
        error = CancelledError("by the executor") if future.cancelled() else future.exception()
        self.news.put(Arrival(worker, "answered", future.result()) if error is None else Arrival.raised(worker, error))

    def close(self) -> None:
        super().close()
        while self._futures:
            self._futures.pop().cancel()


class OnExecutor(Transport):
    def __init__(self, executor: Executor) -> None:
        self._executor = executor

    def start(self, work: Work) -> Session:
        return _ExecutorSession(work, self._executor)
