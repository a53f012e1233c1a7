"""Workers as the workers of a Dask cluster.

Every Dask call that moves data waits on one worker, so each worker gets a thread of its own here.
Shares are scattered, not put in the task graph: then a worker's death loses its data and fails its
task, where Dask would otherwise run it elsewhere or wait for the worker to come back.
"""

from __future__ import annotations

import os
import socket
import threading
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ..field.elementwise import Array
from ..field.machine import floating, threads
from .base import Arrival, Assignment, Session, Transport, Withdrawn
from .conduct import Conduct, die
from .queued import QueuedSession
from .task import Task

_PATIENCE = 0.05  # seconds between looks at whether the job is over
#: Seconds between looks at which workers the cluster has.
CENSUS_SECONDS = 0.2
LEFT = "has left the Dask cluster"

# The addresses that a transfer is under way to, so that a frozen worker holds one share and not one for each job.
# Each process has its own, since a fork may come while another thread holds the condition.
_transfers: dict[int, tuple[set[str], threading.Condition]] = {}


def check_client(client: Any) -> None:
    """Refuse a client that this thread cannot wait for."""
    if client.asynchronous:
        raise TypeError(
            "the Dask client is asynchronous, and this call would block its event loop; "
            "make the call in another thread, as with asyncio.to_thread"
        )
    if client.status != "running":
        raise ValueError(f"the Dask client is {client.status}, not running")


def no_workers() -> ValueError:
    return ValueError("the Dask cluster has no workers; start some, or call client.wait_for_workers first")


def identity() -> tuple[str, int]:
    """What tells this process from all others."""
    return socket.gethostname(), os.getpid()


def _serve(task: Task, kept: dict[int, Array], conduct: Conduct, master: tuple[str, int]) -> object:
    if conduct.crashes and identity() != master:
        die()
    with threads.limited(1):  # Dask gives a task one thread
        return conduct.tamper(task.completed(kept).compute())


class _DaskSession(QueuedSession):
    def __init__(
        self, client: Any, addresses: list[str], alive: set[str], kept: defaultdict[Any, dict[int, Any]]
    ) -> None:
        super().__init__()
        self._client, self._alive, self._kept = client, alive, kept
        self._places = addresses
        self._addresses: dict[int, str] = {}
        self._unheard: set[Assignment] = set()
        self._census_at = time.monotonic()

    def addresses(self) -> dict[int, str]:
        return self._addresses

    def submit(self, assignments: Sequence[Assignment]) -> None:
        for assignment in assignments:
            self._addresses[assignment.worker] = self._places[assignment.worker % len(self._places)]
        super().submit(assignments)

    def launch(self, wanted: int) -> bool:
        assignment = self.due.popleft()
        if self._addresses[assignment.worker] in self._alive:
            self._unheard.add(assignment)
            threads.start(self._attend, assignment, name="rsmatmul-dask")
        else:
            self.news.put(Arrival(assignment, "missing", reason=LEFT))
        return True

    def finished(self, assignment: Assignment) -> None:
        self._unheard.discard(assignment)

    def poll(self, timeout: float, wanted: int) -> Arrival | None:
        if self.news.empty() and time.monotonic() - self._census_at > CENSUS_SECONDS:
            self._miss_those_that_left()
        return super().poll(timeout, wanted)

    def _miss_those_that_left(self) -> None:
        """A retired worker hands its shares on, so its task does not fail: Dask waits for the worker to come back."""
        self._alive, self._census_at = set(self._client.nthreads()), time.monotonic()
        for assignment in [one for one in self._unheard if self._addresses[one.worker] not in self._alive]:
            self._unheard.remove(assignment)
            self.news.put(Arrival(assignment, "missing", reason=LEFT))

    def withdraw(self, assignments: Sequence[Assignment]) -> None:
        super().withdraw(assignments)
        self._unheard.difference_update(assignments)

    @contextmanager
    def _turn(self, assignment: Assignment, address: str) -> Iterator[None]:
        sending, sent = _transfers.setdefault(os.getpid(), (set(), threading.Condition()))
        with sent:
            while address in sending and self.is_wanted(assignment):
                sent.wait(_PATIENCE)
            if not self.is_wanted(assignment):
                raise Withdrawn
            sending.add(address)
        try:
            yield
        finally:
            with sent:
                sending.discard(address)
                sent.notify_all()

    def _submit(self, assignment: Assignment, address: str) -> Any:
        def scatter(thing: object) -> Any:
            return self._client.scatter([thing], workers=[address], hash=False)[0]

        kept = self._kept[assignment.worker, address]
        with self._turn(assignment, address):
            there = {token: future for token, future in kept.copy().items() if future.status == "finished"}
            with floating.standard(subnormals=False):
                task = assignment.task(there)
            futures, travelling = {}, []
            for share, token in zip(task.shares, task.tokens, strict=True):
                travelling.append(share if token is None else None)
                if token is not None:
                    futures[token] = there[token] if share is None else scatter(share)
            if self.is_wanted(assignment):  # else it may have been forgotten already, and would stay for ever
                kept.update(futures)
            arguments = scatter(replace(task, shares=tuple(travelling))), futures, assignment.conduct, identity()
        return self._client.submit(_serve, *arguments, workers=[address], allow_other_workers=False, pure=False)

    def _attend(self, assignment: Assignment) -> None:
        future, address = None, self._addresses[assignment.worker]
        try:
            future = self._submit(assignment, address)
            while self.is_wanted(assignment):
                try:
                    future.exception(timeout=_PATIENCE)  # distributed.wait would need a default client
                except TimeoutError:
                    continue
                self.news.put(Arrival(assignment, "answered", future.result()))
                break
        except Withdrawn:
            pass
        except CancelledError:
            self.news.put(Arrival(assignment, "missing", reason=f"{address} died, or lost its shares"))
        except BaseException as error:
            self.news.put(Arrival.raised(assignment, error))
        finally:
            if future is not None:
                future.release()


class OnDask(Transport):
    def __init__(self, client: Any) -> None:
        super().__init__()
        self._client = client
        self._addresses: list[str] = []
        self._alive: set[str] = set()
        # (worker, address) -> token -> the future of the share that lies there
        self._kept: defaultdict[Any, dict[int, Any]] = defaultdict(dict)

    def _refresh(self) -> list[str]:
        """Each worker's address. While shares are stored, the dead keep their places until newcomers take them."""
        check_client(self._client)
        alive = set(self._client.nthreads())
        if not alive:
            raise no_workers()
        new = sorted(alive.difference(self._addresses))
        places = [old if old in alive or not new else new.pop(0) for old in self._addresses] + new
        for key in [key for key in list(self._kept) if key[1] not in alive]:
            del self._kept[key]
        storing = any(self._kept.values())
        self._addresses = [address for address in places if storing or address in alive]
        self._alive = alive
        return self._addresses

    @property
    def size(self) -> int:
        return len(self._refresh())

    def addresses(self) -> dict[int, str]:
        return dict(enumerate(self._addresses))

    def tasks_in_memory(self, workers: int) -> int:
        return 3 * workers  # those of two jobs, and Dask's copies of those that travel

    def open(self) -> Session:
        return _DaskSession(self._client, self._refresh(), self._alive, self._kept)

    def forget(self, tokens: Collection[int]) -> None:
        for shares in list(self._kept.values()):
            for token in tokens:
                shares.pop(token, None)  # Dask frees data when its last future goes

    def close(self) -> None:
        self._kept.clear()
