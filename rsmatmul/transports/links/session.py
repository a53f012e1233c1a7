"""Run a call's traffic on the links.

The traffic runs on a thread of its own. So tasks go out and results come in while the caller reads, checks
or decodes, and no exception from a signal handler can land in the middle of a message.
"""

from __future__ import annotations

import signal
import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from ...runtime import floating, threads
from ...runtime.timed_queue import TimedQueue
from ..interface import Arrival, Assignment, Session, Withdrawn, polling_interval
from .link import Link
from .linked import LinkedTransport
from .wire import LinkLost, ProtocolBroken, Reply, ReplyKind

T = TypeVar("T")

# Tasks go out one after another for this long before the master listens again.
_BURST_SECONDS = 1e-3
# A session that only has messages for other masters left waits this long for the links.
_LOCK_SECONDS = 0.05
# A call that ends waits this long for its last messages to other masters to leave.
_LAST_MESSAGES_SECONDS = 5.0
# A call waits at most this long for workers to name their kernels, since its conversion could go on meanwhile.
_GREETING_SECONDS = 2.0
# A worker that is replaced before a call's first job is recorded under this number. That counts for the first job.
_BEFORE_JOBS = -1


class LinkedSession(Session):
    def __init__(self, transport: LinkedTransport) -> None:
        super().__init__()
        transport.claim(self.lease)
        self._transport, self._addresses = transport, transport.addresses()
        self._has_thread, self._has_begun = transport.has_thread, False
        self._running = threading.Lock()  # The links' thread holds this while it serves this session.
        self._ended: TimedQueue[None] = TimedQueue()
        # These go from the caller to the links' thread.
        self._submitted: deque[Assignment] = deque()
        self._unsent_messages: deque[tuple[int, object]] = deque()
        self._to_connect: deque[int] = deque()
        self._awaits_kernels = self._has_asked = False
        self._wanted, self._has_withdrawn = 1, False
        # These come back. An arrival of None only ends the caller's wait.
        self._arrivals: TimedQueue[Arrival | None] = TimedQueue()
        self._greetings: TimedQueue[None] = TimedQueue()  # These end the wait in `_await_kernels`.
        self._failure: BaseException | None = None
        self._is_sending = False
        # The rest belongs to the links' thread.
        self._has_lock = False
        self._waiting: defaultdict[int, deque[Assignment]] = defaultdict(deque)
        self._outstanding: dict[int, Assignment] = {}
        self._ahead: dict[int, Assignment] = {}
        self._came_ahead: set[int] = set()  # The outstanding tasks of these workers had gone ahead.
        self._without_room: set[int] = set()  # These have refused such a task, and get no other.
        self._in_transit: set[int] = set()
        self._replaced_in_job: dict[int, int] = {}
        self._last_event = time.monotonic()

    # ---- The caller's side ----

    @property
    def busy(self) -> bool:
        return self._is_sending

    def is_delivering(self) -> bool:
        return self.busy or any(link.is_delivering() for link in self._transport.links)

    def addresses(self) -> dict[int, str]:
        if self._transport.members is not None:  # Some may have joined since the call began.
            self._addresses.update(self._transport.addresses())
        return self._addresses.copy()

    def _wake(self) -> None:
        """Have the links' side look at its queues. It begins only now, since it would compete for the GIL."""
        if self._has_thread and not self._has_begun:
            self._has_begun = True
            self._transport.run_on_thread(partial(self._run, threads.budget()))
        else:
            self._transport.wake()

    def kernels(self, workers: int, needed: int, deadline: float) -> tuple[str, ...]:
        if not self._has_asked and self._transport.kernels()[:workers].count(None) > workers - needed:
            self._await_kernels(workers, needed, deadline)
        return tuple([name for name in self._transport.kernels()[:workers] if name is not None])

    def _await_kernels(self, workers: int, needed: int, deadline: float) -> None:
        """Connect to the workers before their tasks are made. No job could start without `needed` of them anyway."""

        def unheard() -> list[int]:
            named = zip(self._transport.members or (), self._transport.kernels()[:workers], strict=False)
            return [worker for worker, name in named if name is None]

        links, deadline = self._transport.links, min(deadline, time.monotonic() + _GREETING_SECONDS)
        self._awaits_kernels = self._has_asked = True
        self._to_connect.extend(unheard())
        self._wake()
        while len(unheard()) > workers - needed and (remaining := deadline - time.monotonic()) > 0:
            if not self._to_connect and all(links[worker].lost for worker in unheard()):
                break
            self._take(self._greetings, remaining)
        self._awaits_kernels = False

    def submit(self, assignments: Sequence[Assignment]) -> None:
        self._submitted.extend(assignments)
        self._wake()

    def withdraw(self, assignments: Sequence[Assignment]) -> None:
        super().withdraw(assignments)
        self._has_withdrawn = True
        # After a small job, the next job or the end of the session comes at once, and wakes the links' side anyway.
        if assignments and not assignments[0].job.has_small_results:
            self._transport.wake()

    def send_to_master(self, master: int, message: object) -> None:
        self._unsent_messages.append((master, message))
        self._wake()

    def poll(self, timeout: float, wanted: int) -> Arrival | None:
        self._wanted = wanted
        return self._take(self._arrivals, timeout)

    def receive_from_master(self, timeout: float) -> tuple[int, object] | None:
        if not self._has_begun:
            self._wake()
        return self._take(self._transport.master_messages, timeout)

    def _take(self, items: TimedQueue[T], timeout: float) -> T | None:
        if not self._has_thread:
            deadline = time.monotonic() + timeout
            while not items:
                with _interrupts_deferred():
                    self._step(max(deadline - time.monotonic(), 0))
                if time.monotonic() >= deadline:
                    break
            timeout = 0
        if self._failure is not None:
            raise self._failure
        return items.get(timeout)

    def close(self) -> None:
        if not self._has_thread:
            with _interrupts_deferred():
                self._end()
            return
        if not self._has_begun:
            return
        self._transport.wake()
        if self._unsent_messages:  # They must leave, even if the links' thread has not begun yet.
            self._ended.get(_LAST_MESSAGES_SECONDS)
        # A session that has not begun by now will find its lease released, and do nothing.
        threads.wait_until_free(self._running)

    # ---- The links' side ----

    def _run(self, budget: int) -> None:
        try:
            with self._running, floating.default_environment(subnormals=False), threads.limited(budget):
                try:
                    while self.lease.locked():
                        self._step(polling_interval(time.monotonic() - self._last_event))
                finally:
                    self._end()
        except BaseException as error:
            self._failure = error
            self._greetings.put(None)
            self._arrivals.put(None)
        self._ended.put(None)

    def _acquire_lock(self, timeout: float) -> bool:
        transport = self._transport
        self._has_lock = transport.lock.acquire(timeout=timeout)
        if self._has_lock and not transport.unusable:
            for worker in transport.suspects():
                self._receive_from(worker)
        return self._has_lock

    def _step(self, timeout: float) -> None:
        """Send a burst of tasks, and take the replies. With no task left to send, wait up to `timeout` for one."""
        transport = self._transport
        if not self._has_lock and not self._acquire_lock(timeout):
            return
        if transport.unusable:
            raise ValueError(f"{transport.unusable} while this job was running")
        self._send_to_masters()
        if self._has_withdrawn:
            self._cancel_withdrawn()
        if self._to_connect:
            self._connect_early()
        listens_at = time.monotonic() + _BURST_SECONDS
        while ready := self._next_ready():
            self._is_sending = True
            self._dispatch(ready)
            if self._last_event > listens_at:
                break
        self._is_sending = is_busy = ready is not None or self._prepare_next()
        had_messages = bool(transport.master_messages)
        for worker in transport.ready_links(0 if is_busy else timeout, time.monotonic() - self._last_event):
            self._receive_from(worker)
        if not had_messages and transport.master_messages:
            self._last_event = time.monotonic()
            self._arrivals.put(None)

    def _send_to_masters(self) -> None:
        while self._unsent_messages:
            self._transport.send_to_master(*self._unsent_messages.popleft())
            self._last_event = time.monotonic()

    def _connect_early(self) -> None:
        while self._to_connect:
            if self._transport.links[worker := self._to_connect[0]].lost is not None:
                self._replaced_in_job[worker] = _BEFORE_JOBS
                self._transport.retire(worker)
                self._transport.replace(worker)
            self._to_connect.popleft()
        self._greetings.put(None)

    def _cancel_withdrawn(self) -> None:
        self._has_withdrawn = False
        for posted, abandon in ((self._ahead, Link.abandon_ahead), (self._outstanding, Link.abandon)):
            for worker in [worker for worker, assignment in posted.items() if assignment.withdrawn]:
                del posted[worker]
                self._last_event = time.monotonic()
                try:
                    abandon(self._transport.links[worker])
                except LinkLost as lost:
                    self._lose(worker, lost)

    def _next_ready(self) -> Assignment | None:
        while self._submitted:
            assignment = self._submitted.popleft()
            self._waiting[assignment.worker].append(assignment)
            if self._replaced_in_job.get(assignment.worker) == _BEFORE_JOBS:
                self._replaced_in_job[assignment.worker] = assignment.job_number
        for worker, waiting in list(self._waiting.items()):
            while waiting and (waiting[0].withdrawn or not self._has_worker_for(waiting[0])):
                waiting.popleft()
            link = self._transport.links[worker]
            if not waiting:
                del self._waiting[worker]
            elif not link.awaits_reply and self._transport.may_send(waiting[0]):
                if len(waiting) == 1:
                    del self._waiting[worker]
                return waiting.popleft()
        return None

    def _prepare_next(self) -> bool:
        """Send one busy worker's next task ahead, or else have it encoded. Return whether there was one."""
        for worker, waiting in self._waiting.items():
            link, current, following = self._transport.links[worker], self._outstanding.get(worker), waiting[0]
            may_go_ahead = current and current.may_go_ahead and following.may_go_ahead
            if not may_go_ahead or link.ahead or following.encoded or not self._transport.may_send(following):
                continue
            self._is_sending = True
            try:
                if link.takes_ahead and worker not in self._without_room:
                    self._ahead[worker] = waiting.popleft()
                    link.post(self._transport.evicted.copy(), following)
                else:
                    following.encoded = following.task(link.cached)
            except Withdrawn:
                self._ahead.pop(worker, None)
            except LinkLost as lost:
                self._lose(worker, lost)
            return True
        return False

    def _has_worker_for(self, assignment: Assignment) -> bool:
        """Tell whether an assignment's worker lives or can be replaced. If not, report it as missing."""
        if (link := self._transport.links[worker := assignment.worker]).lost is None:
            return True
        self._transport.retire(worker)
        # A job gets only one new worker, or one that cannot start would be replaced for ever.
        if self._replaced_in_job.get(worker) != assignment.job_number:
            self._replaced_in_job[worker] = assignment.job_number
            if self._transport.replace(worker):
                return True
        self._arrivals.put(Arrival(assignment, "missing", reason=f"{link.address} {link.lost}"))
        return False

    def _dispatch(self, assignment: Assignment) -> None:
        link = self._transport.links[worker := assignment.worker]
        self._addresses[worker], self._outstanding[worker] = link.address, assignment
        try:
            link.post(self._transport.evicted.copy(), assignment)
        except Withdrawn:
            del self._outstanding[worker]
        except LinkLost as lost:
            self._lose(worker, lost)
        else:
            if link.is_sending_much():
                self._in_transit.add(worker)
        self._last_event = time.monotonic()

    def _receive_from(self, worker: int) -> None:
        if (link := self._transport.links[worker]).lost is not None:
            return
        if worker in self._in_transit and link.has_sent_all():
            self._in_transit.remove(worker)
            if worker in self._outstanding:
                self._outstanding[worker].sent_at = time.monotonic()
        try:
            if (reply := link.poll_reply()) is None:
                return
        except LinkLost as lost:
            self._lose(worker, lost)
            return
        self._last_event, assignment = time.monotonic(), self._outstanding.pop(worker, None)
        if came_too_soon := worker in self._came_ahead and reply.kind is ReplyKind.REFUSED:
            self._without_room.add(worker)
        self._came_ahead.discard(worker)
        if worker in self._ahead:
            self._outstanding[worker] = self._ahead.pop(worker)
            self._came_ahead.add(worker)
        if assignment and (came_too_soon or (assignment.has_more_tasks and reply.kind is ReplyKind.RESULT)):
            self._waiting[worker].appendleft(assignment)
        elif assignment:
            self._arrivals.append(_arrival(assignment, link.address, reply))
            # Waking the caller takes longer than checking a small result, so it gets several at once.
            job = assignment.job
            may_wait = reply.result is not None and job.has_small_results and not job.scheme.dealt_to
            if not (may_wait and self._outstanding and len(self._arrivals) < self._wanted):
                self._arrivals.wake()
        elif self._awaits_kernels:
            self._greetings.put(None)

    def _lose(self, worker: int, lost: LinkLost) -> None:
        link = self._transport.links[worker]
        link.lost = lost
        self._transport.retire(worker)
        if worker in self._ahead:
            self._waiting[worker].appendleft(self._ahead.pop(worker))
        if assignment := self._outstanding.pop(worker, None):
            kind = "faulty" if isinstance(lost, ProtocolBroken) else "missing"
            self._arrivals.put(Arrival(assignment, kind, reason=f"{link.address} {lost}"))  # type: ignore[arg-type]
            self._transport.replace(worker)  # It is replaced at once, so as to be ready for the next job.
        elif self._awaits_kernels:
            self._greetings.put(None)

    def _end(self) -> None:
        transport = self._transport
        if not self._has_lock and not (self._unsent_messages and self._acquire_lock(_LOCK_SECONDS)):
            return
        try:
            self._send_to_masters()
            for posted, abandon in ((self._ahead, Link.abandon_ahead), (self._outstanding, Link.abandon)):
                for worker in posted:
                    with suppress(LinkLost):  # The next session finds the link lost again.
                        abandon(transport.links[worker])
            transport.flush_master_messages()
            transport.send_evictions()
        finally:
            for assignments in (self._outstanding, self._ahead, self._waiting):
                assignments.clear()
            for pool in transport.buffers:
                pool.end_call()
            transport.lock.release()


def _arrival(assignment: Assignment, address: str, reply: Reply) -> Arrival:
    if reply.kind is ReplyKind.RESULT:
        return Arrival(assignment, "answered", reply.result)
    if reply.kind is ReplyKind.MALFORMED:
        return Arrival(assignment, "faulty", reason=reply.text)
    failures = {ReplyKind.RAISED: f"raised {reply.text}", ReplyKind.REFUSED: f"refused its task: {reply.text}"}
    return Arrival(assignment, "missing", reason=f"{address} {failures.get(reply.kind, 'gave up')}")


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Hold Ctrl-C until the block ends, where the links cannot have a thread of their own."""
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
