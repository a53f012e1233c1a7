"""How masters talk during a call, and see to it that all return or all raise.

Every master makes the same calls in the same order, so a note needs only the number of its call
and a topic. Nothing here waits without also listening for another master's failure.
"""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

from ..errors import DecodingError, timed_out_without_report
from ..report import Report
from ..transports.base import MasterGone, Session, Transport

T = TypeVar("T")

_FAILED = "failed"
# Seconds between looks at the clock.
_PATIENCE = 0.25


class _Note(NamedTuple):
    call: int
    topic: Hashable
    content: Any


class _Mailbox:
    """The notes that one master has not dealt with yet. It lasts as long as the cluster."""

    def __init__(self) -> None:
        self.calls = 0
        self.notes: defaultdict[tuple[int, Hashable], list[tuple[int, Any]]] = defaultdict(list)
        self.gone: dict[int, str] = {}


_mailboxes: WeakKeyDictionary[Transport, _Mailbox] = WeakKeyDictionary()


class Peers:
    """The masters of one call, as one of them sees them."""

    def __init__(self, transport: Transport, session: Session) -> None:
        self.count, self.rank = transport.masters, transport.master
        self.others = [master for master in range(self.count) if master != self.rank]
        #: The time after which a master that is silent ends the call.
        self.deadline = math.inf
        self._session = session
        self._mailbox = mailbox = _mailboxes.setdefault(transport, _Mailbox()) if self.others else _Mailbox()
        self._exchanges = 0
        self._heard_of_failure = False
        self.call = mailbox.calls = mailbox.calls + 1
        for stale in [key for key in mailbox.notes if key[0] < self.call]:
            del mailbox.notes[stale]

    def tell(self, masters: Sequence[int], topic: Hashable, content: object = None) -> None:
        """Send a note, without waiting."""
        for master in masters:
            self._session.send_note(master, _Note(self.call, topic, content))

    def listen(self, timeout: float = 0) -> None:
        """Take in the notes that have come, waiting so long for the first. Raises if another master has failed."""
        while self.others and (sent := self._session.next_note(timeout)):
            master, note = sent
            if isinstance(note, MasterGone):
                self._mailbox.gone.setdefault(master, note.reason)
            elif isinstance(note, _Note) and note.call >= self.call:
                self._mailbox.notes[note.call, note.topic].append((master, note.content))
            timeout = 0
        if failures := self._mailbox.notes.get((self.call, _FAILED)):
            self._heard_of_failure = True
            raise _as_seen_here(*failures[0])

    def collect(self, topic: Hashable) -> list[tuple[int, Any]]:
        """The notes on a topic that have been taken in, each with its sender. They are given only once."""
        return self._mailbox.notes.pop((self.call, topic), [])

    def silent_on(self, topic: Hashable, masters: Sequence[int]) -> list[int]:
        """Return the given masters whose note on a topic has not been taken in, or raise if one never will be."""
        heard = {master for master, _ in self._mailbox.notes.get((self.call, topic), ())}
        silent = [master for master in masters if master not in heard]
        self.refuse_if_gone(silent)
        if silent and time.monotonic() > self.deadline:
            message = f"master {silent[0]} was not heard from within the timeout, and only it has its parts"
            raise timed_out_without_report(message)
        return silent

    def refuse_if_gone(self, masters: Sequence[int]) -> None:
        """Raise if one of these masters has died or has left the cluster."""
        for master in masters:
            if master in self._mailbox.gone:
                raise RuntimeError(
                    f"master {master} {self._mailbox.gone[master]}, and no code can bring back the parts that it held"
                )

    def _swap(self, items: dict[int, T], senders: Sequence[int]) -> dict[int, T]:
        self._exchanges += 1
        topic = self._exchanges
        for master, item in items.items():
            self.tell([master], topic, item)
        self.listen()
        while self.silent_on(topic, senders):
            self.listen(_PATIENCE)
        return dict(self.collect(topic))

    def deliver(self, items: Sequence[T]) -> list[T]:
        """Send item i to master i, and give what each master sent to this one."""
        if not self.others:
            return list(items)
        received = self._swap({master: items[master] for master in self.others}, self.others)
        return [received.get(master, items[self.rank]) for master in range(self.count)]

    def exchange(self, item: T) -> list[T]:
        """Every master's item, by rank."""
        return self.deliver([item] * self.count)

    def from_first(self, item: T) -> T:
        """Master 0's item."""
        if self.rank == 0:
            self._swap(dict.fromkeys(self.others, item), [])
            return item
        return self._swap({}, [0])[0]

    @contextmanager
    def all_or_none(self) -> Iterator[None]:
        """An exception in the block ends the call on the other masters too."""
        try:
            yield
        except BaseException as error:
            if self.others and not self._heard_of_failure:
                self.tell(self.others, _FAILED, _portable(error))
                error.add_note(f"raised on master {self.rank}")
            raise


def _portable(error: BaseException) -> tuple[type[Exception], str, Report | None]:
    """What another master needs to raise its like: the nearest type that is sure to exist there, and the cause."""
    if isinstance(error, DecodingError):
        return type(error), str(error), error.report
    for kind in (OverflowError, MemoryError, TypeError, ValueError, ImportError, OSError):
        if isinstance(error, kind):
            return kind, str(error), None
    return RuntimeError, f"{type(error).__name__}: {error}".removesuffix(": "), None


def _as_seen_here(master: int, failure: tuple[type[Exception], str, Report | None]) -> Exception:
    kind, cause, report = failure
    message = f"on master {master}: {cause}"
    return kind(message) if report is None else kind(message, report)
