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
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ..field.elementwise import Array
from ..runtime import floating, threads
from .base import Arrival, Assignment, Session, Transport, Withdrawn
from .dask_workers import CENSUS_SECONDS, LEFT, Demand, census, check_client, longest_silence
from .faults import Conduct, die
from .queued import KeptShares, QueuedSession
from .task import Task

_PATIENCE = 0.05  # seconds between looks at whether the job is over

# The addresses that a transfer is under way to, so that a frozen worker holds one share and not one for each job.
# Each process has its own, since a fork may come while another thread holds the condition.
_transfers: dict[int, tuple[set[str], threading.Condition]] = {}


def identity() -> tuple[str, int]:
    """What tells this process from all others."""
    return socket.gethostname(), os.getpid()


def _serve(task: Task, kept: dict[int, Array], conduct: Conduct, master: tuple[str, int]) -> object:
    if conduct.crashes and identity() != master:
        die()
    with threads.limited(1):  # Dask gives a task one thread
        return conduct.tamper(task.completed(kept).compute())


class _DaskSession(QueuedSession):
    def __init__(self, transport: OnDask) -> None:
        super().__init__()
        self._transport, self._client = transport, transport.client
        self._demand = Demand(transport.client)
        self._addresses: dict[int, str] = {}
        self._unheard: dict[Assignment, str] = {}  # with the address that each went to
        self._undelivered: dict[Assignment, str] = {}
        self._census_at = time.monotonic()

    def addresses(self) -> dict[int, str]:
        return self._addresses

    def await_workers(self, counts: Callable[[], tuple[int, int]], deadline: float) -> None:
        if self._demand.is_needed(len(self._transport.alive)):
            self._demand.wait(*counts(), deadline)
            self._transport.refresh()

    def close(self) -> None:
        self._demand.close()

    def is_delivering(self) -> bool:
        if not (addresses := set(self._undelivered.copy().values())):
            return False
        members = census(self._client, now=self._client.run_on_scheduler(time.time))
        return any(members[address].silence < longest_silence(len(members)) for address in addresses & members.keys())

    def submit(self, assignments: Sequence[Assignment]) -> None:
        for assignment in assignments:
            workers = assignment.job.scheme.workers
            self._addresses[assignment.worker] = self._transport.address_of(assignment.worker, workers)
        super().submit(assignments)

    def launch(self, wanted: int) -> bool:
        assignment = self.due.popleft()
        address = self._addresses[assignment.worker]
        if address in self._transport.alive:
            self._unheard[assignment] = self._undelivered[assignment] = address
            tables = self._transport.kept.tables_for(assignment)
            threads.start(self._attend, assignment, address, tables, name="rsmatmul-dask")
        else:
            self.news.put(Arrival(assignment, "missing", reason=LEFT))
        return True

    def finished(self, assignment: Assignment) -> None:
        self._unheard.pop(assignment, None)

    def poll(self, timeout: float, wanted: int) -> Arrival | None:
        if self.news.empty() and time.monotonic() - self._census_at > CENSUS_SECONDS:
            self._miss_those_that_left()
        return super().poll(timeout, wanted)

    def _miss_those_that_left(self) -> None:
        """A retired worker hands its shares on, so its task does not fail: Dask waits for the worker to come back."""
        self._transport.alive, self._census_at = set(self._client.nthreads()), time.monotonic()
        for assignment, address in list(self._unheard.items()):
            if address not in self._transport.alive:
                del self._unheard[assignment]
                self.news.put(Arrival(assignment, "missing", reason=LEFT))

    def withdraw(self, assignments: Sequence[Assignment]) -> None:
        super().withdraw(assignments)
        for assignment in assignments:
            self._unheard.pop(assignment, None)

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

    def _submit(self, assignment: Assignment, address: str, tables: dict[int, dict[Hashable, Any]]) -> Any:
        def scatter(thing: object) -> Any:
            return self._client.scatter([thing], workers=[address], hash=False)[0]

        keeper = assignment.worker, address
        with self._turn(assignment, address):
            kept = {token: table.get(keeper) for token, table in tables.items()}
            there = {token: future for token, future in kept.items() if future and future.status == "finished"}
            with floating.standard(subnormals=False):
                task = assignment.task(there)
            futures, travelling = {}, []
            for share, token in zip(task.shares, task.tokens, strict=True):
                travelling.append(share if token is None else None)
                if token is not None:
                    futures[token] = tables[token][keeper] = there[token] if share is None else scatter(share)
            arguments = scatter(replace(task, shares=tuple(travelling))), futures, assignment.conduct, identity()
        return self._client.submit(_serve, *arguments, workers=[address], allow_other_workers=False, pure=False)

    def _attend(self, assignment: Assignment, address: str, tables: dict[int, dict[Hashable, Any]]) -> None:
        future = None
        try:
            try:
                future = self._submit(assignment, address, tables)
            finally:
                del self._undelivered[assignment]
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
        self.client = client
        self._addresses: list[str] = []
        #: The addresses that the scheduler had when it was last asked.
        self.alive: set[str] = set()
        #: The futures of the shares, each under the number and the address of its worker.
        self.kept = KeptShares()

    def refresh(self) -> None:
        """Ask who is there. While shares are stored, the dead keep their places until others take them."""
        check_client(self.client)
        alive = set(self.client.nthreads())
        new = sorted(alive.difference(self._addresses))
        places = [old if old in alive or not new else new.pop(0) for old in self._addresses] + new
        for table in self.kept.tables():
            for worker, address in list(table):
                if address not in alive:
                    table.pop((worker, address), None)
        storing = any(self.kept.tables())
        self._addresses = [address for address in places if storing or address in alive] or self._addresses
        self.alive = alive

    def address_of(self, worker: int, workers: int) -> str:
        """The address for one of a job's workers. A lost one changes places with one that the job leaves idle."""
        addresses = self._addresses
        place = worker % len(addresses)
        if addresses[place] not in self.alive:
            idle = [other for other in range(workers, len(addresses)) if addresses[other] in self.alive]
            if idle:
                addresses[place], addresses[idle[-1]] = addresses[idle[-1]], addresses[place]
        return addresses[place]

    @property
    def size(self) -> int:
        self.refresh()
        return len(self._addresses) if self.alive else 0

    def addresses(self) -> dict[int, str]:
        return dict(enumerate(self._addresses))

    def tasks_in_memory(self, workers: int) -> int:
        return 3 * workers  # those of two jobs, and Dask's copies of those that travel

    def open(self) -> Session:
        self.refresh()
        return _DaskSession(self)

    def forget(self, tokens: Collection[int]) -> None:
        self.kept.forget(tokens)  # Dask frees data when its last future goes

    def close(self) -> None:
        self.kept.forget()
