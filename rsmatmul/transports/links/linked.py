import _thread
import os
import queue
import threading
import weakref
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress

from ...arrays import Array
from ...runtime import threads
from ...runtime.buffers import BufferPool, aligned_bytes
from ...runtime.timed_queue import TimedQueue
from ..interface import Assignment, JobBuffers, Transport
from .link import Link, pickled
from .wire import LinkLost

# Closing waits this long for a running call to notice.
_CLOSING_SECONDS = 5.0
# At most this many buffers are kept for the next call, and for this long.
_MOST_BUFFERS, _IDLE_SECONDS = 32, 30.0


_Traffic = queue.SimpleQueue[Callable[[], None] | None]


class LinkedTransport(Transport):
    """A linked transport's links belong to whoever holds its `lock`: one session at a time, on the links' thread."""

    links: Sequence[Link]
    buffers: JobBuffers

    def __init__(self, allocate_shares: Callable[[int], Array] = aligned_bytes) -> None:
        super().__init__()
        self.buffers = JobBuffers(BufferPool(_MOST_BUFFERS, allocate=allocate_shares), BufferPool(_MOST_BUFFERS))
        self.lock = _thread.allocate_lock()
        self.unusable: str | None = None  # Once set, this says why no call can run any more.
        #: The other masters' messages outlive a session, since a master may be a call ahead.
        self.master_messages: TimedQueue[tuple[int, object]] = TimedQueue()
        self.evicted: set[int] = set()
        self._leases = threading.local()
        self._traffic: _Traffic = queue.SimpleQueue()
        #: Without a thread, the caller's own runs the traffic.
        self.has_thread = False

    def start_thread(self) -> None:
        """Start the thread that runs the traffic of all sessions, if the system allows one.

        A thread for each session would take as long to start as a small job does. And glibc keeps the memory that a
        thread has freed in that thread's arena, so it would leave the memory of its shares in one arena after another.
        """
        with suppress(threads.NoThreadError):
            threads.start(_run_in_turn, self._traffic, self.buffers, name="rsmatmul-links")
            self.has_thread = True

    @property
    def size(self) -> int:
        return len(self.links)

    def addresses(self) -> dict[int, str]:
        return {worker: link.address for worker, link in enumerate(self.links)}

    @abstractmethod
    def ready_links(self, timeout: float, quiet_for: float) -> Iterable[int]:
        """Wait up to `timeout`, or until `wake`, and return the links that may have something to receive."""

    @abstractmethod
    def wake(self) -> None:
        """End the wait in `ready_links`, from any thread."""

    def run_on_thread(self, traffic: Callable[[], None]) -> None:
        self._traffic.put(traffic)
        if self.unusable:  # Another thread has closed the cluster, so nobody may be left to run the session.
            raise ValueError(self.unusable)

    def kernels(self) -> Sequence[str | None]:
        """Return the name of each present worker's kernel, or one for them all. It is None until that is heard."""
        return [self.device.kernel_name]

    def suspects(self) -> Collection[int]:
        """Return the links to look at before a call starts, for workers that were lost since the last."""
        return ()

    def send_to_master(self, master: int, message: object) -> None:
        raise NotImplementedError("this cluster has one master")

    def flush_master_messages(self) -> None:
        """Wait until the messages to other masters have left."""

    def retire(self, worker: int) -> None:
        """Stop listening to a lost worker. It may be called twice."""

    def replace(self, worker: int) -> bool:
        return False

    @abstractmethod
    def shut_down(self) -> None:
        """End the workers. No call is running."""

    def refuse_in_forks(self, cluster_name: str) -> None:
        """Make the transport unusable in a forked copy of this process, which would share its connections."""
        reference = weakref.ref(self)

        def in_fork() -> None:
            if (transport := reference()) is not None:
                transport.unusable = f"a {cluster_name} belongs to the process that made it, and this is a fork"
                transport.detach_in_fork()

        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=in_fork)

    def detach_in_fork(self) -> None:
        """Let go of the workers in a forked copy of this process."""

    def claim(self, lease: _thread.LockType) -> None:
        if self.unusable:
            raise ValueError(self.unusable)
        earlier = getattr(self._leases, "last", None)
        if earlier is not None and earlier.locked():
            raise RuntimeError("a cluster runs one job at a time, so a progress callback cannot start another on it")
        self._leases.last = lease

    def check(self, adversaries: Collection[tuple[int, object]]) -> None:
        for worker, adversary in adversaries:
            try:
                pickled(adversary, by_value=callable(adversary))
            except Exception as error:
                raise TypeError(f"inject[{worker}] must be picklable to reach its worker, but: {error}") from error

    def check_secrecy(self, workers: int | None, colluders: int) -> None:
        """Allow a secret, since each link carries only its own worker's shares."""

    def may_send(self, assignment: Assignment) -> bool:
        """Tell whether an assignment's idle worker may have its task now, or raise if the job must not go on."""
        return True

    def close(self) -> None:
        if self.unusable is None:
            self.unusable = "the cluster was closed"
            self._traffic.put(None)
            self.wake()
            has_lock = self.lock.acquire(timeout=_CLOSING_SECONDS)
            try:
                self.shut_down()
                for pool in self.buffers:
                    pool.clear()
            finally:
                if has_lock:
                    self.lock.release()

    def evict(self, cache_keys: Collection[int]) -> None:
        self.evicted.update(cache_keys)
        if self.has_thread and not self.unusable:
            # A signal could cut a message short on the caller's thread. The garbage collector may use a `SimpleQueue`.
            self._traffic.put(self._send_evictions_with_lock)
        elif not self.unusable:
            self._send_evictions_with_lock()

    def _send_evictions_with_lock(self) -> None:
        if self.lock.acquire(blocking=False):  # Otherwise a running session passes the evictions on.
            try:
                self.send_evictions()
            finally:
                self.lock.release()

    def send_evictions(self) -> None:
        """Tell the workers which cached shares they may drop. The caller holds the lock."""
        if self.unusable or not (evicted := self.evicted.copy()):
            return
        for link in self.links:
            if link.lost is None and not link.cached.isdisjoint(evicted):
                try:
                    link.evict(evicted)
                except LinkLost as lost:
                    link.lost = lost
        self.evicted -= evicted.difference(*(link.cached for link in self.links if link.lost is None))


def _run_in_turn(functions: _Traffic, buffers: JobBuffers) -> None:
    while True:
        try:
            function = functions.get(timeout=_IDLE_SECONDS)
        except queue.Empty:
            for pool in buffers:
                pool.clear()
            continue
        if function is None:
            return
        function()
        del function  # The function would keep its session's results alive until the next call.
