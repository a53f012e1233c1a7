"""Workers as the workers of a Dask cluster.

Every Dask call that moves data waits on one worker, so each worker gets a thread of its own here.
Shares are scattered, not put in the task graph: then a worker's death loses its data and fails its
task, where Dask would otherwise run it elsewhere or wait for the worker to come back.
"""

from __future__ import annotations

import os
import socket
import threading
from collections import defaultdict
from collections.abc import Collection, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ..field.elementwise import Array
from ..field.machine import threads
from .base import Arrival, Session, Transport
from .queued import QueuedSession
from .work import Conduct, Order, Work, die

_PATIENCE = 0.05  # seconds between looks at whether the job is over

# Addresses that a transfer is under way to. A frozen worker thus holds one share, not one for each job.
_sending: set[str] = set()
_sent = threading.Condition()


def _identity() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _serve(order: Order, stored: list[Array], conduct: Conduct, master: tuple[str, int]) -> object:
    if conduct.crashes and _identity() != master:
        die()
    with threads.limited(1):  # Dask gives a task one thread
        return conduct.tamper(order.compute(dict(zip(order.tokens, stored, strict=True))))


class _Abandoned(Exception):
    pass


class _DaskSession(QueuedSession):
    def __init__(
        self,
        work: Work,
        client: Any,
        addresses: list[str],
        alive: set[str],
        held: defaultdict[Any, dict[int, Any]],
    ) -> None:
        super().__init__(work)
        self._client, self._alive, self._held = client, alive, held
        self._addresses = {worker: addresses[worker % len(addresses)] for worker in range(work.workers)}

    def addresses(self) -> dict[int, str]:
        return self._addresses

    def launch(self, wanted: int) -> bool:
        worker = self.due.popleft()
        if self._addresses[worker] in self._alive:
            threading.Thread(target=self._attend, args=(worker,), daemon=True).start()
        else:
            self.news.put(Arrival(worker, "missing", reason="has left the Dask cluster"))
        return True

    @contextmanager
    def _turn(self, address: str) -> Iterator[None]:
        with _sent:
            while address in _sending and not self.closed:
                _sent.wait(_PATIENCE)
            if self.closed:
                raise _Abandoned
            _sending.add(address)
        try:
            yield
        finally:
            with _sent:
                _sending.discard(address)
                _sent.notify_all()

    def _submit(self, worker: int, address: str) -> Any:
        def scatter(thing: object) -> Any:
            return self._client.scatter([thing], workers=[address], hash=False)[0]

        held = self._held[worker, address]
        with self._turn(address):
            order = self.work.order(worker, {token for token, kept in held.items() if kept.status == "finished"})
            if order.tokens:
                held.update({t: scatter(x) for t, x in zip(order.tokens, order.lefts, strict=True) if x is not None})
                order = replace(order, lefts=(None,) * len(order.lefts))
            arguments = (
                scatter(order),
                [held[t] for t in order.tokens],
                self.work.conduct(worker),
                _identity(),
            )
        return self._client.submit(_serve, *arguments, workers=[address], allow_other_workers=False, pure=False)

    def _attend(self, worker: int) -> None:
        from distributed import wait

        future = None
        try:
            future = self._submit(worker, self._addresses[worker])
            while not self.closed:
                try:
                    wait([future], timeout=_PATIENCE)
                except TimeoutError:
                    continue
                self.news.put(Arrival(worker, "answered", future.result()))
                break
        except _Abandoned:
            pass
        except CancelledError:
            self.news.put(Arrival(worker, "missing", reason=f"{self._addresses[worker]} died, or lost its shares"))
        except BaseException as error:
            self.news.put(Arrival.raised(worker, error))
        finally:
            if future is not None:
                future.release()


class OnDask(Transport):
    def __init__(self, client: Any) -> None:
        self._client = client
        self._addresses: list[str] = []
        self._alive: set[str] = set()
        # (worker, address) -> token -> the future of the share that lies there
        self._held: defaultdict[Any, dict[int, Any]] = defaultdict(dict)

    def _refresh(self) -> list[str]:
        """Each worker's address. While shares are stored, the dead keep their places until newcomers take them."""
        if self._client.status != "running":
            raise ValueError(f"the Dask client is {self._client.status}, not running")
        alive = set(self._client.nthreads())
        if not alive:
            raise ValueError("the Dask cluster has no workers; start some, or call client.wait_for_workers first")
        new = sorted(alive.difference(self._addresses))
        places = [old if old in alive or not new else new.pop(0) for old in self._addresses] + new
        for key in [key for key in list(self._held) if key[1] not in alive]:
            del self._held[key]
        storing = any(self._held.values())
        self._addresses = [address for address in places if storing or address in alive]
        self._alive = alive
        return self._addresses

    @property
    def size(self) -> int:
        return len(self._refresh())

    def start(self, work: Work) -> Session:
        return _DaskSession(work, self._client, self._refresh(), self._alive, self._held)

    def forget(self, tokens: Collection[int]) -> None:
        for shares in list(self._held.values()):
            for token in tokens:
                shares.pop(token, None)  # Dask frees data when its last future goes

    def close(self) -> None:
        self._held.clear()
