"""All that a call says to Dask. It waits only for the scheduler, never for a worker."""

from __future__ import annotations

import asyncio
import pickle
import queue
import uuid
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import cloudpickle  # type: ignore[import-untyped]
from dask.task_spec import Task, TaskRef
from dask.typing import Key
from distributed import Future

from ..runtime import scratch
from ..runtime.timed_queue import TimedQueue
from ..transports.dask_tasks import identity
from ..transports.dask_workers import Member, census
from .steps import Failure, Note, Order, Step


@dataclass(eq=False)
class Sent:
    """The futures of one try."""

    note: Future[Any]
    data: Future[Any] | None
    size: int


class Heard(NamedTuple):
    """A try's note, or None if Dask lost it."""

    sent: Sent
    note: Note | None
    size: int = 0


class Link:
    """Whatever was sent through it is taken off the cluster when it closes."""

    def __init__(self, client: Any) -> None:
        self._client = client
        # Dask's threads put work here, and the calling thread does it.
        self._news: TimedQueue[Callable[[], Heard | str | None]] = TimedQueue()
        self._futures: dict[Any, Future[Any]] = {}
        self._requests: set[Any] = set()
        self._pinged: set[str] = set()

    def census(self) -> dict[str, Member]:
        """The workers, by address."""
        return census(self._client)

    def holders(self, keys: Sequence[Key]) -> dict[Key, Sequence[str]]:
        """The addresses that hold each of these."""
        return dict(self._client.sync(self._client.scheduler.who_has, keys=keys))

    def is_gone(self, key: Key) -> bool:
        """Whether Dask has given up on one of the caller's futures."""
        return bool(Future(key, self._client).status == "cancelled")

    def send(self, step: Step, keys: Sequence[Key], address: str, threads: int) -> Sent:
        """Start a step on one worker, under keys that no other try has. It depends on `keys`."""
        # As bytes, it is nothing that the scheduler has to load or search for keys.
        order = cloudpickle.dumps(Order(step, tuple(keys), threads, scratch.budget(), identity()))
        both, note, data = (f"rsmatmul-{name}-{uuid.uuid4().hex}" for name in (step.name, "note", "data"))
        if step.leaves_data:
            tasks = [
                Task(both, _run, order, *map(TaskRef, keys)),
                Task(data, itemgetter(1), TaskRef(both)),
                Task(note, _note, TaskRef(both), TaskRef(data)),
            ]
        else:
            tasks = [Task(note, _run_for_note, order, *map(TaskRef, keys))]
        wanted = [note, data] if step.leaves_data else [note]
        futures = self._client.get({task.key: task for task in tasks}, wanted, workers=[address], sync=False)
        self._futures |= {future.key: future for future in futures}
        sent = Sent(futures[0], futures[1] if step.leaves_data else None, len(order))
        sent.note.add_done_callback(lambda _: self._news.put(partial(self._fetch, sent)))
        return sent

    def ping(self, address: str) -> None:
        """Have `poll` give this address once its worker has shown that it is not frozen."""
        ask = partial(self._client.scheduler.broadcast, msg={"op": "ping"}, workers=[address], on_error="ignore")

        def read(answers: Any) -> str | None:
            self._pinged.remove(address)
            return address if answers else None

        if address not in self._pinged:
            self._pinged.add(address)
            self._request(ask, read)

    def poll(self, timeout: float) -> Heard | str | None:
        """Wait for one piece of news. None is not always silence."""
        try:
            work = self._news.get(timeout=timeout)
        except queue.Empty:
            return None
        return work()

    def _fetch(self, sent: Sent) -> Heard | None:
        future = sent.note
        if future.key not in self._futures:
            return None
        if future.status == "error":
            return Heard(sent, Note(Failure.of(future.exception())))
        if future.status != "finished":
            return Heard(sent, None)

        def read(answer: Any) -> Heard:
            if not answer or answer["status"] != "OK":
                return Heard(sent, None)
            pickled = answer["data"][future.key]
            return Heard(sent, pickle.loads(pickled), len(pickled))

        # client.gather joins requests, so that one to a frozen worker would hold up the others.
        self._request(partial(self._client.scheduler.gather, keys=[future.key]), read)
        return None

    def _request(self, ask: Callable[[], Awaitable[Any]], read: Callable[[Any], Heard | str | None]) -> None:
        """Ask the scheduler for something that it must get from a worker. `read` gets the answer, or None."""

        async def in_the_loop() -> None:
            try:
                answer = await ask()
            except Exception:
                answer = None
            self._news.put(partial(read, answer))

        request = asyncio.run_coroutine_threadsafe(in_the_loop(), self._client.loop.asyncio_loop)
        self._requests.add(request)
        request.add_done_callback(self._requests.discard)

    def detach(self, futures: Sequence[Future[Any]]) -> None:
        """Make these plain data, like scattered ones, which Dask may move but never computes again."""
        self._client.run_on_scheduler(_detach, [future.key for future in futures])

    def copy(self, future: Future[Any]) -> Future[Any]:
        """Another future of the same data, which outlives the link."""
        return Future(future.key, self._client)

    def release(self, *futures: Future[Any] | None) -> None:
        for future in futures:
            if future is not None and self._futures.pop(future.key, None) is not None:
                future.release()

    def close(self) -> None:
        for request in list(self._requests):
            request.cancel()
        self.release(*self._futures.values())


def _run(order: bytes, *values: Any) -> Any:
    return pickle.loads(order)(*values)


def _run_for_note(order: bytes, *values: Any) -> Any:
    return _run(order, *values)[0]


def _note(both: tuple[bytes, Any], data: Any) -> bytes:
    """Return a step's note. Depending on `data` makes Dask finish the data before the client gets the note."""
    return both[0]


def _detach(keys: list[str], dask_scheduler: Any) -> None:
    """Otherwise a lost chunk would wait for ever for its own worker, and all steps before it stay on the scheduler."""
    for key in keys:
        task = dask_scheduler.tasks.get(key)
        if task is None or task.state != "memory":
            continue
        task.run_spec = task.worker_restrictions = None
        for step in list(task.dependencies):
            task.dependencies.remove(step)
            step.dependents.remove(task)
            if not step.dependents:
                dask_scheduler.transitions({step.key: "forgotten"}, f"rsmatmul-detach-{key}")
