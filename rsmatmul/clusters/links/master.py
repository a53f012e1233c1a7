"""The master's side of transports with one link to each worker process.

A link has at most one order outstanding, and every order gets exactly one reply. That is what
keeps a late answer out of the next job and bounds the memory held for a slow worker: while it is
behind it is sent nothing, and it joins whichever job is running when its reply comes in.
"""

from __future__ import annotations

import importlib
import itertools
import pickle
import signal
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ...field.elementwise import Array
from ..base import Arrival, Session, Transport
from ..work import Work
from .wire import Envelope, Layout, LinkLost, Outcome, ProtocolBroken

# Seconds for which orders go out one after another before the master listens again.
_BURST = 1e-3
# Seconds for which closing waits for another thread's job to notice.
_CLOSING = 5.0


class Link(ABC):
    """The master's end of the connection to one worker. Nothing here blocks; any step may raise LinkLost."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.job: int | None = None  # the order that is outstanding
        self.expected: Layout | None = None  # and the result that it may bring
        self.abandoned_at: float | None = None
        self.held: set[int] = set()
        self.lost: LinkLost | None = None

    @abstractmethod
    def send(self, envelope: bytes, arrays: list[Array]) -> None:
        """Start sending an order to the idle worker."""

    def is_sending_much(self) -> bool:
        """Whether enough is still on its way to be worth watching, for its memory and for the report."""
        return False

    def has_sent_all(self) -> bool:
        """Whether nothing more will leave for this worker."""
        return True

    @abstractmethod
    def cancel(self) -> None:
        """Tell the worker that the outstanding order is no longer needed."""

    @abstractmethod
    def receive(self, job: int) -> tuple[Outcome, str, Array | None] | None:
        """The reply to the outstanding order, once it is all here."""


class Linked(Transport):
    links: Sequence[Link]

    def __init__(self) -> None:
        self.turn = threading.Lock()  # one job at a time
        self.holder: int | None = None  # the thread whose job has the turn
        self.unusable: str | None = None  # why no job can run any more
        self.job_numbers = itertools.count(1)
        self._forgotten: set[int] = set()

    @property
    def size(self) -> int:
        return len(self.links)

    @abstractmethod
    def with_news(self, timeout: float, quiet_for: float) -> Collection[int]:
        """Wait at most so long, and give the links that may have something to receive."""

    def suspects(self) -> Collection[int]:
        """The links to look at before a job starts, for workers that were lost since the last."""
        return ()

    @abstractmethod
    def shut_down(self) -> None:
        """End the workers. No job is running."""

    def close(self) -> None:
        if self.unusable is None:
            self.unusable = "the cluster was closed"
            # A job on another thread sees that at its next poll.
            taken = self.holder != threading.get_ident() and self.turn.acquire(timeout=_CLOSING)
            try:
                self.shut_down()
            finally:
                if taken:
                    self.turn.release()

    def retire(self, index: int) -> None:
        """Stop listening to a lost worker. It may be called twice."""

    def replace(self, index: int) -> bool:
        """Put a new worker in the place of a lost one, if this transport can."""
        return False

    def start(self, work: Work) -> Session:
        if self.unusable:
            raise ValueError(self.unusable)
        if self.holder == threading.get_ident():
            raise RuntimeError("a cluster runs one job at a time, so a progress callback cannot start another on it")
        if work.workers > self.size:
            raise ValueError(f"the job is for {work.workers} workers, but the cluster has {self.size}; lower workers=")
        return _LinkedSession(self, work, _pickled_conducts(work))

    def post(self, link: Link, job: int, work: Work | None = None, worker: int = 0, conduct: bytes = b"") -> None:
        """Send an idle worker its order, if there is one, and the list of shares that it may drop."""
        forget = tuple(link.held & self._forgotten.copy())
        envelope, arrays = Envelope(job, forget), list[Array]()
        if work is not None:
            envelope, arrays = Envelope.around(job, forget, work.order(worker, link.held), conduct)
        link.held = link.held.difference(forget).union(work.tokens if work else ())
        link.job, link.abandoned_at = job, None if work else time.monotonic()
        link.expected = Layout(work.result_shape, work.result_dtype.str) if work else None
        link.send(pickle.dumps(envelope), arrays)

    def forget(self, tokens: Collection[int]) -> None:
        self._forgotten.update(tokens)
        # A running job passes the news on when it ends.
        if not self.unusable and self.turn.acquire(blocking=False):
            try:
                self.tell_forgotten()
            finally:
                self.turn.release()

    def tell_forgotten(self) -> None:
        """Tell the idle workers what they may drop. The caller has the turn."""
        forgotten = self._forgotten.copy()
        for link in self.links if forgotten else ():
            if link.lost is None and not link.held.isdisjoint(forgotten):
                try:
                    if link.job is None or link.receive(link.job) is not None:
                        self.post(link, next(self.job_numbers))
                except LinkLost as lost:
                    link.lost = lost
        self._forgotten -= forgotten.difference(*(link.held for link in self.links))


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Hold Ctrl-C until the block ends. In mid-message it would leave a link waiting for a reply for ever."""
    handler = signal.getsignal(signal.SIGINT) if threading.current_thread() is threading.main_thread() else None
    if not callable(handler):
        yield
        return
    caught: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: caught.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            handler(*caught[0])


def _pickled_conducts(work: Work) -> dict[int, bytes]:
    pickled = {}
    for worker, conduct in work.conducts.items():
        try:
            # cloudpickle sends the caller's functions by value, so those from a REPL or a notebook travel.
            pickled[worker] = importlib.import_module("cloudpickle" if conduct.may_block else "pickle").dumps(conduct)
        except Exception as error:
            raise TypeError(f"inject[{worker}] must be picklable to reach its worker, but: {error}") from error
    return pickled


class _LinkedSession(Session):
    def __init__(self, transport: Linked, work: Work, conducts: dict[int, bytes]) -> None:
        self._transport, self._work, self._conducts = transport, work, conducts
        self._job = next(transport.job_numbers)
        self._unsent = dict.fromkeys(work.sequence())
        self._in_transit: set[int] = set()
        self._replaced: set[int] = set()
        self._arrivals: deque[Arrival] = deque()
        self._addresses = {worker: transport.links[worker].address for worker in range(work.workers)}
        self._last_event = self._listened_at = time.monotonic()
        self._has_turn = False

    def _take_turn(self, timeout: float) -> bool:
        transport = self._transport
        self._has_turn = transport.turn.acquire(timeout=timeout)
        if self._has_turn and not transport.unusable:
            transport.holder = threading.get_ident()
            for worker, link in enumerate(transport.links):
                if link.lost is not None:
                    self._lose(worker, link.lost)
            for worker in transport.suspects():
                self._hear(worker)
        return self._has_turn

    def addresses(self) -> dict[int, str]:
        return self._addresses

    def poll(self, timeout: float, wanted: int) -> Arrival | None:
        with _interrupts_deferred():
            return self._poll(timeout) if self._has_turn or self._take_turn(timeout) else None

    def _poll(self, timeout: float) -> Arrival | None:
        deadline, links = time.monotonic() + timeout, self._transport.links
        while not self._arrivals:
            if self._transport.unusable:
                raise ValueError(f"{self._transport.unusable} while this job was running")
            idle = next((worker for worker in self._unsent if links[worker].job is None), None)
            self.busy, now = idle is not None, time.monotonic()
            if not self.busy or now > self._listened_at + _BURST:
                wait = 0 if self.busy else max(deadline - now, 0)
                for worker in self._transport.with_news(wait, now - self._last_event):
                    self._hear(worker)
                self._listened_at = time.monotonic()
            if idle in self._unsent and links[idle].job is None and not self._arrivals:
                self._dispatch(idle)
            if not self._arrivals and time.monotonic() >= deadline:
                return None
        return self._arrivals.popleft()

    def _dispatch(self, worker: int) -> None:
        link = self._transport.links[worker]
        del self._unsent[worker]
        self._addresses[worker] = link.address
        try:
            self._transport.post(link, self._job, self._work, worker, self._conducts.get(worker, b""))
        except LinkLost as lost:
            self._lose(worker, lost)
        else:
            if link.is_sending_much():
                self._in_transit.add(worker)
        self._last_event = time.monotonic()

    def _hear(self, worker: int) -> None:
        link = self._transport.links[worker]
        if worker in self._in_transit and link.has_sent_all():
            self._in_transit.remove(worker)
            self._work.dispatched_at[worker] = time.monotonic()
        try:
            reply = link.receive(-1 if link.job is None else link.job)
        except LinkLost as lost:
            self._lose(worker, lost)
            return
        if reply is None:
            return
        (outcome, text, result), job = reply, link.job
        link.job, link.abandoned_at, self._last_event = None, None, time.monotonic()
        if job != self._job:
            return
        if outcome is Outcome.RESULT:
            self._arrivals.append(Arrival(worker, "answered", result))
        elif outcome is Outcome.MALFORMED:
            self._arrivals.append(Arrival(worker, "faulty", reason=text))
        else:
            what = f"raised {text}" if outcome is Outcome.RAISED else "gave up"
            self._arrivals.append(Arrival(worker, "missing", reason=f"{link.address} {what}"))

    def _lose(self, worker: int, lost: LinkLost) -> None:
        link = self._transport.links[worker]
        in_this_job = link.job == self._job
        link.lost = lost
        self._transport.retire(worker)
        # One new worker in each job, or one that cannot start would be replaced for ever.
        replaced = worker not in self._replaced and self._transport.replace(worker)
        self._replaced.add(worker)
        if in_this_job or (worker in self._unsent and not replaced):
            self._unsent.pop(worker, None)
            lied = in_this_job and isinstance(lost, ProtocolBroken)
            self._arrivals.append(Arrival(worker, "faulty" if lied else "missing", reason=f"{link.address} {lost}"))

    def _abandon(self) -> None:
        for link in self._transport.links:
            if link.job == self._job and link.lost is None:
                link.abandoned_at = time.monotonic()
                try:
                    link.cancel()
                except LinkLost as lost:
                    link.lost = lost
        self._transport.tell_forgotten()

    def close(self) -> None:
        if self._has_turn:
            with _interrupts_deferred():
                try:
                    self._abandon()
                finally:
                    self._transport.holder = None
                    self._transport.turn.release()
