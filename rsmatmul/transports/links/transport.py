"""The common part of transports with one link to each worker."""

from __future__ import annotations

import _thread
import threading
from abc import abstractmethod
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress

from ...runtime.timed_queue import TimedQueue
from ..base import Transport
from .link import Link, pickled
from .wire import LinkLost

# Seconds for which closing waits for a running call to notice.
_CLOSING = 5.0


class Linked(Transport):
    """Whoever has the `turn` may use the links. That is one session at a time, on a thread of its own."""

    links: Sequence[Link]
    #: False if only the caller's thread may use the links.
    allows_threads = True

    def __init__(self) -> None:
        super().__init__()
        self.turn = _thread.allocate_lock()
        self.unusable: str | None = None  # why no call can run any more
        #: From the other masters. They outlive a session, since a master may be a call ahead.
        self.notes: TimedQueue[tuple[int, object]] = TimedQueue()
        self.forgotten: set[int] = set()
        self._leases = threading.local()

    @property
    def size(self) -> int:
        return len(self.links)

    def addresses(self) -> dict[int, str]:
        return {worker: link.address for worker, link in enumerate(self.links)}

    @abstractmethod
    def with_news(self, timeout: float, quiet_for: float) -> Iterable[int]:
        """Wait at most so long, or until `wake`, and give the links that may have something to receive."""

    @abstractmethod
    def wake(self) -> None:
        """End the wait in `with_news`, from any thread."""

    def suspects(self) -> Collection[int]:
        """The links to look at before a call starts, for workers that were lost since the last."""
        return ()

    def send_note(self, master: int, note: object) -> None:
        """Start sending something to another master."""
        raise NotImplementedError("this cluster has one master")

    def flush_notes(self) -> None:
        """Wait until the notes have left."""

    def retire(self, worker: int) -> None:
        """Stop listening to a lost worker. It may be called twice."""

    def replace(self, worker: int) -> bool:
        """Put a new worker in the place of a lost one, if this transport can."""
        return False

    @abstractmethod
    def shut_down(self) -> None:
        """End the workers. No call is running."""

    def claim(self, lease: _thread.LockType) -> None:
        """Refuse a session that could never get the turn."""
        if self.unusable:
            raise ValueError(self.unusable)
        earlier = getattr(self._leases, "last", None)
        if earlier is not None and earlier.locked():
            raise RuntimeError("a cluster runs one job at a time, so a progress callback cannot start another on it")
        self._leases.last = lease

    def check(self, workers: int, conducts: Collection[tuple[int, object]]) -> None:
        if workers > self.size:
            raise ValueError(f"the job is for {workers} workers, but the cluster has {self.size}; lower workers=")
        for worker, adversary in conducts:
            try:
                pickled(adversary, by_value=callable(adversary))
            except Exception as error:
                raise TypeError(f"inject[{worker}] must be picklable to reach its worker, but: {error}") from error

    def close(self) -> None:
        if self.unusable is None:
            self.unusable = "the cluster was closed"
            self.wake()
            has_turn = self.turn.acquire(timeout=_CLOSING)
            try:
                self.shut_down()
            finally:
                if has_turn:
                    self.turn.release()

    def forget(self, tokens: Collection[int]) -> None:
        self.forgotten.update(tokens)
        if self.unusable or self.turn.locked():
            return  # a running session passes the news on
        if not self.allows_threads:
            self._tell_forgotten_in_turn()
            return
        # Not on the caller's thread, where a signal could cut a message short. Nor by `threading`,
        # whose locks may be held by the code that the garbage collector has interrupted.
        with suppress(RuntimeError):
            _thread.start_new_thread(self._tell_forgotten_in_turn, ())

    def _tell_forgotten_in_turn(self) -> None:
        if self.turn.acquire(blocking=False):
            try:
                if not self.unusable:
                    self.tell_forgotten()
            finally:
                self.turn.release()

    def tell_forgotten(self) -> None:
        """Tell the idle workers what they may drop. The caller has the turn."""
        forgotten = self.forgotten.copy()
        for link in self.links if forgotten else ():
            if link.lost is None and not link.kept.isdisjoint(forgotten):
                try:
                    if not link.awaits_reply or link.listen() is not None:
                        link.post(forgotten)
                except LinkLost as lost:
                    link.lost = lost
        self.forgotten -= forgotten.difference(*(link.kept for link in self.links if link.lost is None))
