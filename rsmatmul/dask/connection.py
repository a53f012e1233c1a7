"""All that a call says to Dask. It waits only for the scheduler, and never for a worker."""

from __future__ import annotations

import asyncio
import os
import pickle
import uuid
from collections.abc import Awaitable, Callable, Iterable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

import cloudpickle  # type: ignore[import-untyped]
from dask.task_spec import Task, TaskRef
from dask.typing import Key
from distributed import Future, get_worker

from ..runtime import scratch
from ..runtime.timed_queue import TimedQueue
from ..transports.dask_internals import gather_alone
from ..transports.dask_tasks import process_identity
from .claims import Raised, StepReport
from .worker_steps import Step, run_step


@dataclass(eq=False)
class StepFutures:
    report: Future[Any]
    data: Future[Any] | None
    bytes_sent: int


class StepEnded(NamedTuple):
    futures: StepFutures
    report: StepReport | None
    bytes_received: int = 0


Event: TypeAlias = StepEnded | str | None  # The text is the address of a worker that has answered a ping.


class Connection:
    """A connection is one call's use of a Dask client. Closing it releases whatever was submitted through it."""

    def __init__(self, client: Any) -> None:
        self.client = client
        # Dask's threads put work here, and the calling thread does it.
        self._events: TimedQueue[Callable[[], Event]] = TimedQueue()
        self._futures: dict[Key, Future[Any]] = {}
        self._requests: set[Any] = set()
        self._pinged: set[str] = set()

    def holders(self, futures: Iterable[Future[Any]]) -> dict[Key, Sequence[str]]:
        """Return the addresses that hold each of these futures. One that was cancelled is left out."""
        with suppress(CancelledError):
            if alive := [future for future in futures if not future.cancelled()]:
                return dict(self.client.who_has(alive))
        return {}

    def submit(self, step: Step, address: str, threads: int) -> StepFutures:
        """Start a step on one worker, under keys that no other attempt has."""
        # As bytes, the step is nothing that the scheduler has to load or to search for keys.
        pickled = cloudpickle.dumps(partial(run_step, step, threads, scratch.budget(), process_identity()))
        both, report, data = map(_new_key, (step.name, "report", "data"))
        # The report depends on the data, so that Dask has finished that before the client gets the report.
        tasks = [Task(both, _run, pickled, *map(TaskRef, step.keys)), Task(data, itemgetter(1), TaskRef(both))]
        tasks.append(Task(report, _report_of, TaskRef(both), TaskRef(data)))
        if not step.leaves_data:
            tasks = [Task(report, _report_of, Task(None, _run, pickled, *map(TaskRef, step.keys)))]
        wanted = [report, data] if step.leaves_data else [report]
        futures = self.client.get({task.key: task for task in tasks}, wanted, workers=[address], sync=False)
        self._futures |= {future.key: future for future in futures}
        submitted = StepFutures(futures[0], futures[1] if step.leaves_data else None, len(pickled))
        self._when_done(submitted.report, partial(self._fetch_report, submitted))
        return submitted

    def detach(self, data: Future[Any], address: str) -> Future[Any]:
        """Replace a step's array by a future without dependencies, which Dask may move but cannot compute again.

        The step's own future would keep its graph on the scheduler, and if it were lost would wait for its worker.
        """
        take, key = partial(_take_from_this_worker, data.key), _new_key("chunk")
        chunk: Future[Any] = self.client.submit(take, key=key, workers=[address], allow_other_workers=True)
        self._futures[chunk.key] = chunk
        self._when_done(chunk, partial(self.release, data))
        return chunk

    def ping(self, address: str) -> None:
        """Have `poll` return a worker's address once its event loop has answered."""

        def read(answers: Any) -> Event:
            self._pinged.remove(address)
            return address if answers else None

        if address not in self._pinged:
            self._pinged.add(address)
            run = partial(self.client.run, os.getpid, workers=[address], on_error="ignore", asynchronous=True)
            self._request(run, read)

    def poll(self, timeout: float) -> Event:
        """Wait for one event. None may come before the timeout."""
        return work() if (work := self._events.get(timeout)) else None

    def _when_done(self, future: Future[Any], work: Callable[[], Event]) -> None:
        future.add_done_callback(lambda _: self._events.put(work))

    def _fetch_report(self, futures: StepFutures) -> Event:
        future = futures.report
        if future.key not in self._futures:
            return None
        if future.status != "finished":
            return StepEnded(futures, StepReport(Raised.of(future.exception())) if future.status == "error" else None)

        def read(pickled: bytes | None) -> Event:
            return StepEnded(futures, pickle.loads(pickled), len(pickled)) if pickled else StepEnded(futures, None)

        self._request(partial(gather_alone, self.client, future), read)
        return None

    def _request(self, ask: Callable[[], Awaitable[Any]], read: Callable[[Any], Event]) -> None:
        """Ask on the client's event loop for something that a worker must give. `read` gets the answer, or None."""

        async def in_the_loop() -> None:
            answer = None
            with suppress(Exception):
                answer = await ask()
            self._events.put(partial(read, answer))

        request = asyncio.run_coroutine_threadsafe(in_the_loop(), self.client.loop.asyncio_loop)
        self._requests.add(request)
        request.add_done_callback(self._requests.discard)

    def hand_over(self, future: Future[Any]) -> Future[Any]:
        return self._futures.pop(future.key)

    def release(self, *futures: Future[Any] | None) -> None:
        for future in futures:
            if future is not None and self._futures.pop(future.key, None) is not None:
                future.release()

    def close(self) -> None:
        for request in list(self._requests):
            request.cancel()
        self.release(*self._futures.values())


def _new_key(name: str) -> str:
    return f"rsmatmul-{name}-{uuid.uuid4().hex}"


def _run(pickled: bytes, *values: Any) -> Any:
    return pickle.loads(pickled)(*values)


def _report_of(both: tuple[bytes, Any], data: Any = None) -> bytes:
    return both[0]


def _take_from_this_worker(key: Key) -> Any:
    """Return an array that this worker holds. Its key is released afterwards, so a second run can only raise."""
    try:
        return get_worker().data[key]
    except KeyError:
        raise RuntimeError(
            "a chunk of a product from rsmatmul.dask.matmul was lost with its worker, and nothing would check it if "
            "Dask computed it again; make that call again, and store or replicate a result that must last"
        ) from None
