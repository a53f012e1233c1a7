"""This module has the common part of transports with one link to each worker."""

from __future__ import annotations

import _thread
import os
import threading
import weakref
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress

from ...runtime import threads
from ...runtime.timed_queue import TimedQueue
from ..interface import Transport
from .link import Link, pickled
from .wire import LinkLost

# Closing waits this long for a running call to notice.
_CLOSING_SECONDS = 5.0


class LinkedTransport(Transport):
    """A linked transport's links belong to whoever holds its `lock`: one session at a time, on a thread of its own."""

    links: Sequence[Link]
    #: This is False if only the caller's thread may use the links.
    allows_threads = True

    def __init__(self) -> None:
        super().__init__()
        self.lock = _thread.allocate_lock()
        self.unusable: str | None = None  # Once set, this says why no call can run any more.
        #: The other masters' messages outlive a session, since a master may be a call ahead.
        self.master_messages: TimedQueue[tuple[int, object]] = TimedQueue()
        self.evicted: set[int] = set()
        self._leases = threading.local()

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

    def run_on_thread(self, traffic: Callable[[], None]) -> Callable[[], None]:
        """Run a session's traffic beside the caller, and return a function that waits until it has ended."""
        return threads.start(traffic, name="rsmatmul-links").join

    def suspects(self) -> Collection[int]:
        """Return the links to look at before a call starts, for workers that were lost since the last."""
        return ()

    def send_to_master(self, master: int, message: object) -> None:
        """Start sending something to another master."""
        raise NotImplementedError("this cluster has one master")

    def flush_master_messages(self) -> None:
        """Wait until the messages to other masters have left."""

    def retire(self, worker: int) -> None:
        """Stop listening to a lost worker. It may be called twice."""

    def replace(self, worker: int) -> bool:
        """Put a new worker in the place of a lost one, if this transport can."""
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
        """Refuse a session that could never get the lock."""
        if self.unusable:
            raise ValueError(self.unusable)
        earlier = getattr(self._leases, "last", None)
        if earlier is not None and earlier.locked():
            raise RuntimeError("a cluster runs one job at a time, so a progress callback cannot start another on it")
        self._leases.last = lease

    def check(self, workers: int, adversaries: Collection[tuple[int, object]]) -> None:
        if workers > self.size:
            raise ValueError(f"the job is for {workers} workers, but the cluster has {self.size}; lower workers=")
        for worker, adversary in adversaries:
            try:
                pickled(adversary, by_value=callable(adversary))
            except Exception as error:
                raise TypeError(f"inject[{worker}] must be picklable to reach its worker, but: {error}") from error

    def close(self) -> None:
        if self.unusable is None:
            self.unusable = "the cluster was closed"
            self.wake()
            has_lock = self.lock.acquire(timeout=_CLOSING_SECONDS)
            try:
                self.shut_down()
            finally:
                if has_lock:
                    self.lock.release()

    def evict(self, cache_keys: Collection[int]) -> None:
        self.evicted.update(cache_keys)
        if self.unusable or self.lock.locked():
            return  # A running session passes the evictions on.
        if not self.allows_threads:
            self._send_evictions_with_lock()
            return
        # This runs not on the caller's thread, where a signal could cut a message short. Nor does it use `threading`,
        # whose locks may be held by the code that the garbage collector has interrupted.
        with suppress(RuntimeError):
            _thread.start_new_thread(self._send_evictions_with_lock, ())

    def _send_evictions_with_lock(self) -> None:
        if self.lock.acquire(blocking=False):
            try:
                if not self.unusable:
                    self.send_evictions()
            finally:
                self.lock.release()

    def send_evictions(self) -> None:
        """Tell the workers which cached shares they may drop. The caller holds the lock."""
        evicted = self.evicted.copy()
        for link in self.links if evicted else ():
            if link.lost is None and not link.cached.isdisjoint(evicted):
                try:
                    link.evict(evicted)
                except LinkLost as lost:
                    link.lost = lost
        self.evicted -= evicted.difference(*(link.cached for link in self.links if link.lost is None))
