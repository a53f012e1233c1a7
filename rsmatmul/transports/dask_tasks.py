"""This transport's workers are the workers of a Dask cluster, which only multiply.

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
from typing import Any

from ..adversary import Fault, die
from ..arrays import Array
from ..runtime import floating, threads
from .dask_cluster import LEFT, LISTING_SECONDS, WorkerRequest, check_client, heartbeat_timeout, list_workers
from .interface import Arrival, Assignment, Session, Transport, Withdrawn
from .queued import QueuedSession, ShareTables
from .task import WorkerTask

_POLL_SECONDS = 0.05  # A waiting thread looks this often at whether its job is over.

# These are the addresses to which a transfer is under way, so that a frozen worker holds up one share and not one for
# each job. Each process has its own, since a fork may come while another thread holds the condition.
_transfers: dict[int, tuple[set[str], threading.Condition]] = {}


def process_identity() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _serve(task: WorkerTask, cached: dict[int, Array], fault: Fault, master: tuple[str, int]) -> object:
    task = task.with_cached_shares(cached)
    task.show_to(fault)
    if fault.crashes and process_identity() != master:
        die()
    with threads.limited(1):  # Dask gives a task one thread
        return fault.tamper(task.compute())


class _DaskSession(QueuedSession):
    def __init__(self, transport: DaskTransport) -> None:
        super().__init__()
        self._transport, self._client, self._request = transport, transport.client, WorkerRequest(transport.client)
        self._addresses: dict[int, str] = {}
        self._pending: dict[Assignment, str] = {}  # Each assignment stands with the address that it went to.
        self._undelivered: dict[Assignment, str] = {}
        self._listed_at = time.monotonic()

    def addresses(self) -> dict[int, str]:
        return self._addresses

    def await_workers(self, counts: Callable[[], tuple[int, int]], deadline: float) -> None:
        if self._request.is_needed(len(self._transport.alive)):
            self._request.wait(*counts(), deadline)
            self._transport.refresh()

    def close(self) -> None:
        self._request.close()

    def is_delivering(self) -> bool:
        if not (addresses := set(self._undelivered.copy().values())):
            return False
        members = list_workers(self._client, now=self._client.run_on_scheduler(time.time))
        return any(members[address].silence < heartbeat_timeout(len(members)) for address in addresses & members.keys())

    def submit(self, assignments: Sequence[Assignment]) -> None:
        for assignment in assignments:
            workers = assignment.job.scheme.workers
            self._addresses[assignment.worker] = self._transport.address_of(assignment.worker, workers)
        super().submit(assignments)

    def launch(self, wanted: int) -> bool:
        address = self._addresses[(assignment := self.due.popleft()).worker]
        if address in self._transport.alive:
            self._pending[assignment] = self._undelivered[assignment] = address
            tables = self._transport.cached.tables_for(assignment)
            threads.start(self._run_assignment, assignment, address, tables, name="rsmatmul-dask")
        else:
            self.events.put(Arrival(assignment, "missing", reason=LEFT))
        return True

    def finished(self, assignment: Assignment) -> None:
        self._pending.pop(assignment, None)

    def poll(self, timeout: float, wanted: int) -> Arrival | None:
        if not self.events and time.monotonic() - self._listed_at > LISTING_SECONDS:
            self._transport.alive, self._listed_at = set(self._client.nthreads()), time.monotonic()
            # A retired worker hands its shares on, so Dask would wait for its return.
            for assignment, address in list(self._pending.items()):
                if address not in self._transport.alive:
                    del self._pending[assignment]
                    self.events.put(Arrival(assignment, "missing", reason=LEFT))
        return super().poll(timeout, wanted)

    def withdraw(self, assignments: Sequence[Assignment]) -> None:
        super().withdraw(assignments)
        for assignment in assignments:
            self.finished(assignment)

    @contextmanager
    def _exclusive_transfer(self, assignment: Assignment, address: str) -> Iterator[None]:
        sending, sent = _transfers.setdefault(os.getpid(), (set(), threading.Condition()))
        with sent:
            while address in sending and self.is_wanted(assignment):
                sent.wait(_POLL_SECONDS)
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

        holder = assignment.worker, address
        with self._exclusive_transfer(assignment, address):
            cached = {key: table.get(holder) for key, table in tables.items()}
            present = {key: future for key, future in cached.items() if future and future.status == "finished"}
            while True:
                with floating.default_environment(subnormals=False):
                    task = assignment.task(present)
                travelling = []
                for share, key in zip(task.shares, task.cache_keys, strict=True):
                    travelling.append(share if key is None else None)
                    if key is not None and share is not None:
                        present[key] = tables[key][holder] = scatter(share)
                if not assignment.has_more_tasks:
                    break
            task = task._replace(shares=tuple(travelling))
            arguments = scatter(task), present, assignment.fault, process_identity()
        return self._client.submit(_serve, *arguments, workers=[address], allow_other_workers=False, pure=False)

    def _run_assignment(self, assignment: Assignment, address: str, tables: dict[int, dict[Hashable, Any]]) -> None:
        future = None
        try:
            try:
                future = self._submit(assignment, address, tables)
            finally:
                del self._undelivered[assignment]
            while self.is_wanted(assignment):
                try:
                    future.exception(timeout=_POLL_SECONDS)  # distributed.wait would need a default client.
                except TimeoutError:
                    continue
                self.events.put(Arrival(assignment, "answered", future.result()))
                break
        except Withdrawn:
            pass
        except CancelledError:
            self.events.put(Arrival(assignment, "missing", reason=f"{address} died, or lost its shares"))
        except BaseException as error:
            self.events.put(Arrival.raised(assignment, error))
        finally:
            if future is not None:
                future.release()


class DaskTransport(Transport):
    """A Dask transport pins worker i to the i-th Dask worker."""

    has_costly_links = True

    def __init__(self, client: Any) -> None:
        super().__init__()
        self.client = client
        self._addresses: list[str] = []
        #: The scheduler had these addresses when it was last asked.
        self.alive: set[str] = set()
        #: The shares' futures are cached under the number and the address of their worker.
        self.cached = ShareTables()

    def refresh(self) -> None:
        """Ask the scheduler for its workers. While shares are stored, lost workers keep their places until replaced."""
        check_client(self.client)
        self.alive = alive = set(self.client.nthreads())
        new = sorted(alive.difference(self._addresses))
        places = [old if old in alive or not new else new.pop(0) for old in self._addresses] + new
        for table in self.cached.tables():
            for worker, address in list(table):
                if address not in alive:
                    table.pop((worker, address), None)
        storing = any(self.cached.tables())
        self._addresses = [address for address in places if storing or address in alive] or self._addresses

    def address_of(self, worker: int, workers: int) -> str:
        """Return the address of one of a job's workers. A lost one changes places with one that is left idle."""
        addresses, index = self._addresses, worker % len(self._addresses)
        if addresses[index] not in self.alive:
            idle = [other for other in range(workers, len(addresses)) if addresses[other] in self.alive]
            if idle:
                addresses[index], addresses[idle[-1]] = addresses[idle[-1]], addresses[index]
        return addresses[index]

    @property
    def size(self) -> int:
        self.refresh()
        return len(self._addresses) if self.alive else 0

    def addresses(self) -> dict[int, str]:
        return dict(enumerate(self._addresses))

    def check_count(self, workers: int, size: int, faults: int) -> None:
        if faults and workers > size > 0:
            raise ValueError(
                f"the job is for {workers} workers, but the cluster has {size}, so one liar could make several of the "
                "errors that the code counts on; lower workers=, or keep verify=True and leave out faults="
            )

    def tasks_in_memory(self, workers: int) -> int:
        return 3 * workers  # Two jobs' tasks are held, and Dask's copies of those that travel.

    def open(self) -> Session:
        self.refresh()
        return _DaskSession(self)

    def evict(self, cache_keys: Collection[int]) -> None:
        self.cached.evict(cache_keys)  # Dask frees data when its last future goes

    def close(self) -> None:
        self.cached.evict()
